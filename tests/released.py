"""One of every public object, to be pickled by one release and opened by all later ones.

To add a release's fixture, run this file with that release's package on the path:

    python tests/released.py tests/data/objects_v3.zip

The archive holds each object's pickle, each result's MAT file, and the figures that the release got
from using them. `test_pickles.py` opens every such archive and must get the same figures.
"""

import json
import pickle
import sys
import tempfile
import zipfile
from operator import methodcaller
from pathlib import Path

import control as ct
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from small_meshes import bar, points, springs

import control_sac as sac

A = np.array([[0.0, 1, 0], [2, 0, 1], [0, -1, -1]])
M = np.array([[3.0, -0.5], [0.2, 1], [-2, 0.7]])
WEIGHTS = 1, 0.1, 0.01, 0.1
RESULTS = sac.LQGDesign, sac.LQGSelection, sac.LQGTradeoff


def system(shift=0.0, dt=0):
    labels = {"inputs": list("abc"), "outputs": list("xyz"), "states": ["p", "q", "r"]}
    return ct.ss(A + shift * np.eye(3), np.eye(3), np.eye(3) + np.eye(3, k=1), 0, dt, **labels)


def thin_weights(n):
    return sac.LQGWeights(1, 1e-2, 1, 1e-2, G=points(n, 0.2), Cz=points(n, 0.9).T, QI=1)


def filtered():
    lag, drift = ct.tf(5, [1, 5]), ct.tf([1, 1], [1, 0.1])
    devices = {"actuator_dynamics": [lag, None, lag], "sensor_dynamics": lag, "H": M, "G": M}
    shaping = {"disturbance_filter": lag, "performance_filter": drift, "sensor_noise_filter": drift}
    return sac.LQGWeights(*WEIGHTS, QI=2, **devices, **shaping)


def limits():
    return sac.RMSLimits({"p": 0.5, "r": 1}, [1, 2, 3], 0.01, 0.1, sensor_dynamics=ct.tf(9, [1, 9]))


def plants():
    (E, heat), (mass, K) = bar(12), springs(6)
    B, C, force, reading = points(12, 0.3, 0.8), points(12, 0.6).T, points(6, 1), points(6, 0.5).T
    (large_E, large), nodes = bar(210), sp.eye_array(210, format="csc")
    return {
        "sparss": sac.sparss(heat, B, C, [[0.1, 0]], E, inputs=["left", "right"], outputs="tip"),
        "sparss_sparse": sac.sparss(large, nodes[:, [60]], nodes[[120]], E=large_E),
        "mechss_matrix": sac.mechss(mass, 0.02 * K, K, force, reading, 0.1 * reading),
        "mechss_accelerometer": sac.mechss(mass, 0.02 * K, K, force, Ca=reading),
        "mechss_ratio": sac.mechss(mass, None, K, force, reading, damping_ratio=0.03),
    }


def hardware():
    # A function is pickled by its name. These have none in this file, so they open anywhere.
    return {
        "L1Norm": sac.L1Norm([[1], [2], [3]]),
        "SquaredNorm": sac.SquaredNorm([[1, 2]]),
        "NuclearNorm": sac.NuclearNorm(),
        "GroupNorm": sac.GroupNorm("devices", [1, 2]),
        "GroupNorm_labels": sac.GroupNorm([[0, 0], [0, 1], [1, 1]]),
        "ConvexCost": sac.ConvexCost(cp.norm1),
        "Sum": sac.L1Norm() + 2 * sac.GroupNorm("devices"),
        "Pattern": sac.Pattern(allowed=[[1, 0], [1, 1], [0, 1]]),
        "Bounds": sac.Bounds(-1, [[1], [2], [0.5]]),
        "Fixed": sac.Fixed(0.5, where=[[1, 0], [0, 0], [0, 1]]),
        "NormLimit": sac.NormLimit(1.5),
        "ConvexSet": sac.ConvexSet(methodcaller("__le__", 1.5)),
    }


def results():
    one, two = {"n_actuators": 1, "n_sensors": 1}, {"n_actuators": 2, "n_sensors": 2}
    servo = sac.LQGWeights(*WEIGHTS, QI=2)
    (E, heat), (mass, K), nodes = bar(520), springs(6), sp.eye_array(520, format="csc")[:, ::130]
    prices = {"actuators": [3, 2, 1], "sensors": [1, 1, 2]}
    cart = ct.ss([[0, 1], [0, -1]], [[0], [1]], np.eye(2), 0)
    return {
        "design": sac.lqg_configure(system(), WEIGHTS),
        "design_low_rank": sac.lqg_configure(A, WEIGHTS, "low_rank", **two),
        "design_many_states": sac.lqg_configure(-np.diag(np.arange(100) - 0.5), WEIGHTS, **one),
        "design_sampled": sac.lqg_configure(A, WEIGHTS, dt=0.1, estimator="current", **two),
        "design_tracking": sac.lqg_configure(system(), servo, track="x"),
        "design_cases": sac.lqg_configure([A, A - np.eye(3)], WEIGHTS, combine="worst", **one),
        "design_structure": sac.lqg_configure(
            sac.mechss(mass, None, K, damping_ratio=0.03), thin_weights(6), **one
        ),
        "selection": sac.lqg_select(
            system(), WEIGHTS, prices=prices, budget=5, positions=[0, 1, 2]
        ),
        "selection_cases": sac.lqg_select(
            {"hot": system(), "cold": system(-1)}, WEIGHTS, failures=(1, 0), **two
        ),
        "selection_drift": sac.lqg_select(cart, ([0, 1], 1, 1, 1), allow_drift=True),
        "selection_mesh": sac.lqg_select(
            sac.sparss(heat, nodes, nodes.T, E=E), thin_weights(520), track=[3], **one
        ),
        "selection_structure": sac.lqg_select(plants()["mechss_matrix"], thin_weights(6)),
        "selection_limits": sac.lqg_select(system(), limits(), **two),
        "selection_filters": sac.lqg_select(system(), filtered(), track="x", **two),
        "selection_cheapest": sac.lqg_select(system(), WEIGHTS, prices=prices, max_lqg_cost=0.5),
        "selection_proved": sac.lqg_select(
            system(),
            WEIGHTS,
            n_sensors=1,
            groups={"sensors": ["pair", "pair", "lone"]},
            method="greedy",
            gap=0.1,
        ),
        "design_one_side": sac.lqg_configure(
            system(), WEIGHTS, (None, "sparse"), sensor_basis=system(), n_sensors=2
        ),
        "curve": sac.lqg_tradeoff(A, WEIGHTS, gammas=[0.01, 0.1], **one),
    }


def objects():
    found = results()
    design, choice, cases = found["design"], found["selection"], found["selection_cases"].cases
    repr(design), design.P  # a result that has been used holds what it computed
    try:
        sac.lqg_cost(ct.ss(1, 0, 1, 0), WEIGHTS)
    except sac.NotStabilizableError as error:
        found["NotStabilizableError"] = error
    cross = {"N": 0.01 * np.eye(2, 3), "NN": 0.01 * np.eye(2, 3), "G": M, "Cz": M.T, "QI": 2}
    return {
        **plants(),
        **hardware(),
        **found,
        "weights": sac.LQGWeights(*WEIGHTS),
        "weights_full": sac.LQGWeights([1, 2], [1, 2, 3], np.eye(2) + 0.1, 0.5, **cross),
        "weights_sparse": sac.LQGWeights(sp.eye_array(210), 1, np.linspace(1, 2, 210), 1),
        "weights_filters": filtered(),
        "limits": limits(),
        "margins": design.margins(),
        "ranking": choice.ranking(3),
        "frontier": choice.frontier(),
        "cases": cases,
        "case": list(cases.values())[1],
        "optimality": design.optimality,
        "history": design.history,
        "noise_response": sac.noise_response(choice, np.linspace(0, 1, 6), rng=0),
        "AccuracyWarning": sac.AccuracyWarning("rough"),
        "ConvergenceWarning": sac.ConvergenceWarning("stalled"),
    }


def figures(name, item):
    """Numbers that come from using the object as a program would."""
    assert repr(item)
    kind = name.split("_")[0]
    if kind in ("sparss", "mechss"):
        weights = thin_weights(item.nstates // (1 + (kind == "mechss")))
        return [item.ninputs, item.noutputs, sac.lqg_cost(item, weights)]
    if kind == "weights":
        if name == "weights_sparse":
            return [item.Q.trace(), item.QN.trace()]
        return [sac.lqg_cost(system(), item), sac.lqg_cost(system(), item, track=item.QI and "x")]
    if kind in ("design", "selection", "case"):
        plant, controller = item
        sizes = [np.linalg.norm(X) for X in (item.B, item.C, item.K, item.L, plant.A, controller.A)]
        costs = [case.lqg_cost for case in item.cases.values()]
        return [item.lqg_cost, *sizes, *costs, item.closed_loop.nstates, min(item.rms.values())]
    if hasattr(item, "prox"):
        design = sac.lqg_configure(A, WEIGHTS, (item, "sparse"), B0=M, C0=M.T, tol=1e9)
        return [item.value(M), *item.prox(M, 0.3).ravel(), design.B.size]
    if hasattr(item, "project"):
        design = sac.lqg_configure(A, WEIGHTS, B_constraints=item, B0=M, C0=M.T, tol=1e9)
        return [*item.project(M).ravel(), np.abs(item.project(design.B) - design.B).max()]
    if isinstance(item, Exception):
        return [isinstance(item, getattr(sac, name)), len(str(item))]
    return {
        "limits": lambda: [sac.lqg_cost(system(), item)],
        "curve": lambda: [*item.gammas, *item.lqg_cost, item[0].total_cost],
        "margins": lambda: [*item.input, item.output.disk, item.output.gain, item.output.phase],
        "ranking": lambda: [x for u, y, cost in item for x in (*u, *y, cost, item[0].lqg_cost)],
        "frontier": lambda: [x for row in item for x in (row.price, row.lqg_cost)],
        "cases": lambda: [case.lqg_cost for case in item.values()],
        "optimality": lambda: [item.residual, *item.B_gradient.ravel(), *item.C_multiplier.ravel()],
        "history": lambda: [*item.total_cost, *item.lqg_cost, *item.residual],
        "noise": lambda: [*item.time, *item.outputs.ravel(), len(item.output_labels)],
    }[kind]()


def write(path):
    seen = {}
    with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
        for name, item in objects().items():
            archive.writestr(f"{name}.pickle", pickle.dumps(item, protocol=4))
            seen[name] = list(map(float, figures(name, item)))
            if isinstance(item, RESULTS):
                with tempfile.TemporaryDirectory() as folder:
                    item.save(saved := Path(folder) / "result.mat")
                    archive.write(saved, f"{name}.mat")
        archive.writestr("figures.json", json.dumps(seen))


if __name__ == "__main__":
    write(sys.argv[1])
