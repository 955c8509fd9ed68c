"""Candidates for the Riccati solution P that need no start, in the order in which they are tried.

Each may be wrong without saying so. `riccati.py` corrects and verifies them.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError

from .._types import Array
from . import slicot, small
from .boundary import margin
from .modes import balancing, unstable_part
from .work import LARGE_ORDER

# Bits between the units that weights are scaled to, which leaves Q between 1e-5 and 1e5. Unscaled,
# a free mass has no solution by any of these methods once Q = 1e-12 and R = 1e-16.
UNIT_BITS = 32
# SciPy reports these failures of its method as ValueError, as it does a matrix of the wrong shape.
SCIPY_FAILURES = "Reordering of (A, B) failed", "numerically singular", "infs or NaNs"


def scaled_weights(
    Q: Array, R: Array, N: Array | None
) -> tuple[float, tuple[Array, Array, Array | None]]:
    """A unit near the size of Q, and the weights in it. P comes out in the same unit.

    A common factor in the weights leaves the gain as it is, but pulls the two off-diagonal blocks
    of the Hamiltonian apart until one is lost in rounding. A power of two adds no error of its own.
    """
    size = max(Q.diagonal().tolist(), default=0.0) or max(R.diagonal().tolist(), default=0.0)
    if not (bits := UNIT_BITS * round(math.frexp(size)[1] / UNIT_BITS)):
        return 1.0, (Q, R, N)
    unit = 2.0 ** min(bits, np.finfo(float).maxexp - 1)
    return unit, (Q / unit, R / unit, None if N is None else N / unit)


def _reduced(A: Array, B: Array, Q: Array, R: Array, N: Array | None) -> tuple[Array, Array, Array]:
    """A, B R^-1 B' and Q of the same equation with N = 0."""
    G = B.dot(small.solve(R, B.T))
    if N is None:
        return A, G, Q
    feedback = small.solve(R, N.T)
    return A - B @ feedback, G, Q - N @ feedback


def by_slycot(A: Array, B: Array, Q: Array, R: Array, N: Array | None, discrete: bool) -> Array:
    """From the Schur form of the Hamiltonian, or the QZ form of the pencil."""
    if discrete:
        return slicot.discrete_riccati(A, B, Q, R, N)
    return slicot.continuous_riccati(*_reduced(A, B, Q, R, N))


def by_scipy(A: Array, B: Array, Q: Array, R: Array, N: Array | None, discrete: bool) -> Array:
    """Slower, but balances the pencil, which badly scaled plants need."""
    solve = la.solve_discrete_are if discrete else la.solve_continuous_are
    # Its balancing leaves R alone. So first choose the units of u and of the cost, as powers of
    # two, in which R is near 1, and Q and B R^-1 B' are of one size.
    b, q, r = (math.frexp(np.abs(M).max())[1] for M in (B, Q, R))
    cost = (q + r) // 2 - b if Q.any() else r - 2 * b
    u = (cost - r) // 2
    Q, R = np.ldexp(Q + Q.T, -cost - 1), np.ldexp(R + R.T, 2 * u - cost - 1)
    N = None if N is None else np.ldexp(N, u - cost)
    try:
        return np.ldexp(solve(A, np.ldexp(B, u), Q, R, s=N), cost)
    except ValueError as error:
        if any(words in str(error) for words in SCIPY_FAILURES):
            raise LinAlgError(str(error)) from None
        raise


def by_doubling(A: Array, B: Array, Q: Array, R: Array, N: Array | None, discrete: bool) -> Array:
    """The doubling algorithm, which takes only products and inverses.

    It needs no ordering of eigenvalues, which fails for poles near the unit circle.
    """
    A, G, P = _reduced(A, B, Q, R, N)
    identity = np.eye(len(A))
    if not discrete:  # a Cayley transform, about the optimal poles' geometric mean
        shift = np.exp(np.linalg.slogdet(np.block([[A, -G], [-P, -A.T]]))[1] / (2 * len(A)))
        resolvent = small.inverse(A := A - shift * identity)
        G = resolvent @ G
        W = 2 * shift * small.inverse(A.T + P @ G)
        A, G, P = identity + W.T, G @ W, W @ P @ resolvent
    for _ in range(64):  # a horizon of 2^64 steps
        step = A @ (inverse := small.inverse(identity + G @ P))
        P, G, A = P + A.T @ P @ inverse @ A, G + step @ G @ A.T, step @ A
        if not np.vdot(A, A) > np.finfo(float).eps:
            break
    return (P + P.T) / 2


def stabilizing(A: Array, B: Array, Q: Array, R: Array, N: Array | None, discrete: bool) -> Array:
    """A P whose gain stabilizes, from the unstable modes of the balanced plant alone.

    Newton's method converges from any such start (Kleinman, 1968). It is the last resort for a
    stiff, lightly damped plant, whose Hamiltonian has eigenvalues within rounding of the axis.
    """
    A, _, Q = _reduced(A, B, Q, R, N)
    if not np.isfinite(A).all():
        raise LinAlgError("the cross term overflows")
    A, units = balancing(A)
    T, U = unstable_part(A, discrete, margin(2))
    if not len(T):
        return np.zeros(A.shape)
    weight = np.trace(U.T @ (Q * units * units[:, None]) @ U) or 1.0
    U = U / units[:, None]
    return U @ by_scipy(T, U.T @ B, weight * np.eye(len(T)), R, None, discrete) @ U.T


def solvers(n: int, discrete: bool) -> tuple[Callable[..., Array], ...]:
    """The solvers in the order to try them. SciPy's QZ is the slowest on a large plant."""
    if discrete:
        return by_slycot, by_scipy, by_doubling, stabilizing
    if n < LARGE_ORDER:
        return by_slycot, by_scipy, stabilizing
    return by_slycot, stabilizing, by_scipy
