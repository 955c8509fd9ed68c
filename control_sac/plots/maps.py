"""Maps of a quantity over the part, in one to three dimensions."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke
from scipy.spatial import KDTree

from .._types import Array
from .axes import AxesLike, control_plot, read_axes, shortened
from .views import Solid, View

FEW = 300  # places. Up to so many are drawn as dots, and more as a surface
PIXELS = 150_000  # of such a surface, about as many as its panel has
CELLS = 4000  # dots in space. More would be slow to turn
MAX_NAMED = 12  # chosen devices
MAX_VIEWS = 4  # of a solid, below its picture in space
WIDTH, HEIGHT, VIEW_HEIGHT = 6.2, 4.6, 3.0  # of a panel, in inches
SPAN = 220  # typographic points that the longest side of a part in space takes, about
CHOSEN = "tab:red"
STAR = {"marker": "*", "markersize": 15, "color": CHOSEN, "markeredgecolor": "white", "ls": ""}
TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
DOTS: dict[str, Any] = {"marker": "o", "linewidths": 0}
ABOVE = {"zorder": 10, "in_layout": False}  # for marks and names, which may overhang the panel


class Field(NamedTuple):
    """A value at each place: what one more device would save there, or one device's gain."""

    positions: Array  # a row for each place
    values: Array
    chosen: Array  # the places to mark
    labels: Sequence[str]  # of those
    title: str
    quantity: str
    is_signed: bool = False


def spanned(positions: Array) -> Array:
    """The coordinates that vary. A plate that is given in space is drawn flat."""
    extents = np.ptp(positions, axis=0)
    varying = np.flatnonzero(extents > 1e-9 * extents.max())
    return varying if len(varying) else np.arange(1)


class Panel(Protocol):
    """What is drawn in one Axes and, on a solid, in the `views` below it."""

    title: str
    in_space: bool

    @property
    def views(self) -> Sequence[Callable[[Axes], list[Any]]]: ...

    def draw(self, ax: Any) -> list[Any]: ...


class FieldPanel:
    """See `Panel`. The views of a solid reveal the marked places."""

    def __init__(self, own: Field) -> None:
        self._own, self.title, self._spanned = own, own.title, spanned(own.positions)
        self._points, self._quantity = own.positions[:, self._spanned], own.quantity
        self.in_space, self._marks = self._points.shape[1] == 3, self._points[own.chosen]
        # A chosen device's benefit is what its loss would cost, which is on another scale.
        shown = np.isfinite(own.values)
        shown[own.chosen] = own.is_signed
        places = self._points[shown]
        self._places, self._shares = _highest(places, places, own.values[shown])
        limit = (
            np.abs(self._shares).max(initial=0) if own.is_signed else self._shares.max(initial=0)
        )
        self._scale = Normalize(-(limit or 1) * own.is_signed, limit or 1)
        self._views: list[tuple[View, Array]] = []
        if self.in_space and len(self._places) > FEW:
            self._solid = Solid(np.vstack([self._places, self._marks]))
            self._views = self._solid.views(self._marks, MAX_VIEWS)

    @property
    def views(self) -> Sequence[Callable[[Axes], list[Any]]]:
        return [partial(self._draw_view, *view) for view in self._views]

    def draw(self, ax: Any) -> list[Any]:
        own, points, marks = self._own, self._points, self._marks
        places, shares = self._places, self._shares
        label_axes(ax, self._spanned, own.title)
        if points.shape[1] == 1:
            artists = ax.plot(places[:, 0], shares, ls="-", marker="." * (len(shares) <= FEW))
            ax.set_ylabel(self._quantity, **TEXT)
            ax.grid(True, alpha=0.3)
            marks = np.column_stack([marks, np.zeros(len(marks))])
        else:
            artists = [(_cloud if self.in_space else _surface)(ax, places, shares, self._scale)]
            _set_proportions(ax, np.ptp(points, axis=0))
            pad = 0.13 if self.in_space else 0.04  # clear of the z axis's labels
            bar = ax.figure.colorbar(artists[0], ax=ax, shrink=0.85, pad=pad)
            bar.set_label(self._quantity, **TEXT)
        labels = self._turn(ax) if self._views else [*map(shortened, own.labels)]
        return [*artists, *_mark(ax, marks, labels, points)]

    def _turn(self, ax: Any) -> list[str]:
        """Look from a corner that faces the devices. Their labels then say which are hidden."""
        usual = np.array([1, -1, 1])
        faces = {view[:2] for view, _ in self._views}
        behind = [(k, -sign) in faces and (k, sign) not in faces for k, sign in enumerate(usual)]
        corner = np.where(behind, -usual, usual)
        ax.view_init(28 * corner[2], np.degrees(np.arctan2(1.7 * corner[1], corner[0])))
        notes = dict.fromkeys(range(len(self._marks)), "")
        for view, shown in self._views[::-1]:
            note = "" if view.sign == corner[view.axis] else " (behind)"
            notes |= dict.fromkeys(shown.tolist(), note if view.cut is None else " (inside)")
        return [shortened(label) + notes[k] for k, label in enumerate(self._own.labels)]

    def _draw_view(self, view: View, shown: Array, ax: Axes) -> list[Any]:
        seen, points = self._solid.visible(view, self._places), self._points[:, view.plane]
        places = self._places[seen][:, view.plane]
        field = _surface(ax, *_highest(places, places, self._shares[seen]), self._scale, few=10)
        label_axes(ax, view.plane, view.title)
        _set_proportions(ax, np.ptp(points, axis=0))
        ax.update_datalim([points.min(axis=0), points.max(axis=0)])
        labels = [shortened(self._own.labels[index]) for index in shown]
        stars = _mark(ax, self._marks[shown][:, view.plane], labels, points, view.is_mirrored)
        ax.xaxis.set_inverted(view.is_mirrored)
        return [field, *stars]


def plot_panels(panels: Sequence[Panel], ax: AxesLike) -> ct.ControlPlot:
    """The panels in rows of up to three. In a new figure, a solid's views go below it."""
    if ax is None:
        columns = 2 if len(panels) == 4 else min(len(panels), 3)
        depth = 1 + max(len(panel.views) for panel in panels)
        heights = ([HEIGHT] + [VIEW_HEIGHT] * (depth - 1)) * -(-len(panels) // columns)
        figure = plt.figure(figsize=(WIDTH * columns, sum(heights)), layout="tight")
        grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
        axes, drawings = np.empty((len(heights), columns), dtype=object), []
        for row, column in np.ndindex(axes.shape):
            index, level = row // depth * columns + column, row % depth
            own = [panels[index].draw, *panels[index].views] if index < len(panels) else []
            drawings.append(own[level] if level < len(own) else None)
            kind = "3d" if own and not level and panels[index].in_space else None
            axes[row, column] = figure.add_subplot(
                grid[row, column], projection=kind, visible=level < len(own)
            )
    else:
        axes, drawings = read_axes(ax, (1, len(panels)), (0, 0)), [x.draw for x in panels]
        for given, panel in zip(axes.flat, panels):
            if (given.name == "3d") != panel.in_space:
                raise ValueError(
                    f"The Axes in ax for the panel {panel.title!r} must be made "
                    f"{'with' if panel.in_space else 'without'} projection='3d'."
                )
    artists: list[list[Any]] = [draw(own) if draw else [] for draw, own in zip(drawings, axes.flat)]
    return control_plot(axes, artists)


def _colors(scale: Normalize) -> str:
    return "coolwarm" if scale.vmin else "viridis"


def label_axes(ax: Any, coordinates: Iterable[int], title: str) -> None:
    ax.set_title(title, **TEXT)
    for axis, coordinate in zip("xyz", coordinates):
        getattr(ax, f"set_{axis}label")("xyz"[coordinate], **TEXT)


def _mark(
    ax: Any, marks: Array, labels: Sequence[str], points: Array, mirrored: bool = False
) -> list[Any]:
    if len(marks) <= MAX_NAMED:
        _name(ax, marks, labels, points, mirrored)
    return list(ax.plot(*marks.T, **STAR, **ABOVE, clip_on=False))


def _highest(keys: Array, points: Array, shares: Array) -> tuple[Array, Array]:
    """Of the candidates that share a row of keys, as a node's directions do, the largest."""
    order = np.lexsort((-np.abs(shares), *keys.T[::-1]))
    first = np.ones(len(order), dtype=bool)
    first[1:] = np.diff(keys[order], axis=0).any(axis=1)
    return points[order[first]], shares[order[first]]


def _surface(ax: Axes, points: Array, shares: Array, scale: Normalize, few: int = FEW) -> Any:
    """Each pixel takes its nearest node's color, unless it lies in a hole or outside the part."""
    extents = np.ptp(points, axis=0) if len(points) > few else np.zeros(2)
    if not extents.all():
        return ax.scatter(
            points[:, 0], points[:, 1], c=shares, s=70, norm=scale, cmap=_colors(scale), **DOTS
        )
    low, high = points.min(axis=0), points.max(axis=0)
    aspect = np.clip(extents[0] / extents[1], 0.1, 10)
    counts = np.sqrt(PIXELS * np.array([aspect, 1 / aspect])).astype(int)
    pixels = np.stack(np.meshgrid(*map(np.linspace, low, high, counts)), axis=-1)
    tree = KDTree(points, balanced_tree=False)
    distances, nearest = tree.query(pixels)
    # The mesh may be graded, so a node covers a radius in proportion to the distance of its own
    # neighbors. The eighth is taken, since the first few may all lie along one line.
    used, inverse = np.unique(nearest, return_inverse=True)
    radii = 0.55 * tree.query(points[used], k=[9])[0][inverse.reshape(nearest.shape), 0]
    image = np.ma.masked_where(distances > radii, shares[nearest])
    box = low[0], high[0], low[1], high[1]
    ax.use_sticky_edges = False
    ax.margins(0.03)
    return ax.imshow(
        image,
        _colors(scale),
        scale,
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=box,
    )


def _cloud(ax: Any, points: Array, shares: Array, scale: Normalize) -> Any:
    """The best node of each cell of a grid. Many are drawn so large that they hide those behind."""
    extent = np.ptp(points, axis=0).max() if len(points) else 1.0
    cell, nodes = extent / 60, (points, shares)
    while len(points) > CELLS:
        cells = ((nodes[0] - nodes[0].min(axis=0)) / cell).astype(int) @ [1, 64, 64**2]
        points, shares = _highest(cells[:, None], *nodes)
        cell *= max(1.1, (len(points) / CELLS) ** (1 / 3))
    sizes = 12 + 160 * (shares / (scale.vmax or 1)) ** 2
    if len(points) > FEW:
        gap = np.quantile(KDTree(points).query(points, k=[5])[0], 0.75)
        sizes = np.full(len(points), (SPAN * gap / extent) ** 2)
    ax.computed_zorder = False  # or the chosen devices would be hidden among the dots
    return ax.scatter(
        *points.T, c=shares, s=sizes, norm=scale, cmap=_colors(scale), depthshade=False, **DOTS
    )


def _set_proportions(ax: Any, extents: Array) -> None:
    """True to scale, except that a thin part is stretched until it can be read."""
    shown = extents.clip(extents.max() / 5)
    if len(extents) == 3:
        ax.set_box_aspect(shown, zoom=0.95)
        ax.locator_params(nbins=4)
    else:
        ax.set_aspect((shown[1] / extents[1]) / (shown[0] / extents[0]))


def _name(ax: Any, marks: Array, labels: Sequence[str], points: Array, mirrored: bool) -> None:
    """Labels point to the middle of the part, and each takes a line that its neighbors have not."""
    style = {"size": "small", "color": "black", **TEXT, **ABOVE}
    style["path_effects"] = [withStroke(linewidth=2.5, foreground="white")]
    low, extents = points.min(axis=0), np.ptp(points, axis=0)
    relative = (marks[:, : len(low)] - low) / np.where(extents > 0, extents, 1)
    for place, (mark, text) in enumerate(zip(marks, labels)):
        crowd = int((np.abs(relative[:place] - relative[place]).max(axis=1) < 0.15).sum())
        if len(mark) == 3:
            ax.text(*mark, "\n" * 2 * crowd + f"   {text}", va="center", **style)
        else:
            right = (relative[place, 0] > 0.5) != mirrored
            high = len(low) == 2 and relative[place, 1] > 0.5
            offset = -8 if right else 8, (9 + 11 * crowd) * (-1 if high else 1)
            alignment = {"ha": "right" if right else "left", "va": "center"}
            ax.annotate(text, mark, offset, textcoords="offset points", **alignment, **style)
