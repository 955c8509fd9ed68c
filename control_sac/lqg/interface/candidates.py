"""What a selection's search knows of a plant: its LQG cost J for subsets of given devices."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

from ..._types import Array, Choice, Subset
from .evaluator import INTACT, Evaluation, Failures, Gains
from .optimum import Optimum
from .stability import HautusTest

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
