"""The cost, its derivatives and the controller of a given plant."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from truth import (
    REACTOR,
    REACTOR_B0,
    REACTOR_C0,
    WEIGHTS,
    finite_differences,
    full,
    loop_cost,
    random_problem,
)

import control_sac as sac
from control_sac._types import Directions
from control_sac.lqg.dense import DenseEvaluator
from control_sac.lqg.equations import Equations
from control_sac.lqg.model import riccati_data
from control_sac.problem.family import read_equipped
from control_sac.problem.goal import Goal

TIMES = pytest.mark.parametrize(
    ("dt", "estimator"), [(0, "delayed"), (0.1, "delayed"), (True, "current")]
)
VARIANTS = pytest.mark.parametrize(
    "variant",
    [{}, {"cross": True}, {"noises": 2}, {"cross": True, "noises": 3, "direct": True}],
    ids=["plain", "cross", "G", "all"],
)


@TIMES
@VARIANTS
def test_cost_is_that_of_the_returned_loop(dt, estimator, variant):
    plant, w = random_problem(1, dt, **variant)
    controller = sac.lqg_controller(plant, w, estimator=estimator)
    assert controller.dt == plant.dt
    assert_allclose(
        sac.lqg_cost(plant, w, estimator=estimator), loop_cost(plant, controller, w), rtol=1e-9
    )


@TIMES
@VARIANTS
def test_gradients_match_finite_differences(dt, estimator, variant):
    plant, w = random_problem(2, dt, **variant)

    def cost(B, C):
        return sac.lqg_cost(ct.ss(plant.A, B, C, plant.D, dt), w, estimator=estimator)

    dB, dC = sac.lqg_gradient(plant, w, estimator=estimator)
    assert_allclose(
        dB, finite_differences(lambda B: cost(B, plant.C), plant.B), atol=1e-6 * abs(dB).max()
    )
    assert_allclose(
        dC, finite_differences(lambda C: cost(plant.B, C), plant.C), atol=1e-6 * abs(dC).max()
    )


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("n", [4, 9, 32])
def test_hessian_matches_differences_of_the_gradient(n, dt):
    plant, w = random_problem(3, dt, cross=True, n=n)
    plant.A = 0.8 * plant.A - (0 if dt else 0.8) * np.eye(n)
    family = read_equipped(plant, w, Goal())
    devices = family.plants[0].devices
    evaluator, rng = (
        DenseEvaluator(Equations(riccati_data(family.plants[0]))),
        np.random.default_rng(0),
    )
    i, j = np.array([0, 1, 1]), np.array([1, 0, 1])
    directions = [
        Directions(*(rng.standard_normal((size, 2)) for size in M.shape), i, j) for M in devices
    ]
    pairs = [(u[:, i], v[:, j]) for u, v, _, _ in directions]

    def slopes(x):
        moved = [M + (u * part) @ v.T for M, (u, v), part in zip(devices, pairs, (x[:3], x[3:]))]
        at = evaluator.evaluate(moved)
        return np.concatenate(
            [np.diag(u.T @ at.gradient(side) @ v) for side, (u, v) in enumerate(pairs)]
        )

    expected = np.array([(slopes(1e-6 * x) - slopes(-1e-6 * x)) / 2e-6 for x in np.eye(6)])
    assert_allclose(
        evaluator.evaluate(devices).hessian(directions), expected, atol=1e-6 * abs(expected).max()
    )


def test_gradient_is_the_papers_formula_and_both_trace_forms_agree():
    A, B, C, w = REACTOR, REACTOR_B0, REACTOR_C0, full(WEIGHTS, 4, 4, 4)
    P, X = la.solve_continuous_are(A, B, w.Q, w.R), la.solve_continuous_are(A.T, C.T, w.QN, w.RN)
    actuation, sensing = B @ la.inv(w.R) @ B.T, C.T @ la.inv(w.RN) @ C
    G = la.solve_continuous_lyapunov(A - actuation @ P, -w.QN - X @ A.T - A @ X)
    H = la.solve_continuous_lyapunov((A - X @ sensing).T, -w.Q - P @ A - A.T @ P)
    plant = ct.ss(A, B, C, 0)
    dB, dC = sac.lqg_gradient(plant, WEIGHTS)
    assert_allclose(dB, -2 * P @ G @ P @ B @ la.inv(w.R), rtol=1e-8)
    assert_allclose(dC, -2 * la.inv(w.RN) @ C @ X @ H @ X, rtol=1e-8)
    cost = sac.lqg_cost(plant, WEIGHTS)
    assert_allclose(cost, np.trace(X @ w.Q + P @ X @ sensing @ X))
    assert_allclose(cost, np.trace(P @ w.QN + X @ P @ actuation @ P))
    assert cost == pytest.approx(0.237675, abs=1e-6)


@pytest.mark.parametrize("a", [-2.0, 0.0, 1.5])
def test_scalar_plant_in_closed_form(a):
    b, c, q, r, qn, rn = 0.7, 2.0, 3.0, 0.5, 0.2, 0.1
    p = r * (a + np.sqrt(a**2 + b**2 * q / r)) / b**2
    x = rn * (a + np.sqrt(a**2 + c**2 * qn / rn)) / c**2
    assert_allclose(sac.lqg_cost(ct.ss(a, b, c, 0), (q, r, qn, rn)), x * q + p * (x * c) ** 2 / rn)


def test_controller_and_cost_match_h2syn():
    plant, w = random_problem(4, cross=True)
    n, m, q = 4, 2, 3
    into = la.cholesky(np.block([[w.QN, w.NN], [w.NN.T, w.RN]]), lower=True)
    out = la.cholesky(np.block([[w.Q, w.N], [w.N.T, w.R]]))
    D = np.block([[np.zeros((n + m, n + q)), out[:, n:]], [into[n:], np.zeros((q, m))]])
    general = ct.ss(plant.A, np.hstack([into[:n], plant.B]), np.vstack([out[:, :n], plant.C]), D)
    expected = ct.h2syn(general, q, m)
    assert_allclose(sac.lqg_controller(plant, w)(0.7j), expected(0.7j), rtol=1e-7)
    assert_allclose(sac.lqg_cost(plant, w), ct.norm(general.lft(expected), 2) ** 2, rtol=1e-7)


def test_gains_are_the_papers_at_its_sparse_design():
    B, C = np.zeros((4, 4)), np.zeros((4, 4))
    B[0, 2], B[1, 1], B[3, 1], C[0, 0], C[2, 3] = 2.3997, -0.0744, -0.6850, 5.4692, 2.3136
    controller = sac.lqg_controller(ct.ss(REACTOR, B, C, 0), WEIGHTS)
    # The paper's K is the map to u, and its L has the opposite sign to python-control's.
    K = [[-0.3158, 2.8312, 0.6573, 3.2382], [-4.0133, -0.0820, -1.8834, 1.1153]]
    L = [[-0.9575, 0.0550, -0.1964, -0.0732], [-0.0310, -0.0619, -0.2908, -0.3109]]
    assert_allclose(controller.C[1:3], K, atol=3e-4)
    assert_allclose(-controller.B.T[[0, 2]], L, atol=1e-4)


@pytest.mark.parametrize("side", ["B", "C"])
def test_cost_grows_without_bound_toward_the_edge_of_stabilizability(side):
    def plant(reach):
        edge, whole = np.array([[reach, 1.0]]), np.ones((1, 2))
        return ct.ss(
            np.diag([1.0, -1.0]),
            (edge if side == "B" else whole).T,
            whole if side == "B" else edge,
            0,
        )

    costs = np.array([sac.lqg_cost(plant(10.0**-k), WEIGHTS) for k in range(1, 6)])
    assert (costs[1:] > 50 * costs[:-1]).all()
    with pytest.raises(sac.NotStabilizableError, match=rf"sys\.{side} cannot .* mode at 1,"):
        sac.lqg_cost(plant(0), WEIGHTS)


@pytest.mark.parametrize("direct", [False, True])
def test_no_perturbation_improves_the_current_controller(direct):
    plant, w = random_problem(5, 0.1, cross=True, direct=direct)
    best, rng = sac.lqg_controller(plant, w, estimator="current"), np.random.default_rng(0)
    cost = loop_cost(plant, best, w)
    assert cost < sac.lqg_cost(plant, w, estimator="delayed")
    for _ in range(20):
        nudges = [1e-4 * rng.standard_normal(M.shape) for M in ct.ssdata(best)]
        for sign in (1, -1):
            other = ct.ss(*(M + sign * nudge for M, nudge in zip(ct.ssdata(best), nudges)), 0.1)
            assert loop_cost(plant, other, w) > cost


def test_semidefinite_weights_work_where_they_hide_no_boundary_mode():
    plant = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, 0]], 0)
    w = sac.LQGWeights([1, 0], 1, [0, 1], 1, N=np.zeros((2, 1)), NN=np.zeros((2, 1)), G=np.eye(2))
    controller = sac.lqg_controller(plant, w)
    assert_allclose(-controller.C, [[1, np.sqrt(2)]])
    assert_allclose(sac.lqg_cost(plant, w), loop_cost(plant, controller, w))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (([0, 0, 1], 1, 1, 1), r"Q puts no weight on the mode at 0 \+/- 2j"),
        ((1, 1, [1, 1, 0], 1), "QN puts no noise on the mode at 0,"),
    ],
)
def test_a_hidden_mode_on_the_boundary_is_named(weights, message):
    plant = ct.ss(la.block_diag([[0, 2], [-2, 0]], 0), np.ones((3, 1)), np.ones((1, 3)), 0)
    with pytest.raises(ValueError, match=message):
        sac.lqg_cost(plant, weights)


def test_states_in_wild_units_keep_the_cost():
    plant, w = random_problem(6)
    units = np.diag([1e-5, 1, 1e3, 1e6])
    back = la.inv(units)
    scaled = ct.ss(units @ plant.A @ back, units @ plant.B, plant.C @ back, 0)
    weights = back @ w.Q @ back, w.R, units @ w.QN @ units, w.RN
    assert_allclose(sac.lqg_cost(scaled, weights), sac.lqg_cost(plant, w), rtol=1e-8)
