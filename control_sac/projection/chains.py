"""Rational Krylov spaces of a pencil, from its loads and its readings, in one basis.

They are spanned by the low-rank ADI iteration for the two Gramians. It needs no inner products, so
a whole round of steps is orthogonalized at once.
"""

import numpy as np
import scipy.linalg as la

from .._types import Array, Pair, both
from ..driver import Driver
from ..linalg.boundary import margin
from ..linalg.krylov import Basis, adi_step, next_shifts
from .geometry import ROUND, Geometry
from .space import LEAST_COLUMNS, MAX_ORDER
from .unstable import Unstable

# A mode's error is weighed by its rate to this negative power. A Gramian alone would give 1/2, but
# strong devices make the fast modes matter more.
DECAY = 0.25


class Chains:
    """Both iterations, beside the unstable modes and whatever else the `seed` spans."""

    def __init__(self, geometry: Geometry, unstable: Unstable, starts: Pair, seed: Basis) -> None:
        self._geometry, self._shifts, self.basis = geometry, list[complex](), seed
        self.basis.extend(np.hstack(unstable.spaces))
        # The iteration would amplify the unstable modes, so they are taken out of each residual.
        right, left = unstable.spaces
        self._deflation = (
            (geometry.loads(0, right), geometry.test_basis(right)),
            (geometry.loads(1, left), left),
        )
        # A symmetric pencil has one iteration for both sides.
        starts = (np.hstack(starts), starts[1][:, :0]) if geometry.symmetric else starts
        self._residuals = list(both(lambda side: _independent_columns(starts[side])))

    def grow(self, target: float, driver: Driver) -> Array:
        """Step until every mode's weighted error is below the target, and return T'AV."""
        geometry, basis = self._geometry, self.basis
        least, width = len(basis) + LEAST_COLUMNS, sum(M.shape[1] for M in self._residuals)
        A = geometry.project(basis)
        while width and len(basis) < min(MAX_ORDER, geometry.pencil.order):
            known = geometry.shifts or [geometry.first_shift()]
            count = min(ROUND, 1 + (MAX_ORDER - len(basis)) // width)
            if self._shifts:
                poles = la.eigvalsh(A) + 0j if geometry.symmetric else la.eigvals(A)
                errors = geometry.errors(poles, self._shifts, DECAY)
                shifts = next_shifts(*errors, target, count, known)
                if not shifts and (lack := least - len(basis)) > 0:
                    shifts = next_shifts(*errors, 0.0, min(count, 1 + lack // width), known)
            else:
                shifts = [shift for shift in known if not shift.imag]
            blocks = [block for shift in shifts for block in self._step(shift, driver)]
            # A solve has about half the digits, and what lies below them is no new direction.
            if not (blocks and basis.extend(np.hstack(blocks), margin(2)).size):
                break
            driver.progress.advance(columns=len(basis))
            A = geometry.project(basis)
        return A

    def _step(self, shift: complex, driver: Driver) -> list[Array]:
        """The new columns. Each residual W becomes (A + s E)(A - s E)^-1 W."""
        geometry, blocks = self._geometry, []
        for side, residual in enumerate(self._residuals):
            if residual.size:
                along, dual = self._deflation[side]
                residual = residual - along @ (dual.T @ residual) if along.size else residual
                shift, response = geometry.solve(side, shift, residual, driver)
                columns, step = adi_step(shift, response)
                self._residuals[side] = residual - geometry.loads(side, step)
                blocks.append(columns)
        self._shifts.append(shift)
        return blocks


def _independent_columns(M: Array) -> Array:
    """The columns that are not zero, each once: a sensor often reads where a load acts."""
    M = M[:, M.any(axis=0)]
    M = M / np.abs(M).max(axis=0, initial=0)
    prints = np.random.default_rng(0).standard_normal(len(M)) @ M
    return M[:, np.sort(np.unique(np.abs(prints), return_index=True)[1])]
