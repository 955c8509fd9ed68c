"""The paper's eight figures, from real runs.

The three of convergence come from the paper's own ADMM, which takes about a minute. With --quick
they come from the default method.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import MaxNLocator
from paper import B0, C0, CONSTRAINTS, WEIGHTS, A

import control_sac as sac

method = "auto" if "--quick" in sys.argv else "admm"
SHOWN = 10  # ADMM's later iterations change only the fifth digit

figure, axes = plt.subplots(3, 3, figsize=(13, 10), layout="constrained")
for (scenario, constraints), row in zip(CONSTRAINTS.items(), axes):
    design = sac.lqg_configure(A, WEIGHTS, scenario, B0=B0, C0=C0, method=method, **constraints)
    row[0].plot(design.history.total_cost[: SHOWN + 1], "o-")
    row[0].set(xlabel="Iteration", ylabel="Total cost")
    row[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    row[0].grid(alpha=0.3)
    print(f"{scenario}: {design.history.total_cost[0]:.4f} to {design.total_cost:.4f}")

    curve = sac.lqg_tradeoff(A, WEIGHTS, scenario, gammas=np.logspace(-6, -1, 21), **constraints)
    curve.plot(ax=row[1:])

titles = [
    *("Sparse: convergence", "Sparse: trade-off", "Links beside the l1 norm"),
    *("Low rank: convergence", "Low rank: trade-off", "Rank beside the nuclear norm"),
    *("Structured: convergence", "Structured: trade-off"),
]
for number, (ax, title) in enumerate(zip(axes.flat, titles), 1):
    ax.set_title(f"Fig. {number}. {title}")
for ax in axes[2, 2].get_shared_x_axes().get_siblings(axes[2, 2]):
    ax.remove()  # a pattern fixes the links, so the paper has no ninth figure
figure.savefig("paper_figures.png")
