"""What one controller is judged on: several plants, each with one or more quadratic costs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array, Choice
from ..lqg.controller_cost import ControllerCost
from ..model.closed_loop import Controller, StandardPlant
from ..model.drift import find_drift, observer_matrix
from ..model.integrators import Integrators
from ..model.plant import Plant


class CaseSet(NamedTuple):
    """Each of the plants with each of the losses of devices, the empty one first."""

    plants: Sequence[Plant]
    losses: Sequence[Choice]
    probabilities: Array | None  # of the cases. None asks for the worst


class Case(NamedTuple):
    """A dense plant whose cost is the largest of its terms: mean squares of (x, u), plus constants.

    Weights make one term. Limits make one for each signal: its variance over its squared limit.
    """

    plant: StandardPlant  # its own weights serve only for a first controller
    terms: Array  # a stack of weights [[Q, N], [N', R]]
    offsets: Array  # what no controller changes: the cost between samples, or of omitted modes
    integrators: Integrators  # whose cost is part of every term
    current: bool  # whether u may depend on the newest sample of y

    @classmethod
    def of(cls, plant: StandardPlant, integrators: Integrators, current: bool) -> "Case":
        """The case of a dense model, with the boundary modes damped that nothing feels.

        Those are the drifting modes that neither the cost nor a sensor sees, so no cost changes.
        """
        if plant.allow_drift:
            rows, discrete = integrators.B @ plant.C, bool(plant.dt)
            drift = find_drift(plant.A, plant.Q + rows.T @ integrators.Q @ rows, discrete)
            if drift.poles:
                plant = plant._replace(A=observer_matrix(plant.A, drift, plant.C.T, discrete))
        if plant.limited is None:
            return cls(plant, plant.weight[None], np.array([plant.offset]), integrators, current)
        rows, offsets = plant.limited
        rows = rows.reshape(len(offsets), -1, rows.shape[1])
        terms = rows.transpose(0, 2, 1) @ rows
        return cls(plant._replace(limited=None), terms, offsets, integrators, current)

    def weighted(self, shares: Array) -> StandardPlant:
        """The plant with this sum of the terms as its weight."""
        return self.plant.with_weight(self.terms.T.dot(shares))

    def shifted(self, shift: float) -> "Case":
        """The plant with its own weights, and its poles moved left or inward by exp(-shift)."""
        plant, factor = self.plant, math.exp(-shift)
        if plant.dt:
            plant = plant._replace(A=factor * plant.A, B=factor * plant.B)
        else:
            plant = plant._replace(A=plant.A - shift * np.eye(len(plant.A)))
        return self._replace(plant=plant, terms=plant.weight[None], offsets=np.zeros(1))


class Failure(NamedTuple):
    """A gain for each actuator and for each sensor: 1 if it works, and 0 if it is lost.

    A lost device is a zero signal, whose command costs nothing. The gains may be put on either side
    of the loop: into the controller that is judged, or into the case on which one is tuned.
    """

    u: Array
    y: Array

    @classmethod
    def of(cls, lost: Choice, counts: list[int]) -> "Failure":
        return cls(*(1.0 - np.isin(range(count), own) for count, own in zip(counts, lost)))

    def in_controller(self, controller: Controller) -> Controller:
        (A, B, C, D), (u, y) = controller, self
        return Controller(A, B * y, C * u[:, None], D * np.outer(u, y))

    def in_case(self, case: Case) -> Case:
        plant, (u, y) = case.plant, self
        kept = np.outer(*[np.r_[np.ones(len(plant.A)), u]] * 2)
        plant = plant.with_weight(plant.weight * kept)._replace(
            B=plant.B * u,
            C=plant.C * y[:, None],
            D=plant.D * np.outer(y, u),
            RN=plant.RN * np.outer(y, y),
            NN=plant.NN * y,
        )
        return case._replace(plant=plant, terms=case.terms * kept)


class Costs(NamedTuple):
    """One controller's, on a set of cases."""

    combined: float
    each: list[float]
    accuracy: float
    models: list[StandardPlant]  # of each plant, fine enough for all its cases


class CaseCosts:
    """Evaluates controllers on a set of cases: digital ones, if there is a sample time."""

    def __init__(self, cases: CaseSet, dt: float) -> None:
        self.each_plant = [ControllerCost(plant, dt) for plant in cases.plants]
        self.probabilities = cases.probabilities
        counts = [len(labels) for labels in cases.plants[0].labels]
        self.failures = [Failure.of(lost, counts) for lost in cases.losses]

    def __call__(self, controller: Controller) -> Costs:
        controllers = [failure.in_controller(controller) for failure in self.failures]
        rows = [list(map(plant.cost, controllers)) for plant in self.each_plant]
        each = [cost.value for row in rows for cost in row]
        is_worst = self.probabilities is None or math.inf in each
        return Costs(
            max(each) if is_worst else float(np.dot(np.asarray(self.probabilities), each)),
            each,
            max(cost.error for row in rows for cost in row),
            [max((cost.model for cost in row), key=lambda plant: len(plant.A)) for row in rows],
        )
