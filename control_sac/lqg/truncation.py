"""Smaller controllers, by balancing the Gramians of the optimal loop.

The estimate moves by A - BK, and an error in it dies out by A - LC. Both are stable whatever the
plant is, and their Gramians tell which states the loop needs:

    closed-loop balancing   the estimate's covariance, against what an error in it costs. These are
                            the controller's Gramians, weighted by the loop around it.
    LQG balancing           what the noise and the actuators reach, against what the regulator and
                            the sensors see. It also keeps modes that matter only for stability.

Neither promises a stable loop, and a higher order may be unstable where a lower one is not. So
every controller that leaves this file has been priced on the whole plant.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.linalg as la

from ..driver import Driver
from ..linalg.lyapunov import NotStable
from .balancing import Balanced, Gramians, blend
from .innovations import Controller, Innovations, Judge, optimal_controller

# The stand-in for the plant that a search runs on is this much more accurate than the controller
# has to be, and this much more again each time that the whole plant contradicts it.
STAND_IN = 0.03
COMPRESSED_FROM = 60  # states: on fewer, pricing a controller takes a millisecond anyway
WORTH_COMPRESSING = 0.7  # of the states: keeping more would not even halve the work
GROWTH = 1.3  # from one order tried to the next, until one is good enough
PATIENCE = 4  # failures in a row that end a descent: two lightly damped modes' states
RESOLUTION = 0.03  # of an order: a descent takes no shorter steps, as each costs a closed loop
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
        # Closed-loop balancing, half of each method, their blend, and LQG balancing. None is always
        # the best, and the first's values fall fastest where modes are crowded.
        for index, pair in enumerate([(of.estimate, of.price), (of.estimate, P), None, (X, P)]):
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
        """Ever finer ones, for as long as they are worth searching on."""
        loop, tolerance, last = self.loop, math.sqrt(min(max_loss, 1.0)), -1
        while loop.order >= COMPRESSED_FROM and (tolerance := tolerance * STAND_IN) > 1e-8:
            if is_hurried(loop, self._driver):
                break
            if (order := self.blended.order_for(tolerance)) > WORTH_COMPRESSING * loop.order:
                break
            if order > last:
                yield loop.compressed(*self.blended.bases(last := order))

    def _lowest(self, judge: Judge, max_loss: float) -> Controller | None:
        """The smallest truncation found in time that loses no more than this on the judge."""
        known: dict[tuple[int, int], bool] = {}

        def passes(family: _Family, order: int) -> bool:
            if (key := (id(family), order)) not in known:
                untried = order > family.size or is_hurried(self.loop, self._driver)
                known[key] = not untried and judge.loss(family.member(order)) <= max_loss
            return known[key]

        best, least, families = None, self.loop.order, self.families()
        while not is_hurried(self.loop, self._driver) and (family := next(families, None)):
            # A later family has only to beat the best so far, so it starts just below that.
            top = least if best else _ascend(family, passes, least)
            if (order := _descend(family, passes, top)) < least:
                best, least = family.member(order), order
        return best


def is_hurried(loop: Innovations, driver: Driver) -> bool:
    """Whether the time limit has passed, and work on this loop takes long enough to matter."""
    return loop.order >= HURRIED_FROM and driver.is_late


def _ascend(family: _Family, passes: Callable[[_Family, int], bool], limit: int) -> int:
    """A low order that passes, or the limit."""
    order = 0
    while order < limit:
        if passes(family, order):
            return order
        if order >= family.size:
            break
        order = family.balanced.cut_near(max(order + 1, int(GROWTH * order)))
    return limit


def _descend(family: _Family, passes: Callable[[_Family, int], bool], top: int) -> int:
    """The lowest order found that passes, or `top`: by long strides, then by short steps."""
    stride = top // 8
    while stride > max(2, RESOLUTION * top):
        order = family.balanced.cut_near(max(top - stride, 0))
        if order < top and passes(family, order):
            top = order
        else:
            stride //= 2
    step = max(1, int(RESOLUTION * top))
    order, failures = min(top - step, family.size), 0
    while order >= 0 and failures < PATIENCE:
        cut = order if step == 1 else family.balanced.cut_near(order)
        top, failures = (cut, 0) if passes(family, cut) else (top, failures + 1)
        order -= step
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
