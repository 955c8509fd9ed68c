"""The result of `lqg_tradeoff`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import overload

import control as ct
import numpy as np

from .. import plots
from .._arguments import as_number
from .._types import Array
from ..files import results as files
from ..files.schema import Immutable
from . import report, variables
from .design import LQGDesign

_MEASURES = ("lqg_cost", "links", "actuators", "sensors")


class LQGTradeoff(Immutable, Sequence[LQGDesign]):
    """Designs by rising gamma, as `lqg_tradeoff` returns them. It prints as a table.

    Parameters
    ----------
    designs : iterable of LQGDesign
        The designs, in order.

    Examples
    --------
    >>> import control_sac as sac
    >>> curve = sac.lqg_tradeoff([[1]], (1, 1, 1, 1), gammas=[1, 0.1])
    >>> [design.gamma for design in curve]
    [0.1, 1.0]
    """

    def __init__(self, designs: Iterable[LQGDesign]) -> None:
        self._designs = tuple(designs)

    def __len__(self) -> int:
        return len(self._designs)

    @overload
    def __getitem__(self, index: int) -> LQGDesign: ...
    @overload
    def __getitem__(self, index: slice) -> LQGTradeoff: ...
    def __getitem__(self, index: int | slice) -> LQGDesign | LQGTradeoff:
        if isinstance(index, slice):
            return LQGTradeoff(self._designs[index])
        return self._designs[index]

    def __repr__(self) -> str:
        return report.as_text(*self._report(), header=True)

    def _repr_html_(self) -> str:
        return report.as_html(*self._report(), header=True)

    @property
    def gammas(self) -> Array:
        """Each design's price of hardware."""
        return np.array([design.gamma for design in self])

    @property
    def lqg_cost(self) -> Array:
        """Each design's LQG cost."""
        return np.array([design.lqg_cost for design in self])

    @property
    def configuration_cost(self) -> Array:
        """Each design's cost of hardware, before gamma."""
        return np.array([design.configuration_cost for design in self])

    def best(
        self,
        max_lqg_cost: float | None = None,
        max_links: int | None = None,
        max_actuators: int | None = None,
        max_sensors: int | None = None,
    ) -> LQGDesign:
        """The best design within a budget.

        With `max_lqg_cost`, that is the one with the lowest configuration cost. With limits on
        hardware alone, it is the one with the lowest LQG cost.

        Parameters
        ----------
        max_lqg_cost : float, optional
            The highest LQG cost allowed.
        max_links : int, optional
            The most nonzero entries in B and C together, less a side that was left as it is.
        max_actuators, max_sensors : int, optional
            The most devices, counted as `LQGDesign.reduced` would leave them.

        Returns
        -------
        LQGDesign
            One of the curve's designs.

        Raises
        ------
        ValueError
            If no design meets the budget. The message says what comes closest.
        """
        given = zip(_MEASURES, (max_lqg_cost, max_links, max_actuators, max_sensors))
        limits = {
            name: as_number(limit, f"max_{name}", infinite=True)
            for name, limit in given
            if limit is not None
        }
        if not limits:
            raise TypeError(
                "best needs one of max_lqg_cost, max_links, max_actuators, max_sensors."
            )
        measures = [_measure(design) for design in self]
        excess = [
            sum(max(own[name] - limit, 0) / (limit or 1) for name, limit in limits.items())
            for own in measures
        ]
        goal = self.lqg_cost if max_lqg_cost is None else self.configuration_cost
        index = min(range(len(self)), key=lambda index: (excess[index], goal[index]))
        if excess[index]:
            own = measures[index]
            missed = [name for name, limit in limits.items() if own[name] > limit]
            raise ValueError(
                f"No design meets {', '.join(f'max_{name}={x:g}' for name, x in limits.items())}. "
                f"The closest, at gamma = {self.gammas[index]:.3g}, has "
                f"{', '.join(f'{name} = {own[name]:.4g}' for name in limits)}. Relax the budget, "
                f"or sweep {'lower' if 'lqg_cost' in missed else 'higher'} gammas."
            )
        return self[index]

    def plot(self, ax: plots.AxesLike = None) -> ct.ControlPlot:
        """Draw the LQG cost against the configuration cost, and the latter against gamma.

        Beside the configuration cost stands the count that it stands in for: links, or the sum of
        the ranks under `NuclearNorm`.

        Parameters
        ----------
        ax : array_like of two Axes, optional
            Where to draw them. By default, in a new figure.

        Returns
        -------
        control.ControlPlot
            The figure, its axes and their lines.
        """
        hardware, sides = self[0]._solution.hardware, _designed(self[0])
        low_rank = all(hardware[side].low_rank for side in sides)
        each = [design.ranks if low_rank else design.nonzeros for design in self]
        counts = np.array(each)[:, sides].sum(axis=1)
        ranks = " + ".join(f"rank of {'BC'[side]}" for side in sides)
        counted = f"R{ranks[1:]}" if low_rank else "Links"
        return plots.plot_tradeoff(
            self.gammas, self.lqg_cost, self.configuration_cost, counts, counted, ax
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the curve to a MAT file, which `load_design`, MATLAB and Octave open.

        Parameters
        ----------
        path : str or path-like
            Where to write. No extension is added.

        Raises
        ------
        OSError
            If the file cannot be written. An older one is then left as it was.
        """
        named = {name: getattr(self, name) for name in ("gammas", "lqg_cost", "configuration_cost")}
        for number, design in enumerate(self, 1):
            named |= {f"design{number}_B": design.B, f"design{number}_C": design.C}
            named |= variables.of_controller(design._loop, f"design{number}_controller")
        files.write(path, self, named, {})

    def _report(self) -> tuple[str, list[tuple[str, ...]]]:
        rows: list[tuple[str, ...]] = [
            ("gamma", "LQG cost", "configuration cost", *_MEASURES[1:], "status")
        ]
        for gamma, design in zip(self.gammas, self):
            costs = f"{gamma:.3g}", f"{design.lqg_cost:.5g}", f"{design.configuration_cost:.5g}"
            counts = [str(_measure(design)[name]) for name in _MEASURES[1:]]
            rows.append((*costs, *counts, design.status))
        return f"LQG trade-off: {report.counted(len(self), 'design')}", rows


def _designed(design: LQGDesign) -> list[int]:
    return [side for side, own in enumerate(design._solution.hardware) if own.is_designed]


def _measure(design: LQGDesign) -> dict[str, float]:
    devices = (len(factor.mix) for factor in design._factorizations())
    return dict(
        zip(
            _MEASURES,
            (design.lqg_cost, sum(design.nonzeros[side] for side in _designed(design)), *devices),
        )
    )
