"""Small models of E x' = A x + loads, by Galerkin projection on a rational Krylov space.

Whatever the devices, the estimator's X lies in the space that the noise reaches, and the
regulator's P in the space that the cost observes. Each is spanned by a chain of solves with
s E - A, or with its transpose. The shifts s follow the poles of the projected model, and a level
keeps only the dominant directions of that model's two Gramians.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._types import Array, Matrix, Pair, both
from ..driver import Driver
from ..linalg.boundary import margin
from ..linalg.krylov import Basis
from ..linalg.lyapunov import Schur, real_schur
from ..linalg.modes import balancing
from ..linalg.sparse import dense, is_diagonal
from ..model.dynamics import Pencil
from .chains import Chains
from .geometry import Geometry
from .space import MAX_ORDER, SLOWEST, Reduction, Space, rayleigh_error
from .unstable import Unstable, find_unstable
from .whole import WholePencil

# For each level: the error that the chains may leave on the slowest mode, and the share of a
# Gramian below which a direction is dropped. A cost's error is about the square of the first.
LEVELS = (7e-3, 1e-7), (1e-3, 1e-9), (1e-4, 1e-12), (5e-6, 1e-15), (1e-7, 0.0), (1e-9, 0.0)


@dataclass(eq=False, kw_only=True)
class _Galerkin(Reduction):
    projection: Array  # T'AV, before any pole was moved

    def project_both(self, devices: tuple[Matrix, Matrix]) -> Pair:
        """Where each node is a candidate on both sides, one array serves for both."""
        (B, Ct), (T, V) = devices, self.bases
        alike = T is V and (self.maps is None or not (self.maps[0] != self.maps[1]).nnz)
        alike = alike and sp.issparse(B) and sp.issparse(Ct) and B.shape == Ct.shape
        if alike and not (Ct != B).nnz:
            return (columns := self.project(0, B)), columns
        return super().project_both(devices)


class FirstOrderSpace(Space):
    """See `Space`. If a weight is not thin, the only level is the whole plant."""

    dynamics: Pencil
    _free: Pencil

    def __init__(self, pencil: Pencil, loads: Array | None, readings: Array | None) -> None:
        super().__init__(pencil, loads, readings)
        self._geometry = Geometry(self._free)
        self._unstable: Unstable | None = None
        self._chains: Chains | None = None
        if loads is None or readings is None:
            self._levels, self._exhausted = [self._checked(self._whole())], True

    def _start(self, starts: Pair, driver: Driver, seed: Basis | None = None) -> Chains:
        geometry = self._geometry
        self._unstable = self._unstable or find_unstable(geometry, driver)
        if not any(M.any() for M in starts):  # a model needs a state
            starts = np.ones((self._free.order, 1)), starts[1]
        return Chains(geometry, self._unstable, starts, seed or Basis.empty(geometry.metric))

    def _refine(self, index: int, driver: Driver) -> Reduction | None:
        if index >= len(LEVELS):
            return None
        target, share = LEVELS[index]
        self._chains = chains = self._chains or self._start(self._starts, driver)
        A, V = chains.grow(target, driver), chains.basis.columns
        if share:
            Z = self._dominant(A, V, share)
            A, V = Z.T @ A @ Z, V @ Z
        return self._reduction(A, V)

    def _around(self, reduction: Reduction, devices: Pair, gains: Pair) -> Iterator[Reduction]:
        if isinstance(reduction, _Galerkin):  # it holds the gains' spaces already
            seed = Basis(reduction.bases[1], self._geometry.metric)
            seed.projections["A"] = reduction.projection
            chains = self._start(devices, Driver(), seed)
        else:
            blocks = both(lambda i: [devices[i], gains[1 - i], self._starts[i]])
            starts = both(lambda i: np.hstack([M for M in blocks[i] if M is not None]))
            chains = self._start(starts, Driver())
        for target, _ in LEVELS:
            yield self._reduction(chains.grow(target, Driver()), chains.basis.columns)
            if len(chains.basis) >= MAX_ORDER:
                break

    def _reduction(self, A: Array, V: Array) -> Reduction:
        return _Galerkin(self._stabilized(A), (self._geometry.test_basis(V), V), projection=A)

    def _stabilized(self, A: Array) -> Array:
        """A without the instability that rounding or the projection itself has made."""
        assert self._unstable is not None
        _, U, real, imag = real_schur(A)
        zero = margin() * self._geometry.fastest
        changed = np.where(np.abs(real) < zero, 0, -np.abs(real))
        for pole in self._unstable.poles:  # the space holds the true ones exactly
            twins = np.abs(real + 1j * imag - pole) < max(1e-3 * abs(pole.real), zero)
            changed[twins & (real >= zero)] = real[twins & (real >= zero)]
        return A + (U * (changed - real)) @ U.T

    def _dominant(self, A: Array, V: Array, share: float) -> Array:
        """Orthonormal directions that hold the unstable modes and most of both Gramians."""
        assert self._unstable is not None
        geometry, A = self._geometry, self._stabilized(A)
        rates = -la.eigvals(A).real
        slowest = rates[rates > geometry.zero].min(initial=geometry.fastest)
        schur = Schur(A - (2 * max(-rates.min(), 0) + slowest) * np.eye(len(A)), False)
        loads, readings = self._starts
        loads = loads if geometry.definite else geometry.metric @ geometry.mass.solve(loads)
        G, Cz = np.hsplit(V.T @ np.hstack([loads, readings]), [loads.shape[1]])
        gramians = schur.covariance(G @ G.T), schur.cost_to_go(Cz @ Cz.T)
        sizes, axes = la.eigh(sum(M / (M.trace() or 1.0) for M in gramians))
        unstable = V.T @ (geometry.metric @ np.hstack(self._unstable.spaces))
        return la.orth(np.hstack([axes[:, sizes >= min(share, sizes[-1])], unstable]), 1e-13)

    def _error(self, reduction: Reduction) -> float:
        A, zero = reduction.A, self._geometry.zero
        lu = la.lu_factor(A - zero * np.eye(len(A)), check_finite=False)
        slow = np.random.default_rng(0).standard_normal((len(A), min(SLOWEST, len(A))))
        for _ in range(3):  # inverse iteration
            slow = np.linalg.qr(la.lu_solve(lu, slow, check_finite=False))[0]
        model = -slow.T @ A @ slow
        # Rates are measured against the slowest that is not an integrator's, also in oscillation.
        rates = la.svdvals(A @ slow)
        rate = rates[rates > zero].min(initial=self._geometry.fastest)
        left, right = both(lambda side: reduction.lift(side, slow))
        return rayleigh_error(-self.dynamics.A, left, right, model, rate)

    def _explicit(self) -> Reduction:
        inverse = self._geometry.mass.solve(identity := np.eye(self._free.order))
        return Reduction(inverse @ self._free.A, (inverse.T, identity), True)

    def _whole(self) -> Reduction:
        geometry, (A, E) = self._geometry, self._free
        if not geometry.definite:
            inverse = geometry.mass.solve(np.eye(self._free.order))
            _, units = balancing(inverse @ A)
            bases = inverse.T / units, sp.diags_array(units, format="csr")
        elif is_diagonal(E):
            bases = both(lambda _: sp.diags_array(E.diagonal() ** -0.5, format="csr"))
        else:
            root = la.cholesky(dense(E), overwrite_a=True)
            bases = (la.lapack.dtrtri(root, overwrite_c=1)[0],) * 2
        small = dense(bases[0].T @ (A @ bases[1]))
        if geometry.symmetric:
            small = (small + small.T) / 2
        return WholePencil(small, bases, True, pencil=self._free, analysis=geometry.analysis)
