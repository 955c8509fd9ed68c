"""Time and peak memory of a whole design against the number of states, on generated heated plates.

    python tests/benchmarks/scaling.py [STATES ...]

Prints a table and writes scaling.png. Each run has its own process and one BLAS thread. The peer in
`plain.py` designs up to 256 states, and does one evaluation up to 576.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import plain
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import control_sac as sac

SIZES = [4, 16, 64, 144, 256, 576, 1024, 2025, 4000]
LARGEST = {"control_sac": np.inf, "plain design": 256, "plain evaluation": 576}


def plate(n):
    """Heat flow with a slight draft on a grid of n cells, shifted so that one mode is unstable."""
    rows = max(size for size in range(1, int(n**0.5) + 1) if n % size == 0)
    lines = [
        sp.diags([1 + draft, -2.0, 1 - draft], [-1, 0, 1], shape=(size, size))
        * (size + 1) ** 2
        / 20
        for size, draft in ((rows, 0), (n // rows, rows / n))
    ]
    return (sp.kronsum(*lines) + 1.3 * sp.identity(n)).tocsr()


def run(kind, A):
    n, rng = A.shape[0], np.random.default_rng(0)
    B0, C0 = rng.standard_normal((n, 2)), rng.standard_normal((2, n))
    if kind == "plain evaluation":
        return plain.evaluate(A.toarray(), B0, C0)[0]
    if kind == "plain design":
        return plain.design(A.toarray(), B0, C0)
    design = sac.lqg_configure(A, plain.WEIGHTS, "structured", B0=B0, C0=C0, progress=False)
    return design.total_cost if design.converged else np.nan


def measure(kind, n):
    """Seconds (the best of five on small plants), the process's peak MiB, and the result."""
    with threadpool_limits(1):
        run(kind, plate(4))
        times, A = [], plate(n)
        for _ in range(5 if n < 50 else 1):
            began = time.perf_counter()
            result = run(kind, A)
            times.append(time.perf_counter() - began)
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit, result


def main(sizes):
    results = {kind: {} for kind in LARGEST}
    for n in sizes:
        for kind in (kind for kind, largest in LARGEST.items() if n <= largest):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, memory, cost = results[kind][n] = pool.submit(measure, kind, n).result()
            ratio = seconds / results["control_sac"][n][0]
            print(
                f"{n:5} {kind:17} {seconds:9.4f} s {ratio:6.2f} x {memory:6.0f} MiB  {cost:.6g}",
                flush=True,
            )

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for column, (ax, label) in enumerate(zip(axes, ("Seconds", "Peak memory (MiB)"))):
        for kind, rows in results.items():
            ax.loglog(list(rows), [row[column] for row in rows.values()], "o-", label=kind)
        ax.set(xlabel="States", ylabel=label)
        ax.grid(alpha=0.3)
    axes[0].legend()
    figure.savefig("scaling.png")


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or SIZES)
