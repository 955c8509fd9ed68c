"""The best device to add to a choice, among up to a million.

Spread-out candidates are rated by their estimated benefit, then the neighbors of the best of them,
and then the few that could win are solved for (see `surrogate.py`).
"""

from collections.abc import Sequence

import numpy as np

from .._types import SIDES, Array, Choice, Subset
from .ledger import Ledger
from .surrogate import Effort, estimated_gains, explore

SAMPLE = 300  # spread-out candidates. With 60, runs on meshes ended up to 22% higher
# A random place is drawn with odds of its gain to the POWER, or the many mediocre nodes of a mesh
# would outweigh the few good ones. It avoids the TABU latest such places by a distance, in the
# sense of `Likeness`, of ELSEWHERE.
POWER, TABU, ELSEWHERE = 4, 12, 0.5


class Additions:
    """Adds one device at a time, and remembers what it has tried."""

    def __init__(self, ledger: Ledger, rng: np.random.Generator) -> None:
        self._ledger, self._rules, self._rng = ledger, ledger.rules, rng
        self._samples: dict[int, Array] = {}
        self._drawn: tuple[list[int], list[int]] = [], []
        self._tried: dict[tuple[int, Subset], set[int]] = {}  # the additions to each subset
        self._errors: list[float] = []

    def best(
        self,
        choice: Choice,
        side: int,
        options: Array,
        effort: Effort,
        thrifty: bool,
        former: int | None = None,
    ) -> Choice:
        """The choice with the best of these options, or if thrifty the best for its price.

        The `former` device, which was taken out to make room, competes along with its neighbors.
        """
        ledger, rules = self._ledger, self._rules
        if len(options) == 1:
            return rules.added(choice, side, options[0])
        prices = rules.sides[side].prices
        values = np.broadcast_to(1.0, len(prices))
        if thrifty and prices.any():
            values = (least := prices[prices > 0].min()) / np.maximum(prices, least)
        tried = self._tried.setdefault((side, choice[side]), set())
        tried.update([] if former is None else [former])
        rated, estimates = self._rate(choice, side, options, values, effort.zooms, former)
        view = choice if rules.collocated else self._view(choice, side)
        base, trials = ledger.score(view), []

        def measure(place: int) -> float:
            tried.add(index := int(rated[place]))
            trial = ledger.score(rules.added(view, side, index))
            gain = trial.saving_over(base)
            trials.append((trial.unstable_sides, -gain * values[index], trial.cost, index))
            return gain

        known = np.flatnonzero(np.isin(rated, list(tried))).tolist()
        distances = ledger.likeness[side].among(rated).distances
        explore(estimates, values[rated], distances, measure, known, effort, self._errors)
        return rules.added(choice, side, min(trials)[-1])

    def random(self, choice: Choice, side: int, away_from: Sequence[int] = ()) -> int | None:
        """A new place that the other side may yet make good, if there is room for a device."""
        if not len(options := self._spread(side, self._rules.additions(choice, side))):
            return None
        odds = self._estimates(choice, side, options, hopeful=True) + 1e-9
        odds = (odds / odds.max()) ** POWER
        shunned = np.array([*away_from, *self._drawn[side][-TABU:]], dtype=int)
        distances = self._ledger.likeness[side].among(np.r_[options, shunned]).distances
        for place in range(len(options), len(options) + len(shunned)):
            odds *= np.clip(distances(place)[: len(options)] / ELSEWHERE, 0.01, 1) ** POWER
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
                new = np.r_[new, self._ledger.likeness[side].neighbors(near)]
            if not len(new := _within(options, np.setdiff1d(new, rated))):
                break
            rated = np.r_[rated, new]
            estimates = np.r_[estimates, self._estimates(choice, side, new)]
            new, near = new[:0], int(rated[(estimates * values[rated]).argmax()])
        return rated, estimates

    def _spread(self, side: int, options: Array) -> Array:
        """The options to rate first: all if they are few, and otherwise spread-out ones."""
        if len(options) <= 1.5 * SAMPLE:
            return options
        if side not in self._samples and not self._ledger.driver.is_late:
            optional = self._rules.sides[side].optional
            nodes = self._ledger.likeness[side].spread(SAMPLE, optional, self._rng)
            # The best place may be a single node, as under a point load, which is far stronger
            # than its neighbors but like them. QR pivoting has put those in the scaffold.
            self._samples[side] = np.union1d(nodes, self._ledger.scaffold(side, rich=True).subset)
        spread = _within(options, self._samples.get(side, options[:0]))
        # A budget or min_distance may leave options of which the sample holds hardly any.
        return spread if len(spread) > SAMPLE // 10 else options[:: len(options) // SAMPLE]

    def _view(self, choice: Choice, side: int, hopeful: bool = False) -> Choice:
        """The choice as one side should see it: with the scaffold, if the other is no use yet."""
        if hopeful or not self._ledger.stabilizes(1 - side, choice[1 - side]):
            return self._ledger.with_scaffold(choice, 1 - side)
        return choice

    def _estimates(self, choice: Choice, side: int, options: Array, hopeful: bool = False) -> Array:
        total = np.zeros(len(options))
        for own in SIDES if self._rules.collocated else (side,):
            view = self._view(choice, own, hopeful)
            benefits = self._ledger.benefits(view, own, options)
            total += estimated_gains(benefits, self._ledger.score(view).cost)
        return total


def _within(options: Array, few: Array) -> Array:
    """Those of a few that are among the rising options, found without a pass over these."""
    return few[options.take(np.searchsorted(options, few), mode="clip") == few]
