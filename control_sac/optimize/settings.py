"""The settings of a design's descent, and of its search among local minima."""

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

    # Comparing local minima.
    rough: float = 3e-3  # the residual at which that is done. The total's error is about its square
    same: float = 5e-4  # totals this close are taken for one minimum
    worthwhile: float = 1e-4  # the saving that is worth moving for
    large: float = (
        0.02  # a change, by a jump or by a finer model, after which the search starts anew
    )

    # How long to look for other minima.
    max_restarts: int = 14  # random ones that fail in a row
    max_returns: int = 5  # restarts that lead back to the same minimum, before it is believed
    work: float = 5e10  # operations: about 3,000 evaluations of a plant of a few states
    least_evaluations: int = 30  # one short descent, however much work that is
    mesh_evaluations: int = 400  # a mesh has many minima, and its set-up takes as long as this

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
