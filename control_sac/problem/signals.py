"""Inputs and outputs of a system that are named by label or by index."""

import numbers
from typing import Any

import numpy as np

from .._arguments import is_zero, listed, suggestion
from .._indexes import flagged, is_flags
from .._types import Labels, Matrix, Subset, both
from ..linalg.sparse import dense
from .system import System
from .weights import LQGWeights, trusted_weights

KINDS = "input", "output"


def read_signals(value: Any, name: str, labels: Labels, kind: str) -> Subset:
    """The indices of the signals that an argument names, in the user's order."""
    if value is None:
        return ()
    found, value = [], flagged(value, name) if is_flags(value) else value
    for item in value if np.iterable(value) and not isinstance(value, str) else [value]:
        if not labels:
            remedy = "Give it a C." if kind == "output" else "Give it a B."
            raise ValueError(f"{name} names {kind}s of a system, and this plant has none. {remedy}")
        if isinstance(item, str) and item not in labels:
            raise ValueError(
                f"{name} names {item!r}, which is no {kind}.{suggestion(item, labels)}"
            )
        if isinstance(item, bool) or not isinstance(item, str | numbers.Integral):
            raise TypeError(f"{name} takes labels or indices of {kind}s, not {item!r}.")
        if not isinstance(item, str) and not -len(labels) <= int(item) < len(labels):
            raise ValueError(f"{name} has the index {item}, but there are {len(labels)} {kind}s.")
        found.append(labels.index(item) if isinstance(item, str) else int(item) % len(labels))
    if twice := {labels[index] for index in found if found.count(index) > 1}:
        raise ValueError(f"{name} names {listed(twice)} twice. Name each {kind} once.")
    return tuple(found)


def partitioned(system: System, weights: LQGWeights) -> tuple[System, LQGWeights]:
    """The system with only its devices, and weights that hold the matrices of its w and z."""
    stored, names = dict(vars(weights)), ("disturbances", "performance")
    w, z = both(
        lambda i: list(read_signals(stored[names[i]], names[i], system.signals[i], KINDS[i]))
    )
    if not (w or z):
        return system, weights
    assert system.devices is not None and system.D is not None
    u, y = both(lambda side: np.delete(np.arange(len(system.signals[side])), (w, z)[side]))
    (B, Ct), D, rates = system.devices, system.D, system.rates
    if rates is not None and not is_zero(rates[:, z]):
        raise ValueError(
            "performance names an output that reads an acceleration through Ca, which only a "
            "sensor may. Weigh the velocity, with a performance_filter that rises with frequency."
        )

    def block(rows: Any, columns: Any) -> Matrix | None:
        return None if is_zero(M := D[rows][:, columns]) else dense(M)

    if w:
        stored |= {"G": dense(B[:, w]), "H": block(y, w)}
    if z:
        stored |= {"Cz": dense(Ct[:, z]).T, "Dz": block(z, u)}
    if w and z:
        stored["Dw"] = block(z, w)
    labels = both(lambda side: tuple(system.signals[side][i] for i in (u, y)[side].tolist()))
    own = both(lambda side: tuple(system.signals[1 - side][i] for i in (z, w)[side]) or None)
    system = system._replace(
        devices=(B[:, u], Ct[:, y]),
        D=D[y][:, u],
        signals=labels,
        rates=None if rates is None else rates[:, y],
        exogenous=own,
    )
    return system, trusted_weights(**stored | dict.fromkeys(names))
