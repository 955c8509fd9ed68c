"""A realization of a transfer matrix without hidden modes that are not stable.

Realized entry by entry, a transfer matrix holds each pole once for each input or output. The spare
copies are unreachable or unseen, so feedback cannot move them, and if they are not stable neither
is the loop. Rounding in the polynomials couples them slightly, so no one rank tolerance finds them.
"""

import numpy as np
import scipy.linalg as la

from .._types import Array
from .boundary import margin
from .modes import balancing
from .slicot import minimal_realization
from .small import TINY

FAITHFUL = 1e-6  # the relative change in the response that dropping states may cause


def without_hidden_modes(A: Array, B: Array, C: Array, discrete: bool) -> tuple[Array, ...]:
    """A, B and C of the same response. They are returned as they are if no such mode is found."""
    if not (len(A) and B.any() and C.any()):
        return A, B, C
    balanced, units = balancing(A - discrete * np.eye(len(A)))
    edge = -margin(3) * la.norm(balanced, 1)  # the copies of a pole can form a Jordan chain
    T, Z, k = la.schur(
        balanced, sort=lambda re, im: (np.hypot(1 + re, im) - 1 if discrete else re) < edge
    )
    if k == len(A):
        return A, B, C
    # A Sylvester equation splits the system into a stable part and the rest, in parallel.
    X = la.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k else np.zeros((0, len(A)))
    into, out = Z.T @ (B / units[:, None]), (C * units) @ Z
    stable = T[:k, :k], into[:k] - X @ into[k:], out[:, :k]
    rest = T[k:, k:], into[k:], out[:, k:] + out[:, :k] @ X
    kept = _fewest_states(rest, (T, into, out))
    if len(kept[0]) == len(rest[0]):
        return A, B, C
    A = la.block_diag(stable[0], kept[0])
    return (
        A + discrete * np.eye(len(A)),
        np.vstack([stable[1], kept[1]]),
        np.hstack([stable[2], kept[2]]),
    )


def _fewest_states(part: tuple[Array, ...], whole: tuple[Array, ...]) -> tuple[Array, ...]:
    """The part's smallest realization that keeps the whole's response near each of its poles."""
    A, B, C = part
    poles, speed = la.eigvals(A), la.norm(whole[0], 1) or 1.0
    points = poles + np.maximum(np.abs(poles), margin(3) * speed) * (0.1 + 0.1j)

    def response(A: Array, B: Array, C: Array) -> Array:
        return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])

    # The rank decisions and the test are made in units in which all channels are alike.
    sizes, exact = np.abs(response(*whole)), response(*part)
    inputs = np.maximum(sizes.max(axis=(0, 1)), TINY)
    outputs = np.maximum((sizes / inputs).max(axis=(0, 2)), TINY)[:, None]
    allowed = FAITHFUL * (sizes / inputs / outputs).max(axis=(1, 2), keepdims=True)
    B, C = B / inputs, C / outputs
    a, b, c = (la.norm(M, 1) or 1.0 for M in (A, B, C))
    for tolerance in 10.0 ** np.arange(-4, -15, -1):  # of rank, the loosest first
        F, G, H = minimal_realization(A / a, B / b, C / c, tolerance)
        kept = F * a, G * b * inputs, H * c * outputs
        if (np.abs(response(*kept) - exact) / inputs / outputs <= allowed).all():
            return kept
    return part
