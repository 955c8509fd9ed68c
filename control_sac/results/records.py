"""The plain records that a design carries."""

from dataclasses import dataclass

from .._types import Array, Labels, both
from ..files.schema import Immutable
from ..hardware.counting import rank_of
from ..optimize.point import Point
from .solution import tidy


@dataclass(frozen=True, eq=False, repr=False)
class Optimality(Immutable):
    """The first-order conditions (the paper's Theorem 3) at a design.

    At a stationary design, ``gradient + gamma * subgradient + multiplier = 0`` on both sides. With
    a basis, everything describes the coefficients.
    """

    B_residual: float
    """How far the actuator side is from that, in units of gamma."""
    C_residual: float
    """The same for the sensor side."""
    B_gradient: Array
    """The LQG cost's gradient in B."""
    C_gradient: Array
    """The LQG cost's gradient in C."""
    B_multiplier: Array
    """The element of the constraints' normal cone at B that brings the sum nearest to zero."""
    C_multiplier: Array
    """The same at C."""
    case_multipliers: dict[str, float] | None = None
    """With several cases, the weight of each one's gradient. Under "worst", ties share it."""

    @property
    def residual(self) -> float:
        """The larger of the two residuals."""
        return max(self.B_residual, self.C_residual)

    def __repr__(self) -> str:
        return f"Optimality(B_residual={self.B_residual:.1e}, C_residual={self.C_residual:.1e})"


def optimality_at(point: Point, cases: dict[str, float] | None = None) -> Optimality:
    """Theorem 3 at a point, in the user's orientation."""
    penalties, gradients = point.problem.penalties, both(point.gradient)
    forces = both(lambda i: penalties[i].multiplier(point.M[i], gradients[i], point.lqg_cost))
    matrices = gradients[0], gradients[1].T, forces[0], forces[1].T
    B, C, on_B, on_C = map(tidy, matrices)
    return Optimality(*both(point.side_residual), B, C, on_B, on_C, cases)


@dataclass(frozen=True, eq=False, repr=False)
class History(Immutable):
    """The best design so far after each iteration, the start first."""

    total_cost: Array
    """Its total cost."""
    lqg_cost: Array
    """Its LQG cost."""
    residual: Array
    """Its stationarity residual."""

    def __repr__(self) -> str:
        first, last = self.total_cost[[0, -1]]
        return (
            f"History({len(self.total_cost) - 1} iterations, total cost {first:.6g} to {last:.6g})"
        )


@dataclass(frozen=True, eq=False)
class Hardware(Immutable):
    """One side's coefficients, a column for each device, and how they were priced.

    Costs and constraints are kept as descriptions, so that a user's objects need not be picklable.
    """

    coefficients: Array
    cost: float
    gamma: float
    cost_description: str
    constraint_descriptions: tuple[str, ...]
    zero_tolerance: float
    low_rank: bool  # whether the cost rewards few independent devices, rather than few devices
    is_designed: bool = True  # or else it was left as the system has it
    basis_labels: Labels | None = None

    @property
    def rank(self) -> int:
        return rank_of(self.coefficients, self.zero_tolerance)


def hardware_at(point: Point, side: int) -> Hardware:
    penalty = point.problem.penalties[side]
    return Hardware(
        tidy(point.M[side]),
        point.costs[side],
        penalty.gamma,
        penalty.cost_description,
        penalty.constraint_descriptions,
        penalty.zero_tolerance,
        penalty.traits.low_rank,
        point.problem.is_designed[side],
        point.problem.basis_labels[side],
    )


@dataclass(frozen=True, eq=False)
class Solution(Immutable):
    """Everything in a design besides its loop."""

    hardware: tuple[Hardware, Hardware]
    optimality: Optimality
    status: str
    history: History
    n_evaluations: int
