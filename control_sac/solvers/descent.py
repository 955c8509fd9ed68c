"""Descent to the nearest stationary point, by the fastest method that the costs allow."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice

from ..linalg import small
from ..lqg.interface import SIDES
from ..problem.forms import Form
from ..problem.problem import both
from . import newton, proximal
from .coordinates import Coordinates
from .driver import Run
from .point import Objective, Point

MAX_STEPS = 5000
PATIENCE = 100  # steps without progress in the total or the residual that make a stall


def descend(
    run: Run, point: Point, tol: float, target: float = math.inf, max_steps: int = MAX_STEPS
) -> Point:
    """The best point met until the residual is below tol, or there is no more progress.

    The descent is given up as soon as it is plain that it will not get below `target`.
    """
    if point.residual < tol:
        return point
    best, least_residual, idle = point, point.residual, 0
    totals = deque([point.total], maxlen=11)
    for point in islice(_iterates(run, point), max_steps):  # noqa: B020
        if _is_fading(run, point):
            assert run.nothing is not None
            point = run.nothing
        run.record(point)
        progress = point.total < best.total - best.noise
        idle = 0 if progress or point.residual < 0.9 * least_residual else idle + 1
        least_residual = point.residual if not idle else least_residual
        if point.beats(best):
            best = point
        if best.residual < tol or point is run.nothing or idle > PATIENCE:
            break
        totals.append(best.total)
        if len(totals) == totals.maxlen and best.total - 4 * (totals[0] - best.total) > target:
            break
    return best


def _iterates(run: Run, point: Point) -> Iterator[Point]:
    """Quasi-Newton steps where both costs have coordinates for them, and prox steps otherwise."""
    for _ in range(4):
        if not (step := rescaled(run, point)):
            break
        yield (point := step)
    while True:
        before = point
        first, second = both(lambda side: run.problem.penalties[side].form(point.M[side]))  # noqa: B023
        if first is None or second is None:
            for point in proximal.iterates(run, before):
                yield point
        else:
            pruned = None
            for point in newton.iterates(run, before, Coordinates(first, second)):
                yield point
                if pruned := _pruned(run, point, (first, second)):
                    break
            # What the coordinates cannot do, such as raising a rank, one prox step can.
            if step := pruned or next(proximal.iterates(run, point), None):
                yield (point := step)
        if point is before:
            return


def rescaled(run: Objective, point: Point) -> Point | None:
    """The point with gains scaled to where they earn their price, if far off and that is cheaper.

    J is close to a power of the gain, which Newton's method climbs only a third at a time.
    """
    M = list(point.M)
    for side, penalty in enumerate(run.problem.penalties):
        cost = point.costs[side]
        price = (penalty.cost.value(1.01 * M[side]) - cost) / 0.01
        earned = point.earned(side)
        if min(cost, earned, penalty.gamma * price) > 0:
            factor = (earned / (penalty.gamma * price)) ** (1 / (price / cost + 1.5))
            # A stable plant's gains must turn before they shrink, or they fade away.
            shrinks = factor < 1 / 1.3 and run.nothing is None
            # Gains that grow while turning would earn far more get caught in poor minima.
            aimed = earned > 0.3 * small.norm(M[side]) * small.norm(point.gradient(side))
            if shrinks or (factor > 1.3 and aimed):
                M[side] = penalty.project(min(max(factor, 0.1), 30) * M[side])
    if M[0] is point.M[0] and M[1] is point.M[1]:
        return None
    trial = run.evaluate((M[0], M[1]), point)
    return trial if trial is not None and trial.total < point.total else None


def _pruned(run: Run, point: Point, forms: tuple[Form, Form]) -> Point | None:
    """The point without the parts that are fading away, if that is cheaper."""
    first, second = (
        form.pruned(point.M[side], point.gradient(side))
        if point.side_residual(side) > 0.4
        else None
        for side, form in enumerate(forms)
    )
    if first is None and second is None:
        return None
    M = point.M[0] if first is None else first, point.M[1] if second is None else second
    trial = run.evaluate(M, point)
    return trial if trial is not None and trial.total < point.total else None


def _is_fading(run: Run, point: Point) -> bool:
    """Whether descent can only end at the design with no devices.

    Once weak gains save far less than their price, shrinking them only widens the gap.
    """
    nothing = run.nothing
    if nothing is None or point.total <= nothing.total:
        return False
    saving = nothing.lqg_cost - point.lqg_cost
    return saving < 0.02 * (point.total - nothing.total) and is_weak(point, nothing)


def is_weak(point: Point, nothing: Point) -> bool:
    """Whether the gains are so small that the saving over the open loop grows like their square."""
    saving = nothing.lqg_cost - point.lqg_cost
    movable = [side for side in SIDES if not point.problem.penalties[side].box.is_point]
    earned = max(map(point.earned, movable), default=0.0)
    return saving <= nothing.noise or earned > 1.5 * saving
