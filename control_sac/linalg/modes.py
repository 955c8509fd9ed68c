"""The modes that a stabilizing controller must move, and the Hautus test of whether it can."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._types import Array
from . import boundary
from .small import TINY

# All relative to the norm of the balanced matrix. A repeated pole is computed as a cluster, of
# radius eps^(1/k) for a Jordan chain of length k, whose mean is accurate.
NEAR_BOUNDARY = boundary.margin(4)  # poles that may belong to a cluster on the stability boundary
ON_BOUNDARY = 1e-12  # such a mean, or a simple pole, unless it is very badly conditioned
NULL = 1e-11  # a singular value that counts as zero
MISSED = 1e-7  # a mode's reach below which it counts as missed


class Mode(NamedTuple):
    pole: complex
    multiplicity: int  # geometric: the fewest devices that can reach it
    reach: float  # from 0, for a mode that the devices miss, to about 1
    direction: Array  # its left eigenvector that they reach least


def growth(poles: Array, discrete: bool) -> Array:
    """How far each pole lies beyond the stability boundary, relative to the spectrum's size."""
    return np.abs(poles) - 1 if discrete else poles.real / (np.abs(poles).max() or 1.0)


def balancing(A: Array) -> tuple[Array, Array]:
    """A in units x / d that even out its rows and columns, and d."""
    balanced, (units, _) = la.matrix_balance(A, permute=False, separate=True)
    return balanced, units


def real_unstable(A: Array, discrete: bool) -> tuple[Array, Array]:
    """The left and right eigenvectors of A's real poles that are not stable, by rising pole.

    Each pair's signs make its inner product positive.
    """
    poles, left, right = la.eig(A, left=True)
    modes = np.flatnonzero((growth(poles, discrete) > -ON_BOUNDARY) & (poles.imag == 0))
    modes = modes[np.argsort(poles.real[modes])]
    left, right = left[:, modes].real, right[:, modes].real
    return left, right * np.sign((left * right).sum(axis=0))


def unstable_part(A: Array, discrete: bool, margin: float) -> tuple[Array, Array]:
    """T and an orthonormal U with U'A = T U', for the poles that are not stable by the margin."""
    edge = 1 - margin if discrete else -margin * (la.norm(A, 1) or 1.0)
    T, U, count = la.schur(A.T, sort=lambda re, im: (np.hypot(re, im) if discrete else re) > edge)
    return T[:count, :count].T, U[:, :count]


def least_reached(A: Array, B: Array, discrete: bool, boundary_only: bool = False) -> Mode | None:
    """The mode of A, unstable or on the boundary, that the columns of B reach least, if any."""
    A, units = balancing(A)
    B, size = B / units[:, None], la.norm(A, 1) or 1.0
    T, U = unstable_part(A, discrete, NEAR_BOUNDARY)
    if not len(T):
        return None
    poles = la.eigvals(T)
    B = U.T @ (B / np.maximum(la.norm(B, axis=0), TINY))
    # On a stiff plant the widest cluster would swallow slow modes that are distinct.
    widths = boundary.margin(5) * size, boundary.margin(5) ** 2 * size
    centers = [poles[np.abs(poles - pole) < width].mean() for width in widths for pole in poles]
    modes = []
    for pole in dict.fromkeys([*centers, *poles]):
        excess = abs(pole) - 1 if discrete else pole.real / size
        if pole.imag < 0 or excess < -ON_BOUNDARY or (boundary_only and excess > ON_BOUNDARY):
            continue
        parts = [part * (abs(part) > ON_BOUNDARY * size) + 0.0 for part in (pole.real, pole.imag)]
        left, distances, _ = la.svd(T - (pole if parts[1] else pole.real) * np.eye(len(T)))
        eigenvectors = left[:, distances < NULL * size]
        if multiplicity := eigenvectors.shape[1]:
            pulls = eigenvectors.conj().T @ B
            mixes, reaches, _ = la.svd(np.hstack([pulls, 0 * eigenvectors.T]), full_matrices=False)
            direction = U @ (eigenvectors @ mixes[:, -1]) / units
            modes.append(Mode(complex(*parts), multiplicity, reaches[-1], direction))
    return min(modes, key=lambda mode: (max(mode.reach, NULL), -mode.multiplicity), default=None)


def hidden_mode(A: Array, Q: Array, discrete: bool) -> Mode | None:
    """A mode on the stability boundary that the weight Q ignores, with its right eigenvector.

    The optimal regulator leaves such a mode where it is, so no stabilizing one is optimal.
    """
    mode = least_reached(A.T, Q, discrete, boundary_only=True)
    return mode if mode is not None and mode.reach <= NULL else None


def holds_set_points(A: Array, B: Array, n: int, discrete: bool) -> bool:
    """Whether B reaches all the integrators that follow the first n states, at steady state."""
    M = np.hstack([A[:, :n] - discrete * np.eye(len(A), n), B])
    for axis in (0, 1) * 4:  # the rank must not depend on units
        M = M / np.maximum(la.norm(M, axis=axis, keepdims=True), TINY)
    return bool(M.shape[1] >= len(M) and la.svdvals(M)[-1] > NULL)
