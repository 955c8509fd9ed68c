"""Designs on the plant that a user holds: one side, named bases, and devices that stay in place."""

import itertools
import json
import pickle

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from augmented import job
from numpy.testing import assert_allclose, assert_array_equal
from truth import REACTOR, SCENARIOS, WEIGHTS, chain, scipy_cost

import control_sac as sac
from control_sac.hardware.layout import Layout
from control_sac.hardware.penalty import Penalty
from control_sac.hardware.symmetry import Invariants, nearest_equivalent
from control_sac.linalg.riccati import Riccati
from control_sac.lqg.cost import DenseEvaluation

pytestmark = pytest.mark.filterwarnings("ignore:The design has changed what")

RNG = np.random.default_rng(0)
NAMES = {"inputs": ["valve", "heater"], "outputs": ["level", "flow", "heat"]}
PLANT = ct.ss(REACTOR, RNG.standard_normal((4, 2)), RNG.standard_normal((3, 4)), 0, **NAMES)
SENSORS_ALONE = (None, "sparse")


@pytest.mark.parametrize("side", [0, 1])
def test_a_side_that_is_left_is_neither_changed_nor_priced_and_is_solved_once(side, monkeypatch):
    given, scenario = (PLANT.B, PLANT.C.T)[side], SENSORS_ALONE[:: 1 - 2 * side]
    solve, solved = Riccati.solve, []
    monkeypatch.setattr(Riccati, "solve", lambda *a: solved.append(a[1]) or solve(*a))
    design = sac.lqg_configure(PLANT, WEIGHTS, scenario)
    assert sum(np.array_equal(M, given) for M in solved) == 1
    assert_array_equal((design.B, design.C.T)[side], given)
    assert_allclose(design.configuration_cost, abs((design.C, design.B)[side]).sum())
    assert_allclose(design.lqg_cost, scipy_cost(PLANT.A, design.B, design.C, WEIGHTS))
    assert design.converged and "as given" in repr(design) and "design.plant" in repr(design)
    assert sac.lqg_optimality(design.plant, WEIGHTS, scenario).residual < 1e-4
    assert sac.lqg_optimality(design.plant, WEIGHTS).residual > 0.1
    assert sac.lqg_configure(PLANT, WEIGHTS, scenario, start=design).n_iter == 0


def test_a_curve_counts_only_the_links_of_the_side_that_is_designed():
    curve = sac.lqg_tradeoff(PLANT, WEIGHTS, SENSORS_ALONE, gammas=[1e-3, 1])
    assert all(np.array_equal(design.B, PLANT.B) for design in curve)
    assert curve.best(max_links=np.count_nonzero(curve[1].C)).lqg_cost <= curve[1].lqg_cost


def test_each_of_several_plants_keeps_its_own_side():
    other = ct.ss(REACTOR, PLANT.B + 0.3, PLANT.C, 0, **NAMES)
    design = sac.lqg_configure([PLANT, other], WEIGHTS, SENSORS_ALONE, C0=PLANT.C)
    costs = [scipy_cost(PLANT.A, plant.B, design.C, WEIGHTS) for plant in (PLANT, other)]
    assert design.converged and design.basis_labels == (None, None)
    assert_allclose(design.lqg_cost, np.mean(costs))


def test_a_structure_keeps_its_velocity_sensors():
    K, sensors = -chain(4, 0)[4:, :4], np.eye(4)[[1, 3]]
    plant = sac.mechss(np.eye(4), 0.05 * K, K, np.ones((4, 1)), 0 * sensors, sensors)
    design = sac.lqg_configure(plant, WEIGHTS, ("sparse", None))
    assert design.converged and np.array_equal(design.C, np.c_[0 * sensors, sensors])


@pytest.mark.filterwarnings("error:The best design has no")
def test_accelerometers_can_be_left_or_be_a_basis_though_their_c_is_zero():
    K = -chain(3, 0)[3:, :3]
    plant = sac.mechss(np.eye(3), 0.05 * K, K, np.eye(3, 1), Ca=np.eye(3)[1:])
    weights = (1, 0.1, 1, 0.1)
    for design in (
        sac.lqg_configure(plant, weights, ("sparse", None)),
        sac.lqg_configure(plant, weights, SENSORS_ALONE, sensor_basis=plant),
    ):
        Ca = design.C_coefficients @ np.eye(3)[1:]
        built = sac.mechss(np.eye(3), 0.05 * K, K, design.B[3:], Ca=Ca)
        assert design.converged and design.lqg_cost < sac.lqg_cost(plant, weights)
        assert_allclose(sac.lqg_cost(built, weights, controller=design.controller), design.lqg_cost)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sys_A": REACTOR}, "has no B. Pass a system"),
        ({"scenario": None}, "nothing to design"),
        ({"B_constraints": sac.Bounds(0)}, "B_constraints was given"),
        ({"B0": PLANT.B}, "B0 was given"),
        ({"n_actuators": 1}, "n_actuators was given"),
        ({"sys_A": ct.ss(np.diag([1, -1]), [0, 1], [1, 1], 0)}, "own actuators.*place of None"),
        ({"sensor_basis": ct.ss(-1, 1, 1, 0)}, "system of 1 states"),
    ],
)
def test_what_cannot_be_left_or_be_a_basis_is_refused(arguments, message):
    arguments = {"sys_A": PLANT, "weights": WEIGHTS, "scenario": SENSORS_ALONE} | arguments
    with pytest.raises(ValueError, match=message):
        sac.lqg_configure(**arguments)


def test_a_basis_names_its_coefficients_in_reports_and_files(tmp_path):
    common = {"n_actuators": 1, "n_sensors": 1}
    design = sac.lqg_configure(REACTOR, WEIGHTS, sensor_basis=PLANT, **common)
    plain = sac.lqg_configure(REACTOR, WEIGHTS, sensor_basis=PLANT.C, **common)
    assert_allclose(design.C, plain.C)
    assert plain.basis_labels == (None, ["basis[0]", "basis[1]", "basis[2]"])
    design.save(path := tmp_path / "design.mat")
    strongest = NAMES["outputs"][abs(design.C_coefficients).argmax()]
    for each in (design, sac.load_design(path), pickle.loads(pickle.dumps(design))):
        assert each.basis_labels == (None, NAMES["outputs"]) and f"reads {strongest}" in repr(each)
    assert design.reduced().basis_labels == design.basis_labels
    assert json.loads(scipy.io.loadmat(path)["details"][0])["sensor_basis_labels"][1] == "flow"


def test_the_bases_of_several_plants_are_matched_by_label():
    start = {"B0": np.eye(2), "C0": np.ones((1, 3))}
    designs = [
        sac.lqg_configure([REACTOR] * 2, WEIGHTS, actuator_basis=bases, sensor_basis=bases, **start)
        for bases in (PLANT, [PLANT, PLANT[[2, 0, 1], [1, 0]]])
    ]
    assert_allclose(designs[0].total_cost, designs[1].total_cost)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_each_device_stays_in_its_own_room_along_a_curve(scenario):
    B, C = np.eye(3)[[2, 0, 1]] * [1, -1, -1], np.eye(3)[[1, 2, 0]] * [-1, 1, -1]
    rooms, weights = ct.ss(np.diag([-1.0, -2, 0.5]), B, C, 0), (1, 0.1, 1, 0.1)
    curve = sac.lqg_tradeoff(rooms, weights, scenario, gammas=[1e-3, 1e-2])
    for design in (*curve, sac.lqg_configure(rooms, weights, scenario)):
        for new, old in ((design.B, B), (design.C, C)):
            assert_array_equal(np.sign(new) * (abs(new) > 1e-2 * abs(new).max()), old)
        assert design.converged and design.history.total_cost[-1] == design.total_cost


@pytest.mark.parametrize("scenario", ["sparse", "low_rank"])
def test_without_devices_to_go_by_a_design_has_one_form_whatever_the_seed(scenario):
    first, second = (sac.lqg_configure(REACTOR, WEIGHTS, scenario, rng=seed) for seed in (0, 1))
    assert_allclose(first.B, second.B, atol=1e-3)
    for M, rank in zip((first.B.T, first.C), first.ranks, strict=True):
        largest = M[range(4), abs(M).argmax(axis=1)]
        assert (largest[:rank] > 0).all() and not largest[rank:].any()


class Pushing:
    """A user's cost that tells the signs apart, but not the devices."""

    def value(self, M):
        return np.maximum(M, -2 * M).sum()

    def prox(self, M, step):
        return M - np.clip(M, -2 * step, step)


COUPLED = la.block_diag([[2, 1], [1, 2]], 2, 2)


@pytest.mark.parametrize(
    ("cost", "constraints", "R", "N"),
    [
        (sac.L1Norm(), [], np.eye(4), None),
        (sac.L1Norm(), [], np.diag([1, 2, 1, 2]), None),
        (sac.L1Norm(), [], COUPLED, None),
        (sac.L1Norm(), [], np.eye(4), [[0, 0, 1, 0]]),
        (sac.L1Norm([[1, 1, 1, 3]]), [], np.eye(4), None),
        (sac.GroupNorm("devices", [1, 2, 2, 1]), [], np.eye(4), None),
        (sac.L1Norm(), [sac.Bounds(0)], np.eye(4), None),
        (sac.L1Norm(), [sac.Pattern(forbidden=np.eye(5, 4, k=3))], np.eye(4), None),
        (Pushing(), [sac.NormLimit(1)], np.eye(4), None),
    ],
)
def test_the_arrangement_is_the_nearest_of_all_that_are_free(cost, constraints, R, N):
    penalty, N = Penalty(cost, constraints, 1.0, Layout(0, 5, 4)), np.array(N or [[0] * 4])
    M, target = np.random.default_rng(1).standard_normal((2, 5, 4))
    M, distances = penalty.project(M), []
    for order in itertools.permutations(range(4)):
        for signs in itertools.product([1, -1], repeat=4):
            T = np.eye(4)[list(order)] * signs
            pairs = (T.T @ R @ T, R), (N @ T, N), (penalty.project(M @ T), M @ T)
            if all(np.allclose(*pair) for pair in pairs):
                same = np.isclose(penalty.cost.value(M @ T), penalty.cost.value(M))
                distances += [la.norm(M @ T - target)] * bool(same)
    found = nearest_equivalent(penalty, Invariants(R[None] * 1.0, N * 1.0), M, [target])
    assert_allclose(la.norm(found - target), min(distances))


@pytest.mark.parametrize("track", [None, ["y1"]])
@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_hessian_is_exact_with_direct_terms_and_filters(dt, track, monkeypatch):
    """On the way to a design, J's Hessian matches differences of its gradient."""
    system, weights = job(3, dt).posed(QI=0.5)
    hessian, errors = DenseEvaluation.hessian, []

    def checked(at, directions):
        H, x = hessian(at, directions), [RNG.standard_normal(len(own.i)) for own in directions]

        def slopes(step):
            columns = [
                M + step * (u[:, i] * own) @ v[:, j].T
                for M, own, (u, v, i, j) in zip(at.devices(), x, directions, strict=True)
            ]
            moved = type(at)(at._equations, *map(at._equations.solve, (0, 1), columns))
            sides = enumerate(directions)
            return np.concatenate(
                [(u.T @ moved.gradient(k) @ v)[i, j] for k, (u, v, i, j) in sides]
            )

        expected = (slopes(1e-6) - slopes(-1e-6)) / 2e-6
        errors.append(la.norm(H @ np.concatenate(x) - expected) / la.norm(expected))
        return H

    monkeypatch.setattr(DenseEvaluation, "hessian", checked)
    options = {"sensor_basis": system, "track": track, "B0": np.eye(3), "C0": np.eye(3)}
    options |= {"actuator_basis": system}
    if track:  # an integrator cannot follow a D that changes
        options |= {"actuator_basis": None, "B0": None}
    scenario = (None if track else "structured", "structured")
    design = sac.lqg_configure(system, weights, scenario, **options)
    assert design.converged and errors and max(errors) < 1e-4
    assert_allclose(sac.lqg_cost(design.plant, design.weights, track=track), design.lqg_cost)


def test_gains_are_drawn_over_the_positions_of_states_or_coefficients():
    design = sac.lqg_configure(
        PLANT, WEIGHTS, (None, "structured"), sensor_basis=PLANT, n_sensors=1
    )
    on_states = design.plot(positions=[3, 0, 1, 2]).lines[0]
    assert_array_equal(on_states[0][1].get_xydata().T, [range(4), PLANT.B[[1, 2, 3, 0], 1]])
    assert_allclose(on_states[1][0].get_ydata(), design.C[0, [1, 2, 3, 0]])
    corners = [[0, 0], [1, 0], [0, 1]]
    ((dots, _),) = design.plot(positions=corners).lines.flat
    assert_allclose(np.sort(dots.get_array()), np.sort(design.C_coefficients[0]))
    solid = design.plot(positions=(np.eye(4, 3), corners))
    assert [ax.name for ax in solid.axes.flat] == ["3d", "3d", "rectilinear"]
    with pytest.raises(ValueError, match="3 or 4 rows"):
        design.plot(positions=range(7))


def test_lqgconfig_designs_a_servo():
    plant = PLANT[:2, :]
    for options, count in (({"track": [0]}, 1), ({}, 2)):
        new, _, info = sac.matlab.lqgconfig(plant, np.eye(6), np.eye(6), QI=1, **options)
        names = plant.output_labels[:count]
        loop = ct.interconnect([new, info.servo], inputs=[f"r_{x}" for x in names], outputs=names)
        assert_allclose(np.atleast_2d(loop.dcgain()), np.eye(count), atol=1e-9)
