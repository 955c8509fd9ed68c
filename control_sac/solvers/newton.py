"""Newton's method over B and C together, in the coordinates that their costs offer.

Within one orthant the l1 norm is linear, so its kinks are treated as walls, like bounds. Each step
minimizes a quadratic model over the coordinates that are free to move, pins those that reach a
wall, and minimizes again. Zeros are therefore exact.

The model is the Hessian where that is cheap. Where it is dear, L-BFGS goes first, for about as
long as a run of Newton's method would take: enough, unless the problem is ill-conditioned.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ..linalg import Array
from ..lqg.interface import Pair
from .coordinates import Coordinates
from .curvature import ExactCurvature, RememberedCurvature
from .driver import Run
from .point import Point

MEMORY = 50  # steps that L-BFGS remembers
TYPICAL_NEWTON_STEPS = 15
MAX_PASSES = 10  # of pinning coordinates at walls, in one step


class _Iterate(NamedTuple):
    point: Point
    x: Array
    value: float
    slope: Array  # of all but the kinks


class _Line(NamedTuple):
    step: Array
    tilt: Array | float  # the kinks' slope along it
    walls: Pair | None


def iterates(run: Run, point: Point, coordinates: Coordinates) -> Iterator[Point]:
    """Ever better points, until no step helps."""
    x = coordinates.start
    if not len(x):
        return
    here = _Iterate(point, x, coordinates.value(x, point), coordinates.slope(x, point))
    exact, remembered = ExactCurvature(), RememberedCurvature(MEMORY)
    steps, trust_hessian = 0, True
    while True:
        tilt, walls, free = _free_coordinates(coordinates, here)
        price = here.point.evaluation.hessian_price(len(x) if free is None else int(free.sum()))
        newton = trust_hessian and steps >= TYPICAL_NEWTON_STEPS * (price - 1)
        slope, compliance = here.slope + tilt, coordinates.compliance(here.x)
        try:
            if newton:
                hessian = coordinates.hessian(here.x, here.point, free)
                exact.prepare(hessian, compliance, here.x, slope, free)
            else:
                remembered.prepare(compliance, free)
            step = _step(exact if newton else remembered, here.x, slope, free, walls)
            found = _line_search(
                run, coordinates, here, _Line(step, tilt, walls), 0.4 if newton else 0.9
            )
        except LinAlgError:
            found = None
        if found is not None:
            remembered.learn(found.x - here.x, found.slope - here.slope)
            here, steps, trust_hessian = found, steps + 1, True
            yield here.point
        elif newton:
            trust_hessian = False
        elif remembered.pairs:
            remembered.pairs.clear()
        else:
            return


def _free_coordinates(
    coordinates: Coordinates, here: _Iterate
) -> tuple[Array | float, Pair | None, Array | None]:
    """The kinks' slope, the walls, and the coordinates that are not pressed against one."""
    if coordinates.limits is None:
        return 0.0, None, None
    tilt, walls = coordinates.piece(here.x, here.slope)
    slope = here.slope + tilt
    free = np.where(slope > 0, here.x > walls[0], here.x < walls[1])
    return tilt, walls, free


def _step(
    model: ExactCurvature | RememberedCurvature,
    x: Array,
    slope: Array,
    free: Array | None,
    walls: Pair | None,
) -> Array:
    """A descent step that nearly minimizes the model within the walls."""
    first = step = model.step(slope, free)
    if walls is None or free is None:
        return step
    below, above = walls[0] - x, walls[1] - x
    for _ in range(MAX_PASSES):
        clipped = np.minimum(np.maximum(step, below), above)
        inside = clipped == step
        if inside.all():
            break
        free = free & inside
        step = model.step(slope, free, np.where(free, 0.0, clipped))
    step = np.minimum(np.maximum(step, below), above)
    return step if step @ slope < 0 else first


def _line_search(
    run: Run, coordinates: Coordinates, here: _Iterate, line: _Line, steep: float
) -> _Iterate | None:
    """A lower point on the line. The step grows while over `steep` of the slope remains."""
    longest = coordinates.longest(here.x, line.step)
    length, noise = min(1.0, longest), here.point.noise
    slope, found = here.slope + line.tilt, None
    for _ in range(15):
        x = here.x + length * line.step
        if line.walls is not None:
            x = np.minimum(np.maximum(x, line.walls[0]), line.walls[1])
        taken = x - here.x
        promised = float(slope @ taken)
        if not (promised < 0 or promised > 0):
            break
        trial = run.evaluate(coordinates.matrices(x), here.point) if promised < 0 else None
        value = math.inf if trial is None else coordinates.value(x, trial)
        if found is not None and value >= found.value:
            break
        change = value - here.value
        if trial is not None and (change <= 1e-4 * promised or max(change, -promised) < noise):
            reached = _Iterate(trial, x, value, coordinates.slope(x, trial))
            remaining = float((reached.slope + line.tilt) @ taken)
            if -promised > noise or remaining < -0.8 * promised:
                found = reached
                if remaining > steep * promised or length >= longest:
                    break
                length = min(3 * length, longest)
                continue
            # The change is lost in rounding, but the slopes tell that the step overshot.
            change = (promised + remaining) / 2
        if found is not None:
            break
        longest = length = length * min(max(promised / (2 * (promised - change)), 0.1), 0.5)
    return found
