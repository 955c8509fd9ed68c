"""What counts as a link, and as an independent device."""

import numpy as np

from ..linalg import Array, small

EXACT_ZERO = 1e-10  # singular values below this, relative to the largest, are rounding
ITERATED_ZERO = 1e-6  # the same, for entries too, where the prox is found by iteration


def support(M: Array, tolerance: float) -> Array:
    """Where M is not zero, to a tolerance that is relative to its largest entry."""
    return np.abs(M) > tolerance * np.abs(M).max(initial=0)


def rank_of(M: Array, tolerance: float) -> int:
    """The number of singular values that are neither rounding nor below the relative tolerance."""
    values = small.singular_values(M) if M.size else np.zeros(1)
    return int((values > max(tolerance, EXACT_ZERO) * values[0]).sum())
