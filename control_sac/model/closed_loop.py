"""Any controller on a dense plant: their closed loop, and its stationary cost.

    x' = A x + B u + w,    y = C x + D u + v,    u = K y

In discrete time x' stands for the next state, and an intensity for a covariance.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError

from .._types import Array
from ..files.schema import stored
from .stationary import mean_cost, variances


class StandardPlant(NamedTuple):
    """A plant with its filters appended, whose cost is the mean of x'Qx + 2 x'Nu + u'Ru.

    The integrators of a servo are not among its states: they are the controller's last.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    R: Array
    N: Array
    QN: Array  # the intensity of w, which acts on the state
    RN: Array  # that of v
    NN: Array  # the mean of w v'
    dt: float = 0.0  # 0 in continuous time
    allow_drift: bool = False  # whether boundary modes that the cost ignores may stay there
    offset: float = 0.0  # the cost that no controller changes, as of a sample of w that reaches z
    # Under RMS limits the cost is instead the largest mean square of these rows over (x, u), each
    # with its own offset. The weights above are then only those of the optimal controller. A
    # sampled signal has several rows, as many as every other, whose mean squares add up.
    limited: tuple[Array, Array] | None = None

    @classmethod
    def unweighted(cls, A: Array, B: Array, C: Array, D: Array, dt: float) -> "StandardPlant":
        """A plant without cost or noise, for questions about its loop's dynamics alone."""
        cost, noise = ((0 * A, np.eye(M.shape[1]), 0 * M) for M in (B, C.T))
        return cls(A, B, C, D, *cost, *noise, float(dt))

    @property
    def weight(self) -> Array:
        """[[Q, N], [N', R]]."""
        return np.block([[self.Q, self.N], [self.N.T, self.R]])

    def with_weight(self, weight: Array) -> "StandardPlant":
        n = len(weight) - len(self.R)
        return self._replace(Q=weight[:n, :n], R=weight[n:, n:], N=weight[:n, n:])

    @property
    def shifted(self) -> "StandardPlant":
        """The plant that measures y - D u."""
        return self._replace(D=np.zeros(self.D.shape))


@stored
class Controller(NamedTuple):
    """A system from y to u, in positive feedback."""

    A: Array
    B: Array
    C: Array
    D: Array

    def around(self, D: Array) -> "Controller":
        """The same controller, from its input less D u. LinAlgError if u is then undetermined."""
        if not D.any():
            return self
        algebraic, n = np.eye(len(self.D)) - self.D @ D, len(self.A)
        poles = la.eigvals(algebraic)  # unlike singular values, these do not depend on units
        if np.abs(poles).min() < 1e-12 * (1 + np.abs(poles).max()):
            raise LinAlgError("the algebraic loop has no solution")
        output = np.linalg.solve(algebraic, np.hstack([self.C, self.D]))
        state = np.hstack([self.A, self.B]) + self.B @ D @ output
        return Controller(state[:, :n], state[:, n:], output[:, :n], output[:, n:])


class ClosedLoop(NamedTuple):
    """The loop in the state s = (x, the controller's), where w acts on x alone.

    s' = A s + B v + (w, 0),    u = C s + D v
    """

    plant: StandardPlant
    A: Array
    B: Array
    C: Array
    D: Array

    @property
    def readings(self) -> tuple[Array, Array]:
        """How y depends on s, and on v."""
        plant = self.plant
        on_state = plant.D @ self.C
        on_state[:, : len(plant.A)] += plant.C
        return on_state, np.eye(len(plant.C)) + plant.D @ self.D

    def noise(self) -> Array:
        """The intensity of all that drives s."""
        return _joint(self.plant.QN, self.plant.NN, self.plant.RN, self.B)

    def weight(self, QI: Array | None = None) -> Array:
        """The cost's weight on s, with QI on the controller's last states."""
        total = _joint(self.plant.Q, self.plant.N, self.plant.R, self.C.T)
        if QI is not None and len(QI):
            total[-len(QI) :, -len(QI) :] += QI
        return total

    def limited_rows(self) -> Array:
        """How each signal that has a limit depends on s, over that limit."""
        assert self.plant.limited is not None
        on_x, on_u = np.split(self.plant.limited[0], [len(self.plant.A)], axis=1)
        return np.pad(on_x, ((0, 0), (0, len(self.A) - on_x.shape[1]))) + on_u @ self.C

    def ratios(self) -> Array:
        """The variance of each such signal over its squared limit. Infinite if unstable."""
        assert self.plant.limited is not None
        plant, (rows, offsets) = self.plant, self.plant.limited
        direct, flags = rows[:, len(plant.A) :] @ self.D, (bool(plant.dt), plant.allow_drift)
        try:
            own = variances(self.A, self.noise(), self.limited_rows(), *flags)
        except LinAlgError:
            return np.full(len(offsets), np.inf)
        own = own + np.sum(direct @ plant.RN * direct, axis=1)
        return offsets + own.reshape(len(offsets), -1).sum(axis=1)

    def cost(self, QI: Array | None = None) -> float:
        """The stationary cost. Infinite if the loop is unstable, or white noise reaches u."""
        plant = self.plant
        if not plant.dt and self.D.any():
            return np.inf
        if plant.limited is not None:
            return float(self.ratios().max())
        # A sample of v reaches u at once, and the state does not depend on it yet.
        direct = float(np.vdot(plant.R @ self.D, self.D @ plant.RN))
        flags = bool(plant.dt), plant.allow_drift
        return plant.offset + direct + mean_cost(self.A, self.noise(), self.weight(QI), *flags)


def close_loop(plant: StandardPlant, controller: Controller) -> ClosedLoop:
    """The loop under a controller from y. LinAlgError if the two D leave u undetermined."""
    Ac, Bc, Cc, Dc = controller.around(plant.D)
    n, into = len(plant.A), plant.B @ Dc
    A = np.empty((n + len(Ac),) * 2)
    A[:n, :n], A[:n, n:] = plant.A + into @ plant.C, plant.B @ Cc
    A[n:, :n], A[n:, n:] = Bc @ plant.C, Ac
    return ClosedLoop(
        plant, A, np.concatenate([into, Bc]), np.concatenate([Dc @ plant.C, Cc], 1), Dc
    )


def _joint(Q: Array, N: Array, R: Array, signal: Array) -> Array:
    """The weights of x and of u = signal' s as one weight on s; or, by duality, the noises."""
    n, total = len(Q), signal @ R @ signal.T
    total[:n, :n] += Q
    total[:n] += (cross := N @ signal.T)
    total[:, :n] += cross.T
    return total
