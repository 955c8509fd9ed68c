"""The general plant, from a system and its weights at the sizes that its devices give them."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from control import ControlDimension

from .._arguments import (
    SMALL,
    as_choice,
    as_columns,
    as_flag,
    as_matrix,
    diagonal,
    is_zero,
    listed,
    zeros,
)
from .._indexes import by_label, indexes_of, vector_by_label
from .._types import WORDS, Labels, Matrix, both
from ..linalg.sparse import dense, is_diagonal
from ..model.plant import MAX_THIN, Plant, Side
from ..model.realization import signal_labels, white_feedthrough
from ..projection.space import EXACT_UP_TO
from .filters import FILTERS
from .goal import Goal
from .limits import sized_limits
from .meshes import SAMPLED
from .system import System
from .tracking import read_tracking
from .weight_labels import state_labels, weights_by_label
from .weights import LQGWeights, is_semidefinite, sized


def make_plant(system: System, weights: LQGWeights, goal: Goal, counts: tuple[int, int]) -> Plant:
    """The plant with weights for so many devices. Its columns are still the system's own."""
    current, D = _is_current(goal.estimator, system), system.direct_term(*counts)
    outputs, integrators = read_tracking(goal, system, weights, counts)
    labels = system.labels(0, counts[0]), outputs
    stored = vars(weights_by_label(weights, system, labels))
    sides = both(lambda side: _side(stored, system, side, labels[side]))
    Dw = _cross(stored["Dw"], "Dw", both(lambda side: sides[side].Q.shape[0]))
    flags = current, as_flag(goal.allow_drift, "allow_drift")
    plant = Plant(system.dynamics, system.dt, system.states, sides, D, Dw, *integrators, *flags)
    _check_white_noise(plant)
    _check_mesh(plant)
    if (limits := stored.get("limits")) is None:
        return plant
    is_state = sides[0].F is None and system.exogenous[0] is None
    outputs = plant.states if is_state else signal_labels(plant, 0)
    limits = sized_limits(limits[0], "z", outputs), sized_limits(limits[1], "u", labels[0])
    if plant.is_mesh and plant.order > EXACT_UP_TO and np.isfinite(limits[0]).sum() > MAX_THIN:
        raise ValueError(
            f"z limits {np.isfinite(limits[0]).sum()} signals, and on a large mesh the most is "
            f"{MAX_THIN}. Give the outputs that matter as Cz."
        )
    return plant.with_sides(limits=(limits, None)).weighted(1.0)


def _side(stored: dict[str, Any], system: System, side: int, labels: Labels) -> Side:
    words, count = WORDS[side], len(labels)
    F = _noise_input(stored["G"], stored["QN"], system) if side else _outputs(stored["Cz"], system)
    size, per = (system.order, "state") if F is None else (F.shape[1], _COLUMNS[side])
    Q = sized(stored[words.Q], words.Q, size, per)
    R = sized(stored[words.R], words.R, count, words.device)
    if (N := _cross(stored[words.N], words.N, (size, count))) is not None:
        joint = sp.bmat([[sp.coo_array(M) for M in row] for row in ((Q, N), (N.T, R))])
        if not is_semidefinite(dense(joint) if joint.shape[0] <= SMALL else joint):
            raise ValueError(
                f"{words.N} is too large: [[{words.Q}, {words.N}], [{words.N}', {words.R}]] "
                f"must be positive semidefinite. Reduce {words.N}, or raise {words.Q} or "
                f"{words.R}."
            )
    devices = system.devices[side] if system.devices else zeros(system.order, count)
    own = devices.shape[1] or count
    direct = (
        _cross(stored["H"], "H", (own, size)) if side else _cross(stored["Dz"], "Dz", (size, own))
    )
    banks = {
        field: stored[name].sized(name, size if field == "shaping" else count, system.dt)
        for name, (where, field, _) in FILTERS.items()
        if where == side and stored[name] is not None
    }
    direct, rates = (
        (direct if direct is None else direct.T, system.rates) if side else (direct, None)
    )
    return Side(F, Q, R, N, devices, labels, system.exogenous[side], direct, rates, **banks)


def _is_current(estimator: str, plant: System) -> bool:
    current = as_choice(estimator, ("delayed", "current"), "estimator") == "current"
    if current and plant.is_mesh:
        raise ValueError(
            f"estimator='current' needs discrete time, but a finite-element plant {SAMPLED}"
        )
    if current and not plant.discrete:
        raise ValueError(
            "estimator='current' needs a plant in discrete time. Give a sample time, or leave "
            "the estimator out."
        )
    return current


def _check_white_noise(plant: Plant) -> None:
    """Refuse white noise that reaches z directly, unless it only adds a constant to the cost."""
    if (Dw := white_feedthrough(plant)) is None:
        return
    z, w = (
        listed([signal_labels(plant, i)[k] for k in np.flatnonzero(Dw.any(1 - i)).tolist()])
        for i in (0, 1)
    )
    fault = f"White noise reaches the performance output {z} directly, from the disturbance {w}"
    remedy = "Give a disturbance_filter or a performance_filter that has no feedthrough"
    if not plant.discrete:
        raise ValueError(f"{fault}, so its variance is infinite. {remedy}, such as a lag.")
    if plant.current and not (plant.sides[1].direct is None and plant.sides[1].N is None):
        raise ValueError(
            f"{fault}, and a sensor reads it too, which estimator='current' does not handle. "
            f"{remedy}, such as a delay of one sample."
        )


def _check_mesh(plant: Plant) -> None:
    """Refuse what would take a state, or a dense row, for each node of a large mesh."""
    if not plant.is_mesh or plant.order <= EXACT_UP_TO:
        return
    for own, name, matrix in zip(
        plant.sides, ("performance_filter", "disturbance_filter"), ("Cz", "G")
    ):
        used = {name: own.shaping, "Dz" if matrix == "Cz" else "H": own.direct, "Ca": own.rates}
        for culprit in (key for key, value in used.items() if value is not None):
            if own.Q.shape[0] > MAX_THIN:
                raise ValueError(
                    f"{culprit} on a large mesh needs a {matrix} of up to {MAX_THIN} signals, and "
                    f"there are {own.Q.shape[0]}. Give {matrix} with those that matter."
                )


def agreed_count(counts: dict[str, int], side: int) -> int | None:
    """The one number of devices that all these arguments fix."""
    first, expected = next(iter(counts.items()), ("", None))
    for name, count in counts.items():
        if count != expected:
            raise ControlDimension(
                f"{first} is for {expected} {WORDS[side].device}(s), but {name} is for {count}. "
                "Make them agree."
            )
    return expected


_COLUMNS = "row of Cz", "column of G"


def _cross(N: Matrix | None, name: str, shape: tuple[int, int]) -> Matrix | None:
    if N is None:
        return None
    if math.prod(N.shape) == 1 and (not N.any() or shape[0] == shape[1]):
        return diagonal(np.full(shape[0], N.item())) if N.any() else None
    if N.shape != shape and not (N.ndim == 1 and 1 in shape and N.size == max(shape)):
        raise ControlDimension(f"{name} has shape {N.shape}, but must be {shape[0]} x {shape[1]}.")
    return None if is_zero(N) else N.reshape(shape)


def _outputs(Cz: Matrix | None, plant: System) -> Matrix | None:
    return None if Cz is None else read_columns(Cz, "Cz", 1, plant, "output that matters")


def read_columns(value: Any, name: str, side: int, plant: System, per: str = "") -> Matrix:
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


def _noise_input(G: Matrix | None, QN: Matrix, plant: System) -> Matrix | None:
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
