"""The data of the two Riccati equations: all that the cost depends on besides the devices' columns.

The equations share the plant's states and those of the shaping filters. Each has more of its own:

    regulator:  shared, the tracked sensors' own, the integrators, the actuators' own
    estimator:  shared, the tracked sensors' own, the other sensors' own

A tracked sensor's states reach the cost through its integrator, which is why both have them.
"""

from typing import NamedTuple, cast

import numpy as np
import scipy.linalg as la

from .._arguments import zeros
from .._types import Array, Matrix, Subset, both
from ..linalg.sparse import dense
from ..linalg.work import MAX_DENSE
from ..model.filters import owners, parallel
from ..model.plant import Plant, stacked
from ..model.realization import white_cost, white_ratios, with_shaping_filters
from ..projection.space import Reduction
from ..projection.whole import WholePencil
from .devices import DirectTerms, RealDevices, Wiring, connect


class Side(NamedTuple):
    """The regulator problem (A, Q, R, N), or the estimator's dual one (A', G QN G', RN, G NN)."""

    A: Array
    Q: Array
    R: Matrix  # sparse while it holds a mesh's worth of candidates
    N: Array | None
    # With tracking: how each device's signal enters the states that follow the shared ones. These
    # are the last rows of the regulator's B, or the integrators' rows of the estimator's L.
    tail: Array | None = None
    real: RealDevices | None = None  # None if the devices are ideal and nothing is filtered
    wiring: Wiring | None = None  # once such devices are `connected`

    def restricted(self, subset: Subset) -> "Side":
        """The problem with only these devices."""
        if len(subset) > MAX_DENSE:
            raise ValueError(
                f"{len(subset)} devices would be in use on one side, and the limit is "
                f"{MAX_DENSE}. Choose fewer."
            )
        N, tail = (M if M is None else M.take(subset, 1) for M in (self.N, self.tail))
        R, real = dense(self.R[list(subset)][:, list(subset)]), self.real
        return self._replace(R=R, N=N, tail=tail, real=real and real.restricted(subset))

    def scaled(self, gains: Array) -> "Side":
        """The problem in which each device is coupled by so much. One at no gain does nothing."""
        N, tail = (M if M is None else M * gains for M in (self.N, self.tail))
        R, real = self.R * np.where(np.eye(len(gains)), 1, np.outer(gains, gains)), self.real
        return self._replace(R=R, N=N, tail=tail, real=real and real.scaled(gains))

    def on_states(self, columns: Array) -> Array:
        """How these devices act on the shared states."""
        return columns if self.real is None else self.real.states @ self.real.completed(columns)

    def connected(self, columns: Array) -> tuple["Side", Array]:
        """The equation for these devices, and its B."""
        B = self.on_states(columns)
        B = B if len(B) == len(self.A) else np.vstack([B, self.tail])  # type: ignore[list-item]
        if self.real is None:
            return self, B
        first = np.arange(B.shape[1])
        if self.real.has_states and self.tail is not None and len(self.real.states) == len(self.A):
            first[np.abs(self.tail).argmax(axis=1)] = np.arange(-len(self.tail), 0)  # the tracked
        problem, B, wiring = connect(self.real, self[:4], B, columns, first)
        return Side(*problem, self.tail, self.real, wiring), B

    def without_cross_term(self, B: Array) -> "Side":
        """The same problem for v = u + R^-1 N' x, which has no cross term."""
        if self.N is None:
            return self
        feedback = np.linalg.solve(self.R, self.N.T)
        Q = self.Q - self.N @ feedback
        # Where the two terms cancel, what is left is rounding, which must not pass for a weight.
        Q[np.abs(Q) < 1e-13 * np.sqrt(np.outer(self.Q.diagonal(), self.Q.diagonal()))] = 0
        return Side(self.A - B @ feedback, Q, self.R, None)


class Model(NamedTuple):
    """Both sides' problems."""

    sides: tuple[Side, Side]
    plant: Plant  # the dense one that they come from
    offset: float = 0.0  # the cost that no controller changes, as of modes that were left out
    readings: Array | None = None  # how what the tracked sensors read drives the regulator's state
    # Under limits: Cz' over the shared states, and what `white_ratios` gives.
    outputs: Array | None = None
    white_ratios: Array | None = None
    is_projected: bool = False
    sparse: WholePencil | None = None  # the sparse pencil of which A is a dense form

    @property
    def discrete(self) -> bool:
        return self.plant.discrete

    @property
    def current(self) -> bool:
        return self.plant.current

    @property
    def allow_drift(self) -> bool:
        return self.plant.allow_drift

    @property
    def order(self) -> int:
        """The number of shared states."""
        return len(self.sides[1].A)

    @property
    def integrators(self) -> int:
        return self.plant.integrators

    @property
    def common(self) -> int:
        """The number of states that both equations have."""
        return len(self.sides[0].A) - self.integrators

    def restricted(self, actuators: Subset) -> "Model":
        """The model with only these actuators."""
        plant, white = self.plant, self.white_ratios
        own = plant.sides[0].restricted(actuators)
        return self._replace(
            sides=(self.sides[0].restricted(actuators), self.sides[1]),
            plant=plant._replace(sides=(own, plant.sides[1])),
            white_ratios=None
            if white is None
            else white[: len(white) - plant.D.shape[1] + len(actuators)],
        )

    def weighted(self, multipliers: Array) -> "Model":
        """The model of `Plant.weighted`."""
        plant, F, own = self.plant.weighted(multipliers), cast(Array, self.outputs), self.sides[0]
        Q, real = plant.sides[0].Q, own.real
        if real and real.direct:
            real = real._replace(direct=real.direct._replace(Q=dense(Q)))
        root = F * np.sqrt(Q.diagonal())
        own = own._replace(Q=root @ root.T, R=plant.sides[0].R, real=real)
        offset = float(multipliers @ cast(Array, self.white_ratios))
        return self._replace(sides=(own, self.sides[1]), plant=plant, offset=offset)

    def places(self, regulator: Side, estimator: Side) -> tuple[Array, Array, int]:
        """Where two connected sides' states are in the realized plant, and that plant's order.

        The integrators come after all of that plant's states.
        """
        n, shaping = self.plant.order, self.order - self.plant.order
        own = [
            np.arange(0) if one.wiring is None else one.wiring.own for one in (regulator, estimator)
        ]
        lags = len(owners(estimator.real and estimator.real.dynamics))
        first = n + len(own[0])  # of the sensors' own
        shared = np.r_[:n, first + lags : first + lags + shaping]
        estimated = np.r_[shared, first + own[1] + shaping * (own[1] >= lags)]
        order = len(estimated) + len(own[0])
        integrators = order + np.arange(self.integrators)
        return np.r_[estimated[: self.common], integrators, n + own[0]], estimated, order


def riccati_data(plant: Plant, reduction: Reduction | None = None) -> Model:
    """The two Riccati equations of a dense plant, or of a mesh on one of its small models."""
    if reduction is not None:
        model, is_plain = riccati_data(plant.projected(reduction)), plant.is_ideal
        is_plain &= plant.limits is None
        neglected = is_plain and reduction.neglected_cost(lambda i: plant.sides[i].on_state()[0])
        return model._replace(
            offset=model.offset + neglected,
            is_projected=True,
            sparse=reduction if isinstance(reduction, WholePencil) else None,
        )
    shared = plant if plant.is_ideal else with_shaping_filters(_with_unit_columns(plant))
    A = np.asarray(shared.dynamics)

    def side(index: int) -> Side:
        own, (Q, N) = plant.sides[index], shared.sides[index].on_state()
        problem = Side(A.T if index else A, dense(Q), own.R, dense(N))
        if plant.is_ideal:
            return problem
        F, through = dense(shared.sides[index].factor), shared.sides[index].direct
        direct = None if through is None else DirectTerms(through, F, dense(own.Q), own.N)
        banks = (
            bank.transposed() if bank and index else bank for bank in (own.dynamics, own.noise)
        )
        rest = stacked(own.rates, own.direct)
        return problem._replace(real=RealDevices(shared.devices[index], rest, direct, *banks))

    model = Model(both(side), plant, white_cost(plant))
    if plant.limits is not None:
        outputs = dense(shared.sides[0].factor)
        return model._replace(outputs=outputs, white_ratios=white_ratios(plant))
    return _with_integrators(model) if plant.integrators else model


def _with_unit_columns(plant: Plant) -> Plant:
    """The plant with a device for each entry of a column, which shows what filters make of any."""
    sizes = both(lambda side: len(plant.sides[side].restricted(()).columns))
    plant = plant.equipped(both(lambda side: np.eye(sizes[side])))
    return plant._replace(D=zeros(*sizes[::-1])).with_sides(labels=((), ()))


def _with_integrators(model: Model) -> Model:
    """The regulator gains the tracked sensors' own states and xi, which is known exactly."""
    (regulator, estimator), plant = model.sides, model.plant
    sensors, k, step = (
        plant.sides[1].restricted(plant.tracked),
        plant.integrators,
        float(plant.dt or 1),
    )
    lag, noise = parallel(sensors.dynamics, k), parallel(sensors.noise, k)
    own = np.argsort(np.r_[owners(sensors.dynamics), owners(sensors.noise)], kind="stable")
    n, end = model.order, model.order + len(own)
    readings = np.vstack([np.vstack([lag.B, 0 * noise.B])[own], -step * lag.D])
    A = la.block_diag(regulator.A, np.zeros((len(own) + k,) * 2))
    A[n:, :n] = readings @ estimator.on_states(sensors.columns).T
    A[n:end, n:end] = la.block_diag(lag.A, noise.A)[np.ix_(own, own)]
    A[end:, n:] = np.hstack(
        [-step * np.hstack([lag.C, noise.C])[:, own], plant.discrete * np.eye(k)]
    )
    Q = np.pad(regulator.Q, (0, len(A) - n))
    Q[end:, end:] = dense(plant.QI)
    N = None if regulator.N is None else np.pad(regulator.N, ((0, len(A) - n), (0, 0)))
    tail = readings @ dense(plant.D[list(plant.tracked)])
    sides = (
        regulator._replace(A=A, Q=Q, N=N, tail=tail),
        estimator._replace(tail=-plant.integration),
    )
    return model._replace(sides=sides, readings=readings)
