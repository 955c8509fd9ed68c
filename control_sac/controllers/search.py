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
from .objective import Objective, Point, Task
from .poles import Rates
from .robustness import shortfalls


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
        self._task, self._optima = task._replace(rates=Rates.around(poles, task.settings)), optima
        self._plan, self._descents = plan, list[Descent]()
        self._planned = 1  # starts that are not random, and so cannot confirm each other
        # No controller undercuts the cases' own optimal ones.
        least = [loop.cost for _, loop in optima]
        self._least = max(least) if task.probabilities is None else 0.0
        if task.probabilities is not None and len(least) == len(task.cases):
            self._least = float(task.probabilities @ least)

    @property
    def best(self) -> Found | None:
        return min((own.best for own in self._descents), key=Found.rank, default=None)

    def run(self, driver: Driver) -> None:
        """`Stop` at the driver's deadline."""
        settings = self._task.settings
        count, enough = self._plan.n_starts or settings.most_starts, self._within(2 * settings.fine)
        each = (Descent(self._task, gains, enough) for gains in self._starts())
        self._descents.append(first := next(each))
        driver.progress.stage("tuning")
        first.run(settings.rough, driver)
        if not self._is_done():
            remote = driver.is_parallel and count > 2
            for _ in (self._abroad if remote else self._here)(islice(each, count - 1), driver):
                if self._is_done():
                    break
                driver.check_time()
        winner = min(self._descents, key=lambda own: own.best.rank())
        if not winner.best.growth:
            winner.run(settings.fine, driver)

    def _here(self, descents: Iterator[Descent], driver: Driver) -> Iterator[None]:
        for descent in descents:
            self._descents.append(descent)
            descent.run(self._task.settings.rough, driver)
            yield

    def _abroad(self, descents: Iterator[Descent], driver: Driver) -> Iterator[None]:
        jobs = ((own, self._task.settings.rough, driver.for_task()) for own in descents)
        for descent in driver.map(_run, jobs):
            self._descents.append(descent)
            driver.progress.advance(cost=descent.best.cost)
            yield

    def _within(self, share: float) -> float:
        """The cost that is so near to the least possible."""
        return (1 + share) * self._least

    def _is_done(self) -> bool:
        """Whether more starts are not worth their time."""
        task, found = self._task, [own.best for own in self._descents]
        settings = task.settings
        costs = sorted(own.cost for own in found if own.is_valid)
        if not costs or self._plan.n_starts:
            return bool(costs) and costs[0] <= self._within(2 * settings.fine)
        if self._plan.start is not None or costs[0] <= self._within(settings.rough):
            return True
        # On a large loop a start takes many seconds, and a random one seldom wins.
        if len(task.cases[0].plant.A) + task.structure.size >= settings.large:
            return len(found) >= 2
        # With margins a start ends while its penalty is still soft, and so less near its optimum.
        near = (10 if task.disk else 1.5) * settings.rough
        is_confirmed = len(costs) > 1 and costs[1] <= (1 + near) * costs[0]
        return is_confirmed and len(found) > self._planned

    def _starts(self) -> Iterator[Array]:
        """The user's, then truncations of optimal and detuned controllers, then random ones."""
        structure, rng = self._task.structure, np.random.default_rng(self._plan.seed)
        idle, random = self._task.settings.idle, self._task.settings.random
        if self._plan.start is not None:
            yield starts.padded(self._plan.start, self._optima[0][1], structure, idle)
        cuts = (
            starts.truncations(loop, case.plant.D, structure, idle) for case, loop in self._optima
        )
        best, *others = sorted((gains for own in cuts for gains in own), key=self._promise)
        yield best
        if self._task.disk:
            detuned = starts.detuned(*self._optima[0], structure, idle)
            if stable := [point for point in map(Objective(self._task).at, detuned) if point]:
                self._planned += 1
                yield self._most_robust(stable)
        if unlike := [gains for gains in others if starts.are_unlike(best, gains, structure)]:
            self._planned += 1
            yield unlike[0]
        while True:
            yield starts.random_start(random * best, self._optima[0][1], structure, rng)

    def _most_robust(self, points: list[Point]) -> Array:
        """The cheapest that has the margin, or else the one that is nearest to it."""
        ranked, cost = [], 0.0
        for point in sorted(points, key=lambda point: point.cost):
            # One of the same cost is the last one again, in other states.
            if point.cost > (1 + self._task.settings.rough) * cost:
                lack = shortfalls([at.loop for at in point.loops], self._task.disk).max()
                if lack <= 0:
                    return point.gains
                ranked.append((lack, cost := point.cost, point.gains))
        return min(ranked, key=lambda own: own[0])[2] if ranked else points[0].gains

    def _promise(self, gains: Array) -> tuple[float, float]:
        point = Objective(self._task).at(gains)
        return (0.0, point.cost) if point else (1.0, largest_growth(self._task, gains))


def _run(descent: Descent, tol: float, driver: Driver) -> Descent:
    with contextlib.suppress(Stop):
        descent.run(tol, driver)
    return descent
