"""A structure's modes within a given space, and the small model that they make.

The modes are those of K's symmetric part. A rotor's or a follower force's skew part couples them.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from .._errors import AccuracyWarning, warn
from .._types import Array, Matrix
from ..driver import Driver
from ..linalg.boundary import ROUNDING
from ..linalg.krylov import Basis
from ..linalg.sparse import Analysis, Factor, dense
from ..model.dynamics import Structure
from .modal import Modes
from .rigid import EXACT, Rigid, count_rigid, stored_rounding
from .space import MAX_ORDER, SLOWEST

MAX_ALL_MODES = 3000  # coordinates for which a dense eigenproblem takes only seconds
# Squared frequencies are capped at this multiple of an element's own, and higher at each level.
# That gives a massless coordinate just enough mass to be a mode, with its compliance unchanged.
CEILING = 1e3
MAX_STEPS = 40  # of a block iteration for eigenvalues, which gains a digit in every one or two


class ModalSolver:
    """What every space of one structure shares: a factor of K + s M, and the damping's form."""

    def __init__(self, structure: Structure, rounding: float, terms: Matrix) -> None:
        """Each entry of K is uncertain by `rounding` times that of `terms`."""
        M, K = structure.M, structure.K
        self.skew = (K - K.T) / 2 if (K != K.T).nnz else None
        K = K if self.skew is None else (K + K.T) / 2
        self.structure = structure._replace(K=K)
        massive = (M.diagonal() > 0) & (K.diagonal() > 0)
        rates = K.diagonal()[massive] / M.diagonal()[massive]
        self.scale = float(np.median(rates)) if massive.any() else 1.0
        # M alone is no inner product if a coordinate is massless.
        self.metric = sp.csr_array(M + sp.diags_array(np.abs(K.diagonal()) / (1e6 * self.scale)))
        self.shift = 1e-13 * self.scale
        self.rayleigh = _rayleigh(self.structure)
        self.rigid = Rigid(0, rounding)
        self.special = np.zeros((M.shape[0], 0))  # see `prepare`
        self._analysis, self._threads, self._terms = Analysis(K, M), 1, terms

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "factor"}

    @cached_property
    def factor(self) -> Factor:
        self.shift, factor = self._factor_near(self.shift)
        return factor

    def _factor_near(self, shift: float) -> tuple[float, Factor]:
        for _ in range(6):
            try:
                return shift, self._analysis.factor(1.0, shift, threads=self._threads)
            except LinAlgError:
                shift *= 30
        raise _singular()

    def prepare(self, driver: Driver) -> None:
        """Find the rigid and the unstable modes, which matter even if no load meets them."""
        self._threads = driver.threads
        self.special = self._rigid_shapes(driver)
        if self.rigid.doubt:
            warn(self.rigid.doubt, AccuracyWarning)
        if self.special.size or self._may_be_unstable:
            self.special = np.hstack([self.special, self._unstable_shapes(driver)])

    def _rigid_shapes(self, driver: Driver) -> Array:
        """Beside a rigid mode, a tiny shift would leave the others few digits. So it is raised."""
        declared, size = self.structure.rigid_modes, self.structure.M.shape[0]
        width, steps, rounding = max(SLOWEST, declared or 0) + 1, 3, self.rigid.rounding
        while True:
            driver.check_time()
            shapes, squares = self._lowest(min(width, size), steps)
            driver.progress.advance(columns=shapes.shape[1])
            self._may_be_unstable = squares.min() < 0 or bool(self.factor.negative_eigenvalues())
            nearest = np.argsort(np.abs(squares))[: width + 1]
            shapes, squares = shapes[:, nearest], squares[nearest]
            sizes = _sizes(self._terms, shapes) + 1e2 * self.shift
            self.rigid = count_rigid(squares, sizes, rounding, None if steps == 3 else declared)
            if steps == 3 and not (self.rigid.modes or self.rigid.doubt or declared):
                return shapes[:, :0]
            count = self.rigid.modes if declared is None else declared
            elastic = np.abs(squares[count:]).min(initial=self.scale)
            if count and self.shift < 1e-4 * elastic:
                self.shift = max(1e-2 * elastic, 2 * np.abs(squares[:count]).max())
                del self.factor
            elif count >= width and width < min(size, MAX_ORDER // 2):
                width *= 2
            elif steps == 3:
                steps = 7
            else:
                return shapes[:, :count]

    def _unstable_shapes(self, driver: Driver) -> Array:
        """The modes of negative stiffness, however fast.

        K + s M has a negative eigenvalue for each squared frequency below -s (Sturm's count). So s
        rises until there is none, and the modes are sought at each shift where the count falls.
        """
        M, K = self.structure.M, self.structure.K
        shift, factors = self.shift, [self.factor]
        counts = [self.factor.negative_eigenvalues()]
        while counts[-1]:
            driver.check_time()
            if shift > CEILING * np.abs(K).max() / M.diagonal()[M.diagonal() > 0].min():
                raise _singular()
            shift, factor = self._factor_near(10 * shift)
            if (count := factor.negative_eigenvalues()) < counts[-1]:
                counts.append(count)
                factors.append(factor)
        width = min(counts[0] + SLOWEST, M.shape[0])
        if width > MAX_ORDER / 8:
            raise ValueError(
                f"K has {counts[0]} modes of negative stiffness, which is too many. Check its sign."
            )
        block, before = np.random.default_rng(0).standard_normal((M.shape[0], width)), np.zeros(0)
        for _ in range(MAX_STEPS):  # subspace iteration, with each shift's solves in the space
            driver.check_time()
            basis = self.basis(self.special)
            basis.extend(block)
            for factor in factors:
                self.step(basis, M @ self.step(basis, M @ block, factor=factor), factor=factor)
            shapes, squares = self.ritz(basis, np.inf)
            block, negative = shapes[:, :width], squares[squares < 0]
            enough = len(negative) == len(before) >= counts[0]
            if enough and np.allclose(negative, before, rtol=1e-10, atol=0):
                break
            before = negative
        return shapes[:, squares < 0]

    def _lowest(self, width: int, steps: int) -> tuple[Array, Array]:
        """Ritz modes from random vectors, with fresh ones in place of any that have converged."""
        M, rng, basis = self.structure.M, np.random.default_rng(0), Basis.empty(self.metric)
        block = np.zeros((M.shape[0], 0))
        for _ in range(steps):
            if missing := width - block.shape[1]:
                fresh = rng.standard_normal((M.shape[0], missing))
                fresh -= basis.columns @ (basis.columns.T @ (self.metric @ fresh))
                block = np.hstack([block, fresh])
            block = self.step(basis, M @ block)
        return self._modes(*self._projected(basis), np.inf)

    def step(
        self, basis: Basis, forces: Array, most: int | None = None, factor: Factor | None = None
    ) -> Array:
        """Extend the basis by the deflections under these forces, and return the new columns."""
        return basis.extend((factor or self.factor).solve(forces), most=most)

    def basis(self, shapes: Array) -> Basis:
        """One that spans these shapes."""
        basis = Basis.empty(self.metric)
        basis.extend(shapes)
        return basis

    def ritz(self, basis: Basis, ceiling: float) -> tuple[Array, Array]:
        """Mass-normalized shapes in a space that holds the special ones, and their squares."""
        return self._with_rigid(*self._modes(*self._projected(basis), ceiling))

    @cached_property
    def every(self) -> tuple[Array, Array]:
        """The same for the whole space."""
        units = sp.diags_array(self.metric.diagonal() ** -0.5)
        M, K = (dense(units @ X @ units) for X in (self.structure.M, self.structure.K))
        return self._with_rigid(*self._modes(M, K, units, 1e2 * CEILING * self.scale))

    def _projected(self, basis: Basis) -> tuple[Array, Array, Array]:
        M, K = (basis.projected(name, getattr(self.structure, name), True) for name in "MK")
        return M, K, basis.columns

    def _modes(self, M: Array, K: Array, V: Matrix, ceiling: float) -> tuple[Array, Array]:
        """Shapes in the span of V, and their squared frequencies, rising.

        They come from the largest eigenvalues of (M, K + s M), which are the accurate ones.
        """
        shift = self.shift
        while True:
            try:
                masses, mix = la.eigh(M, K + shift * M)
                break
            except LinAlgError:
                if (shift := 30 * shift) > 1e6 * self.scale:
                    raise _singular() from None
        masses = np.maximum(masses[::-1], 1 / (ceiling + shift) + 1e-17 * masses[-1])
        return V @ (mix[:, ::-1] / np.sqrt(masses)), 1 / masses - shift

    def _with_rigid(self, shapes: Array, squares: Array) -> tuple[Array, Array]:
        squares[np.argsort(np.abs(squares))[: self.rigid.modes]] = 0
        return shapes, squares

    def reduction(self, shapes: Array, squares: Array, is_whole: bool = False) -> Modes:
        least = np.abs(squares[squares != 0]).min(initial=self.scale)
        rates, damping = np.sqrt(np.maximum(np.abs(squares), least)), self.damping(shapes, squares)
        stiffness = np.diag(squares)
        if self.skew is not None:
            stiffness += self._modal(self.skew, shapes, squares, self.structure.K)
        A = np.block([[0 * damping, np.diag(rates)], [-stiffness / rates, -damping]])
        rounding = max(ROUNDING, self.rigid.rounding / 10) * self.scale / least
        return Modes(
            A,
            (shapes, shapes),
            is_whole,
            M=self.structure.M,
            rates=rates,
            rigid=squares == 0,
            rounding=float(np.clip(rounding, 1e-10, 1e-4)),
        )

    def damping(self, shapes: Array, squares: Array) -> Array:
        """The damping matrix in these modes."""
        M, damping, _, ratio, _ = self.structure
        if damping is not None and self.rayleigh is not None:
            return np.diag(self.rayleigh[0] + self.rayleigh[1] * squares)
        if damping is not None:
            return self._modal(damping, shapes, squares, damping)
        *own, last = np.atleast_1d(ratio)
        modal = np.diag(2 * last * np.sqrt(np.abs(squares)))
        if not own:
            return modal
        # Ratios go by the structure's own modes, which the higher Ritz modes only mix.
        exact, frequencies = self._listed
        mixes = shapes.T @ (M @ exact)
        mixes[np.abs(mixes) < 1e-9] = 0
        return modal + mixes * (2 * (np.array(own) - last) * frequencies) @ mixes.T

    @cached_property
    def _listed(self) -> tuple[Array, Array]:
        """The shapes and frequencies of the modes that have damping ratios of their own."""
        count = np.size(self.structure.ratio) - 1
        if self.structure.M.shape[0] <= MAX_ALL_MODES:
            shapes, squares = self.every
        else:
            basis, before = self.basis(self.special), np.zeros(count)
            block = np.random.default_rng(0).standard_normal(
                (len(self.special), SLOWEST + count // 4)
            )
            for _ in range(MAX_STEPS):
                block = self.step(basis, self.structure.M @ block)
                shapes, squares = self.ritz(basis, np.inf)
                if len(squares) > count and np.allclose(squares[:count], before, 1e-10, 0):
                    break
                before = np.resize(squares, count)
        return shapes[:, :count], np.sqrt(np.abs(squares[:count]))

    def _modal(self, X: Matrix, shapes: Array, squares: Array, whole: Matrix) -> Array:
        """X in these modes, without the rounding in the `whole` matrix that it is a part of.

        A file's rounding is removed only from the rigid modes, which it would make unstable.
        """
        modal, sizes = shapes.T @ (X @ shapes), np.sqrt(_sizes(whole, shapes))
        rigid = (squares == 0) | (squares == 0)[:, None]
        stored = max(self.rigid.rounding, stored_rounding(whole)) if rigid.any() else EXACT
        rounding = np.where(rigid & (stored > EXACT), stored, ROUNDING)
        return np.where(np.abs(modal) > rounding * np.outer(sizes, sizes), modal, 0.0)


def _sizes(X: Matrix, shapes: Array) -> Array:
    """|v|'|X||v| for each shape v."""
    return np.einsum("ij,ij->j", np.abs(shapes), abs(X) @ np.abs(shapes))


def _rayleigh(structure: Structure) -> Array | None:
    """(a, b) if the damping is a M + b K."""
    M, damping, K, *_ = structure
    if damping is None:
        return np.zeros(2)
    # Diagonals alone could not tell M from K on a uniform chain, so fit the action on a vector.
    units = (np.abs(K.diagonal()) + 1e-300 * (K.diagonal() == 0)) ** -0.5 * (K.diagonal() != 0)
    probe = units * np.random.default_rng(0).standard_normal(len(units))
    terms = np.column_stack([units * (M @ probe), units * (K @ probe)])
    sizes = la.norm(terms, axis=0) + 1e-300
    fit = la.lstsq(terms / sizes, units * (damping @ probe))[0]
    fit = np.where(np.abs(fit) > 1e-14 * np.abs(fit).max(), fit, 0) / sizes
    miss = abs(damping - fit[0] * M - fit[1] * K).sum(axis=1)
    return fit if (miss <= 1e-12 * abs(damping).sum(axis=1)).all() else None


def _singular() -> ValueError:
    return ValueError(
        "M and K are singular together: some motion has no mass, and no positive stiffness. Fix or "
        "remove its coordinates."
    )
