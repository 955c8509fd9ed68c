"""Input as people really pass it, and the errors for what cannot be meant."""

import io
from decimal import Decimal
from types import SimpleNamespace

import control as ct
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from truth import REACTOR, WEIGHTS

import control_sac as sac
from control_sac.optimize.point import Objective

A = np.array([[0.0, 1, 0], [2, 0, 1], [1, 0, 1]])
Q = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]])
B0, C0 = np.array([[1.0, 0], [2, 1], [0, 3]]), np.array([[1.0, 2, 1]])
MASK = np.array([[1.0, 0], [1, 1], [0, 1]])


def through_mat_file(M):
    file = io.BytesIO()
    scipy.io.savemat(file, {"M": M.astype(np.uint8)})
    return scipy.io.loadmat(file)["M"]


def read_only(M):
    return np.broadcast_to(M, M.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "tuple": lambda M: tuple(map(tuple, M)),
    "matrix": lambda M: sp.csr_matrix(M).todense(),
    "int": lambda M: M.astype(int),
    "uint8": lambda M: M.astype(np.uint8),
    "float32": lambda M: M.astype(np.float32),
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "sparse": sp.csc_matrix,
    "sparse array": sp.coo_array,
    "frame": lambda M: pd.DataFrame(M, columns=list("ABC")[: M.shape[1]]),
    "loadmat": through_mat_file,
    "complex": lambda M: M.astype(complex),
    "object": lambda M: np.vectorize(Decimal, otypes=[object])(M),
}


def design_from(form):
    weights = sac.LQGWeights(
        form(Q), form(np.eye(2)), form(np.array([[1.0], [2], [3]])), form(np.ones((1, 1)))
    )
    pattern = sac.Pattern(allowed=form(MASK))
    return sac.lqg_configure(
        form(A),
        weights,
        gamma=form(np.ones((1, 1))),
        B0=form(B0),
        C0=form(C0),
        B_constraints=pattern,
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_design(form):
    clean, design = design_from(np.array), design_from(FORMS[form])
    assert_array_equal(design.B, clean.B)
    assert design.total_cost == clean.total_cost


def test_weights_as_numbers_vectors_tuples_and_dicts():
    plant = ct.ss(A, B0, C0, 0)
    expected = sac.lqg_cost(plant, sac.LQGWeights(2 * np.eye(3), np.diag([1, 3]), np.eye(3), [[4]]))
    assert sac.lqg_cost(plant, (2, [1, 3], 1, 4)) == expected
    assert (
        sac.lqg_cost(plant, {"RN": 4, "Q": [[2]], "R": [[1, 3]], "QN": 1, "N": 0, "G": 1})
        == expected
    )
    one_noise = sac.lqg_cost(plant, sac.LQGWeights(1, 1, 4, 1, G=[1, 2, 1]))
    assert one_noise == pytest.approx(sac.lqg_cost(plant, (1, 1, 4 * C0.T @ C0, 1)))


def test_a_vector_is_one_device_and_a_number_is_a_plant():
    vectors = sac.lqg_configure(A, WEIGHTS, B0=[1, 2, 3], C0=C0[0])
    assert vectors.total_cost == sac.lqg_configure(A, WEIGHTS, B0=[[1], [2], [3]], C0=C0).total_cost
    assert (
        sac.lqg_configure(2, WEIGHTS, B0=1, C0=1).total_cost
        == sac.lqg_configure([[2.0]], WEIGHTS, B0=[[1]], C0=[1]).total_cost
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_covariance_that_is_off_only_by_rounding_is_accepted(dtype):
    plant = ct.ss(A, B0, C0, 0)
    for seed in range(20):
        T = np.random.default_rng(seed).standard_normal((3, 3)).astype(dtype)
        QN = T @ np.diag(np.array([3, 0, 0], dtype)) @ T.T
        expected = sac.lqg_cost(plant, sac.LQGWeights(1, 1, 3, 1, G=T[:, :1]))
        assert sac.lqg_cost(plant, (1, 1, QN, 1)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["Low-Rank", "low rank", "LPC", "lowrank"])
def test_scenario_names_are_forgiving(name):
    assert "NuclearNorm" in repr(sac.lqg_configure(1, WEIGHTS, name))


@pytest.mark.parametrize("dt", [0, 0.5])
def test_models_of_other_libraries(dt):
    expected = sac.lqg_cost(ct.ss(A, B0, C0, 0, dt), WEIGHTS)
    D = np.zeros((1, 2))
    like_harold = SimpleNamespace(a=A, b=B0, c=C0, d=D, SamplingPeriod=dt or None)
    for model in (scipy.signal.StateSpace(A, B0, C0, D, **({"dt": dt} if dt else {})), like_harold):
        assert sac.lqg_cost(model, WEIGHTS) == expected
        assert sac.lqg_controller(model, WEIGHTS).dt == dt


def test_an_unspecified_time_base_is_continuous_unless_dt_says_otherwise():
    plant = ct.ss(A, B0, C0, 0, None)
    assert sac.lqg_cost(plant, WEIGHTS) == sac.lqg_cost(ct.ss(A, B0, C0, 0), WEIGHTS)
    assert sac.lqg_configure(plant, WEIGHTS).closed_loop.dt == 0
    assert sac.lqg_configure(plant, WEIGHTS, dt=0.1).plant.dt == 0.1
    assert sac.lqg_configure(A, WEIGHTS, dt=True).controller.dt is True


@pytest.mark.parametrize(
    ("arguments", "shapes"),
    [
        ({}, (3, 3)),
        ({"n_actuators": 1, "C0": C0}, (1, 1)),
        ({"weights": (1, [1, 2], 1, 1)}, (2, 3)),
        ({"B_constraints": sac.Pattern(allowed=MASK), "C_constraints": sac.Fixed(C0[0])}, (2, 1)),
        ({"B_constraints": sac.Pattern(allowed=[[0], [1], [1]]), "n_actuators": 2}, (2, 3)),
        ({"sys_A": ct.ss(A, B0, C0, 0), "n_sensors": 2}, (2, 2)),
    ],
)
def test_device_counts_come_from_whatever_fixes_them(arguments, shapes):
    design = sac.lqg_configure(**{"sys_A": A, "weights": WEIGHTS, "tol": 1e-2} | arguments)
    assert (design.plant.ninputs, design.plant.noutputs) == shapes
    assert_allclose(design.weights.RN, design.weights.RN[0, 0] * np.eye(shapes[1]))


SHAPE = ct.ControlDimension
BAD = [
    ({"sys_A": A * np.nan}, ValueError, r"sys_A contains NaN at \[0, 0\]"),
    ({"sys_A": A + 1j}, ValueError, "sys_A is complex"),
    ({"sys_A": B0}, SHAPE, "sys_A must be square"),
    ({"sys_A": np.zeros((0, 0))}, SHAPE, "sys_A is empty"),
    ({"sys_A": [[1, 2], [3]]}, SHAPE, "sys_A is ragged"),
    ({"sys_A": "A"}, TypeError, "sys_A must be a number"),
    ({"sys_A": None}, TypeError, "sys_A must be a number"),
    ({"sys_A": ct.tf(1, [1, 1])}, TypeError, "TransferFunction.*Pass a StateSpace"),
    ({"sys_A": scipy.signal.lti([1], [1, 1])}, TypeError, "Pass a StateSpace"),
    (
        {"sys_A": ct.nlsys(lambda t, x, u, p: x, None, states=1, inputs=1)},
        TypeError,
        "linearization",
    ),
    ({"sys_A": sp.identity(10**6)}, ValueError, "1000000 actuators, and the limit is 100"),
    ({"sys_A": ct.ss(A, B0, C0, 0, 0.1), "dt": 0.2}, ValueError, "dt=0.2 contradicts"),
    ({"sys_A": ct.ss(A, B0, C0, [[1, 0]]), "n_sensors": 2}, SHAPE, "nonzero D"),
    ({"weights": (np.triu(Q), 1, 1, 1)}, ValueError, "Q is not symmetric"),
    ({"weights": (1, 1, Q - 2 * np.eye(3), 1)}, ValueError, "QN is indefinite"),
    ({"weights": (1, -1, 1, 1)}, ValueError, "R is indefinite"),
    ({"weights": (1, np.ones((2, 2)), 1, 1)}, ValueError, "R is singular"),
    ({"weights": (1, 1, 1, 0)}, ValueError, "RN is singular"),
    ({"weights": (np.inf, 1, 1, 1)}, ValueError, "Q contains infinity"),
    ({"weights": (np.eye(2), 1, 1, 1)}, SHAPE, "Q is 2 x 2, but must be 3 x 3"),
    ({"weights": (1, 1, 1)}, TypeError, "weights must be LQGWeights"),
    ({"weights": {"Q": 1, "R": 1, "Qn": 1, "RN": 1}}, TypeError, "Did you mean 'QN'"),
    ({"weights": {"Q": 1, "R": 1}}, TypeError, "lacks QN and RN"),
    ({"weights": sac.LQGWeights(1, 1, 1, 1, N=2 * B0)}, ValueError, "N is too large"),
    ({"weights": sac.LQGWeights(1, 1, 1, 1, G=np.eye(2))}, SHAPE, "G has shape"),
    ({"weights": (1, [1, 1, 1], 1, 1), "B0": B0}, SHAPE, "R is for 3 .* B0 is for 2"),
    ({"C0": C0, "n_sensors": 2}, SHAPE, "C0 is for 1 .* n_sensors is for 2"),
    ({"B0": B0.T}, SHAPE, "B0 has shape.*transposed"),
    ({"n_actuators": 0}, ValueError, "n_actuators must be a whole number of at least 1"),
    ({"n_actuators": 10**9}, ValueError, "n_actuators"),
    ({"gamma": -1}, ValueError, "gamma must be zero or positive"),
    ({"gamma": [1, 2, 3]}, ValueError, "lqg_tradeoff"),
    ({"gamma": (1, 0)}, ValueError, r"Nothing bounds the gain of C\[0, 0\]: gamma is zero"),
    ({"gamma": 0, "B_constraints": sac.Bounds(0)}, ValueError, "Nothing bounds the gain of B"),
    ({"scenario": sac.L1Norm(1 - np.eye(3)[::-1])}, ValueError, r"B\[0, 2\]: its weight"),
    ({"scenario": "sprase"}, ValueError, "Did you mean 'sparse'"),
    ({"scenario": sac.L1Norm}, TypeError, r"such as L1Norm\(\)"),
    ({"scenario": sac.GroupNorm("devices", [1, 2])}, SHAPE, "2 weights for 3 groups"),
    ({"scenario": sac.L1Norm([1, 2, 3])}, SHAPE, "could run over states or actuators"),
    ({"method": "adm"}, ValueError, "Did you mean 'admm'"),
    ({"method": "admm", "options": {"roh": 1}}, ValueError, "Did you mean 'rho'"),
    ({"method": "admm", "options": {"beta": 1}}, ValueError, "between 0 and 1"),
    ({"options": {"rho": 1}}, ValueError, "method='admm'"),
    ({"gama": 1}, TypeError, "Did you mean 'gamma'"),
    ({"estimator": "current"}, ValueError, "needs a plant in discrete time"),
    ({"dt": -2}, ValueError, "dt must be"),
    ({"tol": 0}, ValueError, "tol must be positive"),
    ({"max_iter": 1.5}, ValueError, "max_iter must be a whole number"),
    ({"n_jobs": 0}, ValueError, "n_jobs"),
    ({"rng": "seed"}, TypeError, "rng must be"),
    ({"callback": 1}, TypeError, "callback must be"),
    ({"start": B0}, TypeError, "start must be an LQGDesign"),
    ({"B_constraints": MASK}, TypeError, r"Pattern\(allowed=mask\)"),
    ({"C_constraints": sac.Pattern(allowed=MASK)}, SHAPE, "Pattern in C_constraints has shape"),
    (
        {"B_constraints": [sac.Fixed(B0), sac.Bounds(0, 2)]},
        ValueError,
        r"contradict.*entry \[2, 1\]",
    ),
    ({"C_constraints": [sac.Bounds(1), sac.NormLimit(1)]}, ValueError, "C_constraints contradict"),
    ({"actuator_basis": np.eye(2)}, SHAPE, "actuator_basis has shape"),
    ({"sensor_basis": 0 * C0}, ValueError, "sensor_basis is zero"),
]


@pytest.mark.parametrize(("arguments", "error", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_input_is_named_before_any_solving(arguments, error, message, monkeypatch):
    monkeypatch.setattr(Objective, "require", None)
    with pytest.raises(error, match=message):
        sac.lqg_configure(**{"sys_A": A, "weights": WEIGHTS} | arguments)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: sac.Pattern(MASK), TypeError, "positional"),
        (sac.Pattern, TypeError, "exactly one"),
        (lambda: sac.Pattern(allowed=B0), ValueError, "0 and 1"),
        (lambda: sac.Bounds(1, 0), ValueError, "contradictory"),
        (lambda: sac.Fixed(B0, where=np.eye(3)), SHAPE, "one shape"),
        (lambda: sac.NormLimit(0), ValueError, "radius must be positive"),
        (lambda: sac.NormLimit(1, per="devise"), ValueError, "Did you mean 'device'"),
        (lambda: sac.L1Norm(-1), ValueError, "weights must be"),
        (lambda: sac.GroupNorm([[0.5]]), ValueError, "whole numbers"),
        (lambda: sac.lqg_cost(A, WEIGHTS), TypeError, "must be a StateSpace"),
        (
            lambda: sac.lqg_cost(ct.ss(A, B0, C0, 0), (1, [1, 1, 1], 1, 1)),
            SHAPE,
            r"sys\.B is for 2",
        ),
    ],
)
def test_bad_objects_are_refused_when_made(make, error, message):
    with pytest.raises(error, match=message):
        make()


SPLIT = np.diag([2.0, -1.0])
UNREACHABLE = [
    ({"B0": [0, 1], "C0": [1, 1]}, "B0 cannot reach the mode at 2, .*Change B0"),
    ({"C0": [0, 1]}, "C0 cannot see the mode at 2, .* not detectable"),
    ({"C0": [0, 1], "n_starts": 3}, "C0 cannot see"),
    (
        {"B_constraints": sac.Pattern(allowed=[[0, 0], [1, 1]])},
        "B_constraints cannot reach the mode at 2",
    ),
    ({"sensor_basis": [0, 1]}, "sensor_basis cannot see the mode at 2"),
    ({"dt": 0.1, "B0": [1, 0]}, "mode at -1,"),
    ({"sys_A": np.zeros((3, 3)), "n_sensors": 2}, "at least 3 sensors, not 2"),
    (
        {"sys_A": np.kron(np.eye(2), [[0, 1], [-4, 0]]), "n_actuators": 1},
        r"0 \+/- 2j.*at least 2 actuators",
    ),
]


@pytest.mark.parametrize(
    ("arguments", "message"), UNREACHABLE, ids=[case[1] for case in UNREACHABLE]
)
def test_a_mode_out_of_reach_is_named(arguments, message):
    with pytest.raises(sac.NotStabilizableError, match=message):
        sac.lqg_configure(**{"sys_A": SPLIT, "weights": WEIGHTS} | arguments)


def test_a_users_prox_of_the_wrong_shape_is_caught():
    cost = SimpleNamespace(value=lambda M: abs(M).sum(), prox=lambda M, step: M.ravel())
    with pytest.raises(SHAPE, match=r"prox has shape \(16,\)"):
        sac.lqg_configure(REACTOR, WEIGHTS, cost)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"n_actuators": 5000}, "n_actuators=5000, but .* the limit is 2,000"),
        ({"n_actuators": 3000, "keep": {"actuators": range(3000)}}, "keep names 3,000"),
    ],
)
def test_more_devices_than_fit_in_memory_are_refused_before_any_solving(rules, message):
    nodes = sp.eye_array(50_000, format="csc")
    with pytest.raises(ValueError, match=message):
        sac.lqg_select(sac.sparss(-nodes, nodes, nodes[[0]]), WEIGHTS, **rules)
