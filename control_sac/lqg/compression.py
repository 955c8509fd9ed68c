"""A small plant that behaves as a larger one does in its optimal loop."""

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._types import Array
from ..linalg.balanced import balance
from ..linalg.boundary import ROUNDING
from ..linalg.lyapunov import stable_schur
from ..linalg.modes import balancing
from .gramians import Gramians
from .innovations import Innovations

JORDAN = 1e-6  # relative to A, how far rounding can move a rigid mode's double pole


def plant_bases(
    loop: Innovations, inputs: Array, outputs: Array, tol: float
) -> tuple[Array, Array]:
    """V and T, with T'V = I, of a small plant (T'AV, T'B, CV) that behaves alike in the loop.

    So does the loop's response from the columns `inputs` to the rows `outputs`, to about `tol`.
    Modes that are not stable are kept exactly, and the others stay stable.
    """
    n, gramians = loop.order, Gramians(loop)
    inputs, outputs = inputs[:n], outputs[:, :n]
    reached, seen = gramians.blended(
        [gramians.controllability(inputs @ inputs.T)], [gramians.observability(outputs.T @ outputs)]
    )
    A = loop.A[:n, :n]
    V, T, k = _split(A, loop.discrete)
    Vs, Ts = V[:, k:], T[:, k:]
    if k:
        A, reached, seen = Ts.T @ A @ Vs, Ts.T @ reached @ Ts, Vs.T @ seen @ Vs
    right, left = _stable_bases(A, loop.discrete, reached, seen, tol)
    return np.hstack([V[:, :k], Vs @ right]), np.hstack([T[:, :k], Ts @ left])


def _stable_bases(
    A: Array, discrete: bool, reached: Array, seen: Array, tolerance: float
) -> tuple[Array, Array]:
    """The first truncation within the tolerance that leaves A stable, or else all of A."""
    balanced = balance(reached, seen)
    order = first = balanced.order_for(tolerance)
    while True:
        V, T = balanced.bases(order)
        if not order or _is_stable(T.T @ A @ V, discrete):
            return V, T
        if order == len(balanced.values):
            return np.eye(len(A)), np.eye(len(A))
        order = balanced.cut_near(order + 1 + (order - first) // 3)


def _is_stable(A: Array, discrete: bool) -> bool:
    try:
        stable_schur(A, discrete)
    except LinAlgError:
        return False
    return True


def _split(A: Array, discrete: bool) -> tuple[Array, Array, int]:
    """V, T = V^-T and k, such that T'AV is block diagonal and stable but for its first k states."""
    balanced, units = balancing(A)
    poles, size = la.eigvals(balanced), la.norm(balanced, 1)
    growth = np.abs(poles) - 1 if discrete else poles.real
    # Rounding splits a double pole on the boundary to both of its sides, and both must be kept.
    edge = -max(ROUNDING * size, 3 * growth[growth < JORDAN * size].max(initial=0.0))
    if growth.max() < edge:
        return np.eye(len(A)), np.eye(len(A)), 0
    S, Z, k = la.schur(
        balanced, sort=lambda re, im: (np.hypot(re, im) - 1 if discrete else re) >= edge
    )
    V, T = Z.copy(), Z.copy()
    if 0 < k < len(A):
        X, scale, _ = lapack.dtrsyl(S[:k, :k], S[k:, k:], -S[:k, k:], isgn=-1)
        V[:, k:] += Z[:, :k] @ X / scale
        T[:, :k] -= Z[:, k:] @ X.T / scale
    return V * units[:, None], T / units[:, None], k
