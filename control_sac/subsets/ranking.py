"""The best choices met so far."""

import bisect
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array, Choice, Pair, Subset
from .rules import Rules

LENGTH = 100  # choices that are kept, as `LQGSelection.ranking` promises


class Scored(NamedTuple):
    """Ordered from better to worse."""

    unstable_sides: int
    cost: float
    choice: Choice

    def gain_over(self, other: "Scored") -> float:
        """As `saving_over`, but stabilizing one more side outweighs any."""
        if self.unstable_sides != other.unstable_sides:
            return math.copysign(math.inf, other.unstable_sides - self.unstable_sides)
        return self.saving_over(other)

    def saving_over(self, other: "Scored") -> float:
        """The log of the ratio of costs, whether or not the devices stabilize by themselves."""
        if self.cost == other.cost:
            return 0.0
        if min(self.cost, other.cost) <= 0:
            return math.copysign(math.inf, other.cost - self.cost)
        return math.log(other.cost) - math.log(self.cost)


class Ranking:
    """Choices that obey the rules and stabilize, each once, by rising LQG cost.

    Where the cheapest choice is wanted, each one that qualifies lowers the budget to its own price.
    So the first entry is always the winner: the one of the lowest cost within the budget.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules, self.budget = rules, rules.budget
        self.entries: list[Scored] = []
        self.frontier: list[Scored] = []  # those that no cheaper one beats, by rising price
        self._prices: list[float] = []  # of the frontier
        self._choices: set[Choice] = set()

    @property
    def is_met(self) -> bool:
        """Whether the winner qualifies."""
        return bool(self.entries) and self._rules.qualifies(self.entries[0].cost)

    @property
    def _last_cost(self) -> float:
        return self.entries[-1].cost if len(self.entries) == LENGTH else math.inf

    @property
    def is_by_price(self) -> bool:
        return self._rules.max_cost is not None

    def ceilings(self, prices: Array, winners_only: bool) -> Array:
        """The cost below which a choice of each price would matter."""
        best = self.entries[0].cost if self.entries else math.inf
        if self._rules.max_cost is not None:  # it must qualify, or be the nearest miss
            ceilings = np.full(len(prices), max(best, self._rules.max_cost))
        else:
            ceilings = np.full(len(prices), best if winners_only else self._last_cost)
            if self._rules.is_priced and not winners_only:
                ceilings = np.maximum(ceilings, self._frontier_at(prices))
        return np.where(prices <= self._rules.within(self.budget).budget, ceilings, -math.inf)

    def _frontier_at(self, prices: Array) -> Array:
        """The lowest cost among the choices that are cheaper than each price."""
        costs = np.array([math.inf, *(own.cost for own in self.frontier)])
        return costs[np.searchsorted(self._prices, prices * (1 - 1e-11))]

    def best_within(self, budget: float) -> list[Scored]:
        """The choice of the lowest cost that this money buys, if there is any."""
        if budget >= self.budget:
            return self.entries[:1]
        return self.frontier[: bisect.bisect_right(self._prices, budget)][-1:]

    def add(self, cost: float, choice: Choice) -> None:
        if not cost < math.inf or (price := self._rules.price(choice)) > self.budget * (1 + 1e-11):
            return
        if self._rules.qualifies(cost) and price < self.budget:
            self._lower_budget(price)
        if cost < self._last_cost and choice not in self._choices:
            self._choices.add(choice)
            bisect.insort(self.entries, Scored(0, cost, choice))
            if len(self.entries) > LENGTH:
                self._choices.remove(self.entries.pop().choice)
        if self._rules.is_priced:
            self._add_to_frontier(Scored(0, cost, choice), price)

    def _lower_budget(self, price: float) -> None:
        self.budget, end = price, bisect.bisect_right(self._prices, price)
        self.entries = [own for own in self.entries if self._rules.price(own.choice) <= price]
        self._choices = {own.choice for own in self.entries}
        del self.frontier[end:], self._prices[end:]

    def _add_to_frontier(self, new: Scored, price: float) -> None:
        end = bisect.bisect_right(self._prices, price)
        if end and self.frontier[end - 1] <= new:
            return
        first = bisect.bisect_left(self._prices, price)
        while end < len(self.frontier) and self.frontier[end].cost >= new.cost:
            end += 1
        self.frontier[first:end], self._prices[first:end] = [new], [price]

    def extend(self, choices: Iterable[Scored]) -> None:
        for scored in choices:
            if not scored.unstable_sides:
                self.add(scored.cost, scored.choice)

    def add_table(
        self, costs: Array, subsets: tuple[Sequence[Subset], Sequence[Subset]], prices: Pair
    ) -> None:
        """Every pair of these subsets, of these prices. One that is no choice costs NaN or inf."""

        def add(row: int, place: int) -> None:
            self.add(float(costs[row, place]), (subsets[0][row], subsets[1][place]))

        if self._rules.is_priced:
            totals = np.add.outer(*prices)
            rows, places = np.nonzero(costs < self._frontier_at(totals))
            own = costs[rows, places]
            order = np.lexsort((own, totals[rows, places]))
            lowest = np.minimum.accumulate(np.r_[math.inf, own[order]])
            for k in order[np.diff(lowest) < 0]:
                add(rows[k], places[k])
            costs = np.where(totals <= self._rules.within(self.budget).budget, costs, math.inf)
        rows, places = np.nonzero(costs < self._last_cost)
        own = costs[rows, places]
        bar = np.partition(own, LENGTH)[LENGTH] if len(own) > LENGTH else math.inf
        low = np.flatnonzero(own <= bar)
        for k in low[np.argsort(own[low], kind="stable")[:LENGTH]]:
            add(rows[k], places[k])
