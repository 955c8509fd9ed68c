"""A candidate design, and the objective that makes one."""

import math
from functools import cached_property

import numpy as np

from ..linalg import Array
from ..linalg.modes import growth
from ..lqg.interface import Evaluation, Evaluator, NoSolution, Pair
from ..problem.problem import Problem


class Point:
    """A stabilizing pair of coefficient matrices. What it is not asked for is not computed."""

    __slots__ = ("M", "_costs", "_gradients", "_residuals", "evaluation", "lqg_cost", "problem")

    def __init__(self, problem: Problem, M: Pair, evaluation: Evaluation) -> None:
        self.problem, self.M, self.evaluation = problem, M, evaluation
        self.lqg_cost = evaluation.cost
        self._costs: tuple[float, float] | None = None
        self._gradients: list[Array | None] = [None, None]
        self._residuals: list[float | None] = [None, None]

    @property
    def costs(self) -> tuple[float, float]:
        """Phi(B) and Psi(C)."""
        if self._costs is None:
            first, second = self.problem.penalties
            self._costs = first.cost.value(self.M[0]), second.cost.value(self.M[1])
        return self._costs

    @property
    def total(self) -> float:
        (first, second), costs = self.problem.penalties, self._costs or self.costs
        return self.lqg_cost + first.gamma * costs[0] + second.gamma * costs[1]

    @property
    def noise(self) -> float:
        """Totals this close to its own are equal, for all that the evaluation can tell."""
        return self.evaluation.accuracy * abs(self.total)

    def gradient(self, side: int) -> Array:
        """The LQG cost's gradient in one side's coefficients."""
        gradient = self._gradients[side]
        if gradient is None:
            gradient = self.problem.pull_back(side, self.evaluation.gradient(side))
            self._gradients[side] = gradient
        return gradient

    def earned(self, side: int) -> float:
        """How fast the LQG cost falls with the logarithm of one side's gain."""
        return -float(np.vdot(self.gradient(side), self.M[side]))

    def side_residual(self, side: int) -> float:
        residual = self._residuals[side]
        if residual is None:
            penalty = self.problem.penalties[side]
            residual = penalty.residual(self.M[side], self.gradient(side), self.lqg_cost)
            self._residuals[side] = residual
        return residual

    def mark_infeasible(self, side: int) -> None:
        """No multiplier makes a matrix outside its constraints stationary."""
        self._residuals[side] = math.inf

    @property
    def residual(self) -> float:
        return max(self.side_residual(0), self.side_residual(1))

    def replacing(self, side: int, M: Array) -> Pair:
        """Its matrices, with one side changed."""
        return (self.M[0], M) if side else (M, self.M[1])

    def beats(self, other: "Point") -> bool:
        """Whether it is cheaper or, at a total that is as good as equal, more nearly stationary."""
        saving = other.total - self.total
        if abs(saving) > other.noise:
            return saving > 0
        return self.residual < other.residual


class Objective:
    """A problem with its evaluator."""

    def __init__(self, problem: Problem, evaluator: Evaluator) -> None:
        self.problem, self.evaluator = problem, evaluator
        self.n_evaluations = 0

    def require(self, M: Pair, near: Point | None = None) -> Point:
        """The point M. NoSolution if it does not stabilize."""
        self.n_evaluations += 1
        problem = self.problem
        devices = problem.devices(0, M[0]), problem.devices(1, M[1])
        evaluation = self.evaluator.evaluate(devices, near.evaluation if near else None)
        return Point(problem, M, evaluation)

    def evaluate(self, M: Pair, near: Point | None = None) -> Point | None:
        """The point M, or None where the cost is infinite."""
        try:
            return self.require(M, near)
        except NoSolution:
            return None

    @cached_property
    def nothing(self) -> Point | None:
        """The design with as little hardware as the constraints allow, if the plant is stable.

        With B = 0 or C = 0 the other side is useless, so this is always stationary.
        """
        problem = self.problem
        if growth(self.evaluator.poles, problem.setting.model.discrete).max() >= 0:
            return None
        first, second = (p.project(np.zeros(p.box.lower.shape)) for p in problem.penalties)
        return None if first.any() and second.any() else self.evaluate((first, second))
