"""The evaluator of any model, by full Riccati solutions, and what it tells a search."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from .._types import Array, Pair, both
from ..linalg import work
from ..linalg.modes import ON_BOUNDARY, growth, real_unstable
from ..linalg.regulator import ACCURACY, Regulator
from ..linalg.work import LARGE_ORDER
from .basis import in_bases, innermost
from .cost import DenseEvaluation, given_columns
from .equations import Equations
from .interface import Bases, Evaluation, Failures, Gains, HautusTest, Hints, PlantEvaluator
from .model import Model, Side
from .servo import CurrentServo, Servo

DOMINANT = 4  # the slowest poles, whose rate a natural device should match


def paired(equations: Equations, regulator: Regulator, estimator: Regulator) -> DenseEvaluation:
    """The loop of one solution from each side."""
    if not equations.model.integrators:
        return DenseEvaluation(equations, regulator, estimator)
    return (CurrentServo if equations.model.current else Servo)(equations, regulator, estimator)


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


def model_hints(model: Model, A: Array, poles: Array) -> Hints:
    """The hints in the model's own coordinates, where A has the poles that must be stabilized."""
    n, excess = len(poles), growth(poles, model.discrete)
    several = np.count_nonzero(excess > -ON_BOUNDARY) > 1 and n <= LARGE_ORDER
    several &= model.plant.is_ideal  # or else a residue is not a product of b and c alone
    rate = _dominant_rate(poles, model.discrete)
    return Hints(
        stable=bool(excess.max() < 0) and not model.integrators,
        natural_gains=both(lambda side: _natural_gain(model.sides[side], n, rate)),
        real_unstable_modes=real_unstable(A, model.discrete) if several else None,
        work=work.evaluation(n),
    )


def _dominant_rate(poles: Array, discrete: bool) -> float:
    """The rate of the slowest modes that are not integrators, or of the most unstable one."""
    if discrete:
        poles = np.log(poles[np.abs(poles) > 0.01] + 0j)  # a pure delay has no rate
    rates = np.sort(np.abs(poles))
    rates = rates[rates > 1e-6 * rates.max(initial=0)]
    return max(rates[:DOMINANT].max(initial=0), poles.real.max(initial=0)) or 1.0


def _natural_gain(side: Side, n: int, rate: float) -> float:
    """For x' = b u, the optimal pole is -|b| sqrt(Q / R). This b puts it at the given rate."""
    return float(rate * np.sqrt(side.R.diagonal().mean() / (side.Q.diagonal()[:n].mean() or 1.0)))
