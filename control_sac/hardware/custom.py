"""A user's own cost or constraint, turned to the package's orientation and checked on each call."""

import math
from typing import Any

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike

from .._arguments import as_array
from .._types import Array
from .interfaces import Constraint, Cost, Item
from .layout import Layout


def is_built_in(item: Any) -> bool:
    """A user's subclass may change `value` or `prox`, so closed forms are not trusted for it."""
    return type(item).__module__.startswith(f"{__package__}.")


class _Custom:
    def __init__(self, item: Any, layout: Layout) -> None:
        self._item, self._layout = item, layout
        # A subclass of ours inherits methods that must know which way its devices run.
        if isinstance(item, Item):
            self._item = item._placed(layout._replace(as_users_see_it=True))

    def _view(self, M: ArrayLike) -> Array:
        """A copy as the user sees the matrix, which their code may overwrite."""
        return np.array(self._layout.flip(np.asarray(M)), order="C")

    def _apply(self, method: str, M: ArrayLike, *more: float) -> Array:
        given = self._view(M)
        name = f"The result of {type(self._item).__name__}.{method}"
        result = as_array(getattr(self._item, method)(given, *more), name)
        if result.shape != given.shape:
            raise ControlDimension(f"{name} has shape {result.shape}. It must keep {given.shape}.")
        return self._layout.flip(result).copy()


class CustomCost(_Custom, Cost):
    """Any object with `value` and `prox`."""

    def value(self, M: ArrayLike) -> float:
        value = float(self._item.value(self._view(M)))
        if not math.isfinite(value):
            raise ValueError(
                f"{type(self._item).__name__}.value returned {value}. A cost must be finite: state "
                "limits as constraints."
            )
        return value

    def prox(self, M: ArrayLike, step: float) -> Array:
        return self._apply("prox", M, step)


class CustomSet(_Custom, Constraint):
    """Any object with `project`."""

    def project(self, M: ArrayLike) -> Array:
        return self._apply("project", M)
