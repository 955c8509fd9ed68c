"""The cheapest choice that is good enough, and the frontier, against pricing every choice."""

import functools
import itertools
import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from truth import WEIGHTS

import control_sac as sac
from control_sac.lqg.limited_candidates import LimitedCandidates
from control_sac.subsets import ranking

SUBSETS = [list(own) for size in range(1, 5) for own in itertools.combinations(range(4), size)]


@functools.cache
def catalog(seed):
    """A plant, its prices, and every choice's price and cost. Odd seeds have many equal prices."""
    rng = np.random.default_rng(seed)
    A, B, C = rng.standard_normal((3, 4, 4))
    prices = rng.integers(1, 4, (2, 4)) / 10 if seed % 2 else rng.uniform(1, 5, (2, 4))
    eye = np.eye(4)
    P = [la.solve_continuous_are(A, B[:, own], eye, 0.1 * np.eye(len(own))) for own in SUBSETS]
    X = [la.solve_continuous_are(A.T, C[own].T, eye, 0.1 * np.eye(len(own))) for own in SUBSETS]
    rows = [
        (
            round(prices[0, a].sum() + prices[1, s].sum(), 10),
            np.trace(x + p @ x @ C[s].T @ C[s] @ x / 0.1),
        )
        for (a, p), (s, x) in itertools.product(zip(SUBSETS, P), zip(SUBSETS, X))
    ]
    select = functools.partial(
        sac.lqg_select,
        ct.ss(A, B, C, 0),
        (1, 0.1, 1, 0.1),
        prices={"actuators": prices[0], "sensors": prices[1]},
    )
    return select, sorted(rows)


@pytest.mark.parametrize(
    ("seed", "more"),
    [(seed, {"method": "exact"}) for seed in range(4)]
    + [
        (0, {"method": "greedy"}),
        (1, {"method": "greedy"}),
        (3, {"method": "greedy", "n_starts": 2}),
    ],
)
def test_the_cheapest_choice_that_qualifies(seed, more):
    select, rows = catalog(seed)
    for level in np.quantile([cost for _, cost in rows], [0.4, 0.05][: 3 - len(more)]):
        choice, qualifying = (
            select(max_lqg_cost=level, **more),
            [row for row in rows if row[1] <= level],
        )
        assert_allclose([choice.price, choice.lqg_cost], qualifying[0])
        assert choice.proved_optimal == (more["method"] == "exact") and "cheapest" in repr(choice)
        assert choice.frontier()[-1].price == choice.price
        if choice.proved_optimal:
            ties = [row for row in qualifying if row[0] == qualifying[0][0]]
            assert_allclose([(row.price, row.lqg_cost) for row in choice.ranking(100)], ties)


@pytest.mark.parametrize("seed", range(2))
def test_the_frontier_gives_the_best_choice_for_every_budget(seed, tmp_path):
    select, rows = catalog(seed)
    budget, expected = rows[180][0], rows[:1]
    for row in rows:
        expected += [row] * bool(row[0] <= budget and row[1] < expected[-1][1])
    choice = select(budget=budget)
    choice.save(tmp_path / "choice.mat")
    for each in (choice, sac.load_design(tmp_path / "choice.mat")):
        frontier = pickle.loads(pickle.dumps(each.frontier()))
        assert_allclose([(row.price, row.lqg_cost) for row in frontier], expected)
        actuators, _, cost = frontier[-1]
        assert cost == choice.lqg_cost and list(actuators) == list(choice.actuators)
        assert frontier[-1].sensor_labels == choice.plant.output_labels
        assert len(repr(frontier).splitlines()) == 2 + len(expected)
    plot = frontier.plot()
    assert_allclose(plot.lines.item()[0].get_xydata(), expected)
    first, second = (text.get_text() for text in plot.legend.item().get_texts()[:2])
    assert frontier[0].actuator_labels[0] in first and "+" in second


def test_a_cost_that_nothing_meets_gives_the_nearest_miss():
    select, rows = catalog(0)
    least = min(cost for _, cost in rows)
    with pytest.raises(ValueError, match=f"No choice within the rules meets.*{least:.6g}"):
        select(max_lqg_cost=0.99 * least)
    within = min(cost for price, cost in rows if price <= 12)
    for method, words in (("exact", "within the rules"), ("greedy", "was found")):
        with pytest.raises(ValueError, match=f"{words}.*{within:.6g}"):
            select(max_lqg_cost=0.99 * within, budget=12, method=method)
    assert_allclose(select(max_lqg_cost=least).price, rows[-1][0])


def test_the_fewest_devices_on_a_mesh():
    n = 600
    x, nodes = np.linspace(0, 1, n), sp.eye_array(n)
    conduction = n * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    rod = sac.sparss(conduction, nodes.tocsc()[:, [240, 530]], nodes, E=nodes / n)
    patches = np.exp(-(((x - np.c_[[0.2, 0.7, 0.4, 0.9]]) / 0.05) ** 2)) / 50
    weights = sac.LQGWeights(Q=1, R=1e-3, QN=1, RN=1e-3, G=patches[:2].T, Cz=patches[2:])
    two = sac.lqg_select(rod, weights, n_sensors=2, method="greedy").lqg_cost
    choice = sac.lqg_select(
        rod, weights, prices={"sensors": 1}, max_lqg_cost=1.01 * two, method="greedy"
    )
    assert choice.price == 2 and choice.lqg_cost < 1.001 * two


@pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (0.1, "current")])
def test_perfect_devices_are_the_limit_of_ever_better_ones(dt, estimator):
    A = np.array([[0.3, 1], [-1, 0.2]])
    plant = ct.ss(A, np.eye(2), np.eye(2), 0, dt)
    choice = sac.lqg_select(
        plant, (1, 0.1, 1, 0.1), n_actuators=1, n_sensors=1, estimator=estimator
    )
    B, C = plant.B[:, choice.actuators], plant.C[choice.sensors]
    for words, better, weights in (
        ("actuators", ct.ss(A, np.eye(2), C, 0, dt), (1, 1e-14, 1, 0.1)),
        ("sensors", ct.ss(A, B, np.eye(2), 0, dt), (1, 0.1, 1, 1e-14)),
    ):
        line = next(line for line in repr(choice).splitlines() if f"perfect {words}" in line)
        assert f"LQG cost of {sac.lqg_cost(better, weights, estimator=estimator):.4g} (-" in line


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"max_lqg_cost": 1}, "prices and max_lqg_cost go together"),
        ({"prices": {"sensors": 1}}, "budget.*max_lqg_cost"),
        ({"prices": {"sensors": 1}, "max_lqg_cost": 0}, "max_lqg_cost"),
        ({"prices": {"sensors": 1}, "max_lqg_cost": np.nan}, "max_lqg_cost"),
        ({}, "frontier needs prices"),
    ],
)
def test_a_goal_without_its_prices_is_refused(rules, words):
    with pytest.raises(ValueError, match=words):
        sac.lqg_select(ct.ss(1, 1, 1, 0), WEIGHTS, **rules).frontier()


@functools.cache
def limited(actuators, sensors):
    """The squared utilization of one choice, by itself."""
    limits = sac.RMSLimits(Z, np.take(U, actuators), 1, 0.1)
    return sac.lqg_cost(ct.ss(LIMITED.A, LIMITED.B[:, actuators], LIMITED.C[sensors, :], 0), limits)


LIMITED = ct.ss(*np.random.default_rng(2).standard_normal((3, 3, 3)), 0)
Z, U = [1, 1.5, 1.2], [2, 1, 3]
PRICES = {"actuators": [3, 1, 2.2], "sensors": [1.5, 0.7, 2]}


def every_limited_choice():
    subsets = [own for size in (1, 2, 3) for own in itertools.combinations(range(3), size)]
    return sorted(
        (round(sum(map(np.sum, map(np.take, PRICES.values(), choice))), 10), limited(*choice))
        for choice in itertools.product(subsets, repeat=2)
    )


@pytest.mark.parametrize("method", ["exact", "greedy"])
def test_the_cheapest_choice_that_meets_limits(method):
    rows = every_limited_choice()
    level = 1.001 * np.median([cost for _, cost in rows]) ** 0.5
    limits = sac.RMSLimits(np.multiply(Z, level), np.multiply(U, level), 1, 0.1)
    choice = sac.lqg_select(LIMITED, limits, prices=PRICES, method=method)
    price, cost = next(row for row in rows if row[1] <= level**2)
    assert_allclose([choice.price, choice.utilization], [price, cost**0.5 / level], rtol=1e-5)
    assert "utilization" in repr(choice.frontier()).splitlines()[1]
    assert choice.frontier().plot().axes.item().get_ylabel() == "Utilization"


def test_pairs_that_their_floors_rule_out_are_not_solved(monkeypatch):
    rows, solved, solve = every_limited_choice(), [], LimitedCandidates._solve_loop
    monkeypatch.setattr(ranking, "LENGTH", 3)
    monkeypatch.setattr(
        LimitedCandidates, "_solve_loop", lambda *own: solved.append(1) or solve(*own)
    )
    choice = sac.lqg_select(LIMITED, sac.RMSLimits(Z, U, 1, 0.1), prices=PRICES, budget=8)
    within = [row for row in rows if row[0] <= 8]
    assert len(solved) < len(within)
    assert_allclose(
        [row.lqg_cost for row in choice.ranking()], sorted(c for _, c in within)[:3], 1e-5
    )
    for price, _ in within:
        best = min(row.lqg_cost for row in choice.frontier() if row.price <= price)
        assert_allclose(best, min(cost for own, cost in within if own <= price), rtol=1e-5)


def test_limits_that_nothing_meets_name_the_signals_that_bind():
    least = limited((0, 1, 2), (0, 1, 2)) ** 0.5
    limits = sac.RMSLimits(np.multiply(Z, least / 2), np.multiply(U, least / 2), 1, 0.1)
    with pytest.raises(
        ValueError, match=r"meets the limits.*utilization of (2|1\.9999).*limits of .*\[.* bind"
    ):
        sac.lqg_select(LIMITED, limits, prices=PRICES)


def test_perfect_sensors_under_limits_are_the_limit_of_ever_better_ones():
    choice = sac.lqg_select(LIMITED, sac.RMSLimits(Z, 2, 1, 0.1), n_sensors=1)
    ideal = sac.lqg_cost(LIMITED, sac.RMSLimits(Z, 2, 1, 1e-13)) ** 0.5
    assert f"perfect sensors, a utilization of {ideal:.4g}" in repr(choice)


def test_a_side_that_must_be_dear_leaves_few_subsets_of_the_other_to_list():
    """Under the price of the best choice, 24 sensors still have millions of subsets."""
    rng = np.random.default_rng(0)
    plant = ct.ss([[1, 1], [0, -1]], [[0.01, 1], [0, 1]], rng.standard_normal((24, 2)), 0)
    level = 1.001 * sac.lqg_select(plant, WEIGHTS, n_actuators=1, n_sensors=2).lqg_cost
    prices = {"actuators": [1, 50], "sensors": 1}
    choice = sac.lqg_select(plant, WEIGHTS, prices=prices, max_lqg_cost=level)
    assert choice.proved_optimal and choice.price == 52
