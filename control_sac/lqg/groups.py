"""Candidates that have several channels each, as a triaxial sensor has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array, Choice, Subset, both
from .interface import (
    INTACT,
    Evaluation,
    Failures,
    Gains,
    HautusTest,
    Optimum,
    PlantCandidates,
    Solution,
    Tangent,
)


class Grouping:
    """Which channels of one side make each device."""

    def __init__(self, owners: Array) -> None:
        self.owners = owners  # each channel's device
        self.sizes = np.bincount(owners)
        self._members, self._starts = (
            np.argsort(owners, kind="stable"),
            self.sizes.cumsum() - self.sizes,
        )

    def members(self, devices: Sequence[int] | Array) -> tuple[Array, Array]:
        """The channels of these devices, device by device, and the place of each one's device."""
        indices = np.array(devices, int)
        places = np.repeat(np.arange(len(indices)), sizes := self.sizes[indices])
        ranks = np.arange(len(places)) - (sizes.cumsum() - sizes)[places]
        return self._members[self._starts[indices][places] + ranks], places

    def channels(self, devices: Subset) -> Subset:
        return tuple(np.sort(self.members(devices)[0]).tolist())

    def devices(self, channels: Sequence[int]) -> Subset:
        return tuple(np.unique(self.owners[list(channels)]).tolist())

    def places_of(self, devices: Subset) -> Array:
        """For each of these devices' `channels`, the place of its device among them."""
        return np.searchsorted(devices, self.owners[list(self.channels(devices))])

    def places(self, devices: Subset, some: Subset) -> Subset:
        """Where the channels of some of these devices, given by place, stand among all theirs."""
        return tuple(np.flatnonzero(np.isin(self.places_of(devices), some)).tolist())

    def spread(self, devices: Subset, gains: Gains) -> Gains:
        """These devices' gains, repeated for each of their `channels`."""
        return None if gains is None else gains[self.places_of(devices)]

    def side_by_side(self, rows: Array) -> Array:
        """A row for each device, from a row for each channel. Shorter ones end in zeros."""
        ranks = np.arange(len(rows)) - self._starts[self.owners[self._members]]
        joined = np.zeros((len(self.sizes), self.sizes.max(), rows.shape[1]), rows.dtype)
        joined[self.owners[self._members], ranks] = rows[self._members]
        return joined.reshape(len(joined), -1)


@dataclass(frozen=True)
class _GroupedTangent:
    """See `Tangent`. All channels of a device have its share."""

    channels: Tangent
    grouping: Grouping

    @property
    def cost(self) -> float:
        return self.channels.cost

    def savings(self, among: Array) -> Array:
        channels, places = self.grouping.members(among)
        return np.bincount(places, self.channels.savings(channels))

    def curvature(self, among: Array) -> Array:
        channels, places = self.grouping.members(among)
        sums = np.eye(len(among))[places]
        return sums.T @ self.channels.curvature(channels) @ sums

    def signatures(self, among: Array) -> Array:
        channels, places = self.grouping.members(among)
        return Grouping(places).side_by_side(self.channels.signatures(channels))


@dataclass(frozen=True)
class GroupedCandidates:
    """See `PlantCandidates`. Every index is a device's, and the plant's own are its channels'."""

    plant: PlantCandidates
    groupings: tuple[Grouping, Grouping]

    @property
    def counts(self) -> tuple[int, int]:
        return both(lambda side: len(self.groupings[side].sizes))

    @property
    def work(self) -> float:
        return self.plant.work

    @property
    def feature_size(self) -> int:
        return self.plant.feature_size

    def solve(
        self, side: int, subset: Subset, gains: Array | None = None, near: Solution | None = None
    ) -> Solution | None:
        own = self.groupings[side]
        return self.plant.solve(side, own.channels(subset), own.spread(subset, gains), near)

    def features(self, side: int, solution: Solution) -> Array:
        return self.plant.features(side, solution)

    def costs(self, actuators: Array, sensors: Array) -> Array:
        return self.plant.costs(actuators, sensors)

    def floors(self, actuators: Array, sensors: Array) -> Array | None:
        return self.plant.floors(actuators, sensors)

    def benefits(
        self, side: int, solutions: tuple[Solution, Solution], among: Array | None = None
    ) -> Array:
        """Each channel is taken to save its own share of what the others leave."""
        devices = np.arange(self.counts[side]) if among is None else among
        channels, places = self.groupings[side].members(devices)
        cost = self.costs(*both(lambda i: self.features(i, solutions[i])[None])).item()
        shares = self.plant.benefits(side, solutions, channels) / (cost or 1.0)
        left = np.ones(len(devices))
        np.multiply.at(left, places, 1 - shares.clip(max=1))
        return cost * (1 - left + np.bincount(places, (shares - 1).clip(0)))

    def perfect_cost(self, side: int, other: Solution) -> float:
        return self.plant.perfect_cost(side, other)

    def nonconvexity(self, side: int) -> str | None:
        return self.plant.nonconvexity(side)

    def relaxed(
        self, side: int, subset: Subset, shares: Array, near: Solution | None = None
    ) -> Solution | None:
        own = self.groupings[side]
        return self.plant.relaxed(side, own.channels(subset), shares[own.places_of(subset)], near)

    def tangent(self, side: int, solutions: tuple[Solution, Solution], most: int) -> Tangent | None:
        own = self.groupings[side]
        tangent = self.plant.tangent(side, solutions, int(np.sort(own.sizes)[-most:].sum()))
        return tangent and _GroupedTangent(tangent, own)

    def signatures(self, side: int) -> Array:
        return self.groupings[side].side_by_side(self.plant.signatures(side))

    def hautus_test(self, side: int, subset: Subset, gains: Gains = None) -> HautusTest:
        own = self.groupings[side]
        return self.plant.hautus_test(side, own.channels(subset), own.spread(subset, gains))

    def _channels(self, choice: Choice, failures: Failures) -> tuple[Choice, Failures]:
        own = self.groupings
        return (
            both(lambda side: own[side].channels(choice[side])),
            both(lambda side: [own[side].spread(choice[side], gains) for gains in failures[side]]),
        )

    def refined(self, choice: Choice, failures: Failures = INTACT) -> "GroupedCandidates":
        finer = self.plant.refined(*self._channels(choice, failures))
        return self if finer is self.plant else replace(self, plant=finer)

    def evaluate_each(self, choice: Choice, failures: Failures) -> Sequence[Evaluation]:
        return self.plant.evaluate_each(*self._channels(choice, failures))

    def optimum(self, choice: Choice) -> Optimum:
        return self.plant.optimum(self._channels(choice, INTACT)[0])
