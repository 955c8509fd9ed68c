"""Evaluations for a 20-point trade-off curve, against 20 cold designs.

python tests/benchmarks/sweeps.py
"""

import sys
from pathlib import Path

import numpy as np
import plain

import control_sac as sac

sys.path.insert(0, str(Path(__file__).parent.parent))
from truth import PATTERNS, REACTOR, SCENARIOS

for scenario in SCENARIOS:
    arguments = PATTERNS if scenario == "structured" else {}
    for name, gammas in (("given", np.logspace(-4, 0, 20)), ("found", None)):
        curve = sac.lqg_tradeoff(REACTOR, plain.WEIGHTS, scenario, gammas=gammas, **arguments)
        cold = [
            sac.lqg_configure(REACTOR, plain.WEIGHTS, scenario, gamma=gamma, **arguments)
            for gamma in curve.gammas
        ]
        warm_count, cold_count = (sum(d.n_evaluations for d in run) for run in (curve, cold))
        worst = max(warm.total_cost / other.total_cost for warm, other in zip(curve, cold))
        print(
            f"{scenario:10} gammas {name}: {warm_count} evaluations against {cold_count} "
            f"({warm_count / cold_count:.2f}), at no more than {worst:.4f} of the cold total"
        )
