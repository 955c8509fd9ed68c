"""Newton's method over B and C together, in the coordinates that their costs offer.

Within one orthant the l1 norm is linear, so its kinks are treated as walls, like bounds. Each step
minimizes a quadratic model over the coordinates that are free to move, pins those that reach a
wall, and minimizes again. Zeros are therefore exact. The model is L-BFGS at first, and then the
Hessian.

Rotating the devices is nearly free, so minima lie in curved valleys. Near one, a few steps may rise
up the valley's side, since the next ones come down much farther along it.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ..linalg import Array, small
from ..lqg.interface import Pair
from .coordinates import Coordinates
from .curvature import ExactCurvature, RememberedCurvature
from .driver import Run
from .point import Point

FAR, NEAR = 3.0, 0.3  # residuals
MAX_FAR_STEPS = 10
USUAL_STEPS = 25  # of Newton's method
MEMORY = 50  # steps that L-BFGS remembers
MAX_PASSES = 10  # of pinning coordinates at walls, in one step
MAX_UPHILL_STEPS = 5
BLIND_STEP = 0.5  # the longest step, relative to x, before any curvature is known


class _Iterate(NamedTuple):
    point: Point
    x: Array
    value: float
    slope: Array  # of all but the kinks


class _Piece(NamedTuple):
    """The smooth piece of the objective that descent enters."""

    tilt: Array | float  # the kinks' slope on it
    walls: Pair | None
    free: Array | None  # the coordinates that are not pressed against a wall


def iterates(run: Run, point: Point, coordinates: Coordinates) -> Iterator[Point]:
    """Points on the way down, until no step helps."""
    x = coordinates.start
    if not len(x):
        return
    here = lowest = _Iterate(point, x, coordinates.value(x, point), coordinates.slope(x, point))
    exact, remembered = ExactCurvature(), RememberedCurvature(MEMORY)
    recent = deque([here.value], maxlen=3)
    steps, uphill, trust_hessian = 0, 0, True
    while True:
        piece = _piece(coordinates, here)
        size = len(x) if piece.free is None else int(np.count_nonzero(piece.free))
        newton = trust_hessian and _hessian_pays(here.point, size, steps)
        slope, compliance = here.slope + piece.tilt, coordinates.compliance(here.x)
        try:
            if newton:
                hessian = coordinates.hessian(here.x, here.point, piece.free)
                exact.prepare(hessian, compliance, here.x, slope, piece.free)
            else:
                remembered.prepare(compliance, piece.free)
            step = _step(exact if newton else remembered, here.x, slope, piece)
            if not (newton or remembered.pairs):
                step *= min(1.0, BLIND_STEP * small.norm(here.x) / (small.norm(step) or 1.0))
            leeway = max(recent) - here.value if newton and here.point.residual < NEAR else 0.0
            found = _line_search(
                run, coordinates, here, piece, step, leeway, eager=newton or here.point.residual > 1
            )
        except LinAlgError:
            found = None
        if found is not None:
            remembered.learn(found.x - here.x, found.slope - here.slope)
            here, steps, trust_hessian = found, steps + 1, True
            yield here.point
            uphill = uphill + 1 if here.value > lowest.value + here.point.noise else 0
            if uphill > MAX_UPHILL_STEPS:
                here, uphill = lowest, 0
                recent.clear()
            lowest = lowest if uphill else here
            recent.append(here.value)
        elif newton:
            trust_hessian = False
        elif remembered.pairs:
            remembered.pairs.clear()
        else:
            return


def _hessian_pays(point: Point, size: int, steps: int) -> bool:
    """Whether to use the Hessian over so many coordinates, after so many steps.

    Far from a minimum L-BFGS does as well. Where the Hessian is dear, L-BFGS goes on for about as
    long as Newton's method would take, which is enough unless the problem is ill-conditioned.
    """
    if steps < MAX_FAR_STEPS and point.residual > FAR:
        return False
    return steps >= USUAL_STEPS * (point.evaluation.hessian_price(size) - 1)


def _piece(coordinates: Coordinates, here: _Iterate) -> _Piece:
    if coordinates.limits is None:
        return _Piece(0.0, None, None)
    tilt, walls = coordinates.piece(here.x, here.slope)
    return _Piece(
        tilt, walls, np.where(here.slope + tilt > 0, here.x > walls[0], here.x < walls[1])
    )


def _step(
    model: ExactCurvature | RememberedCurvature, x: Array, slope: Array, piece: _Piece
) -> Array:
    """A descent step that nearly minimizes the model within the walls."""
    _, walls, free = piece
    first = step = model.step(slope, free)
    if walls is None or free is None:
        return step
    below, above = walls[0] - x, walls[1] - x
    for _ in range(MAX_PASSES):
        clipped = np.minimum(np.maximum(step, below), above)
        if not np.count_nonzero(outside := clipped != step):
            break
        free = free & ~outside
        step = model.step(slope, free, np.where(free, 0.0, clipped))
    return clipped if clipped.dot(slope) < 0 else first


def _line_search(
    run: Run,
    coordinates: Coordinates,
    here: _Iterate,
    piece: _Piece,
    step: Array,
    leeway: float,
    eager: bool,
) -> _Iterate | None:
    """A point along the step that is lower, or higher by less than `leeway`.

    An `eager` search tries a longer step on slighter evidence.
    """
    longest, noise = coordinates.longest(here.x, step), here.point.noise
    length, slope = min(1.0, longest), here.slope + piece.tilt
    found: tuple[Point, Array, float] | None = None
    for _ in range(15):
        x = here.x + length * step
        if piece.walls is not None:
            x = np.minimum(np.maximum(x, piece.walls[0]), piece.walls[1])
        taken = x - here.x
        promised = float(slope.dot(taken))
        if not abs(promised) > 0:
            break
        trial = run.evaluate(coordinates.matrices(x), here.point) if promised < 0 else None
        value = math.inf if trial is None else coordinates.value(x, trial)
        if found is not None and not value < found[2]:
            break
        change = value - here.value
        if trial is not None and max(change, -promised) < noise:
            # The change is lost in rounding, but the slopes at both ends still tell it.
            change = (promised + (coordinates.slope(x, trial) + piece.tilt).dot(taken)) / 2
        if trial is not None and change <= 1e-4 * promised + leeway:
            found = trial, x, value
            # A parabola's minimum gains half of what the slope promises. More means go on.
            if change > (0.72 if eager else 0.95) * promised or length >= longest:
                break
            length = min(3 * length, longest)
        elif found is not None:
            break
        else:
            longest = length = length * min(max(promised / (2 * (promised - change)), 0.1), 0.5)
    return found and _Iterate(*found, coordinates.slope(found[1], found[0]))
