"""The plants that share one set of hardware, and the failures that it must survive."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from control import ControlDimension

from .._arguments import as_array, as_choice, as_count, as_number, listed
from .._indexes import vector_by_label
from .._types import SIDES, WORDS, Choice, Labels, Matrix, Subset, both
from ..lqg.cases import Combination
from ..lqg.interface import Losses
from .diagnosis import CaseNames
from .operating_point import Goal, OperatingPoint, agreed_count, make_operating_point
from .plant import Plant
from .readers import PlantLike, SystemLike, check_equipped, read_plant
from .weights import NAMES, LQGWeights, WeightsLike, implied_counts, read_weights, reordered

Plants: TypeAlias = PlantLike | list[PlantLike] | Mapping[str, PlantLike]
Systems: TypeAlias = SystemLike | list[SystemLike] | Mapping[str, SystemLike]
Weights: TypeAlias = WeightsLike | list[LQGWeights] | Mapping[str, LQGWeights]
MAX_CASES = 2000  # each is a controller in the result, and a gradient in every step of a design


class Members(NamedTuple):
    """The plants and their weights, checked against each other but not yet sized."""

    names: tuple[str, ...]
    plants: tuple[Plant, ...]
    weights: tuple[LQGWeights, ...]
    is_plural: bool  # whether the user gave a list or a dict, even of one
    # For each plant, where the first one's devices stand among its own, if in another order.
    orders: tuple[tuple[Subset | None, Subset | None], ...]

    def implied_counts(self, side: int) -> dict[str, int]:
        return {
            f"{weight} of {name!r}" if self.is_plural else weight: count
            for name, weights in zip(self.names, self.weights)
            for weight, count in implied_counts(weights, side).items()
        }


@dataclass(frozen=True)
class Family:
    """The operating points, and how their cases combine. Most families have one plain member."""

    members: Members
    points: tuple[OperatingPoint, ...]
    combination: Combination

    @property
    def signals(self) -> tuple[Labels, Labels]:
        return self.points[0].signals

    @property
    def order(self) -> int:
        return self.points[0].plant.order

    @property
    def is_lone(self) -> bool:
        """Whether the user gave one plant, not in a list, and no device may fail."""
        return self.combination.is_plain and not self.members.is_plural

    @property
    def dense_order(self) -> int:
        """The size of the dense algebra, as far as is known: a mesh's small models are small."""
        return 0 if self.points[0].plant.is_mesh else self.order

    @property
    def losses(self) -> Losses:
        """What may be lost of all the devices."""
        return both(lambda side: self.combination.losses(side, range(len(self.signals[side]))))

    def restricted(self, choice: Choice) -> "Family":
        return replace(self, points=tuple(point.restricted(choice) for point in self.points))

    @property
    def case_names(self) -> CaseNames:
        return CaseNames(self.members.names, self.signals)

    def check_cases(self, sizes: tuple[int, int]) -> None:
        """Refuse too many cases, for so many devices, before any is listed."""
        count = len(self.points) * math.prod(map(self.combination.n_losses, SIDES, sizes))
        if count > MAX_CASES:
            raise ValueError(
                f"failures={self.combination.failures}, among {sizes[0]} actuators and {sizes[1]} "
                f"sensors on {len(self.points)} plant(s), makes {count} cases, and the limit is "
                f"{MAX_CASES}. Lower failures, or use fewer devices."
            )


def by_plant(value: Any, name: str) -> dict[str, Any] | None:
    """The items of a dict or a list of systems or matrices. A nested list of numbers is neither."""
    if isinstance(value, Mapping):
        if not value:
            raise ValueError(f"{name} is an empty dict. Give it an item for each plant.")
        return {str(key): item for key, item in value.items()}
    if isinstance(value, list) and any(map(_is_plant, value)):
        return {f"plant {index}": item for index, item in enumerate(value)}
    return None


def _is_plant(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and (isinstance(item[0], list | tuple) or np.ndim(item[0]) > 0)
    if hasattr(item, "ndim"):
        return bool(item.ndim > 1)
    return not (item is None or np.isscalar(item) or isinstance(item, range | numbers.Number))


def spread(items: dict[str, Any], names: Sequence[str], name: str, by_key: bool) -> list[Any]:
    """One item for each plant, by key from a dict and by position from a list."""
    if by_key and set(items) != set(names):
        raise ValueError(
            f"{name} has the keys {listed(items)}, but the plants are {listed(names)}."
        )
    if len(items) != len(names):
        raise ValueError(f"{name} has {len(items)} items, but there are {len(names)} plants.")
    return [items[key] for key in names] if by_key else list(items.values())


def read_members(value: Plants, name: str, weights: Weights, dt: Any = None) -> Members:
    """The plants of a call, with their devices in the first one's order."""
    given, several = by_plant(value, name), _weights_by_plant(weights)
    names = tuple(given or several or ["nominal"])
    if given is None:
        plants = [read_plant(value, name, dt)] * len(names)
    else:
        keys = list(map(repr, value)) if isinstance(value, Mapping) else range(len(names))
        plants = [read_plant(item, f"{name}[{key}]", dt) for key, item in zip(keys, given.values())]
    if several is None:
        each = [read_weights(weights)] * len(names)
    else:
        each = list(
            map(read_weights, spread(several, names, "weights", isinstance(weights, Mapping)))
        )
    orders = tuple(_order(plants[0], plant, names[0], own) for plant, own in zip(plants, names))
    if several is not None:  # shared weights are in the first plant's order already
        each = list(map(reordered, each, orders))
    ordered = tuple(map(_in_order, plants, orders))
    return Members(names, ordered, tuple(each), bool(given or several), orders)


def _weights_by_plant(weights: Any) -> dict[str, Any] | None:
    if isinstance(weights, Mapping):
        values = weights.values()
        named = any(isinstance(item, LQGWeights | Mapping) for item in values)
        named |= not set(weights) & set(NAMES) and all(isinstance(item, tuple) for item in values)
        return by_plant(weights, "weights") if named and weights else None
    if isinstance(weights, list) and any(
        isinstance(item, LQGWeights | Mapping) for item in weights
    ):
        return {f"plant {index}": item for index, item in enumerate(weights)}
    return None


def _order(
    first: Plant, plant: Plant, leader: str, name: str
) -> tuple[Subset | None, Subset | None]:
    """Where the first plant's devices stand in this one. ValueError if the two disagree."""
    if plant is first:
        return None, None
    pair, counts = f"{leader!r} and {name!r}", [(first.order, plant.order, "states")]
    if first.devices and plant.devices:
        counts += [(len(first.signals[i]), len(plant.signals[i]), _SIGNALS[i]) for i in SIDES]
    for one, other, things in counts:
        if one != other:
            raise ControlDimension(f"{pair} have {one} and {other} {things}. Make them agree.")
    if first.dt != plant.dt or (first.dt is True) != (plant.dt is True):
        raise ValueError(f"{pair} have the time bases dt={first.dt} and dt={plant.dt}. Use one.")
    if (first.embedding(0) is None) != (plant.embedding(0) is None):
        raise ValueError(f"Of {pair}, only one is a mechss. Write both in the same form.")
    if not (first.devices and plant.devices):
        return None, None
    if first.states != plant.states:
        raise ValueError(
            f"{pair} label their states differently. Give them the same, in one order."
        )

    def order(side: int) -> Subset | None:
        if first.signals[side] == plant.signals[side]:
            return None
        places = {label: index for index, label in enumerate(plant.signals[side])}
        if missing := [label for label in first.signals[side] if label not in places]:
            raise ValueError(
                f"{leader!r} has the {_SIGNALS[side]} {listed(missing)}, which {name!r} lacks. "
                "Give every plant the same labels."
            )
        return tuple(places[label] for label in first.signals[side])

    return both(order)


_SIGNALS = "inputs", "outputs"


def _in_order(plant: Plant, orders: tuple[Subset | None, Subset | None]) -> Plant:
    if orders == (None, None):
        return plant
    (devices, D), signals = (plant.devices, plant.D), plant.signals
    assert devices is not None and D is not None
    index = both(lambda side: list(orders[side] or range(len(signals[side]))))
    return plant._replace(
        devices=both(lambda side: devices[side][:, index[side]]),
        D=D[index[1]][:, index[0]],
        signals=both(lambda side: tuple(signals[side][i] for i in index[side])),
    )


def make_family(members: Members, points: Sequence[OperatingPoint], goal: Goal) -> Family:
    """The family of these sized members."""
    failures = goal.failures if np.ndim(goal.failures) else (goal.failures, goal.failures)
    if not isinstance(failures, Sequence | np.ndarray) or len(failures) != 2:
        raise ValueError("failures must be a number of devices, or a pair (actuators, sensors).")
    p = as_number(goal.failure_probability, "failure_probability")
    if p >= 1:
        raise ValueError(f"failure_probability must be below 1, not {p:g}.")
    tracking = points[0].formulation.tracking
    combination = Combination(
        _read_probabilities(goal.probabilities, members.names),
        both(lambda side: as_count(failures[side], "failures", minimum=0)),
        p / (1 - p),
        as_choice(goal.combine, ("mean", "worst"), "combine") == "worst",
        tracking.sensors if tracking else (),
    )
    return Family(members, tuple(points), combination)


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


def read_equipped(
    sys: Systems, weights: Weights, goal: Goal
) -> tuple[Family, list[tuple[Matrix, Matrix]]]:
    """The family of systems that keep their devices, and each one's devices."""
    members = read_members(sys, "sys", weights)
    devices = [check_equipped(plant, "sys") for plant in members.plants]
    counts = both(lambda side: devices[0][side].shape[1])
    for side, words in enumerate(WORDS):
        agreed_count({f"sys.{words.matrix}": counts[side]} | members.implied_counts(side), side)
    points = [
        make_operating_point(*member, goal, counts)
        for member in zip(members.plants, members.weights)
    ]
    return make_family(members, points, goal), devices
