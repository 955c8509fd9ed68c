"""The default method: descend, then look beyond the first local minimum."""

import math
from itertools import cycle

import numpy as np

from .._types import both
from ..driver import Stop
from .descent import descend
from .jumps import Jumps, alternated
from .point import Point
from .run import Run
from .starts import random_start
from .working_set import focused


def solve(run: Run, rng: np.random.Generator, search: bool, second_start: bool) -> str:
    """Descend from the run's start, and with `search` try other minima. Returns the status."""
    tol, start = run.settings.tol, run.best
    try:
        point = _settle(run, start) if search else _polish(run, start)
        if not search and point is not start and _has_equal_entries(start):
            point = _off_saddle(run, point, rng)
        polished = None if search else point  # any other minimum is only found roughly
        if second_start:
            other = _explore(run, random_start(run, rng))
            point = other if _is_better(run, other, point) or not _has_devices(point) else point
        if _has_devices(start) and not _has_devices(point):
            point = _by_discount(run, rng) or point
        if search and run.evaluator.hints.is_projected:  # do not search a model that misleads
            while run.best.evaluation.accuracy > run.settings.large and run.refine():
                point = _settle(run, run.best)
        if search and _has_devices(point):
            _escape(run, point, rng)
        if run.open_loop is not None and run.open_loop.beats(run.best):
            run.record(run.open_loop)
        if run.best is not polished:
            _polish(run, run.best)
        while True:
            rough = run.best.total
            if not run.refine():
                break
            misled = abs(run.best.total - rough) > run.settings.large * abs(rough)
            if search and misled and _has_devices(point := _settle(run, run.best)):
                _escape(run, point, rng)
            _polish(run, run.best)
    except Stop as stop:
        while run.refine():
            pass
        # A limit that only cuts the search short leaves a stationary design.
        if stop.status == "stopped" or run.best.residual >= tol:
            raise
    return "converged" if run.best.residual < tol else "stalled"


def _polish(run: Run, point: Point) -> Point:
    """The point's local minimum, to the user's tolerance."""
    return descend(run, point, run.settings.tol, max_steps=run.settings.steps())


def _with_good_signs(run: Run, point: Point) -> Point:
    """The point with a lone actuator's signs mended (see `alternated`), if that is cheaper."""
    if (M := alternated(point, run.evaluator.hints, 0)) is not None:
        signed = run.evaluate(point.replacing(0, run.problem.penalties[0].project(M)), point)
        if signed is not None and signed.beats(point):
            run.record(signed)
            return signed
    return point


def _has_equal_entries(point: Point) -> bool:
    sizes = (np.sort(np.abs(M[M != 0])) for M in point.M)
    return any(np.count_nonzero(own[1:] == own[:-1]) for own in sizes)


def _off_saddle(run: Run, point: Point, rng: np.random.Generator) -> Point:
    """A lower minimum if the point is a saddle, and otherwise the point.

    Descent keeps any symmetry that the start shares with the plant, such as equal masses or two
    copies of one device. The best symmetric design is stationary, but need not be a minimum.
    """
    if not _has_devices(point):
        return point
    B, Ct = (M * (1 + run.settings.nudge * rng.standard_normal(M.shape)) for M in point.M)
    nudged = run.evaluate(run.project((B, Ct)), point)
    found = nudged and _polish(run, nudged)
    return found if found and _is_better(run, found, point) else point


def _has_devices(point: Point) -> bool:
    return bool(point.M[0].any() and point.M[1].any())


def _is_better(run: Run, point: Point, other: Point) -> bool:
    margin = run.settings.worthwhile * abs(other.total)
    return _has_devices(point) and point.total < other.total - margin


def _explore(run: Run, point: Point, target: float = math.inf, steps: int | None = None) -> Point:
    run.record(point)
    return _settle(run, point, target, steps)


def _settle(run: Run, point: Point, target: float = math.inf, steps: int | None = None) -> Point:
    """The point's local minimum, well enough to compare it with others."""
    tol = max(run.settings.tol, run.settings.rough)
    return descend(run, _with_good_signs(run, point), tol, target, steps, creep=run.settings.same)


def _by_discount(run: Run, rng: np.random.Generator) -> Point | None:
    """A design with devices, found at a lower price, where B = C = 0 attracts less."""
    penalties = run.problem.penalties
    if any(penalty.box.is_point and not penalty.box.lower.any() for penalty in penalties):
        return None
    problem = run.problem.at(both(lambda side: penalties[side].gamma / run.settings.discount))
    cheap = Run(
        problem, run.evaluator, run.settings._replace(tol=0.1, max_iter=math.inf), run.driver
    )
    try:
        cheap.begin(random_start(cheap, rng))
        found = descend(
            cheap, cheap.best, cheap.settings.tol, max_steps=run.settings.least_evaluations
        )
    finally:
        run.n_evaluations += cheap.n_evaluations
    if not _has_devices(found):
        return None
    return _explore(run, Point(run.problem, found.M, found.evaluation))


def _escape(run: Run, point: Point, rng: np.random.Generator) -> None:
    """Jump to better minima, until every planned jump and a few restarts have failed in a row.

    Restarts go on for longer where they land in other minima than where they lead back. A
    large saving renews the budget.
    """
    hints, penalties, settings = run.evaluator.hints, run.problem.penalties, run.settings
    budget, jumps = run.n_evaluations + settings.budget(hints), Jumps(point, hints, rng)
    numbers, failures, returns = cycle(range(Jumps.COUNT)), 0, 0
    while run.n_evaluations <= budget and failures < Jumps.COUNT + settings.max_restarts:
        restart = failures >= Jumps.COUNT
        failures += 1
        if (M := jumps.redrawn() if restart else jumps.planned(next(numbers))) is None:
            continue
        B, Ct = (
            own if own is old else p.project(own) for own, old, p in zip(M, point.M, penalties)
        )
        steps = max(budget - run.n_evaluations, settings.least_evaluations)
        landed = run.evaluate(focused(run, (B, Ct), point), point)
        found = landed and _explore(run, landed, point.total, steps)
        if found is not None and _is_better(run, found, point):
            if found.total < (1 - settings.large) * point.total:
                budget = run.n_evaluations + settings.budget(hints)
            point, jumps, failures, returns = found, Jumps(found, hints, rng), 0, 0
        elif restart:
            returns += found is None or found.total < point.total + settings.same * abs(point.total)
            if returns == settings.max_returns:
                return
