"""The sampled-data optimum: the digital controller of least cost on a continuous plant."""

from functools import partial
from typing import NamedTuple

from ..lqg.controller_cost import ControllerCost, DenseModel
from ..lqg.innovations import optimal_controller
from ..lqg.truncation import smallest_controller
from ..model.closed_loop import Controller
from ..model.integrators import Integrators
from ..model.plant import Plant
from ..projection.refinement import CONVERGED, TOLERANCE, refine
from .cases import Case
from .optimal import optimal_loop


class Digital(NamedTuple):
    controller: Controller  # from y to u
    cost: float  # on the plant
    accuracy: float
    is_final: bool


def sampled_optimum(plant: Plant, dt: float, current: bool) -> Digital:
    """A mesh's has the lowest order found. LinAlgError if no controller stabilizes at this rate."""
    cost_of = ControllerCost(plant, dt)
    return refine(cost_of.models(), partial(_optimum_on, plant, cost_of, current))


def _optimum_on(
    plant: Plant, cost_of: ControllerCost, current: bool, model: DenseModel, last: Digital | None
) -> Digital:
    """It is final if the plant bears out the cost that the model promises."""
    case = Case.of(model.plant, Integrators.of(plant, model.plant.dt), current)
    loop = optimal_loop(case, CONVERGED) if plant.is_mesh else optimal_loop(case)
    loop = loop._replace(limited=model.plant.limited and model.plant.shifted)
    allowed = TOLERANCE - 2 * CONVERGED  # the rest is for the error of either model
    law = smallest_controller(loop, allowed) if plant.is_mesh else optimal_controller(loop)
    controller = law.around(-model.plant.D)
    cost, error = cost_of(controller)
    miss = abs(cost - loop.cost) / (loop.cost or 1.0)
    if last is not None and not miss <= TOLERANCE and last.cost < cost:
        return last
    return Digital(controller, cost, max(error, miss - TOLERANCE), miss <= TOLERANCE)
