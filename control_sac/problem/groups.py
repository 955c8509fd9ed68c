"""The devices that `groups` makes of a system's channels, and what they are called."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias, overload

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike

from .._arguments import as_count, suggestion
from .._indexes import indexes_of, vector_by_label
from .._types import Labels, both
from ..lqg.groups import Grouping

GroupsLike: TypeAlias = Mapping[str, int | ArrayLike | Mapping[str, str] | None]
KEYS = "actuators", "sensors"


class Devices(Sequence[str]):
    """One side's devices, by name. The label of any of its channels finds a device too."""

    def __init__(self, channels: Labels, grouping: Grouping, names: Labels = ()) -> None:
        self.channels, self.grouping, self._names = channels, grouping, names
        self._places = {name: place for place, name in enumerate(names)}

    @property
    def is_grouped(self) -> bool:
        return len(self) < len(self.channels)

    @property
    def labels(self) -> Labels:
        """What to read arguments by. Plain channels are quicker to search."""
        return self if self.is_grouped or self._names else self.channels

    @cached_property
    def _channel(self) -> Callable[[str], int | None]:
        return finder(self.channels)

    def __len__(self) -> int:
        return len(self.grouping.sizes)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[str, ...]: ...
    def __getitem__(self, index: int | slice) -> str | tuple[str, ...]:
        if isinstance(index, slice):
            return tuple(self[place] for place in range(len(self))[index])
        if self._names:
            return self._names[index]
        size = int(self.grouping.sizes[index])  # without names, each is so many channels in a row
        first, last = self.channels[index * size], self.channels[index * size + size - 1]
        return first if size == 1 else f"{first}{'+' if size == 2 else '..'}{last}"

    def __contains__(self, label: object) -> bool:
        return self._find(label) is not None

    def index(self, label: object, *_: int) -> int:
        if (place := self._find(label)) is None:
            raise ValueError(f"{label!r} names no device")
        return place

    def _find(self, label: Any) -> int | None:
        if label in self._places or not isinstance(label, str):
            return self._places.get(label)
        for channel in (label, label.partition("+")[0], label.partition("..")[0]):
            if (found := self._channel(channel)) is not None:
                place = int(self.grouping.owners[found])
                return place if label in (channel, self[place]) else None
        return None


def finder(labels: Labels) -> Callable[[str], int | None]:
    """A quick way to each label's index, or to None."""
    if isinstance(labels, tuple):  # whose own search is linear
        return {label: index for index, label in enumerate(labels)}.get
    return lambda label: labels.index(label) if label in labels else None


def by_device(value: Any, signals: tuple[Labels, Labels]) -> Any:
    """A pandas object in which one channel's label stands for each device, under their names."""
    for own in signals:
        for axis, index in enumerate(indexes_of(value) if isinstance(own, Devices) else ()):
            names = {label: own[own.index(label)] for label in index if label in own}
            if len(set(names.values())) == len(names):
                value = value.set_axis([names.get(label, label) for label in index], axis=axis)
    return value


def read_groups(value: Any, signals: tuple[Labels, Labels]) -> tuple[Devices, Devices]:
    """Each side's devices. Where nothing is said, each channel is one."""
    given = {} if value is None else value
    if not isinstance(given, Mapping):
        raise TypeError(
            f"groups must be a dict by side, not {type(value).__name__}. For triaxial sensors, "
            "pass groups={'sensors': 3}."
        )
    for key in given:
        if key not in KEYS:
            raise ValueError(f"groups cannot have the key {key!r}.{suggestion(key, KEYS)}")
    return both(lambda i: _read_side(given.get(KEYS[i]), f"groups[{KEYS[i]!r}]", i, signals[i]))


def _read_side(value: Any, name: str, side: int, labels: Labels) -> Devices:
    count, signals = len(labels), ("inputs", "outputs")[side]
    if value is None or (np.ndim(value) == 0 and not isinstance(value, Mapping)):
        size = 1 if value is None else as_count(value, name)
        if count % size:
            raise ControlDimension(
                f"{name}={size} does not divide the {count} candidate {signals} of sys. Give a "
                "number that does, or a name for each channel."
            )
        return Devices(labels, Grouping(np.arange(count) // size))
    if isinstance(value, Mapping):  # a channel that it leaves out is a device of its own
        find = finder(labels)
        for key in value:
            if find(key) is None:
                hint = suggestion(key, labels[:100])
                raise ValueError(
                    f"{name} names {key!r}, which is no candidate {signals[:-1]}.{hint}"
                )
        value = [value.get(label, label) for label in labels]
    given = np.asarray(vector_by_label(value, name, labels), object).ravel().tolist()
    if len(given) != count:
        raise ControlDimension(
            f"{name} has {len(given)} names, but sys has {count} candidate {signals}. Give each "
            "channel the name of its device."
        )
    places: dict[str, int] = {}
    for label, own in zip(labels, given):
        if not isinstance(own, str | numbers.Real) or own != own:
            raise TypeError(
                f"{name} has {own!r} for {label!r}. Name its device by a string or a number."
            )
        places.setdefault(str(own), len(places))
    owners = np.array([places[str(own)] for own in given])
    for label, owner in zip(labels, owners):
        if places.get(label, owner) != owner:
            raise ValueError(
                f"{name} calls a device {label!r}, which is the label of another device's channel. "
                "Give it another name."
            )
    return Devices(labels, Grouping(owners), tuple(places))
