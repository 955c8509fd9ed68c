"""The gap of a proof against the CPU time that it has taken.

    python tests/benchmarks/bounds.py [FOLDER]

FOLDER holds COMPleib's state matrices, which get a seeded catalog of random devices. The meshes are
those of `placement.py`, with its best actuators installed.
"""

import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import control as ct
import numpy as np
import placement
import plain
import scipy.io
from threadpoolctl import threadpool_limits

import control_sac as sac
from control_sac.driver import Stop
from control_sac.driver.progress import Progress

SECONDS = 0.25, 1, 4, 16
# The candidates of each side, and how many of them to choose.
CATALOGS = [
    ("JE2", (4, 100), (4, 8)),
    ("AC13", (10, 100), (3, 8)),
    ("CM1", (4, 60), (4, 6)),
    ("DLR2", (4, 100), (4, 10)),
    ("EB5", (4, 60), (4, 6)),
]


def watch(name, system, weights, **counts):
    """Run one proof toward a gap of 0.1%, and print what its progress bar would have shown."""
    began, gaps = [], []

    def advance(_, steps=1, gap=None, **__):
        if gap is not None:
            gaps.append((time.process_time() - began[-1], gap))
            if gaps[-1][0] > SECONDS[-1]:
                raise Stop("max_time")

    def stage(*_, **__):
        began.append(time.process_time())

    with mock.patch.multiple(Progress, advance=advance, stage=stage), warnings.catch_warnings():
        warnings.simplefilter("ignore", sac.ConvergenceWarning)
        sac.lqg_select(system, weights, gap=1e-3, max_time=3600, method="greedy", **counts)
    reached = (min([np.inf, *(gap for at, gap in gaps if at <= limit)]) for limit in SECONDS)
    figures = ", ".join(f"{gap:.1%} in {limit} s" for gap, limit in zip(reached, SECONDS))
    print(f"{name}: {gaps[0][1]:.1%} at the first node, {figures}", flush=True)


def main(folder):
    for name, (inputs, outputs), (n_actuators, n_sensors) in CATALOGS:
        if (path := folder / f"{name}.mat").exists():
            A, rng = scipy.io.loadmat(path)["A"], np.random.default_rng(0)
            A = A if isinstance(A, np.ndarray) else A.toarray()
            B, C = rng.standard_normal((len(A), inputs)), rng.standard_normal((outputs, len(A)))
            counts = {"n_actuators": n_actuators, "n_sensors": n_sensors}
            watch(name, ct.ss(A, B, C, 0), plain.WEIGHTS, **counts)
    for build in (placement.sheet, placement.plate):
        part = build(60)
        actuators, _ = placement.closed_loop(part)
        watch(build.__name__, part.system(actuators), part.weights, n_sensors=placement.COUNT)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(Path(sys.argv[1] if sys.argv[1:] else "."))
