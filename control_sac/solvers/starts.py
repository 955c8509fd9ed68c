"""Feasible, stabilizing points to set out from."""

import numpy as np

from ..linalg import Array
from ..lqg.interface import NoSolution, Pair
from ..problem.arguments import WORDS
from ..problem.diagnosis import unreachable
from ..problem.problem import both
from .descent import is_weak, rescaled
from .point import Objective, Point

Kept = tuple[Array | None, Array | None]
RETRY_SCALES = (1.0, 30.0, 0.03)


def given_start(objective: Objective, M: Pair, rng: np.random.Generator) -> Point:
    """The feasible point nearest to a start that need not meet the constraints."""
    problem = objective.problem
    projected = both(lambda side: problem.penalties[side].project(M[side]))
    if point := objective.evaluate(projected):
        return point
    try:
        objective.require(M)
    except NoSolution as failure:
        raise _blame(objective, failure.side, M[failure.side]) from None
    # The constraints cut what made it stabilize. Lean toward a feasible point that does.
    other = random_start(objective, rng)
    return objective.evaluate(both(lambda i: 0.9 * projected[i] + 0.1 * other.M[i])) or other


def random_start(
    objective: Objective, rng: np.random.Generator, keep: Kept = (None, None)
) -> Point:
    """Random devices on each side that is not kept, at a scale that suits the price."""
    point = natural_start(objective, rng, keep)
    for _ in range(10 if keep[0] is None and keep[1] is None else 0):
        if not (scaled := rescaled(objective, point)):
            break
        point = scaled
    return point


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
            break
        except NoSolution as failure:
            side = failure.side
        own = keep[side]
        if own is not None and len(retries[side]) == len(RETRY_SCALES):
            try:
                objective.require((M[0], own) if side else (own, M[1]))
            except NoSolution as failure:
                if failure.side == side:
                    raise _blame(objective, side, own) from None
        if not retries[side]:
            raise _blame_constraints(objective, side, _draw(objective, side, rng, 1.0, 8))
        M[side] = _draw(objective, side, rng, retries[side].pop(0), 8)
    return _strengthened(objective, point, keep)


def _draw(
    objective: Objective, side: int, rng: np.random.Generator, scale: float, count: int
) -> Array:
    """A random feasible matrix. The mean of several lies inside the set, off its faces."""
    problem = objective.problem
    penalty, basis = problem.penalties[side], problem.bases[side]
    shape = penalty.box.lower.shape
    scale *= _natural_gain(objective, side) / np.sqrt(shape[0])
    if basis is not None:
        scale /= np.linalg.norm(basis) / np.sqrt(shape[0])
    draws = [penalty.project(scale * rng.standard_normal(shape)) for _ in range(count)]
    return penalty.box.project(np.mean(draws, axis=0))


def _natural_gain(objective: Objective, side: int) -> float:
    """The gain of a device that moves a pole by about the rate of the dominant modes."""
    model, poles = objective.problem.setting.model, objective.evaluator.poles
    if model.discrete:
        poles = np.log(poles[np.abs(poles) > 0.01] + 0j)
    rates = np.sort(np.abs(poles))
    rates = rates[rates > 1e-6 * rates.max(initial=0)]
    rate = max(rates[:4].max(initial=0), poles.real.max(initial=0)) or 1.0
    _, Q, R, _ = model.sides[side]
    return float(rate * np.sqrt(R.diagonal().mean() / (Q.diagonal().mean() or 1.0)))


def _strengthened(objective: Objective, point: Point, keep: Kept) -> Point:
    """The point with its random sides scaled up, out of the pull of B = C = 0."""
    penalties, nothing = objective.problem.penalties, objective.nothing
    for _ in range(10):
        if nothing is None or not is_weak(point, nothing):
            break
        first, second = (
            penalty.project(3 * M) if own is None else M
            for penalty, M, own in zip(penalties, point.M, keep)
        )
        if np.array_equal(first, point.M[0]) and np.array_equal(second, point.M[1]):
            break
        point = objective.evaluate((first, second), point) or point
    return point


def _blame(objective: Objective, side: int, M: Array) -> ValueError:
    problem = objective.problem
    name = problem.given_names[side]
    remedy = f"Change {name}, or leave it out"
    return unreachable(problem.setting.model, side, problem.devices(side, M), name, remedy)


def _blame_constraints(objective: Objective, side: int, M: Array) -> ValueError:
    problem, words = objective.problem, WORDS[side]
    limits = [f"{words.matrix}_constraints"] * problem.penalties[side].is_constrained
    limits += [f"{words.device}_basis"] * (problem.bases[side] is not None)
    subject = f"The {words.device}s" + (f" allowed by {' and '.join(limits)}" if limits else "")
    remedy = (
        f"Allow a device where that mode acts, in {' or '.join(limits)}"
        if limits
        else "Rescale the states"
    )
    return unreachable(problem.setting.model, side, problem.devices(side, M), subject, remedy)
