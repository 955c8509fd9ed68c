"""The one file that speaks to Slycot.

The Riccati solutions here are only candidates: Slycot reports success for some pairs that cannot
be stabilized, so `riccati.py` verifies each. The eigenvalues that Slycot returns are single
precision and are never used.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import slycot
from numpy.linalg import LinAlgError
from slycot.exceptions import SlycotError, SlycotWarning

from .._types import Array


def _call(routine: Callable[..., Any], *args: Any, **options: Any) -> Any:
    try:
        return routine(*args, **options)
    except (SlycotError, SlycotWarning) as error:
        # Slycot's exceptions cannot be unpickled: one that left a worker would break the pool.
        raise LinAlgError(str(error).strip()) from None


def continuous_riccati(A: Array, G: Array, Q: Array) -> Array:
    """P with A'P + PA - PGP + Q = 0, by the Schur form of the scaled Hamiltonian."""
    # sb02md overwrites a Fortran-ordered Q, which includes every transpose and 1 x 1 array.
    return _call(slycot.sb02md, len(A), A, G, Q.copy(order="F"), "C", "D", "U", "G")[0]


def discrete_riccati(A: Array, B: Array, Q: Array, R: Array, N: Array | None) -> Array:
    """P of the discrete regulator, by the QZ form of its pencil, so that A may be singular."""
    A, B, Q, R = (M.copy(order="F") for M in (A, B, Q, R))
    cross = None if N is None else N.copy(order="F")
    return _call(slycot.sb02od, *B.shape, A, B, Q, R, "D", L=cross)[0]


def lyapunov(T: Array, Z: Array | None, S: Array, discrete: bool, transpose: bool) -> Array:
    """X with A'X + XA + S = 0, or A'XA - X + S = 0, for A = Z T Z' in real Schur form.

    Without Z, T is A itself. With `transpose`, A' stands in place of A.
    """
    modes = "D" if discrete else "C", "X", "N" if Z is None else "F", "T" if transpose else "N"
    _, _, X, scale, *_ = _call(slycot.sb03md57, T, Z, np.negative(S), *modes)
    return X if scale == 1 else X / scale


def structured_singular_value(M: Array) -> float:
    """An upper bound on mu for a complex scalar in each channel, exact up to three channels."""
    if not np.isfinite(M).all():
        raise LinAlgError("the frequency response is not finite")
    ones = np.ones(len(M), int)
    return float(_call(slycot.ab13md, np.array(M, complex, order="F"), ones, 2 * ones)[0])


def minimal_realization(A: Array, B: Array, C: Array, tolerance: float) -> tuple[Array, ...]:
    """A, B and C without the states that are unreachable or unseen, by staircase forms."""
    (n, m), q = B.shape, len(C)
    # tb01pd works in place, in a B and a C that both have room for the wider of the two.
    B, C = np.pad(B, ((0, 0), (0, max(q - m, 0)))), np.pad(C, ((0, max(m - q, 0)), (0, 0)))
    A, B, C = (np.array(M, order="F") for M in (A, B, C))
    A, B, C, order = _call(slycot.tb01pd, n, m, q, A, B, C, tol=tolerance)
    return A[:order, :order], B[:order, :m], C[:q, :order]
