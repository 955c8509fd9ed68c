"""Stabilizing solutions of the algebraic Riccati equation, each one verified.

    continuous:  A'P + PA - K'RK + Q = 0,            K = R^-1 (B'P + N')
    discrete:    A'PA - P - K'(R + B'PB)K + Q = 0,   K = (R + B'PB)^-1 (B'PA + N')

A guess comes from a nearby solution or from a direct solver, and is accepted on either of two
proofs. If P is positive definite and the residual is below eps times Q, then P is a Lyapunov
function of the closed loop, and its relative error is below eps. Otherwise Newton's method corrects
P until the correction is negligible and the closed loop's own Schur form is stable. That form then
serves the Lyapunov equation of the gradient too.

On a few states `a.dot(b)` takes half the time of `a @ b`, so the hot path is written with it.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError

from . import Array, slicot, small
from .lyapunov import Schur, stable_schur

ACCURACY = 1e-12  # relative error in P that corrections aim for, unless told otherwise
PROVEN = 1e-10  # a bound on it that spares them: the error itself is far smaller
ACCEPTABLE = 1e-6  # and what is accepted where rounding allows no better
WARM_FROM = 22  # on fewer states one direct solution costs less than a few corrections


@dataclass(slots=True)
class Regulator:
    """The optimal state feedback u = -K x for one B."""

    B: Array
    P: Array
    K: Array
    effort: Array  # the weight on an error in u: R, or R + B'PB in discrete time
    A: Array
    N: Array | None
    discrete: bool
    error: float = ACCURACY  # of P, relative: an estimate
    _schur: Schur | None = None  # of the closed loop, some corrections ago
    _drift: float = 0.0  # the relative size of those corrections

    @property
    def closed_loop(self) -> Array:
        return self.A - self.B.dot(self.K)

    @property
    def schur(self) -> Schur:
        if self._schur is None:
            self._schur = Schur(self.closed_loop, self.discrete)
        return self._schur

    def covariance(self, source: Array) -> Array:
        """The closed loop's stationary covariance when driven by noise of intensity `source`."""
        G, error = self.schur.covariance(source), self._drift
        for _ in range(6):
            if error < 1e4 * min(self.error, 1e-10):
                return G
            A = self.closed_loop
            AG = A @ G
            step = self.schur.covariance(source + (AG @ A.T - G if self.discrete else AG + AG.T))
            G = G + step
            error = 10 * self._drift * _relative_size(step, G, 1e-6)
        return Schur(self.closed_loop, self.discrete, balance=True).covariance(source)


class Riccati:
    """The equation for fixed A and weights, to be solved for many B.

    Corrections are measured against each diagonal entry of P, or `floor` times the largest.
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
    ) -> None:
        self.A, self.Q, self.R, self.N, self.discrete = A, Q, R, N, discrete
        self._R_inverse = small.solve(R, np.eye(len(R)))
        self._floor, self._accuracy = floor, accuracy
        self._proven_below = 0.0
        if N is None and len(Q) < WARM_FROM:
            self._proven_below = PROVEN * np.linalg.eigvalsh(Q)[0]

    def solve(self, B: Array, near: Regulator | None = None) -> Regulator:
        """The regulator for B, starting from `near` if given. LinAlgError if none stabilizes."""
        if near is None or len(self.A) < WARM_FROM:
            return self.solve_from(B, None)
        # The old Schur form gives the first-order change in P for the price of one substitution.
        residual = self._residual(near.P, *self._gain(B, near.P))
        return self.solve_from(B, near.P + near.schur.cost_to_go(residual))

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
                size = _relative_size(step, P, self._floor)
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


def _relative_size(step: Array, P: Array, floor: float) -> float:
    """The size of a correction, measured on the diagonal so that the states' units cancel."""
    scale = np.abs(P.diagonal())
    return float((np.abs(step.diagonal()) / (scale + (floor * scale.max() + 1e-300))).max())
