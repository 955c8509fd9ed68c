"""The plant, from any of the forms in which a user may hold it."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import control as ct
import numpy as np
import scipy.sparse as sp

from .._arguments import as_array, as_columns, as_number, unless_empty
from .._errors import warn
from .._indexes import square
from .._types import SIDES, Array, Labels, Matrix, MatrixLike
from ..linalg.sparse import dense
from ..linalg.work import MAX_DENSE
from ..model.labels import numbered
from .meshes import SAMPLED, MeshPlant, from_pymor, sparss
from .system import System, TimeBase, read_direct


class _SciPyModel(Protocol):
    A: Array
    B: Array
    C: Array
    D: Array


class _PyMorModel(Protocol):
    def to_matrices(self) -> Any: ...


class _HaroldModel(Protocol):
    a: Array
    b: Array
    c: Array
    d: Array


SystemLike: TypeAlias = ct.StateSpace | MeshPlant | _SciPyModel | _HaroldModel | _PyMorModel
PlantLike: TypeAlias = SystemLike | MatrixLike


def read_plant(value: Any, name: str, dt: Any = None) -> System:
    """A plant from a state matrix, or from a state-space model of any supported library."""
    dt = _sample_time(dt, "dt")
    if _has(value, "to_matrices", "sampling_time") or _has(value, "parametric", "dim_output"):
        value = from_pymor(value, name)
    if isinstance(value, MeshPlant):
        return _continuous(value, name, dt)
    if isinstance(value, ct.StateSpace) or _has(value, "A", "B", "C", "D", "dt"):
        # None means continuous to SciPy. To python-control it means either, and lqr's is taken.
        own = _sample_time(value.dt, f"{name}.dt")
        own = own if isinstance(value, ct.StateSpace) else own or 0
        matrices = value.A, value.B, value.C, value.D
    elif _has(value, "a", "b", "c", "d", "SamplingPeriod"):  # harold
        own = _sample_time(value.SamplingPeriod, f"{name}.SamplingPeriod") or 0
        matrices = value.a, value.b, value.c, value.d
    elif isinstance(value, ct.NonlinearIOSystem):
        raise TypeError(f"{name} is nonlinear. Pass its linearization, from control.linearize.")
    elif isinstance(value, ct.LTI) or _has(value, "num", "den") or _has(value, "zeros", "poles"):
        raise TypeError(
            f"{name} is a {type(value).__name__}, whose states mean nothing, so neither would B "
            "and C. Pass a StateSpace in physical coordinates."
        )
    elif isinstance(value, tuple) and any(
        _has(item, "nstates") or getattr(item, "ndim", 0) > 1 for item in value
    ):
        raise TypeError(
            f"{name} is a tuple. Pass several plants as a list or a dict, and the matrices of one "
            "as control.ss(A, B, C, D)."
        )
    elif _is_huge(value):
        return _continuous(sparss(value), name, dt)._replace(devices=None)
    else:
        A = _state_matrix(value, name)
        return System(A, dt or 0, numbered("x", len(A)))

    if _is_huge(matrices[0]):
        labels = (getattr(value, f"{kind}_labels", None) for kind in ("input", "output", "state"))
        mesh = sparss(*matrices, **dict(zip(("inputs", "outputs", "states"), labels)))
        return _continuous(mesh, name, _time_base(own, dt, name))
    A = _state_matrix(matrices[0], f"{name}.A")
    B, C, D = (as_array(M, f"{name}.{letter}") for M, letter in zip(matrices[1:], "BCD"))
    B, C = B.reshape(len(A), B.size // len(A)), C.reshape(C.size // len(A), len(A))
    D = D if D.any() else np.zeros((len(C), B.shape[1]))  # MATLAB's 0 and [] fit any size
    states = _labels(value, name, "state", "x", len(A))
    signals = (
        _labels(value, name, "input", "u", B.shape[1]),
        _labels(value, name, "output", "y", len(C)),
    )
    return System(A, _time_base(own, dt, name), states, (B, C.T), D, signals)


def from_matrices(matrices: Sequence[Any], name: str) -> ct.StateSpace:
    """A system in continuous time, from (A, B, C, D) as `loadmat` gives them."""
    A = _state_matrix(matrices[0], f"{name}'s A")
    B, Ct = (dense(as_columns(matrices[1 + i], f"{name}'s {'BC'[i]}", i, len(A))) for i in SIDES)
    D = dense(read_direct(matrices[3], f"{name}'s D", Ct.shape[1], B.shape[1]))
    return ct.StateSpace(A, B, Ct.T, D, 0, remove_useless_states=False)


def check_equipped(plant: System, name: str) -> tuple[Matrix, Matrix]:
    """The devices of a plant that must have some."""
    if plant.devices is None:
        raise TypeError(f"{name} must be a StateSpace, not a matrix. Use control.ss(A, B, C, 0).")
    if not all(M.shape[1] for M in plant.devices):
        rest = " besides the disturbances and the performance" * any(plant.exogenous)
        raise ct.ControlDimension(
            f"{name} needs an input and an output{rest}. Their gains may be zero."
        )
    return plant.devices


def read_system(value: Any, name: str) -> tuple[System, tuple[Matrix, Matrix]]:
    """A plant that has its devices, and those devices."""
    plant = read_plant(value, name)
    return plant, check_equipped(plant, name)


def _continuous(mesh: MeshPlant, name: str, dt: TimeBase | None) -> System:
    if dt:
        raise ValueError(
            f"dt={dt} was given, but {name}, as a finite-element plant or a matrix of over "
            f"{MAX_DENSE} states, {SAMPLED}"
        )
    return mesh._plant


def _is_huge(A: Any) -> bool:
    shape = getattr(A, "shape", (len(A),) if isinstance(A, Sequence) else ())
    return max(shape, default=0) > MAX_DENSE


def _has(value: Any, *attributes: str) -> bool:
    # A data frame's columns are attributes too, and an older sparse matrix's .A is a dense copy.
    is_matrix = hasattr(value, "__array__") or sp.issparse(value)
    return not is_matrix and all(hasattr(value, name) for name in attributes)


def _state_matrix(value: Any, name: str) -> Array:
    value = square(value, name)[0]
    A = as_array([] if value is None and "." in name else value, name)
    if not A.size:
        raise ct.ControlDimension(f"{name} is empty. The plant needs at least one state.")
    if A.size > 1 and (A.ndim != 2 or A.shape[0] != A.shape[1]):
        raise ct.ControlDimension(f"{name} must be square, but has shape {A.shape}. Pass A itself.")
    return np.atleast_2d(A)


def _sample_time(value: Any, name: str) -> TimeBase | None:
    """A plain float or True, from a NumPy scalar or the 1 x 1 array that loadmat gives too."""
    if unless_empty(value) is None:
        return None
    if as_array(value, name).ravel().tolist() == [-1]:  # MATLAB's unspecified sample time
        return True
    seconds = as_number(value, name)
    return True if seconds and np.asarray(value).dtype == bool else seconds or 0


def _time_base(own: TimeBase | None, given: TimeBase | None, name: str) -> TimeBase:
    if given is None or (given is True and own):
        return own or 0  # None would be simulated as discrete
    if own is None or (own is True and given) or (given is not True and given == own):
        return given
    raise ValueError(
        f"dt={given} contradicts {name}.dt={own}. Leave dt out, or sample {name} first."
    )


def _labels(system: Any, name: str, kind: str, prefix: str, count: int) -> Labels:
    labels, default = tuple(getattr(system, f"{kind}_labels", None) or ()), numbered(prefix, count)
    if not labels or labels == default[:]:
        return default
    if len(labels) == count:
        return labels
    # python-control merges signals that share a label, and says nothing.
    message = f"Two {kind}s of {name} share a label, so all are numbered instead. Rename one."
    warn(message)
    return numbered(prefix, count)
