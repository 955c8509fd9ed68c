"""Two quadratic models of the objective: from its Hessian, or from the steps taken so far."""

import math

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from ..linalg import Array, small


class ExactCurvature:
    """The Hessian, shifted as in Levenberg and Marquardt's method until it is positive definite.

    It is singular at a minimum, since rotating devices may be free. A shift that fades with the
    slope keeps the step short along such directions, and convergence quadratic.
    """

    def __init__(self) -> None:
        self._shift = 0.0

    def prepare(
        self, hessian: Array, compliance: Array, x: Array, slope: Array, free: Array | None
    ) -> None:
        """Take the Hessian over the `free` coordinates."""
        self._index = index = slice(None) if free is None else np.flatnonzero(free)
        self._hessian, self._stiffness = hessian, 1 / compliance[index]
        steepness = slope[index] ** 2 @ compliance[index] / (x @ (x / compliance) or 1.0)
        self._shift = max(self._shift / 10, math.sqrt(steepness) / 2, 1e-14)

    def step(self, slope: Array, free: Array | None, forced: Array | None = None) -> Array:
        """The model's minimizer over the `free` coordinates, when the rest move by `forced`."""
        hessian, stiffness, force = self._hessian, self._stiffness, -slope[self._index]
        step = np.zeros(len(slope)) if forced is None else forced.copy()
        if forced is not None and free is not None:
            keep = np.flatnonzero(free[self._index])
            rows = hessian.take(keep, 0)
            force = force[keep] - rows @ forced[self._index]
            hessian, stiffness = rows.take(keep, 1), stiffness[keep]
        if not len(force):
            return step
        for _ in range(100):
            shifted = hessian.copy()
            shifted.flat[:: len(force) + 1] += self._shift * stiffness
            _, move, info = lapack.dposv(shifted.T, force, overwrite_a=1)
            if not info:
                step[slice(None) if free is None else free] = move
                return step
            self._shift *= 2
        self._shift = 0.0
        raise LinAlgError("the Hessian is not finite")


class RememberedCurvature:
    """The L-BFGS Hessian H = H0 - W' M^-1 W in the compact form of Byrd, Nocedal and Schnabel.

    H0 is diagonal, and W stacks S H0 and Y for the remembered steps S and changes of slope Y.
    """

    def __init__(self, memory: int, size: int) -> None:
        self._steps, self._changes = np.empty((memory, size)), np.empty((memory, size))
        self._lower = np.tri(memory, k=-1)
        self.count = 0

    def learn(self, step: Array, change: Array) -> None:
        """Remember how the slope changed along a step, unless it curved downward."""
        if not step @ change > 1e-10 * np.sqrt((step @ step) * (change @ change)):
            return
        if self.count == len(self._steps):
            self._steps[:-1], self._changes[:-1] = self._steps[1:], self._changes[1:]
            self.count -= 1
        self._steps[self.count], self._changes[self.count] = step, change
        self.count += 1

    def prepare(self, compliance: Array) -> None:
        """Take H0^-1 as a multiple of `compliance` that fits the last step."""
        self._compliance = compliance
        k = self.count
        if not k:
            return
        S, Y = self._steps[:k], self._changes[:k]
        products = S @ Y.T
        last = Y[-1] * (S[-1] != 0)
        self._compliance = compliance * (products[-1, -1] / (last @ (compliance * last)))
        self._W = np.concatenate([S / self._compliance, Y])
        self._M = M = np.zeros((2 * k, 2 * k))
        M[:k, :k] = self._W[:k] @ S.T
        M[:k, k:] = products * self._lower[:k, :k]
        M[k:, :k] = M[:k, k:].T
        M.flat[k * (2 * k + 1) :: 2 * k + 1] = -products.diagonal()

    def step(self, slope: Array, free: Array | None, forced: Array | None = None) -> Array:
        """The model's minimizer over the `free` coordinates, when the rest move by `forced`."""
        compliance = self._compliance if free is None else self._compliance * free
        direct = -compliance * slope
        if forced is not None:
            direct += forced
        if not self.count:
            return direct
        scaled = self._W * compliance
        return direct + small.solve(self._M - scaled @ self._W.T, self._W @ direct) @ scaled
