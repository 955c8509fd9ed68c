"""Several plants and failing devices, against loops that are built one by one."""

import itertools
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from small_meshes import explicit, thermal
from truth import REACTOR, WEIGHTS, finite_differences, loop_cost, random_problem, scipy_cost

import control_sac as sac
from control_sac._evaluators import set_up
from control_sac._types import Directions
from control_sac.driver import Driver
from control_sac.linalg.riccati import Riccati
from control_sac.problem.family import read_equipped
from control_sac.problem.goal import Goal

PLANTS = {"cold": 0.8 * REACTOR, "hot": REACTOR.T}
TIMES = pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (0.1, "current")])


def family(dt=0, m=3, q=3):
    (first, w), (second, v) = (
        random_problem(seed, dt, cross=True, direct=True, n=3, m=m, q=q) for seed in (1, 2)
    )
    return [first, second], [w, v]


def part(plant, w, inputs, outputs):
    inputs, outputs = list(inputs), list(outputs)
    R, RN = w.R[np.ix_(inputs, inputs)], w.RN[np.ix_(outputs, outputs)]
    return plant[outputs, inputs], sac.LQGWeights(
        w.Q, R, w.QN, RN, N=w.N[:, inputs], NN=w.NN[:, outputs], G=w.G
    )


def by_hand(plants, weights, choice, failures, combine, shares=(1, 1), odds=1 / 9, **options):
    costs, chances = [], []
    left = [
        [s for k in range(f + 1) for s in itertools.combinations(own, len(own) - k)]
        for own, f in zip(choice, failures)
    ]
    for (plant, w, share), a, s in itertools.product(zip(plants, weights, shares), *left):
        costs.append(sac.lqg_cost(*part(plant, w, a, s), **options))
        chances.append(share * odds ** (sum(map(len, choice)) - len(a) - len(s)))
    return max(costs) if combine == "worst" else np.average(costs, weights=chances)


@TIMES
@pytest.mark.parametrize("combine", ["mean", "worst"])
def test_the_cost_and_its_gradient_combine_the_cases(dt, estimator, combine):
    plants, weights = family(dt, m=2)
    options = {
        "combine": combine,
        "failures": (1, 1),
        "probabilities": [1, 3],
        "failure_probability": 0.2,
        "estimator": estimator,
    }
    expected = by_hand(
        plants, weights, (range(2), range(3)), (1, 1), combine, (1, 3), 0.25, estimator=estimator
    )
    assert_allclose(sac.lqg_cost(plants, weights, **options), expected, rtol=1e-9)
    gradients = sac.lqg_gradient(plants, weights, **options)
    for index, plant in enumerate(plants):

        def cost(B, C, index=index, plant=plant):
            moved = [
                ct.ss(plant.A, B, C, plant.D, dt) if i == index else p for i, p in enumerate(plants)
            ]
            return sac.lqg_cost(moved, weights, **options)

        (dB, dC), (B, C) = gradients[f"plant {index}"], (plant.B, plant.C)
        slope = finite_differences(lambda t: cost(B + t[0] * B**2, C + t[1] * C**2), np.zeros(2))  # noqa: B023
        assert_allclose(
            [np.vdot(dB, B**2), np.vdot(dC, C**2)], slope, rtol=1e-5, atol=1e-7 * expected
        )


@pytest.mark.parametrize("combine", ["mean", "worst"])
def test_the_hessian_matches_differences_of_the_gradient(combine):
    plant, w = random_problem(1, n=3, m=3)
    twin = ct.ss(plant.A + 1e-4, plant.B, plant.C, 0)
    cases = read_equipped([plant, twin], w, Goal(combine=combine, failures=1))
    devices = cases.plants[0].devices
    evaluator, (i, j) = set_up(cases, Driver()), np.divmod(np.arange(9), 3)

    def slopes(x):
        at = evaluator.evaluate(tuple(M + step for M, step in zip(devices, x.reshape(2, 3, 3))))
        return np.r_[at.gradient(0).ravel(), at.gradient(1).ravel()]

    at, x = evaluator.evaluate(devices), np.random.default_rng(0).standard_normal(18)
    assert np.count_nonzero(at.weights) > 1
    hessian = at.hessian([Directions(np.eye(3), np.eye(3), i, j)] * 2)
    assert_allclose(hessian @ x, (slopes(1e-7 * x) - slopes(-1e-7 * x)) / 2e-7, rtol=1e-4)


def test_riccati_solutions_are_a_sum_over_the_sides(monkeypatch):
    calls, solve = [], Riccati.solve
    monkeypatch.setattr(Riccati, "solve", lambda *a: calls.append(0) or solve(*a))
    sac.lqg_cost(*family(), failures=1)
    assert len(calls) == 2 * (4 + 4)


@TIMES
@pytest.mark.parametrize("combine", ["mean", "worst"])
def test_a_selection_equals_trying_every_choice(dt, estimator, combine):
    plants, weights = family(dt)
    choices = list(itertools.product(itertools.combinations(range(3), 2), repeat=2))
    costs = [by_hand(plants, weights, c, (0, 1), combine, estimator=estimator) for c in choices]
    choice = sac.lqg_select(
        plants,
        weights,
        n_actuators=2,
        n_sensors=2,
        failures=(0, 1),
        combine=combine,
        estimator=estimator,
    )
    assert choice.proved_optimal and len(choice.cases) == 6
    assert (tuple(choice.actuators), tuple(choice.sensors)) == choices[np.argmin(costs)]
    assert_allclose(choice.lqg_cost, min(costs))
    for case in choice.cases.values():
        assert_allclose(loop_cost(*case, case.weights), case.lqg_cost, rtol=1e-7)


@pytest.fixture(scope="module")
def worst():
    return sac.lqg_configure(
        PLANTS, WEIGHTS, "structured", combine="worst", n_actuators=2, n_sensors=2
    )


def test_the_worst_case_is_the_epigraphs_minimum(worst):
    def costs(x):
        return np.array(
            [
                scipy_cost(A, x[1:9].reshape(4, 2), x[9:].reshape(2, 4), WEIGHTS)
                for A in PLANTS.values()
            ]
        )

    start = np.r_[2 * worst.lqg_cost, worst.B.ravel() + 0.01, worst.C.ravel()]
    below = {"type": "ineq", "fun": lambda x: x[0] - costs(x)}
    peer = minimize(lambda x: x[0] + 0.01 * x[1:] @ x[1:], start, constraints=below, tol=1e-9)
    assert worst.converged
    assert_allclose(worst.total_cost, peer.fun, rtol=1e-5)
    assert_allclose([case.lqg_cost for case in worst.cases.values()], worst.lqg_cost, rtol=1e-6)


def test_the_multipliers_make_the_worst_case_stationary(worst):
    multipliers = worst.optimality.case_multipliers
    systems = {name: case.plant for name, case in worst.cases.items()}
    dB = sum(multipliers[name] * sac.lqg_gradient(systems[name], WEIGHTS)[0] for name in PLANTS)
    assert_allclose(dB, -0.02 * worst.B, atol=1e-5)
    checked = sac.lqg_optimality(systems, WEIGHTS, "structured", combine="worst")
    assert checked.residual < 1e-3
    assert_allclose(checked.case_multipliers["hot"], multipliers["hot"], atol=1e-3)


def test_cases_print_plot_and_survive_files(worst, tmp_path):
    worst.save(tmp_path / "cases.mat")
    for again in (sac.load_design(tmp_path / "cases.mat"), pickle.loads(pickle.dumps(worst))):
        assert repr(again) == repr(worst) and repr(again).count(", the worst\n") <= 1
        assert np.array_equal(again.cases["hot"].controller.A, worst.cases["hot"].controller.A)
    labels = [text.get_text() for text in worst.plot().axes.flat[4].get_yticklabels()]
    assert labels == ["cold", "hot"] and worst.cases.plot().axes.size == 1
    with pytest.raises(KeyError, match="Did you mean 'hot'"):
        worst.cases["hott"]


def test_a_design_that_may_lose_a_sensor_keeps_a_spare():
    design = sac.lqg_configure(
        REACTOR, WEIGHTS, "low_rank", n_actuators=2, n_sensors=2, failures=(0, 1), tol=1e-3
    )
    assert list(design.cases) == ["nominal", "nominal without y[0]", "nominal without y[1]"]
    costs = [scipy_cost(REACTOR, design.B, design.C[rows], WEIGHTS) for rows in ([0, 1], [1], [0])]
    assert_allclose(design.lqg_cost, np.average(costs, weights=[9, 1, 1]))
    assert design.cases["nominal without y[0]"].plant.output_labels == ["y[1]"]
    assert design.reduced().plant.noutputs == 2


def test_a_stable_plant_may_lose_its_only_sensor():
    cases = sac.lqg_select(ct.ss(-1, 1, 1, 0), (1, 1, 1, 1), failures=(0, 1)).cases
    assert_allclose(cases["nominal without y[0]"].lqg_cost, 0.5)


def test_merging_devices_keeps_every_plants_cost():
    design = sac.lqg_configure(PLANTS, WEIGHTS, "low_rank", gamma=0.1)
    small = design.reduced()
    assert small.plant.ninputs < 4
    for name, case in small.cases.items():
        assert_allclose(loop_cost(*case, case.weights), design.cases[name].lqg_cost, rtol=1e-6)


def test_a_list_of_one_is_that_plant_and_a_nested_list_is_a_matrix():
    alone, listed = (sac.lqg_configure(A, WEIGHTS) for A in (REACTOR.tolist(), [REACTOR.tolist()]))
    assert np.array_equal(alone.B, listed.B)
    assert (list(alone.cases), list(listed.cases)) == (["nominal"], ["plant 0"])


def test_each_plant_may_have_its_own_basis():
    curve = sac.lqg_tradeoff(
        PLANTS, WEIGHTS, gammas=[0.1], actuator_basis={"hot": 2 * np.eye(4), "cold": np.eye(4)}
    )
    assert_allclose(curve[0].cases["hot"].B, 2 * curve[0].cases["cold"].B)


def test_candidates_are_matched_by_label():
    plants, weights = family()
    turned, w = part(plants[1], weights[1], [2, 0, 1], [1, 0, 2])
    straight, mixed = (plants, weights), ([plants[0], turned], [weights[0], w])
    assert_allclose(sac.lqg_cost(*mixed, failures=1), sac.lqg_cost(*straight, failures=1))
    assert_allclose(
        sac.lqg_gradient(*mixed)["plant 1"][0],
        sac.lqg_gradient(*straight)["plant 1"][0][:, [2, 0, 1]],
    )
    assert_allclose(
        loop_cost(turned, sac.lqg_controller(*mixed)["plant 1"], w), sac.lqg_cost(turned, w)
    )


def test_meshes_combine():
    each = [thermal(130, wind=wind) for wind in (0, 20)]
    meshes, weights = [sac.sparss(A, B, C, E=E) for (E, A, B, C), _ in each], each[0][1]
    twins, same = zip(*(explicit(*matrices, w) for matrices, w in each))
    options = {"n_actuators": 1, "failures": (0, 1), "combine": "worst"}
    found, expected = (
        sac.lqg_select(meshes, weights, **options),
        sac.lqg_select(list(twins), list(same), **options),
    )
    assert_allclose(
        *([case.lqg_cost for case in result.cases.values()] for result in (found, expected))
    )


def test_a_tuple_is_not_several_plants():
    with pytest.raises(TypeError, match=r"tuple.*list or a dict"):
        sac.lqg_cost((STABLE, SPLIT), ONES)


SPLIT, ONES = ct.ss(np.diag([1.0, -1]), np.eye(2), np.eye(2), 0), (1, 1, 1, 1)
STABLE = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
PAIR = {"a": STABLE, "b": SPLIT}
REFUSED = {
    r"'b without u\[0\]'.*mode at 1": lambda: sac.lqg_cost(PAIR, ONES, failures=(1, 0)),
    r"'b without y\[0\]'.*mode at 1": lambda: sac.lqg_select(PAIR, ONES, failures=(0, 1)),
    r"'nominal without u\[0\]'.*mode at 1": lambda: sac.lqg_configure([[1]], ONES, failures=(1, 0)),
    "have 2 and 1 states": lambda: sac.lqg_configure([np.eye(2), np.eye(1)], ONES),
    "time bases": lambda: sac.lqg_cost([STABLE, STABLE.sample(0.1)], ONES),
    "'plant 1' lacks": lambda: sac.lqg_cost([STABLE, ct.ss(STABLE, inputs=["a", "b"])], ONES),
    "weights has the keys": lambda: sac.lqg_cost(PAIR, {"a": WEIGHTS, "c": WEIGHTS}),
    "probabilities has 3": lambda: sac.lqg_cost(PAIR, ONES, probabilities=[1, 1, 1]),
    "failure_probability": lambda: sac.lqg_cost(PAIR, ONES, failure_probability=1),
    "makes 21700 cases": lambda: sac.lqg_configure([[-1]], ONES, n_actuators=20, failures=(5, 0)),
    "admm.*worst": lambda: sac.lqg_configure(PAIR, ONES, method="admm", combine="worst"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
