"""A plant together with its weights: all that the LQG cost depends on besides the devices."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from control import ControlDimension
from numpy.typing import ArrayLike

from .._arguments import as_choice, as_flag
from .._types import WORDS, Choice, Labels, Matrix, both
from ..linalg.sparse import dense
from ..lqg.formulation import Formulation
from ..lqg.interface import Bases
from .meshes import SAMPLED
from .plant import Plant
from .sizing import weightings
from .tracking import Track, read_tracking
from .weight_labels import weights_by_label
from .weights import LQGWeights, weights_of

Probabilities: TypeAlias = ArrayLike | Mapping[str, float] | None
Failures: TypeAlias = int | tuple[int, int]


class Goal(NamedTuple):
    """What a user said about the loop that is wanted, unchecked."""

    estimator: str = "delayed"
    allow_drift: bool = False
    track: Track = None
    combine: str = "mean"
    probabilities: Probabilities = None
    failures: Failures = 0
    failure_probability: float = 0.1


@dataclass(frozen=True)
class OperatingPoint:
    """Everything is sized for one number of actuators and one of sensors."""

    plant: Plant
    formulation: Formulation
    D: Matrix
    signals: tuple[Labels, Labels]
    QI: Matrix | None  # as the user gave it, if nothing is tracked
    bases: Bases = (None, None)

    @property
    def weights(self) -> LQGWeights:
        tracking = self.formulation.tracking
        return weights_of(self.formulation.sides, tracking.QI if tracking else self.QI)

    def resolving(self, B: Matrix) -> "OperatingPoint":
        """The same, made ready for gradients in the tracked sensors with these actuators."""
        tracking = self.formulation.tracking and self.formulation.tracking._replace(B=B)
        return replace(self, formulation=self.formulation._replace(tracking=tracking))

    def restricted(self, choice: Choice) -> "OperatingPoint":
        """The same with only these devices."""
        return replace(
            self,
            formulation=self.formulation.restricted(choice),
            D=dense(self.D[list(choice[1])][:, list(choice[0])]),
            signals=both(lambda side: tuple(self.signals[side][i] for i in choice[side])),
        )


def make_operating_point(
    plant: Plant,
    weights: LQGWeights,
    goal: Goal,
    counts: tuple[int, int],
    bases: Bases = (None, None),
) -> OperatingPoint:
    """The operating point for these numbers of actuators and sensors."""
    current, D = _is_current(goal.estimator, plant), plant.direct_term(*counts)
    tracking, outputs = read_tracking(goal.track, plant, weights, D)
    signals = plant.labels(0, counts[0]), outputs
    weights = weights_by_label(weights, plant, signals)
    formulation = Formulation(
        plant.dynamics,
        weightings(weights, plant, counts),
        plant.discrete,
        current,
        as_flag(goal.allow_drift, "allow_drift"),
        tracking,
    )
    return OperatingPoint(plant, formulation, D, signals, weights.QI, bases)


def _is_current(estimator: str, plant: Plant) -> bool:
    current = as_choice(estimator, ("delayed", "current"), "estimator") == "current"
    if current and plant.is_mesh:
        raise ValueError(
            f"estimator='current' needs discrete time, but a finite-element plant {SAMPLED}"
        )
    if current and not plant.discrete:
        raise ValueError(
            "estimator='current' needs a plant in discrete time. Give a sample time, or leave "
            "the estimator out."
        )
    return current


def agreed_count(counts: dict[str, int], side: int) -> int | None:
    """The one number of devices that all these arguments fix."""
    first, expected = next(iter(counts.items()), ("", None))
    for name, count in counts.items():
        if count != expected:
            raise ControlDimension(
                f"{first} is for {expected} {WORDS[side].device}(s), but {name} is for {count}. "
                "Make them agree."
            )
    return expected
