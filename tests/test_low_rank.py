"""The evaluator for large sparse plants, against the dense one."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from truth import WEIGHTS, chain, rod, scipy_cost

import control_sac as sac
from control_sac.driver import Driver
from control_sac.driver.runtime import numerics
from control_sac.lqg import dispatch, low_rank
from control_sac.lqg.cost import DenseEvaluation
from control_sac.lqg.dense import DenseEvaluator
from control_sac.lqg.equations import Equations
from control_sac.lqg.interface import NotStabilizing
from control_sac.lqg.model import riccati_data
from control_sac.problem.family import read_equipped
from control_sac.problem.goal import Goal

N = 140
PLANTS = {
    "stable": rod(N),
    "unstable": rod(N, shift=0.6),
    "singular": rod(N, insulated=True),
    "convective": rod(N, shift=0.5, flow=0.02),
    "oscillatory": la.block_diag(rod(N - 4), [[-0.1, 20], [-20, -0.1]], [[0.2, 3], [-3, 0.2]]),
    "mirrored poles": np.diag(np.r_[1.0, -1.0, 0.0, -np.linspace(2, 50, N - 3)]),
}


def model(A, cross=False, discrete=False):
    rng, n = np.random.default_rng(0), len(A)
    (Q, N), (QN, NN) = (
        (
            scale * rng.uniform(0.5, 2, n),
            0.002 * rng.standard_normal((n, 2)) * scale if cross else None,
        )
        for scale in (1, 0.01)
    )
    plant = ct.ss(A, np.zeros((n, 2)), np.zeros((2, n)), 0, discrete)
    weights = sac.LQGWeights(Q, 0.1, QN, 0.1, N=N, NN=NN)
    return riccati_data(read_equipped(plant, weights, Goal()).plants[0])


def evaluator_for(model):
    return dispatch.direct_evaluator(model, Driver())


@pytest.fixture(autouse=True)
def as_in_a_call():
    with numerics():
        yield


@pytest.fixture
def devices():
    return tuple(np.random.default_rng(1).standard_normal((2, N, 2)))


@pytest.mark.parametrize("name", PLANTS)
def test_both_evaluators_agree(name, devices):
    problem = model(PLANTS[name], cross=name == "unstable")
    steering, expected = (
        evaluator_for(problem),
        DenseEvaluator(Equations(problem)).evaluate(devices),
    )
    near = steering.evaluate((1.05 * devices[0], devices[1]))
    for evaluator, tolerance in ((steering, 1e-4), (steering.refined(), 1e-7)):
        found = evaluator.evaluate(devices, near)
        assert isinstance(found, low_rank.LowRankEvaluation)
        assert_allclose(found.cost, expected.cost, rtol=tolerance / 100)
        for side in (0, 1):
            for own, other in (
                (found.gradient(side), expected.gradient(side)),
                (found.gains[side], expected.gains[side]),
                (found.optimum().solutions[side](), expected.optimum().solutions[side]()),
                (found.benefit(side, devices[side]), expected.benefit(side, devices[side])),
            ):
                assert_allclose(own, other, atol=tolerance * abs(other).max())


@pytest.mark.parametrize(
    "problem",
    [
        model(chain(N // 2, 1e-3)),
        model(rod(N) + 1e-3),
        model(rod(40)),
        model(rod(N) / 1e3, discrete=True),
    ],
    ids=["lightly damped", "dense", "small", "discrete"],
)
def test_plants_without_the_structure_take_the_dense_path(problem):
    assert isinstance(evaluator_for(problem), DenseEvaluator)


def test_dense_path_takes_over_when_the_accuracy_is_out_of_reach(devices, monkeypatch):
    monkeypatch.setattr(low_rank, "SEARCHING", 1e-30)
    monkeypatch.setattr(low_rank, "REPORTING", 1e-30)
    monkeypatch.setattr(low_rank, "MAX_ROUNDS", 1)
    assert isinstance(evaluator_for(model(PLANTS["unstable"])).evaluate(devices), DenseEvaluation)


def test_an_iteration_that_fails_is_not_blamed_on_the_devices(devices, monkeypatch):
    monkeypatch.setattr(low_rank, "REPORTING", 1e-30)
    monkeypatch.setattr("control_sac.projection.space.MAX_WHOLE", 100)
    with pytest.raises(ValueError, match="did not reach the accuracy") as caught:
        sac.lqg_cost(ct.ss(PLANTS["unstable"], devices[0], devices[1].T, 0), WEIGHTS)
    assert not isinstance(caught.value, sac.NotStabilizableError)


def test_a_missed_mode_is_reported_without_a_dense_solution(devices, monkeypatch):
    evaluator = evaluator_for(model(PLANTS["mirrored poles"]))
    monkeypatch.setattr(DenseEvaluator, "evaluate", None)
    devices[1][0] = 0
    with pytest.raises(NotStabilizing) as caught:
        evaluator.evaluate(devices)
    assert caught.value.side == 1


def test_a_plant_too_large_for_the_dense_path_says_why(monkeypatch):
    monkeypatch.setattr("control_sac.projection.space.MAX_WHOLE", 100)
    with pytest.raises(ValueError, match=r"140 states.*Set n_actuators"):
        sac.lqg_configure(rod(N), WEIGHTS)
    with pytest.raises(ValueError, match="lightly damped"):
        sac.lqg_configure(chain(N // 2, 1e-3), WEIGHTS, n_actuators=1, n_sensors=1)


@pytest.mark.parametrize("scenario", ["low_rank", sac.GroupNorm("devices")], ids=str)
def test_a_whole_design_is_right_and_builds_its_solutions_on_demand(scenario, devices):
    A = PLANTS["unstable"]
    start = {"B0": 0.2 * devices[0], "C0": 0.5 * devices[1].T}
    design = pickle.loads(pickle.dumps(sac.lqg_configure(A, WEIGHTS, scenario, **start, tol=1e-3)))
    assert design.converged
    assert "P" not in vars(design)
    assert_allclose(design.lqg_cost, scipy_cost(A, design.B, design.C, WEIGHTS), rtol=1e-8)
    assert_allclose(design.P, ct.care(A, design.B, np.eye(N), 0.1 * np.eye(2))[0], atol=1e-8)
    assert design.history.total_cost[-1] == design.total_cost


def test_the_evaluator_can_travel_to_a_worker(devices):
    evaluator = evaluator_for(model(PLANTS["singular"]))
    cost = evaluator.evaluate(devices).cost
    assert pickle.loads(pickle.dumps(evaluator)).evaluate(devices).cost == cost
