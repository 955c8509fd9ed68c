"""One side's penalty for the matrices M = V Z in a subspace, as a penalty of Z."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._types import Array, Matrix
from .box import Box
from .penalty import Penalty


class Subspace(NamedTuple):
    matrix: Matrix  # V
    penalty: Penalty  # of Z
    start: Array  # the Z of the matrix that the subspace was made for

    def lift(self, Z: Array) -> Array:
        return self.matrix @ Z


def whole(penalty: Penalty, M: Array) -> Subspace:
    """The subspace that leaves nothing out."""
    return Subspace(sp.eye_array(len(M), format="csc"), penalty, M)


def of_directions(penalty: Penalty, M: Array, directions: Array) -> Subspace:
    """Orthonormal directions that span M, for a penalty that is the same in all directions."""
    far = np.full((directions.shape[1], M.shape[1]), np.inf)
    weights = np.broadcast_to(penalty.cost._entry_weights()[:1, :1], far.shape)
    return Subspace(directions, penalty.resized(Box(-far, far), weights), directions.T @ M)


def of_rows(penalty: Penalty, M: Array, rows: Array) -> Subspace:
    """Some rows, which hold all of M's movable links, under a weighted l1 norm.

    Entries that cannot move may cover the mesh, as a fixed patch does. They become one more column
    of V for each device that has any, with a coefficient that is held at 1.
    """
    box, weights = penalty.box, penalty.cost._entry_weights()
    fixed = M * ~box.movable
    held = np.flatnonzero(fixed.any(axis=0))
    ones = np.eye(M.shape[1])[held]
    lower, upper, start = (
        np.vstack([np.where(box.movable[rows], own[rows], 0), ones])
        for own in (box.lower, box.upper, M)
    )
    prices = ones * (weights[:, held] * np.abs(fixed[:, held])).sum(axis=0)[:, None]
    units = sp.csc_array((np.ones(len(rows)), (rows, range(len(rows)))), (len(M), len(rows)))
    matrix = sp.hstack([units, sp.csc_array(fixed[:, held])], "csc")
    return Subspace(
        matrix, penalty.resized(Box(lower, upper), np.vstack([weights[rows], prices])), start
    )
