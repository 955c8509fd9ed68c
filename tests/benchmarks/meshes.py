"""Time and peak memory of a design and a placement on meshes, beside a yardstick.

    python tests/benchmarks/meshes.py [MODEL:STATES ...] [JOB ...]

The models are `plate`, `block` and `wind`, which is the block with convection, and the vibrating
`arm`. control_sac finds three devices a side among all the nodes, and their controller: the jobs
are `design` and `place`. A plate's yardstick is `pyMOR`, which is handed the placed devices and
solves the two Riccati equations of one controller. A solid's is one `splu` of its stiffness. Each
call has a fresh process and one thread, and the times are CPU times.
"""

import multiprocessing
import resource
import sys
import time

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad
from skfem.models import laplace, mass
from skfem.models.elasticity import lame_parameters, linear_elasticity
from threadpoolctl import threadpool_limits

import control_sac as sac
from control_sac.linalg.sparse import Analysis, Factor

CASES = "plate:1000 plate:10000 plate:100000 plate:1000000 block:50000 wind:50000 arm:100000"


def heated(mesh, element, capacity, conductivity, loss, speed=0.0):
    """(E, A), G, Cz and R of heat in a body, with four loads and four hot spots."""
    basis, size = skfem.Basis(mesh, element), mesh.p.max()
    volume = mass.assemble(basis)
    centers = size * np.random.default_rng(0).uniform(0.1, 0.9, (8, mesh.dim()))
    spots = [np.exp(-250 * ((mesh.p.T - at) ** 2).sum(axis=1) / size**2) for at in centers]
    spots = np.array([volume @ spot / (volume @ spot).sum() for spot in spots])
    A = -conductivity * laplace.assemble(basis) - loss * volume
    if speed:
        A -= capacity * speed * skfem.BilinearForm(lambda u, v, _: grad(u)[0] * v).assemble(basis)
    return (capacity * volume, A), spots[:4].T, spots[4:], 0.01 if mesh.dim() == 2 else 1e-4


def plate(n):
    """A square of aluminium, 0.5 m wide and 5 mm thick."""
    edge = np.linspace(0, 0.5, round(n**0.5))
    return heated(skfem.MeshTri.init_tensor(edge, edge), skfem.ElementTriP1(), 12150, 1, 20)


def block(n, speed=0.0):
    """A cube of aluminium, 0.1 m wide."""
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 0.1, round(n ** (1 / 3)))] * 3)
    return heated(mesh, skfem.ElementTetP1(), 2.43e6, 200, 1e5, speed)


def wind(n):
    return block(n, 0.005)


def arm(n):
    """A cantilever of aluminium, 40 by 10 by 5 cm, with two loads and its tip to keep still."""
    step = (0.4 * 0.1 * 0.05 * 6 / n) ** (1 / 3)
    mesh = skfem.MeshTet.init_tensor(
        *(np.linspace(0, s, round(s / step)) for s in (0.4, 0.1, 0.05))
    )
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTetP1()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    M = 2700 * skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)[free][:, free]
    K = linear_elasticity(*lame_parameters(70e9, 0.33)).assemble(basis)[free][:, free]

    def at(point):
        node = ((mesh.p.T - point) ** 2).sum(axis=1).argmin()
        return 1.0 * (free[:, None] == basis.nodal_dofs[:, node])

    return (M, 20 * M + 3e-7 * K, K), at((0.25, 0, 0))[:, 1:], at((0.4, 0.05, 0.03)).T, 1e-13


def timed(owner, name, spent):
    """Add the time of each call of this method to `spent`."""
    method = getattr(owner, name)

    def wrapper(*args, **keywords):
        began = time.process_time()
        try:
            return method(*args, **keywords)
        finally:
            spent[name] += time.process_time() - began

    spent[name] = 0.0
    setattr(owner, name, wrapper)


def run(job, model, n, devices):
    """A line of figures, and the placed devices."""
    matrices, G, Cz, R = globals()[model](n)
    nodes, weights = sp.eye_array(len(G), format="csc"), sac.LQGWeights(1, R, 1, R, G=G, Cz=Cz)
    counts, spent = {"n_actuators": 3, "n_sensors": 3}, {}
    timed(Analysis, "factor", spent)
    timed(Factor, "solve", spent)
    if job == "pyMOR":
        from pymor.core.logger import set_log_levels
        from pymor.solvers.matrix_equations.equations import RiccatiEquation

        set_log_levels({"pymor": "ERROR"})
    with threadpool_limits(1):
        began, (E, *damping, A) = time.process_time(), map(sp.csc_matrix, matrices)
        if job == "design":
            sac.lqg_configure(sac.sparss(A, E=E), weights, gamma=3e-6, **counts)
        elif job == "place":
            if damping:
                plant = sac.mechss(*matrices, nodes, nodes)
            else:
                plant = sac.sparss(A, nodes, nodes, E=E)
            choice = sac.lqg_select(plant, weights, **counts)
            devices = choice.B, choice.C
        elif job == "splu":
            splu(A)
        else:
            RiccatiEquation.from_matrices(A, E, devices[0] / R**0.5, Cz, trans=True).solve_lr()
            RiccatiEquation.from_matrices(A, E, G, devices[1] / R**0.5, trans=False).solve_lr()
    seconds, gib = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    shares = "".join(f", {part / seconds:.0%} to {name}" for name, part in spent.items() if part)
    return f"{job} {seconds:.1f} s, {gib / 2**20:.2f} GiB{shares}", devices


if __name__ == "__main__":
    chosen = [word for word in sys.argv[1:] if ":" not in word]
    for case in [word for word in sys.argv[1:] if ":" in word] or CASES.split():
        (model, n), devices = case.split(":"), None
        jobs = ["design", "place", "pyMOR"] if model == "plate" else ["place", "splu"]
        if int(n) > 300_000 and "pyMOR" in jobs:  # it would take most of an hour
            jobs.remove("pyMOR")
        for job in chosen or jobs:
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                line, devices = fresh.apply(run, (job, model, int(n), devices))
            print(f"{case:14} {line}", flush=True)
