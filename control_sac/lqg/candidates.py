"""The LQG cost of subsets of candidate devices.

P depends only on the actuators and X only on the sensors, and J = tr(X Q) + tr(P L RN L') is
bilinear in the two. So J is the dot product of one vector for each side's subset, and all pairs of
subsets cost a Riccati solution for each subset and one matrix product.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array, Choice, Pair, Subset, both
from ..linalg import small, work
from ..linalg.regulator import Regulator
from ..linalg.sparse import dense
from .cost import feedthrough_factor, innovation_gain
from .dense import paired
from .equations import Equations
from .interface import INTACT, Evaluation, Failures, Gains, HautusTest, NotStabilizing, Optimum
from .marginal_gain import MarginalGains, NewDevices
from .model import Model
from .projected import SIMILAR_GRADIENT, Hierarchy, Level, ProjectedEvaluator
from .relaxation import DenseTangent, Relaxation, perfect_cost

BLOCK = 512  # candidates rated at a time, so that their arrays stay in the processor's cache
TYPICAL = 64  # candidates, evenly spread, that the estimates' shifts are made to suit


class Solved(NamedTuple):
    """One side's solution for a subset."""

    regulator: Regulator
    subset: Subset
    gains: Array  # of its devices: zero for a lost one


class DenseCandidates:
    """See `PlantCandidates`. A model with all the candidates, a column each."""

    def __init__(self, equations: Equations) -> None:
        self.equations, sides = equations, equations.model.plant.sides
        # They are read a few columns at a time.
        self.columns = both(lambda side: np.asfortranarray(dense(sides[side].columns)))
        self.counts = both(lambda side: self.columns[side].shape[1])
        order = len(self.model.sides[0].A)
        self._rated: tuple[tuple[int, ...], tuple[Solved, Solved], MarginalGains] | None = None
        self.work = work.riccati(order)
        sizes = [order, 2 * order][: 1 + self.model.current]
        self.feature_size = 1 + sum(size * (size + 1) // 2 for size in sizes)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_rated": None}  # ids mean nothing in another process

    @property
    def model(self) -> Model:
        return self.equations.model

    def weighted(self, multipliers: Array) -> "DenseCandidates":
        """The same candidates, under these multipliers of their limits."""
        other = object.__new__(DenseCandidates)
        shared = ("columns", "counts", "work", "feature_size")
        vars(other).update({name: vars(self)[name] for name in shared}, _rated=None)
        other.equations = self.equations.weighted(multipliers)
        return other

    @property
    def poles(self) -> Array:
        return self.equations.poles

    def solve(
        self, side: int, subset: Subset, gains: Array | None = None, near: Solved | None = None
    ) -> Solved | None:
        # Another subset's poles are a good start for the secular equation. Its P is a poor one.
        start = near.regulator if near and near.regulator.has_eigenform else None
        columns = self.columns[side][:, list(subset)]
        try:
            own = self.equations.solve(side, columns, subset, start, gains=gains)
        except NotStabilizing:
            return None
        return Solved(own, subset, np.ones(len(subset)) if gains is None else gains)

    def features(self, side: int, solution: Solved) -> Array:
        model, n, own = self.model, self.model.order, solution.regulator
        if side == 0:
            size = len(model.sides[0].A)
            parts = [np.ones(1), self._packed(own.P[:size, :size], 2.0)]
        else:
            estimation = np.vdot(own.P[:n, :n], model.sides[0].Q[:n, :n])
            Lt = innovation_gain(model, own)
            parts = [
                np.array([model.offset + estimation]),
                self._packed(Lt.T @ own.R_eff @ Lt, 1.0),
            ]
        if model.current:  # tr(F' R F RN) is bilinear too, and is saved
            factor = feedthrough_factor(model, own, side)
            gram = factor @ small.solve(own.R_eff, factor.T)
            if side and (k := model.integrators):  # but for the part that `CurrentServo` lacks
                gram[-k:, -k:] = 0
            parts.append(self._packed(gram if side else -gram, 1.0 if side else 2.0))
        return np.concatenate(parts)

    def _packed(self, M: Array, weight: float) -> Array:
        """A symmetric matrix's diagonal, then its upper triangle times `weight`."""
        return np.concatenate([M.diagonal(), weight * M[self._triangles[len(M)]]])

    @cached_property
    def _triangles(self) -> dict[int, tuple[Array, ...]]:
        order = len(self.model.sides[0].A)
        return {
            size: np.triu_indices(size, 1) for size in (order, (1 + self.model.current) * order)
        }

    def costs(self, actuators: Array, sensors: Array) -> Array:
        return actuators @ sensors.T

    def floors(self, actuators: Array, sensors: Array) -> None:
        return None

    def benefits(
        self, side: int, solutions: tuple[Solved, Solved], among: Array | None = None
    ) -> Array:
        indices = np.arange(self.counts[side]) if among is None else among
        savings, own = self._savings(side, solutions), solutions[side]
        blocks = np.array_split(indices, 1 + len(indices) // BLOCK)
        return np.concatenate([savings.of(self._new(side, block, own)) for block in blocks])

    def _savings(self, side: int, solutions: tuple[Solved, Solved]) -> MarginalGains:
        """The last loop's are kept, as its candidates are rated in several rounds."""
        key, last = (side, *(id(own) for own in solutions)), self._rated
        if last is None or last[0] != key:
            spread = np.arange(0, self.counts[side], 1 + self.counts[side] // TYPICAL)
            loop = paired(self.equations, *(own.regulator for own in solutions))
            savings = loop.marginal_gains(side, self._new(side, spread, solutions[side]))
            self._rated = last = key, solutions, savings  # holding them keeps their ids unique
        return last[2]

    def _new(self, side: int, indices: Array, beside: Solved) -> NewDevices:
        """These candidates. One that is in use stands for a second one, without cross terms."""
        (_, _, R, N, tail, real, _), own = self.model.sides[side], beside.regulator
        columns = self.columns[side][:, indices]
        B = columns if real is None else real.states @ columns
        if tail is not None and side == 0:
            B = np.vstack([B, tail[:, indices]])
        below = (0, len(own.P) - len(B)), (0, 0)  # the own states of the devices in use
        new = NewDevices(np.pad(B, below) if below[0][1] else B, self._weights[side][indices])
        if N is not None or self._is_coupled[side]:
            unused = ~np.isin(indices, np.compress(beside.gains == 1, beside.subset))
            coupling = dense(R[list(beside.subset)][:, indices]) * beside.gains[:, None]
            coupling[np.equal.outer(beside.subset, indices)] = 0
            N = N if N is None else np.pad(N[:, indices] * unused, below)
            new = new._replace(N=N, coupling=coupling * unused)
        if real is None:
            return new
        if real.direct is not None:
            direct = real.direct.through @ columns
            crossed, size = own.problem.wiring.slope.T @ direct, len(own.P)
            weighed = real.direct.Q @ direct
            weighed += 0 if real.direct.N is None else 2 * dense(real.direct.N[:, indices])
            new = new._replace(
                N=crossed[:size] + (0 if new.N is None else new.N),
                coupling=crossed[size:] + (0 if new.coupling is None else new.coupling),
                direct=np.einsum("ij,ij->j", direct, weighed),
            )
        dynamics, noise = (
            bank and bank.restricted(indices) for bank in (real.dynamics, real.noise)
        )
        return new._replace(dynamics=dynamics, noise=noise)

    @cached_property
    def _is_coupled(self) -> tuple[bool, bool]:
        """Whether each side's R, which is definite, has entries off its diagonal."""
        return both(lambda side: (self.model.sides[side].R != 0).sum() > self.counts[side])

    @cached_property
    def _weights(self) -> Pair:
        return both(lambda side: self.model.sides[side].R.diagonal())

    def perfect_cost(self, side: int, other: Solved) -> float:
        return perfect_cost(self.model, side, other.regulator)

    @cached_property
    def relaxations(self) -> tuple[Relaxation, Relaxation]:
        drifts = self.equations.drift is not None
        return both(lambda side: Relaxation(self.model, side, self.columns[side], drifts))

    def nonconvexity(self, side: int) -> str | None:
        return self.relaxations[side].nonconvexity()

    def relaxed(
        self, side: int, subset: Subset, shares: Array, near: Solved | None = None
    ) -> Solved | None:
        return self.solve(side, subset, self.relaxations[side].gains(subset, shares), near)

    def tangent(self, side: int, solutions: tuple[Solved, Solved], most: int) -> DenseTangent:
        loop = paired(self.equations, *(own.regulator for own in solutions))
        return DenseTangent(self.relaxations[side], loop, *solutions[side][1:])

    def signatures(self, side: int) -> Array:
        columns, weights = self.columns[side], self._weights[side]
        # A common factor does not matter, and a mesh's columns are too large to copy for one.
        return (columns if np.ptp(weights) == 0 else columns / np.sqrt(weights)).T

    def hautus_test(self, side: int, subset: Subset, gains: Gains = None) -> HautusTest:
        return self.equations.hautus_test(side, self.columns[side][:, list(subset)], subset, gains)

    def refined(self, choice: Choice, failures: Failures = INTACT) -> "DenseCandidates":
        return self

    def evaluate_each(self, choice: Choice, failures: Failures) -> Sequence[Evaluation]:
        def solve(side: int, gains: Gains) -> Regulator:
            if (solution := self.solve(side, choice[side], gains)) is None:
                raise NotStabilizing(side)
            return solution.regulator

        regulators, estimators = both(lambda side: [solve(side, own) for own in failures[side]])
        return [paired(self.equations, own, other) for own in regulators for other in estimators]

    def optimum(self, choice: Choice) -> Optimum:
        return self.evaluate_each(choice, INTACT)[0].optimum()


class ProjectedCandidates(DenseCandidates):
    """The candidates of a finite-element plant, each a short column on one reduced model."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._last: dict[object, tuple[ProjectedEvaluator, Sequence[Evaluation]]] = {}
        super().__init__(Equations(level.model))

    def _evaluated(
        self, choice: Choice, failures: Failures
    ) -> tuple[ProjectedEvaluator, Sequence[Evaluation]]:
        """A choice as a plant of its own, which finer levels can take without every candidate."""
        key = choice, *(own if own is None else own.tobytes() for side in failures for own in side)
        if key not in self._last:
            old = self._level.hierarchy
            hierarchy = Hierarchy(old.plant.restricted(choice), old.space, old.choose, old.deadline)
            level = hierarchy.level(self._level.index)
            assert level is not None
            evaluator = ProjectedEvaluator(level, level.evaluator.refined())
            devices = hierarchy.plant.devices
            self._last = {key: (evaluator, evaluator.evaluate_each(devices, failures))}
        return self._last[key]

    def evaluate_each(self, choice: Choice, failures: Failures) -> Sequence[Evaluation]:
        return self._evaluated(choice, failures)[1]

    def refined(self, choice: Choice, failures: Failures = INTACT) -> "ProjectedCandidates":
        evaluator, evaluations = self._evaluated(choice, failures)
        if evaluator.refined(evaluations, SIMILAR_GRADIENT) is evaluator:
            return self
        finer = self._level.shifted(1)
        return ProjectedCandidates(finer) if finer else self
