"""Weights that were given as pandas objects, put in the plant's order."""

import numpy as np
import scipy.sparse as sp

from .._indexes import Indexes, in_order, is_default, label_order
from .._types import SIDES, WORDS, Labels, Matrix
from ..model.labels import numbered
from .system import System
from .weights import LQGWeights, stored_indexes, trusted_weights


def state_labels(plant: System, *sizes: int) -> Labels:
    """What a matrix of this shape runs over: the states, or a structure's coordinates."""
    half = plant.order // 2
    by_coordinate = plant.embedding(0) is not None and half in sizes and plant.order not in sizes
    return plant.states[:half] if by_coordinate else plant.states


def weights_by_label(
    weights: LQGWeights, plant: System, signals: tuple[Labels, Labels]
) -> LQGWeights:
    """All but QI, whose labels are the tracked outputs."""
    if not (indexes := stored_indexes(weights)):
        return weights
    stored, exogenous = dict(vars(weights)), list[Labels]([(), ()])

    def arrange(name: str, *labels: Labels) -> None:
        orders = [label_order(*pair, name) for pair in zip(indexes.get(name, ()), labels)]
        stored[name] = in_order(stored[name], *orders)

    for side in SIDES:
        words, factor = WORDS[side], ("Cz", "G")[side]
        weighed = state_labels(plant, plant.order // (1 + side))  # forces, on a structure
        if (F := stored[factor]) is not None:
            states, own = state_labels(plant, *F.shape), indexes.get(factor, ())
            # Cz has a column for each state and G a row, but a vector may lie either way.
            is_vector = F.ndim < 2 or (1 in F.shape and len(states) in F.shape)
            axis = int(np.argmax(F.shape or 1)) if is_vector else 1 - side
            arrange(factor, *[()] * axis, states)
            weighed = states if is_vector else _signal_labels(stored[factor], own, side, plant)
        weighed = exogenous[side] = plant.exogenous[side] or weighed
        for name, labels in ((words.Q, weighed), (words.R, signals[side])):
            if name in indexes:
                order = label_order(indexes[name][0], labels, name)
                stored[name] = in_order(stored[name], order, order)
        if (N := stored[words.N]) is not None:
            over_devices = N.ndim == 1 and len(N) == len(signals[side]) > 1
            arrange(words.N, signals[side] if over_devices else weighed, signals[side])
    (z, w), (u, y) = exogenous, plant.signals
    for name, rows, columns in (("Dz", z, u), ("H", y, w), ("Dw", z, w)):
        if (M := stored[name]) is not None:
            arrange(name, *([rows, columns] if M.ndim > 1 else [max(rows, columns, key=len)]))
    return trusted_weights(**stored | {"indexes": None})


def _signal_labels(F: Matrix, indexes: Indexes, side: int, plant: System) -> Labels:
    """The labels of z or of w: those of Cz's rows or G's columns, or of what these copy."""
    if indexes and not is_default(indexes[side]):
        return indexes[side]
    columns = F if side else F.T
    return copied_labels(columns, 1 - side, plant) or numbered("zw"[side], columns.shape[1])


def copied_labels(columns: Matrix, side: int, plant: System) -> Labels:
    """The labels of this side's devices, or of the states, if these columns are exactly those."""
    columns = sp.csc_array(columns)

    def copies(M: Matrix) -> bool:
        return M.shape == columns.shape and not (sp.csc_array(M) != columns).nnz

    if plant.devices and copies(plant.devices[side]):
        return plant.signals[side]
    return state_labels(plant, columns.shape[0]) if copies(sp.eye_array(columns.shape[0])) else ()
