"""A CVXPY problem solved at any scale, though the solver's tolerances are absolute.

CVXPY reduces a problem to: minimize x'Px / 2 + c'x, with b - Ax in a product of cones. Dividing c
and b by a unit divides the solution by it, and the rows of any one cone may be scaled together.
"""

from itertools import pairwise, product
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Array
from .dykstra import Infeasible

# Tried in turn. The solution's error can be the square root, so the finest that works is taken.
ACCURACIES = (1e-13, 1e-11, 1e-9, 1e-8)


class Inaccurate(ValueError):
    """The solver called no solution optimal."""


def solve(cp: Any, problem: Any, scale: float) -> dict[int, Array]:
    """Each variable's optimal value, by its id. Their entries are expected to be near `scale`."""
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    # A set may lie far from the matrix that is projected on it, and then b tells how far.
    first = _scaled(data, scale)
    reach = scale * np.abs(first["b"]).max(initial=0) or scale
    statuses = set()
    for unit, accuracy in product(dict.fromkeys((scale, reach)), ACCURACIES):
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        scaled = first if unit == scale else _scaled(data, unit)
        raw = chain.solve_via_data(problem, scaled, solver_opts=options)
        solution = chain.invert(raw, inverse)
        if solution.status == cp.OPTIMAL:
            found = solution.primal_vars
            return {x.id: unit * np.reshape(found[x.id], x.shape) for x in problem.variables()}
        statuses.add(solution.status)
    if cp.INFEASIBLE in statuses:
        raise Infeasible
    raise Inaccurate(
        "CVXPY could not solve a ConvexCost's prox or a ConvexSet's projection accurately. Check "
        "that its numbers are finite, and that the set has an interior."
    )


def _scaled(data: dict[str, Any], unit: float) -> dict[str, Any]:
    """The problem in x / unit, with the entries of each linear or quadratic cone near 1."""
    A, b, dims = sp.csr_array(data["A"], copy=True), data["b"] / unit, data["dims"]
    starts = dims.zero + dims.nonneg + np.cumsum([0, *dims.soc])
    cones, columns = list(pairwise(starts)), np.ones(A.shape[1])
    squares = data["P"].diagonal() if "P" in data else 0 * columns
    auxiliary = squares == 0  # only these may get a unit of their own
    for first, end in cones:
        # A square, |x|^2 <= t, arrives as the cone |(1 - t, 2x)| <= 1 + t, which loses its digits
        # unless t is near 1. For any k > 0, the same set is |(k - t/k, 2x)| <= k + t/k.
        if end - first < 3:
            continue
        upper, lower, rest = np.split(np.arange(*A.indptr[[first, end]]), _cuts(A, first))
        constant = (b[first] + b[first + 1]) / 2
        is_square = len(upper) == len(lower) == 1 and A.indices[upper] == A.indices[lower]
        is_square = is_square and A.data[upper] == -A.data[lower] and auxiliary[A.indices[upper]]
        if is_square and constant > 0 and A.data[rest].any():
            k = np.abs(A.data[rest]).max() / constant
            columns[A.indices[upper]] = k * k * constant / np.abs(A.data[upper])
            A.data[np.r_[upper, lower]] /= k
            b[first : first + 2] = k * constant + (b[first : first + 2] - constant) / k
    A.data *= columns[A.indices]
    row_of_entry, sizes = np.repeat(np.arange(len(b)), np.diff(A.indptr)), np.zeros(len(b))
    np.maximum.at(sizes, row_of_entry, np.abs(A.data))
    for first, end in cones:
        sizes[first:end] = sizes[first:end].max()
    sizes[sizes == 0] = sizes[starts[-1] :] = 1
    A.data /= sizes[row_of_entry]
    c = data["c"] * columns
    c = c / (unit if squares.any() else np.abs(c).max() or 1.0)  # a linear cost has any scale
    return data | {"A": A.tocsc(), "b": b / sizes, "c": c}


def _cuts(A: sp.csr_array, row: int) -> Array:
    """How many entries this row holds, and this and the next together."""
    return A.indptr[row + 1 : row + 3] - A.indptr[row]
