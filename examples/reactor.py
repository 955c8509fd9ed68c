"""The paper's chemical reactor gets its actuators, sensors and controller."""

import time

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from paper import B0, C0, CONSTRAINTS, TOTALS, WEIGHTS, A

import control_sac as sac

designs = {}
print("scenario     total    paper  links   ranks    time")
for scenario, constraints in CONSTRAINTS.items():
    began = time.perf_counter()
    design = sac.lqg_configure(A, WEIGHTS, scenario, gamma=0.01, B0=B0, C0=C0, **constraints)
    milliseconds = 1e3 * (time.perf_counter() - began)
    print(
        f"{scenario:10}  {design.total_cost:.4f}   {TOTALS[scenario]:.4f}  "
        f"{sum(design.nonzeros):5}  {design.ranks}  {milliseconds:3.0f} ms"
    )
    designs[scenario] = design
print(f"\n{designs['sparse']}")

# The reactor is unstable on its own. Disturb its first state, and let each loop recover.
times = np.linspace(0, 3, 301)
figure, axes = plt.subplots(2, 3, figsize=(11, 5), sharex=True, sharey="row", layout="constrained")
for (scenario, design), (top, bottom) in zip(designs.items(), axes.T):
    loop = design.reduced().closed_loop
    response = ct.forced_response(loop, times, 0, np.eye(loop.nstates)[0])
    for label, signal in zip(loop.output_labels, response.outputs):
        if not label.startswith("y"):
            (top if label.startswith("x") else bottom).plot(times, signal, label=label)
    top.set_title(scenario)
    bottom.set_xlabel("Time")
    bottom.legend(fontsize="small")
axes[0, 0].legend(fontsize="small")
axes[0, 0].set_ylabel("States")
axes[1, 0].set_ylabel("Inputs")
figure.savefig("reactor.png")
print("\nWrote reactor.png")
