"""The loop that refines a mesh's reduced model until a result is accurate enough."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

from .._errors import ACCURATE

TOLERANCE = ACCURATE  # the relative error in a cost, and the loss of a small controller, at most
# The change from one model to the next at which a cost has converged. The finer model has an error
# of its own, so this is a fraction of the tolerance.
CONVERGED = TOLERANCE / 5


class Estimate(Protocol):
    @property
    def is_final(self) -> bool:
        """Whether a finer model would not change this result, or there is no time for one."""


Model = TypeVar("Model")
Result = TypeVar("Result", bound=Estimate)


def refine(models: Iterable[Model], solve: Callable[[Model, Result | None], Result]) -> Result:
    """The first final result, or else that of the finest model.

    `solve` is given a model and the result on the one before. No model is built beyond the last
    that is needed.
    """
    result = None
    for model in models:
        if (result := solve(model, result)).is_final:
            break
    assert result is not None
    return result
