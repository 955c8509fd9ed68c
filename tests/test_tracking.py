"""Integral action, against loops that are built from the gains alone."""

import dataclasses
import itertools

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from small_meshes import explicit, thermal
from truth import finite_differences, random_problem

import control_sac as sac
from control_sac._evaluators import set_up
from control_sac._types import Directions
from control_sac.driver import Driver
from control_sac.problem.family import read_equipped
from control_sac.problem.goal import Goal
from control_sac.projection import space

TIMES = pytest.mark.parametrize(
    ("dt", "estimator"), [(0, "delayed"), (0.2, "delayed"), (0.2, "current")]
)


def problem(dt, m=2):
    plant, w = random_problem(4, dt, cross=True, direct=True, n=3, m=m, q=3)
    return plant, dataclasses.replace(w, QI=[2.0, 0.5])


def servo_cost(plant, controller, w):
    """E[x'Qx + u'Ru + 2x'Nu + xi'QI xi], where xi ends the controller's state."""
    n, k, g, q = plant.nstates, controller.nstates, len(w.QN), plant.noutputs
    x, z, noise, v = np.split(np.eye(n + k + g + q), np.cumsum([n, k, g]))
    u = la.solve(
        np.eye(plant.ninputs) - controller.D @ plant.D,
        controller.C @ z + controller.D @ (plant.C @ x + v),
    )
    y = plant.C @ x + plant.D @ u + v
    rates = np.vstack(
        [plant.A @ x + plant.B @ u + w.G @ noise, controller.A @ z + controller.B @ y]
    )
    intensity, (A, B) = np.block([[w.QN, w.NN], [w.NN.T, w.RN]]), np.hsplit(rates, [n + k])
    covariance = (ct.dlyap if plant.dt else ct.lyap)(A, ((S := B @ intensity @ B.T) + S.T) / 2)
    signals, Cz = np.vstack([x, u, z[k - len(w.QI) :]]), np.eye(n) if w.Cz is None else w.Cz
    stage = la.block_diag(np.block([[Cz.T @ w.Q @ Cz, Cz.T @ w.N], [w.N.T @ Cz, w.R]]), w.QI)
    return np.sum(signals @ la.block_diag(covariance, intensity) @ signals.T * stage)


@TIMES
def test_the_cost_is_the_true_loops_and_set_points_are_held(dt, estimator):
    plant, w = problem(dt)
    choice = sac.lqg_select(plant, w, track=["y[2]", 0], estimator=estimator)
    assert_allclose(choice.lqg_cost, servo_cost(plant, choice.controller, w), rtol=1e-8)
    assert choice.servo.input_labels == ["r_y[2]", "r_y[0]", "y[0]", "y[1]", "y[2]"]
    loop = ct.feedback(plant * choice.servo, np.eye(5, 3, -2), sign=1)
    assert_allclose(ct.dcgain(loop)[[2, 0], :2], np.eye(2), atol=1e-9)
    assert_allclose(ct.dcgain(choice.closed_loop)[[7, 5], :3], 0, atol=1e-9)  # under a steady load


@TIMES
def test_the_gradient_includes_the_tracked_rows(dt, estimator):
    plant, w = problem(dt)
    options = {"track": [2, 0], "estimator": estimator}

    def cost(B, C):
        return sac.lqg_cost(ct.ss(plant.A, B, C, plant.D, dt), w, **options)

    dB, dC = sac.lqg_gradient(plant, w, **options)
    assert_allclose(dB, finite_differences(lambda B: cost(B, plant.C), plant.B), rtol=1e-5)
    assert_allclose(dC, finite_differences(lambda C: cost(plant.B, C), plant.C), rtol=1e-5)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_hessian_matches_differences_of_the_gradient(dt):
    family = read_equipped(*problem(dt), Goal(track=[2, 0]))
    B, Ct = family.plants[0].devices
    evaluator, rows = set_up(family, Driver()), np.arange(3)

    def slopes(x):
        at = evaluator.evaluate((B + np.outer(x[:3], [1, 0]), Ct + np.outer(x[3:], [0, 1, 0])))
        return np.r_[at.gradient(0)[:, 0], at.gradient(1)[:, 1]]

    directions = [Directions(np.eye(3), np.eye(2 + i), rows, np.full(3, i)) for i in (0, 1)]
    differences = [(slopes(1e-6 * x) - slopes(-1e-6 * x)) / 2e-6 for x in np.eye(6)]
    assert_allclose(
        evaluator.evaluate((B, Ct)).hessian(directions), differences, rtol=1e-4, atol=1e-6
    )


@TIMES
def test_a_selection_keeps_the_tracked_sensor_and_equals_trying_every_choice(dt, estimator):
    plant, _ = problem(dt, m=3)
    w, options = sac.LQGWeights(1, 1, 1, 1, QI=1), {"track": "y[2]", "estimator": estimator}
    choices = itertools.product(range(3), range(2))
    best = min(sac.lqg_cost(plant[[s, 2], [a]], w, **options) for a, s in choices)
    choice = sac.lqg_select(plant, w, n_actuators=1, n_sensors=2, **options)
    assert_allclose([choice.lqg_cost, choice.ranking(1)[0].lqg_cost], best)
    spared = sac.lqg_select(plant, w, n_sensors=2, failures=(0, 1), **options)
    assert len(spared.cases) == 2 and all(
        "r_y[2]" in c.servo.input_labels for c in spared.cases.values()
    )


@pytest.mark.parametrize("scenario", ["sparse", "low_rank"])
def test_a_design_keeps_the_tracked_sensor_as_it_is(scenario, tmp_path):
    plant = ct.ss(
        [[-1, 1], [0, -2]], [[0], [1]], [[0, 1], [0, 3], [2, 0]], 0, outputs=["a", "b", "level"]
    )
    w = sac.LQGWeights(1, 0.1, 1, 0.1, QI=4)
    design = sac.lqg_configure(plant, w, scenario, gamma=0.1, n_sensors=2, track="level", tol=1e-3)
    assert design.converged and design.plant.output_labels == ["level", "y[1]"]
    assert design.C[0].tolist() == [2, 0]
    design.reduced().save(tmp_path / "servo.mat")
    loaded = sac.load_design(tmp_path / "servo.mat")
    assert_allclose(servo_cost(*loaded, loaded.weights), design.lqg_cost, rtol=1e-7)
    assert loaded.servo.input_labels[0] == "r_level" and loaded.KI.shape == (1, 1)


def test_a_mesh_gets_a_small_servo():
    (E, A, B, C), w = thermal(510, R=1e-2)
    w = dataclasses.replace(w, QI=30)
    choice = sac.lqg_select(sac.sparss(A, B, C, E=E), w, track=[1])
    dense, same = explicit(E, A, B, C, choice.weights)
    assert choice.servo.nstates < 20
    assert_allclose(servo_cost(dense, choice.controller, same), choice.lqg_cost, rtol=1.3e-3)


def test_a_meshs_gradient_includes_the_tracked_row(monkeypatch):
    monkeypatch.setattr(space, "EXACT_UP_TO", 100)
    (E, A, B, C), w = thermal(150, R=1e-2)
    w = dataclasses.replace(w, QI=30)
    found = sac.lqg_gradient(sac.sparss(A, B, C, E=E), w, track=[1])[1]
    expected = sac.lqg_gradient(*explicit(E, A, B, C, w), track=[1])[1]
    assert_allclose(found, expected, atol=5e-3 * np.abs(expected).max())


def test_an_integrator_weight_alone_is_ignored():
    plant, w = problem(0)
    choice = sac.lqg_select(plant, w)
    assert choice.servo is None and choice.KI is None
    assert choice.lqg_cost == sac.lqg_cost(plant, dataclasses.replace(w, QI=None))


WASHOUT, W = ct.ss([[0, 1], [-1, -1]], [0, 1], np.eye(2), 0), sac.LQGWeights(1, 1, 1, 1, QI=1)
REFUSED = {
    "too few actuators": lambda: sac.lqg_cost(WASHOUT, W, track=[0, 1]),
    "zero at steady state": lambda: sac.lqg_cost(WASHOUT, W, track=[1]),
    "a zero at steady": lambda: sac.lqg_select(WASHOUT.sample(0.1), W, track=[1]),
    "without u.*too few actuators": lambda: sac.lqg_cost(WASHOUT, W, track=[0], failures=(1, 0)),
    "track needs.*QI": lambda: sac.lqg_cost(WASHOUT, (1, 1, 1, 1), track=[0]),
    "Did you mean": lambda: sac.lqg_cost(WASHOUT, W, track=["y0"]),
    "twice": lambda: sac.lqg_cost(WASHOUT, W, track=[0, "y[0]"]),
    "has none": lambda: sac.lqg_configure([[1]], W, track=[0]),
    "track.*exclude|exclude.*track": lambda: sac.lqg_select(
        WASHOUT, W, track=[0], exclude=["y[0]"]
    ),
    "outside sensor_basis": lambda: sac.lqg_configure(WASHOUT, W, track=[0], sensor_basis=[[0, 1]]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
