"""From a specification and a price list to the parts that protect a building in an earthquake."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_sac as sac

# Four storeys of 250 t each, in SI units. The state is each floor's displacement and its speed.
n, mass = 4, 2.5e5
floors, zeros = range(1, n + 1), np.zeros((n, n))
drift = np.eye(n) - np.eye(n, k=-1)  # each floor's motion relative to the one below
stiffness = drift.T @ np.diag([3e8, 2.8e8, 2.3e8, 1.6e8]) @ drift / mass
absolute = np.hstack([-stiffness, -0.002 * stiffness])  # accelerations, but for the braces' share
drifts, push = np.hstack([drift, zeros]), drift.T / mass

braces, gauges, accelerometers, storeys = (
    [f"{kind} {floor}" for floor in floors] for kind in ("brace", "gauge", "accel", "drift")
)
building = ct.ss(
    np.vstack([np.hstack([zeros, np.eye(n)]), absolute]),
    np.block([[zeros[:, :1], zeros], [-np.ones((n, 1)), push]]),
    np.vstack([drifts, absolute[-1], drifts, absolute]),
    np.pad(np.vstack([zeros, push[-1], zeros, push]), ((0, 0), (1, 0))),
    inputs=["ground", *braces],
    outputs=[*storeys, "roof", *gauges, *accelerometers],
)

allowed = dict.fromkeys(storeys, 1.5e-3) | {"roof": 0.8}  # m and m/s^2, RMS
limits = sac.RMSLimits(
    z=allowed,
    u=1.2e5,  # N
    QN=0.004,
    RN=[1e-8] * n + [1e-4] * n,
    disturbances="ground",
    performance=list(allowed),
    disturbance_filter=ct.tf([18, 225], [1, 18, 225]),  # Kanai and Tajimi's spectrum, on firm soil
    actuator_dynamics=ct.tf(50, [1, 50]),  # a hydraulic lag
)
prices = dict(zip(braces, [90, 100, 110, 120])) | dict.fromkeys(gauges, 4)
prices |= dict.fromkeys(accelerometers, 3)

choice = sac.lqg_select(building, limits, prices=prices)
print(choice)

response = sac.noise_response(choice, np.linspace(0, 30, 3001), rng=0)
shown = [max(storeys, key=choice.rms.get), "roof", *choice.plant.input_labels]
figure, axes = plt.subplots(len(shown), figsize=(8, 7), sharex=True, layout="constrained")
for ax, name in zip(axes, shown):
    limit, unit = allowed.get(name, 1.2e5), {"d": "m", "r": "m/s²", "b": "N"}[name[0]]
    ax.axhspan(-limit, limit, color="0.88", label="the RMS limit")
    ax.plot(response.time, response.outputs[response.output_labels.index(name)], linewidth=0.7)
    ax.set_ylabel(f"{name} ({unit})")
    ax.set_title(f"RMS at {choice.rms[name] / limit:.0%} of its limit", loc="right", size="small")
parts = ", ".join(choice.plant.input_labels + choice.plant.output_labels)
figure.suptitle(f"For a price of {choice.price:g}: {parts}")
axes[0].legend(loc="upper left")
axes[-1].set_xlabel("Time (s)")
figure.savefig("earthquake.png")
