"""Stabilizing solutions of the algebraic Riccati equation, each one verified.

    continuous:  A'P + PA - K'RK + Q = 0,            K = R^-1 (B'P + N')
    discrete:    A'PA - P - K'(R + B'PB)K + Q = 0,   K = (R + B'PB)^-1 (B'PA + N')

A guess comes from the secular equation, a nearby solution or a direct solver, and is accepted on
either of two proofs. If P is positive definite and the residual is below eps times Q, then P is a
Lyapunov function of the closed loop, and its relative error is below eps. Otherwise Newton's method
corrects P until the correction is negligible and the closed loop's own Schur form, or eigenform, is
stable. That form then serves the Lyapunov equation of the gradient too.

On a few states `a.dot(b)` takes half the time of `a @ b`, so the hot path is written with it.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array
from . import direct, small
from .eigenform import Eigenform
from .lyapunov import Schur, stable_schur
from .regulator import ACCURACY, FLOOR, Regulator, relative_size
from .secular import SecularEquation
from .small import TINY
from .smith import Powers
from .work import MAX_STEPS, SMALL_ORDER

PROVEN = 1e-10  # a bound on P's relative error that spares corrections: the error is far smaller
ACCEPTABLE = 1e-6  # the error that is accepted where rounding allows no better
MAX_DRIFT = 0.5  # of a closed loop from its eigenform. Below 1 it is stable
SLOW = 0.25  # corrections that shrink by less than this factor have stopped converging
# Schur forms that Newton's method may spend. A direct solution costs about eight of them, so a
# guess gets fewer; a direct solution that needs more is not near a stabilizing one.
FROM_GUESS, FROM_DIRECT = 4, 12
# A proof compares sums of squares, which underflow to zero below this size.
SMALLEST_PROOF = math.sqrt(TINY)


class Riccati:
    """The equation for fixed A and weights, to be solved for many B.

    Corrections are measured against each diagonal entry of P, or `floor` times the largest.
    Given a `secular` equation for the same A and Q, that is tried first.
    """

    def __init__(
        self,
        A: Array,
        Q: Array,
        R: Array,
        N: Array | None,
        discrete: bool,
        floor: float = FLOOR,
        accuracy: float = ACCURACY,
        secular: SecularEquation | None = None,
    ) -> None:
        self.A, self.Q, self.R, self.N, self.discrete = A, Q, R, N, discrete
        self._R_inverse = small.inverse(R)
        self._floor, self._accuracy = floor, accuracy
        self._secular = secular
        self._proven_below = 0.0
        if N is None and len(Q) < SMALL_ORDER:
            bound = PROVEN * np.linalg.eigvalsh(Q)[0]
            self._proven_below = bound if bound > SMALLEST_PROOF else 0.0
        self._unit, self._scaled_weights = direct.scaled_weights(Q, R, N)

    def solve(self, B: Array, near: Regulator | None = None) -> Regulator:
        """The regulator for B, starting from `near` if given. LinAlgError if none stabilizes."""
        misses = near.misses if near else 0
        # While the secular equation keeps failing, it is tried only after 1, 3, 7, ... misses.
        if self._secular and not misses & (misses + 1):
            with contextlib.suppress(LinAlgError):
                return self._by_secular_equation(B, near)
        guess, regulator = self._predict(B, near), None
        if near and guess is not None and self._accuracy > ACCURACY and B.any():
            regulator = self._by_products(B, guess, near.P)
        regulator = regulator or self.solve_from(B, guess)
        regulator.misses = misses + 1
        return regulator

    def solve_from(self, B: Array, guess: Array | None) -> Regulator:
        """The regulator for B from a guess at P, or by the direct solvers if that fails."""
        if not np.count_nonzero(B):
            return self._newton(B, np.zeros_like(self.Q), FROM_GUESS)
        if guess is not None:
            with contextlib.suppress(LinAlgError):
                return self._newton(B, guess, FROM_GUESS)
        for solver in direct.solvers(len(self.A), self.discrete):
            with contextlib.suppress(LinAlgError):
                # From a gain that merely stabilizes, each step at first only halves the error.
                steps = MAX_STEPS if solver is direct.stabilizing else FROM_DIRECT
                return self._newton(B, self._directly(solver, B), steps)
        raise LinAlgError("the Riccati equation has no stabilizing solution")

    def _directly(self, solver: Callable[..., Array], B: Array) -> Array:
        P = solver(self.A, B, *self._scaled_weights, self.discrete)
        return P if self._unit == 1 else self._unit * P

    def _predict(self, B: Array, near: Regulator | None) -> Array | None:
        """P to first order, which the old closed loop's form gives for one substitution."""
        if near is None or len(self.A) < SMALL_ORDER:
            return None
        return near.P + near.form.cost_to_go(self._residual(near.P, *self._gain(B, near.P)))

    def _gain(self, B: Array, P: Array) -> tuple[Array, Array]:
        BP = B.T.dot(P)
        coupling = BP.dot(self.A) if self.discrete else BP
        if self.N is not None:
            coupling = coupling + self.N.T
        if self.discrete:
            R_eff = self.R + BP.dot(B)
            return small.solve(R_eff, coupling), R_eff
        return self._R_inverse.dot(coupling), self.R

    def _residual(self, P: Array, K: Array, R_eff: Array) -> Array:
        PA = P.dot(self.A)
        change = self.A.T.dot(PA) - P if self.discrete else PA + PA.T
        return change + self.Q - K.T.dot(R_eff.dot(K))

    def _by_secular_equation(self, B: Array, near: Regulator | None) -> Regulator:
        assert self._secular is not None
        form, K = self._secular.solve(B, self.R, self.N, near.form.poles if near else None)
        weight = self.Q + K.T @ self.R @ K
        P = form.cost_to_go(weight if self.N is None else weight - self.N @ K - K.T @ self.N.T)
        return self._newton(B, P, max_factorizations=0, form=form)

    def _by_products(self, B: Array, guess: Array, last: Array) -> Regulator | None:
        """A solution that is good enough to steer by, from matrix products and inverses alone.

        After a long step the guess needs many corrections, or does not stabilize. Doubling then
        costs less: about as much as three of them.
        """
        if relative_size(guess - last, last, self._floor) < SLOW:
            with contextlib.suppress(LinAlgError):
                return self._smith_newton(B, guess)
        with contextlib.suppress(LinAlgError):
            return self._smith_newton(B, self._directly(direct.by_doubling, B))
        return None

    def _smith_newton(self, B: Array, P: Array) -> Regulator:
        """Newton's method from P, with each Lyapunov equation summed by Smith's iteration."""
        K, R_eff = self._gain(B, P)
        for _ in range(FROM_GUESS):
            form = Powers(self.A - B.dot(K), self.discrete, self._accuracy)
            step = form.cost_to_go(self._residual(P, K, R_eff))
            P = P + step
            K, R_eff = self._gain(B, P)
            if (size := relative_size(step, P, self._floor)) ** 2 < self._accuracy:
                return Regulator(
                    B, P, K, R_eff, self.A, self.N, self.discrete, self._accuracy, form, size
                )
        raise LinAlgError("Newton's method did not converge")

    def _newton(
        self, B: Array, P: Array, max_factorizations: int, form: Schur | Eigenform | None = None
    ) -> Regulator:
        """Newton's method from P: each correction solves a Lyapunov equation of the closed loop.

        Factoring that loop costs five times as much as a correction. So a factored `form` is kept,
        as in the chord method, while the loop drifts so little from it that convergence is fast.
        """
        K, R_eff = self._gain(B, P)
        residual, previous, drift = self._residual(P, K, R_eff), math.inf, 0.0
        if small.norm(residual) < self._proven_below and small.is_positive_definite(P):
            return Regulator(B, P, K, R_eff, self.A, self.N, self.discrete)
        while form is not None or max_factorizations:
            if fresh := form is None:
                form, drift = stable_schur(self.A - B.dot(K), self.discrete), 0.0
                max_factorizations -= 1
            assert form is not None
            step = form.cost_to_go(residual)
            P = P + step
            K, R_eff = self._gain(B, P)
            size = relative_size(step, P, self._floor)
            # The error that is left is about size * rate, where true Newton steps have rate = size.
            rate = size if fresh else size / previous
            if isinstance(form, Eigenform):
                drift = form.error(self.A - B @ K)
                keep, rate = rate < SLOW, rate or max(drift, size)
            else:
                # An old Schur form is worth keeping if three more corrections would finish.
                drift, keep = drift + size, size < 3 * self._accuracy**0.25 and rate < SLOW**2
            at_rounding = fresh and ACCEPTABLE > size > SLOW * previous
            if (drift < MAX_DRIFT and size * rate < self._accuracy) or at_rounding:
                error = max(self._accuracy, size if at_rounding else 0.0)
                return Regulator(B, P, K, R_eff, self.A, self.N, self.discrete, error, form, drift)
            residual, previous = self._residual(P, K, R_eff), size
            form = form if keep else None
        raise LinAlgError("Newton's method did not converge")
