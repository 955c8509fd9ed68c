"""Both sides' smooth forms (`hardware/forms.py`), end to end in one vector."""

import math

import numpy as np

from .._types import SIDES, Array, Directions, Pair
from ..hardware.forms import Form
from .point import Point

# A zero device has a zero gradient, so descent never wins back one that an early step overshot.
# The share of a side's matrix that one step may remove, or change before any curvature is known.
TRUST = 0.5


class Coordinates:
    """The objective as a function of x: smooth, but for kinks at x_i = 0 and limits on x_i."""

    def __init__(self, first: Form, second: Form) -> None:
        self.forms, cut = (first, second), len(first.start)
        self.parts = slice(cut), slice(cut, None)
        self.start = np.concatenate([first.start, second.start])
        self.kinks = self._joined(first.kinks, second.kinks)
        self._curvatures = self._joined(first.curvatures, second.curvatures)
        self._inverse_curvature: Array | None = None
        self.limits: Pair | None = None
        if self.kinks is not None or first.limits or second.limits:
            wide = [np.full(len(form.start), np.inf) for form in self.forms]
            each = [form.limits or (-far, far) for form, far in zip(self.forms, wide)]
            lower, upper = np.concatenate(each, axis=1)
            self.limits, self._halves = (lower, upper), (np.maximum(lower, 0), np.minimum(upper, 0))

    def _joined(self, first: Array | None, second: Array | None) -> Array | None:
        if first is None and second is None:
            return None
        pairs = zip((first, second), self.forms)
        return np.concatenate([np.zeros(len(f.start)) if own is None else own for own, f in pairs])

    def matrices(self, x: Array) -> Pair:
        (first, second), (head, tail) = self.forms, self.parts
        return first.matrix(x[head]), second.matrix(x[tail])

    def value(self, x: Array, point: Point) -> float:
        value = point.lqg_cost
        if self._curvatures is not None:
            value += float(self._curvatures.dot(x * x)) / 2
        return value if self.kinks is None else value + float(self.kinks.dot(np.abs(x)))

    def slope(self, x: Array, point: Point) -> Array:
        """The gradient of all but the kinks."""
        slope = np.empty(len(x))
        for side, form, part in zip(SIDES, self.forms, self.parts):
            if len(form.start):
                slope[part] = form.slope(x[part], point.gradient(side))
        return slope if self._curvatures is None else slope + self._curvatures * x

    def inverse_curvature(self, x: Array) -> Array:
        if self._inverse_curvature is None or self.kinks is not None:
            (first, second), (head, tail) = self.forms, self.parts
            halves = first.inverse_curvature(x[head]), second.inverse_curvature(x[tail])
            self._inverse_curvature = np.concatenate(halves)
        return self._inverse_curvature

    def hessian(self, x: Array, point: Point, free: Array | None) -> Array:
        """The Hessian over the free coordinates."""
        directions = []
        for form, part in zip(self.forms, self.parts):
            u, v, i, j = form.directions(x[part])
            if free is not None:
                i, j = i[free[part]], j[free[part]]
            if not isinstance(u, np.ndarray):  # a mesh's unit vectors, of which few are needed
                used, i = np.unique(i, return_inverse=True)
                u = u[:, used]
            directions.append(Directions(u, v, i, j))
        hessian = point.evaluation.hessian((directions[0], directions[1]))
        cut = len(directions[0].i)
        for side, part in enumerate((slice(cut), slice(cut, None))):
            if len(directions[side].i):
                self.forms[side].add_curvature(hessian[part, part], point.gradient(side))
        if (own := self._curvatures) is not None:
            np.einsum("ii->i", hessian)[:] += own if free is None else own[free]
        return hessian

    def piece(self, x: Array, slope: Array) -> tuple[Array | float, Pair]:
        """The orthant that descent from x enters: the l1 term's slope there, and its bounds."""
        assert self.limits is not None
        lower, upper = self.limits
        if self.kinks is None:
            return 0.0, (lower, upper)
        tilt = np.copysign(self.kinks, np.where(x, x, -slope))
        above_zero, below_zero = self._halves
        return tilt, (np.where(tilt > 0, above_zero, lower), np.where(tilt < 0, below_zero, upper))

    def longest(self, x: Array, step: Array) -> float:
        """The largest multiple of a step by which neither side shrinks more than `TRUST`."""
        longest = math.inf
        for form, part in zip(self.forms, self.parts):
            own, move = x[part], step[part]
            if (inward := -float(own.dot(move))) > 0 and not form.is_anchored:
                share = 1 - (1 - TRUST) ** (1 / form.degree)
                longest = min(longest, share * float(own.dot(own)) / inward)
        return longest
