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

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError

from . import Array, slicot, small
from .eigenform import Eigenform
from .lyapunov import stable_schur
from .regulator import ACCURACY, Regulator, relative_size
from .secular import SecularEquation, Spectrum

PROVEN = 1e-10  # a bound on P's relative error that spares corrections: the error is far smaller
ACCEPTABLE = 1e-6  # the error that is accepted where rounding allows no better
WARM_FROM = 22  # on fewer states one direct solution costs less than a few corrections
MAX_DRIFT = 0.5  # of a closed loop from its eigenform. Below 1 it is stable


class Riccati:
    """The equation for fixed A and weights, to be solved for many B.

    Corrections are measured against each diagonal entry of P, or `floor` times the largest.
    Given A's `spectrum`, the secular equation is tried first.
    """

    def __init__(
        self,
        A: Array,
        Q: Array,
        R: Array,
        N: Array | None,
        discrete: bool,
        floor: float = 1e-6,
        accuracy: float = ACCURACY,
        spectrum: Spectrum | None = None,
    ) -> None:
        self.A, self.Q, self.R, self.N, self.discrete = A, Q, R, N, discrete
        self._R_inverse = small.inverse(R)
        self._floor, self._accuracy = floor, accuracy
        self._secular = spectrum and SecularEquation(spectrum, Q, R, N, discrete)
        self._proven_below = 0.0
        if N is None and len(Q) < WARM_FROM:
            self._proven_below = PROVEN * np.linalg.eigvalsh(Q)[0]

    def solve(self, B: Array, near: Regulator | None = None) -> Regulator:
        """The regulator for B, starting from `near` if given. LinAlgError if none stabilizes."""
        misses = near.misses if near else 0
        # Where the secular equation keeps failing, it is tried ever more rarely.
        if self._secular and not misses & (misses + 1):
            with contextlib.suppress(LinAlgError):
                return self._refine(B, *self._secular.solve(B, near.form.poles if near else None))
        regulator = self.solve_from(B, self._predict(B, near))
        regulator.misses = misses + 1
        return regulator

    def solve_from(self, B: Array, guess: Array | None) -> Regulator:
        """The regulator for B from a guess at P, or by the direct solvers if that fails."""
        if not np.count_nonzero(B):
            return self._correct(B, np.zeros_like(self.Q), max_factorizations=4)
        if guess is not None:
            try:
                return self._correct(B, guess, max_factorizations=4)
            except LinAlgError:
                pass
        for solver in (self._by_slycot, self._by_scipy, self._by_doubling)[: 2 + self.discrete]:
            try:
                return self._correct(B, solver(B), max_factorizations=12)
            except (LinAlgError, ValueError):
                continue
        raise LinAlgError("the Riccati equation has no stabilizing solution")

    def _predict(self, B: Array, near: Regulator | None) -> Array | None:
        """P to first order, which the old closed loop's form gives for one substitution."""
        if near is None or len(self.A) < WARM_FROM:
            return None
        return near.P + near.form.cost_to_go(self._residual(near.P, *self._gain(B, near.P)))

    def _gain(self, B: Array, P: Array) -> tuple[Array, Array]:
        BP = B.T.dot(P)
        coupling = BP.dot(self.A) if self.discrete else BP
        if self.N is not None:
            coupling = coupling + self.N.T
        if self.discrete:
            effort = self.R + BP.dot(B)
            return small.solve(effort, coupling), effort
        return self._R_inverse.dot(coupling), self.R

    def _residual(self, P: Array, K: Array, effort: Array) -> Array:
        PA = P.dot(self.A)
        change = self.A.T.dot(PA) - P if self.discrete else PA + PA.T
        return change + self.Q - K.T.dot(effort.dot(K))

    def _correct(self, B: Array, P: Array, max_factorizations: int) -> Regulator:
        """Newton's method, keeping a Schur form for as long as it converges fast."""
        K, effort = self._gain(B, P)
        residual, previous = self._residual(P, K, effort), math.inf
        if small.norm(residual) < self._proven_below and small.is_positive_definite(P):
            return Regulator(B, P, K, effort, self.A, self.N, self.discrete)
        for _ in range(max_factorizations):
            schur, drift = stable_schur(self.A - B.dot(K), self.discrete), 0.0
            while True:
                step = schur.cost_to_go(residual)
                P = P + step
                K, effort = self._gain(B, P)
                size = relative_size(step, P, self._floor)
                rate = size / previous if drift else size
                at_noise = ACCEPTABLE > size > previous / 4 and not drift
                drift, previous = drift + size, size
                if size * rate < self._accuracy or at_noise:
                    error = max(self._accuracy, size if at_noise else 0.0)
                    return Regulator(
                        B, P, K, effort, self.A, self.N, self.discrete, error, schur, drift
                    )
                residual = self._residual(P, K, effort)
                # After a large correction the closed loop is too far from its Schur form.
                if not (size < 3 * self._accuracy**0.25 and rate < 0.05):
                    break
        raise LinAlgError("Newton's method did not converge")

    def _refine(self, B: Array, form: Eigenform, K: Array) -> Regulator:
        """Newton's method from a nearly optimal gain, in its closed loop's eigenvectors."""
        weight = self.Q + K.T @ self.R @ K
        P = form.cost_to_go(weight if self.N is None else weight - self.N @ K - K.T @ self.N.T)
        K, effort = self._gain(B, P)
        previous = math.inf
        for _ in range(4):
            step = form.cost_to_go(self._residual(P, K, effort))
            P = P + step
            K, effort = self._gain(B, P)
            size, drift = relative_size(step, P, self._floor), form.error(self.A - B @ K)
            rate = max(drift, size) if previous == math.inf else size / previous
            if drift < MAX_DRIFT and size * rate < self._accuracy:
                return Regulator(
                    B, P, K, effort, self.A, self.N, self.discrete, self._accuracy, form, drift
                )
            if not size < previous / 4:
                break
            previous = size
        raise LinAlgError("the eigenvectors are too inaccurate")

    def _without_cross_term(self, B: Array) -> tuple[Array, Array, Array]:
        """A, B R^-1 B' and Q of the same equation with N = 0."""
        G = B.dot(self._R_inverse).dot(B.T)
        if self.N is None:
            return self.A, G, self.Q
        feedback = self._R_inverse @ self.N.T
        return self.A - B @ feedback, G, self.Q - self.N @ feedback

    def _by_slycot(self, B: Array) -> Array:
        if self.discrete:
            return slicot.discrete_riccati(self.A, B, self.Q, self.R, self.N)
        return slicot.continuous_riccati(*self._without_cross_term(B))

    def _by_scipy(self, B: Array) -> Array:
        """Slower, but balances the pencil, which badly scaled plants need."""
        solver = la.solve_discrete_are if self.discrete else la.solve_continuous_are
        return solver(self.A, B, self.Q, self.R, s=self.N)

    def _by_doubling(self, B: Array) -> Array:
        """Needs no ordering of eigenvalues, which fails for poles near the unit circle."""
        A, G, P = self._without_cross_term(B)
        for _ in range(64):
            inverse = np.linalg.inv(np.eye(len(A)) + G @ P)
            P, G, A = P + A.T @ P @ inverse @ A, G + A @ inverse @ G @ A.T, A @ inverse @ A
            if not np.vdot(A, A) > 1e-30:
                break
        return (P + P.T) / 2
