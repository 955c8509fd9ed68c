"""The weights of the LQG problem."""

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
from ..linalg.sparse import is_definite, is_diagonal
from ..lqg.dispatch import MAX_STATES
from ..lqg.formulation import Weighting

ROUNDING = 1e-6  # relative asymmetry or negativity that is forgiven: float32 data has 1e-7


@dataclass(frozen=True, init=False, repr=False, eq=False)
class LQGWeights:
    """What the controller minimizes, and the noise that it faces.

    The plant is ``dx = A x + B u + G w``, ``y = C x + D u + v``, and the cost is the stationary
    mean of ``x'Qx + u'Ru + 2 x'Nu``. A number stands for that multiple of the identity, and a
    vector for a diagonal matrix. Any matrix may be sparse. The attributes read as dense arrays,
    unless one would be larger than 6,000 x 6,000. A pandas index is matched to the plant's labels,
    and an optional weight that is empty counts as not given.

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

    Raises
    ------
    ValueError
        If a weight is not symmetric, is indefinite, or is singular where it must not be.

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
    ) -> None:
        indexes: dict[str, Indexes] = {}
        for name, value in zip(NAMES, (Q, R, QN, RN, N, NN, G, Cz, QI)):
            if name not in NAMES[:4] and unless_empty(value) is None:
                vars(self)[name] = None
            elif name in ("N", "NN", "G", "Cz"):
                vars(self)[name], indexes[name] = as_matrix(value, name), indexes_of(value)
            else:
                value, index = square(value, name)
                vars(self)[name] = _symmetric(value, name, definite=name in _IF_SINGULAR)
                indexes[name] = (index, index) if index else ()
        if any(indexes.values()):
            vars(self)["indexes"] = {name: own for name, own in indexes.items() if own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: frozen(state.get(name)) for name in NAMES})
        if state.get("indexes"):
            vars(self)["indexes"] = state["indexes"]

    def __repr__(self) -> str:
        shown = (
            f"{name}={summary(M)}"
            for name, M in vars(self).items()
            if name in NAMES[:4] or (name in NAMES and not (M is None or is_zero(M)))
        )
        return f"LQGWeights({', '.join(shown)})"


def _read_out(name: str, weights: LQGWeights) -> Matrix | None:
    M = vars(weights)[name]
    if sp.issparse(M):
        if math.prod(M.shape) > MAX_STATES**2:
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
    setattr(LQGWeights, _name, property(partial(_read_out, _name), doc=f"The weight {_name}."))


def trusted_weights(**matrices: Matrix | None) -> LQGWeights:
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
    raise TypeError("weights must be LQGWeights(Q, R, QN, RN), or a tuple or dict of those four.")


def implied_counts(weights: LQGWeights, side: int) -> dict[str, int]:
    """The number of devices that each of one side's weights fixes."""
    words = WORDS[side]
    R, N = vars(weights)[words.R], vars(weights)[words.N]
    counts = {words.R: R.shape[0]} if R.shape[0] > 1 else {}
    if N is not None and N.ndim == 2 and N.shape != (1, 1):
        counts[words.N] = N.shape[1]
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

    for words, order in zip(WORDS, orders):
        R, N = stored[words.R], stored[words.N]
        if order and R.shape[0] == len(order):
            move(words.R, order, order)
        if order and N is not None and N.shape[-1:] == (len(order),):
            move(words.N, *[None] * (N.ndim - 1), order)
    return trusted_weights(**stored | {"indexes": indexes})


def weights_of(sides: tuple[Weighting, Weighting], QI: Array | None) -> LQGWeights:
    """The weights as a result shows them: only Cz and QI may be None."""
    matrices = {"QI": QI, "Cz": None if sides[0].F is None else sides[0].F.T, "G": sides[1].F}
    if sides[1].F is None:
        matrices["G"] = diagonal(np.ones(sides[1].Q.shape[0]))
    for words, (_, Q, R, N) in zip(WORDS, sides):
        N = zeros(Q.shape[0], R.shape[0]) if N is None else N
        matrices |= {words.Q: Q, words.R: R, words.N: N}
    return trusted_weights(**matrices)


def check_symmetric(M: Matrix, name: str) -> None:
    """ValueError if a square matrix is asymmetric by more than rounding."""
    if abs(M - M.T).max() > ROUNDING * abs(M).max():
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


def is_semidefinite(M: Matrix, margin: float = ROUNDING, floor: float = 1e-12) -> bool:
    """Whether M has a Cholesky factor once its diagonal is raised by what rounding could take."""
    sizes = np.abs(M.diagonal())
    lift = margin * sizes + floor * sizes.max()
    if sp.issparse(M):
        return is_definite(M + sp.diags_array(lift))
    return not lapack.dpotrf(M + np.diag(lift), overwrite_a=1)[1]
