"""An inverted pendulum on a flexible drive, designed at its linearization and simulated in full.

As the angle to be held moves, each redesign starts from the last and so stays near it.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_sac as sac

STATES = ["angle", "rate", "drive", "drive_rate"]
TORQUES = np.eye(4)[:, [1, 3]]  # on the pendulum, or on the drive


def deviation_dynamics(t, x, u, params):
    """About the held angle, whose constant torque is supplied elsewhere."""
    angle, rate, drive, drive_rate = x
    gravity = 9.8 * (np.sin(params["held"] + angle) - np.sin(params["held"]))
    spring = 20 * (drive - angle)
    return (
        np.array([rate, gravity + spring, drive_rate, -2 * spring - drive_rate]) + params["B"] @ u
    )


def pendulum(held, B, C):
    return ct.nlsys(
        deviation_dynamics,
        lambda t, x, u, params: C @ x,
        params={"held": held, "B": B},
        states=STATES,
        inputs=B.shape[1],
        outputs=len(C),
    )


weights = sac.LQGWeights(Q=[10, 1, 1, 1], R=0.1, QN=0.01, RN=0.01)
times, design = np.linspace(0, 4, 201), None
figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for degrees in (0, 20, 40, 60):
    held = np.radians(degrees)
    linear = pendulum(held, TORQUES[:, :1], np.eye(4)[:1]).linearize(np.zeros(4), 0)
    design = sac.lqg_configure(linear, weights, actuator_basis=TORQUES, start=design)
    print(f"{degrees:2} degrees: total {design.total_cost:.4f}, {design.n_evaluations} evaluations")

    loop = pendulum(held, design.B, design.C).feedback(design.controller, sign=1)
    response = ct.input_output_response(loop, times, 0, [0.3, 0, 0.3, 0, 0, 0, 0, 0])
    ax.plot(times, degrees + np.degrees(response.states[0]), label=f"holding {degrees} degrees")
ax.set(xlabel="Time (s)", ylabel="Angle (degrees)", title="The nonlinear pendulum after a push")
figure.legend(loc="outside right center")
figure.savefig("nonlinear_pendulum.png")
