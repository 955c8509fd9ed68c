"""The exact search's speed, and the greedy search's quality on a folder of plants.

    python tests/benchmarks/subsets.py [FOLDER]

FOLDER holds MAT files with a state matrix A, such as COMPleib's. Every state is a candidate.
"""

import itertools
import sys
import time
from pathlib import Path

import control as ct
import numpy as np
import plain
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import control_sac as sac


def race():
    """3 of 30 actuators and 3 of 30 sensors, against the same Riccati solutions by ct.care."""
    rng, identity = np.random.default_rng(0), np.eye(30)
    A, B, C = rng.standard_normal((3, 30, 30)) / np.sqrt(30)
    A -= 0.8 * identity
    began = time.perf_counter()
    for subset in map(list, itertools.combinations(range(30), 3)):
        ct.care(A, B[:, subset], identity, plain.R * np.eye(3))
        ct.care(A.T, C[subset].T, plain.QN * identity, plain.RN * np.eye(3))
    middle = time.perf_counter()
    choice = sac.lqg_select(ct.ss(A, B, C, 0), plain.WEIGHTS, n_actuators=3, n_sensors=3)
    own, peer = time.perf_counter() - middle, middle - began
    print(
        f"16 million pairs, proved {choice.proved_optimal}: {own:.1f} s, "
        f"{own / peer:.2f} of ct.care's {peer:.1f} s"
    )


def balanced_qr(A, count):
    """Actuators and sensors by QR pivoting on the balanced modes (Manohar, Kutz and Brunton)."""
    roots = []
    for M in (A, A.T):
        values, vectors = la.eigh(la.solve_continuous_lyapunov(M, -np.eye(len(A))))
        roots.append(vectors * np.sqrt(np.maximum(values, 0)))
    U, hankel, Vt = la.svd(roots[1].T @ roots[0])
    adjoint, direct = roots[1] @ U / np.sqrt(hankel), roots[0] @ Vt.T / np.sqrt(hankel)
    return [la.qr(modes[:, :count].T, pivoting=True)[2][:count] for modes in (adjoint, direct)]


def compare(A):
    """The count, and the greedy and QR costs over the optimum. None if over 4 are needed."""
    identity = np.eye(len(A))
    plant = ct.ss(A, identity, identity, 0)
    for count in (2, 3, 4):
        counts = {"n_actuators": count, "n_sensors": count}
        try:
            exact = sac.lqg_select(plant, plain.WEIGHTS, **counts, method="exact").lqg_cost
        except sac.NotStabilizableError:
            continue
        try:
            greedy = sac.lqg_select(plant, plain.WEIGHTS, **counts, method="greedy").lqg_cost
        except sac.NotStabilizableError:
            greedy = np.inf
        qr = np.nan
        if la.eigvals(A).real.max() < -1e-10:
            actuators, sensors = balanced_qr(A, count)
            qr = sac.lqg_cost(ct.ss(A, identity[:, actuators], identity[sensors], 0), plain.WEIGHTS)
        return count, greedy / exact, qr / exact
    return None


def survey(folder):
    rows = []
    for path in sorted(folder.glob("*.mat")):
        A = scipy.io.loadmat(path)["A"]
        # On fewer states the search would try nearly every choice.
        if 8 <= A.shape[0] <= 40:
            result = compare(np.asarray(A.toarray() if sp.issparse(A) else A, float))
            figures = (
                "needs over 4"
                if result is None
                else "{} a side, greedy {:.4f}, QR {:.3f}".format(*result)
            )
            print(f"{path.stem:8} {A.shape[0]:2} states, {figures}", flush=True)
            rows += [result] * bool(result)
    _, greedy, qr = np.transpose(rows)
    qr = qr[~np.isnan(qr)]
    print(
        f"greedy is within 1% on {(greedy <= 1.01).sum()} of {len(greedy)} plants, "
        f"at worst {greedy.max():.4f}"
    )
    print(
        f"balanced QR is within 1% on {(qr <= 1.01).sum()} of {len(qr)} stable plants, "
        f"at a median of {np.median(qr):.2f} and at worst {qr.max():.3g}"
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        race()
        for folder in sys.argv[1:]:
            survey(Path(folder))
