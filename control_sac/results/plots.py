"""Pictures of designs and of trade-off curves."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation, MaxNLocator

from .._types import Array
from ..hardware.counting import support
from .cases import Cases
from .records import History
from .solution import Loop

AxesLike: TypeAlias = Axes | Sequence[Axes] | Array | None
MAX_TICKS = 16
MAX_ROWS = 500  # of a heat map, about its height in pixels
MAX_LABEL = 20  # characters
BLUE, ORANGE, GRAY = "tab:blue", "tab:orange", "0.35"


class HeatMap(NamedTuple):
    """One side's matrix to draw, with a column for each device."""

    M: Array
    tolerance: float
    rows: Sequence[str]
    devices: Sequence[str]
    title: str


def plot_loop(
    loop: Loop,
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
    _scale(ax, "x", costs)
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


def plot_tradeoff(
    gammas: Array,
    lqg_cost: Array,
    configuration_cost: Array,
    counts: Array,
    counted: str,
    ax: AxesLike,
) -> ct.ControlPlot:
    """LQG cost against configuration cost, and the latter beside a count against gamma."""
    axes = read_axes(ax, (1, 2), (10, 4))
    curve, sweep = axes.ravel()
    lines = curve.plot(configuration_cost, lqg_cost, "o-", color=BLUE, markersize=4)
    curve.set(xlabel="Configuration cost", ylabel="LQG cost", title="What hardware buys")
    ends = (-1, (8, -3), "left"), (0, (0, -15), "right")
    for index, offset, side in ends[: len(gammas)]:
        place = configuration_cost[index], lqg_cost[index]
        label = rf"$\gamma$ = {gammas[index]:.2g}"
        curve.annotate(
            label, place, offset, textcoords="offset points", ha=side, color=GRAY, parse_math=True
        )
    _scale(curve, "x", configuration_cost)
    _scale(curve, "y", lqg_cost)
    curve.margins(y=0.1)  # room for the label under the last point

    price = sweep.semilogx(gammas, configuration_cost, "o-", color=BLUE, markersize=4)
    sweep.set_title("What a price leaves")
    sweep.set_xlabel(r"Price $\gamma$", parse_math=True)
    sweep.set_ylabel("Configuration cost", color=BLUE)
    _scale(sweep, "y", configuration_cost)
    twin = sweep.twinx()
    price += twin.plot(gammas, counts, "s--", color=ORANGE, markersize=4, drawstyle="steps-mid")
    twin.set_ylabel(counted, color=ORANGE)
    twin.set_ylim(-0.05 * max(counts.max(), 1), 1.1 * max(counts.max(), 1))
    twin.yaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in (curve, sweep):
        panel.grid(alpha=0.3)
    return control_plot(axes, [lines, price])


def plot_frontier(
    prices: Array, figures: Array, steps: list[str], quantity: str, goal: float | None, ax: AxesLike
) -> ct.ControlPlot:
    """A staircase of what money buys. The steps that gain most are numbered, and named in a key."""
    axes = read_axes(ax, (1, 1), (8.5, 4.5))
    panel = axes.item()
    lines = panel.plot(prices, figures, "o-", color=BLUE, markersize=4, drawstyle="steps-post")
    panel.set(xlabel="Price", ylabel=quantity[0].upper() + quantity[1:], title="What money buys")
    _scale(panel, "y", figures)
    gains = np.r_[np.inf, figures[:-1] / figures[1:].clip(1e-300)]
    named = np.sort(np.argsort(-gains, kind="stable")[:14])  # as many as the key has room for
    key = []
    for number, index in enumerate(named, 1):
        place = prices[index], figures[index]
        panel.annotate(str(number), place, (4, 4), textcoords="offset points", color=GRAY)
        key.append(textwrap.fill(f"{number}: {steps[index]}", 40, subsequent_indent="    "))
    handles = [Line2D([], [], linestyle="")] * len(key)
    legend = panel.legend(
        handles, key, loc="upper left", bbox_to_anchor=(1, 1), handlelength=0, frameon=False,
        fontsize="small", title="Change from the step before", alignment="left",
    )  # fmt: skip
    plt.setp(legend.get_texts(), parse_math=False, usetex=False)
    if goal is not None and goal < np.inf:
        lines.append(panel.axhline(goal, color=ORANGE, linestyle="--"))
        panel.annotate(
            "limit", (0, goal), (4, 3), ("axes fraction", "data"), "offset points", color=ORANGE
        )
    panel.margins(0.07)
    panel.grid(alpha=0.3)
    return control_plot(axes, [lines])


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


def _scale(ax: Axes, axis: str, values: Array) -> None:
    """Logarithmic for values that span decades, with room for a zero among them."""
    positive = values[values > 0]
    if len(positive) and positive.max() > 30 * positive.min():
        if len(positive) == len(values):
            ax.set(**{f"{axis}scale": "log"})
        else:
            threshold = 10 ** np.floor(np.log10(positive.min()))
            getattr(ax, f"set_{axis}scale")("symlog", linthresh=threshold)
            ax.autoscale_view()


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


def shortened(label: str) -> str:
    return label if len(label) <= MAX_LABEL else f"{label[:9]}\u2026{label[-10:]}"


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
    _scale(ax, "y", np.r_[history.total_cost, history.lqg_cost])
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


def _poles(ax: Axes, loop: Loop) -> list[Any]:
    lines, spectra, (A, B, _, K, L, *_), own = [], [], loop.innovations, loop.system
    for label, matrix, marker, color in (
        ("open loop", own.A, "o", GRAY),
        ("regulator", A - B @ K, "x", BLUE),
        ("estimator", own.A - L[: loop.order] @ own.C, "+", ORANGE),
    ):
        spectra.append(poles := np.linalg.eigvals(matrix))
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
    if loop.plant.dt:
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
    ax.legend(fontsize="small", loc="upper left" if loop.plant.dt else "best")
    return lines
