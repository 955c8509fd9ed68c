"""Rational Krylov spaces of a sparse matrix, from shifted LU factors that are computed once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from .._types import Array, Matrix
from .sparse import Factor, factored


def choose_shifts(poles: Array, target: float, limit: int) -> list[complex] | None:
    """Shifts p that make prod |(pole + conj p) / (pole - p)| < target at every stable pole.

    Each shift mirrors the pole that the others serve worst (Penzl's heuristic), and a complex one
    stands for its conjugate too. None if over `limit` are needed, as for a lightly damped plant.
    """
    error = np.ones(len(poles))
    shifts: list[complex] = []
    worst = complex(-np.sqrt(np.abs(poles).min() * np.abs(poles).max()))
    while error.max() > target:
        # A real shift costs half as much, and serves a well damped pair nearly as well.
        shift = complex(abs(worst)) if abs(worst.imag) < -worst.real / 2 else -worst
        shifts.append(shift)
        for p in {shift, shift.conjugate()}:
            error *= np.abs((poles + p.conjugate()) / (poles - p))
            limit -= 1
        if limit < 0:
            return None
        worst = complex(poles[error.argmax()])
    return shifts


def shifted_factor(A: Matrix, shift: complex) -> Factor:
    return factored(A - shift * sp.identity(A.shape[0]))


class ShiftedSolver:
    """Solves with A - p I, or its transpose, for a fixed list of shifts p."""

    def __init__(
        self, factor: Callable[[complex], Any], shifts: list[complex], unstable: Array
    ) -> None:
        self._factor, self._shifts = factor, []
        for shift in shifts:  # a shift on an unstable pole would be singular
            while len(unstable) and np.abs(unstable - shift).min() < 0.02 * shift.real:
                shift += 0.05 * shift.real
            self._shifts.append(shift if shift.imag else shift.real)
        self._factors: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_factors": []}  # SuperLU cannot be pickled

    def sweep(self, block: Array, invariant: Array, transpose: bool) -> Array:
        """Columns that span the rational Krylov space from `block`, less an invariant subspace.

        These are the updates of the ADI iteration, weighted as slow modes are in a Gramian. So
        each is only as large as it is important.
        """
        if not self._factors:
            self._factors = list(map(self._factor, self._shifts))
        middle = np.median(np.abs(self._shifts))
        columns = []
        for shift, factor in zip(self._shifts, self._factors):
            update = factor.solve(block.astype(type(shift)), transpose)
            update -= invariant @ (invariant.T @ update)
            update *= 2 * shift.real
            weight = middle / abs(shift)
            if shift.imag:  # the conjugate shift's step follows from the same solve
                columns += [weight * update.real, weight * update.imag]
                block = block + 2 * (update.real + shift.real / shift.imag * update.imag)
            else:
                columns.append(weight * update)
                block = block + update
        return np.hstack(columns)


def extend(basis: Array, columns: Array, tol: float) -> Array:
    """The orthonormal `basis`, grown until no column lies farther than `tol` from its span."""
    while True:
        columns = columns - basis @ (basis.T @ columns)
        gram = columns.T @ columns
        largest = gram.diagonal().max(initial=0)
        if not largest > tol**2 or basis.shape[1] >= len(basis):
            return basis
        # A Gram matrix resolves only half the digits, so a fine tolerance takes two passes.
        cutoff = max(tol**2, 1e-12 * largest)
        factor, order, rank, _ = lapack.dpstrf(gram, tol=cutoff)  # its info is only rank < size
        new = blas.dtrsm(1.0, factor[:rank, :rank], columns[:, order[:rank] - 1], side=1)
        new -= basis @ (basis.T @ new)
        new = blas.dtrsm(1.0, np.linalg.cholesky(new.T @ new).T, new, side=1)
        basis = np.hstack([basis, new])
        if cutoff == tol**2:
            return basis
        columns = columns[:, order[rank:] - 1]
