"""Which temperatures of a distillation column to measure, with its two valves left as they are."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_sac as sac

# The light component's share on each of nine trays, from the top down, with time in minutes.
# Reflux carries it down and vapor up, so more of either shifts the whole profile.
n = 9
trays = np.arange(1, n + 1)
A = 2.0 * np.eye(n, k=-1) + 2.2 * np.eye(n, k=1) - 4.2 * np.eye(n)
A[0, 0], A[-1, -1] = -2.3, -2.5
slope = np.exp(-(((trays - 5) / 3) ** 2))
valves = 0.1 * np.c_[slope * (trays <= 6), -slope * (trays >= 4)]
column = ct.ss(
    A,
    valves,
    -20 * np.diag(slope),  # degrees: the temperature tells most where the profile is steep
    0,
    inputs=["reflux", "boilup"],
    outputs=[f"T{tray}" for tray in trays],
    states=[f"x{tray}" for tray in trays],
)
feed, products = 0.1 * np.eye(n)[:, [4]], np.eye(n)[[0, -1]]
weights = sac.LQGWeights(Q=1e4, R=0.1, QN=0.01, RN=0.01, G=feed, Cz=products)

# Up to two transmitters, each a weighted sum of thermocouples, whose weights have a price.
design = sac.lqg_configure(
    column, weights, (None, "sparse"), gamma=0.003, n_sensors=2, sensor_basis=column
).reduced()
print(design)

# The controller reads the new sensors, so the loop is closed around design.plant.
plant, controller = design
fed = ct.ss(
    plant.A,
    np.hstack([feed, plant.B]),
    np.vstack([products, plant.C]),
    0,
    inputs=["feed", *plant.input_labels],
    outputs=["top", "bottom", *plant.output_labels],
)
shown = ["top", "bottom", "reflux", "boilup"]
loop = ct.interconnect([fed, controller], inputs="feed", outputs=shown)
minutes = np.linspace(0, 40, 401)
upset = 0.1 * (minutes < 5)
closed = ct.forced_response(loop, minutes, upset)
alone = ct.forced_response(fed[:2, 0], minutes, upset)

figure, (where, purity, effort) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
design.plot([where], positions=(None, trays))
where.set(xlabel="Tray", title="The weight of each thermocouple")
for k, name in enumerate(shown[:2]):
    purity.plot(minutes, closed.outputs[k], f"C{k}", label=name)
    purity.plot(minutes, alone.outputs[k], f"C{k}--", label=f"{name}, open loop")
    effort.plot(minutes, closed.outputs[2 + k], label=shown[2 + k])
purity.set(xlabel="Minutes", ylabel="Change in composition", title="A richer feed for five minutes")
effort.set(xlabel="Minutes", ylabel="Change in flow", title="The valves")
purity.legend()
effort.legend()
figure.savefig("column_sensors.png")
