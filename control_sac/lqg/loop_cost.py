"""The cost of one dense model under any controller."""

import contextlib
import math

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError

from .._types import Array, Pair
from ..linalg import feedback
from ..linalg.sparse import dense
from ..linalg.spectrum import modal_blocks
from ..model.closed_loop import Controller, StandardPlant, close_loop
from .model import Model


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


def loop_cost(plant: StandardPlant, QI: Array, controller: Controller) -> float:
    """The stationary cost, on a plant whose D is zero.

    A structure's closed loop is solved from its own modes, which spares a Schur form of that size.
    """
    loop, (A, B, C), (Ac, Bc, Cc, Dc) = close_loop(plant, controller), plant[:3], controller
    special = plant.dt or plant.allow_drift or Dc.any()
    if not special and feedback.pays(len(A), sum(Dc.shape)) and modal_blocks(A) is not None:
        signals = np.block([[Dc @ C, Cc], [C, np.zeros((len(C), len(Ac)))]])  # u and y
        with contextlib.suppress(LinAlgError):
            modes = feedback.OpenLoop(A).closed(la.block_diag(B, Bc), signals, Ac)
            if not modes.is_stable(False):
                return math.inf
            return modes.mean_square(_root(loop.noise()), _root(loop.weight(QI)).T, False)
    return loop.cost(QI)


def _root(M: Array) -> Array:
    """F with F F' = M, which has as many columns as the semidefinite M has rank."""
    units = np.sqrt(np.abs(M.diagonal())) + (M.diagonal() == 0)
    factor, order, rank, _ = la.lapack.dpstrf(M / units / units[:, None], lower=1)
    return np.tril(factor)[np.argsort(order), :rank] * units[:, None]
