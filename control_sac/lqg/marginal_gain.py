"""What one more device would save, for many candidates at once, without solving for each.

A device b of unit weight, with the cross term n, lowers P by Y. It lowers J by tr(Y W), where W
drives the closed loop F, and with p = P b + n

    F'Y + Y F + Y B R^-1 B' Y + (p - Y b)(p - Y b)' = 0.

To first order tr(Y W) = p'Gp, which overstates a strong device's saving hundreds of times. But the
equation's constant term has rank one, so a few steps of the low-rank ADI iteration for Riccati
equations (RADI) nearly solve it. With the columns z_k = (s_k - F')^-1 p for the shifts s_k, and
for R = I, their result is Y = Z M^-1 Z', where

    M_kl = (1 + b'z_k + b'z_l - z_k' B B' z_l) / (s_k + s_l).

In F's eigenvectors each z_k is a division. On finite-element models the cost with the device is
then right to about 1%, or far better.

What the shifts leave is estimated as for one state: its first-order value is scaled by the root f
of f = (1 - f t)^2. Here t is the device's bandwidth b'p over the rate at which the loop already
dissipates what the device acts on.

A device with the dynamics f has p scaled by f(-s) at each pole s, which is exact to first order. It
is rated as an ideal device whose gain is the root mean square of those factors, each mode weighted
by its share of p'Gp. A sensor's noise filter divides them by its own gain.

Discrete time is mapped to this by s = (z - 1) / (z + 1), which leaves Y as it is.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array
from ..linalg import small
from ..linalg.eigenform import Eigenform
from ..linalg.regulator import ACCURACY, Regulator
from ..model.filters import Bank

SHIFT_RATIO = 5  # between neighboring shifts. At 15 the error is some five times larger
SHIFTS = 6, 10  # the fewest and the most. Oscillatory loops need several in a narrow band


class NewDevices(NamedTuple):
    """Candidates, a column each, with what they would add to the weights."""

    B: Array
    R: Array  # the weight of each one's own signal
    N: Array | None = None  # that of its product with the state
    coupling: Array | None = None  # and with the signals of the devices in use
    direct: Array | float = 0.0  # what its direct term adds to R, at unit gain
    dynamics: Bank | None = None
    noise: Bank | None = None


class _Modal:
    """Arithmetic on real rows that hold a number for each pole.

    The numbers of the complex poles come first, as their real and imaginary parts.
    """

    def __init__(self, poles: Array) -> None:
        self._pairs = int(np.count_nonzero(poles.imag))
        self.conjugation = self.rows(np.full(len(poles), 1 - 1j))  # the signs that conjugate a row

    def rows(self, numbers: Array) -> Array:
        pairs = np.ascontiguousarray(numbers[..., : self._pairs]).view(float)
        return np.concatenate([pairs, numbers[..., self._pairs :].real], axis=-1)

    def numbers(self, rows: Array) -> Array:
        return np.concatenate([self._complex(rows), rows[..., 2 * self._pairs :]], axis=-1)

    def times(self, first: Array, second: Array) -> Array:
        product = np.multiply(first, second, order="C")
        np.multiply(self._complex(first), self._complex(second), out=self._complex(product))
        return product

    def _complex(self, rows: Array) -> Array:
        return rows[..., : 2 * self._pairs].view(complex)

    def covariance(self, poles: Array, noise: Array) -> Array:
        """The covariance of a row's entries, under the noise of these rows."""
        loads, rates = self.numbers(noise), poles.conj()
        plain = loads.T @ loads / -(rates[:, None] + rates)
        conjugate = loads.conj().T @ loads / -(poles[:, None] + rates)
        of_real, of_imaginary = (
            self.rows((plain + conjugate) / 2),
            self.rows((plain - conjugate) / 2j),
        )
        return self.rows(of_real.T + 1j * of_imaginary.T)


class MarginalGains:
    """The savings on one side of one loop, where the noise W is `drive @ drive.T`.

    In F's eigenvectors, a reading such as p and a load such as b are `_Modal` rows, whose dot
    product is p'b. A function of F multiplies the first by its values at the poles, and the second
    by their conjugates.
    """

    def __init__(self, own: Regulator, drive: Array, typical: NewDevices) -> None:
        """The shifts are made to suit the `typical` candidates."""
        form = own.form if isinstance(own.form, Eigenform) else own.form.eigenform()
        z, self._V, inverse = form.coordinates()
        self._own, self._W, self._PV = own, inverse.T, own.P @ self._V
        self._modal = modal = _Modal(z)
        self._poles = z
        self._whitening = small.inverse(np.linalg.cholesky(own.R_eff)).T
        self._B = B = self._whitening.T @ own.B.T @ self._W
        poles = (z - 1) / (z + 1) if own.discrete else z
        if own.discrete:
            self._F, self._map = modal.rows(z), modal.rows(np.sqrt(2) / (z + 1))
            self._mapped_B = B = modal.times(B, self._map * modal.conjugation)
        self._noise = drive.T @ self._W
        self._G = modal.covariance(poles, self._noise)
        stored = np.vdot(self._V.T @ self._PV, self._G)
        self._mean_rate = np.vdot(own.P @ drive, drive) / stored if stored > 0 else 0.0

        speeds, bandwidth = np.abs(poles), np.abs(small.row_dots(*self._normalized(typical))).max()
        span = max(min(speeds.max(), bandwidth) / speeds.min(), SHIFT_RATIO)
        count = int(np.clip(1.5 + np.log(span) / np.log(SHIFT_RATIO), *SHIFTS))
        shifts = speeds.min() * span ** np.linspace(1, 0, count)
        self._cauchy = 1 / (shifts[:, None] + shifts)[:, :, None]
        self._resolvents = modal.rows(1 / (shifts[:, None] - poles))
        self._one = modal.rows(np.ones(len(poles), complex))
        # For each shift, the rows whose product with p is B'z and drive'z.
        resolvents = (self._resolvents * modal.conjugation)[:, None]
        self._loads = modal.times(np.vstack([B, self._noise]), resolvents).reshape(-1, B.shape[1])

    def of(self, new: NewDevices) -> Array:
        """The saving of each candidate."""
        (b, p), modal = self._normalized(new), self._modal
        size, m = len(self._cauchy), len(self._B)
        bz = self._resolvents @ modal.times(p * modal.conjugation, b).T
        products = (self._loads @ p.T).reshape(size, -1, len(b))
        Bz, struck = products[:, :m], products[:, m:]
        M = (1 + bz + bz[:, None] - np.einsum("kic,lic->klc", Bz, Bz)) * self._cauchy
        saved, lowered, mix = _eliminate(M, bz, struck)
        # The equation's residual is r r', with r = p - Z M^-1 (1 + Z'b).
        residual = modal.times(p, self._one - mix.T @ self._resolvents)
        weak, struck = (
            small.row_dots(residual, residual @ self._G).clip(0),
            residual @ self._noise.T,
        )
        # Noise also reaches a state through others, as a force reaches a position. So the rate is
        # taken to be at least the whole loop's, tr(P W) / tr(P G).
        inflow = np.maximum(small.row_dots(struck, struck), self._mean_rate * weak)
        bandwidth = (small.row_dots(b, p) - lowered).clip(0)
        t = np.divide(bandwidth * weak, inflow, out=0 * weak, where=inflow > 0)
        return saved + 2 * weak / (1 + 2 * t + np.sqrt(1 + 4 * t))

    def _normalized(self, new: NewDevices) -> tuple[Array, Array]:
        """The rows b and p, in continuous time, of a signal whose weight is 1 and is not coupled.

        Where it is coupled, the devices in use move along with it, by what completes the square.
        """
        own, modal, columns = self._own, self._modal, new.B.T
        weights = new.direct + 0 * new.R
        b, p = columns @ self._W, columns @ self._PV
        coupling = None if new.coupling is None else new.coupling.T
        if own.discrete:  # a sampled device acts one step late, and its R_eff includes b'Pb
            weights, p = weights + small.row_dots(b, p), modal.times(p, self._F)
            coupling = columns @ (own.P @ own.B) + (0 if coupling is None else coupling)
        if new.N is not None:
            p += new.N.T @ self._V
        if new.coupling is not None:
            p -= new.coupling.T @ (own.K @ self._V)
        weights = weights + new.R / self._mean_square_gain(new, p)
        least = ACCURACY * weights
        if coupling is not None:
            coupling = coupling @ self._whitening
            b, weights = b - coupling @ self._B, weights - small.row_dots(coupling, coupling)
        if own.discrete:  # the map gives the cost a direct term in every signal
            p = modal.times(p, self._map)
            direct, weights = (
                p @ self._B.T / np.sqrt(2),
                weights - np.sqrt(2) * small.row_dots(b, p),
            )
            b = modal.times(b, self._map * modal.conjugation) + direct @ self._mapped_B
            weights = weights - small.row_dots(direct, direct)
        scale = np.maximum(weights, least)[:, None] ** -0.5
        return np.multiply(b, scale, out=b), np.multiply(p, scale, out=p)

    def _mean_square_gain(self, new: NewDevices, p: Array) -> Array | float:
        if new.dynamics is None and new.noise is None:
            return 1.0
        z, factors = self._poles, np.ones((1, 1))
        if self._own.discrete:
            z = np.where(z == 0, ACCURACY, z)
            mirrored, corners = 1 / z, np.exp(1j * np.abs(np.log(z + 0j)).clip(max=np.pi))
        else:
            mirrored, corners = -z, 1j * np.abs(z)
        if bank := new.dynamics:
            factors = bank.responses(mirrored + 0j)
        if bank := new.noise:
            factors = factors / np.maximum(np.abs(bank.responses(corners)), ACCURACY)
        filtered = self._modal.times(p, self._modal.rows(factors + 0j))
        before, after = small.row_dots(p, p @ self._G), small.row_dots(filtered, filtered @ self._G)
        return np.divide(after, before, out=np.ones(len(p)), where=before > 0).clip(ACCURACY)


def _eliminate(M: Array, bz: Array, struck: Array) -> tuple[Array, Array, Array]:
    """tr(Y W), b'Y b and M^-1 (1 + Z'b), by Gauss's elimination. The last axis is the candidate.

    A shift whose pivot is lost in rounding adds nothing to those before it, and is passed over.
    """
    size = len(M)
    least = ACCURACY * np.abs(np.einsum("kkc->kc", M))
    rows = np.concatenate([M, 1 + bz[:, None], bz[:, None], struck], axis=1)
    inverses = np.zeros_like(bz)
    for k, row in enumerate(rows):
        np.divide(1, row[k], out=inverses[k], where=row[k] > least[k])
        rows[k + 1 :, k + 1 :] -= (row[k + 1 : size] * inverses[k])[:, None] * row[k + 1 :]
    mix = rows[:, size]
    for k in reversed(range(size)):
        mix[k] *= inverses[k]
        mix[:k] -= rows[:k, k] * mix[k]
    energies = np.einsum("kic,kc->ic", rows[:, size + 1 :] ** 2, inverses)
    return energies[1:].sum(axis=0), energies[0], mix
