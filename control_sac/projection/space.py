"""What every projection offers: a hierarchy of reduced models, each finer than the last."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Array, Matrix, Pair, both
from ..driver import Driver
from ..linalg.work import MEDIUM_ORDER
from ..model.dynamics import Dynamics
from .constraints import eliminate
from .refinement import TOLERANCE

# Sizes, in states.
EXACT_UP_TO = 500  # results have the full order, so the second model is the plant itself
MAX_WHOLE = 2500  # up to here, a hierarchy that does not converge ends in the plant itself
MAX_ORDER = MAX_WHOLE // 2  # no model follows one of this size, whose evaluation takes seconds
# The columns that a space starts with, and that a pencil's grows by, at least. So few cost nothing,
# and the poles of a smaller model understate its error where there is convection.
LEAST_COLUMNS = 32
SLOWEST = 6  # the modes that are checked first: a free body has as many rigid ones


@dataclass(eq=False)
class Reduction:
    """The small model xr' = A xr + T'(loads), where x = V xr and T'EV = I.

    `bases` is (T, V): side 0 projects loads such as B, and side 1 readings such as C'. If the
    plant has constraints, the bases span its free states, and `maps` lead to the user's.
    """

    A: Array
    bases: Pair
    is_whole: bool = False  # if so, it is the plant itself in other coordinates
    maps: tuple[Matrix, Matrix] | None = field(default=None, kw_only=True)
    # The relative error in the cost that the next model shares, so that no comparison shows it.
    error: float = field(default=0.0, kw_only=True)

    def project(self, side: int, M: Matrix) -> Array:
        return self._project(side, M if self.maps is None else self.maps[side].T @ M)

    def project_both(self, devices: tuple[Matrix, Matrix]) -> Pair:
        return both(lambda side: self.project(side, devices[side]))

    def lift(self, side: int, M: Array) -> Array:
        """The transpose of `project`, which brings a gradient back to the mesh."""
        return self._lift(side, M) if self.maps is None else self.maps[side] @ self._lift(side, M)

    def neglected_cost(self, weight: Callable[[int], Matrix]) -> float:
        """The open loop's cost in modes that are known to be left out, given Q and G QN G'."""
        return 0.0

    def _project(self, side: int, M: Matrix) -> Array:
        return transposed_times(self.bases[side], M)

    def _lift(self, side: int, M: Array) -> Array:
        return self.bases[side] @ M


def rayleigh_error(K: Matrix, left: Array, right: Array, model: Array, rate: float) -> float:
    """The relative error in a cost if left' K right, of the user's own K, is taken to be `model`.

    The columns are the slowest modes, on which the cost depends most: as 1 / stiffness in a
    diffusion, and with the power 1.5 in a structure. Rounding in the entries of K counts too. It
    takes over where a mode's energy is a small difference, as across a tie by a penalty.
    """
    found = left.T @ (K @ right)
    rounding = np.finfo(float).eps * np.sqrt((left**2).T @ (K.multiply(K) @ right**2))
    inverse = np.abs(np.linalg.pinv(model + 1j * rate * np.eye(len(model))))
    return 2 * float(((np.abs(found - model) + rounding) * inverse.T).sum(axis=1).max(initial=0))


def transposed_times(basis: Matrix, M: Matrix) -> Array:
    """basis' M, touching only the rows where M is not zero."""
    if sp.issparse(M):
        product = (M.T @ basis).T
        return product.toarray() if sp.issparse(product) else product
    rows = np.flatnonzero(M.any(axis=1))
    return basis[rows].T @ M[rows] if 4 * len(rows) < len(M) else basis.T @ M


class Space(ABC):
    """The states that given loads reach and given readings observe, resolved level by level.

    A side is None where its weight is not thin. Each level is built once, when it is asked for.
    """

    def __init__(self, dynamics: Dynamics, loads: Array | None, readings: Array | None) -> None:
        self.dynamics = dynamics  # as the user gave it. Subclasses see only what is free to move
        self._free, self._maps, *_ = elimination = eliminate(dynamics)
        if len(elimination.lost):
            raise ValueError(
                f"The penalty that ties coordinate {elimination.lost[0]} to another is so large "
                "that their own stiffness is lost in its digits. Use Lagrange multipliers, or a "
                "penalty of about 1e6 times the largest stiffness."
            )
        for side, (name, columns) in enumerate({"G": loads, "Cz": readings}.items()):
            elimination.warn_if_misread(side, name, columns)
        self._starts: tuple[Any, Any] = self._on_free((loads, readings))
        self._levels: list[Reduction] = []
        self._exhausted = False
        self.lock = threading.RLock()  # starts may run in threads, and all ask for the same level

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "lock": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, lock=threading.RLock())

    @property
    def is_small(self) -> bool:
        return self._free.order <= EXACT_UP_TO

    @property
    def _can_be_whole(self) -> bool:
        return self._free.order <= MAX_WHOLE

    def level(self, index: int, driver: Driver) -> Reduction | None:
        """The model of this fineness, or None if there is none. Hold the `lock`."""
        while len(self._levels) <= index and not self._exhausted:
            self._add_level(driver)
        return self._levels[index] if index < len(self._levels) else None

    def explicit(self) -> Reduction | None:
        """A small plant in the user's own coordinates, or None if not all of those are states."""
        return self._explicit() if self._maps is None else None

    def around(self, reduction: Reduction, devices: Pair, gains: Pair) -> Iterator[Reduction]:
        """Ever finer models of a loop that was found on this one, with (B, C') and (K', L)."""
        devices, gains = self._on_free(devices), self._on_free(gains[::-1])[::-1]
        if not reduction.is_whole or any(M is None for M in self._starts):
            for model in self._around(reduction, devices, gains):
                model.maps, model.error = self._maps, reduction.error
                yield model
        if self._can_be_whole:
            yield reduction if reduction.is_whole else self._checked(self._whole())

    def _on_free(self, columns: tuple[Any, Any]) -> tuple[Any, Any]:
        """Loads and readings over the free states."""
        if (maps := self._maps) is None:
            return columns
        return both(lambda i: None if columns[i] is None else maps[i].T @ columns[i])

    def _add_level(self, driver: Driver) -> None:
        n, index = self._free.order, len(self._levels)
        whole = n <= (EXACT_UP_TO if index else MEDIUM_ORDER)
        is_last = index and len(self._levels[-1].A) >= MAX_ORDER
        found = None if whole or is_last else self._refine(index, driver)
        found = found and self._checked(found)
        if self._can_be_whole and (not found or 2 * len(found.A) > n or found.error > TOLERANCE):
            found = self._checked(self._whole())
        self._exhausted = found is None or found.is_whole
        self._levels += [found] if found else []

    def _checked(self, reduction: Reduction) -> Reduction:
        """The model in the user's coordinates, with its error against the user's matrices."""
        reduction.maps = self._maps
        reduction.error = self._error(reduction)
        return reduction

    @abstractmethod
    def _refine(self, index: int, driver: Driver) -> Reduction | None:
        """The next level, or None if there is no finer one."""

    @abstractmethod
    def _whole(self) -> Reduction:
        """The plant itself, in well-scaled coordinates."""

    @abstractmethod
    def _error(self, reduction: Reduction) -> float:
        """See `rayleigh_error`."""

    @abstractmethod
    def _explicit(self) -> Reduction | None: ...

    @abstractmethod
    def _around(self, reduction: Reduction, devices: Pair, gains: Pair) -> Iterator[Reduction]: ...
