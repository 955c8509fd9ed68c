"""All stable roots of det Phi(s) at once, by Aberth's iteration, in O(n^2 m^2) operations a step.

    Phi(s) = R + Z(s) + Z(-s)',    Z(s) = sum_j c_j b_j' / (s - pole_j)

has n stable poles, and as many stable roots. Each root takes Newton's step on the determinant with
the poles and all other roots divided out. Roots come with their mirror images, -s and conj(s), so
only a quarter of them are computed.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array
from .boundary import ROUNDING
from .work import MAX_STEPS

SETTLED = 1e-4  # of the distance to the next root: a shorter step leaves an error of about its cube


def settle(upper: Array, step: Callable[[Array, Array], tuple[Array, Array]]) -> Array:
    """A real function's roots on and above the real axis, from a guess at each of them.

    `step` takes all the roots and the indices of those to move. It returns their new places, and
    their distances from the other roots.
    """
    paired = np.flatnonzero(upper.imag)
    roots = np.concatenate([upper, upper[paired].conj()])
    twins = np.arange(len(roots))  # the conjugate that follows each root, or else itself
    twins[paired] = twins[len(upper) :]
    moving = np.arange(len(upper))
    for count in range(MAX_STEPS):
        s = roots[moving]
        moved, room = step(roots, moving)
        if not np.isfinite(moved).all():
            break
        roots[twins[moving]], roots[moving] = moved.conj(), moved
        steps = np.abs(moved - s)
        unsettled = steps > SETTLED * room + ROUNDING * np.abs(s)
        moving, steps = moving[unsettled], steps[unsettled]
        if not len(moving):
            return _upper_half(roots)
        # A conjugate pair can never become two real roots, nor the reverse. So every few steps the
        # roots near the real axis are pushed off it, and all that still move lose their pairing.
        # That doubles their work, so it waits until few are left.
        if count % 4 == 3 and len(moving) * 40 < count * len(roots):
            roots[moving] += 0.3j * steps * (np.abs(roots[moving].imag) < 3 * steps)
            moving = np.union1d(moving, twins[moving])
            twins[moving] = moving
    raise LinAlgError("the roots did not settle")


class Determinant:
    """det Phi(s), from the rows c_j and b_j."""

    def __init__(self, R: Array, poles: Array, c: Array, b: Array) -> None:
        self._R, self._poles, self._c = R, poles, c
        self._residues = (c[:, :, None] * b[:, None]).reshape(len(b), -1)
        # How far each term alone would move its pole, to first order.
        self._pull = np.abs((c @ np.linalg.inv(R) * b).sum(axis=1))

    def roots(self, near: Array | None) -> Array:
        """The roots on and above the real axis, starting from `near` if given."""
        return settle(self._guess() if near is None else self._off_poles(near), self._step)

    def null_vectors(self, s: Array) -> tuple[Array, Array]:
        """A pole j for each root, and columns u with Phi(s) u = 0 and b_j' u = s - pole_j.

        A root may lie within rounding of a pole whose term is weak. Taking that term to the
        right-hand side avoids dividing by their distance.
        """
        gaps, decay = s[:, None] - self._poles, -self._poles.real
        reach = np.minimum(self._pull, decay) + 1e-6 * decay + ROUNDING * np.abs(self._poles)
        anchors = (np.abs(gaps) / reach).argmin(axis=1)
        gaps[np.arange(len(s)), anchors] = np.inf
        rest = self._R + self._sum(np.reciprocal(gaps), -np.reciprocal(s[:, None] + self._poles))
        return anchors, -solve_each(rest, self._c[anchors, :, None])[:, :, 0].T

    def _lone_shifts(self) -> Array:
        """How far left each pole would move if it were alone with its mirror image."""
        decay = -self._poles.real
        return np.sqrt(decay * (decay + 2 * self._pull)) - decay + 1e-6 * decay

    def _guess(self) -> Array:
        upper = self._poles.imag >= 0
        poles = self._poles[upper]
        # Under high gain m roots go far, and the rest stay among the poles.
        spacing = np.partition(np.abs(poles[:, None] - self._poles), 4, axis=1)[:, 4]
        return poles - np.minimum(self._lone_shifts()[upper], spacing / 4)

    def _off_poles(self, s: Array) -> Array:
        """The starting roots, moved away from poles whose residues have grown since.

        A mode that the devices missed has a root on its pole, where Phi(s) is then inaccurate.
        """
        gaps = np.abs(s[:, None] - self._poles)
        nearest = gaps.argmin(axis=1)
        least = SETTLED * np.minimum(self._pull, -self._poles.real)[nearest]
        return s - np.where(gaps[np.arange(len(s)), nearest] < least, 2 * least, 0)

    def _sum(self, near: Array, far: Array) -> Array:
        """For each row, the residues weighted by `near` and their transposes by `far`."""
        shape = -1, *self._R.shape
        mirrored = far.dot(self._residues).reshape(shape).swapaxes(1, 2)
        return near.dot(self._residues).reshape(shape) + mirrored

    def _step(self, roots: Array, moving: Array) -> tuple[Array, Array]:
        """Where the moving roots go, and their distances from other roots or the axis."""
        s = roots[moving]
        near = np.reciprocal(s[:, None] - self._poles + 1e-100)
        far = np.reciprocal(s[:, None] + self._poles)
        Phi, slope = self._R + self._sum(near, -far), self._sum(-near * near, far * far)
        gaps = (s * s)[:, None] - roots * roots
        gaps[np.arange(len(s)), moving] = np.inf
        repulsion = np.reciprocal(gaps)
        growth = np.einsum("kii->k", solve_each(Phi, slope)) + (near + far).sum(axis=1)
        growth -= 2 * s * repulsion.sum(axis=1) + 0.5 / s
        moved = s - 1 / growth
        room = 0.5 / np.abs(s) / np.abs(repulsion.view(float)).max(axis=1)
        return np.where(moved.real > 0, -moved, moved), np.minimum(room, -s.real)


def solve_each(Phi: Array, columns: Array) -> Array:
    """Phi^-1 columns for each of a stack, where at a root some Phi may be singular to the bit."""
    try:
        return np.linalg.solve(Phi, columns)
    except LinAlgError:
        sizes = np.abs(Phi).max(axis=(1, 2), keepdims=True) + 1e-100
        return np.linalg.solve(Phi + ROUNDING * sizes * np.eye(Phi.shape[1]), columns)


def _upper_half(roots: Array) -> Array:
    """The roots on and above the real axis. One is real if none lies nearer to its conjugate."""
    doubtful = np.flatnonzero(np.abs(roots.imag) < 0.01 * np.abs(roots.real))
    real = doubtful[np.abs(roots[doubtful, None].conj() - roots).argmin(axis=1) == doubtful]
    roots.imag[real] = 0
    upper = roots[roots.imag >= 0]
    if len(upper) + np.count_nonzero(upper.imag) != len(roots):
        raise LinAlgError("the roots do not come in pairs")
    return upper
