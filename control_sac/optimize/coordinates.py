"""Both sides' smooth forms (`hardware/forms.py`), end to end in one vector."""

import math

import numpy as np

from .._types import Array, Directions, Pair
from ..hardware.forms import Form
from .point import Point

# A zero device has a zero gradient, so descent never wins back one that an early step overshot.
MAX_SHRINK = 0.5  # the share of a side's matrix that one step may remove


class Coordinates:
    """The objective as a function of x: smooth, but for kinks at x_i = 0 and limits on x_i."""

    def __init__(self, first: Form, second: Form) -> None:
        self.forms, cut = (first, second), len(first.start)
        self.parts = slice(cut), slice(cut, None)
        self.start = np.concatenate([first.start, second.start])
        self.kinks: Array | None = None
        self.limits: Array | None = None
        if first.kinks is not None or second.kinks is not None:
            kinks = [np.zeros(len(f.start)) if f.kinks is None else f.kinks for f in self.forms]
            self.kinks = np.concatenate(kinks)
        if self.kinks is not None or first.limits or second.limits:
            wide = [np.full(len(form.start), np.inf) for form in self.forms]
            self.limits = np.hstack([f.limits or (-far, far) for f, far in zip(self.forms, wide)])

    def matrices(self, x: Array) -> Pair:
        (first, second), (head, tail) = self.forms, self.parts
        return first.matrix(x[head]), second.matrix(x[tail])

    def value(self, x: Array, point: Point) -> float:
        (first, second), (head, tail) = self.forms, self.parts
        smooth = point.lqg_cost + first.smooth(x[head]) + second.smooth(x[tail])
        return smooth if self.kinks is None else smooth + float(self.kinks.dot(np.abs(x)))

    def slope(self, x: Array, point: Point) -> Array:
        """The gradient of all but the kinks."""
        slopes = [
            form.slope(x[part], point.gradient(side)) if len(form.start) else form.start
            for side, (form, part) in enumerate(zip(self.forms, self.parts))
        ]
        return np.concatenate(slopes)

    def inverse_curvature(self, x: Array) -> Array:
        (first, second), (head, tail) = self.forms, self.parts
        return np.concatenate([first.inverse_curvature(x[head]), second.inverse_curvature(x[tail])])

    def hessian(self, x: Array, point: Point, free: Array | None) -> Array:
        """The Hessian over the free coordinates."""
        directions, extras = [], []
        for side, (form, part) in enumerate(zip(self.forms, self.parts)):
            u, v, i, j = form.directions(x[part])
            extra = form.extra_hessian(x[part], point.gradient(side)) if len(i) else None
            if free is not None:
                index = free[part].nonzero()[0]
                i, j = i[index], j[index]
                extra = None if extra is None else extra[index[:, None], index]
            if not isinstance(u, np.ndarray):  # a mesh's unit vectors, of which few are needed
                used, i = np.unique(i, return_inverse=True)
                u = u[:, used]
            directions.append(Directions(u, v, i, j))
            extras.append(extra)
        hessian = point.evaluation.hessian((directions[0], directions[1]))
        cut = len(directions[0].i)
        for part, extra in zip((slice(cut), slice(cut, None)), extras):
            if extra is not None:
                hessian[part, part] += extra
        return hessian

    def piece(self, x: Array, slope: Array) -> tuple[Array | float, Pair]:
        """The orthant that descent from x enters: the l1 term's slope there, and its bounds."""
        assert self.limits is not None
        lower, upper = self.limits
        if self.kinks is None:
            return 0.0, (lower, upper)
        tilt = np.copysign(self.kinks, np.where(x, x, -slope))
        lower = np.where(tilt > 0, np.maximum(lower, 0), lower)
        return tilt, (lower, np.where(tilt < 0, np.minimum(upper, 0), upper))

    def longest(self, x: Array, step: Array) -> float:
        """The largest multiple of a step that keeps both sides within `MAX_SHRINK`."""
        longest = math.inf
        for form, part in zip(self.forms, self.parts):
            own, move = x[part], step[part]
            if (inward := -own.dot(move)) > 0 and not form.is_anchored:
                share = 1 - (1 - MAX_SHRINK) ** (1 / form.degree)
                longest = min(longest, share * own.dot(own) / inward)
        return longest
