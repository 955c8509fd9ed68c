"""First controllers of a structure: truncated LQG controllers, and random ones of their scale."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array
from ..linalg.balanced import Balanced
from ..lqg.gramians import Gramians
from ..lqg.innovations import Innovations, optimal_controller
from ..lqg.truncation import Truncations
from ..model.closed_loop import Controller
from .cases import Case
from .derivatives import as_gains
from .optimal import weighted_loop
from .structure import Structure


def truncations(loop: Innovations, D: Array, structure: Structure, idle: float) -> Iterator[Array]:
    """The optimal controller, cut down to the structure in several ways. See `Settings.idle`."""
    for bases in _balanced_bases(loop, structure):
        with contextlib.suppress(LinAlgError):  # an algebraic loop with D
            yield _truncated(loop, D, structure, bases, idle)


def _balanced_bases(loop: Innovations, structure: Structure) -> Iterator[Sequence[Balanced]]:
    """For each block, the states that matter most between its sensors and its actuators."""
    if len(structure.blocks) == 1:
        yield from ([family.balanced] for family in Truncations(loop).families())
        return
    of, n = Gramians(loop), loop.order
    by_gains, by_devices = [], []
    for actuators, sensors in structure.blocks:
        u, y = list(actuators), list(sensors)
        B, C, K, L = loop.B[:n, u], loop.C[y], loop.K[u], loop.L[:n, y]
        R, RN = loop.R[np.ix_(u, u)], loop.RN[np.ix_(y, y)]
        by_gains.append((L @ RN @ L.T, K.T @ R @ K))
        by_devices.append((B @ np.linalg.solve(R, B.T), C.T @ np.linalg.solve(RN, C)))
    for sources in (by_gains, by_devices):
        yield [
            of.balanced(of.controllability(noise), of.observability(weight))
            for noise, weight in sources
        ]


def _truncated(
    loop: Innovations, D: Array, structure: Structure, bases: Sequence[Balanced], size: float
) -> Array:
    gains, (m, q), k = np.zeros(structure.allowed.shape), structure.shape, structure.size
    first, idle = k - loop.integrators, np.zeros(k, bool)
    for balanced, own, (actuators, sensors) in zip(bases, structure.states, structure.blocks):
        kept = own[: len(balanced.values)]
        idle[own[len(kept) :]] = True
        law = optimal_controller(loop.compressed(*balanced.bases(len(kept)))).around(-D)
        whole = np.zeros(gains.shape)
        whole[np.ix_(np.r_[kept, first : k + m], np.r_[kept, first : k + q])] = as_gains(law)
        rows = np.r_[kept, k + np.array(actuators, int)]
        columns = np.r_[kept, first:k, k + np.array(sensors, int)]
        gains[np.ix_(rows, columns)] = whole[np.ix_(rows, columns)]
    gains = _with_lags(gains, idle, size, loop, np.random.default_rng(0))
    return structure.conformed(gains)


def detuned(case: Case, loop: Innovations, structure: Structure, idle: float) -> Iterator[Array]:
    """Truncations of the LQG controllers by which a margin is customarily sought.

    They have less gain, or they recover the loop of the state feedback or that of the filter.
    """
    plant, n = case.plant, loop.order
    # Each is scaled so that it alone would cost about as much as the loop does.
    noise = plant.B @ np.linalg.solve(loop.R, plant.B.T) / (abs(np.vdot(loop.K.T, loop.B)) or 1.0)
    weight = (
        plant.C.T @ np.linalg.solve(loop.RN, plant.C) / (abs(np.vdot(loop.L[:n], plant.C.T)) or 1.0)
    )
    for factor in (1e1, 1e3, 1e5):
        for changed in (
            plant._replace(R=factor * plant.R, RN=factor**0.5 * plant.RN),
            plant._replace(QN=plant.QN + factor * loop.cost * noise),
            plant._replace(Q=plant.Q + factor * loop.cost * weight),
        ):
            with contextlib.suppress(LinAlgError):
                own = weighted_loop(case._replace(plant=changed))
                yield from truncations(own, plant.D, structure, idle)


def are_unlike(first: Array, second: Array, structure: Structure) -> bool:
    """Whether one controller has a pole that is half its own size from each of the other's."""
    k, center = structure.size, bool(structure.dt)
    a, b = (np.linalg.eigvals(gains[:k, :k]) - center for gains in (first, second))
    is_far = np.abs(a[:, None] - b) > np.maximum.outer(np.abs(a), np.abs(b)) / 2
    return bool(is_far.all(axis=0).any() or is_far.all(axis=1).any())


def padded(controller: Controller, loop: Innovations, structure: Structure, size: float) -> Array:
    """A given controller's gains, with nearly idle states in front if it has too few."""
    idle = np.arange(structure.size) < structure.size - len(controller.A)
    gains = np.pad(as_gains(controller), (idle.sum(), 0))
    return structure.conformed(_with_lags(gains, idle, size, loop, np.random.default_rng(0)))


def random_start(
    like: Array, loop: Innovations, structure: Structure, rng: np.random.Generator
) -> Array:
    """Random gains of about this size."""
    states = np.arange(structure.size) < structure.size - loop.integrators
    gains = like * rng.lognormal(size=like.shape)
    return structure.conformed(_with_lags(gains, states, 1.0, loop, rng))


def _with_lags(
    gains: Array, states: Array, size: float, loop: Innovations, rng: np.random.Generator
) -> Array:
    """These states become lags at the loop's own rates, with gains of this relative size."""
    gains, own, k = gains.copy(), np.flatnonzero(states), len(states)
    if not len(own):
        return gains
    into, out_of = gains[: k - loop.integrators, k:], gains[k:, : k - loop.integrators]
    B = size * np.abs(into).max(axis=0) * rng.standard_normal((len(own), into.shape[1]))
    C = size * np.abs(out_of).max(axis=1) * rng.standard_normal((len(own), len(out_of)))
    lags = rng.choice(np.abs(poles(loop)), len(own)) * rng.lognormal(0, 0.5, len(own))
    gains[own], gains[:, own] = 0, 0
    gains[own, own] = np.exp(-lags) if loop.discrete else -lags
    roots = np.sqrt(lags / lags.max())[:, None]  # so that a slow lag has no more static gain
    gains[own, k:], gains[k:, own] = roots * B, (roots * C).T
    return gains


def poles(loop: Innovations) -> Array:
    """The optimal loop's poles that decay. Discrete ones are given by their logarithms."""
    n, A = loop.order, loop.A
    both = A - loop.B @ loop.K, A[:n, :n] - loop.L[:n] @ loop.C[:, :n]
    found = np.concatenate([np.linalg.eigvals(M) for M in both]).astype(complex)
    if loop.discrete:
        found = np.log(np.where(np.abs(found) > 1e-3, found, 1e-3))
    decaying = found[found.real < -1e-9 * np.abs(found).max()]
    return decaying if len(decaying) else -np.ones(1)
