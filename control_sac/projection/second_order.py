"""Small models of a structure, in its Ritz modes.

The space holds the static deflections under the loads and at the readings, and their inverse
iterates (K + s M)^-1 M: Wilson's load-dependent Ritz vectors. The lowest modes converge first, and
the rest approximate all higher ones. Each mode has the states (omega a, a'), which are of one size
whatever the units.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import count

import numpy as np
import scipy.linalg as la

from .._arguments import is_zero
from .._types import Array, Matrix, Pair, both
from ..driver import Driver
from ..linalg.krylov import Basis
from ..linalg.sparse import factored, is_singular
from ..model.dynamics import Structure
from . import space
from .modal import Modes
from .rigid import EXACT, stored_rounding
from .ritz import CEILING, MAX_ALL_MODES, ModalSolver
from .space import LEAST_COLUMNS, SLOWEST, Reduction, Space, rayleigh_error

GROWTH = 1.5  # of the number of vectors, from one level to the next


class _Chain:
    """Inverse iteration from a block of forces."""

    def __init__(self, solver: ModalSolver, basis: Basis, forces: Array) -> None:
        self._solver, self.basis, self._forces, self.width = solver, basis, forces, forces.shape[1]
        # A local damper or a seal pushes where no load does.
        M, damping, *_ = solver.structure
        self._pushes = [M] if solver.skew is None else [M, solver.skew]
        if solver.rayleigh is None and damping is not None:
            self._pushes += [damping] + [damping.T] * bool((damping != damping.T).nnz)

    def grow(self, size: float, driver: Driver) -> None:
        while len(self.basis) < size and self._forces.size:
            driver.check_time()
            most = len(self._pushes) * self.width
            new = self._solver.step(self.basis, self._forces, most)
            if not new.size:  # the seed holds these deflections, so its own iteration goes on
                last = self.basis.columns[:, -self.width :]
                new = self._solver.step(self.basis, self._pushes[0] @ last, most)
            self._forces = np.hstack([X @ new for X in self._pushes])
            driver.progress.advance(columns=len(self.basis))

    def reduction(self, index: int) -> Modes:
        solver = self._solver
        return solver.reduction(*solver.ritz(self.basis, CEILING * 2**index * solver.scale))


class SecondOrderSpace(Space):
    """See `Space`. A weight that is not thin is served by the lowest modes."""

    dynamics: Structure
    _free: Structure

    def __init__(self, structure: Structure, loads: Array | None, readings: Array | None) -> None:
        super().__init__(structure, loads, readings)
        self._coordinates, terms = self._free.M.shape[0], abs(self._free.K)
        if self._maps is not None:  # where a penalty has cancelled, its rounding stays
            T, V = map(abs, self._coordinate_maps())
            terms = terms + np.finfo(float).eps / EXACT * (T.T @ abs(structure.K) @ V)
        self._solver = ModalSolver(self._free, stored_rounding(structure.K), terms)
        damping, ratio = self._free.damping, np.atleast_1d(structure.ratio)[-1]
        if (not ratio if damping is None else is_zero(damping)) and not self._can_be_whole:
            raise ValueError(
                f"The structure has no damping, so all its {self._coordinates} modes would have to "
                "be controlled, and no small model has any accuracy. Give it a damping_ratio."
            )
        if (modes := max(structure.rigid_modes or 0, np.size(structure.ratio))) > self._coordinates:
            name = "rigid_modes" if modes == structure.rigid_modes else "damping_ratio"
            raise ValueError(
                f"{name} is for {modes} modes, but the structure has {self._coordinates} once its "
                "constraints are eliminated. Give it fewer."
            )

    def _coordinate_maps(self) -> tuple[Matrix, Matrix]:
        """The maps of forces, and of displacements."""
        assert self._maps is not None
        maps, n = self._maps, self.dynamics.M.shape[0]
        return both(lambda side: maps[side][n:, self._coordinates :])

    def _add_level(self, driver: Driver) -> None:
        if not self._levels:
            self._solver.prepare(driver)
        super()._add_level(driver)

    def _forces(self, loads: Array | None, readings: Array | None, probed: bool = False) -> Array:
        """Random ones too if a weight is not thin, or if `probed`: they bring the lowest modes."""
        M, n = self._free.M, self._coordinates
        blocks = [] if loads is None else [loads[n:], M @ loads[:n]]
        blocks += [] if readings is None else np.vsplit(readings, 2)
        if probes := SLOWEST if loads is None or readings is None else 2 * probed:
            blocks.append(M @ np.random.default_rng(0).standard_normal((n, probes)))
        forces = np.hstack(blocks)
        return forces[:, forces.any(axis=0)] if forces.any() else M @ np.ones((n, 1))

    @cached_property
    def _chain(self) -> _Chain:
        # A skew stiffness or negative damping can destabilize a mode that no load meets.
        solver = self._solver
        probed = solver.skew is not None or solver.rayleigh is None or solver.rayleigh.min() < 0
        return _Chain(solver, solver.basis(solver.special), self._forces(*self._starts, probed))

    def _refine(self, index: int, driver: Driver) -> Reduction | None:
        size, solver = LEAST_COLUMNS * GROWTH**index, self._solver
        if size > space.MAX_ORDER:  # the space has stopped growing
            return None
        if all(M is None for M in self._starts) and self._coordinates <= MAX_ALL_MODES:
            shapes, squares = solver.every
            lowest = solver.reduction(shapes[:, : int(size)], squares[: int(size)])
            return replace(
                lowest, every=(shapes, squares, solver.damping(shapes, squares).diagonal())
            )
        chain = self._chain
        size = max(size, len(chain.basis) + chain.width * (1 if index else 2))
        chain.grow(size, driver)
        return chain.reduction(index)

    def _whole(self) -> Reduction:
        return self._solver.reduction(*self._solver.every, is_whole=True)

    def _error(self, reduction: Reduction) -> float:
        assert isinstance(reduction, Modes)
        size = len(reduction.rates)
        slow = np.flatnonzero(~reduction.rigid)[:SLOWEST]
        stiffness = -(reduction.A[size:, :size] * reduction.rates)[np.ix_(slow, slow)]
        left = right = reduction.bases[0][:, slow]
        if self._maps is not None:
            left, right = (T @ right for T in self._coordinate_maps())
        return rayleigh_error(self.dynamics.K, left, right, stiffness, 0.0)

    def _explicit(self) -> Reduction | None:
        (M, damping, K, *_), solver = self._free, self._solver
        # The user's K has its rounding on the rigid modes, and so other poles than the model.
        if is_singular(M) or (solver.rigid.modes and solver.rigid.rounding > EXACT):
            return None
        if damping is None:
            shapes, squares = solver.every
            damping = (M @ shapes) @ solver.damping(shapes, squares) @ (M @ shapes).T
        identity = np.eye(self._coordinates)
        inverse = factored(M).solve(identity)
        A = np.block([[0 * identity, identity], [-inverse @ K, -inverse @ damping]])
        return Reduction(A, (la.block_diag(identity, inverse.T), np.eye(len(A))), True)

    def _around(self, reduction: Reduction, devices: Pair, gains: Pair) -> Iterator[Reduction]:
        if reduction.is_whole:
            return
        assert isinstance(reduction, Modes)
        solver, shapes = self._solver, reduction.bases[0]
        seed = solver.basis(shapes) if reduction.every else self._chain.basis.head(shapes.shape[1])
        chain = _Chain(solver, seed, self._forces(*devices))
        for index in count(self._levels.index(reduction) + 1):
            size = len(chain.basis)
            chain.grow(max(size + 2 * chain.width, size * GROWTH**0.5), Driver())
            yield chain.reduction(index)
            if len(chain.basis) == size or 2 * size > space.MAX_WHOLE:
                return
