"""What the solvers know of the LQG cost.

The sensor side is the actuator side of the transposed plant. So everything comes as a pair, index
0 for actuators and 1 for sensors, and each side has one column per device: (B, C').
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..linalg import Array

Pair = tuple[Array, Array]
SIDES = (0, 1)


class Side(NamedTuple):
    """The regulator problem (A, Q, R, N), or the estimator's (A', G QN G', RN, G NN)."""

    A: Array
    Q: Array
    R: Array
    N: Array | None


class Model(NamedTuple):
    """All that the cost depends on besides B and C."""

    sides: tuple[Side, Side]
    discrete: bool
    current: bool  # whether a discrete controller feeds back the newest measurement


class Directions(NamedTuple):
    """The changes u[:, i] v[:, j]' to one side's matrix, for each i and j in step."""

    u: Array
    v: Array
    i: Array
    j: Array


class NoSolution(ArithmeticError):
    """One side's Riccati equation has no stabilizing solution that could be found."""

    def __init__(self, side: int) -> None:
        super().__init__(side)
        self.side = side


class Evaluation(Protocol):
    """The optimal LQG loop of one B and C."""

    accuracy: float  # of the cost, relative
    gains: Pair  # K and L'
    feedthrough: Array | None  # F in u = -K xhat - F (y - yhat), for the current estimator

    @property
    def cost(self) -> float:
        """J."""

    def gradient(self, side: int) -> Array:
        """dJ/dB, or dJ/dC transposed."""

    def benefit(self, side: int, columns: Array) -> Array:
        """W @ columns, where a new weak device b of weight r lowers J by about b'Wb / r."""

    def hessian(self, directions: tuple[Directions, Directions]) -> Array:
        """J's Hessian along both sides' directions."""

    def hessian_price(self, count: int) -> float:
        """What a Newton step over so many directions costs, in evaluations. May be infinite."""

    def solution(self, side: int) -> Callable[[], Array]:
        """A picklable function that builds P, or X."""


class Evaluator(Protocol):
    """Evaluates one model at many B and C. It keeps no state between calls."""

    @property
    def poles(self) -> Array:
        """The eigenvalues of A."""

    def evaluate(self, devices: Pair, near: Evaluation | None = None) -> Evaluation:
        """The loop of (B, C'), found faster if `near` is close to it. May raise NoSolution."""

    def sharpened(self) -> "Evaluator":
        """A slower twin whose results are accurate enough to report, or itself if its own are."""
