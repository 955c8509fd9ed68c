"""The LQG cost and its gradients from full Riccati solutions (Theorems 1 and 2).

With W = L RN L' the intensity of the innovations that drive the estimate,

    J = tr(X Q) + tr(P W),    (A - BK) G + G (A - BK)' + W = 0,    dJ/dB = -2 P G K'.

G is the paper's G1 + G2. In discrete time R and RN grow by B'PB and CXC', and dJ/dB gains a factor
A - BK after P. The current estimator adds u = -F (y - yhat), which saves tr(F' R F RN), turns L in
W into L - BF, and adds -2 P (L - BF) RN F' to dJ/dB.

With tracking, P spans (x, xi). The innovations drive xi too, which gives L its last rows.
"""

import math
from functools import cached_property, partial

import numpy as np

from .._types import SIDES, Array, Directions, Matrix, Pair, both
from ..linalg import small, work
from ..linalg.regulator import Regulator
from . import hessian
from .equations import Equations
from .interface import Optimum
from .marginal_gain import MarginalGains, NewDevices

LEAST_NOISE = 1e-10  # the rounding in a cost that is summed from exact Riccati solutions
MOST_NOISE = 1e-4  # beyond it, minima that a search must tell apart would pass for equal


def innovation_gain(estimator: Regulator) -> Array:
    """L', over the regulator's whole state."""
    tail = estimator.problem.tail
    return estimator.K if tail is None else np.hstack([estimator.K, tail.T])


def feedthrough_factor(own: Regulator, side: int, size: int) -> Array:
    """One side's factor in R F RN = (R K)(X C') + (B'P)(G NN), which is `factor_0' factor_1`.

    Both have twice `size` rows, that of the regulator's state. The sensors' noise enters the
    integrators as well as y, which is a cross term of its own.
    """
    if side == 0:
        return np.vstack([own.K.T @ own.effort, own.P @ own.B])
    factor, (n, _), tail = np.zeros((2 * size, own.B.shape[1])), own.B.shape, own.problem.tail
    factor[:n] = own.P @ own.B
    factor[size : size + n] = 0 if own.N is None else own.N
    factor[size + n :] = 0 if tail is None else tail @ own.problem.R
    return factor


def _padded(M: Matrix, rows: int) -> Array:
    M = M if isinstance(M, np.ndarray) else M.toarray()
    return M if len(M) == rows else np.vstack([M, np.zeros((rows - len(M), M.shape[1]))])


class DenseEvaluation:
    """See `Evaluation`. Each gradient is computed when it is first asked for."""

    def __init__(self, equations: Equations, regulator: Regulator, estimator: Regulator) -> None:
        self._equations = equations
        self.model = model = equations.model
        self.regulators, self._n = (regulator, estimator), len(estimator.P)
        self.gains = regulator.K, estimator.K
        self.feedthrough: Array | None = None
        self._covariances: dict[int, Array] = {}
        Lt, n = innovation_gain(estimator), self._n
        cost = model.offset + np.vdot(estimator.P, model.sides[0].Q[:n, :n])
        cost += np.vdot(Lt.dot(regulator.P), estimator.effort.dot(Lt))
        if model.current:
            left, right = both(lambda i: feedthrough_factor(self.regulators[i], i, len(Lt.T)))
            self.feedthrough = self._gain_for(coupling := left.T @ right)
            cost -= np.vdot(self.feedthrough, coupling)
        self.cost = float(cost)

    @property
    def noise(self) -> float:
        # A projection mixes states whose sizes differ by decades, so rounding can dominate.
        rounding = min(self.accuracy, MOST_NOISE) if self.model.is_projected else LEAST_NOISE
        regulator, estimator = self.regulators
        return max(LEAST_NOISE, rounding, 10 * regulator.error, 10 * estimator.error)

    def _gain_for(self, coupling: Array) -> Array:
        """F, from R F RN."""
        regulator, estimator = self.regulators
        return small.solve(estimator.effort, small.solve(regulator.effort, coupling).T).T

    def _drive(self, side: int) -> tuple[Array, Array | None]:
        """The matrix by which the innovations enter the estimate, and this side's view of F."""
        L = self.gains[0].T[: self._n] if side else innovation_gain(self.regulators[1]).T
        if self.feedthrough is None:
            return L, None
        F = self.feedthrough.T if side else self.feedthrough
        return L - self.regulators[side].B @ F, F

    def _source(self, side: int) -> Array:
        """dJ/dP, or dJ/dX, with everything else held."""
        drive, _ = self._drive(side)
        return drive.dot(self.regulators[1 - side].effort).dot(drive.T)

    def _covariance(self, side: int) -> Array:
        if side not in self._covariances:
            self._covariances[side] = self.regulators[side].covariance(self._source(side))
        return self._covariances[side]

    def gradient(self, side: int) -> Array:
        own = self.regulators[side]
        response = self._covariance(side).dot(own.K.T)
        if own.discrete:
            response = own.closed_loop @ response
            drive, F = self._drive(side)
            if F is not None:
                response += drive @ (self.regulators[1 - side].effort @ F.T)
        gradient = own.P[: self._n].dot(-2 * response)
        if side and own.problem.tail is not None:
            gradient += self._integrators_gradient().T @ own.problem.tail
        return gradient

    def _integrators_gradient(self) -> Array:
        """dJ/dA in the rows by which x enters xi, since a tracked sensor is in A as well as C."""
        (own, estimator), n = self.regulators, self._n
        G, X = self._covariance(0)[:, :n], _padded(estimator.P, len(own.P))
        response = own.closed_loop @ G + own.A @ X if own.discrete else G + X
        if self.feedthrough is not None:
            response -= own.B @ self.feedthrough @ (estimator.P @ estimator.B).T
        return 2 * own.P[n:] @ response

    def benefit(self, side: int, columns: Array) -> Array:
        own = self.regulators[side]
        sensitivity = (own.P @ own.closed_loop if own.discrete else own.P)[: self._n]
        return sensitivity @ (self._covariance(side) @ (sensitivity.T @ columns))

    def marginal_gains(self, side: int, typical: NewDevices) -> MarginalGains:
        """What new devices would save, however strong, if they are like the `typical` ones."""
        drive = self._drive(side)[0] @ np.linalg.cholesky(self.regulators[1 - side].effort)
        return MarginalGains(self.regulators[side], drive, typical)

    def unserved(self, side: int, columns: Array) -> Pair:
        n = self._n
        P, W = self.regulators[side].P[:n, :n], self._equations.model.sides[1 - side].Q[:n, :n]
        return P @ (W @ (P @ columns)), P @ columns

    def _in_use(self, side: int) -> Array:
        return np.logical_or(self.regulators[side].B.any(axis=0), self.gains[side].any(axis=1))

    def hessian(self, directions: tuple[Directions, Directions]) -> Array:
        blocks = []
        used = both(
            lambda side: self._in_use(side) | directions[side].v[:, directions[side].j].any(1)
        )
        for side, (own, (u, v, i, j)) in enumerate(zip(self.regulators, directions)):
            padded = Directions(_padded(u, len(own.P)), v, i, j)
            G, L = self._covariance(side), self._drive(side)[0][:, used[1 - side]]
            blocks.append(hessian.side_block(own, G, L, padded, used[side]))
        return hessian.assemble(*blocks)

    def hessian_work(self, count: int) -> float:
        if self.feedthrough is not None or count > hessian.MAX_DIRECTIONS:
            return math.inf
        n, devices = self.gains[0].shape[1], sum(int(self._in_use(i).sum()) for i in SIDES)
        return work.hessian(n, devices, count) / work.evaluation(n)

    def devices(self) -> Pair:
        return both(lambda side: self.regulators[side].B[: self._n])

    def optimum(self) -> Optimum:
        equations, devices = self._equations, self.devices()
        solutions = both(lambda side: partial(np.array, self.regulators[side].P))
        optimum = Optimum(
            self.cost, devices, self.gains, self.feedthrough, solutions, self.accuracy
        )
        if equations.drift is None:
            return optimum
        return optimum._replace(
            drift=equations.drift.poles, observer=equations.observer(devices[1])
        )

    @cached_property
    def accuracy(self) -> float:
        """From dJ = tr(G dP), for each side's covariance G."""
        sides, own = self._equations.model.sides, self.regulators
        error = sum(own[side].error_in(self._covariance(side), sides[side].Q) for side in SIDES)
        return float(error / abs(self.cost)) if self.cost else 0.0


class CurrentServo(DenseEvaluation):
    """Tracking with the current estimator, by MATLAB's law u = -K x[k|k] - KI xi - Kw w[k|k].

    The best F would also anticipate the sensor noise that is about to enter xi, through the cross
    term Y. This law's F lacks that part, dF = R^-1 B'P Y RN^-1, which costs tr(dF' R dF RN).
    """

    def __init__(self, equations: Equations, regulator: Regulator, estimator: Regulator) -> None:
        super().__init__(equations, regulator, estimator)
        self._Y = np.vstack([0 * estimator.B, estimator.problem.tail @ estimator.problem.R])
        self._lack = self._gain_for(coupling := regulator.B.T @ regulator.P @ self._Y)
        self.cost += float(np.vdot(self._lack, coupling))

    def _pull(self, side: int) -> Array:
        """That cost's gradient in one side's devices is 2 P times this, while P is held."""
        lack, own, other = self._lack.T if side else self._lack, *self.regulators[:: 1 - 2 * side]
        return ((0 if side else self._Y) - own.B @ lack @ other.effort) @ lack.T

    def _source(self, side: int) -> Array:
        B = self.regulators[side].B
        half = (self._pull(side) + (0 if side else self._Y @ self._lack.T)) @ B.T
        return super()._source(side) + (half + half.T) / 2

    def gradient(self, side: int) -> Array:
        return super().gradient(side) + 2 * self.regulators[side].P[: self._n] @ self._pull(side)

    def optimum(self) -> Optimum:
        return super().optimum()._replace(feedthrough=self.feedthrough - self._lack)


def paired(equations: Equations, regulator: Regulator, estimator: Regulator) -> DenseEvaluation:
    """The loop of one solution from each side."""
    servo = equations.model.current and equations.model.integrators
    return (CurrentServo if servo else DenseEvaluation)(equations, regulator, estimator)
