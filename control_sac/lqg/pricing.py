"""The cost of a plant under any controller, from the covariance of their loop."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import count, tee
from typing import NamedTuple

import numpy as np

from .._types import Array, both
from ..driver import Driver
from ..model.closed_loop import Controller, StandardPlant, close_loop
from ..model.plant import Plant
from ..model.realization import realize
from ..projection.refinement import CONVERGED, refine
from ..projection.space import Reduction
from .dispatch import first_level
from .loop_cost import loop_cost
from .reduced_model import device_spans


class _Priced(NamedTuple):
    plant: StandardPlant
    is_whole: bool
    error: float  # see `Reduction`


class _Cost(NamedTuple):
    """A controller's cost on one model."""

    value: float
    order: int  # the model's
    pole: complex = complex(math.nan)  # the one that grows fastest, if the loop is unstable
    change: float = math.inf  # relative, from the model before
    shared_error: float = 0.0  # see `Reduction.error`
    is_final: bool = False


class Pricer:
    """Prices controllers from y on one plant. A mesh's models are built once, when needed."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant

    def __call__(self, controller: Controller) -> tuple[float, float]:
        """The cost, and its estimated relative error."""
        self._models, models = tee(self._models)  # which keeps them for the next controller
        cost = refine(models, partial(_cost_on, controller, self._plant.integrator_weight))
        return cost.value, cost.change + cost.shared_error

    @cached_property
    def _models(self) -> Iterator[_Priced]:
        """Ever finer models."""
        if not self._plant.is_mesh:
            return iter([_Priced(realize(self._plant).standard(), True, 0.0)])
        return (self._on(*pair) for pair in self._reductions())

    def _on(self, reduction: Reduction, offset: float) -> _Priced:
        plant = realize(self._plant.projected(reduction)).standard()
        return _Priced(plant._replace(offset=offset), reduction.is_whole, reduction.error)

    def _reductions(self) -> Iterator[tuple[Reduction, float]]:
        """Each with the cost of the modes that it is known to leave out."""
        level = first_level(self._plant, Driver(), False)
        space, devices = level.hierarchy.space, device_spans(self._plant)
        readings, loads = (side.thin_factor() for side in self._plant.sides)
        no_gains = both(lambda side: devices[side][:, :0])
        if not (level.reduction.is_whole or space.is_small or loads is None or readings is None):
            # Any controller passes the loads to its sensors and its actuators to the readings.
            starts = np.hstack([devices[0], loads]), np.hstack([devices[1], readings])
            yield from ((model, 0.0) for model in space.around(level.reduction, starts, no_gains))
            return
        # Weights that are not thin are resolved level by level, with the devices added.
        for index in count(int(space.is_small and not level.reduction.is_whole)):
            if (finer := level.hierarchy.level(index)) is None:
                return
            own = finer.reduction
            yield (
                own if own.is_whole else next(space.around(own, devices, no_gains)),
                finer.model.offset,
            )


def _cost_on(controller: Controller, QI: Array, on: _Priced, last: _Cost | None) -> _Cost:
    """The cost on one model, which is final after two small changes in a row, or one tiny one.

    One small change is not enough, as two models can agree by missing the same mode. Two infinite
    costs prove nothing either, since a coarse model's highest modes can make a stable loop look
    unstable. So the growing pole must also stay put, to a tenth of its distance from the axis.
    """
    plant = on.plant
    value = loop_cost(plant, QI, controller)
    cost = _Cost(value, len(plant.A), shared_error=on.error)
    if on.is_whole:
        return cost._replace(change=0.0, is_final=True)
    last = last or _Cost(math.nan, cost.order)
    if math.isfinite(value):
        change = abs(value - last.value) / (abs(value) or 1.0)
    else:
        poles = np.linalg.eigvals(close_loop(plant, controller).A)
        cost = cost._replace(pole=(pole := max(poles[poles.imag >= 0], key=np.real)))
        change = CONVERGED if abs(pole - last.pole) <= abs(pole.real) / 10 else math.inf
    change = change if math.isfinite(change) else math.inf
    is_tiny = cost.order > last.order and change <= CONVERGED / 100
    return cost._replace(change=change, is_final=is_tiny or max(change, last.change) <= CONVERGED)
