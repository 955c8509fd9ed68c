"""Names of signals, which a mesh has too many of to list."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

from control import ControlDimension

from .._arguments import SMALL
from .._types import Labels
from ..files.schema import stored


@stored
@dataclass(frozen=True)
class Numbered(Sequence[str]):
    """prefix[0], prefix[1] and so on, for each prefix in turn."""

    prefixes: tuple[str, ...]
    each: int

    def __len__(self) -> int:
        return len(self.prefixes) * self.each

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[str, ...]: ...
    def __getitem__(self, index: int | slice) -> str | tuple[str, ...]:
        if isinstance(index, slice):
            return tuple(self[one] for one in range(len(self))[index])
        group, number = divmod(range(len(self))[index], self.each)
        return f"{self.prefixes[group]}[{number}]"

    def _find(self, label: object) -> int | None:
        match = re.fullmatch(r"(.*)\[(0|[1-9]\d*)\]", label) if isinstance(label, str) else None
        if not match or match[1] not in self.prefixes or int(match[2]) >= self.each:
            return None
        return self.prefixes.index(match[1]) * self.each + int(match[2])

    def __contains__(self, label: object) -> bool:
        return self._find(label) is not None

    def index(self, label: object, *_: int) -> int:
        if (found := self._find(label)) is None:
            raise ValueError(f"{label!r} is not among the labels")
        return found


def numbered(prefix: str | tuple[str, ...], count: int) -> Labels:
    """python-control's default signal names."""
    labels = Numbered((prefix,) if isinstance(prefix, str) else prefix, count)
    return labels if len(labels) > SMALL else labels[:]


def read_labels(value: Any, name: str, default: Labels) -> Labels:
    """Labels as python-control takes them: a list, a count, or one name."""
    if value is None or (isinstance(value, int) and value == len(default)):
        return default
    if isinstance(value, str):
        return (value,) if len(default) == 1 else numbered(value, len(default))
    labels = tuple(value) if hasattr(value, "__iter__") else (value,)
    if not all(isinstance(label, str) for label in labels):
        raise TypeError(f"{name} must be a list of {len(default)} strings.")
    if len(labels) != len(default):
        raise ControlDimension(f"{name} has {len(labels)} labels, but needs {len(default)}.")
    if len(set(labels)) < len(labels):
        raise ValueError(f"Two of {name} share a label. Rename one.")
    if name != "states" and any("." in label for label in labels):
        raise ValueError(f"{name} has a label with a dot, which python-control refuses. Rename it.")
    return tuple(map(str, labels))


def pole_name(pole: complex) -> str:
    return f"{pole.real:.4g} +/- {pole.imag:.4g}j" if pole.imag else f"{pole.real:.4g}"
