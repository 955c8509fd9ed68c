"""The order, signs and rotation of one side's devices, where these cost nothing.

The LQG cost sees B only as B R^-1 B' and B R^-1 N'. So B T is as good as B for any orthogonal T
with T'RT = R and N T = N that the hardware's cost and constraints cannot tell from the identity.
Among devices that are priced and limited alike, the T nearest to a target is the solution of a
Procrustes problem or, if they may not rotate, of an assignment problem.
"""

from collections import defaultdict
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from .._types import Array
from ..linalg import small
from .counting import ITERATED_ZERO, NEGLIGIBLE
from .penalty import Penalty


class Invariants(NamedTuple):
    """What a change T of one side's devices must keep, for the LQG cost to stay the same."""

    weights: Array  # a stack of matrices R, each with T'RT = R
    ties: Array  # rows N with N T = N
    may_rotate: bool = True  # or else devices only trade places and signs, as when they can fail


def nearest_equivalent(
    penalty: Penalty, invariants: Invariants, M: Array, targets: list[Array]
) -> Array:
    """The devices that are as good as M and nearest to the first target, or M itself if it is.

    Each later target settles what those before it leave open. What is still open then is settled
    by a standard form: used devices first, each with its largest entry positive.
    """
    if penalty.box.is_point or not M.any():
        return M
    symmetry, result = _Symmetry(penalty, invariants, M), M
    groups = symmetry.alike()
    misplaced = _misplaced(M, targets[0], groups) if targets else range(M.shape[1])
    for places in groups:
        if not (rotates := symmetry.rotates(places)) and set(places).isdisjoint(misplaced):
            continue
        own = M[:, places]
        target = _standard(own, rotates)
        for first in reversed(targets):
            if size := small.norm(first[:, places]):
                target = first[:, places] / size + ITERATED_ZERO * target / (
                    small.norm(target) or 1
                )
        score = own.T.dot(target)
        T = _polar(score) if rotates else symmetry.best_exchange(places, score)
        if small.norm((new := own.dot(T)) - own) > ITERATED_ZERO * small.norm(own):
            result = result.copy()
            result[:, places] = new * (np.abs(new) > NEGLIGIBLE * np.abs(own).max(1)[:, None]) + 0.0
    return result if result is M else penalty.box.project(result)


def _misplaced(M: Array, target: Array, groups: list[list[int]]) -> list[int]:
    """The devices in use that another sign, or another place in their group, may suit as well.

    If a group has none, no exchange brings it nearer to the target, and none need be tested.
    """
    scores, used = M.T.dot(target).tolist(), np.logical_or.reduce(M).tolist()
    tie = ITERATED_ZERO * small.norm(M) * small.norm(target)
    return [
        i
        for places in groups
        for i in places
        if used[i] and any(scores[i][i] <= tie + (j != i) * abs(scores[i][j]) for j in places)
    ]


def _standard(M: Array, rotates: bool) -> Array:
    """Devices along their principal axes, or else in the order of the states that they use most."""
    if rotates:
        U, s, _ = small.svd(M)
        M = np.zeros(M.shape)
        M[:, : len(s)] = U * s
    peaks = np.abs(M).argmax(axis=0)
    largest = M[peaks, np.arange(len(peaks))]
    order = slice(None) if rotates else np.lexsort((-np.abs(largest), peaks, largest == 0))
    return (M * np.sign(largest))[:, order]


def _polar(score: Array) -> Array:
    """The orthogonal T with the largest tr(T' score)."""
    U, _, Vt = small.svd(score)
    return U.dot(Vt)


class _Symmetry:
    """Tests changes of one side's devices on a random matrix close to them.

    That serves any cost and constraint. A limit that the devices do not reach does not hold them.
    """

    def __init__(self, penalty: Penalty, invariants: Invariants, M: Array) -> None:
        self._penalty, self._invariants, self._M = penalty, invariants, M

    @cached_property
    def _probe(self) -> Array:
        return self._M + ITERATED_ZERO**0.5 * np.abs(self._M).max() * _scattered(*self._M.shape)

    @cached_property
    def _value(self) -> float:
        return self._penalty.cost.value(self._probe)

    def alike(self) -> list[list[int]]:
        """The sets of devices that have the same weights, prices, held entries and signs."""
        box, cost, (weights, ties, _) = self._penalty.box, self._penalty.cost, self._invariants
        facts = [weights.diagonal(0, 1, 2), ties]
        if not box.is_everything:
            facts += [np.where(box.movable, np.inf, box.lower), box.lower >= 0, box.upper <= 0]
        if cost._traits.entrywise:
            facts.append(cost._entry_weights() + np.zeros(self._M.shape))
        groups = defaultdict(list)
        for place, column in enumerate(np.concatenate(facts).T + 0.0):
            groups[column.tobytes()].append(place)
        movable = np.logical_or.reduce(box.movable)
        return [places for places in groups.values() if movable[places[0]]]

    def allows(self, places: list[int], T: Array) -> bool:
        """Whether changing these devices by T costs nothing."""
        whole, (weights, ties, _) = np.eye(self._probe.shape[1]), self._invariants
        whole[np.array(places)[:, None], places] = T
        moved, penalty, R = self._probe.dot(whole), self._penalty, weights.take(places, 2)
        return (
            abs(penalty.cost.value(moved) - self._value) <= NEGLIGIBLE * abs(self._value)
            and _is_same(whole.T @ R.dot(T), R, NEGLIGIBLE)
            and _is_same(ties[:, places].dot(T), ties[:, places], NEGLIGIBLE)
            and _is_same(
                penalty.project(moved), penalty.project(self._probe).dot(whole), ITERATED_ZERO
            )
        )

    def rotates(self, places: list[int]) -> bool:
        """Whether these devices may take any rotation, if they may take a random one."""
        count = len(places)
        if count == 1 or not self._invariants.may_rotate or self._penalty.traits.makes_links:
            return False
        return self.allows(places, _polar(_scattered(count, count)))

    def best_exchange(self, places: list[int], score: Array) -> Array:
        """The allowed permutation with signs that has the largest tr(T' score)."""
        identity = np.eye(len(places))
        for signs in (np.where(score < 0, -1.0, 1.0), 1.0):
            T = identity[linear_sum_assignment(signs * score, maximize=True)[1]] * signs
            if (identity == T).all() or self.allows(places, T):
                return T
        # Only some exchanges are free, so make those that help, one at a time.
        coupled = self._invariants.weights[:, places][:, :, places].any(axis=0)
        count, parts = connected_components(coupled)
        reversals = [np.flatnonzero(parts == part) for part in range(count)]
        moves = [(own, -np.eye(len(own))) for own in reversals] + [
            (np.array(pair), np.array([[0.0, first], [second, 0]]))
            for pair in combinations(range(len(places)), 2)
            for first in (1, -1)
            for second in (1, -1)
        ]
        T, before = identity, None
        while before is None or (before != T).any():
            before = T.copy()
            for own, move in moves:
                gain = np.vdot(T[:, own] @ move - T[:, own], score[:, own])
                if gain > NEGLIGIBLE * np.abs(score[:, own]).max() and self.allows(
                    [places[i] for i in own], move
                ):
                    T[:, own] = T[:, own] @ move
        return T


def _scattered(rows: int, columns: int) -> Array:
    """A fixed matrix with no structure, which serves as a random one."""
    return np.sin(np.arange(1.0, rows * columns + 1) ** 2).reshape(rows, columns)


def _is_same(new: Array, old: Array, tolerance: float) -> bool:
    return small.norm(new - old) <= tolerance * small.norm(old)
