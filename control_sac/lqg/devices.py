"""Devices with direct terms and dynamics of their own, as they enter one Riccati equation.

In the regulator's terms, a command u drives the device's own states, whose output f enters the
plant by the column b and reaches z by the direct term d. The weights R and N act on a second
filter's output e, which for an actuator is u itself:

    x' = A x + b f,    z = Cz x + d f,    cost = z'Qz + 2 z'Ne + e'Re.

For the estimator, by duality, f comes from the sensor's dynamics and e from its noise filter.

A device's own states belong to its side alone. An actuator's are known exactly, so X is zero on
them, and a sensor's do not reach z, so P is zero on them. Hence P depends only on the actuators,
and X only on the sensors, as it is with ideal devices.
"""

from typing import NamedTuple, cast

import numpy as np

from .._types import Array, Matrix, Subset
from ..linalg.sparse import dense
from ..model.filters import Bank, owners, parallel


class DirectTerms(NamedTuple):
    """How the columns of devices reach z."""

    through: Array  # d = through @ column
    F: Array  # Cz', over the states that all devices share
    Q: Array
    N: Matrix | None


class RealDevices(NamedTuple):
    """All that a side needs to know of its devices, besides their columns."""

    states: Array  # b = states @ column, over the plant's states and the shaping filters'
    rest: Matrix | None  # the rows that complete columns which span only the plant's states
    direct: DirectTerms | None
    dynamics: Bank | None
    noise: Bank | None

    @property
    def has_states(self) -> bool:
        return self.dynamics is not None or self.noise is not None

    def completed(self, columns: Array) -> Array:
        is_whole = len(columns) == self.states.shape[1]
        return columns if is_whole else np.vstack([columns, dense(self.rest)])

    def restricted(self, subset: Subset) -> "RealDevices":
        rest, N = (
            M if M is None else dense(M[:, list(subset)])
            for M in (self.rest, self.direct and self.direct.N)
        )
        return self._replace(
            rest=rest,
            direct=self.direct and self.direct._replace(N=N),
            dynamics=self.dynamics and self.dynamics.restricted(subset),
            noise=self.noise and self.noise.restricted(subset),
        )

    def scaled(self, gains: Array) -> "RealDevices":
        rest, N = (
            M if M is None else dense(M) * gains for M in (self.rest, self.direct and self.direct.N)
        )
        return self._replace(rest=rest, direct=self.direct and self.direct._replace(N=N))


class Wiring(NamedTuple):
    """How given devices were connected. The rows span the equation's state, and then u."""

    columns: Array  # as they were given
    output: Array  # f
    R_eff: Array  # e
    z: Array | None  # z itself, if the devices reach it directly
    slope: Array | None  # then also Q z + N e, which is half the cost's derivative in z
    own: Array  # where each own state stands among those of `dynamics`, followed by `noise`


def connect(
    real: RealDevices,
    problem: tuple[Array, Array, Array, Array | None],
    B: Array,
    columns: Array,
    first: Array,
) -> tuple[tuple[Array, Array, Array, Array | None], Array, Wiring]:
    """The problem (A, Q, R, N) and its B, with the devices' own states appended.

    Those come device by device, in the order of the keys `first`.
    """
    (A, Q, R, N), (n, m) = problem, B.shape
    lag, noise = parallel(real.dynamics, m), parallel(real.noise, m)
    whose = np.concatenate([owners(real.dynamics), owners(real.noise)])
    own = np.argsort(first[whose], kind="stable")
    places, size = n + np.argsort(own), n + len(own)
    dynamics, signals = np.zeros((size, size + m)), np.zeros((2, m, size + m))
    for rows, bank, at in zip(signals, (lag, noise), np.split(places, [len(lag.A)])):
        dynamics[np.ix_(at, at)], dynamics[at, size:] = bank.A, bank.B
        rows[:, at], rows[:, size:] = bank.C, bank.D
    output, R_eff = signals
    dynamics[:n] = B @ output
    dynamics[:n, :n] += A
    half, z, slope = R_eff.T @ R @ R_eff / 2, None, None  # the weight is half + half'
    half[:n, :n] += Q / 2
    half[:n] += 0 if N is None else N @ R_eff
    if real.direct is not None:
        through, F, Qz, Nz = real.direct
        reached = through @ real.completed(columns) @ output
        z = reached + np.pad(F.T, ((0, 0), (0, size + m - len(F))))
        slope = Qz @ z + (0 if Nz is None else dense(Nz) @ R_eff)
        half += reached.T @ (slope - Qz @ reached / 2)
    weight = half + half.T
    N = weight[:size, size:].copy() if weight[:size, size:].any() else None
    A, Q, R = (M.copy() for M in (dynamics[:, :size], weight[:size, :size], weight[size:, size:]))
    return (A, Q, R, N), dynamics[:, size:].copy(), Wiring(columns, output, R_eff, z, slope, own)


def without_cancellation(
    direct: DirectTerms, wiring: Wiring, R: Array, feedback: Array
) -> tuple[Array, Array]:
    """Q and N for the command v = u + feedback x, formed from the signals z and e.

    Where a direct term can cancel z at little cost, the weight that is left, Q - N R^-1 N', is a
    small difference of large matrices. The rows of z lose only half as many digits to it.
    """
    size = feedback.shape[1]
    rows = np.vstack([cast(Array, wiring.z), wiring.R_eff])
    N = np.zeros((len(direct.Q), len(R))) if direct.N is None else dense(direct.N)
    on_state = rows[:, :size] - rows[:, size:] @ feedback
    weighed = on_state.T @ np.block([[direct.Q, N], [N.T, R]])
    Q = weighed @ on_state
    return (Q + Q.T) / 2, weighed @ rows[:, size:]
