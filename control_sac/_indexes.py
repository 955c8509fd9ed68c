"""The labels of pandas objects, matched to the plant's. pandas itself is never imported.

One rule holds for every axis of every argument:

- An index that holds all the labels, in any order, is read by label.
- One that holds none of them is read by position, as an array is.
- One that holds only some is refused if one of those is out of place, since the two readings then
  differ. Otherwise it is read by position, with a warning.
"""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ._arguments import listed
from ._errors import warn
from ._types import Array, Labels, Matrix

Index: TypeAlias = tuple[str, ...]
Indexes: TypeAlias = tuple[Index, ...]  # one for each axis, or none at all


class Indexed(np.ndarray):
    """An array that remembers a pandas object's labels. What is computed from it does not."""

    indexes: Indexes = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return indexed, (np.asarray(self), self.indexes)


def indexed(array: Any, indexes: Indexes) -> Any:
    """The array with these labels, if there are any."""
    if not indexes:
        return array
    view = np.asarray(array).view(Indexed)
    view.indexes = indexes
    return view


def indexes_of(value: Any) -> Indexes:
    """The labels along each axis of a Series or a DataFrame, as text."""
    if isinstance(value, Indexed):
        return value.indexes
    if not hasattr(value, "iloc"):
        return ()
    return tuple(tuple(map(str, axis.tolist())) for axis in value.axes)


def is_default(index: Index) -> bool:
    """Whether it is the 0, 1, ... that pandas gives to data without labels."""
    return all(label == str(place) for place, label in enumerate(index))


def label_order(index: Index, labels: Labels, name: str) -> list[int] | None:
    """Where each label stands in the index, or None if the data are to be read by position."""
    if not index or (labels := tuple(labels)) == index:
        return None
    places, known = {label: place for place, label in enumerate(index)}, set(labels)
    if len(index) == len(places) == len(labels) and known == places.keys():
        return [places[label] for label in labels]
    if known.isdisjoint(index) or is_default(index):
        return None
    if unknown := [label for label in index if label not in known]:
        flaw = f"has {listed(unknown)}, which it should not"
    elif missing := [label for label in labels if label not in places]:
        flaw = f"lacks {listed(missing)}"
    else:
        flaw = "repeats a label"
    fault = f"The index of {name} matches the labels {listed(labels)} only in part: it {flaw}."
    for place, label in enumerate(index):
        if label in known and labels[place : place + 1] != (label,):
            raise ValueError(
                f"{fault} Nor can it be read by position, since {label!r} is out of place. Correct "
                "the index, or pass .to_numpy()."
            )
    warn(f"{fault} It is read by position. Correct the index, or pass .to_numpy().")
    return None


def in_order(M: Matrix, *orders: Sequence[int] | None) -> Matrix:
    """The matrix with each axis in that order."""
    for axis, order in enumerate(orders):
        if order is not None:
            M = M[:, list(order)] if axis else M[list(order)]
    return M


def by_label(value: Any, name: str, *labels: Labels) -> Any:
    """A pandas object as an array, each axis in the order of its labels. Anything else as is."""
    if not (indexes := indexes_of(value)):
        return value
    orders = (label_order(index, own, name) for index, own in zip(indexes, labels))
    return in_order(np.asarray(value), *orders)


def vector_by_label(value: Any, name: str, labels: Labels) -> Any:
    """The same for a Series, or for a frame of one row or one column."""
    is_row = len(indexes := indexes_of(value)) == 2 and len(indexes[0]) == 1 < len(indexes[1])
    return by_label(value, name, (), labels) if is_row else by_label(value, name, labels)


def like(value: Any, other: Any, name: str) -> Any:
    """The value in the order of another pandas object with as many axes, if both are such."""
    labels = indexes_of(other)
    return by_label(value, name, *labels) if len(labels) == len(indexes_of(value)) else value


def square(value: Any, name: str) -> tuple[Any, Index]:
    """A square matrix with its columns in the order of its rows, or a diagonal; and its labels."""
    if not (indexes := indexes_of(value)):
        return value, ()
    if len(set(map(len, indexes))) > 1 or len(indexes) == 1:
        return np.asarray(value), max(indexes, key=len)
    rows, columns = indexes
    return by_label(value, name, (), rows), columns if is_default(rows) else rows


def is_flags(value: Any) -> bool:
    """Whether it is a dict, or a Series of True and False."""
    is_series = len(indexes_of(value)) == 1
    return isinstance(value, Mapping) or (is_series and is_boolean(np.asarray(value)))


def is_boolean(array: Array) -> bool:
    if array.dtype == object:
        return all(isinstance(item, bool | np.bool_) for item in array.flat)
    return bool(array.dtype == bool)


def flagged(flags: Any, name: str) -> list[Any]:
    """The keys of a dict or a Series, but for those that it marks False or 0."""
    keys = []
    for key, flag in flags.items():
        if str(flag).lower() in ("nan", "<na>") or (
            isinstance(flag, str) and flag.lower() in ("false", "no", "0", "")
        ):
            raise ValueError(f"{name} has {flag!r} for {key!r}. Give it True or False.")
        if not isinstance(flag, numbers.Number | np.bool_ | np.ndarray) or np.asarray(flag).any():
            keys.append(key)
    return keys
