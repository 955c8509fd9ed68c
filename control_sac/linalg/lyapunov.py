"""Lyapunov equations that share one real Schur form."""

import contextlib
import math

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._types import Array
from . import slicot, small
from .boundary import margin
from .eigenform import Eigenform
from .work import LARGE_ORDER

# The change d that splits a repeated pole, relative to the rates of decay. It leaves eigenvectors
# of condition 1 / d at worst, so Lyapunov solutions err by d + eps / d^2. This d is the best.
SPLIT = np.finfo(float).eps ** (1 / 3)


class NotStable(LinAlgError):
    """A matrix has a pole on or beyond the stability boundary, for all that rounding tells."""


def real_schur(A: Array) -> tuple[Array, Array, Array, Array]:
    """T, Z and the eigenvalues' real and imaginary parts, with A = Z T Z'."""
    work = 100 * len(A) if len(A) > 30 else 3 * len(A)
    T, _, real, imag, Z, _, _ = small.checked(lapack.dgees(lambda *_: None, A, lwork=work))
    return T, Z, real, imag


class Schur:
    """A stable matrix, factored once for any number of Lyapunov equations.

    The factorization costs 25 n^3 operations and each equation 5 n^3. Balancing first makes the
    solutions accurate whatever the states' units.
    """

    stiffness = 0.0  # its norm over its slowest rate of decay, once `stable_schur` has seen them

    def __init__(self, A: Array, discrete: bool, balance: bool = False) -> None:
        self._units = self._scale = None
        if balance:
            A, _, _, units, _ = small.checked(lapack.dgebal(A, scale=1, permute=0))
            self._units = units[:, None]
            self._scale = self._units * units
        self.T, self._Z, self.real, self.imag = real_schur(A)
        self._discrete = discrete

    @property
    def poles(self) -> Array:
        """The eigenvalues on and above the real axis."""
        return (self.real + 1j * self.imag)[self.imag >= 0]

    def cost_to_go(self, S: Array) -> Array:
        """P with A'P + PA + S = 0, or A'PA - P + S = 0."""
        if self._scale is None:
            return self._solve(S, transpose=False)
        return self._solve(S * self._scale, transpose=False) / self._scale

    def covariance(self, S: Array) -> Array:
        """G with AG + GA' + S = 0, or AGA' - G + S = 0."""
        if self._scale is None:
            return self._solve(S, transpose=True)
        return self._solve(S / self._scale, transpose=True) * self._scale

    def eigenform(self) -> Eigenform:
        """The same matrix in its eigenvectors or, if it has too few, a matrix close to it.

        Equal lags in series that the feedback does not reach form a Jordan block. A small random
        change splits its pole (Davies, "Approximate diagonalization", 2007).
        """
        with contextlib.suppress(LinAlgError):
            form = self._diagonalized(self.T)
            inverse = form.inverse if self._units is None else form.inverse * self._units.T
            if small.norm(inverse) < 1 / SPLIT:
                return form
        root = np.sqrt(np.abs(1 - np.hypot(self.real, self.imag) if self._discrete else self.real))
        change = np.random.default_rng(0).standard_normal(self.T.shape) * root * root[:, None]
        return self._diagonalized(self.T + SPLIT * change)

    def _diagonalized(self, T: Array) -> Eigenform:
        real, imag, _, vectors, _ = small.checked(lapack.dgeev(T, compute_vl=0))
        basis = self._Z.dot(vectors) if self._units is None else self._Z.dot(vectors) * self._units
        return Eigenform((real + 1j * imag)[imag >= 0], basis, self._discrete)

    def _solve(self, S: Array, transpose: bool) -> Array:
        T, Z = self.T, self._Z
        if self._discrete or len(T) < LARGE_ORDER:
            return slicot.lyapunov(T, Z, S, self._discrete, transpose)
        # Halving a large triangular equation, so that BLAS does the work, beats substitution.
        if transpose:
            T, Z = transposed_schur(T, Z)
        X = Z @ triangular_lyapunov(T, Z.T @ S @ Z) @ Z.T
        return (X + X.T) / 2


def stable_schur(A: Array, discrete: bool) -> Schur:
    """The balanced Schur form of A. `NotStable` unless A is stable by more than rounding."""
    if not math.isfinite(np.vdot(A, A)):
        raise LinAlgError("the closed loop is not finite")
    schur = Schur(A, discrete, balance=True)
    decay = 1 - np.hypot(schur.real, schur.imag).max() if discrete else -schur.real.max()
    norm = lapack.dlange("1", schur.T)
    if not decay > margin() * norm:
        raise NotStable("the closed loop is not stable")
    schur.stiffness = norm / decay
    return schur


def transposed_schur(T: Array, Z: Array) -> tuple[Array, Array]:
    """The Schur form of A' from that of A: reversing the order makes T' upper triangular."""
    return np.asfortranarray(T[::-1, ::-1].T), np.asfortranarray(Z[:, ::-1])


def triangular_lyapunov(T: Array, S: Array) -> Array:
    """X with T'X + XT + S = 0 for T in real Schur form. X overwrites the symmetric S."""
    if len(T) <= 48:
        return _triangular_sylvester(T, T, S)
    k = _middle(T)
    X11 = triangular_lyapunov(T[:k, :k], S[:k, :k])
    S[:k, k:] += X11 @ T[:k, k:]
    X12 = _triangular_sylvester(T[:k, :k], T[k:, k:], S[:k, k:])
    S[k:, :k] = X12.T
    coupling = T[:k, k:].T @ X12
    S[k:, k:] += coupling + coupling.T
    triangular_lyapunov(T[k:, k:], S[k:, k:])
    return S


def _triangular_sylvester(T: Array, U: Array, S: Array) -> Array:
    """X with T'X + XU + S = 0 for T and U in real Schur form. X overwrites S."""
    if max(S.shape) <= 48:
        X, scale, _ = small.checked(lapack.dtrsyl(T, U, S, trana="T"))
        S[:] = X / -scale
    elif len(T) < len(U):
        _triangular_sylvester(U, T, S.T)
    else:
        k = _middle(T)
        S[k:] += T[:k, k:].T @ _triangular_sylvester(T[:k, :k], U, S[:k])
        _triangular_sylvester(T[k:, k:], U, S[k:])
    return S


def _middle(T: Array) -> int:
    """Where to halve T without cutting the 2 x 2 block of a complex pair."""
    k = len(T) // 2
    return k + int(T[k, k - 1] != 0)
