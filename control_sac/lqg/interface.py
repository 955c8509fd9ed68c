"""All that the solvers know of a plant: its LQG cost J as a function of a pair of matrices.

The pair M is (B, C'), or their coefficients in a basis. Gradients and hints are in the same
coordinates.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from .._types import SIDES, Array, Choice, Directions, Matrix, Pair, Subset
from ..files.schema import stored
from ..linalg.modes import MISSED, Mode
from ..model.closed_loop import Controller
from ..model.plant import Plant
from ..projection.refinement import TOLERANCE

Bases: TypeAlias = tuple[Matrix | None, Matrix | None]  # None stands for the identity
# A factor on each device of one side: 0 for one that has failed. None stands for all ones.
Gains: TypeAlias = Array | None
Failures: TypeAlias = tuple[Sequence[Gains], Sequence[Gains]]  # each side's, in each of its cases
INTACT: Failures = (None,), (None,)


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


class Hints(NamedTuple):
    """What a search for good devices may ask about the plant."""

    stable: bool  # if so, no devices at all is a design too
    natural_gains: tuple[float, float]  # the norm of a device that moves the dominant poles
    # The residue of the k-th real unstable pole is (b @ modes[0][:, k]) (c @ modes[1][:, k]).
    real_unstable_modes: Pair | None
    work: float  # the operations of one evaluation, as `linalg/work.py` counts them
    is_projected: bool = False  # if so, evaluations are far cheaper `within` a narrow frame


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
    reduced: Callable[[], ReducedModel] | None = (
        None  # for a finite-element plant. It takes seconds
    )
    multipliers: Array | None = None  # under limits: see `Plant.weighted`
    # If there are several cases, `cost` and `accuracy` are of them all, and the rest the first's.
    cases: tuple[Case, ...] = ()

    def with_accuracy(self, accuracy: float) -> "Optimum":
        cases = (case._replace(optimum=case.optimum.with_accuracy(accuracy)) for case in self.cases)
        return self._replace(accuracy=accuracy, cases=tuple(cases))


class Evaluation(Protocol):
    """J and its derivatives at one pair."""

    @property
    def cost(self) -> float:
        """J."""

    @property
    def noise(self) -> float:
        """The relative difference in J below which two evaluations cannot be told apart."""

    @property
    def accuracy(self) -> float:
        """The estimated relative error of J, which may take as long as an evaluation."""

    def gradient(self, side: int) -> Array:
        """dJ/dM on one side."""

    def benefit(self, side: int, columns: Array) -> Array:
        """W @ columns, where a new weak device b of weight r lowers J by about b'Wb / r."""

    def unserved(self, side: int, columns: Array) -> Pair:
        """P W P @ columns and P @ columns, where W is the noise. For sensors, X Q X and X.

        For a direction b, the ratio of the two quadratic forms is its share of tr(P W), which is
        the cost that a strong device there could remove if the other side served it too.
        """

    def hessian(self, directions: tuple[Directions, Directions]) -> Array:
        """J's Hessian along both sides' directions."""

    def hessian_work(self, count: int) -> float:
        """What a Newton step over so many directions costs, in evaluations. May be infinite."""

    def devices(self) -> Pair:
        """B and C'."""

    def optimum(self) -> Optimum:
        """The loop that has this cost."""


class Evaluator(Protocol):
    """Evaluates one plant at many pairs. It keeps no state between calls."""

    @property
    def hints(self) -> Hints:
        """Facts about the plant, for starts and jumps."""

    def evaluate(self, M: Pair, near: Evaluation | None = None) -> Evaluation:
        """J at M, found faster if `near` is close to it. May raise `EvaluationFailed`."""

    def refined(self, at: Sequence[Evaluation] = ()) -> "Evaluator":
        """A more accurate twin, or itself if these evaluations of its own are fit to report."""

    def within(self, subspaces: Bases) -> "Evaluator":
        """The evaluator of Z, where M = subspace @ Z, made fast for narrow subspaces."""

    def hautus_test(self, side: int, M: Array) -> HautusTest:
        """Why one side's devices do not stabilize."""


class PlantEvaluator(Evaluator, Protocol):
    """The evaluator of a single plant, whose devices may fail."""

    def evaluate_each(
        self, M: Pair, failures: Failures, near: Sequence[Evaluation] = ()
    ) -> Sequence[Evaluation]:
        """J with each failure of actuators and, within it, each failure of sensors."""

    def refined(self, at: Sequence[Evaluation] = ()) -> "PlantEvaluator": ...

    def within(self, subspaces: Bases) -> "PlantEvaluator": ...

    def hautus_test(self, side: int, M: Array, gains: Gains = None) -> HautusTest: ...


def settled(
    evaluator: PlantEvaluator, M: Pair, failures: Failures = INTACT
) -> Sequence[Evaluation]:
    """The evaluations at M, made as accurate as a report needs."""
    evaluations: Sequence[Evaluation] = ()
    while (finer := evaluator.refined(evaluations)) is not evaluator or not evaluations:
        evaluator, evaluations = finer, finer.evaluate_each(M, failures)
    # A projection's rounding lets devices reach a mode that they miss, at a cost that is all noise.
    if evaluator.hints.is_projected and max(own.accuracy for own in evaluations) > TOLERANCE:
        for side in SIDES:
            if (mode := evaluator.hautus_test(side, M[side]).mode) and mode.reach < MISSED:
                raise NotStabilizing(side)
    return evaluations


Solution: TypeAlias = Any  # one side's Riccati solutions for a subset. Only its maker looks inside


class Tangent(Protocol):
    """A lower bound on J, as a function of one side's shares, whose reciprocal is concave."""

    @property
    def cost(self) -> float:
        """Its value at the shares where it was taken."""

    def savings(self, among: Array) -> Array:
        """Minus its slope in the share of each of these candidates. A bound rests on these."""

    def curvature(self, among: Array) -> Array:
        """Its Hessian in those shares, roughly. It only steers the search."""

    def signatures(self, among: Array) -> Array:
        """A row for each of these. Those that would serve this loop alike have close rows."""


class Candidates(Protocol):
    """J for subsets of given devices. P depends only on the actuators, and X on the sensors."""

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of candidates."""

    @property
    def work(self) -> float:
        """The time of one `solve`, in operations. About 1e10 take a second."""

    @property
    def feature_size(self) -> int:
        """The length of a row of `features`. A `Solution` takes some ten times that memory."""

    def solve(
        self, side: int, subset: Subset, gains: Array | None = None, near: Solution | None = None
    ) -> Solution | None:
        """The solution with these devices, or None if they do not stabilize.

        `gains` scales each device. With a solution `near` it, it may be found faster.
        """

    def features(self, side: int, solution: Solution) -> Array:
        """All that `costs` needs of a solution, as one row."""

    def costs(self, actuators: Array, sensors: Array) -> Array:
        """J for each row of the actuators' features with each row of the sensors'."""

    def floors(self, actuators: Array, sensors: Array) -> Array | None:
        """Quick lower bounds on those costs, or None if the costs are as quick."""

    def benefits(
        self, side: int, solutions: tuple[Solution, Solution], among: Array | None = None
    ) -> Array:
        """What each candidate of one side would save if it were added, estimated.

        Given the indices `among`, it is for those alone, and takes time in proportion.
        """

    def perfect_cost(self, side: int, other: Solution) -> float:
        """J with the other side's solution, if this side's devices were without limit or noise."""

    def nonconvexity(self, side: int) -> str | None:
        """What, in the user's words, leaves this side without a `tangent`, if anything does."""

    def relaxed(
        self, side: int, subset: Subset, shares: Array, near: Solution | None = None
    ) -> Solution | None:
        """As `solve`, with each device present by a share from 0 to 1. Only `tangent` takes it."""

    def tangent(self, side: int, solutions: tuple[Solution, Solution], most: int) -> Tangent | None:
        """The tangent of a loop in which this side is `relaxed`, for choices of up to `most`."""

    def signatures(self, side: int) -> Array:
        """A short row for each candidate. Those that act alike, like neighbors, have close rows."""

    def hautus_test(self, side: int, subset: Subset) -> HautusTest:
        """Why these devices do not stabilize."""

    def refined(self, choice: Choice) -> "Candidates":
        """A slower twin if this choice's cost is too rough to report, and otherwise itself."""

    def optimum(self, choice: Choice) -> Optimum:
        """The loop of a choice that stabilizes."""


class PlantCandidates(Candidates, Protocol):
    """The candidates of a single plant, whose devices may fail."""

    def hautus_test(self, side: int, subset: Subset, gains: Gains = None) -> HautusTest: ...

    def refined(self, choice: Choice, failures: Failures = INTACT) -> "PlantCandidates": ...

    def evaluate_each(self, choice: Choice, failures: Failures) -> Sequence[Evaluation]:
        """As in `PlantEvaluator`."""
