"""Jumps out of a local minimum. Each proposes a pair to descend from."""

import operator
from functools import partial

import numpy as np
import scipy.linalg as la

from .._types import Array, Pair, both
from ..hardware.counting import ITERATED_ZERO, NEGLIGIBLE, rank_of
from ..linalg import small
from ..linalg.small import TINY
from ..lqg.interface import Hints
from .point import Point

SUBSPACE = 32  # random directions that stand for all, where there are many times more
POWER_STEPS = 8  # toward the best new device. It is only a start, so a rough one will do
BOOST = 1.5  # a restart is this much stronger than the design, or it fades before it has turned


def alternated(point: Point, hints: Hints, side: int) -> Array | None:
    """For one actuator and one sensor: this side with its sign on some unstable modes reversed.

    Unless the plant's residues alternate in sign along its real unstable poles, a zero lies between
    two of them, which can raise J a thousandfold. Descent cannot mend that, since J is infinite
    where a device misses a mode. None if there is nothing to mend.
    """
    modes = hints.real_unstable_modes
    if modes is None or any(rank_of(M, ITERATED_ZERO) != 1 for M in point.M):
        return None
    b, c = (small.svd(M)[0][:, 0] for M in point.M)
    residues = (b @ modes[0]) * (c @ modes[1])
    wrong = residues * (-1) ** np.arange(len(residues)) < 0
    if wrong.all() or not wrong.any():
        return None
    reaches = modes[side].T
    return point.M[side] - 2 * np.linalg.pinv(reaches)[:, wrong] @ reaches[wrong] @ point.M[side]


class _Devices:
    """One side's matrix as a list of devices: under a low-rank cost, its singular directions."""

    def __init__(self, point: Point, side: int) -> None:
        penalty, self.M = point.problem.penalties[side], point.M[side]
        count, self.is_fixed = self.M.shape[1], penalty.box.is_point
        self._frame = np.eye(count)
        if penalty.traits.low_rank:
            self._frame = small.svd(np.vstack([self.M, np.zeros((count, count))]))[2]
        self.vectors = self.M @ self._frame.T
        self.gains = np.linalg.norm(self.vectors, axis=0)
        order = np.argsort(self.gains, kind="stable")  # weakest first
        dead = self.gains[order] <= ITERATED_ZERO * self.gains.max()
        self.dead, self.alive = order[dead], order[~dead]

    def with_devices(self, indices: Array, vectors: Array | float) -> Array:
        """The matrix with these devices replaced."""
        devices = self.vectors.copy()
        devices[:, indices] = vectors
        return devices @ self._frame

    def orthogonalized(self, columns: Array) -> Array:
        """The columns, less what the devices in use span, unless they span everything."""
        used = np.linalg.qr(self.vectors[:, self.alive])[0]
        return columns - used @ (used.T @ columns) if used.shape[1] < len(used) else columns


class Jumps:
    """The jumps from one point."""

    COUNT = 11

    def __init__(self, point: Point, hints: Hints, rng: np.random.Generator) -> None:
        self._point, self._hints, self._rng = point, hints, rng
        self._sides = both(lambda side: _Devices(point, side))

    def planned(self, number: int) -> Pair | None:
        """One of the `COUNT` planned jumps, or None if it does not apply here."""
        kind, side = divmod(number - 3, 2)
        if kind < 0:
            return (self._split, self.redirected, self._flipped_together)[number]()
        own = self._sides[side]
        if own.is_fixed or not len(own.alive):
            return None
        M = (
            lambda: alternated(self._point, self._hints, side),
            lambda: self._merged(side, 1),
            lambda: self._merged(side, -1),
            lambda: self._revived(side),
        )[kind]()
        return None if M is None else self._point.replacing(side, M)

    def redrawn(self) -> Pair:
        """Random devices of about the same gain."""

        def draw(side: int) -> Array:
            M = self._point.M[side]
            return BOOST * np.linalg.norm(M) / np.sqrt(M.size) * self._rng.standard_normal(M.shape)

        return both(draw)

    def redirected(self) -> Pair:
        """New devices on both sides at once, on the modes that cost the most.

        A mode pays only if it is both driven and measured, so neither side's own gradient or
        benefit shows it. The new devices take the place of dead ones, or else of the weakest.
        """

        def move(side: int) -> Array:
            own = self._sides[side]
            if own.is_fixed or not len(own.alive):
                return own.M
            places = own.dead[: max(2, len(own.alive) // 2)] if len(own.dead) else own.alive[:1]
            directions = self._unserved(side, len(places))
            gain = own.gains[own.alive[0] if len(own.dead) else own.alive[-1]]
            return own.with_devices(places[: directions.shape[1]], gain * directions)

        return both(move)

    def _unserved(self, side: int, count: int) -> Array:
        """Unit vectors with the largest ratios in `Evaluation.unserved`, by Rayleigh and Ritz."""
        own, products = self._sides[side], partial(self._point.evaluation.unserved, side)
        rows = len(own.M)
        if rows <= 6 * SUBSPACE:
            space = np.eye(rows)
        else:
            space = np.linalg.qr(products(self._rng.standard_normal((rows, SUBSPACE)))[0])[0]
        if len(own.dead):
            space = la.orth(own.orthogonalized(space), ITERATED_ZERO)
        cost, reach = (space.T @ product for product in products(space))
        # The ratio does not depend on units, and neither may the cut-off for its denominator.
        scale = np.sqrt(np.abs(reach.diagonal()))[:, None] + TINY**0.25
        sizes, axes = np.linalg.eigh(reach / scale / scale.T)
        kept = sizes > NEGLIGIBLE
        white = axes[:, kept] / np.sqrt(sizes[kept]) / scale
        best = space @ white @ np.linalg.eigh(white.T @ cost @ white)[1][:, ::-1][:, :count]
        return best / np.linalg.norm(best, axis=0)

    def _flipped_together(self) -> Pair | None:
        """The sign reversed on both sides, on the state that they both use the most.

        The direct path through that state stays, and its paths to the other states are reversed.
        A flip on one side alone reverses the direct path too, and lands far higher.
        """
        B, Ct = self._point.M
        if len(B) != len(Ct) or any(own.is_fixed for own in self._sides):
            return None
        uses = np.linalg.norm(B, axis=1) * np.linalg.norm(Ct, axis=1)
        if np.count_nonzero(uses) < 2:
            return None
        signs = np.ones((len(uses), 1))
        signs[np.argmax(uses)] = -1
        return signs * B, signs * Ct

    def _split(self) -> Pair | None:
        """Under the l1 norm: the strongest links that share a device, moved to dead devices.

        That costs nothing, but descent cannot do it, since a dead device has no gradient.
        """
        M = list(self._point.M)
        for side, (own, penalty) in enumerate(zip(self._sides, self._point.problem.penalties)):
            sizes = np.abs(own.M) * penalty.box.movable
            sizes[sizes.argmax(axis=0), range(sizes.shape[1])] = 0
            if penalty.traits.makes_links and (
                count := min(len(own.dead), np.count_nonzero(sizes))
            ):
                links = np.unravel_index(np.argsort(-sizes, axis=None)[:count], sizes.shape)
                M[side] = own.M.copy()
                M[side][links], M[side][links[0], own.dead[:count]] = 0, own.M[links]
        return None if all(map(operator.is_, M, self._point.M)) else (M[0], M[1])

    def _merged(self, side: int, sign: int) -> Array | None:
        """The weakest device dropped, and its work handed to the next weakest."""
        own = self._sides[side]
        if len(own.alive) < 2:
            return None
        weakest, heir = own.vectors[:, own.alive[:2]].T
        return own.with_devices(own.alive[:2], np.c_[0 * weakest, heir + sign * weakest])

    def _revived(self, side: int) -> Array | None:
        """A dead device, which descent cannot wake, put where it would lower J the most."""
        own = self._sides[side]
        if not len(own.dead):
            return None
        column = self._rng.standard_normal((len(own.M), 1))
        for _ in range(POWER_STEPS):
            column = own.orthogonalized(self._point.evaluation.benefit(side, column))
            column /= np.linalg.norm(column) or 1.0
        return own.with_devices(own.dead[:1], column * own.gains[own.alive[0]])
