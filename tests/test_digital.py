"""A digital controller on a continuous plant, and the other forms in which a controller runs."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from small_meshes import explicit, thermal
from truth import finite_differences, random_problem

import control_sac as sac

ESTIMATORS = pytest.mark.parametrize("estimator", ["delayed", "current"])
UNIT = 1, 1, 1, 1


def simulated_cost(plant, K, w, substeps=400):
    """The mean cost, from the covariance of (x, u, the controller's state) on a fine time grid."""
    (n, m), k, h = plant.B.shape, K.nstates, K.dt / substeps
    motion = np.pad(np.hstack([plant.A, plant.B]), ((0, m + k), (0, k)))
    half, noise = la.expm(motion * h / 2), np.pad(w.G @ w.QN @ w.G.T * h / 2, (0, m + k))
    # At a sample, u and the controller's state jump to functions of the state and of v.
    x, _, own, v = np.split(np.eye(n + m + k + plant.noutputs), np.cumsum([n, m, k]))
    u = la.solve(np.eye(m) - K.D @ plant.D, K.C @ own + K.D @ (plant.C @ x + v))
    jump = np.vstack([x, u, K.A @ own + K.B @ (plant.C @ x + plant.D @ u + v)])
    jump, into = np.split(jump, [n + m + k], axis=1)

    def period(X):
        X, total = jump @ X @ jump.T + into @ w.RN @ into.T / K.dt, 0
        for _ in range(substeps):
            X = half @ X @ half.T + noise
            total += np.sum(X[: n + m, : n + m] * np.block([[w.Q, w.N], [w.N.T, w.R]]))
            X = half @ (X + noise) @ half.T
        return X, total / substeps

    stationary = la.solve_discrete_lyapunov(la.expm(motion * K.dt) @ jump, period(0 * noise)[0])
    return period(stationary)[1]


def problem(seed):
    plant, w = random_problem(seed, cross=True, direct=True, n=3, m=2, q=2)
    return plant, sac.LQGWeights(w.Q, w.R, w.QN, w.RN, N=w.N, G=w.G, QI=1)


@ESTIMATORS
def test_the_sampled_cost_is_that_of_a_fine_simulation(estimator):
    plant, w = problem(0)
    digital = sac.lqg_select(plant, w).sampled_controller(0.4, estimator=estimator)
    cost = sac.lqg_cost(plant, w, controller=digital, estimator=estimator)
    assert cost == pytest.approx(simulated_cost(plant, digital, w), rel=1e-5)
    assert digital.dt == 0.4 and digital.D.any() == (estimator == "current")


@ESTIMATORS
@pytest.mark.parametrize("track", [None, [1]])
def test_no_change_of_the_sampled_controller_lowers_its_cost(estimator, track):
    plant, w = problem(1)
    K = sac.lqg_select(plant, w, track=track).sampled_controller(0.3, estimator=estimator)

    def cost(B=K.B, C=K.C, D=K.D):
        B = np.vstack([B[:3], K.B[3:]])
        return sac.lqg_cost(plant, w, controller=ct.ss(K.A, B, C, D, 0.3), track=track)

    for name in "BCD" if estimator == "current" else "BC":
        slopes = finite_differences(lambda M: cost(**{name: M}), getattr(K, name), 1e-5)  # noqa: B023
        assert np.abs(slopes).max() < 1e-5 * cost()


def test_fast_sampling_approaches_the_continuous_cost_with_a_biased_sensor_too():
    plant = ct.ss([[0, 1], [-1, -0.1]], [[0], [1]], [[1, 0]], 0)
    w = sac.LQGWeights(1, 0.1, 1, 0.1, sensor_noise_filter=ct.tf([1, 3], [1, 0.3]))
    choice = sac.lqg_select(plant, w)
    losses = [
        sac.lqg_cost(plant, w, controller=choice.sampled_controller(dt)) / choice.lqg_cost - 1
        for dt in (1e-2, 1e-4)
    ]
    assert 0 < losses[1] < losses[0] / 50 < 1e-3


def test_a_mode_that_dies_within_a_sample_adds_only_its_own_variance():
    slow, stiff = ct.ss(1, 1, 1, 0), ct.ss(np.diag([1, -1e8]), [[1], [0]], [[1, 0]], 0)
    costs = [
        sac.lqg_cost(*own, controller=sac.lqg_select(*own).sampled_controller(0.2))
        for own in ((slow, UNIT), (stiff, (1, 1, [1, 2e8], 1)))
    ]
    assert costs[1] == pytest.approx(costs[0] + 1, rel=1e-9)


def test_a_meshs_digital_controller_is_small_and_nearly_optimal():
    (E, A, B, C), w = thermal(50)
    digital = sac.lqg_select(sac.sparss(A, B, C, E=E), w).sampled_controller(0.02)
    twin = explicit(E, A, B, C, w)
    best = sac.lqg_select(*twin).sampled_controller(0.02)
    costs = [sac.lqg_cost(*twin, controller=K) for K in (best, digital)]
    assert digital.nstates < 10 and costs[0] < costs[1] < 1.001 * costs[0]


def test_a_large_mesh_prices_its_sample_rate():
    (E, A, B, C), w = thermal()
    choice = sac.lqg_select(mesh := sac.sparss(A, B, C, E=E), w)
    digital, emulated = choice.sampled_controller(0.02), choice.controller.sample(0.02)
    costs = [sac.lqg_cost(mesh, w, controller=K) for K in (digital, emulated)]
    assert digital.nstates < 10 and choice.lqg_cost < costs[0] < costs[1]


def test_what_cannot_be_sampled_is_refused():
    spring = ct.ss([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0)
    with pytest.raises(sac.NotStabilizableError, match="Shorten dt"):
        sac.lqg_select(spring, UNIT).sampled_controller(2 * np.pi)
    with pytest.raises(ValueError, match="too long"):
        sac.lqg_select(ct.ss(1, 1, 1, 0), UNIT).sampled_controller(1e4)
    with pytest.raises(ValueError, match="already discrete"):
        sac.lqg_select(spring.sample(0.1), UNIT).sampled_controller(0.1)
    with pytest.raises(ValueError, match="disturbance_filter"):
        sac.lqg_select(spring, sac.LQGWeights(*UNIT, G=spring.B, H=1)).sampled_controller(0.1)
    with pytest.raises(ValueError, match=r"does not stabilize 'weak'.*tuned_controller"):
        plants = {"strong": ct.ss(1, 1, 1, 0), "weak": ct.ss(1, 0.3, 1, 0)}
        sac.lqg_select(plants, UNIT).sampled_controller(0.1)


def test_another_controllers_margins_are_those_of_a_sweep_or_zero_if_it_is_unstable():
    motor = ct.ss(ct.tf(10, [0.1, 1, 0]))
    choice, omega = sac.lqg_select(motor, (1, 1e-2, 1, 1e-3)), np.geomspace(1e-2, 314, 400)
    assert_allclose(choice.margins(choice.controller), choice.margins())
    digital, gain = choice.sampled_controller(0.01), ct.tf(-0.5, 1)
    for K, plant in ((digital, motor.sample(0.01)), (gain, motor)):
        swept = ct.disk_margins(-K * plant, omega)
        assert_allclose(choice.margins(K), [swept, swept], rtol=2e-3)
    assert choice.margins(-gain) == choice.margins(ct.tf(-5, 1, 0.2)) == ((0, 0, 0), (0, 0, 0))


def test_the_report_names_the_case_with_the_thinnest_margins():
    choice = sac.lqg_select({"calm": ct.ss(-1, 1, 1, 0), "wild": ct.ss(4, 1, 1, 0)}, UNIT)
    gain = choice.cases["wild"].margins().input.gain
    line = next(line for line in repr(choice).splitlines() if "worst margins" in line)
    assert f"{gain:.3g} dB" in line and line.endswith("in wild")


def test_every_controller_has_a_servo_that_holds_its_set_point():
    plant = ct.ss(-np.diag([1.0, 2, 3]), np.ones((3, 1)), np.ones((1, 3)), 0.1, outputs="level")
    w = sac.LQGWeights(1, 0.1, 0.01, 0.01, QI=1)
    choice, held = sac.lqg_select(plant, w, track="level"), plant.sample(0.1)
    digital = sac.lqg_select(held, w, track="level", estimator="current")
    for own, servo in (
        (plant, choice.reduced_controller(servo=True)),
        (plant, choice.tuned_controller(1, servo=True)),
        (held, choice.tuned_controller(2, dt=0.1, servo=True)),
        (held, choice.sampled_controller(0.1, estimator="current", servo=True)),
        (held, digital.reduced_controller(2, servo=True)),
    ):
        assert servo.input_labels == choice.servo.input_labels == ["r_level", "level"]
        loop = ct.feedback(own * servo, ct.ss([], [], [], [[0], [1]], own.dt), sign=1)
        assert loop.dcgain()[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (1, "delayed"), (1, "current")])
def test_the_kalman_filter_and_the_gain_make_the_controller(dt, estimator):
    choice = sac.lqg_select(*random_problem(2, dt, direct=True), estimator=estimator)
    kest, point = choice.kalman_filter, 0.3 + 0.8j
    assert kest.input_labels == choice.plant.output_labels + choice.plant.input_labels
    from_y, from_u = np.split(-choice.K @ kest(point), [3], axis=1)
    assert_allclose(la.solve(np.eye(2) - from_u, from_y), choice.controller(point), rtol=1e-8)


@pytest.mark.parametrize("dt", [True, 0.2])
def test_the_reduced_servo_is_the_servo_at_full_order(dt):
    plant = ct.ss([[1.1, 0.2], [0, 0.5]], np.eye(2), np.eye(2), 0, dt)
    choice = sac.lqg_select(plant, sac.LQGWeights(*UNIT, QI=1), track=[1, 0], estimator="current")
    servo = choice.reduced_controller(4, servo=True)
    assert servo.dt == dt and servo.D.any() and np.allclose(servo(2j), choice.servo(2j))


@ESTIMATORS
def test_under_limits_the_sampled_controller_has_the_least_largest_ratio(estimator):
    plant = ct.ss([[0, 1], [1, -0.1]], [[0], [1]], [[1, 0]], 0)
    bounds, noise = np.array([1.0, 50, 3]), {"QN": 1, "RN": 0.01, "G": plant.B}
    limits = sac.RMSLimits(z=bounds[:2], u=bounds[2], **noise)
    digital = sac.lqg_select(plant, limits).sampled_controller(0.2, estimator=estimator)

    def weights(shares):
        Q, R = np.split(np.array(shares) / bounds**2, [2])
        return sac.LQGWeights(np.diag(Q), R, N=np.zeros((2, 1)), **noise)

    ratios = [simulated_cost(plant, digital, weights(own)) for own in np.eye(3) + 1e-12]
    cost = sac.lqg_cost(plant, limits, controller=digital)
    assert cost == pytest.approx(max(ratios), rel=1e-4) and ratios[1] < cost / 10

    # The LQG cost of any multipliers is a lower bound.
    def bound(share):
        w = weights([share, 1e-9, 1 - share])
        best = sac.lqg_select(plant, w).sampled_controller(0.2, estimator=estimator)
        return sac.lqg_cost(plant, w, controller=best)

    found = minimize_scalar(lambda share: -bound(share), bounds=(0, 1), options={"xatol": 1e-3})
    assert cost == pytest.approx(-found.fun, rel=1e-4)
