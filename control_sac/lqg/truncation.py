"""Smaller controllers, by balancing the Gramians of the optimal loop.

The estimate moves by A - BK, and an error in it dies out by A - LC. Both are stable whatever the
plant is, and their Gramians tell which states the loop needs:

    closed-loop balancing   the estimate's covariance, against what an error in it costs. These are
                            the controller's Gramians, weighted by the loop around it.
    LQG balancing           what the noise and the actuators reach, against what the regulator and
                            the sensors see. It also keeps modes that matter only for stability.

Neither promises a stable loop, and a higher order may be unstable where a lower one is not. So
every controller that leaves this file has been checked on the whole plant.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from itertools import islice

import numpy as np
import scipy.linalg as la

from ..driver import Driver
from ..linalg.balanced import Balanced
from ..linalg.boundary import margin
from ..linalg.lyapunov import NotStable
from .gramians import Gramians, blend
from .innovations import Controller, Innovations, Judge, optimal_controller

WORTH_COMPRESSING = 0.7  # of the states: keeping more would not even halve the work
PATIENCE = 4  # orders in a row that fail before a search ends: the states of two modes
HURRIED_FROM = 200  # states: a smaller loop is reduced in under a second, so also after max_time


class _Family:
    """The truncations of the optimal controller in one balanced realization."""

    def __init__(self, loop: Innovations, balanced: Balanced) -> None:
        self.balanced, self._integrators = balanced, loop.integrators
        self._whole = optimal_controller(loop.compressed(balanced.V, balanced.T))
        self.size = len(balanced.values)
        # In the integrators' rows A - LC cancels, and rounding must not make them leak.
        A, _, C, _ = self._whole
        A[self.size :] = loop.B[loop.order :] @ C
        A[self.size :, self.size :] += loop.discrete * np.eye(loop.integrators)

    def member(self, order: int) -> Controller:
        """The one with this many states besides the integrators."""
        A, B, C, D = self._whole
        kept = np.r_[:order, self.size : self.size + self._integrators]
        return Controller(A[np.ix_(kept, kept)], B[kept], C[:, kept], D)


class Truncations:
    """All the families of one loop. `NotStable` unless its own controller stabilizes it."""

    def __init__(self, loop: Innovations, driver: Driver | None = None) -> None:
        self.loop, self._gramians, self._driver = loop, Gramians(loop), driver or Driver()
        self._families: dict[int, _Family] = {}

    @cached_property
    def blended(self) -> Balanced:
        return self._gramians.balanced(*self._gramians.blended())

    def families(self) -> Iterator[_Family]:
        """Each is made when it is first reached."""
        of = self._gramians
        X, P = blend(of.reached, of.seen)
        # Closed-loop balancing, the blend of both methods, half of each, and LQG balancing.
        for index, pair in enumerate(
            [(of.estimate, of.error_cost), None, (of.estimate, P), (X, P)]
        ):
            if index not in self._families:
                balanced = self.blended if pair is None else of.balanced(*pair)
                self._families[index] = _Family(self.loop, balanced)
            yield self._families[index]

    def smallest(self, max_loss: float) -> Controller | None:
        """The truncation of the lowest order found within this loss."""
        whole = Judge(self.loop)
        for model in self._compressions(max_loss):
            found = self._lowest(Judge(model), max_loss)
            if found and whole.loss(found) <= max_loss:
                return found
        return self._lowest(whole, max_loss)

    def _compressions(self, max_loss: float) -> Iterator[Innovations]:
        """Ever finer reduced plants to search on, for as long as they save time.

        The first is thirty times as accurate as the controller has to be, and each next one is so
        again. A loss is the square of an error in the responses.
        """
        loop, tolerance, last = self.loop, math.sqrt(min(max_loss, 1.0)), -1
        while (tolerance := tolerance / 30) > margin(2) and not is_hurried(loop, self._driver):
            if (order := self.blended.order_for(tolerance)) > WORTH_COMPRESSING * loop.order:
                break
            if order > last:
                yield loop.compressed(*self.blended.bases(last := order))

    def _lowest(self, judge: Judge, max_loss: float) -> Controller | None:
        """The smallest truncation found in time that loses no more than this on the judge.

        The last two families are left out: they would save about one state in two hundred.
        """

        @cache
        def passes(family: _Family, order: int) -> bool:
            in_time = not is_hurried(self.loop, self._driver)
            return in_time and judge.loss(family.member(order)) <= max_loss

        best, least, families = None, self.loop.order, islice(self.families(), 2)
        while not is_hurried(self.loop, self._driver) and (family := next(families, None)):
            # The second has only to beat the first, so it starts just below that order.
            top = min(least, family.size + 1)
            stride = top // (8 if best else 2)
            if (order := _descend(family.balanced, partial(passes, family), top, stride)) < top:
                best, least = family.member(order), order
        return best


def is_hurried(loop: Innovations, driver: Driver) -> bool:
    """Whether the time limit has passed, and work on this loop takes long enough to matter."""
    return loop.order >= HURRIED_FROM and driver.is_late


def _descend(balanced: Balanced, passes: Callable[[int], bool], top: int, stride: int) -> int:
    """The lowest order found that passes, or `top`: by bisection, and then one by one."""
    while stride > 2:
        if passes(order := balanced.cut_near(top - stride)):
            top, stride = order, min(stride, order // 2)
        else:
            stride //= 2
    for order in reversed(range(top)):
        if top - order > PATIENCE:
            break
        top = order if passes(order) else top
    return top


def smallest_controller(loop: Innovations, max_loss: float) -> Controller:
    """The controller of the lowest order found within this loss, or else the optimal one."""
    try:
        truncations = Truncations(loop)
    except NotStable:  # by less than rounding, so that no truncation could be verified
        return optimal_controller(loop)
    return truncations.smallest(max_loss) or optimal_controller(loop)


def controller_of_order(loop: Innovations, order: int) -> Controller | None:
    """The cheapest stabilizing controller found with this many states, integrators included."""
    if order == len(loop.A):
        return optimal_controller(loop)
    if not 0 <= (own := order - loop.integrators) < loop.order:
        return None
    try:
        truncations, judge = Truncations(loop), Judge(loop)
    except NotStable:
        return None
    members = [family.member(min(own, family.size)) for family in truncations.families()]
    least, best = min(((judge.loss(member), member) for member in members), key=lambda x: x[0])
    if least == math.inf:
        return None
    # Past the controller's minimal order, the states that are left to give do nothing.
    idle = order - len(best.A)
    rate = 0.0 if loop.discrete else -(np.abs(best.A.diagonal()).max(initial=0.0) or 1.0)
    A = la.block_diag(rate * np.eye(idle), best.A)
    B, C = np.pad(best.B, ((idle, 0), (0, 0))), np.pad(best.C, ((0, 0), (idle, 0)))
    return Controller(A, B, C, best.D)
