"""The two forms of a finite-element plant."""

from typing import NamedTuple

import scipy.sparse as sp

from .._types import Matrix
from ..files.schema import stored


@stored
class Pencil(NamedTuple):
    """E x' = A x + loads."""

    A: Matrix
    E: Matrix

    @property
    def order(self) -> int:
        return self.A.shape[0]


@stored
class Structure(NamedTuple):
    """M q'' + damping q' + K q = forces, with the state [q; q']."""

    M: Matrix
    damping: Matrix | None  # None stands for modal damping
    K: Matrix
    ratio: float | tuple[float, ...] = 0.0  # for each mode, lowest first. The last serves the rest
    rigid_modes: int | None = None  # None leaves their number to be found

    @property
    def order(self) -> int:
        return 2 * self.M.shape[0]

    @property
    def E(self) -> Matrix:
        return sp.block_diag([sp.eye_array(self.M.shape[0]), self.M], "csr")

    def embedding(self, side: int) -> Matrix:
        """What turns forces into loads on the state or, for side 1, displacements into readings."""
        n = self.M.shape[0]
        return sp.eye_array(2 * n, n, k=0 if side else -n, format="csc")


Dynamics = Pencil | Structure
