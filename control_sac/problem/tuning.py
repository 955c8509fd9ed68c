"""What a user asks of a controller that is to run: its blocks, margins and sample time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arguments import as_choice, as_count, as_number
from .._types import Choice, Subset, both
from ..linalg.sparse import dense
from ..model.integrators import Integrators
from ..model.plant import Plant
from .devices import KEYS, read_devices
from .tracking import check_read

Devices: TypeAlias = Sequence[int | str] | int | str
Blocks: TypeAlias = Sequence[tuple[Devices, Devices]] | None


def check_has_devices(plant: Plant) -> None:
    if 0 in plant.D.shape:
        raise ValueError(
            "The design has no actuators or no sensors, so there is no controller to find. Design "
            "again with a lower gamma."
        )


def _working(plants: Sequence[Plant], side: int) -> Subset:
    """The devices that do something in some plant, unlike the zeros that a design leaves."""
    used = np.zeros(len(plants[0].labels[side]), bool)
    for plant in plants:
        own, R = plant.sides[side], dense(plant.sides[side].R)
        effects = own.columns, own.N, plant.D.T if side else plant.D, R - np.diag(R.diagonal())
        used |= np.any([dense(M).any(axis=0) for M in effects if M is not None], axis=0)
    if side:
        used |= plants[0].integration.any(axis=0)
    return tuple(np.flatnonzero(used | ~used.any()).tolist())


def read_blocks(value: Any, plants: Sequence[Plant]) -> tuple[Choice, ...]:
    """Each block's actuators and sensors. By default one block has all that work."""
    plant, labels = plants[0], plants[0].labels
    check_has_devices(plant)
    if value is None:
        return (both(lambda side: _working(plants, side)),)
    if isinstance(value, str | Mapping) or not np.iterable(value):
        value = ()
    given = list(value)
    if not given or not all(isinstance(own, list | tuple) and len(own) == 2 for own in given):
        raise TypeError(
            "blocks must be a list of pairs (actuators, sensors), such as [(0, [0, 1]), (1, 2)]."
        )
    blocks = []
    for place, pair in enumerate(given):
        masks = read_devices(dict(zip(KEYS, pair)), f"blocks[{place}]", labels)
        actuators, sensors = (tuple(np.flatnonzero(mask).tolist()) for mask in masks)
        if not (actuators and sensors):
            raise ValueError(f"blocks[{place}] needs an actuator and a sensor. Leave it out.")
        blocks.append((actuators, sensors))
    check_read(plant, [i for _, sensors in blocks for i in sensors], "none of the blocks reads")
    return tuple(blocks)


def read_order(
    value: Any, blocks: Sequence[Choice], integrators: Integrators, feedthrough: bool
) -> int:
    """The states of each block, which must hold its integrators and let y reach u."""
    order = as_count(value, "order", minimum=0)
    if order < (least := np.bincount(integrators.owners(blocks)).max(initial=0)):
        raise ValueError(
            f"order must be at least {least}, not {order}: it counts one state for each set point."
        )
    if not (order or feedthrough):
        raise ValueError(
            "order=0 is a static gain, which needs feedthrough. That is only possible in discrete "
            "time, with estimator='current'. Use those, or an order of 1 or more."
        )
    return order


def read_margin(gain: Any, phase: Any) -> float:
    """The size of the least disk that holds this gain margin, in dB, and this phase margin."""
    gain = 0 if gain is None else as_number(gain, "min_gain_margin")
    phase = 0 if phase is None else as_number(phase, "min_phase_margin")
    if phase >= 90:
        raise ValueError(
            f"min_phase_margin must be below 90 degrees, not {phase:g}: no loop that rolls off has "
            "a larger disk margin. 30 to 60 is customary."
        )
    return 2 * max(math.tanh(gain * math.log(10) / 40), math.tan(math.radians(phase) / 2))


def read_sample_time(value: Any, plant: Plant) -> float:
    """The period of a digital controller for a continuous plant."""
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"dt must be the sample time, such as 0.01, not {value}.")
    dt = as_number(value, "dt", positive=True)
    if plant.discrete:
        raise ValueError(
            f"dt={dt:g} asks to sample a continuous plant, but this one is already discrete, with "
            f"dt={plant.dt}. Its controllers have that sample time without being asked."
        )
    return dt


def is_current(estimator: Any) -> bool:
    return as_choice(estimator, ("delayed", "current"), "estimator") == "current"
