"""Which evaluator serves a model."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError

from . import open_loop
from .dense import DenseEvaluator
from .interface import Evaluator, Model
from .low_rank import LowRankEvaluator

MAX_STATES = 6000  # the low-rank set-up holds about a dozen n x n matrices
MAX_DENSE_STATES = 2500  # beyond this one dense evaluation takes many minutes
LOW_RANK_FROM = 100
STEERING = 1e-8  # from there on, the error in P that saves corrections until a result is reported
STATES_PER_DEVICE = 12  # each device adds about ten columns to a Krylov space
NONZEROS_PER_ROW = 30


def choose_evaluator(model: Model, report: Callable[[str], None]) -> Evaluator:
    """The low-rank evaluator where it applies and pays, else the dense one.

    `report` is told each stage of a long set-up.
    """
    A = model.sides[0].A
    n, devices = len(A), sum(len(side.R) for side in model.sides)
    if model.discrete:
        obstacle = "it is in discrete time"
    elif n < LOW_RANK_FROM or n < STATES_PER_DEVICE * devices:
        obstacle = f"{devices} devices are too many (set n_actuators and n_sensors)"
    elif np.count_nonzero(A) > NONZEROS_PER_ROW * n:
        obstacle = f"A has over {NONZEROS_PER_ROW} nonzero entries a row"
    else:
        obstacle = "too many of its modes are unstable or lightly damped"
        try:
            poles, loops = open_loop.prepare(model, report)
            if loops is not None:
                return LowRankEvaluator(model, poles, loops, n <= MAX_DENSE_STATES)
        except LinAlgError:
            pass
    if n > MAX_DENSE_STATES:
        raise ValueError(
            f"The plant has {n} states, and only a sparse plant with few devices in continuous "
            f"time may have over {MAX_DENSE_STATES}: here {obstacle}. Reduce the model first."
        )
    return DenseEvaluator(model) if n < LOW_RANK_FROM else DenseEvaluator(model, STEERING)
