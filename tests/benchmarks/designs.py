"""Designs in the three scenarios, and their speed beside the peer, on a folder of plants.

    python tests/benchmarks/designs.py [FOLDER [LEAST_STATES MOST_STATES]]

FOLDER holds MAT files with a state matrix A, such as COMPleib's. Those of up to 60 states are taken
by default. Without a folder there are twenty random plants.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import plain
import scipy.io
import scipy.sparse as sp
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import control_sac as sac

DEVICES = 4


def plants(folder=None, least=1, most=60):
    if folder is None:
        for seed, n in enumerate(np.linspace(4, 60, 20).astype(int)):
            A = np.random.default_rng(seed).standard_normal((n, n)) / np.sqrt(n)
            yield f"random {n}", A - 0.8 * np.eye(n)
        return
    for path in sorted(Path(folder).glob("*.mat")):
        A = scipy.io.loadmat(path, variable_names="A")["A"]
        if int(least) <= A.shape[0] <= int(most):
            yield path.stem, (A.toarray() if sp.issparse(A) else A).astype(float)


def race(A, count):
    """The peer's time and total over control_sac's, from one start. None if either fails."""
    rng = np.random.default_rng(0)
    B0, C0 = rng.standard_normal((len(A), count)), rng.standard_normal((count, len(A)))
    try:
        began = time.process_time()
        total = plain.design(A, B0, C0, 1e-3)
        middle = time.process_time()
        design = sac.lqg_configure(A, plain.WEIGHTS, "structured", B0=B0, C0=C0, tol=1e-3)
    except (ArithmeticError, ValueError):
        return None
    return (middle - began) / (time.process_time() - middle), total / design.total_cost


def main():
    statuses, races = [], []
    for name, A in plants(*sys.argv[1:]):
        count, own = min(DEVICES, len(A)), []
        for scenario in ("sparse", "low_rank", "structured"):
            try:
                counts = {"n_actuators": count, "n_sensors": count}
                own.append(sac.lqg_configure(A, plain.WEIGHTS, scenario, **counts, tol=1e-3).status)
            except ValueError as error:
                own.append(type(error).__name__)
        statuses += own
        races += [found] if (found := race(A, count)) else []
        ratios = (
            "the peer takes {:.2f} times as long, for {:.3f} of the total".format(*found)
            if found
            else ""
        )
        print(f"{name:12} {len(A):4} states  {', '.join(own)}  {ratios}", flush=True)
    speed, total = gmean(races)
    print(f"{statuses.count('converged')} of {len(statuses)} designs converged")
    print(
        f"On {len(races)} plants the peer takes {speed:.2f} times as long, at {total:.3f} the total"
    )


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        main()
