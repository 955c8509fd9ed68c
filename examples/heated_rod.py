"""A rod with two spots that heat themselves: where should its coolers and thermometers go?

A is sparse and the devices are few, so the design takes the low-rank path by itself.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import control_sac as sac

n = 120
position = np.linspace(0, 1, n + 2)[1:-1]
reaction = 3 * np.exp(-(((position - 0.25) / 0.06) ** 2))
reaction += 2.5 * np.exp(-(((position - 0.7) / 0.08) ** 2))
conduction = 0.01 * (n + 1) ** 2 * sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(n, n))

design = sac.lqg_configure(
    conduction + sp.diags(reaction),
    sac.LQGWeights(Q=1, R=0.1, QN=0.01, RN=0.1),
    "sparse",
    gamma=0.01,
    n_actuators=2,
    n_sensors=2,
    tol=1e-3,
)
print(design)

figure, axes = plt.subplots(3, figsize=(8, 6), sharex=True, layout="constrained")
axes[0].fill_between(position, reaction, color="tab:red", alpha=0.4)
axes[0].set(ylabel="Self-heating", title="Where the devices land")
for ax, devices, name in ((axes[1], design.B.T, "Cooler"), (axes[2], design.C, "Thermometer")):
    for number, device in enumerate(devices, 1):
        ax.bar(position, np.abs(device), width=1 / n, label=f"{name} {number}")
    ax.set_ylabel("Gain")
    ax.legend()
axes[2].set_xlabel("Position along the rod")
figure.savefig("heated_rod.png")
