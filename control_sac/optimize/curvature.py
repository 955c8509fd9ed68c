"""Two quadratic models of the objective: from its Hessian, or from the steps taken so far."""

import math
from collections import deque
from functools import cache

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._types import Array, Pair
from ..linalg import small

# Most descents by Newton's method are over after so many steps. So that is how long any of its
# phases is given, before something else is tried.
USUAL_STEPS = 12
FROZEN = 1e3  # a shift that all but stops most coordinates
RELAXATION = 10  # the most by which the shift falls from one step to the next
MEMORY = 10, 50  # the fewest and the most steps that L-BFGS remembers


class LevenbergMarquardt:
    """The Hessian H, as H + shift * diag(metric) with a shift that makes it positive definite.

    H is singular at a minimum, since rotating devices may leave the cost unchanged. A shift in
    proportion to the gradient keeps steps short along such directions, and convergence quadratic.

    The metric starts as the inverse of the caller's `scaling` (Levenberg), which finds the better
    minima. On a badly scaled plant the largest curvatures then dictate the shift, and the other
    coordinates hardly move. So a long descent, or one whose shift has grown huge, adds H's own
    diagonal to the metric (Marquardt). It also turns negative curvature positive, since a shift
    that outweighed it would stall the rest.
    """

    def __init__(self) -> None:
        self._shift, self._steps, self._marquardt = 0.0, 0, False

    def prepare(
        self, hessian: Array, scaling: Array, x: Array, slope: Array, free: Array | None
    ) -> None:
        """Take the Hessian over the `free` coordinates."""
        self._index = index = slice(None) if free is None else free.nonzero()[0]
        self._steps += 1
        if not self._marquardt and (self._steps > USUAL_STEPS or self._shift > FROZEN):
            self._marquardt, self._shift = True, 0.0  # the old shift belongs to the old metric
        metric = np.reciprocal(scaling[index])
        if self._marquardt:
            metric += np.abs(hessian.diagonal())
        self._hessian, self._metric = hessian, metric
        slope, x = slope[index], x[index]
        steepness = float(slope.dot(slope / metric)) / (float(x.dot(x * metric)) or 1.0)
        self._shift = max(self._shift / RELAXATION, math.sqrt(steepness), 1e-14)
        if self._marquardt:
            self._reflect_negative_curvature()

    def stiffen(self) -> None:
        """Raise the next step's shift, after a step that went far beyond where the model holds."""
        self._shift *= RELAXATION**2

    def _reflect_negative_curvature(self) -> None:
        root = np.sqrt(self._metric)
        scaled = self._hessian / root / root[:, None]
        if not small.is_positive_definite(scaled + self._shift * np.eye(len(root))):
            curvatures, axes = np.linalg.eigh(scaled)
            axes = axes[:, curvatures < 0] * root[:, None]
            self._hessian = self._hessian - 2 * (axes * curvatures[curvatures < 0]) @ axes.T

    def step(self, slope: Array, free: Array | None, forced: Array | None = None) -> Array:
        """The model's minimizer over the `free` coordinates, when the rest move by `forced`."""
        hessian, metric, force = self._hessian, self._metric, -slope[self._index]
        step = np.zeros(len(slope)) if forced is None else forced.copy()
        if forced is not None and free is not None:
            keep = free[self._index].nonzero()[0]
            rows = hessian.take(keep, 0)
            force = force[keep] - rows @ forced[self._index]
            hessian, metric = rows.take(keep, 1), metric[keep]
        if not len(force):
            return step
        for _ in range(100):
            shifted = hessian.copy()
            shifted.ravel()[:: len(force) + 1] += self._shift * metric
            _, move, info = lapack.dposv(shifted.T, force, overwrite_a=1)
            if not info:
                step[slice(None) if free is None else free] = move
                return step
            self._shift *= 2
        self._shift = 0.0
        raise LinAlgError("the Hessian is not finite")


@cache
def _below_diagonal(size: int) -> Array:
    return np.tri(size, k=-1)


class LBFGS:
    """The L-BFGS Hessian H = H0 - W' M^-1 W, in the compact form of Byrd, Nocedal and Schnabel.

    H0 is diagonal, and W stacks S H0 and Y for the remembered steps S and changes of slope Y.
    """

    def __init__(self, size: int, work: float) -> None:
        """A step takes 8 memory^2 size operations: hold that to a tenth of an evaluation's work."""
        memory = min(max(int(math.sqrt(work / 80 / size)), MEMORY[0]), MEMORY[1])
        self.pairs: deque[Pair] = deque(maxlen=memory)

    def learn(self, step: Array, change: Array) -> None:
        """Remember how the slope changed along a step, unless it curved downward."""
        if step.dot(change) > 1e-10 * math.sqrt(step.dot(step) * change.dot(change)):
            self.pairs.append((step, change))

    def prepare(self, scaling: Array, free: Array | None) -> None:
        """Take H0^-1 as the multiple of `scaling` that fits the last step."""
        self._scaling = scaling
        if not (k := len(self.pairs)):
            return
        S, Y = map(np.array, zip(*self.pairs))
        self._S, self._Y, self._products = S, Y, (products := S.dot(Y.T))
        last = Y[-1] * (S[-1] != 0)
        self._scaling = scaling = scaling * (products[-1, -1] / (last**2 @ scaling))
        if free is None:
            return
        self._index = index = free.nonzero()[0]
        self._M = M = np.zeros((2 * k, 2 * k))
        M[:k, :k] = (S / scaling) @ S.T
        M[:k, k:] = products * _below_diagonal(k)
        M[k:, :k] = M[:k, k:].T
        M[k:, k:].flat[:: k + 1] = -products.diagonal()
        self._W = np.concatenate([S.take(index, 1) / scaling[index], Y.take(index, 1)])

    def step(self, slope: Array, free: Array | None, forced: Array | None = None) -> Array:
        """The model's minimizer over the `free` coordinates, when the rest move by `forced`."""
        if free is None:
            return -self._solve(slope) if self.pairs else -self._scaling * slope
        scaling = self._scaling * free
        step = -scaling * slope if forced is None else forced - scaling * slope
        if self.pairs:
            W, index = self._W, self._index
            scaled = W * scaling[index]
            step[index] += small.solve(self._M - scaled @ W.T, W @ step[index]) @ scaled
        return step

    def _solve(self, slope: Array) -> Array:
        """H^-1 slope, by the two-loop recursion with each loop as one triangular system."""
        S, Y, products = self._S, self._Y, self._products
        first = lapack.dtrtrs(products, S.dot(slope))[0]
        step = self._scaling * (slope - first.dot(Y))
        second = lapack.dtrtrs(products, products.diagonal() * first - Y.dot(step), trans=1)[0]
        return step + second.dot(S)
