"""Drawing. It takes plain arrays and labels, and knows no result."""

from .axes import AxesLike
from .curves import plot_frontier, plot_tradeoff
from .loop import Cases, HeatMap, Poles, plot_cases, plot_loop

__all__ = [
    "AxesLike",
    "Cases",
    "HeatMap",
    "Poles",
    "plot_cases",
    "plot_frontier",
    "plot_loop",
    "plot_tradeoff",
]
