"""Curves over gamma, picking from them, and designs with fewer devices."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import (
    FORBIDDEN_B,
    PATTERNS,
    REACTOR,
    SCENARIOS,
    START,
    WEIGHTS,
    loop_cost,
    random_problem,
    total_cost,
)

import control_sac as sac
from control_sac.optimize import continuation


@pytest.fixture(scope="module")
def curves():
    return {
        name: sac.lqg_tradeoff(REACTOR, WEIGHTS, name, **(PATTERNS if name == "structured" else {}))
        for name in SCENARIOS
    }


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_curve_is_monotone_and_no_design_is_beaten_at_its_own_gamma(curves, scenario):
    curve = curves[scenario]
    assert len(curve) == 20
    assert all(design.converged for design in curve)
    assert (np.diff(curve.gammas) > 0).all()
    assert (np.diff(curve.lqg_cost) > 0).all()
    assert (np.diff(curve.configuration_cost) < 0).all()
    totals = curve.lqg_cost + curve.gammas[:, None] * curve.configuration_cost
    assert_allclose(totals.diagonal(), totals.min(axis=1), rtol=1e-9)


def test_the_range_covers_the_changes_and_is_refined_at_them(curves):
    ranks = np.array([sum(design.ranks) for design in curves["low_rank"]])
    gaps, jumps = np.diff(np.log(curves["low_rank"].gammas)), np.diff(ranks) != 0
    assert (ranks[0], ranks[-1]) == (8, 2)
    assert gaps[jumps].max() < gaps[~jumps].mean()


def test_the_curve_goes_down_to_where_a_weak_mode_earns_its_devices():
    A, faint = np.diag([1.0, -1]), np.diag([1, 0.01])
    weights = sac.LQGWeights(faint, 1, faint, 1)
    curve = sac.lqg_tradeoff(A, weights)
    lowest = curve[0]
    assert (lowest.ranks, curve[-1].ranks) == ((2, 2), (1, 1))
    assert curve.gammas[-1] >= 1  # the prices at which the strong mode's gain is near 1 remain

    def alone(gain):  # the best that devices on the strong mode alone can do
        B = np.array([[gain], [0]])
        return total_cost(A, B, B.T, weights, "sparse", lowest.gamma)

    assert lowest.total_cost < 0.95 * min(map(alone, np.logspace(2, 5, 40)))


def test_prices_at_which_no_further_device_pays_stay_off_the_curve():
    curve = sac.lqg_tradeoff(np.diag([1.0, -1]), ([1, 0], 1, [1, 0], 1))
    assert curve[0].ranks == (1, 1)
    assert curve.gammas[-1] / curve.gammas[0] == pytest.approx(30**4)


def test_a_stable_plants_curve_ends_at_its_first_design_without_devices():
    curve = sac.lqg_tradeoff([[-1, 0.5], [0, -2]], WEIGHTS)
    assert [sum(design.nonzeros) == 0 for design in curve] == [False] * 19 + [True]
    assert curve.best(max_actuators=0) is curve[-1]


def test_a_curve_takes_under_half_the_evaluations_of_cold_solves_and_is_as_good():
    gammas = np.logspace(-3, -1, 20)
    curve = sac.lqg_tradeoff(REACTOR, WEIGHTS, "low_rank", gammas=gammas[::-1])
    cold = [sac.lqg_configure(REACTOR, WEIGHTS, "low_rank", gamma=gamma) for gamma in gammas]
    assert_array_equal(curve.gammas, gammas)
    assert sum(d.n_evaluations for d in curve) < sum(d.n_evaluations for d in cold) / 2
    assert all(warm.total_cost < other.total_cost * (1 + 1e-5) for warm, other in zip(curve, cold))


def test_a_neighbor_repairs_a_poor_minimum():
    # From the paper's start, descent alone stops at ranks 2 and 2.
    curve = sac.lqg_tradeoff(
        REACTOR, WEIGHTS, "low_rank", gammas=[0.01, 1.0], B0=START["B0"][:, :2], C0=START["C0"][:2]
    )
    assert curve[0].ranks == (1, 1)


def test_best_picks_by_budget(curves):
    curve = curves["low_rank"]
    cheapest = curve.best(max_lqg_cost=0.1)
    assert cheapest.configuration_cost == curve.configuration_cost[curve.lqg_cost <= 0.1].min()
    few = curve.best(max_actuators=2, max_sensors=2)
    assert few.lqg_cost == min(design.lqg_cost for design in curve if max(design.ranks) <= 2)
    assert few.reduced().plant.ninputs == 2
    assert sum(curves["sparse"].best(max_links=5).nonzeros) == 5
    with pytest.raises(ValueError, match=r"max_lqg_cost=1e-09.*closest.*lqg_cost = .*lower gammas"):
        curve.best(max_lqg_cost=1e-9)
    with pytest.raises(ValueError, match=r"closest.*sensors = 1.*higher gammas"):
        curve.best(max_sensors=0)
    with pytest.raises(TypeError, match="needs one of"):
        curve.best()


def test_a_curve_slices_pickles_and_prints(curves):
    part = pickle.loads(pickle.dumps(curves["sparse"]))[2:5]
    assert_array_equal(part.gammas, curves["sparse"].gammas[2:5])
    assert len(repr(part).splitlines()) == 5
    assert part._repr_html_().count("<tr>") == 4


def test_limits_warn_once_and_ctrl_c_keeps_the_curve(monkeypatch):
    with pytest.warns(sac.ConvergenceWarning, match="At 3 of 3 prices") as caught:
        sac.lqg_tradeoff(REACTOR, WEIGHTS, gammas=[0.01, 0.1, 1], max_time=0)
    assert len(caught) == 1

    def press(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(continuation.Continuation, "_repair", press)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        sac.lqg_tradeoff(1, WEIGHTS, gammas=[0.01, 0.1])
    assert len(interrupt.value.tradeoff) == 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"gammas": [0, 1]}, ValueError, "positive prices"),
        ({"gammas": []}, ValueError, "gammas"),
        ({"gamma": 1}, TypeError, "Did you mean 'gammas'"),
    ],
)
def test_bad_sweeps_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        sac.lqg_tradeoff(REACTOR, WEIGHTS, **arguments)


def check_same_loop(design):
    small = design.reduced()
    assert_allclose(loop_cost(*small, small.weights), design.lqg_cost, rtol=1e-7)
    assert_allclose(
        sac.lqg_cost(small.plant, small.weights, estimator=design.estimator),
        design.lqg_cost,
        rtol=1e-7,
    )
    assert_allclose(small.closed_loop.A, design.closed_loop.A, atol=1e-5)
    dB, dC = sac.lqg_gradient(small.plant, small.weights, estimator=design.estimator)
    assert_allclose(small.optimality.B_gradient, dB, atol=1e-6)
    assert_allclose(small.optimality.C_gradient, dC, atol=1e-6)
    return small


def test_the_low_rank_reactor_needs_two_devices_a_side(low_rank_design):
    small = check_same_loop(low_rank_design)
    assert (small.B.shape, small.C.shape) == ((4, 2), (2, 4))
    assert small.total_cost == pytest.approx(low_rank_design.total_cost)


def test_dead_devices_are_dropped_and_the_rest_keep_their_labels():
    plant = ct.ss(REACTOR, START["B0"], START["C0"], 0, inputs=list("abcd"), outputs=list("wxyz"))
    with pytest.warns(UserWarning, match="kept the names"):
        design = sac.lqg_configure(plant, (1, [0.1, 0.2, 0.1, 0.3], 0.01, 0.1), **START)
    small = check_same_loop(design)
    assert small.plant.input_labels == ["abcd"[i] for i in design.active_actuators]
    assert small.controller.input_labels == ["wxyz"[i] for i in design.active_sensors]
    assert small.plant.ninputs < 4
    assert (small.nonzeros, small.total_cost) == (design.nonzeros, design.total_cost)


@pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (1, "current")])
@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("scenario", ["sparse", "low_rank"])
def test_reduction_keeps_the_loop_under_full_weights(scenario, cross, dt, estimator):
    plant, w = random_problem(11, dt, cross=cross, direct=True, n=2, m=3, q=3)
    plant.A += np.diag([1.5, 0])
    design = sac.lqg_configure(plant, w, scenario, gamma=1, estimator=estimator)
    small = check_same_loop(design)
    if scenario == "low_rank" and not cross:
        assert (small.plant.ninputs, small.plant.noutputs) == design.ranks


def test_reduction_under_a_pattern_keeps_real_devices():
    design = sac.lqg_configure(
        REACTOR, WEIGHTS, "low_rank", B_constraints=PATTERNS["B_constraints"], **START
    )
    small = check_same_loop(design)
    kept = [design.plant.input_index[label] for label in small.plant.input_labels]
    assert len(kept) == design.ranks[0] < 4
    assert not small.B[FORBIDDEN_B[:, kept]].any()


@pytest.mark.parametrize("scenario", ["sparse", "low_rank"])
def test_a_design_with_no_devices_reduces_to_the_open_loop(scenario, tmp_path):
    n = 2
    with pytest.warns(UserWarning, match="no actuators"):
        scalar = sac.lqg_configure(-1, WEIGHTS, scenario, gamma=10)
    with pytest.raises(ValueError, match="python-control cannot hold"):
        scalar.reduced()
    with pytest.warns(UserWarning, match="no actuators"):
        small = sac.lqg_configure(-np.eye(n), WEIGHTS, scenario, gamma=10).reduced()
    small.save(tmp_path / "none.mat")
    plant, controller = small = sac.load_design(tmp_path / "none.mat")
    assert (plant.ninputs, plant.noutputs, controller.nstates) == (0, 0, n)
    assert ct.norm(small.closed_loop, 2) ** 2 * 0.01 == pytest.approx(small.lqg_cost)
    assert "0 of 0" in repr(small)
    small.plot().figure.canvas.draw()


@pytest.mark.parametrize("limit", [np.inf, 1e6])
def test_the_automatic_curve_reaches_the_plant_as_given(limit):
    """Its gains are far above those that suit the weights. At a limit, they cannot be beaten."""
    plant = ct.ss(np.diag([1.0, -1]), [[1], [1]], 1e6 * np.eye(2), 0)
    gains = [sac.Pattern(allowed=np.eye(2)), sac.Bounds(-limit, limit)]
    curve = sac.lqg_tradeoff(
        plant, (1, 1, 1, 1), B_constraints=sac.Fixed(plant.B), C_constraints=gains
    )
    given = sac.lqg_cost(plant, (1, 1, 1, 1))
    assert len(curve) == 20 and curve.lqg_cost[0] < 1.001 * given
