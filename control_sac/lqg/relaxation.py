"""Lower bounds on the LQG cost, over all the choices of one side.

Let the weight of device i's signal be d_i / w_i in place of d_i, which is the part of R_ii that is
its own. A share w_i of 1 is the device as it is, and 0 is none at all. With the other side fixed,
J(w) is a constant plus the error of a least-squares estimate whose information matrix is affine in
w. So 1 / J is concave in w, and its tangent at any w bounds it for every choice.

The slope needs one Lyapunov solution, for the closed loop's covariance G. A weak signal e_i changes
the cost by 2 r_i e_i + (d_i / w_i) e_i^2, where the residual r_i = b_i'P x + n_i'x + sum of
(R - diag d)_ij e_j, so that

    dJ/dw_i = -var(r_i) / d_i.

In discrete time P x is that of the next step. A direct term adds its part of the cost's slope in z.
Where a filter lies between e_i and the plant, the terms that pass through it are replaced by their
expected future, weighed by its impulse response.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._types import WORDS, Array, Subset
from ..linalg import small
from ..linalg.regulator import Regulator
from ..linalg.small import TINY
from ..linalg.sparse import dense
from ..linalg.work import MAX_DENSE
from ..model.filters import Bank, Filter
from .cost import DenseEvaluation
from .interface import Tangent
from .limits import LimitedEvaluation
from .model import Model

# The worst case is smoothed to the mean under the weights J^SHARPNESS. That lowers a bound by at
# most 0.3 / SHARPNESS where two cases nearly tie, and lets Newton's method settle there.
SHARPNESS = 300


def perfect_cost(model: Model, side: int, other: Regulator) -> float:
    """tr(P W) with sensors that know the state, or tr(X Q) with actuators that set it at will."""
    n, own = model.order, model.sides[side]
    P = other.P[:n, :n]
    # With a cross term, they can also see a disturbance before it acts.
    if model.current and (own.N is not None or (own.real and own.real.direct)):
        PB = other.P[:n] @ other.B
        P = P - PB @ small.solve(other.R_eff, PB.T)
    return float(model.offset + np.vdot(P, own.Q[:n, :n]))


class Relaxation:
    """One side's candidates, each of which may be present by a share."""

    def __init__(self, model: Model, side: int, columns: Array, drifts: bool) -> None:
        self._drifts = drifts
        self.model, self.side, self.columns = model, side, columns
        own = model.sides[side]
        self.diagonal = own.R.diagonal()
        self.is_coupled = own.N is not None or (own.R != 0).sum() > len(self.diagonal)

    @cached_property
    def own_weights(self) -> Array:
        """d: as much of R's diagonal as the joint weight can lose and stay semidefinite."""
        if not self.is_coupled:
            return self.diagonal
        own = self.model.plant.sides[self.side]
        R = dense(own.R)
        if own.N is not None:
            scale = np.sqrt(own.Q.diagonal().clip(TINY))[:, None]
            N = dense(own.N) / scale
            R = R - N.T @ np.linalg.pinv(dense(own.Q) / scale / scale.T, hermitian=True) @ N
        sizes = np.sqrt(R.diagonal().clip(TINY))
        return np.linalg.eigvalsh(R / sizes / sizes[:, None])[0] * sizes**2

    def nonconvexity(self) -> str | None:
        """Why there is no tangent, as the argument that is to blame."""
        model, (Q, R, N) = self.model, WORDS[self.side][2:]
        if model.current and model.integrators:
            return "estimator='current' with track, whose controller is not the optimal one"
        if self._drifts and self.side:
            return "allow_drift, under which the sensors decide what is estimated"
        if self.is_coupled and len(self.diagonal) > MAX_DENSE:
            return f"{N} or a full {R}, among over {MAX_DENSE:,} candidates"
        if (self.own_weights <= 1e-9 * self.diagonal).any():
            return f"an {R} that is singular once {N} and {Q} are eliminated"
        noise = model.plant.sides[self.side].noise
        for own in noise.filters if noise else ():
            zeros = np.linalg.eigvals(_inverse(own).A)
            if (np.abs(zeros) >= 1 if model.discrete else zeros.real >= 0).any():
                return "a sensor_noise_filter that is not minimum-phase"
        return None

    def gains(self, subset: Subset, shares: Array) -> Array:
        """The gains at which devices of the weight R_ii act as those of R_ii - d_i + d_i / w_i."""
        R, d = self.diagonal[list(subset)], self.own_weights[list(subset)]
        return np.sqrt(shares * R / (shares * R + (1 - shares) * d))


def _inverse(own: Filter) -> Filter:
    A, B, C, D = own
    return Filter(A - B @ C / D, B / D, -C / D, 1 / D)


class DenseTangent:
    """See `Tangent`. The loop has these devices of the relaxed side, at these gains.

    Signals are rows over what the controller knows: its estimate and, with the current estimator,
    the newest innovation after it.
    """

    def __init__(
        self, relaxation: Relaxation, loop: DenseEvaluation, subset: Subset, gains: Array
    ) -> None:
        self._relaxation, self._subset, self._gains = relaxation, list(subset), gains
        side, model = relaxation.side, relaxation.model
        self._side, self._own = model.sides[side], (own := loop.regulators[side])
        self.cost = (loop.bound if isinstance(loop, LimitedEvaluation) else loop.cost) * (
            1 - loop.noise
        )
        self._covariance, drive, F = loop.excitation(side)
        size, other = len(own.P), loop.regulators[1 - side]
        self._transition, self._state, self._command = own.closed_loop, np.eye(size), -own.K
        if F is not None:
            correction = np.zeros_like(drive)  # of the estimate, by the innovation
            correction[: model.common] = small.solve(other.R_eff, other.B.T @ other.P).T[
                : model.common
            ]
            self._state, self._command = np.c_[self._state, correction], np.c_[self._command, -F]
            self._transition = np.pad(np.c_[self._transition, drive], ((0, len(drive.T)), (0, 0)))
            self._covariance = la.block_diag(self._covariance, other.R_eff)
        self._costate = own.P @ self._transition[:size] if own.discrete else own.P
        self._futures: dict[tuple[bool, int], Array] = {}

    def _signal(self, rows: Array) -> Array:
        """A signal, from its rows over the state and the command."""
        return rows @ np.vstack([self._state, self._command])

    def _columns(self, among: Array) -> tuple[Array, Array | None]:
        """The devices' columns over the state, and their direct terms."""
        columns, side, real = self._relaxation.columns[:, among], self._side, self._side.real
        B = side.on_states(columns)
        if side.tail is not None and not self._relaxation.side:
            B = np.vstack([B, side.tail[:, among]])
        return B, real and real.direct and real.direct.through @ columns

    def _coupling(self, among: Array) -> Array:
        """R - diag d, between the signals in use and these devices' own."""
        own = np.equal.outer(self._subset, among) * self._relaxation.own_weights[among]
        return (dense(self._side.R[self._subset][:, among]) - own) * self._gains[:, None]

    def _residuals(self, among: Array) -> Array:
        """r for each device, as a column, for a weight d of 1."""
        (B, direct), side, wiring = self._columns(among), self._side, self._own.problem.wiring
        residuals, real = self._costate[: len(B)].T @ B, side.real
        if direct is not None:
            residuals += self._signal(wiring.slope).T @ direct
        for bank, inverted in ((real.dynamics, False), (real.noise, True)) if real else ():
            if bank is not None:
                for index in np.unique(which := bank.which[among]):
                    own = which == index
                    residuals[:, own] = self._future(bank, index, inverted).T @ residuals[:, own]
        if self._relaxation.is_coupled:
            R_eff = self._command if wiring is None else self._signal(wiring.R_eff)
            residuals += R_eff.T @ self._coupling(among)
            if real and real.direct and real.direct.N is not None:
                residuals += self._signal(wiring.z).T @ dense(real.direct.N[:, among])
            elif side.N is not None:
                residuals += self._state[: len(side.N)].T @ side.N[:, among]
        return residuals / np.sqrt(self._relaxation.own_weights[among])

    def _future(self, bank: Bank, index: int, inverted: bool) -> Array:
        """The sum over all delays of a filter's impulse response times the loop's transition."""
        if (inverted, index) not in self._futures:
            a, b, c, d = _inverse(bank.filters[index]) if inverted else bank.filters[index]
            T, one, unit = self._transition, np.eye(len(self._transition)), np.eye(len(a))
            if self._own.discrete:
                sums = np.linalg.solve(np.kron(unit, one) - np.kron(a, T), np.kron(b, T))
            else:
                sums = -np.linalg.solve(np.kron(a, one) + np.kron(unit, T), np.kron(b, one))
            self._futures[inverted, index] = d * one + np.kron(c, one) @ sums
        return self._futures[inverted, index]

    def savings(self, among: Array) -> Array:
        residuals = self._residuals(among)
        return np.einsum("ij,ij->j", residuals, self._covariance @ residuals).clip(0)

    def signatures(self, among: Array) -> Array:
        """The residuals, in coordinates where their correlation is a dot product."""
        variances, directions = np.linalg.eigh(self._covariance)
        return self._residuals(among).T @ (directions * np.sqrt(variances.clip(0)))

    def curvature(self, among: Array) -> Array:
        """From the change of P with each share, which is minus the cost-to-go of r_i^2.

        It takes each device as if it acted without a filter.
        """
        own, count, size = self._own, len(among), len(self._own.P)
        residuals, G = self._residuals(among)[:size], self._covariance[:size, :size]
        (B, direct), scale = self._columns(among), self._relaxation.own_weights[among] ** -0.5
        B = np.vstack([B * scale, np.zeros((size - len(B), count))])
        # What weighs the new signals at once: with each other, and with the commands in use.
        instant, coupling = np.zeros((count, count)), np.zeros((len(own.K), count))
        if self._relaxation.is_coupled:
            coupling += self._coupling(among) * scale
            instant += dense(self._side.R[among][:, among]) * np.outer(scale, scale) - np.eye(count)
        if direct is not None and (real := self._side.real) and real.direct and not real.dynamics:
            coupling += own.problem.wiring.slope[:, size:].T @ (direct := direct * scale)
            instant += direct.T @ real.direct.Q @ direct
        if own.discrete:
            instant, coupling = instant + B.T @ own.P @ B, coupling + own.B.T @ own.P @ B
        whitening = small.inverse(np.linalg.cholesky(own.R_eff))
        in_use, coupling = whitening @ own.B.T, whitening @ coupling
        B, instant = B - in_use.T @ coupling, instant - coupling.T @ coupling
        each = np.arange(count)
        changes = own.responses(residuals.T, residuals.T, each, each, np.vstack([B.T, in_use])) / 2
        changes = changes @ own.closed_loop if own.discrete else changes
        spread, feedback = G @ residuals, changes[:, count:]
        first = np.einsum("ijk,kj->ij", changes[:, :count], spread)
        second = (feedback @ G).reshape(count, -1) @ feedback.reshape(count, -1).T
        return 2 * (first + first.T - second + instant * (residuals.T @ spread))


class Part(NamedTuple):
    """One case of a `Mixture`."""

    tangent: Tangent
    weight: float
    lost: Subset = ()  # the devices whose shares do not count in it


class Mixture:
    """See `Tangent`. A weighted mean of cases, which is a lower bound on the worst one too."""

    def __init__(self, parts: Sequence[Part], worst: bool) -> None:
        costs = np.array([part.tangent.cost for part in parts])
        weights = np.array([part.weight for part in parts])
        if worst:
            weights = (costs / (costs.max() or 1.0)) ** SHARPNESS + TINY
            weights *= weights > 1e-3
            weights /= weights.sum() or 1.0
        self.cost, self._worst = float(weights @ costs), worst
        self._parts = [part._replace(weight=own) for part, own in zip(parts, weights) if own]

    def _each(self, among: Array) -> Array:
        return np.array(
            [own.savings(among) * ~np.isin(among, lost) for own, _, lost in self._parts]
        )

    def savings(self, among: Array) -> Array:
        return np.array([part.weight for part in self._parts]) @ self._each(among)

    def signatures(self, among: Array) -> Array:
        heaviest = sorted(self._parts, key=lambda part: -part.weight)[:4]  # rows must stay short
        return np.hstack([weight**0.5 * own.signatures(among) for own, weight, _ in heaviest])

    def curvature(self, among: Array) -> Array:
        total = np.zeros((len(among), len(among)))
        for tangent, weight, lost in self._parts:
            alive = ~np.isin(among, lost)
            total += weight * tangent.curvature(among) * np.outer(alive, alive)
        if self._worst and len(self._parts) > 1:
            weights, each = np.array([part.weight for part in self._parts]), self._each(among)
            each -= weights @ each
            total += SHARPNESS / self.cost * (each.T * weights) @ each
        return total
