"""A model's two Riccati equations, to be solved for any devices or any subset of them."""

from functools import cached_property
from typing import cast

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
from ..linalg.regulator import ACCURACY, Regulator
from ..linalg.riccati import Riccati
from ..linalg.secular import SecularEquation
from ..linalg.sparse import dense
from ..linalg.spectrum import Spectrum, diagonalize, eigenvalues, softly_held
from ..model.drift import Drift, find_drift, observer_matrix
from .interface import HautusTest, NotStabilizing
from .model import Model, Side

SECULAR_FROM = 30  # states: on fewer, the interpreter's overhead outweighs a Schur form
# The share of P's largest diagonal entry below which a state's own is not held to full accuracy.
# A projected state may be reached but not observed, so that its entry is mere rounding.
FLOOR, PROJECTED_FLOOR = 1e-6, 1e-2


class Equations:
    """Holds what all solutions share: A's eigenvectors, and the modes that may drift."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._secular: dict[int, SecularEquation | None] = {}
        self._whole: dict[tuple[int, Subset, float], tuple[Side, Riccati]] = {}

    @cached_property
    def drift(self) -> Drift | None:
        """The plant's modes that are left alone, if any."""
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
        return eigenvalues(self.A)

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
        return diagonalize(softly_held(self.A))

    def observer(self, Ct: Array) -> Array | None:
        """The state matrix of the estimator for these sensors, if drift can make it not A."""
        A, discrete = self.model.sides[1].A.T, self.model.discrete
        return self.drift and observer_matrix(A, self.drift, Ct, discrete)

    def solve(
        self,
        side: int,
        B: Array,
        subset: Subset | None = None,
        near: Regulator | None = None,
        accuracy: float = ACCURACY,
        lost: Subset = (),
        gains: Array | None = None,
    ) -> Regulator:
        """One side's solution for the devices B, which have the weights of this subset.

        The `lost` columns of B must be zero. If B's columns were scaled by `gains`, so are the
        subset's cross terms and direct terms: a device at no gain does nothing through them either.
        """
        own, equation = self._equation(side, B, subset, lost, accuracy, gains)
        B = _with_integrators(own, B)
        try:
            regulator = equation.solve(B, near)
        except LinAlgError:
            raise NotStabilizing(side) from None
        regulator.problem = own
        # Rounding lets a solver return a loop whose hidden mode is stable by a hair.
        if regulator.N is not None:
            closed = regulator.form.poles  # measured against the open loop's too: all may be tiny
            edge = growth(np.r_[closed, self.poles], self.model.discrete)[: len(closed)].max()
            if edge > -NEAR_BOUNDARY and self._hidden(own, B):
                raise NotStabilizing(side)
        return regulator

    def hautus_test(
        self, side: int, B: Array, subset: Subset | None = None, lost: Subset = ()
    ) -> HautusTest:
        """Why these devices do not stabilize."""
        own, count = self._side(side, B, subset, lost), B.shape[1] - len(lost)
        padded, discrete = _with_integrators(own, B), self.model.discrete
        if hidden := self._hidden(own, padded):
            return HautusTest(side, count, hidden, hidden=True)
        if len(padded) > len(B) and not holds_set_points(own.A, padded, len(B), discrete):
            mode = least_reached(self.A, B, discrete)
            if mode is None or (mode.reach > MISSED and mode.multiplicity <= count):
                return HautusTest(side, count, None, set_points=self.model.integrators)
            return HautusTest(side, count, mode)
        return HautusTest(side, count, least_reached(own.A, padded, discrete))

    def _hidden(self, own: Side, B: Array) -> Mode | None:
        """A boundary mode that shows only once these devices' cross term is eliminated."""
        if own.N is None:
            return None
        A, Q, *_ = own.without_cross_term(B)
        return hidden_mode(A, Q, self.model.discrete)

    def _side(self, side: int, B: Array, subset: Subset | None, lost: Subset) -> Side:
        own = self.model.sides[side]
        own = own._replace(R=dense(own.R)) if subset is None else own.restricted(subset)
        own = own.without(lost) if lost else own
        if self.drift is None:
            return own
        if side == 0:
            return own._replace(A=self._regulated)
        observer = self.observer(B)
        assert observer is not None
        # A drifting mode that no noise reaches is known exactly, and needs no estimating either.
        return own._replace(A=find_drift(observer.T, own.Q, self.model.discrete).damped)

    def _equation(
        self,
        side: int,
        B: Array,
        subset: Subset | None,
        lost: Subset,
        accuracy: float,
        gains: Array | None,
    ) -> tuple[Side, Riccati]:
        model, key = self.model, (side, lost, accuracy)
        fixed = not (side and self.drift)  # or else its A depends on what the sensors see
        if fixed and subset is None and key in self._whole:
            return self._whole[key]
        own, (n, m) = self._side(side, B, subset, lost), B.shape
        own = own if gains is None else _at_gains(own, gains)
        pays = fixed and n >= SECULAR_FROM and 0 < m * m <= 2 * n
        if pays and side not in self._secular:
            spectrum = self._spectrum and (self._spectrum.transposed if side else self._spectrum)
            spectrum = diagonalize(own.A) if len(own.A) > n else spectrum
            self._secular[side] = spectrum and SecularEquation(spectrum, own.Q, model.discrete)
        secular = self._secular[side] if pays else None
        floor = PROJECTED_FLOOR if model.is_projected else FLOOR
        equation = Riccati(own.A, own.Q, own.R, own.N, model.discrete, floor, accuracy, secular)
        if subset is None:
            self._whole[key] = own, equation
        return own, equation


def _at_gains(own: Side, gains: Array) -> Side:
    N, tail = (M if M is None else M * gains for M in (own.N, own.tail))
    shares = np.where(np.eye(len(gains)), 1, np.outer(gains, gains))
    return own._replace(R=own.R * shares, N=N, tail=tail)


def _with_integrators(own: Side, B: Array) -> Array:
    return B if len(B) == len(own.A) else np.vstack([B, cast(Array, own.tail)])
