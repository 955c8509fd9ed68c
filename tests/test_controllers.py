"""A controller of the user's own: as a transfer matrix, and connected by label."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from small_meshes import bar, points
from truth import WEIGHTS, full, loop_cost

import control_sac as sac


def random_plant(seed, n=4, m=3, q=3, dt=0):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.standard_normal(shape) for shape in ((n, n), (n, m), (q, n)))
    return ct.ss(A, B, C, 0, dt)


@pytest.mark.parametrize("dt", [0, 1])
def test_an_unstable_controller_costs_the_same_as_a_transfer_matrix(dt):
    unstable = 0
    for seed in range(25):
        plant = random_plant(seed, 5, 2, 2, dt)
        controller = sac.lqg_controller(plant, WEIGHTS)
        poles = controller.poles()
        if (np.abs(poles) > 1 if dt else poles.real > 0).any():
            unstable += 1
            expected = loop_cost(plant, controller, full(WEIGHTS, 5, 2, 2))
            cost = sac.lqg_cost(plant, WEIGHTS, controller=ct.tf(controller))
            assert cost == pytest.approx(expected, rel=1e-4)
    assert unstable >= 3


def test_an_integrator_that_two_inputs_share_is_held_once():
    plant = ct.ss(-np.diag([1.0, 2]), np.eye(2), np.eye(2), 0)
    shared = ct.ss([[0, 0], [1, -3]], [[0.1, 0.3], [1, 0]], [[-1, -0.1], [-0.7, 0]], 0)
    expected = loop_cost(plant, shared, full(WEIGHTS, 2, 2, 2))
    assert sac.lqg_cost(plant, WEIGHTS, controller=ct.tf(shared)) == pytest.approx(expected)


def test_a_weak_unstable_pole_of_a_transfer_matrix_is_kept():
    plant = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
    weak = ct.tf([[[1e-4], [0]], [[0], [-1]]], [[[1, -1], [1]], [[1], [1, 1]]])
    assert sac.lqg_cost(plant, WEIGHTS, controller=weak) == np.inf
    with pytest.warns(UserWarning, match="realization"):
        twice = ct.tf([[[1], [0]], [[0], [1]]], [[[1, -1], [1]], [[1], [1, -1]]])
        assert sac.lqg_cost(plant, WEIGHTS, controller=twice) == np.inf


@pytest.mark.parametrize("track", [None, [2]])
def test_a_choices_controller_is_priced_on_the_candidates(track):
    first = random_plant(1)
    plant = ct.ss(first.A, first.B, first.C, np.arange(9).reshape(3, 3) / 20)
    weights = sac.LQGWeights(1, [1, 2, 3], 1, np.eye(3) + 0.3, N=np.eye(4, 3) / 9, QI=1)
    choice = sac.lqg_select(plant, weights, n_actuators=2, n_sensors=2, exclude="y[0]", track=track)
    own = choice.controller
    for controller in (own, own[::-1, ::-1]):
        cost = sac.lqg_cost(plant, weights, controller=controller, track=track)
        assert cost == pytest.approx(choice.lqg_cost)
    cost = sac.lqg_cost([plant[::-1, ::-1], plant], WEIGHTS, controller=own)
    assert cost == pytest.approx(sac.lqg_cost(choice.plant, WEIGHTS, controller=own))
    with pytest.raises(ValueError, match=r"track names 'y\[0\]', which controller does not"):
        sac.lqg_cost(plant, weights, controller=own, track=0)


def test_a_choices_controller_is_priced_on_every_node_of_a_mesh():
    (E, A), nodes = bar(520), sp.eye_array(520, format="csc")
    mesh = sac.sparss(A, nodes, nodes, E=E)
    weights = sac.LQGWeights(1, 1e-2, 1, 1e-2, G=points(520, 0.2), Cz=points(520, 0.9).T)
    others = {"actuators": np.arange(520) != 400, "sensors": np.arange(520) != 100}
    choice = sac.lqg_select(mesh, weights, exclude=others)
    cost = sac.lqg_cost(mesh, weights, controller=choice.controller)
    assert cost == pytest.approx(choice.lqg_cost, rel=1e-3)


def test_labels_that_fit_neither_way_are_refused_unless_the_plants_are_only_numbers():
    plant = ct.ss(-1, 1, [[1], [2]], 0)
    controller = ct.ss(-1, [[1, 3]], -1, 0, inputs=["y[1]", "y[2]"])
    expected = loop_cost(plant, controller, full(WEIGHTS, 1, 1, 2))
    assert sac.lqg_cost(plant, WEIGHTS, controller=controller) == pytest.approx(expected)
    named = ct.ss(plant, outputs=["a", "b"])
    with pytest.raises(ValueError, match="sys has no 'typo'"):
        sac.lqg_cost(named, WEIGHTS, controller=ct.ss(controller, inputs=["b", "typo"]))


@pytest.mark.filterwarnings("error")
def test_a_static_transfer_matrix_is_priced():
    """With u = -0.25 y[0], x has its pole at 0.25 and v adds 1/16 to the noise and to u^2."""
    plant = ct.ss(0.5, 1, [[1], [1]], 0, 1)
    gain, variance = ct.tf([[[-1], [0]]], [[[4], [1]]], 1), (17 / 16) / (15 / 16)
    cost = sac.lqg_cost(plant, (1, 1, 1, 1), controller=gain)
    assert cost == pytest.approx(17 / 16 * variance + 1 / 16)
