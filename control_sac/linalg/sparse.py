"""Sparse factors, each checked by a residual, and the tests of a matrix that rest on them."""

import contextlib
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from .._types import Array, Matrix
from . import supernodal
from .superlu import SuperLU
from .work import MAX_STEPS

# The relative rounding that summing a mesh's elements can leave in an entry. A matrix counts as
# symmetric, or as singular, if a change of this size can make it so.
ASSEMBLY = 1e-13


def dense(M: Matrix) -> Array:
    return M.toarray() if sp.issparse(M) else M


def relative_entries(part: Matrix, M: Matrix) -> Matrix:
    """The sizes of a part of M, in units that give M a unit diagonal."""
    sizes = np.abs(M.diagonal())
    sizes = np.sqrt(np.where(sizes > 0, sizes, abs(M).max() or 1.0))
    part = sp.coo_array(part)
    entries = np.abs(part.data) / sizes[part.row] / sizes[part.col]
    return sp.coo_array((entries, (part.row, part.col)), part.shape)


def asymmetry(M: Matrix) -> float:
    """The largest entry of M - M', in units that give M a unit diagonal."""
    return float(relative_entries(M - M.T, M).data.max(initial=0))


def symmetrized(M: Matrix, rounding: float = 0.0) -> Matrix:
    """M without any asymmetry that assembly has left, or this relative rounding of its entries."""
    M = sp.csr_array(M)
    if not (skew := M - M.T).count_nonzero():
        return M
    # Assembly errs by a share of the diagonal, or of the entry itself where that is larger.
    skew, roots = abs(skew).tocoo(), np.sqrt(np.abs(M.diagonal()))
    skew.data *= skew.data > ASSEMBLY * roots[skew.row] * roots[skew.col]
    real = skew.tocsr() > max(rounding, ASSEMBLY) * (abs(M) + abs(M.T))
    # Entries that truly differ are copied: averaging would lose the smaller one's digits.
    mean = (M + M.T) / 2
    return sp.csr_array(mean - mean.multiply(real) + M.multiply(real))


def is_diagonal(M: Matrix) -> bool:
    count = M.count_nonzero() if sp.issparse(M) else np.count_nonzero(M)
    return bool(count == np.count_nonzero(M.diagonal()))


class Analysis:
    """Square matrices whose linear combinations share one ordering and symbolic factorization."""

    def __init__(self, *terms: Matrix) -> None:
        self._terms = [sp.csc_array(M) for M in terms]
        self.symmetric = not any((M != M.T).nnz for M in self._terms)
        self._pattern = sp.csc_array(sum(abs(M) for M in self._terms))
        self._pattern.eliminate_zeros()
        self._pattern.sum_duplicates()
        self._symbolic: supernodal.Symbolic | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_symbolic": None}  # which cannot be pickled

    def factor(self, *coefficients: complex, threads: int = 1) -> "Factor":
        """The sum of the terms times these. LinAlgError if it is exactly singular."""
        M = self._on_pattern(sum(c * M for c, M in zip(coefficients, self._terms)))
        scales = _equilibrate(M, self.symmetric)
        if supernodal.is_usable():
            # Its pivoting is confined to each supernode, which a few matrices do not allow.
            with contextlib.suppress(LinAlgError):
                self._symbolic = self._symbolic or supernodal.Symbolic(M, self.symmetric)
                solver = supernodal.Supernodal(self._symbolic, M, threads)
                if _backward_error(solver, M) < 100 * ASSEMBLY:  # a sound factor has about 1e-15
                    return Factor(solver, scales, M.dtype)
        return Factor(SuperLU(M), scales, M.dtype)

    def _on_pattern(self, M: Matrix) -> Matrix:
        """M with explicit zeros where its terms cancel, or are left out."""
        M, pattern = sp.csc_array(M), self._pattern
        M.eliminate_zeros()
        M.sum_duplicates()
        if M.nnz == pattern.nnz:
            return M
        data = np.zeros(pattern.nnz, M.dtype)
        data[np.searchsorted(_places(pattern), _places(M))] = M.data
        return sp.csc_array((data, pattern.indices, pattern.indptr), M.shape)


def _columns(M: Matrix) -> Array:
    """The column of each entry of a CSC matrix."""
    return np.repeat(np.arange(M.shape[1]), np.diff(M.indptr))


def _places(M: Matrix) -> Array:
    return _columns(M) * M.shape[0] + M.indices


def _equilibrate(M: Matrix, symmetric: bool) -> tuple[Array, Array]:
    """Scale a CSC matrix in place, and return the factors of its rows and of its columns."""
    columns, sizes, ones = _columns(M), abs(M), np.ones(M.shape[0])
    if not ((sizes @ ones).all() and (sizes.T @ ones).all()):
        raise LinAlgError("a row or a column is zero")
    if symmetric:
        left = right = np.where(M.diagonal() != 0, sizes.diagonal(), sizes @ ones) ** -0.5
    else:  # the rows come first, so that the units of the equations do not change the pivots
        left = 1 / (sizes @ ones)
        right = 1 / (sizes.T @ left)
    M.data *= left[M.indices] * right[columns]
    return left[:, None], right[:, None]


def _backward_error(solver: supernodal.Supernodal, M: Matrix) -> float:
    load = M @ np.random.default_rng(0).standard_normal((M.shape[0], 1))
    x = solver.solve(load, False)
    return float(np.abs(M @ x - load).max() / (np.abs(M.data).max() * np.abs(x).max()))


class Factor:
    """A square matrix, factored. It cannot be pickled."""

    def __init__(
        self, solver: supernodal.Supernodal | SuperLU, scales: tuple[Array, Array], dtype: np.dtype
    ) -> None:
        self._solver, self._scales, self._dtype = solver, scales, dtype
        self.bytes = solver.bytes

    def solve(self, block: Array, transpose: bool = False) -> Array:
        """M^-1 @ block, or M^-T @ block."""
        if np.iscomplexobj(block) and self._dtype.kind != "c":
            real, imag = np.hsplit(self.solve(np.hstack([block.real, block.imag]), transpose), 2)
            return real + 1j * imag
        before, after = self._scales[:: -1 if transpose else 1]
        right = np.multiply(block, before, dtype=self._dtype, order="C")
        return self._solver.solve(right, transpose) * after if right.size else right

    def negative_eigenvalues(self) -> int:
        """How many a real symmetric matrix has, by Sylvester's law of inertia."""
        return self._solver.negative_pivots()

    def is_singular(self, M: Matrix) -> bool:
        """Whether the factored M is singular but for rounding, whatever its units.

        M + t dM is singular where -1 / t is an eigenvalue of M^-1 dM. The power method estimates
        the largest, for a dM that changes each entry at random by about its own size.
        """
        rng, change = np.random.default_rng(0), sp.csr_array(M, copy=True)
        change.data *= rng.standard_normal(change.nnz)
        units = self._scales[1]
        x, growth = rng.standard_normal(units.shape), 1.0
        for _ in range(3):
            x = self.solve(change @ (units * x)) / units
            x = x / (growth := np.abs(x).max())
        return not growth < 1 / ASSEMBLY


def factored(M: Matrix) -> Factor:
    """One matrix's factor. LinAlgError if it is exactly singular."""
    return Analysis(M).factor(1.0)


def is_singular(M: Matrix) -> bool:
    """Whether M is singular but for rounding, whatever the units of its rows and columns."""
    try:
        return factored(M).is_singular(M)
    except LinAlgError:
        return True


def is_definite(M: Matrix) -> bool:
    """Whether a symmetric M is positive definite by more than rounding."""
    if not M.diagonal().min() > 0:
        return False
    if _converges(M):
        return True
    try:
        factor = factored((M + M.T) / 2)
        return not (factor.negative_eigenvalues() or factor.is_singular(M))
    except LinAlgError:
        return False


def _converges(M: Matrix) -> bool:
    """Whether conjugate gradients show that M is definite, which spares a factorization.

    While every curvature is positive, the residual's part along an eigenvector whose eigenvalue is
    not positive cannot shrink. A random start's part is below 1e-6 once in a million.
    """
    units = M.diagonal() ** -0.5
    residual = np.random.default_rng(0).standard_normal(len(units))
    direction, size = residual.copy(), residual @ residual
    for _ in range(MAX_STEPS):  # the mass matrix of linear or quadratic elements takes 15 to 60
        image = units * (M @ (units * direction))
        if not (curvature := direction @ image) > ASSEMBLY**0.5 * (direction @ direction):
            return False
        residual -= size / curvature * image
        size, before = residual @ residual, size
        if size < 1e-12:
            return True
        direction = residual + size / before * direction
    return False
