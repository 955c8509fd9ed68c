"""The Gramians of an optimal loop, and the bases that balance them (see `truncation.py`)."""

import contextlib
from collections.abc import Sequence

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array
from ..linalg import feedback
from ..linalg.balanced import Balanced, balance
from ..linalg.eigenform import Eigenform
from ..linalg.lyapunov import NotStable, Schur, stable_schur
from ..linalg.spectrum import modal_blocks
from ..model.drift import find_drift
from .innovations import Innovations


def blend(reached: Sequence[Array], seen: Sequence[Array]) -> tuple[Array, Array]:
    """Each side's sum, with weights that give every term the same say whatever its units.

    tr(W Y) is the sum of a pair's squared Hankel values. Sinkhorn's scaling evens out that table.
    """
    table = np.abs([[np.vdot(W, Y) for Y in seen] for W in reached])
    a, b = np.ones(len(reached)), np.ones(len(seen))
    for _ in range(50):  # far more than a table of three or four rows needs
        rows = table @ b
        a = np.divide(1, rows, out=np.zeros_like(rows), where=rows > 0)
        columns = a @ table
        b = np.divide(1, columns, out=np.zeros_like(columns), where=columns > 0)
    return np.tensordot(a, reached, 1), np.tensordot(b, seen, 1)


def _spread(M: Array, weight: Array) -> Array:
    """M weight^-1 M', for a weight whose channels may differ by many decades."""
    root = np.sqrt(weight.diagonal())
    return (M / root) @ np.linalg.solve(weight / np.outer(root, root), (M / root).T)


def _factored(A: Array, B: Array, K: Array, discrete: bool) -> Schur | Eigenform:
    """A - BK, ready for Lyapunov equations. `NotStable` unless it is stable."""
    if feedback.pays(len(A), len(K)) and modal_blocks(A) is not None:
        stable = True
        with contextlib.suppress(LinAlgError):
            modes = feedback.OpenLoop(A).closed(B, -K)
            if stable := modes.is_stable(discrete):
                return modes.eigenform(discrete)
        if not stable:
            raise NotStable("the closed loop is not stable")
    return stable_schur(A - B @ K, discrete)


class Gramians:
    """The loop's Gramians over the plant's states. `NotStable` unless the loop is stable."""

    def __init__(self, loop: Innovations) -> None:
        n = self._order = loop.order
        A, B, C, K, L, F, R, RN = loop[:8]
        self._integrators, self._drifting = loop.integrators, np.zeros((n, 0))
        self._regulator: Schur | Eigenform
        if loop.drifts:
            _, basis, regulated = find_drift(A - B @ K, K.T @ R @ K, loop.discrete)
            self._drifting, self._regulator = basis[:n], stable_schur(regulated, loop.discrete)
        else:
            self._regulator = _factored(A, B, K, loop.discrete)
        # The integrators are computed, not estimated, and have no error.
        self._estimator = _factored(A[:n, :n], L[:n], C[:, :n], loop.discrete)
        drive, gain = L - B @ F, (K - F @ C)[:, :n]
        self.estimate = self._regulator.covariance(drive @ RN @ drive.T)[:n, :n]
        self.error_cost = self._estimator.cost_to_go(gain.T @ R @ gain)
        self.reached = [
            self.controllability(L[:n] @ RN @ L[:n].T),
            self.controllability(_spread(B[:n], R)),
        ]
        self.seen = [self.observability(K.T @ R @ K), self.observability(_spread(C.T, RN))]

    def controllability(self, intensity: Array) -> Array:
        """The covariance that a disturbance leaves in the estimator's error."""
        return self._estimator.covariance(intensity)

    def observability(self, weight: Array) -> Array:
        """The cost-to-go of a weight under the regulator."""
        padded = np.pad(weight, (0, self._order + self._integrators - len(weight)))
        return self._regulator.cost_to_go(padded)[: self._order, : self._order]

    def balanced(self, reached: Array, seen: Array) -> Balanced:
        """Balanced bases that begin with the drifting modes, whose true variance is infinite."""
        Z = self._drifting
        if not Z.size:
            return balance(reached, seen)
        try:
            dual = np.linalg.solve(Z.T @ seen @ Z, Z.T @ seen).T
        except LinAlgError:  # this Gramian does not see them, so any complement will do
            dual = np.linalg.pinv(Z).T
        rest = np.eye(len(Z)) - Z @ dual.T
        V, T, values, _ = balance(rest @ reached @ rest.T, rest.T @ seen @ rest)
        # Rounding leaves the weakest directions with a part along Z.
        V, T = np.hstack([Z, rest @ V]), np.hstack([dual, rest.T @ T])
        return Balanced(
            V, T, np.r_[np.full(Z.shape[1], values.max(initial=0.0) or 1), values], Z.shape[1]
        )

    def blended(
        self, reached: Sequence[Array] = (), seen: Sequence[Array] = ()
    ) -> tuple[Array, Array]:
        """Both methods' Gramians together, and any others."""
        return blend([self.estimate, *self.reached, *reached], [self.error_cost, *self.seen, *seen])
