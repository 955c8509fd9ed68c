"""The small plant and controller of a finite-element plant's optimal loop.

The cost does not depend on how B reaches C, so the space of a search need not resolve that. A
controller does. So the space is grown around the result's own devices, until a controller that was
reduced on one model keeps its cost on the next.
"""

import contextlib
import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._errors import ConvergenceWarning, warn
from .._types import both
from ..driver import Driver
from ..linalg.lyapunov import NotStable
from ..linalg.sparse import dense
from ..linalg.spectrum import modal_blocks
from ..projection.refinement import CONVERGED, TOLERANCE, refine
from ..projection.space import Reduction, Space
from .compression import plant_bases
from .equations import Equations
from .formulation import MAX_THIN, Formulation, Weighting
from .innovations import Controller, Innovations, loss, optimal_controller
from .interface import NotStabilizing, Optimum, StandIn
from .loop_cost import loop_cost, standard_plant
from .truncation import WORTH_COMPRESSING, Truncations, is_hurried

STIFF = 1e5  # the fastest rate over the slowest, from which on nodal coordinates hide a drift


class _OnModel:
    """The optimal loop on one small model."""

    def __init__(
        self,
        formulation: Formulation,
        reduction: Reduction,
        optimum: Optimum,
        is_exact: bool = True,
        offset: float = 0.0,
    ) -> None:
        """The optimum `is_exact` if it is the whole plant's. See `Model` for the offset."""
        self.is_whole, self._has_own_gains, self._offset = reduction.is_whole, is_exact, offset
        self.small, n = formulation.projected(reduction), len(optimum.devices[0])
        self.devices = both(lambda side: reduction.project(side, optimum.devices[side]))
        self.gains = both(
            lambda side: np.hstack(
                [
                    reduction.project(1 - side, optimum.gains[side][:, :n].T).T,
                    optimum.gains[side][:, n:],
                ]
            )
        )
        self.model, self._cost = self.small.model(), optimum.cost
        self.observer = Equations(self.model).observer(self.devices[1])

    def loss(self, controller: Controller) -> float:
        """By what share of the optimal cost this controller's is higher, on this model.

        The optimal loop gives that without cancellation, but only under this model's own gains. A
        coarser model's can be far from them, as where an accelerometer reads the high modes. Those
        gains are slow to find, so the loop's own cost is tried first.
        """
        if not self._has_own_gains:
            cost = loop_cost(*standard_plant(self.model, self.devices), controller)
            if abs(excess := cost + self._offset - self._cost) < TOLERANCE * self._cost:
                return max(excess / self._cost, 0.0)
            with contextlib.suppress(NotStabilizing):
                equations = Equations(self.model)
                self.gains = both(lambda side: equations.solve(side, self.devices[side]).K)
                self._has_own_gains = True
        return loss(self.innovations(), controller)

    def innovations(self) -> Innovations:
        (regulator, estimator), (B, Ct), (K, Lt) = self.model.sides, self.devices, self.gains
        A, L, k = regulator.A.copy(), Lt.T, self.model.integrators
        if self.observer is not None:
            A[: len(B), : len(B)] = self.observer
        if regulator.tail is not None and estimator.tail is not None:
            B, L = np.vstack([B, regulator.tail]), np.vstack([L, estimator.tail])
        C, R, RN = np.pad(Ct.T, ((0, 0), (0, k))), dense(regulator.R), dense(estimator.R)
        return Innovations(
            A,
            B,
            C,
            K,
            L,
            np.zeros((len(R), len(RN))),
            R,
            RN,
            False,
            self._cost,
            k,
            self.observer is not None,
        )


def stand_in(
    formulation: Formulation,
    space: Space,
    reduction: Reduction,
    optimum: Optimum,
    open_loop_cost: float,
    offset: float,
    driver: Driver,
) -> StandIn:
    """The stand-in of an optimum that was found on this model."""
    if space.is_small and not _hides_drift(reduction, optimum) and (explicit := space.explicit()):
        on = _OnModel(formulation, explicit, optimum)
        return StandIn(
            explicit.A, on.devices, on.gains, on.small.sides, on.observer, open_loop_cost
        )
    n = len(optimum.devices[0])
    models = space.around(reduction, optimum.devices, both(lambda i: optimum.gains[i][:, :n].T))
    loops = (
        _OnModel(formulation, model, optimum, reduction.is_whole, offset * (not model.is_whole))
        for model in models
    )
    on, controller, lost, is_compressible, _ = refine(loops, partial(_verify, driver))
    loop, sides, small = on.innovations(), on.small.sides, on
    if is_hurried(loop, driver):
        warn(
            f"max_time ran out before the small controller was finished, and it has "
            f"{len(controller.A)} states. Raise max_time, or call reduced_controller().",
            ConvergenceWarning,
        )
    thick = both(lambda side: sides[side].Q.shape[0] > MAX_THIN)
    if is_compressible and not (optimum.drift or is_hurried(loop, driver)):
        inputs = loop.L if thick[1] else sides[1].F * np.sqrt(sides[1].Q.diagonal())
        outputs = loop.K if thick[0] else (sides[0].F / (la.norm(sides[0].F, axis=0) + 1e-300)).T
        with contextlib.suppress(NotStable):  # gains that fail on this model, as `lost` tells
            V, T = plant_bases(loop, inputs, outputs, TOLERANCE / 10)
            compressed = Reduction(T.T @ np.asarray(on.small.dynamics) @ V, (T, V))
            own = optimum._replace(devices=on.devices, gains=on.gains)
            small = _OnModel(on.small, compressed, own)
    # With both weights thick, the space holds neither all the noises nor all the outputs.
    merged = formulation.sides[0].F is None or all(thick), thick[1]
    weightings = both(
        lambda i: _merged(small.small.sides[i]) if merged[i] else small.small.sides[i]
    )
    return StandIn(
        np.asarray(small.small.dynamics),
        small.devices,
        small.gains,
        weightings,
        small.observer,
        open_loop_cost,
        controller,
        lost,
    )


def _hides_drift(reduction: Reduction, optimum: Optimum) -> bool:
    """Whether rounding in the user's coordinates would move a drifting double pole too far.

    It does so by 1e-8 of the fastest pole, which on a stiff structure is as fast as the slowest.
    """
    if len(optimum.drift) < 2:
        return False
    rates = np.sort(np.abs(la.eigvals(reduction.A)))[len(optimum.drift) :]
    return bool(len(rates) and rates[-1] > STIFF * rates[0])


def _merged(weighting: Weighting) -> Weighting:
    """The same weights on the small model's own states."""
    Q, N = weighting.on_state()
    return Weighting(None, Q, weighting.R, N)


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
    lost = math.inf if last is None else on.loss(last.controller)
    if last is not None and lost <= TOLERANCE:
        return last._replace(on=on, loss=lost, is_final=True)
    loop, is_compressible = on.innovations(), last is None or last.is_compressible
    controller = optimal_controller(loop)
    if not is_hurried(loop, driver):
        with contextlib.suppress(NotStable):  # the gains are those of a coarser model
            truncations = Truncations(loop, driver)
            # The rest of the tolerance is left for the next model to differ by.
            controller = truncations.smallest(TOLERANCE - CONVERGED) or controller
            is_compressible = (
                modal_blocks(np.asarray(on.small.dynamics)) is None
                or truncations.blended.order_for(TOLERANCE / 10) <= WORTH_COMPRESSING * loop.order
            )
    if on.is_whole:
        lost = on.loss(controller)
    is_late = last is not None and is_hurried(loop, driver)
    return _Verified(on, controller, lost, is_compressible, on.is_whole or is_late)
