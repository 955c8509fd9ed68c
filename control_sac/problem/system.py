"""A user's system as it was read, whatever form it came in, before any weights."""

from typing import NamedTuple

import numpy as np
from control import ControlDimension

from .._arguments import as_matrix, is_zero, zeros
from .._types import Array, Labels, Matrix, MatrixLike
from ..files.schema import stored
from ..model.dynamics import Dynamics, Structure
from ..model.labels import numbered

TimeBase = float | bool


@stored
class System(NamedTuple):
    """A state matrix or a finite-element model, and whatever else came with it."""

    dynamics: Array | Dynamics
    dt: TimeBase
    states: Labels
    devices: tuple[Matrix, Matrix] | None = None  # (B, C'), of which a side may have no columns
    D: Matrix | None = None
    signals: tuple[Labels, Labels] = ((), ())
    rates: Matrix | None = None  # Cd', where accelerometers add Cd x' to y
    exogenous: tuple[Labels | None, Labels | None] = (None, None)  # the labels of z and of w

    @property
    def order(self) -> int:
        return len(self.states)

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    @property
    def is_mesh(self) -> bool:
        return not isinstance(self.dynamics, np.ndarray)

    def embedding(self, side: int) -> Matrix | None:
        """For a structure: what turns forces (or readings of displacements) into columns of B."""
        return self.dynamics.embedding(side) if isinstance(self.dynamics, Structure) else None

    def embedded(self, side: int, M: Matrix) -> Matrix:
        """Columns over the state, from ones that may have only a row for each coordinate."""
        embedding = self.embedding(side)
        return embedding @ M if embedding is not None and M.shape[0] == embedding.shape[1] else M

    def labels(self, side: int, count: int) -> Labels:
        """The system's names for its devices, if there are as many of them."""
        own = self.signals[side]
        return own if len(own) == count else numbered("uy"[side], count)

    def direct_term(self, n_actuators: int, n_sensors: int) -> Matrix:
        """D for these counts."""
        if self.D is None or is_zero(self.D):
            return zeros(n_sensors, n_actuators)
        if self.D.shape != (n_sensors, n_actuators):
            raise ControlDimension(
                f"The system has a nonzero D of shape {self.D.shape}, but the design has "
                f"{n_sensors} sensors and {n_actuators} actuators. Keep the system's counts, or "
                "pass A alone."
            )
        return self.D


def read_direct(value: MatrixLike, name: str, n_sensors: int, n_actuators: int) -> Matrix:
    """D, for which 0 may stand whatever its size."""
    D, shape = as_matrix(value, name), (n_sensors, n_actuators)
    if is_zero(D) and max(D.shape, default=0) <= 1:
        return zeros(*shape)
    if D.shape != shape and not (D.ndim < 2 and 1 in shape and D.size == max(shape)):
        raise ControlDimension(
            f"{name} has shape {D.shape}, but must be {shape[0]} x {shape[1]}, or else 0."
        )
    return D.reshape(shape)
