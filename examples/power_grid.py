"""Damping the swings of six generators in two areas, from as few sites as pay.

Each device stays within its own area. Equipping a site is one block of the cost, however many
links it then has.
"""

import control as ct
import numpy as np

import control_sac as sac

sites = ["north 1", "north 2", "north 3", "south 1", "south 2", "south 3"]
inertia = np.array([4.0, 3.0, 5.0, 3.5, 2.5, 4.5])
lines = {(0, 1): 9, (1, 2): 7, (0, 2): 5, (3, 4): 8, (4, 5): 6, (3, 5): 7, (2, 3): 1.5}
n = len(sites)
laplacian = np.zeros((n, n))
for (i, j), susceptance in lines.items():
    laplacian[np.ix_([i, j], [i, j])] += susceptance * np.array([[1, -1], [-1, 1]])

# Swing equations: inertia * d(frequency) = power - laplacian @ angle - damping * frequency.
per_inertia, zeros = np.diag(1 / inertia), np.zeros((n, n))
A = np.block([[zeros, np.eye(n)], [-per_inertia @ laplacian, -0.1 * per_inertia]])
power = np.vstack([zeros, per_inertia])
states = [f"{site} {kind}" for kind in ("angle", "freq") for site in sites]

devices = ["north a", "north b", "south a", "south b"]
same_area = np.array([[site[0] == device[0] for device in devices] for site in sites])
site_of_state = np.tile(np.arange(n), (len(devices), 2))
grid = ct.ss(
    A,
    np.zeros((2 * n, 4)),
    np.zeros((4, 2 * n)),
    0,
    states=states,
    inputs=[f"storage {name}" for name in devices],
    outputs=[f"meter {name}" for name in devices],
)
design = sac.lqg_configure(
    grid,
    sac.LQGWeights(Q=1, R=0.1, QN=0.1, RN=0.01, G=power),
    (sac.GroupNorm("states"), sac.GroupNorm(site_of_state)),
    gamma=0.03,
    actuator_basis=power,
    B_constraints=sac.Pattern(allowed=same_area),
    C_constraints=sac.Pattern(allowed=np.tile(same_area.T, 2)),
    tol=1e-3,
)
print(design)
print("Storage at:", [site for site, row in zip(sites, design.B_coefficients) if row.any()])
print("Meters at: ", [site for i, site in enumerate(sites) if design.C[:, [i, n + i]].any()])
design.plot().figure.savefig("power_grid.png")
