"""A solution: a plant with its devices, and its optimal loop. A StateSpace cannot be pickled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._arguments import frozen
from .._types import Array, Labels, Pair, both
from ..driver import Driver
from ..driver.runtime import numerics
from ..files.schema import Immutable
from ..linalg.sparse import dense
from ..linalg.work import MAX_DENSE
from ..lqg.dispatch import choose_evaluator, settled
from ..lqg.innovations import Innovations, innovations_form, optimal_controller
from ..lqg.interface import Factored, Optimum
from ..model.closed_loop import Controller
from ..model.filters import Filter
from ..model.plant import Plant
from ..model.realization import Realization, realize, with_device_dynamics
from ..problem.weights import LQGWeights, weights_of
from ..projection.refinement import TOLERANCE


@dataclass(frozen=True, eq=False)
class Loop(Immutable):
    """The controller is u = -K xhat - KI xi - F (y - yhat), with xhat driven by L (y - yhat).

    The loop is closed on a dense plant. A mesh has a `reduced` one for that: E^-1 A or, if there is
    a `compact` controller, a small model in coordinates of its own.
    """

    plant: Plant  # in the user's coordinates
    gains: Pair  # [K, KI] and L', over that plant's states and then its filters'
    F: Array
    lqg_cost: float
    # They build P and X. A large mesh has none: they are found again when asked for.
    solutions: tuple[Callable[[], Array], Callable[[], Array]] | None = field(repr=False)
    accuracy: float = math.nan
    drift: tuple[complex, ...] = ()  # the poles that are left alone
    observer: Array | None = None  # the estimator's state matrix, where drift makes it not A
    reduced: Plant | None = None
    reduced_gains: Pair | None = None
    compact: Controller | None = None  # from y - D u to u
    open_loop_cost: float | None = None  # None if the dense plant tells it

    @property
    def dense(self) -> Plant:
        return self.reduced or self.plant

    @cached_property
    def realization(self) -> Realization:
        """The dense plant with every filter appended."""
        return realize(self.dense)

    @property
    def system(self) -> Filter:
        """Its A, B, C and D."""
        return self.realization.system

    @property
    def order(self) -> int:
        """Its number of states."""
        return self.realization.plant.order

    @cached_property
    def weights(self) -> LQGWeights:
        """Those of the dense plant, once its devices' dynamics are among its states."""
        return weights_of(with_device_dynamics(self.dense))

    @property
    def inputs(self) -> Labels:
        return self.plant.labels[0]

    @property
    def outputs(self) -> Labels:
        return self.plant.labels[1]

    @cached_property
    def matrices(self) -> dict[str, Array]:
        """B, C, K, KI and L as the user knows them."""
        (B, Ct), (K, Lt) = self.plant.devices, self.gains
        each = B, Ct.T, K[:, : Lt.shape[1]], K[:, Lt.shape[1] :], Lt.T
        return {name: frozen(tidy(M)) for name, M in zip(("B", "C", "K", "KI", "L"), each)}

    @property
    def KI(self) -> Array | None:
        """The gain on the integrators, if there are any."""
        return self.matrices["KI"] if self.matrices["KI"].shape[1] else None

    @property
    def innovations(self) -> Innovations:
        """The optimal loop on the dense plant, with the weights R and RN of continuous time."""
        gains = self.reduced_gains or self.gains
        return innovations_form(self.realization, gains, self.lqg_cost, self.observer, self.F)

    @property
    def law(self) -> Controller:
        """The controller from y - D u to u. Its last states are the integrators."""
        return self.compact or optimal_controller(self.innovations)

    def riccati_solution(self, side: int) -> Array:
        """P, or X for side 1, in the user's coordinates."""
        if self.solutions is not None:
            return self.solutions[side]()
        if (n := self.plant.order) > MAX_DENSE:
            raise ValueError(
                f"{'PX'[side]} would be {n} x {n}, which takes {n * n / 2**27:.3g} GiB of memory, "
                f"and is built only up to {MAX_DENSE} states. The gains K and L hold what the "
                "loop needs."
            )
        with numerics(n):
            evaluations = settled(choose_evaluator(self.plant, Driver()), self.plant.devices)
            return evaluations[0].optimum().solutions[side]()


def tidy(M: Array) -> Array:
    """A copy without -0.0, laid out as a loaded one is, so that the two round alike."""
    return np.add(M, 0.0, order="C")


def make_loop(plant: Plant, optimum: Optimum) -> Loop:
    """The loop that an evaluator found for this plant."""
    plant = _tidied(plant.equipped(optimum.devices), dense(plant.D))
    plant = plant if optimum.multipliers is None else plant.weighted(optimum.multipliers)
    F = np.zeros(plant.D.T.shape) if optimum.feedthrough is None else optimum.feedthrough
    gains, rest = both(lambda i: tidy(optimum.gains[i])), (optimum.accuracy, optimum.drift)
    loop = Loop(plant, gains, F, optimum.cost, optimum.solutions, *rest, optimum.observer)
    if optimum.reduced is None:
        return loop
    small = optimum.reduced()
    loop = replace(
        loop,
        observer=small.observer,
        reduced=_tidied(
            small.plant._replace(dynamics=tidy(np.asarray(small.plant.dynamics))), plant.D
        ),
        reduced_gains=both(lambda side: tidy(small.gains[side])),
        open_loop_cost=small.open_loop_cost if plant.limits is None else None,
    )
    if small.controller is None:  # the functions hold the whole projection, so keep their values
        return replace(loop, solutions=both(lambda side: Factored(optimum.solutions[side]())))
    return replace(
        loop,
        solutions=None,
        compact=Controller(*map(tidy, small.controller)),
        accuracy=max(loop.accuracy, small.loss if small.loss > TOLERANCE else 0),
    )


def _tidied(plant: Plant, D: Array) -> Plant:
    columns = both(lambda side: tidy(dense(plant.sides[side].columns)))
    return plant.equipped(columns)._replace(D=D)
