"""A lower bound on the LQG cost of every choice, by branch and bound.

One side's subsets are listed, and the other's are relaxed to shares (see `shares.py`). A node is
one listed subset with some `Regions` of the relaxed side, and the node of the lowest bound is taken
first. It is closed once its bound is within the gap of the best choice. Otherwise its shares are
rounded to a choice, which may be the best yet, and one of its regions is split in two.
"""

import heapq
import math
from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from .._types import SIDES, Subset, with_side
from ..lqg.interface import Candidates
from .cache import SubsetCache
from .exchange import Exchange
from .regions import Region, Regions
from .rules import Rules
from .settings import Settings
from .shares import Cut, Cuts, Shares, inherited, newton_step, split


class Plan(NamedTuple):
    """Which side is relaxed, and how many subsets the other has."""

    side: int
    listed: int


def plan_proof(candidates: Candidates, rules: Rules, settings: Settings) -> Plan | str:
    """How to bound these choices, or else what stands in the way."""
    limit, few = settings.max_subsets, settings.spanning_sizes[-1]
    if rules.collocated and len(rules.sides[0].optional) > few:
        return f"collocated=True among over {few} pairs, whose cost is not convex"
    counts = [1 if rules.collocated else rules.count(side, limit) for side in SIDES]
    reason = "a choice on both sides, where each has too many subsets to list"
    for side in sorted(SIDES, key=lambda side: counts[1 - side]):
        if counts[1 - side] <= limit:
            if (nonconvexity := candidates.nonconvexity(side)) is None:
                return Plan(side, counts[1 - side])
            reason = nonconvexity
    return reason


class _Node(NamedTuple):
    other: Subset | None  # the listed side's devices. None stands for any of its subsets
    regions: Regions
    start: Shares


class Proof:
    """Holds a true bound at every moment, so that a limit or Ctrl-C does not lose it."""

    def __init__(self, cache: SubsetCache, plan: Plan, rng: np.random.Generator) -> None:
        self._cache, self._rules, self._side = cache, cache.rules, plan.side
        self._exchange, self._cuts = Exchange(cache, rng), Cuts(cache, plan.side)
        self._open: list[tuple[float, int, _Node]] = []  # a heap, by bound
        self._closed = math.inf  # the least bound of all that has been closed
        self._current = math.inf  # the bound of the node in hand
        self._gap, self._numbers = 0.0, count()
        best = cache.ranking.entries[0].choice
        other = best[1 - plan.side] if plan.listed == 1 and not self._rules.collocated else None
        self._push(0.0, other, self._root(other), dict.fromkeys(best[plan.side], 1.0))

    @property
    def bound(self) -> float:
        """No choice costs less on this model."""
        return min(self._best, self._closed, self._current, *(own[0] for own in self._open[:1]))

    @property
    def _best(self) -> float:
        return self._cache.ranking.entries[0].cost

    @property
    def _target(self) -> float:
        """A node that is bounded by this much cannot improve the choice by more than the gap."""
        return self._best / (1 + self._gap)

    def close_gap(self, gap: float) -> None:
        """Branch until no choice is better by more than this share. May raise `Stop`."""
        self._gap, driver = gap, self._cache.driver
        while self._open and self._open[0][0] < self._target:
            driver.check_time()
            self._visit(self._pop())
            self._current = math.inf
            driver.progress.advance(0, gap=self._best / self.bound - 1 if self.bound else math.inf)

    def bound_root(self, steps: int) -> None:
        """Bound all choices at once, by up to so many tangents. The best choice stays as it is."""
        if self._open:
            self._tighten_root(self._pop(), steps)

    def _tighten_root(self, root: _Node, steps: int | None = None) -> None:
        """A side that is yet to be listed has all its devices together, if they are few."""
        rule = self._rules.sides[1 - self._side]
        if root.other is None and not self._rules.collocated:
            if len(rule.optional) > self._cache.settings.spanning_sizes[-1]:
                return
            root = root._replace(other=rule.everything)
        self._tighten(root, steps)

    def _pop(self) -> _Node:
        self._current = self._open[0][0]
        return heapq.heappop(self._open)[2]

    def _push(
        self, bound: float, other: Subset | None, regions: Regions | None, start: Shares
    ) -> None:
        if regions is not None and not self._closes(bound):
            heapq.heappush(self._open, (bound, -next(self._numbers), _Node(other, regions, start)))

    def _closes(self, bound: float) -> bool:
        """Whether choices of this bound need no further look. If so, it is recorded."""
        if bound >= self._target:
            self._closed = min(self._closed, bound)
        return bound >= self._target

    def _root(self, other: Subset | None) -> Regions | None:
        rules, side = self._rules, self._side
        rule, listed = rules.sides[0 if rules.collocated else side], rules.sides[1 - side]
        spent = 0 if rules.collocated else listed.least_price(other or listed.kept)
        region = Region(rule.optional.astype(np.int32), rule.fewest, rule.most)
        # Sums in another order differ by rounding, which must not bar a choice.
        return Regions.of(rule, rules.budget * (1 + 1e-10) - spent, rule.kept, (region,))

    def _visit(self, node: _Node) -> None:
        if node.other is None and not self._rules.collocated:
            self._list(node)
        elif not node.regions.regions:
            self._try(node, node.regions.fixed)
        elif (tightened := self._tighten(node)) is not None:
            self._branch(*tightened)

    def _list(self, root: _Node) -> None:
        """Give each subset of the listed side a node."""
        cache, side = self._cache, 1 - self._side
        self._tighten_root(root)
        if self._closes(self._current):
            return
        # One solution of the relaxed side, at the best choice's optimal shares, serves them all.
        other, start = cache.ranking.entries[0].choice[side], root.start
        for cut, _, _ in self._steps(_Node(other, self._root(other) or root.regions, start)):
            start = cut.shares
        for other in self._rules.subsets(side):
            if (regions := self._root(other)) is not None and cache.stabilizes(side, other):
                found = self._cuts.at(start, regions, other)
                bound = max(self._current, found.bound(regions)[0] if found else 0.0)
                self._push(bound, other, regions, start)

    def _steps(self, node: _Node) -> Iterator[tuple[Cut, float, Regions | None]]:
        """Newton's method, until the node's optimum is known well enough to branch.

        Each step gives its cut, the bound so far, and the regions without the candidates that their
        own bounds have closed. That bound is of the choices in those regions.
        """
        regions, shares = node.regions, inherited(node.start, node.regions)
        best: Cut | None = None
        bound = self._current
        # Collocated pairs are untied: the other side has every device that the node may hold.
        other = node.other or tuple(sorted((*regions.fixed, *regions.members.tolist())))
        for _ in range(self._cache.settings.patience):
            if (cut := self._cuts.at(shares, regions, other)) is None:
                return
            least, each = cut.bound(regions)
            bound = max(bound, least)
            narrower: Regions | None = regions
            if bound < self._target and (hopeless := each >= self._target).any():
                self._closes(float(each[hopeless].min()))
                narrower = regions.restricted(~hopeless)
            yield cut, bound, narrower
            if bound >= self._target or narrower is None or not narrower.regions:
                return
            regions = narrower
            if best is None or cut.tangent.cost < best.tangent.cost:
                best, cost = cut, cut.tangent.cost
                # The optimum lies between the bound and this cost.
                if cost - bound < max((self._target - cost) / 2, 1e-6 * cost):
                    return
                shares = newton_step(cut, regions)
            else:  # the step was too long
                old, new = best.shares, cut.shares
                shares = {i: (2 * old.get(i, 0) + new.get(i, 0)) / 3 for i in old | new}
                if all(abs(share - old.get(i, 0)) < 1e-3 for i, share in shares.items()):
                    return

    def _tighten(self, node: _Node, steps: int | None = None) -> tuple[_Node, list[Cut]] | None:
        """Raise the node's bound. Unless that closes it, what is left of it and its cuts."""
        regions, cuts = node.regions, list[Cut]()
        for cut, bound, narrower in islice(self._steps(node), steps):
            self._current = bound
            if self._closes(self._current) or narrower is None:
                return None
            regions, cuts = narrower, sorted([*cuts, cut], key=lambda own: own.tangent.cost)[:3]
        return node._replace(regions=regions, start=cuts[0].shares if cuts else node.start), cuts

    def _try(self, node: _Node, subset: Subset) -> None:
        """Solve for a choice, and descend from it if it is the best yet."""
        choice, best = with_side((node.other or subset,) * 2, self._side, subset), self._best
        if subset and all(map(self._rules.allows, SIDES, choice)):
            scored = self._cache.score(choice)
            if self._best < best:
                self._exchange.polish(scored)

    def _branch(self, node: _Node, cuts: list[Cut]) -> None:
        regions, members = node.regions, node.regions.members
        merits = np.zeros(len(members))
        if cuts:  # by share, and then by slope
            slopes = cuts[0].slopes[members]
            merits = cuts[0].shares_of(members) + 1e-6 * slopes / (slopes.max(initial=0) or 1)
        self._try(node, regions.rounded(merits))
        if regions.regions:
            for child in regions.split(*split(cuts[0] if cuts else None, regions, self._cache)):
                bound = max([self._current, *(cut.bound(child)[0] for cut in cuts)])
                self._push(bound, node.other, child, node.start)
