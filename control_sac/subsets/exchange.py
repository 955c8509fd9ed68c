"""A good choice of candidates, by iterated local search.

A choice is grown one device at a time. Then each device in turn moves to the best place that the
others leave for it (see `addition.py`), until none moves. Such a choice can still be poor, since an
actuator is useless on a mode that no sensor sees, and some moves pay only together. So the search
is perturbed: two devices are taken away, one is put somewhere new, and the others adapt to it.
Every subset met on one side is also paired with every one met on the other, by one matrix product.
"""

import math
from dataclasses import replace

import numpy as np

from .._types import Choice, both
from .addition import Additions
from .cache import SubsetCache
from .ranking import Scored
from .rules import Rules
from .settings import Effort
from .stabilizing import stabilizing_subset

Device = tuple[int, int]  # side and index


class Exchange:
    """One start of the search. Its cache's ranking holds what it has found."""

    def __init__(
        self, cache: SubsetCache, rng: np.random.Generator, rules: Rules | None = None
    ) -> None:
        """The `rules` may be stricter than the cache's."""
        self._cache, self._rules, self._rng = cache, rules or cache.rules, rng
        self._first_solve = cache.n_solves if rules else 0
        self._rough, self._fine = cache.settings.rough, cache.settings.fine
        self._additions = Additions(cache, self._rules, rng)
        self._minima: set[tuple[Choice, Effort]] = set()  # where descents have ended

    def build(self, at_random: bool = False) -> Scored:
        """A whole choice, grown one device at a time. The first may be put at random."""
        choice = both(lambda side: self._rules.sides[side].kept)
        if at_random:
            side = int(self._rng.choice(self._rules.deciding))
            if (index := self._additions.random(choice, side)) is not None:
                choice = self._rules.added(choice, side, index)
        return self._completed(choice, self._rough, per_price=True)

    def improve_from(self, part: Choice) -> Scored:
        """As `improve`, from these devices and as many more as fit."""
        return self.improve(self._completed(part, self._rough, per_price=True))

    def improve(self, start: Scored) -> Scored:
        """The best choice that perturbations and descents lead to."""
        cache, settings = self._cache, self._cache.settings
        best = self._descend(start, self._rough)
        if self._rules.budget < math.inf:  # the best value for money is not always the best value
            kept = both(lambda side: self._rules.sides[side].kept)
            best = min(
                best,
                self._descend(self._completed(kept, self._rough, per_price=False), self._rough),
            )
        if best.unstable_sides:
            best = min(best, self._rescued(best))
        turn, failures = 0, 0
        allowance = self._first_solve + settings.solves_per_device * len(self._movable(best.choice))
        while failures < settings.patience and cache.n_solves < allowance and not self._is_outbid:
            found = self._paired(self._perturb(best, turn := turn + 1), best)
            failures = 0 if found.gain_over(best) > self._rough.tolerance else failures + 1
            best = min(best, found)
        return self.polish(best)

    def polish(self, best: Scored) -> Scored:
        """The choice with each device at its best place among all candidates."""
        while not self._is_outbid:
            best = self._descend(best, self._fine)
            self._cache.pair_up()
            leader = min([best, *self._cache.ranking.best_within(self._rules.budget)])
            if leader.gain_over(best) <= self._fine.tolerance:
                return leader
            best = leader
        return best

    @property
    def _is_outbid(self) -> bool:
        """Whether a choice has qualified for less than the budget, which ends this search."""
        ranking = self._cache.ranking
        return ranking.is_met and self._rules.within(ranking.budget).budget < self._rules.budget

    def _rescued(self, best: Scored) -> Scored:
        """A choice around subsets that were searched for only to stabilize."""
        choice = both(lambda side: self._rules.sides[side].kept)
        for side in self._rules.deciding:
            if (subset := stabilizing_subset(self._cache, side, self._rng)) is None:
                return best
            choice = self._rules.changed(choice, side, subset)
        if self._rules.fit_together(choice) and (
            found := self._fill(choice, self._rough, per_price=True)
        ):
            return self._descend(found, self._rough)
        return best

    def _paired(self, found: Scored, best: Scored) -> Scored:
        """The better of a choice and what pairing all subsets leads to, if that beats the best."""
        self._cache.pair_up()
        leader = min([found, *self._cache.ranking.best_within(self._rules.budget)])
        if leader.gain_over(min(found, best)) > self._rough.tolerance:
            return self._descend(leader, self._rough)
        return leader

    def _perturb(self, best: Scored, turn: int) -> Scored:
        """What comes of taking away the device whose turn it is, and another."""
        rules, devices = self._rules, self._movable(best.choice)
        side, index = devices.pop(turn % len(devices))
        choice = rules.removed(best.choice, side, index)
        if devices:
            # Two times in three its partner goes too: the device of the other side that is
            # worth least without it.
            across = [own for own in devices if own[0] != side]
            other = devices[self._rng.integers(len(devices))]
            if across and self._rng.integers(3):
                other = min(across, key=lambda own: self._cache.score(rules.removed(choice, *own)))
            choice = rules.removed(choice, *other)
        if (new := self._additions.random(choice, side, best.choice[side])) is None:
            return best
        here = self._fill(rules.added(choice, side, new), self._rough, bool(self._rng.integers(2)))
        if here is None:
            return best
        # A descent takes several times as long, so only one in eight unpromising choices gets one.
        if best.gain_over(here) < self._cache.settings.margin or not self._rng.integers(8):
            return self._descend(here, self._rough, last=(side, new))
        return here

    def _descend(self, here: Scored, effort: Effort, last: Device | None = None) -> Scored:
        """Move one device at a time, and look at one again if the cost has fallen since.

        A device that was put at random moves `last`, or it would only go back to where it was.
        """
        settled: dict[Device, Scored] = {}
        while True:
            due = [
                device
                for device in self._movable(here.choice)
                if device not in settled or here.gain_over(settled[device]) > effort.tolerance
            ]
            if self._is_outbid:
                return here
            if not due:
                self._minima.add((here.choice, effort))
                return here
            for device in sorted(due, key=lambda device: device == last):
                if (here.choice, effort) in self._minima:
                    return here
                if device[1] in here.choice[device[0]]:
                    before = set(self._movable(here.choice))
                    here = min(here, self._move(here.choice, device, effort))
                    for own in (device, *set(self._movable(here.choice)) - before):
                        settled[own] = here

    def _move(self, choice: Choice, device: Device, effort: Effort) -> Scored:
        """The best choice without this device, unless it is best where it is."""
        side, index = device
        rest = self._rules.removed(choice, side, index)
        options = self._rules.additions(rest, side)
        found = [self._cache.score(choice)]
        if len(options):
            moved = self._additions.best(rest, side, options, effort, per_price=False, former=index)
            found.append(self._fill(moved, effort, per_price=True) or found[0])
        if self._rules.budget < math.inf:  # its price may buy several others, on either side
            found.append(self._fill(rest, effort, per_price=True, barred=device) or found[0])
        return min(found)

    def _completed(self, choice: Choice, effort: Effort, per_price: bool) -> Scored:
        """As `_fill`, but from the rules' own packing where min_distance leaves no room."""
        packed = both(lambda side: self._rules.sides[side].fallback)
        found = self._fill(choice, effort, per_price)
        found = found or self._fill(packed, effort, per_price)
        assert found is not None
        return found

    def _fill(
        self, choice: Choice, effort: Effort, per_price: bool, barred: Device | None = None
    ) -> Scored | None:
        """Add devices while any fits and is needed. None if a side is then still short of them."""
        cache, rules = self._cache, self._rules
        while True:
            options = {side: rules.additions(choice, side) for side in rules.deciding}
            if barred is not None:
                options[barred[0]] = options[barred[0]][options[barred[0]] != barred[1]]
            sides = sorted(
                (side for side, own in options.items() if len(own)), key=lambda i: len(choice[i])
            )
            whole = all(rule.is_complete(own) for rule, own in zip(rules.sides, choice))
            if not sides or (whole and self._qualifies(choice)):
                return cache.score(choice) if whole else None
            if forced := [i for i in sides if len(options[i]) <= rules.sides[i].lacking(choice[i])]:
                choice = rules.added(choice, forced[0], options[forced[0]][0])  # none needs rating
                continue
            if cache.driver.is_late and not cache.ranking.entries:
                cache.score(self._additions.unchecked(choice))
                if cache.ranking.entries:
                    return cache.ranking.entries[0]
                effort = replace(effort, solves=1, zooms=0)
            # Sides take turns, unless they both have devices and compete for one budget.
            compete = choice[sides[0]] and all(rules.sides[i].prices.any() for i in sides)
            trials = [
                self._additions.best(choice, side, options[side], effort, per_price)
                for side in (sides if compete else sides[:1])
            ]
            choice = max(trials, key=lambda trial: self._merit(choice, trial, per_price))

    def _qualifies(self, choice: Choice) -> bool:
        if self._rules.max_cost is None:
            return False
        scored = self._cache.score(choice)
        return not scored.unstable_sides and self._rules.qualifies(scored.cost)

    def _merit(self, choice: Choice, trial: Choice, per_price: bool) -> tuple[int, float]:
        """What orders the ways to add one device."""
        after = self._cache.score(trial)
        gain = after.saving_over(self._cache.score(choice))
        price = self._rules.price(trial) - self._rules.price(choice) if per_price else 1.0
        return -after.unstable_sides, gain / max(price, 1e-300) if gain > 0 else gain

    def _movable(self, choice: Choice) -> list[Device]:
        """The devices that are not kept, with the sides taking turns."""
        devices = [
            (place, side, index)
            for side in self._rules.deciding
            for place, index in enumerate(sorted({*choice[side]} - {*self._rules.sides[side].kept}))
        ]
        return [(side, index) for _, side, index in sorted(devices)]
