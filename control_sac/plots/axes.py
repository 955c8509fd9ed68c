"""What all the pictures share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._types import Array

AxesLike: TypeAlias = Axes | Sequence[Axes] | Array | None
MAX_LABEL = 20  # characters
BLUE, ORANGE, GRAY = "tab:blue", "tab:orange", "0.35"


def read_axes(ax: AxesLike, shape: tuple[int, int], size: tuple[float, float]) -> Array:
    if ax is None:
        # ControlPlot.set_plot_title calls tight_layout, which a constrained layout refuses.
        return plt.subplots(*shape, figsize=size, layout="tight", squeeze=False)[1]
    axes, count = np.atleast_2d(np.array(ax, dtype=object)), shape[0] * shape[1]
    if axes.size != count or not all(isinstance(item, Axes) for item in axes.flat):
        raise ValueError(f"ax must hold {count} Axes, as from plt.subplots{shape}, or be left out.")
    return axes


def control_plot(axes: Array, artists: list[list[Any]]) -> ct.ControlPlot:
    lines, legends = np.empty((2, *axes.shape), dtype=object)
    for index, own in zip(np.ndindex(axes.shape), artists):
        lines[index] = own
        legends[index] = own[-1].axes.get_legend() if own else None  # it may be on a twin axis
    return ct.ControlPlot(lines, axes, axes.flat[0].get_figure(), legend=legends)


def choose_scale(ax: Axes, axis: str, values: Array) -> None:
    """Logarithmic for values that span decades, with room for a zero among them."""
    positive = values[values > 0]
    if len(positive) and positive.max() > 30 * positive.min():
        if len(positive) == len(values):
            ax.set(**{f"{axis}scale": "log"})
        else:
            threshold = 10 ** np.floor(np.log10(positive.min()))
            getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold)
            ax.autoscale_view()


def shortened(label: str) -> str:
    return label if len(label) <= MAX_LABEL else f"{label[:9]}\u2026{label[-10:]}"
