"""The plants that share one set of hardware, and the failures that it must survive."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arguments import as_array, as_choice, as_count, as_number
from .._indexes import vector_by_label
from .._types import SIDES, WORDS, Choice, Labels, both
from ..lqg.cases import Combination, Losses
from ..lqg.interface import Bases
from ..model.plant import Plant
from .diagnosis import CaseNames
from .goal import Goal
from .members import Members, Systems, Weights, read_members, spread
from .readers import check_equipped
from .sizing import agreed_count, make_plant

MAX_CASES = 2000  # each is a controller in the result, and a gradient in every step of a design


@dataclass(frozen=True)
class Family:
    """The plants, and how their cases combine. Most families have one plain member."""

    members: Members
    plants: tuple[Plant, ...]
    combination: Combination
    bases: tuple[
        Bases, ...
    ]  # each plant's, in a design. They span whole columns where those follow

    @property
    def signals(self) -> tuple[Labels, Labels]:
        return self.plants[0].labels

    @property
    def order(self) -> int:
        return self.plants[0].order

    @property
    def is_lone(self) -> bool:
        """Whether the user gave one plant, not in a list, and no device may fail."""
        return self.combination.is_plain and not self.members.is_plural

    @property
    def dense_order(self) -> int:
        return self.plants[0].dense_order

    @property
    def losses(self) -> Losses:
        """What may be lost of all the devices."""
        return both(lambda side: self.combination.losses(side, range(len(self.signals[side]))))

    def restricted(self, choice: Choice) -> "Family":
        plants = tuple(plant.restricted(choice) for plant in self.plants)
        safe = tuple(map(choice[1].index, self.combination.safe))
        return replace(self, plants=plants, combination=self.combination._replace(safe=safe))

    @property
    def case_names(self) -> CaseNames:
        return CaseNames(self.members.names, self.signals)

    def check_cases(self, sizes: tuple[int, int]) -> None:
        """Refuse too many cases, for so many devices, before any is listed."""
        count = len(self.plants) * math.prod(map(self.combination.n_losses, SIDES, sizes))
        if count > MAX_CASES:
            raise ValueError(
                f"failures={self.combination.failures}, among {sizes[0]} actuators and {sizes[1]} "
                f"sensors on {len(self.plants)} plant(s), makes {count} cases, and the limit is "
                f"{MAX_CASES}. Lower failures, or use fewer devices."
            )


def make_family(members: Members, plants: Sequence[Plant], goal: Goal) -> Family:
    """The family of these sized members."""
    failures = goal.failures if np.ndim(goal.failures) else (goal.failures, goal.failures)
    if not isinstance(failures, Sequence | np.ndarray) or len(failures) != 2:
        raise ValueError("failures must be a number of devices, or a pair (actuators, sensors).")
    p = as_number(goal.failure_probability, "failure_probability")
    if p >= 1:
        raise ValueError(f"failure_probability must be below 1, not {p:g}.")
    combination = Combination(
        _read_probabilities(goal.probabilities, members.names),
        both(lambda side: as_count(failures[side], "failures", minimum=0)),
        p / (1 - p),
        as_choice(goal.combine, ("mean", "worst"), "combine") == "worst"
        or plants[0].limits is not None,
        plants[0].tracked,
    )
    return Family(members, tuple(plants), combination, ((None, None),) * len(plants))


def _read_probabilities(value: Any, names: Sequence[str]) -> tuple[float, ...]:
    if isinstance(value, Mapping):
        value = spread({str(key): p for key, p in value.items()}, names, "probabilities", True)
    value = vector_by_label(value, "probabilities", names)
    shares = np.ones(len(names)) if value is None else as_array(value, "probabilities").ravel()
    if len(shares) != len(names):
        raise ValueError(
            f"probabilities has {len(shares)} entries, for {len(names)} plant(s). Give one each."
        )
    if shares.min() < 0 or not shares.any():
        raise ValueError("probabilities must not be negative, nor all zero.")
    return tuple((shares / shares.sum()).tolist())


def read_equipped(sys: Systems, weights: Weights, goal: Goal) -> Family:
    """The family of systems that keep their devices."""
    members = read_members(sys, "sys", weights)
    devices = [check_equipped(plant, "sys") for plant in members.plants]
    counts = both(lambda side: devices[0][side].shape[1])
    for side, words in enumerate(WORDS):
        agreed_count({f"sys.{words.matrix}": counts[side]} | members.implied_counts(side), side)
    plants = [make_plant(*member, goal, counts) for member in zip(members.plants, members.weights)]
    return make_family(members, plants, goal)
