"""The LQG cost of a servo, whose integrators xi' = -y hold the tracked outputs at set points.

P spans (x, xi), and the innovations drive xi too, which gives L its last rows. With those two
changes the cost is that of `cost.py`. The gradient gains a term, since the tracked sensors are also
rows of the regulator's A.
"""

from typing import cast

import numpy as np

from .._types import Array
from ..linalg.regulator import Regulator
from .cost import DenseEvaluation
from .equations import Equations
from .hessian import padded
from .interface import Optimum


class Servo(DenseEvaluation):
    """See `Evaluation`."""

    def _on_shared_states(self, side: int, response: Array) -> Array:
        gradient = super()._on_shared_states(side, response)
        if side:
            gradient[:, self.model.plant.tracked] += self._through_integrators()
        return gradient

    def _through_integrators(self) -> Array:
        """The gradient in the tracked sensors through the regulator's A, which holds them too."""
        (own, estimator), n, common = self.regulators, self._n, self.model.common
        G, X = self._covariance(0)[:, :n], padded(estimator.P[:common, :n], len(own.P))
        response = own.closed_loop @ G + own.A @ X if own.discrete else G + X
        if self.feedthrough is not None:
            response -= own.B @ self.feedthrough @ (estimator.P[:n] @ estimator.B).T
        readings = cast(Array, self.model.readings)
        return 2 * (readings.T @ own.P[n : n + len(readings)] @ response).T


class CurrentServo(Servo):
    """Tracking with the current estimator, by MATLAB's law u = -K x[k|k] - KI xi - Kw w[k|k].

    The best F would also anticipate the sensor noise that is about to enter xi, through the cross
    term Y. This law's F lacks that part, dF = R^-1 B'P Y RN^-1, which costs tr(dF' R dF RN).
    """

    def __init__(self, equations: Equations, regulator: Regulator, estimator: Regulator) -> None:
        super().__init__(equations, regulator, estimator)
        self._xi = slice(self.model.common, self.model.common + self.model.integrators)
        self._Y = np.zeros((len(regulator.P), len(estimator.K)))
        self._Y[self._xi] = estimator.problem.tail @ estimator.problem.R
        self._lack = self._gain_for(coupling := regulator.B.T @ regulator.P @ self._Y)
        self.cost += float(np.vdot(self._lack, coupling))

    def _lack_pull(self, side: int) -> Array:
        """That cost's gradient in one side's devices is 2 P times this, while P is held."""
        lack, own, other = self._lack.T if side else self._lack, *self.regulators[:: 1 - 2 * side]
        return ((0 if side else self._Y) - own.B @ lack @ other.R_eff) @ lack.T

    def _source(self, side: int) -> Array:
        B = self.regulators[side].B
        half = (self._lack_pull(side) + (0 if side else self._Y @ self._lack.T)) @ B.T
        return super()._source(side) + (half + half.T) / 2

    def _pull(self, side: int) -> Array:
        return super()._pull(side) - self._lack_pull(side)

    def _R_eff_slope(self, side: int) -> Array:
        (regulator, estimator), lack = self.regulators, self._lack.T if side else self._lack
        slope = super()._R_eff_slope(side) - lack @ self.regulators[1 - side].R_eff @ lack.T
        if side:  # RN is in Y too
            reach = estimator.problem.tail.T @ regulator.P[self._xi] @ regulator.B
            slope += (half := reach @ (self._lack - self.feedthrough)) + half.T
        return slope

    def optimum(self) -> Optimum:
        return super().optimum()._replace(feedthrough=self.feedthrough - self._lack)
