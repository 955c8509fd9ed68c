"""A loop's devices, convergence, poles and cases."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator

from .._types import Array
from ..hardware.counting import support
from .axes import BLUE, GRAY, ORANGE, AxesLike, choose_scale, control_plot, read_axes, shortened

MAX_TICKS = 16
MAX_ROWS = 500  # of a heat map, about its height in pixels


class History(Protocol):
    """A design's figures after each iteration."""

    @property
    def total_cost(self) -> Array: ...
    @property
    def lqg_cost(self) -> Array: ...
    @property
    def residual(self) -> Array: ...


class Cases(NamedTuple):
    """The cost of each case, and of them all."""

    names: Sequence[str]
    costs: Array
    cost: float
    worst: bool  # whether that is the largest of theirs, and not the mean


class Poles(NamedTuple):
    """The matrices whose eigenvalues are drawn."""

    open_loop: Array
    regulator: Array
    estimator: Array
    discrete: bool


class HeatMap(NamedTuple):
    """One side's matrix to draw, with a column for each device."""

    M: Array
    tolerance: float
    rows: Sequence[str]
    devices: Sequence[str]
    title: str


def plot_loop(
    loop: Poles,
    maps: tuple[HeatMap, HeatMap],
    history: History | None,
    ax: AxesLike,
    cases: Cases | None = None,
) -> ct.ControlPlot:
    """B, C, the convergence if there is a history, the poles, and in a new figure the cases."""
    compared = cases if cases and len(cases.names) > 1 and ax is None else None
    count = 3 + (history is not None) + (compared is not None)
    axes = read_axes(
        ax, *{3: ((1, 3), (13, 4.2)), 4: ((2, 2), (10, 7.5)), 5: ((2, 3), (15, 7.5))}[count]
    )
    for unused in axes.flat[count:]:
        unused.set_visible(False)
    panels, (actuators, sensors) = axes.ravel(), map(_condensed, maps)
    artists = [
        _heat_map(panels[0], *actuators),
        _heat_map(
            panels[1], sensors.M.T, sensors.tolerance, sensors.devices, sensors.rows, sensors.title
        ),
        *([] if history is None else [_convergence(panels[2], history)]),
        _poles(panels[2 + (history is not None)], loop),
        *([compare_cases(panels[count - 1], compared)] if compared else []),
    ]
    return control_plot(axes, artists + [[]] * (axes.size - count))


def plot_cases(cases: Cases, ax: AxesLike) -> ct.ControlPlot:
    axes = read_axes(ax, (1, 1), (7, 4.5))
    return control_plot(axes, [compare_cases(axes[0, 0], cases)])


def compare_cases(ax: Axes, cases: Cases) -> list[Any]:
    """A bar for each case's cost or, if they are many, for the first and the costliest."""
    costs = cases.costs
    shown = np.union1d([0], np.argsort(-costs, kind="stable")[:MAX_TICKS])
    colors = np.where(shown == costs.argmax(), ORANGE, BLUE)
    bars = ax.barh(range(len(shown)), costs[shown], color=colors)
    names = [cases.names[index] for index in shown]
    ax.set_yticks(range(len(shown)), names, parse_math=False, usetex=False, size="small")
    ax.invert_yaxis()
    line = ax.axvline(
        cases.cost, color=GRAY, linestyle="--", label="worst" if cases.worst else "mean"
    )
    choose_scale(ax, "x", costs)
    of = f" ({len(shown)} of {len(costs)})" * (len(shown) < len(costs))
    ax.set(xlabel="LQG cost", title=f"Cases{of}")
    ax.legend(fontsize="small", loc="best")
    return [*bars, line]


def _condensed(shown: HeatMap) -> HeatMap:
    """A mesh's rows that are in use or, if they are too many, the strongest of each run of them."""
    if len(shown.M) <= MAX_ROWS:
        return shown
    strengths = np.abs(shown.M).max(axis=1, initial=0)
    used = np.flatnonzero(support(strengths, shown.tolerance))
    runs = np.array_split(used, min(len(used), MAX_ROWS)) if len(used) else [np.zeros(1, int)]
    rows = [run[strengths[run].argmax()] for run in runs]
    title = f"{shown.title}, {len(rows)} of {len(shown.M)} states"
    return shown._replace(M=shown.M[rows], rows=[shown.rows[row] for row in rows], title=title)


def _heat_map(
    ax: Axes, M: Array, tolerance: float, rows: Sequence[str], columns: Sequence[str], title: str
) -> list[Any]:
    used = support(M, tolerance)
    ax.set_title(title)
    if not used.any():
        ax.text(0.5, 0.5, "none", transform=ax.transAxes, ha="center", va="center", color=GRAY)
    if not M.size:
        ax.set(xticks=[], yticks=[])
        return []
    limit = np.abs(M).max() or 1.0
    # This map's middle is gray, so a weak link still differs from a blank. An outline in its own
    # color keeps a cell visible when it is thinner than a pixel.
    mesh = ax.pcolormesh(
        np.arange(M.shape[1] + 1) - 0.5,
        np.arange(M.shape[0] + 1) - 0.5,
        np.ma.masked_where(~used, M),
        shading="flat",
        cmap="coolwarm",
        vmin=-limit,
        vmax=limit,
        edgecolors="face" if max(M.shape) > 60 else "white",
        linewidth=1.0,
    )
    below, beside = 0.5 + np.array(M.shape) // 60  # or the frame would hide a thin cell at an end
    ax.set(ylim=(len(M) - 1 + below, -below), xlim=(-beside, M.shape[1] - 1 + beside))
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    _name_ticks(ax.yaxis, rows, np.abs(M * used).max(axis=1))
    crowded = sum(map(len, columns)) > 30
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    _name_ticks(ax.xaxis, columns, np.abs(M * used).max(axis=0), **slant)
    if max(M.shape) <= 8:
        for row, column in np.argwhere(used):
            value = M[row, column]
            color = "white" if abs(value) > 0.7 * limit else "black"
            ax.text(
                column, row, f"{value:.2g}", ha="center", va="center", color=color, size="small"
            )
    return [mesh]


def _name_ticks(axis: Any, labels: Sequence[str], strengths: Array, **style: Any) -> None:
    """Name as many as fit, the strongest first."""
    spacing = 1 if len(labels) <= MAX_TICKS else len(labels) / (MAX_TICKS - 2)
    ticks: list[int] = []
    for index in np.argsort(-strengths, kind="stable"):
        if all(abs(index - other) >= spacing for other in ticks):
            ticks.append(int(index))
    ticks.sort()
    shown = [shortened(labels[index]) for index in ticks]
    axis.set_ticks(ticks, shown, parse_math=False, usetex=False, size="small", **style)


def _convergence(ax: Axes, history: History) -> list[Any]:
    marker = "." if len(history.total_cost) < 40 else ""
    lines = ax.plot(history.total_cost, color=BLUE, marker=marker, label="total cost")
    lines += ax.plot(history.lqg_cost, color=ORANGE, marker=marker, label="LQG cost")
    choose_scale(ax, "y", np.r_[history.total_cost, history.lqg_cost])
    ax.set(xlabel="Iteration", ylabel="Cost", title="Convergence")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5], min_n_ticks=1))
    twin = ax.twinx()
    residual = np.where(history.residual > 0, history.residual, np.nan)
    if np.isfinite(residual).any():
        lines += twin.semilogy(residual, ":", color=GRAY, marker=marker, label="residual")
        twin.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1, 0.4)))
    twin.set_ylabel("Residual", color=GRAY)
    twin.legend(handles=lines, fontsize="small", loc="upper right")
    return lines


def _poles(ax: Axes, loop: Poles) -> list[Any]:
    lines, spectra = [], list[Array]()
    for label, matrix, marker, color in (
        ("open loop", loop.open_loop, "o", GRAY),
        ("regulator", loop.regulator, "x", BLUE),
        ("estimator", loop.estimator, "+", ORANGE),
    ):
        poles: Array = np.linalg.eigvals(matrix)
        spectra.append(poles)
        size = 7 if len(poles) < 50 else 4
        lines += ax.plot(
            poles.real,
            poles.imag,
            marker,
            color=color,
            fillstyle="none",
            markersize=size,
            label=label,
        )
    if loop.discrete:
        angle = np.linspace(0, 2 * np.pi, 200)
        ax.plot(np.cos(angle), np.sin(angle), color=GRAY, linewidth=0.8)
        ax.set_aspect("equal", adjustable="datalim")
    else:
        ax.axvline(0, color=GRAY, linewidth=0.8)
        poles = np.concatenate(spectra)
        rounding = 1e-9 * np.abs(poles).max()
        for axis, parts in ((ax.xaxis, poles.real), (ax.yaxis, poles.imag)):
            sizes = np.abs(parts)[np.abs(parts) > rounding]
            if len(sizes) and sizes.max() > 200 * sizes.min():  # or slow poles would be one blot
                threshold = 10 ** np.floor(np.log10(sizes.min()))
                scale = ax.set_xscale if axis is ax.xaxis else ax.set_yscale
                scale("symlog", linthresh=threshold)
                axis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
        ax.autoscale_view()
        if np.abs(poles.imag).max() <= rounding:
            ax.set_ylim(-1, 1)
    ax.set(xlabel="Real part", ylabel="Imaginary part", title="Poles")
    ax.legend(fontsize="small", loc="upper left" if loop.discrete else "best")
    return lines
