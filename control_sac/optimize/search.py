"""The default method: descend, then look beyond the first local minimum."""

import math
from itertools import cycle

import numpy as np

from ..driver import Stop
from .descent import MAX_STEPS, descend
from .jumps import Jumps, alternated
from .point import Point
from .run import Limits, Run
from .starts import random_start
from .working_set import focused

# Comparing minima.
ROUGH = 3e-3  # the residual at which they are compared. The total's error is about its square
CREEP = 5e-4  # or else once ten steps gain less than this share, in a slow descent
WORTHWHILE = 1e-4  # the relative saving that is worth moving for
SAME = 1e-3  # totals this close, relatively, are taken for one minimum
MISLED = 0.02  # if a sharper evaluation moves the total by this share, they are compared again

# How long to look for others.
MAX_RESTARTS = 14  # on plants with many minima, 6 missed the best about half the time
MAX_RETURNS = 5  # restarts that lead back to the same minimum before it is believed
EFFORT = 3000  # evaluations of a tiny plant, or the same time's worth of a larger one's,
MIN_EFFORT = 30  # but at least this many, which is one short descent
# A mesh has many minima, and its set-up takes as long as this many evaluations. A model of over
# 140 states gets fewer.
MESH_EFFORT, MESH_WORK = 400, 50
FRUITFUL = 0.01  # a jump that saves this share earns the search its whole effort again

DISCOUNT = 100  # of the price, where descent at the full one ends with no devices
# The relative change that takes a design off a saddle. Without it, two equal masses that start
# from B0 = C0' = ones can end at 24 times the total.
NUDGE = 0.01


def solve(run: Run, rng: np.random.Generator, search: bool, second_start: bool) -> str:
    """Descend from the run's start, and with `search` try other minima. Returns the status."""
    tol, start = run.limits.tol, run.best
    try:
        point = _settle(run, start) if search else _polish(run, start)
        if not search and point is not start and _has_equal_entries(start):
            point = _off_saddle(run, point, rng)
        polished = None if search else point  # any other minimum is only found roughly
        if second_start:
            other = _explore(run, random_start(run, rng))
            point = other if _is_better(other, point) or not _has_devices(point) else point
        if _has_devices(start) and not _has_devices(point):
            point = _by_discount(run, rng) or point
        if search and run.evaluator.hints.is_projected:  # do not search a model that misleads
            while run.best.evaluation.accuracy > MISLED and run.refine():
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
            misled = abs(run.best.total - rough) > MISLED * abs(rough)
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
    return descend(run, point, run.limits.tol, max_steps=run.limits.steps(MAX_STEPS))


def _with_good_signs(run: Run, point: Point) -> Point:
    """The point with a lone actuator's signs mended (see `alternated`), if that is cheaper."""
    if (M := alternated(point, run.evaluator.hints, 0)) is not None:
        signed = run.evaluate(point.replacing(0, run.problem.penalties[0].project(M)), point)
        if signed is not None and signed.beats(point):
            run.record(signed)
            return signed
    return point


def _has_equal_entries(point: Point) -> bool:
    sizes = [np.abs(M[M != 0]) for M in point.M]
    return any(len(np.unique(own)) < len(own) for own in sizes)


def _off_saddle(run: Run, point: Point, rng: np.random.Generator) -> Point:
    """A lower minimum if the point is a saddle, and otherwise the point.

    Descent keeps any symmetry that the start shares with the plant, such as equal masses or two
    copies of one device. The best symmetric design is stationary, but need not be a minimum.
    """
    if not _has_devices(point):
        return point
    B, Ct = (M * (1 + NUDGE * rng.standard_normal(M.shape)) for M in point.M)
    nudged = run.evaluate(run.project((B, Ct)), point)
    found = nudged and _polish(run, nudged)
    return found if found and _is_better(found, point) else point


def _has_devices(point: Point) -> bool:
    return bool(point.M[0].any() and point.M[1].any())


def _is_better(point: Point, other: Point) -> bool:
    return _has_devices(point) and point.total < other.total - WORTHWHILE * abs(other.total)


def _explore(run: Run, point: Point, target: float = math.inf, steps: int = MAX_STEPS) -> Point:
    run.record(point)
    return _settle(run, point, target, steps)


def _settle(run: Run, point: Point, target: float = math.inf, steps: int = MAX_STEPS) -> Point:
    """The point's local minimum, well enough to compare it with others."""
    tol = max(run.limits.tol, ROUGH)
    return descend(run, _with_good_signs(run, point), tol, target, steps, creep=CREEP)


def _by_discount(run: Run, rng: np.random.Generator) -> Point | None:
    """A design with devices, found at a lower price, where B = C = 0 attracts less."""
    penalties = run.problem.penalties
    if any(penalty.box.is_point and not penalty.box.lower.any() for penalty in penalties):
        return None
    problem = run.problem.at((penalties[0].gamma / DISCOUNT, penalties[1].gamma / DISCOUNT))
    cheap = Run(problem, run.evaluator, Limits(tol=0.1), run.driver)
    try:
        cheap.begin(random_start(cheap, rng))
        found = descend(cheap, cheap.best, cheap.limits.tol, max_steps=MIN_EFFORT)
    finally:
        run.n_evaluations += cheap.n_evaluations
    if not _has_devices(found):
        return None
    return _explore(run, Point(run.problem, found.M, found.evaluation))


def _escape(run: Run, point: Point, rng: np.random.Generator) -> None:
    """Jump to better minima, until every planned jump and a few restarts have failed in a row.

    Restarts go on for longer where they land in other minima than where they lead back.
    """
    hints, penalties = run.evaluator.hints, run.problem.penalties
    effort = max(MIN_EFFORT, int(EFFORT / hints.work))
    if hints.is_projected:
        effort = max(effort, int(MESH_EFFORT * min(1, math.sqrt(MESH_WORK / hints.work))))
    budget, jumps = run.n_evaluations + effort, Jumps(point, hints, rng)
    numbers, failures, returns = cycle(range(Jumps.COUNT)), 0, 0
    while run.n_evaluations <= budget and failures < Jumps.COUNT + MAX_RESTARTS:
        restart = failures >= Jumps.COUNT
        failures += 1
        if (M := jumps.redrawn() if restart else jumps.planned(next(numbers))) is None:
            continue
        B, Ct = (
            own if own is old else p.project(own) for own, old, p in zip(M, point.M, penalties)
        )
        steps = max(budget - run.n_evaluations, MIN_EFFORT)
        landed = run.evaluate(focused(run, (B, Ct), point), point)
        found = landed and _explore(run, landed, point.total, steps)
        if found is not None and _is_better(found, point):
            if found.total < (1 - FRUITFUL) * point.total:
                budget = run.n_evaluations + effort
            point, jumps, failures, returns = found, Jumps(found, hints, rng), 0, 0
        elif restart:
            returns += found is None or found.total < point.total + SAME * abs(point.total)
            if returns == MAX_RETURNS:
                return
