"""Ranking every pair of some actuator subsets and some sensor subsets.

Where the cost is a dot product, that is one matrix product. Where each pair takes solves of its
own, a pair is solved only if its floor leaves it a place in the ranking, and each solve raises the
floors of the other pairs with the same actuators.
"""

import heapq
from collections.abc import Sequence
from typing import cast

import numpy as np

from .._types import Array, Pair, Subset
from ..driver import Driver
from ..lqg.interface import Candidates
from .ranking import Ranking


def rank_pairs(
    candidates: Candidates,
    ranking: Ranking,
    subsets: tuple[Sequence[Subset], Sequence[Subset]],
    features: Pair,
    prices: Pair,
    driver: Driver,
    winners_only: bool = False,
) -> None:
    """With `winners_only`, no solve is spent on a pair that could only be a runner-up."""
    if (floors := candidates.floors(*features)) is None:
        ranking.add_table(candidates.costs(*features), subsets, prices)
        return

    def next_in(row: int) -> tuple[float, float, int, int] | None:
        """The row's most promising pair. For the cheapest choice, the price comes first."""
        totals = prices[0][row] + prices[1]
        places = np.flatnonzero(floors[row] < ranking.ceilings(totals, winners_only))
        if not len(places):
            return None
        keys = totals[places] * ranking.is_by_price, floors[row, places]
        first = np.lexsort(keys[::-1])[0]
        return keys[0][first], keys[1][first], row, int(places[first])

    queue = sorted(filter(None, map(next_in, range(len(floors)))))
    while queue:
        *_, row, place = entry = heapq.heappop(queue)
        if next_in(row) == entry:  # or else the ranking has moved on since it was queued
            if ranking.entries:
                driver.check_time()
            actuators = features[0][row, None]
            cost = candidates.costs(actuators, features[1][place, None]).item()
            ranking.add(cost, (subsets[0][row], subsets[1][place]))
            np.maximum(
                floors[row],
                cast(Array, candidates.floors(actuators, features[1]))[0],
                out=floors[row],
            )
            floors[row, place] = np.inf
        if following := next_in(row):
            heapq.heappush(queue, following)
