"""Modes on the stability boundary that the cost ignores, and that may be left to drift.

They span a subspace Z with A Z in Z and Q Z = 0. Nothing outside Z depends on the motion within it,
so neither does the cost. That motion can therefore be given any damping, A - alpha Z Z^+, which
leaves P and K as they are and gives the Riccati equation a stabilizing solution.

The estimator may do the same only for the part of Z that no sensor sees: the rest is a bias in the
measurements, which it must estimate.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._types import Array
from ..linalg.modes import MISSED, balancing, hidden_mode
from ..linalg.small import TINY


class Drift(NamedTuple):
    """The modes of A that a weight ignores."""

    poles: tuple[complex, ...]  # one for each real mode or conjugate pair
    basis: Array  # Z
    damped: Array  # A with those modes made stable


def find_drift(A: Array, Q: Array, discrete: bool) -> Drift:
    """The modes, one at a time: damping a position turns its velocity into an eigenvector."""
    poles, basis, damped = [], np.zeros((len(A), 0)), A
    while basis.shape[1] < len(A) and (mode := hidden_mode(damped, Q, discrete)):
        parts = (mode.direction.real, mode.direction.imag)[: 1 + bool(mode.pole.imag)]
        poles.append(mode.pole)
        basis = np.column_stack([basis, *parts])
        damped = _damped(A, basis, discrete)
    return Drift(tuple(poles), basis, damped)


def observer_matrix(A: Array, drift: Drift, Ct: Array, discrete: bool) -> Array:
    """A with the drifting modes damped that the sensors C do not see."""
    balanced, units = balancing(A)
    Z, Ct = la.orth(drift.basis / units[:, None]), Ct * units[:, None]
    # The unobservable subspace of (A, C) within Z, by the staircase algorithm.
    leak = (Ct / np.maximum(la.norm(Ct, axis=0), TINY)).T @ Z
    while Z.size and leak.size:
        _, sizes, axes = la.svd(leak, full_matrices=len(leak) < Z.shape[1])
        if not (seen := np.count_nonzero(sizes > MISSED)):
            break
        Z = Z @ axes[seen:].T
        leak = (balanced @ Z - Z @ (Z.T @ balanced @ Z)) / (la.norm(balanced, 1) or 1.0)
    if Z.shape[1] == drift.basis.shape[1]:
        return drift.damped
    return _damped(A, Z * units[:, None], discrete) if Z.size else A


def _damped(A: Array, basis: Array, discrete: bool) -> Array:
    """A with the poles of an invariant subspace halved, or moved left by a typical rate."""
    balanced, units = balancing(A)
    Z = la.orth(basis / units[:, None] / la.norm(basis / units[:, None], axis=0))
    change = balanced @ Z / 2 if discrete else (la.norm(balanced) / len(A) or 1.0) * Z
    return A - (change * units[:, None]) @ (Z.T / units)
