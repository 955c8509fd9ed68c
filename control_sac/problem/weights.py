"""The weights of the LQG problem."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from control import ControlDimension
from scipy.linalg import lapack

from .._arguments import (
    as_matrix,
    check_names,
    diagonal,
    frozen,
    is_zero,
    summary,
    unless_empty,
    zeros,
)
from .._indexes import Indexes, in_order, indexed, indexes_of, square
from .._types import WORDS, Array, Matrix, MatrixLike, Subset
from ..files.schema import stored
from ..linalg.boundary import SINGLE
from ..linalg.sparse import is_definite, is_diagonal
from ..linalg.work import MAX_DENSE
from ..model.plant import Plant
from .filters import FILTERS, FiltersLike, filters_of, read_filters

Signals: TypeAlias = Sequence[str | int] | str | int | None
# The arguments that name signals of the system, and the matrices that those then give.
NAMED = {"disturbances": ("G", "H", "Dw"), "performance": ("Cz", "Dz", "Dw")}


@stored
@dataclass(frozen=True, init=False, repr=False, eq=False)
class LQGWeights:
    """What the controller minimizes, and the noise that it faces.

    The plant is ``dx = A x + G w + B u``, ``z = Cz x + Dz u``, ``y = C x + H w + D u + v``, and the
    cost is the stationary mean of ``z'Qz + u'Ru + 2 z'Nu``, where z is x by default.

    A number stands for that multiple of the identity, and a vector for a diagonal matrix. Any
    matrix may be sparse. The attributes read as dense arrays, unless one would be larger than
    6,000 x 6,000. A pandas index is matched to the plant's labels, and an optional weight that is
    empty counts as not given.

    Parameters
    ----------
    Q : array_like
        Weight on the states, positive semidefinite. With `Cz`, it weighs z instead.
    R : array_like
        Weight on the inputs, positive definite.
    QN : array_like
        Intensity of the process noise w (in discrete time, its covariance), positive semidefinite.
    RN : array_like
        The same for the measurement noise v, positive definite.
    N : array_like, optional
        Cross weight, states (or z) by actuators. Zero by default.
    NN : array_like, optional
        Cross covariance ``E[w v']``. Zero by default.
    G : array_like, optional
        How w enters the states. The identity by default, and on a structure a force on each
        coordinate.
    Cz : array_like, optional
        The outputs that matter, ``z = Cz x``.
    QI : array_like, optional
        Weight on the integrators of the outputs that `track` names, positive definite.
    H, Dz : array_like, optional
        The direct terms, sensors by w and z by actuators. N and NN add to what they imply.
    Dw : array_like, optional
        How w reaches z directly. In continuous time a filter must keep white noise from it.
    disturbances, performance : list of str or int, optional
        The system's inputs that are w, in place of G and H; and its outputs that are z, in place of
        Cz and Dz. Its other inputs and outputs are the actuators and the sensors.
    disturbance_filter, sensor_noise_filter : LTI or list, optional
        w and v are their responses to white noise of intensity QN and RN. The second must pass
        high frequencies. Like each filter here, it is one stable system with one input and one
        output for all the channels, or a list with one, or None, for each.
    performance_filter : LTI or list, optional
        z passes through it before Q weighs it.
    actuator_dynamics, sensor_dynamics : LTI or list, optional
        Between the command u and the plant; and between the plant and the point where v is added.

    Raises
    ------
    ValueError
        If a weight is not symmetric, is indefinite, or is singular where it must not be; or if a
        filter is unstable or improper.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.LQGWeights(Q=[1, 10], R=0.1, QN=0.01, RN=0.1)
    LQGWeights(Q=<2 x 2>, R=0.1, QN=0.01, RN=0.1)
    """

    Q: Array
    R: Array
    QN: Array
    RN: Array
    N: Array | None = field(default=None, kw_only=True)
    NN: Array | None = field(default=None, kw_only=True)
    G: Array | None = field(default=None, kw_only=True)
    Cz: Array | None = field(default=None, kw_only=True)
    QI: Array | None = field(default=None, kw_only=True)
    H: Array | None = field(default=None, kw_only=True)
    Dz: Array | None = field(default=None, kw_only=True)
    Dw: Array | None = field(default=None, kw_only=True)
    disturbances: Signals = field(default=None, kw_only=True)
    performance: Signals = field(default=None, kw_only=True)
    disturbance_filter: FiltersLike = field(default=None, kw_only=True)
    performance_filter: FiltersLike = field(default=None, kw_only=True)
    actuator_dynamics: FiltersLike = field(default=None, kw_only=True)
    sensor_dynamics: FiltersLike = field(default=None, kw_only=True)
    sensor_noise_filter: FiltersLike = field(default=None, kw_only=True)

    def __init__(
        self,
        Q: MatrixLike,
        R: MatrixLike,
        QN: MatrixLike,
        RN: MatrixLike,
        *,
        N: MatrixLike | None = None,
        NN: MatrixLike | None = None,
        G: MatrixLike | None = None,
        Cz: MatrixLike | None = None,
        QI: MatrixLike | None = None,
        H: MatrixLike | None = None,
        Dz: MatrixLike | None = None,
        Dw: MatrixLike | None = None,
        disturbances: Signals = None,
        performance: Signals = None,
        disturbance_filter: FiltersLike = None,
        performance_filter: FiltersLike = None,
        actuator_dynamics: FiltersLike = None,
        sensor_dynamics: FiltersLike = None,
        sensor_noise_filter: FiltersLike = None,
    ) -> None:
        given, indexes = locals(), dict[str, Indexes]()
        for name, value in [(name, given[name]) for name in NAMES]:
            if name in FILTERS:
                vars(self)[name] = read_filters(value, name)
            elif name not in NAMES[:4] and unless_empty(value) is None:
                vars(self)[name] = None
            elif name in NAMED:
                vars(self)[name] = _names(value, name, vars(self))
            elif name in ("N", "NN", "G", "Cz", "H", "Dz", "Dw"):
                vars(self)[name], indexes[name] = as_matrix(value, name), indexes_of(value)
            else:
                value, index = square(value, name)
                vars(self)[name] = _symmetric(value, name, definite=name in _IF_SINGULAR)
                indexes[name] = (index, index) if index else ()
        if any(indexes.values()):
            vars(self)["indexes"] = {name: own for name, own in indexes.items() if own}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: frozen(state.get(name)) for name in NAMES})
        vars(self).update({name: state[name] for name in ("indexes", "limits") if state.get(name)})

    def __repr__(self) -> str:
        shown = (f"{name}={text}" for name in NAMES if (text := described(name, vars(self)[name])))
        return f"LQGWeights({', '.join(shown)})"


def described(name: str, value: Any) -> str:
    """A stored argument for a repr, or nothing if it is as good as not given."""
    if value is None:
        return ""
    if name in FILTERS:
        return "<filter>" if value.is_shared else f"<{len(value.bank.which)} filters>"
    if name in NAMED:
        return repr(list(value))
    return summary(value) if name in NAMES[:4] or not is_zero(value) else ""


def _names(value: Any, name: str, stored: dict[str, Any]) -> tuple[str | int, ...]:
    """Labels or indices, which are checked once the system is known."""
    if beside := [matrix for matrix in NAMED[name] if stored[matrix] is not None]:
        raise ValueError(
            f"{beside[0]} was given beside {name}, which takes it from the system. Pass one or the "
            "other."
        )
    items = value if np.iterable(value) and not isinstance(value, str) else [value]
    return tuple(item.item() if isinstance(item, np.generic) else item for item in items)


def _read_out(name: str, weights: LQGWeights) -> Matrix | None:
    M = vars(weights)[name]
    if name in FILTERS:
        return M and M.systems()
    if sp.issparse(M):
        if math.prod(M.shape) > MAX_DENSE**2:
            return M
        M = frozen(M.toarray())
    # With its labels, so that they survive `dataclasses.replace`.
    return indexed(M, stored_indexes(weights).get(name, ()))


def stored_indexes(weights: LQGWeights) -> dict[str, Indexes]:
    """The labels of the weights that were given as pandas objects."""
    return vars(weights).get("indexes", {})


WeightsLike: TypeAlias = LQGWeights | Sequence[MatrixLike] | Mapping[str, MatrixLike]
NAMES = tuple(item.name for item in fields(LQGWeights))
# `vars(weights)` holds each matrix as compactly as it came, and its attribute expands it.
for _name in NAMES:
    setattr(LQGWeights, _name, property(partial(_read_out, _name), doc=f"The argument {_name}."))


def trusted_weights(**matrices: Any) -> LQGWeights:
    """Weights from full-size matrices that need no checking."""
    weights = object.__new__(LQGWeights)
    weights.__setstate__(matrices)
    return weights


def read_weights(value: WeightsLike) -> LQGWeights:
    """Weights from `LQGWeights`, a tuple or a dict."""
    if isinstance(value, LQGWeights):
        return value
    if isinstance(value, Mapping):
        check_names(value, NAMES, "weights")
        if missing := [name for name in NAMES[:4] if name not in value]:
            raise TypeError(f"weights lacks {' and '.join(missing)}. Give Q, R, QN and RN.")
        return LQGWeights(**value)
    if isinstance(value, tuple | list) and len(value) == 4:
        return LQGWeights(*value)
    raise TypeError(
        "weights must be LQGWeights(Q, R, QN, RN), a tuple or dict of those four, or RMSLimits."
    )


def implied_counts(weights: LQGWeights, side: int) -> dict[str, int]:
    """The number of devices that each of one side's weights fixes."""
    words = WORDS[side]
    R, N = vars(weights)[words.R], vars(weights)[words.N]
    counts = {words.R: R.shape[0]} if R.shape[0] > 1 else {}
    if N is not None and N.ndim == 2 and N.shape != (1, 1):
        counts[words.N] = N.shape[1]
    limits = vars(weights).get("limits")
    if limits and side == 0 and np.size(limits[1]) > 1:  # a dict counts as one
        counts["u"] = len(limits[1])
    return counts


def reordered(weights: LQGWeights, orders: tuple[Subset | None, Subset | None]) -> LQGWeights:
    """The weights of the same devices in another order, where they differ by device."""
    stored, indexes = dict(vars(weights)), dict(stored_indexes(weights))

    def move(name: str, *orders: Subset | None) -> None:
        stored[name] = in_order(stored[name], *orders)
        if name in indexes:
            indexes[name] = tuple(
                tuple(index[i] for i in order) if order else index
                for index, order in zip(indexes[name], orders)
            )

    for name, (side, kind, _) in FILTERS.items():
        own, order = stored[name], orders[side]
        if (
            order
            and own
            and kind != "shaping"
            and not own.is_shared
            and len(own.bank.which) == len(order)
        ):
            stored[name] = own._replace(bank=own.bank.restricted(order))
    for side, (words, order) in enumerate(zip(WORDS, orders)):
        R, N, direct = stored[words.R], stored[words.N], stored[name := ("Dz", "H")[side]]
        if order and direct is not None and direct.ndim:
            axis = (1 - side) * (direct.ndim - 1)
            if direct.shape[axis] == len(order):
                move(name, *[None] * axis, order, *[None] * (direct.ndim - 1 - axis))
        if order and R.shape[0] == len(order):
            move(words.R, order, order)
        if order and N is not None and N.shape[-1:] == (len(order),):
            move(words.N, *[None] * (N.ndim - 1), order)
    if orders[0] and (limits := stored.get("limits")) and np.size(limits[1]) == len(orders[0]) > 1:
        stored["limits"] = limits[0], limits[1][list(orders[0])]
    return trusted_weights(**stored | {"indexes": indexes})


def weights_of(plant: Plant) -> LQGWeights:
    """A plant's weights at their full sizes, as a result shows them."""
    regulator, estimator = sides = plant.sides
    stored: dict[str, Any] = {
        "QI": plant.QI,
        "Cz": None if regulator.F is None else regulator.F.T,
        "G": diagonal(np.ones(estimator.Q.shape[0])) if estimator.F is None else estimator.F,
        "H": None if estimator.direct is None else estimator.direct.T,
        "Dz": regulator.direct,
        "Dw": plant.Dw,
    }
    for words, (_, Q, R, N, *_) in zip(WORDS, sides):
        N = zeros(Q.shape[0], R.shape[0]) if N is None else N
        stored |= {words.Q: Q, words.R: R, words.N: N}
    for name, (side, kind, _) in FILTERS.items():
        stored[name] = filters_of(getattr(sides[side], kind), plant.dt)
    return trusted_weights(**stored)


def check_symmetric(M: Matrix, name: str) -> None:
    """ValueError if a square matrix is asymmetric by more than rounding."""
    if abs(M - M.T).max() > SINGLE * abs(M).max():
        raise ValueError(f"{name} is not symmetric. If it is meant, pass ({name} + {name}.T) / 2.")


def _symmetric(value: Any, name: str, definite: bool) -> Matrix:
    M = as_matrix(value, name)
    if 0 not in M.shape and (M.ndim < 2 or 1 in M.shape):
        M = diagonal(M.ravel())
    if 0 in M.shape or M.shape[0] != M.shape[1]:
        raise ControlDimension(
            f"{name} has shape {M.shape}. Pass a square matrix, its diagonal, or a number."
        )
    if is_diagonal(M):
        values = M.diagonal()
        M, semidefinite = diagonal(values), values.min() >= -1e-12 * values.max()
        singular = values.min() <= 0
    else:
        check_symmetric(M, name)
        M = (M + M.T) / 2
        semidefinite = is_semidefinite(M)
        singular = definite and not is_semidefinite(M, margin=-1e-13, floor=0)
    if not semidefinite:
        needed = "definite" if definite else "semidefinite"
        raise ValueError(
            f"{name} is indefinite: it has a negative eigenvalue. Make it positive {needed}."
        )
    if definite and singular:
        raise ValueError(f"{name} is singular, so {_IF_SINGULAR[name]}. Make it positive definite.")
    return frozen(M)


_IF_SINGULAR = {
    "R": "an input would be free",
    "RN": "a measurement would be perfect",
    "QI": "a set point would not be held",
}


def is_semidefinite(M: Matrix, margin: float = SINGLE, floor: float = 1e-12) -> bool:
    """Whether M has a Cholesky factor once its diagonal is raised by what rounding could take."""
    sizes = np.abs(M.diagonal())
    lift = margin * sizes + floor * sizes.max()
    if sp.issparse(M):
        return is_definite(M + sp.diags_array(lift))
    return not lapack.dpotrf(M + np.diag(lift), overwrite_a=1)[1]


def sized(M: Matrix, name: str, size: int, per: str) -> Matrix:
    """A square weight of this size, for which a number may stand."""
    if (rows := M.shape[0]) == 1:
        return diagonal(np.full(size, M.item()))
    if rows != size:
        raise ControlDimension(
            f"{name} is {rows} x {rows}, but must be {size} x {size}: a row for each {per}."
        )
    return M
