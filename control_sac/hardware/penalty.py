"""One side's cost and constraints as one function: its prox, and stationarity under it."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from .._types import WORDS, Array
from .box import Box
from .constraints import Entrywise, NormLimit
from .convex import Program, Written
from .counting import ITERATED_ZERO, NEGLIGIBLE, without_negligible
from .custom import CustomSet, is_built_in
from .dykstra import Infeasible, Split, dykstra
from .forms import Entries, Form
from .interfaces import ClosedForm, Constraint, Cost, Expressible, Sum, Traits, describe
from .layout import Layout
from .sums import placed_parts, total

# Without a closed form, stationarity is measured by a prox-gradient step of this relative length.
# An interior-point solver resolves only longer steps.
PROBE, CVXPY_PROBE = 1e-2, 1e-1
FAR = 1e6  # times a feasible point's size: a set that reaches a tenth as far counts as unbounded


class Penalty:
    """gamma * cost(M) on the matrices that meet all constraints, in the package's orientation."""

    def __init__(
        self,
        cost: Any,
        constraints: Sequence[Any],
        gamma: float,
        layout: Layout,
        held: Mapping[int, Array] | None = None,
    ) -> None:
        """`held` has the devices that stay as they are, whatever limits the others have."""
        self.gamma, self.layout = gamma, layout
        self.cost_description = describe(cost)
        self.constraint_descriptions = tuple(map(describe, constraints))
        self._parts = placed_parts(cost, layout)
        self.cost: Cost = total(self._parts)
        upper = np.full(layout.shape, np.inf)
        lower = -upper
        self.sets: list[Constraint] = []
        for item in constraints:
            if is_built_in(item) and isinstance(item, Entrywise):
                limits = item._placed(layout)
                lower, upper = np.maximum(lower, limits._lower), np.minimum(upper, limits._upper)
            else:
                self.sets.append(
                    item._placed(layout) if is_built_in(item) else CustomSet(item, layout)
                )
        for place, device in (held or {}).items():
            lower[:, place] = upper[:, place] = device
        self.box = Box(lower, upper)
        self._plan()
        self._check()

    def at(self, gamma: float) -> "Penalty":
        """The same penalty at another positive price."""
        other = copy.copy(self)
        other.gamma = gamma
        return other

    def restricted(self, constraint: Constraint) -> "Penalty":
        """The same penalty within one more set, which is in the package's orientation."""
        other = copy.copy(self)
        other.sets = [*self.sets, constraint]
        vars(other).pop("has_subspaces", None)
        other._plan()
        return other

    @cached_property
    def has_subspaces(self) -> bool:
        """Whether `subspaces.py` can narrow it: to some rows, or to any directions."""
        if self._closed_form() is None or self.traits.makes_links:
            return self._closed_form() is not None
        return self.box.is_everything and not np.ptp(self.cost._entry_weights())

    def resized(self, box: Box, weights: Array) -> "Penalty":
        """The same kind of penalty for a matrix with other rows, and these limits and prices."""
        other = copy.copy(self)
        other.box, other.cost = box, self.cost._with_entry_weights(weights)
        other._parts = [other.cost]
        other.layout = self.layout._replace(rows=len(box.lower))
        other._plan()
        return other

    @property
    def traits(self) -> Traits:
        return self.cost._traits

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.shape

    @property
    def is_constrained(self) -> bool:
        return bool(self.sets) or not self.box.is_everything

    @property
    def may_run_away(self) -> bool:
        """Whether neither finite bounds nor a limit on the norm hold the gain."""
        boxed = np.isfinite(self.box.lower).all() and np.isfinite(self.box.upper).all()
        return not (boxed or any(isinstance(item, NormLimit) for item in self.sets))

    @property
    def zero_tolerance(self) -> float:
        """Entries this small, relative to the largest, count as zero."""
        exact = len(self._terms) == 1 and not isinstance(self._terms[0], Program)
        return 0.0 if exact else ITERATED_ZERO

    def prox(self, M: Array, step: float) -> Array:
        """The feasible Z that minimizes step * gamma * cost(Z) + |Z - M|^2 / 2."""
        if len(self._terms) == 1:
            return self._terms[0](M, step * self.gamma)
        split = self._split(self._terms, M, step * self.gamma)
        Z = without_negligible(split.point, M)
        return self.project(Z) if split.gap > NEGLIGIBLE else self.box.project(Z)

    def project(self, M: Array) -> Array:
        """The feasible matrix nearest to M."""
        if not self.sets:
            return self.box.project(M)
        split = self._split(self._projections, M, 0.0)
        if split.gap > ITERATED_ZERO:
            raise Infeasible
        return self.box.project(split.point)

    def form(self, M: Array) -> Form | None:
        """Smooth coordinates around M, if the cost has them under these constraints."""
        if self.box.is_point:
            return Entries(M, self.box, None, None)
        cost = self._closed_form()
        return cost._form(M, self.box, self.gamma) if cost else None

    def residual(self, M: Array, gradient: Array, lqg_cost: float) -> float:
        """How far 0 is from gradient + gamma * subdifferential + normal cone (Theorem 3)."""
        if self.box.is_point:
            return 0.0
        if exact := self._exact(M, gradient, lqg_cost):
            return float(exact[0])
        step, unit = self._probe(M, gradient, lqg_cost)
        moved = np.abs(M - self.prox(M - step * gradient, step)).max()
        return float(moved / step / unit)

    def multiplier(self, M: Array, gradient: Array, lqg_cost: float) -> Array:
        """The element of the normal cone that brings that sum nearest to zero."""
        if not self.is_constrained:
            return np.zeros(M.shape)
        if exact := self._exact(M, gradient, lqg_cost):
            return self.gamma * exact[1]
        step, _ = self._probe(M, gradient, lqg_cost)
        split = self._split(
            [*self._prices, *self._projections], M - step * gradient, step * self.gamma
        )
        return split.shares[len(self._parts) :].sum(axis=0) / step

    def _closed_form(self) -> ClosedForm | None:
        applies = self.gamma and not self.sets
        return self.cost if applies and isinstance(self.cost, ClosedForm) else None

    def _exact(self, M: Array, gradient: Array, lqg_cost: float) -> tuple[float, Array] | None:
        if (cost := self._closed_form()) is None:
            return None
        negligible = NEGLIGIBLE * abs(lqg_cost) / self.gamma
        return cost._stationarity(M, gradient / -self.gamma, self.box, negligible)

    def _probe(self, M: Array, gradient: Array, lqg_cost: float) -> tuple[float, float]:
        """A short step along the gradient, and the slope that residuals are measured against."""
        size, slope = np.abs(M).max(), np.abs(gradient).max()
        if self.gamma:
            average = self.cost.value(M) / np.abs(M).sum() if size else 0.0
            unit = self.gamma * max(1.0, average)
        else:
            unit = lqg_cost / (np.linalg.norm(M) or 1.0) or 1.0
        # A gain that grows without bound has a vanishing gradient, which is not convergence.
        unit = min(unit, slope) if slope and size else unit
        length = CVXPY_PROBE if isinstance(self._terms[0], Program) else PROBE
        return length * (size or 1.0) / max(slope, unit), unit

    @staticmethod
    def _split(terms: Sequence[Callable[..., Array]], M: Array, step: float) -> Split:
        return dykstra([partial(term, step=step) for term in terms], M)

    def _plan(self) -> None:
        """Choose the terms whose proxes Dykstra's algorithm combines: ideally there is one.

        A constraint is folded into the cost's prox wherever the result is still exact. If any item
        is written in CVXPY, all that can be expressed there go into one program.
        """
        cost, traits, box, sets = self.cost, self.traits, self.box, self.sets
        written = [item for item in sets if isinstance(item, Expressible)]
        costs = [term for _, term in Sum([(1.0, cost)])._terms]
        with_cvxpy = any(isinstance(item, Written) for item in (*costs, *sets))
        self._projections: list[Callable[..., Array]]
        if with_cvxpy and written:
            sets = [item for item in sets if not isinstance(item, Expressible)]
            self._projections = [Program(None, written, box), *map(_Projection, sets)]
        else:
            needed = sets if sets and box.is_everything else [box, *sets]
            self._projections = list(map(_Projection, needed))  # type: ignore[arg-type]

        self._ball: NormLimit | None = None
        self._terms: list[Callable[..., Array]]
        if with_cvxpy and all(isinstance(item, Expressible) for item in costs):
            self._terms = [Program(cast(Expressible, cost), written, box), *map(_Projection, sets)]
        elif len(self._parts) > 1 and not self.is_constrained:
            self._terms = self._prices
        elif (
            with_cvxpy
            or len(self._parts) > 1
            or not (box.is_everything or traits.entrywise or (box.is_cone and traits.keeps_signs))
        ):
            self._terms = [*self._prices, *self._projections]
        else:
            if traits.homogeneous and box.is_cone and len(sets) == 1:
                ball = sets[0]
                if isinstance(ball, NormLimit) and (ball._per == "matrix" or traits.by_device):
                    self._ball, sets = ball, []
            self._terms = [self._folded, *map(_Projection, sets)]

    @property
    def _prices(self) -> list[Callable[..., Array]]:
        return [partial(_price, part) for part in self._parts]

    def _folded(self, M: Array, step: float) -> Array:
        if self.traits.entrywise:
            Z = self.box.project(_price(self.cost, M, step))
        else:
            Z = _price(self.cost, self.box.project(M), step)
        return Z if self._ball is None else self._ball.project(Z)

    def _check(self) -> None:
        matrix, box = WORDS[self.layout.side].matrix, self.box
        contradiction = f"{matrix}_constraints contradict each other"
        if (clash := self.layout.flip(box.lower > box.upper)).any():
            entry = np.argwhere(clash)[0].tolist()
            raise ValueError(f"{contradiction} at entry {entry}: no value meets them. Relax one.")
        if self.sets:
            try:
                self.project(np.zeros(box.lower.shape))
            except Infeasible:
                raise ValueError(f"{contradiction}: no matrix meets them all. Relax one.") from None
        unpriced = self.cost._unpriced() if self.gamma else True
        if unpriced is False or not np.any(unpriced):
            return
        if (loose := self.layout.flip(unpriced & ~self._bounded())).any():
            cause = "its weight in the cost is zero" if self.gamma else "gamma is zero"
            raise ValueError(
                f"Nothing bounds the gain of {matrix}{np.argwhere(loose)[0].tolist()}: {cause}, "
                "and the LQG cost keeps falling as it grows, so there is no minimum. Give it a "
                f"positive price, or add Bounds or a NormLimit to {matrix}_constraints."
            )

    def _bounded(self) -> Array:
        """The entries that the constraints bound. A set of unknown shape is tried from afar."""
        bounded = np.isfinite(self.box.lower) & np.isfinite(self.box.upper)
        if any(isinstance(item, NormLimit) for item in self.sets):
            return np.ones_like(bounded)
        if not self.sets:
            return bounded
        center = self.project(np.zeros(bounded.shape))
        far = FAR * max(1.0, np.abs(center).max())
        direction = np.random.default_rng(0).uniform(0.5, 1, bounded.shape)
        direction[::2] *= -1
        try:
            reach = [np.abs(self.project(sign * far * direction)) for sign in (1, -1)]
        except ValueError:  # too far for an iterative projection: leave it to the runaway test
            return np.ones_like(bounded)
        return np.maximum(*reach) < 0.1 * far


def _price(cost: Cost, M: Array, step: float) -> Array:
    return cost.prox(M, step) if step else M


class _Projection:
    """A set as a term of a splitting."""

    def __init__(self, item: Constraint | Box) -> None:
        self._item = item

    def __call__(self, M: Array, step: float) -> Array:
        return self._item.project(M)
