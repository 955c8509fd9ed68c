"""Which entries of a controller are free, and the realization in which they are tuned."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._types import Array, Choice
from ..linalg.balanced import balance
from ..model.integrators import Integrators

# Beyond this many states in a block, the k^2 entries of its A would make the Hessian cost more than
# all else. Such a block is tuned in modal form, which has 2 k.
FULL_UP_TO = 20
SINGULAR = 1e-10  # the share of its diagonal that keeps a Gramian definite


@dataclass(frozen=True)
class Structure:
    """Blocks of `order` states each, which drive their actuators from their sensors.

    The controller is held as gains [[A, B], [C, D]]. The integrators come last, and each counts
    among the states of the first block that has its sensor.
    """

    order: int
    blocks: tuple[Choice, ...]
    shape: tuple[int, int]  # of the plant's actuators and sensors
    integrators: Integrators
    dt: float = 0.0
    feedthrough: bool = False

    @property
    def size(self) -> int:
        """The number of states."""
        return self.order * len(self.blocks)

    @cached_property
    def _own_integrators(self) -> list[Array]:
        """Each block's, among the states."""
        owners, first = self.integrators.owners(self.blocks), self.size - self.integrators.order
        return [first + np.flatnonzero(owners == b) for b in range(len(self.blocks))]

    @cached_property
    def states(self) -> list[Array]:
        """Each block's other states."""
        ends = np.cumsum([self.order - len(own) for own in self._own_integrators])
        return np.split(np.arange(ends[-1]), ends[:-1])

    @cached_property
    def allowed(self) -> Array:
        """Where the gains may be anything."""
        k, mask = self.size, np.zeros(np.add(self.size, self.shape), bool)
        for (actuators, sensors), own, sums in zip(self.blocks, self.states, self._own_integrators):
            u, y = k + np.array(actuators, int), k + np.array(sensors, int)
            mask[np.ix_(np.r_[own, u], np.r_[own, sums])] = True
            mask[np.ix_(np.r_[own, u] if self.feedthrough else own, y)] = True
        return mask

    def conformed(self, gains: Array) -> Array:
        """The gains with zeros between the blocks, and with exact integrators."""
        gains, last = (
            gains * self.allowed + 0.0,
            slice(self.size - self.integrators.order, self.size),
        )
        gains[last, last], gains[last, self.size :] = self.integrators.A, self.integrators.B
        return gains

    def realized(self, gains: Array, X: Array, Y: Array) -> tuple[Array, Array]:
        """The same controller in well-conditioned states, and the entries to tune there.

        X and Y are its states' covariance and cost-to-go in the closed loop.
        """
        gains, free = gains.copy(), self.allowed.copy()
        for own in filter(len, self.states):
            square = np.ix_(own, own)
            if len(own) <= FULL_UP_TO:
                T = _balancing(X[square], Y[square])
            else:
                T, pairs = _modes(gains[square])
                free[square] = pairs[:, None] == pairs
            gains[own] = np.linalg.solve(T, gains[own])
            gains[:, own] = gains[:, own] @ T
        return gains, free

    def similarities(self, gains: Array, free: Array) -> Array:
        """Columns that span the changes of the free entries which only transform the states.

        The state i plus a little of the state j is such a change wherever A[i, j] is free.
        """
        (i, j), (rows, columns) = np.nonzero(free[: self.size, : self.size]), np.nonzero(free)
        rows, columns = rows[:, None], columns[:, None]
        return (rows == i) * gains[j, columns] - gains[rows, i] * (columns == j)


def _balancing(X: Array, Y: Array) -> Array:
    """The T that balances these Gramians. It drops no idle state, which tuning may yet use."""
    T = balance(*(W + SINGULAR * np.diag(W.diagonal()) for W in (X, Y))).V
    return T if T.shape == X.shape else np.eye(len(X))


def _modes(A: Array) -> tuple[Array, Array]:
    """A real basis of A's modes, and the 2 x 2 block that each column belongs to.

    Neighboring real poles share a block too, so that they can become a complex pair.
    """
    poles, vectors = np.linalg.eig(A)
    upper, real = poles.imag > 0, np.flatnonzero(poles.imag == 0)
    pairs = np.ascontiguousarray(vectors[:, upper], complex).view(float)
    T = np.hstack([pairs, vectors[:, real[np.argsort(poles.real[real])]].real])
    if np.linalg.cond(T) > SINGULAR**-0.5:  # repeated poles: any basis serves for one round
        T = la.schur(A)[1]
    return T, np.arange(len(A)) // 2
