"""LAPACK without its wrappers' checks, which cost more than the work on a 4 x 4 matrix."""

import math
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._types import Array

TINY = float(np.finfo(float).tiny)  # keeps a divisor or a logarithm's argument from being zero


def checked(outputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """A LAPACK routine's outputs, unless the last one, its `info`, reports a failure."""
    if outputs[-1]:
        raise LinAlgError("a matrix is singular, or its factorization did not converge")
    return outputs


def norm(M: Array) -> float:
    """The Frobenius norm."""
    return math.sqrt(np.vdot(M, M))


def is_positive_definite(M: Array) -> bool:
    return not lapack.dpotrf(M)[1]


def solve(A: Array, B: Array) -> Array:
    """X with A X = B."""
    return checked(lapack.dgesv(A, B))[2]


def inverse(A: Array) -> Array:
    factors, pivots, _ = checked(lapack.dgetrf(A))
    return checked(lapack.dgetri(factors, pivots, lwork=64 * len(A), overwrite_lu=1))[0]


def svd(M: Array) -> tuple[Array, Array, Array]:
    """The thin U, s and V' of M."""
    fast = lapack.dgesdd(M, full_matrices=0)  # which can fail on tight clusters of values
    return checked(lapack.dgesvd(M, full_matrices=0) if fast[-1] else fast)[:3]


def singular_values(M: Array) -> Array:
    """The singular values of M, largest first."""
    return checked(lapack.dgesvd(M, compute_uv=0, full_matrices=0))[1]


def root(M: Array) -> Array:
    """F with F F' = M, which has as many columns as the semidefinite M has rank."""
    units = np.sqrt(np.abs(M.diagonal())) + (M.diagonal() == 0)
    factor, order, rank, _ = lapack.dpstrf(M / units / units[:, None], lower=1)
    return np.tril(factor)[np.argsort(order), :rank] * units[:, None]


def row_dots(first: Array, second: Array) -> Array:
    """The dot product of each row with its partner: the diagonal of first @ second.T."""
    return np.einsum("ij,ij->i", first, second)
