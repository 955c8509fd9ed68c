"""A chain of masses and springs, where actuators can only push and sensors only see positions."""

import control as ct
import numpy as np

import control_sac as sac

masses = np.array([1.0, 1.5, 1.0, 2.0, 1.0, 1.5])
n = len(masses)
stiffness = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
inverse_mass, zeros = np.diag(1 / masses), np.zeros((n, n))
A = np.block([[zeros, np.eye(n)], [-inverse_mass @ stiffness, -0.01 * inverse_mass @ stiffness]])
forces = np.vstack([zeros, inverse_mass])  # a force changes velocities, never positions
positions = np.hstack([np.eye(n), zeros])

names = [f"{kind} {i + 1}" for kind in ("position", "velocity") for i in range(n)]
design = sac.lqg_configure(
    ct.ss(A, np.zeros((2 * n, 3)), np.zeros((3, 2 * n)), 0, states=names),
    sac.LQGWeights(Q=1, R=0.1, QN=0.01, RN=0.1, G=forces),
    "sparse",
    gamma=0.02,
    actuator_basis=forces,
    sensor_basis=positions,
)
print(design)
print("Force on each mass, by actuator:", design.B_coefficients.round(2), sep="\n")
design.plot().figure.savefig("mass_spring.png")
