"""A case's cost under a controller, with its exact derivatives in the controller's entries.

With gains = [[Ak, Bk], [Ck, Dk]], a dynamic controller is a static gain from (xk, y) to (xk', u).
Let X be the loop's covariance and Y its cost-to-go. A change E of the gains adds
`into @ E @ out_of` to the loop's matrix, and changes

    X by the solution for the source   into @ E @ drive' + its transpose,
    Y by the solution for the source   out_of' @ E' @ pull + its transpose.

The gradient takes X and Y, and the Hessian one more Lyapunov solution for each entry.
"""

from functools import cached_property

import numpy as np

from .._types import Array, Pair
from ..linalg.lyapunov import stable_schur
from ..linalg.work import CHUNK
from ..model.closed_loop import Controller, close_loop
from .cases import Case


def as_gains(controller: Controller) -> Array:
    return np.block([[controller.A, controller.B], [controller.C, controller.D]])


def as_controller(gains: Array, order: int) -> Controller:
    k = order
    return Controller(gains[:k, :k], gains[:k, k:], gains[k:, :k], gains[k:, k:])


class LoopCost:
    """One case under one controller. LinAlgError unless their loop is stable."""

    def __init__(self, case: Case, controller: Controller) -> None:
        self.case, self.loop = case, close_loop(case.plant, controller)
        plant, loop, n = case.plant, self.loop, len(case.plant.A)
        self.schur = stable_schur(loop.A, bool(plant.dt))
        self.X = X = self.schur.covariance(loop.noise())
        signals, XC = np.empty(case.terms.shape[1:]), X.dot(loop.C.T)  # the covariance of (x, u)
        signals[:n, :n], signals[:n, n:], signals[n:, :n] = X[:n, :n], XC[:n], XC[:n].T
        signals[n:, n:] = loop.C.dot(XC) + loop.D.dot(plant.RN).dot(loop.D.T)
        self.costs = case.terms.reshape(len(case.terms), -1).dot(signals.ravel()) + case.offsets
        if k := case.integrators.order:
            self.costs += np.vdot(case.integrators.Q, X[-k:, -k:])

    @cached_property
    def through_D(self) -> Pair:
        """The plant's D turns a change E of the gains into left @ E @ right, from y - D u."""
        loop, D, n = self.loop, self.case.plant.D, len(self.case.plant.A)
        k = len(loop.A) - n
        left, right = np.eye(k + D.shape[1]), np.eye(k + len(D))
        if D.any():
            left[:, k:] += np.vstack([loop.B[n:], loop.D]).dot(D)
            right[k:] += D.dot(np.hstack([loop.C[:, n:], loop.D]))
        return left, right

    @cached_property
    def ports(self) -> Pair:
        """`into` and `out_of`."""
        plant, (left, right), n = self.case.plant, self.through_D, len(self.case.plant.A)
        k = len(self.loop.A) - n
        into = np.concatenate([plant.B.dot(left[k:]), left[:k]])
        return into, np.concatenate([right[:, k:].dot(plant.C), right[:, :k]], axis=1)


class Derivatives:
    """The gradient and the Hessian of a weighted sum of a case's terms."""

    def __init__(self, at: LoopCost, shares: Array) -> None:
        plant, (into, out_of), (left, right) = at.case.weighted(shares), at.ports, at.through_D
        loop, n = at.loop._replace(plant=plant), len(plant.A)
        self._at, self._plant, k = at, plant, len(loop.A) - n
        self._to_u, self._from_v = to_u, from_v = left[k:].T, right[:, k:].T
        self.Y = at.schur.cost_to_go(loop.weight(shares.sum() * at.case.integrators.Q))

        # How u is weighed together with the state, and how v is correlated with what drives it.
        R_eff, noise = plant.R.dot(loop.C), loop.B.dot(plant.RN)
        R_eff[:, :n] += plant.N.T
        noise[:n] += plant.NN
        ahead, self._noise = into.T.dot(self.Y), noise.dot(from_v)
        self._pull = (ahead.dot(loop.A) if plant.dt else ahead) + to_u.dot(R_eff)
        half = self._pull.dot(at.X).dot(out_of.T) + ahead.dot(self._noise)
        if plant.dt:
            half += to_u.dot(plant.R).dot(loop.D).dot(plant.RN).dot(from_v)
        self.gradient = 2 * half

    def hessian(self, rows: Array, columns: Array) -> Array:
        """In these entries of the gains. It comes from the loop's modes, to a few digits."""
        at, plant, to_u, from_v = self._at, self._plant, self._to_u, self._from_v
        into, out_of = at.ports
        drive = (at.loop.A @ at.X if plant.dt else at.X) @ out_of.T + self._noise

        # The part with X and Y held, in which the noise and the effort are quadratic in the gains.
        i, j = (rows[:, None], rows), (columns[:, None], columns)
        R_eff, ahead = (to_u @ plant.R @ to_u.T)[i], (into.T @ self.Y @ into)[i]
        noise, spread = (from_v.T @ plant.RN @ from_v)[j], (out_of @ at.X @ out_of.T)[j]
        half = (R_eff + ahead) * (spread + noise) if plant.dt else R_eff * spread + ahead * noise

        modes, count = at.schur.eigenform(), max(1, CHUNK // into.size)
        for first in range(0, len(rows), count):
            part = slice(first, first + count)
            changes = modes.responses(self._pull, out_of, rows[part], columns[part], into.T)
            half[part] += 2 * (changes @ drive)[:, rows, columns]
        if plant.D.any():  # the loop is then not linear in the gains
            around = from_v.T @ plant.D @ np.eye(len(to_u))[len(to_u) - len(plant.R) :]
            half += self.gradient[rows[:, None], columns] * around[columns[:, None], rows]
        return half + half.T
