"""A cost rewritten in coordinates x that suit Newton's method.

The price of `matrix(x)` becomes `sum(curvatures * x^2 / 2 + kinks * |x|)`. That is an upper bound
on the true price, and equal to it at a minimum. The only kinks left are at x_i = 0, where a solver
can treat them as it treats bounds.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._arguments import diagonal
from .._types import Array, Directions
from ..linalg import small
from .box import Box
from .counting import NEGLIGIBLE

# No coordinate's step is scaled by less than this share of the typical one, or it would freeze.
FLOOR = 0.1


class Form(ABC):
    """Coordinates for one side, centered on a given matrix."""

    start: Array
    curvatures: Array | None = None
    kinks: Array | None = None
    limits: tuple[Array, Array] | None = None
    degree = 1  # scaling x scales the matrix by this power of the factor
    is_anchored = False  # whether the matrix has links that x does not move

    @abstractmethod
    def matrix(self, x: Array) -> Array:
        """The matrix at x."""

    @abstractmethod
    def slope(self, x: Array, gradient: Array) -> Array:
        """J's gradient in x, from its gradient in the matrix."""

    @abstractmethod
    def inverse_curvature(self, x: Array) -> Array:
        """A diagonal guess at the inverse Hessian, which scales steps before any is known.

        J is close to a power of the gain g, so its curvature is about its slope over g. At a
        minimum that slope equals the price's, so the price alone tells the scale. Without kinks it
        does not depend on x.
        """

    @abstractmethod
    def directions(self, x: Array) -> Directions:
        """How each coordinate moves the matrix."""

    def add_curvature(self, hessian: Array, gradient: Array) -> None:  # noqa: B027
        """Add to J's Hessian the term that the curvature of `matrix` gives, if it has any."""


class Entries(Form):
    """The entries that can move, priced by sum(linear * |M| + quadratic * M^2)."""

    def __init__(self, M: Array, box: Box, linear: Array | None, quadratic: Array | None) -> None:
        self._base, self._index = M, np.flatnonzero(box.movable)
        self._whole = len(self._index) == M.size
        self.start = M.take(self._index)
        self.is_anchored = bool(np.count_nonzero(M) > np.count_nonzero(self.start))
        if box.has_walls:
            self.limits = box.lower.take(self._index), box.upper.take(self._index)
        if linear is not None:
            self.kinks = linear.take(self._index)
        if quadratic is not None:
            self.curvatures = 2 * quadratic.take(self._index)
        weights = self.kinks if self.curvatures is None else self.curvatures
        self._weight = (weights is not None and weights.sum() / (len(weights) or 1)) or 1.0
        self._row, self._device = np.divmod(self._index, M.shape[1])

    def matrix(self, x: Array) -> Array:
        if self._whole:
            return x.reshape(self._base.shape)
        M = self._base.copy()
        M.put(self._index, x)
        return M

    def slope(self, x: Array, gradient: Array) -> Array:
        return gradient.take(self._index)

    def inverse_curvature(self, x: Array) -> Array:
        if self.curvatures is not None:
            return 0.5 / np.maximum(self.curvatures, FLOOR * self._weight)
        gains = np.maximum.reduce(np.abs(self.matrix(x)))
        return ((gains + FLOOR * (max(gains.tolist()) or 1.0)) / self._weight).take(self._device)

    def directions(self, x: Array) -> Directions:
        return self._units

    @cached_property
    def _units(self) -> Directions:
        rows, columns = self._base.shape
        return Directions(diagonal(np.ones(rows)), np.eye(columns), self._row, self._device)


class Factors(Form):
    """M = U V, since the nuclear norm is the least (|U|^2 + |V|^2) / 2 over all factors."""

    degree = 2

    def __init__(self, M: Array, gamma: float) -> None:
        U, s, Vt = small.svd(M)
        self._rank = rank = int((s > NEGLIGIBLE * s[0]).sum())
        root = np.sqrt(s[:rank])
        self.start = np.concatenate([(U[:, :rank] * root).ravel(), (Vt[:rank].T * root).T.ravel()])
        self._shape, self._identity = M.shape, np.eye(rank)[:, :, None]
        self.curvatures: Array = np.full(len(self.start), gamma)

    def _factors(self, x: Array) -> tuple[Array, Array]:
        (rows, columns), rank = self._shape, self._rank
        return x[: rows * rank].reshape(rows, rank), x[rows * rank :].reshape(rank, columns)

    def matrix(self, x: Array) -> Array:
        U, V = self._factors(x)
        return U.dot(V)

    def slope(self, x: Array, gradient: Array) -> Array:
        U, V = self._factors(x)
        return np.concatenate([gradient.dot(V.T).ravel(), U.T.dot(gradient).ravel()])

    def inverse_curvature(self, x: Array) -> Array:
        return 0.5 / self.curvatures

    def directions(self, x: Array) -> Directions:
        (U, V), (left, right, i, j) = self._factors(x), self._units
        u, v = np.concatenate([left, U], axis=1), np.concatenate([right, V.T], axis=1)
        return Directions(u, v, i, j)

    @cached_property
    def _units(self) -> Directions:
        """The unit vectors, and the indices that hold once U and V' are put after them."""
        (rows, columns), rank = self._shape, self._rank
        row, left_factor = np.divmod(np.arange(rows * rank), rank or 1)
        right_factor, column = np.divmod(np.arange(rank * columns), columns)
        i = np.concatenate([row, rows + right_factor])
        j = np.concatenate([columns + left_factor, column])
        return Directions(np.eye(rows), np.eye(columns), i, j)

    def add_curvature(self, hessian: Array, gradient: Array) -> None:
        cut = self._shape[0] * self._rank
        coupling = gradient[:, None, None, :] * self._identity
        hessian[:cut, cut:] += coupling.reshape(cut, len(hessian) - cut)
        hessian[cut:, :cut] = hessian[:cut, cut:].T
