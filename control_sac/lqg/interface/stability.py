"""How an evaluation fails, and what is then known of the devices."""

import math
from typing import NamedTuple

from ..._types import Subset
from ...linalg.modes import Mode


class EvaluationFailed(ArithmeticError):
    """J has no value here. A line search shortens its step, whichever kind of failure it is."""


class NotStabilizing(EvaluationFailed):
    """One side's devices cannot stabilize the plant, so J is infinite."""

    def __init__(self, side: int) -> None:
        super().__init__(side)
        self.side = side


class NotConverged(EvaluationFailed, ValueError):
    """An iteration fell short of its accuracy, which says nothing about the devices."""


class HautusTest(NamedTuple):
    """What a Hautus test finds about devices that do not stabilize."""

    side: int
    n_devices: int
    mode: Mode | None  # the unstable mode that they reach least
    hidden: bool = False  # if so, they may reach it, but the weights ignore it
    set_points: int = 0  # if not 0, they stabilize the plant but cannot hold so many set points
    case: "tuple[int, Subset] | None" = None  # the plant, and the lost devices of this side

    @property
    def slack(self) -> float:
        """How far the devices are from failing for certain: the least of several is to blame."""
        if self.hidden or self.set_points:
            return 0.0
        if self.mode is None:
            return math.inf
        return self.mode.reach * (self.mode.multiplicity <= self.n_devices)
