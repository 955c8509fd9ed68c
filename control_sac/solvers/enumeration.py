"""The best choice of candidates, proved by trying them all (see `lqg/catalog.py`)."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..linalg import Array
from ..lqg.catalog import Catalog, Subset
from ..problem.menu import Choice, Menu
from .progress import Progress
from .workers import run_all

MAX_SUBSETS = 2_000_000  # on one side
BLOCK = 2**24  # numbers held at once: 128 MiB
CHUNK = 200  # subsets in one task
AFFORDABLE = 3e11  # operations, about half a minute's worth


class Enumeration:
    """All of a menu's choices, taken in blocks so that memory stays bounded."""

    def __init__(self, catalog: Catalog, menu: Menu, limit: int = MAX_SUBSETS) -> None:
        self._catalog, self._menu = catalog, menu
        self._subsets = [list(islice(menu.subsets(side), limit + 1)) for side in (0, 1)]
        self.is_possible = max(map(len, self._subsets)) <= limit
        self._held = int(len(self._subsets[1]) < len(self._subsets[0]))  # the other side streams
        self._chunk = max(
            1, min(CHUNK, BLOCK // 8 // catalog.feature_size, 10**9 // _work(catalog))
        )
        self._block = max(1, BLOCK // max(catalog.feature_size, self._chunk))
        held, streamed = len(self._subsets[self._held]), len(self._subsets[1 - self._held])
        self._solutions = held + streamed * math.ceil(held / self._block)
        self._pairs = held * streamed

    @classmethod
    def if_affordable(cls, catalog: Catalog, menu: Menu) -> "Enumeration | None":
        """The enumeration, unless it would take long. That is judged by counts, not by a clock."""
        whole = cls(catalog, menu, limit=max(1, int(AFFORDABLE / _work(catalog))))
        work = whole._solutions * _work(catalog) + whole._pairs * (catalog.feature_size / 2 + 50)
        return whole if whole.is_possible and (work <= AFFORDABLE or whole._pairs == 1) else None

    def improvements(
        self, n_jobs: int, progress: Progress
    ) -> Iterator[tuple[float, Choice] | None]:
        """After each chunk, its lowest cost and choice, or None if none of it stabilizes."""
        progress.stage("enumerating", total=self._solutions)
        side, subsets = self._held, self._subsets[self._held]
        for first in range(0, len(subsets), self._block):
            block = subsets[first : first + self._block]
            rows, filled = np.empty((len(block), self._catalog.feature_size)), 0
            for chunk, features in self._features(side, block, n_jobs, progress):
                rows[filled : filled + len(chunk)] = features
                filled += len(chunk)
                yield None
            prices = self._prices(side, block)
            for chunk, features in self._features(
                1 - side, self._subsets[1 - side], n_jobs, progress
            ):
                costs = rows @ features.T
                if self._menu.budget < math.inf:
                    costs[prices[:, None] + self._prices(1 - side, chunk) > self._menu.budget] = (
                        np.inf
                    )
                costs[np.isnan(costs)] = np.inf
                i, j = np.unravel_index(costs.argmin(), costs.shape)
                choice = (chunk[j], block[i]) if side else (block[i], chunk[j])
                yield (float(costs[i, j]), choice) if costs[i, j] < np.inf else None

    def _prices(self, side: int, subsets: list[Subset]) -> Array:
        return np.array([self._menu.offers[side].price(subset) for subset in subsets])

    def _features(
        self, side: int, subsets: list[Subset], n_jobs: int, progress: Progress
    ) -> Iterator[tuple[list[Subset], Array]]:
        chunks = [subsets[i : i + self._chunk] for i in range(0, len(subsets), self._chunk)]
        tasks = [(self._catalog, side, chunk) for chunk in chunks]
        for chunk, features in zip(chunks, run_all(Catalog.features, tasks, n_jobs)):
            progress.advance(len(chunk))
            yield chunk, features


def _work(catalog: Catalog) -> int:
    """One Riccati solution in operations at the pace of its small loops, overhead included."""
    return 2_000_000 + 600 * len(catalog.candidates[0]) ** 3
