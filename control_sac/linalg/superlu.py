"""LU factors by SciPy's SuperLU, for when the supernodal ones cannot be had or fail their check."""

import threading
import weakref
from concurrent.futures import Future
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .._types import Array, Matrix
from . import memory

# A diagonal pivot is kept down to this share of its column, since any other one causes fill.
PIVOT = 1e-3


class SuperLU:
    """An equilibrated matrix, factored. LinAlgError if it is exactly singular.

    A symmetric pattern is ordered by minimum degree, which halves the fill of SuperLU's default.
    That ordering can take minutes on a mesh that is numbered at random, or with SuperLU's relaxed
    supernodes, so the nodes are first numbered by Cuthill and McKee's method.
    """

    def __init__(self, M: Matrix, pivoting: bool = True) -> None:
        self._matrix, self._pivoting, options = M, pivoting, dict[str, Any]()
        self._order: Array | slice = slice(None)
        if not pivoting or (M.diagonal().all() and ((M != 0) != (M != 0).T).nnz < M.nnz / 10):
            self._order = reverse_cuthill_mckee(sp.csr_matrix(M))
            options = {
                "permc_spec": "MMD_AT_PLUS_A",
                "diag_pivot_thresh": PIVOT * pivoting,
                "relax": 1,
                "options": {"SymmetricMode": True},
            }
        ordered = sp.csc_matrix(sp.csr_array(M)[self._order][:, self._order])
        made, dropped = Future[list[Any]](), threading.Event()
        weakref.finalize(self, dropped.set)
        threading.Thread(target=_own, args=(ordered, options, made, dropped), daemon=True).start()
        self._lu = made.result()
        self.bytes = int(self._lu[0].nnz * (4 + M.dtype.itemsize))

    def solve(self, block: Array, transpose: bool) -> Array:
        solution = np.empty_like(block)
        right = np.asfortranarray(block[self._order])
        solution[self._order] = self._lu[0].solve(right, "T" if transpose else "N")
        return solution

    def negative_pivots(self) -> int:
        """Pivots have the eigenvalues' signs only if no rows were swapped."""
        lu = self._lu[0]
        if np.array_equal(lu.perm_r, lu.perm_c):
            return int(np.count_nonzero(lu.U.diagonal() < 0))
        if not self._pivoting:  # rows are swapped all the same at a pivot that is exactly zero
            raise LinAlgError("a pivot is zero")
        return SuperLU(self._matrix, pivoting=False).negative_pivots()


def _own(M: Matrix, options: dict[str, Any], made: Future, dropped: threading.Event) -> None:
    """Make a factor and hold it until it is dropped: only the thread that made it can free it."""
    try:
        box = [splu(M, **options)]
    except Exception as error:
        if "singular" in str(error):
            error = LinAlgError(str(error))
        elif isinstance(error, RuntimeError | MemoryError | SystemError):
            error = memory.exhausted(M.shape[0])
        made.set_exception(error)
        return
    del M
    made.set_result(box)
    dropped.wait()
    box.clear()
