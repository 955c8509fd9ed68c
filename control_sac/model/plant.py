"""The general plant: all that the LQG cost depends on, in the user's coordinates.

    x' = A x + G w + B u,    z = Cz x + Dz u + Dw w,    y = C x + Cd x' + H w + D u + v

Nothing is expanded here. A large matrix stays sparse, and a filter stays apart from the states.
Four steps lead from it to a loop: choose devices (`Plant.restricted`, `Plant.equipped`), project a
mesh (`Plant.projected`), append the filters' states (`realize`), and `close_loop`.
"""

from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import scipy.sparse as sp

from .._arguments import diagonal
from .._types import Array, Choice, Labels, Matrix, Pair, Subset, both
from ..files.schema import stored
from ..linalg.sparse import dense
from .dynamics import Dynamics
from .filters import Bank
from .labels import numbered

MAX_THIN = 100  # loads, outputs or designed devices on a mesh. Each takes some twenty vectors


@stored
class Side(NamedTuple):
    """The actuators with the outputs z that are weighed; or the sensors with the disturbances w.

    The second is the dual of the first, so that one record and one Riccati equation serve both.
    """

    F: Matrix | None  # Cz' or G. None stands for the identity
    Q: Matrix  # Q or QN
    R: Matrix  # R or RN
    N: Matrix | None  # N or NN
    devices: Matrix  # B or C'
    labels: Labels  # of the devices
    signals: Labels | None = None  # the labels of z or w, if the user gave them any
    direct: Matrix | None = None  # Dz or H'
    rates: Matrix | None = None  # Cd', by which accelerometers read x'
    shaping: Bank | None = None  # the performance filter, or the disturbance filter
    dynamics: Bank | None = None  # the devices' own
    noise: Bank | None = None  # the sensor noise filter
    limits: Pair | None = None  # on the RMS of z and of u, if those replace the weights

    @property
    def factor(self) -> Matrix:
        return sp.eye_array(self.Q.shape[0], format="csc") if self.F is None else self.F

    @property
    def columns(self) -> Matrix:
        """A device is a column: its entries of B or C', then its rates, then its direct terms."""
        return stacked(self.devices, self.rates, self.direct)

    @property
    def is_ideal(self) -> bool:
        """Whether it has neither direct terms nor filters."""
        parts = self.direct, self.rates, self.shaping, self.dynamics, self.noise
        return all(part is None for part in parts)

    def on_state(self) -> tuple[Matrix, Matrix | None]:
        """F Q F' and F N."""
        if self.F is None:
            return self.Q, self.N
        Q = self.F @ (self.Q @ self.F.T)
        return (Q + Q.T) / 2, None if self.N is None else self.F @ self.N

    def thin_factor(self) -> Array | None:
        """Columns that span F Q F' and have its sizes, if there are few."""
        F, sizes = self.factor, self.Q.diagonal()
        used = np.flatnonzero(sizes * abs(F).sum(axis=0))
        return dense(F[:, used]) * np.sqrt(sizes[used]) if len(used) <= MAX_THIN else None

    def restricted(self, subset: Subset) -> "Side":
        """The side with only these devices."""
        kept = list(subset)
        N, direct, rates = (
            M if M is None else dense(M[:, kept]) for M in (self.N, self.direct, self.rates)
        )
        return self._replace(
            R=dense(self.R[kept][:, kept]),
            N=N,
            devices=dense(self.devices[:, kept]),
            labels=tuple(self.labels[index] for index in kept),
            direct=direct,
            rates=rates,
            dynamics=self.dynamics and self.dynamics.restricted(subset),
            noise=self.noise and self.noise.restricted(subset),
            limits=self.limits and (self.limits[0], self.limits[1][kept]),
        )

    def equipped(self, columns: Array) -> "Side":
        """The side with these `columns`. Columns over the state alone keep its direct terms."""
        n = self.devices.shape[0]
        if len(columns) == n:
            return self._replace(devices=columns)
        end = n if self.rates is None else 2 * n
        return self._replace(
            devices=columns[:n],
            rates=None if self.rates is None else columns[n:end],
            direct=None if self.direct is None else columns[end:],
        )


def stacked(*blocks: Matrix | None) -> Matrix | None:
    """The blocks that are given, one below the other."""
    given = [M for M in blocks if M is not None]
    if len(given) < 2:
        return given[0] if given else None
    if any(map(sp.issparse, given)):
        return sp.vstack(list(map(sp.csc_array, given)), "csc")
    return np.vstack(given)


class Projection(Protocol):
    """A small model of a mesh. Side 0 projects loads such as B, and side 1 readings such as C'."""

    A: Array

    def project(self, side: int, M: Matrix) -> Array: ...

    def project_both(self, devices: tuple[Matrix, Matrix]) -> Pair: ...


@stored
class Plant(NamedTuple):
    """A plant with its devices, its weights and its filters."""

    dynamics: Array | Dynamics
    dt: float | bool  # as python-control has it
    states: Labels
    sides: tuple[Side, Side]
    D: Matrix
    Dw: Matrix | None = None
    tracked: Subset = ()  # the sensors with integrators xi' = -y, which add xi' QI xi to the cost
    QI: Matrix | None = None
    current: bool = False  # whether a discrete controller feeds back the newest measurement
    allow_drift: bool = False  # whether boundary modes that the cost ignores are left alone

    @property
    def order(self) -> int:
        return len(self.states)

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    @property
    def is_mesh(self) -> bool:
        return not isinstance(self.dynamics, np.ndarray)

    @property
    def dense_order(self) -> int:
        """The size of the dense algebra, as far as is known: a mesh's small models are small."""
        return 0 if self.is_mesh else self.order

    @property
    def is_ideal(self) -> bool:
        return self.sides[0].is_ideal and self.sides[1].is_ideal and self.Dw is None

    @property
    def devices(self) -> tuple[Matrix, Matrix]:
        """B and C'."""
        return both(lambda side: self.sides[side].devices)

    @property
    def labels(self) -> tuple[Labels, Labels]:
        """Of the actuators, and of the sensors."""
        return both(lambda side: self.sides[side].labels)

    @property
    def integrators(self) -> int:
        """How many states a controller spends on set points."""
        return len(self.tracked)

    @property
    def integration(self) -> Array:
        """S in xi' = S (r - y) or, when sampled, in xi[k + 1] = xi[k] + S (r - y)."""
        S = np.zeros((self.integrators, len(self.sides[1].labels)))
        S[range(len(S)), self.tracked] = float(self.dt or 1)
        return S

    @property
    def integrator_weight(self) -> Array:
        """QI, which is empty if nothing is tracked."""
        return dense(self.QI) if self.tracked else np.zeros((0, 0))

    @property
    def limits(self) -> Array | None:
        """On the RMS of (z, u). The cost is then the largest variance over its squared limit."""
        return None if self.sides[0].limits is None else np.concatenate(self.sides[0].limits)

    def weighted(self, multipliers: Array | float) -> "Plant":
        """The plant whose weights are these multipliers, each over its finite limit's square."""
        weights, own = cast(Array, self.limits) ** -2.0, self.sides[0]
        weights[weights > 0] *= multipliers
        Q, R = map(diagonal, np.split(weights, [own.Q.shape[0]]))
        return self._replace(sides=(own._replace(Q=Q, R=R), self.sides[1]))

    def with_sides(self, **fields: tuple[Any, Any]) -> "Plant":
        """The plant with these fields of its sides replaced, each by a pair."""
        return self._replace(
            sides=both(
                lambda i: self.sides[i]._replace(**{name: pair[i] for name, pair in fields.items()})
            )
        )

    def restricted(self, choice: Choice) -> "Plant":
        """The plant with only these devices, which include the tracked sensors."""
        return self._replace(
            sides=both(lambda side: self.sides[side].restricted(choice[side])),
            D=dense(self.D[list(choice[1])][:, list(choice[0])]),
            tracked=tuple(map(choice[1].index, self.tracked)),
        )

    def equipped(self, columns: Pair) -> "Plant":
        """The plant with as many other devices."""
        return self._replace(sides=both(lambda side: self.sides[side].equipped(columns[side])))

    def projected(self, projection: Projection) -> "Plant":
        """The same problem on a small model."""
        rates, states = self.sides[1].rates, numbered("xr", len(projection.A))
        return self._replace(dynamics=projection.A, states=states).with_sides(
            F=both(lambda side: projection.project(1 - side, self.sides[side].factor)),
            devices=projection.project_both(self.devices),
            rates=(None, None if rates is None else projection.project(1, rates)),
        )
