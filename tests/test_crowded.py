"""Loops around hundreds of modes, which are solved in those modes, against dense SciPy."""

import math

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

import control_sac as sac
from control_sac.driver import Driver
from control_sac.driver.runtime import numerics
from control_sac.linalg import feedback
from control_sac.linalg.riccati import Riccati
from control_sac.linalg.spectrum import diagonalize, eigenvalues
from control_sac.lqg import gramians, innovations, reduced_model, truncation
from control_sac.lqg.innovations import Innovations, Judge, optimal_controller


@pytest.fixture(autouse=True)
def as_in_a_call():
    with numerics():
        yield


def modal(kind="plain", count=64):
    """A, B, C, G and Cz of lightly damped modes, with the states shuffled."""
    rng = np.random.default_rng(0)
    rates = np.sort(rng.uniform(1, 40, count))
    rates[1::2] = rates[::2] if kind == "repeated" else rates[1::2]
    blocks = [[[0, w], [-w, -0.02 * w]] for w in rates]
    blocks[0] = {"rigid": [[0, 1], [0, 0]], "real": np.diag([0.1, -2])}.get(kind, blocks[0])
    columns = rng.standard_normal((2 * count, 6)) / np.repeat(rates, 2)[:, None] ** 1.5
    if kind == "unreached":
        columns[20:30, :2], columns[26:36, 2:4] = 0, 1e-17
    order = rng.permutation(2 * count)
    B, Ct, G, Czt = np.hsplit(columns[order], [2, 4, 5])
    return la.block_diag(*blocks)[np.ix_(order, order)], B, Ct.T, G, Czt.T


def optimal_loop(A, B, C, G, Cz, discrete=False):
    R = RN = 0.1 * np.eye(2)
    if discrete:
        A = la.expm(0.05 * A)
        P, X = (
            la.solve_discrete_are(A, B, Cz.T @ Cz, R),
            la.solve_discrete_are(A.T, C.T, G @ G.T, R),
        )
        R, RN = R + B.T @ P @ B, RN + C @ X @ C.T
        K, L = la.solve(R, B.T @ P @ A), la.solve(RN, C @ X @ A.T).T
    else:
        P = la.solve_continuous_are(A, B, Cz.T @ Cz, R)
        X = la.solve_continuous_are(A.T, C.T, G @ G.T, RN)
        K, L = la.solve(R, B.T @ P), la.solve(RN, C @ X).T
    cost = np.trace(Cz @ X @ Cz.T) + np.trace(P @ L @ RN @ L.T)
    return Innovations(A, B, C, K, L, np.zeros((2, 2)), R, RN, discrete, cost)


def true_cost(loop, G, Cz, law):
    closed = np.block([[loop.A, loop.B @ law.C], [law.B @ loop.C, law.A]])
    poles = la.eigvals(closed)
    if (np.abs(poles) - 1 if loop.discrete else poles.real).max() >= 0:
        return math.inf
    W = la.block_diag(G @ G.T, 0.1 * law.B @ law.B.T)
    solve = la.solve_discrete_lyapunov if loop.discrete else la.solve_continuous_lyapunov
    covariance = solve(closed, W if loop.discrete else -W)
    return np.vdot(covariance, la.block_diag(Cz.T @ Cz, 0.1 * law.C.T @ law.C))


@pytest.mark.parametrize("kind", ["plain", "real"])
def test_a_block_diagonal_matrix_has_sparse_eigenvectors(kind):
    A = modal(kind)[0]
    poles, V, W = spectrum = diagonalize(A)
    assert sp.issparse(V)
    assert_allclose((V @ sp.diags_array(poles) @ W).toarray(), A, atol=1e-12)
    assert_allclose(np.sort(np.abs(eigenvalues(A))), np.sort(np.abs(la.eigvals(A))))
    covariance = spectrum.covariance(np.ones_like(A))
    assert_allclose(A @ covariance + covariance @ A.T, -1)


@pytest.mark.parametrize(
    ("kind", "discrete"),
    [(kind, False) for kind in ("plain", "repeated", "rigid", "real", "unreached")]
    + [("rigid", True)],
)
def test_truncations_are_judged_in_the_modes_as_scipy_judges_them(kind, discrete, monkeypatch):
    *_, G, Cz = plant = modal(kind)
    loop = optimal_loop(*plant, discrete)
    monkeypatch.setattr(gramians, "stable_schur", None)  # no Schur form may stand in
    monkeypatch.setattr(truncation, "WORTH_COMPRESSING", 0)
    law = truncation.smallest_controller(loop, 1e-3)
    assert len(law.A) < 50
    monkeypatch.setattr(innovations, "mean_cost", None)
    expected = true_cost(loop, G, Cz, law) / loop.cost - 1
    assert expected <= 1e-3
    assert_allclose(Judge(loop).loss(law), expected, rtol=1e-4)
    wrong = law._replace(C=-30 * law.C)
    assert Judge(loop).loss(wrong) == true_cost(loop, G, Cz, wrong) == math.inf


def test_a_free_structure_is_solved_in_its_modes_too(monkeypatch):
    A, B, C, G, Cz = plant = modal("rigid", 32)
    monkeypatch.setattr(Riccati, "solve_from", None)  # the direct solvers
    cost = sac.lqg_cost(ct.ss(A, B, C, 0), sac.LQGWeights(1, 0.1, 1, 0.1, G=G, Cz=Cz))
    assert_allclose(cost, optimal_loop(*plant).cost, rtol=1e-9)


def test_an_undamped_mode_that_hides_behind_its_twin_is_not_called_stable():
    A, B, *_ = modal()
    twins = np.kron(np.eye(2), [[0, 1], [-1, 0]])
    b = np.r_[1e-3 * B[:, 0], 0, 1, 0, 1][:, None]
    with pytest.raises(LinAlgError, match="boundary"):
        feedback.OpenLoop(la.block_diag(A, twins)).closed(b, -b.T).is_stable(False)


def test_a_missing_mode_is_noticed():
    A, B, *_ = modal()
    modes = feedback.OpenLoop(A).closed(B, -B.T)
    modes.poles = modes.poles[1:]
    with pytest.raises(LinAlgError, match="not complete"):
        modes.mean_square(B, B.T, False)


def test_only_an_unstable_loop_gives_the_full_order_without_an_error(monkeypatch):
    loop = optimal_loop(*modal("real", 4))
    unstable = loop._replace(K=0 * loop.K)
    assert_allclose(truncation.smallest_controller(unstable, 1).A, optimal_controller(unstable).A)
    assert truncation.controller_of_order(unstable, 2) is None
    monkeypatch.setattr(gramians, "balance", lambda *_: la.inv(np.zeros((2, 2))))
    for reduce in (truncation.smallest_controller, truncation.controller_of_order):
        with pytest.raises(LinAlgError):
            reduce(loop, 2)


def test_the_time_limit_covers_a_meshs_small_controller(monkeypatch):
    n = 400
    K = n**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    B, C, G, Cz = (np.exp(-(((np.c_[:n] - at) / 30) ** 2)) for at in (90, 130, 170, 310))
    plant = sac.mechss(sp.eye_array(n), None, K, B, C.T, damping_ratio=0.02)
    weights = sac.LQGWeights(1, 1, 1, 1, G=G, Cz=Cz.T)
    relaxed = sac.lqg_select(plant, weights)
    monkeypatch.setattr(truncation, "HURRIED_FROM", 0)
    monkeypatch.setattr(reduced_model, "Truncations", None)
    monkeypatch.setattr(Driver, "check_time", lambda _: None)  # the search ends as it would
    with pytest.warns(sac.ConvergenceWarning) as caught:
        hurried = sac.lqg_select(plant, weights, max_time=0)
    assert any("reduced_controller" in str(warning.message) for warning in caught)
    assert hurried.controller.nstates > relaxed.controller.nstates
    for law in (hurried.controller, hurried.reduced_controller(max_loss=1e-3)):
        assert_allclose(sac.lqg_cost(plant, weights, controller=law), relaxed.lqg_cost, rtol=2e-3)
