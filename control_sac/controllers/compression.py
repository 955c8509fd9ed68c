"""A reduced model of a case, on which a small controller is tuned far faster."""

import contextlib

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError

from ..linalg.small import root
from ..lqg.compression import plant_bases
from ..lqg.innovations import Innovations, optimal_controller
from ..lqg.truncation import WORTH_COMPRESSING
from ..projection.refinement import TOLERANCE
from .cases import Case
from .derivatives import LoopCost
from .optimal import weighted_loop
from .settings import Settings


def compressed(case: Case, order: int, tol: float, settings: Settings) -> Case:
    """The case on fewer states if that pays for a controller of this order, or else itself.

    The small plant behaves alike in the optimal loop, to `tol` or better, and its own optimal
    controller is nearly optimal on the case. The offsets make up for the states that are left out.
    """
    n = len(case.plant.A)
    if n < max(settings.large, 2 * order):
        return case
    loop = weighted_loop(case)
    while tol > TOLERANCE**2:
        with contextlib.suppress(LinAlgError):
            small = _projected(case, loop, tol)
            if len(small.plant.A) > WORTH_COMPRESSING * n:
                break
            law = optimal_controller(weighted_loop(small)).around(-case.plant.D)
            whole, part = (LoopCost(own, law) for own in (case, small))
            if whole.loop.cost(case.integrators.Q) <= (1 + TOLERANCE) * loop.cost:
                return small._replace(offsets=small.offsets + whole.costs - part.costs)
        tol /= settings.finer
    return case


def _projected(case: Case, loop: Innovations, tol: float) -> Case:
    """The innovations stand for the noise: they are few, and give y and the estimate unchanged."""
    plant, n = case.plant, len(case.plant.A)
    L = loop.L[:n]
    plant = plant._replace(QN=L @ loop.RN @ L.T, RN=loop.RN, NN=L @ loop.RN)
    V, T = plant_bases(loop, L @ root(loop.RN), root(case.terms.sum(axis=0)[:n, :n]).T, tol)
    signals = la.block_diag(V, np.eye(len(plant.R)))
    plant = plant.with_weight(signals.T @ plant.weight @ signals)._replace(
        A=T.T @ plant.A @ V,
        B=T.T @ plant.B,
        C=plant.C @ V,
        QN=T.T @ plant.QN @ T,
        NN=T.T @ plant.NN,
    )
    return case._replace(plant=plant, terms=signals.T @ case.terms @ signals)
