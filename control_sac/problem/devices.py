"""Candidates as users name them: by label, index or mask, with their prices and positions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike

from .._arguments import as_array, as_number, frozen, suggestion
from .._indexes import (
    by_label,
    flagged,
    indexed,
    indexes_of,
    is_boolean,
    is_flags,
    label_order,
    vector_by_label,
)
from .._types import SIDES, WORDS, Array, Pair, both
from .groups import KEYS, Devices, by_device, finder

Signals: TypeAlias = tuple[Sequence[str], Sequence[str]]
Positions: TypeAlias = tuple[Array | None, Array | None]
DevicesLike: TypeAlias = Iterable[str] | Mapping[str, ArrayLike | Iterable[int] | Iterable[str]]
PricesLike: TypeAlias = Mapping[str, ArrayLike]
PositionsLike: TypeAlias = ArrayLike | tuple[ArrayLike | None, ArrayLike | None]


def read_devices(value: Any, name: str, signals: Signals) -> Pair:
    """For each side, a mask of the candidates that `keep` or `exclude` names."""
    masks = both(lambda side: np.zeros(len(signals[side]), dtype=bool))
    if isinstance(value, Mapping) and not all(_is_label(key, signals) for key in value):
        for key, own in value.items():
            if key not in KEYS:
                raise ValueError(f"{name} cannot have the key {key!r}.{suggestion(key, KEYS)}")
            side = KEYS.index(key)
            masks[side][_indices(own, f"{name}[{key!r}]", side, signals)] = True
    elif value is not None:
        labels = _items(value)
        if is_flags(value):
            _find(
                list(value.keys()), name, signals
            )  # a misspelled label is a mistake even if False
            labels = flagged(value, name)
        for side, index in _find(labels, name, signals):
            masks[side][index] = True
    return masks


def read_prices(value: Any, signals: Signals) -> Pair:
    """Each candidate's price, or NaN where none is given."""
    prices = both(lambda side: np.full(len(signals[side]), np.nan))
    if value is None:
        return prices
    if not hasattr(value, "items"):
        raise TypeError(
            "prices must map signal labels to prices, as in {'u[0]': 3.0}, or sides to arrays, as "
            "in {'actuators': [3.0, 1.5]}."
        )
    labeled = {}
    for key, own in value.items():
        if key not in KEYS or (_is_label(key, signals) and np.size(own) == 1):
            if key in labeled:
                raise ValueError(f"prices names {key!r} twice. Give it one price.")
            labeled[key] = as_number(own, f"prices[{key!r}]")
            continue
        side, name = KEYS.index(key), f"prices[{key!r}]"
        array = as_array(vector_by_label(by_device(own, signals), name, signals[side]), name)
        if array.ndim and (array.size != len(prices[side]) or array.size not in array.shape):
            raise ControlDimension(
                f"{name} has shape {array.shape}, but sys has {len(prices[side])} candidate {key}. "
                "Give a price for each, or one number for all."
            )
        if (array < 0).any():
            raise ValueError(f"{name} holds {array.min():g}. Prices must be zero or positive.")
        prices[side][:] = array.ravel()
    named: dict[tuple[int, int], str] = {}
    for (side, index), (key, price) in zip(
        _find(list(labeled), "prices", signals), labeled.items()
    ):
        if (first := named.setdefault((side, index), key)) != key:
            raise ValueError(
                f"prices names {first!r} and {key!r}, which groups makes one device. Give it one "
                "price."
            )
        prices[side][index] = price
    return prices


def read_positions(value: Any, signals: Signals, collocated: bool) -> Positions:
    """Each side's coordinates, a row for each candidate, where they are known."""
    if value is None:
        return None, None
    counts = both(lambda side: len(signals[side]))
    if not is_pair(value):
        value = by_device(value, signals)
        if halves := _shared_by_label(value, signals):
            return both(lambda side: coordinates(halves[side], "positions", side, signals[side]))
        if counts[0] != counts[1] and len(_channels(signals[0])) == len(_channels(signals[1])):
            return both(lambda side: coordinates(value, "positions", side, signals[side]))
        if counts[0] != counts[1]:
            raise ControlDimension(
                f"positions is one array, but sys has {counts[0]} candidate actuators and "
                f"{counts[1]} sensors. Pass a pair (actuators, sensors), of which one may be None."
            )
        shared = coordinates(value, "positions", 0, signals[0])
        return shared, shared
    first, second = (
        None
        if own is None
        else coordinates(by_device(own, signals), f"positions[{side}]", side, signals[side])
        for side, own in enumerate(value)
    )
    if collocated:
        return second if first is None else first, first if second is None else second
    return first, second


def _shared_by_label(value: Any, signals: Signals) -> Pair | None:
    """Each side's rows of one pandas table, if that is indexed by either side's labels or both."""
    for axis, index in enumerate(indexes_of(value)):
        table, given = np.asarray(value).T if axis else np.asarray(value), set(index)
        if len(given) == len(index) and given >= {*signals[0], *signals[1]}:
            places = {label: place for place, label in enumerate(index)}
            first, second = (table[[places[label] for label in own]] for own in signals)
            return first, second
        matches = [len(given.intersection(own)) for own in signals]
        if any(matches) and len(signals[0]) == len(signals[1]):
            # Actuator i and sensor i share a place, so one side's order serves both.
            order = label_order(index, signals[matches[1] > matches[0]], "positions")
            return (table[order or slice(None)],) * 2
    return None


def is_pair(value: Any) -> bool:
    """A tuple of two vectors is a line for each side. A list of them is one array, if it can be."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        return False
    if any(own is None for own in value):
        return True
    first, second = (as_array(own, "positions") for own in value)
    if isinstance(value, tuple):
        return bool(first.ndim or second.ndim)
    return first.shape != second.shape or first.ndim == 2


def _channels(labels: Sequence[str]) -> Sequence[str]:
    return labels.channels if isinstance(labels, Devices) else labels


def coordinates(value: Any, name: str, side: int, labels: Sequence[str]) -> Array:
    count, indexes = len(labels), indexes_of(value)
    shape = as_array(value, name).shape if len(_channels(labels)) > count else ()
    if isinstance(labels, Devices) and len(labels.channels) in shape and count not in shape:
        # A device is at the center of its channels.
        points, grouping = coordinates(value, name, side, labels.channels), labels.grouping
        sums = [np.bincount(grouping.owners, axis) for axis in points.T]
        return frozen(np.column_stack(sums) / grouping.sizes[:, None])
    if len(indexes) == 2 and len({*indexes[1]} & {*labels}) > len({*indexes[0]} & {*labels}):
        # A column for each candidate, unless the columns are axes that happen to share a name.
        value = value.T if len(indexes[1]) == count else value
    array = as_array(by_label(value, name, labels), name)
    points = array.reshape(-1, 1) if array.ndim < 2 else array if len(array) == count else array.T
    if len(points) != count or not 1 <= points.shape[1] <= 3:
        raise ControlDimension(
            f"{name} has shape {array.shape}, but sys has {count} candidate {KEYS[side]}. Give "
            f"each of them one to three coordinates, as in an array of shape ({count}, 2)."
        )
    return frozen(np.ascontiguousarray(points))


def _items(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _is_label(key: Any, signals: Signals) -> bool:
    return isinstance(key, str) and any(key in own for own in signals)


def _from_pandas(value: Any, name: str, labels: Sequence[str]) -> Any:
    """A mask in the labels' order, or flags for some of them. Any other values go as they are."""
    index, entries = max(indexes_of(value), key=len), np.asarray(value).ravel()
    is_named = set(index) <= set(labels)
    if is_named and len(index) == len(labels) and {*map(str, entries)} <= {"0", "1", "0.0", "1.0"}:
        entries = entries.astype(float) == 1
    if not is_boolean(entries) or len(entries) != len(index):
        return np.asarray(value)
    if is_named and len(set(index)) == len(index):
        return dict(zip(index, entries))
    return by_label(indexed(entries.astype(bool), (index,)), name, labels)


def _indices(value: Any, name: str, side: int, signals: Signals) -> Array:
    """One side's indices, from indices, a mask or labels."""
    count, device = len(signals[side]), WORDS[side].device
    value = (
        _from_pandas(by_device(value, signals), name, signals[side]) if indexes_of(value) else value
    )
    if isinstance(value, Mapping):
        _indices(list(value), name, side, signals)  # a misspelled label is a mistake even if False
        value = flagged(value, name)
    value = [] if value is None else value if hasattr(value, "shape") else _items(value)
    if isinstance(value, list) or value.dtype.kind in "OU":
        labels = _items(value)
        if labels and all(isinstance(label, str) for label in labels):
            own: Signals = ((), signals[1]) if side else (signals[0], ())
            return np.array([index for _, index in _find(labels, name, own, f"{device} of sys")])
    array = as_array(value, name)
    if np.asarray(value).dtype == bool:
        if array.size != count or count not in (array.size**array.ndim, *array.shape):
            raise ControlDimension(
                f"{name} is a mask of shape {array.shape}, but sys has {count} candidate "
                f"{device}s. Give True or False for each, or give indices."
            )
        return np.flatnonzero(array)
    if array.size == count > 2 and np.isin(array, (0, 1)).all():
        raise ValueError(
            f"{name} has a 0 or 1 for each candidate, which would be read as the indices 0 and 1. "
            "If it is a mask, pass it with .astype(bool)."
        )
    if (wrong := array[(array % 1 != 0) | (array < -count) | (array >= count)]).size:
        raise ValueError(
            f"{name} holds {wrong[0]:g}, which is no index of the {count} candidate {device}s. "
            f"Use whole numbers from 0 to {count - 1}, or a boolean mask."
        )
    return array.astype(int).ravel()


def _find(
    labels: list[Any], name: str, signals: Signals, kind: str = "signal of sys"
) -> list[tuple[int, int]]:
    """The side and index of each labeled device."""
    if not labels:
        return []
    finders = both(lambda side: finder(signals[side]))
    found = []
    for label in labels:
        if not isinstance(label, str):
            example = "[3.0, 1.5]" if name == "prices" else "[0, 3]"
            raise TypeError(
                f"{name} takes signal labels such as {signals[0][0]!r}, not {label!r}. To go by "
                f"index, name the side, as in {name}={{'sensors': {example}}}."
            )
        places = [(side, i) for side in SIDES if (i := finders[side](label)) is not None]
        if not places:
            known = [own[i] for own in signals for i in range(min(len(own), 100))]
            hint = suggestion(label, known + list(KEYS) * (name == "prices"))
            raise ValueError(f"{name} names {label!r}, which is no {kind}.{hint}")
        if len(places) == 2:
            raise ValueError(
                f"{name} names {label!r}, both an input and an output. Rename one, or name the "
                f"side, as in {name}={{'sensors': ...}}."
            )
        found += places
    return found
