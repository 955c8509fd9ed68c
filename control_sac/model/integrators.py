"""The integrators of a servo, as states that are appended to a plant and end every controller."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._types import Array, Choice
from .closed_loop import StandardPlant
from .plant import Plant


class Integrators(NamedTuple):
    """xi' = A xi + B y, at the cost xi' Q xi. There are none unless the plant has set points."""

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

    def owners(self, blocks: Sequence[Choice]) -> Array:
        """For each one, the first of these blocks that has its sensor."""
        return np.argmax([self.B[:, list(sensors)].any(axis=1) for _, sensors in blocks], axis=0)

    def behind(self, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array]:
        """A, B and C of a system with xi as its last states."""
        if not (k := self.order):
            return A, B, C
        A = np.block([[A, np.zeros((len(A), k))], [self.B @ C, self.A]])
        return A, np.vstack([B, self.B @ D]), np.pad(C, ((0, 0), (0, k)))

    def appended_to(self, plant: StandardPlant) -> StandardPlant:
        """The plant as its regulator sees it. The noises stay."""
        A, B, C = self.behind(*plant[:4])
        Q, N = la.block_diag(plant.Q, self.Q), np.pad(plant.N, ((0, self.order), (0, 0)))
        return plant._replace(A=A, B=B, C=C, Q=Q, N=N)
