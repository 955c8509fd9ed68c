"""The result of `lqg_select`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from .. import plots
from .._arguments import as_count, frozen
from .._types import SIDES, WORDS, Array, Choice, Labels, Pair, both
from ..lqg.interface import Case
from ..plots import maps
from ..problem.devices import Positions
from ..problem.family import Family
from ..problem.placement import Placement
from ..subsets.ranking import Scored
from ..subsets.rules import Rules
from ..subsets.search import Findings
from . import report
from .base import LoopResult
from .cases import make_loops
from .ranking import Frontier, RankedChoice, as_table, differences

RUNNERS_UP = 3  # in the report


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
    """Whether it is proved that no choice is better or, under `max_lqg_cost`, cheaper."""
    _candidates: tuple[int, int]
    _price: float | None
    # Older pickles lack the fields from here on, and get these defaults.
    _ranked: Pair | None = None  # a row of indices for each choice, filled up with -1
    _ranked_costs: Array | None = None
    _runners_up: Array | None = None  # strings: how the next best choices differ from this one
    _benefits: Pair | None = None
    _positions: Positions = (None, None)
    _ranked_prices: Array | None = None
    _frontier: Pair | None = None  # as `_ranked`
    _frontier_costs: Array | None = None
    _frontier_prices: Array | None = None
    # A row for each channel of those tables: its index and its device's, and the names of both.
    _channels: Pair | None = None
    _channel_names: Pair | None = None
    _max_cost: float | None = None
    _perfect: tuple[float, float] | None = None  # the cost with perfect actuators, and sensors
    _lower_bound: float | None = None

    @property
    def lower_bound(self) -> float | None:
        """No choice within the rules costs less, up to `accuracy`. None if nothing was proved.

        It is `lqg_cost` after an exact search for the least cost. Otherwise it comes from `gap`, or
        unasked where it takes little time.
        """
        return (
            self.lqg_cost if self.proved_optimal and self._max_cost is None else self._lower_bound
        )

    @property
    def price(self) -> float | None:
        """What the chosen devices cost to buy, or None without `prices`."""
        return self._price

    @property
    def actuator_benefit(self) -> Array:
        """For each candidate actuator, an estimate of the LQG cost that adding it would save.

        The other devices stay as they are, and the rules are ignored. For a chosen actuator it is
        what losing it would cost, which is infinite if the loop cannot be stabilized without it.
        NaN marks a candidate that `max_time` or Ctrl-C left unrated. With `groups` there is one
        number for each device.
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
            100. After an exact search, they are the best of all that the rules allow. Under
            `max_lqg_cost` they are those that qualify at the chosen price.

        Returns
        -------
        list of named tuples
            Each unpacks as ``actuators, sensors, lqg_cost``, which are as the selection's own, and
            also has ``price``, ``actuator_labels`` and ``sensor_labels``.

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
            return self._rows(
                (self.actuators[None], self.sensors[None]), [self.lqg_cost], [self._price]
            )
        return self._rows(self._ranked, self._ranked_costs[:count], self._ranked_prices)

    def frontier(self) -> Frontier:
        """List the choices met that no cheaper one beats, by rising price.

        After an exact search under a `budget`, it gives the best choice for every smaller budget.
        Under `max_lqg_cost` it ends at the chosen price, and holds only what the search solved.

        Returns
        -------
        sequence of rows
            They are as in `ranking`. It prints as a table, and has a ``plot`` method.

        Raises
        ------
        ValueError
            If the selection had no `prices`.

        Examples
        --------
        >>> import control as ct
        >>> import control_sac as sac
        >>> sys, prices = ct.ss(1, [[1, 3]], 1, 0), {"actuators": [2, 5]}
        >>> choice = sac.lqg_select(sys, (1, 1, 1, 1), prices=prices, budget=6)
        >>> [(row.price, row.actuator_labels) for row in choice.frontier()]
        [(2.0, ['u[0]']), (5.0, ['u[1]'])]
        """
        if self._price is None:
            raise ValueError("A frontier needs prices. Pass them to lqg_select, with a budget.")
        rows = self.ranking(1)
        if self._frontier is not None:
            rows = self._rows(self._frontier, self._frontier_costs, self._frontier_prices)
        return Frontier(
            tuple(rows),
            list(map(self._devices, rows)),
            self._max_cost,
            self.utilization is not None,
        )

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
        return self._plot_loop(both(self._heat_map), ax)

    def _variables(self) -> dict[str, Any]:
        """MATLAB counts from 1."""
        indices = {"actuators": self.actuators + 1, "sensors": self.sensors + 1}
        return (
            super()._variables() | indices | {"price": self.price, "lower_bound": self.lower_bound}
        )

    def _benefit(self, side: int) -> Array:
        if self._benefits is None:
            return frozen(np.full(self._candidates[side], np.nan))
        return self._benefits[side]

    def _rows(self, tables: Pair, costs: Any, prices: Any) -> list[RankedChoice]:
        def row(place: int) -> RankedChoice:
            channels = both(lambda side: tables[side][place][tables[side][place] >= 0])
            own = RankedChoice(*channels, float(costs[place]))
            price = (None if place else self._price) if prices is None else prices[place]
            own.price = None if price is None else float(price)
            own.actuator_labels, own.sensor_labels = both(lambda i: self._named(i, channels[i])[0])
            return own

        return list(map(row, range(len(costs))))

    def _named(self, side: int, channels: Array) -> tuple[list[str], Array, list[str]]:
        """These channels' labels, and the indices and the names of their devices."""
        if self._channels is None or self._channel_names is None:  # only the chosen were kept
            chosen = (
                (self.sensors, self._loop.outputs) if side else (self.actuators, self._loop.inputs)
            )
            known = dict(zip(*chosen))
            labels = [known.get(i, f"{WORDS[side].device} {i}") for i in channels]
            return labels, channels, labels
        rows = np.searchsorted(self._channels[side][:, 0], channels)
        devices, first = np.unique(self._channels[side][rows, 1], return_index=True)
        names = self._channel_names[side][rows]
        return names[:, 0].tolist(), devices, names[first, 1].tolist()

    def _devices(self, row: RankedChoice) -> list[list[str]]:
        return [self._named(side, channels)[2] for side, channels in enumerate(row[:2])]

    def _chosen(self, side: int) -> tuple[Array, Labels]:
        """The indices and the names of one side's devices."""
        return self._named(side, self.sensors if side else self.actuators)[1:]

    def _percent(self, amount: Any) -> Any:
        return 100 * amount / (abs(self.lqg_cost) or 1.0)

    def _rise(self, amount: float) -> str:
        if amount == math.inf:
            return "unstable"
        percent = self._percent(amount)
        if self.utilization is not None:  # the report shows the root of the cost
            percent = 100 * (math.sqrt(max(1 + percent / 100, 0)) - 1)
        percent = round(percent, 6 if self.utilization is None else 3) + 0.0  # a tie shows as 0
        return f"{percent:+,.0f}%" if abs(percent) >= 99.5 else f"{percent:+.2g}%"

    def _figure(self, cost: float, digits: int) -> str:
        if self.utilization is None:
            return f"an LQG cost of {cost:.{digits}g}"
        return f"a utilization of {math.sqrt(cost):.{digits}g}"

    def _status(self) -> str:
        if self._max_cost is not None:
            goal = f"with {self._figure(self._max_cost, 6)} or less"
            return (
                f"proved the cheapest {goal}"
                if self.proved_optimal
                else f"the cheapest found {goal}, not proved"
            )
        if self._lower_bound is not None and not self.proved_optimal:
            better = _rounded_up(100 * (1 - self._lower_bound / self.lqg_cost))
            return f"the best found, and no choice is more than {better}% better"
        return "proved optimal" if self.proved_optimal else "the best found, not proved"

    def _report(self) -> tuple[str, list[tuple[str, ...]]]:
        rows: list[tuple[str, ...]] = [
            ("status", self._status()),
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
        for side, cost in enumerate(
            () if self._perfect is None or np.isnan(self._perfect).any() else self._perfect
        ):
            figures = f"{self._figure(cost, 4)} ({self._rise(cost - self.lqg_cost)})"
            rows.append(
                ("" if side else "headroom", f"with perfect {WORDS[side].device}s, {figures}")
            )
        changes = () if self._runners_up is None else self._runners_up
        for place, (change, other) in enumerate(zip(changes, self.ranking(1 + RUNNERS_UP)[1:])):
            rise = self._rise(other.lqg_cost - self.lqg_cost)
            rows.append(("" if place else "runners-up", f"{rise} {change}"))
        return f"LQG selection: {self._describe_plant()}", rows + self._loop_rows()


def make_selection(
    family: Family, findings: Findings, rules: Rules, placement: Placement
) -> LQGSelection:
    """The selection of the best candidates found."""
    optimum, best, devices = findings.optimum, findings.ranking[0], placement.devices
    groupings = both(lambda side: devices[side].grouping)
    choice = both(lambda side: groupings[side].channels(best.choice[side]))

    def by_channel(case: Case) -> Case:
        """Failures are of devices, and each case's loop loses their channels."""
        return case._replace(lost=both(lambda i: groupings[i].places(best.choice[i], case.lost[i])))

    each = tuple(map(by_channel, optimum.cases))
    loop, cases = make_loops(family.restricted(choice), optimum._replace(cases=each))
    if cases is not None and optimum.cases:
        chosen = both(lambda side: [devices[side][index] for index in best.choice[side]])
        names = family.case_names._replace(signals=chosen)
        cases = replace(cases, names=tuple(names.name(*case[:2]) for case in optimum.cases))

    def table(choices: list[Scored]) -> tuple[Pair, Array, Array | None]:
        channels = both(
            lambda i: as_table([groupings[i].channels(own.choice[i]) for own in choices])
        )
        # The search sums a cost in another order than the loop does, so they differ by rounding.
        costs = optimum.cost + (np.array([own.cost for own in choices]) - best.cost)
        prices = np.array([rules.price(own.choice) for own in choices])
        return channels, costs, prices if placement.is_priced else None

    def named(choice: Choice) -> list[list[str]]:
        return [[devices[side][index] for index in choice[side]] for side in SIDES]

    ranked, frontier = table(findings.ranking), table(findings.frontier or [best])
    used = both(lambda i: np.setdiff1d(np.r_[ranked[0][i].ravel(), frontier[0][i].ravel()], -1))
    channels = both(lambda i: np.column_stack([used[i], groupings[i].owners[used[i]]]))
    others = findings.ranking[1 : 1 + RUNNERS_UP]
    return LQGSelection(
        loop,
        *both(lambda side: np.array(choice[side])),
        findings.proved,
        _candidates=both(lambda side: len(devices[side])),
        _price=rules.price(best.choice) if placement.is_priced else None,
        _ranked=ranked[0],
        _ranked_costs=ranked[1],
        _ranked_prices=ranked[2],
        _frontier=frontier[0],
        _frontier_costs=frontier[1],
        _frontier_prices=frontier[2],
        _channels=channels,
        _channel_names=both(
            lambda i: np.array(
                [(devices[i].channels[c], devices[i][d]) for c, d in channels[i].tolist()]
            )
        ),
        _runners_up=np.array(
            [_change(named(best.choice), named(own.choice)) for own in others], str
        ),
        _benefits=findings.benefits,
        _positions=placement.positions,
        _max_cost=rules.max_cost,
        _perfect=both(lambda side: min(findings.perfect[side], optimum.cost)),
        _lower_bound=findings.lower_bound,
        _cases=cases,
    )


def nearest_miss(nearest: LQGSelection, proved: bool, in_time: bool) -> ValueError:
    """The error for a `max_lqg_cost` that no choice meets."""
    verdict = "No choice within the rules meets" if proved else "No choice was found that meets"
    actuators, sensors = both(lambda side: report.names(nearest._chosen(side)[1]))
    goal, remedy, binding = f"max_lqg_cost={nearest._max_cost:g}", "Raise max_lqg_cost", ""
    if nearest.utilization is not None:
        goal = "the limits" if goal == "max_lqg_cost=1" else goal
        remedy, binding = (
            "Raise those limits",
            f" The limits of {report.names(nearest._binding())} bind.",
        )
    remedy = f"{remedy}, or allow more or better devices" if in_time else "Raise max_time"
    return ValueError(
        f"{verdict} {goal}. The nearest miss has {nearest._figure(nearest.lqg_cost, 6)}, with the "
        f"actuators {actuators} and the sensors {sensors}, at a price of {nearest.price:g}."
        f"{binding} {remedy}."
    )


def open_gap(selection: LQGSelection, gap: float) -> str:
    """The warning for a `gap` that was not reached."""
    if (bound := selection.lower_bound) is None:
        return f"The proof stopped before it had any bound for gap={gap:g}. Raise max_time."
    reached = _rounded_up(100 * (selection.lqg_cost / bound - 1))
    remedy = "Raise max_time, or gap"
    if gap < 3 * selection.accuracy:
        remedy = f"The cost itself is known only to {selection.accuracy:.0e}, so raise gap"
    return f"The proof stopped at a gap of {reached}%, short of gap={gap:g}. {remedy}."


def _rounded_up(number: float) -> str:
    """To two digits, so that a claim stays true."""
    unit = 10.0 ** (math.floor(math.log10(number)) - 1)
    return np.format_float_positional(
        math.ceil(number / unit) * unit, 2, fractional=False, trim="-"
    )


def _coordinates(labels: Labels, places: Array, extent: float) -> list[tuple[str, ...]]:
    """A line for each of the first devices, to a ten-thousandth of the part's size."""
    decimals = 4 - math.floor(math.log10(extent or np.abs(places).max() or 1.0))
    points = (", ".join(f"{x:.12g}" for x in place) for place in places.round(decimals) + 0.0)
    lines = [f"{label} at ({point})" for label, point in zip(labels, points)]
    lines[report.MAX_NAMES :] = ["..."] * (len(lines) > report.MAX_NAMES)
    return [("" if row else "positions", line) for row, line in enumerate(lines)]


def _change(old: list[list[str]], new: list[list[str]]) -> str:
    """How the new choice differs from the old, by name."""
    gained, lost = differences(old, new)
    if gained and lost:
        return f"with {report.names(gained)} for {report.names(lost)}"
    return f"with {report.names(gained)} too" if gained else f"without {report.names(lost)}"
