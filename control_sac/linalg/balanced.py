"""The states in which two Gramians are equal and diagonal, for truncation and for conditioning."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._types import Array

ROUNDING = 1e-12  # of the largest Hankel value: the directions of smaller ones are noise


class Balanced(NamedTuple):
    """Bases with T'V = I, in which both Gramians are diag(values), largest first."""

    V: Array
    T: Array
    values: Array
    kept: int = 0  # the first states, which no truncation may drop

    def order_for(self, tolerance: float) -> int:
        """The fewest states that leave out no more than this share of the values' norm."""
        tails = np.cumsum(self.values[::-1] ** 2)
        order = int(np.count_nonzero(tails > tolerance**2 * tails.max(initial=0.0)))
        return self.cut_near(max(order, self.kept))

    def cut_near(self, order: int) -> int:
        """This order or the next, whichever has the wider gap: a mode's two values are alike."""
        if not 0 < order < len(self.values) - 1:
            return min(order, len(self.values))
        before, at, after = self.values[order - 1 : order + 2]
        return order + int(at / after > before / at)

    def bases(self, order: int) -> tuple[Array, Array]:
        V, T = self.V[:, :order], self.T[:, :order]
        return V, np.linalg.solve(T.T @ V, T.T).T  # small values leave T'V off by rounding


def balance(reached: Array, seen: Array) -> Balanced:
    """The square-root method, in the units that give both Gramians the same diagonal."""
    a, b = (np.abs(W.diagonal()) ** 0.25 for W in (reached, seen))
    live = (a > 0) & (b > 0)
    if not live.any():
        return Balanced(reached[:, :0], reached[:, :0], np.zeros(0))
    units = np.divide(a, b, out=np.zeros_like(a), where=live)[:, None]
    inverse = np.divide(b, a, out=np.zeros_like(a), where=live)[:, None]
    right, left = _factor(reached * inverse * inverse.T), _factor(seen * units * units.T)
    try:
        U, values, Wt = la.svd(left.T @ right, full_matrices=False, lapack_driver="gesdd")
    except LinAlgError:  # divide and conquer now and then fails to converge
        U, values, Wt = la.svd(left.T @ right, full_matrices=False, lapack_driver="gesvd")
    kept = values > ROUNDING * values.max(initial=0.0)
    root = np.sqrt(values[kept])
    V, T = right @ (Wt[kept].T / root), left @ (U[:, kept] / root)
    return Balanced(V * units, T * inverse, values[kept])


def _factor(W: Array) -> Array:
    """A thin Z with W = Z Z' up to rounding, by pivoted Cholesky."""
    triangle, pivots, rank, _ = lapack.dpstrf(W, lower=1)
    return np.tril(triangle[:, :rank])[np.argsort(pivots)]
