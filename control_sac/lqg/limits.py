"""The least utilization of RMS limits that any controller attains.

Let r be each signal's variance over its squared limit. The least, over all controllers, of max(r)
is the largest LQG cost J(m) = m'r over multipliers m that are positive and sum to one. J is concave
in m, its gradient is r, and the estimator does not depend on m. Any m thus gives two bounds: J from
below, and max(r) under its controller from above.

A limit that does not bind has no multiplier, and a command without weight has no Riccati
equation. So J + mu sum(log m) is maximized instead, by Newton's method in primal-dual form. At that
maximum the bounds differ by less than mu for each signal, and no multiplier is zero.

J is the least of m'r over the gain K, which gives its Hessian. If a change dK adds 2 tr(E_i' dK G)
to r_i, where G is the covariance of the estimate, then d r_i / d m_j = -2 tr(E_i' R^-1 E_j G).
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import chain, product, repeat
from typing import cast

import numpy as np

from .._types import Array, Pair
from ..linalg import small
from ..linalg.regulator import ACCURACY, Regulator
from ..linalg.work import MAX_STEPS
from .basis import innermost
from .cost import DenseEvaluation
from .dense import DenseEvaluator
from .equations import Equations
from .interface import INTACT, Evaluation, Failures, NotStabilizing, Optimum

GAP = 1e-6  # between the bounds, as a share of the cost. A slack limit's multiplier is about this
# Beside a strong actuator, so small a weight can leave the Riccati equation to rounding. The gap is
# then widened, up to a tenth of the error that is warned of.
WIDEST_GAP = 1e-4
SHRINK = 30  # the most by which a step divides a multiplier, since r follows a power law in it


class LimitedEvaluation(DenseEvaluation):
    """See `Evaluation`. Its cost is max(r), and its derivatives are those of J at fixed m."""

    def __init__(
        self, equations: Equations, regulator: Regulator, estimator: Regulator, multipliers: Array
    ) -> None:
        super().__init__(equations, regulator, estimator)
        self.multipliers, self.bound = multipliers, self.cost
        self._on_state, self._on_command = self._signals()
        n, G, F = self.model.order, self._covariance(0), self.feedthrough
        self._rows = rows = self._on_state - self._on_command @ regulator.K
        error = self._on_state[:, :n] @ estimator.P[:n]
        self.ratios = small.row_dots(rows @ G, rows) + small.row_dots(
            error[:, :n], self._on_state[:, :n]
        )
        self.ratios += cast(Array, self.model.white_ratios)
        if F is not None:  # the newest innovation reaches u, and is correlated with the error
            self._told = error @ estimator.B
            reached = self._on_command @ F
            self.ratios += small.row_dots(reached @ estimator.R_eff - 2 * self._told, reached)
        self.cost = float(self.ratios.max())

    def _signals(self) -> Pair:
        """Each limited signal over its limit: its rows on the regulator's state, and on u."""
        own, outputs = self.regulators[0], cast(Array, self.model.outputs)
        (m, size), wiring = own.K.shape, own.problem.wiring
        z = wiring and wiring.z
        z = np.pad(outputs.T, ((0, 0), (0, size + m - len(outputs)))) if z is None else z
        limits = cast(Array, self.model.plant.limits)
        rows = (np.vstack([z, np.eye(m, size + m, size)]) / limits[:, None])[limits < np.inf]
        return rows[:, :size], rows[:, size:]

    def curvature(self) -> Array:
        """The Hessian of -J in the multipliers."""
        (own, estimator), rows, each = self.regulators, self._rows, np.arange(len(self._rows))
        reach = own.responses(rows / 2, rows, each, each, own.B.T)  # B'P for each signal alone
        E = reach @ own.closed_loop if own.discrete else reach
        terms = [(E + self._on_command[:, :, None] * rows[:, None], self._covariance(0))]
        if self.feedthrough is not None:
            missed = (
                small.solve(estimator.R_eff, self._told.T).T - self._on_command @ self.feedthrough
            )
            E = reach @ self._drive(0)[0] + self._on_command[:, :, None] * missed[:, None]
            terms.append((E, estimator.R_eff))
        inverse = small.inverse(own.R_eff)
        H = sum(E.reshape(len(E), -1) @ (inverse @ E @ G).reshape(len(E), -1).T for E, G in terms)
        return H + np.transpose(H)

    @property
    def noise(self) -> float:
        return max(super().noise, GAP / 100)

    @cached_property
    def accuracy(self) -> float:
        return super().accuracy + (abs(1 - self.bound / self.cost) if self.cost else 0.0)

    def hessian_work(self, count: int) -> float:
        return np.inf  # the multipliers move with the devices

    def optimum(self) -> Optimum:
        return super().optimum()._replace(multipliers=self.multipliers)


def least_utilization(
    equations: Equations,
    columns: Array,
    gains: Array | None,
    estimator: Regulator,
    near: LimitedEvaluation | None = None,
    start: Array | None = None,
    tolerance: float = GAP / 1000,
) -> LimitedEvaluation:
    """The best loop of these actuators, which are all of the equations', with this estimator.

    It starts from the multipliers `start`, or from those of `near`. The `tolerance` is on the
    residual of the optimality conditions, as a share of the cost.
    """

    def at(multipliers: Array, last: LimitedEvaluation | None) -> LimitedEvaluation:
        weighted = equations.weighted(multipliers := multipliers / multipliers.sum())
        regulator = weighted.solve(
            0, columns, None, last.regulators[0] if last else None, gains=gains
        )
        return LimitedEvaluation(weighted, regulator, estimator, multipliers)

    count = int(np.isfinite(cast(Array, equations.model.plant.limits)).sum())
    start = near.multipliers if start is None and near else start
    try:
        now = at(np.ones(count) if start is None else start, near)
    except NotStabilizing:
        if start is None:
            raise
        now = at(np.ones(count), None)  # tiny multipliers can be too much for other devices
    return best_multipliers(at, now, tolerance)


def best_multipliers(
    at: Callable[[Array, LimitedEvaluation], LimitedEvaluation],
    now: LimitedEvaluation,
    tolerance: float,
) -> LimitedEvaluation:
    """Newton's method from this loop. `at` gives the loop of other multipliers, near a last one."""
    gap = GAP
    for _ in range(MAX_STEPS):
        m, mu = now.multipliers, gap * now.bound / len(now.multipliers)
        if not mu > 0 or _residual(now, mu) <= tolerance * now.bound:
            break
        slope = now.ratios + mu / m
        residual = slope - m @ slope
        slack = np.maximum(m @ now.ratios - now.ratios, mu / m)
        # In the variables dm / m, where the equations are well scaled.
        matrix = now.curvature() * np.outer(m, m) + np.diag(slack * m)
        scale = matrix.diagonal() ** -0.5
        sides = scale[:, None] * np.column_stack([m * residual, m])
        free, along = (scale[:, None] * np.linalg.solve(matrix * np.outer(scale, scale), sides)).T
        step = free - along * (m @ free) / (m @ along)
        better, has_failed = _line_search(at, now, step, mu)
        if has_failed and 2 * gap < WIDEST_GAP:
            gap *= 10
        elif better is None:
            break
        now = better or now
    return now


def _line_search(
    at: Callable[[Array, LimitedEvaluation], LimitedEvaluation],
    now: LimitedEvaluation,
    step: Array,
    mu: float,
) -> tuple[LimitedEvaluation | None, bool]:
    """A point along the step with a higher barrier function or, within its noise, a smaller gap.

    The flag tells whether a Riccati equation on the way could not be solved.
    """
    has_failed = False
    for length in 0.25 ** np.arange(6):
        try:
            new = at(now.multipliers * np.maximum(1 + length * step, 1 / SHRINK), now)
        except NotStabilizing:
            has_failed = True
            continue
        rise = new.bound - now.bound + mu * np.log(new.multipliers / now.multipliers).sum()
        if abs(rise) <= new.noise * now.bound:
            return new if _residual(new, mu) < _residual(now, mu) else None, has_failed
        if rise > 0:
            return new, has_failed
    return None, has_failed


def _residual(at: LimitedEvaluation, mu: float) -> float:
    """How far the multipliers are from the maximum. A small one counts if its limit is passed."""
    slope = at.ratios + mu / at.multipliers
    excess = slope - at.multipliers @ slope
    return max(at.multipliers @ np.abs(excess), excess.max() / 1000)


class LimitedEvaluator(DenseEvaluator):
    """See `PlantEvaluator`. Each evaluation finds its own multipliers."""

    def evaluate(self, devices: Pair, near: Evaluation | None = None) -> DenseEvaluation:
        return self.evaluate_each(devices, INTACT, [near] if near else [])[0]

    def evaluate_each(
        self, devices: Pair, failures: Failures, near: Sequence[Evaluation] = ()
    ) -> list[DenseEvaluation]:
        old = [
            last if isinstance(last, LimitedEvaluation) else None for last in map(innermost, near)
        ]
        estimators = [
            self._regulator(1, devices[1], *each)
            for each in zip(failures[1], chain(old, repeat(None)))
        ]
        return [
            least_utilization(self.equations, devices[0], gains, own, last)
            for (gains, own), last in zip(
                product(failures[0], estimators), chain(old, repeat(None))
            )
        ]


def dense_evaluator(equations: Equations, accuracy: float = ACCURACY) -> DenseEvaluator:
    """The evaluator by full Riccati solutions. Multipliers need them exact, whatever is asked."""
    if equations.model.plant.limits is None:
        return DenseEvaluator(equations, accuracy)
    return LimitedEvaluator(equations)
