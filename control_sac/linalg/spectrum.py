"""A matrix's eigenvalues and eigenvectors, found block by block where it is block diagonal.

A structure in its modes is such a matrix, in whatever order its states are. Its eigenvectors are
then sparse, so that changing to them and back takes O(n^2) operations, and not O(n^3).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.sparse.csgraph import connected_components

from .._types import Array, Matrix
from .boundary import margin
from .modes import balancing
from .work import SMALL_ORDER

# The frequency that a held rigid mode gets, against its block's own scale. At 1e-2 a free beam's
# Riccati solutions take nearly twice as long. The condition of its eigenvalues is the inverse, and
# none that is worse is accepted: a Lyapunov solution errs by its square times the rounding.
SOFT = 1e-4


class Spectrum(NamedTuple):
    """A = V diag(poles) W. Each pole above the real axis is followed by its conjugate."""

    poles: Array
    V: Matrix
    W: Matrix

    @property
    def transposed(self) -> "Spectrum":
        return Spectrum(self.poles, self.W.T, self.V.T)

    def covariance(self, S: Array) -> Array:
        """G with AG + GA' + S = 0."""
        modal = self.W @ S @ self.W.T / -(self.poles[:, None] + self.poles)
        return (self.V @ modal @ self.V.T).real


def modal_blocks(A: Array) -> list[Array] | None:
    """If A's states are coupled at most in pairs: a row for each lone state, and for each pair."""
    if len(A) < SMALL_ORDER or np.count_nonzero(A) > 2 * len(A):
        return None
    _, labels = connected_components(sp.csr_array(A), directed=False)
    states = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[states]]
    if sizes.max() > 2:
        return None
    return [states[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def rigid_modes(A: Array) -> list[tuple[int, int]]:
    """The pairs of states, a position and its rate, that form Jordan blocks of a modal matrix."""
    pairs = next((rows for rows in modal_blocks(A) or () if rows.shape[1] == 2), ())
    ordered = [(i, j) if A[i, j] else (j, i) for i, j in pairs]
    return [(i, j) for i, j in ordered if A[j, i] == 0 and A[i, i] == A[j, j]]


def softly_held(A: Array) -> Array:
    """A with a soft spring and damper on each rigid mode, which gives it two eigenvectors."""
    if rigid := rigid_modes(A):
        A = A.copy()
    for i, j in rigid:
        A[j, i], A[j, j] = -(SOFT**2) * A[i, j], A[j, j] - SOFT * abs(A[i, j])
    return A


def eigenvalues(A: Array) -> Array:
    if (blocks := modal_blocks(A)) is None:
        return np.linalg.eigvals(A)
    return np.concatenate([np.linalg.eigvals(_stack(A, rows)).ravel() for rows in blocks])


def diagonalize(A: Array) -> Spectrum | None:
    """A's spectrum, unless its eigenvectors are too nearly dependent to compute with."""
    try:
        if (blocks := modal_blocks(A)) is None:
            return Spectrum(*_decomposed(*balancing(A)))
        parts = [_decomposed(*_balanced_blocks(_stack(A, rows))) for rows in blocks]
    except LinAlgError:
        return None
    poles = np.concatenate([part[0].ravel() for part in parts])
    places = np.argsort(np.concatenate([rows.ravel() for rows in blocks]))
    V, W = (sp.block_diag([_block_diagonal(part[k]) for part in parts], "csr") for k in (1, 2))
    return Spectrum(poles, V[places], W[:, places])


def apart(poles: Array) -> Array:
    """A `Spectrum`'s poles, with repeated ones moved left, each by another amount.

    The amounts are as large as rounding makes them in a double pole. That balances the error they
    cause against the cancellation that they spare.
    """
    upper = np.flatnonzero(poles.imag >= 0)
    upper = upper[np.argsort(np.abs(poles[upper]), kind="stable")]
    steps = margin(2) * np.maximum(np.abs(poles[upper]), SOFT * np.median(np.abs(poles)))
    is_first = np.r_[True, np.abs(np.diff(poles[upper])) > steps[1:] / 2]
    places, shifts = np.arange(len(upper)), np.zeros(len(poles))
    shifts[upper] = steps * (places - np.maximum.accumulate(places * is_first))
    return poles - np.where(poles.imag < 0, np.roll(shifts, 1), shifts)


def _stack(A: Array, rows: Array) -> Array:
    return A[rows[:, :, None], rows[:, None]]


def _block_diagonal(stack: Array) -> Matrix:
    return sp.bsr_array((stack, np.arange(len(stack)), np.arange(len(stack) + 1)))


def _balanced_blocks(stack: Array) -> tuple[Array, Array]:
    """As `balancing`, for a stack of 1 x 1 or 2 x 2 matrices."""
    above, below = np.abs(stack[:, 0, -1]), np.abs(stack[:, -1, 0])
    units = np.ones(stack.shape[:2])
    np.divide(below**0.5, above**0.5, out=units[:, -1], where=(above > 0) & (below > 0))
    return stack / units[:, :, None] * units[:, None], units


def _decomposed(balanced: Array, units: Array) -> tuple[Array, Array, Array]:
    """The poles, V and W of one balanced matrix or of a stack, in the original units."""
    poles, V = np.linalg.eig(balanced)
    W = np.linalg.inv(V)
    if not np.linalg.norm(W, axis=-1).max() < 1 / SOFT:
        raise LinAlgError("the eigenvectors are nearly dependent")
    return poles + 0j, V * units[..., None] + 0j, W / units[..., None, :] + 0j
