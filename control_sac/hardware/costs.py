"""Convex prices on hardware."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike

from .._arguments import as_array, as_choice, summary
from .._types import Array
from ..linalg import small
from .box import Box
from .counting import NEGLIGIBLE
from .forms import Entries, Factors, Form
from .interfaces import ClosedForm, Cost, Expressible, Traits
from .layout import Layout


class _Weighted(Cost, Expressible):
    # Residuals are in units of gamma times this: 1, or the nearest weight if all lie to one side.
    _unit = 1.0

    def __init__(self, weights: ArrayLike = 1) -> None:
        self._weights = as_array(weights, f"{type(self).__name__}'s weights")
        if not self._weights.size or (self._weights < 0).any():
            raise ValueError(f"{type(self).__name__}'s weights must be zero or positive numbers.")
        self._keep_labels(_Weighted, weights=weights)

    def __repr__(self) -> str:
        plain = (self._weights == 1).all()
        return f"{type(self).__name__}({'' if plain else f'weights={summary(self._weights)}'})"

    def _arrays(self) -> list[Array]:
        return [self._weights]

    def _placed(self, layout: Layout) -> Any:
        return self._priced(layout.spread(self._weights, f"{type(self).__name__}'s weights"))

    def _scaled(self, factor: float) -> Cost:
        return self._priced(factor * self._weights)

    def _priced(self, weights: Array) -> Any:
        other, positive = self._with_entry_weights(weights), weights[weights > 0]
        other._unit = min(max(1.0, positive.min()), positive.max()) if positive.size else 1.0
        return other

    def _blocks_of_entries(self) -> Array | None:
        return np.arange(self._weights.size).reshape(self._weights.shape)

    def _unpriced(self) -> Array:
        return self._weights == 0

    def _entry_weights(self) -> Array:
        return self._weights

    def _with_entry_weights(self, weights: Array) -> Any:
        other = copy.copy(self)
        other._weights = weights
        return other


class L1Norm(_Weighted, ClosedForm):
    """The sum of weighted magnitudes, which leaves few links between devices and states.

    Parameters
    ----------
    weights : array_like, optional
        A price for each entry, broadcast over the matrix.

    Raises
    ------
    ValueError
        If a weight is negative.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.L1Norm().prox([[3.0, 0.5]], step=1)
    array([[2., 0.]])
    """

    _traits = Traits(entrywise=True, by_device=True, homogeneous=True)

    def value(self, M: ArrayLike) -> float:
        """The cost of the matrix M."""
        return float(np.add.reduce(self._weights * np.abs(M), None))

    def prox(self, M: ArrayLike, step: float) -> Array:
        """Soft thresholding (the paper's Lemma 1)."""
        threshold = step * self._weights
        return M - np.minimum(np.maximum(M, -threshold), threshold)

    def _form(self, M: Array, box: Box, gamma: float) -> Form:
        return Entries(M, box, gamma * self._weights, None)

    def _stationarity(
        self, M: Array, pull: Array, box: Box, negligible: float
    ) -> tuple[float, Array]:
        """Corollary 1: the pull is weight * sign(M) on a link, and within the weight elsewhere."""
        within = np.minimum(np.abs(pull), self._weights)
        excess = pull - np.where(M, np.copysign(self._weights, M), np.copysign(within, pull))
        absorbed = box.absorb(M, excess)
        return np.maximum.reduce(np.abs(excess - absorbed), None) / self._unit, absorbed

    def _expression(self, cp: Any, M: Any) -> Any:
        return cp.sum(cp.multiply(self._weights, cp.abs(M)))


class SquaredNorm(_Weighted, ClosedForm):
    """The sum of weighted squares, which keeps gains low.

    Parameters
    ----------
    weights : array_like, optional
        A price for each entry, broadcast over the matrix.

    Raises
    ------
    ValueError
        If a weight is negative.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.SquaredNorm([[1, 2]]).value([[3, 1]])
    11.0
    """

    _traits = Traits(entrywise=True, by_device=True, smooth=True)

    def value(self, M: ArrayLike) -> float:
        """The cost of the matrix M."""
        return float(np.add.reduce(self._weights * np.square(M), None))

    def prox(self, M: ArrayLike, step: float) -> Array:
        """Shrinking by a factor (the paper's Lemma 5)."""
        return np.asarray(M) / (1 + 2 * step * self._weights)

    def _form(self, M: Array, box: Box, gamma: float) -> Form:
        return Entries(M, box, None, gamma * self._weights)

    def _stationarity(
        self, M: Array, pull: Array, box: Box, negligible: float
    ) -> tuple[float, Array]:
        """Corollary 3: the pull is 2 * weight * M."""
        slope = 2 * self._weights * M
        excess = pull - slope
        absorbed = box.absorb(M, excess)
        excess -= absorbed
        # Relative to the slope or, as M vanishes, to that of hardware whose cost is negligible.
        scale = max(small.norm(slope), 2 * math.sqrt(negligible * self._unit))
        return small.norm(excess) / (scale or 1.0), absorbed

    def _expression(self, cp: Any, M: Any) -> Any:
        return cp.sum_squares(cp.multiply(np.sqrt(self._weights), M))


class NuclearNorm(Cost, ClosedForm, Expressible):
    """The sum of singular values, which leaves few independent devices.

    `LQGDesign.reduced` then gives the same loop with only that many.

    Examples
    --------
    >>> import control_sac as sac
    >>> round(sac.NuclearNorm().value([[3, 4], [0, 0]]), 6)
    5.0
    """

    _traits = Traits(homogeneous=True, low_rank=True)
    _weight = 1.0

    def __repr__(self) -> str:
        return "NuclearNorm()"

    def value(self, M: ArrayLike) -> float:
        """The cost of the matrix M."""
        return self._weight * math.fsum(small.singular_values(np.asarray(M)).tolist())

    def prox(self, M: ArrayLike, step: float) -> Array:
        """Singular value thresholding (the paper's Lemma 4)."""
        U, s, Vt = small.svd(np.asarray(M))
        return (U * np.maximum(s - step * self._weight, 0)) @ Vt

    def _form(self, M: Array, box: Box, gamma: float) -> Form | None:
        return Factors(M, gamma * self._weight) if box.is_everything else None

    def _stationarity(
        self, M: Array, pull: Array, box: Box, negligible: float
    ) -> tuple[float, Array] | None:
        """Corollary 2: for M = U S V', the pull is U V' plus an orthogonal part of norm <= 1."""
        if not box.is_everything:
            return None
        U, s, Vt = small.svd(M)
        rank = np.count_nonzero(s > NEGLIGIBLE * s[0])
        U, Vt = U[:, :rank], Vt[:rank]
        excess = pull / self._weight - U.dot(Vt)
        residual = 0.0
        if rank < len(s):
            outside = excess - U.dot(U.T.dot(excess))
            outside -= outside.dot(Vt.T).dot(Vt)
            excess -= outside
            if np.vdot(outside, outside) > 1:
                residual = small.singular_values(outside)[0] - 1
        return max(residual, small.singular_values(excess)[0]), np.zeros(M.shape)

    def _expression(self, cp: Any, M: Any) -> Any:
        return self._weight * cp.normNuc(M)

    def _scaled(self, factor: float) -> Cost:
        other = copy.copy(self)
        other._weight = factor * self._weight
        return other


class GroupNorm(_Weighted):
    """The sum of the 2-norms of blocks, which removes whole blocks.

    Parameters
    ----------
    groups : {"devices", "states"} or array_like
        A block for each device, a block for each state, or an integer label for each entry.
        Outside a design, `value` and `prox` read their matrix as a B.
    weights : array_like, optional
        A price for each block, in the order of the devices, the states or the sorted labels.

    Raises
    ------
    ValueError
        If a weight is negative, or a label is not a whole number.

    Examples
    --------
    >>> import control_sac as sac
    >>> sac.GroupNorm("devices").value([[3, 0], [4, 1]])
    6.0
    """

    def __init__(self, groups: str | ArrayLike, weights: ArrayLike = 1) -> None:
        super().__init__(weights)
        self._groups: str | Array
        if isinstance(groups, str):
            self._groups = as_choice(groups, ("devices", "states"), "GroupNorm's groups")
        else:
            self._groups = as_array(groups, "GroupNorm's groups")
            if (self._groups % 1).any():
                raise ValueError(
                    "GroupNorm's groups must be whole numbers: a label for each entry."
                )
        named = self._groups if isinstance(groups, str) else groups
        self._keep_labels(GroupNorm, groups=named, weights=weights)
        self._labels: Array | None = None  # 0, 1, ... for each entry, once placed
        by_device = isinstance(self._groups, str) and self._groups == "devices"
        self._traits = Traits(by_device=by_device, homogeneous=True, keeps_signs=True)

    def __repr__(self) -> str:
        groups = repr(self._groups) if isinstance(self._groups, str) else summary(self._groups)
        weights = "" if (self._weights == 1).all() else f", weights={summary(self._weights)}"
        return f"GroupNorm({groups}{weights})"

    def value(self, M: ArrayLike) -> float:
        """The cost of the matrix M."""
        _, weights, norms = self._blocks(np.asarray(M, dtype=float))
        return float(weights @ norms)

    def prox(self, M: ArrayLike, step: float) -> Array:
        """Soft thresholding of each block's norm."""
        M = np.asarray(M, dtype=float)
        labels, weights, norms = self._blocks(M)
        return M * (np.maximum(norms - step * weights, 0) / np.maximum(norms, 1e-300))[labels]

    def _blocks(self, M: Array) -> tuple[Array, Array, Array]:
        """Each entry's block, and each block's weight and norm."""
        if self._labels is None:
            return self._placed(Layout(0, *M.shape))._blocks(M)
        squares = np.bincount(self._labels.ravel(), np.square(M).ravel())
        return self._labels, self._weights, np.sqrt(squares)

    def _arrays(self) -> list[Array]:
        return [] if isinstance(self._groups, str) else [self._groups]

    def _placed(self, layout: Layout) -> GroupNorm:
        placed, shape = copy.copy(self), layout.shape
        if isinstance(self._groups, str):
            placed._labels = np.indices(shape)[layout.device_axis ^ (self._groups == "states")]
        else:
            labels = layout.spread(self._groups, "GroupNorm's groups")
            placed._labels = np.unique(labels, return_inverse=True)[1].reshape(shape)
        count = placed._labels.max() + 1
        if self._weights.size not in (1, count):
            raise ControlDimension(
                f"GroupNorm has {self._weights.size} weights for {count} groups. Give one for each."
            )
        placed._weights = np.broadcast_to(self._weights.ravel(), count)
        return placed

    def _unpriced(self) -> Array:
        return self._weights[self._labels] == 0

    def _blocks_of_entries(self) -> Array | None:
        return self._labels

    def _expression(self, cp: Any, M: Any) -> Any:
        blocks = [
            np.asarray(self._labels == label).nonzero() for label in range(len(self._weights))
        ]
        return sum(w * cp.norm(M[b], 2) for w, b in zip(self._weights, blocks))


SCENARIOS: dict[str, type[Cost]] = {
    "sparse": L1Norm,
    "low_rank": NuclearNorm,
    "structured": SquaredNorm,
    "spc": L1Norm,
    "lpc": NuclearNorm,
    "scc": SquaredNorm,
}
