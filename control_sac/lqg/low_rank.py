"""The LQG cost of a large sparse plant in continuous time, by projection.

With few devices, P = P0 + V D V' for the open loop's P0 (see `open_loop.py`) and a thin orthonormal
V. The correction D solves a Riccati equation whose constant term has low rank:

    A'D + DA - (P0 B + N + D B) R^-1 (P0 B + N + D B)' + U Y' + Y U' = 0.

V is a rational Krylov space of A' from [P0 B + N, C', Y], with U added. It holds the sensor side's
Gramian H as well, and the dual space holds the correction to X and the Gramian G. The four
equations are projected and solved densely.

Each projected solution S leaves in the full equation the residual E S V' + V S E', where
E = (I - V V') A'V. The spaces grow until all four are small, or else the dense path takes over.
"""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError, norm

from .._types import SIDES, Array, Directions, Pair, both
from ..driver.runtime import numerics
from ..linalg.boundary import margin
from ..linalg.krylov import Basis
from ..linalg.lyapunov import stable_schur
from ..linalg.riccati import PROVEN, Riccati
from .basis import in_bases, innermost
from .dense import DenseEvaluator, model_hints
from .equations import Equations
from .interface import (
    Bases,
    Evaluation,
    Factored,
    Failures,
    NotConverged,
    NotStabilizing,
    Optimum,
    PlantEvaluator,
)
from .model import Model
from .open_loop import OpenLoop

# Tolerances on each full equation's residual, relative to its constant term.
SEARCHING = 5e-5  # enough for a line search: the cost's error is nearer to its square
REPORTING = 1e-8  # or a hundred times that, where rounding allows no better
MAX_ROUNDS = 6  # of growing the spaces. Each gains about two digits, so more would not help


class _Projection:
    """One side's Riccati equation, solved on the span of V."""

    def __init__(
        self, loop: OpenLoop, B: Array, coupling: Array, V: Array, near: "_Projection | None"
    ) -> None:
        self.loop, self.B, self.coupling, self.V = loop, B, coupling, V
        AtV = loop.At @ V
        self.At = V.T @ AtV
        self.outside = AtV - V @ self.At
        leftover = (V.T @ loop.U) @ (loop.Y.T @ V)
        equation = Riccati(self.At.T, leftover + leftover.T, loop.R, V.T @ coupling, False, floor=1)
        guess = None
        if near is not None:
            overlap = V.T @ near.V
            guess = overlap @ near.D @ overlap.T
            guess = (guess + guess.T) / 2
        regulator = equation.solve_from(V.T @ B, guess)
        self.D: Array = regulator.P
        self.K = regulator.K @ V.T
        self.scale = norm(regulator.K.T @ loop.R @ regulator.K)

    def times(self, columns: Array) -> Array:
        """P @ columns."""
        return self.loop.P0 @ columns + self.V @ (self.D @ (self.V.T @ columns))


class LowRankEvaluation:
    """See `Evaluation`."""

    def __init__(self, projections: list[_Projection], open_loop_cost: float) -> None:
        self.projections = regulator, estimator = projections
        self._open_loop_cost = open_loop_cost
        self.gains = regulator.K, estimator.K
        self._gramians: list[Array] = []  # each side's lives in the other side's space
        self.residuals = [[own.outside @ own.D / (own.scale or 1)] for own in projections]
        for side in SIDES:
            own, other = projections[side], projections[1 - side]
            drive = other.K @ other.V
            closed_loop = other.At - (other.V.T @ own.B) @ (own.K @ other.V)
            source = drive.T @ other.loop.R @ drive
            self._gramians.append(stable_schur(closed_loop, False).covariance(source))
            self.residuals[1 - side].append(other.outside @ self._gramians[-1] / (other.scale or 1))
        self.errors = [float(max(map(norm, residuals))) for residuals in self.residuals]
        self.noise = self.accuracy = max(PROVEN, 2e-3 * max(self.errors))

    @cached_property
    def cost(self) -> float:
        regulator, estimator = self.projections
        L, W = estimator.K.T, estimator.V
        estimation = self._open_loop_cost + np.vdot(estimator.D, W.T @ (regulator.loop.Q @ W))
        return float(estimation + np.vdot(regulator.times(L), L @ estimator.loop.R))

    def _spread(self, side: int, columns: Array) -> Array:
        """P G @ columns."""
        W = self.projections[1 - side].V
        return self.projections[side].times(W @ (self._gramians[side] @ (W.T @ columns)))

    def gradient(self, side: int) -> Array:
        return -2 * self._spread(side, self.gains[side].T)

    def benefit(self, side: int, columns: Array) -> Array:
        return self._spread(side, self.projections[side].times(columns))

    def unserved(self, side: int, columns: Array) -> Pair:
        times, W = self.projections[side].times, self.projections[1 - side].loop.Q
        return times(W @ (product := times(columns))), product

    def hessian(self, directions: tuple[Directions, Directions]) -> Array:
        raise LinAlgError("the Krylov spaces do not resolve second derivatives")

    def hessian_work(self, count: int) -> float:
        return math.inf

    def devices(self) -> Pair:
        return both(lambda side: self.projections[side].B)

    def optimum(self) -> Optimum:
        own = self.projections
        solutions = both(lambda side: Factored(own[side].loop.P0, own[side].V, own[side].D))
        return Optimum(self.cost, self.devices(), self.gains, None, solutions, self.noise)


class LowRankEvaluator:
    """See `PlantEvaluator`. After the set-up, O(n^2) operations a device."""

    def __init__(
        self, model: Model, poles: Array, loops: tuple[OpenLoop, OpenLoop], dense_allowed: bool
    ) -> None:
        self.model, self.poles, self._loops = model, poles, loops
        self._dense, self._dense_allowed = DenseEvaluator(Equations(model)), dense_allowed
        self.hints, self.hautus_test = (
            model_hints(model, model.sides[0].A, poles),
            self._dense.hautus_test,
        )
        self._open_loop_cost = float(np.einsum("ij,ij", loops[1].P0, model.sides[0].Q))
        self._fixed = [_grow(loop, loop.U, [loop.Y], SEARCHING / 10) for loop in loops]
        self._tolerance = SEARCHING

    @property
    def open_loop_cost(self) -> float:
        """J with no devices, on a stable plant."""
        none = both(lambda side: np.zeros((len(self.poles), len(self._loops[side].R))))
        return self.refined().evaluate(none).cost

    def refined(self, at: Sequence[Evaluation] = ()) -> "LowRankEvaluator":
        if self._tolerance == REPORTING:
            return self
        twin = copy.copy(self)
        twin._tolerance = REPORTING
        return twin

    def evaluate(self, devices: Pair, near: Evaluation | None = None) -> Evaluation:
        with numerics():
            try:
                evaluation = self._project(devices, near)
                # Rounding may keep the finer tolerance out of reach.
                if max(evaluation.errors) < max(self._tolerance, 100 * REPORTING):
                    return evaluation
                # A wild trial step is about to be rejected: it does not earn a dense solution.
                hopeless = near is not None and evaluation.cost > 3 * near.cost
            except LinAlgError:
                self._check_reach(devices)
                hopeless = False
        if hopeless or not self._dense_allowed:
            raise NotConverged(
                "The Krylov spaces of this large plant did not reach the accuracy needed. Rescale "
                "its states, weaken the devices or raise R and RN, or reduce the model."
            )
        return self._dense.evaluate(devices, near)

    def evaluate_each(
        self, devices: Pair, failures: Failures, near: Sequence[Evaluation] = ()
    ) -> Sequence[Evaluation]:
        if any(gains is not None for side in failures for gains in side):
            return self._dense.evaluate_each(devices, failures, near)
        return [self.evaluate(devices, *near)]

    def within(self, subspaces: Bases) -> PlantEvaluator:
        return in_bases(self, subspaces)

    def _project(self, devices: Pair, near: Evaluation | None) -> LowRankEvaluation:
        """The evaluation on spaces grown until it meets the tolerance, if they can be."""
        tolerance = self._tolerance
        old: list[_Projection | None] = [None, None]
        if isinstance(last_one := innermost(near), LowRankEvaluation):
            old = list(last_one.projections)
        couplings, spaces = [], []
        for loop, fixed, own, other, last in zip(
            self._loops, self._fixed, devices, devices[::-1], old
        ):
            if last is not None and np.array_equal(last.B, own):
                couplings.append(last.coupling)
            else:
                couplings.append(loop.P0 @ own + (0 if loop.N is None else loop.N))
            spaces.append(_grow(loop, fixed, [couplings[-1], other], tolerance / 10))
        for _ in range(MAX_ROUNDS):
            projections = [
                last
                if last is not None and last.V is V
                else _Projection(loop, B, coupling, V, last)
                for loop, B, coupling, V, last in zip(self._loops, devices, couplings, spaces, old)
            ]
            evaluation = LowRankEvaluation(projections, self._open_loop_cost)
            errors = evaluation.errors
            if max(errors) < tolerance:
                break
            for side in SIDES:
                if not errors[side] < tolerance:
                    missed = _dominant(np.hstack(evaluation.residuals[side]))
                    truncation = min(0.02 * tolerance / errors[side], 1e-2)
                    spaces[side] = _grow(self._loops[side], spaces[side], [missed], truncation)
            old = list(projections)
        return evaluation

    def _check_reach(self, devices: Pair) -> None:
        """Raise NotStabilizing if the modes that were set aside cannot be stabilized."""
        for side, (loop, B) in enumerate(zip(self._loops, devices)):
            if count := loop.U.shape[1]:
                A = (loop.U.T @ (loop.At @ loop.U)).T
                # Rounding in U'AU is relative to all of A, which the small equation cannot know.
                A = A + margin() * len(self.poles) ** 0.5 * np.abs(self.poles).max() * np.eye(count)
                try:
                    Riccati(A, np.eye(count), loop.R, None, False).solve(loop.U.T @ B)
                except LinAlgError:
                    raise NotStabilizing(side) from None


def _grow(loop: OpenLoop, basis: Array, blocks: list[Array], truncation: float) -> Array:
    """The basis with the blocks and their Krylov space added, each block counting equally."""
    block = np.hstack([M / (norm(M) or 1) for M in blocks])
    block = block - loop.U @ (loop.U.T @ block)
    directions = Basis(block[:, :0]).extend(block, 1e-13, relative=False)
    if not directions.shape[1]:
        return basis.copy() if basis.size else np.eye(len(basis), 1)  # LAPACK refuses empty ones
    left, sizes, _ = np.linalg.svd(directions.T @ block, full_matrices=False)
    block, grown = directions @ (left * sizes), Basis(basis)
    grown.extend(block, 1e-12, relative=False)
    grown.extend(loop.sweep(block), truncation, relative=False)
    return grown.columns


def _dominant(M: Array) -> Array:
    """The few columns that carry most of M M'."""
    squares, vectors = np.linalg.eigh(M.T @ M)
    count = min(int((squares > 1e-4 * squares[-1]).sum()), 8)
    return M @ vectors[:, -count:]
