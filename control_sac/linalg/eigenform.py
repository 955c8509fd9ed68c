"""Lyapunov equations of a real matrix whose eigenvectors are known: a division, entry by entry.

Of each conjugate pair only the upper pole is kept. The real and imaginary parts of its eigenvector
sit in adjacent columns, so every product is a real one, and a view makes its result complex.
"""

import numpy as np

from .._types import Array
from . import small

# Turns what multiplies w and conj(w) into what multiplies w's real and imaginary parts.
_PARTS = np.array([[0.5, 0.5], [0.5j, -0.5j]])


def packed(poles: Array, columns: Array) -> Array:
    """Complex columns, one a pole, as LAPACK holds them: two real ones, or one for a real pole."""
    return np.ascontiguousarray(columns).view(float)[:, _used(poles)]


class Eigenform:
    """A stable matrix, from its poles on and above the real axis and their `packed` eigenvectors.

    It stands in for a `Schur` form, but is only as accurate as they are well conditioned.
    """

    def __init__(self, poles: Array, basis: Array, discrete: bool) -> None:
        self.poles, self._discrete = poles, discrete
        self.inverse = small.inverse(basis)
        if 2 * len(poles) == len(basis):
            self._V, self._W = np.ascontiguousarray(basis), self.inverse
        else:
            used = _used(poles)
            self._V, self._W = np.zeros((len(basis), len(used))), np.zeros((len(used), len(basis)))
            self._V[:, used], self._W[used] = basis, self.inverse
        both = np.array([poles, poles.conj()]).T[:, :, None]
        self._kernel = _PARTS @ np.reciprocal(1 - both * poles if discrete else -both - poles)

    def coordinates(self) -> tuple[Array, Array, Array]:
        """The poles, the `packed` eigenvectors and their inverse, with the complex poles first."""
        real = np.flatnonzero(self.poles.imag == 0)
        pairs = np.flatnonzero(np.repeat(self.poles.imag, 2))
        places = np.r_[pairs, 2 * real]
        return self.poles[np.r_[pairs[::2] // 2, real]], self._V[:, places], self._W[places]

    def error(self, A: Array) -> float:
        """How far A is from this form, against its modes' rates of decay. Below 1, A is stable."""
        E = self._W @ (A @ self._V - (self._V.view(complex) * self.poles).view(float))
        decay = 1 - np.abs(self.poles) if self._discrete else -self.poles.real
        scale = np.repeat(decay, 2) ** -0.5
        return small.norm(E * scale * scale[:, None])

    def cost_to_go(self, S: Array) -> Array:
        """P with A'P + PA + S = 0, or A'PA - P + S = 0."""
        return _solve(S, self._V, self._W, self._kernel[:, 0], self._kernel[:, 1])

    def covariance(self, S: Array) -> Array:
        """G with AG + GA' + S = 0, or AGA' - G + S = 0."""
        kernel = self._kernel.conj()
        return _solve(S, self._W.T, self._V.T, kernel[:, 0], -kernel[:, 1])

    def responses(self, p: Array, k: Array, i: Array, j: Array, rows: Array) -> Array:
        """The stack of `rows @ cost_to_go(p_i k_j' + k_j p_i')`, for rows i of p and j of k.

        The sum over modes splits into a part for p and a part for k, which many pairs share.
        """
        size = len(self._W)
        modal = np.concatenate([p, k]).dot(self._V).view(complex)[:, None]
        weights = modal * rows.dot(self._W.T).view(complex).conj()
        sums = weights.view(float).reshape(-1, size).dot(self._kernel.view(float).reshape(size, -1))
        sums, j = sums.view(complex).reshape(weights.shape), j + len(p)
        products = sums[i] * modal[j] + sums[j] * modal[i]
        return products.view(float).reshape(-1, size).dot(self._W).reshape(len(i), *rows.shape)


def _used(poles: Array) -> Array:
    """Which of the eigenvectors' real and imaginary parts are not zero."""
    used = np.ones(2 * len(poles), bool)
    used[1::2] = poles.imag
    return used


def _solve(S: Array, V: Array, W: Array, mean: Array, skew: Array) -> Array:
    modal = V.T @ S @ V
    real, imag = modal.view(complex)[::2], modal.view(complex)[1::2]
    real[:], imag[:] = real * mean + imag * skew, imag * mean - real * skew
    X = W.T @ modal @ W
    return (X + X.T) / 2
