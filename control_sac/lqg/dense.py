"""The evaluator of any model, by full Riccati solutions."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain, repeat

from .._types import Array, Pair, both
from ..linalg.regulator import ACCURACY, Regulator
from .basis import in_bases, innermost
from .cost import DenseEvaluation, given_columns, paired
from .equations import Equations
from .hints import model_hints
from .interface import Bases, Evaluation, Failures, Gains, HautusTest, Hints, PlantEvaluator
from .model import Model


def scaled(M: Array, gains: Gains) -> Array:
    """The devices at these gains."""
    return M if gains is None else M * gains


class DenseEvaluator:
    """See `PlantEvaluator`. It takes O(n^3) operations."""

    def __init__(self, equations: Equations, accuracy: float = ACCURACY) -> None:
        self.equations, self._accuracy = equations, accuracy
        # Each side's last solution without a start, so that devices that are held are solved once.
        self._cold: dict[tuple[int, bytes | None], Regulator] = {}

    @property
    def model(self) -> Model:
        return self.equations.model

    @property
    def poles(self) -> Array:
        return self.equations.poles

    @cached_property
    def hints(self) -> Hints:
        return model_hints(self.model, self.equations.A, self.poles)

    def evaluate(self, devices: Pair, near: Evaluation | None = None) -> DenseEvaluation:
        regulator = self._regulator(0, devices[0], None, near)
        return paired(self.equations, regulator, self._regulator(1, devices[1], None, near))

    def evaluate_each(
        self, devices: Pair, failures: Failures, near: Sequence[Evaluation] = ()
    ) -> list[DenseEvaluation]:
        def solve(side: int) -> list[Regulator]:
            old = chain(near[:: 1 if side else len(failures[1])], repeat(None))
            return [self._regulator(side, devices[side], *one) for one in zip(failures[side], old)]

        regulators, estimators = both(solve)
        return [paired(self.equations, own, other) for own in regulators for other in estimators]

    def refined(self, at: Sequence[Evaluation] = ()) -> "DenseEvaluator":
        return self if self._accuracy == ACCURACY else DenseEvaluator(self.equations)

    def within(self, subspaces: Bases) -> PlantEvaluator:
        return in_bases(self, subspaces)

    def hautus_test(self, side: int, devices: Array, gains: Gains = None) -> HautusTest:
        return self.equations.hautus_test(side, devices, None, gains)

    def _regulator(self, side: int, B: Array, gains: Gains, near: Evaluation | None) -> Regulator:
        last = innermost(near)
        old = last.regulators[side] if isinstance(last, DenseEvaluation) else None
        known = old or self._cold.get(key := (side, None if gains is None else gains.tobytes()))
        if known is not None and known.error <= self._accuracy:
            before = given_columns(known, self.model.order)
            if before.tobytes() == scaled(B, gains).tobytes():
                return known
        new = self.equations.solve(side, B, None, old, self._accuracy, gains)
        if old is None:
            self._cold[key] = new
        return new
