"""What a cost or a constraint must offer, and what it may offer besides.

`value` and `prox`, or `project`, are enough for every solver. Each further interface lets the
package use a closed form where it would otherwise iterate. Their methods have underscores because
they are inherited by public classes.
"""

from abc import ABC, abstractmethod
from copy import deepcopy
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._indexes import indexed, indexes_of
from .._types import Array
from .box import Box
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


class Item:
    """A cost or a constraint, as a user describes it: for a B or a C of unknown size."""

    # If it was given pandas objects: the class that took them, and its arguments with their labels.
    _indexed: tuple[Any, dict[str, Any]] | None = None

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
    """A convex function of one side's matrix."""

    _traits = Traits()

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
