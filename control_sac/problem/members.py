"""The systems and the weights of a call, one of each for every plant, checked for agreement."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from control import ControlDimension

from .._arguments import listed
from .._types import SIDES, Subset, both
from .limits import RMSLimits, as_weights
from .readers import PlantLike, SystemLike, read_plant
from .signals import partitioned
from .system import System
from .weights import (
    NAMES,
    LQGWeights,
    WeightsLike,
    implied_counts,
    read_weights,
    reordered,
    trusted_weights,
)

Plants: TypeAlias = PlantLike | list[PlantLike] | Mapping[str, PlantLike]
Systems: TypeAlias = SystemLike | list[SystemLike] | Mapping[str, SystemLike]
Weights: TypeAlias = (
    WeightsLike
    | RMSLimits
    | list[LQGWeights]
    | list[RMSLimits]
    | Mapping[str, LQGWeights | RMSLimits]
)


class Members(NamedTuple):
    """The plants and their weights, checked against each other but not yet sized."""

    names: tuple[str, ...]
    plants: tuple[System, ...]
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
        each = [_read_weights(weights)] * len(names)
    else:
        each = list(
            map(_read_weights, spread(several, names, "weights", isinstance(weights, Mapping)))
        )
    if len({"limits" in vars(own) for own in each}) > 1:
        raise TypeError(
            "weights mixes RMSLimits with LQGWeights, whose costs do not compare. Use one kind."
        )
    plants, each = map(list, zip(*map(partitioned, plants, each)))
    orders = tuple(_order(plants[0], plant, names[0], own) for plant, own in zip(plants, names))
    # Shared weights are in the first plant's order already, but for what each system has added.
    if several is None:
        each = list(map(_with_direct_terms, each, map(reordered, each, orders), plants))
    else:
        each = list(map(reordered, each, orders))
    ordered = tuple(map(_in_order, plants, orders))
    return Members(names, ordered, tuple(each), bool(given or several), orders)


def _read_weights(value: Any) -> LQGWeights:
    return as_weights(value) if isinstance(value, RMSLimits) else read_weights(value)


def _with_direct_terms(weights: LQGWeights, moved: LQGWeights, plant: System) -> LQGWeights:
    names = [name for name, own in zip(("Dz", "H"), plant.exogenous) if own]
    taken = {name: vars(moved)[name] for name in names}
    return trusted_weights(**vars(weights) | taken) if taken else weights


def _weights_by_plant(weights: Any) -> dict[str, Any] | None:
    if isinstance(weights, Mapping):
        values = weights.values()
        named = any(isinstance(item, LQGWeights | RMSLimits | Mapping) for item in values)
        named |= not set(weights) & set(NAMES) and all(isinstance(item, tuple) for item in values)
        return by_plant(weights, "weights") if named and weights else None
    if isinstance(weights, list) and any(
        isinstance(item, LQGWeights | RMSLimits | Mapping) for item in weights
    ):
        return {f"plant {index}": item for index, item in enumerate(weights)}
    return None


def _order(
    first: System, plant: System, leader: str, name: str
) -> tuple[Subset | None, Subset | None]:
    """Where the first plant's devices are in this one. ValueError if the two disagree."""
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


def _in_order(plant: System, orders: tuple[Subset | None, Subset | None]) -> System:
    if orders == (None, None):
        return plant
    (devices, D), signals = (plant.devices, plant.D), plant.signals
    assert devices is not None and D is not None
    index = both(lambda side: list(orders[side] or range(len(signals[side]))))
    return plant._replace(
        devices=both(lambda side: devices[side][:, index[side]]),
        D=D[index[1]][:, index[0]],
        rates=None if plant.rates is None else plant.rates[:, index[1]],
        signals=both(lambda side: tuple(signals[side][i] for i in index[side])),
    )
