"""L-BFGS over B and C together, in the coordinates that their costs offer (`problem/forms.py`).

Within one orthant the l1 norm is linear, so its kinks are treated as walls, like bounds. Each step
minimizes the quadratic model over the coordinates that are free to move, pins those that reach a
wall, and minimizes again. Zeros are therefore exact.
"""

import math
import os
from collections.abc import Iterator

import numpy as np
from numpy.linalg import LinAlgError

from ..linalg import Array
from ..lqg.interface import Pair
from ..problem.forms import Form
from .curvature import Curvature
from .driver import Run
from .point import NOISE, Point

K = lambda name, default: float(os.environ.get(name, default))
MEMORY = int(K("MEM", 30))
SHRINK = K("SHRINK", 0.6)
GROW = K("GROW", 2)
PASSES = int(K("PASSES", 4))
ENTER = K("ENTER", 0)
CURV = K("CURV", 0.9)


class _Coordinates:
    """Both sides' forms, end to end in one vector."""

    def __init__(self, first: Form, second: Form) -> None:
        self.forms, self.cut = (first, second), len(first.start)
        self.start = np.concatenate([first.start, second.start])
        self.kinks = self.limits = None
        if first.kinks is not None or second.kinks is not None:
            kinks = [np.zeros(len(f.start)) if f.kinks is None else f.kinks for f in self.forms]
            self.kinks = np.concatenate(kinks)
        if self.kinks is not None or first.limits or second.limits:
            wide = [np.full(len(form.start), np.inf) for form in self.forms]
            self.limits = np.hstack([f.limits or (-far, far) for f, far in zip(self.forms, wide)])

    def matrices(self, x: Array) -> Pair:
        return self.forms[0].matrix(x[: self.cut]), self.forms[1].matrix(x[self.cut :])

    def value(self, x: Array, point: Point) -> float:
        smooth = self.forms[0].smooth(x[: self.cut]) + self.forms[1].smooth(x[self.cut :])
        return point.lqg_cost + smooth + (0.0 if self.kinks is None else self.kinks @ np.abs(x))

    def slope(self, x: Array, point: Point) -> Array:
        """The gradient of all but the kinks."""
        first = self.forms[0].slope(x[: self.cut], point.gradient(0))
        return np.concatenate([first, self.forms[1].slope(x[self.cut :], point.gradient(1))])

    def compliance(self, x: Array) -> Array:
        first = self.forms[0].compliance(x[: self.cut])
        return np.concatenate([first, self.forms[1].compliance(x[self.cut :])])

    def piece(self, x: Array, slope: Array) -> tuple[Array, Array, Array]:
        """The smooth piece that descent from x enters: the kinks' slope, and the room each way."""
        assert self.limits is not None
        lower, upper = self.limits
        if self.kinks is None:
            return np.zeros(len(x)), lower, upper
        side = np.where(x, x, -slope)
        tilt = np.copysign(self.kinks, side)
        lower = np.where(tilt > 0, np.maximum(lower, 0), lower)
        upper = np.where(tilt < 0, np.minimum(upper, 0), upper)
        return tilt, lower, upper

    def longest(self, x: Array, step: Array) -> float:
        """The multiple of a step that neither side outgrows or collapses under.

        A device that is lost is never won back by descent, so early steps must not overshoot.
        """
        longest = math.inf
        for part in (slice(self.cut), slice(self.cut, None)):
            size, length = x[part] @ x[part], step[part] @ step[part]
            if size and length:
                longest = min(longest, GROW * math.sqrt(size / length))
                if (inward := -(x[part] @ step[part])) > 0:
                    longest = min(longest, SHRINK * size / inward)
        return longest


def iterates(run: Run, point: Point, first: Form, second: Form) -> Iterator[Point]:
    """Ever better points, until no step helps or a side's coordinates must change."""
    coordinates = _Coordinates(first, second)
    x = coordinates.start
    if not len(x):
        return
    value, slope = coordinates.value(x, point), coordinates.slope(x, point)
    model = Curvature(min(MEMORY, 2 * len(x)), len(x))
    while True:
        try:
            tilt, step, walls = _direction(coordinates, model, x, slope)
            found = _line_search(run, coordinates, point, x, value, slope + tilt, tilt, step, walls)
        except LinAlgError:
            found = None
        if found is None:
            if not model.count:
                return
            model.count = 0
            continue
        point, moved, value, new_slope = found
        model.learn(moved - x, new_slope - slope)
        x, slope = moved, new_slope
        yield point


def _direction(
    coordinates: _Coordinates, model: Curvature, x: Array, slope: Array
) -> tuple[Array | float, Array, Pair | None]:
    """The kinks' slope, a descent step, and the walls that it keeps within."""
    if coordinates.limits is None:
        model.prepare(coordinates.compliance(x), None)
        return 0.0, model.step(slope, None), None
    tilt, lower, upper = coordinates.piece(x, slope)
    slope = slope + tilt
    free = np.where(slope > 0, x > lower, x < upper)
    if ENTER:
        entering = np.flatnonzero(free & (x == 0))
        allowed = int(ENTER + 0.1 * np.count_nonzero(x))
        if len(entering) > allowed:
            free[entering[np.argsort(np.abs(slope[entering]))[:-allowed]]] = False
    model.prepare(coordinates.compliance(x), free)
    first = step = model.step(slope, free)
    below, above = lower - x, upper - x
    for _ in range(PASSES):
        clipped = np.minimum(np.maximum(step, below), above)
        inside = clipped == step
        if inside.all():
            break
        free = free & inside
        step = model.step(slope, free, np.where(free, 0.0, clipped))
    step = np.minimum(np.maximum(step, below), above)
    return tilt, step if step @ slope < 0 else first, (lower, upper)


def _line_search(
    run: Run,
    coordinates: _Coordinates,
    point: Point,
    x: Array,
    value: float,
    slope: Array,
    tilt: Array | float,
    step: Array,
    walls: Pair | None,
) -> tuple[Point, Array, float, Array] | None:
    """A point along the step that is lower, with its coordinates, value and slope."""
    longest = coordinates.longest(x, step)
    length, noise = min(1.0, longest), NOISE * abs(value)
    found, may_grow = None, True
    for _ in range(20):
        moved = x + length * step
        if walls is not None:
            moved = np.minimum(np.maximum(moved, walls[0]), walls[1])
        taken = moved - x
        promised = slope @ taken
        if not taken.any():
            break
        trial = run.evaluate(coordinates.matrices(moved), point) if promised < 0 else None
        gained = math.inf if trial is None else coordinates.value(moved, trial) - value
        if found is not None and value + gained >= found[2]:
            break
        if trial is not None and (gained <= 1e-4 * promised or max(gained, -promised) < noise):
            new_slope = coordinates.slope(moved, trial)
            remaining = (new_slope + tilt) @ taken
            if -promised > noise or remaining < -0.8 * promised:
                found = trial, moved, value + gained, new_slope
                if not (may_grow and remaining < CURV * promised and length < longest):
                    break
                length = min(4 * length, longest)
                continue
            # The change is lost in rounding, and the slopes say that the step overshot.
            gained = (promised + remaining) / 2
        if found is not None:
            break
        may_grow = False
        length *= min(max(promised / (2 * (promised - gained)), 0.1), 0.5)
    return found
