"""One set of devices under several plants and failures: an evaluator that is built from others.

The worst case has a kink wherever two cases tie, as they do at its minimum. It is replaced by

    log J = max over the simplex of  p'log(costs) - smoothing / 2 |p - multipliers|^2,

which is smooth: the augmented Lagrangian of the maximum (Bertsekas, 1982). After each descent the
multipliers become p. Once they stop moving, J is the largest cost, and p weighs its gradients.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from .._types import Array, Directions, Pair, Subset, both
from ..linalg.modes import MISSED
from .dense import scaled
from .interface import (
    Bases,
    Case,
    Evaluation,
    Failures,
    Gains,
    HautusTest,
    Hints,
    Optimum,
    PlantEvaluator,
)

# While minima are compared, J is within half of this share of the worst cost.
SMOOTHING = 0.01
LEAST_SMOOTHING = 1e-3  # less would make the Hessian too stiff, and the multipliers do the rest
TIE = 1e-7  # the share by which J may fall short of the worst cost in a result

Losses: TypeAlias = tuple[Sequence[Subset], Sequence[Subset]]  # each side's sets of lost devices


def survivors(count: int, lost: Subset) -> Gains:
    """A gain of 1 for each of so many devices, and of 0 for each lost one."""
    return 1.0 - np.isin(range(count), lost) if lost else None


def as_gains(losses: Losses, counts: Sequence[int]) -> Failures:
    """The losses among so many devices on each side, as a plant's evaluator takes them."""
    return both(lambda side: [survivors(counts[side], lost) for lost in losses[side]])


class Combination(NamedTuple):
    """Which cases there are, and how their costs make one."""

    probabilities: tuple[float, ...] = (1.0,)  # of the plants
    failures: tuple[int, int] = (0, 0)
    odds: float = 0.0  # p / (1 - p), for each device that is lost
    worst: bool = False
    safe: Subset = ()  # the sensors that never fail

    @property
    def is_plain(self) -> bool:
        return len(self.probabilities) == 1 and not any(self.failures)

    def losses(self, side: int, devices: Sequence[int]) -> list[Subset]:
        """The sets of these devices that may be lost, by their places, the empty one first."""
        frail = [place for place, index in enumerate(devices) if not (side and index in self.safe)]
        sizes = range(min(self.failures[side], len(frail)) + 1)
        return [lost for size in sizes for lost in combinations(frail, size)]

    def n_losses(self, side: int, devices: int) -> int:
        """How many `losses` there are for so many devices, the safe ones among them."""
        frail = max(devices - side * len(self.safe), 0)
        return sum(math.comb(frail, size) for size in range(min(self.failures[side], frail) + 1))

    def shares(self, losses: Sequence[Subset]) -> Array:
        """The weights of one side's losses. A case's is the product of both and of its plant's."""
        odds = self.odds ** np.array([len(lost) for lost in losses])
        return odds / odds.sum()


class CombinedEvaluation:
    """See `Evaluation`. `parts` runs over the plants, then the losses of each side."""

    def __init__(
        self,
        parts: Sequence[Evaluation],
        combination: Combination,
        losses: Losses,
        multipliers: Array | None = None,
        smoothing: float = 0.0,
    ) -> None:
        self.parts, self._worst = parts, combination.worst
        self._smoothing = smoothing * combination.worst
        self.cases = [
            (plant, (a, s))
            for plant in range(len(combination.probabilities))
            for a, s in product(*losses)
        ]
        self.costs = costs = np.array([part.cost for part in parts])
        if not combination.worst:
            self.weights = np.einsum(
                "i,j,k", combination.probabilities, *map(combination.shares, losses)
            ).ravel()
            self.cost, self._slopes = float(self.weights @ costs), self.weights
        elif smoothing and costs.min() > 0:
            self.cost, self.weights = smoothed_maximum(costs, multipliers, smoothing)
            self._slopes = self.cost * self.weights / costs
        else:
            self.weights = self._slopes = np.eye(1, len(costs), int(costs.argmax()))[0]
            self.cost, self._smoothing = float(costs.max()), 0.0

    def weigh(self, multipliers: Array) -> None:
        """Take the gradient of the worst cost with these multipliers of the cases that tie."""
        self.weights = self._slopes = multipliers

    @property
    def _active(self) -> list[int]:
        return np.flatnonzero(self._slopes).tolist()

    def _sum(self, term: Callable[[int], Array]) -> Array:
        return sum((self._slopes[index] * term(index) for index in self._active), np.zeros(()))

    @cached_property
    def noise(self) -> float:
        return max(self.parts[index].noise for index in self._active)

    @property
    def accuracy(self) -> float:
        return max(part.accuracy for part in self.parts)

    def gradient(self, side: int) -> Array:
        return self._sum(lambda index: self.parts[index].gradient(side))

    def plant_gradient(self, plant: int, side: int) -> Array:
        """dJ/dM, where M is one plant's alone."""
        own = (index for index, case in enumerate(self.cases) if case[0] == plant)
        return sum((self._slopes[i] * self.parts[i].gradient(side) for i in own), np.zeros(()))

    def benefit(self, side: int, columns: Array) -> Array:
        return self._sum(lambda index: self.parts[index].benefit(side, columns))

    def unserved(self, side: int, columns: Array) -> Pair:
        cost, reach = self._sum(lambda index: np.array(self.parts[index].unserved(side, columns)))
        return cost, reach

    def hessian(self, directions: tuple[Directions, Directions]) -> Array:
        def one(index: int) -> Array:
            def alive(side: int) -> Directions:
                v, lost = directions[side].v, self.cases[index][1][side]
                return directions[side]._replace(v=scaled(v.T, survivors(len(v), lost)).T)

            return self.parts[index].hessian(both(alive))

        hessian = self._sum(one)
        if self._smoothing and len(self._active) > 1:
            slopes = np.array([self._log_slope(index, directions) for index in self._active])
            p = self.weights[self._active]
            spread, centered = slopes - p @ slopes, slopes - slopes.mean(axis=0)
            hessian += self.cost * (
                centered.T @ centered / self._smoothing - (spread.T * p) @ spread
            )
        return hessian

    def _log_slope(self, index: int, directions: tuple[Directions, Directions]) -> Array:
        part = self.parts[index]
        slopes = [
            (u.T @ part.gradient(side) @ v)[i, j] for side, (u, v, i, j) in enumerate(directions)
        ]
        return np.concatenate(slopes) / part.cost

    def hessian_work(self, count: int) -> float:
        return max(self.parts[index].hessian_work(count) for index in self._active)

    def devices(self) -> Pair:
        return self.parts[0].devices()

    def optimum(self) -> Optimum:
        cases = tuple(
            Case(plant, lost, float(weight), part.optimum())
            for (plant, lost), weight, part in zip(self.cases, self.weights, self.parts)
        )
        cost = float(self.costs.max()) if self._worst else self.cost
        return cases[0].optimum._replace(cost=cost, accuracy=self.accuracy, cases=cases)


def smoothed_maximum(
    costs: Array, multipliers: Array | None, smoothing: float
) -> tuple[float, Array]:
    """J for these positive costs, and p. The multipliers are equal at first."""
    logs = np.log(costs / costs.max())
    prior = np.full(len(costs), 1 / len(costs)) if multipliers is None else multipliers
    p = _on_simplex(prior + logs / smoothing)
    return float(costs.max() * np.exp(p @ logs - smoothing / 2 * (p - prior) @ (p - prior))), p


def _on_simplex(x: Array) -> Array:
    """The nearest weights that are not negative and sum to one."""
    levels = (np.cumsum(np.sort(x)[::-1]) - 1) / np.arange(1, len(x) + 1)
    return np.maximum(x - levels.max(), 0)


@dataclass(frozen=True)
class CombinedEvaluator:
    """See `Evaluator`."""

    plants: tuple[PlantEvaluator, ...]
    combination: Combination
    losses: Losses
    multipliers: Array | None = None
    smoothing: float = SMOOTHING

    @cached_property
    def hints(self) -> Hints:
        each = [plant.hints for plant in self.plants]
        # Each loss is a Riccati equation, which one plant has two of.
        solutions = sum(map(len, self.losses)) / 2
        return each[0]._replace(
            stable=all(hints.stable for hints in each),
            natural_gains=both(lambda side: max(hints.natural_gains[side] for hints in each)),
            work=max(hints.work for hints in each) * solutions,
        )

    def _split(self, evaluations: Sequence[Evaluation | None]) -> list[Sequence[Evaluation]]:
        """Each plant's parts of a combined evaluation, if there is one."""
        parts = [p for at in evaluations if isinstance(at, CombinedEvaluation) for p in at.parts]
        size = len(parts) // len(self.plants)
        return [parts[index * size : (index + 1) * size] for index in range(len(self.plants))]

    def evaluate(self, M: Pair, near: Evaluation | None = None) -> CombinedEvaluation:
        failures = as_gains(self.losses, [own.shape[1] for own in M])
        parts = [
            part
            for plant, old in zip(self.plants, self._split([near]))
            for part in plant.evaluate_each(M, failures, old)
        ]
        return CombinedEvaluation(
            parts, self.combination, self.losses, self.multipliers, self.smoothing
        )

    def refined(self, at: Sequence[Evaluation] = ()) -> "CombinedEvaluator":
        for last in cast(Sequence[CombinedEvaluation], at if self.combination.worst else ()):
            if min(last.cost, last.weights @ last.costs) < (1 - TIE) * last.costs.max():
                smoothing = max(self.smoothing / 3, LEAST_SMOOTHING)
                return replace(self, multipliers=last.weights, smoothing=smoothing)
        plants = tuple(plant.refined(own) for plant, own in zip(self.plants, self._split(at)))
        return (
            self
            if all(a is b for a, b in zip(plants, self.plants))
            else replace(self, plants=plants)
        )

    def within(self, subspaces: Bases) -> "CombinedEvaluator":
        return replace(self, plants=tuple(plant.within(subspaces) for plant in self.plants))

    def hautus_test(self, side: int, M: Array) -> HautusTest:
        return weakest_test(dict(enumerate(self.plants)), side, M, self.losses)


def weakest_test(
    plants: Mapping[int, PlantEvaluator], side: int, M: Array, losses: Losses
) -> HautusTest:
    """Why the case that is nearest to failing does, with the fewest losses among equals."""
    found = (
        plant.hautus_test(side, M, survivors(M.shape[1], lost))._replace(case=(index, lost))
        for lost in losses[side]
        for index, plant in plants.items()
    )
    return min(found, key=lambda test: max(test.slack, MISSED))
