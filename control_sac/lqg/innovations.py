"""The optimal loop in innovations form, and what any other controller loses on it.

    xhat' = A xhat + B u + L e,    y = C xhat + e,    optimal u = -K xhat - F e.

Whatever u is, the Kalman filter's estimate obeys this model and its innovation e is white.
Completing the square shows that a controller's cost exceeds the least by the stationary mean of
|u + K xhat + F e|^2_R. That needs neither Q nor QN, and is no difference of two costs.

The plant's D is shifted out: y stands for y - D u, for the controllers too.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError

from .._types import Array, Pair, both
from ..linalg import feedback
from ..model.closed_loop import Controller, StandardPlant, close_loop
from ..model.integrators import Integrators
from ..model.realization import Realization
from ..model.stationary import mean_cost
from .loop_cost import loop_cost


class Innovations(NamedTuple):
    """The optimal loop. Its last states are any integrators, and so are every controller's."""

    A: Array
    B: Array
    C: Array
    K: Array
    L: Array
    F: Array  # zero but for the current estimator
    R: Array  # the weight of effort: R + B'PB when sampled
    RN: Array  # the intensity of e: RN + C X C' when sampled
    discrete: bool
    cost: float
    integrators: int = 0
    # Whether A - BK may keep boundary modes that K ignores. A is then the estimator's matrix.
    drifts: bool = False
    # Under limits a loss is no sum of squares, and is found from the loop on this plant.
    limited: StandardPlant | None = None

    @property
    def order(self) -> int:
        """The plant's own number of states."""
        return len(self.A) - self.integrators

    def compressed(self, V: Array, T: Array) -> "Innovations":
        """The loop on the plant's states x = V z, z = T'x. The integrators stay."""
        V, T = (la.block_diag(M, np.eye(self.integrators)) for M in (V, T))
        A, B, L = T.T @ self.A @ V, T.T @ self.B, T.T @ self.L
        return self._replace(A=A, B=B, C=self.C @ V, K=self.K @ V, L=L)


def innovations_form(
    real: Realization, gains: Pair, cost: float, observer: Array | None, F: Array | None = None
) -> Innovations:
    """The optimal loop of a dense plant, with the weights R and RN of continuous time.

    `gains` are K, with the integrators' gain at its end, and L'.
    """
    plant, integrators = real.plant, Integrators.of(real.plant, real.plant.dt)
    A, B, C, D = real.system
    if observer is not None:
        A = A.copy()
        A[np.ix_(real.shared, real.shared)] = observer
    return Innovations(
        *integrators.behind(A, B, C, D),
        gains[0],
        np.vstack([gains[1].T, integrators.B]),
        np.zeros(D.T.shape) if F is None else F,
        *both(real.signal_weight),
        plant.discrete,
        cost,
        integrators.order,
        observer is not None,
        None if plant.limits is None else real.standard().shifted,
    )


def optimal_controller(loop: Innovations) -> Controller:
    """The LQG controller, whose state is the loop's."""
    A, B, C, K, L, F = loop[:6]
    output = F @ C - K
    return Controller(A - L @ C + B @ output, L - B @ F, output, 0.0 - F)


class Judge:
    """Finds what controllers lose on one loop.

    A large plant with few devices is diagonalized once, and each closed loop's modes are found
    from its own. Where that fails its checks, a Schur form decides.
    """

    def __init__(self, loop: Innovations) -> None:
        self.loop, self._open = loop, None
        if not (loop.drifts or loop.limited) and feedback.pays(
            loop.order, len(loop.R) + len(loop.RN)
        ):
            with contextlib.suppress(LinAlgError):
                self._open = feedback.OpenLoop(loop.A[: loop.order, : loop.order])

    def loss(self, controller: Controller) -> float:
        """By what share of the optimal cost this controller's is higher. Infinite if unstable."""
        loop, (_, Bc, Cc, Dc) = self.loop, controller
        if not loop.discrete and Dc.any():
            return math.inf  # white noise reaches u
        if loop.limited is not None:
            cost = loop_cost(loop.limited, np.zeros((0, 0)), controller)
            return max(cost / loop.cost - 1, 0.0) if loop.cost > 0 else math.inf
        # The loop's xi is the controller's own: a second copy would be a pole on the boundary.
        n, k = loop.order, loop.integrators
        noise = np.vstack([loop.L[:n] + loop.B[:n] @ Dc, Bc])
        error, direct = np.hstack([loop.K[:, :n] + Dc @ loop.C[:, :n], Cc]), loop.F + Dc
        error[:, len(noise) - k :] += loop.K[:, n:]
        excess = np.vdot(loop.R @ direct, direct @ loop.RN)
        excess += self._mean_square(controller, noise, error)
        if not math.isfinite(excess) or (excess and not loop.cost > 0):
            return math.inf
        # A negative mean square is rounding, and its size is the only bound on the true one.
        return float(abs(excess) / loop.cost) if excess else 0.0

    def _mean_square(self, controller: Controller, noise: Array, error: Array) -> float:
        """Of `error` times the closed loop's state, which the innovations drive through `noise`."""
        loop, n, (Ac, Bc, Cc, Dc) = self.loop, self.loop.order, controller
        A, B, C = loop.A[:n, :n], loop.B[:n], loop.C[:, :n]
        if self._open is not None:
            signals = np.block([[Dc @ C, Cc], [C, np.zeros((len(C), len(Ac)))]])  # u and y
            with contextlib.suppress(LinAlgError):
                modes = self._open.closed(la.block_diag(B, Bc), signals, Ac)
                if not modes.is_stable(loop.discrete):
                    return math.inf
                weight, spread = np.linalg.cholesky(loop.R).T, np.linalg.cholesky(loop.RN)
                return modes.mean_square(noise @ spread, weight @ error, loop.discrete)
        closed = close_loop(StandardPlant.unweighted(A, B, C, 0 * Dc.T, 0), controller).A
        intensity, weight = noise @ loop.RN @ noise.T, error.T @ loop.R @ error
        return mean_cost(closed, intensity, weight, loop.discrete, loop.drifts)


def loss(loop: Innovations, controller: Controller) -> float:
    """`Judge.loss` for a single controller."""
    return Judge(loop).loss(controller)
