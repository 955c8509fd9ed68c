"""A plant with its LQG controller, held as arrays since a StateSpace cannot be pickled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._arguments import frozen
from .._types import Array, Labels, Pair, Subset, both
from ..linalg.sparse import dense
from ..lqg.innovations import Controller, Innovations, optimal_controller
from ..lqg.interface import Optimum
from ..problem.labels import numbered
from ..problem.operating_point import OperatingPoint
from ..problem.plant import TimeBase
from ..problem.weights import LQGWeights, weights_of
from ..projection.dynamics import Dynamics
from ..projection.refinement import TOLERANCE


class Immutable:
    """Makes a frozen dataclass's arrays read-only too, also after unpickling."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            for item in value if isinstance(value, tuple) else (value,):
                frozen(item)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False)
class Mesh(Immutable):
    """A finite-element plant's side of a loop, in the user's coordinates and with its E."""

    dynamics: Dynamics
    B: Array
    C: Array
    K: Array
    L: Array
    weights: LQGWeights
    states: Labels
    open_loop_cost: float


@dataclass(frozen=True, eq=False)
class Loop(Immutable):
    """The controller is u = -K xhat - KI xi - F (y - yhat), with xhat driven by L (y - yhat).

    The matrices and weights are those of a dense model. For a `mesh` that is E^-1 A or, if there is
    a `compact` controller, a small model in coordinates of its own.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    L: Array
    F: Array
    dt: TimeBase
    weights: LQGWeights
    estimator: str
    lqg_cost: float
    states: Labels
    inputs: Labels
    outputs: Labels
    # They build P and X. A small model has none: the mesh's are found again when asked for.
    solutions: tuple[Callable[[], Array], Callable[[], Array]] | None = field(repr=False)
    # Older pickles lack the fields from here on, and get these defaults.
    accuracy: float = math.nan
    drift: tuple[complex, ...] = ()  # the poles that are left alone
    observer: Array | None = None  # the estimator's state matrix, where drift makes it not A
    tracked: Subset = ()  # the sensors that have set points
    KI: Array | None = None
    mesh: Mesh | None = None
    compact: Controller | None = None  # from y - D u to u

    @property
    def users(self) -> "Loop | Mesh":
        """What holds B, C, K, L, the weights and the states as the user knows them."""
        return self.mesh or self

    @property
    def integration(self) -> Array:
        """S in xi' = S (r - y) or, when sampled, in xi[k + 1] = xi[k] + S (r - y)."""
        return np.eye(len(self.C))[list(self.tracked)] * float(self.dt or 1)

    @property
    def regulator(self) -> tuple[Array, Array, Array]:
        """A, B and K over the regulator's state (x, xi), with drifting modes as the estimator's."""
        A = self.A if self.observer is None else self.observer
        if self.KI is None:
            return A, self.B, self.K
        S, k = self.integration, len(self.tracked)
        A = np.block([[A, np.zeros((len(A), k))], [-S @ self.C, bool(self.dt) * np.eye(k)]])
        return A, np.vstack([self.B, -S @ self.D]), np.hstack([self.K, self.KI])

    @property
    def law(self) -> Controller:
        """The controller from y - D u to u. Its last states are the integrators."""
        if self.compact is not None:
            return self.compact
        return optimal_controller(self.innovations(self.weights.R, self.weights.RN))

    def innovations(self, R: Array, RN: Array) -> Innovations:
        """The loop in innovations form, with these weights of effort and innovation."""
        (A, B, K), k = self.regulator, len(self.tracked)
        C, L = np.pad(self.C, ((0, 0), (0, k))), np.vstack([self.L, -self.integration])
        flags = bool(self.dt), self.lqg_cost, k, bool(len(self.drift))
        return Innovations(A, B, C, K, L, self.F, R, RN, *flags)


def tidy(M: Array) -> Array:
    """A copy without -0.0, laid out as a loaded one is, so that the two round alike."""
    return np.add(M, 0.0, order="C")


def make_loop(setting: OperatingPoint, optimum: Optimum) -> Loop:
    """The loop that an evaluator found for this operating point."""
    plant, tracking, D = setting.plant, setting.formulation.tracking, dense(setting.D)
    n, weights = plant.order, setting.weights
    users = _matrices(optimum.devices, optimum.gains, n)
    loop = Loop(
        A=plant.dynamics,  # type: ignore[arg-type]
        **users,
        D=D,
        F=np.zeros(D.T.shape) if optimum.feedthrough is None else optimum.feedthrough,
        dt=plant.dt,
        weights=weights,
        estimator="current" if setting.formulation.current else "delayed",
        lqg_cost=optimum.cost,
        states=plant.states,
        inputs=tuple(setting.signals[0]),
        outputs=tuple(setting.signals[1]),
        solutions=optimum.solutions,
        accuracy=optimum.accuracy,
        drift=optimum.drift,
        observer=optimum.observer,
        tracked=tracking.sensors if tracking else (),
        KI=tidy(optimum.gains[0][:, n:]) if tracking else None,
    )
    if optimum.stand_in is None:
        return loop
    small = optimum.stand_in()
    assert not isinstance(plant.dynamics, np.ndarray)
    loop = replace(
        loop,
        A=tidy(small.A),
        **_matrices(small.devices, small.gains, len(small.A)),
        weights=weights_of(small.weightings, weights.QI),
        observer=small.observer,
        mesh=Mesh(
            plant.dynamics,
            **users,
            weights=weights,
            states=plant.states,
            open_loop_cost=small.open_loop_cost,
        ),
    )
    if small.controller is None:  # the functions hold the whole projection, so keep their values
        return replace(loop, solutions=both(lambda i: partial(np.array, optimum.solutions[i]())))
    return replace(
        loop,
        states=numbered("xr", len(small.A)),
        solutions=None,
        compact=Controller(*map(tidy, small.controller)),
        accuracy=max(loop.accuracy, small.loss if small.loss > TOLERANCE else 0),
    )


def _matrices(devices: Pair, gains: Pair, n: int) -> dict[str, Any]:
    matrices = devices[0], devices[1].T, gains[0][:, :n], gains[1].T
    return dict(zip("BCKL", map(tidy, matrices)))
