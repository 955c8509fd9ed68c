"""Modes on the stability boundary that Q ignores, and `allow_drift`."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from truth import finite_differences, full, loop_cost

import control_sac as sac

# A cart's position and speed, and the force of a motor that lags. Only the position drifts.
CART = np.array([[0, 1, 0], [0, -0.4, 1], [0, 0, -3.0]])
MOTOR = np.array([[0], [0], [3.0]])
SPEED, POSITION = np.array([[0, 1.0, 0]]), np.array([[1.0, 0, 0]])
TIME_BASES = pytest.mark.parametrize(
    ("dt", "estimator"), [(0, "delayed"), (0.2, "delayed"), (0.2, "current")]
)


def cart(C, dt=0):
    plant = ct.ss(CART, MOTOR, C, 0)
    return plant.sample(dt) if dt else plant


def weights(on_position=0.0):
    return sac.LQGWeights(np.diag([on_position, 2, 0.1]), 0.5, 0.3, 0.05)


def without_position(plant):
    """The plant that is left, if no sensor sees the position, and its weights."""
    rest = ct.ss(plant.A[1:, 1:], plant.B[1:], plant.C[:, 1:], 0, plant.dt)
    return rest, full(sac.LQGWeights(np.diag([2, 0.1]), 0.5, 0.3, 0.05), 2, 1, 1)


def riccati_cost(plant, Q):
    """J with the delayed estimator, by SciPy, under the other weights of `weights`."""
    A, B, C, n = plant.A, plant.B, plant.C, plant.nstates
    solve = la.solve_discrete_are if plant.dt else la.solve_continuous_are
    P, X = solve(A, B, Q, [[0.5]]), solve(A.T, C.T, 0.3 * np.eye(n), [[0.05]])
    coupling = B.T @ P @ A if plant.dt else B.T @ P
    effort = 0.5 + (B.T @ P @ B if plant.dt else 0)
    return 0.3 * np.trace(P) + np.trace(X @ coupling.T @ (coupling / effort))


@pytest.mark.parametrize("dt", [0, 0.2])
def test_drift_is_refused_unless_it_is_allowed(dt):
    with pytest.raises(ValueError, match=f"mode at {int(bool(dt))}.*allow_drift=True"):
        sac.lqg_cost(cart(POSITION, dt), weights())


@TIME_BASES
def test_an_unseen_drift_costs_what_the_plant_without_it_does(dt, estimator):
    plant, options = cart(SPEED, dt), {"estimator": estimator, "allow_drift": True}
    rest, w = without_position(plant)
    cost = sac.lqg_cost(plant, weights(), **options)
    controller = sac.lqg_controller(plant, weights(), **options)
    assert_allclose(cost, loop_cost(rest, controller, w), rtol=1e-9)
    assert_allclose(cost, sac.lqg_cost(rest, w, estimator=estimator), rtol=1e-9)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_seen_drift_is_the_limit_of_a_vanishing_weight(dt):
    plant = cart(POSITION + 0.5 * SPEED, dt)
    cost = sac.lqg_cost(plant, weights(), allow_drift=True)
    gaps = [riccati_cost(plant, weights(q).Q) / cost - 1 for q in (1e-6, 1e-10)]
    assert 0 < gaps[1] < 1e-4
    assert gaps[0] / gaps[1] == pytest.approx(100, rel=0.02)  # as the square root of the weight


@TIME_BASES
def test_only_the_drifting_pole_stays_on_the_boundary(dt, estimator):
    plant = cart(POSITION, dt)
    controller = sac.lqg_controller(plant, weights(), estimator=estimator, allow_drift=True)
    poles = ct.feedback(plant, controller, sign=1).poles()
    growth = np.sort(np.abs(poles) - 1 if dt else poles.real)
    assert abs(growth[-1]) < 1e-9
    assert growth[-2] < -0.01


@TIME_BASES
def test_gradients_under_drift_match_finite_differences(dt, estimator):
    plant, options = cart(POSITION + SPEED, dt), {"estimator": estimator, "allow_drift": True}

    def cost(B, C):
        return sac.lqg_cost(ct.ss(plant.A, B, C, 0, dt), weights(), **options)

    dB, dC = sac.lqg_gradient(plant, weights(), **options)
    assert_allclose(dB, finite_differences(lambda B: cost(B, plant.C), plant.B), atol=1e-6)
    assert_allclose(dC, finite_differences(lambda C: cost(plant.B, C), plant.C), atol=1e-6)


def test_position_and_speed_may_both_drift():
    plant = ct.ss([[0, 1, 0], [0, 0, 1], [0, 0, -1]], [[0], [0], [1]], [[0, 0, 1]], 0)
    root = np.sqrt(2) - 1  # P and X of the last state alone
    cost = sac.lqg_cost(plant, ([0, 0, 1], 1, 1, 1), allow_drift=True)
    assert cost == pytest.approx(root + root**3)


def test_an_unstable_mode_is_stabilized_though_q_ignores_it():
    # P = 2 mirrors the pole, and X = 1 + sqrt(2).
    cost = sac.lqg_cost(ct.ss(1, 1, 1, 0), (0, 1, 1, 1), allow_drift=True)
    assert cost == pytest.approx(2 * (1 + np.sqrt(2)) ** 2)


def test_a_selection_prefers_the_sensor_that_needs_no_estimate_of_the_drift():
    plant = cart(np.vstack([POSITION, SPEED]))
    choice = sac.lqg_select(plant, weights(), n_sensors=1, allow_drift=True)
    rest, w = without_position(cart(SPEED))
    assert choice.plant.output_labels == ["y[1]"]
    assert choice.lqg_cost == pytest.approx(riccati_cost(rest, w.Q))


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_drifting_design_says_so_and_survives_a_file(dt, tmp_path):
    blind = sac.Pattern(allowed=[[0, 1, 1]])
    design = sac.lqg_configure(cart(SPEED, dt), weights(), C_constraints=blind, allow_drift=True)
    design.save(tmp_path / "cart.mat")
    loaded = sac.load_design(tmp_path / "cart.mat")
    rest, w = without_position(loaded.plant)
    assert design.converged
    assert_allclose(loop_cost(rest, loaded.controller, w), design.lqg_cost, rtol=1e-8)
    assert_array_equal(loaded.closed_loop.A, design.closed_loop.A)
    assert f"1 mode left alone, at {int(bool(dt))}" in repr(loaded)


@pytest.mark.parametrize("scenario", ["sparse", "low_rank"])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_networks_best_sensor_is_blind_to_its_mean(dt, scenario):
    """The truth is the design for the disagreements alone, through bases that exclude the mean."""
    links = np.diff(np.eye(3), axis=0)
    A, V = -links.T @ np.diag([1, 2.0]) @ links, la.orth(links.T)
    A, weights = la.expm(A * dt) if dt else A, sac.LQGWeights(V @ V.T, 0.1, 1, 0.1)
    counts = {"n_actuators": 1, "n_sensors": 1, "dt": dt}
    design = sac.lqg_configure(A, weights, scenario, allow_drift=True, **counts)
    assert design.converged and abs(design.C.sum()) < 1e-9
    checked = sac.lqg_optimality(design.plant, weights, scenario, allow_drift=True)
    assert checked.residual < 1e-3
    small = ct.ss(V.T @ A @ V, V.T @ design.B, design.C @ V, 0, dt)
    assert_allclose(design.lqg_cost, sac.lqg_cost(small, (1, 0.1, 1, 0.1)))
    if scenario == "low_rank":  # its cost does not depend on the coordinates
        best = sac.lqg_configure(small.A, (1, 0.1, 1, 0.1), scenario, **counts)
        assert design.total_cost < (1 + 1e-6) * best.total_cost


def test_a_blind_start_is_left_where_seeing_pays():
    """With little noise on the mean, one link is cheaper than the two that cancel it."""
    A, mean = np.array([[-1.0, 1], [1, -1]]), np.full((2, 2), 0.5)
    weights = sac.LQGWeights(np.eye(2) - mean, 0.1, np.eye(2) - (1 - 1e-6) * mean, 0.1)
    start = {"B0": [[1], [-1]], "C0": [[1, -1]], "allow_drift": True}
    design = sac.lqg_configure(A, weights, ("sparse", sac.L1Norm([[1, 3]])), **start)
    assert design.converged and design.C[0, 0] and not design.C[0, 1]


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("C", [SPEED, POSITION], ids=["speed", "position"])
def test_a_given_or_a_tuned_controller_lets_the_cart_drift_as_the_optimal_one_does(C, dt):
    choice = sac.lqg_select(cart(C, dt), weights(), allow_drift=True)
    for given, own in zip(choice.margins(choice.controller), choice.margins()):
        assert given.disk == pytest.approx(own.disk, rel=1e-6)
    tuned = choice.tuned_controller(3)
    cost = sac.lqg_cost(choice.plant, weights(), controller=tuned, allow_drift=True)
    assert cost == pytest.approx(choice.lqg_cost, rel=1e-3)
