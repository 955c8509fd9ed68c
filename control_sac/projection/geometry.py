"""What all the Krylov spaces of one pencil share: an inner product, and its shifted solves."""

from functools import cached_property
from itertools import permutations, product
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from .._types import Array, Matrix
from ..driver import Driver
from ..linalg import memory
from ..linalg.boundary import margin
from ..linalg.krylov import Basis, damping
from ..linalg.sparse import ASSEMBLY, Analysis, Factor, asymmetry, factored, is_definite
from ..model.dynamics import Pencil

ROUND = 4  # steps of an iteration between looks at the poles, which choose the next shifts


class Geometry:
    """The inner product is the plant's energy, if it can be found, so that projections are stable.

    That is E's own in a diffusion. For a structure in first-order form it is that of diag(K, M).
    Side 0 is the pencil, whose solves take loads to states. Side 1 is its transpose, for readings.
    """

    def __init__(self, pencil: Pencil) -> None:
        A, E = self.pencil = pencil
        self.analysis = Analysis(E, A)
        self.shifts: list[complex] = []  # all that were ever factored
        self._factors: dict[complex, Factor] = {}
        energy = _structures_energy(self.pencil)
        self.definite = energy is None and asymmetry(E) == 0 and is_definite(E)  # E is the metric
        self.symmetric = self.definite and self.analysis.symmetric
        identity = sp.eye_array(pencil.order, format="csr")
        self.metric = E if self.definite else identity if energy is None else energy
        self.fastest = self._fastest() or 1.0
        # Slower modes count as integrators. A projection adds rounding to that of its Schur form.
        self.zero = 1e2 * margin() * self.fastest

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if not isinstance(value, Factor)}
        return {**state, "_factors": {}}  # factors cannot be pickled

    def factor(self, shift: complex, driver: Driver) -> tuple[complex, Factor]:
        """The factor of s E - A and its shift s, which is a nearby one if this is a pole.

        Factors are kept while they take less memory than is left.
        """
        driver.check_time()
        if (factor := self._factors.pop(shift, None)) is None:
            while sum(old.bytes for old in self._factors.values()) > memory.available():
                del self._factors[next(iter(self._factors))]  # the least recently used
            try:
                s = shift if shift.imag else shift.real
                factor = self.analysis.factor(s, -1.0, threads=driver.threads)
            except LinAlgError:
                return self.factor(1.01 * shift, driver)
            self.shifts += [shift] * (shift not in self.shifts)
            driver.progress.advance(factors=len(self.shifts))
        self._factors[shift] = factor
        return shift, factor

    @cached_property
    def mass(self) -> Factor:
        """E's factor."""
        try:
            factor = Analysis(self.pencil.E).factor(1.0)
            if not factor.is_singular(self.pencil.E):
                return factor
        except LinAlgError:
            pass
        raise ValueError(
            "E is singular, so the plant has algebraic equations that are not constraints on its "
            "states. Eliminate them first or, for a structure's massless coordinates, use mechss."
        )

    @cached_property
    def _metric_factor(self) -> Factor:
        return factored(self.metric)

    def _fastest(self) -> float:
        """About the size of the fastest pole, whatever the units of the states."""
        A, E = self.pencil
        if self.definite:
            units = E.diagonal() ** -0.5
            return float((abs(A) @ units / (abs(E) @ units)).max())
        # The power method, two steps at a time as a structure's poles come in pairs.
        x, growth = np.random.default_rng(0).standard_normal((A.shape[0], 1)), 0.0
        for _ in range(4):
            x = self.mass.solve(A @ self.mass.solve(A @ x))
            x = x / ((growth := np.abs(x).max()) or 1.0)
        return float(np.sqrt(growth)) or float(np.abs(self.mass.solve(A @ (x + 1))).max())

    def test_basis(self, V: Array) -> Array:
        """T with T'EV = I, for a V that is orthonormal in the metric."""
        return V if self.definite else self.mass.solve(self.metric @ V, transpose=True)

    def solve(
        self, side: int, shift: complex, loads: Array, driver: Driver
    ) -> tuple[complex, Array]:
        """The shift that was used, and the response to these loads at it."""
        shift, factor = self.factor(shift, driver)
        response = factor.solve(loads, transpose=bool(side))
        if side and not self.definite:  # the states whose `test_basis` the response is
            response = self._metric_factor.solve(self.pencil.E.T @ response)
        return shift, response

    def loads(self, side: int, states: Array) -> Array:
        """The loads whose `solve` applies the resolvent to these states."""
        return (self.metric if side else self.pencil.E) @ states

    def project(self, basis: Basis) -> Array:
        """T'AV, where V is the basis."""
        if self.definite:
            return basis.projected("A", self.pencil.A, self.symmetric)
        return self.test_basis(basis.columns).T @ (self.pencil.A @ basis.columns)

    def first_shift(self) -> complex:
        """A mesh's rates span four to eight decades, so this one lies among them."""
        return self.shifts[0] if self.shifts else complex(self.fastest / 1e4)

    def errors(self, poles: Array, shifts: list[complex], decay: float) -> tuple[Array, Array]:
        """The poles made stable, and what steps at these shifts have left of each one's error.

        At first that is 1 for the slowest mode, and falls as the rate to the power of -decay.
        """
        poles = poles[np.abs(poles) > self.zero]
        poles = poles if len(poles) else np.full(1, -self.fastest + 0j)
        rates = np.abs(poles)
        errors = np.where(poles.real < 0, (rates.min() / rates) ** decay, 1.0)
        poles = -np.maximum(np.abs(poles.real), 1e-6 * rates) + 1j * poles.imag
        for shift in shifts:
            errors = errors * damping(shift, poles)
        return poles, errors


def _structures_energy(pencil: Pencil) -> Matrix | None:
    """diag(K, M) if the state is (q, q') or (q', q), and half the equations say only that.

    Any definite matrix is a valid metric, so a false match does no harm.
    """
    (A, E), half = map(sp.csr_array, pencil), pencil.order // 2
    orders = list(permutations([slice(half), slice(half, None)]))
    for (kinematic, dynamic), (q, v) in product(orders, orders) if 2 * half == pencil.order else ():
        if A[kinematic, q].count_nonzero() or E[kinematic, v].count_nonzero():
            continue
        sign = np.sign(E[dynamic, v].diagonal().sum())
        K, M = (sign * (X + X.T) / 2 for X in (-A[dynamic, q], E[dynamic, v]))
        if min(K.diagonal().min(), M.diagonal().min()) > 0:
            # Soft springs to the ground give a free body's position some energy too.
            K = K + 1e2 * ASSEMBLY * sp.diags_array(K.diagonal())
            energy = sp.block_diag([K, M][:: -1 if q.start else 1], "csr")
            return energy if is_definite(energy) else None
    return None
