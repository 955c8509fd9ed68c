"""The result of `lqg_select`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .._arguments import as_count, frozen
from .._types import SIDES, WORDS, Array, Choice, Labels, Pair, Subset, both
from ..files.schema import stored
from ..problem.devices import Positions, Signals
from ..problem.family import Family
from ..subsets.rules import Rules
from ..subsets.search import Findings
from . import maps, plots, report
from .base import LoopResult
from .cases import make_loops

RUNNERS_UP = 3  # in the report


@stored
class RankedChoice(NamedTuple):
    """One entry of `LQGSelection.ranking`."""

    actuators: Array
    sensors: Array
    lqg_cost: float


@dataclass(frozen=True, eq=False, repr=False)
class LQGSelection(LoopResult):
    """The chosen candidates and their LQG controller, as `lqg_select` returns them.

    Like a design it is immutable, can be pickled, unpacks as ``plant, controller`` and prints as a
    short report. Its plant has only the chosen devices, under their own labels.

    Examples
    --------
    >>> import control as ct
    >>> import control_sac as sac
    >>> sac.lqg_select(ct.ss(1, [[1, 2]], 1, 0), (1, 1, 1, 1), n_actuators=1).actuators
    array([1])
    """

    actuators: Array
    """The chosen columns of ``sys.B``, as rising indices."""
    sensors: Array
    """The chosen rows of ``sys.C``, as rising indices."""
    proved_optimal: bool
    """Whether every other choice was tried, and none is better."""
    _candidates: tuple[int, int]
    _price: float | None
    # Older pickles lack the fields from here on, and get these defaults.
    _ranked: Pair | None = None  # a row of indices for each choice, filled up with -1
    _ranked_costs: Array | None = None
    _runners_up: Array | None = None  # strings: how the next best choices differ from this one
    _benefits: Pair | None = None
    _positions: Positions = (None, None)

    @property
    def actuator_benefit(self) -> Array:
        """For each candidate actuator, an estimate of the LQG cost that adding it would save.

        The other devices stay as they are, and the rules are ignored. For a chosen actuator it is
        what losing it would cost, which is infinite if the loop cannot be stabilized without it.
        NaN marks a candidate that `max_time` or Ctrl-C left unrated.
        """
        return self._benefit(0)

    @property
    def sensor_benefit(self) -> Array:
        """The same as `actuator_benefit`, for each candidate sensor."""
        return self._benefit(1)

    def ranking(self, k: int = 10) -> list[RankedChoice]:
        """List the best choices that the search met, this one first.

        Parameters
        ----------
        k : int, optional
            How many to list. There are fewer if the search met fewer that stabilize, and at most
            100. If `proved_optimal`, they are the best of all that the rules allow.

        Returns
        -------
        list of named tuples
            Each has ``actuators``, ``sensors`` and ``lqg_cost``, as the selection itself does.

        Examples
        --------
        >>> import control as ct
        >>> import control_sac as sac
        >>> choice = sac.lqg_select(ct.ss(1, [[1, 3, 2]], 1, 0), (1, 1, 1, 1), n_actuators=1)
        >>> [other.actuators.tolist() for other in choice.ranking(2)]
        [[1], [2]]
        """
        count = as_count(k, "k")
        if self._ranked is None or self._ranked_costs is None:
            return [RankedChoice(self.actuators, self.sensors, self.lqg_cost)]
        return [
            RankedChoice(actuators[actuators >= 0], sensors[sensors >= 0], float(cost))
            for actuators, sensors, cost in zip(*self._ranked, self._ranked_costs[:count])
        ]

    def plot(self, ax: plots.AxesLike = None) -> ct.ControlPlot:
        """Draw a map of the candidates' benefit or, without positions, B, C and the poles.

        The map has a panel for each side that was given positions, with the chosen devices marked.
        In a new figure, a solid's has rows below it: the faces on which its devices lie, or
        sections through those that are inside.

        Parameters
        ----------
        ax : Axes or array_like of Axes, optional
            One for each panel, in that order, made with ``projection="3d"`` for a map in space. By
            default, a new figure.

        Returns
        -------
        control.ControlPlot
            The figure, its axes and their lines.
        """
        panels = []
        for side, own in enumerate(self._positions):
            if own is not None:
                (chosen, labels), device = self._chosen(side), WORDS[side].device
                title = f"{device.capitalize()}s: {len(chosen)} of {len(own):,}"
                quantity = f"Saving from one more {device} (% of cost)"
                shares = self._percent(self._benefit(side))
                panels.append(
                    maps.FieldPanel(maps.Field(own, shares, chosen, labels, title, quantity))
                )
        if panels:
            return maps.plot_panels(panels, ax)
        return plots.plot_loop(self._loop, both(self._heat_map), None, ax, self._cases)

    def _variables(self) -> dict[str, Any]:
        """MATLAB counts from 1."""
        return super()._variables() | {"actuators": self.actuators + 1, "sensors": self.sensors + 1}

    def _benefit(self, side: int) -> Array:
        if self._benefits is None:
            return frozen(np.full(self._candidates[side], np.nan))
        return self._benefits[side]

    def _chosen(self, side: int) -> tuple[Array, Labels]:
        """One side's indices and labels."""
        return (self.sensors, self._loop.outputs) if side else (self.actuators, self._loop.inputs)

    def _percent(self, amount: Any) -> Any:
        return 100 * amount / (abs(self.lqg_cost) or 1.0)

    def _rise(self, amount: float) -> str:
        if amount == math.inf:
            return "unstable"
        percent = round(self._percent(amount), 6) + 0.0  # a tie shows as 0, and not as rounding
        return f"{percent:+,.0f}%" if percent >= 100 else f"{percent:+.2g}%"

    def _report(self) -> tuple[str, list[tuple[str, ...]]]:
        rows: list[tuple[str, ...]] = [
            ("status", "proved optimal" if self.proved_optimal else "the best found, not proved"),
            self._cost_row(),
            *([] if self._price is None else [("price", f"{self._price:g}")]),
        ]
        for side, count in zip(SIDES, self._candidates):
            indices, labels = self._chosen(side)
            title = f"{WORDS[side].device}s"
            rows.append((title, f"{len(labels)} of {count}: {report.names(labels)}"))
            if (places := self._positions[side]) is not None:
                rows += _coordinates(labels, places[indices], np.ptp(places, axis=0).max())
            if not np.isnan(losses := self._benefit(side)[indices]).any():
                worth = [f"{label} {self._rise(loss)}" for label, loss in zip(labels, losses)]
                rows.append(("cost if lost", report.names(worth)))
        changes = () if self._runners_up is None else self._runners_up
        for place, (change, other) in enumerate(zip(changes, self.ranking(1 + RUNNERS_UP)[1:])):
            rise = self._rise(other.lqg_cost - self.lqg_cost)
            rows.append(("" if place else "runners-up", f"{rise} {change}"))
        return f"LQG selection: {self._describe_plant()}", rows + self._loop_rows()


def make_selection(
    family: Family, findings: Findings, rules: Rules, positions: Positions
) -> LQGSelection:
    """The selection of the best candidates found."""
    optimum, choice = findings.optimum, findings.ranking[0].choice
    actuators, sensors = both(lambda side: np.array(choice[side]))
    loop, cases = make_loops(family.restricted(choice), optimum)
    others = [scored.choice for scored in findings.ranking[1 : 1 + RUNNERS_UP]]
    costs = np.array([scored.cost for scored in findings.ranking])
    return LQGSelection(
        loop,
        actuators,
        sensors,
        findings.proved,
        _candidates=both(lambda side: len(family.signals[side])),
        _price=rules.price(choice) if rules.budget < np.inf else None,
        _ranked=both(lambda side: _table([scored.choice[side] for scored in findings.ranking])),
        # The search sums a cost in another order than the loop does, so they differ by rounding.
        _ranked_costs=optimum.cost + (costs - costs[0]),
        _runners_up=np.array([_change(choice, other, family.signals) for other in others], str),
        _benefits=findings.benefits,
        _positions=positions,
        _cases=cases,
    )


def _coordinates(labels: Labels, places: Array, extent: float) -> list[tuple[str, ...]]:
    """A line for each of the first devices, to a ten-thousandth of the part's size."""
    decimals = 4 - math.floor(math.log10(extent or np.abs(places).max() or 1.0))
    points = (", ".join(f"{x:.12g}" for x in place) for place in places.round(decimals) + 0.0)
    lines = [f"{label} at ({point})" for label, point in zip(labels, points)]
    lines[report.MAX_NAMES :] = ["..."] * (len(lines) > report.MAX_NAMES)
    return [("" if row else "positions", line) for row, line in enumerate(lines)]


def _table(subsets: list[Subset]) -> Array:
    table = np.full((len(subsets), max(map(len, subsets))), -1)
    for row, subset in zip(table, subsets):
        row[: len(subset)] = subset
    return table


def _change(old: Choice, new: Choice, signals: Signals) -> str:
    """How the new choice differs from the old, by label."""
    gained, lost = (
        [signals[side][i] for side in SIDES for i in sorted({*own[side]} - {*other[side]})]
        for own, other in ((new, old), (old, new))
    )
    if gained and lost:
        return f"with {report.names(gained)} for {report.names(lost)}"
    return f"with {report.names(gained)} too" if gained else f"without {report.names(lost)}"
