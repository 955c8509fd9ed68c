"""The best choices of candidates, proved by trying them all (see `lqg/candidates.py`)."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from .._types import Array, Subset, both
from ..driver import Driver
from ..lqg.interface import Candidates
from .ranking import Ranking
from .rules import Rules
from .settings import Settings


class Enumeration:
    """All choices that the rules allow, taken in blocks so that memory stays bounded."""

    def __init__(self, candidates: Candidates, rules: Rules, settings: Settings) -> None:
        limit, memory = settings.max_subsets, settings.memory
        self._candidates, self._rules = candidates, rules
        counts = [min(rules.count(side, limit), limit + 1) for side in rules.deciding]
        self.is_possible = max(counts) <= limit
        self._held = int(counts[-1] < counts[0])  # the other side streams
        # A task for a worker takes up to a tenth of a second, and an eighth of the memory.
        size, quick = candidates.feature_size, int(settings.work / 300 / candidates.work)
        self._chunk = max(1, min(memory // 8 // size, quick))
        self._block = max(1, memory // max(size, self._chunk))
        if rules.collocated:
            self._solutions, self._pairs = 2 * counts[0], counts[0]
        else:
            held, streamed = counts[self._held], counts[1 - self._held]
            self._solutions = held + streamed * math.ceil(held / self._block)
            self._pairs = held * streamed

    @classmethod
    def if_affordable(
        cls, candidates: Candidates, rules: Rules, settings: Settings
    ) -> "Enumeration | None":
        """The enumeration, unless it would take long. That is judged by counts, not by a clock."""
        limit = max(1, int(settings.work / candidates.work))
        whole = cls(candidates, rules, replace(settings, max_subsets=limit))
        work = whole._solutions * candidates.work + whole._pairs * (
            candidates.feature_size / 2 + 50
        )
        return whole if whole.is_possible and (work <= settings.work or whole._pairs == 1) else None

    def run(self, ranking: Ranking, driver: Driver) -> None:
        """Rank every choice. The deadline counts once some choice stabilizes."""
        driver.progress.stage("enumerating", total=self._solutions)
        for _ in (self._together if self._rules.collocated else self._crossed)(ranking, driver):
            if ranking.entries:
                driver.check_time()

    def _together(self, ranking: Ranking, driver: Driver) -> Iterator[None]:
        """Collocated pairs, a chunk at each step."""
        chunks = self._chunks(self._rules.subsets(0))
        tasks = [(self._candidates, chunk) for chunk in chunks]
        for chunk, costs in zip(chunks, driver.map(_collocated_costs, tasks)):
            for subset, cost in zip(chunk, costs):
                ranking.add(cost, (subset, subset))
            driver.progress.advance(2 * len(chunk))
            yield

    def _crossed(self, ranking: Ranking, driver: Driver) -> Iterator[None]:
        """Each subset of one side with each of the other, a chunk at each step."""
        side, subsets = self._held, self._rules.subsets(self._held)
        while block := list(islice(subsets, self._block)):
            rows, filled = np.empty((len(block), self._candidates.feature_size)), 0
            for chunk, features in self._features(side, iter(block), driver):
                rows[filled : filled + len(chunk)] = features
                filled += len(chunk)
                yield
            prices = self._prices(side, block)
            for chunk, features in self._features(1 - side, self._rules.subsets(1 - side), driver):
                order = slice(None, None, -1 if side else 1)  # from (held, streamed) to sides
                costs = self._candidates.costs(*(rows, features)[order])
                if self._rules.budget < math.inf:
                    totals = np.add.outer(*(prices, self._prices(1 - side, chunk))[order])
                    costs[totals > self._rules.budget] = np.inf
                ranking.add_table(costs, *((chunk, block) if side else (block, chunk)))
                yield

    def _prices(self, side: int, subsets: list[Subset]) -> Array:
        return np.array([self._rules.sides[side].price(subset) for subset in subsets])

    def _chunks(self, subsets: Iterator[Subset]) -> list[list[Subset]]:
        return list(iter(lambda: list(islice(subsets, self._chunk)), []))

    def _features(
        self, side: int, subsets: Iterator[Subset], driver: Driver
    ) -> Iterator[tuple[list[Subset], Array]]:
        chunks = self._chunks(subsets)
        tasks = [(self._candidates, side, chunk) for chunk in chunks]
        for chunk, features in zip(chunks, driver.map(_features, tasks)):
            driver.progress.advance(len(chunk))
            yield chunk, features


def _features(candidates: Candidates, side: int, subsets: list[Subset]) -> Array:
    """A row for each subset, of NaN if it does not stabilize."""
    rows = np.full((len(subsets), candidates.feature_size), np.nan)
    for row, subset in zip(rows, subsets):
        if (own := candidates.solve(side, subset)) is not None:
            row[:] = candidates.features(side, own)
    return rows


def _collocated_costs(candidates: Candidates, subsets: list[Subset]) -> list[float]:
    rows = both(lambda side: _features(candidates, side, subsets))
    return [candidates.costs(first[None], second[None]).item() for first, second in zip(*rows)]
