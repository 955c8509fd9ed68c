"""The outputs that must follow set points."""

from control import ControlDimension

from .._arguments import is_zero
from .._types import Labels, Subset
from ..model.labels import numbered
from .diagnosis import too_few_actuators
from .goal import Track
from .signals import read_signals
from .system import System


def tracked_outputs(track: Track, plant: System) -> Subset:
    """Their indices among the system's outputs, in the user's order."""
    return read_signals(track, "track", plant.signals[1], "output")


def read_tracking(track: Track, plant: System, counts: tuple[int, int]) -> tuple[Subset, Labels]:
    """The places of the tracked sensors, and the labels of all, for so many devices.

    If those are not the system's own sensors, the tracked ones come first.
    """
    (actuators, count), indices = counts, tracked_outputs(track, plant)
    if indices and actuators < len(indices):
        raise too_few_actuators(actuators, len(indices))
    if count < len(indices):
        raise ControlDimension(
            f"track names {len(indices)} outputs, but there are only {count} sensors, and they "
            "count among them. Raise n_sensors."
        )
    if plant.rates is not None and not is_zero(plant.rates[:, list(indices)]):
        raise ValueError(
            "track names an accelerometer, whose reading is zero at rest and so cannot hold a set "
            "point. Track a displacement or a velocity."
        )
    if not indices or count == len(plant.signals[1]):
        return indices, plant.labels(1, count)
    names = [plant.signals[1][i] for i in indices]
    spare = [
        label for label in numbered("y", count + len(names))[len(names) :] if label not in names
    ]
    return tuple(range(len(indices))), (*names, *spare)[:count]
