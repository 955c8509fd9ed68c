"""A dense plant with its filters' states appended.

Each step is a function from plant to plant, which takes one feature off and puts it into the
matrices. The states come in the order of the steps: the plant's own, the actuators', the sensors',
the disturbance filter's, the performance filter's, and last those of the sensor noise filter.
"""

from typing import NamedTuple, cast

import numpy as np
import scipy.linalg as la

from .._arguments import is_zero, zeros
from .._types import Array, Choice, Labels, Matrix, both
from ..linalg.sparse import dense
from .closed_loop import StandardPlant
from .filters import Bank, Filter, feedthrough, owners, parallel
from .labels import numbered
from .plant import Plant


def with_device_dynamics(plant: Plant) -> Plant:
    """The plant from the commands u to the readings y, as a controller meets it."""
    plant = _with_accelerations(plant)
    for side, own in enumerate(plant.sides):
        plant = _in_series(plant, own.dynamics, side, slice(_sizes(plant)[1 - side], None))
    return plant.with_sides(dynamics=(None, None))


def with_shaping_filters(plant: Plant) -> Plant:
    """The plant from white noise to the filtered z."""
    plant = _with_accelerations(plant)
    for side in (1, 0):
        plant = _in_series(plant, plant.sides[side].shaping, 1 - side, slice(_sizes(plant)[side]))
    return plant.with_sides(shaping=(None, None))


def _with_accelerations(plant: Plant) -> Plant:
    """The plant with x' = A x + G w + B u put into what its accelerometers read."""
    if (rates := plant.sides[1].rates) is None:
        return plant
    (A, B, C, D), y = _system(plant), slice(_sizes(plant)[0], None)
    C[y] += rates.T @ A
    D[y] += rates.T @ B
    return _with_system(plant, Filter(A, B, C, D), ()).with_sides(rates=(None, None))


def _in_series(plant: Plant, bank: Bank | None, at_outputs: int, channels: slice) -> Plant:
    """The plant with a bank before some of its inputs (w, u), or behind some of (z, y)."""
    if bank is None:
        return plant
    system, own = _system(plant), parallel(bank, len(bank.which))
    (A, B, C, D), own = (system.transposed, own.transposed) if at_outputs else (system, own)
    into = np.zeros((len(own.A), B.shape[1]))
    into[:, channels] = own.B
    A = np.block([[A, B[:, channels] @ own.C], [np.zeros((len(own.A), len(A))), own.A]])
    C = np.hstack([C, D[:, channels] @ own.C])
    B[:, channels], D[:, channels] = B[:, channels] @ own.D, D[:, channels] @ own.D
    system = Filter(A, np.vstack([B, into]), C, D)
    names = (*signal_labels(plant, 1 - at_outputs), *plant.labels[at_outputs])[channels]
    states = _state_labels(bank, names, "lag" if channels.start is not None else "filter")
    return _with_system(plant, system.transposed if at_outputs else system, states)


def _sizes(plant: Plant) -> tuple[int, int]:
    """The lengths of z and of w."""
    return both(lambda side: plant.sides[side].Q.shape[0])


def _direct(plant: Plant, side: int) -> Matrix:
    own = plant.sides[side]
    return zeros(own.Q.shape[0], own.devices.shape[1]) if own.direct is None else own.direct


def _system(plant: Plant) -> Filter:
    """A copy of its matrices, from (w, u) to (z, y)."""
    (Cz, G), (B, Ct) = (dense(own.factor) for own in plant.sides), map(dense, plant.devices)
    Dw = np.zeros(_sizes(plant)) if plant.Dw is None else dense(plant.Dw)
    D = np.block([[Dw, dense(_direct(plant, 0))], [dense(_direct(plant, 1)).T, dense(plant.D)]])
    return Filter(np.array(plant.dynamics), np.hstack([G, B]), np.vstack([Cz.T, Ct.T]), D)


def _with_system(plant: Plant, system: Filter, more: Labels) -> Plant:
    """The plant with these matrices, and with `more` states."""
    (A, B, C, D), (z, w) = system, _sizes(plant)
    Dw, Dz, Ht = (M if M.any() else None for M in (D[:z, :w], D[:z, w:], D[z:, :w].T))
    states = (*plant.states, *_apart(more, plant.states))
    return plant._replace(dynamics=A, states=states, D=D[z:, w:], Dw=Dw).with_sides(
        F=(C[:z].T, B[:, :w]), devices=(B[:, w:], C[z:].T), direct=(Dz, Ht)
    )


def signal_labels(plant: Plant, side: int) -> Labels:
    """Of z or, for side 1, of w."""
    return plant.sides[side].signals or numbered("zw"[side], _sizes(plant)[side])


def _state_labels(bank: Bank | None, channels: Labels, kind: str) -> Labels:
    whose = owners(bank)
    numbers = np.arange(len(whose)) - np.searchsorted(whose, whose)
    return tuple(f"{channels[channel]}_{kind}{number}" for channel, number in zip(whose, numbers))


def _apart(labels: Labels, taken: Labels) -> Labels:
    while not set(taken).isdisjoint(labels):
        labels = tuple(f"{label}_" for label in labels)
    return labels


class Realization(NamedTuple):
    """A dense plant whose noises (w, v) are white, and whose devices have no dynamics.

    x' = A x + G w + Gv v + B u,    z = Cz x + Dz u + Dw w,    y = C x + H w + Dv v + D u
    """

    plant: Plant  # it has all of these but Gv and Dv
    Gv: Array
    Dv: Array
    shared: Array  # the states that belong to no device

    @property
    def system(self) -> Filter:
        """A, B, C and D."""
        (B, Ct), plant = map(dense, self.plant.devices), self.plant
        return Filter(np.asarray(plant.dynamics), B, Ct.T, dense(plant.D))

    def performance(self) -> Array:
        """The rows over (x, u) that give z, and then u."""
        F, m = dense(self.plant.sides[0].factor), self.plant.D.shape[1]
        z = np.hstack([F.T, dense(_direct(self.plant, 0))])
        return np.vstack([z, np.eye(m, len(F) + m, len(F))])

    def sources(self) -> Array:
        """The columns over (x', y) by which w and v enter."""
        G, Ht = dense(self.plant.sides[1].factor), dense(_direct(self.plant, 1))
        return np.block([[G, self.Gv], [Ht.T, self.Dv]])

    def joint(self, side: int) -> Array:
        """The weight of (z, u) or, for side 1, the intensity of (w, v)."""
        Q, R, N = map(dense, self.plant.sides[side][1:4])
        N = np.zeros((len(Q), len(R))) if N is None else N
        return np.block([[Q, N], [N.T, R]])

    def signal_weight(self, side: int) -> Array:
        """All that weighs u directly or, for side 1, the intensity of all the white noise in y."""
        own, scale = self.plant.sides[side], self.Dv if side else np.eye(self.plant.D.shape[1])
        weight = scale @ dense(own.R) @ scale
        if own.direct is not None:
            cross = 0 * weight if own.N is None else dense(own.direct.T @ own.N) @ scale
            weight = weight + dense(own.direct.T @ (own.Q @ own.direct)) + cross + cross.T
        return weight

    def standard(self) -> StandardPlant:
        """The same with its weights and noises on the state."""
        plant, blocks = self.plant, []
        for side, M in enumerate((self.performance().T, self.sources())):
            joint, n = M @ self.joint(side) @ M.T, plant.order
            joint = (joint + joint.T) / 2
            blocks += [joint[:n, :n], joint[n:, n:], joint[:n, n:]]
        flags = float(plant.dt), plant.allow_drift, white_cost(plant)
        if (limits := plant.limits) is None:
            return StandardPlant._make((*self.system, *blocks, *flags, None))
        rows = (self.performance() / limits[:, None])[limits < np.inf]
        return StandardPlant._make((*self.system, *blocks, *flags, (rows, white_ratios(plant))))


def realize(plant: Plant) -> Realization:
    """A dense plant with every filter appended. A plant that has none is not copied."""
    shared = kept_states(plant, ((), ()))
    plant = with_shaping_filters(with_device_dynamics(plant))
    sensors, n = plant.sides[1], plant.order
    A, B, C, D = parallel(sensors.noise, len(sensors.labels))
    if sensors.noise is not None:
        whole, pad = _system(plant), len(A)
        reads = np.vstack([np.zeros((_sizes(plant)[0], pad)), C])
        matrices = np.pad(whole.B, ((0, pad), (0, 0))), np.hstack([whole.C, reads]), whole.D
        states = _state_labels(sensors.noise, sensors.labels, "noise")
        plant = _with_system(plant, Filter(la.block_diag(whole.A, A), *matrices), states)
    Gv = np.pad(B, ((n, 0), (0, 0)))
    return Realization(plant.with_sides(noise=(None, None)), Gv, D, shared)


def white_feedthrough(plant: Plant) -> Array | None:
    """How the white noise behind w reaches the filtered z directly, if it does."""
    if plant.Dw is None:
        return None
    after, before = both(lambda side: feedthrough(plant.sides[side].shaping, _sizes(plant)[side]))
    Dw = after[:, None] * dense(plant.Dw) * before
    return None if is_zero(Dw) else Dw


def white_cost(plant: Plant) -> float:
    """What that costs in discrete time, whatever the controller does."""
    if (Dw := white_feedthrough(plant)) is None:
        return 0.0
    return float(np.vdot(plant.sides[0].Q @ Dw, Dw @ plant.sides[1].Q))


def white_ratios(plant: Plant) -> Array:
    """Its variance in each signal that has a limit, over the square of that limit."""
    variances, Dw = np.zeros(len(limits := cast(Array, plant.limits))), white_feedthrough(plant)
    if Dw is not None:
        variances[: len(Dw)] = np.sum(Dw @ plant.sides[1].Q * Dw, axis=1)
    return (variances / limits**2)[limits < np.inf]


def command_feedthrough(plant: Plant) -> Array:
    """D between the devices' dynamics, without the share of accelerometers."""
    before, after = both(lambda i: feedthrough(plant.sides[i].dynamics, plant.D.shape[1 - i]))
    return after[:, None] * dense(plant.D) * before


def kept_states(plant: Plant, choice: Choice) -> Array:
    """The realized states that stay with these devices."""
    actuators, sensors = plant.sides
    shaping = len(owners(sensors.shaping)) + len(owners(actuators.shaping))
    parts = (
        np.ones(plant.order, bool),
        np.isin(owners(actuators.dynamics), choice[0]),
        np.isin(owners(sensors.dynamics), choice[1]),
        np.ones(shaping, bool),
        np.isin(owners(sensors.noise), choice[1]),
    )
    return np.flatnonzero(np.concatenate(parts))
