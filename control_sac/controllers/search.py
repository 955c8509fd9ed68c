"""The best controller of a structure that several starts lead to, on dense plants."""

import contextlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..driver import Driver, Stop
from ..lqg.innovations import Innovations
from ..model.closed_loop import Controller
from . import starts
from .cases import Case
from .descent import Descent, Found, largest_growth
from .objective import Objective, Task
from .poles import Rates

# The share of the cost that a round must gain: while starts are compared, and then for the best.
ROUGH, FINE = 2e-3, 1e-5
MOST_STARTS = 8  # unless the user has given a number


class Plan(NamedTuple):
    """How to search, whatever the task."""

    n_starts: int | None  # None: until two starts agree on the least cost
    seed: int
    start: Controller | None = None


class Search:
    """Descents from several starts. `best` is valid at any moment, so they may be cut short."""

    def __init__(self, task: Task, optima: Sequence[tuple[Case, Innovations]], plan: Plan) -> None:
        """`optima` holds the optimal loops of some of the cases."""
        poles = np.concatenate([starts.poles(loop) for _, loop in optima])
        self._task, self._optima = task._replace(rates=Rates.around(poles)), optima
        self._plan, self._descents = plan, list[Descent]()
        self._planned = 1  # starts that are not random, and so cannot confirm each other
        self._enough = (1 + 2 * FINE) * optima[0][1].cost if len(task.cases) == 1 else 0.0

    @property
    def best(self) -> Found | None:
        return min((own.best for own in self._descents), key=Found.rank, default=None)

    def run(self, driver: Driver) -> None:
        """`Stop` at the driver's deadline."""
        count = self._plan.n_starts or MOST_STARTS
        each = (Descent(self._task, gains, self._enough) for gains in self._starts())
        self._descents.append(first := next(each))
        driver.progress.stage("tuning")
        first.run(ROUGH, driver)
        if not self._is_done():
            remote = driver.is_parallel and count > 2
            for _ in (self._abroad if remote else self._here)(islice(each, count - 1), driver):
                if self._is_done():
                    break
                driver.check_time()
        winner = min(self._descents, key=lambda own: own.best.rank())
        if not winner.best.growth:
            winner.run(FINE, driver)

    def _here(self, descents: Iterator[Descent], driver: Driver) -> Iterator[None]:
        for descent in descents:
            self._descents.append(descent)
            descent.run(ROUGH, driver)
            yield

    def _abroad(self, descents: Iterator[Descent], driver: Driver) -> Iterator[None]:
        for descent in driver.map(_run, ((own, driver.for_task()) for own in descents)):
            self._descents.append(descent)
            driver.progress.advance(cost=descent.best.cost)
            yield

    def _is_done(self) -> bool:
        """Whether the best is the LQG optimum or, with no number of starts, has been met twice."""
        costs = sorted(own.best.cost for own in self._descents if own.best.is_valid)
        if not costs or self._plan.n_starts:
            return bool(costs) and costs[0] <= self._enough
        # With margins a start ends while its penalty is still soft, and so less near its optimum.
        near = 1 + ROUGH * (10 if self._task.disk else 1.5)
        is_confirmed = len(costs) > 1 and len(self._descents) > self._planned and costs[1] <= near * costs[0]
        return is_confirmed or costs[0] <= self._enough or self._plan.start is not None

    def _starts(self) -> Iterator[Array]:
        """The user's, then the most promising truncation, and then random ones."""
        structure, rng = self._task.structure, np.random.default_rng(self._plan.seed)
        if self._plan.start is not None:
            yield starts.padded(self._plan.start, self._optima[0][1], structure)
        cuts = (starts.truncations(loop, case.plant.D, structure) for case, loop in self._optima)
        best, *others = sorted((gains for own in cuts for gains in own), key=self._promise)
        yield best
        if unlike := [gains for gains in others if starts.are_unlike(best, gains, structure)]:
            self._planned += 1
            yield unlike[0]
        while True:
            yield starts.random_start(best, self._optima[0][1], structure, rng)

    def _promise(self, gains: Array) -> tuple[float, float]:
        point = Objective(self._task).at(gains)
        return (0.0, point.cost) if point else (1.0, largest_growth(self._task, gains))


def _run(descent: Descent, driver: Driver) -> Descent:
    with contextlib.suppress(Stop):
        descent.run(ROUGH, driver)
    return descent
