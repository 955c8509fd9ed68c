"""The limited-memory BFGS model of the objective's Hessian."""

import numpy as np

from ..linalg import Array, small


class Curvature:
    """The Hessian H = H0 - W' M^-1 W in the compact form of Byrd, Nocedal and Schnabel.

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

    def prepare(self, compliance: Array, free: Array | None) -> None:
        """Take H0^-1 as a multiple of `compliance` that fits the last step."""
        self._compliance = compliance
        k = self.count
        if not k:
            return
        S, Y = self._steps[:k], self._changes[:k]
        products = S @ Y.T
        last = Y[-1] if free is None else Y[-1] * (S[-1] != 0)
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
