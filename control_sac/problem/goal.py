"""What a user said about the loop that is wanted."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from numpy.typing import ArrayLike

Track: TypeAlias = Sequence[str | int] | str | int | None
Probabilities: TypeAlias = ArrayLike | Mapping[str, float] | None
Failures: TypeAlias = int | tuple[int, int]


class Goal(NamedTuple):
    """The keywords that the public calls share, unchecked."""

    estimator: str = "delayed"
    allow_drift: bool = False
    track: Track = None
    combine: str = "mean"
    probabilities: Probabilities = None
    failures: Failures = 0
    failure_probability: float = 0.1
