"""What the low-rank evaluator computes once: the open loop's cost-to-go and shifted factors.

A Lyapunov equation in A is singular when two poles sum to zero, as for an integrator. So the
unstable and the very slow modes are set aside, U being their left invariant subspace, and P0 is the
cost-to-go of the rest. What it leaves of its equation has low rank:

    A'P0 + P0 A + Q = U Y' + Y U'.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from .._types import Array, Matrix
from ..linalg.boundary import margin
from ..linalg.krylov import DAMPED, adi_step, next_shifts
from ..linalg.lyapunov import real_schur, transposed_schur, triangular_lyapunov
from ..linalg.sparse import Analysis, dense
from ..projection.whole import WholePencil
from .model import Model, Side

MAX_SHIFTS = 60  # a spectrum that needs more is lightly damped, and its Gramians have no low rank
MAX_SHARE = 0.2  # of the states, for the modes set aside and for the shifts: beyond it, go dense


def choose_shifts(poles: Array, target: float, limit: float) -> list[complex] | None:
    """Shifts for all these stable poles, or None if they take over `limit` real steps."""
    shifts = next_shifts(poles, np.ones(len(poles)), target, int(limit) + 1)
    return shifts if sum(2 if shift.imag else 1 for shift in shifts) <= limit else None


class ShiftedSolver:
    """Solves with A - s I, or its transpose, for a fixed list of shifts s."""

    def __init__(self, A: Matrix | WholePencil, shifts: list[complex], unstable: Array) -> None:
        self._A, self._shifts, self._factors = A, [], list[Any]()
        for shift in shifts:  # a shift on an unstable pole would be singular
            while len(unstable) and np.abs(unstable - shift).min() < 0.02 * shift.real:
                shift += 0.05 * shift.real
            self._shifts.append(shift if shift.imag else shift.real)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factors": []}  # which cannot be pickled

    def sweep(self, block: Array, invariant: Array, transpose: bool) -> Array:
        """Columns that span the rational Krylov space from `block`, less an invariant subspace.

        They are the ADI iteration's, weighted as slow modes are in a Gramian. So each is only as
        large as it is important.
        """
        if not self._factors and isinstance(self._A, WholePencil):
            self._factors = list(map(self._A.solver, self._shifts))
        elif not self._factors:
            analysis = Analysis(self._A, sp.eye_array(len(block)))
            self._factors = [analysis.factor(1.0, -shift) for shift in self._shifts]
        middle, blocks = np.median(np.abs(self._shifts)), []
        for shift, factor in zip(self._shifts, self._factors):
            response = -factor.solve(block.astype(type(shift)), transpose)
            columns, step = adi_step(shift, response - invariant @ (invariant.T @ response))
            blocks.append(2 * middle * shift.real / abs(shift) * columns)
            block = block - step
        return np.hstack(blocks)


@dataclass
class OpenLoop:
    """One side's share of the set-up."""

    At: Matrix  # A' of this side
    Q: Any  # sparse where that pays
    R: Array
    N: Array | None
    P0: Array
    U: Array
    Y: Array
    solver: ShiftedSolver
    transpose: bool  # whether At is the transpose of the solver's matrix

    def sweep(self, block: Array) -> Array:
        """Columns that span, with U, the rational Krylov space of At from `block`."""
        return self.solver.sweep(block, self.U, self.transpose)


def prepare(
    model: Model, report: Callable[[str], None]
) -> tuple[Array, tuple[OpenLoop, OpenLoop] | None]:
    """The poles of A, and both sides' set-up unless the spectrum has no low-rank structure."""
    A = model.sides[0].A if model.sparse else sp.csc_matrix(model.sides[0].A)
    report("Schur form")
    T, Z, poles = _schur(model.sides[0].A)
    threshold = _slow_threshold(poles)
    slow = poles.real > threshold
    if slow.sum() > MAX_SHARE * len(poles):
        return poles, None
    shifts = choose_shifts(poles[~slow], DAMPED, min(MAX_SHIFTS, MAX_SHARE * len(poles)))
    if shifts is None:
        return poles, None
    solver = ShiftedSolver(model.sparse or A, shifts, poles[slow])
    sides = []
    for index, side in enumerate(model.sides):
        report(("regulator's", "estimator's")[index] + " open loop")
        if index:
            T, Z = transposed_schur(T, Z)
        T, Z, *_, count, _, _, info = la.lapack.dtrsen(
            T.diagonal() <= threshold, T, Z, job="N", overwrite_t=1, overwrite_q=1
        )
        if info:
            return poles, None
        At = A if index else A.T
        sides.append(_open_loop(side, At, T[:count, :count], Z, solver, transpose=not index))
    return poles, (sides[0], sides[1])


def _schur(A: Array) -> tuple[Array, Array, Array]:
    if (A != A.T).any():
        T, Z, real, imag = real_schur(A)
        return T, Z, real + 1j * imag
    poles, Z = la.eigh(A, driver="evd")
    return np.diag(poles).T, Z, poles + 0j


def _slow_threshold(poles: Array) -> float:
    """The real part above which modes are set aside.

    A slow mode makes P0 huge, and the correction would have to cancel it. The threshold goes in
    the widest gap that costs no more than a few modes.
    """
    radius = np.abs(poles).max()
    rates = np.sort(-poles.real[poles.real < -margin(2) * radius])[:12]
    if not len(rates):
        raise LinAlgError("no mode is stable")
    edges = np.r_[margin(2) * radius, rates]
    gaps = np.where(
        edges[:-1] < margin(3) * radius, rates / np.maximum(edges[:-1], margin(3) * rates), 0
    )
    index = gaps.argmax()
    return -float(np.sqrt(edges[index] * edges[index + 1]))


def _open_loop(
    side: Side, At: Matrix, T: Array, Z: Array, solver: ShiftedSolver, transpose: bool
) -> OpenLoop:
    """The set-up from the Schur form's leading, stable block T."""
    Q = sp.csr_matrix(side.Q) if np.count_nonzero(side.Q) < side.Q.size / 20 else side.Q
    stable, U = Z[:, : len(T)], Z[:, len(T) :].copy()
    P0 = stable @ triangular_lyapunov(T, stable.T @ (Q @ stable)) @ stable.T
    leftover = P0 @ (At.T @ U) + Q @ U  # the equation times U, as P0 U = 0
    Y = leftover - U @ (U.T @ leftover) / 2
    return OpenLoop(At, Q, dense(side.R), side.N, P0, U, Y, solver, transpose)
