"""The process-wide settings that a computation borrows and gives back."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import numpy as np
from scipy.linalg import LinAlgWarning
from threadpoolctl import ThreadpoolController

from . import slicot

# NumPy, SciPy and Slycot each ship an OpenBLAS. On smaller matrices their pools only fight.
THREADED_FROM = 600


@cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes 20 ms, longer than a small design."""
    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread."""
    return _blas().limit(limits=1)


@contextmanager
def numerics(n_states: int = 0) -> Iterator[None]:
    """Choose BLAS threads for the size, and mute the noise that failed trial steps make."""
    threads = one_thread() if n_states < THREADED_FROM else nullcontext()
    with threads, np.errstate(all="ignore"), warnings.catch_warnings():
        slicot.ignore_warnings()
        warnings.simplefilter("ignore", LinAlgWarning)
        yield
