"""Finite-element plants as users write them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp
from control import ControlDimension
from numpy.typing import ArrayLike

from .._arguments import as_array, as_columns, as_count, as_matrix, check_names, is_zero
from .._errors import warn
from .._types import Matrix, MatrixLike
from ..files.schema import stored
from ..linalg.boundary import SINGLE
from ..linalg.sparse import asymmetry, dense, factored, is_definite, is_singular, symmetrized
from ..model.dynamics import Pencil, Structure
from ..model.labels import numbered, read_labels
from ..projection import space
from ..projection.constraints import Elimination, eliminate
from ..projection.rigid import stored_rounding
from .system import System, read_direct

SAMPLED = (
    "is in continuous time. Design for it as it is, and sample the result's controller with "
    "sampled_controller(dt)."
)
Names = Sequence[str] | str | None


@stored
class MeshPlant:
    """A finite-element plant, as `sparss` and `mechss` make it."""

    def __init__(self, plant: System) -> None:
        self._plant = plant

    def __repr__(self) -> str:
        kind = "mechss" if isinstance(self._plant.dynamics, Structure) else "sparss"
        return f"<{kind}: {self.nstates} states, {self.ninputs} inputs, {self.noutputs} outputs>"

    @property
    def nstates(self) -> int:
        return self._plant.order

    @property
    def ninputs(self) -> int:
        return len(self._plant.signals[0])

    @property
    def noutputs(self) -> int:
        return len(self._plant.signals[1])


def sparss(
    A: MatrixLike,
    B: MatrixLike | None = None,
    C: MatrixLike | None = None,
    D: MatrixLike = 0,
    E: MatrixLike | None = None,
    *,
    inputs: Names = None,
    outputs: Names = None,
    states: Names = None,
    **refused: object,
) -> MeshPlant:
    """The plant ``E x' = A x + B u + G w``, ``y = C x + D u + v``, of any size.

    It goes wherever a `StateSpace` does, and is never made dense.

    Parameters
    ----------
    A : array_like or sparse matrix
        The state matrix, such as minus a conductance matrix.
    B, C : array_like or sparse matrix, optional
        The devices, or the candidates. A design needs neither.
    D : array_like or sparse matrix, optional
        The feedthrough.
    E : array_like or sparse matrix, optional
        The mass matrix, the identity by default. It may be singular only by constraints that are
        left in: rows that are empty or have no mass, and Lagrange multipliers.
    inputs, outputs, states : list of str, optional
        Labels.
    **refused
        The plant is in continuous time, so it takes no `dt`.

    Returns
    -------
    object
        The plant, for `lqg_configure`, `lqg_select` and the other calls.

    Raises
    ------
    ValueError
        If the matrices do not fit each other, or are not finite.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.sparss([[-2, 1], [1, -2]], [1, 0], [0, 1], E=[[2, 1], [1, 2]])
    <sparss: 2 states, 1 inputs, 1 outputs>
    """
    _refuse(refused, "sparss", ["A", "B", "C", "D", "E", "inputs", "outputs", "states"])
    A = _square(A, "A")
    n = A.shape[0]
    E = sp.eye_array(n, format="csr") if _is_empty(E) else _square(E, "E", n)
    if _triangle(A) and _triangle(A) == _triangle(E):  # A alone is triangular in any cascade
        warn(f"A and E are both {_triangle(A)} triangular. {_mirror('A')}")
    pencil = Pencil(symmetrized(A), symmetrized(E))
    devices = _devices(B, "B", 0, n), _devices(C, "C", 1, n)
    labels = read_labels(states, "states", numbered("x", n))
    return _equipped(System(pencil, 0, labels, devices), eliminate(pencil), D, inputs, outputs)


def mechss(
    M: MatrixLike,
    damping: MatrixLike | None,
    K: MatrixLike,
    B: MatrixLike | None = None,
    Cq: MatrixLike | None = None,
    Cv: MatrixLike | None = None,
    D: MatrixLike = 0,
    *,
    Ca: MatrixLike | None = None,
    damping_ratio: ArrayLike | None = None,
    rigid_modes: int | None = None,
    inputs: Names = None,
    outputs: Names = None,
    **refused: object,
) -> MeshPlant:
    """The structure ``M q'' + damping q' + K q = B u + G w``, of any size.

    Its sensors read ``y = Cq q + Cv q' + Ca q'' + D u + v``, and its state is ``[q; q']``. A G or
    an `actuator_basis` with a row for each coordinate holds forces, and a Cz or a `sensor_basis`
    with a column for each reads displacements.

    Parameters
    ----------
    M, K : array_like or sparse matrix
        Mass and stiffness. M is symmetric, and K need not be. Coordinates may be massless, the
        body may be free, and constraints may be left in.
    damping : array_like, sparse matrix or None
        The damping matrix with any gyroscopic terms, or None with a `damping_ratio`.
    B, Cq, Cv : array_like or sparse matrix, optional
        The devices, or the candidates: forces, and readings of displacement and of velocity.
    D : array_like or sparse matrix, optional
        The feedthrough.
    Ca : array_like or sparse matrix, optional
        Readings of acceleration. Their direct terms from u and w follow, and are not part of D.
    damping_ratio : float or array_like, optional
        Every mode's share of critical damping, or one for each mode, lowest first and rigid modes
        included. The last serves the rest.
    rigid_modes : int, optional
        The number of rigid modes, to which a file's rounding gives small frequencies of either
        sign. By default they are told by the gap above them, with a warning if it is not clear.
    inputs, outputs : list of str, optional
        Labels.
    **refused
        The plant is in continuous time, so it takes no `dt`.

    Returns
    -------
    object
        The plant, for `lqg_configure`, `lqg_select` and the other calls.

    Raises
    ------
    ValueError
        If the matrices do not fit each other, M is not symmetric, or K is one triangle.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.mechss([[1, 0], [0, 1]], None, [[2, -1], [-1, 1]], [0, 1], [1, 0], damping_ratio=0.01)
    <mechss: 4 states, 1 inputs, 1 outputs>
    """
    known = ["B", "Cq", "Cv", "Ca", "D", "damping_ratio", "rigid_modes", "inputs", "outputs"]
    _refuse(refused, "mechss", known)
    n = (K := _square(K, "K")).shape[0]
    M = sp.eye_array(n, format="csr") if _is_empty(M) else _square(M, "M", n)
    for name, matrix in {"M": M, "K": K}.items():
        if _triangle(matrix):
            raise ValueError(
                f"{name} is not symmetric, but {_triangle(matrix)} triangular. {_mirror(name)}"
            )
    structure = Structure(
        symmetrized(M, SINGLE),
        _damping(damping, _is_empty(damping_ratio), n),
        symmetrized(K, stored_rounding(K)),
        _ratios(damping_ratio),
        None if _is_empty(rigid_modes) else as_count(rigid_modes, "rigid_modes", minimum=0),
    )
    structure, elimination = _with_sound_mass(structure)
    Ct, rates = _readings({"Cq": Cq, "Cv": Cv, "Ca": Ca}, n)
    devices = structure.embedding(0) @ _devices(B, "B", 0, n), Ct
    plant = System(structure, 0, numbered(("q", "dq"), n), devices, rates=rates)
    return _equipped(plant, elimination, D, inputs, outputs)


def _readings(given: dict[str, Any], n: int) -> tuple[Matrix, Matrix | None]:
    """C' and Cd' of y = C x + Cd x', from the readings of q and of its two derivatives."""
    parts = {name: _devices(value, name, 1, n) for name, value in given.items()}
    counts = {name: M.shape[1] for name, M in parts.items() if M.shape[1]}
    if len(set(counts.values())) > 1:
        (first, rows), *others = counts.items()
        rest = " and ".join(f"{name} has {count}" for name, count in others)
        raise ControlDimension(
            f"{first} has {rows} rows, but {rest}. Make them agree: each has a row for every "
            "sensor, which is zero where that sensor is of another kind."
        )
    none = sp.csc_array((n, max(counts.values(), default=0)))
    q, v, a = (sp.csc_array(M) if M.shape[1] else none for M in parts.values())
    return sp.vstack([q, v], "csc"), None if is_zero(a) else sp.vstack([none, a], "csc")


def _damping(value: Any, is_needed: bool, n: int) -> Matrix | None:
    """The damping matrix. As in MATLAB, [] and 0 stand for one of zeros."""
    absent = _is_empty(value) or _is_lone_zero(value)
    if value is None if is_needed else not absent:
        raise ValueError("Give either damping, or damping=None with a damping_ratio.")
    if absent:
        return sp.csr_array((n, n)) if is_needed else None
    damping = _square(value, "damping", n)
    if _triangle(damping):
        warn(f"damping is {_triangle(damping)} triangular. {_mirror('damping')}")
    return symmetrized(damping, stored_rounding(damping))


def _ratios(value: Any) -> float | tuple[float, ...]:
    ratios = as_array(0 if _is_empty(value) else value, "damping_ratio")
    if ratios.size not in (1, *ratios.shape):
        raise ControlDimension(
            f"damping_ratio has shape {ratios.shape}. Give a number, or a vector with one for each "
            "mode. A matrix is the argument damping."
        )
    if ratios.min() < 0:
        raise ValueError(f"damping_ratio must be zero or positive, not {ratios.min():g}.")
    return ratios.item() if ratios.size == 1 else tuple(ratios.ravel().tolist())


def _with_sound_mass(structure: Structure) -> tuple[Structure, Elimination]:
    """M need be symmetric and semidefinite only over the coordinates that are free."""
    indefinite = ValueError("M must be positive semidefinite, and not zero. Check its signs.")
    if is_zero(structure.M):
        raise indefinite
    elimination = eliminate(structure)
    assert isinstance(elimination.dynamics, Structure)
    M = elimination.dynamics.M
    if asymmetry(M) > SINGLE:
        raise ValueError(
            "M is not symmetric. If that is meant, write the plant in first order, as a sparss."
        )
    masses = M.diagonal()
    if not is_definite(M + sp.diags_array(np.where(masses, SINGLE * masses, 1))):
        raise indefinite
    if elimination.maps is None:
        structure = structure._replace(M=sp.csr_array((M + M.T) / 2))
    return structure, elimination


def from_pymor(model: Any, name: str) -> MeshPlant | ct.StateSpace:
    """One of pyMOR's linear models, which are told by their attributes."""
    if getattr(model, "parametric", False):
        raise ValueError(f"{name} has parameters. Fix their values, or pass a list of models.")
    if hasattr(model, "to_lti") and not hasattr(model, "to_matrices"):  # an InstationaryModel
        model = model.to_lti()
    if hasattr(model, "to_abcde_matrices"):  # a port-Hamiltonian model's `to_matrices` has eight
        A, B, C, D, E = model.to_abcde_matrices()
    elif hasattr(model, "Cp") and not model.sampling_time:
        M, damping, K, B, Cq, Cv, D = model.to_matrices()
        return mechss(M, damping, K, B, Cq, Cv, D)
    elif hasattr(model, "Cp"):
        return from_pymor(model.to_lti(), name)
    elif model.sampling_time:
        raise ValueError(f"{name} has a sampling_time, but a finite-element plant {SAMPLED}")
    elif hasattr(model, "to_matrices"):
        A, B, C, D, E = model.to_matrices()
    else:
        raise TypeError(
            f"{name} is a {type(model).__name__}, which has no state-space form. Approximate it by "
            "an LTIModel first: a delay, for one, by Pade's formula."
        )
    if not model.sampling_time:
        return sparss(A, B, C, D, E)
    if A.shape[0] > space.MAX_WHOLE or (E is not None and is_singular(sp.csr_array(E))):
        raise ValueError(
            f"{name} has a sampling_time, and a singular E or over {space.MAX_WHOLE} states. "
            f"Such a plant must be a finite-element one, which {SAMPLED}"
        )
    if E is not None:
        warn(f"{name} is in discrete time, so its E is inverted. Give G as it enters x[k + 1].")
        A, B = (factored(E).solve(dense(M)) for M in (A, B))
    matrices = dense(A), dense(B), dense(C), 0 if D is None else dense(D)
    return ct.StateSpace(*matrices, model.sampling_time, remove_useless_states=False)


def _refuse(keywords: dict[str, object], owner: str, known: list[str]) -> None:
    if not _is_empty(dt := keywords.pop("dt", None)) and not _is_lone_zero(dt):
        raise ValueError(f"{owner} takes no dt: it {SAMPLED}")
    check_names(keywords, known, owner)


def _square(value: Any, name: str, size: int | None = None) -> Matrix:
    M = as_matrix(value, name)
    shape = M.shape if M.ndim == 2 or M.size != 1 else (1, 1)
    if len(shape) != 2 or not shape[0] == shape[1] == (size or shape[0] or 1):
        wanted = f"{size} x {size}" if size else "square"
        raise ControlDimension(f"{name} must be {wanted}, but has shape {M.shape}.")
    return sp.csr_array(M.reshape(shape))


def _is_empty(value: Any) -> bool:
    """None, or MATLAB's [] for a default."""
    return (
        value is None
        or 0 in getattr(value, "shape", ())
        or (isinstance(value, list) and value in ([], [[]]))
    )


def _is_lone_zero(value: Any) -> bool:
    shape = getattr(value, "shape", (len(value),) if isinstance(value, list | tuple) else ())
    return max(shape, default=1) == 1 and not np.any(dense(value))


def _triangle(M: Matrix) -> str:
    """Which triangle holds all the entries off the diagonal, if there are any and one does."""
    entries = sp.coo_array(M)
    offsets = (entries.col - entries.row)[entries.data != 0]
    upper, lower = (offsets > 0).any(), (offsets < 0).any()
    return "" if upper == lower else "upper" if upper else "lower"


def _mirror(name: str) -> str:
    return (
        "If a file holds only one triangle of each symmetric matrix, add the other, as in "
        f"{name} + {name}.T - scipy.sparse.diags({name}.diagonal())."
    )


def _devices(value: Any, name: str, side: int, rows: int) -> Matrix:
    absent = _is_empty(value) or (rows > 1 and _is_lone_zero(value))
    return np.zeros((rows, 0)) if absent else as_columns(value, name, side, rows)


def _equipped(
    plant: System, elimination: Elimination, D: MatrixLike, inputs: Names, outputs: Names
) -> MeshPlant:
    assert plant.devices is not None
    for side, columns in enumerate(plant.devices):
        elimination.warn_if_misread(side, "BC"[side], columns)
    elimination.warn_if_misread(1, "Ca", plant.rates)
    m, q = (M.shape[1] for M in plant.devices)
    signals = (
        read_labels(inputs, "inputs", numbered("u", m)),
        read_labels(outputs, "outputs", numbered("y", q)),
    )
    return MeshPlant(
        plant._replace(D=read_direct(0 if _is_empty(D) else D, "D", q, m), signals=signals)
    )
