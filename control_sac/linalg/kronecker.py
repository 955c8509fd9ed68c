"""Lyapunov equations of a few states, as one linear system in the n (n + 1) / 2 distinct entries.

Its LU factors take O(n^6) operations, but only one call, and are exact for repeated poles. They
serve the equation and its adjoint, for any number of sources at once.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._types import Array
from . import small


class _Packing(NamedTuple):
    """A symmetric matrix as the vector of its upper triangle."""

    rows: Array
    columns: Array
    places: Array  # of each of the matrix's entries, in the vector
    counts: Array  # how often each of the vector's entries is in the matrix
    # For the terms of A'X and of XA, and for those of A'XA: their places in the linear system.
    continuous: Array
    discrete: Array


@cache
def _packing(n: int) -> _Packing:
    i, j = np.triu_indices(n)
    places = np.empty((n, n), int)
    places[i, j] = places[j, i] = np.arange(len(i))
    starts = len(i) * np.arange(len(i))[:, None]
    terms = np.vstack([starts + places[j], starts + places[i]]), starts + places.ravel()
    return _Packing(i, j, places, 2.0 - (i == j), terms[0].ravel(), terms[1].ravel())


class Kronecker:
    """A matrix that is known to be stable. LinAlgError if it is on the boundary."""

    def __init__(self, A: Array, discrete: bool) -> None:
        self._packing = packing = _packing(len(A))
        left, right, size = A.T.take(packing.rows, 0), A.T.take(packing.columns, 0), len(packing[0])
        if discrete:
            system = np.bincount(packing.discrete, (left[:, :, None] * right[:, None]).ravel())
            system[:: size + 1] -= 1
        else:
            system = np.bincount(packing.continuous, np.concatenate([left, right]).ravel())
        # LAPACK reads the rows as columns, so it factors the transpose.
        self._factors = small.checked(lapack.dgetrf(-system.reshape(size, size).T))[:2]

    def covariance(self, S: Array) -> Array:
        """G with AG + GA' + S = 0, or AGA' - G + S = 0."""
        i, j, places, counts, *_ = self._packing
        return (self._solve(S[i, j] * counts, 0) / counts).take(places)

    def responses(self, p: Array, k: Array, i: Array, j: Array, rows: Array) -> Array:
        """As `Eigenform.responses`."""
        first, second, places, *_ = self._packing
        p, k = p.take(i, 0), k.take(j, 0)
        sources = p.take(first, 1) * k.take(second, 1) + p.take(second, 1) * k.take(first, 1)
        return rows @ self._solve(sources.T, 1).T.take(places, 1)

    def _solve(self, sources: Array, transpose: int) -> Array:
        # SciPy renumbers the pivots in place while it solves, which another thread might see.
        factors, pivots = self._factors
        return lapack.dgetrs(factors, pivots.copy(), sources, transpose, overwrite_b=1)[0]
