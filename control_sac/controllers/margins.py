"""The disk margins of any controller: the least over a set of cases."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..linalg.boundary import margin
from ..lqg.controller_cost import DenseModel
from ..model.closed_loop import Controller, StandardPlant, close_loop
from ..model.drift import find_drift
from ..model.margins import Margin, Margins, disk_margins
from ..model.stationary import mean_cost
from ..projection.refinement import TOLERANCE, refine
from .cases import CaseCosts

NONE = Margins(Margin.of(0.0), Margin.of(0.0))


class _OnModel(NamedTuple):
    margins: Margins
    agreements: int  # with the coarser models, in a row
    is_final: bool


def least_margins(on: CaseCosts, controller: Controller) -> Margins:
    """On the models of the cases that give this controller's cost, sampled if it is digital."""
    controllers = [failure.in_controller(controller) for failure in on.failures]
    return least(
        refine(own.models(), partial(_on_model, controllers)).margins for own in on.each_plant
    )


def least(each: Iterable[Margins]) -> Margins:
    return Margins(*map(min, zip(*each)))


def _on_model(controllers: list[Controller], model: DenseModel, last: _OnModel | None) -> _OnModel:
    """Two models may agree by missing the same mode, so three must."""
    found, agreements = least(_margins(model.plant, own) for own in controllers), 0
    if last and all(
        abs(a.disk - b.disk) <= TOLERANCE * a.disk for a, b in zip(found, last.margins)
    ):
        agreements = last.agreements + 1
    return _OnModel(found, agreements, model.is_whole or agreements > 1)


def _margins(plant: StandardPlant, controller: Controller) -> Margins:
    """For the devices that the controller uses. A loop that is not stable has none."""
    (A, B, C, D), discrete = controller, bool(plant.dt)
    u, y = C.any(axis=1) | D.any(axis=1), B.any(axis=0) | D.any(axis=0)
    loop, drift = close_loop(plant, controller), []
    if mean_cost(loop.A, loop.noise(), loop.weight(), discrete, plant.allow_drift) == math.inf:
        return NONE
    if plant.allow_drift:  # the plant's drifting poles that the loop has kept
        poles = np.linalg.eigvals(loop.A)
        for pole in find_drift(plant.A, plant.Q, discrete).poles:
            if np.abs(poles - pole).min() <= margin(2) * np.abs(poles).max():
                drift.append(pole)
                poles[np.abs(poles - pole).argmin()] = np.abs(poles).max() + 1j
    used = StandardPlant.unweighted(plant.A, plant.B[:, u], plant.C[y], plant.D[y][:, u], plant.dt)
    return disk_margins(close_loop(used, Controller(A, B[:, y], C[u], D[u][:, y])), drift)
