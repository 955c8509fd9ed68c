"""Second derivatives of the LQG cost along many rank-one directions dB = u v' at once.

Along such a direction P changes by the dP of a Lyapunov equation whose source has rank two:

    (A - BK)' dP + dP (A - BK) = p k' + k p',    p = P u,  k = K' v.

In the closed loop's eigenvectors that equation is a division, entry by entry, and dP is needed only
times a few columns. So the whole Hessian takes only matrix products. With E = dB K
and R dK = dB'P + B'dP, its quadratic form on one side is

    -4 tr(dP E G) - 2 tr(dK' R dK G),

and the sides couple through 2 tr(dP dW), where W = L RN L'. Discrete time adds the terms marked
below.

A device's output f need not be its command (`devices.py`). Then k is f's gain on the state, and v
reaches dB through f's direct gain on the command. A change d in a direct term adds the cost's slope
along d to p, and its curvature 2 (d'Qd) (k'Gk) to the form.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array, Directions, Matrix
from ..linalg import small
from ..linalg.regulator import Regulator
from .basis import expand

MAX_DIRECTIONS = 2500  # bounds the memory


class Block(NamedTuple):
    """One side's results. The last index of the last two is the direction."""

    own: Array  # its block of the Hessian
    response: Array  # L'dP
    change: Array  # Y', where the change in K'RK is K'Y' + YK


def side_block(
    own: Regulator, G: Array, L: Array, directions: Directions, used: Array | slice
) -> Block:
    """The block of a side with covariance G, given the other side's gain L.

    Devices that are not `used` are zero, have no gain, and are in no direction.
    """
    u, v, i, j = directions
    if 2 * len(i) < u.shape[1] + v.shape[1]:  # most columns are in no direction
        u, v, i, j = u[:, i], v[:, j], np.arange(len(i)), np.arange(len(j))
    B, P, K, v = own.B[:, used], own.P, own.K[used], v[used].T  # directions run down the rows
    (n, m), count, real, wiring = B.shape, len(i), own.problem.real, own.problem.wiring
    columns, gain, command = u, K, v
    if wiring is not None:
        u, output = expand(real.states[:, : u.shape[0]], u), wiring.output[used]
        command = v.dot(output[:, n:][:, used])
        gain = output[:, n:].dot(own.K) - output[:, :n]
    u = padded(u, n).T
    p, k, KG = u.dot(P), v.dot(gain), gain.dot(G)
    # Where a direction changes the weight R, that is by r v' + v r'.
    r, curvature = None, 0.0
    if own.discrete:
        closed_loop = own.closed_loop
        r, curvature, p, KG = p @ B, p @ u.T, p @ closed_loop, KG @ closed_loop.T
    if wiring is not None and wiring.slope is not None:
        d = expand(real.direct.through[:, : columns.shape[0]], columns).T
        on_state, on_command = np.hsplit(d @ wiring.slope, [n])
        p, curvature = p + on_state - on_command @ own.K, curvature + d @ real.direct.Q @ d.T
        r = on_command[:, used] if r is None else r + on_command[:, used]
    products = own.responses(p, -k, i, j, np.concatenate([B.T, KG, L.T]))
    # With the directions last, inner loops are long, and no product is a stack of tiny ones.
    products = np.ascontiguousarray(products.transpose(1, 2, 0))
    dPB, dPGK, dPL = products[:m], products[m : 2 * m], products[2 * m :]

    command = command.T.take(j, 1)[:, None]
    change = RdK = (closed_loop.T @ dPB if own.discrete else dPB) + command * p.T.take(i, 1)
    if r is not None:
        RdK = RdK - r.T[:, None, i] * k.T[:, j]
        growth = command * r.T[:, i]
        growth = growth + growth.swapaxes(0, 1) + (B.T @ dPB if own.discrete else 0)
        change = RdK + K.T @ growth / 2
    dKG = G @ small.inverse(own.R_eff)[used][:, used].dot(RdK.reshape(m, -1)).reshape(RdK.shape)
    moves = (-2 * v).T.take(j, 1)[:, None] * u.T.take(i, 1)
    half = dPGK.reshape(-1, count).T.dot(moves.reshape(-1, count))
    half -= dKG.reshape(-1, count).T.dot(RdK.reshape(-1, count))
    hessian = half + half.T
    if r is not None:
        hessian += 2 * np.asarray(curvature)[np.ix_(i, i)] * (k @ G @ k.T)[np.ix_(j, j)]
    return Block(hessian, dPL, change)


def padded(M: Matrix, rows: int) -> Array:
    """M as a dense matrix, with zeros below it up to so many rows."""
    M = M if isinstance(M, np.ndarray) else M.toarray()
    return M if len(M) == rows else np.vstack([M, np.zeros((rows - len(M), M.shape[1]))])


def assemble(first: Block, second: Block, common: int) -> Array:
    """The Hessian over both sides' directions, which couple through the states that both have."""
    cut, size = len(first.own), len(first.own) + len(second.own)
    hessian = np.empty((size, size))
    hessian[:cut, :cut], hessian[cut:, cut:] = first.own, second.own
    change, response = first.change[:, :common], second.response[:, :common]
    hessian[:cut, cut:] = 2 * change.reshape(-1, cut).T.dot(response.reshape(-1, size - cut))
    hessian[cut:, :cut] = hessian[:cut, cut:].T
    return hessian
