"""The weights at the sizes that a plant and its devices give them."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from control import ControlDimension

from .._arguments import (
    SMALL,
    as_columns,
    as_matrix,
    diagonal,
    is_zero,
)
from .._indexes import by_label, indexes_of, vector_by_label
from .._types import WORDS, Matrix, both
from ..linalg.sparse import dense, is_diagonal
from ..lqg.formulation import Weighting
from .plant import Plant
from .weight_labels import state_labels
from .weights import LQGWeights, is_semidefinite


def weightings(
    weights: LQGWeights, plant: Plant, counts: tuple[int, int]
) -> tuple[Weighting, Weighting]:
    """Each side's weights at their full sizes."""
    stored = vars(weights)
    factors = _outputs(stored["Cz"], plant), _noise_input(stored["G"], stored["QN"], plant)

    def side(index: int) -> Weighting:
        F, words = factors[index], WORDS[index]
        size, per = (plant.order, "state") if F is None else (F.shape[1], _COLUMNS[index])
        Q = sized(stored[words.Q], words.Q, size, per)
        R = sized(stored[words.R], words.R, counts[index], words.device)
        if (N := _cross(stored[words.N], words.N, (size, counts[index]))) is not None:
            joint = sp.bmat([[sp.coo_array(M) for M in row] for row in ((Q, N), (N.T, R))])
            if not is_semidefinite(dense(joint) if joint.shape[0] <= SMALL else joint):
                raise ValueError(
                    f"{words.N} is too large: [[{words.Q}, {words.N}], [{words.N}', {words.R}]] "
                    f"must be positive semidefinite. Reduce {words.N}, or raise {words.Q} or "
                    f"{words.R}."
                )
        return Weighting(F, Q, R, N)

    return both(side)


_COLUMNS = "row of Cz", "column of G"


def sized(M: Matrix, name: str, size: int, per: str) -> Matrix:
    """A square weight of this size, for which a number may stand."""
    if (rows := M.shape[0]) == 1:
        return diagonal(np.full(size, M.item()))
    if rows != size:
        raise ControlDimension(
            f"{name} is {rows} x {rows}, but must be {size} x {size}: a row for each {per}."
        )
    return M


def _cross(N: Matrix | None, name: str, shape: tuple[int, int]) -> Matrix | None:
    if N is None:
        return None
    if math.prod(N.shape) == 1 and (not N.any() or shape[0] == shape[1]):
        return diagonal(np.full(shape[0], N.item())) if N.any() else None
    if N.shape != shape and not (N.ndim == 1 and 1 in shape and N.size == max(shape)):
        raise ControlDimension(f"{name} has shape {N.shape}, but must be {shape[0]} x {shape[1]}.")
    return None if is_zero(N) else N.reshape(shape)


def _outputs(Cz: Matrix | None, plant: Plant) -> Matrix | None:
    return None if Cz is None else read_columns(Cz, "Cz", 1, plant, "output that matters")


def read_columns(value: Any, name: str, side: int, plant: Plant, per: str = "") -> Matrix:
    """A matrix shaped like B or C, over the states or over a structure's coordinates."""
    if indexes := indexes_of(value):
        shape = tuple(map(len, indexes))
        if len(shape) == 1 or 1 in shape:
            value = vector_by_label(value, name, state_labels(plant, max(shape)))
        else:
            value = by_label(value, name, *[()] * side, state_labels(plant, shape[side]))
    M, rows = as_matrix(value, name), plant.order
    if plant.embedding(side) is not None and M.ndim:
        own = max(M.shape) if 1 in M.shape or M.ndim == 1 else M.shape[side]
        rows //= 1 + (own == rows // 2)
    return plant.embedded(side, as_columns(M, name, side, rows, per))


def _noise_input(G: Matrix | None, QN: Matrix, plant: Plant) -> Matrix | None:
    n, forces = plant.order, plant.embedding(0)
    sizes = (n,) if forces is None else (n // 2, n)
    if G is None:
        return forces
    if math.prod(G.shape) == 1:
        G = diagonal(np.full(sizes[0], G.item()))
    if G.ndim == 2 and G.shape[0] == 1 and G.shape[1] in sizes:  # a vector, as savemat stores it
        G = G.T
    if G.shape[0] not in sizes or 0 in G.shape:
        each = "state" if forces is None else "coordinate, or two"
        raise ControlDimension(
            f"G has shape {G.shape}, but needs {sizes[0]} rows: one for each {each}."
        )
    if G.ndim == 1:
        G = diagonal(G) if QN.shape[0] == len(G) else G[:, None]
    is_identity = G.shape == (n, n) and is_diagonal(G) and (G.diagonal() == 1).all()
    return None if is_identity else plant.embedded(0, G)
