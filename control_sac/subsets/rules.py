"""Which subsets of the candidate devices may be chosen."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import SIDES, Array, Choice, Subset, with_side
from .spacing import Spacing, clear_of, crowded_pair


class SideRules(NamedTuple):
    """One side: every choice holds `kept`, and from `fewest` to `most` of the `optional`.

    A side with prices has `fewest` of 0 or 1, and any other has it equal to `most`.
    """

    kept: Subset
    optional: Array  # rising indices, all of them far enough from the kept
    fewest: int
    most: int
    prices: Array  # of all candidates
    spacings: tuple[Spacing, ...] = ()  # collocated devices have one for each of the pair
    fallback: Subset = ()  # one of the cheapest subsets that obey these rules
    known_price: float = 0.0  # what a subset that is good enough is known to cost at least

    @property
    def everything(self) -> Subset:
        return tuple(sorted((*self.kept, *self.optional.tolist())))

    def price(self, subset: Subset) -> float:
        return float(self.prices[list(subset)].sum())

    def least_price(self, subset: Subset) -> float:
        """What this side costs at least, once the subset has enough devices."""
        return max(self.price(subset or self.fallback), self.known_price)

    def lacking(self, subset: Subset) -> int:
        """How many more devices the subset needs."""
        return self.fewest + len(self.kept) - len(subset)

    def is_complete(self, subset: Subset) -> bool:
        return self.fewest <= len(subset) - len(self.kept) <= self.most

    def branches(self, allowance: float) -> Iterator[tuple[Subset, Array]]:
        """All sets of optional devices within the allowance, as a stem and each way to end it.

        A dead end has no way. Devices are taken by rising price, so that each set comes once.
        """

        def longer(stem: Subset, free: Array, left: float) -> Iterator[tuple[Subset, Array, float]]:
            needed = max(self.fewest - len(stem), 2)
            for place, index in enumerate(free[: max(len(free) - needed + 1, 0)].tolist()):
                if self.prices[free[place + 1]] > (rest := left - self.prices[index]):
                    return
                yield (*stem, index), clear_of(self.spacings, [index], free[place + 1 :]), rest

        by_price = self.optional[np.argsort(self.prices[self.optional], kind="stable")]
        root: tuple[Subset, Array, float] = (), by_price, allowance
        stack = [iter([root])] if self.most else []
        while stack:
            if (branch := next(stack[-1], None)) is None:
                stack.pop()
                continue
            stem, free, left = branch
            free = free[self.prices[free] <= left]
            yield stem, free if len(stem) + 1 >= self.fewest else free[:0]
            if len(stem) + 1 < self.most:
                stack.append(longer(stem, free, left))


@dataclass(frozen=True)
class Rules:
    """Both sides' rules, under one budget. Collocated pairs are priced on the actuator side."""

    sides: tuple[SideRules, SideRules]
    budget: float
    collocated: bool = False
    essential: Subset = ()  # the kept sensors that the loop cannot be formed without
    max_cost: float | None = None  # if there is one, the cheapest choice that meets it is wanted
    grouped: tuple[bool, bool] = (False, False)  # whether a side's devices have several channels

    @cached_property
    def is_priced(self) -> bool:
        return any(rule.prices.any() for rule in self.sides)

    @property
    def least_price(self) -> float:
        return self.price((self.sides[0].fallback, self.sides[1].fallback))

    def qualifies(self, cost: float) -> bool:
        return self.max_cost is not None and cost <= self.max_cost and cost < math.inf

    @property
    def deciding(self) -> tuple[int, ...]:
        """The sides on which there is a decision to make: collocated sensors only follow."""
        return SIDES[:1] if self.collocated else SIDES

    def tied(self, side: int) -> tuple[int, ...]:
        """The sides that a decision on this one equips."""
        return SIDES if self.collocated else (side,)

    def changed(self, choice: Choice, side: int, subset: Subset) -> Choice:
        """The choice with another subset on one side, which a collocated side follows."""
        return (subset, subset) if self.collocated else with_side(choice, side, subset)

    def added(self, choice: Choice, side: int, index: int) -> Choice:
        return self.changed(choice, side, tuple(sorted((*choice[side], int(index)))))

    def removed(self, choice: Choice, side: int, index: int) -> Choice:
        return self.changed(choice, side, tuple(i for i in choice[side] if i != index))

    def price(self, choice: Choice) -> float:
        """To twelve digits, so that sums which are equal on paper tie."""
        if not self.is_priced:
            return 0.0
        return float(f"{sum(rule.price(own) for rule, own in zip(self.sides, choice)):.12g}")

    def prices(self, side: int, subsets: Iterable[Subset]) -> Array:
        price = self.sides[side].price
        return np.array([price(subset) if self.is_priced else 0.0 for subset in subsets])

    def within(self, budget: float) -> "Rules":
        """The same under a budget that is no higher, with room for the rounding of a sum."""
        return replace(self, budget=min(self.budget, budget * (1 + 1e-11)))

    def allows(self, side: int, subset: Subset) -> bool:
        """Whether these kept and optional devices are one side of some choice."""
        return self.sides[side].is_complete(subset) and self.has_room(side, subset)

    def has_room(self, side: int, subset: Subset) -> bool:
        """Whether they break no rule, except that they may be too few."""
        rule, other = self.sides[side], self.sides[1 - side]
        return (
            len(subset) <= len(rule.kept) + rule.most
            and rule.price(subset) + other.least_price(other.kept) <= self.budget
            and crowded_pair(rule.spacings, subset) is None
        )

    def fit_together(self, choice: Choice) -> bool:
        """Whether two sides that are each allowed make a choice."""
        if self.collocated and choice[0] != choice[1]:
            return False
        return self.budget == math.inf or self.price(choice) <= self.budget

    def additions(self, choice: Choice, side: int) -> Array:
        """The devices that could join one side, as rising indices."""
        rule, own = self.sides[side], choice[side]
        if len(own) >= len(rule.kept) + rule.most:
            return rule.optional[:0]
        extra = sorted(set(own) - set(rule.kept))
        free = np.delete(rule.optional, np.searchsorted(rule.optional, extra))
        if self.budget < math.inf:
            spent = rule.price(own) + self.sides[1 - side].least_price(choice[1 - side])
            free = free[rule.prices[free] <= self.budget - spent]
        return clear_of(rule.spacings, extra, free)

    def count(self, side: int, limit: int) -> int:
        """How many `subsets` there are, or a number over the limit if they are too many to list."""
        rule, allowance = self.sides[side], self._allowance(side)
        count = 0
        if not rule.spacings:  # up to some size every subset is affordable, and needs no listing
            dearest = np.sort(rule.prices[rule.optional])[::-1].cumsum()
            easy = min(rule.most, int((dearest <= allowance).sum()))
            for size in range(rule.fewest, easy + 1):
                if (count := count + math.comb(len(rule.optional), size)) > limit:
                    return count
            if easy == rule.most:
                return count
        count, visited = int(not rule.fewest), 0
        for _, ends in rule.branches(allowance):
            count, visited = count + len(ends), visited + (not len(ends))
            # min_distance makes dead ends, and a visit to one takes as long as listing 20 subsets.
            if max(count, 20 * visited) > limit:
                return limit + 1
        return count

    def subsets(self, side: int) -> Iterator[Subset]:
        """One side's subsets that some affordable choice holds."""
        rule = self.sides[side]
        if not rule.fewest:
            yield rule.kept
        for stem, ends in rule.branches(self._allowance(side)):
            for last in ends.tolist():
                yield tuple(sorted((*rule.kept, *stem, last)))

    def _allowance(self, side: int) -> float:
        """What one side may spend on its optional devices."""
        rule, other = self.sides[side], self.sides[1 - side]
        return self.budget - rule.price(rule.kept) - other.least_price(other.kept)
