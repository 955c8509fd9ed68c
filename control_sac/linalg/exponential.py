"""The matrix exponential and its integrals over one step, for stiff matrices too.

Van Loan's block exponential holds exp(-A t), which overflows where a mode dies out within the
step. Here Taylor series cover a step so short that no mode does, and that step is then doubled.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from .modes import balancing

TERMS = 18  # where 2 |A| t <= 1, the next term is below 1 / 18!, or one rounding error


class Integrals(NamedTuple):
    """What x' = A x + w does over one step, for a white w of intensity W."""

    transition: Array  # exp(A step)
    held: Array  # the integral of exp(A t), which is the response to a constant w
    covariance: Array  # of x at the end of the step, from rest
    mean_covariance: Array  # its mean over the step


def integrals(A: Array, W: Array, step: float) -> Integrals:
    """For a symmetric W. Entries that overflow are not finite."""
    A, units = balancing(A)
    squares, ratios = np.outer(units, units), np.outer(units, 1 / units)
    size = max(np.abs(A).sum(axis=axis).max(initial=0.0) for axis in (0, 1))
    doublings = math.ceil(math.log2(max(2 * size * step, 1)))
    short, identity = step / 2**doublings, np.eye(len(A))

    power, source = identity, W / squares
    held, covariance, mean = np.zeros((3, *A.shape))
    for k in range(1, TERMS + 1):
        held += power * (short / k)
        covariance += source * (short / k)
        mean += source * (short / k / (k + 1))
        power, half = A @ power * (short / k), A @ source * (short / k)
        source = half + half.T

    # The transition is kept less the identity, which would round a slow mode's decay away.
    change = A @ held
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            transition = identity + change
            mean = (mean + covariance + transition @ mean @ transition.T) / 2
            covariance = covariance + transition @ covariance @ transition.T
            held = held + transition @ held
            change = 2 * change + change @ change
        covariance, mean = ((M + M.T) / 2 * squares for M in (covariance, mean))
        return Integrals((identity + change) * ratios, held * ratios, covariance, mean)
