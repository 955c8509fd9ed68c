"""An optimal loop, as an evaluator hands it to a result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Array, Choice, Pair
from ...files.schema import stored
from ...model.closed_loop import Controller
from ...model.plant import Plant


@stored
@dataclass(frozen=True, eq=False)
class Factored:
    """A Riccati solution P0 + V D V', which is built only when it is asked for."""

    P0: Array
    V: Array | None = None
    D: Array | None = None

    def __call__(self) -> Array:
        if self.V is None:
            return np.array(self.P0)
        P = self.P0 + self.V @ self.D @ self.V.T
        return (P + P.T) / 2


class ReducedModel(NamedTuple):
    """A dense model that stands for a finite-element plant in its optimal loop."""

    plant: Plant
    gains: Pair
    observer: Array | None
    open_loop_cost: float
    # From y - D u. Without one, this model is the plant itself, in the user's coordinates.
    controller: Controller | None = None
    loss: float = 0.0  # of that controller on the finest model, as a share of the cost


class Case(NamedTuple):
    """One plant with the devices that survive."""

    plant: int
    lost: Choice  # by their places among the design's or the choice's devices
    weight: float  # in the mean or, under "worst", its multiplier
    optimum: "Optimum"  # in which the lost devices are zero


class Optimum(NamedTuple):
    """An optimal loop in the plant's own coordinates, for a result to keep."""

    cost: float
    devices: Pair  # their whole columns
    gains: Pair  # K and L', over the realized plant's states. The integrators' gain ends K
    feedthrough: Array | None  # F in u = -K xhat - F (y - yhat), for the current estimator
    solutions: tuple[Callable[[], Array], Callable[[], Array]]  # they build P and X
    accuracy: float  # the estimated relative error of the cost
    drift: tuple[complex, ...] = ()  # the poles that are left alone
    observer: Array | None = None  # the estimator's A on the shared states, where drift changes it
    reduced: Callable[[], ReducedModel] | None = None  # of a mesh. It takes seconds
    multipliers: Array | None = None  # under limits: see `Plant.weighted`
    # If there are several cases, `cost` and `accuracy` are of them all, and the rest the first's.
    cases: tuple[Case, ...] = ()

    def with_accuracy(self, accuracy: float) -> "Optimum":
        cases = (case._replace(optimum=case.optimum.with_accuracy(accuracy)) for case in self.cases)
        return self._replace(accuracy=accuracy, cases=tuple(cases))
