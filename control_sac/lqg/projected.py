"""The LQG cost of a finite-element plant, on a hierarchy of reduced models.

A search runs on the coarsest one, and no evaluation solves anything on the mesh. A result is then
evaluated one level finer, and moves up for as long as that changes its cost or its gradient.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from typing import cast

import numpy as np

from .._types import SIDES, Array, Matrix, Pair, both
from ..driver import Driver
from ..linalg.boundary import ROUNDING
from ..linalg.lyapunov import Schur
from ..linalg.sparse import dense
from ..linalg.spectrum import diagonalize, modal_blocks
from ..model.plant import Plant
from ..projection.refinement import CONVERGED, TOLERANCE
from ..projection.space import Reduction, Space
from .basis import Mapped, in_bases, innermost
from .cost import DenseEvaluation
from .dense import DenseEvaluator, scaled
from .interface import (
    INTACT,
    Bases,
    Evaluation,
    EvaluationFailed,
    Failures,
    Gains,
    HautusTest,
    Hints,
    Optimum,
    PlantEvaluator,
    ReducedModel,
)
from .low_rank import LowRankEvaluator
from .model import Model, riccati_data
from .reduced_model import reduced_model

# The relative change in the gradient, from one level to the next, at which a result has converged.
# The first keeps a design's residual within a few thousandths. A selection needs no gradient, but
# two costs can agree by chance, and two gradients hardly can.
STILL_GRADIENT, SIMILAR_GRADIENT = 5e-3, 0.1

Direct = DenseEvaluator | LowRankEvaluator


@dataclass
class Hierarchy:
    """A problem on each level of a space."""

    plant: Plant
    space: Space
    choose: Callable[[Model], Direct]
    deadline: float = math.inf  # the call's, which a result's small controller keeps to as well
    holds_actuators: bool = False  # whether the space resolves what they reach
    _levels: dict[int, "Level"] = field(default_factory=dict)

    def level(self, index: int, driver: Driver | None = None) -> "Level | None":
        self.deadline = self.deadline if driver is None else driver.deadline
        with self.space.lock:
            if index not in self._levels and (found := self.space.level(index, driver or Driver())):
                self._levels[index] = Level(self, index, found)
        return self._levels.get(index)


@dataclass(frozen=True)
class Level:
    hierarchy: Hierarchy
    index: int
    reduction: Reduction

    @cached_property
    def model(self) -> Model:
        return riccati_data(self.hierarchy.plant, self.reduction)

    @cached_property
    def evaluator(self) -> Direct:
        return self.hierarchy.choose(self.model)

    @cached_property
    def open_loop_cost(self) -> float:
        if not self.evaluator.hints.stable:
            return math.inf
        model = self.model
        if isinstance(self.evaluator, LowRankEvaluator):
            return self.evaluator.open_loop_cost
        A, W = self.evaluator.equations.A, model.sides[1].Q
        if modal_blocks(A) is not None and (spectrum := diagonalize(A)):
            covariance = spectrum.covariance(W)
        else:
            covariance = Schur(A, False).covariance(W)
        return model.offset + float(np.vdot(covariance, model.sides[0].Q))

    def shifted(self, step: int) -> "Level | None":
        return self.hierarchy.level(self.index + step) if self.index + step >= 0 else None

    def project(self, side: int, columns: Matrix) -> Array:
        """The devices on this level's model. Their direct terms stay as they are."""
        return self._by_blocks(side, columns, self.hierarchy.plant.order, self.reduction.project)

    def lift(self, side: int, columns: Array) -> Array:
        """The transpose of `project`."""
        return self._by_blocks(side, columns, len(self.reduction.A), self.reduction.lift)

    def _by_blocks(
        self, side: int, M: Matrix, n: int, function: Callable[[int, Matrix], Array]
    ) -> Array:
        if M.shape[0] == n:
            return function(side, M)
        end = n if self.hierarchy.plant.sides[side].rates is None else 2 * n
        return np.vstack(
            [*(function(side, M[i : i + n]) for i in range(0, end, n)), dense(M[end:])]
        )


class ProjectedEvaluation(Mapped):
    """See `Evaluation`."""

    def __init__(
        self, inner: Evaluation, level: Level, devices: Pair, gains: tuple[Gains, Gains]
    ) -> None:
        super().__init__(inner)
        self._level, self._devices, self._gains = level, devices, gains

    def _push(self, side: int, M: Array) -> Array:
        return self._level.project(side, M)

    def _pull(self, side: int, gradient: Array) -> Array:
        return self._level.lift(side, gradient)

    def devices(self) -> Pair:
        return both(lambda side: scaled(self._devices[side], self._gains[side]))

    @cached_property
    def _check(self) -> "ProjectedEvaluation | None":
        """The same devices on the next level or, if there is none, on the one before."""
        if (other := self._level.shifted(1) or self._level.shifted(-1)) is None:
            return None
        failures = both(lambda side: [self._gains[side]])
        try:
            return ProjectedEvaluator(other).evaluate_each(self._devices, failures)[0]
        except EvaluationFailed:
            return None

    @cached_property
    def _floor(self) -> float:
        """The rounding in tr(X Q). A load that misses the outputs leaves a cost of this size."""
        if not isinstance(self.inner, DenseEvaluation):
            return 0.0
        X, Q, n = self.inner.regulators[1].P, self._level.model.sides[0].Q, self._level.model.order
        return ROUNDING * float(np.linalg.norm(X[:n, :n]) * np.linalg.norm(Q[:n, :n]))

    @property
    def _is_rounding(self) -> bool:
        """Whether the cost is zero for all that can be told, here and on the other level."""
        other = self if self._level.reduction.is_whole else self._check
        return other is not None and max(abs(self.cost), abs(other.cost)) <= self._floor

    @cached_property
    def _change(self) -> float:
        """The relative difference between this cost and the other level's."""
        if self._level.reduction.is_whole:
            return 0.0
        if self._check is None:
            return math.inf
        return abs(self._check.cost - self.cost) / (abs(self.cost) or 1.0)

    @property
    def accuracy(self) -> float:
        own = 0.0 if self._is_rounding else self._change + self.inner.accuracy
        return own + self._level.reduction.error

    def has_settled(self, tolerance: float) -> bool:
        if self._is_rounding:
            return True
        if self._check is None or self._change > CONVERGED:
            return False
        hierarchy = self._level.hierarchy
        for side in SIDES:
            # A tracked sensor is not designed, and a design's space is not made for its gradient.
            fixed = hierarchy.plant.tracked if side and not hierarchy.holds_actuators else ()
            own, other = (np.delete(at.gradient(side), fixed, 1) for at in (self, self._check))
            if np.abs(own - other).max(initial=0) > tolerance * np.abs(other).max(initial=0):
                return False
        return True

    def optimum(self) -> Optimum:
        """The gains come from the finer of the two levels, as they settle later than the cost."""
        check = None if self._level.reduction.is_whole else self._check
        finest = check if check and check._level.index > self._level.index else self
        return finest._optimum(self.cost, self.accuracy)

    def _optimum(self, cost: float, accuracy: float) -> Optimum:
        small, level = self.inner.optimum(), self._level
        reduction, hierarchy, n = level.reduction, level.hierarchy, len(level.reduction.A)
        E = hierarchy.space.dynamics.E

        def gain(side: int) -> Array:
            """K = Kr T'E and L = E V Lr, with the gains of the states that follow the mesh's."""
            lifted = reduction.lift(side, small.gains[side][:, :n].T)
            return np.hstack([((E if side else E.T) @ lifted).T, small.gains[side][:, n:]])

        def columns(side: int) -> Array:
            own = hierarchy.plant.sides[side].equipped(self._devices[side])
            return scaled(dense(own.columns), self._gains[side])

        optimum = small._replace(
            devices=both(columns),
            gains=both(gain),
            solutions=both(lambda side: partial(_lifted, reduction, side, small.solutions[side])),
            cost=cost,
            accuracy=accuracy,
        )
        return optimum._replace(reduced=partial(self._reduced, optimum))

    def _reduced(self, optimum: Optimum) -> ReducedModel:
        level, hierarchy = self._level, self._level.hierarchy
        plant, space, driver = (
            hierarchy.plant.equipped(optimum.devices),
            hierarchy.space,
            Driver(hierarchy.deadline),
        )
        if abs(optimum.cost) <= self._floor:  # a controller's loss is then no share of the cost
            optimum = optimum._replace(cost=self._floor / TOLERANCE)
        costs = level.open_loop_cost, level.model.offset
        return reduced_model(plant, space, level.reduction, optimum, *costs, driver)


def _lifted(reduction: Reduction, side: int, solution: Callable[[], Array]) -> Array:
    """T Pr T' or V Xr V', which solve the Riccati equations that have E in them."""
    P, n = solution(), len(reduction.A)
    for _ in range(2):
        P = np.vstack([reduction.lift(side, P[:n]), P[n:]]).T
    return (P + P.T) / 2


def _is_of(evaluation: Evaluation, model: Model) -> bool:
    """Whether it is of this level, and so a warm start. A low-rank one is of the only level."""
    return getattr(evaluation, "model", model).sides[1] is model.sides[1]


class ProjectedEvaluator:
    """See `PlantEvaluator`. Its devices and gradients span the whole mesh."""

    def __init__(self, level: Level, inner: Direct | None = None) -> None:
        self._level, self._inner = level, inner or level.evaluator

    @property
    def model(self) -> Model:
        return self._inner.model

    @property
    def poles(self) -> Array:
        return self._inner.poles

    @cached_property
    def hints(self) -> Hints:
        hints, reduction = self._inner.hints, self._level.reduction
        modes, n = hints.real_unstable_modes, self._level.hierarchy.space.dynamics.order
        probes = np.random.default_rng(0).standard_normal((n, 4)) / np.sqrt(4 * n)
        return hints._replace(
            is_projected=isinstance(self._inner, DenseEvaluator),  # a low-rank one gains nothing
            natural_gains=both(
                lambda i: (
                    hints.natural_gains[i] / float(np.linalg.norm(reduction.project(i, probes)))
                )
            ),
            real_unstable_modes=modes and both(lambda side: reduction.lift(side, modes[side])),
        )

    def evaluate(self, M: Pair, near: Evaluation | None = None) -> Evaluation:
        return self.evaluate_each(M, INTACT, [near] if near else [])[0]

    def evaluate_each(
        self, M: Pair, failures: Failures, near: Sequence[Evaluation] = ()
    ) -> list[ProjectedEvaluation]:
        level = self._level
        old = [inner for inner in map(innermost, near) if _is_of(inner, self.model)]
        small = both(lambda side: level.project(side, M[side]))
        found = zip(self._inner.evaluate_each(small, failures, old), product(*failures))
        return [ProjectedEvaluation(inner, level, M, gains) for inner, gains in found]

    def refined(
        self, at: Sequence[Evaluation] = (), tolerance: float = STILL_GRADIENT
    ) -> "ProjectedEvaluator":
        level, space = self._level, self._level.hierarchy.space
        if not level.reduction.is_whole:
            settled = at and all(
                cast(ProjectedEvaluation, item).has_settled(tolerance) for item in at
            )
            if (space.is_small or not settled) and (finer := level.shifted(1)):
                return ProjectedEvaluator(finer)
            return self
        inner = self._inner.refined()
        return self if inner is self._inner else ProjectedEvaluator(level, inner)

    def within(self, subspaces: Bases) -> PlantEvaluator:
        project = self._level.project
        return in_bases(self._inner, both(lambda side: project(side, subspaces[side])))

    def hautus_test(self, side: int, M: Array, gains: Gains = None) -> HautusTest:
        return self._inner.hautus_test(side, self._level.project(side, M), gains)
