"""The bases in which a design's devices are sought, and the names of their coefficients."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from control import ControlDimension

from .._arguments import is_zero
from .._errors import warn
from .._indexes import indexes_of, is_default, label_order
from .._types import WORDS, Labels, Matrix, MatrixLike
from ..model.labels import numbered
from .direct_term import are_same_devices
from .members import Members, by_plant, spread
from .readers import SystemLike, read_plant
from .sizing import read_columns
from .system import System
from .weight_labels import copied_labels

_One: TypeAlias = MatrixLike | SystemLike
Basis: TypeAlias = _One | list[_One] | Mapping[str, _One] | None


class SideBases(NamedTuple):
    """One side's basis on each plant. None stands for the identity."""

    each: list[Matrix | None]
    labels: Labels | None = None  # of the coefficients, if the user gave a basis


def read_bases(value: Basis, side: int, members: Members) -> SideBases:
    """A structure's basis is by default its forces, or its displacements."""
    name, plants = f"{WORDS[side].device}_basis", members.plants
    if not (several := by_plant(value, name)):
        M, labels = _read_basis(value, name, side, plants[0])
        return SideBases([M] * len(plants), labels)
    values = spread(several, members.names, name, isinstance(value, Mapping))
    read = [_read_basis(own, name, side, plant) for own, plant in zip(values, plants)]
    sizes = {plants[0].order if M is None else M.shape[1] for M, _ in read}
    if len(sizes) > 1:
        raise ControlDimension(
            f"The items of {name} have {' and '.join(map(str, sorted(sizes)))} coefficients for "
            "each device. The plants share them, so make them agree."
        )
    labels, each = read[0][1], []
    for given, (M, own) in zip(values, read):
        # The plants share each coefficient, so match those that have names by name.
        is_named = _is_system(given) or indexes_of(given)
        order = label_order(tuple(own), labels, name) if is_named and own and labels else None
        each.append(M if M is None or order is None else M[:, order])
    return SideBases(each, labels)


def own_devices(side: int, members: Members) -> list[Matrix]:
    """Each plant's B or C', for a side that is left as it is."""
    words = WORDS[side]
    each = [plant.devices[side] for plant in members.plants if plant.devices]
    if len(each) < len(members.plants) or not each[0].shape[1]:
        raise ValueError(
            f"scenario leaves the {words.device}s as they are, but the plant has no "
            f"{words.matrix}. Pass a system, such as control.ss(A, B, C, 0), or give the "
            f"{words.device}s a scenario too."
        )
    return each


def _is_system(value: Any) -> bool:
    """Whether it is a model of any library, rather than a matrix."""
    return not hasattr(value, "ndim") and any(
        hasattr(value, name) for name in ("dt", "nstates", "SamplingPeriod", "sampling_time")
    )


def _read_basis(
    value: Any, name: str, side: int, plant: System
) -> tuple[Matrix | None, Labels | None]:
    if value is None:
        return plant.embedding(side), None
    labels: Labels = ()
    if _is_system(value):
        M, labels = _devices_of(read_plant(value, name), name, side, plant)
    else:
        M, indexes = read_columns(value, name, side, plant), indexes_of(value)
        if len(indexes) == 2 and not is_default(indexes[1 - side]):
            labels = indexes[1 - side] if len(indexes[1 - side]) == M.shape[1] else ()
    # The system's own devices may act through direct terms alone, as accelerometers do.
    if is_zero(M) and not (side and plant.rates is not None and labels):
        raise ValueError(f"{name} is zero, so no device could act. Give it a nonzero entry.")
    return M, labels or copied_labels(M, side, plant) or numbered("basis", M.shape[1])


def _devices_of(system: System, name: str, side: int, plant: System) -> tuple[Matrix, Labels]:
    """A system's B or C' over the plant's states, with its labels."""
    if system.order != plant.order:
        raise ControlDimension(
            f"{name} is a system of {system.order} states, but the plant has {plant.order}. Give "
            "it the plant's states."
        )
    if system.devices is None or not system.signals[side]:
        raise ValueError(f"{name} is a system with no {WORDS[side].matrix}. Give it one.")
    M, labels = system.devices[side], system.signals[side]
    if system.states != plant.states and set(system.states) == set(plant.states):
        M = M[label_order(tuple(system.states), plant.states, name)]
    if plant.devices and {*plant.signals[side]} <= {*labels}:
        # If it is the plant itself, the signals that the weights name as w or z are no devices.
        others = plant.exogenous[1 - side] or ()
        kept = [labels.index(label) for label in plant.signals[side]]
        if len(kept) + len(others) == len(labels) and are_same_devices(
            M[:, kept], plant.devices[side]
        ):
            return plant.devices[side], plant.signals[side]
    if (side and system.rates is not None) or not (system.D is None or is_zero(system.D)):
        warn(
            f"{name} gives only its {WORDS[side].matrix}: its direct terms are ignored, since its "
            f"{WORDS[side].device}s are not the plant's own. Pass that system as the plant too."
        )
    return M, labels
