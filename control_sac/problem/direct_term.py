"""The direct term D of a design.

D belongs to the system's devices. A basis that is the system's own B or C makes each new device a
combination of the old ones, so D follows the coefficients: C = M C0 and B = B0 N give D = M D0 N.
Of any other redesign nothing tells what it does to D, which is then kept.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._arguments import is_zero
from .._types import Array, Matrix, Pair, Subset, both
from ..linalg.sparse import dense
from ..lqg.interface import Bases
from .plant import Plant
from .tracking import Track, tracked_outputs

SAME = 1e-6  # of a device's largest entry: a copy of it may have been rounded to single precision


class DirectTerm(NamedTuple):
    """One plant's nonzero D, as a function of the coefficients."""

    D: Matrix  # of the system's own devices
    # For a side that D follows: the row of the coefficients that belongs to each of those devices.
    rows: tuple[list[int] | None, list[int] | None]

    def at(self, M: Pair) -> Array:
        """D for these coefficients of B and C'."""
        actuators, sensors = self.rows
        D = self.D if actuators is None else self.D @ M[0][actuators]
        return dense(D if sensors is None else M[1][sensors].T @ D)

    def own_coefficients(self, side: int) -> Array | None:
        """The coefficients that are the system's own devices, if D follows this side.

        Least squares would not do: devices whose rows of C are dependent still differ in D.
        """
        rows = self.rows[side]
        return None if rows is None else np.eye(len(rows))[:, rows]


def are_same_devices(first: Matrix, second: Matrix) -> bool:
    """Whether two matrices have the same columns."""
    if first.shape != second.shape:
        return False
    first, second = sp.csc_array(first), sp.csc_array(second)
    change, size = (abs(M).max(axis=0).toarray() for M in (first - second, second))
    return bool((change <= SAME * size).all())


def read_direct_term(
    plant: Plant, bases: Bases, orders: tuple[Subset | None, Subset | None]
) -> DirectTerm | None:
    """None if D is zero. `orders` says where the plant's devices stood as the user gave them."""
    if plant.devices is None or plant.D is None or is_zero(plant.D):
        return None
    devices = plant.devices

    def rows(side: int) -> list[int] | None:
        basis, own = bases[side], devices[side]
        if basis is None or basis.shape != own.shape:
            return None
        choices = list(orders[side] or range(own.shape[1])), list(range(own.shape[1]))
        return next((order for order in choices if are_same_devices(basis[:, order], own)), None)

    return DirectTerm(plant.D, both(rows))


def during_search(
    plant: Plant, term: DirectTerm | None, counts: tuple[int, int], held: Array | None, track: Track
) -> Plant:
    """The plant with a D of the design's size, which is right wherever the cost depends on it.

    That is only in the rows of tracked outputs, through which u enters the integrators. `held` has
    the actuators' coefficients, if the constraints fix them all.
    """
    if term is None or term.rows == (None, None):
        return plant
    tracked = list(tracked_outputs(track, plant))
    names = [plant.signals[1][i] for i in tracked if not is_zero(term.D[[i]])]
    if names and term.rows[0] is not None and held is None:
        raise ValueError(
            f"track names {names[0]!r}, which has a direct term D that would change with the "
            "coefficients in actuator_basis, and an integrator cannot follow that. Hold the "
            "coefficients with Fixed in B_constraints, choose among the actuators with "
            "lqg_select, or give that sensor's lag a state of its own, so that its D is zero."
        )
    sensors = np.zeros((term.D.shape[0], counts[1]))
    if len(tracked) <= counts[1]:  # or else the tracking is refused, with its own message
        places = tracked if counts[1] == len(sensors) else list(range(len(tracked)))
        sensors[[(term.rows[1] or range(len(sensors)))[i] for i in tracked], places] = 1
    actuators = np.zeros((term.D.shape[1], counts[0])) if held is None else held
    return plant._replace(D=term.at((actuators, sensors)))
