"""The benefit of each candidate to a choice."""

import math

import numpy as np

from .._types import SIDES, Array, Choice, Pair, both, with_side
from ..driver import Driver
from ..lqg.interface import Solution
from .cache import SubsetCache


def rate_candidates(cache: SubsetCache, choice: Choice, driver: Driver) -> Pair:
    """What adding each candidate would save, and what losing each chosen one would cost.

    Those that the deadline leaves unrated get NaN.
    """
    candidates, settings = cache.candidates, cache.settings
    driver.progress.stage("rating", total=sum(candidates.counts))
    benefits = both(lambda side: np.full(candidates.counts[side], np.nan))
    if driver.is_late:
        return benefits
    solutions = both(lambda side: candidates.solve(side, choice[side]))
    rows = both(lambda side: candidates.features(side, solutions[side])[None])
    cost = candidates.costs(*rows).item()

    def saving(side: int, index: int) -> float:
        own = candidates.solve(side, tuple(sorted((*choice[side], index))), near=solutions[side])
        return math.nan if own is None else max(-rise(side, own), 0)

    def loss(side: int, index: int) -> float:
        rest = tuple(i for i in choice[side] if i != index)
        if (side and index in cache.rules.essential) or (rest and (side, rest) in cache.unstable):
            return math.inf
        near = solutions[side] if rest else None
        own = candidates.solve(side, rest or (index,), None if rest else np.zeros(1), near)
        return math.inf if own is None else rise(side, own)

    def rise(side: int, own: Solution) -> float:
        row = candidates.features(side, own)[None]
        return candidates.costs(*with_side(rows, side, row)).item() - cost

    affordable = settings.work / 30 / candidates.work  # solves in about a second
    for side in SIDES:
        # A chosen device is rated by solving without it. A side that stays whole may have hundreds.
        if len(choice[side]) <= max(settings.rescored, affordable):
            for index in choice[side]:
                benefits[side][index] = math.nan if driver.is_late else loss(side, index)
                driver.progress.advance()
        # The estimate for a group leaves out how its channels help or repeat each other.
        if cache.rules.grouped[side] and candidates.counts[side] <= affordable:
            for index in sorted({*range(candidates.counts[side])} - {*choice[side]}):
                benefits[side][index] = math.nan if driver.is_late else saving(side, index)
                driver.progress.advance()
    for side in SIDES:
        unrated: Array = np.flatnonzero(np.isnan(benefits[side]))
        for first in range(0, len(unrated), settings.pool):
            if not driver.is_late:
                block = unrated[first : first + settings.pool]
                benefits[side][block] = np.nan_to_num(candidates.benefits(side, solutions, block))
                driver.progress.advance(len(block))
    return benefits
