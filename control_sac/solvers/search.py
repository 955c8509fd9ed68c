"""The default method: descend, then look beyond the first local minimum."""

import math
from collections.abc import Iterator

import numpy as np

from ..lqg.interface import SIDES, Pair
from ..problem.problem import both
from .descent import MAX_STEPS, descend
from .driver import Limits, Run, Stop
from .escapes import Jumps
from .point import Point
from .starts import random_start

import os

K = lambda name, default: float(os.environ.get(name, default))
ROUGH = 3e-3  # the residual at which local minima are compared
WORTHWHILE = 1e-4  # the relative saving that counts as another minimum
SHAKES = int(K("SHAKES", 2))
DISCOUNTS = (5, 100)


def solve(run: Run, rng: np.random.Generator, search: bool, second_start: bool) -> str:
    """Descend from the run's start. With `search`, try other minima; return the status."""
    tol = run.limits.tol
    try:
        point = descend(run, run.best, max(tol, ROUGH) if search else tol)
        if second_start:
            other = _explore(run, random_start(run, rng), math.inf)
            point = other if _has_devices(other) and not _is_better(point, other) else point
        if not _has_devices(point):
            point = _by_discount(run, rng) or point
        if search and _has_devices(point):
            _search(run, point, rng)
        if run.nothing is not None and run.nothing.beats(run.best):
            run.record(run.nothing)
        if search or run.best is not point:
            descend(run, run.best, tol)
        if run.best.residual < tol:
            run.sharpen()
            descend(run, run.best, tol)
    except Stop as stop:
        # A limit that only cuts the search short leaves a stationary design.
        run.sharpen()
        if stop.args[0] == "stopped" or run.best.residual >= tol:
            raise
    if run.best.residual < tol:
        return "converged"
    return "max_iter" if len(run.history) > MAX_STEPS else "stalled"


def _has_devices(point: Point) -> bool:
    return bool(point.M[0].any() and point.M[1].any())


def _is_better(point: Point, other: Point) -> bool:
    return _has_devices(point) and point.total < other.total - WORTHWHILE * abs(other.total)


def _explore(run: Run, point: Point, target: float) -> Point:
    run.record(point)
    return descend(run, point, max(run.limits.tol, ROUGH), target)


def _by_discount(run: Run, rng: np.random.Generator) -> Point | None:
    """A design with devices, found at a lower price, where B = C = 0 attracts less."""
    penalties = run.problem.penalties
    if not all(penalty.box.movable.any() or penalty.box.lower.any() for penalty in penalties):
        return None
    for discount in DISCOUNTS:
        problem = run.problem.at(both(lambda side: penalties[side].gamma / discount))  # noqa: B023
        cheap = Run(problem, run.evaluator, Limits(0.1, deadline=run.limits.deadline), None)
        try:
            cheap.begin(random_start(cheap, rng))
            found = descend(cheap, cheap.best, cheap.limits.tol, max_steps=50)
        finally:
            run.n_evaluations += cheap.n_evaluations
        if _has_devices(found):
            return _explore(run, Point(run.problem, found.M, found.evaluation), math.inf)
    return None


def _search(run: Run, point: Point, rng: np.random.Generator) -> None:
    """Jump and descend, from each better minimum in turn, until none is found or effort is spent."""
    n = len(run.problem.setting.plant.A)
    budget = run.n_evaluations + max(100, K("BUDGET", 60000) // max(n, 20))
    improved = True
    while improved:
        improved = False
        for M in _jumps(point, rng):
            if run.n_evaluations > budget:
                return
            if landed := run.evaluate(M, point):
                found = _explore(run, landed, point.total)
                if improved := _is_better(found, point):
                    point = found
                    break


def _jumps(point: Point, rng: np.random.Generator) -> Iterator[Pair]:
    penalties = point.problem.penalties
    jumps = both(lambda side: Jumps(point, side, rng))
    for side in SIDES:
        for M in jumps[side].planned():
            yield point.replacing(side, penalties[side].project(M))
    for _ in range(SHAKES):
        yield both(lambda side: penalties[side].project(jumps[side].shaken()))
