"""The loops of several plants and failures, which share one set of hardware."""

from dataclasses import dataclass

import numpy as np

from .. import plots
from .._types import Array, both
from ..files.schema import Immutable
from ..lqg.interface import Case, Optimum
from ..problem.family import Family
from . import report
from .merge_devices import keeping, with_devices
from .solution import Loop, make_loop


@dataclass(frozen=True, eq=False)
class Cases(Immutable):
    """Every case's loop, the first plant's with nothing lost first."""

    names: tuple[str, ...]
    loops: tuple[Loop, ...]
    weights: Array  # in the mean, or the multipliers of the worst case
    cost: float
    worst: bool  # whether that is the largest of theirs, and not the mean
    failures: tuple[int, int]

    @property
    def costs(self) -> Array:
        return np.array([loop.lqg_cost for loop in self.loops])

    def bars(self) -> plots.Cases:
        return plots.Cases(self.names, self.costs, self.cost, self.worst)

    def rows(self) -> list[tuple[str, ...]]:
        """A line of a report for each case."""
        costs, weight = self.costs, "multiplier" if self.worst else "weight"
        shown = np.sort(np.argsort(-costs, kind="stable")[: report.MAX_ROWS])
        width = max(len(self.names[index]) for index in shown)
        rows: list[tuple[str, ...]] = [("cases", f"{len(costs)}, each with its own controller")]
        for index in shown:
            mark = ", the worst" * bool(index == costs.argmax())
            figures = f"cost {costs[index]:.6g}, {weight} {self.weights[index]:.3g}{mark}"
            rows.append(("", f"{self.names[index]:{width}}  {figures}"))
        more = f"and {report.counted(len(costs) - len(shown), 'cheaper case')}"
        return rows + [("", more)] * (len(shown) < len(costs))


def make_loops(family: Family, optimum: Optimum) -> tuple[Loop, Cases | None]:
    """The first case's loop, and all the cases unless the user gave a lone plant that is whole."""
    if not (optimum.cases or family.members.is_plural):
        return make_loop(family.plants[0], optimum), None
    each, combination = optimum.cases or (Case(0, ((), ()), 1.0, optimum),), family.combination
    names = tuple(family.case_names.name(case.plant, case.lost) for case in each)
    loops = tuple(
        _surviving(make_loop(family.plants[case.plant], case.optimum), case) for case in each
    )
    weights = np.array([case.weight for case in each])
    return loops[0], Cases(
        names, loops, weights, optimum.cost, combination.worst, combination.failures
    )


def _surviving(loop: Loop, case: Case) -> Loop:
    """The loop without its lost devices. A system needs one, so the last stays, as a zero."""
    if not any(case.lost):
        return loop
    counts = len(loop.inputs), len(loop.outputs)
    kept = both(lambda side: np.setdiff1d(range(counts[side]), case.lost[side][: counts[side] - 1]))
    return with_devices(loop, both(lambda side: keeping(kept[side].astype(int), counts[side])))
