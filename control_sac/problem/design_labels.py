"""Starts, costs and constraints that were given as pandas objects, put in the plant's order."""

import copy
from typing import Any, NamedTuple

import numpy as np

from .._indexes import by_label, indexes_of, vector_by_label
from .._types import Labels
from ..hardware.interfaces import Item, Sum
from .bases import SideBases
from .system import System
from .weight_labels import state_labels


class SideLabels(NamedTuple):
    """What the two axes of one side's matrix are called."""

    plant: System
    side: int
    rows: Labels  # the states, or the coefficients of a basis

    def start(self, value: Any, name: str) -> Any:
        """A vector is one device."""
        if 1 in (len(indexes := indexes_of(value)), *map(len, indexes)) and len(self.rows) > 1:
            return vector_by_label(value, name, self.rows)
        return self._matrix(value, name)

    def item(self, item: Any) -> Any:
        """A cost or a constraint, made again from its arguments in the right order."""
        if isinstance(item, Sum):
            return Sum((factor, self.item(term)) for factor, term in item._terms)
        if not isinstance(item, Item) or item._indexed is None:
            return item
        (kind, given), arguments = item._indexed, {}
        for key, value in given.items():
            name = f"{type(item).__name__}'s {key}"
            if key == "weights" and "groups" in given:
                arguments[key] = vector_by_label(value, name, self._groups(given["groups"], value))
            else:
                arguments[key] = self._matrix(value, name)
        kind.__init__(item := copy.copy(item), **arguments)
        return item

    def _groups(self, groups: Any, weights: Any) -> Labels:
        if not isinstance(groups, str):
            return [str(int(label)) for label in np.unique(groups)]
        return self.rows if groups == "states" else self.plant.labels(self.side, np.size(weights))

    def _matrix(self, value: Any, name: str) -> Any:
        if not (indexes := indexes_of(value)):
            return value
        devices = self.plant.labels(self.side, len(indexes[0 if self.side else -1]))
        axes = (devices, self.rows) if self.side else (self.rows, devices)
        if len(indexes) == 2:
            return by_label(value, name, *axes)
        # A Series runs along the axis whose labels it has, and is broadcast along the other.
        down, across = (len({*indexes[0]} & {*labels}) for labels in axes)
        vector = by_label(value, name, axes[across > down])
        return vector if down == across else vector.reshape((1, -1) if across > down else (-1, 1))


def side_labels(plant: System, side: int, bases: SideBases) -> SideLabels:
    count = plant.order if (basis := bases.each[0]) is None else basis.shape[1]
    return SideLabels(plant, side, bases.labels or state_labels(plant, count))
