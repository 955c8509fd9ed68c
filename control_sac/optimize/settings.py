"""All that can be tuned in a design's descent, and in its search among local minima."""

import math
import sys
from typing import NamedTuple

from ..lqg.interface import Hints


class Settings(NamedTuple):
    """Users set the first two. Savings and changes are relative to the total cost."""

    tol: float
    max_iter: float = math.inf

    # One descent.
    max_steps: int = 5000  # unless the user has set max_iter
    patience: int = 100  # steps without progress in the total or the residual that make a stall
    window: int = 10  # the last steps, whose saving tells how fast a descent still falls
    outlook: float = 4  # the saving that it may still make, in multiples of theirs
    faded: float = 0.02  # the share of their price that weak devices must save to be followed
    runaway: float = 1e8  # a gain this far above the start's and the plant's own has no bound
    max_refinements: int = 100  # a mesh takes up to 6, and a worst case's multipliers a few dozen

    # Newton's method. Above the first residual the Hessian is no better a guide than L-BFGS. Below
    # the second, steps may rise, which saves a fifth of the squared norm's evaluations.
    far: float = 3.0
    near: float = 0.3

    # On a mesh: the subspace of a round.
    tall: int = 150  # coefficients of a device. Up to here Newton's method takes them all at once
    # Promising links that each device is offered. The most promising are neighbors, so these are
    # spread evenly over the logarithm of the rank.
    offers: int = 12
    directions: int = 80  # beyond which the oldest gradients are forgotten
    forcing: float = 0.1  # the share of the whole mesh's residual at which the round ends

    # Comparing local minima.
    rough: float = 3e-3  # the residual at which that is done. The total's error is about its square
    same: float = 5e-4  # totals this close are taken for one minimum
    worthwhile: float = 1e-4  # the saving that is worth moving for
    large: float = 0.02  # a change, by a jump or a finer model, after which the search starts anew

    # Looking for other minima.
    nudge: float = 0.01  # the relative change that takes a design off a saddle
    discount: float = 100  # of the price, where descent at the full one ends with no devices
    max_restarts: int = 14  # random ones that fail in a row
    max_returns: int = 5  # restarts that lead back to the same minimum, before it is believed
    work: float = 5e10  # operations: about 3,000 evaluations of a plant of a few states
    least_evaluations: int = 30  # one short descent, however much work that is
    mesh_evaluations: int = 400  # a mesh has many minima, and its set-up takes as long as this

    # A trade-off curve.
    chain: int = 7  # prices that share one full search, which costs as much as the six descents
    batch: int = 4  # prices added at a time. Fixed, so that the curve does not depend on n_jobs
    stride: float = 30.0  # between the prices that scout its range
    strides: int = 8  # beyond the first five: twelve more decades
    spare_strides: int = 5  # further down, in search of the price at which an unused device pays
    few: int = 4  # devices on a side that it should reach. By default each state may have one

    def steps(self) -> int:
        """The most steps of a loop: one past the user's limit, so that `Run.record` ends it."""
        limit = self.max_steps if self.max_iter == math.inf else self.max_iter + 1
        return int(min(limit, sys.maxsize))

    def budget(self, hints: Hints) -> int:
        """The evaluations that a search may spend without finding a better minimum."""
        affordable = self.work / hints.work
        if hints.is_projected:  # on a large reduced model, fewer in proportion to its order
            share = min(1.0, affordable / self.least_evaluations) ** (1 / 3)
            affordable = max(affordable, share * self.mesh_evaluations)
        return max(self.least_evaluations, int(affordable))
