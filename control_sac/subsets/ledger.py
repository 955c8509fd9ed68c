"""The subsets that a search has solved, and the costs of the choices that they make.

A subset that does not stabilize is solved with a scaffold of other candidates present at a faint
gain. Its cost is then huge but finite, and falls as unstable modes are covered, so a search finds
its way where no single device stabilizes.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array, Choice, Subset, both, with_side
from ..driver import Driver
from ..lqg.interface import Candidates, Solution
from ..problem.rules import Rules
from .likeness import Likeness
from .ranking import Ranking, Scored

FAINT = (1e-3, 1e-1)  # the second serves where the first leaves the equation too ill-conditioned
# Sizes to try, until one stabilizes. A solve slows down as they grow. With a rich one of only 12,
# three COMPleib plants of uncoupled modes ended 14 to 58% above their optimum.
SCAFFOLDS = (6, 48, 400)
MEMORY = 2**24  # numbers to hold of features, and again of solutions: 128 MiB each
RATED = 200  # choices whose estimates are kept: descents keep returning to the same ones
MAX_PAIRED = 2000  # subsets on one side, since pairing takes the square of that in memory


class Scaffold(NamedTuple):
    """Candidates that reach every mode that any can, with their solution if they stabilize."""

    subset: Subset
    solution: Solution | None


class _Entry(NamedTuple):
    features: Array | None
    stabilizes: bool
    eligible: bool  # whether it is also one side of some choice that the rules allow


class Ledger:
    """Solves each subset once, while memory lasts, and ranks every choice that it scores."""

    def __init__(self, candidates: Candidates, rules: Rules, driver: Driver) -> None:
        self.candidates, self.rules, self.driver = candidates, rules, driver
        self.ranking = Ranking()
        self.n_solves = 0
        # Failing takes a solver many times as long as solving. Unstable modes are the same on a
        # finer model, so its ledger takes these over.
        self.unstable: set[tuple[int, Subset]] = set()
        self._entries: tuple[dict[Subset, _Entry], ...] = ({}, {})
        self._solutions: tuple[dict[Subset, Solution | None], ...] = ({}, {})
        self._benefits: dict[tuple[int, Choice], dict[int, float]] = {}
        self._scaffolds: dict[tuple[int, bool], Scaffold] = {}
        self._capacity = min(max(MEMORY // (2 * candidates.feature_size), 80), MAX_PAIRED)

    @cached_property
    def likeness(self) -> tuple[Likeness, Likeness]:
        if self.rules.collocated:
            pairs = Likeness.of(both(self.candidates.signatures))
            return pairs, pairs
        return both(lambda side: Likeness.of([self.candidates.signatures(side)]))

    def scaffold(self, side: int, rich: bool = False) -> Scaffold:
        """A small one need only stabilize, and a rich one should reach the stable modes too."""
        if (side, rich) not in self._scaffolds:
            rule, own = self.rules.sides[side], self.likeness[side]
            for size in SCAFFOLDS[rich:]:
                whole = size >= len(rule.optional)
                picks = rule.optional if whole else own.spanning(size, rule.optional)
                subset = tuple(sorted((*rule.kept, *picks.tolist())))
                if (solution := self.candidates.solve(side, subset)) is not None or whole:
                    break
            self._scaffolds[side, rich] = Scaffold(subset, solution)
        return self._scaffolds[side, rich]

    def stabilizes(self, side: int, subset: Subset) -> bool:
        return self._entry(side, subset).stabilizes

    def score(self, choice: Choice) -> Scored:
        first, second = both(lambda side: self._entry(side, choice[side]))
        unstable, cost = 2 - first.stabilizes - second.stabilizes, math.inf
        if first.features is not None and second.features is not None:
            cost = self.candidates.costs(first.features[None], second.features[None]).item()
        if first.eligible and second.eligible and self.rules.fit_together(choice):
            self.ranking.add(cost, choice)
        return Scored(unstable, math.inf if math.isnan(cost) else cost, choice)

    def with_scaffold(self, choice: Choice, side: int) -> Choice:
        """The choice with one side so well equipped that it holds the other back little."""
        return with_side(choice, side, self.scaffold(side, rich=True).subset)

    def benefits(self, choice: Choice, side: int, among: Array) -> Array:
        """What each of these devices would save, estimated. Zero where nothing is known."""
        known = self._benefits.pop((side, choice), {})
        self._benefits[side, choice] = known  # now the most recently used
        if len(self._benefits) > RATED:
            del self._benefits[next(iter(self._benefits))]
        if new := [index for index in among.tolist() if index not in known]:
            first, second = both(lambda own: self._solution(own, choice[own]))
            if first is None or second is None:
                return np.zeros(len(among))
            benefits = self.candidates.benefits(side, (first, second), np.array(new))
            known.update(zip(new, np.where(benefits < np.inf, benefits, 0).clip(0).tolist()))
        return np.array([known[index] for index in among.tolist()])

    def pair_up(self) -> None:
        """Rank all choices that can be made of the subsets met, which takes no further solve."""
        if self.rules.collocated:
            return
        pools = [
            {subset: entry.features for subset, entry in met.items() if entry.eligible}
            for met in self._entries
        ]
        if all(pools):
            costs = self.candidates.costs(*(np.array(list(pool.values())) for pool in pools))
            prices = [list(map(rule.price, pool)) for rule, pool in zip(self.rules.sides, pools)]
            costs[np.add.outer(*prices) > self.rules.budget] = np.inf
            self.ranking.add_table(costs, *map(list, pools))

    def _entry(self, side: int, subset: Subset) -> _Entry:
        entries = self._entries[side]
        if subset not in entries:
            self._solve(side, subset)
        entries[subset] = entries.pop(subset)  # now the most recently used
        return entries[subset]

    def _solution(self, side: int, subset: Subset) -> Solution | None:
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
        for faint in () if stabilizes else FAINT:
            propped = tuple(sorted({*subset, *self.scaffold(side).subset}))
            gains = np.where(np.isin(propped, subset), 1.0, faint)
            if (solution := self.candidates.solve(side, propped, gains)) is not None:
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
