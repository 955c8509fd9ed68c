"""The cost of one dense model under any controller."""

import contextlib
import math

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError

from .._types import Array
from ..linalg import feedback
from ..linalg.small import root
from ..linalg.spectrum import modal_blocks
from ..model.closed_loop import Controller, StandardPlant, close_loop


def loop_cost(plant: StandardPlant, QI: Array, controller: Controller) -> float:
    """The stationary cost under a controller from y.

    A structure's closed loop is solved from its own modes, which spares a Schur form of that size.
    """
    plant, controller = plant.shifted, controller.around(plant.D)
    loop, (A, B, C), (Ac, Bc, Cc, Dc) = close_loop(plant, controller), plant[:3], controller
    special = plant.dt or plant.allow_drift or Dc.any()
    if not special and feedback.pays(len(A), sum(Dc.shape)) and modal_blocks(A) is not None:
        signals = np.block([[Dc @ C, Cc], [C, np.zeros((len(C), len(Ac)))]])  # u and y
        with contextlib.suppress(LinAlgError):
            modes = feedback.OpenLoop(A).closed(la.block_diag(B, Bc), signals, Ac)
            if not modes.is_stable(False):
                return math.inf
            noise = root(loop.noise())
            if plant.limited is not None:
                return max(
                    modes.mean_square(noise, row[None], False) for row in loop.limited_rows()
                )
            return plant.offset + modes.mean_square(noise, root(loop.weight(QI)).T, False)
    return loop.cost(QI)
