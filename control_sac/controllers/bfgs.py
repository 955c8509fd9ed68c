"""BFGS steps in coordinates that a Hessian has made round.

The line search asks only for the weak Wolfe conditions, with which BFGS also copes with kinks and
with a cost that is infinite in places.
"""

import math
from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

import numpy as np

from .._types import Array

DECREASE, FLATTENING = 1e-4, 0.9  # the customary constants of the two Wolfe conditions
TRIALS = 25  # of one line search: a step then differs from the first by a factor of 3e7
DAMPING = 0.1  # the slope's share in the curvature. At 1, some margins cost 8% more
FLAT = 1e-7  # less curvature than this, relative, is below what the Hessian resolves


class Point(Protocol):
    value: float

    @property
    def gradient(self) -> Array: ...


P = TypeVar("P", bound=Point)


def round_basis(hessian: Array, gradient: Array, neutral: Array) -> Array:
    """Directions of unit curvature, which leave out the `neutral` ones that change nothing.

    Negative curvature counts by its size, so that steps lead away from a saddle. The slope adds to
    it, as in Levenberg and Marquardt's method, which keeps steps short where the cost is flat.
    """
    sizes = np.abs(hessian)
    units = sizes.diagonal().copy()
    units = np.divide(1, np.sqrt(units), out=np.zeros_like(units), where=units > 0)
    for _ in range(3):  # Ruiz's scaling, since a diagonal entry may be small by chance
        largest = (sizes * units).max(axis=1) * units
        units /= np.sqrt(np.where(largest > 0, largest, 1))
    live = np.flatnonzero(units)
    basis = np.eye(len(units))[:, live] * units[live]
    if neutral.size and neutral.shape[1] < len(live):
        axes = np.linalg.qr(neutral[live] / units[live, None], mode="complete")[0]
        basis = basis @ axes[:, neutral.shape[1] :]
    curvatures, axes = np.linalg.eigh(basis.T @ hessian @ basis)
    slope = np.linalg.norm(gradient @ basis)
    return basis @ axes / np.sqrt(np.abs(curvatures) + DAMPING * slope + FLAT)


def steps(evaluate: Callable[[Array], P | None], point: P, basis: Array) -> Iterator[P]:
    """Ever lower points. `evaluate` takes the change from the first, and may find no value."""
    inverse, x = np.eye(basis.shape[1]), np.zeros(basis.shape[1])
    gradient = point.gradient @ basis
    while True:
        direction = -inverse @ gradient
        if not (slope := gradient @ direction) < 0:
            return
        # The value is a logarithm, so a predicted fall of more than 1 is beyond any model.
        low, high, length, found = 0.0, math.inf, min(1.0, -1 / slope), None
        for _ in range(TRIALS):
            trial = evaluate(basis @ (x + length * direction))
            if trial is None or not trial.value < point.value + DECREASE * length * slope:
                high = length
            else:
                low, found = length, (trial, trial.gradient @ basis)
                if found[1] @ direction >= FLATTENING * slope:
                    break
            length = 2 * low if high == math.inf else (low + high) / 2 if low else high / 3
            if -length * slope < 1e-13:  # rounding hides so small a gain
                break
        if found is None:
            return
        step, change = low * direction, found[1] - gradient
        x, (point, gradient) = x + step, found
        if (curvature := step @ change) > 0:
            miss = inverse @ change
            half = np.outer(step, step * (1 + change @ miss / curvature) / 2 - miss) / curvature
            inverse += half + half.T
        yield point
