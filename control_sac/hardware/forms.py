"""A cost rewritten in coordinates x that suit Newton's method.

The price of `matrix(x)` becomes `smooth(x) + sum(kinks * |x|)`. That is an upper bound on the true
price, and equal to it at a minimum. The only kinks left are at x_i = 0, where a solver can treat
them as it treats bounds.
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
    kinks: Array | None = None
    limits: tuple[Array, Array] | None = None
    degree = 1  # scaling x scales the matrix by this power of the factor
    is_anchored = False  # whether the matrix has links that x does not move

    @abstractmethod
    def matrix(self, x: Array) -> Array:
        """The matrix at x."""

    @abstractmethod
    def smooth(self, x: Array) -> float:
        """The smooth part of the price."""

    @abstractmethod
    def slope(self, x: Array, gradient: Array) -> Array:
        """The gradient in x of J plus the smooth part, from J's gradient in the matrix."""

    @abstractmethod
    def inverse_curvature(self, x: Array) -> Array:
        """A diagonal guess at the inverse Hessian, which scales steps before any is known.

        J is close to a power of the gain g, so its curvature is about its slope over g. At a
        minimum that slope equals the price's, so the price alone tells the scale.
        """

    @abstractmethod
    def directions(self, x: Array) -> Directions:
        """How each coordinate moves the matrix."""

    @abstractmethod
    def extra_hessian(self, x: Array, gradient: Array) -> Array | None:
        """What the price, and the curvature of `matrix`, add to J's Hessian. None if nothing."""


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
        self._quadratic = None if quadratic is None else quadratic.take(self._index)
        weights = self.kinks if self._quadratic is None else self._quadratic
        self._weight = float(weights.mean()) if weights is not None and weights.any() else 1.0
        self._device = self._index % M.shape[1]

    def matrix(self, x: Array) -> Array:
        if self._whole:
            return x.reshape(self._base.shape)
        M = self._base.copy()
        M.put(self._index, x)
        return M

    def smooth(self, x: Array) -> float:
        return 0.0 if self._quadratic is None else float(self._quadratic.dot(x * x))

    def slope(self, x: Array, gradient: Array) -> Array:
        slope = gradient.take(self._index)
        return slope if self._quadratic is None else slope + 2 * self._quadratic * x

    def inverse_curvature(self, x: Array) -> Array:
        if self._quadratic is not None:
            return 0.25 / np.maximum(self._quadratic, FLOOR * self._weight)
        gains = np.abs(self.matrix(x)).max(axis=0)
        return (gains + FLOOR * gains.max() + 1e-100)[self._device] / self._weight

    def directions(self, x: Array) -> Directions:
        return self._units

    @cached_property
    def _units(self) -> Directions:
        rows, columns = self._base.shape
        return Directions(
            diagonal(np.ones(rows)), np.eye(columns), self._index // columns, self._device
        )

    def extra_hessian(self, x: Array, gradient: Array) -> Array | None:
        return None if self._quadratic is None else np.diag(2 * self._quadratic)


class Factors(Form):
    """M = U V, since the nuclear norm is the least (|U|^2 + |V|^2) / 2 over all factors."""

    degree = 2

    def __init__(self, M: Array, gamma: float) -> None:
        U, s, Vt = small.svd(M)
        self._rank = rank = int((s > NEGLIGIBLE * s[0]).sum())
        root = np.sqrt(s[:rank])
        self.start = np.concatenate([(U[:, :rank] * root).ravel(), (Vt[:rank].T * root).T.ravel()])
        self._shape, self._gamma = M.shape, gamma
        self._inverse_curvature = np.full(len(self.start), 0.5 / gamma)

    def _factors(self, x: Array) -> tuple[Array, Array]:
        (rows, columns), rank = self._shape, self._rank
        return x[: rows * rank].reshape(rows, rank), x[rows * rank :].reshape(rank, columns)

    def matrix(self, x: Array) -> Array:
        U, V = self._factors(x)
        return U.dot(V)

    def smooth(self, x: Array) -> float:
        return self._gamma / 2 * float(x.dot(x))

    def slope(self, x: Array, gradient: Array) -> Array:
        U, V = self._factors(x)
        return (
            np.concatenate([gradient.dot(V.T).ravel(), U.T.dot(gradient).ravel()]) + self._gamma * x
        )

    def inverse_curvature(self, x: Array) -> Array:
        return self._inverse_curvature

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

    def extra_hessian(self, x: Array, gradient: Array) -> Array:
        cut = self._shape[0] * self._rank
        hessian = self._gamma * np.eye(len(x))
        coupling = gradient[:, None, None, :] * np.eye(self._rank)[:, :, None]
        hessian[:cut, cut:] = coupling.reshape(cut, len(x) - cut)
        hessian[cut:, :cut] = hessian[:cut, cut:].T
        return hessian
