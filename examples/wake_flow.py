"""An actuator and a sensor for an unstable flow, such as the wake behind a bluff body.

The model is the linearized complex Ginzburg-Landau equation of Chen and Rowley, J. Fluid Mech. 681.
Their optimum for one device a side is an actuator at -1.03 and a sensor at 0.98, with an H2 norm of
46.1. The flow is complex, so each device has two channels. With --quick there are fewer places.
"""

import sys

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_sac as sac

# dq/dt = (growth(x) - advection d/dx + diffusion d^2/dx^2) q, in 100 Hermite functions.
n, advection, diffusion = 100, 2 + 0.4j, 1 - 1j
scale = ((0.005 / diffusion) ** 0.25).real
lowering = np.diag(np.sqrt(np.arange(1, n) / 2), 1)
x, to_nodes = np.linalg.eigh((lowering + lowering.T) / scale)
to_nodes *= np.sign(to_nodes[-1]) * (-1) ** np.arange(n)
slope = scale * to_nodes.T @ (lowering - lowering.T) @ to_nodes
A = np.diag(0.3696 - 0.005 * x**2) - advection * slope + diffusion * slope @ slope

# The state is q at the nodes times the root of their spacing, so that its norm is the energy.
root = np.sqrt(np.gradient(x))
places = np.linspace(-1, 1, 3) if "--quick" in sys.argv else np.linspace(-8, 8, 161)
bumps = root[:, None] * np.exp(-((x[:, None] - places) ** 2) / (2 * 0.4**2))


def real(M):
    """The matrix that acts on each real part and its imaginary part in turn."""
    return np.kron(M.real, np.eye(2)) - np.kron(M.imag, [[0, 1], [-1, 0]])


flow = ct.ss(real(A), real(bumps), real(bumps.T), 0)
weights = sac.LQGWeights(Q=7**2, R=1, QN=np.repeat(root**2 / 2, 2), RN=4e-8 / 2)
choice = sac.lqg_select(
    flow, weights, n_actuators=1, n_sensors=1, groups={"actuators": 2, "sensors": 2}
)
actuator, sensor = places[choice.actuators[0] // 2], places[choice.sensors[0] // 2]
print(f"actuator at {actuator:.2f}, sensor at {sensor:.2f}, H2 norm {choice.lqg_cost**0.5:.1f}")

energy = np.array([choice.rms[label] for label in flow.state_labels]).reshape(n, 2) ** 2
figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.axvspan(*np.sqrt(0.3696 / 0.005) * np.array([-1, 1]), color="0.92", label="locally unstable")
ax.plot(x, np.sqrt(energy.sum(axis=1)) / root, color="0.2", label="RMS of the controlled flow")
ax.axvline(actuator, color="C3", label=f"actuator at {actuator:.1f}")
ax.axvline(sensor, color="C0", label=f"sensor at {sensor:.1f}")
ax.set(xlim=(-25, 25), ylim=(0, None), xlabel="x, downstream", ylabel="|q|")
ax.legend(loc="upper left", fontsize="small")
figure.savefig("wake_flow.png")
