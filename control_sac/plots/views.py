"""Views of a solid that reveal given points, when all that is known of it is a cloud of nodes."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._types import Array

NEAR = 12  # nodes around a point, which tell the way that the surface faces there
SAMPLE = 500  # nodes whose neighbors tell the mesh's spacing


class View(NamedTuple):
    """The solid as seen along one axis, with whatever is in front of `cut` taken away."""

    axis: int
    sign: int  # the side on which the viewer stands
    cut: float | None = None

    @property
    def title(self) -> str:
        name = "xyz"[self.axis]
        if self.cut is not None:
            return f"Section at {name} = {self.cut:.4g}"
        return f"Seen from {'+' if self.sign > 0 else '-'}{name}"

    @property
    def plane(self) -> list[int]:
        """The coordinates that run across the picture, and up it."""
        return [axis for axis in range(3) if axis != self.axis]

    @property
    def is_mirrored(self) -> bool:
        """Whether the first of these rises to the viewer's left."""
        return (self.sign > 0) == (self.axis == 1)


class Solid:
    """Distinct nodes, on the surface of a part or throughout it."""

    def __init__(self, nodes: Array) -> None:
        self.nodes, self._tree = nodes, KDTree(nodes, balanced_tree=False)
        distances = self._tree.query(nodes[:: 1 + len(nodes) // SAMPLE], k=[2, 5])[0]
        # Nodes hide each other within cells so wide that the mesh leaves none of them empty.
        self._cell = 1.3 * float(np.quantile(distances[:, 1], 0.9))
        self._skin = 0.5 * float(np.median(distances[:, 0]))

    def visible(self, view: View, points: Array) -> Array:
        """Which of these points, of the nodes' own, nothing hides."""
        every = np.vstack([points, self.nodes])
        across, heights = every[:, view.plane], view.sign * every[:, view.axis]
        if view.cut is not None:
            heights[heights > view.sign * view.cut + self._skin] = -np.inf
        column, row = ((across - across.min(axis=0)) // self._cell).astype(np.int64).T
        cells = np.unique(column * (row.max() + 1) + row, return_inverse=True)[1]
        front = np.full(cells.max() + 1, -np.inf)
        np.maximum.at(front, cells, heights)
        own, front = heights[: len(points)], front[cells[: len(points)]]
        return (own > -np.inf) & (own >= front - self._skin)

    def views(self, points: Array, most: int) -> list[tuple[View, Array]]:
        """Up to so many views, each with the indices of the points that it shows."""
        found: list[tuple[View, Array]] = []
        for index, point in enumerate(points):
            if len(found) < most and not any(index in shown for _, shown in found):
                view = self._facing(point)
                shown = self.visible(view, points) | (points == point).all(axis=1)
                found.append((view, np.flatnonzero(shown)))
        return found

    def _facing(self, point: Array) -> View:
        """The view that faces the surface at a point most squarely, or else a section."""
        spreads = self.nodes[self._tree.query(point, NEAR)[1]].std(axis=0)
        offsets = self.nodes - point
        for axis in np.argsort(spreads, kind="stable").tolist():
            beside = np.hypot(*offsets[:, View(axis, 1).plane].T)
            in_line = beside < self._cell
            # Every surface slopes by at most the root of 2 against one of the axes.
            allowed = 1.5 * beside[in_line] + self._skin
            for sign in (1, -1) if offsets[:, axis].mean() <= 0 else (-1, 1):
                if (sign * offsets[in_line, axis] <= allowed).all():
                    return View(axis, sign)
        axis = int(np.ptp(self.nodes, axis=0).argmin())
        return View(axis, -1 if axis == 1 else 1, float(point[axis]))
