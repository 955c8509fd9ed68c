"""Where the stability boundary is, for all that rounding can tell.

A computed eigenvalue is exact for a matrix that differs from A by a few units of rounding in its
norm. That moves a simple pole by as much, and a pole with a Jordan chain of length k by the k-th
root of it (Wilkinson). So there is one rule: a pole is on the boundary if it is within
`margin(k)` of it, relative to the norm of the balanced matrix.
"""

import numpy as np

from .._types import Array

ROUNDING = 20 * float(np.finfo(float).eps)  # the backward error of a Schur form
SINGLE = 1e-6  # that of data which was once in single precision, or written with seven digits


def margin(chain: int = 1) -> float:
    """How far rounding can move a pole with a Jordan chain of this length, relative to the norm.

    That is 4e-15 for a simple pole, 7e-8 for a rigid body's double pole, and 2e-5 for a triple one.
    """
    return float(ROUNDING ** (1 / chain))


def excess(poles: Array, discrete: bool) -> Array:
    """How far each pole lies beyond the boundary. It is negative for a stable one."""
    return np.abs(poles) - 1 if discrete else np.real(poles)
