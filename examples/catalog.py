"""Buying shakers and gauges for a five-storey building, from a price list and on a budget."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_sac as sac

n = 5
drift = np.eye(n) - np.eye(n, k=-1)  # each floor's motion relative to the one below
stiffness, zeros = 40 * drift.T @ drift, np.zeros((n, n))
forces = np.vstack([zeros, np.eye(n)])
shakers, gauges = ([f"{kind} {i + 1}" for i in range(n)] for kind in ("shaker", "gauge"))
building = ct.ss(
    np.block([[zeros, np.eye(n)], [-stiffness, -0.002 * stiffness]]),
    forces,
    np.hstack([10 * drift, zeros]),
    0,
    inputs=shakers,
    outputs=gauges,
)
weights = sac.LQGWeights(Q=1, R=0.1, QN=1, RN=0.01, G=forces)  # wind on every floor
prices = dict(zip(shakers, [3, 3.5, 4, 4.5, 5])) | dict.fromkeys(gauges, 1)

print(sac.lqg_select(building, weights, n_actuators=2, n_sensors=2))

budgets = np.arange(4, 26, 1.5)
choices = [sac.lqg_select(building, weights, prices=prices, budget=budget) for budget in budgets]
figure, (top, bottom) = plt.subplots(2, figsize=(7, 6), sharex=True, layout="constrained")
top.plot(budgets, [choice.lqg_cost for choice in choices], "o-")
top.set(ylabel="LQG cost", title="The best that each budget buys")
for budget, choice in zip(budgets, choices):
    bought = np.r_[choice.actuators, n + choice.sensors]
    bottom.scatter(
        np.full(len(bought), budget), bought, c=np.where(bought < n, "C3", "C0"), marker="s"
    )
bottom.set_yticks(range(2 * n), shakers + gauges)
bottom.set_xlabel("Budget")
figure.savefig("catalog.png")
