"""Which candidates act alike, judged by their signatures and not by where they are.

On a mesh, neighboring nodes are nearly the same vector. A device's sign does not matter to the
cost, so candidates are compared by the angle between their lines, and by the ratio of their gains.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._types import Array
from ..linalg.small import TINY
from .settings import Settings


class Distances:
    """Distances between candidates: 0 for equal ones, and about 1 for unrelated ones."""

    def __init__(self, directions: Array, strengths: Array, settings: Settings) -> None:
        self._settings = settings
        self._directions, self._strengths = directions, strengths  # unit rows, and log gains
        self._neighbors: dict[int, Array] = {}

    @classmethod
    def of(cls, signatures: Sequence[Array], settings: Settings) -> "Distances":
        """From one side's signatures, or from both sides' for collocated pairs."""
        norms = [np.sqrt(np.einsum("ij,ij->i", rows, rows)) + TINY for rows in signatures]
        ends = np.cumsum([rows.shape[1] for rows in signatures])
        directions = np.empty((len(norms[0]), ends[-1]), np.float32)
        for rows, own, part in zip(signatures, norms, np.hsplit(directions, ends[:-1])):
            np.multiply(rows, len(norms) ** -0.5 / own[:, None], out=part)
        return cls(directions, np.log(norms).mean(axis=0, dtype=np.float32), settings)

    def among(self, indices: Array) -> "Distances":
        """The same for these candidates alone, numbered from 0."""
        return Distances(self._directions[indices], self._strengths[indices], self._settings)

    def to(self, index: int) -> Array:
        """From one candidate to all."""
        distances = np.sqrt(self._squares([index])[0].clip(0), dtype=float)
        distances[index] = 0
        return distances

    def neighbors(self, index: int) -> Array:
        """The candidates nearest to one, and ever fewer farther out, to a 25th of them all."""
        if index not in self._neighbors:
            total, wanted = len(self._strengths), self._settings.neighbors
            count = min(total, max(wanted, total // 25))
            if total <= 2 * self._settings.pool:
                nearby, squares = np.arange(total), self._squares([index])[0]
            else:
                nearby = self._around(index, 2 * count)
                squares = self.among(nearby)._squares_from(self, [index])[0]
            near = np.argpartition(squares, count - 1)[:count]
            steps = np.arange(min(wanted, count))
            ranks = np.maximum(steps, (count ** np.linspace(0, 1, len(steps))).astype(int) - 1)
            self._neighbors[index] = nearby[near[np.argsort(squares[near], kind="stable")[ranks]]]
        return self._neighbors[index]

    def _around(self, index: int, count: int) -> Array:
        """At least so many candidates: those of the cells whose centers are nearest to one."""
        centers, members = self._cells
        order = np.argsort(centers._squares_from(self, [index])[0], kind="stable")
        needed = 1 + np.searchsorted(np.cumsum([len(members[cell]) for cell in order]), count)
        return np.concatenate([members[cell] for cell in order[:needed]])

    @cached_property
    def _cells(self) -> tuple["Distances", list[Array]]:
        """Centers drawn at random, so that cells are of a size, and the candidates nearest each."""
        total, pool = len(self._strengths), self._settings.pool
        count = self._settings.sample // 2
        centers = self.among(np.random.default_rng(0).choice(total, count, replace=False))
        blocks = (slice(first, first + pool) for first in range(0, total, pool))
        cells = np.concatenate([centers._squares_from(self, own).argmin(axis=1) for own in blocks])
        ends = np.bincount(cells, minlength=count).cumsum()
        return centers, np.split(np.argsort(cells.astype(np.int16), kind="stable"), ends[:-1])

    def _pool(self, options: Array) -> Array:
        """The options or, of each run of them, one at random and the strongest.

        A node under a point load may be far stronger than its neighbors, and must not be missed.
        """
        if len(options) <= self._settings.pool:
            return options
        length = -(-2 * len(options) // self._settings.pool)
        runs = np.resize(options, (-(-len(options) // length), length))
        places = self._strengths[runs].argmax(axis=1)
        places = np.c_[places, np.random.default_rng(0).integers(length, size=len(runs))]
        return np.unique(np.take_along_axis(runs, places, axis=1))

    def spread(self, count: int, options: Array, rng: np.random.Generator) -> Array:
        """So many of the options that they leave none far from all of them.

        They are dense where the candidates differ most, as near a point load. Each is the farthest
        from those before it, within a batch, so that six passes over the mesh serve for them all.
        """
        options = self._pool(options)
        pool, gaps, picks = self.among(options), np.full(len(options), 1e3, np.float32), list[int]()
        per_pass = math.ceil(count / 6)
        while len(picks) < count:
            size = min(len(gaps), 10 * per_pass)
            odds = gaps * rng.random(len(gaps), np.float32) ** 0.25
            batch = np.argpartition(-odds, size - 1)[:size]
            own, left, new = pool.among(batch), gaps[batch], []
            for _ in range(min(per_pass, count - len(picks), size)):
                new.append(batch[place := int(left.argmax())])
                left = np.minimum(left, own._squares([place])[0])
                left[place] = -1
            gaps = np.minimum(gaps, pool._squares(new).min(axis=0))
            picks += new
        return options[np.unique(picks)]

    def _squares(self, indices: Sequence[int]) -> Array:
        """The squared distances from each of these to all."""
        return self._squares_from(self, indices)

    def _squares_from(self, other: "Distances", indices: Sequence[int] | slice) -> Array:
        """The squared distances from each of these candidates of another set to all of this one."""
        cosines = other._directions[indices] @ self._directions.T
        ratios = (self._strengths - other._strengths[indices, None]) / 2
        return 1 - np.square(cosines, out=cosines) + np.square(ratios, out=ratios)

    def spanning(self, count: int, options: Array) -> Array:
        """So many of the options, each the strongest outside the span of those before it.

        This is QR pivoting. Once they span all the rest, it begins again with those that are left,
        so that a loop which must survive the loss of a device has a second one.
        """
        options = self._pool(options)
        rows, strengths, picks = self._directions[options], self._strengths[options], list[int]()
        squares = np.exp(2 * (strengths - self._strengths.max()).clip(-100), dtype=float)
        basis, outside = np.zeros((0, rows.shape[1])), np.zeros(len(rows))
        while len(picks) < min(count, len(options)):
            if outside.max() <= 0:
                basis, outside = basis[:0], np.ones(len(rows))
                outside[picks] = 0
            picks.append(pick := int((outside * squares).argmax()))
            new = rows[pick] - basis.T @ (basis @ rows[pick])
            basis = np.vstack([basis, new / (np.linalg.norm(new) + TINY)])
            outside -= (rows @ basis[-1].astype(np.float32)) ** 2
            outside[pick] = 0
            outside[outside < 1e-5] = 0  # what single precision leaves of a row in the span
        return options[picks]
