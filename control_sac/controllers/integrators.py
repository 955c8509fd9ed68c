"""The integrators of a servo. No other file here knows which sensors are tracked."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._types import Array
from ..model.closed_loop import StandardPlant
from ..model.plant import Plant


class Integrators(NamedTuple):
    """A controller's last states, xi' = A xi + B y, which are not tuned. They cost xi' Q xi."""

    A: Array
    B: Array
    Q: Array

    @classmethod
    def of(cls, plant: Plant, dt: float) -> "Integrators":
        """Those of a controller with this sample time, which is 0 in continuous time."""
        S = plant.integration * (1.0 if plant.discrete else dt or 1.0)
        return cls(bool(dt) * np.eye(len(S)), 0.0 - S, plant.integrator_weight)

    @property
    def order(self) -> int:
        return len(self.A)

    def appended_to(self, plant: StandardPlant) -> StandardPlant:
        """The plant as its regulator sees it, with xi as its last states. The noises stay."""
        n, k = len(plant.A), self.order
        return plant._replace(
            A=np.block([[plant.A, np.zeros((n, k))], [self.B @ plant.C, self.A]]),
            B=np.vstack([plant.B, self.B @ plant.D]),
            C=np.pad(plant.C, ((0, 0), (0, k))),
            Q=la.block_diag(plant.Q, self.Q),
            N=np.pad(plant.N, ((0, k), (0, 0))),
        )
