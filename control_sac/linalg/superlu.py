"""LU factors by SciPy's SuperLU, for when the supernodal ones cannot be had or fail their check."""

import atexit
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
        owner = _Owner(ordered, options)
        weakref.finalize(self, owner.dropped.set)
        owner.start()
        self._lu = owner.made.result()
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


class _Owner(threading.Thread):
    """Makes a factor and holds it until it is dropped: only the thread that made it can free it."""

    def __init__(self, M: Matrix, options: dict[str, Any]) -> None:
        self.made, self.dropped = Future[list[Any]](), threading.Event()
        super().__init__(daemon=True)
        self._matrix, self._options = M, options

    def run(self) -> None:
        try:
            box = [splu(self._matrix, **self._options)]
        except Exception as error:
            if "singular" in str(error):
                error = LinAlgError(str(error))
            elif isinstance(error, RuntimeError | MemoryError | SystemError):
                error = memory.exhausted(self._matrix.shape[0])
            self.made.set_exception(error)
            return
        del self._matrix
        self.made.set_result(box)
        self.dropped.wait()
        box.clear()


@atexit.register
def _free_factors() -> None:
    """If Python ends a thread that holds a factor, SciPy leaves an error that sets exit code 120.

    A factorization that was interrupted is not waited for.
    """
    for thread in threading.enumerate():
        if isinstance(thread, _Owner) and thread.made.done():
            thread.dropped.set()
            thread.join()
