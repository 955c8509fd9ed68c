"""A model's two Riccati equations, to be solved for any devices or any subset of them."""

import contextlib
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array, Subset
from ..linalg.modes import (
    MISSED,
    NEAR_BOUNDARY,
    Mode,
    growth,
    hidden_mode,
    holds_set_points,
    least_reached,
)
from ..linalg.regulator import ACCURACY, FLOOR, Regulator
from ..linalg.riccati import Riccati
from ..linalg.secular import SecularEquation
from ..linalg.sparse import dense
from ..linalg.spectrum import Spectrum, diagonalize, eigenvalues, softly_held
from ..linalg.work import SMALL_ORDER
from ..model.drift import Drift, find_drift, observer_matrix
from .devices import without_cancellation
from .interface import HautusTest, NotStabilizing
from .model import Model, Side

# In place of `FLOOR`. A projected state may be reached but not observed, so that its entry of P is
# mere rounding.
PROJECTED_FLOOR = 1e-2


class Equations:
    """Holds what all solutions share: A's eigenvectors, and the modes that may drift."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._source: Equations | None = None  # other equations that know of the same A
        self._secular: dict[int, SecularEquation | None] = {}
        self._whole: dict[tuple[int, bytes | None, float], tuple[Side, Riccati]] = {}

    @cached_property
    def drift(self) -> Drift | None:
        """The plant's modes that are left alone, if any."""
        if self._source:
            return self._source.drift
        if not self.model.allow_drift:
            return None
        n, (A, Q, *_) = self.model.order, self.model.sides[0]
        drift = find_drift(A, Q, self.model.discrete)  # QI weighs the integrators, so none drifts
        return Drift(drift.poles, drift.basis[:n], drift.damped[:n, :n]) if drift.poles else None

    @cached_property
    def A(self) -> Array:
        """The state matrix of the plant's modes that must be stabilized."""
        return self.drift.damped if self.drift else self.model.sides[1].A.T

    @cached_property
    def poles(self) -> Array:
        return self._source.poles if self._source else eigenvalues(self.A)

    @cached_property
    def _regulated(self) -> Array:
        """That matrix with the integrators."""
        if self.drift is None:
            return self.model.sides[0].A
        A, n = self.model.sides[0].A.copy(), self.model.order
        A[:n, :n] = self.A
        return A

    @cached_property
    def _spectrum(self) -> Spectrum | None:
        """That of a matrix near A. It only gives guesses, which are corrected on A itself."""
        return self._source._spectrum if self._source else diagonalize(softly_held(self.A))

    def restricted(self, actuators: Subset) -> "Equations":
        """The equations with only these actuators."""
        return self._with(self.model.restricted(actuators))

    def weighted(self, multipliers: Array) -> "Equations":
        """The equations under these multipliers of the limits."""
        return self._with(self.model.weighted(multipliers))

    def _with(self, model: Model) -> "Equations":
        """Those of another regulator on the same A, which ignores the same modes."""
        other = Equations(model)
        other._source = self._source or self
        other._secular = {side: own for side, own in self._secular.items() if side}
        return other

    def observer(self, Ct: Array) -> Array | None:
        """The state matrix of the estimator for these sensors, if drift can make it not A."""
        own, discrete = self.model.sides[1], self.model.discrete
        return self.drift and observer_matrix(own.A.T, self.drift, Ct, discrete)

    def solve(
        self,
        side: int,
        columns: Array,
        subset: Subset | None = None,
        near: Regulator | None = None,
        accuracy: float = ACCURACY,
        gains: Array | None = None,
    ) -> Regulator:
        """One side's solution for these devices, which have the weights of this subset.

        `gains` scales each device, with its cross terms and direct terms. A lost one has none.
        """
        columns = columns if gains is None else columns * gains
        own, B, equations = self._equations(side, columns, subset, gains, accuracy)
        for equation, feedback in equations:
            with contextlib.suppress(LinAlgError):
                regulator = equation.solve(B, near if near and len(near.P) == len(B) else None)
                if feedback is not None:  # P and the closed loop do not depend on it
                    regulator.K, regulator.A, regulator.N = regulator.K + feedback, own.A, own.N
                break
        else:
            raise NotStabilizing(side)
        regulator.problem = own
        # Rounding lets a solver return a loop whose hidden mode is stable by a hair.
        if regulator.N is not None:
            closed = regulator.form.poles  # measured against the open loop's too: all may be tiny
            edge = growth(np.r_[closed, self.poles], self.model.discrete)[: len(closed)].max()
            if edge > -NEAR_BOUNDARY and self._hidden(own, B):
                raise NotStabilizing(side)
        return regulator

    def hautus_test(
        self, side: int, columns: Array, subset: Subset | None = None, gains: Array | None = None
    ) -> HautusTest:
        """Why these devices do not stabilize."""
        columns, model = columns if gains is None else columns * gains, self.model
        own, B = self._side(side, columns, subset, gains).connected(columns)
        count = B.shape[1] if gains is None else int(np.count_nonzero(gains))
        if hidden := self._hidden(own, B):
            return HautusTest(side, count, hidden, hidden=True)
        if side == 0 and model.integrators:
            xi = np.arange(model.common, model.common + model.integrators)
            rest = np.delete(np.arange(len(B)), xi)
            order = np.r_[rest, xi]
            if not holds_set_points(
                own.A[np.ix_(order, order)], B[order], len(rest), model.discrete
            ):
                mode = least_reached(own.A[np.ix_(rest, rest)], B[rest], model.discrete)
                if mode is None or (mode.reach > MISSED and mode.multiplicity <= count):
                    return HautusTest(side, count, None, set_points=model.integrators)
                return HautusTest(side, count, mode)
        return HautusTest(side, count, least_reached(own.A, B, model.discrete))

    def _hidden(self, own: Side, B: Array) -> Mode | None:
        """A boundary mode that shows only once these devices' cross term is eliminated."""
        if own.N is None:
            return None
        A, Q, *_ = own.without_cross_term(B)
        return hidden_mode(A, Q, self.model.discrete)

    def _side(self, side: int, columns: Array, subset: Subset | None, gains: Array | None) -> Side:
        own = self.model.sides[side]
        own = own._replace(R=dense(own.R)) if subset is None else own.restricted(subset)
        own = own if gains is None else own.scaled(gains)
        if self.drift is None:
            return own
        if side == 0:
            return own._replace(A=self._regulated)
        observer = self.observer(own.on_states(columns))
        assert observer is not None
        # A drifting mode that no noise reaches is known exactly, and needs no estimating either.
        return own._replace(A=find_drift(observer.T, own.Q, self.model.discrete).damped)

    def _equations(
        self, side: int, columns: Array, subset: Subset | None, gains: Array | None, accuracy: float
    ) -> tuple[Side, Array, Iterable[tuple[Riccati, Array | None]]]:
        """The problem, its B, and forms of its equation to try, each with any feedback in its A."""
        model, real = self.model, self.model.sides[side].real
        # Under drift the estimator's A depends on what the sensors see.
        is_fixed = not (side and self.drift) and not (real and real.has_states)
        key = side, None if gains is None else gains.tobytes(), accuracy
        if is_fixed and subset is None and key in self._whole:
            own, equation = self._whole[key]
            return *own.connected(columns), [(equation, None)]
        unconnected = self._side(side, columns, subset, gains)
        (own, B), n, m = unconnected.connected(columns), model.order, columns.shape[1]
        pays = is_fixed and n >= SMALL_ORDER and 0 < m * m <= 2 * n
        secular = self._secular_equation(side, own) if pays else None
        settings = model.discrete, PROJECTED_FLOOR if model.is_projected else FLOOR, accuracy
        if own.real and (direct := own.real.direct) and (wiring := own.wiring):

            def forms() -> Iterator[tuple[Riccati, Array | None]]:
                if secular or own.N is None:
                    yield Riccati(*own[:4], *settings, secular), None
                if own.N is not None:
                    feedback = np.linalg.solve(own.R, own.N.T)
                    Q, N = without_cancellation(direct, wiring, unconnected.R, feedback)
                    Q[n : len(unconnected.Q), n : len(unconnected.Q)] += unconnected.Q[n:, n:]  # QI
                    yield Riccati(own.A - B @ feedback, Q, own.R, N, *settings), feedback

            return own, B, forms()
        equation = Riccati(*own[:4], *settings, secular)
        if subset is None:
            self._whole[key] = unconnected, equation
        return own, B, [(equation, None)]

    def _secular_equation(self, side: int, own: Side) -> SecularEquation | None:
        if side not in self._secular:
            spectrum = self._spectrum and (self._spectrum.transposed if side else self._spectrum)
            spectrum = diagonalize(own.A) if len(own.A) > self.model.order else spectrum
            self._secular[side] = spectrum and SecularEquation(spectrum, own.Q, self.model.discrete)
        return self._secular[side]
