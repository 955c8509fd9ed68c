"""From a checked problem to its best outcome: one start or several, by either method."""

from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from .._errors import warn
from .._types import Pair
from ..driver import Driver
from ..driver.runtime import numerics
from ..lqg.interface import Evaluator
from ..problem.design import DesignProblem
from . import admm, search
from .point import Point
from .run import Interrupted, Observer, Outcome, Run
from .settings import Settings
from .starts import given_start, random_start


class Plan(NamedTuple):
    """How to solve, whatever the problem."""

    settings: Settings
    admm: admm.Options | None  # None for the default method
    n_starts: int
    seed: int


class Job(NamedTuple):
    """All that a start needs, wherever it runs."""

    problem: DesignProblem
    evaluator: Evaluator
    plan: Plan
    driver: Driver

    def new_run(self, observer: Observer | None = None) -> Run:
        # ADMM's line search compares costs to their last digits.
        evaluator = self.evaluator.refined() if self.plan.admm else self.evaluator
        return Run(self.problem, evaluator, self.plan.settings, self.driver, observer)

    def for_task(self) -> "Job":
        return self._replace(driver=self.driver.for_task())


class CallbackFailed(Exception):
    """Carries an error of the user's callback past the handler for failed starts."""


Prepared = tuple[Run, Callable[[Run], str]]  # a run at its start, and the solver to drive it with


def prepare(job: Job, index: int, observer: Observer | None = None) -> Prepared:
    """One start. The first is the user's, else the system's B and C, else random like the rest."""
    problem, plan = job.problem, job.plan
    run, rng = job.new_run(observer), np.random.default_rng([plan.seed, index])
    # B = 0 is stationary, so a start with no devices is no start.
    B0, C0 = (M if M is not None and M.any() and not index else None for M in problem.given)
    if B0 is not None and C0 is not None:
        return _begin(run, plan, rng, given_start(run, (B0, C0), rng), (B0, C0), beyond=False)
    if not index and (own := problem.installed) is not None:
        raw = own[0] if B0 is None else B0, own[1] if C0 is None else C0
        first, second = run.project(raw)
        if first.any() and second.any() and (start := run.evaluate((first, second))):
            return _begin(run, plan, rng, start, raw, beyond=True, second_start=True)
    start = random_start(run, rng, (B0, C0))
    return _begin(run, plan, rng, start, start.M, beyond=True)


def resume(job: Job, M: Pair) -> Outcome:
    """The descent from a feasible, stabilizing design that was made for another price."""
    run, rng = job.new_run(), np.random.default_rng(job.plan.seed)
    _, solver = _begin(run, job.plan, rng, run.require(M), M, beyond=False)
    return run.drive(solver)


def _begin(
    run: Run,
    plan: Plan,
    rng: np.random.Generator,
    start: Point,
    raw: Pair,
    beyond: bool,
    second_start: bool = False,
) -> Prepared:
    """Set out from `start`, the feasible point nearest to `raw`."""
    if (options := plan.admm) is None:
        run.begin(start)
        return run, lambda run: search.solve(run, rng, beyond, second_start)
    # The paper sets out from B0 and C0 as they are, inside the constraints or not.
    origin = start if all(map(np.array_equal, raw, start.M)) else run.evaluate(raw) or start
    run.begin(start, shown=origin)
    return run, lambda run: admm.alternate(run, origin, options)


def _attempt(job: Job, index: int, observer: Observer | None) -> Outcome | Exception | None:
    """One start's outcome, or its error, or None if no time was left for it."""
    if index and job.driver.is_late:
        return None
    try:
        run, solver = prepare(job, index, observer)
        return run.drive(solver)
    except CallbackFailed:
        raise
    except Exception as error:
        return error


def solve(job: Job, callback: Observer | None = None) -> Outcome:
    """The best outcome of the plan's starts. Ctrl-C raises Interrupted with the best so far."""
    plan, progress = job.plan, job.driver.progress

    def observe(iteration: int, point: Point) -> None:
        progress.advance(total=point.total, residual=point.residual)
        if callback is not None:
            callback(iteration, point)

    if plan.n_starts == 1:
        progress.stage("designing")
        run, solver = prepare(job, 0, observe)
        return run.drive(solver)

    def guarded(iteration: int, point: Point) -> None:
        try:
            observe(iteration, point)
        except StopIteration:
            raise
        except Exception as error:
            raise CallbackFailed(error) from None

    with numerics():  # refuse a bad start at once, and have a design to show for Ctrl-C
        fallback = prepare(job, 0)[0].outcome("stopped")
    # A callback must see every iteration in the caller's process.
    remote = callback is None and job.driver.is_parallel
    progress.stage("designing", total=plan.n_starts if remote else None)
    task = job.for_task()
    indices = takewhile(lambda index: not (index and job.driver.is_late), range(plan.n_starts))
    tasks = ((task, index, None if remote else guarded) for index in indices)
    best: list[Outcome] = []  # none or one: there may be too many starts to keep
    errors: list[Exception] = []  # likewise, the first
    n_failed = 0
    try:
        for result in (job.driver if remote else job.driver.serial()).map(_attempt, tasks):
            progress.advance(int(remote))
            if isinstance(result, Exception):
                errors, n_failed = errors or [result], n_failed + 1
            elif result is not None:
                best = [best_of([*best, result])]
                if result.status == "stopped":
                    return replace(best[0], status="stopped")
    except KeyboardInterrupt as interrupt:
        current = getattr(interrupt, "outcome", None) or fallback
        raise Interrupted(replace(best_of([*best, current]), status="stopped")) from None
    except CallbackFailed as failure:
        raise failure.args[0] from None
    if not best:
        raise errors[0]
    if errors:
        warn(f"{n_failed} of {plan.n_starts} starts failed, the first with {errors[0]!r}.")
    return best[0]


def best_of(outcomes: list[Outcome]) -> Outcome:
    """The cheapest, or a converged one that is as cheap, charged with all the evaluations."""
    lowest = min(outcome.best.total for outcome in outcomes)
    close = [item for item in outcomes if item.best.total <= lowest + 1e-9 * abs(lowest)]
    best = next((item for item in close if item.status == "converged"), close[0])
    return replace(best, n_evaluations=sum(outcome.n_evaluations for outcome in outcomes))
