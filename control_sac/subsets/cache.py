"""The subsets that a search has solved, and the costs of the choices that they make.

A subset that does not stabilize is solved with a spanning set of other candidates present at a weak
gain. Its cost is then huge but finite, and falls as unstable modes are covered, so a search finds
its way where no single device stabilizes.
"""

import math
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from .._types import Array, Choice, Subset, both, with_side
from ..driver import Driver
from ..lqg.interface import Candidates, Solution
from .distances import Distances
from .pairing import rank_pairs
from .ranking import Ranking, Scored
from .rules import Rules
from .settings import Settings


class SpanningSet(NamedTuple):
    """Candidates that reach every mode that any can, with their solution if they stabilize."""

    subset: Subset
    solution: Solution | None


class _Entry(NamedTuple):
    features: Array | None
    stabilizes: bool
    eligible: bool  # whether it is also one side of some choice that the rules allow


class SubsetCache:
    """Solves each subset once, while memory lasts, and ranks every choice that it scores."""

    def __init__(
        self, candidates: Candidates, rules: Rules, settings: Settings, driver: Driver
    ) -> None:
        self.candidates, self.rules, self.driver = candidates, rules, driver
        self.settings, self.ranking = settings, Ranking(rules)
        self.n_solves = 0
        # Failing takes a solver many times as long as solving. Unstable modes are the same on a
        # finer model, so its cache takes these over.
        self.unstable: set[tuple[int, Subset]] = set()
        self._solved_pairs: set[Choice] = set()
        self._pairs_are_slow = (
            candidates.floors(*np.zeros((2, 0, candidates.feature_size))) is not None
        )
        self._entries: tuple[dict[Subset, _Entry], ...] = ({}, {})
        self._solutions: tuple[dict[Subset, Solution | None], ...] = ({}, {})
        self._benefits: dict[tuple[int, Choice], dict[int, float]] = {}
        self._spanning_sets: dict[tuple[int, bool], SpanningSet] = {}
        # Subsets on one side. Pairing them takes the square of that in memory.
        fitting = max(settings.memory // (2 * candidates.feature_size), settings.solves_per_device)
        self._capacity = min(fitting, max(math.isqrt(settings.memory) // 2, 10))

    @cached_property
    def distances(self) -> tuple[Distances, Distances]:
        if self.rules.collocated:
            pairs = Distances.of(both(self.candidates.signatures), self.settings)
            return pairs, pairs
        return both(lambda side: Distances.of([self.candidates.signatures(side)], self.settings))

    def spanning_set(self, side: int, rich: bool = False) -> SpanningSet:
        """A small one need only stabilize, and a rich one should reach the stable modes too."""
        if (side, rich) not in self._spanning_sets:
            rule, own = self.rules.sides[side], self.distances[side]
            for size in self.settings.spanning_sizes[rich:]:
                whole = size >= len(rule.optional)
                picks = rule.optional if whole else own.spanning(size, rule.optional)
                subset = tuple(sorted((*rule.kept, *picks.tolist())))
                if (solution := self.candidates.solve(side, subset)) is not None or whole:
                    break
            self._spanning_sets[side, rich] = SpanningSet(subset, solution)
        return self._spanning_sets[side, rich]

    def stabilizes(self, side: int, subset: Subset) -> bool:
        return self._entry(side, subset).stabilizes

    def score(self, choice: Choice, ceiling: float = math.inf) -> Scored:
        """A choice that cannot cost less than the `ceiling` may get a mere floor as its cost."""
        first, second = both(lambda side: self._entry(side, choice[side]))
        unstable, cost = 2 - first.stabilizes - second.stabilizes, math.inf
        if first.features is not None and second.features is not None:
            rows = first.features[None], second.features[None]
            if self._pairs_are_slow and choice not in self._solved_pairs:
                if (
                    ceiling < math.inf
                    and (floor := cast(Array, self.candidates.floors(*rows)).item()) >= ceiling
                ):
                    return Scored(unstable, floor, choice)
                if self.ranking.entries:
                    self.driver.check_time()
                self._solved_pairs.add(choice)
                self.n_solves += 2  # the fewest that it takes
            cost = self.candidates.costs(*rows).item()
        if first.eligible and second.eligible and self.rules.fit_together(choice):
            self.ranking.add(cost, choice)
        return Scored(unstable, math.inf if math.isnan(cost) else cost, choice)

    def with_spanning_set(self, choice: Choice, side: int) -> Choice:
        """The choice with one side so well equipped that it hardly limits the other."""
        return with_side(choice, side, self.spanning_set(side, rich=True).subset)

    def benefits(self, choice: Choice, side: int, among: Array) -> Array:
        """What each of these devices would save, estimated. Zero where nothing is known.

        Descents keep returning to the same choices, so the latest estimates are kept.
        """
        known = self._benefits.pop((side, choice), {})
        self._benefits[side, choice] = known  # now the most recently used
        if len(self._benefits) > self.settings.sample:
            del self._benefits[next(iter(self._benefits))]
        if new := [index for index in among.tolist() if index not in known]:
            first, second = both(lambda own: self.solution(own, choice[own]))
            if first is None or second is None:
                return np.zeros(len(among))
            benefits = self.candidates.benefits(side, (first, second), np.array(new))
            known.update(zip(new, np.where(benefits < np.inf, benefits, 0).clip(0).tolist()))
        return np.array([known[index] for index in among.tolist()])

    def pair_up(self) -> None:
        """Rank all choices that can be made of the subsets met."""
        if self.rules.collocated:
            return
        pools = [
            {subset: entry.features for subset, entry in met.items() if entry.eligible}
            for met in self._entries
        ]
        if all(pools):
            subsets = both(lambda side: list(pools[side]))
            features = both(lambda side: np.array(list(pools[side].values())))
            prices = both(lambda side: self.rules.prices(side, subsets[side]))
            rank_pairs(self.candidates, self.ranking, subsets, features, prices, self.driver, True)

    def _entry(self, side: int, subset: Subset) -> _Entry:
        entries = self._entries[side]
        if subset not in entries:
            self._solve(side, subset)
        entries[subset] = entries.pop(subset)  # now the most recently used
        return entries[subset]

    def solution(self, side: int, subset: Subset) -> Solution | None:
        solutions = self._solutions[side]
        if subset not in solutions:
            self._solve(side, subset)
        solutions[subset] = solutions.pop(subset)
        return solutions[subset]

    def _near(self, side: int, subset: Subset) -> Solution | None:
        """The latest solution that has the most devices in common with this subset."""
        own, solutions = set(subset), self._solutions[side]
        nearest = min(reversed(solutions), key=lambda other: len(own ^ set(other)), default=None)
        return None if nearest is None else solutions[nearest]

    def _solve(self, side: int, subset: Subset) -> None:
        if self.ranking.entries:  # the deadline counts only once some choice stabilizes
            self.driver.check_time()
        hopeless = not subset or (side, subset) in self.unstable
        solution = (
            None if hopeless else self.candidates.solve(side, subset, near=self._near(side, subset))
        )
        if not (stabilizes := solution is not None):
            self.unstable.add((side, subset))
        for weak in () if stabilizes else self.settings.weak_gains:
            extended = tuple(sorted({*subset, *self.spanning_set(side).subset}))
            gains = np.where(np.isin(extended, subset), 1.0, weak)
            if (solution := self.candidates.solve(side, extended, gains)) is not None:
                break
        features = None if solution is None else self.candidates.features(side, solution)
        entries, solutions = self._entries[side], self._solutions[side]
        eligible = stabilizes and self.rules.allows(side, subset)
        entries[subset], solutions[subset] = _Entry(features, stabilizes, eligible), solution
        # A solution takes some ten times the memory of its features.
        for store, capacity in ((entries, self._capacity), (solutions, self._capacity // 10)):
            if len(store) > capacity:
                del store[next(iter(store))]
        self.n_solves += 1
        self.driver.progress.advance()
