"""A least disk margin, as a smooth penalty on the frequencies at which it is missed.

The margin asks for mu(S - I/2) <= 1 / disk at every frequency, on both sides of the plant. For one
round of steps the frequencies and mu's scalings D are held, and the penalty is the integral of

    max(0, log(disk * largest singular value of D (S - I/2) D^-1) + tightening)^2 / 2.

Between rounds the true margin is found, between the frequencies too, and `tightening` grows by
what it lacks: the method of multipliers, with one multiplier for each side of each case.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..linalg.small import TINY
from ..model.closed_loop import ClosedLoop
from ..model.margins import STEP, Response, disk_margins, frequency_grid, scalings, sensitivity
from .settings import Settings


def shortfalls(loops: Sequence[ClosedLoop], disk: float) -> Array:
    """For each side of each loop, the logarithm of the margin asked for over the true one."""
    disks = [[side.disk for side in disk_margins(loop)] for loop in loops]
    return math.log(disk) - np.log(np.maximum(disks, TINY))


class Multipliers:
    """The state of the method of multipliers, for all the cases."""

    def __init__(self, disk: float, n_cases: int, settings: Settings) -> None:
        self._disk, self._settings = disk, settings
        self._stiffness, self._tightening = settings.soft, np.zeros((n_cases, 2))
        self._history = [math.inf] * 3  # the shortfall each time that the penalty was stiffened

    def begin(self, lacks: Array) -> None:
        """A start that about has the margin is not let far from it, where it may not come back."""
        settings = self._settings
        if lacks.max() < settings.near:
            self._stiffness = max(self._stiffness, settings.soft * settings.stiffer**3)

    def penalties(self, loops: Sequence[ClosedLoop]) -> list["Penalty"]:
        """Those of the next round, which starts from these loops."""
        levels = math.log(self._disk) + self._tightening
        sweeps = [Sweep(loop) for loop in loops]
        worst = max(sweep.excess(own) for sweep, own in zip(sweeps, levels))
        levels = levels - max(worst - self._settings.reach, 0)
        return [
            Penalty(sweep, own, self._stiffness, self._settings)
            for sweep, own in zip(sweeps, levels)
        ]

    def update(self, lacks: Array, penalty: float, tol: float) -> bool:
        """Move the multipliers. True if the margin is held closely, or is out of reach.

        The penalty's value is about the share of the cost that its softness wastes.
        """
        settings = self._settings
        worst, enough = lacks.max(), max(10 * tol, 3 * settings.spare)
        is_tight = worst > -enough or not (penalty and self._tightening.any())
        if worst <= 0 and penalty < enough and is_tight:
            return True
        # Once the penalty outweighs the cost, only the structure can be holding the margin back.
        if penalty > 1 and worst > 0.97 * self._history[-3]:
            return True
        if worst < settings.near:
            self._tightening = np.maximum(self._tightening + lacks + settings.spare, 0)
        if worst >= settings.near or penalty >= enough:
            self._history.append(worst)
            self._stiffness *= settings.stiffer
            self._tightening /= settings.stiffer
        return False


def _response(loop: ClosedLoop) -> Response:
    """From disturbances of (xk', u, y) to the disturbed (xk, u, y)."""
    (A, B, C, D), n = sensitivity(loop), len(loop.plant.A)
    own, k = np.eye(len(A))[n:], len(A) - n
    system = A, np.hstack([own.T, B]), np.vstack([own, C]), np.pad(D, (k, 0))
    return Response(system, loop.plant.dt)


class _Side(NamedTuple):
    channels: Array  # among (xk, u, y)
    frequencies: Array
    roots: Array  # of their weights in the integral
    ratios: Array  # d_i / d_j, for each frequency
    level: float  # log(disk) + tightening


class Sweep:
    """A loop's bound on log mu at each side with devices, on a grid that resolves its poles."""

    def __init__(self, loop: ClosedLoop) -> None:
        self.response, plant = _response(loop), loop.plant
        (q, m), k = plant.D.shape, len(loop.A) - len(plant.A)
        self.ports = np.arange(k + m), np.r_[:k, k + m : k + m + q]  # those of the gains
        self.grid = frequency_grid(self.response.poles, plant.dt)
        self.sides: dict[int, tuple[Array, Array]] = {}  # the channels, and the bound
        # A lost or idle device is in no loop.
        live = plant.B.any(axis=0) | plant.D.any(axis=0), plant.C.any(axis=1) | plant.D.any(axis=1)
        for side, alive in enumerate(live):
            if alive.any():
                channels = k + side * m + np.flatnonzero(alive)
                M = _deviations(self.response, self.grid, channels)
                self.sides[side] = channels, np.log(np.linalg.norm(M * scalings(M), 2, axis=(1, 2)))

    def excess(self, levels: Array) -> float:
        return max((own.max() + levels[i] for i, (_, own) in self.sides.items()), default=0.0)


class Penalty:
    """One case's penalty near one loop."""

    def __init__(self, sweep: Sweep, levels: Array, stiffness: float, settings: Settings) -> None:
        self._ports, self._sides = sweep.ports, []
        for side, (channels, bound) in sweep.sides.items():
            near = bound + levels[side] > -settings.near
            parts = np.where(near[:-1] | near[1:], settings.subdivisions, 1)
            places = np.r_[0, np.cumsum(np.repeat(1 / parts, parts))]
            grid = np.asarray(np.interp(places, np.arange(len(near)), sweep.grid))
            M = _deviations(sweep.response, grid, channels)
            ratios = scalings(M, math.exp(-levels[side] - settings.near))
            roots = np.sqrt(stiffness * STEP * np.gradient(places))
            self._sides.append(_Side(channels, grid, roots, ratios, levels[side]))

    def at(self, loop: ClosedLoop) -> "Violation":
        return Violation(_response(loop), self._sides, *self._ports)


class Violation:
    """The residuals, half of whose sum of squares is the penalty of one loop."""

    def __init__(
        self, response: Response, sides: list[_Side], inputs: Array, outputs: Array
    ) -> None:
        self._response, self._inputs, self._outputs = response, inputs, outputs
        self._missed, residuals = [], [np.zeros(0)]
        for side in sides:
            M = _deviations(response, side.frequencies, side.channels) * side.ratios
            excess = _excess(M, side.level)
            if (missed := excess > 0).any():
                self._missed.append((side, missed, M[missed]))
                residuals.append((side.roots * excess)[missed])
        self.residuals = np.concatenate(residuals)

    def gradients(self) -> Array:
        """Of each residual in the gains.

        A change E of the gains acts as a disturbance E (xk, y) of (xk', u).
        """
        stack = [np.zeros((0, len(self._inputs), len(self._outputs)))]
        for side, missed, M in self._missed:
            U, values, Vh = np.linalg.svd(M)
            d, T = side.ratios[missed, :, 0], self._response(side.frequencies[missed], slice(None))
            left = (U[:, :, 0].conj() * d)[:, None] @ T[:, side.channels][:, :, self._inputs]
            right = T[:, self._outputs][:, :, side.channels] @ (Vh[:, 0].conj() / d)[:, :, None]
            factors = (side.roots[missed] / values[:, 0])[:, None, None]
            stack.append(factors * (right * left).real.transpose(0, 2, 1))
        return np.concatenate(stack)


def _deviations(response: Response, frequencies: Array, channels: Array) -> Array:
    return response(frequencies, channels) - np.eye(len(channels)) / 2


def _excess(M: Array, level: float) -> Array:
    """log(largest singular value) + level for a stack, or a bound on that where it is negative."""
    squares = np.sum(M.real**2 + M.imag**2, axis=(1, 2))
    if M.shape[1] > 1 and (over := squares > math.exp(-2 * level)).any():
        squares[over] = np.linalg.eigvalsh(M[over] @ M[over].conj().transpose(0, 2, 1))[:, -1]
    return np.log(squares) / 2 + level
