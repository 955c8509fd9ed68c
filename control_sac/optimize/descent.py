"""Descent to the nearest stationary point, by the fastest method that the costs allow."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice

from .._types import SIDES, both
from . import blind, newton, panoc, working_set
from .coordinates import Coordinates
from .point import Objective, Point
from .run import Run


def descend(
    run: Run,
    point: Point,
    tol: float,
    target: float = math.inf,
    max_steps: int | None = None,
    creep: float = 0,
) -> Point:
    """The best point met until the residual is below tol, or there is no more progress.

    The descent is given up as soon as it is plain that it will not get below `target`, or
    when its last steps together have gained less than the share `creep`.
    """
    if point.residual < tol:
        return point
    best, least_residual, idle = point, point.residual, 0
    settings = run.settings
    totals = deque([point.total], maxlen=settings.window + 1)
    for point in islice(_iterates(run, point), max_steps or settings.max_steps):  # noqa: B020
        if is_fading(run, point):
            assert run.open_loop is not None
            point = run.open_loop
        run.record(point)
        progress = point.total < best.total - best.noise
        idle = 0 if progress or point.residual < 0.9 * least_residual else idle + 1
        least_residual = point.residual if not idle else least_residual
        if point.beats(best):
            best = point
        if best.residual < tol or point is run.open_loop or idle > settings.patience:
            break
        totals.append(best.total)
        # Within rounding the best total may rise, while the residual still falls.
        gained = max(totals[0] - best.total, 0) if len(totals) > settings.window else math.inf
        if best.total - settings.outlook * gained > target or gained < creep * abs(best.total):
            break
    return best


def is_fading(objective: Objective, point: Point) -> bool:
    """Whether descent can only end with no devices: they are weak, and far from paying.

    On a stable plant, J = J0 - k |B|^2 |C|^2 for weak devices, while any norm is linear in them. So
    B = C = 0 is a local minimum, and descent from devices that are too weak ends there.
    """
    open_loop = objective.open_loop
    if open_loop is None or point.total <= open_loop.total:
        return False
    saving = open_loop.lqg_cost - point.lqg_cost
    if saving >= objective.settings.faded * (point.total - open_loop.total):
        return False
    # Weak means that the saving still grows nearly as the square of a side's gain.
    movable = [side for side in SIDES if not point.problem.penalties[side].box.is_point]
    return saving <= open_loop.noise or max(map(point.earned, movable), default=0) > 1.5 * saving


def _iterates(run: Run, point: Point) -> Iterator[Point]:
    if working_set.applies(run):
        return working_set.iterates(run, point, descend)
    if run.problem.drifting_modes is not None:
        return blind.iterates(run, point, _steps)
    return _steps(run, point)


def _steps(run: Objective, point: Point) -> Iterator[Point]:
    """Quasi-Newton steps where both costs have coordinates for them, and prox steps otherwise."""
    while True:
        before = point
        first, second = both(lambda side: run.problem.penalties[side].form(point.M[side]))  # noqa: B023
        if first is None or second is None:
            for point in panoc.iterates(run, before):
                yield point
        else:
            for point in newton.iterates(run, before, Coordinates(first, second)):
                yield point
            # What the coordinates cannot do, such as raising a rank, one prox step can.
            if step := next(panoc.iterates(run, point), None):
                yield (point := step)
        if point is before:
            return
