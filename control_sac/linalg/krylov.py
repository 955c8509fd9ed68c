"""The parts of a rational Krylov method: its basis, its shifts, and the ADI step that grows it.

Shifts s lie in the right half plane, and a complex one stands for its conjugate too. A step solves
with s E - A.
"""

import numpy as np
from scipy.linalg import lapack

from .._types import Array, Matrix

# Where factors are dear, real shifts are powers of this ratio times the first. Four to seven
# factors then serve all the spaces of a mesh.
RATIO = 30.0
DAMPED = 1e-3  # what a sweep of shifts may leave of a stable mode. Gramians have its square


class Basis:
    """Columns U that are orthonormal in a sparse metric, or in the plain one, with room to grow."""

    def __init__(self, columns: Array, metric: Matrix | None = None) -> None:
        """The first columns must be orthonormal already. They are never written to."""
        self.metric, self._room, self._size = metric, columns, columns.shape[1]
        self.projections: dict[str, Array] = {}  # see `projected`

    @classmethod
    def empty(cls, metric: Matrix) -> "Basis":
        return cls(np.zeros((metric.shape[0], 0)), metric)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_room": self.columns}

    def __len__(self) -> int:
        return self._size

    @property
    def columns(self) -> Array:
        return self._room[:, : self._size]

    def head(self, size: int) -> "Basis":
        """The basis as it was at this size, to be grown in another way."""
        head = Basis(self.columns[:, :size], self.metric)
        head.projections = {name: M[:size, :size] for name, M in self.projections.items()}
        return head

    def extend(
        self, block: Array, tol: float = 1e-11, most: int | None = None, relative: bool = True
    ) -> Array:
        """Grow until no column lies farther than `tol` from the span, and return the new columns.

        The distance is `relative` to each column's length, and by default leaves a new direction
        five digits. The farthest columns come first, and no more than `most` are taken. It is Gram
        and Schmidt's method, done twice, with pivoted Cholesky factors within the block.
        """
        first, sizes = len(self), np.ones(block.shape[1])
        limit = min(len(block), first + (most or len(block)))
        while block.size and len(self) < limit:
            weighted = self._weighted(block)
            if relative and len(self) == first:
                sizes = np.sqrt(np.einsum("ij,ij->j", block, weighted))
                sizes[sizes == 0] = 1
            block = self._less(block, self.columns.T @ weighted)
            gram = block.T @ self._weighted(block) / sizes / sizes[:, None]
            # A Gram matrix resolves only half the digits, so a fine tolerance takes another pass.
            cutoff = max(tol**2, 1e-12 * gram.diagonal().max())
            mix, rest = _orthonormalizing(gram, cutoff, limit - len(self))
            new = block @ (mix / sizes[:, None])
            overlap = self.columns.T @ (weighted := self._weighted(new))
            mix, _ = _orthonormalizing(new.T @ weighted - overlap.T @ overlap, 0.1, limit)
            np.matmul(mix.T, self._less(new, overlap).T, out=self._reserve(mix.shape[1]).T)
            if cutoff == tol**2 or not mix.size:
                break
            block, sizes = block[:, rest], sizes[rest]
        return self.columns[:, first:]

    def projected(self, name: str, M: Matrix, symmetric: bool) -> Array:
        """U'MU. It is kept under this name, so that only its new rows and columns are computed."""
        known = self.projections.get(name, np.zeros((0, 0)))
        small = self.projections[name] = np.pad(known, (0, len(self) - len(known)))
        for first in range(len(known), len(self), 32):  # a few at a time, as SciPy copies them
            new, part = self.columns[:, first : first + 32], slice(first, first + 32)
            small[:, part] = self.columns.T @ (M @ new)
            small[part] = small[:, part].T if symmetric else (M.T @ new).T @ self.columns
        return small

    def _weighted(self, block: Array) -> Array:
        return block if self.metric is None else self.metric @ block

    def _less(self, block: Array, coefficients: Array) -> Array:
        """The block less U times these, in the row order that SciPy's sparse products need."""
        known = (coefficients.T @ self.columns.T).T  # which is the faster way round for BLAS
        return np.subtract(block, known, order="C")

    def _reserve(self, count: int) -> Array:
        """So many more columns, to be written."""
        old, self._size = self.columns, self._size + count
        if self._size > self._room.shape[1]:  # what is not yet written takes no memory
            self._room = np.empty((len(old), 4 * self._size), order="F")
            self._room[:, : old.shape[1]] = old
        return self.columns[:, old.shape[1] :]


def _orthonormalizing(gram: Array, cutoff: float, most: int) -> tuple[Array, Array]:
    """Z with Z' gram Z = I, from the columns whose pivots are above the cutoff; and the others."""
    if not gram.diagonal().max(initial=0) > cutoff:
        return gram[:, :0], np.arange(len(gram))
    factor, order, rank, _ = lapack.dpstrf(gram, tol=cutoff)  # its info is only rank < size
    mix = np.zeros((len(gram), rank := min(rank, most)))
    mix[order[:rank] - 1] = np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
    return mix, order[rank:] - 1


def adi_step(shift: complex, response: Array) -> tuple[Array, Array]:
    """From (s E - A)^-1 W: real columns for the space, and the Z that makes W - E Z the next W.

    The conjugate shift's step follows from the same solve (Benner, Kuerschner and Saak, 2013).
    """
    if not shift.imag:
        return response, 2 * shift.real * response
    real, imag = response.real, response.imag
    return np.hstack([real, imag]), 4 * shift.real * (real + shift.real / shift.imag * imag)


def damping(shift: complex, poles: Array) -> Array:
    """What one step at this shift leaves of each stable mode's error.

    The ADI iteration leaves the factor m. A projection on its iterates takes the best polynomial in
    them, and so converges as Chebyshev's do.
    """
    factors = [np.abs((poles + s.conjugate()) / (poles - s)) for s in {shift, shift.conjugate()}]
    m = np.prod(factors, axis=0)
    return m / (1 + np.sqrt(np.maximum(1 - m * m, 0)))


def next_shifts(
    poles: Array, errors: Array, target: float, count: int, factored: list[complex] | None = None
) -> list[complex]:
    """Up to `count` shifts, each for the stable pole with the largest error (Penzl's heuristic).

    Given the shifts that are `factored` already, it takes more steps to spare new factors: one of
    those serves wherever it halves the error.
    """
    shifts: list[complex] = []
    while len(shifts) < count and errors.max(initial=0) > target:
        worst = poles[[errors.argmax()]]
        # A real shift costs a quarter as much, and serves a well damped pair nearly as well. A
        # complex one stays off the pole's mirror image, where an unstable pole may be.
        pole = complex(worst[0])
        is_damped = abs(pole.imag) < -pole.real
        shift = complex(abs(pole)) if is_damped else complex(-1.1 * pole.real, abs(pole.imag))
        if factored:
            nearest = min(factored + shifts, key=lambda s: damping(s, worst)[0])
            if damping(nearest, worst)[0] <= 0.5:
                shift = nearest
            elif is_damped:
                power = round(float(np.log(abs(pole / factored[0])) / np.log(RATIO)))
                shift = factored[0] * RATIO**power
        shifts.append(shift)
        errors = errors * damping(shift, poles)
    return shifts
