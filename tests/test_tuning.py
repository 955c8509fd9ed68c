"""One controller of a given order: its derivatives, its optimum, its margins and its limits."""

import control as ct
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from small_meshes import explicit, thermal, true_cost
from truth import finite_differences, full, loop_cost, random_problem, rod

import control_sac as sac
from control_sac.controllers import descent, structure
from control_sac.controllers.cases import Case
from control_sac.controllers.derivatives import as_gains
from control_sac.controllers.objective import Objective, Task
from control_sac.controllers.poles import Rates
from control_sac.controllers.robustness import Penalty, Sweep
from control_sac.model.closed_loop import Controller, StandardPlant
from control_sac.model.integrators import Integrators

BASES = pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (0.1, "current")])
LAG, UNIT = ct.ss(1, 1, 1, 0), (1, 1, 1, 1)
FAMILY = [LAG, ct.ss(0.5, 3, 1, 0)]
DOYLE = ct.ss([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0)
DOYLES = sac.LQGWeights(60, 1, 60, 1, G=[[1], [1]], Cz=[[1, 1]])


def near_optimum(dt, estimator, probabilities):
    """A task of two plants with direct and cross terms, and gains near their LQG controller's."""
    plant, w = random_problem(1, dt, cross=True, direct=True, n=3, m=2, q=2)
    gains = as_gains(Controller(*ct.ssdata(sac.lqg_controller(plant, w, estimator=estimator))))
    first = StandardPlant(*ct.ssdata(plant), w.Q, w.R, w.N, w.QN, w.RN, w.NN, dt)
    none = Integrators(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((0, 0)))
    weighed = Integrators(np.zeros((1, 1)), np.zeros((1, 2)), np.eye(1))  # only their cost counts
    cases = [Case.of(own, weighed, bool(dt)) for own in (first, first._replace(B=1.001 * first.B))]
    form = structure.Structure(3, (((0, 1), (0, 1)),), (2, 2), none, dt, bool(dt))
    nudge = 1 + 0.01 * np.random.default_rng(0).standard_normal(gains.shape)
    return Task(tuple(cases), probabilities, form), gains * nudge


@BASES
@pytest.mark.parametrize("probabilities", [np.array([0.3, 0.7]), None], ids=["mean", "worst"])
def test_the_gradient_and_the_hessian_match_finite_differences(dt, estimator, probabilities):
    task, gains = near_optimum(dt, estimator, probabilities)
    objective, free = Objective(task), task.structure.allowed
    point, step = (
        objective.at(gains),
        1e-6 * np.random.default_rng(1).standard_normal((5, 5)) * free,
    )
    slopes = finite_differences(lambda M: objective.at(M).value, gains)
    assert point.shares.all()
    assert_allclose(point.gradient[free.ravel()], slopes[free], rtol=1e-5, atol=1e-7)
    change = (objective.at(gains + step).gradient - objective.at(gains - step).gradient) / 2
    assert_allclose(point.hessian(free) @ step[free], change[free.ravel()], rtol=1e-4, atol=1e-10)


@BASES
def test_the_penalties_gradients_match_finite_differences(dt, estimator):
    task, gains = near_optimum(dt, estimator, np.ones(1))
    task = task._replace(cases=task.cases[:1], rates=Rates(0.9, 1.5, 1.0))
    plain = Objective(task).at(gains)
    penalty = Penalty(Sweep(plain.loops[0].loop), np.ones(2), 1.0, task.settings)
    objective = Objective(task, None, [penalty])
    point, free = objective.at(gains), task.structure.allowed
    assert point.value > plain.value > np.log(plain.cost)
    slopes = finite_differences(lambda M: objective.at(M).value, gains)
    assert_allclose(point.gradient[free.ravel()], slopes[free], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (1, "delayed"), (1, "current")])
def test_at_full_order_it_is_the_lqg_controller_from_any_start(dt, estimator):
    plant, w = random_problem(2, dt, cross=True, direct=True, n=3)
    least, options = sac.lqg_cost(plant, w, estimator=estimator), {"estimator": estimator}
    assert loop_cost(plant, sac.lqg_tune(plant, w, 3, **options), w) == pytest.approx(least, 1e-9)
    idle = ct.ss(-0.5, np.ones((1, 3)), np.full((2, 1), 0.01), 0, dt)
    tuned = sac.lqg_tune(plant, w, 3, start=idle, **options)
    assert loop_cost(plant, tuned, w) == pytest.approx(least, rel=1e-4)
    assert tuned.D.any() == (estimator == "current") and tuned.dt == dt


def test_a_large_controller_is_tuned_in_modal_form(monkeypatch):
    monkeypatch.setattr(structure, "FULL_UP_TO", 2)
    plant, w = random_problem(3, n=5)
    start = sac.lqg_controller(plant, sac.LQGWeights(w.Q, 3 * w.R, 2 * w.QN, w.RN))
    tuned = sac.lqg_tune(plant, w, 5, start=start)
    assert loop_cost(plant, tuned, w) == pytest.approx(sac.lqg_cost(plant, w), rel=1e-4)


@pytest.mark.parametrize("combine", ["mean", "worst"])
def test_one_controller_for_two_plants_is_what_a_direct_search_finds(combine):
    def cost(controller):
        each = [loop_cost(plant, controller, w) for plant in FAMILY]
        return max(each) if combine == "worst" else np.dot([0.25, 0.75], each)

    w = full(sac.LQGWeights(*UNIT), 1, 1, 1)
    direct = minimize(lambda x: cost(ct.ss(x[0], x[1], -1, 0)), [-4, 6], method="Nelder-Mead")
    tuned = sac.lqg_tune(FAMILY, w, 1, combine=combine, probabilities=[1, 3])
    assert cost(tuned) == pytest.approx(direct.fun, rel=1e-4)


def test_under_limits_the_largest_ratio_of_any_case_is_least():
    limits = sac.RMSLimits(z=2, u=5, QN=1, RN=1)
    signals = [full(sac.LQGWeights(*own, 1, 1), 1, 1, 1) for own in ((1 / 4, 1e-12), (0, 1 / 25))]

    def cost(controller):
        return max(loop_cost(plant, controller, w) for plant in FAMILY for w in signals)

    direct = minimize(lambda x: cost(ct.ss(x[0], x[1], -1, 0)), [-4, 6], method="Nelder-Mead")
    tuned = sac.lqg_tune(FAMILY, limits, 1)
    assert sac.lqg_cost(FAMILY, limits, controller=tuned) == pytest.approx(cost(tuned))
    assert cost(tuned) == pytest.approx(direct.fun, rel=1e-4)
    lone = sac.lqg_select(LAG, limits)
    assert sac.lqg_cost(LAG, limits, controller=lone.tuned_controller(1)) < 1.0001 * lone.lqg_cost


def test_a_lost_device_is_a_zero_signal_whose_command_is_free():
    plant, w = random_problem(4, cross=True, direct=True, n=2, m=2, q=2)
    plant.A[:] -= 2 * np.eye(2)
    choice = sac.lqg_select([plant, plant * 1.2], w, failures=1, failure_probability=0.5)
    masks = [np.diag(own) for own in ([1, 1], [0, 1], [1, 0])]

    def mean(K):
        each = [ct.ss(K.A, K.B @ y, u @ K.C, 0) for u in masks for y in masks]
        return np.mean([loop_cost(p, own, w) for p in (plant, plant * 1.2) for own in each])

    tuned, options = choice.tuned_controller(2), {"failures": 1, "failure_probability": 0.5}
    cost = sac.lqg_cost([plant, plant * 1.2], w, controller=tuned, **options)
    assert cost == pytest.approx(mean(tuned)) and choice.lqg_cost < cost < mean(choice.controller)
    slopes = finite_differences(lambda C: mean(ct.ss(tuned.A, tuned.B, C, 0)), tuned.C)
    assert np.abs(slopes * tuned.C).max() < 1e-3 * cost
    each = [case.margins(tuned).input.disk for case in choice.cases.values()]
    assert choice.margins(tuned).input.disk == pytest.approx(min(each))


def test_a_margin_is_held_at_less_cost_than_by_detuning():
    tuned, omega = sac.lqg_tune(DOYLE, DOYLES, 2, min_gain_margin=3), np.geomspace(0.01, 1e3, 300)
    swept = ct.disk_margins(-tuned * DOYLE, omega)[1]
    assert 3 <= sac.lqg_select(DOYLE, DOYLES).margins(tuned).input.gain <= swept < 3.02
    recovered = sac.LQGWeights(60, 1, [60, 1e5], 1, G=[[1, 0], [1, 1]], Cz=[[1, 1]])
    detuned = sac.lqg_select(DOYLE, recovered)
    costs = [sac.lqg_cost(DOYLE, DOYLES, controller=K) for K in (tuned, detuned.controller)]
    assert detuned.margins().input.gain < 3 or costs[0] < costs[1]


def test_a_phase_margin_is_held_on_both_sides_of_a_digital_loop():
    plant, w = random_problem(5, n=3, m=2, q=2)
    options = {"dt": 0.05, "estimator": "current", "n_starts": 1}
    tuned = sac.lqg_tune(plant, w, 1, min_phase_margin=35, min_gain_margin=1, **options)
    held, omega = plant.sample(0.05), np.geomspace(1e-3, 62.8, 200)
    phases = [ct.disk_margins(-loop, omega)[2] for loop in (tuned * held, held * tuned)]
    assert 35 <= min(phases) < 35.3
    assert np.abs(ct.feedback(held, tuned, sign=1).poles()).max() < 1


def test_blocks_keep_to_their_own_signals_and_integrators():
    A = [[-1, 0.3, 0], [0.3, -2, 0.3], [0, 0.3, -1]]
    plant = ct.ss(A, np.eye(3)[:, ::2], np.eye(3), 0, inputs=["a", "b"], outputs=["p", "q", "r"])
    w, options = sac.LQGWeights(1, 0.1, 1, 0.1, QI=1), {"track": ["r", "p"]}
    blocks = [("a", ["p", "q"]), ([1], [2])]
    servo = sac.lqg_tune(plant, w, 2, blocks=blocks, servo=True, **options)
    tuned = servo[:, 2:]
    assert servo.state_labels == ["xc[0]", "xc[1]", "xi_r", "xi_p"]
    assert np.array_equal(tuned(1j) != 0, [[1, 1, 0], [0, 0, 1]])
    loop = ct.interconnect([plant, servo], inputs=["r_p", "r_r"], outputs=["p", "r"])
    assert_allclose(loop.dcgain(), np.eye(2), atol=1e-9)
    assert (
        1
        < sac.lqg_cost(plant, w, controller=tuned, **options) / sac.lqg_cost(plant, w, **options)
        < 1.02
    )


def test_a_static_gain_is_a_controller_of_order_zero():
    plant, w = ct.ss(1.2, 1, 1, 0, True), full(sac.LQGWeights(*UNIT), 1, 1, 1)
    tuned = sac.lqg_tune(plant, w, 0, estimator="current")
    gains = np.linspace(0.3, 1.5, 2001)
    costs = ((1 + gains**2) ** 2) / (1 - (1.2 - gains) ** 2) + gains**2
    assert tuned.dt is True and -tuned.D.item() == pytest.approx(gains[costs.argmin()], abs=2e-3)


def test_a_drift_that_no_sensor_sees_is_left_alone():
    cart, w = ct.ss([[0, 1], [0, 0]], [[0], [1]], [[0, 1]], 0), ([0, 1], 1, [0, 1], 1)
    tuned = sac.lqg_tune(cart, w, 1, allow_drift=True, min_gain_margin=3)
    assert sac.lqg_cost(cart, w, controller=tuned, allow_drift=True) == pytest.approx(2, rel=1e-4)


def test_a_large_plant_is_tuned_on_a_small_one():
    n, w = 80, sac.LQGWeights(1, 0.1, 1, 0.1)
    plant, w = ct.ss(rod(n, 0.3), np.eye(n)[:, [25]], np.eye(n)[[45]], 0), full(w, n, 1, 1)
    tuned = sac.lqg_tune(plant, w, 2, n_starts=1)
    cost = loop_cost(plant, tuned, w)
    assert cost < loop_cost(plant, sac.lqg_select(plant, w).reduced_controller(2), w)
    for factor in (0.99, 1.01):
        assert loop_cost(plant, tuned * factor, w) > cost


def test_a_mesh_is_tuned_on_a_reduced_model_and_verified():
    (E, A, B, C), w = thermal()
    choice = sac.lqg_select(sac.sparss(A, B, C, E=E), w)
    tuned = choice.tuned_controller(1, min_phase_margin=60, n_starts=1)
    plant, dense = explicit(E, A, B, C, w)
    priced = sac.lqg_cost(sac.sparss(A, B, C, E=E), w, controller=tuned)
    assert true_cost(plant, tuned, dense) == pytest.approx(priced, rel=1e-3)
    assert choice.lqg_cost < priced < choice.open_loop_cost
    assert min(side.phase for side in choice.margins(tuned)) >= 60


def test_the_result_does_not_depend_on_the_workers():
    plant, w = random_problem(6, n=3)
    with joblib.parallel_config("threading"):
        one, two = (sac.lqg_tune(plant, w, 1, n_starts=3, n_jobs=jobs) for jobs in (None, 2))
    assert np.array_equal(one.B, two.B)


def test_a_time_limit_or_ctrl_c_gives_the_best_so_far(monkeypatch, capsys):
    with pytest.warns(sac.ConvergenceWarning, match="max_time"):
        early = sac.lqg_tune(FAMILY, UNIT, 1, max_time=0, progress=True)
    assert sac.lqg_cost(FAMILY, UNIT, controller=early) < np.inf
    assert "tuning" in capsys.readouterr().err
    with pytest.raises(TimeoutError, match=r"The best has .* dB"):
        sac.lqg_tune(DOYLE, DOYLES, 2, min_gain_margin=3, max_time=0)

    def press(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(descent, "_round", press)
    with pytest.raises(KeyboardInterrupt) as caught:
        sac.lqg_tune(FAMILY, UNIT, 1)
    assert np.array_equal(caught.value.controller.A, early.A)


def test_what_cannot_be_had_is_refused_with_the_best_that_was_found():
    with pytest.raises(
        ValueError, match=r"order=1 .* stabilizes every case.*real part.*raise order"
    ):
        sac.lqg_tune([LAG, ct.ss(1, -1, 1, 0)], UNIT, 1, n_starts=1)
    # The pole at 2 grows fourfold within a sample, which leaves at most 2 dB either way.
    with pytest.raises(ValueError, match=r"margins of 6 dB.*The best has [01]\.\d+ dB.*shorten dt"):
        sac.lqg_tune(ct.ss(2, 1, 1, 0), UNIT, 1, dt=0.7, min_gain_margin=6, n_starts=1)
    with pytest.raises(sac.NotStabilizableError, match="at least 2 actuators"):
        sac.lqg_tune(ct.ss(np.eye(2), [[1], [0]], np.eye(2), 0), UNIT, 1)
    with pytest.raises(sac.NotStabilizableError, match="without u"):
        sac.lqg_tune(LAG, UNIT, 1, failures=(1, 0), n_starts=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"order": 0}, ValueError, "static gain"),
        ({"order": 1.5}, ValueError, "order"),
        ({"order": 0, "track": 0}, ValueError, "each set point"),
        ({"min_phase_margin": 90}, ValueError, "below 90"),
        ({"min_gain_margin": -3}, ValueError, "min_gain_margin"),
        ({"blocks": [0, 0]}, TypeError, "list of pairs"),
        ({"blocks": [(0, [])]}, ValueError, r"blocks\[0\] needs"),
        ({"blocks": [(0, "z")]}, ValueError, r"blocks\[0\].*'z'"),
        ({"blocks": [(0, 1)], "track": 0}, ValueError, "none of the blocks"),
        ({"dt": True}, TypeError, "sample time"),
        ({"dt": 0}, ValueError, "dt"),
        ({"estimator": "current"}, ValueError, "discrete time"),
        ({"servo": True}, ValueError, "track"),
        ({"start": ct.ss(-np.eye(2), np.eye(2), [[1, 1]], 0)}, ValueError, "2 states"),
        (
            {"start": ct.ss(-1, [[1, 1]], 1, 0), "blocks": [(0, 0)]},
            ValueError,
            "outside the blocks",
        ),
        ({"start": np.ones((1, 2))}, TypeError, "start cannot be used"),
        ({"min_margin": 3}, TypeError, "min_gain_margin"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    plant, w = ct.ss(-1, 1, [[1], [2]], 0), sac.LQGWeights(*UNIT, QI=1)
    with pytest.raises(error, match=message):
        sac.lqg_tune(plant, w, **{"order": 1} | options)


def test_a_design_is_tuned_on_the_devices_that_it_uses(sparse_design):
    tuned = sparse_design.tuned_controller(2)
    assert np.array_equal(np.flatnonzero(tuned.B.any(axis=0)), sparse_design.active_sensors)
    assert np.array_equal(np.flatnonzero(tuned.C.any(axis=1)), sparse_design.active_actuators)
    with pytest.warns(UserWarning, match="no actuators"):
        empty = sac.lqg_configure(-np.eye(2), UNIT, gamma=100).reduced()
    for method in (empty.tuned_controller, empty.sampled_controller):
        with pytest.raises(ValueError, match="lower gamma"):
            method(1)
