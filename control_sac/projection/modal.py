"""A structure's small model, in modal coordinates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._types import Array, Matrix
from .space import Reduction, transposed_times


@dataclass(eq=False, kw_only=True)
class Modes(Reduction):
    """Both bases are the mode shapes, which are applied to each half of x."""

    M: Matrix
    rates: Array  # what each mode's displacement is scaled by: its frequency, unless that is zero
    rigid: Array  # which modes are
    rounding: float  # the relative error in their shapes
    every: tuple[Array, Array, Array] | None = None  # all the shapes, stiffnesses and dampings

    def _project(self, side: int, M: Matrix) -> Array:
        shapes, rates = self.bases[0], self.rates[:, None]
        M = sp.csr_array(M) if sp.issparse(M) else M
        top, bottom = M[: len(shapes)], M[len(shapes) :]
        top = self._modal(top if side else self.M @ top)
        return np.vstack([top / rates if side else top * rates, self._modal(bottom)])

    def _modal(self, M: Matrix) -> Array:
        """The shapes' transpose times M, with zeros for the rigid motions that M misses.

        A difference of displacements ignores them exactly, which the computed shapes would hide.
        """
        modal, rigid = transposed_times(self.bases[0], M), self.rigid
        if rigid.any() and modal.size:
            sizes = transposed_times(np.abs(self.bases[0][:, rigid]), abs(M)).max(axis=0) + 1e-300
            left, values, right = la.svd(modal[rigid] / sizes, full_matrices=False)
            modal[rigid] = (left * np.where(values > self.rounding, values, 0)) @ right * sizes
        return modal

    def _lift(self, side: int, M: Array) -> Array:
        (top, bottom), rates = np.vsplit(M, 2), self.rates[:, None]
        parts = self.bases[0] @ np.hstack([top / rates if side else top * rates, bottom])
        top, bottom = np.hsplit(parts, 2)
        return np.vstack([top if side else self.M @ top, bottom])

    def neglected_cost(self, weight: Callable[[int], Matrix]) -> float:
        """From the closed form for the covariance of two oscillators under correlated forces."""
        if self.every is None:
            return 0.0
        (shapes, k, d), kept, n = self.every, len(self.rates), len(self.bases[0])

        Q, W = (sp.csr_array(weight(side)) for side in (0, 1))
        if self.maps is not None:
            Q, W = (sp.csr_array(T.T @ X @ T) for T, X in zip(self.maps[::-1], (Q, W)))

        def modal(M: Matrix, row: int, column: int) -> Array:
            return shapes.T @ (M[row * n : row * n + n, column * n : column * n + n] @ shapes)

        sums, mixed, gaps = d[:, None] + d, np.outer(k, d) + np.outer(d, k), k - k[:, None]
        common = modal(W, 1, 1) / (mixed * sums + gaps**2)
        common[:kept, :kept] = 0
        weights = modal(Q, 0, 0) * sums + 2 * modal(Q, 1, 0) * gaps + modal(Q, 1, 1) * mixed
        return float(np.vdot(common, weights))
