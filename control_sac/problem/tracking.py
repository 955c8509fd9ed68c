"""The outputs that must follow set points."""

import numbers
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from control import ControlDimension

from .._arguments import listed, suggestion
from .._errors import NotStabilizableError, advised
from .._indexes import flagged, in_order, is_flags, label_order, square
from .._types import Labels, Matrix, Subset
from ..linalg.sparse import dense
from ..lqg.formulation import Tracking
from .labels import numbered
from .plant import Plant
from .sizing import sized
from .weights import LQGWeights

Track: TypeAlias = Sequence[str | int] | str | int | None


def tracked_outputs(track: Track, plant: Plant) -> Subset:
    """Their indices among the system's outputs, in the user's order."""
    if track is None:
        return ()
    labels, found = plant.signals[1], []
    track = flagged(track, "track") if is_flags(track) else track
    for item in track if np.iterable(track) and not isinstance(track, str) else [track]:
        if not labels:
            raise ValueError(
                "track names outputs of a system, and this plant has none. Give it a C."
            )
        if isinstance(item, str) and item not in labels:
            raise ValueError(f"track names {item!r}, which is no output.{suggestion(item, labels)}")
        if isinstance(item, bool) or not isinstance(item, str | numbers.Integral):
            raise TypeError(f"track takes labels or indices of outputs, not {item!r}.")
        if not isinstance(item, str) and not -len(labels) <= int(item) < len(labels):
            raise ValueError(f"track has the index {item}, but there are {len(labels)} outputs.")
        found.append(labels.index(item) if isinstance(item, str) else int(item) % len(labels))
    if twice := {labels[index] for index in found if found.count(index) > 1}:
        raise ValueError(f"track names {listed(twice)} twice. Name each output once.")
    return tuple(found)


def read_tracking(
    track: Track, plant: Plant, weights: LQGWeights, D: Matrix
) -> tuple[Tracking | None, Labels]:
    """The integrators, and the labels of as many sensors as D has rows.

    If those are not the system's own sensors, the tracked ones come first.
    """
    (count, actuators), indices = D.shape, tracked_outputs(track, plant)
    labels = plant.labels(1, count)
    if not indices:
        return None, labels
    if weights.QI is None:
        raise ValueError("track needs a weight on the integrators. Pass LQGWeights(..., QI=...).")
    if actuators < len(indices):
        raise too_few_actuators(actuators, len(indices))
    if count < len(indices):
        raise ControlDimension(
            f"track names {len(indices)} outputs, but there are only {count} sensors, and they "
            "count among them. Raise n_sensors."
        )
    places = indices
    if count != len(plant.signals[1]):
        places, names = tuple(range(len(indices))), [plant.signals[1][i] for i in indices]
        spare = [
            label for label in numbered("y", count + len(names))[len(names) :] if label not in names
        ]
        labels = (*names, *spare)[:count]
    assert plant.devices is not None
    tracked = [plant.signals[1][index] for index in indices]
    order = label_order(square(weights.QI, "QI")[1], tracked, "QI")
    QI = in_order(vars(weights)["QI"], order, order)
    QI = dense(sized(QI, "QI", len(indices), "tracked output"))
    Ct, step = dense(plant.devices[1][:, list(indices)]), float(plant.dt or 1)
    return Tracking(places, Ct, dense(D[list(places)]), QI, step), labels


def too_few_actuators(actuators: int, set_points: int) -> ValueError:
    error = NotStabilizableError(
        f"There are too few actuators to track {set_points} output(s): each set point needs one, "
        f"and there are {actuators}."
    )
    more = "Raise n_actuators, or track fewer."
    return advised(error, n_actuators=more, otherwise="Add actuators, or track fewer.")
