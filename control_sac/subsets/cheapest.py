"""The cheapest choice that qualifies, which is one whose LQG cost is at most `Rules.max_cost`.

Devices are added by their saving per unit price until the choice qualifies, and those that can then
be spared are taken away. From there the local search of `exchange.py` looks for a choice that
qualifies under a budget just below the best price so far, until it finds none.
"""

import math
from dataclasses import replace

import numpy as np

from .._types import SIDES, Choice, both, with_side
from .cache import SubsetCache
from .exchange import Exchange
from .ranking import Scored
from .rules import Rules, SideRules


class Cheapest:
    """One start of the search, with the methods of `Exchange`."""

    def __init__(self, cache: SubsetCache, rng: np.random.Generator) -> None:
        self._cache, self._rules, self._rng = cache, cache.rules, rng

    def build(self, at_random: bool = False) -> Scored:
        """A choice that qualifies and has no device to spare, if growing leads to one."""
        cache, ranking = self._cache, self._cache.ranking
        if (everything := full_choice(cache)) is not None:
            full = cache.score(everything)
            if not ranking.is_met:
                return full
        if at_random or not ranking.is_met or ranking.entries[0].choice == everything:
            sides = both(lambda side: self._limited(self._rules.sides[side]))
            grown = Exchange(cache, self._rng, replace(self._rules, sides=sides)).build(at_random)
            if not ranking.is_met:
                return grown
        return self._thinned()

    def improve(self, start: Scored) -> Scored:
        ranking, rules = self._cache.ranking, self._rules
        is_limited = any(self._limited(rule) is not rule for rule in rules.sides)
        if not ranking.is_met and not (is_limited and rules.budget == math.inf):
            start = self._within(rules.budget).improve(start)
        if not ranking.is_met:
            return start
        price = math.inf
        while ranking.budget < price:
            best, price = self._thinned(), ranking.budget
            if (lower := price * (1 - 1e-9)) < price and lower >= rules.least_price:
                self._within(lower).improve_from(self._trimmed(best.choice, lower))
            if ranking.budget == price:  # among choices of that price, the lowest cost wins
                self._within(price).improve(ranking.entries[0])
        return ranking.entries[0]

    def polish(self, best: Scored) -> Scored:
        return self.improve(best)

    def _limited(self, rule: SideRules) -> SideRules:
        """On a mesh, more devices would lower the cost for ever. Growth ends at a few dozen."""
        _, dozens, hundreds = self._cache.settings.spanning_sizes
        is_open = rule.most == len(rule.optional) > hundreds
        return rule._replace(most=dozens) if is_open and rule.prices.any() else rule

    def _within(self, budget: float) -> Exchange:
        return Exchange(self._cache, self._rng, self._rules.within(budget))

    def _removals(self, choice: Choice) -> list[Choice]:
        """The choice without each device that has a price and is not kept."""
        rules = self._rules
        return [
            rules.removed(choice, side, index)
            for side in rules.deciding
            for index in choice[side]
            if rules.sides[side].prices[index] and index not in rules.sides[side].kept
        ]

    def _thinned(self) -> Scored:
        """The best choice so far, less the devices that it can spare, the dearest first."""
        ranking = self._cache.ranking
        while True:
            best = ranking.entries[0]
            for fewer in sorted(self._removals(best.choice), key=self._rules.price):
                if all(fewer):
                    self._cache.score(fewer, self._rules.max_cost or 0)
                if ranking.entries[0] != best:
                    break
            else:
                return best

    def _trimmed(self, choice: Choice, budget: float) -> Choice:
        """The choice less the devices that are missed least, until the budget has room for it."""
        sides = self._rules.sides
        while sum(rule.least_price(own) for rule, own in zip(sides, choice)) > budget:
            choice = min(map(self._cache.score, self._removals(choice))).choice
        return choice


def narrowed(cache: SubsetCache, rules: Rules) -> Rules:
    """The rules, with the least that each side must cost if a choice is to qualify.

    That is the price of its cheapest subset that qualifies beside all of the other side's
    candidates. What is left of the budget may then buy few enough subsets of the other to list.
    """
    settings = cache.settings
    limit = int(settings.work / 10 / cache.candidates.work)  # a few seconds
    for side in () if rules.collocated else sorted(SIDES, key=lambda i: rules.count(i, limit)):
        rule, other = rules.sides[side], rules.sides[1 - side]
        if rules.count(side, limit) > limit or len(other.optional) > settings.spanning_sizes[-1]:
            continue
        for subset in sorted(rules.subsets(side), key=rule.price):
            choice = with_side((other.everything,) * 2, side, subset)
            scored = cache.score(choice, rules.max_cost or 0)
            if cache.stabilizes(side, subset) and (
                scored.unstable_sides or rules.qualifies(scored.cost)
            ):
                rule = rule._replace(known_price=rule.price(subset))
                rules = replace(rules, sides=with_side(rules.sides, side, rule))
                break
    return rules


def full_choice(cache: SubsetCache) -> Choice | None:
    """All the candidates, if the rules allow that and they are few. No choice has a lower cost."""
    rules = cache.rules
    if max(len(rule.optional) for rule in rules.sides) > cache.settings.spanning_sizes[-1]:
        return None
    choice = both(lambda side: rules.sides[side].everything)
    is_allowed = all(map(rules.allows, (0, 1), choice)) and rules.fit_together(choice)
    return choice if is_allowed else None
