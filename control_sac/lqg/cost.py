"""The LQG cost and its gradients from full Riccati solutions (Theorems 1 and 2).

With W = L RN L' the intensity of the innovations that drive the estimate,

    J = tr(X Q) + tr(P W),    (A - BK) G + G (A - BK)' + W = 0,    dJ/dB = -2 P G K'.

G is the paper's G1 + G2. In discrete time R and RN grow by B'PB and CXC', and dJ/dB gains a factor
A - BK after P. The current estimator adds u = -F (y - yhat), which saves tr(F' R F RN), turns L in
W into L - BF, and adds -2 P (L - BF) RN F' to dJ/dB.

A device's own states belong to one side, and only those that both have count in J (`model.py`).
Where a device's output f is not its command u, dJ/dB has f's gain on the state in place of -K.
"""

import math
from functools import cached_property
from typing import cast

import numpy as np

from .._types import SIDES, Array, Directions, Pair, both
from ..linalg import small, work
from ..linalg.regulator import Regulator
from ..linalg.riccati import PROVEN
from ..linalg.smith import Powers
from ..linalg.work import SMALL_ORDER
from . import hessian
from .equations import Equations
from .hessian import padded
from .interface import Factored, Optimum
from .marginal_gain import MarginalGains, NewDevices
from .model import Model

MOST_NOISE = 1e-4  # of a cost. Beyond it, minima that a search must tell apart would pass for equal


def innovation_gain(model: Model, estimator: Regulator) -> Array:
    """L', over the states that both sides have and the integrators."""
    tail, Lt = estimator.problem.tail, estimator.K[:, : model.common]
    return Lt if tail is None else np.hstack([Lt, tail.T])


def feedthrough_factor(model: Model, own: Regulator, side: int) -> Array:
    """One side's factor in R F RN = (R K)(X C') + (B'P)(G NN), which is `factor_0' factor_1`.

    The sensors' noise enters the integrators as well as y, which is a cross term of its own.
    """
    n, size = model.common, model.common + model.integrators
    if side == 0:
        return np.vstack([own.K[:, :size].T @ own.R_eff, own.P[:size] @ own.B])
    factor, tail = np.zeros((2 * size, own.B.shape[1])), own.problem.tail
    factor[:n] = own.P[:n] @ own.B
    factor[size : size + n] = 0 if own.N is None else own.N[:n]
    factor[size + n :] = 0 if tail is None else tail @ own.problem.R
    return factor


def given_columns(own: Regulator, order: int) -> Array:
    """The devices for which this is the solution."""
    return own.B[:order] if own.problem.wiring is None else own.problem.wiring.columns


class DenseEvaluation:
    """See `Evaluation`. Each gradient is computed when it is first asked for."""

    def __init__(self, equations: Equations, regulator: Regulator, estimator: Regulator) -> None:
        self._equations = equations
        self.model = model = equations.model
        self.regulators, self._n = (regulator, estimator), model.order
        self.gains = regulator.K, estimator.K
        self.feedthrough: Array | None = None
        self._covariances: dict[int, Array] = {}
        self._Lt, self._common = innovation_gain(model, estimator), model.common
        Lt, n = self._Lt, self._n
        cost, size = (
            model.offset + np.vdot(estimator.P[:n, :n], model.sides[0].Q[:n, :n]),
            len(Lt.T),
        )
        cost += np.vdot(Lt.dot(regulator.P[:size, :size]), estimator.R_eff.dot(Lt))
        if model.current:
            left, right = both(lambda side: feedthrough_factor(model, self.regulators[side], side))
            self.feedthrough = self._gain_for(coupling := left.T @ right)
            cost -= np.vdot(self.feedthrough, coupling)
        self.cost = float(cost)

    @property
    def noise(self) -> float:
        # A projection mixes states whose sizes differ by decades, so rounding can dominate.
        rounding = min(self.accuracy, MOST_NOISE) if self.model.is_projected else PROVEN
        regulator, estimator = self.regulators
        return max(PROVEN, rounding, 10 * regulator.error, 10 * estimator.error)

    def _gain_for(self, coupling: Array) -> Array:
        """F, from R F RN."""
        regulator, estimator = self.regulators
        return small.solve(estimator.R_eff, small.solve(regulator.R_eff, coupling).T).T

    def _drive(self, side: int) -> tuple[Array, Array | None]:
        """The matrix by which the innovations enter the estimate, and this side's view of F."""
        L = self.gains[0].T[: self._common] if side else self._Lt.T
        L = padded(L, len(self.regulators[side].P))
        if self.feedthrough is None:
            return L, None
        F = self.feedthrough.T if side else self.feedthrough
        return L - self.regulators[side].B @ F, F

    def _source(self, side: int) -> Array:
        """dJ/dP, or dJ/dX, with everything else held."""
        drive, _ = self._drive(side)
        return drive.dot(self.regulators[1 - side].R_eff).dot(drive.T)

    def _covariance(self, side: int) -> Array:
        if side not in self._covariances:
            self._covariances[side] = self.regulators[side].covariance(self._source(side))
        return self._covariances[side]

    def excitation(self, side: int) -> tuple[Array, Array, Array | None]:
        """The covariance of one side's estimate, how the innovations enter it, and F."""
        return self._covariance(side), *self._drive(side)

    def gradient(self, side: int) -> Array:
        own, wiring = self.regulators[side], self.regulators[side].problem.wiring
        size, gain = len(own.P), own.K
        if wiring is not None:
            gain = (direct := wiring.output[:, size:]) @ gain - wiring.output[:, :size]
        response = spread = self._covariance(side).dot(gain.T)
        if own.discrete:
            response = own.closed_loop @ response
            if self.feedthrough is not None:
                pull = self._pull(side)
                response += pull if wiring is None else pull @ direct.T
        gradient = self._on_shared_states(side, response)
        if wiring is None:
            return gradient
        gradient = (real := own.problem.real).states.T @ gradient
        if real.direct is not None:  # the mean of 2 (Q z + N e) f', which is dJ/dDz
            on_state, on_command = wiring.slope[:, :size], wiring.slope[:, size:]
            mean = (on_command @ own.K - on_state) @ spread
            if self.feedthrough is not None:
                n, other = self.model.common, self.regulators[1 - side]
                error = (
                    on_state[:, :n] @ other.P[:n] @ other.B @ cast(Array, self._drive(side)[1]).T
                )
                mean += (on_command @ self._R_eff_slope(side) - error) @ direct.T
            gradient += 2 * real.direct.through.T @ mean
        return gradient[: len(wiring.columns)]

    def _on_shared_states(self, side: int, response: Array) -> Array:
        """The gradient in how the devices act on the states that both equations share."""
        return self.regulators[side].P[: self._n].dot(-2 * response)

    def _pull(self, side: int) -> Array:
        """The feedthrough adds -2 P times this to the gradient in B."""
        drive, F = self._drive(side)
        return drive @ (self.regulators[1 - side].R_eff @ cast(Array, F).T)

    def _R_eff_slope(self, side: int) -> Array:
        """The derivative of the feedthrough's cost in R, or in RN."""
        F = cast(Array, self._drive(side)[1])
        return F @ self.regulators[1 - side].R_eff @ F.T

    def _acting(self, side: int, rows: int) -> Array | None:
        """The map from so many rows of a column to the shared states, unless it is the identity."""
        real = self.model.sides[side].real
        return real and real.states[:, :rows]

    def benefit(self, side: int, columns: Array) -> Array:
        own = self.regulators[side]
        sensitivity = (own.P @ own.closed_loop if own.discrete else own.P)[: self._n]
        if (acting := self._acting(side, len(columns))) is not None:
            sensitivity = acting.T @ sensitivity
        return sensitivity @ (self._covariance(side) @ (sensitivity.T @ columns))

    def marginal_gains(self, side: int, typical: NewDevices) -> MarginalGains:
        """What new devices would save, however strong, if they are like the `typical` ones."""
        drive = self._drive(side)[0] @ np.linalg.cholesky(self.regulators[1 - side].R_eff)
        return MarginalGains(self.regulators[side], drive, typical)

    def unserved(self, side: int, columns: Array) -> Pair:
        n = self._n
        P, W = self.regulators[side].P[:n, :n], self.model.sides[1 - side].Q[:n, :n]
        if (acting := self._acting(side, len(columns))) is None:
            return P @ (W @ (P @ columns)), P @ columns
        reach = P @ (acting @ columns)
        return acting.T @ (P @ (W @ reach)), acting.T @ reach

    def _in_use(self, side: int) -> Array:
        """The devices that act or have a gain."""
        own = self.regulators[side]
        return np.logical_or(own.B.any(axis=0), own.K.any(axis=1))

    def hessian(self, directions: tuple[Directions, Directions]) -> Array:
        def devices(side: int) -> Array | slice:
            (_, v, _, j), own = directions[side], self.regulators[side]
            if self._n < SMALL_ORDER or own.problem.wiring is not None:
                return slice(None)
            return self._in_use(side) | v[:, j].any(axis=1)

        used, blocks = both(devices), []
        for side, own in enumerate(self.regulators):
            if len(directions[side].i):
                G, L = self._covariance(side), self._drive(side)[0][:, used[1 - side]]
                blocks.append(hessian.side_block(own, G, L, directions[side], used[side]))
        if len(blocks) < 2:
            return blocks[0].own if blocks else np.zeros((0, 0))
        return hessian.assemble(blocks[0], blocks[1], self._common)

    def hessian_work(self, count: int) -> float:
        if self.feedthrough is not None or count > hessian.MAX_DIRECTIONS:
            return math.inf
        n, devices = len(self.regulators[0].P), len(self.gains[0]) + len(self.gains[1])
        if self._n < SMALL_ORDER:
            return work.hessian(n, devices, count) / work.evaluation(n)
        devices = sum(int(self._in_use(side).sum()) for side in SIDES)
        # Loops that are held as powers must be diagonalized, which takes as long as an evaluation.
        has_powers = any(isinstance(own.form, Powers) for own in self.regulators)
        return has_powers + work.hessian(n, devices, count) / work.evaluation(n)

    def devices(self) -> Pair:
        return both(lambda side: given_columns(self.regulators[side], self._n))

    def _realized(self, side: int, M: Array) -> Array:
        """Columns over one side's states, spread over those of the realized plant."""
        if self.model.plant.is_ideal:
            return M
        *places, order = self.model.places(*(own.problem for own in self.regulators))
        whole = np.zeros((len(M), order + (0 if side else self.model.integrators)))
        whole[:, places[side]] = M
        return whole

    def realized_gains(self) -> Pair:
        """K and L', as `Optimum` has them."""
        return both(lambda side: self._realized(side, self.gains[side]))

    def optimum(self) -> Optimum:
        own, drift, given = self.regulators, self._equations.drift, self.devices()
        real = both(lambda side: own[side].problem.real)
        columns = both(lambda i: given[i] if real[i] is None else real[i].completed(given[i]))
        return Optimum(
            self.cost,
            columns,
            self.realized_gains(),
            self.feedthrough,
            both(lambda side: Factored(self._realized(side, self._realized(side, own[side].P).T))),
            self.accuracy,
            drift.poles if drift else (),
            self._equations.observer(self.model.sides[1].on_states(columns[1])),
        )

    @cached_property
    def accuracy(self) -> float:
        """From dJ = tr(G dP), for each side's covariance G."""
        own = self.regulators
        error = sum(
            own[side].error_in(self._covariance(side), own[side].problem.Q) for side in SIDES
        )
        return float(error / abs(self.cost)) if self.cost else 0.0
