"""Candidates under several plants and failures.

A case's weight is a product of one factor for each side. So the mean over the cases is again a dot
product, of each side's mean features. The worst case is the largest product over pairs of blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._types import Array, Choice, Subset, both
from .cases import Combination, CombinedEvaluation, Losses, as_gains, survivors
from .dense import scaled
from .interface import HautusTest, Optimum, PlantCandidates, Solution
from .relaxation import Mixture, Part

Solved = tuple[list[Subset], list[list[Solution]]]  # the losses, and each plant's solution for each


@dataclass(frozen=True)
class CombinedCandidates:
    """See `Candidates`."""

    plants: tuple[PlantCandidates, ...]
    combination: Combination
    sizes: tuple[int, int]  # the most devices that a choice can have

    @property
    def counts(self) -> tuple[int, int]:
        return self.plants[0].counts

    @property
    def _most_losses(self) -> int:
        return max(self.combination.n_losses(side, size) for side, size in enumerate(self.sizes))

    @property
    def _blocks(self) -> int:
        return self._most_losses if self.combination.worst else 1

    @property
    def work(self) -> float:
        return self._most_losses * sum(plant.work for plant in self.plants)

    @property
    def feature_size(self) -> int:
        return self._blocks * sum(plant.feature_size for plant in self.plants)

    def _losses(self, side: int, subset: Subset, gains: Array | None = None) -> list[Subset]:
        """Only devices at full gain can fail. The weak ones keep the Riccati equation solvable."""
        places = range(len(subset)) if gains is None else np.flatnonzero(gains == 1).tolist()
        if len(places) > self.sizes[side]:  # no choice is so large: it is a bound for a search
            return [()]
        losses = self.combination.losses(side, [subset[place] for place in places])
        return [tuple(places[index] for index in lost) for lost in losses]

    def solve(
        self, side: int, subset: Subset, gains: Array | None = None, near: Solved | None = None
    ) -> Solved | None:
        losses = self._losses(side, subset, gains)
        solutions: list[list[Solution]] = [[] for _ in self.plants]
        for lost in reversed(losses):  # the likeliest to leave the plant unstable come first
            alive = survivors(len(subset), lost)
            alive = alive if gains is None else scaled(gains, alive)
            for index, plant in enumerate(self.plants):
                if (own := plant.solve(side, subset, alive, near and near[1][index][0])) is None:
                    return None
                solutions[index].insert(0, own)
        return losses, solutions

    def features(self, side: int, solution: Solved) -> Array:
        (losses, solutions), combination, rows = solution, self.combination, []
        for plant, share, own in zip(self.plants, combination.probabilities, solutions):
            each = np.array([plant.features(side, one) for one in own])
            if combination.worst:
                rows.append(np.resize(each, self._blocks * plant.feature_size))  # by repeating
            else:
                rows.append((1 if side else share) * combination.shares(losses) @ each)
        return np.concatenate(rows)

    def costs(self, actuators: Array, sensors: Array) -> Array:
        total = np.zeros((len(actuators), len(sensors)))
        for plant, *rows in self._cases(actuators, sensors):
            (np.maximum if self.combination.worst else np.add)(total, plant.costs(*rows), out=total)
        return total

    def floors(self, actuators: Array, sensors: Array) -> Array | None:
        total: Array | float = 0.0
        for plant, *rows in self._cases(actuators, sensors):
            if (floors := plant.floors(*rows)) is None:
                return None
            total = (np.maximum if self.combination.worst else np.add)(total, floors)
        return np.asarray(total)

    def _cases(
        self, actuators: Array, sensors: Array
    ) -> Iterator[tuple[PlantCandidates, Array, Array]]:
        """Each plant, with each pair of its blocks of features."""
        used = both(lambda i: min(self._blocks, self.combination.n_losses(i, self.sizes[i])))
        first = 0
        for plant in self.plants:
            size = plant.feature_size
            for i, j in product(*(range(first, first + count * size, size) for count in used)):
                yield plant, actuators[:, i : i + size], sensors[:, j : j + size]
            first += self._blocks * size

    def benefits(
        self, side: int, solutions: tuple[Solved, Solved], among: Array | None = None
    ) -> Array:
        """Over each plant and each loss on this side, with the other side whole."""
        (losses, own), (_, other) = solutions[side], solutions[1 - side]
        pairs = [
            (plant, (other[index][0], one) if side else (one, other[index][0]))
            for index, plant in enumerate(self.plants)
            for one in own[index]
        ]
        weights = np.outer(self.combination.probabilities, self.combination.shares(losses)).ravel()
        savings = np.array([plant.benefits(side, pair, among) for plant, pair in pairs])
        if not self.combination.worst:
            return weights @ savings
        costs = np.array([[_cost(plant, pair)] for plant, pair in pairs])
        return costs.max() - (costs - savings).max(axis=0)

    def perfect_cost(self, side: int, other: Solved) -> float:
        (losses, solutions), combination = other, self.combination
        costs = np.array(
            [
                [plant.perfect_cost(side, one) for one in own]
                for plant, own in zip(self.plants, solutions)
            ]
        )
        if combination.worst:
            return float(costs.max())
        return float(combination.probabilities @ costs @ combination.shares(losses))

    def nonconvexity(self, side: int) -> str | None:
        return next(filter(None, (plant.nonconvexity(side) for plant in self.plants)), None)

    def relaxed(
        self, side: int, subset: Subset, shares: Array, near: Solved | None = None
    ) -> Solved | None:
        """Its losses are of single devices with large shares, and go by index and not by place.

        Which devices can fail depends on the choice. But losing one that is not chosen costs
        nothing, so a few fixed losses bound the mean and the worst case of every choice.
        """
        heavy = [k for k in np.argsort(-shares)[: self.sizes[side]].tolist() if shares[k] > 0.5]
        singles = [
            lost
            for lost in self.combination.losses(side, [subset[k] for k in heavy])
            if len(lost) == 1
        ]
        losses, solutions = [], []
        for lost in ((), *((subset[heavy[place]],) for (place,) in singles)):
            alive = shares * ~np.isin(subset, lost)
            each = [
                plant.relaxed(side, subset, alive, near and near[1][index][0])
                for index, plant in enumerate(self.plants)
            ]
            if all(own is not None for own in each):
                losses.append(lost)
                solutions.append(each)
            elif not lost:
                return None
        return losses, list(map(list, zip(*solutions)))

    def tangent(self, side: int, solutions: tuple[Solved, Solved], most: int) -> Mixture | None:
        (losses, own), (others, other), combination = (
            solutions[side],
            solutions[1 - side],
            self.combination,
        )
        # A single loss weighs least in a choice of the most devices, and the rest goes to no loss.
        largest = combination.losses(side, range(-most, 0))
        single = combination.shares(largest)[1] if len(losses) > 1 else 0.0
        shares = [1 - single * (len(losses) - 1)] + [single] * (len(losses) - 1)
        parts = [
            (plant.tangent(side, (two, one) if side else (one, two), most), p * a * b, lost)
            for index, (plant, p) in enumerate(zip(self.plants, combination.probabilities))
            for one, a, lost in zip(own[index], shares, losses)
            for two, b in zip(other[index], combination.shares(others))
        ]
        # A case that is left out counts as a cost of zero, which leaves a bound.
        found = [
            Part(tangent, weight, lost) for tangent, weight, lost in parts if tangent is not None
        ]
        return Mixture(found, combination.worst) if found else None

    def signatures(self, side: int) -> Array:
        return np.hstack([plant.signatures(side) for plant in self.plants])

    def hautus_test(self, side: int, subset: Subset) -> HautusTest:
        """Of the first case that fails, or else of the last."""
        for lost, index in product(self._losses(side, subset), range(len(self.plants))):
            gains = survivors(len(subset), lost)
            if self.plants[index].solve(side, subset, gains) is None:
                break
        named = tuple(subset[place] for place in lost)
        return self.plants[index].hautus_test(side, subset, gains)._replace(case=(index, named))

    def _losses_of(self, choice: Choice) -> Losses:
        return both(lambda side: self._losses(side, choice[side]))

    def refined(self, choice: Choice) -> "CombinedCandidates":
        failures = as_gains(self._losses_of(choice), list(map(len, choice)))
        plants = tuple(plant.refined(choice, failures) for plant in self.plants)
        return (
            self
            if all(a is b for a, b in zip(plants, self.plants))
            else replace(self, plants=plants)
        )

    def optimum(self, choice: Choice) -> Optimum:
        losses = self._losses_of(choice)
        failures = as_gains(losses, list(map(len, choice)))
        parts = [part for plant in self.plants for part in plant.evaluate_each(choice, failures)]
        return CombinedEvaluation(parts, self.combination, losses).optimum()


def _cost(plant: PlantCandidates, solutions: tuple[Solution, Solution]) -> float:
    return plant.costs(*both(lambda side: plant.features(side, solutions[side])[None])).item()
