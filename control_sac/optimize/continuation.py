"""Designs along a range of prices, each helped by its neighbors.

Descent loses devices but never wins one back, so prices are followed upward from a few full
searches. Afterwards, a design that suits another price better than that price's own is sent there.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._types import SIDES, Array, Pair
from ..driver.runtime import numerics
from ..hardware.counting import rank_of, support
from ..hardware.penalty import Penalty
from .arrangement import arranged
from .multistart import Job, resume, solve
from .point import Objective, Point
from .run import Outcome
from .starts import natural_start

POINTS = 20  # on a curve whose prices are not given

Task = tuple[Sequence[float], Pair | None]  # rising prices, and a start or None for a full search


def _follow(job: Job, task: Task) -> list[Outcome]:
    gammas, M = task
    outcomes = []
    for gamma in gammas:
        priced = job._replace(problem=job.problem.at((gamma, gamma)))
        outcomes.append(solve(priced) if M is None else resume(priced, M))
        if outcomes[-1].status == "stopped":
            raise KeyboardInterrupt
        M = outcomes[-1].best.M
    return outcomes


def _counts(point: Point) -> tuple[int, ...]:
    """On each side, what its cost makes fewer: independent devices, or links. Zero means none."""

    def count(M: Array, penalty: Penalty) -> int:
        if penalty.traits.low_rank:
            return rank_of(M, penalty.zero_tolerance)
        links = int(support(M, penalty.zero_tolerance).sum())
        return min(links, 1) if penalty.traits.smooth else links

    return tuple(map(count, point.M, point.problem.penalties))


def _devices(point: Point) -> list[int]:
    """On each side, the independent devices in use."""
    return [rank_of(M, own.zero_tolerance) for M, own in zip(point.M, point.problem.penalties)]


def _room(penalty: Penalty, few: int) -> int:
    """How many independent devices a curve should reach, if the price decides their number."""
    if penalty.traits.smooth or penalty.box.is_point:
        return 0
    allowed = (penalty.box.lower != 0) | (penalty.box.upper != 0)
    return min(few, *(int(allowed.any(axis=axis).sum()) for axis in (0, 1)))


class Continuation:
    """The best outcome so far at each price."""

    def __init__(self, job: Job) -> None:
        self._job, self._driver, self._progress = job, job.driver, job.driver.progress
        self._settings, self._stride = job.plan.settings, job.plan.settings.stride
        self._outcomes: dict[float, Outcome] = {}
        self._tried: set[tuple[float, float]] = set()  # (price, LQG cost of a start sent there)
        self._spent = 0
        self._strides_left = self._settings.strides  # towards the plant as given

    def outcomes(self) -> list[Outcome]:
        """By rising price. Evaluations that led to no design of the curve count for the first.

        Devices keep their places and signs along the curve. They are arranged from the highest
        price down, so that those which a lower price adds come last.
        """
        found: list[Outcome] = []
        spent, neighbor = self._spent, None
        for gamma in sorted(self._outcomes, reverse=True):
            own = arranged(self._outcomes[gamma], self._settings, neighbor)
            spent += own.n_evaluations - self._outcomes[gamma].n_evaluations
            found, neighbor = [own, *found], own.best.M
        others = sum(outcome.n_evaluations for outcome in found[1:])
        found[:1] = [replace(first, n_evaluations=spent - others) for first in found[:1]]
        return found

    def follow(self, gammas: Sequence[float]) -> None:
        """Design at these rising prices."""
        self._progress.stage("designing", total=len(gammas))
        cuts = [*range(0, len(gammas) - 1, self._settings.chain), len(gammas) - 1, len(gammas)]
        self._run([(gammas[first:last], None) for first, last in pairwise(cuts)])
        self._repair()

    def explore(self) -> None:
        """Find the range of prices in which the design changes, and fill it in."""
        self._progress.stage("designing", total=POINTS)
        middle = self._natural_price()
        self._run([([middle * self._stride**power], None) for power in range(-2, 3)])
        for extra in range(self._settings.strides):
            # Go on downward until devices pay, and one stride either way while the design changes.
            gammas, counts = self._survey()
            lower = not all(counts[1]) or (not extra and counts[0] != counts[1])
            higher = not extra and counts[-1] != counts[-2] and all(counts[-1])
            if self._driver.is_late or not (lower or higher):
                break
            self._run(
                [([gammas[0] / self._stride], None)] * lower
                + [([gammas[-1] * self._stride], None)] * higher
            )
        # A change that was found far below must not push the plant's own price off the curve.
        top = middle if self._seek_spare_devices() else 0.0
        self._repair()
        given = self._installed_cost()
        for _ in range(2 * POINTS):
            self._trim(self._price_that_beats(given), top)
            if len(self._outcomes) >= POINTS or self._driver.is_late:
                break
            self._refine(min(self._settings.batch, POINTS - len(self._outcomes)))
            self._repair()

    def _seek_spare_devices(self) -> bool:
        """Go lower while devices are left unused, and keep the prices down to the last new one.

        A design can stay the same over many decades before a weak mode earns a device. Returns
        whether one did.
        """
        first = gamma = lowest = min(self._outcomes)
        room = [_room(penalty, self._settings.few) for penalty in self._job.problem.penalties]
        used = np.max([_devices(outcome.best) for outcome in self._outcomes.values()], axis=0)
        for _ in range(self._settings.spare_strides):
            if self._driver.is_late or (used >= room).all():
                break
            self._run([([gamma := gamma / self._stride], None)])
            if self._outcomes[gamma].status != "converged":
                break
            found = np.minimum(_devices(self._outcomes[gamma].best), room)
            if (found > used).any():
                used, lowest = np.maximum(used, found), gamma
        self._outcomes = {gamma: own for gamma, own in self._outcomes.items() if gamma >= lowest}
        return lowest < first

    def _installed_cost(self) -> float:
        """The LQG cost of the system's own devices, within the constraints. It may be infinite."""
        if (M := self._job.problem.installed) is None:
            return math.inf
        objective = Objective(self._job.problem, self._job.evaluator, self._settings)
        with numerics():
            point = objective.evaluate(objective.project(M))
        self._spent += objective.n_evaluations
        return math.inf if point is None else point.lqg_cost

    def _price_that_beats(self, cost: float) -> float:
        """The highest price whose design has a lower LQG cost, after going lower to find one.

        A curve that starts above the plant as given would not show what that plant's performance
        should cost. Where limits on the gain keep every design above it, this is the price below
        which nothing more is gained.
        """
        while True:
            gammas = sorted(self._outcomes)
            costs = [self._outcomes[gamma].best.lqg_cost for gamma in gammas]
            if min(costs) < cost:
                return max(gamma for gamma, own in zip(gammas, costs) if own < cost)
            least = (1 + self._settings.same) * min(costs)
            level = [gamma for gamma, own in zip(gammas, costs) if own <= least]
            has_settled = level[-1] > self._stride / 1.01 * level[0] and all(self._survey()[1][0])
            if has_settled or self._driver.is_late or not self._strides_left:
                return level[-1]
            self._strides_left -= 1
            self._run([([gammas[0] / self._stride], None)])
            self._repair()

    def _natural_price(self) -> float:
        """The price at which devices of a gain that suits the plant just earn their cost."""
        objective = Objective(self._job.problem, self._job.evaluator, self._settings)
        with numerics():
            point = natural_start(objective, np.random.default_rng(self._job.plan.seed))
            earned = sum(point.earned(side) for side in SIDES if point.problem.is_designed[side])
        self._spent += objective.n_evaluations
        price = max(earned, 1e-6 * point.lqg_cost) / (abs(sum(point.costs)) or 1.0)
        return float(10 ** round(math.log10(price or 1.0)))

    def _survey(self) -> tuple[list[float], list[tuple[int, ...]]]:
        gammas = sorted(self._outcomes)
        return gammas, [_counts(self._outcomes[gamma].best) for gamma in gammas]

    def _trim(self, bottom: float, top: float) -> None:
        """Drop the prices after the first with no devices, and those far from any change.

        The range still reaches down to `bottom` and up to `top`.
        """
        gammas, counts = self._survey()
        end = next((i + 1 for i, count in enumerate(counts) if not all(count)), len(gammas))
        keep = gammas[: max(end, 2)]
        changes = [i for i in range(end - 1) if counts[i] != counts[i + 1] and all(counts[i + 1])]
        if changes:
            low = min(gammas[changes[0]] / self._stride, bottom) / 1.01
            high = max(gammas[changes[-1] + 1] * self._stride, top) * 1.01
            keep = [
                gamma for gamma in keep if low < gamma and (gamma < high or not all(counts[-1]))
            ]
        while len(keep) > POINTS:  # the range has grown, so thin it where prices are closest
            del keep[1 + int(np.argmin(np.divide(keep[2:], keep[:-2])))]
        self._outcomes = {gamma: self._outcomes[gamma] for gamma in keep}

    def _refine(self, count: int) -> None:
        """Halve the widest gaps, where a jump in the counts weighs as much as four plain ones."""
        gammas, counts = self._survey()
        jumps = [left != right for left, right in pairwise(counts)]
        widths = np.diff(np.log(gammas)) * np.where(jumps, 4, 1)
        gaps = [
            gammas[i : i + 2]
            for i in np.argsort(-widths, kind="stable")[:count]
            if widths[i] > widths.max() / 2.1
        ]
        self._run([([math.sqrt(low * high)], self._outcomes[low].best.M) for low, high in gaps])

    def _repair(self) -> None:
        """Send designs to other prices, until none is beaten at its own."""
        while True:
            gammas, counts = self._survey()
            points = [self._outcomes[gamma].best for gamma in gammas]
            tasks: list[Task] = []
            for i, (gamma, own) in enumerate(zip(gammas, points)):
                totals = [point.lqg_cost + gamma * sum(point.costs) for point in points]
                sources = [int(np.argmin(totals))] * bool(min(totals) < own.total - 2 * own.noise)
                # A neighbor of another kind may win once it has adapted to this price.
                kinds = (
                    j for j in (i - 1, i + 1) if 0 <= j < len(points) and counts[j] != counts[i]
                )
                sources += [] if self._driver.is_late else [j for j in kinds if all(counts[j])]
                for j in sources:
                    if (key := (gamma, points[j].lqg_cost)) not in self._tried:
                        self._tried.add(key)
                        tasks.append(([gamma], points[j].M))
                        break
            if not tasks:
                return
            self._run(tasks)

    def _run(self, tasks: Sequence[Task]) -> None:
        job = self._job.for_task()
        if len(tasks) == 1:  # it runs here, so its starts may have the workers
            job = job._replace(driver=replace(job.driver, n_jobs=self._driver.n_jobs))
        arguments = [(job, task) for task in tasks]
        for (gammas, _), outcomes in zip(tasks, self._driver.map(_follow, arguments)):
            previous = None
            for gamma, outcome in zip(gammas, outcomes):
                self._spent += outcome.n_evaluations
                if previous is not None:
                    self._tried.add((gamma, previous.lqg_cost))
                previous, old = outcome.best, self._outcomes.get(gamma)
                self._progress.advance(int(old is None))
                if old is None or outcome.best.total < old.best.total - old.best.noise:
                    self._outcomes[gamma] = outcome
