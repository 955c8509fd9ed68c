"""The same loop with the fewest devices (the paper's Lemma 2).

With B = B1 B2, the plant (A, B1) driven by B2 u has the same cost under the weight
(B2 R^-1 B2')^-1, the least effort u'Ru that makes a given B2 u. Sensors are the transpose.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg as la

from .._types import WORDS, Array, Labels, both
from ..hardware.counting import rank_of
from ..linalg import small
from ..lqg.innovations import Controller
from ..problem.labels import numbered
from ..problem.weights import trusted_weights
from .loop import Loop, Mesh
from .records import Hardware, Solution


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
    if not hardware.low_rank or (side and loops[0].tracked):  # a tracked sensor stays as it is
        return keeping(active, count)
    # A device also acts through a cross term, as a sensor does that measures only the noise.
    others = [getattr(loop.weights, WORDS[side].N) for loop in loops]
    others += [] if side else [loop.integration @ loop.D for loop in loops]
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
    if 0 in counts and 1 in (*counts, len(loop.A)):  # it takes a 1 x 0 matrix for a 0 x 0 one
        raise ValueError(
            "The reduced system would have no inputs and a single state or output, which "
            "python-control cannot hold. Keep this design: its unused devices are zero."
        )
    (R, spread), (RN, gather) = (
        _weight(loop.weights.R, actuators),
        _weight(loop.weights.RN, sensors),
    )

    def moved(own: Loop | Mesh) -> dict[str, Any]:
        K, L, stored = actuators.mix @ own.K, own.L @ sensors.mix.T, vars(own.weights)
        for name, before, after in (("K", own.K, spread @ K), ("L", own.L, L @ gather.T)):
            if np.linalg.norm(after - before) > 1e-4 * np.linalg.norm(before):
                raise ValueError(
                    f"Fewer devices would change {name} and the cost: devices that hardly act are "
                    "still in use. Keep this design, or design again with fewer devices."
                )
        changed = {"R": R, "RN": RN, "N": stored["N"] @ spread, "NN": stored["NN"] @ gather}
        B, C = own.B @ actuators.pick, sensors.pick.T @ own.C
        return {"B": B, "C": C, "K": K, "L": L, "weights": trusted_weights(**stored | changed)}

    law, kept = loop.compact, [] if sensors.kept is None else sensors.kept.tolist()
    return replace(
        loop,
        **moved(loop),
        D=gather.T @ loop.D @ spread,
        F=actuators.mix @ loop.F @ sensors.mix.T,
        KI=None if loop.KI is None else actuators.mix @ loop.KI,
        tracked=tuple(map(kept.index, loop.tracked)),
        inputs=_labels(loop.inputs, actuators, "u"),
        outputs=_labels(loop.outputs, sensors, "y"),
        mesh=loop.mesh and replace(loop.mesh, **moved(loop.mesh)),
        compact=law
        and Controller(law.A, law.B @ sensors.mix.T, actuators.mix @ law.C, np.zeros(counts)),
    )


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


def _labels(labels: Labels, factor: Factorization, prefix: str) -> Labels:
    if factor.kept is None:
        return tuple(numbered(f"{prefix}_mixed", len(factor.mix)))
    return tuple(labels[index] for index in factor.kept)


def _hardware(old: Hardware, factor: Factorization) -> Hardware:
    M = old.coefficients @ factor.pick
    cost = float(small.singular_values(M).sum()) if old.low_rank and M.size else old.cost
    return replace(old, coefficients=M, cost=cost)
