"""The squared utilization of subsets of candidate devices.

The best multipliers depend on both sides, so a pair of subsets is no dot product: each takes a few
Riccati solutions. But fixed multipliers give a dot product that is a lower bound for every pair.
"""

import contextlib
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import cast

import numpy as np

from .._types import Array, Choice, Subset, both
from ..linalg.regulator import Regulator
from .candidates import DenseCandidates, ProjectedCandidates, Solved
from .equations import Equations
from .interface import NO_LOSS, Evaluation, HautusTest, Losses, NotStabilizing, Optimum
from .limits import GAP, LimitedEvaluation, LimitedEvaluator, least_utilization
from .model import Model, Side, riccati_data

MAX_SUBSET = 500  # devices. A row of features lists them, and each needs a multiplier
Key = tuple[Subset, tuple[float, ...]]  # a subset and its gains


class Bounding(DenseCandidates):
    """The candidates under fixed multipliers. No choice's squared utilization is below its cost."""

    def __init__(self, plain: DenseCandidates, on_z: Array, on_u: Array) -> None:
        vars(self).update(vars(plain), _rated=None)
        vars(self).pop("_weights", None)
        self.equations = plain.equations.weighted(np.concatenate([on_z, on_u]))
        self._on_z, self._on_u = on_z, on_u

    def features(self, side: int, solution: Solved) -> Array:
        """The multipliers of each choice must sum to one, and the cost is proportional to them."""
        total = 1 if side else self._on_z.sum() + self._on_u[list(solution.subset)].sum()
        return super().features(side, solution) / total


class LimitedCandidates:
    """See `PlantCandidates`. A row of features only names a subset, which any process can solve."""

    def __init__(self, plain: DenseCandidates) -> None:
        self._plain, self.counts = plain, plain.counts
        self.work, self.feature_size = plain.work, 2 * min(max(self.counts), MAX_SUBSET)
        self._n_z = int(np.isfinite(cast(Array, plain.model.plant.limits)).sum()) - self.counts[0]
        self._last: tuple[Subset, LimitedEvaluation] | None = None  # the warm start
        self._rated: tuple[tuple[Key, Key], Bounding, Solved] | None = None
        self._estimator = lru_cache(64)(self._solve_estimator)
        self._loop = lru_cache(16)(self._solve_loop)

    def __reduce__(self) -> tuple[type, tuple[DenseCandidates]]:
        return LimitedCandidates, (self._plain,)

    @property
    def model(self) -> Model:
        return self._plain.model

    @property
    def poles(self) -> Array:
        return self._plain.poles

    def solve(
        self,
        side: int,
        subset: Subset,
        gains: Array | None = None,
        near: Solved | None = None,
        lost: Subset = (),
    ) -> Solved | None:
        return self._plain.solve(side, subset, gains, near, lost)

    def features(self, side: int, solution: Solved) -> Array:
        row, count = np.full((2, self.feature_size // 2), -1.0), len(solution.subset)
        if count > MAX_SUBSET:
            raise ValueError(
                f"{count} devices would be in use on one side, and under RMSLimits the limit is "
                f"{MAX_SUBSET}. Choose fewer."
            )
        row[:, :count] = solution.subset, solution.gains
        return row.ravel()

    def costs(self, actuators: Array, sensors: Array) -> Array:
        costs, rows = np.full((len(actuators), len(sensors)), np.inf), list(map(_key, actuators))
        for column, second in enumerate(map(_key, sensors)):
            for row, first in enumerate(rows):
                with contextlib.suppress(NotStabilizing):
                    costs[row, column] = self._loop(first, second).cost
        return costs

    def _solve_estimator(self, key: Key) -> Regulator:
        if (solution := self._plain.solve(1, key[0], np.array(key[1]))) is None:
            raise NotStabilizing(1)
        return solution.regulator

    def _solve_loop(self, actuators: Key, sensors: Key) -> LimitedEvaluation:
        (subset, gains), last = actuators, self._last
        start = last and np.concatenate(self._spread(*last, subset))
        near = last[1] if last and last[0] == subset else None
        columns, estimator = self._plain.columns[0][:, list(subset)], self._estimator(sensors)
        equations = self._plain.equations.restricted(subset)
        loop = least_utilization(equations, columns, np.array(gains), estimator, near, start, GAP)
        self._last = subset, loop
        return loop

    def _spread(
        self, subset: Subset, loop: LimitedEvaluation, others: Sequence[int]
    ) -> tuple[Array, Array]:
        """A loop's multipliers of z, and those for other actuators: a new one gets the mean."""
        on_z, own = np.split(loop.multipliers, [self._n_z])
        on_u = np.full(len(others), own.mean())
        _, mine, theirs = np.intersect1d(subset, others, True, return_indices=True)
        on_u[theirs] = own[mine]
        return on_z, on_u

    def bounding(self, choice: Choice) -> Bounding:
        """The candidates under this choice's multipliers, whose bound is tight at that choice."""
        return self._bounding(*both(lambda side: (choice[side], (1.0,) * len(choice[side]))))

    def _bounding(self, actuators: Key, sensors: Key) -> Bounding:
        loop = self._loop(actuators, sensors)
        return Bounding(self._plain, *self._spread(actuators[0], loop, range(self.counts[0])))

    def benefits(
        self, side: int, solutions: tuple[Solved, Solved], among: Array | None = None
    ) -> Array:
        """Under the multipliers that the loop has now."""
        keys = both(lambda i: (solutions[i].subset, tuple(solutions[i].gains.tolist())))
        if self._rated is None or self._rated[0] != keys:
            regulator = self._loop(*keys).regulators[0]
            self._rated = keys, self._bounding(*keys), solutions[0]._replace(regulator=regulator)
        return self._rated[1].benefits(side, (self._rated[2], solutions[1]), among)

    def perfect_cost(self, side: int, other: Solved) -> float:
        model, n = self.model, self.model.order
        if side == 0:  # all that is left of each z is its error of estimation
            limits = cast(Array, model.plant.limits)[: -self.counts[0]]
            rows = (cast(Array, model.outputs) / limits)[:, limits < np.inf]
            errors = np.einsum("ij,ij->j", rows, other.regulator.P[:n, :n] @ rows)
            return float(np.max(errors + cast(Array, model.white_ratios)[: self._n_z], initial=0))
        equations = self._plain.equations.restricted(other.subset)
        columns, estimator = (
            self._plain.columns[0][:, list(other.subset)],
            _perfect_estimator(model),
        )
        try:
            return least_utilization(equations, columns, other.gains, estimator, tolerance=GAP).cost
        except NotStabilizing:
            return math.nan

    def obstacle(self, side: int) -> str | None:
        return "RMSLimits"

    def signatures(self, side: int) -> Array:
        return self._plain.signatures(side)

    def hautus_test(self, side: int, subset: Subset, lost: Subset = ()) -> HautusTest:
        return self._plain.hautus_test(side, subset, lost)

    def refined(self, choice: Choice, losses: Losses = NO_LOSS) -> "LimitedCandidates":
        finer = self._plain.refined(choice, losses)
        return self if finer is self._plain else LimitedCandidates(finer)

    def evaluate_each(self, choice: Choice, losses: Losses) -> Sequence[Evaluation]:
        if isinstance(self._plain, ProjectedCandidates):  # whose levels know of the limits
            return self._plain.evaluate_each(choice, losses)
        equations = Equations(riccati_data(self.model.plant.restricted(choice)))
        return LimitedEvaluator(equations).evaluate_each(equations.model.plant.devices, losses)

    def optimum(self, choice: Choice) -> Optimum:
        return self.evaluate_each(choice, NO_LOSS)[0].optimum()


def _perfect_estimator(model: Model) -> Regulator:
    """That of sensors which read the disturbances themselves, so that it has no error."""
    own = model.sides[1]
    variances, directions = np.linalg.eigh(own.Q)
    root, zero, one = directions * np.sqrt(variances.clip(0)), 0 * own.Q, np.eye(len(own.Q))
    # Where the real sensors cannot see a disturbance before it acts, neither can these.
    N = root if own.N is not None or (own.real and own.real.direct) else None
    stable, problem = zero if model.discrete else -one, Side(own.A, own.Q, one, N)
    return Regulator(zero, zero, root.T, one, stable, N, model.discrete, problem=problem)


def _key(features: Array) -> Key:
    subset, gains = features.reshape(2, -1)
    return tuple(subset[subset >= 0].astype(int).tolist()), tuple(gains[subset >= 0].tolist())
