"""What a design's search knows of a plant: its LQG cost J as a function of a pair of matrices.

The pair M is (B, C'), or their coefficients in a basis. Gradients and hints are in the same
coordinates.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

from ..._types import Array, Directions, Matrix, Pair
from .optimum import Optimum
from .stability import HautusTest

Bases: TypeAlias = tuple[Matrix | None, Matrix | None]  # None stands for the identity
# A factor on each device of one side: 0 for one that has failed. None stands for all ones.
Gains: TypeAlias = Array | None
Failures: TypeAlias = tuple[Sequence[Gains], Sequence[Gains]]  # each side's, in each of its cases
INTACT: Failures = (None,), (None,)


class Hints(NamedTuple):
    """What a search for good devices may ask about the plant."""

    stable: bool  # if so, no devices at all is a design too
    natural_gains: tuple[float, float]  # the norm of a device that moves the dominant poles
    # The residue of the k-th real unstable pole is (b @ modes[0][:, k]) (c @ modes[1][:, k]).
    real_unstable_modes: Pair | None
    work: float  # the operations of one evaluation, as `linalg/work.py` counts them
    is_projected: bool = False  # if so, evaluations are far cheaper `within` a narrow subspace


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
    """Evaluates one plant at many pairs. Earlier calls may save work, but change no result."""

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
