"""What a cost or a constraint must offer, and what it may offer besides.

`value` and `prox`, or `project`, are enough for every solver. Each further interface lets the
package use a closed form where it would otherwise iterate. Their methods have underscores because
they are inherited by public classes.
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._indexes import indexed, indexes_of
from .._types import Array
from ..files.schema import stored
from .box import Box
from .counting import without_negligible
from .dykstra import dykstra
from .forms import Form
from .layout import Layout

_Item = TypeVar("_Item", bound="Item")


class CostLike(Protocol):
    """Any object that users may pass as a cost."""

    def value(self, M: Array, /) -> float: ...
    def prox(self, M: Array, step: float, /) -> ArrayLike: ...


class ConstraintLike(Protocol):
    """Any object that users may pass as a constraint."""

    def project(self, M: Array, /) -> ArrayLike: ...


def describe(item: Any) -> str:
    """The object's repr, or its class name where the repr would be a memory address."""
    return type(item).__name__ if type(item).__repr__ is object.__repr__ else repr(item)


def is_cost(item: Any) -> bool:
    return not isinstance(item, type) and hasattr(item, "value") and hasattr(item, "prox")


class Item:
    """A cost or a constraint, as a user describes it: for a B or a C of unknown size."""

    # If it was given pandas objects: the class that took them, and its arguments with their labels.
    _indexed: tuple[Any, dict[str, Any]] | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        stored(cls)

    def _keep_labels(self, kind: type, **arguments: Any) -> None:
        """Only a design knows the labels to match, so keep the arguments until there is one."""
        if any(map(indexes_of, arguments.values())):
            kept = {
                name: indexed(np.array(value), own)
                if (own := indexes_of(value))
                else deepcopy(value)
                for name, value in arguments.items()
            }
            self._indexed = kind, kept

    def _arrays(self) -> list[Array]:
        """Its parameters that are shaped like the matrix, and so may fix the number of devices."""
        return []

    def _placed(self: _Item, layout: Layout) -> _Item:
        """A copy that acts on matrices of this layout."""
        return self


@stored
class Traits(NamedTuple):
    """Facts about a cost that decide which constraints can be folded into its prox exactly."""

    entrywise: bool = False  # a sum over entries: clip its prox to respect a box
    by_device: bool = False  # a sum over devices
    homogeneous: bool = False  # a norm: scale its prox to respect a ball
    keeps_signs: bool = False  # its prox keeps zeros and signs: project on them first
    low_rank: bool = False  # unchanged by rotating the devices, and lower for a lower rank
    smooth: bool = False  # without kinks, so that it makes no zeros

    @property
    def makes_links(self) -> bool:
        """Whether it is a weighted l1 norm."""
        return self.entrywise and self.homogeneous


class Cost(Item, ABC):
    """A convex function of one side's matrix. Costs add, and scale by a positive number."""

    _traits = Traits()
    __array_ufunc__ = None  # so that a NumPy number leaves the product to `__rmul__`

    def __add__(self, other: CostLike) -> "Cost":
        if not is_cost(other):
            raise TypeError(
                f"{other!r} cannot be added to a cost. Add another cost, as in L1Norm() + "
                "NuclearNorm(). Constraints go in B_constraints and C_constraints."
            )
        return Sum([(1.0, self), (1.0, other)])

    def __radd__(self, other: CostLike | int) -> "Cost":
        if isinstance(other, int) and not other:  # as `sum` begins
            return self
        return Sum([(1.0, other), (1.0, self)]) if is_cost(other) else self + other  # type: ignore[operator]

    def __mul__(self, factor: float) -> "Cost":
        if not isinstance(factor, numbers.Real):
            raise TypeError(
                f"A cost can be multiplied only by a number, not by {type(factor).__name__}. To "
                "price entries differently, give it weights, as in L1Norm(weights)."
            )
        if not 0 < float(factor) < math.inf:
            raise ValueError(
                f"A cost can be multiplied only by a positive number, not by {factor}. To drop a "
                "term, leave it out."
            )
        return Sum([(float(factor), self)])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Cost":
        return self * (1 / divisor)

    @abstractmethod
    def value(self, M: ArrayLike) -> float:
        """The cost of the matrix M."""

    @abstractmethod
    def prox(self, M: ArrayLike, step: float) -> Array:
        """The Z that minimizes ``step * value(Z) + |Z - M|^2 / 2``."""

    def _unpriced(self) -> Array | bool:
        """The entries that cost nothing."""
        return False

    def _entry_weights(self) -> Array:
        """Once placed: the price of each entry, if it is a sum over entries."""
        return np.ones((1, 1))

    def _with_entry_weights(self, weights: Array) -> "Cost":
        return self

    def _scaled(self, factor: float) -> "Cost":
        """Once placed: a multiple of it, with the same closed forms."""
        return factor * self

    def _blocks_of_entries(self) -> Array | None:
        """Once placed: each entry's block 0, 1, ..., if its prox shrinks whole blocks."""
        return None


class Sum(Cost):
    """Positive multiples of costs, added up. `sums.py` finds the closed forms for a design."""

    def __init__(self, terms: Iterable[tuple[float, Any]]) -> None:
        self._terms: list[tuple[float, Any]] = [
            (factor * share, part)
            for factor, term in terms
            for share, part in (term._terms if isinstance(term, Sum) else [(1.0, term)])
        ]

    def __repr__(self) -> str:
        return " + ".join(f"{k:g} * " * (k != 1) + describe(term) for k, term in self._terms)

    def value(self, M: ArrayLike) -> float:
        """The cost of the matrix M."""
        return sum(factor * float(term.value(M)) for factor, term in self._terms)

    def prox(self, M: ArrayLike, step: float) -> Array:
        """The Z that minimizes ``step * value(Z) + |Z - M|^2 / 2``."""

        def prox(factor: float, term: CostLike, Z: Array) -> Array:
            return np.array(term.prox(Z, factor * step), float)

        M = np.array(M, float)
        if len(self._terms) == 1:
            return prox(*self._terms[0], M)
        return without_negligible(dykstra([partial(prox, *own) for own in self._terms], M).point, M)

    def _arrays(self) -> list[Array]:
        return [M for _, term in self._terms if isinstance(term, Item) for M in term._arrays()]

    def _unpriced(self) -> Array | bool:
        each = [term._unpriced() for _, term in self._terms]
        return np.all(np.broadcast_arrays(*each), axis=0)

    def _expression(self, cp: Any, M: Any) -> Any:
        return sum(factor * term._expression(cp, M) for factor, term in self._terms)


class Constraint(Item, ABC):
    """A closed convex set of matrices."""

    @abstractmethod
    def project(self, M: ArrayLike) -> Array:
        """The matrix of the set that is nearest to M."""


class ClosedForm(ABC):
    """A cost that Newton's method can handle. Either method may decline a box, with None."""

    @abstractmethod
    def _form(self, M: Array, box: Box, gamma: float) -> Form | None:
        """Smooth coordinates around M."""

    @abstractmethod
    def _stationarity(
        self, M: Array, pull: Array, box: Box, negligible: float
    ) -> tuple[float, Array] | None:
        """How far pull = -gradient / gamma is from the subdifferential plus the box's normal cone.

        Returns that distance, and the part of the pull that the box takes up. Hardware that costs
        less than `negligible` is lost in the rounding of the total.
        """


class Expressible(ABC):
    """A cost or a set that can join a user's `ConvexCost` or `ConvexSet` in one CVXPY problem."""

    @abstractmethod
    def _expression(self, cp: Any, M: Any) -> Any:
        """The cost of the CVXPY variable M, or the list of constraints on it."""
