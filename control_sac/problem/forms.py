"""A cost in coordinates x where only kinks at x_i = 0 remain, which a quasi-Newton step can handle.

The price of `matrix(x)` is at most `smooth(x) + sum(kinks * |x|)`, and equal to it at a minimum.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..linalg import Array, small
from ..lqg.interface import Directions
from .box import Box
from .counting import EXACT_ZERO


class Form(ABC):
    """Coordinates for one side, centered on a given matrix."""

    start: Array
    kinks: Array | None = None
    limits: tuple[Array, Array] | None = None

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
    def compliance(self, x: Array) -> Array:
        """A guess at the inverse of the objective's curvature along each coordinate.

        Near a minimum J's slope balances the price's, and J is close to a power of the gain. So
        the price alone tells the curvature's scale.
        """

    @abstractmethod
    def directions(self, x: Array) -> Directions:
        """How each coordinate moves the matrix."""

    @abstractmethod
    def bending(self, x: Array, gradient: Array) -> Array | None:
        """The Hessian in x, less J's Hessian along the directions, unless that is zero."""

    def pruned(self, M: Array, gradient: Array) -> Array | None:
        """M without a part that these coordinates would only let fade, if there is one."""
        return None


class Entries(Form):
    """The entries that can move, priced by sum(linear * |M| + quadratic * M^2)."""

    def __init__(self, M: Array, box: Box, linear: Array | None, quadratic: Array | None) -> None:
        self._base, self._index = M, np.flatnonzero(box.movable)
        self._whole = len(self._index) == M.size
        self.start = M.take(self._index)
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
        return 0.0 if self._quadratic is None else float(self._quadratic @ (x * x))

    def slope(self, x: Array, gradient: Array) -> Array:
        slope = gradient.take(self._index)
        return slope if self._quadratic is None else slope + 2 * self._quadratic * x

    def compliance(self, x: Array) -> Array:
        if self._quadratic is not None:
            return 0.25 / np.maximum(self._quadratic, 0.1 * self._weight)
        gains = np.abs(self.matrix(x)).max(axis=0)
        return (gains + 0.1 * gains.max() + 1e-100)[self._device] / self._weight

    def directions(self, x: Array) -> Directions:
        return self._units

    @cached_property
    def _units(self) -> Directions:
        rows, columns = self._base.shape
        return Directions(np.eye(rows), np.eye(columns), self._index // columns, self._device)

    def bending(self, x: Array, gradient: Array) -> Array | None:
        return None if self._quadratic is None else np.diag(2 * self._quadratic)


class Factors(Form):
    """M = U V, since the nuclear norm is the least (|U|^2 + |V|^2) / 2 over all factors."""

    def __init__(self, M: Array, gamma: float) -> None:
        U, s, Vt = small.svd(M)
        self._rank = rank = int((s > EXACT_ZERO * s[0]).sum())
        root = np.sqrt(s[:rank])
        self.start = np.concatenate([(U[:, :rank] * root).ravel(), (Vt[:rank].T * root).T.ravel()])
        self._shape, self._gamma = M.shape, gamma
        self._compliance = np.full(len(self.start), 0.5 / gamma)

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

    def compliance(self, x: Array) -> Array:
        return self._compliance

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

    def bending(self, x: Array, gradient: Array) -> Array:
        cut = self._shape[0] * self._rank
        bending = self._gamma * np.eye(len(x))
        coupling = gradient[:, None, None, :] * np.eye(self._rank)[:, :, None]
        bending[:cut, cut:] = coupling.reshape(cut, len(x) - cut)
        bending[cut:, :cut] = bending[:cut, cut:].T
        return bending

    def pruned(self, M: Array, gradient: Array) -> Array | None:
        """Singular values that are small and earn a fraction of their price are cut to zero."""
        if self._rank < 2:
            return None
        U, s, Vt = small.svd(M)
        rank = self._rank
        earned = -(U[:, :rank] * (gradient @ Vt[:rank].T)).sum(axis=0) / self._gamma
        keep = (earned > 0.6) | (s[:rank] > 0.2 * s[0])
        return None if keep.all() else (U[:, :rank] * (s[:rank] * keep)) @ Vt[:rank]
