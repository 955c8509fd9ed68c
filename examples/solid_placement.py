"""Two heaters and two thermocouples on a solid bracket, anywhere on its surface."""

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.models import laplace, mass

import control_sac as sac

# An aluminium angle of 12 by 8 by 6 cm, in a stream of air.
edges = (np.linspace(0, size, round(size / 0.005) + 1) for size in (0.12, 0.08, 0.06))
mesh = skfem.MeshTet.init_tensor(*edges)
mesh = mesh.remove_elements(mesh.elements_satisfying(lambda x: (x[0] > 0.04) & (x[2] > 0.025)))
basis, nodes = skfem.Basis(mesh, skfem.ElementTetP1()), mesh.p.T
volume, skin = mass.assemble(basis), mass.assemble(basis.boundary())
surface = mesh.boundary_nodes()
anywhere = sp.eye_array(len(nodes), format="csc")[:, surface]
bracket = sac.sparss(
    -200 * laplace.assemble(basis) - 500 * skin, anywhere, anywhere.T, E=2700 * 900 * volume
)


def spots(*centers):
    """For each center, a row that averages over the metal around it."""
    rows = np.array([volume @ np.exp(-((nodes - at) ** 2).sum(axis=1) / 1e-4) for at in centers])
    return rows / rows.sum(axis=1, keepdims=True)


motors = spots((0.02, 0.02, 0.06), (0.1, 0.06, 0))  # whose heat varies at random
bearings = spots((0.03, 0.05, 0.045), (0.09, 0.03, 0.02))  # which must keep their temperature
weights = sac.LQGWeights(Q=1, R=1e-4, QN=1, RN=1e-4, G=motors.T, Cz=bearings)

choice = sac.lqg_select(bracket, weights, n_actuators=2, n_sensors=2, positions=nodes[surface])
print(choice)
choice.plot().figure.savefig("solid_placement.png")
