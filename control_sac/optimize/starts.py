"""Feasible, stabilizing points to set out from."""

import numpy as np

from .._types import WORDS, Array, Pair, both, with_side
from ..lqg.interface import NotStabilizing
from ..problem.diagnosis import unreachable
from .point import Objective, Point
from .working_set import focused

Kept = tuple[Array | None, Array | None]
RETRY_SCALES = (1.0, 30.0, 0.03)  # of the natural gain, for a draw whose Riccati equation fails
RETRY_DRAWS = 8  # averaged then, since one draw's projection often lands on zeros


def given_start(objective: Objective, M: Pair, rng: np.random.Generator) -> Point:
    """The feasible point nearest to a start that need not meet the constraints."""
    projected = objective.project(M)
    if point := objective.evaluate(projected):
        return point
    try:
        objective.require(M)
    except NotStabilizing as failure:
        raise _blame(objective, failure.side, M[failure.side]) from None
    # It stabilizes but its projection does not, so mix in a little of a feasible pair that does.
    other = random_start(objective, rng)
    return objective.evaluate(both(lambda i: 0.9 * projected[i] + 0.1 * other.M[i])) or other


def random_start(
    objective: Objective, rng: np.random.Generator, keep: Kept = (None, None)
) -> Point:
    """Random devices on each side that is not kept, at a scale that suits the price."""
    point = natural_start(objective, rng, keep)
    while keep[0] is None and keep[1] is None and (scaled := _rescaled(objective, point)):
        point = scaled
    return point


def _rescaled(objective: Objective, point: Point) -> Point | None:
    """The point with each gain nearer to where it earns its price, if that saves 1% or more.

    Far from that gain, what devices earn over what they cost falls about as its cube. On such a
    power law a step of Newton's method would only change the gain by a third.
    """
    M = list(point.M)
    for side, penalty in enumerate(objective.problem.penalties):
        price, earned = penalty.gamma * point.costs[side], point.earned(side)
        # Devices that point the wrong way earn little. On a stable plant, shrinking them for that
        # would lead to B = C = 0 before descent has turned them.
        if min(price, earned) > 0 and (earned > price or objective.open_loop is None):
            M[side] = penalty.project(np.clip(np.cbrt(earned / price), 0.1, 30) * M[side])
    if M[0] is point.M[0] and M[1] is point.M[1]:
        return None
    trial = objective.evaluate((M[0], M[1]), point)
    return trial if trial and trial.total < point.total - 0.01 * abs(point.total) else None


def natural_start(
    objective: Objective, rng: np.random.Generator, keep: Kept = (None, None)
) -> Point:
    """Random devices on each side that is not kept, at a scale that suits the plant.

    Almost every feasible matrix stabilizes if any does, so a few failures settle the matter.
    """
    problem = objective.problem
    M = [
        _draw(objective, side, rng, 1.0, 1) if own is None else problem.penalties[side].project(own)
        for side, own in enumerate(keep)
    ]
    retries = [list(RETRY_SCALES), list(RETRY_SCALES)]
    while True:
        try:
            point = objective.require((M[0], M[1]))
            better = focused(objective, point.M, point) if keep[0] is keep[1] is None else point.M
            return point if better is point.M else objective.evaluate(better, point) or point
        except NotStabilizing as failure:
            side = failure.side
        own = keep[side]
        if own is not None and len(retries[side]) == len(RETRY_SCALES):
            try:
                objective.require(with_side((M[0], M[1]), side, own))
            except NotStabilizing as failure:
                if failure.side == side:
                    raise _blame(objective, side, own) from None
        if not retries[side]:
            raise _blame_constraints(objective, side, _draw(objective, side, rng, 1.0, RETRY_DRAWS))
        M[side] = _draw(objective, side, rng, retries[side].pop(0), RETRY_DRAWS)


def _draw(
    objective: Objective, side: int, rng: np.random.Generator, scale: float, count: int
) -> Array:
    """A random feasible matrix. The mean of several lies inside the set, off its faces."""
    penalty = objective.problem.penalties[side]
    shape = penalty.shape
    scale *= objective.evaluator.hints.natural_gains[side] / np.sqrt(shape[0])
    draws = [penalty.project(scale * rng.standard_normal(shape)) for _ in range(count)]
    return penalty.box.project(np.mean(draws, axis=0))


def _blame(objective: Objective, side: int, M: Array) -> ValueError:
    if not objective.problem.is_designed[side]:
        return _blame_constraints(objective, side, M)
    name = objective.problem.given_names[side]
    remedy = f"Change {name}, or leave it out"
    return unreachable(
        objective.evaluator.hautus_test(side, M), name, remedy, objective.problem.case_names
    )


def _blame_constraints(objective: Objective, side: int, M: Array) -> ValueError:
    subject, remedy = f"The {WORDS[side].device}s", "Rescale the states"
    if not objective.problem.is_designed[side]:
        subject = f"The system's own {WORDS[side].device}s"
        remedy = "Give them a scenario in place of None, so that they are designed too"
    elif limits := objective.problem.limit_names[side]:
        subject += f" allowed by {' and '.join(limits)}"
        remedy = f"Allow a device where that mode acts, in {' or '.join(limits)}"
    return unreachable(
        objective.evaluator.hautus_test(side, M), subject, remedy, objective.problem.case_names
    )
