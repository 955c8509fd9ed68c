"""Second derivatives of the LQG cost along many rank-one directions dB = u v' at once.

Along such a direction P changes by the dP of a Lyapunov equation whose source has rank two:

    (A - BK)' dP + dP (A - BK) = p k' + k p',    p = P u,  k = K' v.

In the closed loop's eigenvectors that equation is a division, entry by entry, and dP is needed only
times a few columns. So the whole Hessian takes only matrix products. With E = dB K
and R dK = dB'P + B'dP, its quadratic form on one side is

    -4 tr(dP E G) - 2 tr(dK' R dK G),

and the sides couple through 2 tr(dP dW), where W = L RN L'. Discrete time adds the terms marked
below.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array, Directions
from ..linalg import small
from ..linalg.regulator import Regulator

MAX_DIRECTIONS = 2500  # bounds the memory


class Block(NamedTuple):
    """One side's results, with a matrix for each direction."""

    own: Array  # its block of the Hessian
    response: Array  # dP L
    change: Array  # Y, where the change in K'RK is K'Y' + YK


def side_block(own: Regulator, G: Array, L: Array, directions: Directions, used: Array) -> Block:
    """The block of a side with covariance G, given the other side's gain L.

    Devices that are not `used` are zero, have no gain, and are in no direction.
    """
    u, v, i, j = directions
    if 2 * len(i) < u.shape[1] + v.shape[1]:  # most columns are in no direction
        u, v, i, j = u[:, i], v[:, j], np.arange(len(i)), np.arange(len(j))
    B, P, K, v = own.B[:, used], own.P, own.K[used], v[used]
    (n, m), count = B.shape, len(i)
    Pu, k, KG = u.T.dot(P), v.T.dot(K), K.dot(G)  # directions run down the rows
    p = Pu
    if own.discrete:
        closed_loop = own.closed_loop
        p, KG = Pu @ closed_loop, KG @ closed_loop.T
    products = own.responses(p, -k, i, j, np.concatenate([B.T, KG, L.T]))
    dPB, dPGK, dPL = products[:, :m], products[:, m : 2 * m], products[:, 2 * m :]

    v = v.T[j, :, None]
    change = RdK = (dPB @ closed_loop if own.discrete else dPB) + v * p[i, None]
    if own.discrete:
        BPu = (Pu @ B)[i, :, None]
        RdK = RdK - BPu * k[j, None]
        growth = dPB @ B + v * BPu.swapaxes(1, 2) + BPu * v.swapaxes(1, 2)  # of R + B'PB
        change = RdK + growth @ K / 2
    dKG = small.inverse(own.effort)[used][:, used] @ RdK.reshape(-1, n).dot(G).reshape(RdK.shape)
    half = (dPGK * 2).reshape(count, m * n).dot((v * u.T[i, None]).reshape(count, m * n).T)
    half += dKG.reshape(count, m * n).dot(RdK.reshape(count, m * n).T)
    hessian = -half - half.T
    if own.discrete:
        hessian += 2 * (Pu @ u)[np.ix_(i, i)] * (k @ G @ k.T)[np.ix_(j, j)]
    return Block(hessian, dPL, change)


def assemble(first: Block, second: Block) -> Array:
    """The Hessian over both sides' directions."""
    cut, size = len(first.own), len(first.own) + len(second.own)
    hessian = np.empty((size, size))
    hessian[:cut, :cut], hessian[cut:, cut:] = first.own, second.own
    count, m, n = second.response.shape
    change = first.change[:, :, :n].reshape(cut, m * n)  # the integrators are not estimated
    hessian[:cut, cut:] = 2 * change.dot(second.response.reshape(count, m * n).T)
    hessian[cut:, :cut] = hessian[:cut, cut:].T
    return hessian
