"""Designs with a device for each state, as a call with no counts has, on generated networks.

    python tests/benchmarks/networks.py [STATES ...]

Each scenario descends from one random start. The peer in `plain.py` solves "structured" from the
same start. The last column is the default call, which also searches among minima. Times are CPU
seconds on one BLAS thread.
"""

import sys
import time

import numpy as np
import plain
from threadpoolctl import threadpool_limits

import control_sac as sac

SIZES = [32, 64, 100]


def grid(n):
    """The swing equations of n / 2 generators on a ring with shortcuts, each tied to ground."""
    count, rng = n // 2, np.random.default_rng(0)
    lines = np.roll(np.eye(count), 1, 0) + (rng.random((count, count)) < 0.5 / count)
    lines = (lines := lines * rng.uniform(0.5, 2, lines.shape)) + lines.T
    stiffness = np.diag(lines.sum(axis=1) + 0.1) - lines
    return np.block([[0 * lines, np.eye(count)], [-stiffness, -0.1 * np.eye(count)]])


def epidemic(n):
    """Infections that spread between n nearby towns, a little faster than they heal."""
    places = np.random.default_rng(0).uniform(0, n**0.5, (n, 2))
    contacts = np.exp(-np.square(places[:, None] - places).sum(axis=2))
    return contacts - 0.7 * np.linalg.eigvalsh(contacts)[-1] * np.eye(n)


def timed(function, *arguments, **keywords):
    began = time.process_time()
    return function(*arguments, **keywords), time.process_time() - began


def row(A):
    B0, C0 = np.random.default_rng(0).standard_normal((2, *A.shape))
    cells = []
    for scenario in ("sparse", "low_rank", "structured"):
        design, seconds = timed(sac.lqg_configure, A, plain.WEIGHTS, scenario, B0=B0, C0=C0)
        cells.append(f"{scenario} {seconds:5.2f} s in {design.n_evaluations:3}")
    total, peer = timed(plain.design, A, B0, C0)
    cells.append(f"peer {peer / seconds:4.1f} times that, at {total / design.total_cost:.4f}")
    cells.append(f"default {timed(sac.lqg_configure, A, plain.WEIGHTS)[1]:5.2f} s")
    return " | ".join(cells)


if __name__ == "__main__":
    with threadpool_limits(1):
        sac.lqg_configure(grid(4), plain.WEIGHTS)  # imports and caches
        for n in [int(word) for word in sys.argv[1:]] or SIZES:
            for network in (grid, epidemic):
                print(f"{network.__name__:8} {n:4} | {row(network(n))}", flush=True)
