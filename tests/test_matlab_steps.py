"""The textbook's design in steps, against GNU Octave and the definitions."""

import json
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose

import control_sac as sac
from control_sac.matlab import kalman, lqgreg, lqgtrack, lqi, lqry

FILTERS, LOOPS = (
    json.loads((Path(__file__).parent / "data" / f"octave_{name}.json").read_text())
    for name in ("kalman", "lqg")
)
# With a cross covariance, MATLAB's lqg also feeds back the current estimate of w, and lqgreg not.
LOOPS = [c for c in LOOPS if c["kind"] != "current" or not np.array(c["QWV"])[:3, 3:].any()]
LAG = ct.ss(-1, [[1, 1]], 1, 0, inputs=["force", "wind"], outputs="speed")


def assert_same(system, matrices):
    for own, expected in zip(ct.ssdata(system), matrices):
        assert_allclose(own, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("case", FILTERS)
def test_kalman_matches_octaves(case):
    plant = ct.ss(*case["plant"], case["Ts"])
    kest, L, P = kalman(plant, *case["noise"], case["sensors"], case["known"], "delayed")
    assert_same(kest, case["kest"])
    assert_allclose(np.hstack([L, P]), np.hstack([case["L"], case["P"]]), rtol=1e-8)
    assert kest.input_labels == ["u[0]", "u[3]", "y[2]", "y[0]"] and kest.dt == case["Ts"]


def test_the_current_estimates_have_errors_orthogonal_to_the_newest_reading():
    A, B, C, D = map(np.array, FILTERS[1]["plant"])
    QN, RN, NN = map(np.array, FILTERS[1]["noise"])
    G, C, H = B[:, 2:], C[:2], D[:2, 2:]
    kest, _, _ = kalman(ct.ss(A, G, C, H, 0.1), QN, RN, NN)
    # The signals as functions of (x, xhat, w, v).
    y, noise = np.hstack([C, 0 * C, H, np.eye(2)]), np.block([[QN, NN], [NN.T, RN]])
    estimates = kest.C @ np.eye(3, 10, 3) + kest.D @ y
    errors = np.vstack([y - np.eye(2, 10, 8), np.eye(3, 10)]) - estimates
    into = np.hstack([G - kest.B @ H, -kest.B])
    P = la.solve_discrete_lyapunov(kest.A, into @ noise @ into.T)
    assert_allclose(errors[:, :3], -errors[:, 3:6], atol=1e-12)
    covariance = la.block_diag(P, 0 * P, noise)
    assert_allclose(errors @ covariance @ y.T, 0, atol=1e-10)


@pytest.mark.parametrize("case", LOOPS, ids=[case["kind"] for case in LOOPS])
def test_the_steps_give_the_regulators_and_servos_assembled_in_octave(case):
    (A, B, C, D), Ts = map(np.array, case["plant"]), case["Ts"]
    (Q, R, N), (QN, RN, NN) = (
        (M[:3, :3], M[3:, 3:], M[:3, 3:]) for M in map(np.array, (case["QXU"], case["QWV"]))
    )
    noisy = ct.ss(A, np.hstack([B, np.eye(3)]), C, np.pad(D, ((0, 0), (0, 3))), Ts)
    kest, _, _ = kalman(noisy, QN, RN, NN, *["delayed"] * (case["kind"] == "delayed"))
    K, _, _ = lqry(ct.ss(A, B, np.eye(3), 0, Ts), Q, R, N)
    assert_same(lqgreg(kest, K), case["regulator"])
    Q, N = la.block_diag(Q, case["QI"]), np.pad(N, ((0, 2), (0, 0)))
    K, _, _ = lqi(ct.ss(A, B, C, D, Ts), Q, R, N)
    assert_same(lqgtrack(kest, K), case["two_dof"])
    assert_same(lqgtrack(kest, K, "1dof"), case["one_dof"])


def test_lqry_weighs_the_direct_term():
    A, B, C, D = map(np.array, LOOPS[0]["plant"])
    Q = np.diag([2.0, 3])
    K, S, poles = lqry(ct.ss(A, B, C, D), [2, 3], 0.5)
    expected = ct.lqr(A, B, C.T @ Q @ C, 0.5 * np.eye(2) + D.T @ Q @ D, C.T @ Q @ D)
    assert_allclose(np.vstack([K, S]), np.vstack(expected[:2]), rtol=1e-8)
    assert_allclose(np.sort_complex(poles), np.sort_complex(expected[2]), rtol=1e-5)


def test_a_known_disturbance_stays_an_input_of_the_regulator():
    plant = ct.ss(-1, [[2, 1, 1]], 1, 0, inputs=["load", "force", "wind"], outputs="speed")
    kest, L, _ = kalman(plant, 3, 1, [], "speed", ["load", "force"])
    reg, servo = lqgreg(kest, 4, ["force"]), lqgtrack(kest, [4, -1], [1])
    assert pytest.approx(1) == L
    assert_same(reg, (-6, [[2, 1]], -4, 0))
    assert (reg.input_labels, reg.output_labels) == (["load", "speed"], ["force"])
    assert servo.input_labels == ["load", "r_speed", "speed"]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: kalman(ct.tf(1, [1, 1]), 1, 1), TypeError, "control.ss"),
        (lambda: kalman(LAG, np.eye(3), 1), ct.ControlDimension, "each noise input"),
        (lambda: kalman(LAG, 1, 1, 0, [1], [0]), ValueError, "start at 0"),
        (lambda: kalman(LAG, 1, 1, 0, [0]), TypeError, "together"),
        (lambda: kalman(LAG, 1, 0), ValueError, "Raise RN"),
        (lambda: kalman(LAG, 1, 1, 2), ValueError, "semidefinite"),
        (lambda: kalman(LAG, 1, 1, "curent"), ValueError, "'current'"),
        (lambda: kalman(ct.ss(1, 1, 0, 0), 1, 1), sac.NotStabilizableError, "sensors"),
        (lambda: lqi(ct.ss(-1, 1, 1, -1), 1, 1), sac.NotStabilizableError, "inputs"),
        (lambda: lqgtrack(kalman(LAG, 1, 1)[0], 1), ct.ControlDimension, "lqi"),
        (lambda: lqgreg(LAG, 1), ct.ControlDimension, "kalman"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
