"""The direct terms of a design.

D belongs to the system's devices. A basis that is the system's own B or C makes each new device a
combination of the old ones, so D follows the coefficients: C = M C0 and B = B0 N give D = M D0 N.
So do H and Dz. Of any other redesign nothing tells what it does to these: D is then kept, and H and
Dz are refused.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import lsmr

from .._arguments import is_zero
from .._types import WORDS, Array, Matrix, Pair, Subset, both
from ..linalg.boundary import SINGLE
from ..linalg.sparse import dense
from ..lqg.basis import expand
from ..lqg.interface import Bases
from ..model.plant import Plant, stacked
from .system import System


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


def are_same_devices(first: Matrix, second: Matrix) -> bool:
    """Whether two matrices have the same columns, but for rounding in a copy."""
    if first.shape != second.shape:
        return False
    first, second = sp.csc_array(first), sp.csc_array(second)
    change, size = (abs(M).max(axis=0).toarray() for M in (first - second, second))
    return bool((change <= SINGLE * size).all())


def read_direct_term(
    plant: System, bases: Bases, orders: tuple[Subset | None, Subset | None]
) -> DirectTerm | None:
    """None if D is zero. `orders` says where the plant's devices stood as the user gave them."""
    if plant.devices is None or plant.D is None or is_zero(plant.D):
        return None
    return DirectTerm(plant.D, both(lambda side: _own_rows(plant, side, bases[side], orders[side])))


def _own_rows(
    plant: System, side: int, basis: Matrix | None, order: Subset | None
) -> list[int] | None:
    """Each of the system's devices' place in the basis, if that consists of them."""
    if basis is None or plant.devices is None or basis.shape != (own := plant.devices[side]).shape:
        return None
    choices = list(order or range(own.shape[1])), list(range(own.shape[1]))
    return next((rows for rows in choices if are_same_devices(basis[:, rows], own)), None)


def own_coefficients(
    plant: System, side: int, basis: Matrix | None, order: Subset | None
) -> Matrix | None:
    """The coefficients that are the system's own devices, if the basis consists of them.

    Least squares would not do: devices whose rows of C are dependent still differ in D and H.
    They are sparse, since every node of a mesh may be a device.
    """
    rows = _own_rows(plant, side, basis, order)
    return None if rows is None else sp.eye_array(len(rows), format="csc")[:, rows]


def coefficients(basis: Matrix | None, devices: Matrix) -> Array:
    """The coefficients that come nearest to B, or C'."""
    devices = dense(devices)
    if basis is None:
        return devices
    if not sp.issparse(basis):
        return la.lstsq(basis, devices)[0]
    return np.column_stack([lsmr(basis, column, atol=1e-14, btol=1e-14)[0] for column in devices.T])


def column_basis(
    system: System,
    plant: Plant,
    side: int,
    basis: Matrix | None,
    order: Subset | None,
    held: Array | None,
) -> Matrix | None:
    """The basis of a side's whole columns, if its direct terms follow the coefficients.

    `held` has the coefficients, if the constraints fix them all.
    """
    own = plant.sides[side]
    if (rest := stacked(own.rates, own.direct)) is None:
        return basis
    if (rows := _own_rows(system, side, basis, order)) is not None:
        return stacked(basis, rest[:, np.argsort(rows)])
    if held is not None and system.devices and are_same_devices(expand(basis, held), own.devices):
        return basis
    name, words = "Dz" if side == 0 else "H" if own.rates is None else "Ca", WORDS[side]
    raise ValueError(
        f"{name} belongs to the system's own {words.device}s, and nothing tells what it would be "
        f"for new ones. Pass {words.device}_basis=sys, so that it follows the coefficients, or "
        "leave that side as it is with a scenario of None."
    )
