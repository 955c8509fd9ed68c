"""A solved Riccati equation, with the factored closed loop that its Lyapunov equations share."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._types import Array
from . import kronecker, slicot, small
from .eigenform import Eigenform
from .lyapunov import Schur
from .smith import Powers

Form: TypeAlias = Schur | Eigenform | Powers  # a closed loop, factored for Lyapunov equations

ACCURACY = 1e-12  # relative error in P that corrections aim for, unless told otherwise
FLOOR = 1e-6  # the share of P's largest diagonal entry below which another is not held to that
# On fewer states a Hessian's Lyapunov equations are quicker by `kronecker.py`: twice as quick on 8.
EIGENFORM_FROM = 12
# A Schur form's rounding is that of the fastest pole, and swamps the slow modes' covariance. Beyond
# this ratio of fast to slow, a step of iterative refinement follows.
STIFF = 1e5


@dataclass(slots=True)
class Regulator:
    """The optimal state feedback u = -K x for one B."""

    B: Array
    P: Array
    K: Array
    R_eff: Array  # the weight on an error in u: R, or R + B'PB in discrete time
    A: Array
    N: Array | None
    discrete: bool
    error: float = ACCURACY  # of P, relative: an estimate
    _form: Form | None = None  # of the closed loop, some corrections ago
    _drift: float = 0.0  # the relative error that this leaves in a Lyapunov solution
    misses: int = 0  # solutions in a row, up to this one, that needed a Schur form
    problem: Any = None  # the caller's own record of the equation

    @property
    def closed_loop(self) -> Array:
        return self.A - self.B.dot(self.K)

    @property
    def form(self) -> Form:
        if self._form is None:
            self._form = Schur(self.closed_loop, self.discrete)
        return self._form

    @property
    def has_eigenform(self) -> bool:
        return isinstance(self._form, Eigenform)

    def responses(self, p: Array, k: Array, i: Array, j: Array, rows: Array) -> Array:
        """The stack of `rows @ X`, for the closed loop's cost-to-go X of each p_i k_j' + k_j p_i'.

        It is right to a few digits, which is enough for a Hessian.
        """
        if len(self.A) < EIGENFORM_FROM:
            p, k = p.take(i, 0), k.take(j, 0)
            return kronecker.responses(self.closed_loop, p, k, rows, self.discrete)
        form = self.form if isinstance(self.form, Eigenform) else self.form.eigenform()
        return form.responses(p, k, i, j, rows)

    def covariance(self, source: Array) -> Array:
        """The closed loop's stationary covariance when driven by noise of intensity `source`."""
        if self._form is None and len(self.A) < EIGENFORM_FROM:  # no Hessian will ask for a form
            return slicot.lyapunov(self.closed_loop, None, source, self.discrete, transpose=True)
        G, error = self.form.covariance(source), self._drift
        if isinstance(self.form, Schur) and self.form.stiffness > STIFF:
            error = 1.0
        for _ in range(6):
            # A gradient can be a small difference of G's entries, so G must be nearly exact.
            if error < 100 * min(self.error, 1e-8):
                return G
            A = self.closed_loop
            AG = A @ G
            step = self.form.covariance(source + (AG @ A.T - G if self.discrete else AG + AG.T))
            G = G + step
            error = 10 * self._drift * relative_size(step, G, FLOOR)
        return Schur(self.closed_loop, self.discrete, balance=True).covariance(source)

    def error_in(self, G: Array, Q: Array) -> float:
        """The error to expect in tr(P S), where G is the closed loop's covariance under S.

        A residual E in the Riccati equation changes that trace by tr(G E). Beyond the residual that
        is seen, each term of the equation hides a rounding error of its own size times eps.
        """
        A, P, gain = self.A, self.P, self.K.T @ self.R_eff @ self.K
        PA, sizes = P @ A, np.abs(P) @ np.abs(A)
        change = A.T @ PA - P if self.discrete else PA + PA.T
        sizes = np.abs(A.T) @ sizes if self.discrete else sizes
        coupling = np.abs(P) @ np.abs(self.B) @ np.abs(self.K)
        rounding = np.finfo(float).eps * small.norm(G * (sizes + coupling + np.abs(Q)))
        return abs(np.vdot(G, change + Q - gain)) + 2 * rounding


def relative_size(step: Array, P: Array, floor: float) -> float:
    """The size of a correction, measured on the diagonal so that the states' units cancel."""
    scale = np.abs(P.diagonal())
    return float((np.abs(step.diagonal()) / (scale + (floor * scale.max() + 1e-300))).max())
