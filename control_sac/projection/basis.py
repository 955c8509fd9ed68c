"""A growing basis of a mesh's states."""

import numpy as np

from .._types import Array, Matrix


class Basis:
    """Columns U that are orthonormal in a sparse metric, with room to grow."""

    def __init__(self, metric: Matrix, seed: Array | None = None) -> None:
        self.metric, self._size = metric, 0
        self._room = np.empty((metric.shape[0], 0), order="F")
        if seed is not None:
            self._append(seed)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_room": self.columns}

    def __len__(self) -> int:
        return self._size

    @property
    def columns(self) -> Array:
        return self._room[:, : self._size]

    def _append(self, block: Array) -> None:
        size = self._size + block.shape[1]
        if size > self._room.shape[1]:  # what is not yet written takes no memory
            old, self._room = self.columns, np.empty((len(block), 4 * size), order="F")
            self._room[:, : self._size] = old
        self._room[:, self._size : size], self._size = block, size

    def dot(self, M: Array) -> Array:
        """U'M."""
        return self.columns.T @ M

    def times(self, coefficients: Array) -> Array:
        return self.columns @ coefficients

    def extend(self, block: Array, most: int | None = None) -> None:
        """Add the block's new directions: those of its `most` newest columns, or of all."""
        if not block.size:
            return
        weighted = self.metric @ block
        sizes = np.einsum("ij,ij->j", block, weighted)
        # Gram and Schmidt's method, twice. A Gram matrix resolves only half the digits.
        new = self._normalized(self._less_known(block, weighted), 1e-22 * sizes, most)
        self._append(self._normalized(self._less_known(new, self.metric @ new), 0.1, most))

    def _less_known(self, block: Array, weighted: Array) -> Array:
        return block - self.times(self.dot(weighted)) if len(self) else block

    def _normalized(self, block: Array, least: Array | float, most: int | None) -> Array:
        """An orthonormal basis of the columns whose squared norms are above the least."""
        gram = block.T @ (self.metric @ block)
        kept = np.flatnonzero(gram.diagonal() > least)
        kept = kept[np.argsort(-(gram.diagonal() / least)[kept], kind="stable")[:most]]
        sizes = np.sqrt(gram.diagonal()[kept])
        squares, axes = np.linalg.eigh(gram[np.ix_(kept, kept)] / sizes / sizes[:, None])
        mix = np.zeros((len(gram), np.count_nonzero(sound := squares > 1e-12)))
        mix[kept] = axes[:, sound] / np.sqrt(squares[sound]) / sizes[:, None]
        return block @ mix

    def projected(self, M: Matrix, known: Array, symmetric: bool) -> Array:
        """U'MU, of which the leading block is known."""
        old, small = len(known), np.pad(known, (0, len(self) - len(known)))
        for first in range(old, len(self), 32):  # a few at a time, as SciPy copies them twice
            new, part = self.columns[:, first : first + 32], slice(first, first + 32)
            small[:, part] = self.dot(M @ new)
            small[part] = small[:, part].T if symmetric else self.dot(M.T @ new).T
        return small
