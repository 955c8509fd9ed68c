"""The modes of a loop of few channels around a system whose own modes are known.

In those modes the loop's matrix is F = diag(poles) + b c', where b and c have a column for each of
r channels. Its eigenvalues are the roots s of the determinant of the return difference

    Phi(s) = I - sum_j c_j b_j' / (s - pole_j).

Aberth's iteration finds them all in O(n^2 r^2) operations, where a Schur form takes 25 n^3. With
Phi(s) u = 0 the right eigenvector is x_j = b_j' u / (s - pole_j), and the left one is its dual.
"""

from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array
from .aberth import settle, solve_each
from .boundary import ROUNDING, excess, margin
from .eigenform import Eigenform, packed
from .modes import balancing
from .spectrum import Spectrum, apart, diagonalize, rigid_modes
from .work import MEDIUM_ORDER

COMPLETE = 1e-4  # the error that is accepted in the sum of a state's participation factors
# A rigid mode has too few eigenvectors. So it is given a spring, at this share of its own scale,
# which one more channel of feedback takes away again exactly.
SPRING = 1e-2


def pays(states: int, channels: int) -> bool:
    """Whether a loop's modes are found faster from the open loop's than by a Schur form."""
    return states >= MEDIUM_ORDER and channels**2 <= states / 2


class OpenLoop:
    """A real matrix in its modes, to close many loops around. LinAlgError if it has too few."""

    def __init__(self, A: Array) -> None:
        rigid = rigid_modes(A)
        self._springs = np.zeros((2, len(A), len(rigid)))
        for channel, (i, j) in enumerate(rigid):
            self._springs[0, j, channel], self._springs[1, i, channel] = SPRING * A[i, j], 1
        self._spectrum = _modes(A - self._springs[0] @ self._springs[1].T if rigid else A)

    def closed(self, B: Array, C: Array, other: Array | None = None) -> "ClosedLoop":
        """The modes of A + B C or, beside another system's matrix, of diag(A, other) + B C."""
        padding = (0, 0), (0, len(B) - self._springs.shape[1]), (0, 0)
        into, out_of = np.pad(self._springs, padding)
        parts = [self._spectrum, *([_modes(other)] if other is not None and len(other) else [])]
        return ClosedLoop(parts, np.hstack([B, into]), np.vstack([C, out_of.T]))


class ClosedLoop:
    """The modes of a real block diagonal matrix plus B C. LinAlgError if they are not found.

    Of each conjugate pair, only the upper pole is kept.
    """

    def __init__(self, parts: list[Spectrum], B: Array, C: Array) -> None:
        self._parts, self._cuts = parts, np.cumsum([len(part.poles) for part in parts])[:-1]
        poles = apart(np.concatenate([part.poles for part in parts]))
        b, c = self._loads(B), self._readings(C)
        # The channels' units are evened out, which changes Phi only by a similarity.
        sizes = np.abs(c).T @ (np.abs(b) / (np.abs(poles) + np.abs(poles).mean())[:, None])
        if not np.isfinite(sizes).all():
            raise LinAlgError("the loop is not finite")
        units = balancing(sizes)[1]
        self._open, self._b, self._c = poles, b * units, c / units
        self._residues = (self._c[:, :, None] * self._b[:, None]).reshape(len(b), -1)
        self.poles = settle(self._guess(), self._step)

    def is_stable(self, discrete: bool) -> bool:
        """LinAlgError if a pole is too near the boundary to tell."""
        sizes = np.abs(self.poles)
        decay = -excess(self.poles, discrete)
        doubt = margin(2) * sizes + 10 * ROUNDING * sizes.max()
        if (decay < -doubt).any():
            return False
        if (decay > doubt).all():
            return True
        raise LinAlgError("a pole is within rounding of the stability boundary")

    def mean_square(self, B: Array, C: Array, discrete: bool) -> float:
        """The mean of |C x|^2 under unit white noise through B, as a sum over pairs of modes.

        LinAlgError if its terms cancel so far that it has under two digits.
        """
        s, halves = self.poles, np.where(self.poles.imag, 1, 0.5)[:, None]
        right, left, errors = self._eigenvectors
        loads, readings = left @ self._loads(B) * halves, right @ self._readings(C)
        total = error = 0.0
        for t, b, c in ((s, loads, readings), (s.conj(), loads.conj(), readings.conj())):
            kernel = 1 - s[:, None] * t if discrete else -s[:, None] - t
            terms = (loads @ b.T) * (readings @ c.T) / kernel
            total, error = total + 2 * terms.sum().real, error + 4 * (errors @ np.abs(terms)).sum()
        if not error <= 1e-2 * total:
            raise LinAlgError("the modes' terms cancel")
        return float(total)

    def eigenform(self, discrete: bool) -> Eigenform:
        modal = np.vsplit(self._eigenvectors[0].T, self._cuts)
        vectors = np.vstack([part.V @ own for part, own in zip(self._parts, modal)])
        # Dividing by the largest entry makes the eigenvector of a real pole real.
        vectors /= vectors[np.abs(vectors).argmax(axis=0), np.arange(len(self.poles))]
        return Eigenform(self.poles, packed(self.poles, vectors), discrete)

    def _loads(self, B: Array) -> Array:
        return np.vstack([part.W @ own for part, own in zip(self._parts, np.vsplit(B, self._cuts))])

    def _readings(self, C: Array) -> Array:
        rows = np.vsplit(C.T, self._cuts)
        return np.vstack([part.V.T @ own for part, own in zip(self._parts, rows)])

    def _return_difference(self, inverse_gaps: Array) -> Array:
        r = self._b.shape[1]
        return np.eye(r) - (inverse_gaps @ self._residues).reshape(-1, r, r)

    def _guess(self) -> Array:
        """Each pole, moved as it would be with the rest of the loop frozen, but not past others."""
        own = np.flatnonzero(self._open.imag >= 0)
        s = self._open[own]
        gaps = s[:, None] - self._open
        gaps[np.arange(len(s)), own] = np.inf
        np.reciprocal(gaps, out=gaps)
        u = solve_each(self._return_difference(gaps), self._c[own, :, None])[:, :, 0]
        shifts = (self._b[own] * u).sum(axis=1)
        spacing = 1 / np.abs(gaps.view(float)).max(axis=1)
        most = np.maximum(spacing, 1e-3 * np.abs(s)) / 3
        shifts *= most / np.maximum(np.abs(shifts), most)
        return s + np.where(s.imag, shifts, shifts.real)

    def _step(self, roots: Array, moving: Array) -> tuple[Array, Array]:
        """See `settle`. It is Newton's, on the characteristic polynomial less the other roots."""
        s = roots[moving]
        near = np.reciprocal((s + 1e-15 * np.abs(s) + 1e-100)[:, None] - self._open)
        Phi, growth = self._return_difference(near), near.sum(axis=1)
        to_pole = 1 / np.abs(near.view(float)).max(axis=1)
        slope = (np.square(near, out=near) @ self._residues).reshape(Phi.shape)
        gaps = np.subtract(s[:, None], roots, out=near)
        gaps[np.arange(len(s)), moving] = np.inf
        repulsion = np.reciprocal(gaps, out=gaps)
        growth += np.einsum("kii->k", solve_each(Phi, slope)) - repulsion.sum(axis=1)
        # An eigenvector is only as accurate as its root's distance from the nearest pole.
        to_root = 1 / np.abs(repulsion.view(float)).max(axis=1)
        return s - 1 / growth, np.minimum(to_root / 10, np.maximum(to_pole, margin(2) * np.abs(s)))

    @cached_property
    def _eigenvectors(self) -> tuple[Array, Array, Array]:
        """For each pole a row x of right ones, a row y of left ones with y'x = 1, and its error."""
        s, b, c = self.poles, self._b, self._c
        gaps = s[:, None] - self._open
        nearest = np.abs(gaps).argmin(axis=1)
        close = np.abs(gaps[np.arange(len(s)), nearest]) <= margin(2) * np.abs(s)
        # A root this close to a pole has too few digits of their distance, so that pole's term
        # goes to the right-hand side. Elsewhere Phi is singular to rounding, and any right-hand
        # side gives its null vector.
        own = np.flatnonzero(close), nearest[close]
        gaps[own] = np.inf
        Phi = self._return_difference(np.reciprocal(gaps, out=gaps))
        anything = np.random.default_rng(0).standard_normal(b.shape[1])
        vectors = []
        for matrices, source, rows in ((Phi, c, b), (Phi.swapaxes(1, 2), b, c)):
            sides = np.where(close[:, None], source[nearest], anything)
            vectors.append(solve_each(matrices, sides[:, :, None])[:, :, 0] @ rows.T * gaps)
            vectors[-1][own] = 1
        right, left = vectors
        left /= np.einsum("kj,kj->k", left, right)[:, None]
        # Each state's participation factors sum to 1, unless a mode is missing or inaccurate.
        factors = left * right
        shares = np.where(s.imag, 1, 0.5) @ factors
        conjugates = np.arange(len(b)) + np.sign(self._open.imag).astype(int)
        misses = np.abs(shares + shares[conjugates].conj() - 1)
        if not misses.max() < COMPLETE:
            raise LinAlgError("the closed loop's modes are not complete")
        return right, left, np.abs(factors) @ (misses + ROUNDING)


def _modes(A: Array) -> Spectrum:
    if (spectrum := diagonalize(A)) is None:
        raise LinAlgError("the matrix has too few eigenvectors")
    return spectrum
