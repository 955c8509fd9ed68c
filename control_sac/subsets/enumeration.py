"""The best choices of candidates, proved by trying them all (see `lqg/candidates.py`)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from .._types import Array, Subset, T, both
from ..driver import Driver
from ..lqg.interface import Candidates
from .pairing import rank_pairs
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
        for chunk, costs in self._solved(_collocated_costs, 0, self._subsets(0), ranking, driver):
            for subset, cost in zip(chunk, costs):
                ranking.add(float(cost), (subset, subset))
            yield

    def _crossed(self, ranking: Ranking, driver: Driver) -> Iterator[None]:
        """Each subset of one side with each of the other, a chunk at each step."""
        side, subsets = self._held, self._subsets(self._held)
        while block := list(islice(subsets, self._block)):
            rows, held = np.empty((len(block), self._candidates.feature_size)), list[Subset]()
            for chunk, features in self._solved(_features, side, iter(block), ranking, driver):
                rows[len(held) : len(held) + len(chunk)] = features
                held += chunk
                yield
            prices = self._rules.prices(side, held)
            for chunk, features in self._solved(
                _features, 1 - side, self._subsets(1 - side), ranking, driver
            ):
                rank_pairs(
                    self._candidates,
                    ranking,
                    _by_side(side, held, chunk),
                    _by_side(side, rows[: len(held)], features),
                    _by_side(side, prices, self._rules.prices(1 - side, chunk)),
                    driver,
                )
                yield

    def _subsets(self, side: int) -> Iterator[Subset]:
        """By rising price where the cheapest choice is wanted, so that the budget falls soon."""
        subsets = self._rules.subsets(side)
        if self._rules.max_cost is None:
            return subsets
        return iter(sorted(subsets, key=self._rules.sides[side].price))

    def _chunks(
        self, side: int, subsets: Iterator[Subset], ranking: Ranking
    ) -> Iterator[list[Subset]]:
        """The subsets that are still affordable when their turn comes."""
        while chunk := list(islice(subsets, self._chunk)):
            if ranking.budget < self._rules.budget:
                rules = self._rules.within(ranking.budget)
                chunk = [subset for subset in chunk if rules.has_room(side, subset)]
            if chunk:
                yield chunk

    def _solved(
        self,
        task: Callable[..., Array],
        side: int,
        subsets: Iterator[Subset],
        ranking: Ranking,
        driver: Driver,
    ) -> Iterator[tuple[list[Subset], Array]]:
        """Each chunk, with the task's result for it."""
        chunks = self._chunks(side, subsets, ranking)
        if driver.is_parallel:  # workers ask for tasks from another thread
            listed = list(chunks)
            tasks = [(self._candidates, side, chunk) for chunk in listed]
            results: Iterator[tuple[list[Subset], Array]] = zip(listed, driver.map(task, tasks))
        else:
            results = ((chunk, task(self._candidates, side, chunk)) for chunk in chunks)
        for chunk, result in results:
            driver.progress.advance(len(chunk) * len(self._rules.tied(side)))
            yield chunk, result


def _by_side(side: int, own: T, other: T) -> tuple[T, T]:
    return (other, own) if side else (own, other)


def _features(candidates: Candidates, side: int, subsets: list[Subset]) -> Array:
    """A row for each subset, of NaN if it does not stabilize."""
    rows = np.full((len(subsets), candidates.feature_size), np.nan)
    for row, subset in zip(rows, subsets):
        if (own := candidates.solve(side, subset)) is not None:
            row[:] = candidates.features(side, own)
    return rows


def _collocated_costs(candidates: Candidates, _: int, subsets: list[Subset]) -> Array:
    rows = both(lambda side: _features(candidates, side, subsets))
    return np.array([candidates.costs(a[None], s[None]).item() for a, s in zip(*rows)])
