"""What one controller is judged on: several plants, each with one or more quadratic costs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array, Choice, both
from ..lqg.controller_cost import ControllerCost
from ..model.closed_loop import Controller, StandardPlant
from ..model.plant import Plant


class CaseSet(NamedTuple):
    """Each of the plants with each of the losses of devices, the empty one first."""

    plants: Sequence[Plant]
    losses: Sequence[Choice]
    probabilities: Array | None  # of the cases. None asks for the worst


class Costs(NamedTuple):
    """One controller's, on a set of cases."""

    combined: float
    each: list[float]
    accuracy: float
    models: list[StandardPlant]  # of each plant, fine enough for all its cases


class CaseCosts:
    """Evaluates controllers on a set of cases: digital ones, if there is a sample time."""

    def __init__(self, cases: CaseSet, dt: float) -> None:
        self.cases, self.each_plant = cases, [ControllerCost(plant, dt) for plant in cases.plants]

    def __call__(self, controller: Controller) -> Costs:
        _, losses, probabilities = self.cases
        rows = [[own.cost(without(controller, lost)) for lost in losses] for own in self.each_plant]
        each = [cost.value for row in rows for cost in row]
        is_worst = probabilities is None or math.inf in each
        return Costs(
            max(each) if is_worst else float(np.dot(np.asarray(probabilities), each)),
            each,
            max(cost.error for row in rows for cost in row),
            [max((cost.model for cost in row), key=lambda plant: len(plant.A)) for row in rows],
        )


def without(controller: Controller, lost: Choice) -> Controller:
    """The controller that gets zeros from these sensors, and sends zeros to these actuators."""
    (A, B, C, D), (u, y) = controller, _alive(controller.D.shape, lost)
    return Controller(A, B * y, C * u[:, None], D * np.outer(u, y))


def _alive(counts: tuple[int, ...], lost: Choice) -> tuple[Array, Array]:
    return both(lambda side: 1.0 - np.isin(range(counts[side]), lost[side]))


class Case(NamedTuple):
    """A dense plant whose cost is the largest of its terms: mean squares of (x, u), plus constants.

    Weights make one term. Limits make one for each signal: its variance over its squared limit.
    """

    plant: StandardPlant  # its own weights serve only for a first controller
    terms: Array  # a stack of weights [[Q, N], [N', R]]
    offsets: Array  # what no controller changes: the cost between samples, or of omitted modes
    QI: Array  # the weight on the integrators, in every term

    @classmethod
    def of(cls, plant: StandardPlant, QI: Array) -> "Case":
        if plant.limited is None:
            return cls(plant, plant.weight[None], np.array([plant.offset]), QI)
        rows, offsets = plant.limited
        rows = rows.reshape(len(offsets), -1, rows.shape[1])
        return cls(plant._replace(limited=None), rows.transpose(0, 2, 1) @ rows, offsets, QI)

    def weighted(self, shares: Array) -> StandardPlant:
        """The plant with this sum of the terms as its weight."""
        return self.plant.with_weight(self.terms.T.dot(shares))

    def without(self, lost: Choice) -> "Case":
        """The case in which these devices' signals are zero, and their commands cost nothing."""
        plant, (u, y) = self.plant, _alive(self.plant.D.T.shape, lost)
        kept = np.outer(*[np.r_[np.ones(len(plant.A)), u]] * 2)
        plant = plant.with_weight(plant.weight * kept)._replace(
            B=plant.B * u,
            C=plant.C * y[:, None],
            D=plant.D * np.outer(y, u),
            RN=plant.RN * np.outer(y, y),
            NN=plant.NN * y,
        )
        return self._replace(plant=plant, terms=self.terms * kept)

    def shifted(self, shift: float) -> "Case":
        """The plant with its own weights, and its poles moved left or inward by exp(-shift)."""
        plant, factor = self.plant._replace(offset=0.0), math.exp(-shift)
        if plant.dt:
            return Case.of(plant._replace(A=factor * plant.A, B=factor * plant.B), self.QI)
        return Case.of(plant._replace(A=plant.A - shift * np.eye(len(plant.A))), self.QI)
