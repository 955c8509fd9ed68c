"""The cost of a plant under any controller, from the covariance of their loop."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from .._types import Array, Pair, both
from ..driver import Driver
from ..linalg.sparse import dense
from ..model.closed_loop import Controller, StandardPlant, close_loop
from ..projection.space import Reduction
from .dispatch import first_level
from .formulation import Formulation
from .model import Model
from .projected import STILL_COST

STILL_POLE = 0.1  # of its distance from the axis: a pole that moves less is unstable in the plant


def standard_plant(model: Model, devices: Pair) -> tuple[StandardPlant, Array]:
    """The model with these devices, measuring y - D u, and the weight of its integrators."""
    (regulator, estimator), (B, Ct), n = model.sides, devices, model.order
    N, NN = (
        np.zeros(M.shape) if side.N is None else side.N[:n] for side, M in zip(model.sides, devices)
    )
    system = regulator.A[:n, :n], B, Ct.T, np.zeros((Ct.shape[1], B.shape[1]))
    weights = regulator.Q[:n, :n], dense(regulator.R), N, estimator.Q, dense(estimator.R), NN
    plant = StandardPlant(*system, *weights, float(model.discrete), model.allow_drift)
    return plant, regulator.Q[n:, n:]


class _Priced(NamedTuple):
    model: Model
    devices: Pair
    is_whole: bool
    error: float  # see `Reduction`


class Pricer:
    """Prices controllers on one plant. A mesh's models are built once, as they are needed."""

    def __init__(self, formulation: Formulation, devices: Pair) -> None:
        self._formulation, self._devices = formulation, devices
        self._known: list[_Priced] = []

    def __call__(self, controller: Controller) -> tuple[float, float]:
        """The cost, and its estimated relative error.

        Two models can agree by missing the same mode, so the cost must change by little twice in a
        row, or once by a hundredth of that. An infinite cost says nothing of convergence: a coarse
        model's last modes can make a stable loop look unstable. There the growing pole must settle.
        """
        cost, pole, changes, shared = math.nan, complex(math.nan), [math.inf], 0.0
        for index in count():
            if index == len(self._known):
                if (found := next(self._models, None)) is None:
                    break
                self._known.append(found)
            model, devices, is_whole, shared = self._known[index]
            plant, QI = standard_plant(model, devices)
            loop = close_loop(plant, controller)
            before, cost = cost, model.offset + loop.cost(QI)
            if is_whole:
                return cost, shared
            if math.isfinite(cost):
                change = 0.0 if cost == before else abs(cost - before) / (abs(cost) or 1.0)
            else:
                poles = np.linalg.eigvals(loop.A)
                last, pole = pole, max(poles[poles.imag >= 0], key=np.real)
                still = before == cost and abs(pole - last) <= STILL_POLE * abs(pole.real)
                change = STILL_COST if still else math.inf
            changes.append(change if math.isfinite(change) else math.inf)
            grew = model.order > self._known[index - 1].model.order
            if max(changes[-2:]) <= STILL_COST or (grew and changes[-1] <= STILL_COST / 100):
                break
        return cost, changes[-1] + shared

    @cached_property
    def _models(self) -> Iterator[_Priced]:
        """Ever finer models."""
        if isinstance(self._formulation.dynamics, np.ndarray):
            return iter([_Priced(self._formulation.model(), self._devices, True, 0.0)])
        return (self._on(*pair) for pair in self._reductions())

    def _on(self, reduction: Reduction, offset: float) -> _Priced:
        model = self._formulation.model(reduction)
        devices = both(lambda side: reduction.project(side, self._devices[side]))
        return _Priced(model._replace(offset=offset), devices, reduction.is_whole, reduction.error)

    def _reductions(self) -> Iterator[tuple[Reduction, float]]:
        """Each with the cost of the modes that it is known to leave out."""
        level = first_level(self._formulation, Driver(), False)
        space, devices = level.ladder.space, self._devices
        readings, loads = (side.thin_factor() for side in self._formulation.sides)
        no_gains = both(lambda side: devices[side][:, :0])
        if not (level.reduction.is_whole or space.is_small or loads is None or readings is None):
            # Any controller passes the loads to its sensors and its actuators to the readings.
            starts = np.hstack([devices[0], loads]), np.hstack([devices[1], readings])
            yield from ((model, 0.0) for model in space.around(level.reduction, starts, no_gains))
            return
        # Weights that are not thin are resolved by the ladder, to which the devices are added.
        for index in count(int(space.is_small and not level.reduction.is_whole)):
            if (rung := level.ladder.level(index)) is None:
                return
            own = rung.reduction
            yield (
                own if own.is_whole else next(space.around(own, devices, no_gains)),
                rung.model.offset,
            )
