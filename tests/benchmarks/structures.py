"""The time of one evaluation on the dense path, on generated chains of lightly damped masses.

    python tests/benchmarks/structures.py [STATES ...]

control_sac's figure is the time of ten iterations of a design, set-up included, over their number
of evaluations. The peer in `plain.py` evaluates the same start once. Both have one BLAS thread.
"""

import sys
import time
import warnings

import numpy as np
import plain
from threadpoolctl import threadpool_limits

import control_sac as sac

SIZES = [32, 64, 128, 256, 512]


def chain(n):
    """n / 2 masses in a row, on springs that stiffen along it and have dampers beside them."""
    masses = n // 2
    stretch = np.eye(masses) - np.eye(masses, k=-1)
    stiffness = stretch.T @ np.diag(np.linspace(1, 2, masses)) @ stretch
    return np.block([[0 * stiffness, np.eye(masses)], [-stiffness, -0.01 * stiffness]])


def measure(n):
    """Seconds an evaluation, for control_sac and for the peer."""
    A, rng = chain(n), np.random.default_rng(0)
    B0, C0 = rng.standard_normal((len(A), 3)), rng.standard_normal((3, len(A)))
    began = time.perf_counter()
    design = sac.lqg_configure(A, plain.WEIGHTS, "structured", B0=B0, C0=C0, max_iter=10)
    middle = time.perf_counter()
    plain.evaluate(A, B0, C0)
    return (middle - began) / design.n_evaluations, time.perf_counter() - middle


if __name__ == "__main__":
    warnings.simplefilter("ignore", sac.ConvergenceWarning)
    with threadpool_limits(1):
        measure(SIZES[0])  # imports and caches
        for n in [int(word) for word in sys.argv[1:]] or SIZES:
            ours, peer = measure(n)
            print(f"{n:5} states {ours:8.4f} s, the peer {peer / ours:5.1f} times that", flush=True)
