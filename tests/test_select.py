"""The choice among candidates, against naive enumeration."""

import contextlib
import functools
import itertools
import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from truth import WEIGHTS, chain, loop_cost, random_problem

import control_sac as sac
from control_sac.subsets import exchange, search
from control_sac.subsets.settings import Settings


def naive(plant, w, allowed, estimator="delayed"):
    """The lowest cost over all pairs of subsets that are allowed, one solution for each pair."""

    def subsets(count):
        sizes = range(1, count + 1)
        return [list(s) for size in sizes for s in itertools.combinations(range(count), size)]

    costs = []
    for a, s in itertools.product(subsets(plant.ninputs), subsets(plant.noutputs)):
        if allowed(a, s):
            part = ct.ss(plant.A, plant.B[:, a], plant.C[s], 0, plant.dt)
            own = sac.LQGWeights(
                w.Q, w.R[np.ix_(a, a)], w.QN, w.RN[np.ix_(s, s)], N=w.N[:, a], NN=w.NN[:, s], G=w.G
            )
            with contextlib.suppress(sac.NotStabilizableError):
                costs.append((sac.lqg_cost(part, own, estimator=estimator), a, s))
    return min(costs)


def check(choice, expected):
    assert choice.proved_optimal
    assert (list(choice.actuators), list(choice.sensors)) == expected[1:]
    assert_allclose([choice.lqg_cost, loop_cost(*choice, choice.weights)], expected[0], rtol=1e-8)


@pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (0.1, "delayed"), (0.1, "current")])
@pytest.mark.parametrize("cross", [False, True])
def test_exact_search_equals_naive_enumeration(dt, estimator, cross, monkeypatch):
    monkeypatch.setattr(
        search, "Settings", functools.partial(Settings, memory=60)
    )  # several blocks
    plant, w = random_problem(3, dt, cross=cross, direct=True, m=5, q=4)
    choice = sac.lqg_select(plant, w, n_actuators=2, n_sensors=2, estimator=estimator)
    check(choice, naive(plant, w, lambda a, s: len(a) == len(s) == 2, estimator))
    assert_array_equal(choice.plant.D, plant.D[np.ix_(choice.sensors, choice.actuators)])


def test_subsets_that_do_not_stabilize_are_passed_over():
    _, w = random_problem(0, m=4, q=4)
    plant = ct.ss(np.diag([1, -1, 2, -3]) + np.eye(4, k=-1) * [1, 0, 1, 0], np.eye(4), np.eye(4), 0)
    check(
        sac.lqg_select(plant, w, n_actuators=2, n_sensors=3),
        naive(plant, w, lambda a, s: (len(a), len(s)) == (2, 3)),
    )


def test_keep_exclude_and_a_side_left_whole():
    plant, w = random_problem(4, m=5, q=3)
    choice = sac.lqg_select(plant, w, n_actuators=2, keep="u[4]", exclude=["u[0]", "y[1]"])
    check(
        choice, naive(plant, w, lambda a, s: len(a) == 2 and 4 in a and 0 not in a and s == [0, 2])
    )
    assert choice.controller.input_labels == ["y[0]", "y[2]"]


@pytest.mark.parametrize("seed", range(3))
def test_prices_and_a_budget(seed):
    plant, w = random_problem(seed, m=4, q=4)
    own = np.random.default_rng(seed).integers(1, 5, 8) / 10
    prices = dict(zip(plant.input_labels + plant.output_labels, own))
    expected = naive(plant, w, lambda a, s: own[a].sum() + own[4:][s].sum() < 0.9001)
    check(sac.lqg_select(plant, w, prices=prices, budget=0.9), expected)
    found = sac.lqg_select(plant, w, prices=prices, budget=0.9, method="greedy")
    assert own[found.actuators].sum() + own[4:][found.sensors].sum() < 0.9001
    assert found.lqg_cost < 1.01 * expected[0]


@pytest.mark.parametrize("seed", range(3))
def test_greedy_search_finds_the_optimum_without_claiming_it(seed):
    plant, w = random_problem(seed, n=6, m=14, q=14)
    exact, found = (
        sac.lqg_select(plant, w, n_actuators=2, n_sensors=2, method=m) for m in ("exact", "greedy")
    )
    assert not found.proved_optimal
    assert exact.lqg_cost <= found.lqg_cost < 1.01 * exact.lqg_cost


def test_greedy_search_where_no_single_device_stabilizes():
    poles = -np.arange(1.0, 31)
    poles[[4, 17, 28]] = 0.5, 0, 2
    plant = ct.ss(np.diag(poles), np.eye(30), np.eye(30), 0)
    choice = sac.lqg_select(plant, WEIGHTS, n_actuators=3, n_sensors=3, method="greedy")
    assert list(choice.actuators) == list(choice.sensors) == [4, 17, 28]


def test_too_many_subsets_go_to_the_greedy_search():
    plant, w = random_problem(0, n=2, m=80, q=2)
    assert not sac.lqg_select(plant, w, n_actuators=5).proved_optimal


@pytest.mark.parametrize("method", ["exact", "greedy"])
def test_the_missed_mode_is_named(method):
    plant = ct.ss(np.diag([1.0, 3, -1]), np.eye(3), np.eye(3), 0)
    with pytest.raises(
        sac.NotStabilizableError, match=r"No choice.*cannot see the mode at [13],.*n_sensors"
    ):
        sac.lqg_select(plant, WEIGHTS, n_actuators=2, n_sensors=1, method=method)
    with pytest.raises(sac.NotStabilizableError, match=r"All the candidate actuators.*mode at 3,"):
        sac.lqg_select(plant, WEIGHTS, n_actuators=2, exclude=["u[1]"], method=method)


CHAIN = ct.ss(chain(3, 0.01), np.eye(6), np.eye(6), 0)


@pytest.mark.parametrize("method", ["exact", "greedy"])
def test_out_of_time_gives_a_choice_that_is_not_proved(method):
    with pytest.warns(sac.ConvergenceWarning, match="max_time"):
        choice = sac.lqg_select(
            CHAIN, WEIGHTS, n_actuators=2, n_sensors=2, max_time=0, method=method
        )
    assert (len(choice.actuators), choice.proved_optimal) == (2, False)


def test_ctrl_c_keeps_the_choice_so_far(monkeypatch):
    def press(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(exchange.Exchange, "improve", press)
    with pytest.raises(KeyboardInterrupt) as caught:
        sac.lqg_select(CHAIN, WEIGHTS, n_sensors=1, method="greedy")
    assert len(caught.value.design.sensors) == 1


def test_a_selection_pickles_prints_plots_and_simulates():
    choice = pickle.loads(pickle.dumps(sac.lqg_select(CHAIN, WEIGHTS, n_actuators=1, n_sensors=2)))
    assert "proved optimal" in repr(choice)
    assert f"1 of 6: u[{choice.actuators[0]}]" in choice._repr_html_()
    assert choice.plot().axes.size == 3
    assert sac.noise_response(choice, [0, 1]).outputs.shape == (9, 2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"n_sensors": 7}, ValueError, "only 6 to choose from"),
        ({"n_sensors": 1, "keep": ["y[0]", "y[1]"]}, ValueError, "keep names 2"),
        ({"keep": ["u0"]}, ValueError, r"Did you mean 'u\[0\]'"),
        ({"keep": [0]}, TypeError, "signal labels"),
        ({"keep": ["u[0]"], "exclude": ["u[0]"]}, ValueError, "both name"),
        ({"exclude": CHAIN.input_labels}, ValueError, "every actuator"),
        ({"budget": 3}, ValueError, "go together"),
        ({"prices": {"u[0]": 1}, "budget": 3}, ValueError, r"prices lacks 'u\[1\]'"),
        (
            {"prices": dict.fromkeys(CHAIN.input_labels, 2), "budget": 1},
            ValueError,
            "too small.*cost 2",
        ),
        ({"n_sensor": 1}, TypeError, "Did you mean 'n_sensors'"),
    ],
)
def test_bad_menus_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        sac.lqg_select(CHAIN, WEIGHTS, **arguments)


def test_greedy_search_moves_an_actuator_and_its_sensor_together():
    """An actuator pays only on a mode that is also measured, and each state is on one mode."""
    modes = [[[0, 1], [-(k**4), -1e-3 * k**2]] for k in range(1, 7)]
    plant = ct.ss(la.block_diag(*modes), np.eye(12), np.eye(12), 0)
    exact, found = (
        sac.lqg_select(plant, WEIGHTS, n_actuators=2, n_sensors=2, method=method)
        for method in ("exact", "greedy")
    )
    assert found.lqg_cost == pytest.approx(exact.lqg_cost)
