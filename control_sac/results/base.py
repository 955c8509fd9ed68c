"""What a design and a selection have in common."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from .._arguments import frozen, suggestion
from .._types import Array, both
from ..files import results as files
from ..files.schema import Immutable, stored
from ..hardware.counting import support
from ..model.margins import Margins
from ..problem.diagnosis import pole_name
from ..problem.weights import LQGWeights, weights_of
from . import performance, plots, report, systems, variables
from .cases import Cases
from .running import Running
from .solution import Loop


@dataclass(frozen=True, eq=False, repr=False)
class LoopResult(Immutable, Running, ABC):
    """A plant and its LQG controller. Each access to a system builds a fresh one."""

    _loop: Loop
    _cases: Cases | None = field(default=None, kw_only=True)

    def __iter__(self) -> Iterator[ct.StateSpace]:
        return iter((self.plant, self.controller))

    def __repr__(self) -> str:
        return report.as_text(*self._report())

    def _repr_html_(self) -> str:
        return report.as_html(*self._report())

    @abstractmethod
    def _report(self) -> tuple[str, list[tuple[str, ...]]]:
        """A title, and rows of a table."""

    def _zero_tolerance(self, side: int) -> float:
        return 0.0

    @property
    def plant(self) -> ct.StateSpace:
        """The plant with its actuators and sensors, and their dynamics, from u to y."""
        return systems.plant(self._loop)

    @property
    def controller(self) -> ct.StateSpace:
        """The controller from y to u, for ``ct.feedback(plant, controller, sign=1)``."""
        return systems.controller(self._loop)

    @property
    def servo(self) -> ct.StateSpace | None:
        """With `track`, the controller from the set points and then y, to u. Otherwise None."""
        return systems.servo(self._loop) if self._loop.plant.tracked else None

    @property
    def closed_loop(self) -> ct.StateSpace:
        """The loop from the noises (w, v) to (x, u, y, z). A large mesh's has no x."""
        return systems.closed_loop(self._loop)

    @property
    def B(self) -> Array:
        """The actuator matrix, states by actuators."""
        return self._loop.matrices["B"]

    @property
    def C(self) -> Array:
        """The sensor matrix, sensors by states."""
        return self._loop.matrices["C"]

    @property
    def K(self) -> Array:
        """The regulator's gain, with poles ``eig(A - B K)``."""
        return self._loop.matrices["K"]

    @property
    def KI(self) -> Array | None:
        """With `track`, the gain on the integrators: ``u = -K xhat - KI xi``. Otherwise None."""
        return self._loop.matrices["KI"] if self._loop.plant.tracked else None

    @property
    def L(self) -> Array:
        """The estimator's gain (in discrete time, the predictor's), with poles ``eig(A - L C)``."""
        return self._loop.matrices["L"]

    @cached_property
    def P(self) -> Array:
        """The regulator's Riccati solution."""
        return frozen(self._loop.riccati_solution(0))

    @cached_property
    def X(self) -> Array:
        """The estimator's Riccati solution: the covariance of its (prediction) error."""
        return frozen(self._loop.riccati_solution(1))

    @cached_property
    def weights(self) -> LQGWeights:
        """The weights as used, at their full sizes. They go with `plant`, or with a mesh."""
        return weights_of(self._loop.plant) if self._loop.plant.is_mesh else self._loop.weights

    @property
    def estimator(self) -> str:
        """Either "delayed" or "current"."""
        return "current" if self._loop.plant.current else "delayed"

    @property
    def lqg_cost(self) -> float:
        """The stationary mean of ``x'Qx + u'Ru + 2 x'Nu``, combined over the `cases`.

        Under `RMSLimits` it is the square of `utilization`.
        """
        return self._cases.cost if self._cases else self._loop.lqg_cost

    @property
    def utilization(self) -> float | None:
        """Under `RMSLimits`, the largest RMS over its limit in any case. Otherwise None."""
        return None if self._loop.plant.limits is None else math.sqrt(self.lqg_cost)

    @property
    def cases(self) -> CaseResults:
        """The loop of each plant and each loss of devices, by name. Each has its own controller."""
        lone = Cases(("nominal",), (self._loop,), np.ones(1), self.lqg_cost, False, (0, 0))
        return CaseResults(self._cases or lone)

    @property
    def _loops(self) -> tuple[Loop, ...]:
        return self._cases.loops if self._cases else (self._loop,)

    @property
    def accuracy(self) -> float:
        """The estimated relative error of `lqg_cost`. NaN in a result of file format 1."""
        return max(loop.accuracy for loop in self._loops)

    @property
    def active_actuators(self) -> Array:
        """Indices of the actuators in use: the nonzero rows of K."""
        return self._active(0, self._loop)

    @property
    def active_sensors(self) -> Array:
        """Indices of the sensors in use: the nonzero columns of L."""
        return self._active(1, self._loop)

    @property
    def rms(self) -> dict[str, float]:
        """The stationary RMS of each output of `closed_loop`, by label.

        In continuous time y is without its white noise. A signal that drifts has an infinite RMS.
        """
        return dict(zip(systems.closed_loop_signals(self._loop)[1], self._rms.tolist()))

    @cached_property
    def _rms(self) -> Array:
        return performance.rms(self._loop)

    @cached_property
    def open_loop_cost(self) -> float:
        """The cost with no controller: infinite if the plant is not stable, and with `track`."""
        return performance.open_loop_cost(self._loop)

    def margins(self, controller: ct.LTI | None = None) -> Margins:
        """The disk margins of the loop, for all active actuators at once, and all active sensors.

        They are those of `control.disk_margins` at skew 0, for the loop gains ``-K P`` and
        ``-P K``, on frequencies that resolve every pole of the loop however lightly it is damped.

        Parameters
        ----------
        controller : StateSpace or TransferFunction, optional
            Another controller, from y to u. Its margins are the least over the `cases`, and zero
            if one is not stable. A digital one is judged on the plant sampled at its rate.

        Returns
        -------
        Margins
            Its ``input`` and ``output`` each have ``disk``, ``gain`` in dB and ``phase`` in
            degrees. The loop stays stable while each channel's gain, or each one's phase, is off
            by less than that.

        Examples
        --------
        >>> import control as ct
        >>> import control_sac as sac
        >>> choice = sac.lqg_select(ct.ss(1, 1, 1, 0), (1, 1, 1, 1), n_actuators=1, n_sensors=1)
        >>> round(choice.margins().input.gain, 2)
        3.65
        """
        return self._margins if controller is None else self._margins_of(controller)

    @cached_property
    def _margins(self) -> Margins:
        return performance.margins(self._loop, (self.active_actuators, self.active_sensors))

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
        named = variables.of_loop(self._loop, self.weights) | {"lqg_cost": self.lqg_cost}
        named |= {"utilization": self.utilization}
        for number, loop in enumerate(self._cases.loops if self._cases else (), 1):
            named |= variables.of_controller(loop, f"case{number}_controller")
        return named | {"case_costs": self._cases and self._cases.costs}

    def _text(self) -> dict[str, Any]:
        return variables.text_of(self._loop) | {"cases": list(self.cases)}

    def _active(self, side: int, loop: Loop) -> Array:
        own = loop.matrices
        gains = np.vstack([own["L"], loop.F]).T if side else np.hstack([own["K"], loop.F])
        used = support(gains, self._zero_tolerance(side)).any(axis=1)
        if loop.plant.tracked:
            used |= (
                loop.plant.integration.any(axis=0)
                if side
                else support(own["KI"], self._zero_tolerance(0)).any(axis=1)
            )
        return np.flatnonzero(used)

    def _heat_map(self, side: int) -> plots.HeatMap:
        loop = self._loop
        M, devices = (self.C.T, loop.outputs) if side else (self.B, loop.inputs)
        title = "Sensors C" if side else "Actuators B"
        return plots.HeatMap(M, self._zero_tolerance(side), loop.plant.states, devices, title)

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
        if tracked := loop.plant.tracked:
            rows.append(("tracks", report.names([loop.outputs[index] for index in tracked])))
        if loop.compact is not None:
            sizes = f"controller of {len(loop.compact.A)} states, plant of {loop.dense.order}"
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
        if 1 < len(self._loops) <= performance.CHEAP_CASES:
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
        return plots.plot_loop(self._loop, both(self._heat_map), None, ax)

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
        return plots.plot_cases(self._cases, ax)
