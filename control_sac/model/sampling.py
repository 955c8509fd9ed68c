"""A continuous plant as a digital controller meets it.

u is held between the samples, and y is read at them, with the mean of its white noise over one
step. The discrete cost is the continuous one, with all that happens between the samples.
"""

import numpy as np
import scipy.linalg as la

from .._types import Array
from ..linalg.exponential import integrals
from ..linalg.small import root
from .closed_loop import StandardPlant

UNFELT = 1e-9  # a share of the cost of the disturbances that is mere rounding


def sampled(plant: StandardPlant, dt: float) -> StandardPlant:
    """The discrete plant that has the same cost under every controller at this sample time."""
    n, m = plant.B.shape
    transition, held, noise, mean_noise = integrals(plant.A, plant.QN, dt)
    # While u is held it is a state, and the weight is averaged along the free motion.
    motion = np.block([[plant.A, plant.B], [np.zeros((m, n + m))]])
    weight = integrals(motion.T, plant.weight, dt).covariance / dt
    if not (np.isfinite(noise).all() and np.isfinite(weight).all()):
        raise ValueError(
            f"dt={dt:g} is too long: within one sample the plant grows beyond the range of "
            "floating point. Shorten it."
        )
    if plant.NN.any():
        _check_no_white_disturbance(plant, weight[:n, :n])
    if plant.limited is not None:
        rows, offsets = plant.limited
        roots = [root(integrals(motion.T, np.outer(row, row), dt).covariance / dt) for row in rows]
        rank = max(own.shape[1] for own in roots)
        between = np.sum(rows[:, :n] @ mean_noise * rows[:, :n], axis=1)
        rows = np.hstack([np.pad(own, ((0, 0), (0, rank - own.shape[1]))) for own in roots]).T
        plant = plant._replace(limited=(rows, offsets + between))
    return plant.with_weight(weight)._replace(
        A=transition,
        B=held @ plant.B,
        QN=noise,
        RN=plant.RN / dt,
        NN=held @ plant.NN / dt,
        dt=dt,
        offset=plant.offset + float(np.vdot(plant.Q, mean_noise)),
    )


def _check_no_white_disturbance(plant: StandardPlant, Q: Array) -> None:
    """The noise in a sample must not foretell what will disturb the plant after it.

    It may still drive states that the cost does not feel, such as those of its own filter.
    """
    units = np.sqrt(plant.RN.diagonal())
    NN, RN = plant.NN / units, plant.RN / np.outer(units, units)
    if np.vdot(Q, NN @ la.solve(RN, NN.T)) > UNFELT * np.vdot(Q, plant.QN):
        raise ValueError(
            "y cannot be sampled: the white disturbance w reaches it directly, by H, NN or an "
            "accelerometer, and has no value at an instant. Give a disturbance_filter, or "
            "sensor_dynamics such as an anti-aliasing filter, that has no feedthrough."
        )
