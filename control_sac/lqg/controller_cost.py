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
from ..model.sampling import sampled
from ..projection.refinement import CONVERGED, refine
from ..projection.space import Reduction
from .dispatch import first_level
from .loop_cost import loop_cost
from .reduced_model import device_spans


class DenseModel(NamedTuple):
    plant: StandardPlant
    is_whole: bool
    error: float  # see `Reduction`


class Cost(NamedTuple):
    """A controller's cost on one model."""

    value: float
    model: StandardPlant
    pole: complex = complex(math.nan)  # the one that grows fastest, if the loop is unstable
    change: float = math.inf  # relative, from the model before
    shared_error: float = 0.0  # see `Reduction.error`
    is_final: bool = False

    @property
    def error(self) -> float:
        """An estimate, relative."""
        return self.change + self.shared_error


class ControllerCost:
    """Evaluates controllers from y on one plant. A mesh's models are built once, when needed."""

    def __init__(self, plant: Plant, dt: float = 0.0) -> None:
        """With a sample time, the controllers of a continuous plant are digital."""
        self._plant, self._dt = plant, 0.0 if plant.discrete else dt

    def __call__(self, controller: Controller) -> tuple[float, float]:
        """The cost, and its estimated relative error."""
        cost = self.cost(controller)
        return cost.value, cost.error

    def cost(self, controller: Controller) -> Cost:
        return refine(self.models(), partial(_cost_on, controller, self._plant.integrator_weight))

    def models(self) -> Iterator[DenseModel]:
        """Ever finer ones, in the controllers' time base."""
        self._models, models = tee(self._models)  # which keeps them for the next controller
        return models

    @cached_property
    def _models(self) -> Iterator[DenseModel]:
        if not self._plant.is_mesh:
            return iter([DenseModel(self._standard(self._plant, 0.0), True, 0.0)])
        return (
            DenseModel(self._standard(self._plant.projected(own), offset), own.is_whole, own.error)
            for own, offset in self._reductions()
        )

    def _standard(self, plant: Plant, offset: float) -> StandardPlant:
        own = realize(plant).standard()
        own = own._replace(offset=own.offset + offset)
        return sampled(own, self._dt) if self._dt else own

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


def _cost_on(controller: Controller, QI: Array, on: DenseModel, last: Cost | None) -> Cost:
    """The cost on one model, which is final after two small changes in a row, or one tiny one.

    One small change is not enough, as two models can agree by missing the same mode. Two infinite
    costs prove nothing either, since a coarse model's highest modes can make a stable loop look
    unstable. So the growing pole must also stay put, to a tenth of its distance from the axis.
    """
    plant = on.plant
    value = loop_cost(plant, QI, controller)
    cost = Cost(value, plant, shared_error=on.error)
    if on.is_whole:
        return cost._replace(change=0.0, is_final=True)
    last = last or Cost(math.nan, plant)
    if math.isfinite(value):
        change = abs(value - last.value) / (abs(value) or 1.0)
    else:
        poles = np.linalg.eigvals(close_loop(plant, controller).A)
        poles = np.log(poles[poles != 0] + 0j) if plant.dt else poles
        cost = cost._replace(pole=(pole := max(poles[poles.imag >= 0], key=np.real)))
        change = CONVERGED if abs(pole - last.pole) <= abs(pole.real) / 10 else math.inf
    change = change if math.isfinite(change) else math.inf
    is_tiny = len(plant.A) > len(last.model.A) and change <= CONVERGED / 100
    return cost._replace(change=change, is_final=is_tiny or max(change, last.change) <= CONVERGED)
