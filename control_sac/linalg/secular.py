"""The optimal closed loop's poles and eigenvectors, found from the open loop's.

In A's eigenvectors the Hamiltonian is diagonal plus a term of rank m. So the optimal poles are the
stable roots of the determinant of an m x m matrix (`aberth.py`),

    Phi(s) = R + Z(s) + Z(-s)',    Z(s) = sum_j c_j b_j' / (s - pole_j),

where b_j and c_j are the modal rows of B and of P0 B + N, and A'P0 + P0 A + Q = 0. With
Phi(s) u = 0, the closed loop's eigenvector is x = (sI - A)^-1 B u, and K x = -u. For few devices
this spares the Schur forms of both the Hamiltonian and the closed loop.

Discrete time is mapped to this by s = (z - 1) / (z + 1), which adds a multiple of u to x.

The results are only candidates, which `riccati.py` verifies.
"""

import numpy as np

from .._types import Array
from .aberth import Determinant
from .boundary import margin
from .eigenform import Eigenform, packed
from .spectrum import SOFT, Spectrum, apart


class SecularEquation:
    """The equation for fixed A and Q, to be solved for many devices."""

    def __init__(self, spectrum: Spectrum, Q: Array, discrete: bool) -> None:
        poles, self._V, self._W = spectrum
        self._Q, self._discrete = self._V.T @ Q @ self._V, discrete
        self._poles = _spread((poles - 1) / (poles + 1) if discrete else poles)[:, None]
        self._P0 = self._Q / -(self._poles + self._poles.T)

    def solve(
        self, B: Array, R: Array, N: Array | None, near: Array | None
    ) -> tuple[Eigenform, Array]:
        """The optimal closed loop and its gain K. LinAlgError if they are not found.

        `near` holds the optimal poles for a nearby B, on and above the real axis.
        """
        poles, b = self._poles, self._W @ B
        N = cross = np.zeros(B.shape) if N is None else self._V.T @ N
        if self._discrete:
            direct = b * (poles - 1) / 2
            b, N = direct * (poles - 1), N + self._Q @ direct
            R = R + direct.T @ N + cross.T @ direct
            near = None if near is None else (near - 1) / (near + 1)
        c = self._P0 @ b + N
        # An unstable pole trades places with its mirror image.
        stable = poles.real < 0
        rows = np.where(stable, c, -b), np.where(stable, b, c)
        determinant = Determinant(R, np.where(stable, poles, -poles)[:, 0], *rows)
        roots = determinant.roots(near)
        anchors, inputs = determinant.null_vectors(roots)
        modal = (b @ inputs) / (roots - poles)
        own = np.flatnonzero(stable[anchors])
        modal[anchors[own], own] = 1
        if self._discrete:
            roots, modal = (1 + roots) / (1 - roots), modal + direct @ inputs
        vectors = self._V @ modal
        # Dividing by the largest entry makes the eigenvector of a real pole real.
        largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(roots))]
        form = Eigenform(roots, packed(roots, vectors / largest), self._discrete)
        return form, -packed(roots, inputs / largest) @ form.inverse


def _spread(poles: Array) -> Array:
    """The poles, moved left where two coincide or sum to zero, as partial fractions need."""
    typical = np.median(np.abs(poles))
    sizes = np.maximum(np.abs(poles), SOFT * typical)
    mirrored = (np.abs(poles[:, None] + poles) < margin(2) * sizes).any(axis=1)
    return apart(poles - margin(2) * np.sqrt(sizes * typical) * mirrored)
