"""The best device to add to a choice, among up to a million.

Spread-out candidates are rated by their estimated benefit, then the neighbors of the best of them,
and then the few that could win are solved for. A device's gain is the log of the factor by which it
divides the cost. The error of an estimated gain is nearly the same for candidates that act alike,
so each solve corrects the estimates around it.
"""

import math

import numpy as np

from .._types import Array, Choice, Subset
from .cache import SubsetCache
from .rules import Rules
from .settings import Effort


class Additions:
    """Adds one device at a time, and remembers what it has tried."""

    def __init__(self, cache: SubsetCache, rules: Rules, rng: np.random.Generator) -> None:
        self._cache, self._rules, self._rng = cache, rules, rng
        self._samples: dict[int, Array] = {}
        self._drawn: tuple[list[int], list[int]] = [], []
        self._tried: dict[tuple[int, Subset], set[int]] = {}  # the additions to each subset

    def best(
        self,
        choice: Choice,
        side: int,
        options: Array,
        effort: Effort,
        per_price: bool,
        former: int | None = None,
    ) -> Choice:
        """The choice with the best of these options, or if per_price the best for its price.

        The `former` device, which was taken out to make room, competes along with its neighbors.
        """
        cache, rules = self._cache, self._rules
        if len(options) == 1:
            return rules.added(choice, side, options[0])
        prices = rules.sides[side].prices
        values = np.broadcast_to(1.0, len(prices))
        if per_price and prices.any():
            values = (least := prices[prices > 0].min()) / np.maximum(prices, least)
        tried = self._tried.setdefault((side, choice[side]), set())
        tried.update([] if former is None else [former])
        rated, estimates = self._rate(choice, side, options, values, effort.zooms, former)
        view = choice if rules.collocated else self._view(choice, side)
        base, trials = cache.score(view), []
        values, distances = values[rated], cache.distances[side].among(rated)
        known = np.flatnonzero(np.isin(rated, list(tried))).tolist()  # these take no solve
        hopes, nearest, best = estimates.copy(), np.full(len(rated), np.inf), -math.inf
        for step in range(min(len(known) + effort.solves, len(rated))):
            pick = known[step] if step < len(known) else int((hopes * values).argmax())
            if step >= len(known) and (hopes[pick] - effort.tolerance) * values[pick] <= best:
                break
            tried.add(index := int(rated[pick]))
            # To win, it must gain more than the best so far.
            ceiling = base.cost * np.exp(-best / values[pick]) if best > 0 else math.inf
            trial = cache.score(rules.added(view, side, index), ceiling)
            gain = trial.saving_over(base)
            trials.append((trial.unstable_sides, -gain * values[pick], trial.cost, index))
            gain = gain if math.isfinite(gain) else 0.0
            # Its error carries over to the candidates nearest it, with a doubt that grows with
            # their distance.
            apart, error = distances.to(pick), gain - estimates[pick]
            corrected = estimates + error + 2 * abs(error) * np.minimum(apart, 1)
            hopes, nearest = np.where(apart < nearest, corrected, hopes), np.minimum(apart, nearest)
            hopes[pick], best = -math.inf, max(best, gain * values[pick])
        return rules.added(choice, side, min(trials)[-1])

    def random(self, choice: Choice, side: int, former: Subset = ()) -> int | None:
        """A new place that the other side may yet make good, if there is room for a device.

        The odds are the fourth power of the gain, or else the many mediocre nodes of a mesh would
        outweigh the few good ones. No place is drawn twice, or is a `former` one, while others are
        left.
        """
        if not len(options := self._spread(side, self._rules.additions(choice, side))):
            return None
        fresh = np.setdiff1d(options, [*former, *self._drawn[side]])
        options = fresh if len(fresh) else options
        gains = self._estimates(choice, side, options, hopeful=True) + 1e-9
        odds = (gains / gains.max()) ** 4
        self._drawn[side].append(int(self._rng.choice(options, p=odds / odds.sum())))
        return self._drawn[side][-1]

    def unchecked(self, start: Choice) -> Choice:
        """The choice with all that fit, by their first estimates alone."""
        rules, choice = self._rules, start
        for side in rules.deciding:
            options = rules.additions(choice, side)
            estimates = np.zeros(len(rules.sides[side].prices))
            if len(rated := self._spread(side, options)):
                estimates[rated] = self._estimates(start, side, rated)
            while len(options):
                choice = rules.added(choice, side, options[estimates[options].argmax()])
                options = rules.additions(choice, side)
        return choice

    def _rate(
        self, choice: Choice, side: int, options: Array, values: Array, zooms: int, near: int | None
    ) -> tuple[Array, Array]:
        """The options that are worth a look, and their estimated gains."""
        tried = np.array(list(self._tried[side, choice[side]]), dtype=int)
        new, rated, estimates = np.r_[self._spread(side, options), tried], options[:0], values[:0]
        for _ in range(1 + zooms):
            if near is not None and len(options) - len(rated) > len(new):
                new = np.r_[new, self._cache.distances[side].neighbors(near)]
            if not len(new := _within(options, np.setdiff1d(new, rated))):
                break
            rated = np.r_[rated, new]
            estimates = np.r_[estimates, self._estimates(choice, side, new)]
            new, near = new[:0], int(rated[(estimates * values[rated]).argmax()])
        return rated, estimates

    def _spread(self, side: int, options: Array) -> Array:
        """The options to rate first: all if they are few, and otherwise spread-out ones."""
        if len(options) <= 1.5 * (sample := self._cache.settings.sample):
            return options
        if side not in self._samples and not self._cache.driver.is_late:
            optional = self._rules.sides[side].optional
            nodes = self._cache.distances[side].spread(sample, optional, self._rng)
            # The best place may be a single node, as under a point load, which is far stronger
            # than its neighbors but like them. QR pivoting has put those in the spanning set.
            self._samples[side] = np.union1d(
                nodes, self._cache.spanning_set(side, rich=True).subset
            )
        spread = _within(options, self._samples.get(side, options[:0]))
        # A budget or min_distance may leave options of which the sample holds hardly any.
        return spread if len(spread) > sample // 10 else options[:: len(options) // sample]

    def _view(self, choice: Choice, side: int, hopeful: bool = False) -> Choice:
        """The choice as one side should see it: with a spanning set for an unstable other side."""
        if hopeful or not self._cache.stabilizes(1 - side, choice[1 - side]):
            return self._cache.with_spanning_set(choice, 1 - side)
        return choice

    def _estimates(self, choice: Choice, side: int, options: Array, hopeful: bool = False) -> Array:
        total = np.zeros(len(options))
        for own in self._rules.tied(side):
            view = self._view(choice, own, hopeful)
            benefits = self._cache.benefits(view, own, options)
            total += _gains(benefits, self._cache.score(view).cost)
        return total


def _gains(benefits: Array, cost: float) -> Array:
    """Gains from estimated savings. Those that claim the whole cost keep only their order."""
    if not 0 < cost < math.inf:
        return np.zeros(len(benefits))
    share, most = benefits / cost, 1 - 1e-6
    return -np.log1p(-np.minimum(share, most)) + (share - most).clip(0) / np.maximum(share, most)


def _within(options: Array, few: Array) -> Array:
    """Those of a few that are among the rising options, found without a pass over these."""
    return few[options.take(np.searchsorted(options, few), mode="clip") == few]
