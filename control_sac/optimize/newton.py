"""Newton's method over B and C together, in the coordinates that their costs offer.

Within one orthant the l1 norm is linear, so its kinks are treated as bounds. Each step
minimizes a quadratic model over the coordinates that are free to move, pins those that reach a
bound, and minimizes again. Zeros are therefore exact. The model is L-BFGS at first, and then the
Hessian.

Rotating the devices changes the total little, so minima lie in curved valleys. A full Newton step
along one climbs its side, and the next comes down much farther on. Near a minimum the line search
is therefore not monotone (Grippo, Lampariello and Lucidi, 1986).
"""

import math
import sys
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array, Pair
from ..linalg import small
from .coordinates import TRUST, Coordinates
from .curvature import LBFGS, USUAL_STEPS, LevenbergMarquardt
from .point import Objective, Point

ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve
MAX_TRIALS = 15  # each at least halves the step
# A Newton step that is cut to this share raises the shift. Otherwise the same step, bent by the
# bounds until it hardly descends, can come back for ever.
OVERSHOT = 0.02


class _Iterate(NamedTuple):
    point: Point
    x: Array
    value: float
    slope: Array  # of all but the kinks


class _Piece(NamedTuple):
    """The smooth piece of the objective that descent enters."""

    tilt: Array | float  # the kinks' slope on it
    slope: Array  # with that
    bounds: Pair | None
    free: Array | None  # the coordinates that are not pressed against a bound


class _Watchdog:
    """Bounds the steps that rise, in height by the last values, and in number."""

    def __init__(self, start: _Iterate, near: float) -> None:
        self._lowest, self._uphill, self._near = start, 0, near
        self._recent = deque([start.value], maxlen=USUAL_STEPS)

    def leeway(self, here: _Iterate) -> float:
        """How far the next step may rise."""
        return max(self._recent) - here.value if here.point.residual < self._near else 0.0

    def follow(self, here: _Iterate) -> _Iterate:
        """The iterate to go on from, after a step to this one."""
        self._uphill += 1
        if here.value <= self._lowest.value + here.point.noise:
            self._lowest, self._uphill = here, 0
        elif self._uphill > USUAL_STEPS:
            here, self._uphill = self._lowest, 0
            self._recent.clear()
        self._recent.append(here.value)
        return here


def iterates(run: Objective, point: Point, coordinates: Coordinates) -> Iterator[Point]:
    """Points on the way down, until no step helps."""
    x = coordinates.start
    if not len(x):
        return
    here = _Iterate(point, x, coordinates.value(x, point), coordinates.slope(x, point))
    exact, lbfgs = LevenbergMarquardt(), LBFGS(len(x), run.evaluator.hints.work)
    watchdog, steps, trust_hessian = _Watchdog(here, run.settings.near), 0, True
    while True:
        piece = _piece(coordinates, here)
        size = len(x) if piece.free is None else int(np.count_nonzero(piece.free))
        newton = trust_hessian and _hessian_pays(here.point, size, steps, run.settings.far)
        slope, scaling = piece.slope, coordinates.inverse_curvature(here.x)
        try:
            if newton:
                hessian = coordinates.hessian(here.x, here.point, piece.free)
                exact.prepare(hessian, scaling, here.x, slope, piece.free)
            else:
                lbfgs.prepare(scaling, piece.free)
            step = _step(exact if newton else lbfgs, here.x, piece)
            if not (newton or lbfgs.pairs):
                step *= min(1.0, TRUST * small.norm(here.x) / (small.norm(step) or 1.0))
            leeway = watchdog.leeway(here) if newton else 0.0
            found = _line_search(run, coordinates, here, piece, step, leeway)
        except LinAlgError:
            found = None
        if found is not None:
            lbfgs.learn(taken := found.x - here.x, found.slope - here.slope)
            if newton and taken.dot(taken) < OVERSHOT**2 * step.dot(step):
                exact.stiffen()
            yield found.point
            here, steps, trust_hessian = watchdog.follow(found), steps + 1, True
        elif newton:
            trust_hessian = False
        elif lbfgs.pairs:
            lbfgs.pairs.clear()
        elif trust_hessian and here.point.evaluation.hessian_work(size) < math.inf:
            steps = sys.maxsize  # even steepest descent fails, so only the Hessian can help
        else:
            return


def _hessian_pays(point: Point, size: int, steps: int, far: float) -> bool:
    """Whether to use the Hessian over so many coordinates, after so many steps.

    Far from a minimum L-BFGS does as well. Where the Hessian is dear, L-BFGS goes on for about as
    long as Newton's method would take, which is enough unless the problem is ill-conditioned.
    """
    if steps < USUAL_STEPS and point.residual > far:
        return False
    return steps >= USUAL_STEPS * (point.evaluation.hessian_work(size) - 1)


def _piece(coordinates: Coordinates, here: _Iterate) -> _Piece:
    if coordinates.limits is None:
        return _Piece(0.0, here.slope, None, None)
    tilt, bounds = coordinates.piece(here.x, here.slope)
    slope = here.slope + tilt
    return _Piece(tilt, slope, bounds, np.where(slope > 0, here.x > bounds[0], here.x < bounds[1]))


def _step(model: LevenbergMarquardt | LBFGS, x: Array, piece: _Piece) -> Array:
    """A descent step that nearly minimizes the model within the bounds."""
    _, slope, bounds, free = piece
    first = step = model.step(slope, free)
    if bounds is None or free is None:
        return step
    below, above = bounds[0] - x, bounds[1] - x
    for _ in range(USUAL_STEPS):
        clipped = np.minimum(np.maximum(step, below), above)
        if not np.count_nonzero(outside := clipped != step):
            break
        free = free & ~outside
        step = model.step(slope, free, np.where(free, 0.0, clipped))
    return clipped if clipped.dot(slope) < 0 else first


def _line_search(
    run: Objective,
    coordinates: Coordinates,
    here: _Iterate,
    piece: _Piece,
    step: Array,
    leeway: float,
) -> _Iterate | None:
    """A point along the step that is lower by Armijo's rule, or misses it by at most `leeway`."""
    length, slope = min(1.0, coordinates.longest(here.x, step)), piece.slope
    for _ in range(MAX_TRIALS):
        x = here.x + length * step
        if piece.bounds is not None:
            x = np.minimum(np.maximum(x, piece.bounds[0]), piece.bounds[1])
        taken = x - here.x
        predicted, change = float(slope.dot(taken)), math.inf
        if not abs(predicted) > 0:
            break
        if predicted < 0 and (trial := run.evaluate(coordinates.matrices(x), here.point)):
            value = coordinates.value(x, trial)
            change = value - here.value
            if max(change, -predicted) < here.point.noise:
                # The change is lost in rounding, but the slopes at both ends still tell it.
                change = (predicted + (coordinates.slope(x, trial) + piece.tilt).dot(taken)) / 2
            if change <= ARMIJO * predicted + leeway:
                return _Iterate(trial, x, value, coordinates.slope(x, trial))
        # Go to the minimum of the parabola through what is known, within a safe range.
        length *= min(max(predicted / (2 * (predicted - change)), 0.1), 0.5)
    return None
