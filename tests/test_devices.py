"""Direct terms, named signals and filters, against the plant that is augmented by hand."""

import itertools
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from augmented import FILTERS, job
from numpy.testing import assert_allclose
from small_meshes import points, springs
from truth import finite_differences

import control_sac as sac

TIMES = [(0, "delayed"), (0.2, "delayed"), (0.2, "current")]
MIXES = [(), *((name,) for name in FILTERS), tuple(FILTERS)]


@pytest.mark.parametrize("filters", MIXES)
def test_the_cost_is_that_of_h2syn(filters):
    own = job(len(filters), filters=filters)
    P = own.general()
    P = ct.ss([], [], [], np.diag(np.sqrt(np.r_[own.Q, own.R, 1, 1, 1]))) * P
    assert_allclose(sac.lqg_cost(*own.posed()), own.cost(ct.h2syn(P, 3, 3)), rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_best_choice_is_found_and_holds_its_real_loop(seed, dt, tmp_path):
    own, pairs = job(seed, dt), list(itertools.combinations(range(3), 2))
    choice = sac.lqg_select(*own.posed(), n_actuators=2, n_sensors=2)
    chosen = own.chosen(choice.actuators, choice.sensors)
    costs = [sac.lqg_cost(*own.chosen(*each).posed()) for each in itertools.product(pairs, pairs)]
    assert_allclose([choice.lqg_cost, chosen.optimum(), chosen.cost(choice.controller)], min(costs))
    rms = [choice.rms[name] for name in ("out0", "out1", *choice.plant.input_labels)]
    assert_allclose(rms, np.sqrt(chosen.variances(choice.controller)), rtol=1e-7)
    assert choice.closed_loop.input_labels[:2] == ["load0", "load1"] and "out0" in repr(choice)
    assert_allclose(choice.plant(0.5j), chosen.general()(0.5j)[-2:, -2:], atol=1e-12)
    assert choice.B.shape == (4, 2) and len(choice.P) == len(choice.L) == choice.controller.nstates
    choice.save(tmp_path / "choice.mat")
    for each in (
        choice,
        sac.load_design(tmp_path / "choice.mat"),
        pickle.loads(pickle.dumps(choice)),
    ):
        assert_allclose(sac.lqg_cost(each.plant, each.weights), choice.lqg_cost)
        assert_allclose(sac.lqg_cost(*own.posed(), controller=each.controller), choice.lqg_cost)
    assert chosen.cost(choice.reduced_controller(max_loss=0.02)) <= 1.02 * choice.lqg_cost


@pytest.mark.parametrize("track", [None, ["y2", "y0"], ["y1"]])
@pytest.mark.parametrize(("dt", "estimator"), TIMES)
def test_gradients_match_differences(dt, estimator, track):
    own, keywords = job(len(track or ()), dt), {"estimator": estimator, "track": track}
    B, C = own.system.B, own.system.C

    def cost(**matrices):
        return sac.lqg_cost(*own.with_matrices(**matrices).posed(QI=0.5), **keywords)

    controller = sac.lqg_controller(*own.posed(QI=0.5), **keywords)
    assert_allclose(own.cost(controller, [0.5] * len(track or ())), cost())
    dB, dC = sac.lqg_gradient(*own.posed(QI=0.5), **keywords)
    rng = np.random.default_rng(0)
    for name, M, gradient, blank in (
        ("B", B, dB, ((0, 0), (2, 0))),
        ("C", C, dC, ((2, 0), (0, 0))),
    ):
        change = rng.standard_normal(gradient.shape)
        up, down = (cost(**{name: M + step * np.pad(change, blank)}) for step in (1e-6, -1e-6))
        assert_allclose((up - down) / 2e-6, np.vdot(gradient, change), rtol=1e-5)


@pytest.mark.parametrize("track", [None, ["y1"]])
@pytest.mark.parametrize(("dt", "estimator"), TIMES)
def test_direct_terms_follow_the_coefficients_with_exact_gradients(dt, estimator, track):
    own, keywords = job(1, dt), {"estimator": estimator, "track": track}
    own = own.with_matrices(
        D=own.system.D
        * (np.add.outer(range(5), range(5)) < np.maximum.outer(range(5), range(5)) + 2)
    )
    B, C, D = own.system.B, own.system.C, own.system.D
    bases = {"actuator_basis": B[:, 2:], "sensor_basis": C[2:]}
    found = sac.lqg_optimality(*own.posed(QI=0.5), **bases, **keywords)

    def cost(mix, sensors):
        T = np.block([[np.eye(2), np.zeros((2, 3))], [np.zeros((3, 2)), mix]])
        changed = {"C": T @ C, "D": T @ D} if sensors else {"B": B @ T, "D": D @ T}
        return sac.lqg_cost(*own.with_matrices(**changed).posed(QI=0.5), **keywords)

    free = [0, 2] if track else [0, 1, 2]
    dB, dC = (finite_differences(lambda M, i=i: cost(M, i), np.eye(3)) for i in (0, 1))
    assert_allclose(found.B_gradient, dB, rtol=1e-4, atol=1e-6)
    assert_allclose(found.C_gradient[free], dC[free], rtol=1e-4, atol=1e-6)


def test_a_design_under_filters_is_stationary_and_sheds_its_unused_lags():
    own = job(0, direct=False)
    with pytest.warns(UserWarning, match="kept the names"):
        design = sac.lqg_configure(*own.posed(), sac.GroupNorm("devices"), gamma=0.3)
    B, C = np.hstack([own.system.B[:, :2], design.B]), np.vstack([own.system.C[:2], design.C])
    built = own.with_matrices(B=B, C=C)
    assert design.converged and design.lqg_cost == pytest.approx(built.optimum())
    small = design.reduced()
    assert small.controller.nstates < design.controller.nstates
    chosen = built.chosen(design.active_actuators, design.active_sensors)
    assert_allclose(
        [chosen.cost(small.controller), sac.lqg_cost(small.plant, small.weights)], design.lqg_cost
    )


def test_direct_terms_of_devices_that_are_redesigned_are_refused():
    with pytest.raises(ValueError, match=r"Dz belongs to the system's own.*actuator_basis"):
        sac.lqg_configure(*job(0).posed())


def test_each_failure_has_the_loop_of_its_survivors():
    own = job(3)
    own = own.with_matrices(A=own.system.A - np.eye(4))
    choice = sac.lqg_select(*own.posed(), failures=1)
    for case in list(choice.cases.values())[::5]:
        kept = (
            [int(name[1]) for name in names]
            for names in (case.plant.input_labels, case.plant.output_labels)
        )
        chosen = own.chosen(*kept)
        assert_allclose([chosen.optimum(), chosen.cost(case.controller)], case.lqg_cost)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_disturbance_may_reach_z_directly_if_it_is_not_white_there(dt):
    own = job(0, dt, () if dt else ("disturbance_filter",))
    D = own.system.D.copy()
    D[0, 0] = 0.7
    own = own.with_matrices(D=D)
    choice = sac.lqg_select(*own.posed())
    priced = sac.lqg_cost(choice.plant, choice.weights, controller=choice.controller)
    assert_allclose([choice.lqg_cost, priced, own.cost(choice.controller)], own.optimum())
    assert_allclose(choice.rms["out0"] ** 2, own.variances(choice.controller)[0])
    if not dt:
        with pytest.raises(ValueError, match=r"White noise reaches.*'out0'.*'load0'.*filter"):
            sac.lqg_cost(*replace(own, filters={}).posed())


@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_benefit_of_a_candidate_allows_for_its_direct_terms_and_its_lag(dt):
    own = job(2, dt)
    own = own.with_matrices(A=own.system.A * 0.7 if dt else own.system.A - np.eye(4))
    choice = sac.lqg_select(*own.posed(), n_actuators=1, n_sensors=1)
    (u,), (y,) = choice.actuators, choice.sensors
    for other in set(range(3)) - {u}:
        saved = choice.lqg_cost - own.chosen(sorted([u, other]), [y]).optimum()
        assert choice.actuator_benefit[other] == pytest.approx(saved, rel=0.35)
    for other in set(range(3)) - {y}:
        saved = choice.lqg_cost - own.chosen([u], sorted([y, other])).optimum()
        assert choice.sensor_benefit[other] == pytest.approx(saved, rel=0.35)


def test_weights_give_their_filters_back_and_can_be_replaced():
    weights = sac.LQGWeights(1, 1, 1, 1, actuator_dynamics=[None, ct.tf(5, [1, 5])])
    first, second = replace(weights, R=2).actuator_dynamics
    assert first is None and second(1j) == pytest.approx(5 / (5 + 1j))
    assert repr(weights) == "LQGWeights(Q=1, R=1, QN=1, RN=1, actuator_dynamics=<2 filters>)"


LAG = ct.tf(1, [1, 1])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sensor_dynamics": ct.tf(1, [1, -1])}, "sensor_dynamics is not stable"),
        ({"sensor_dynamics": [LAG, ct.tf(1, [1, 0]), None]}, r"sensor_dynamics\[1\] is not stable"),
        ({"actuator_dynamics": ct.tf([1, 1], 1)}, "actuator_dynamics is improper"),
        ({"actuator_dynamics": [LAG] * 2}, "actuator_dynamics lists 2 .* 3 actuator"),
        ({"actuator_dynamics": ct.append(ct.ss(LAG), ct.ss(LAG))}, "has 2 input.*pass a list"),
        ({"disturbance_filter": LAG.sample(0.1)}, "disturbance_filter has dt=0.1, but the plant"),
        ({"disturbance_filter": "lag"}, "must be a TransferFunction"),
        ({"sensor_noise_filter": LAG}, "sensor_noise_filter does not pass high frequencies"),
        ({"disturbances": ["lod0"]}, "disturbances names 'lod0'.*Did you mean 'load0'"),
        ({"performance": ["out0", 0]}, "performance names 'out0' twice"),
        ({"sensor_dynamics": {"y0": LAG}}, "sensor_dynamics is a dict. Give a list"),
        ({"disturbances": range(5)}, "needs an input and an output besides the disturbances"),
        ({"G": np.eye(4)}, "G was given beside disturbances"),
        ({"performance": None, "Cz": np.eye(4), "Dz": np.ones((4, 2))}, "Dz has shape"),
    ],
)
def test_bad_input_is_refused_by_name(keywords, message):
    own = job(0, filters=())
    with pytest.raises((ValueError, TypeError), match=message):
        sac.lqg_cost(own.system, sac.LQGWeights(1, 1, 1, 1, **own.named | keywords))


def test_a_direct_term_that_cancels_z_at_almost_no_cost_is_solved():
    own = replace(job(0, filters=()), Q=np.array([0, 1e4]), R=np.full(3, 4e-4))
    choice = sac.lqg_select(*own.posed())
    assert_allclose(choice.lqg_cost, own.cost(choice.controller), rtol=1e-7)
    assert choice.lqg_cost <= own.optimum() * (1 + 1e-7)


def test_a_sensor_that_reads_only_its_own_drift_is_not_in_use():
    own = job(0, filters=("sensor_noise_filter",), direct=False)
    own = own.with_matrices(C=own.system.C * np.c_[[1, 1, 0, 1, 1]])
    choice = sac.lqg_select(*own.posed())
    assert choice.L[:, 0].any() and list(choice.active_sensors) == [1, 2]


@pytest.mark.parametrize("n", [6, 260])
def test_the_weights_of_a_mesh_with_real_devices_go_with_its_plant(n):
    (M, K), tip = springs(n), points(n, 1)
    part = sac.mechss(M, None, K, points(n, 0.5), Ca=tip.T, damping_ratio=0.05)
    lags = {"disturbance_filter": LAG, "actuator_dynamics": ct.tf(9, [1, 9])}
    choice = sac.lqg_select(part, sac.LQGWeights(1, 1, 1, 1, G=points(n, 0.3), Cz=tip.T, **lags))
    assert_allclose(sac.lqg_cost(choice.plant, choice.weights), choice.lqg_cost, rtol=1e-3)
