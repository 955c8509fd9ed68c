"""MATLAB's conventions, against GNU Octave."""

import json
from pathlib import Path
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from truth import REACTOR, START

import control_sac as sac
from control_sac.matlab import lqg, lqgconfig

CASES = json.loads((Path(__file__).parent / "data" / "octave_lqg.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[case["kind"] for case in CASES])
def test_regulator_matches_octaves(case):
    current = ["current"] * (case["kind"] == "current")
    reg = lqg(ct.ss(*case["plant"], case["Ts"]), case["QXU"], case["QWV"], *current)
    assert reg.dt == case["Ts"]
    for own, expected in zip(ct.ssdata(reg), case["regulator"]):
        assert_allclose(own, expected, atol=1e-9)


@pytest.mark.parametrize("form", ["one_dof", "two_dof"])
@pytest.mark.parametrize("case", CASES, ids=[case["kind"] for case in CASES])
def test_servo_matches_octaves(case, form):
    options = ["current"] * (case["kind"] == "current") + ["1dof"] * (form == "one_dof")
    servo = lqg(ct.ss(*case["plant"], case["Ts"]), case["QXU"], case["QWV"], case["QI"], *options)
    assert servo.dt == case["Ts"]
    for own, expected in zip(ct.ssdata(servo), case[form]):
        assert_allclose(own, expected, rtol=1e-8, atol=1e-9)


def test_servo_has_the_equations_that_matlab_documents():
    """Those of lqgtrack, with the gains of lqi and kalman, on the example of lqg's page."""
    A, B = np.roll(np.eye(3), 1, axis=1), np.array([[0.3, 1], [0, 1], [-0.3, 0.9]])
    C, D = np.array([[1.9, 1.3, 1]]), np.array([[0.53, -0.61]])
    QXU, QWV = np.diag([0.1, 0.1, 0.1, 1, 2]), la.block_diag([[4, 2], [2, 1]], 1, 0.7)
    augmented = np.pad(np.vstack([A, -C]), ((0, 0), (0, 1))), np.vstack([B, -D])
    K = ct.lqr(*augmented, np.diag([0.1, 0.1, 0.1, 1]), QXU[3:, 3:])[0]
    L = ct.lqe(A, np.eye(3), C, QWV[:3, :3], 0.7)[0]
    states = np.pad(np.pad(A - L @ C, ((0, 0), (0, 1))) - (B - L @ D) @ K, ((0, 1), (0, 0)))
    inputs = {"2dof": np.block([[0 * L, L], [1, -1]]), "1dof": np.vstack([-L, 1])}
    for form, into in inputs.items():
        servo = lqg((A, B, C, D), QXU, QWV, 1, form)
        for own, expected in zip(ct.ssdata(servo), (states, into, -K, 0)):
            assert_allclose(own, expected, atol=1e-9)
    assert servo.input_labels == ["e_y[0]"]
    assert ct.feedback(ct.ss(A, B, C, D) * servo, 1).dcgain() == pytest.approx(1)


def test_the_estimator_goes_by_position_or_by_keyword():
    arguments = ct.ss(0.9, 1, 1, 0, 0.1), np.eye(2), np.eye(2)
    assert lqg(*arguments, estimator="current").D == lqg(*arguments, "current").D != 0
    assert lqg(*arguments, "delayed").D == lqg(*arguments).D == 0
    servo = lqg(*arguments, 2, "2dof", estimator="current")
    assert servo.input_labels == ["r_y[0]", "y[0]"] and servo.D[0, 0] == 0 != servo.D[0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["1dof"], "needs QI"),
        ([1, "1dof", "2dof"], "form twice"),
        ([1, 2], "QI twice"),
        ([1, "3dof"], "option of lqg cannot be '3dof'"),
        ([np.eye(2)], "QI"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lqg(ct.ss(1, 1, 1, 0), np.eye(2), np.eye(2), *options)


def test_lqgconfig_is_the_same_design(sparse_design):
    QXU, QWV = np.diag([1] * 4 + [0.1] * 4), np.diag([0.01] * 4 + [0.1] * 4)
    plant, reg, info = lqgconfig(REACTOR, QXU, QWV, "sparse", 0.01, **START)
    assert info.total_cost == sparse_design.total_cost
    assert_allclose(reg.A, lqg(plant, QXU, QWV).A)
    plant, _, _ = lqgconfig(REACTOR, QXU[:5, :5], QWV[:6, :6])
    assert (plant.ninputs, plant.noutputs) == (1, 2)


@pytest.mark.parametrize(
    ("QWV", "error", "message"),
    [
        (np.eye(3), ct.ControlDimension, "QWV has shape.*2 in all"),
        ([[1, 0.5], [0, 1]], ValueError, "QWV is not symmetric"),
        (la.block_diag(1, 0), ValueError, "QWV.*RN is singular"),
    ],
)
def test_errors_name_matlabs_arguments(QWV, error, message):
    with pytest.raises(error, match=message):
        lqg(ct.ss(1, 1, 1, 0), np.eye(2), QWV)


def test_an_unspecified_sample_time_and_empty_matrices_mean_what_they_do_in_matlab():
    A, B, C, empty = np.array([[1.1]]), np.ones((1, 1)), np.ones((1, 1)), np.zeros((0, 0))
    expected = lqg(ct.ss(A, B, C, 0, True), np.eye(2), np.eye(2))
    loaded = SimpleNamespace(A=A, B=B, C=C, D=empty, dt=np.array([[-1]], np.int16))
    found = lqg(loaded, np.eye(2), np.eye(2), empty)
    assert found.dt is True and found.A == expected.A
    assert lqgconfig(A, np.eye(2), np.eye(2), [], [], dt=-1, B0=empty)[1].dt is True
    assert lqgconfig(A, np.eye(2), np.eye(2), dt=empty, sensor_basis=[])[1].dt == 0
    weights = sac.LQGWeights(1, 1, 1, 1, N=empty, NN=[], G=empty, Cz=empty, QI=[])
    assert sac.lqg_cost(loaded, weights) == sac.lqg_cost(loaded, (1, 1, 1, 1))


def test_sparse_joint_weights_stay_sparse():
    n = 10**5  # 80 GB, if dense
    end, joint = sp.eye_array(n, 1), sp.eye_array(n + 1)
    with pytest.raises(ValueError, match="Cz"):
        lqg(sac.sparss(-sp.eye_array(n), end, end.T), joint, joint, 1)
    n = 210
    plant = ct.ss(-np.diag(np.arange(1.0, n + 1)), np.ones((n, 1)), np.ones((1, n)), 0)
    joint = sp.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(n + 1, n + 1))
    assert np.allclose(lqg(plant, joint, joint).B, lqg(plant, *[joint.toarray()] * 2).B)
