"""The systems, gains and figures that every result has."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import control as ct
import numpy as np

from .._arguments import frozen
from .._types import Array
from ..files.schema import Immutable
from ..hardware.counting import support
from ..model.filters import owners
from ..model.margins import Margins
from ..problem.weights import LQGWeights, weights_of
from . import performance, systems
from .cases import Cases
from .running import Running
from .solution import Loop


@dataclass(frozen=True, eq=False, repr=False)
class Members(Immutable, Running):
    """A plant and its LQG controller. Each access to a system builds a fresh one."""

    _loop: Loop
    _cases: Cases | None = field(default=None, kw_only=True)

    def __iter__(self) -> Iterator[ct.StateSpace]:
        return iter((self.plant, self.controller))

    def _zero_tolerance(self, side: int) -> float:
        return 0.0

    @property
    def plant(self) -> ct.StateSpace:
        """The plant with its actuators and sensors, and their dynamics, from u to y."""
        return systems.plant(self._loop)

    @property
    def controller(self) -> ct.StateSpace:
        """The controller from y to u, for ``ct.feedback(plant, controller, sign=1)``."""
        return systems.controller(self._loop)

    @property
    def servo(self) -> ct.StateSpace | None:
        """With `track`, the controller from the set points and then y, to u. Otherwise None."""
        return systems.servo(self._loop)

    @property
    def closed_loop(self) -> ct.StateSpace:
        """The loop from the noises (w, v) to (x, u, y, z). A large mesh's has no x."""
        return systems.closed_loop(self._loop)

    @property
    def B(self) -> Array:
        """The actuator matrix, states by actuators."""
        return self._loop.matrices["B"]

    @property
    def C(self) -> Array:
        """The sensor matrix, sensors by states."""
        return self._loop.matrices["C"]

    @property
    def K(self) -> Array:
        """The regulator's gain, with poles ``eig(A - B K)``."""
        return self._loop.matrices["K"]

    @property
    def KI(self) -> Array | None:
        """With `track`, the gain on the integrators: ``u = -K xhat - KI xi``. Otherwise None."""
        return self._loop.KI

    @property
    def L(self) -> Array:
        """The estimator's gain (in discrete time, the predictor's), with poles ``eig(A - L C)``."""
        return self._loop.matrices["L"]

    @cached_property
    def P(self) -> Array:
        """The regulator's Riccati solution."""
        return frozen(self._loop.riccati_solution(0))

    @cached_property
    def X(self) -> Array:
        """The estimator's Riccati solution: the covariance of its (prediction) error."""
        return frozen(self._loop.riccati_solution(1))

    @cached_property
    def weights(self) -> LQGWeights:
        """The weights as used, at their full sizes.

        They go with `plant`. Only a mesh with ideal devices keeps them in the user's coordinates.
        """
        own = self._loop.plant
        return weights_of(own) if own.is_ideal else self._loop.weights

    @property
    def estimator(self) -> str:
        """Either "delayed" or "current"."""
        return "current" if self._loop.plant.current else "delayed"

    @property
    def lqg_cost(self) -> float:
        """The stationary mean of ``x'Qx + u'Ru + 2 x'Nu``, combined over the `cases`.

        Under `RMSLimits` it is the square of `utilization`.
        """
        return self._cases.cost if self._cases else self._loop.lqg_cost

    @property
    def utilization(self) -> float | None:
        """Under `RMSLimits`, the largest RMS over its limit in any case. Otherwise None."""
        return None if self._loop.plant.limits is None else math.sqrt(self.lqg_cost)

    @property
    def _loops(self) -> tuple[Loop, ...]:
        return self._cases.loops if self._cases else (self._loop,)

    @property
    def accuracy(self) -> float:
        """The estimated relative error of `lqg_cost`. NaN in a result of file format 1."""
        return max(loop.accuracy for loop in self._loops)

    @property
    def active_actuators(self) -> Array:
        """Indices of the actuators in use: the nonzero rows of K."""
        return self._active(0, self._loop)

    @property
    def active_sensors(self) -> Array:
        """Indices of the sensors in use: the nonzero columns of L."""
        return self._active(1, self._loop)

    @property
    def rms(self) -> dict[str, float]:
        """The stationary RMS of each output of `closed_loop`, by label.

        In continuous time y is without its white noise. A signal that drifts has an infinite RMS.
        """
        return dict(zip(systems.closed_loop_signals(self._loop)[1], self._rms.tolist()))

    @cached_property
    def _rms(self) -> Array:
        return performance.rms(self._loop)

    @cached_property
    def open_loop_cost(self) -> float:
        """The cost with no controller: infinite if the plant is not stable, and with `track`."""
        return performance.open_loop_cost(self._loop)

    def margins(self, controller: ct.LTI | None = None) -> Margins:
        """The disk margins of the loop, for all active actuators at once, and all active sensors.

        They are those of `control.disk_margins` at skew 0, for the loop gains ``-K P`` and
        ``-P K``, on frequencies that resolve every pole of the loop however lightly it is damped.

        Parameters
        ----------
        controller : StateSpace or TransferFunction, optional
            Another controller, from y to u. Its margins are the least over the `cases`, and zero
            if one is not stable. A digital one is judged on the plant sampled at its rate.

        Returns
        -------
        Margins
            Its ``input`` and ``output`` each have ``disk``, ``gain`` in dB and ``phase`` in
            degrees. The loop stays stable while each channel's gain, or each one's phase, is off
            by less than that.

        Examples
        --------
        >>> import control as ct
        >>> import control_sac as sac
        >>> choice = sac.lqg_select(ct.ss(1, 1, 1, 0), (1, 1, 1, 1), n_actuators=1, n_sensors=1)
        >>> round(choice.margins().input.gain, 2)
        3.65
        """
        return self._margins if controller is None else self._margins_of(controller)

    @cached_property
    def _margins(self) -> Margins:
        return performance.margins(self._loop, (self.active_actuators, self.active_sensors))

    def _active(self, side: int, loop: Loop) -> Array:
        own, whose = loop.matrices, owners(loop.plant.sides[1].noise)
        L = own["L"].copy()
        L[len(L) - len(whose) + np.arange(len(whose)), whose] = 0  # a sensor's own drift is no use
        gains = np.vstack([L, loop.F]).T if side else np.hstack([own["K"], loop.F])
        parts = gains, loop.plant.integration.T if side else own["KI"]  # each on its own scale
        used = np.hstack([support(M, self._zero_tolerance(side)) for M in parts])
        return np.flatnonzero(used.any(axis=1))
