"""Second derivatives of the LQG cost along many rank-one directions dB = u v' at once.

Along such a direction P changes by the dP of a Lyapunov equation whose source has rank two:

    (A - BK)' dP + dP (A - BK) = p k' + k p',    p = P u,  k = K' v.

In the closed loop's eigenvectors that equation is a division, entry by entry, and dP is needed only
times a few columns. So the whole Hessian costs about as much as an evaluation or two. With
E = dB K and R dK = dB'P + B'dP, its quadratic form on one side is

    -4 tr(dP E G) - 2 tr(dK' R dK G),

and the sides couple through 2 tr(dP dW), where W = L RN L'. Discrete time adds the terms marked
below. Ill-conditioned eigenvectors cost accuracy, which slows a solver but cannot mislead it.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import Array, small
from ..linalg.riccati import Regulator
from .interface import Pair

MAX_DIRECTIONS = 2500  # bounds the memory


class Block(NamedTuple):
    """One side's results, with a row or column for each direction."""

    own: Array  # its block of the Hessian
    response: Array  # dP L
    change: Array  # Y, where the change in K'RK is K'Y' + YK


def side_block(own: Regulator, G: Array, L: Array, directions: Pair) -> Block:
    """The block of a side with covariance G, given the other side's gain L."""
    u, v = directions
    B, P, K, closed_loop = own.B, own.P, own.K, own.closed_loop
    (n, m), count = B.shape, u.shape[1]
    Pu, k, GK = P @ u, K.T @ v, G @ K.T
    p = closed_loop.T @ Pu if own.discrete else Pu
    columns = np.concatenate([B.T, (closed_loop @ GK if own.discrete else GK).T, L.T])

    poles, V, V_inverse = own.factored.modes()
    cauchy = 1 / (poles[:, None] * poles - 1 if own.discrete else poles[:, None] + poles)
    modal_p, modal_k, z = p.T @ V, k.T @ V, (columns @ V_inverse.T)[:, None, :]
    shape = len(columns), count, n
    modal = ((z * modal_k).reshape(-1, n) @ cauchy).reshape(shape) * modal_p
    modal += ((z * modal_p).reshape(-1, n) @ cauchy).reshape(shape) * modal_k
    # products[c, a] is dP times column c, for direction a.
    products = (modal.reshape(-1, n) @ V_inverse).real.reshape(shape).copy()
    dPB, dPGK, dPL = products[:m], products[m : 2 * m], products[2 * m :]

    RdK = (dPB @ closed_loop if own.discrete else dPB) + v[:, :, None] * p.T
    change = RdK
    if own.discrete:
        BPu = B.T @ Pu
        RdK = RdK - BPu[:, :, None] * k.T
        growth = dPB @ B + v[:, :, None] * BPu.T + BPu[:, :, None] * v.T  # of R + B'PB
        change = RdK + growth @ K / 2
    weighted = small.solve(own.effort, (RdK @ G).reshape(m, -1)).reshape(RdK.shape)
    half = _rows(dPGK) @ _rows(v[:, :, None] * u.T).T
    hessian = -2 * (half + half.T + _rows(weighted) @ _rows(RdK).T)
    if own.discrete:
        hessian += 2 * (u.T @ Pu) * (k.T @ G @ k)
    return Block(hessian, _rows(dPL), _rows(change))


def assemble(first: Block, second: Block) -> Array:
    """The Hessian over both sides' directions."""
    cut, size = len(first.own), len(first.own) + len(second.own)
    hessian = np.empty((size, size))
    hessian[:cut, :cut], hessian[cut:, cut:] = first.own, second.own
    hessian[:cut, cut:] = 2 * first.response @ second.change.T
    hessian[cut:, :cut] = hessian[:cut, cut:].T
    return hessian


def _rows(stack: Array) -> Array:
    """From [column, direction, state] to one row for each direction."""
    columns, count, n = stack.shape
    return stack.transpose(1, 0, 2).reshape(count, columns * n)
