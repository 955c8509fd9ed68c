"""Costs and constraints written in CVXPY, which is imported only when one is made."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from ..files.schema import stored
from . import conic
from .box import Box
from .counting import NEGLIGIBLE, without_negligible
from .dykstra import Infeasible
from .interfaces import Constraint, Cost, Expressible
from .layout import Layout

RESCALE = 100  # an answer this far from its expected size is found again, at its own scale
# A compiled problem holds its parameters' values, and CVXPY's compiler has global state.
_CVXPY = threading.RLock()


def _cvxpy(user: str) -> Any:
    try:
        import cvxpy
    except ImportError:
        raise ImportError(
            f'{user} needs CVXPY. Install the extra with pip install ".[convex]" in the '
            "control_sac folder, or run pip install cvxpy."
        ) from None
    return cvxpy


@stored
class Program:
    """The prox of a cost over sets, as one CVXPY problem that is compiled once for each shape."""

    def __init__(
        self, cost: Expressible | None, sets: Sequence[Expressible], box: Box | None
    ) -> None:
        self._cost, self._sets, self._box = cost, sets, box
        self._compiled: dict[tuple[int, ...], tuple[Any, ...]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": {}}

    def _compile(self, shape: tuple[int, ...]) -> tuple[Any, ...]:
        cp = _cvxpy("A convex cost or set")
        Z, center, step = cp.Variable(shape), cp.Parameter(shape), cp.Parameter(nonneg=True)
        objective = cp.sum_squares(Z - center) / 2
        if self._cost is not None:
            objective += step * self._cost._expression(cp, Z)
        rules = [rule for item in self._sets for rule in item._expression(cp, Z)]
        if (box := self._box) is not None:
            for mask, rule in (
                (~box.movable, lambda at: Z[at] == box.lower[at]),
                (box.movable & np.isfinite(box.lower), lambda at: Z[at] >= box.lower[at]),
                (box.movable & np.isfinite(box.upper), lambda at: Z[at] <= box.upper[at]),
            ):
                rules += [rule(np.nonzero(mask))] if mask.any() else []
        return cp, cp.Problem(cp.Minimize(objective), rules), Z, center, step

    def __call__(self, M: Array, step: float) -> Array:
        with _CVXPY:
            if M.shape not in self._compiled:
                self._compiled[M.shape] = self._compile(M.shape)
            cp, problem, Z, center, weight = self._compiled[M.shape]
            center.value, weight.value = M, step
            scale = np.abs(M).max() or 1.0
            for _ in range(3):
                try:
                    result = conic.solve(cp, problem, scale)[Z.id]
                except conic.Inaccurate:
                    if step <= scale:
                        raise
                    # The price dwarfs the matrix, so the answer can be resolved only against the
                    # price. If it vanishes there, it is the feasible matrix nearest to zero.
                    result = conic.solve(cp, problem, step)[Z.id]
                    if np.abs(result).max() < NEGLIGIBLE * step:
                        return self(np.zeros(M.shape), 0.0)
                    break
                # A smaller answer may be a zero, which has no scale, unless M had none either.
                size = np.abs(result).max()
                if size <= RESCALE * scale and (M.any() or not 0 < size < scale / RESCALE):
                    break
                scale = size
        # An interior-point method only approaches zeros and limits.
        result = without_negligible(result, M)
        return result if self._box is None else self._box.project(result)


class Written(Expressible):
    """A user's function of a CVXPY variable."""

    def __init__(self, f: Callable[[Any], Any]) -> None:
        _cvxpy(type(self).__name__)
        if not callable(f):
            raise TypeError(f"{type(self).__name__} takes a function of the matrix variable.")
        self._f, self._transposed = f, False
        self._alone: Program | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({getattr(self._f, '__name__', type(self._f).__name__)})"

    def _placed(self, layout: Layout) -> Any:
        placed = copy.copy(self)
        placed._transposed, placed._alone = layout.is_flipped, None
        return placed

    def _call(self, M: Any) -> Any:
        return self._f(M.T if self._transposed else M)


class ConvexCost(Written, Cost):
    """Any convex cost, written in CVXPY. Needs the extra ``[convex]``.

    Parameters
    ----------
    f : callable
        Takes the matrix variable, shaped like B or C, and returns a scalar convex expression. If
        that holds variables of its own, the cost is its minimum over them.

    Raises
    ------
    ImportError
        If CVXPY is not installed.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import control_sac as sac
    >>> peak = sac.ConvexCost(lambda M: cp.max(cp.abs(M)))
    >>> peak.value([[1, -3]])
    3.0
    """

    def value(self, M: ArrayLike) -> float:
        """The cost of the matrix M."""
        cp = _cvxpy("ConvexCost")
        with _CVXPY:
            price = self._expression(cp, cp.Constant(M := np.asarray(M, dtype=float)))
            if price.variables():
                _minimize(cp, price, np.abs(M).max() or 1.0)
            return np.asarray(price.value).item()

    def prox(self, M: ArrayLike, step: float) -> Array:
        """The Z that minimizes ``step * value(Z) + |Z - M|^2 / 2``."""
        self._alone = self._alone or Program(self, [], None)
        return self._alone(np.asarray(M, dtype=float), step)

    def _expression(self, cp: Any, M: Any) -> Any:
        price = self._call(M)
        if not isinstance(price, cp.Expression) or not price.is_scalar():
            raise TypeError("ConvexCost's f must return a scalar CVXPY expression. Try cp.sum.")
        if not price.is_convex():
            raise ValueError("ConvexCost's f is not convex by CVXPY's rules (DCP). Rewrite it.")
        _check_continuous(price, "ConvexCost")
        return price


class ConvexSet(Written, Constraint):
    """Any convex set, written in CVXPY. Needs the extra ``[convex]``.

    Parameters
    ----------
    f : callable
        Takes the matrix variable, shaped like B or C, and returns a list of constraints.

    Raises
    ------
    ImportError
        If CVXPY is not installed.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import control_sac as sac
    >>> balanced = sac.ConvexSet(lambda M: [cp.sum(M, axis=0) == 0])
    >>> balanced.project([[3], [1]]).round(6)
    array([[ 1.],
           [-1.]])
    """

    def project(self, M: ArrayLike) -> Array:
        """The matrix of the set that is nearest to M."""
        self._alone = self._alone or Program(None, [self], None)
        return self._alone(np.asarray(M, dtype=float), 0.0)

    def _expression(self, cp: Any, M: Any) -> list[Any]:
        rules = self._call(M)
        rules = list(rules) if isinstance(rules, list | tuple) else [rules]
        if not all(isinstance(rule, cp.constraints.constraint.Constraint) for rule in rules):
            raise TypeError("ConvexSet's f must return a list of CVXPY constraints.")
        if not all(rule.is_dcp() for rule in rules):
            raise ValueError("ConvexSet's f is not convex by CVXPY's rules (DCP). Rewrite it.")
        for rule in rules:
            _check_continuous(rule, "ConvexSet")
        return rules


def _minimize(cp: Any, price: Any, scale: float) -> None:
    """Set the expression's variables, of about this size, to the values that make it least."""
    try:
        best = conic.solve(cp, cp.Problem(cp.Minimize(price)), scale)
    except (conic.Inaccurate, Infeasible):
        raise ValueError(
            "CVXPY found no minimum of ConvexCost's f over its own variables. Check that f is "
            "finite, and does not fall without bound in a variable."
        ) from None
    for variable in price.variables():
        variable.value = variable.project(best[variable.id])


def _check_continuous(expression: Any, user: str) -> None:
    if any(x.attributes["boolean"] or x.attributes["integer"] for x in expression.variables()):
        raise ValueError(
            f"{user}'s f has an integer or boolean variable, so it is not convex. Make that "
            "variable continuous, or choose among devices with lqg_select."
        )
