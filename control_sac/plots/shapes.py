"""The gains of a design's devices, drawn over the part in one to three dimensions."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from .._types import WORDS, Array
from ..hardware.counting import support
from . import maps
from .axes import GRAY, AxesLike, shortened
from .loop import HeatMap

MAX_SHOWN = 8  # devices of one side, the strongest
MAX_MARKED = 3  # links of a device, as many as a report names


def plot_shapes(sides: dict[int, tuple[HeatMap, Array]], ax: AxesLike) -> ct.ControlPlot:
    """Each side's matrix over its positions: one panel for a line, or else one for each device."""
    panels: list[maps.Panel] = []
    for side, (shown, positions) in sides.items():
        used = support(shown.M, shown.tolerance)
        gains, devices = shown.M * used, np.flatnonzero(used.any(axis=0))
        strengths = np.linalg.norm(gains[:, devices], axis=0)
        kept = np.sort(devices[np.argsort(-strengths, kind="stable")[:MAX_SHOWN]])
        kind = WORDS[side].device.capitalize()
        among = f" ({len(kept)} strongest of {len(devices)})" * (len(kept) < len(devices))
        if len(maps.spanned(positions)) == 1:
            labels = [shown.devices[index] for index in kept]
            title = f"{kind}s{among if len(kept) else ': none'}"
            panels.append(_Line(positions, gains[:, kept], labels, title))
            continue
        for index in kept.tolist():
            links = np.flatnonzero(own := gains[:, index])
            is_local = len(links) <= min(MAX_MARKED, len(own) / 4)
            marked = links if is_local else np.abs(own).argmax(keepdims=True)
            labels = [f"{shown.rows[row]}: {own[row]:.2g}" for row in marked.tolist()]
            title = f"{kind} {shortened(shown.devices[index])}{among}"
            field = maps.Field(positions, own, marked, labels, title, "Gain", is_signed=True)
            panels.append(maps.FieldPanel(field))
        if not len(kept):
            nothing = maps.Field(
                positions, np.zeros(len(gains)), kept, (), f"{kind}s: none", "Gain", True
            )
            panels.append(maps.FieldPanel(nothing))
    return maps.plot_panels(panels, ax)


class _Line:
    """See `maps.Panel`. A spread-out device is a curve, and one with few links has stems."""

    in_space, views = False, ()

    def __init__(self, positions: Array, gains: Array, labels: Sequence[str], title: str) -> None:
        self._axis = maps.spanned(positions)
        self._x, self._gains, self._labels = positions[:, self._axis[0]], gains, labels
        self.title = title

    def draw(self, ax: Any) -> list[Any]:
        # Rows that share a place, as a mass's position and velocity do, go on curves of their own.
        order = np.argsort(self._x, kind="stable")
        x, lines = self._x[order], []
        layers = np.arange(len(x)) - np.searchsorted(x, x)
        ax.axhline(0, color=GRAY, linewidth=0.8)
        for number, (gains, label) in enumerate(zip(self._gains[order].T, self._labels)):
            links, style = gains != 0, {"color": f"C{number}", "label": shortened(label)}
            for layer in np.unique(layers[links]):
                rows, dashes = layers == layer, ("-", "--", ":", "-.")[layer % 4]
                if 2 * links[rows].sum() > rows.sum():
                    dots = "." * bool(rows.sum() <= 40)
                    lines += ax.plot(x[rows], gains[rows], ls=dashes, marker=dots, **style)
                else:
                    rows &= links
                    ax.vlines(x[rows], 0, gains[rows], style["color"], dashes)
                    lines += ax.plot(x[rows], gains[rows], "o", **style)
                style["label"] = "_nolegend_"
        ax.update_datalim([(x[0], 0), (x[-1], 0)])
        ax.autoscale_view()
        maps.label_axes(ax, self._axis, self.title)
        ax.set_ylabel("Gain")
        ax.grid(True, alpha=0.3)
        for text in ax.legend(fontsize="small").get_texts() if lines else ():
            text.update(maps.TEXT)
        return lines
