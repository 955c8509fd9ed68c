"""The squared utilization of subsets of candidate devices.

The best multipliers depend on both sides, so a pair of subsets is no dot product: each takes a few
Riccati solutions. But fixed multipliers give a dot product that is a lower bound for every pair.
"""

import contextlib
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, cast

import numpy as np

from .._types import Array, Choice, Subset, both
from ..linalg.regulator import Regulator
from .candidates import DenseCandidates, ProjectedCandidates, Solved
from .equations import Equations
from .interface import INTACT, Evaluation, Failures, Gains, HautusTest, NotStabilizing, Optimum
from .limits import GAP, LimitedEvaluation, LimitedEvaluator, best_multipliers, least_utilization
from .model import Model, Side, riccati_data
from .relaxation import DenseTangent

MAX_SUBSET = 1500  # devices. A row of features lists them, and each needs a multiplier
Key = tuple[Subset, tuple[float, ...]]  # a subset and its gains


class _Known(NamedTuple):
    """Multipliers that were tried on some actuators."""

    cost: float  # of the loop that they are the best for, if any
    subset: Subset
    multipliers: Array
    row: Array  # the actuators' side of the dot product


class _Pooled(LimitedEvaluation):
    """A loop whose limits are on the mixtures `mixing @ ratios`."""

    def __init__(self, *loop: Any, mixing: Array) -> None:
        super().__init__(*loop)
        self._mixing, self.ratios = mixing, mixing @ self.ratios

    def curvature(self) -> Array:
        return self._mixing @ super().curvature() @ self._mixing.T


class LimitedCandidates:
    """See `PlantCandidates`.

    A row of features names a subset, which any process can solve. A row of sensors goes on with
    their side of the dot product that gives the floors.
    """

    def __init__(self, plain: DenseCandidates) -> None:
        self._plain, self.counts = plain, plain.counts
        self._n_z = int(np.isfinite(cast(Array, plain.model.plant.limits)).sum()) - self.counts[0]
        self._named = 2 * min(max(self.counts), MAX_SUBSET)
        self.feature_size = self._named + self._n_z + plain.feature_size - 1
        self.work = 8 * plain.work  # about so many Riccati solutions find a pair's multipliers
        self._known: dict[Key, list[_Known]] = {}  # for each actuator subset: the best, and others
        self._best: dict[int, _Known] = {}  # of all subsets of each size
        self._near: LimitedEvaluation | None = None
        self._rated: tuple[tuple[Key, Key], DenseCandidates, Solved] | None = None
        self._relaxed: tuple[Subset, Array] | None = None  # the last tangent's multipliers
        self._estimator = lru_cache(64)(self._solve_estimator)
        self._loop = lru_cache(16)(self._solve_loop)
        self._cost = lru_cache(2**16)(self._solve_cost)
        self._tolerance = GAP * (100 if plain.model.is_projected else 1)  # a mesh's cost is rougher

    def __reduce__(self) -> tuple[type, tuple[DenseCandidates]]:
        return LimitedCandidates, (self._plain,)

    @property
    def model(self) -> Model:
        return self._plain.model

    @property
    def poles(self) -> Array:
        return self._plain.poles

    def solve(
        self, side: int, subset: Subset, gains: Array | None = None, near: Solved | None = None
    ) -> Solved | None:
        return self._plain.solve(side, subset, gains, near)

    def features(self, side: int, solution: Solved) -> Array:
        row, count = np.full((2, self._named // 2), -1.0), len(solution.subset)
        if count > MAX_SUBSET:
            raise ValueError(
                f"{count} devices would be in use on one side, and under RMSLimits the limit is "
                f"{MAX_SUBSET}. Choose fewer."
            )
        row[:, :count] = solution.subset, solution.gains
        if side == 0:
            return np.pad(row.ravel(), (0, self.feature_size - self._named))
        return np.r_[row.ravel(), self._errors(solution), self._plain.features(1, solution)[1:]]

    def _errors(self, sensors: Solved) -> Array:
        """The part of each z's squared utilization that its error of estimation makes."""
        model, n = self.model, self.model.order
        limits = cast(Array, model.plant.limits)[: -self.counts[0]]
        rows = (cast(Array, model.outputs) / limits)[:, limits < np.inf]
        errors = np.einsum("ij,ij->j", rows, sensors.regulator.P[:n, :n] @ rows)
        return errors + cast(Array, model.white_ratios)[: self._n_z]

    def _keys(self, features: Array) -> list[Key]:
        """Each row's subset and gains. They are empty for a row of NaN."""
        return [
            (tuple(subset[subset >= 0].astype(int).tolist()), tuple(gains[subset >= 0].tolist()))
            for subset, gains in features[:, : self._named].reshape(-1, 2, self._named // 2)
        ]

    def costs(self, actuators: Array, sensors: Array) -> Array:
        others = self._keys(sensors)
        return np.array(
            [[self._cost(own, other) for other in others] for own in self._keys(actuators)]
        )

    def _solve_cost(self, actuators: Key, sensors: Key) -> float:
        with contextlib.suppress(NotStabilizing):
            if actuators[0] and sensors[0]:
                return self._loop(actuators, sensors).cost
        return math.inf

    def floors(self, actuators: Array, sensors: Array) -> Array:
        """Under the multipliers known for each actuator subset, or else the best of its size."""
        floors = np.zeros((len(actuators), len(sensors)))
        for row, key in zip(floors, self._keys(actuators)):
            if key[0] and key not in self._known:
                with contextlib.suppress(NotStabilizing):
                    (equations, columns), start = self._restricted(key[0]), self._start(key)
                    weighted = equations.weighted(start := start / start.sum())
                    near = self._near.regulators[0] if self._near else None
                    regulator = weighted.solve(0, columns, None, near, gains=np.array(key[1]))
                    self._keep(key, math.inf, start, regulator)
            if known := self._known.get(key):
                row[:] = np.max([own.row for own in known] @ sensors[:, self._named :].T, axis=0)
            elif not key[0]:
                row[:] = math.inf
        return floors

    def _keep(self, key: Key, cost: float, multipliers: Array, regulator: Regulator) -> None:
        row = self._plain.features(0, Solved(regulator, key[0], np.array(key[1])))
        new = _Known(cost, key[0], multipliers, np.r_[multipliers[: self._n_z], row[1:]])
        best, *others = self._known.pop(key, [new])
        self._known[key] = (
            [new, best, *others[:2]] if cost < best.cost else [best, new, *others[:2]]
        )
        if 4 * len(self._known) * len(row) > 2**24:  # 128 MiB
            del self._known[next(iter(self._known))]
        if cost < self._best.get(len(key[0]), new._replace(cost=math.inf)).cost:
            self._best[len(key[0])] = new

    def _start(self, key: Key) -> Array:
        if key in self._known:
            return self._known[key][0].multipliers
        if not self._best:
            return np.ones(self._n_z + len(key[0]))
        best = self._best[min(self._best, key=lambda size: abs(size - len(key[0])))]
        return self._spread(best.subset, best.multipliers, key[0])

    def _restricted(self, actuators: Subset) -> tuple[Equations, Array]:
        plain = self._plain
        return plain.equations.restricted(actuators), plain.columns[0][:, list(actuators)]

    def _solve_estimator(self, key: Key) -> Regulator:
        if (solution := self._plain.solve(1, key[0], np.array(key[1]))) is None:
            raise NotStabilizing(1)
        return solution.regulator

    def _solve_loop(self, actuators: Key, sensors: Key) -> LimitedEvaluation:
        (subset, gains), start = actuators, self._start(actuators)
        own = *self._restricted(subset), np.array(gains), self._estimator(sensors)
        loop = least_utilization(*own, self._near, start, self._tolerance)
        # Another subset's poles are a good start for the secular equation. Its P is a poor one.
        self._near = loop if loop.regulators[0].has_eigenform else None
        self._keep(actuators, loop.cost, loop.multipliers, loop.regulators[0])
        return loop

    def _spread(self, subset: Subset, multipliers: Array, others: Sequence[int]) -> Array:
        """A subset's multipliers, for other actuators. A new one gets the mean of the old."""
        on_z, own = np.split(multipliers, [self._n_z])
        on_u = np.full(len(others), own.mean())
        _, mine, theirs = np.intersect1d(subset, others, True, return_indices=True)
        on_u[theirs] = own[mine]
        return np.r_[on_z, on_u]

    def benefits(
        self, side: int, solutions: tuple[Solved, Solved], among: Array | None = None
    ) -> Array:
        """Under the multipliers that the loop has now."""
        keys = both(lambda i: (solutions[i].subset, tuple(solutions[i].gains.tolist())))
        if self._rated is None or self._rated[0] != keys:
            loop = self._loop(*keys)
            multipliers = self._spread(keys[0][0], loop.multipliers, range(self.counts[0]))
            own = solutions[0]._replace(regulator=loop.regulators[0])
            self._rated = keys, self._plain.weighted(multipliers), own
        return self._rated[1].benefits(side, (self._rated[2], solutions[1]), among)

    def perfect_cost(self, side: int, other: Solved) -> float:
        if side == 0:
            return float(self._errors(other).max(initial=0))
        own = *self._restricted(other.subset), other.gains, _perfect_estimator(self.model)
        try:
            return least_utilization(*own, tolerance=GAP).cost
        except NotStabilizing:
            return math.nan

    def nonconvexity(self, side: int) -> str | None:
        return self._plain.nonconvexity(side)

    def relaxed(
        self, side: int, subset: Subset, shares: Array, near: Solved | None = None
    ) -> Solved | None:
        return self._plain.relaxed(side, subset, shares, near)

    def tangent(
        self, side: int, solutions: tuple[Solved, Solved], most: int
    ) -> DenseTangent | None:
        """That of the LQG cost under the best multipliers for these shares."""
        actuators, sensors = solutions
        with contextlib.suppress(NotStabilizing):
            if side == 0:
                return self._actuators_tangent(actuators, sensors.regulator, most)
            key = actuators.subset, tuple(actuators.gains.tolist())
            own = *self._restricted(key[0]), actuators.gains, sensors.regulator
            loop = least_utilization(*own, self._near, self._start(key), 100 * GAP)
            self._keep(key, loop.cost, loop.multipliers, loop.regulators[0])
            return DenseTangent(self._plain.relaxations[1], loop, *sensors[1:])
        return None

    def _actuators_tangent(self, own: Solved, estimator: Regulator, most: int) -> DenseTangent:
        """Multipliers must sum to at most one in every choice, and no candidate may go without.

        So one more limit is added, on the sum of all the commands' ratios over `most`. Every choice
        that meets the other limits meets it, and all candidates share its multiplier.
        """
        (equations, columns), n_z, count = self._restricted(own.subset), self._n_z, len(own.subset)
        mixing = np.vstack([np.eye(n_z + count), np.r_[np.zeros(n_z), np.full(count, 1 / most)]])

        def at(multipliers: Array, last: LimitedEvaluation | None) -> LimitedEvaluation:
            multipliers = multipliers / multipliers.sum()
            weighted = equations.weighted(multipliers @ mixing)
            near = last.regulators[0] if last else None
            regulator = weighted.solve(0, columns, None, near, gains=own.gains)
            return _Pooled(weighted, regulator, estimator, multipliers, mixing=mixing)

        start = np.ones(len(mixing))
        if self._relaxed is not None:
            subset, last = self._relaxed
            start = np.r_[self._spread(subset, last[:-1], own.subset), last[-1]].clip(1e-4)
        loop = best_multipliers(at, at(start, None), 100 * GAP)
        self._relaxed = own.subset, (best := loop.multipliers)
        everyone = np.r_[best[:n_z], np.full(self.counts[0], best[-1] / most)]
        everyone[n_z + np.array(own.subset)] += best[n_z:-1]
        return DenseTangent(self._plain.weighted(everyone).relaxations[0], loop, *own[1:])

    def signatures(self, side: int) -> Array:
        return self._plain.signatures(side)

    def hautus_test(self, side: int, subset: Subset, gains: Gains = None) -> HautusTest:
        return self._plain.hautus_test(side, subset, gains)

    def refined(self, choice: Choice, failures: Failures = INTACT) -> "LimitedCandidates":
        finer = self._plain.refined(choice, failures)
        return self if finer is self._plain else LimitedCandidates(finer)

    def evaluate_each(self, choice: Choice, failures: Failures) -> Sequence[Evaluation]:
        if isinstance(self._plain, ProjectedCandidates):  # whose levels know of the limits
            return self._plain.evaluate_each(choice, failures)
        equations = Equations(riccati_data(self.model.plant.restricted(choice)))
        return LimitedEvaluator(equations).evaluate_each(equations.model.plant.devices, failures)

    def optimum(self, choice: Choice) -> Optimum:
        return self.evaluate_each(choice, INTACT)[0].optimum()


def _perfect_estimator(model: Model) -> Regulator:
    """That of sensors which read the disturbances themselves, so that it has no error."""
    own = model.sides[1]
    variances, directions = np.linalg.eigh(own.Q)
    root, zero, one = directions * np.sqrt(variances.clip(0)), 0 * own.Q, np.eye(len(own.Q))
    # Where the real sensors cannot see a disturbance before it acts, neither can these.
    N = root if own.N is not None or (own.real and own.real.direct) else None
    stable, problem = zero if model.discrete else -one, Side(own.A, own.Q, one, N)
    return Regulator(zero, zero, root.T, one, stable, N, model.discrete, problem=problem)
