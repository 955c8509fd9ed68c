"""Jumps out of a local minimum. Each proposes a matrix for one side, to descend from.

J depends on B only through B R^-1 B'. So the jumps work on B R^-1/2, whose devices can be rotated
at no cost in J.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ..linalg import Array, small
from .point import Point


class Jumps:
    """The jumps of one side of a point."""

    def __init__(self, point: Point, side: int, rng: np.random.Generator) -> None:
        self._point, self._side, self._rng = point, side, rng
        self._penalty = point.problem.penalties[side]
        weights, vectors = np.linalg.eigh(point.problem.setting.model.sides[side].R)
        self._root = (vectors * np.sqrt(weights)) @ vectors.T
        self._M = point.M[side]
        self._white = np.linalg.solve(self._root, self._M.T).T
        self._mixing = self._penalty.cost._mixes_devices
        if self._mixing:  # its devices are the singular directions
            self._frame = small.svd(np.vstack([self._M, np.zeros((len(weights),) * 2)]))[2]
        else:
            self._frame = np.eye(len(weights))
        self._devices = self._M @ self._frame.T
        gains = np.linalg.norm(self._devices, axis=0)
        self._gains = np.where(gains > 1e-6 * gains.max(), gains, 0.0)
        self._alive = [j for j in np.argsort(self._gains) if self._gains[j]]  # weakest first

    def planned(self) -> Iterator[Array]:
        """The jumps that most often pay, likeliest first."""
        if not self._alive or not self._penalty.box.movable.any():
            return
        if not self._mixing and (rotated := self._rotated()) is not None:
            yield rotated
        if len(self._alive) > 1:
            yield from self._merged()
        if len(self._alive) < len(self._gains):
            yield self._revived()

    def shaken(self) -> Array:
        """A random rotation of the devices, with noise that lets dead ones and zeros move."""
        rotation = np.linalg.qr(self._rng.standard_normal(self._root.shape))[0]
        M = self._white @ rotation @ self._root
        noise = self._rng.standard_normal(M.shape)
        rows = np.linalg.norm(M, axis=1, keepdims=True)
        return M + noise * (0.3 * rows + 0.1 * rows.mean()) / np.sqrt(M.shape[1])

    def _rotated(self) -> Array | None:
        """The devices turned pair by pair to a lower cost, which needs no Riccati solution."""
        cost, white = self._penalty.cost, self._white.copy()
        lowest = initial = self._point.costs[self._side]
        if self._penalty.is_constrained or cost._solved_by_cvxpy:
            return None
        for pair in map(list, combinations(self._alive[-6:], 2)):
            # A sparse optimum turns some entry to zero.
            rows = np.argsort(-np.abs(white[:, pair]).min(axis=1))[:6]
            for angle in np.arctan2(white[rows, pair[1]], white[rows, pair[0]]):
                trial, (c, s) = white.copy(), (np.cos(angle), np.sin(angle))
                trial[:, pair] = white[:, pair] @ [[c, -s], [s, c]]
                if (value := cost.value(trial @ self._root)) < lowest - 1e-6 * abs(lowest):
                    white, lowest = trial, value
                    break
        return white @ self._root if lowest < initial else None

    def _merged(self) -> Iterator[Array]:
        """The weakest device dropped, and its work handed to another, with either sign."""
        weakest = self._alive[0]
        for heir in self._alive[1:3]:
            for sign in (1, -1):
                devices = self._devices.copy()
                devices[:, heir] += sign * devices[:, weakest]
                devices[:, weakest] = 0
                yield devices @ self._frame

    def _revived(self) -> Array:
        """A dead device, which descent cannot wake, put where it would lower J the most."""
        point, side, problem = self._point, self._side, self._point.problem
        dead = np.flatnonzero(self._gains == 0)[0]
        used = np.linalg.qr(self._devices[:, self._alive])[0]
        column = self._rng.standard_normal((len(self._M), 1))
        for _ in range(8):  # power iteration, away from what the others already do
            column = problem.pull_back(
                side, point.evaluation.benefit(side, problem.devices(side, column))
            )
            if used.shape[1] < len(used):
                column -= used @ (used.T @ column)
            column /= np.linalg.norm(column) or 1.0
        devices = self._devices.copy()
        devices[:, dead] = column[:, 0] * self._gains[self._alive[0]]
        return devices @ self._frame
