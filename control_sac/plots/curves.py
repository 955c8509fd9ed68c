"""Cost against the price of hardware: trade-off curves and frontiers."""

import textwrap

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .._types import Array
from .axes import BLUE, GRAY, ORANGE, AxesLike, choose_scale, control_plot, read_axes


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
    choose_scale(curve, "x", configuration_cost)
    choose_scale(curve, "y", lqg_cost)
    curve.margins(y=0.1)  # room for the label under the last point

    price = sweep.semilogx(gammas, configuration_cost, "o-", color=BLUE, markersize=4)
    sweep.set_title("What a price leaves")
    sweep.set_xlabel(r"Price $\gamma$", parse_math=True)
    sweep.set_ylabel("Configuration cost", color=BLUE)
    choose_scale(sweep, "y", configuration_cost)
    twin = sweep.twinx()
    price += twin.plot(gammas, counts, "s--", color=ORANGE, markersize=4, drawstyle="steps-mid")
    twin.set_ylabel(counted, color=ORANGE)
    twin.set_ylim(-0.05 * max(counts.max(), 1), 1.1 * max(counts.max(), 1))
    twin.yaxis.set_major_locator(MaxNLocator(integer=True))
    for panel in (curve, sweep):
        panel.grid(alpha=0.3)
    return control_plot(axes, [lines, price])


def plot_frontier(
    prices: Array,
    figures: Array,
    steps: dict[int, str],
    quantity: str,
    goal: float | None,
    ax: AxesLike,
) -> ct.ControlPlot:
    """A staircase of what money buys. The `steps`, by their places, are numbered and keyed."""
    axes = read_axes(ax, (1, 1), (8.5, 4.5))
    panel = axes.item()
    lines = panel.plot(prices, figures, "o-", color=BLUE, markersize=4, drawstyle="steps-post")
    panel.set(xlabel="Price", ylabel=quantity[0].upper() + quantity[1:], title="What money buys")
    choose_scale(panel, "y", figures)
    key = []
    for number, index in enumerate(steps, 1):
        place = prices[index], figures[index]
        panel.annotate(str(number), place, (4, 4), textcoords="offset points", color=GRAY)
        key.append(textwrap.fill(f"{number}: {steps[index]}", 40, subsequent_indent="    "))
    handles = [Line2D([], [], linestyle="")] * len(key)
    legend = panel.legend(
        handles, key, loc="upper left", bbox_to_anchor=(1, 1), handlelength=0, frameon=False,
        fontsize="small", title="Change from the number before", alignment="left",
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
