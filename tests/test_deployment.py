"""From a design to a controller that runs: set points, RMS, margins, low order and its price."""

import gzip
import pickle
from dataclasses import replace
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from truth import chain, full, loop_cost, random_problem

import control_sac as sac
from control_sac.lqg.compression import plant_bases
from control_sac.lqg.innovations import Innovations, loss, optimal_controller
from control_sac.lqg.truncation import controller_of_order, smallest_controller

DATA = Path(__file__).parent / "data"
KINDS = pytest.mark.parametrize(
    ("dt", "estimator"), [(0, "delayed"), (0.2, "delayed"), (0.2, "current")]
)


def designed(plant, weights, **options):
    """The result that keeps all of a system's devices."""
    counts = {"n_actuators": plant.B.shape[1], "n_sensors": plant.C.shape[0]}
    return sac.lqg_select(plant, weights, **counts, **options)


def everything(dt, n=4):
    """A plant with D, and weights with cross terms, G, Cz and QI."""
    plant, weights = random_problem(3, dt, cross=True, direct=True, n=n)
    Cz = np.random.default_rng(0).standard_normal((n, n))
    return plant, replace(weights, Cz=Cz, QI=[[2, 0.5], [0.5, 1]])


def independent(plant, controller, weights, integrators=0):
    """The cost, and the RMS of (x, u, y, z), of a loop that python-control closes."""
    (q, m), n, g, Cz = plant.D.shape, plant.nstates, len(weights.QN), weights.Cz
    B, C = np.hstack([weights.G, np.zeros((n, q)), plant.B]), np.pad(np.eye(n), ((0, m), (0, 0)))
    measured = np.hstack([np.zeros((q, g)), np.eye(q), plant.D])
    D = np.vstack([np.zeros((n, g + q + m)), np.eye(m, g + q + m, g + q), measured])
    C, D = np.vstack([C, plant.C, Cz, plant.C]), np.vstack([D, 0 * Cz @ B, measured])
    loop = ct.ss(plant.A, B, C, D, plant.dt).lft(controller, m, q)
    noise = np.block([[weights.QN, weights.NN], [weights.NN.T, weights.RN]])
    poles, source = loop.poles(), loop.B @ noise @ loop.B.T
    assert np.abs(poles).max() < 1 if plant.dt else poles.real.max() < 0
    if plant.dt:
        states = la.solve_discrete_lyapunov(loop.A, source)
    else:
        states = la.solve_continuous_lyapunov(loop.A, -source)
    signals = loop.C @ states @ loop.C.T + bool(plant.dt) * loop.D @ noise @ loop.D.T
    z_u = np.r_[n + m + q : len(signals), n : n + m]
    stage = np.block([[weights.Q, weights.N], [weights.N.T, weights.R]])
    cost = np.sum(signals[np.ix_(z_u, z_u)] * stage)
    if integrators:
        cost += np.sum(states[-integrators:, -integrators:] * weights.QI)
    return cost, np.sqrt(signals.diagonal())


def swept(plant, controller, frequencies):
    """Both sides' (disk, gain, phase), by a direct sweep."""
    gains = -controller * plant, -plant * controller
    return np.array([ct.disk_margins(gain, frequencies) for gain in gains])


def structure(masses=35, dt=0, free=False):
    """A lightly damped chain, pushed at two masses and read at two others."""
    A, unit = chain(masses, 0.05), np.eye(2 * masses)
    if free:
        A[[masses, -1], [0, masses - 1]] += 1
        A[[masses, -1], [masses, -1]] += 0.05
    plant = ct.ss(A, unit[:, [masses + 2, -3]], unit[[3, masses - 2]], 0)
    return plant.sample(dt) if dt else plant


def innovations(plant):
    """The loop for Q = QN = 1 and R = RN = 10, by python-control."""
    A, B, C, R = plant.A, plant.B, plant.C, 10 * np.eye(2)
    solve, unit = ct.dare if plant.dt else ct.care, np.eye(len(A))
    (P, _, K), (X, _, Lt) = solve(A, B, unit, R), solve(A.T, C.T, unit, R)
    effort, noise = (R + B.T @ P @ B, R + C @ X @ C.T) if plant.dt else (R, R)
    cost = np.trace(X + P @ Lt.T @ noise @ Lt)
    return Innovations(A, B, C, K, Lt.T, 0 * R, effort, noise, bool(plant.dt), cost)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_the_loss_of_a_truncation_is_its_true_excess_in_any_units(dt):
    plant = structure(dt=dt)
    loop, weights = innovations(plant), full(sac.LQGWeights(1, 10, 1, 10), 70, 2, 2)
    assert loss(loop, optimal_controller(loop)) < 1e-10
    small = smallest_controller(loop, 0.01)
    excess = loop_cost(plant, ct.ss(*small, dt), weights) / loop.cost - 1
    assert len(small.A) < 50 and excess <= 0.01
    assert loss(loop, small) == pytest.approx(excess, rel=1e-6)
    assert loss(loop, small._replace(C=-30 * small.C)) == np.inf
    assert loss(loop, controller_of_order(loop, len(small.A))) <= excess * (1 + 1e-6)

    x, u, y = np.diag(np.logspace(-10, 10, 70)), np.diag([1e-6, 1e5]), np.diag([1e7, 1e-3])
    xi, ui, yi = (np.diag(1 / M.diagonal()) for M in (x, u, y))
    A, B, C, K, L, F, R, RN = loop[:8]
    matrices = x @ A @ xi, x @ B @ ui, y @ C @ xi, u @ K @ xi, x @ L @ yi, F, ui @ R @ ui
    rescaled = Innovations(*matrices, y @ RN @ y, *loop[8:])
    assert len(smallest_controller(rescaled, 0.01).A) == len(small.A)


def test_a_compressed_plant_keeps_its_rigid_mode_and_its_loop():
    loop = innovations(structure(free=True))
    G, Cz = np.eye(70)[:, [50]], np.eye(70)[[20]]
    V, T = plant_bases(loop, G, Cz, 1e-2)
    assert V.shape[1] < 70 and np.allclose(T.T @ V, np.eye(V.shape[1]))

    def response(loop, G, Cz):
        plant = ct.ss(loop.A, np.hstack([G, loop.B]), np.vstack([Cz, loop.C]), 0)
        return plant.lft(ct.ss(*optimal_controller(loop)))(1j * np.geomspace(0.01, 3, 100))

    small, exact = loop.compressed(V, T), response(loop, G, Cz)
    assert np.abs(response(small, T.T @ G, Cz @ V) - exact).max() < 0.03 * np.abs(exact).max()
    poles = la.eigvals(small.A)
    assert np.count_nonzero(np.abs(poles) < 1e-6) == 2 and poles.real.max() < 1e-6


@KINDS
def test_steps_in_set_point_and_load_leave_no_error(dt, estimator):
    plant, weights = everything(dt)
    result = designed(plant, weights, track=[2, 0], estimator=estimator)
    A, B, C, D = ct.ssdata(plant)
    # From (r, load, u) to (y, r, y): the load pushes on the first state.
    into, direct = np.c_[np.zeros((4, 2)), np.eye(4, 1), B], np.pad(D, ((0, 0), (3, 0)))
    outputs = np.vstack([C, np.zeros((2, 4)), C]), np.vstack([direct, np.eye(2, 5), direct])
    loop = ct.ss(A, into, *outputs, dt).lft(result.servo, 2, 5)
    final = ct.step_response(loop, 0.2 * np.arange(1500)).outputs[:, :, -1]
    assert final[[2, 0]] == pytest.approx(np.eye(2, 3), abs=1e-6)
    assert abs(final[1, 2]) > 1e-3  # the output that is not tracked does feel the load


@KINDS
@pytest.mark.parametrize("track", [None, [2, 0]])
def test_cost_and_rms_are_those_of_an_independent_loop(dt, estimator, track):
    plant, weights = everything(dt)
    result, k = designed(plant, weights, track=track, estimator=estimator), len(track or [])
    cost, rms = independent(plant, result.controller, weights, k)
    assert result.lqg_cost == pytest.approx(cost, rel=1e-7)
    assert list(result.rms) == result.closed_loop.output_labels
    assert list(result.rms.values()) == pytest.approx(rms, rel=1e-7)
    detuned = ct.ss(*(M * s for M, s in zip(ct.ssdata(result.controller), (1, 1, 0.99, 1))), dt)
    price = sac.lqg_cost(plant, weights, controller=detuned, track=track)
    assert cost < price == pytest.approx(independent(plant, detuned, weights, k)[0], rel=1e-7)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_the_open_loop_cost_is_that_of_no_controller(dt):
    plant, weights = structure(4, dt), sac.LQGWeights(2, 1, 3, 1, Cz=np.eye(2, 8), QI=1)
    solve = la.solve_discrete_lyapunov if dt else lambda A, W: la.solve_continuous_lyapunov(A, -W)
    expected = 2 * np.trace(solve(plant.A, 3 * np.eye(8))[:2, :2])
    result, nothing = designed(plant, weights), ct.ss([], [], [], np.zeros((2, 2)))
    assert result.open_loop_cost == pytest.approx(expected)
    assert sac.lqg_cost(plant, weights, controller=nothing) == pytest.approx(expected)
    assert f"cost {expected:.6g}, {expected / result.lqg_cost:.3g} times" in repr(result)
    assert f"z[1] {result.rms['z[1]']:.3g}" in repr(result)
    assert designed(plant, weights, track=0).open_loop_cost == np.inf
    assert designed(ct.ss(1.5, 1, 1, 0, dt), (1, 1, 1, 1)).open_loop_cost == np.inf


def test_margins_on_doyles_example_vanish_and_the_report_says_so():
    plant, found = ct.ss([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0), []
    for size in (1, 1000):
        result = designed(plant, (size * np.ones((2, 2)), 1, size * np.ones((2, 2)), 1))
        found.append(margins := result.margins())
        direct = swept(plant, result.controller, np.geomspace(1e-5, 1e3, 200))
        assert np.array(margins) == pytest.approx(direct, rel=1e-5)
        assert "thin" in repr(result)
    assert found[1].input.gain < found[0].input.gain / 10
    assert "thin" not in repr(designed(ct.ss(-1, 1, 1, 0), (1, 1, 1, 1)))


@KINDS
def test_margins_equal_a_direct_sweep(dt, estimator):
    plant, weights = everything(dt)
    result = designed(plant, weights, track=[2, 0], estimator=estimator)
    frequencies = np.geomspace(1e-3, 0.999999 * np.pi / dt if dt else 100, 500)
    margins, direct = np.array(result.margins()), swept(plant, result.controller, frequencies)
    assert margins == pytest.approx(direct, rel=1e-3) and (margins < direct * 1.00001).all()


def test_margins_find_a_mode_that_a_fine_grid_misses():
    A = la.block_diag(-1, [[-1e-5, 7], [-7, -1e-5]])
    plant = ct.ss(A, [[1], [0], [0.01]], [[1, 0, -0.01]], 0)
    result = designed(plant, (np.diag([1, 1e-6, 1e-6]), 1, np.diag([1, 1e-6, 1e-6]), 1))
    coarse = swept(plant, result.controller, np.geomspace(0.01, 100, 400))
    close = swept(plant, result.controller, 7 + np.linspace(-5e-5, 5e-5, 400))
    assert np.array(result.margins()) == pytest.approx(close, rel=1e-4)
    assert close[0, 0] < 0.95 * coarse[0, 0]


def test_margins_leave_out_idle_devices_and_take_many_in_any_units():
    plant, weights = random_problem(1, n=3, m=6, q=1)
    units = np.diag(np.r_[np.logspace(-6, 6, 6), 1])
    B, R = np.c_[plant.B, np.zeros(3)] @ units, units @ la.block_diag(weights.R, 1) @ units
    rescaled = designed(ct.ss(plant.A, B, plant.C, 0), replace(weights, R=R, N=None))
    direct = swept(plant, sac.lqg_controller(plant, weights), np.geomspace(1e-3, 10, 100))
    assert np.array(rescaled.margins()) == pytest.approx(direct, rel=3e-3)


@KINDS
@pytest.mark.parametrize("track", [None, [1]])
def test_a_reduced_controller_is_within_its_loss_on_the_true_loop(dt, estimator, track):
    plant, k = structure(12, dt), len(track or [])
    plant = ct.ss(plant.A, plant.B, plant.C, [[0.1, 0], [0.2, -0.1]], dt)
    cross = {"N": 0.3 * np.eye(3, 2), "NN": 0.3 * np.eye(24, 2), "G": np.eye(24)}
    weights = sac.LQGWeights(
        np.eye(3), 5 * np.eye(2), np.eye(24), 5 * np.eye(2), **cross, Cz=np.eye(3, 24, 4), QI=0.1
    )
    result = designed(plant, weights, track=track, estimator=estimator)
    orders = []
    for max_loss in (0.1, 0.01):
        small = result.reduced_controller(max_loss=max_loss)
        cost = independent(plant, small, weights, k)[0]
        assert 1 < cost / result.lqg_cost <= 1 + max_loss
        assert sac.lqg_cost(plant, weights, controller=small, track=track) == pytest.approx(cost)
        orders.append(small.nstates)
    assert orders[0] < orders[1] < 20 and small.D.any() == (estimator == "current")
    assert (small.dt, small.input_labels) == (dt, plant.output_labels)
    assert result.reduced_controller(22).nstates == 22
    assert np.array_equal(result.reduced_controller(24 + k).A, result.controller.A)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("seen", [True, False])
def test_a_drifting_loop_has_infinite_positions_and_is_still_reduced(dt, seen):
    plant, stretch = structure(8, dt, free=True), np.diff(np.eye(8), axis=0)
    plant = plant if seen else ct.ss(plant.A, plant.B, np.roll(plant.C, 8, axis=1), 0, dt)
    weights = sac.LQGWeights(1, 10, 1, 10, Cz=la.block_diag(stretch, np.eye(8)))
    result = designed(plant, weights, allow_drift=True)
    drifting = [label for label, value in result.rms.items() if value == np.inf]
    assert drifting == plant.state_labels[:8] + plant.output_labels * seen
    squares = [v**2 * {"z": 1, "u": 10}[k[0]] for k, v in result.rms.items() if k[0] in "zu"]
    assert sum(squares) == pytest.approx(result.lqg_cost)
    small = result.reduced_controller()
    price = sac.lqg_cost(plant, weights, controller=small, allow_drift=True)
    assert small.nstates < 14 and 1 < price / result.lqg_cost <= 1.01
    assert sac.lqg_cost(plant, weights, controller=small) == np.inf
    # Two position sensors of unequal gain take the drift for a strain.
    assert result.margins().input.gain > 6 and (result.margins().output.disk == 0) == seen
    assert ("thin" in repr(result)) == seen


def test_a_drift_that_rounding_has_moved_is_left_alone_but_a_weighted_one_is_not():
    cart = ct.ss([[0, 1], [0, -1]], [[0], [1]], [[1, 0]], 0)
    blind, leaky = (ct.tf([-1, leak], [1, 2, 1]) for leak in (0, 1e-9))

    def price(Q, controller):
        return sac.lqg_cost(cart, (np.diag(Q), 1, 1, 1), controller=controller, allow_drift=True)

    assert price([0, 1], leaky) == pytest.approx(price([0, 1], blind)) != np.inf
    assert price([1, 1], leaky) == price([0, 1], ct.tf([-1, 1e-3], [1, 2, 1])) == np.inf


def test_a_mesh_is_deployed_as_its_dense_twin_would_be():
    n = 520  # just large enough for a result of small models
    A = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * n**2 / 10
    B, C, G, Cz = (n**0.5 * np.eye(n)[at] for at in ([150, 400], [180, 350], [100, 300], [250]))
    weights = sac.LQGWeights(
        [[1]], 1e-3 * np.eye(2), np.eye(2), 1e-3 * np.eye(2), G=G.T, Cz=Cz, QI=1
    )
    mesh = sac.sparss(A, B.T, C)
    result = sac.lqg_select(mesh, weights, n_actuators=2, n_sensors=2, track=0)
    small = result.reduced_controller(max_loss=0.05)
    assert small.nstates < result.controller.nstates
    # A twin that a test can afford: the rod's responses at rates that span its poles.
    loads = np.vstack([B, C, G, Cz]).T
    solves = [
        splu(sp.csc_array(s * sp.eye_array(n) - A)).solve(loads) for s in np.logspace(0, 5, 8)
    ]
    V = la.orth(np.hstack([M / la.norm(M) for M in solves]))
    twin = ct.ss(V.T @ A @ V, V.T @ B.T, C @ V, 0)
    own = replace(result.weights, G=V.T @ G.T, Cz=Cz @ V)
    cost = independent(twin, small, own, 1)[0]
    assert 1 < cost / result.lqg_cost <= 1.05
    assert sac.lqg_cost(mesh, weights, controller=small, track=0) == pytest.approx(cost, rel=2e-4)
    rms = independent(twin, result.controller, own, 1)[1]
    assert list(result.rms.values()) == pytest.approx(rms[-5:], rel=1e-3)
    direct = swept(twin, result.controller, np.geomspace(0.1, 1e4, 150))
    assert np.array(result.margins()) == pytest.approx(direct, rel=3e-3)


def test_saved_and_old_results_are_deployed_too(tmp_path):
    result = designed(*everything(0.2), track=[2, 0], estimator="current")
    result.save(tmp_path / "choice.mat")
    for copy in (sac.load_design(tmp_path / "choice.mat"), pickle.loads(pickle.dumps(result))):
        assert copy.rms == pytest.approx(result.rms)
        assert np.allclose(copy.margins(), result.margins())
        assert np.allclose(copy.reduced_controller().poles(), result.reduced_controller().poles())
    pickled = pickle.loads(gzip.decompress((DATA / "results_v1.pickle.gz").read_bytes()))
    pickled = pickled.values() if isinstance(pickled, dict) else pickled
    olds = [old for old in pickled if isinstance(old, sac.LQGDesign | sac.LQGSelection)]
    assert olds
    for old in (sac.load_design(DATA / "design_v1.mat"), *olds):
        weights = replace(old.weights, Cz=np.eye(len(old.B)))
        rms = independent(old.plant, old.controller, weights)[1]
        assert list(old.rms.values()) == pytest.approx(rms[: len(old.rms)], abs=1e-9)
        assert independent(old.plant, old.reduced_controller(), weights)[0] <= 1.01 * old.lqg_cost
        assert "margins" in repr(old)


def test_any_linear_controller_is_priced_on_each_plant():
    plants, weights = [ct.ss(a, 1, 1, 0) for a in (0, -1, 3)], (1, 1, 1, 1)
    lag, matrices = ct.tf(-1, [1, 1]), full(sac.LQGWeights(*weights), 1, 1, 1)
    costs = [loop_cost(plant, ct.ss(lag), matrices) for plant in plants[:2]]
    assert sac.lqg_cost(plants[:2], weights, controller=lag) == pytest.approx(np.mean(costs))
    worst = sac.lqg_cost(plants[:2], weights, controller=lag, combine="worst")
    assert worst == pytest.approx(max(costs))
    assert sac.lqg_cost(plants, weights, controller=lag) == np.inf
    assert sac.lqg_cost(ct.ss(1, 0, 1, 0), weights, controller=lag) == np.inf


@pytest.mark.parametrize(
    ("dt", "options", "error", "message"),
    [
        (0, {"controller": ct.tf([-1, -1], [1, 2])}, ValueError, "feedthrough.*roll-off"),
        (0, {"controller": ct.tf([1, 1], 1)}, ValueError, "not proper"),
        (0, {"controller": ct.tf(1, [1, 1], True)}, ValueError, "needs a sample time"),
        (0.2, {"controller": ct.tf(1, [1, 1])}, ValueError, "dt=0, but sys has dt=0.2"),
        (0.2, {"controller": ct.tf(1, [1, 1], 0.1)}, ValueError, "one sample time"),
        (0.2, {"controller": ct.tf(2, 1)}, ValueError, "algebraic loop"),
        (0, {"controller": ct.ss(-1, [[1, 1]], 1, 0)}, ct.ControlDimension, "2 input"),
        (0, {"controller": ct.ss(np.nan, 1, 1, 0)}, ValueError, "controller.A contains NaN"),
        (0, {"controller": ct.frd([1, 1], [1, 2])}, TypeError, "fit a model"),
        (0, {"controller": ct.ss(0, 1, 1, 0), "track": 0}, ValueError, "xi' = -y"),
    ],
)
def test_a_controller_that_cannot_be_priced_is_refused(dt, options, error, message):
    with pytest.raises(error, match=message):
        sac.lqg_cost(ct.ss(-0.5, 1, 1, 0.5, dt), sac.LQGWeights(1, 1, 1, 1, QI=1), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "from 1 to 3.*set point"),
        ({"order": 4}, "from 1 to 3.*full order"),
        ({"order": 1}, "No stabilizing controller of order=1"),
        ({"order": 1.5}, "whole number"),
        ({"max_loss": -1}, "max_loss"),
    ],
)
def test_an_order_that_cannot_be_had_is_refused(options, message):
    plant = ct.ss([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0)
    with pytest.raises(ValueError, match=message):
        designed(plant, sac.LQGWeights(1, 1, 1, 1, QI=1), track=0).reduced_controller(**options)


@pytest.mark.parametrize("bias_time", [1e2, 1e5])
def test_margins_are_right_beside_a_slow_state(bias_time):
    """Four integrators make the loop gain 1e20 or more at frequencies below the bias's pole."""
    A = np.diag([1.0, 5, 1, 0], 1) - np.diag([0, 0, 0, 0, 1 / bias_time])
    C = np.eye(5)[[0, 1, 3]] + np.outer([0, 0, 1], np.eye(5)[4])
    weights = sac.LQGWeights([1, 0, 1, 0, 0], 1, [0, 0.1, 0, 0.1, 1e-8], [0.1, 1e-3, 1e-6])
    result = designed(ct.ss(A, np.eye(5)[:, [3]], C, 0), weights)
    direct = swept(result.plant, result.controller, np.geomspace(1e-3, 100, 150))
    assert np.array(result.margins()) == pytest.approx(direct, rel=0.01)


@pytest.mark.parametrize("size", [1e4, 1e8])
def test_margins_of_a_fragile_loop_keep_their_digits(size):
    """In Doyle's example S is (s - 1)^2 times the controller's poles, over the loop's poles."""
    plant, Q = ct.ss([[1, 1], [0, 1]], [[0], [1]], [[1, 0]], 0), size * np.ones((2, 2))
    f, s = 2 + np.sqrt(4 + size), 1j * np.geomspace(1e-8, 1e6, 20000)
    S = (s - 1) ** 2 * (s**2 + 2 * (f - 1) * s + 1 + f**2) / (s**2 + (f - 2) * s + 1) ** 2
    disk = 1 / np.abs(S - 0.5).max()
    for margin in designed(plant, (Q, 1, Q, 1)).margins():
        assert margin == pytest.approx((disk, 20 / np.log(10) * disk, np.degrees(disk)), rel=1e-2)


def test_a_report_says_what_rounding_defeats_and_hides_no_other_error(monkeypatch):
    def failing(kind):
        def fail(*_):
            raise kind("the reason")

        monkeypatch.setattr("control_sac.results.performance.rms", fail)
        return designed(ct.ss(-1, 1, 1, 0), (1, 1, 1, 1))

    report = repr(failing(np.linalg.LinAlgError))
    assert "not available. the reason" in report and "margins" in report
    with pytest.raises(ValueError, match="the reason"):
        repr(failing(ValueError))
