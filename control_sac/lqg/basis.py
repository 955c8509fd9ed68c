"""An evaluator seen through bases: B = basis @ M, and likewise C'."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Array, Directions, Matrix, Pair, both
from .interface import (
    Bases,
    Evaluation,
    Failures,
    Gains,
    HautusTest,
    Hints,
    Optimum,
    PlantEvaluator,
)


def in_bases(evaluator: PlantEvaluator, bases: Bases) -> PlantEvaluator:
    """The evaluator of the coefficients."""
    return evaluator if bases[0] is None and bases[1] is None else _Evaluator(evaluator, bases)


def expand(basis: Matrix | None, M: Matrix) -> Matrix:
    return M if basis is None else basis @ M


class Mapped:
    """See `Evaluation`: the chain rule, through a linear map of each side's matrix."""

    def __init__(self, inner: Evaluation, bases: Bases = (None, None)) -> None:
        self.inner, self._bases = inner, bases
        self.cost = inner.cost

    @property
    def noise(self) -> float:
        return self.inner.noise

    def _push(self, side: int, M: Array) -> Array:
        return expand(self._bases[side], M)

    def _pull(self, side: int, gradient: Array) -> Array:
        return _pull_back(self._bases[side], gradient)

    @property
    def accuracy(self) -> float:
        return self.inner.accuracy

    def gradient(self, side: int) -> Array:
        return self._pull(side, self.inner.gradient(side))

    def benefit(self, side: int, columns: Array) -> Array:
        return self._pull(side, self.inner.benefit(side, self._push(side, columns)))

    def unserved(self, side: int, columns: Array) -> Pair:
        products = self.inner.unserved(side, self._push(side, columns))
        return both(lambda index: self._pull(side, products[index]))

    def hessian(self, directions: tuple[Directions, Directions]) -> Array:
        return self.inner.hessian(
            both(lambda side: directions[side]._replace(u=self._push(side, directions[side].u)))
        )

    def hessian_work(self, count: int) -> float:
        return self.inner.hessian_work(count)

    def devices(self) -> Pair:
        return self.inner.devices()

    def optimum(self) -> Optimum:
        return self.inner.optimum()


def unwrapped(evaluations: Sequence[Evaluation | None]) -> list[Evaluation]:
    """What these evaluations are seen through a map of."""
    return [item.inner for item in evaluations if isinstance(item, Mapped)]


def innermost(evaluation: Any) -> Any:
    """The evaluation behind all maps, which is a warm start whatever the coordinates."""
    return innermost(evaluation.inner) if isinstance(evaluation, Mapped) else evaluation


class _Evaluator:
    """See `PlantEvaluator`."""

    def __init__(self, inner: PlantEvaluator, bases: Bases) -> None:
        self._inner, self._bases = inner, bases

    @cached_property
    def hints(self) -> Hints:
        hints, bases = self._inner.hints, self._bases
        modes = hints.real_unstable_modes
        return hints._replace(
            natural_gains=both(lambda side: hints.natural_gains[side] / _column_norm(bases[side])),
            real_unstable_modes=modes and both(lambda side: _pull_back(bases[side], modes[side])),
        )

    def _devices(self, M: Pair) -> Pair:
        return both(lambda side: expand(self._bases[side], M[side]))

    def evaluate(self, M: Pair, near: Evaluation | None = None) -> Evaluation:
        near = near.inner if isinstance(near, Mapped) else near
        return Mapped(self._inner.evaluate(self._devices(M), near), self._bases)

    def evaluate_each(
        self, M: Pair, failures: Failures, near: Sequence[Evaluation] = ()
    ) -> list[Evaluation]:
        inner = self._inner.evaluate_each(self._devices(M), failures, unwrapped(near))
        return [Mapped(item, self._bases) for item in inner]

    def refined(self, at: Sequence[Evaluation] = ()) -> PlantEvaluator:
        inner = self._inner.refined(unwrapped(at))
        return self if inner is self._inner else _Evaluator(inner, self._bases)

    def within(self, subspaces: Bases) -> PlantEvaluator:
        bases = self._bases
        return self._inner.within(both(lambda side: expand(bases[side], subspaces[side])))

    def hautus_test(self, side: int, M: Array, gains: Gains = None) -> HautusTest:
        return self._inner.hautus_test(side, expand(self._bases[side], M), gains)


def _pull_back(basis: Matrix | None, gradient: Array) -> Array:
    return gradient if basis is None else basis.T @ gradient


def _column_norm(basis: Matrix | None) -> float:
    """The root mean square of the columns' norms."""
    if basis is None:
        return 1.0
    entries = basis.data if sp.issparse(basis) else basis
    return float(np.linalg.norm(entries) / np.sqrt(basis.shape[1]))
