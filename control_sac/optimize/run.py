"""One start's run, which every solver works in: limits, history and the best design so far."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Pair, both
from ..driver import Driver, Stop
from ..hardware.counting import without_negligible
from ..linalg import small
from ..lqg.interface import EvaluationFailed, Evaluator
from ..problem.design import DesignProblem
from .point import Objective, Point
from .settings import Settings


@dataclass
class Outcome:
    """The end of a run."""

    best: Point
    status: str
    history: list[tuple[float, float, float]]  # total, LQG cost and residual
    n_evaluations: int
    unconfirmed: bool  # whether the accurate evaluation of the best point failed
    evaluator: Evaluator  # the one that the best point came from


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, on its way up with the work so far."""

    def __init__(self, outcome: Outcome | None = None) -> None:
        super().__init__()
        self.outcome = outcome


Observer = Callable[[int, Point], None]


class Run(Objective):
    """One start's descent. Solvers `evaluate` trial points and `record` each iterate."""

    best: Point
    unconfirmed = False
    _refinements = 0

    def __init__(
        self,
        problem: DesignProblem,
        evaluator: Evaluator,
        settings: Settings,
        driver: Driver,
        observer: Observer | None = None,
    ) -> None:
        super().__init__(problem, evaluator, settings)
        self.driver, self._observer = driver, observer
        self.history: list[tuple[float, float, float]] = []

    def begin(self, start: Point, shown: Point | None = None) -> None:
        """Set out from a feasible start. History opens with `shown`, which need not be."""
        self.best = start
        self._ceiling = self.settings.runaway * max(
            *self.evaluator.hints.natural_gains, *map(small.norm, start.M)
        )
        self._log(shown or start)

    def require(self, M: Pair, near: Point | None = None) -> Point:
        if self.history:  # a run must have a start to return, however late it is
            self.driver.check_time()
        return super().require(M, near)

    def record(self, point: Point) -> None:
        """Count an iteration that reached this feasible point."""
        iteration = len(self.history)
        if iteration > self.settings.max_iter:
            raise Stop("max_iter")
        if point.beats(self.best):
            self.best = point
        self._log(self.best)
        if self._observer is not None:
            try:
                self._observer(iteration, self.best)
            except StopIteration:
                raise Stop("stopped") from None
        if max(map(small.norm, self.best.M)) > self._ceiling:
            raise Stop("stalled")

    def refine(self) -> bool:
        """Evaluate the best point again, and all later ones, more accurately.

        False if that is accurate enough for a report already, or cannot be done.
        """
        if self.driver.is_late and self.evaluator.hints.is_projected:
            return False  # finer models take long, and the result's accuracy tells what it lacks
        self._refinements += 1
        if self._refinements > self.settings.max_refinements:
            self.unconfirmed = True
            return False
        if (exact := self.evaluator.refined([self.best.evaluation])) is self.evaluator:
            return False
        try:
            evaluation = exact.evaluate(self.best.M, self.best.evaluation)
        except EvaluationFailed:
            # The rough evaluation is all there is, and its result must say so.
            self.unconfirmed = True
            return False
        self.evaluator, self.unconfirmed = exact, False
        self.n_evaluations += 1
        vars(self).pop("open_loop", None)
        self._amend(Point(self.best.problem, self.best.M, evaluation))
        return True

    def _zero_negligible(self) -> None:
        """Zero the best point's entries that have faded to mere rounding, unless they matter.

        They would count as links, and make SciPy's Riccati solvers return nonsense as they balance.
        """
        best, tol = self.best, self.settings.tol
        kept = both(lambda side: without_negligible(best.M[side], best.M[side]))
        if all(np.count_nonzero(M) == np.count_nonzero(new) for M, new in zip(best.M, kept)):
            return
        M = both(lambda side: self.problem.penalties[side].box.project(kept[side]))
        with contextlib.suppress(EvaluationFailed):
            point = Point(best.problem, M, super().require(M, best).evaluation)
            if point.total <= best.total + best.noise and not best.residual < tol <= point.residual:
                self._amend(point)

    def _amend(self, point: Point) -> None:
        """Replace the best point without counting an iteration."""
        self.best = point
        self.history.pop()
        self._log(point)

    def _log(self, point: Point) -> None:
        self.history.append((point.total, point.lqg_cost, point.residual))

    def drive(self, solver: Callable[["Run"], str]) -> Outcome:
        """Run a solver, which returns a status, until it ends or is stopped."""
        try:
            status = solver(self)
        except Stop as stop:
            status = stop.status
        except KeyboardInterrupt:
            raise Interrupted(self.outcome("stopped")) from None
        while self.refine():
            pass
        self._zero_negligible()
        return self.outcome(status)

    def outcome(self, status: str) -> Outcome:
        """The run as it stands."""
        return Outcome(
            self.best, status, self.history, self.n_evaluations, self.unconfirmed, self.evaluator
        )
