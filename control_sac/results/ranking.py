"""The other choices that a selection knows of: its ranking, and its frontier of cost and price."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import control as ct
import numpy as np

from .. import plots
from .._types import SIDES, Array, Subset
from ..files.schema import Immutable, stored
from . import report


class _Row(NamedTuple):
    actuators: Array
    sensors: Array
    lqg_cost: float


@stored
class RankedChoice(_Row):
    """One row of a ranking or a frontier. It unpacks as ``actuators, sensors, lqg_cost``."""

    price: float | None = None
    """What its devices cost to buy, if there are prices."""
    actuator_labels: Sequence[str] = ()
    """The label of each of its `actuators`."""
    sensor_labels: Sequence[str] = ()
    """The label of each of its `sensors`."""

    def __new__(
        cls, actuators: Array, sensors: Array, lqg_cost: float, **more: Any
    ) -> "RankedChoice":
        row = super().__new__(cls, actuators, sensors, lqg_cost)
        vars(row).update(more)
        return row

    def __getstate__(self) -> dict[str, Any]:
        return self._asdict() | vars(self)


@dataclass(frozen=True, eq=False, repr=False)
class Frontier(Immutable, Sequence[RankedChoice]):
    """The choices that no cheaper one beats, by rising price. It prints as a table."""

    _rows: tuple[RankedChoice, ...]
    _devices: list[list[list[str]]]  # of each choice and side, by name
    _max_cost: float | None
    _is_utilization: bool

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        return self._rows[index]

    def plot(self, ax: plots.AxesLike = None) -> ct.ControlPlot:
        """Draw the LQG cost or the utilization against the price, and name what each step buys.

        Parameters
        ----------
        ax : Axes, optional
            By default, a new figure.

        Returns
        -------
        control.ControlPlot
            The figure, its axes and their lines.
        """
        prices, limit = np.array([row.price for row in self]), self._max_cost
        limit = 1.0 if limit is None and self._is_utilization else limit
        goal = None if limit is None else self._figure(limit)
        figures = np.array([self._figure(row.lqg_cost) for row in self])
        return plots.plot_frontier(prices, figures, self._steps(figures), self._quantity, goal, ax)

    def __repr__(self) -> str:
        return report.as_text(*self._table())

    def _repr_html_(self) -> str:
        return report.as_html(*self._table())

    @property
    def _quantity(self) -> str:
        return "utilization" if self._is_utilization else "LQG cost"

    def _figure(self, cost: float) -> float:
        return cost**0.5 if self._is_utilization else cost

    def _steps(self, figures: Array) -> dict[int, str]:
        """The dozen steps that gain most, each with how it differs from the one before it."""
        gains = np.r_[np.inf, figures[:-1] / figures[1:].clip(1e-300)]
        places = np.sort(np.argsort(-gains, kind="stable")[:12]).tolist()
        steps = {0: report.names([name for side in self._devices[0] for name in side])}
        for old, new in pairwise(places):
            gained, lost = differences(self._devices[old], self._devices[new])
            steps[new] = report.names(
                [f"+{name}" for name in gained] + [f"-{name}" for name in lost]
            )
        return steps

    def _table(self) -> tuple[str, report.Rows]:
        rows = [
            (f"{row.price:g}", f"{self._figure(row.lqg_cost):.6g}", *map(report.names, devices))
            for row, devices in zip(self, self._devices)
        ]
        title = f"Frontier: {report.counted(len(self), 'choice')} that no cheaper one beats"
        return title, [("price", self._quantity, "actuators", "sensors"), *rows]


def differences(
    old: Sequence[Sequence[str]], new: Sequence[Sequence[str]]
) -> tuple[list[str], list[str]]:
    """The names of the devices that are gained and of those that are lost, given each side's."""
    gained, lost = (
        [name for side in SIDES for name in own[side] if name not in other[side]]
        for own, other in ((new, old), (old, new))
    )
    return gained, lost


def as_table(subsets: list[Subset]) -> Array:
    """A row of indices for each subset, filled up with -1."""
    table = np.full((len(subsets), max(map(len, subsets), default=0)), -1)
    for row, subset in zip(table, subsets):
        row[: len(subset)] = subset
    return table
