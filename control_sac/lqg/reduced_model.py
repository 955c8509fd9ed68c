"""The small plant and controller of a finite-element plant's optimal loop.

The optimal cost does not depend on the response from u to y, so the space of a search need not
resolve that. A controller does. So the space is grown around the result's own devices, until a
controller that was reduced on one model keeps its cost on the next.
"""

import contextlib
import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._errors import ConvergenceWarning, warn
from .._types import Pair, both
from ..driver import Driver
from ..linalg.boundary import margin
from ..linalg.lyapunov import NotStable
from ..linalg.sparse import dense
from ..linalg.spectrum import modal_blocks
from ..model.plant import MAX_THIN, Plant, Side
from ..model.realization import realize
from ..projection.refinement import CONVERGED, TOLERANCE, refine
from ..projection.space import Reduction, Space
from .compression import plant_bases
from .equations import Equations
from .innovations import Controller, Innovations, innovations_form, loss, optimal_controller
from .interface import NotStabilizing, Optimum, ReducedModel
from .limits import LimitedEvaluation, dense_evaluator
from .loop_cost import loop_cost
from .model import riccati_data
from .truncation import WORTH_COMPRESSING, Truncations, is_hurried


class _OnModel:
    """The optimal loop on one small model."""

    def __init__(
        self,
        plant: Plant,
        reduction: Reduction,
        optimum: Optimum,
        is_exact: bool = True,
        offset: float = 0.0,
    ) -> None:
        """The optimum `is_exact` if it is the whole plant's. See `Model` for the offset."""
        self.is_whole, self._has_own_gains, self._offset = reduction.is_whole, is_exact, offset
        self.plant, self._cost, n = plant.projected(reduction), optimum.cost, plant.order
        self.realization = realize(self.plant)
        self.gains = both(
            lambda side: np.hstack(
                [
                    reduction.project(1 - side, optimum.gains[side][:, :n].T).T,
                    optimum.gains[side][:, n:],
                ]
            )
        )
        self._equations = Equations(riccati_data(self.plant))
        sensors = self._equations.model.sides[1].on_states(self.plant.devices[1])
        self.observer = self._equations.observer(sensors)

    def loss(self, controller: Controller) -> float:
        """By what share of the optimal cost this controller's is higher, on this model.

        The optimal loop gives that without cancellation, but only under this model's own gains. A
        coarser model's can be far from them, as where an accelerometer reads the high modes. Those
        gains are slow to find, so the loop's own cost is tried first.
        """
        if not self._has_own_gains:
            plant = self.realization.standard().shifted
            cost = loop_cost(plant, self.plant.integrator_weight, controller)
            if abs(excess := cost + self._offset - self._cost) < TOLERANCE * self._cost:
                return max(excess / self._cost, 0.0)
        self.solve()
        return loss(self.innovations(), controller)

    def solve(self) -> None:
        """Replace a coarser model's gains by this one's own."""
        if not self._has_own_gains:
            with contextlib.suppress(NotStabilizing):
                own = dense_evaluator(self._equations).evaluate(self.plant.devices)
                self.gains = own.realized_gains()
                if isinstance(own, LimitedEvaluation):
                    self.plant = self.plant.weighted(own.multipliers)
                    self.realization = realize(self.plant)
                self._has_own_gains = True

    def innovations(self) -> Innovations:
        return innovations_form(self.realization, self.gains, self._cost, self.observer)


def device_spans(plant: Plant) -> Pair:
    """The loads and the readings of a plant's devices, with those of its accelerometers."""
    (B, Ct), rates = map(dense, plant.devices), plant.sides[1].rates
    return B, Ct if rates is None else np.hstack([Ct, dense(rates)])


def reduced_model(
    plant: Plant,
    space: Space,
    reduction: Reduction,
    optimum: Optimum,
    open_loop_cost: float,
    offset: float,
    driver: Driver,
) -> ReducedModel:
    """The small plant and controller of an optimum that was found on this model."""
    plant = plant if optimum.multipliers is None else plant.weighted(optimum.multipliers)
    if space.is_small and not _hides_drift(reduction, optimum) and (explicit := space.explicit()):
        on = _OnModel(plant, explicit, optimum)
        whole = on.plant._replace(states=plant.states)
        return ReducedModel(whole, on.gains, on.observer, open_loop_cost)
    gains = both(lambda side: optimum.gains[side][:, : plant.order].T)
    models = space.around(reduction, device_spans(plant), gains)
    loops = (
        _OnModel(plant, model, optimum, reduction.is_whole, offset * (not model.is_whole))
        for model in models
    )
    on, controller, lost, is_compressible, _ = refine(loops, partial(_verify, driver))
    loop, sides, small = on.innovations(), on.plant.sides, on
    if is_hurried(loop, driver):
        warn(
            f"max_time ran out before the small controller was finished, and it has "
            f"{len(controller.A)} states. Raise max_time, or call reduced_controller().",
            ConvergenceWarning,
        )
    thick = both(lambda side: sides[side].Q.shape[0] > MAX_THIN)
    # A compression would mix the filters' states with the plant's, and change what x' means.
    is_compressible &= loop.order == on.plant.order and plant.sides[1].rates is None
    if is_compressible and not (optimum.drift or is_hurried(loop, driver)):
        inputs = loop.L if thick[1] else sides[1].F * np.sqrt(sides[1].Q.diagonal())
        outputs = loop.K if thick[0] else (sides[0].F / (la.norm(sides[0].F, axis=0) + 1e-300)).T
        with contextlib.suppress(NotStable):  # gains that fail on this model, as `lost` tells
            V, T = plant_bases(loop, inputs, outputs, TOLERANCE / 10)
            compressed = Reduction(T.T @ np.asarray(on.plant.dynamics) @ V, (T, V))
            small = _OnModel(on.plant, compressed, optimum._replace(gains=on.gains))
    # With both weights thick, the space holds neither all the noises nor all the outputs.
    merged, own = (plant.sides[0].F is None or all(thick), thick[1]), small.plant.sides
    is_plain = both(
        lambda i: (
            plant.Dw is None
            and all(M is None for M in (own[i].direct, own[i].rates, own[i].limits))
        )
    )
    weighted = both(lambda i: _merged(own[i]) if merged[i] and is_plain[i] else own[i])
    dense = small.plant._replace(sides=weighted)
    return ReducedModel(dense, small.gains, small.observer, open_loop_cost, controller, lost)


def _hides_drift(reduction: Reduction, optimum: Optimum) -> bool:
    """Whether rounding in the user's coordinates would move a drifting double pole too far.

    On a stiff structure it would come within a hundredth of the slowest elastic one.
    """
    if len(optimum.drift) < 2:
        return False
    rates = np.sort(np.abs(la.eigvals(reduction.A)))[len(optimum.drift) :]
    return bool(len(rates) and margin(2) * rates[-1] > rates[0] / 100)


def _merged(side: Side) -> Side:
    """The same weights on the small model's own states."""
    Q, N = side.on_state()
    return side._replace(F=None, Q=Q, N=N, signals=None) if side.shaping is None else side


class _Verified(NamedTuple):
    """A small controller, and the last model that it was tried on."""

    on: _OnModel
    controller: Controller
    loss: float  # the last that was seen on a finer model than the controller's own
    # Crowded modes nearly all matter to the loop. The modal model is then kept as it is, since it
    # is faster to work with than a dense one of nearly its size.
    is_compressible: bool
    is_final: bool


def _verify(driver: Driver, on: _OnModel, last: _Verified | None) -> _Verified:
    """The last model's controller if it holds on this finer one, or else this model's own."""
    if last is not None:
        # A controller reads y - D u, and an accelerometer's D grows with the model.
        change = on.realization.system.D - last.on.realization.system.D
        last = last._replace(controller=last.controller.around(change))
    lost = math.inf if last is None else on.loss(last.controller)
    if last is not None and lost <= TOLERANCE:
        return last._replace(on=on, loss=lost, is_final=True)
    # A coarser model's gains spill over into lightly damped modes that it lacks.
    if is_modal := modal_blocks(np.asarray(on.plant.dynamics)) is not None:
        on.solve()
    loop, is_compressible = on.innovations(), last is None or last.is_compressible
    controller = optimal_controller(loop)
    if not is_hurried(loop, driver):
        with contextlib.suppress(NotStable):  # the gains are those of a coarser model
            truncations = Truncations(loop, driver)
            # The rest of the tolerance is left for the next model to differ by.
            controller = truncations.smallest(TOLERANCE - CONVERGED) or controller
            is_compressible = (
                not is_modal
                or truncations.blended.order_for(TOLERANCE / 10) <= WORTH_COMPRESSING * loop.order
            )
    if on.is_whole:
        lost = on.loss(controller)
    is_late = last is not None and is_hurried(loop, driver)
    return _Verified(on, controller, lost, is_compressible, on.is_whole or is_late)
