"""How a result is reported, drawn and saved, and its cases, which are results too."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from .. import plots
from .._arguments import suggestion
from .._types import both
from ..files import results as files
from ..files.schema import stored
from ..linalg.work import LARGE_ORDER
from ..model.labels import pole_name
from . import performance, report, systems, variables
from .cases import Cases
from .members import Members


@dataclass(frozen=True, eq=False, repr=False)
class LoopResult(Members, ABC):
    """What a design, a selection and each of their cases have in common."""

    def __repr__(self) -> str:
        return report.as_text(*self._report())

    def _repr_html_(self) -> str:
        return report.as_html(*self._report())

    @abstractmethod
    def _report(self) -> tuple[str, list[tuple[str, ...]]]:
        """A title, and rows of a table."""

    @property
    def cases(self) -> CaseResults:
        """The loop of each plant and each loss of devices, by name. Each has its own controller."""
        lone = Cases(("nominal",), (self._loop,), np.ones(1), self.lqg_cost, False, (0, 0))
        return CaseResults(self._cases or lone)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a MAT file, which `load_design`, MATLAB and Octave open.

        The file appears whole or not at all.

        Parameters
        ----------
        path : str or path-like
            Where to write. No extension is added.

        Raises
        ------
        OSError
            If the file cannot be written, or the path names something other than a regular file.
            Whatever was there is then left as it was.
        """
        files.write(path, self, self._variables(), self._text())

    def _variables(self) -> dict[str, Any]:
        named = variables.of_loop(self._loop) | {"lqg_cost": self.lqg_cost}
        named |= {"utilization": self.utilization}
        for number, loop in enumerate(self._cases.loops if self._cases else (), 1):
            named |= variables.of_controller(loop, f"case{number}_controller")
        return named | {"case_costs": self._cases and self._cases.costs}

    def _text(self) -> dict[str, Any]:
        return variables.text_of(self._loop) | {"cases": list(self.cases)}

    def _heat_map(self, side: int) -> plots.HeatMap:
        loop = self._loop
        M, devices = (self.C.T, loop.outputs) if side else (self.B, loop.inputs)
        title = "Sensors C" if side else "Actuators B"
        return plots.HeatMap(M, self._zero_tolerance(side), loop.plant.states, devices, title)

    def _plot_loop(
        self, maps: tuple[plots.HeatMap, plots.HeatMap], ax: plots.AxesLike, history: Any = None
    ) -> ct.ControlPlot:
        loop, own = self._loop, self._loop.system
        A, B, _, K, L = loop.innovations[:5]
        estimator = own.A - L[: loop.order] @ own.C
        poles = plots.Poles(own.A, A - B @ K, estimator, loop.plant.discrete)
        return plots.plot_loop(
            poles, maps, history, ax, self._cases.bars() if self._cases else None
        )

    def _cost_row(self) -> tuple[str, ...]:
        known = "" if np.isnan(self.accuracy) else f", accuracy {max(self.accuracy, 1e-15):.0e}"
        over = ""
        if self._cases and len(self._cases.names) > 1:
            over = f", the {'worst' if self._cases.worst else 'mean'} of the cases"
        if (share := self.utilization) is not None:
            verdict = "the limits are met" if share <= 1 else "THE LIMITS ARE NOT MET"
            return "utilization", f"{share:.4g}{over}: {verdict}"
        return "LQG cost", f"{self.lqg_cost:.6g}{over}{known}"

    def _loop_rows(self) -> list[tuple[str, ...]]:
        """What the report says of the closed loop, whichever way its devices were found."""
        loop, rows = self._loop, list[tuple[str, ...]]()
        if len(loop.drift):
            names = report.names([pole_name(complex(pole)) for pole in loop.drift])
            rows.append(
                ("drift", f"{report.counted(len(loop.drift), 'mode')} left alone, at {names}")
            )
        if followed := systems.set_points(loop.plant):
            rows.append(("tracks", report.names(followed)))
        if loop.compact is not None:
            sizes = f"controller of {len(loop.compact.A)} states, plant of {self.plant.nstates}"
            rows.append(("reduced models", f"{sizes}; B, C, K and L span the whole mesh"))
        rows += self._performance_rows()
        return rows + (self._cases.rows() if self._cases and len(self._cases.names) > 1 else [])

    def _performance_rows(self) -> list[tuple[str, ...]]:
        """Those that are quick to compute. One that rounding defeats gives the reason instead."""
        loop, rows = self._loop, list[tuple[str, ...]]()
        if loop.plant.limits is not None and len(self._loops) > 1:  # the worst case decides
            name, worst = max(self.cases.items(), key=lambda item: item[1].lqg_cost)
            return [("in the case", name), *worst._performance_rows()]
        active, is_cheap = (self.active_actuators, self.active_sensors), performance.is_cheap(loop)
        parts: dict[str, Callable[[], report.Rows]] = {}
        if is_cheap or loop.open_loop_cost is not None:
            parts["open loop"] = lambda: performance.open_loop_rows(loop, self.open_loop_cost)
        if loop.plant.limits is not None:
            parts["RMS"] = lambda: performance.limit_rows(
                performance.limited_signals(loop, self._rms)
            )
        elif is_cheap:
            parts["RMS"] = lambda: performance.rms_rows(loop, self._rms, active)
        if is_cheap and all(0 < len(side) <= performance.CHEAP_CHANNELS for side in active):
            parts["margins"] = self._margin_rows
        for title, part in parts.items():
            try:
                rows += part()
            except np.linalg.LinAlgError as error:
                rows.append((title, f"not available. {error}"))
        if rows and len(self._loops) > 1:
            assert self._cases is not None
            rows.insert(0, ("in the case", self._cases.names[0]))
        return rows

    def _binding(self) -> list[str]:
        """Under limits, the signals that decide the utilization, in the worst case."""
        worst = max(self._loops, key=lambda loop: loop.lqg_cost)
        return performance.binding(performance.limited_signals(worst, performance.rms(worst)))

    def _margin_rows(self) -> report.Rows:
        """Those of the first case and, if another's are thinner, of the worst."""
        rows = performance.margin_rows(self.margins())
        if 1 < len(self._loops) <= LARGE_ORDER / self._loop.order:
            each = {name: case.margins() for name, case in self.cases.items()}
            name = min(each, key=lambda name: min(each[name]))
            if min(each[name]) < min(self.margins()):
                worst = performance.margin_rows(each[name])
                rows = [rows[0], ("worst margins", f"{worst[0][1]}, in {name}"), *worst[1:]]
        return rows

    def _describe_plant(self) -> str:
        dt = self._loop.plant.dt
        period = "" if dt is True else f", dt = {dt:g}" if dt else ""
        time = f"discrete time{period}, {self.estimator} estimator" if dt else "continuous time"
        return f"{report.counted(len(self.B), 'state')}, {time}"


@dataclass(frozen=True, eq=False, repr=False)
class CaseResult(LoopResult):
    """One of a result's `cases`: a plant with the devices that survive, and its own controller."""

    _name: str

    def plot(self, ax: plots.AxesLike = None) -> ct.ControlPlot:
        """Draw B, C, and the open- and closed-loop poles, in three Axes or a new figure."""
        return self._plot_loop(both(self._heat_map), ax)

    def _report(self) -> tuple[str, list[tuple[str, ...]]]:
        loop = self._loop
        devices = [
            ("actuators", report.names(loop.inputs)),
            ("sensors", report.names(loop.outputs)),
        ]
        title = f"LQG case {self._name!r}: {self._describe_plant()}"
        return title, [self._cost_row(), *devices, *self._loop_rows()]


@stored
class CaseResults(Mapping[str, CaseResult]):
    """A result's `cases`, by name. They print as a table."""

    def __init__(self, cases: Cases) -> None:
        self._cases, self._loops = cases, dict(zip(cases.names, cases.loops))

    def __getitem__(self, name: str) -> CaseResult:
        if name not in self._loops:
            raise KeyError(f"There is no case {name!r}.{suggestion(name, self._loops)}")
        return CaseResult(self._loops[name], name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._loops)

    def __len__(self) -> int:
        return len(self._loops)

    def __repr__(self) -> str:
        return report.as_text("LQG cases", self._cases.rows())

    def plot(self, ax: plots.AxesLike = None) -> ct.ControlPlot:
        """Draw a bar for each case's cost, in one Axes or a new figure."""
        return plots.plot_cases(self._cases.bars(), ax)
