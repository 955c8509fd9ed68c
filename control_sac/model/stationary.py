"""Stationary mean squares of x' = A x + w, for a white w of intensity W."""

import math

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError

from .._types import Array
from ..linalg.boundary import ROUNDING, margin
from ..linalg.lyapunov import stable_schur
from ..linalg.modes import MISSED, balancing
from .drift import find_drift

UNWEIGHTED = 1e-4  # the share of the cost that may depend on how such a pole is damped


def mean_cost(A: Array, W: Array, Q: Array, discrete: bool, allow_drift: bool = False) -> float:
    """The mean of x'Qx. Infinite unless A is stable, but for boundary modes that may drift."""
    if not len(A):
        return 0.0
    if allow_drift and np.isfinite(A).all():
        A = find_drift(A, Q, discrete).damped
        if (cost := _nearly_drifting_cost(A, W, Q, discrete)) < math.inf:
            return cost
    try:
        cost = float(np.vdot(Q, stable_schur(A, discrete).covariance(W)))
    except LinAlgError:
        return math.inf
    return cost if math.isfinite(cost) else math.inf


def _nearly_drifting_cost(A: Array, W: Array, Q: Array, discrete: bool) -> float:
    """The cost with the modes near the boundary damped. Infinite if it matters by how much.

    A controller that was made on another model of the plant leaves a drifting double pole within
    rounding of the boundary, on either side.
    """
    balanced, units = balancing(A)
    poles, size = la.eigvals(balanced), la.norm(balanced, 1)
    growth = abs((np.abs(poles) - 1 if discrete else poles.real).max())
    if growth > margin(2) * size:
        return math.inf
    edge = 3 * max(growth, ROUNDING * size)  # a double pole has split to both sides
    try:
        _, Z, count = la.schur(
            balanced, sort=lambda re, im: (np.hypot(re, im) - 1 if discrete else re) > -edge
        )
    except LinAlgError:
        return math.inf
    Z = Z[:, :count]
    change = ((balanced @ Z if discrete else Z) * units[:, None]) @ (Z.T / units)
    slow, fast = (
        mean_cost(A - rate * margin(2) * size * change, W, Q, discrete) for rate in (10, 100)
    )
    return fast if abs(slow - fast) <= UNWEIGHTED * fast < math.inf else math.inf


def variances(A: Array, W: Array, C: Array, discrete: bool, allow_drift: bool = False) -> Array:
    """The variance of each row of C x, infinite where it drifts. LinAlgError if A is unstable."""
    drifts = np.zeros(len(C), bool)
    if allow_drift:
        # A boundary mode that no noise reaches stays at rest. Any other is a random walk.
        A = find_drift(A.T, W, discrete).damped.T
        _, units = balancing(A)
        _, walks, A = find_drift(A, np.zeros_like(A), discrete)
        if walks.size:
            rows, walks = C * units, walks / units[:, None]
            seen = la.norm(rows @ la.orth(walks / la.norm(walks, axis=0)), axis=1)
            drifts = seen > MISSED * la.norm(rows, axis=1)
    covariance = stable_schur(A, discrete).covariance(W)
    return np.where(drifts, math.inf, np.maximum(np.sum(C @ covariance * C, axis=1), 0.0))
