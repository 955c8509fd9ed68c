"""The paper's Algorithms 1 and 2, to be read beside them.

The C half of Algorithm 2 is its B half on the transposed plant, so one function serves both. The
paper leaves three things open, chosen here as follows.

- Each ADMM run starts at M = B_h with the multiplier -dJ/dB, its value at a fixed point.
- Algorithm 1 stops once its gradient is a tenth of what it was, or of `eps_dual`.
- Remark 4 promises a falling cost only for a large enough rho. So a run that ends higher than it
  began is discarded, and one that has not settled after `MAX_ADMM_STEPS` is cut short.
"""

from typing import NamedTuple

import numpy as np

from .._types import SIDES, Array
from ..linalg.small import norm
from .point import Point
from .run import Run

# The paper's inner loops have no limits. These are several times what its examples need.
MAX_ADMM_STEPS = 2000
MAX_GRADIENT_STEPS = 50


class Options(NamedTuple):
    """The settings of the paper's Section IV."""

    rho: float = 1.0
    alpha: float = 0.5
    beta: float = 0.5
    eps_primal: float = 1e-5
    eps_dual: float = 1e-5
    eps_main: float = 1e-5


def alternate(run: Run, start: Point, options: Options) -> str:
    """Algorithm 2, from a start that need not be feasible. Returns the status."""
    point, feasible = start, start is run.best
    for _ in range(run.settings.steps()):
        previous, settled = point, True
        for side in SIDES:
            M, converged = admm(run, point, side, options)
            updated = run.evaluate(point.replacing(side, M), point)  # B_{h+1} = M
            if updated is not None and (not feasible or updated.total <= point.total):
                point = updated
            elif not feasible:
                point = run.require(point.replacing(side, run.best.M[side]), point)
            else:
                converged = converged and norm(M - point.M[side]) <= options.eps_main
            settled = settled and converged
        if not feasible and run.best.beats(point):  # the projected start was better still
            point = run.best
        feasible = True
        run.record(point)
        if sum(norm(point.M[side] - previous.M[side]) for side in SIDES) <= options.eps_main:
            return "converged" if settled or run.best.residual < run.settings.tol else "stalled"
    return "stalled"


def admm(run: Run, point: Point, side: int, options: Options) -> tuple[Array, bool]:
    """Algorithm 2's inner loop: the last M, and whether the residuals met their tolerances."""
    penalty, rho = run.problem.penalties[side], options.rho
    M, multiplier = point.M[side], -point.gradient(side)
    for _ in range(MAX_ADMM_STEPS):
        point = gradient_descent(run, point, side, M, multiplier, options)
        B, previous = point.M[side], M
        M = penalty.prox(B + multiplier / rho, 1 / rho)  # Lemmas 1, 4 and 5
        multiplier = multiplier + rho * (B - M)
        if norm(B - M) <= options.eps_primal and rho * norm(M - previous) <= options.eps_dual:
            return M, True
    return M, False


def gradient_descent(
    run: Run, point: Point, side: int, M: Array, multiplier: Array, options: Options
) -> Point:
    """Algorithm 1, on the augmented Lagrangian as a function f of B."""

    def f(at: Point | None) -> float:
        if at is None:  # not stabilizable: J is infinite (Proposition 1)
            return np.inf
        gap = at.M[side] - M
        return at.lqg_cost + float(np.vdot(multiplier + options.rho / 2 * gap, gap))

    def gradient_of_f(at: Point) -> Array:
        return at.gradient(side) + multiplier + options.rho * (at.M[side] - M)

    gradient = gradient_of_f(point)
    tolerance = max(norm(gradient), options.eps_dual) / 10
    for _ in range(MAX_GRADIENT_STEPS):
        slope = np.vdot(gradient, gradient)
        if slope <= tolerance**2:
            break
        t, value = 1.0, f(point)
        while True:
            trial = run.evaluate(point.replacing(side, point.M[side] - t * gradient), point)
            if trial is not None and f(trial) <= value - options.alpha * t * slope:
                break
            t *= options.beta
            if not t * slope > 1e-16 * abs(value):  # no decrease is left that rounding could show
                return point
        point, gradient = trial, gradient_of_f(trial)
    return point
