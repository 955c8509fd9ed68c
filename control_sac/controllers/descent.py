"""From one start to a locally best controller: first stability, then the cost and the margins.

The work goes in rounds. Each chooses a good realization, takes the Hessian there, and makes a few
BFGS steps from it. Between rounds the multipliers of the worst case and of the margins move.
"""

import math
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array
from ..driver import Driver
from ..linalg.small import TINY
from ..model.closed_loop import close_loop
from . import bfgs
from .derivatives import as_controller
from .objective import Objective, Point, Task
from .poles import Rates
from .robustness import Multipliers, shortfalls

MOST_ENTRIES = 4000  # the Hessian and its factors then take a gigabyte


class Found(NamedTuple):
    """A controller, with its true cost and margin."""

    gains: Array
    cost: float = math.inf
    shortfall: float = math.inf  # the logarithm of the margin asked for over the margin reached
    growth: float = 0.0  # if it is not stable: the largest real part, or log radius, of a pole

    @property
    def is_valid(self) -> bool:
        return not self.growth and self.shortfall <= 0

    def rank(self) -> tuple[float, float, float]:
        """Lower is better: stability comes first, and the margin before the cost."""
        return self.growth, max(self.shortfall, 0.0), self.cost


class Descent:
    """One start's progress. `best` is valid at any moment, so the work may be cut short."""

    def __init__(self, task: Task, gains: Array, enough: float = 0.0) -> None:
        """It ends at once at a cost that is low `enough`."""
        self._task, self._gains, self._enough = task, gains, enough
        self._shares: Array | None = None  # the worst case's multipliers
        self._margins = (
            Multipliers(task.disk, len(task.cases), task.settings) if task.disk else None
        )
        self.best = Found(gains, growth=math.inf)

    def run(self, tol: float, driver: Driver) -> None:
        """Go on until a round gains less than this share of the cost."""
        point = Objective(self._task, self._shares).at(self._gains) or self._stabilize(driver)
        if point is None:
            return
        lacks, margins, settings = self._keep(point), self._margins, self._task.settings
        if margins:
            margins.begin(lacks)
        for _ in range(settings.rounds):
            if self.best.is_valid and self.best.cost <= self._enough:
                return
            steps = settings.steps_with_margins if margins else settings.steps
            point, gain = _round(point, self._objective, steps, tol, driver)
            self._gains = point.gains
            if self._task.probabilities is None:
                self._shares, gain = point.shares, max(gain, point.gap)
            # The margins are verified, and their multipliers moved, once the steps have slowed.
            if not margins or gain < max(tol, point.penalty / 10):
                lacks = self._keep(point)
                settled = not margins or margins.update(lacks, point.penalty, tol)
                if settled and (gain < tol or lacks.max() > 0):
                    return
            driver.progress.advance(cost=point.cost)
        self._keep(point)

    def _objective(self, point: Point) -> Objective:
        penalties = (
            self._margins.penalties([at.loop for at in point.loops]) if self._margins else ()
        )
        return Objective(self._task, self._shares, penalties)

    def _keep(self, point: Point) -> Array:
        """Keep the point if it is the best, and give the shortfall of each of its margins."""
        lacks = np.zeros(1)
        if self._margins:
            lacks = shortfalls([at.loop for at in point.loops], self._task.disk)
        found = Found(point.gains, point.cost, float(lacks.max()))
        self.best = min(self.best, found, key=Found.rank)
        return lacks

    def _stabilize(self, driver: Driver) -> Point | None:
        """Tune on a loop whose poles are shifted until it is stable, and take the shift back.

        The cost grows without bound at the shifted boundary, so lowering it moves the poles away.
        The gap to that boundary narrows for as long as the worst pole stays put.
        """
        task, gains, settings = self._task, self._gains, self._task.settings
        share = settings.widest_gap
        mean, aim = np.full(len(task.cases), 1 / len(task.cases)), math.inf
        for _ in range(settings.rounds):
            growth = max(largest_growth(task, gains), TINY)  # or stable by less than rounding
            self.best = min(self.best, Found(gains, growth=growth), key=Found.rank)
            share = min(2 * share, settings.widest_gap) if growth < aim else share / 4
            if share < settings.narrowest_gap or growth == math.inf:
                break
            gap = share * (growth + task.rates.slow)
            shift, aim = growth + gap, min(aim, growth - gap / 3)
            rates = Rates(gap, task.rates.fast, settings.push)
            cases = tuple(case.shifted(shift) for case in task.cases)
            shifted = Objective(
                task._replace(cases=cases, probabilities=mean, disk=0.0, rates=rates)
            )
            if (point := shifted.at(_shifted(task, gains, shift))) is None:
                break
            point, _ = _round(point, lambda at: at.objective, settings.steps, 0.0, driver)
            gains = task.structure.conformed(_shifted(task, point.gains, -shift))
            driver.progress.advance(growth=growth)
            if point := Objective(task).at(gains):
                return point
        return None


def _round(
    point: Point, objective_at: Callable[[Point], Objective], steps: int, tol: float, driver: Driver
) -> tuple[Point, float]:
    """The point after one round of steps, and by how much the objective has fallen."""
    task = point.objective.task
    gains, free = task.structure.realized(point.gains, *point.gramians())
    if not free.any():
        return point, 0.0
    if free.sum() > MOST_ENTRIES:
        raise ValueError(
            f"The controller would have {free.sum()} entries to tune, and the limit is "
            f"{MOST_ENTRIES}. Lower order, give blocks, or use fewer devices."
        )
    if (moved := Objective(task).at(gains)) is None:  # the change of states has lost its digits
        moved, gains = point, point.gains
    objective = objective_at(moved)
    point = first = moved.under(objective)
    neutral = task.structure.similarities(gains, free)
    try:
        own = bfgs.round_basis(point.hessian(free), point.gradient[free.ravel()], neutral)
    except LinAlgError:  # gains so large that the loop's modes are lost in rounding
        return point, 0.0
    basis = np.zeros((gains.size, own.shape[1]))
    basis[free.ravel()] = own

    def evaluate(change: Array) -> Point | None:
        driver.check_time()
        return objective.at(gains + change.reshape(gains.shape))

    # A Hessian costs more as the entries grow, and is then worth more steps.
    for lower in islice(bfgs.steps(evaluate, first, basis), steps + len(own) // 25):
        point, gain = lower, point.value - lower.value
        if gain < tol / 100:
            break
    return point, first.value - point.value


def largest_growth(task: Task, gains: Array) -> float:
    """The largest real part, or log radius, among the poles of all the cases' loops."""
    controller = as_controller(gains, task.structure.size)
    try:
        loops = [close_loop(case.plant, controller) for case in task.cases]
        poles = np.concatenate([np.linalg.eigvals(loop.A) for loop in loops])
    except LinAlgError:
        return math.inf
    return float(np.log(np.abs(poles).max() or 1e-300) if task.structure.dt else poles.real.max())


def _shifted(task: Task, gains: Array, shift: float) -> Array:
    """The controller with its poles moved as `Case.shifted` moves the plant's."""
    gains, k = gains.copy(), task.structure.size
    if task.structure.dt:
        gains[:k] *= math.exp(-shift)
    else:
        gains[:k, :k] -= shift * np.eye(k)
    return gains
