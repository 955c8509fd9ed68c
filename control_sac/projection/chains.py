"""Rational Krylov spaces of a pencil, from its loads and its readings, in one basis.

They are spanned by the low-rank ADI iteration for the two Gramians (Benner, Kuerschner and Saak's
real form). It needs no inner products, so a whole round of steps is orthogonalized at once.
"""

import numpy as np
import scipy.linalg as la

from .._types import Array, Pair, both
from ..driver import Driver
from .basis import Basis
from .geometry import Geometry
from .shifts import next_shifts
from .unstable import Unstable

ROUND = 6  # steps between looks at the poles
MAX_COLUMNS = 1000  # more would make every evaluation take many seconds
# Columns that each level adds at least. The poles understate the error of a convection, and with
# one load the first level would be 40% off on the Oberwolfach anemometer. So few cost nothing.
LEAST_GROWTH = 24
DECAY = 0.25  # a fast mode holds less of a Gramian, but not by as much once strong devices act


class Chains:
    """Both iterations, beside the unstable modes and whatever else the `seed` spans."""

    def __init__(
        self, geometry: Geometry, unstable: Unstable, starts: Pair, seed: Pair | None = None
    ) -> None:
        """The seed is orthonormal columns, and the projection on them."""
        self._geometry, self._shifts = geometry, list[complex]()
        self.basis = Basis(geometry.metric, None if seed is None else seed[0])
        self.A = np.zeros((0, 0)) if seed is None else seed[1]
        self.basis.extend(np.hstack(unstable.spaces))
        # The iteration would amplify the unstable modes, so they are taken out of each residual.
        right, left = unstable.spaces
        self._deflation = (
            (geometry.loads(0, right), geometry.test_frame(right)),
            (geometry.loads(1, left), left),
        )
        # A symmetric pencil has one iteration for both sides.
        starts = (np.hstack(starts), starts[1][:, :0]) if geometry.symmetric else starts
        self._residuals = list(both(lambda side: _independent_columns(starts[side])))

    def grow(self, target: float, driver: Driver) -> None:
        """Take steps until every mode's weighted error is below the target, or there is no room."""
        least = len(self.basis) + LEAST_GROWTH
        geometry, width = self._geometry, sum(M.shape[1] for M in self._residuals)
        while width and len(self.basis) < min(MAX_COLUMNS, geometry.pencil.order):
            known = geometry.factors.shifts or [geometry.first_shift()]
            count = min(ROUND, 1 + (MAX_COLUMNS - len(self.basis)) // width)
            if self._shifts:
                poles = la.eigvalsh(self.A) + 0j if geometry.symmetric else la.eigvals(self.A)
                errors = geometry.errors(poles, self._shifts, DECAY)
                shifts = next_shifts(*errors, known, target, count)
                if not shifts and (lack := least - len(self.basis)) > 0:
                    shifts = next_shifts(*errors, known, 0.0, min(count, 1 + lack // width))
            else:
                shifts = [shift for shift in known if not shift.imag][:count]
            size = len(self.basis)
            if shifts:
                self.basis.extend(np.hstack([M for s in shifts for M in self._step(s, driver)]))
                driver.progress.advance(columns=len(self.basis))
            if len(self.basis) == size:
                break
            self.A = geometry.project(self.basis, self.A)
        self.A = geometry.project(self.basis, self.A)

    def _step(self, shift: complex, driver: Driver) -> list[Array]:
        """The new columns. Each residual W becomes (A + s E)(A - s E)^-1 W."""
        geometry, columns = self._geometry, []
        for side, residual in enumerate(self._residuals):
            if not residual.size:
                continue
            along, dual = self._deflation[side]
            residual = residual - along @ (dual.T @ residual) if along.size else residual
            shift, step = geometry.solve(side, shift, residual, driver)
            if shift.imag:  # the conjugate shift's step follows from the same solve
                columns += [step.real, step.imag]
                step = 2 * (step.real + shift.real / shift.imag * step.imag)
            else:
                columns.append(step)
            self._residuals[side] = residual - 2 * shift.real * geometry.loads(side, step)
        self._shifts.append(shift)
        return columns


def _independent_columns(M: Array) -> Array:
    """The columns that are not zero, each once: a sensor often reads where a load acts."""
    M = M[:, M.any(axis=0)]
    M = M / np.abs(M).max(axis=0, initial=0)
    prints = np.random.default_rng(0).standard_normal(len(M)) @ M
    return M[:, np.sort(np.unique(np.abs(prints), return_index=True)[1])]
