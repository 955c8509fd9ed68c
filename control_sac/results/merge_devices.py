"""The same loop with the fewest devices (the paper's Lemma 2).

With B = B1 B2, the plant (A, B1) driven by B2 u has the same cost under the weight
(B2 R^-1 B2')^-1, the least effort u'Ru that makes a given B2 u. Sensors are the transpose.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._types import SIDES, Array, Pair, both
from ..hardware.counting import rank_of
from ..linalg import small
from ..linalg.sparse import dense
from ..lqg.interface import Factored
from ..model.closed_loop import Controller
from ..model.labels import numbered
from ..model.plant import Plant, Side
from ..model.realization import kept_states
from .records import Hardware, Solution
from .solution import Loop


class Factorization(NamedTuple):
    """One side's devices as `B @ pick`, with B = (B @ pick) @ mix as far as the loop can tell."""

    pick: Array
    mix: Array
    kept: Array | None  # the indices of the devices, unless new ones were mixed from them


Factors = tuple[Factorization, Factorization]


def keeping(kept: Array, count: int) -> Factorization:
    """Some of the devices, as they are."""
    identity = np.eye(count)
    return Factorization(identity[:, kept], identity[kept], kept)


def factorization(
    loops: Sequence[Loop], hardware: Hardware, side: int, active: Array
) -> Factorization:
    """The fewest devices that keep all these loops."""
    count = hardware.coefficients.shape[1]
    plants, first = [loop.plant for loop in loops], loops[0].plant.sides[side]
    # Sensors that feed integrators stay as they are, as do devices with states or limits.
    is_own = first.dynamics or first.noise or first.limits
    if not hardware.low_rank or (side and plants[0].integrators) or is_own:
        return keeping(active, count)
    # A device also acts through a cross term, as a sensor does that measures only the noise.
    others = [dense(N) for plant in plants if (N := plant.sides[side].N) is not None]
    others += [] if side else [plant.integration @ plant.D for plant in plants]
    action = np.vstack([M / (la.norm(M) or 1) for M in (hardware.coefficients, *others)])
    rank = rank_of(action, hardware.zero_tolerance)
    if rank >= len(active):
        return keeping(active, count)
    if hardware.constraint_descriptions:  # mixed devices could break them, so keep real ones
        kept = np.sort(la.qr(action, mode="r", pivoting=True)[1][:rank])
        return keeping(kept, count)._replace(mix=la.lstsq(action[:, kept], action)[0])
    mix = small.svd(action)[2][:rank]
    return Factorization(mix.T, mix, None)


def with_devices(loop: Loop, factors: Factors) -> Loop:
    """The loop on the new devices. ValueError if that would change it."""
    actuators, sensors = factors
    counts = len(actuators.mix), len(sensors.mix)
    if 0 in counts and 1 in (*counts, loop.dense.order):  # it takes a 1 x 0 matrix for a 0 x 0 one
        raise ValueError(
            "The reduced system would have no inputs and a single state or output, which "
            "python-control cannot hold. Keep this design: its unused devices are zero."
        )
    weights = both(lambda side: _weight(dense(loop.plant.sides[side].R), factors[side]))
    kept = both(
        lambda i: tuple(range(counts[i]) if (own := factors[i].kept) is None else own.tolist())
    )

    def moved(plant: Plant) -> Plant:
        return plant.restricted(kept)._replace(
            sides=both(lambda i: _side(plant.sides[i], factors[i], *weights[i], "uy"[i])),
            D=weights[1][1].T @ plant.D @ weights[0][1],
        )

    def states(plant: Plant, side: int, size: int) -> Array:
        """Those of a side's solution that stay. A device's own leave with it."""
        own = kept_states(plant, kept)
        return own if side else np.r_[own, size - plant.integrators : size]

    def gains(plant: Plant, old: Pair) -> Pair:
        before = both(lambda side: old[side][:, states(plant, side, old[side].shape[1])])
        new = both(lambda side: factors[side].mix @ before[side])
        for side in SIDES:
            if la.norm(weights[side][1] @ new[side] - before[side]) > 1e-4 * la.norm(before[side]):
                raise ValueError(
                    f"Fewer devices would change {'KL'[side]} and the cost: devices that hardly "
                    "act are still in use. Keep this design, or design again with fewer devices."
                )
        return new

    def solution(side: int) -> Factored:
        P = loop.riccati_solution(side)
        return Factored(P[np.ix_(*[states(loop.plant, side, len(P))] * 2)])

    law, new = loop.compact, gains(loop.plant, loop.gains)
    has_shrunk = new[1].shape[1] < loop.gains[1].shape[1]
    return replace(
        loop,
        plant=moved(loop.plant),
        gains=new,
        F=actuators.mix @ loop.F @ sensors.mix.T,
        solutions=both(solution) if loop.solutions and has_shrunk else loop.solutions,
        reduced=loop.reduced and moved(loop.reduced),
        reduced_gains=loop.reduced_gains and gains(loop.dense, loop.reduced_gains),
        compact=law
        and Controller(law.A, law.B @ sensors.mix.T, actuators.mix @ law.C, np.zeros(counts)),
    )


def _side(old: Side, factor: Factorization, R: Array, spread: Array, prefix: str) -> Side:
    if factor.kept is None:
        labels = tuple(numbered(f"{prefix}_mixed", len(R)))
        new = old.equipped(old.columns @ factor.pick)._replace(labels=labels)
    else:
        new = old.restricted(tuple(factor.kept.tolist()))
    return new._replace(R=R, N=None if old.N is None else old.N @ spread)


def solution_with_devices(solution: Solution, factors: Factors) -> Solution:
    """The same records, of the new devices."""
    actuators, sensors = factors
    old = solution.optimality
    optimality = replace(
        old,
        B_gradient=old.B_gradient @ actuators.mix.T,
        C_gradient=sensors.mix @ old.C_gradient,
        B_multiplier=old.B_multiplier @ actuators.pick,
        C_multiplier=sensors.pick.T @ old.C_multiplier,
    )
    hardware = both(lambda side: _hardware(solution.hardware[side], factors[side]))
    return replace(solution, hardware=hardware, optimality=optimality)


def _weight(R: Array, factor: Factorization) -> tuple[Array, Array]:
    """The new devices' weight, and the map from their signal to the old devices' best one."""
    if factor.kept is not None and np.array_equal(factor.mix, factor.pick.T):
        return R[np.ix_(factor.kept, factor.kept)], factor.pick
    spread = la.solve(R, factor.mix.T)
    weight = np.linalg.inv(factor.mix @ spread)
    return (weight + weight.T) / 2, spread @ weight


def _hardware(old: Hardware, factor: Factorization) -> Hardware:
    M = old.coefficients @ factor.pick
    cost = float(small.singular_values(M).sum()) if old.low_rank and M.size else old.cost
    return replace(old, coefficients=M, cost=cost)
