"""What a round minimizes: the logarithm of the combined cost, plus the margins' penalty."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array, Pair
from ..linalg.small import TINY
from ..lqg.cases import SMOOTHING, smoothed_maximum
from .cases import Case
from .derivatives import Derivatives, LoopCost, as_controller
from .poles import Rates, Strays
from .robustness import Penalty, Violation
from .settings import Settings
from .structure import Structure


class Task(NamedTuple):
    """One controller to find."""

    cases: tuple[Case, ...]
    probabilities: Array | None  # None asks for the worst case
    structure: Structure
    disk: float = 0.0  # the least margin
    rates: Rates = Rates(0.0, math.inf, 0.0)
    settings: Settings = Settings()


class Objective(NamedTuple):
    """A task, with the multipliers of its worst case and of its margins held."""

    task: Task
    multipliers: Array | None = None  # of every term of every case
    penalties: Sequence[Penalty] = ()  # one for each case

    def at(self, gains: Array) -> "Point | None":
        """None unless these gains stabilize every case."""
        controller = as_controller(gains, self.task.structure.size)
        try:
            loops = [LoopCost(case, controller) for case in self.task.cases]
        except LinAlgError:
            return None
        point = Point(self, gains, loops)
        return point if math.isfinite(point.value) and point.is_sound else None


class Point:
    """The objective at one controller."""

    def __init__(self, objective: Objective, gains: Array, loops: list[LoopCost]) -> None:
        self.objective, self.gains, self.loops = objective, gains, loops
        costs, probabilities = (
            np.concatenate([at.costs for at in loops]),
            objective.task.probabilities,
        )
        self.is_sound = bool(costs.min() >= -1e-9 * costs.max())  # or rounding has taken over
        self._costs = costs = np.maximum(costs, TINY)  # a lost actuator's term has no logarithm
        if probabilities is None:
            smooth, self.shares = smoothed_maximum(costs, objective.multipliers, SMOOTHING)
            self.cost = float(costs.max())
        else:
            self.cost = smooth = float(probabilities @ costs)
            self.shares = probabilities * costs / smooth
        margins = [own.at(at.loop) for own, at in zip(objective.penalties, loops)]
        self.penalty = sum(float(own.residuals @ own.residuals) / 2 for own in margins)
        self._violations: list[Violation | Strays] = [*margins]
        self._violations += [Strays(at, objective.task.rates) for at in loops]
        self._residuals = np.concatenate([own.residuals for own in self._violations])
        self.value = math.log(smooth) + float(self._residuals @ self._residuals) / 2

    @property
    def gap(self) -> float:
        """The share by which the cases that the multipliers weigh fall short of the worst."""
        return 1 - float(self.shares @ self._costs) / self.cost

    def under(self, objective: Objective) -> "Point":
        """The same controller with other multipliers."""
        return Point(objective, self.gains, self.loops)

    def _each(self, slopes: Array) -> list[Derivatives]:
        """The derivatives of this sum of all the terms, for each case that has a part in it."""
        own = slopes.reshape(len(self.loops), -1)
        return [Derivatives(at, row) for at, row in zip(self.loops, own) if row.any()]

    @cached_property
    def _parts(self) -> list[Derivatives]:
        return self._each(self.shares / self._costs)

    @cached_property
    def _jacobian(self) -> Array:
        stack = np.concatenate(
            [violation.gradients() for violation in self._violations if len(violation.residuals)]
        )
        return stack.reshape(len(stack), self.gains.size)

    @cached_property
    def gradient(self) -> Array:
        """In all the gains, row by row."""
        gradient = sum(part.gradient for part in self._parts).ravel()  # type: ignore[union-attr]
        if len(self._residuals):
            gradient = gradient + self._residuals @ self._jacobian
        return gradient

    def gramians(self) -> Pair:
        """The covariance and the cost-to-go of the controller's states, over the cases."""
        k = self.objective.task.structure.size
        X = np.sum([at.X[len(at.X) - k :, len(at.X) - k :] for at in self.loops], axis=0)
        return X, np.sum([at.Y[len(at.Y) - k :, len(at.Y) - k :] for at in self._parts], axis=0)

    def hessian(self, free: Array) -> Array:
        """In the free gains. The penalty's is that of Gauss and Newton."""
        hessian = np.sum([part.hessian(*np.nonzero(free)) for part in self._parts], axis=0)
        active = np.flatnonzero(self.shares)
        if self.objective.task.probabilities is not None or len(active) == 1:
            slope = np.sum([part.gradient[free] for part in self._parts], axis=0)
            hessian -= np.outer(slope, slope)
        else:
            units = np.eye(len(self._costs))[active] / self._costs
            slopes = np.array([self._each(unit)[0].gradient[free] for unit in units])
            centered = slopes - slopes.mean(axis=0)
            hessian += centered.T @ centered / SMOOTHING - (slopes.T * self.shares[active]) @ slopes
        if len(self._residuals):
            jacobian = self._jacobian[:, free.ravel()]
            hessian += jacobian.T @ jacobian
        return hessian
