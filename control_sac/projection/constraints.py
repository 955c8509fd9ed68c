"""The constraints that a finite-element program leaves in its matrices, eliminated.

Each kind gives x = V z over fewer coordinates z, and the equations that remain are T' times the
old ones. In a pencil, E stands for the mass and -A for the stiffness.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._errors import warn
from .._types import Array, Matrix
from ..linalg.sparse import ASSEMBLY, is_definite, relative_entries, symmetrized
from ..model.dynamics import Dynamics, Pencil
from ..model.plant import MAX_THIN

# A coordinate is penalized if its K_ii / M_ii is this many times the mesh's median, and only
# penalized ones are STRONG neighbors: K_ij K_ji / (K_ii K_jj) is 0.01 to 0.5 within an element.
# A smaller penalty is left in, as the spring that it is.
PENALTY, STRONG = 1e5, 1e-3
MAX_FILL = 10**7  # new entries, or as many as the matrix has, that an elimination may make


class Elimination(NamedTuple):
    """The plant without its constraints. The arrays index the user's coordinates."""

    dynamics: Dynamics
    maps: tuple[Matrix, Matrix] | None  # T and V over the states, if there were any constraints
    prescribed: Array  # rows without mass, where a load would prescribe a motion
    multipliers: Array
    penalized: Array
    lost: Array  # tied by a penalty so large that nothing is left of their own stiffness

    def warn_if_misread(self, side: int, name: str, columns: Matrix | None) -> None:
        """Warn if loads, or readings, seem meant for what the elimination leaves out.

        A force on a fixed node does nothing, which is as meant where the columns are many, as
        when every node is a candidate.
        """
        if self.maps is None or columns is None or not 0 < columns.shape[1] <= MAX_THIN:
            return
        sizes = sp.csr_array(abs(columns))
        if not isinstance(self.dynamics, Pencil):
            sizes = sizes[: sizes.shape[0] // 2] + sizes[sizes.shape[0] // 2 :]
        rows = self.multipliers if side else np.r_[self.multipliers, self.prescribed]
        free = np.ones(sizes.shape[0])
        free[np.r_[self.multipliers, self.prescribed, self.penalized]] = 0
        elsewhere = sizes.T @ free
        if (sizes @ (np.diff(sizes.tocsc().indptr) == 1))[free == 1].all():
            return
        meant = (sizes[rows].sum(axis=0) > 0) & (elsewhere == 0)
        meant |= sizes[self.penalized].sum(axis=0) > PENALTY**0.5 * elsewhere.max()
        if meant.any():
            what = "a reaction force" if side else "a prescribed motion or temperature"
            warn(
                f"{'Row' if side else 'Column'} {int(meant.argmax())} of {name} acts only on "
                f"constraints, which are eliminated as if they held their nodes at zero. If it is "
                f"meant as {what}, eliminate them yourself and give its effect on the free nodes."
            )


def eliminate(dynamics: Dynamics) -> Elimination:
    """ValueError if no coordinate is left, or the constraints cannot be eliminated."""
    if isinstance(dynamics, Pencil):
        free = _Free([dynamics.E, -dynamics.A])
    else:
        damping = [] if dynamics.damping is None else [dynamics.damping]
        free = _Free([dynamics.M, dynamics.K, *damping])
    fixed = free.drop_fixed(isinstance(dynamics, Pencil))
    kinds = fixed, free.drop_multipliers(), *free.condense()
    if free.maps is None:
        return Elimination(dynamics, None, *kinds)
    (M, K, *damping), (T, V) = map(symmetrized, free.matrices), free.maps
    if isinstance(dynamics, Pencil):
        return Elimination(Pencil(-K, M), (T, V), *kinds)
    # The equations q' = v of the coordinates that remain are kept as they are.
    kinematic = sp.eye_array(V.shape[0], format="csc")[:, free.names]
    maps = sp.block_diag([kinematic, T], "csr"), sp.block_diag([V, V], "csr")
    rest = dynamics._replace(M=M, K=K, damping=damping[0] if damping else None)
    return Elimination(rest, maps, *kinds)


class _Free:
    """Mass, stiffness and any damping, over the coordinates that are still free."""

    def __init__(self, matrices: list[Matrix]) -> None:
        self.matrices = [sp.csr_array(M) for M in matrices]
        self.names = np.arange(matrices[0].shape[0])  # the user's numbers for them
        self.maps: tuple[Matrix, Matrix] | None = None

    def drop_fixed(self, is_pencil: bool) -> Array:
        """Remove the coordinates whose equations hold nothing else, and so say x = 0."""
        M, K, *damping = self.matrices
        massless, stiffness = _row_sizes(M) == 0, K.diagonal()
        if is_pencil and not massless.any():
            return self.names[:0]
        alone = ~np.any([_has_neighbors(X) for X in self.matrices], axis=0)
        felt = _has_neighbors(M.T) | (massless & _has_neighbors(K.T))
        empty = alone & massless & (stiffness == 0)
        empty &= not damping or damping[0].diagonal() == 0
        held = alone & (stiffness != 0) & (massless if is_pencil else massless | felt)
        # In a structure such a row may be the residual flexibility of a modal model. A constraint
        # has a placeholder on its diagonal, the same in each row, or still has its column.
        values = np.abs(stiffness[held])
        repeated = len(values) > 1 and np.ptp(values) == 0
        held &= is_pencil or repeated or felt[held].any() or np.abs(stiffness) == 1
        prescribed = self.names[held]
        if (empty | held).any():
            kept = np.flatnonzero(~(empty | held))
            selection = sp.eye_array(len(empty), format="csc")[:, kept]
            self._substitute(selection, selection, kept)
        return prescribed

    def drop_multipliers(self) -> Array:
        """Remove the unknowns l of [[K, H'], [H, 0]] [x; l], by the null space of H."""
        M, K, *damping = self.matrices
        tied = (_row_sizes(M) == 0) & (_row_sizes(M.T) == 0) & (K.diagonal() == 0)
        tied &= (abs(K) @ tied.astype(float) == 0) & (_row_sizes(K) > 0)
        if not tied.any():
            return self.names[:0]
        rows, rest = np.flatnonzero(tied), np.flatnonzero(~tied)
        embedding = sp.eye_array(len(tied), format="csc")[:, rest]
        (T, _), (V, kept) = (_null_space(X[rows][:, rest]) for X in (sp.csr_array(K.T), K))
        T, V = embedding @ T, embedding @ V
        # Damping in proportion to K only repeats the constraints. Any other makes them dynamic.
        if T.shape != V.shape or any(_product(D[rows], V).nnz for D in damping):
            return self.names[:0]
        multipliers = self.names[rows]
        same = abs(T - V).sum() <= ASSEMBLY * abs(V).sum()
        self._substitute(V if same else T, V, rest[kept])
        return multipliers

    def condense(self) -> tuple[Array, Array]:
        """Remove the penalized coordinates by static condensation (Guyan's reduction).

        It returns those that were clamped, and those that have lost their stiffness to a tie.
        """
        clamped = lost = self.names[:0]
        while len(stiff := _penalized(*self.matrices[:2])):
            K = self.matrices[1]
            block = relative_entries(K, K).tocsr()[stiff][:, stiff]
            own = K[stiff][:, stiff] * np.sign(K.diagonal()[stiff])[:, None]
            # If the penalties resist every motion of their coordinates, these are all clamped.
            clamps = is_definite((own + own.T) / 2 - sp.diags_array(STRONG * own.diagonal()))
            slaves = stiff if clamps else stiff[_independent(block > PENALTY**-0.5)]
            (T, _), (V, kept) = (_substitution(X[slaves], slaves) for X in (sp.csr_array(K.T), K))
            if _fills(V):
                break
            clamped = np.r_[clamped, self.names[slaves[: clamps * len(slaves)]]]
            self._substitute(T if (T != V).nnz else V, V, kept)
            rest = self.matrices[1]
            gone = np.abs(rest.diagonal()) < 4 * np.finfo(float).eps * np.abs(K.diagonal()[kept])
            lost = np.r_[lost, self.names[gone & _has_neighbors(rest)]]
        return clamped, lost

    def _substitute(self, T: Matrix, V: Matrix, kept: Array) -> None:
        if not len(kept):
            raise ValueError(
                "The plant's constraints hold every coordinate fixed, or it has no mass matrix. "
                "Check the order of its matrices."
            )

        def reduced(M: Matrix) -> Matrix:
            rest = sp.csr_array(T.T @ M @ V)
            return (rest + rest.T) / 2 if T is V and not (M != M.T).nnz else rest

        self.matrices, self.names = list(map(reduced, self.matrices)), self.names[kept]
        self.maps = (T, V) if self.maps is None else (self.maps[0] @ T, self.maps[1] @ V)


def _row_sizes(M: Matrix) -> Array:
    return abs(M) @ np.ones(M.shape[1])


def _has_neighbors(M: Matrix) -> Array:
    """Which rows have an entry off the diagonal."""
    return (M != 0) @ np.ones(M.shape[1]) > (M.diagonal() != 0)


def _penalized(M: Matrix, K: Matrix) -> Array:
    """The coordinates whose stiffness is a penalty's, and not that of a finer part of the mesh."""
    masses = np.abs(M.diagonal())
    rates = np.divide(np.abs(K.diagonal()), masses, out=0 * masses, where=masses > 0)
    if not rates.max() > PENALTY * rates[rates > 0].min(initial=np.inf):
        return np.zeros(0, int)
    coupling = relative_entries(K, K).tocsr()
    _, parts = connected_components(coupling.multiply(coupling.T) > STRONG, directed=False)
    meshed = (np.bincount(parts)[parts] > 1) & (rates > 0)
    if not meshed.any():  # modes, or lags in series: a fast one is no constraint
        return np.zeros(0, int)
    stiff = rates > PENALTY * np.median(rates[meshed])
    return np.flatnonzero(stiff & ~np.isin(parts, parts[~stiff]))


def _independent(conflicts: Matrix) -> Array:
    """Vertices of which no two are in conflict: those that have fewer than all their rivals do."""
    edges = sp.coo_array(conflicts + conflicts.T)
    count = edges.shape[0]
    rank = np.bincount(edges.row, minlength=count) + np.random.default_rng(0).random(count)
    return np.setdiff1d(np.arange(count), edges.row[rank[edges.col] < rank[edges.row]])


def _substitution(equations: Matrix, pivots: Array) -> tuple[Matrix, Array]:
    """V that solves each equation for its own pivot, and the coordinates that are left."""
    identity = sp.eye_array(equations.shape[1], format="csc")
    kept = np.setdiff1d(np.arange(equations.shape[1]), pivots)
    solved = sp.diags_array(-1 / equations[:, pivots].diagonal()) @ equations[:, kept]
    return sp.csr_array(identity[:, kept] + identity[:, pivots] @ solved), kept


def _product(H: Matrix, V: Matrix) -> Matrix:
    """H V, without the entries that have cancelled."""
    product = H @ V
    return sp.csr_array(product.multiply(abs(product) > ASSEMBLY * (abs(H) @ abs(V))))


def _fills(V: Matrix) -> bool:
    """Whether V' K V would be too dense: each row of V couples all its entries."""
    return bool((np.diff(V.indptr) ** 2.0).sum() > MAX_FILL + 10 * V.shape[0])


def _null_space(H: Matrix) -> tuple[Matrix, Array]:
    """A sparse V with H V = 0, by Gaussian elimination, and the rows in which it is the identity.

    Constraints that repeat others become zero on the way, and drop out.
    """
    V, names = sp.eye_array(H.shape[1], format="csr"), np.arange(H.shape[1])
    H = _product(H, V)
    while H.nnz:
        H = H[np.flatnonzero(np.diff(H.indptr))]
        entries = sp.coo_array(abs(H))
        shares = entries.data / np.maximum.reduceat(entries.data, H.indptr[:-1])[entries.row]
        # Markowitz's rule: of the entries that are not small, the one in the fewest constraints.
        uses = np.bincount(entries.col)[entries.col]
        order = np.lexsort((-entries.col, uses, shares < 0.1, entries.row))
        pivots = entries.col[order[H.indptr[:-1]]]
        rows = _independent(H[:, pivots] != 0)
        step, kept = _substitution(H[rows], pivots[rows])
        H, V, names = _product(H, step), V @ step, names[kept]
        if _fills(V):
            raise ValueError(
                "The plant's Lagrange multipliers tie too many coordinates together to be "
                "eliminated from sparse matrices. Eliminate them first, on a reduced model."
            )
    return V, names
