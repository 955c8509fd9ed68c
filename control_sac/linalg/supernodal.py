"""Supernodal LDL' and LU factors. This is the one file that speaks to rslab."""

import os
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array, Matrix
from . import memory

try:
    import rslab
except ImportError:  # it has no wheel for this platform
    rslab = None  # type: ignore[assignment]

# rslab's pool of threads does not survive a fork, and a child that used it would wait for ever.
_used_by: int | None = None


def is_usable() -> bool:
    return rslab is not None and _used_by in (None, os.getpid())


class Symbolic:
    """The ordering and the supernodes of a pattern, given as a canonical CSC matrix.

    rslab takes whichever of minimum degree and nested dissection gives the smaller factor. Its
    LDL' reads one triangle without a word, so the caller must know that the matrix is symmetric.
    """

    def __init__(self, M: Matrix, symmetric: bool) -> None:
        global _used_by
        _used_by, self.symmetric, self.rows = os.getpid(), symmetric, M.shape[0]
        # threadpoolctl does not see rslab's threads, so they are limited here, in solves too.
        settings: dict[str, Any] = {"threads": 1, "solve_par_min_work": 2**62}
        try:
            self.handle: Any = rslab.analyze(M, path="ldlt" if symmetric else "lu", **settings)
        except RuntimeError as error:  # no permutation fills the diagonal
            raise LinAlgError(str(error)) from None


class Supernodal:
    """A matrix of an analyzed pattern, factored. LinAlgError at a pivot of zero."""

    def __init__(self, symbolic: Symbolic, M: Matrix, threads: int) -> None:
        plan = symbolic.handle.memory_plan(M.dtype.name, threads=threads)
        # An allocation that fails in Rust ends the process, so it must not be tried.
        if (needed := plan["factor_peak_bytes"]) > memory.available():
            raise memory.exhausted(symbolic.rows, needed)
        self.bytes: int = plan["factor_bytes"]
        self._symmetric = symbolic.symmetric
        try:
            self._factor = symbolic.handle.factor(M, threads=threads)
        except RuntimeError as error:
            raise LinAlgError(str(error)) from None

    def solve(self, block: Array, transpose: bool) -> Array:
        if transpose and not self._symmetric:  # which takes no block
            return np.array([self._factor.solve_transpose(b) for b in block.T.copy()]).T
        return self._factor.solve_many(np.ascontiguousarray(block))

    def negative_pivots(self) -> int:
        return self._factor.inertia[1]
