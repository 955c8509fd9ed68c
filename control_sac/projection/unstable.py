"""The modes of a pencil that are not stable, which matter even if no load or reading meets them.

They are found by Ruhe's rational Arnoldi method from random vectors, with shifts over the whole
spectrum. Its steps damp every stable mode and no other.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .._types import Array, Matrix, Pair
from ..driver import Driver
from ..linalg.boundary import margin
from ..linalg.krylov import DAMPED, Basis, adi_step, next_shifts
from ..model.dynamics import Pencil
from .geometry import ROUND, Geometry
from .space import MAX_ORDER

MAX_STEPS = 120  # a spectrum that needs more is lightly damped, and each resonance takes a factor


class Unstable(NamedTuple):
    poles: Array
    spaces: Pair  # their right and left invariant subspaces, orthonormal in the metric


def find_unstable(geometry: Geometry, driver: Driver) -> Unstable:
    """The poles on the imaginary axis or to the right of it."""
    none = np.zeros((geometry.pencil.order, 0))
    found = Unstable(np.zeros(0, complex), (none, none))
    # A cascade's poles are those of its stages. Its gain can be so large that a vector passes for
    # an eigenvector far from any pole.
    stages = None if geometry.symmetric else _stages(geometry.pencil)
    if stages and not len(_search(Geometry(stages), 0, 1, driver)[0]):
        return found
    width = 1  # a block finds a repeated pole only as often as it has columns
    while len((more := _search(geometry, 0, width, driver))[0]) > len(found.poles):
        found, width = Unstable(more[0], (more[1], more[1])), 2 * width
    if geometry.symmetric or not len(found.poles):
        return found
    return found._replace(spaces=(found.spaces[0], _search(geometry, 1, width // 2, driver)[1]))


def _stages(pencil: Pencil) -> Pencil | None:
    """The diagonal blocks of the pencil's block triangular form, if it has other entries."""
    A, E = pencil
    count, stage = connected_components(abs(A) + abs(E), connection="strong")
    if count == 1:
        return None

    def within(M: Matrix) -> Matrix:
        M = sp.coo_array(M)
        kept = stage[M.row] == stage[M.col]
        return sp.csr_array((M.data[kept], (M.row[kept], M.col[kept])), M.shape)

    stages = Pencil(within(A), within(E))
    return stages if stages.A.nnz + stages.E.nnz < A.nnz + E.nnz else None


def _search(geometry: Geometry, side: int, width: int, driver: Driver) -> tuple[Array, Array]:
    """The poles that are not stable, and one side's invariant subspace."""
    basis = Basis.empty(geometry.metric)
    head = np.random.default_rng(0).standard_normal((geometry.pencil.order, width))
    head /= np.sqrt(geometry.metric.diagonal())[:, None]
    shifts, used = [geometry.first_shift()] * ROUND, list[complex]()
    while shifts and len(used) < MAX_STEPS and len(basis) < MAX_ORDER:
        before = len(basis)
        for shift in shifts:
            shift, block = geometry.solve(side, shift, geometry.loads(side, head), driver)
            used.append(shift)
            head = basis.extend(adi_step(shift, block)[0])[:, :width]
        A = geometry.project(basis)
        poles, vectors = la.eig(A.T if side else A)
        # An eigenvector has converged once a round adds half the digits to it, or less.
        moving = (la.norm(vectors[before:], axis=0) > margin(2)) & bool(head.size)
        unstable = poles.real > -geometry.zero
        if not head.size:  # the space is invariant
            break
        decay = 1.0 if _none_beyond_the_shifts(geometry, driver) else 0.0
        shifts = next_shifts(*geometry.errors(poles, used, decay), DAMPED, ROUND, geometry.shifts)
        if not shifts and (unstable & moving).any():
            shifts = _nearest_shifts(geometry, poles[unstable & moving], poles[~unstable])
    sound = unstable & ~moving
    span = np.hstack([vectors[:, sound].real, vectors[:, sound].imag])
    return poles[sound], basis.columns @ (la.orth(span) if sound.any() else span)


def _none_beyond_the_shifts(geometry: Geometry, driver: Driver) -> bool:
    """Sturm's count: a symmetric s E - A has a negative eigenvalue for each pole above s."""
    if not geometry.symmetric:
        return False
    lowest = min(geometry.shifts, key=abs)
    return not geometry.factor(lowest, driver)[1].negative_eigenvalues()


def _nearest_shifts(geometry: Geometry, poles: Array, stable: Array) -> list[complex]:
    """A round of shifts that make these poles converge. An integrator takes the slowest rate's."""
    rate = np.abs(stable).min(initial=geometry.fastest)
    mirrored, errors = geometry.errors(np.where(np.abs(poles) > geometry.zero, poles, rate), [], 0)
    shifts = next_shifts(mirrored, errors, 0.0, ROUND, geometry.shifts)
    return (shifts * ROUND)[:ROUND]
