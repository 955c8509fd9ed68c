"""The result of `lqg_configure`."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from .. import plots
from .._arguments import SMALL
from .._types import WORDS, Array, both
from ..files import results as files
from ..hardware.counting import support
from ..model.dynamics import Structure
from ..model.labels import numbered
from ..optimize.run import Outcome
from ..plots import shapes
from ..problem.devices import coordinates, is_pair
from ..problem.family import Family
from . import merge_devices, report, variables
from .base import LoopResult
from .cases import make_loops
from .records import History, Optimality, Solution, hardware_at, optimality_at

PositionsLike: TypeAlias = ArrayLike | tuple[ArrayLike | None, ArrayLike | None] | None

if TYPE_CHECKING:
    from .selection import LQGSelection
    from .tradeoff import LQGTradeoff


@dataclass(frozen=True, eq=False, repr=False)
class LQGDesign(LoopResult):
    """Actuators, sensors and their LQG controller, as `lqg_configure` returns them.

    A design is immutable and can be pickled. It unpacks as ``plant, controller``, and prints as a
    short report.

    Examples
    --------
    >>> import control_sac as sac
    >>> design = sac.lqg_configure([[0, 1], [2, -1]], (1, 0.1, 0.01, 0.1))
    >>> plant, controller = design.reduced()
    >>> plant.ninputs, plant.noutputs
    (1, 1)
    """

    _solution: Solution

    @property
    def B_coefficients(self) -> Array:
        """B itself, or its coefficients in `actuator_basis`."""
        return self._solution.hardware[0].coefficients

    @property
    def C_coefficients(self) -> Array:
        """C itself, or its coefficients in `sensor_basis`."""
        return self._solution.hardware[1].coefficients.T

    @property
    def basis_labels(self) -> tuple[list[str] | None, list[str] | None]:
        """The names of B's and of C's coefficients, or None for a side without a basis."""
        labels = both(lambda side: self._solution.hardware[side].basis_labels)
        return both(lambda side: None if (own := labels[side]) is None else list(own))

    @property
    def gamma(self) -> float | tuple[float, float]:
        """The price of hardware, or the pair (for B, for C) if they differ."""
        first, second = (side.gamma for side in self._solution.hardware)
        return first if first == second else (first, second)

    @property
    def configuration_cost(self) -> float:
        """The cost of B plus the cost of C, before gamma. A side left as it is costs nothing."""
        return sum(side.cost for side in self._solution.hardware)

    @property
    def total_cost(self) -> float:
        """The objective: the LQG cost plus gamma times the configuration cost."""
        first, second = self._solution.hardware
        return self.lqg_cost + first.gamma * first.cost + second.gamma * second.cost

    @property
    def nonzeros(self) -> tuple[int, int]:
        """The numbers of links in B and in C.

        Zeros are exact where the prox has a closed form. Otherwise an entry counts as zero below
        1e-6 of the largest.
        """
        return both(lambda side: int(self._support(side).sum()))

    @property
    def ranks(self) -> tuple[int, int]:
        """The ranks of B and C, at a relative tolerance of 1e-10, or 1e-6 as for `nonzeros`."""
        return both(lambda side: self._solution.hardware[side].rank)

    @property
    def optimality(self) -> Optimality:
        """The first-order conditions at this design."""
        return self._solution.optimality

    @property
    def status(self) -> str:
        """Why the run ended: "converged", "max_iter", "max_time", "stalled" or "stopped"."""
        return self._solution.status

    @property
    def converged(self) -> bool:
        """Whether the method's stopping test held at the returned B and C."""
        return self.status == "converged"

    @property
    def history(self) -> History:
        """The costs and the residual after each iteration of the start that won."""
        return self._solution.history

    @property
    def n_iter(self) -> int:
        """The number of those iterations."""
        return len(self.history.total_cost) - 1

    @property
    def n_evaluations(self) -> int:
        """How often the LQG cost was evaluated, over all starts."""
        return self._solution.n_evaluations

    def reduced(self) -> LQGDesign:
        """The same loop, at the same LQG cost, with the fewest devices.

        Unused devices are dropped, and the rest keep their labels. Under `NuclearNorm` the devices
        are also merged down to the rank: into new ones named ``u_mixed[i]`` and ``y_mixed[i]`` or,
        if that side has constraints, into some of the old ones. The result has its own `weights`.
        Its status, history and residuals are those of the run that made this design. Under
        `failures` no device can be spared or merged, and the design is returned as it is.

        Returns
        -------
        LQGDesign
            The smaller design.

        Raises
        ------
        ValueError
            If the loop and its cost cannot be kept.
        """
        if self._cases and any(self._cases.failures):
            return self
        factors = self._factorizations()
        loops = tuple(merge_devices.with_devices(loop, factors) for loop in self._loops)
        solution = merge_devices.solution_with_devices(self._solution, factors)
        return LQGDesign(
            loops[0], solution, _cases=self._cases and replace(self._cases, loops=loops)
        )

    def plot(self, ax: plots.AxesLike = None, *, positions: PositionsLike = None) -> ct.ControlPlot:
        """Draw B, C, the convergence and the poles; or each device's shape.

        With a basis it draws the coefficients, which are what was priced. With several cases,
        a new figure also compares their costs.

        Parameters
        ----------
        ax : array_like of Axes, optional
            Where to draw: four Axes in that order or, with positions, one for each panel. By
            default, in a new figure.
        positions : array_like or pair, optional
            One to three coordinates for each state, or for each coefficient of a basis. The gains
            of the eight strongest devices a side are then drawn over them: together on a line, and
            each in its own panel on a plate or a solid. A tuple (for B, for C) gives each side its
            own, or None to leave it out.

        Returns
        -------
        control.ControlPlot
            The figure, its axes and their lines.
        """
        if positions is not None:
            return shapes.plot_shapes(self._over(positions), ax)
        maps = both(self._heat_map)
        return self._plot_loop(maps, ax, self.history)

    def _variables(self) -> dict[str, Any]:
        return super()._variables() | variables.of_solution(self._solution)

    def _text(self) -> dict[str, Any]:
        names = zip(("actuator_basis_labels", "sensor_basis_labels"), self.basis_labels)
        bases = {name: labels for name, labels in names if labels and len(labels) <= SMALL}
        return (
            super()._text() | bases | {"status": self.status, "n_evaluations": self.n_evaluations}
        )

    def _zero_tolerance(self, side: int) -> float:
        return self._solution.hardware[side].zero_tolerance

    def _heat_map(self, side: int) -> plots.HeatMap:
        shown, own = super()._heat_map(side), self._solution.hardware[side]
        M, title = own.coefficients, f"Coefficients of {WORDS[side].matrix}"
        if own.basis_labels is not None:
            return shown._replace(M=M, rows=own.basis_labels, title=title)
        if not own.is_designed:
            return shown._replace(title=f"{shown.title}, as given")
        # A structure's forces are the lower half of B, and its displacements the upper half of C'.
        half = slice(len(M)) if side else slice(-len(M), None)
        fits = len(shown.M) == len(M) * (1 + isinstance(self._loop.plant.dynamics, Structure))
        if fits and np.allclose(M, shown.M[half], rtol=1e-12, atol=0):
            return shown._replace(M=shown.M[half], rows=shown.rows[half])
        return shown._replace(M=M, rows=numbered("basis", len(M)), title=title)

    def _over(self, positions: Any) -> dict[int, tuple[plots.HeatMap, Array]]:
        """Each side that these positions fit: its coefficients or its matrix, and their places."""
        is_split, found, sizes = is_pair(positions), {}, set()
        for side, given in enumerate(positions if is_split else (positions, positions)):
            if given is None:
                continue
            options = [self._heat_map(side), whole := super()._heat_map(side)]
            if isinstance(self._loop.plant.dynamics, Structure):  # a row for each coordinate
                n = len(whole.M) // 2
                options.append(whole._replace(M=whole.M[:n] + whole.M[n:], rows=whole.rows[:n]))
            sizes |= {len(own.M) for own in options}
            shape = np.shape(given) or (1,)
            fits = [own for count in shape for own in options if len(own.M) == count]
            if fits and (len(shape) == 1 or min(shape) <= 3):
                found[side] = fits[0], coordinates(given, "positions", side, fits[0].rows)
            elif is_split:
                found.clear()
                break
        if not found:
            counts = " or ".join(map(str, sorted(sizes))) or "some"
            raise ct.ControlDimension(
                "positions must have one to three coordinates for each state, or for each "
                f"coefficient of a basis. Give it {counts} rows."
            )
        return found

    def _support(self, side: int) -> Array:
        return support(self._solution.hardware[side].coefficients, self._zero_tolerance(side))

    def _factorizations(self) -> merge_devices.Factors:
        hardware, loops = self._solution.hardware, self._loops

        def fewest(side: int) -> merge_devices.Factorization:
            count = hardware[side].coefficients.shape[1]
            if self._cases and any(self._cases.failures):  # even a spare device is in some case
                return merge_devices.keeping(np.arange(count), count)
            active = np.unique(np.concatenate([self._active(side, loop) for loop in loops]))
            return merge_devices.factorization(loops, hardware[side], side, active)

        return both(fewest)

    def _report(self) -> tuple[str, list[tuple[str, ...]]]:
        loop, hardware = self._loop, self._solution.hardware
        steps = report.counted(self.n_iter, "iteration")
        gamma = " and ".join(f"{value:g}" for value in np.atleast_1d(self.gamma))
        rows: list[tuple[str, ...]] = [
            ("status", f"{self.status} after {steps}, residual {self.optimality.residual:.1e}"),
            ("total cost", f"{self.total_cost:.6g}"),
            self._cost_row(),
            ("configuration cost", f"{self.configuration_cost:.6g} at gamma = {gamma}"),
        ]
        for side, title, labels, active in (
            (0, "actuators", loop.inputs, self.active_actuators),
            (1, "sensors", loop.outputs, self.active_sensors),
        ):
            own = hardware[side]
            if not own.is_designed:
                rows.append((title, f"as given: {report.names(labels)}"))
                continue
            rows.append((title, f"{len(active)} of {len(labels)} in use"))
            shown, verb = self._heat_map(side), "reads" if side else "drives"
            for index in active[: report.MAX_NAMES]:
                links = report.links(shown.M[:, index], shown.rows, shown.tolerance)
                rows.append(("", f"{labels[index]} {verb} {links}"))
            rows += [("", "...")] * (len(active) > report.MAX_NAMES)
            terms = ", ".join([own.cost_description, *own.constraint_descriptions])
            links = report.counted(self.nonzeros[side], "link")
            rows.append(("BC"[side], f"{links}, rank {own.rank}, under {terms}"))
        new = " and ".join(words.matrix for words, own in zip(WORDS, hardware) if own.is_designed)
        rows.append(("controller", f"belongs to design.plant, with the new {new}"))
        return f"LQG design: {self._describe_plant()}", rows + self._loop_rows()


def make_design(family: Family, outcome: Outcome) -> LQGDesign:
    """The design at the end of a run."""
    point = outcome.best
    optimum = point.evaluation.optimum()
    if outcome.unconfirmed:
        optimum = optimum.with_accuracy(math.inf)
    plants = tuple(
        plant if term is None else plant._replace(D=term.at(point.M))
        for plant, term in zip(family.plants, point.problem.direct_terms)
    )
    loop, cases = make_loops(replace(family, plants=plants), optimum)
    solution = Solution(
        both(lambda side: hardware_at(point, side)),
        optimality_at(point, dict(zip(cases.names, cases.weights.tolist())) if cases else None),
        outcome.status,
        History(*np.array(outcome.history).T.copy()),
        outcome.n_evaluations,
    )
    return LQGDesign(loop, solution, _cases=cases)


def load_design(path: str | os.PathLike[str]) -> LQGDesign | LQGSelection | LQGTradeoff:
    """Read a result that its `save` wrote, in this release or any earlier one.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    LQGDesign, LQGSelection or LQGTradeoff
        Whichever the file holds, whole.

    Raises
    ------
    ValueError
        If the file is damaged, is not a design, or comes from a newer release. It says which.

    Examples
    --------
    >>> import tempfile
    >>> import control_sac as sac
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sac.lqg_configure([[1]], (1, 1, 1, 1)).save(f"{folder}/design.mat")
    ...     sac.load_design(f"{folder}/design.mat").converged
    True
    """
    return files.read(path)
