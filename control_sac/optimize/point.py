"""A candidate design, and the objective that makes one."""

import math
from functools import cached_property

import numpy as np

from .._types import Array, Pair, both, with_side
from ..lqg.interface import Evaluation, EvaluationFailed, Evaluator
from ..problem.design import DesignProblem
from .settings import Settings


class Point:
    """A stabilizing pair of coefficient matrices. What it is not asked for is not computed."""

    __slots__ = (
        "M",
        "_gradients",
        "_residual",
        "_residuals",
        "_total",
        "evaluation",
        "lqg_cost",
        "problem",
    )

    def __init__(self, problem: DesignProblem, M: Pair, evaluation: Evaluation) -> None:
        self.problem, self.M, self.evaluation = problem, M, evaluation
        self.lqg_cost = evaluation.cost
        self._total: float | None = None
        self._residual: float | None = None
        self._gradients: list[Array | None] = [None, None]
        self._residuals: list[float | None] = [None, None]

    @property
    def costs(self) -> tuple[float, float]:
        """Phi(B) and Psi(C)."""
        first, second = self.problem.penalties
        return first.cost.value(self.M[0]), second.cost.value(self.M[1])

    @property
    def total(self) -> float:
        if self._total is None:
            (first, second), costs = self.problem.penalties, self.costs
            self._total = self.lqg_cost + first.gamma * costs[0] + second.gamma * costs[1]
        return self._total

    @property
    def noise(self) -> float:
        """Totals this close to its own are equal, for all that the evaluation can tell."""
        return self.evaluation.noise * abs(self.total)

    def gradient(self, side: int) -> Array:
        """The LQG cost's gradient in one side's coefficients."""
        gradient = self._gradients[side]
        if gradient is None:
            gradient = self._gradients[side] = self.evaluation.gradient(side)
        return gradient

    def earned(self, side: int) -> float:
        """-dJ/d(log gain): what 1% more gain on one side would save, times 100."""
        return -float(np.vdot(self.gradient(side), self.M[side]))

    def side_residual(self, side: int) -> float:
        residual = self._residuals[side]
        if residual is None:
            if (penalty := self.problem.penalties[side]).box.is_point:
                return 0.0
            residual = penalty.residual(self.M[side], self.gradient(side), self.lqg_cost)
            self._residuals[side] = residual
        return residual

    def mark_infeasible(self, side: int) -> None:
        """No multiplier makes a matrix outside its constraints stationary."""
        self._residuals[side] = self._residual = math.inf

    @property
    def residual(self) -> float:
        if self._residual is None:
            self._residual = max(self.side_residual(0), self.side_residual(1))
        return self._residual

    def replacing(self, side: int, M: Array) -> Pair:
        """Its matrices, with one side changed."""
        return with_side(self.M, side, M)

    def beats(self, other: "Point") -> bool:
        """Whether it is cheaper or, at a total that is as good as equal, more nearly stationary."""
        saving = other.total - self.total
        if abs(saving) > other.noise:
            return saving > 0
        return self.residual < other.residual


class Objective:
    """A problem with its evaluator, and the settings of any search on it."""

    def __init__(self, problem: DesignProblem, evaluator: Evaluator, settings: Settings) -> None:
        self.problem, self.evaluator, self.settings = problem, evaluator, settings
        self.n_evaluations = 0

    def require(self, M: Pair, near: Point | None = None) -> Point:
        """The point M. May raise `EvaluationFailed`."""
        self.n_evaluations += 1
        return Point(self.problem, M, self.evaluator.evaluate(M, near.evaluation if near else None))

    def evaluate(self, M: Pair, near: Point | None = None) -> Point | None:
        """The point M, or None where J has no value."""
        try:
            return self.require(M, near)
        except EvaluationFailed:
            return None

    def project(self, M: Pair) -> Pair:
        """The nearest pair that meets the constraints."""
        return both(lambda side: self.problem.penalties[side].project(M[side]))

    @cached_property
    def open_loop(self) -> Point | None:
        """The design with as little hardware as the constraints allow, if the plant is stable.

        With B = 0 or C = 0 the other side is useless, so this is always stationary.
        """
        if not self.evaluator.hints.stable:
            return None
        first, second = (p.project(np.zeros(p.shape)) for p in self.problem.penalties)
        return None if first.any() and second.any() else self.evaluate((first, second))
