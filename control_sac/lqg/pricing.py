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
from ..projection.space import Reduction
from .dispatch import first_level
from .formulation import Formulation
from .innovations import Controller
from .model import Model
from .projected import STILL_COST
from .stationary import mean_cost

STILL_POLE = 0.1  # of its distance from the axis: a pole that moves less is unstable in the plant


def _closed_loop(model: Model, devices: Pair, controller: Controller) -> Array:
    (B, Ct), (Ac, Bc, Cc, Dc), n = devices, controller, model.order
    return np.block([[model.sides[0].A[:n, :n] + B @ Dc @ Ct.T, B @ Cc], [Bc @ Ct.T, Ac]])


def loop_cost(model: Model, devices: Pair, controller: Controller) -> float:
    """The stationary cost under a controller from y - D u, whose last states are xi."""
    (regulator, estimator), (B, Ct), (Ac, Bc, Cc, Dc) = model.sides, devices, controller
    n, size, R, RN = model.order, model.order + len(Ac), dense(regulator.R), dense(estimator.R)
    closed = _closed_loop(model, devices, controller)

    def joint(side: int, states: Array, signal: Array, weight: Array) -> Array:
        """One side's weights on the loop's state, given where its own states lie, and u or v."""
        own, total = model.sides[side], signal @ weight @ signal.T
        total[np.ix_(states, states)] += own.Q
        if own.N is not None:
            total[states] += (cross := own.N @ signal.T)
            total[:, states] += cross.T
        return total

    Q = joint(0, np.r_[:n, size - model.integrators : size], np.hstack([Dc @ Ct.T, Cc]).T, R)
    W = joint(1, np.arange(n), np.vstack([B @ Dc, Bc]), RN)
    direct = float(np.vdot(R @ Dc, Dc @ RN))  # v[k] reaches u[k], and is independent of the state
    return model.offset + direct + mean_cost(closed, W, Q, model.discrete, model.allow_drift)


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
            before, cost = cost, loop_cost(model, devices, controller)
            if is_whole:
                return cost, shared
            if math.isfinite(cost):
                change = 0.0 if cost == before else abs(cost - before) / (abs(cost) or 1.0)
            else:
                poles = np.linalg.eigvals(_closed_loop(model, devices, controller))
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
