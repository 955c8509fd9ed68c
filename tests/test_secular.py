"""Riccati solutions from the open loop's eigenvectors, judged by SciPy."""

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from truth import WEIGHTS, chain, full, loop_cost, random_problem, rod

import control_sac as sac
from control_sac.driver.runtime import numerics
from control_sac.linalg.lyapunov import Schur
from control_sac.linalg.riccati import Riccati
from control_sac.linalg.secular import SecularEquation
from control_sac.linalg.spectrum import diagonalize
from control_sac.lqg import equations

N = 32
OSCILLATORS = [[[-0.01 * w, w], [-w, -0.01 * w]] for w in range(1, N // 2 + 1)]
PLANTS = {
    "random": random_problem(0, n=N)[0].A - 0.9 * np.eye(N),
    "lightly damped": chain(N // 2, 1e-3),
    "undamped": chain(N // 2, 0),
    "unstable": rod(N, shift=0.5),
    "integrator": rod(N, insulated=True),
    "mirrored poles": la.block_diag([[0, 1], [4, 0]], *OSCILLATORS[1:]),
    "repeated poles": la.block_diag(*OSCILLATORS[: N // 4] * 2),
    "mixed units": chain(N // 2, 0.1) * np.outer(np.logspace(0, 2, N), np.logspace(0, -2, N)),
}


@pytest.fixture(autouse=True)
def as_in_a_call():
    with numerics():
        yield


def secular(A, Q, discrete=False):
    return SecularEquation(diagonalize(A), Q, discrete)


def equation(A, discrete=False):
    """An equation with full weights and a cross term, and a B for it."""
    plant, w = random_problem(1, cross=True, n=len(A), m=3)
    A = la.expm(0.05 * A) if discrete else A
    return Riccati(A, w.Q, w.R, w.N, discrete, secular=secular(A, w.Q, discrete)), plant.B / 10


def assert_solves(riccati, regulator):
    solve = la.solve_discrete_are if riccati.discrete else la.solve_continuous_are
    expected = solve(riccati.A, regulator.B, riccati.Q, riccati.R, s=riccati.N)
    assert_allclose(regulator.P, expected, atol=1e-8 * abs(expected).max())
    G, A = regulator.covariance(riccati.Q), regulator.closed_loop
    residual = A @ G @ A.T - G if riccati.discrete else A @ G + G @ A.T
    assert_allclose(residual, -riccati.Q, atol=1e-8 * abs(G).max())


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("name", PLANTS)
def test_cold_and_warm_solutions_match_scipy_without_a_schur_form(name, discrete):
    riccati, B = equation(PLANTS[name], discrete)
    near = None
    for factor in (1, 1.001, 1.5, 0.3):
        near = riccati.solve(factor * B, near)
        assert near.has_eigenform
        assert_solves(riccati, near)


def test_modes_may_leave_the_devices_reach_and_come_back():
    A = la.block_diag(*OSCILLATORS)
    riccati = Riccati(A, np.eye(N), np.eye(3), None, False, secular=secular(A, np.eye(N)))
    B, near = np.random.default_rng(0).standard_normal((N, 3)), None
    rows, columns = np.indices(B.shape)
    for kept in (True, rows < 6, True, columns == 0, (rows == 3) & (columns == 1), False, True):
        near = riccati.solve(B * kept, near)
        assert near.has_eigenform
        assert_solves(riccati, near)


@pytest.mark.parametrize("block", [[[0, 1], [-1, 0]], [[0.1, 1], [-1, 0.1]], [[0, 0], [0, -1]]])
def test_a_mode_out_of_reach_is_refused_unless_it_is_stable(block):
    A = la.block_diag(block, *OSCILLATORS[1:])
    for seed in range(5):
        T = la.qr(np.random.default_rng(seed).standard_normal((N, N)))[0] if seed else np.eye(N)
        turned = T @ A @ T.T
        riccati = Riccati(
            turned, np.eye(N), np.eye(1), None, False, secular=secular(turned, np.eye(N))
        )
        with pytest.raises(LinAlgError):
            riccati.solve(T[:, 2:].sum(axis=1, keepdims=True))


def test_the_solution_of_another_problem_is_not_accepted(monkeypatch):
    riccati, B = equation(PLANTS["lightly damped"])
    solve = SecularEquation.solve
    for factor in (1 + 1e-6, 1.01, 3, -1):
        monkeypatch.setattr(
            SecularEquation, "solve", lambda self, B, *rest, f=factor: solve(self, f * B, *rest)
        )
        assert_solves(riccati, riccati.solve(B))


@pytest.mark.parametrize("seed", range(12))
def test_both_dense_routes_give_one_gradient_on_a_stiff_plant_in_mixed_units(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    units = np.logspace(-3, 3, N)[rng.permutation(N)]
    B, C = rng.standard_normal((N, 2)) * units[:, None], rng.standard_normal((2, N)) / units
    plant = ct.ss(np.diag(-np.logspace(-3, 4, N)), B, C, 0)
    by_poles = sac.lqg_gradient(plant, WEIGHTS)
    monkeypatch.setattr(equations, "SMALL_ORDER", np.inf)
    for found, expected in zip(sac.lqg_gradient(plant, WEIGHTS), by_poles):
        assert_allclose(found, expected, atol=1e-4 * abs(expected).max())


def test_failures_are_retried_ever_more_rarely(monkeypatch):
    riccati, B = equation(PLANTS["random"])
    attempts, near = [], None

    def fail(*_):
        attempts.append(step)
        raise LinAlgError

    monkeypatch.setattr(SecularEquation, "solve", fail)
    for step in range(15):
        near = riccati.solve(B * (1 + step / 100), near)
    assert attempts == [0, 1, 3, 7]
    monkeypatch.undo()
    assert riccati.solve(B, near).has_eigenform


@pytest.mark.parametrize("block", [[[0, 1], [0, 0]], [[-1, 1], [0, -1]]])
def test_a_defective_plant_is_designed_all_the_same(block):
    A = la.block_diag(block, *OSCILLATORS[1:])
    B, C = np.random.default_rng(0).standard_normal((2, N, 2))
    design = sac.lqg_configure(A, WEIGHTS, "structured", B0=B, C0=C.T)
    assert design.converged
    assert_allclose(design.lqg_cost, loop_cost(*design, full(WEIGHTS, N, 2, 2)), rtol=1e-8)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("name", ["random", "lightly damped", "unstable"])
def test_an_eigenform_solves_lyapunov_equations(name, discrete):
    A = PLANTS[name] - np.eye(N)
    A = la.expm(0.05 * A) if discrete else A
    form = Schur(A, discrete, balance=True).eigenform()
    p, k, rows = np.random.default_rng(0).standard_normal((3, 2, N))
    S = np.outer(p[1], k[0]) + np.outer(k[0], p[1])

    def solve(A):
        return la.solve_discrete_lyapunov(A, S) if discrete else la.solve_continuous_lyapunov(A, -S)

    assert form.error(A) < 1e-9 < 1 < form.error(-A)
    assert_allclose(form.covariance(S), solve(A), atol=1e-8)
    assert_allclose(form.cost_to_go(S), solve(A.T), atol=1e-8)
    responses = form.responses(p, k, np.array([0, 1]), np.array([1, 0]), rows)
    assert_allclose(responses[1], rows @ solve(A.T), atol=1e-8)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("lags", [2, 4, 12, 30])
def test_an_eigenform_solves_lyapunov_equations_of_equal_lags_in_series(lags, discrete):
    A = la.block_diag(np.eye(lags, k=1) - np.eye(lags), [[-1, 9], [-9, -1]], -100)
    A = la.expm(0.05 * A) if discrete else A
    p, k, rows = np.random.default_rng(0).standard_normal((3, 1, len(A)))
    S, first = p.T @ k + k.T @ p, np.array([0])
    P = la.solve_discrete_lyapunov(A.T, S) if discrete else la.solve_continuous_lyapunov(A.T, -S)
    responses = Schur(A, discrete, balance=True).eigenform().responses(p, k, first, first, rows)
    assert_allclose(responses[0], rows @ P, atol=1e-3 * abs(rows @ P).max())
