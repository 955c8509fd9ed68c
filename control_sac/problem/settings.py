"""The settings that every long call takes: its time limit, its workers and its seed."""

import math
import numbers
import time
from typing import TypeAlias

import numpy as np

from .._arguments import as_number
from ..driver import Driver

Seed: TypeAlias = int | np.random.Generator | None


def read_driver(max_time: float | None, n_jobs: int | None) -> Driver:
    """The call's limit and workers. The clock starts here."""
    seconds = math.inf if max_time is None else as_number(max_time, "max_time", infinite=True)
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    return Driver(time.time() + seconds, 1 if n_jobs is None else int(n_jobs))


def read_rng(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        message = f"rng must be a seed of 0 or more, a numpy Generator, or None, not {rng!r}."
        raise type(error)(message) from None


def read_seed(rng: Seed) -> int:
    return int(read_rng(rng).integers(2**63))
