"""Convex sets that B or C must lie in."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike

from .._arguments import as_array, as_choice, as_mask, as_number, summary
from .._indexes import like
from .._types import WORDS, Array
from .interfaces import Constraint, Expressible
from .layout import Layout


class Entrywise(Constraint):
    """A lower and an upper limit on each entry."""

    _lower: Array
    _upper: Array

    def project(self, M: ArrayLike) -> Array:
        """The matrix of the set that is nearest to M."""
        return np.clip(np.asarray(M, dtype=float), self._lower, self._upper)

    def _limit(self, lower: Array, upper: Array) -> None:
        try:
            self._lower, self._upper = np.broadcast_arrays(lower, upper)
        except ValueError:
            raise _mismatch(self, lower, upper) from None

    def _arrays(self) -> list[Array]:
        return [self._lower]

    def _placed(self, layout: Layout) -> Entrywise:
        placed = copy.copy(self)
        name = f"{type(self).__name__} in {WORDS[layout.side].matrix}_constraints"
        placed._limit(layout.spread(self._lower, name), layout.spread(self._upper, name))
        return placed


def _mismatch(constraint: Constraint, first: Array, second: Array) -> Exception:
    return ControlDimension(
        f"{type(constraint).__name__} got arrays of shapes {first.shape} and {second.shape}. "
        "Give them one shape."
    )


class Pattern(Entrywise):
    """Entries held at zero: links that cannot be built.

    Give exactly one mask, by keyword. The paper's S_B and S_C mark the forbidden entries.

    Parameters
    ----------
    allowed : array_like of bool, optional
        True where an entry may be nonzero.
    forbidden : array_like of bool, optional
        True where an entry must be zero.

    Raises
    ------
    TypeError
        Unless exactly one mask is given.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.Pattern(allowed=[[1, 0]]).project([[2, 3]])
    array([[2., 0.]])
    """

    def __init__(
        self, *, allowed: ArrayLike | None = None, forbidden: ArrayLike | None = None
    ) -> None:
        if (allowed is None) == (forbidden is None):
            raise TypeError("Pattern takes exactly one of allowed= and forbidden=.")
        mask = ~as_mask(forbidden, "forbidden") if allowed is None else as_mask(allowed, "allowed")
        self._limit(np.where(mask, -np.inf, 0.0), np.where(mask, np.inf, 0.0))
        self._keep_labels(Pattern, allowed=allowed, forbidden=forbidden)

    def __repr__(self) -> str:
        return f"Pattern({np.count_nonzero(self._upper)} of {self._upper.size} allowed)"


class Bounds(Entrywise):
    """Limits on each entry.

    Parameters
    ----------
    lower, upper : array_like, optional
        The limits, broadcast over the matrix. Either may be infinite.

    Raises
    ------
    ValueError
        If a lower limit exceeds its upper one.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.Bounds(0, 1).project([[-2, 0.5, 3]])
    array([[0. , 0.5, 1. ]])
    """

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        least = as_array(lower, "lower", infinite=True)
        self._limit(least, as_array(like(upper, lower, "upper"), "upper", infinite=True))
        if ((self._lower > self._upper) | (self._lower == np.inf) | (self._upper == -np.inf)).any():
            raise ValueError("Bounds are contradictory: lower exceeds upper. Swap or widen them.")
        self._keep_labels(Bounds, lower=lower, upper=upper)

    def __repr__(self) -> str:
        return f"Bounds({summary(self._lower)}, {summary(self._upper)})"


class Fixed(Entrywise):
    """Entries held at given values: devices that are already installed.

    ``B_constraints=Fixed(B)`` designs the sensors alone. Fixed entries are priced like any other.

    Parameters
    ----------
    values : array_like
        The values.
    where : array_like of bool, optional
        The entries that are held. All of them by default.

    Raises
    ------
    control.ControlDimension
        If `values` and `where` do not broadcast together.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.Fixed(1, where=[[True, False]]).project([[5, 6]])
    array([[1., 6.]])
    """

    def __init__(self, values: ArrayLike, where: ArrayLike = True) -> None:
        held, fixed = as_mask(like(where, values, "where"), "where"), as_array(values, "values")
        try:
            self._limit(np.where(held, fixed, -np.inf), np.where(held, fixed, np.inf))
        except ValueError:
            raise _mismatch(self, fixed, held) from None
        self._keep_labels(Fixed, values=values, where=where)

    def __repr__(self) -> str:
        return f"Fixed({np.isfinite(self._lower).sum()} of {self._lower.size} entries)"


class NormLimit(Constraint, Expressible):
    """A limit on gain, in the 2-norm.

    Parameters
    ----------
    radius : float
        The largest norm allowed.
    per : {"device", "matrix"}, optional
        Limit each column of B or row of C, or the Frobenius norm of the whole. Outside a design,
        `project` reads its matrix as a B.

    Raises
    ------
    ValueError
        If the radius is not positive.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.NormLimit(1).project([[3], [4]])
    array([[0.6],
           [0.8]])
    """

    _state_axis = 0

    def __init__(self, radius: float, per: str = "device") -> None:
        self._radius = as_number(radius, "radius", positive=True)
        self._per = as_choice(per, ("device", "matrix"), "per")

    def __repr__(self) -> str:
        return f"NormLimit({self._radius:g}, per={self._per!r})"

    def project(self, M: ArrayLike) -> Array:
        """The matrix of the set that is nearest to M."""
        M = np.asarray(M, dtype=float)
        axis = self._state_axis if self._per == "device" else None
        norms = np.sqrt(np.square(M).sum(axis=axis, keepdims=True))
        return M * (self._radius / np.maximum(norms, self._radius))

    def _placed(self, layout: Layout) -> NormLimit:
        placed = copy.copy(self)
        placed._state_axis = 1 - layout.device_axis
        return placed

    def _expression(self, cp: Any, M: Any) -> list[Any]:
        size = cp.norm(M, 2, axis=0) if self._per == "device" else cp.norm(M, "fro")
        return [size <= self._radius]


class OrthogonalTo(Constraint, Expressible):
    """The matrices whose columns are orthogonal to these orthonormal ones. Not for users."""

    def __init__(self, directions: Array) -> None:
        self._directions = directions

    def project(self, M: ArrayLike) -> Array:
        M = np.asarray(M, dtype=float)
        return M - self._directions @ (self._directions.T @ M)

    def _expression(self, cp: Any, M: Any) -> list[Any]:
        return [self._directions.T @ M == 0]
