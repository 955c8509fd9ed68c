"""Lyapunov equations by matrix products alone: Smith's squared iteration.

For a stable discrete A, the solution of A'XA - X + S = 0 is the sum of A'^k S A^k. The powers A,
A^2, A^4, ... each double the number of terms. A continuous A is first mapped into the unit circle
by the Cayley transform (p + A)(p - A)^-1.

A product runs about a hundred times as fast as a Schur form, and ten powers serve most loops.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._types import Array
from . import small
from .eigenform import Eigenform
from .lyapunov import NotStable, Schur

MAX_POWERS = 20  # a million terms. A loop that needs more is left to its Schur form


class Powers:
    """A stable matrix, held as the powers that sum its Lyapunov equations to this accuracy.

    It stands in for a `Schur` form. That the powers vanish proves the matrix stable.
    """

    def __init__(self, A: Array, discrete: bool, accuracy: float) -> None:
        self._A, self._discrete = A, discrete
        self._powers: list[Array] = []
        self._weight, power = None, A
        if not discrete:
            # The geometric mean of the poles' magnitudes maps fast and slow ones equally far in.
            pivots = small.checked(lapack.dgetrf(A.T))[0].diagonal()
            shift, identity = np.exp(np.log(np.abs(pivots)).mean()), np.eye(len(A))
            resolvent = small.inverse(shift * identity - A)
            self._weight, power = math.sqrt(2 * shift) * resolvent, 2 * shift * resolvent - identity
        while not (size := np.vdot(power, power)) < accuracy:
            if len(self._powers) == MAX_POWERS or not math.isfinite(size):
                raise NotStable("the powers of the closed loop do not vanish")
            self._powers.append(power)
            power = power.dot(power)

    def cost_to_go(self, S: Array) -> Array:
        """P with A'P + PA + S = 0, or A'PA - P + S = 0."""
        return _sum(S, self._weight, self._powers)

    def covariance(self, S: Array) -> Array:
        """G with AG + GA' + S = 0, or AGA' - G + S = 0."""
        weight = None if self._weight is None else self._weight.T
        return _sum(S, weight, [power.T for power in self._powers])

    @cached_property
    def poles(self) -> Array:
        """The eigenvalues on and above the real axis."""
        poles = np.linalg.eigvals(self._A).astype(complex)
        return poles[poles.imag >= 0]

    def eigenform(self) -> Eigenform:
        return Schur(self._A, self._discrete, balance=True).eigenform()


def _sum(S: Array, weight: Array | None, powers: list[Array]) -> Array:
    X = S.copy() if weight is None else weight.T.dot(S).dot(weight)
    for power in powers:
        X += power.T.dot(X).dot(power)
    return (X + X.T) / 2
