"""A faint penalty on closed-loop poles that stray far from those of the optimal loops.

The cost does not feel a mode that the noise or the weights miss. Left alone, a spare state of the
controller would drift to the stability boundary, where it blocks every step and leaves a loop that
is stable by a hair, or run off to a rate that no hardware has.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array
from .derivatives import LoopCost
from .settings import Settings


class Rates(NamedTuple):
    """The least rate of decay and the largest size of a pole, per sample in discrete time."""

    slow: float
    fast: float
    weight: float

    @classmethod
    def around(cls, poles: Array, settings: Settings) -> "Rates":
        slowest, fastest = -poles.real.max(), np.abs(poles).max()
        return cls(slowest / settings.stray, fastest * settings.stray, settings.faint)


class Strays:
    """The residuals of one loop's poles: the logarithms of the factors by which they stray."""

    def __init__(self, at: LoopCost, rates: Rates) -> None:
        self._at, self._rates, self._discrete = at, rates, bool(at.case.plant.dt)
        self._poles = poles = at.schur.real + 1j * at.schur.imag
        sizes = np.abs(poles)
        self._decays = 1 - sizes if self._discrete else -poles.real
        self._slow = self._decays < rates.slow
        self._fast = sizes > (np.inf if self._discrete else rates.fast)
        factors = np.concatenate(
            [rates.slow / self._decays[self._slow], sizes[self._fast] / rates.fast]
        )
        self.residuals = rates.weight**0.5 * np.log(factors)

    def gradients(self) -> Array:
        """Of each residual in the gains, by the first-order change of a simple eigenvalue."""
        (into, out_of), (found, right) = self._at.ports, np.linalg.eig(self._at.loop.A)
        slow, fast = self._poles[self._slow], self._poles[self._fast]
        outward = slow.conj() / np.abs(slow) if self._discrete else 1
        slopes = self._rates.weight**0.5 * np.r_[outward / self._decays[self._slow], 1 / fast]
        own = np.abs(np.r_[slow, fast][:, None] - found).argmin(axis=1)
        try:
            left = np.linalg.solve(right, into)[own] * slopes[:, None]
        except LinAlgError:  # a Jordan block, as of equal lags that no feedback reaches
            left = np.linalg.pinv(right)[own] @ into * slopes[:, None]
        return (left[:, :, None] * (out_of @ right[:, own]).T[:, None]).real
