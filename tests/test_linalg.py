"""Equation solvers, judged by residuals and SciPy, and the traps of the libraries beneath."""

import pickle

import numpy as np
import pytest
import scipy.linalg as la
import slycot
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose, assert_array_equal
from truth import chain, random_problem, rod

from control_sac.driver.runtime import numerics
from control_sac.linalg import kronecker, krylov, slicot, small
from control_sac.linalg.lyapunov import stable_schur
from control_sac.linalg.modes import least_reached
from control_sac.linalg.riccati import Riccati
from control_sac.linalg.smith import Powers
from control_sac.lqg import open_loop


@pytest.fixture(autouse=True)
def as_in_a_call():
    with numerics():
        yield


def equation(seed, n, discrete, cross):
    plant, w = random_problem(seed, cross=True, n=n, m=n // 4 + 1)
    return Riccati(plant.A, w.Q, w.R, w.N if cross else None, discrete), plant.B


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("n", [1, 4, 11])
def test_the_kronecker_system_matches_scipy_on_a_jordan_block_in_any_units(n, decades, discrete):
    rng = np.random.default_rng(n)
    U = la.qr(rng.standard_normal((n, n)))[0]
    A, units = U @ (np.eye(n, k=1) / 3 - np.eye(n) / 2) @ U.T, np.logspace(0, decades, n)
    p, k = rng.standard_normal((2, 3, n))
    A_units = A * units[:, None] / units
    found = kronecker.responses(A_units, p / units, k / units, np.eye(n), discrete)
    for X, S in zip(found, p[:, :, None] * k[:, None] + k[:, :, None] * p[:, None]):
        solve = la.solve_discrete_lyapunov if discrete else la.solve_continuous_lyapunov
        assert_allclose(X * np.outer(units, units), solve(A.T, S if discrete else -S), atol=1e-9)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize("n", [1, 5, 30])
def test_cold_and_warm_solutions_match_scipy(n, cross, discrete):
    riccati, B = equation(n, n, discrete, cross)
    solve = la.solve_discrete_are if discrete else la.solve_continuous_are
    near = None
    for factor in (1, 1.0001, 1.02, 3):
        near = riccati.solve(factor * B, near)
        expected = solve(riccati.A, factor * B, riccati.Q, riccati.R, s=riccati.N)
        assert_allclose(near.P, expected, atol=1e-9 * abs(expected).max())
        G, A = near.covariance(np.eye(n)), near.closed_loop
        residual = A @ G @ A.T - G if discrete else A @ G + G @ A.T
        assert_allclose(residual, -np.eye(n), atol=1e-7 * abs(G).max())


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("cross", [False, True])
def test_a_search_takes_only_products_after_short_and_long_steps(cross, discrete, monkeypatch):
    plant, w = random_problem(0, cross=True, n=24, m=24)
    A, B, N = plant.A, plant.B, w.N if cross else None
    riccati = Riccati(A, w.Q, w.R, N, discrete, accuracy=1e-8)
    near = riccati.solve(B)
    assert near.form  # the cold solution is Slycot's, and so is its Schur form
    for name in ("sb02md", "sb02od"):
        monkeypatch.setattr(slycot, name, None)
    solve = la.solve_discrete_are if discrete else la.solve_continuous_are
    for factor in (1.0001, 1.02, 0.05, -3):
        near = riccati.solve(factor * B, near)
        assert isinstance(near.form, Powers)
        expected = solve(A, factor * B, w.Q, w.R, s=N)
        assert_allclose(near.P, expected, atol=1e-7 * abs(expected).max())
        G, F = near.covariance(np.eye(24)), near.closed_loop
        residual = F @ G @ F.T - G if discrete else F @ G + G @ F.T
        assert_allclose(residual, -np.eye(24), atol=1e-5 * abs(G).max())


@pytest.mark.parametrize("pole", [0.3, 1e-9, 0, 2j])
def test_powers_refuse_a_loop_that_is_not_stable(pole):
    A = la.block_diag([[pole.real, pole.imag], [-pole.imag, pole.real]], -np.eye(3))
    for M, discrete in ((A, False), (la.expm(A), True)):
        with pytest.raises(LinAlgError):
            Powers(M, discrete, 1e-8)


def test_a_warm_solution_needs_no_direct_solver(monkeypatch):
    riccati, B = equation(0, 30, False, False)
    near = riccati.solve(B)
    monkeypatch.setattr(slycot, "sb02md", None)
    monkeypatch.setattr(la, "solve_continuous_are", None)
    assert np.trace(riccati.solve(1.01 * B, near).P) < np.trace(near.P)


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("discrete", [False, True])
def test_fortran_ordered_inputs_come_back_unchanged(n, discrete):
    plant, w = random_problem(0, n=n, m=1)
    arrays = [np.array(M, order="F") for M in (plant.A, w.Q, w.R, plant.B)]
    copies = [M.copy() for M in arrays]
    Riccati(*arrays[:3], None, discrete).solve(arrays[3]).covariance(arrays[1])
    for M, copy in zip(arrays, copies):
        assert_array_equal(M, copy)


@pytest.mark.parametrize("discrete", [False, True])
def test_an_undamped_mode_out_of_reach_is_refused_in_any_coordinates(discrete):
    A = la.block_diag([[0, 1], [-1, 0]], [[-1, 2], [0, 0.5]])
    A = la.expm(0.1 * A) if discrete else A
    for seed in range(30):
        T = np.random.default_rng(seed).standard_normal((4, 4))
        riccati = Riccati(T @ A @ la.inv(T), np.eye(4), np.eye(1), None, discrete)
        with pytest.raises(LinAlgError):
            riccati.solve(T[:, 2:].sum(axis=1, keepdims=True))


def test_an_inaccurate_direct_solution_is_corrected(monkeypatch):
    riccati, B = equation(1, 4, False, False)
    exact = riccati.solve(B).P
    monkeypatch.setattr(slicot, "continuous_riccati", lambda *_: exact * (1 + 1e-4))
    assert_allclose(riccati.solve(B).P, exact, rtol=1e-10)


def test_an_antistabilizing_solution_is_not_accepted(monkeypatch):
    one = np.ones((1, 1))
    monkeypatch.setattr(slicot, "continuous_riccati", lambda *_: (1 - np.sqrt(2)) * one)
    assert_allclose(Riccati(one, one, one, None, False).solve(one).P, 1 + np.sqrt(2))


def test_doubling_takes_over_when_both_qz_solvers_fail(monkeypatch):
    riccati, B = equation(2, 5, True, True)
    expected = riccati.solve(B).P

    def fail(*_, **__):
        raise LinAlgError

    monkeypatch.setattr(slicot, "discrete_riccati", fail)
    monkeypatch.setattr(la, "solve_discrete_are", fail)
    assert_allclose(riccati.solve(B).P, expected, rtol=1e-9)


def test_a_discrete_plant_may_have_a_singular_state_matrix():
    delay, B = np.eye(3, k=1), np.eye(3)[:, 2:]
    assert_allclose(
        Riccati(delay, np.eye(3), np.eye(1), None, True).solve(B).P, np.diag([1, 2, 3]), atol=1e-12
    )


def test_slycot_errors_become_ones_that_can_leave_a_worker():
    with pytest.raises(LinAlgError) as caught:
        slicot.continuous_riccati(np.array([[0.0, 1], [-1, 0]]), np.zeros((2, 2)), np.zeros((2, 2)))
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), LinAlgError)


def test_a_lyapunov_solution_is_divided_by_its_scale(monkeypatch):
    real = slycot.sb03md57

    def scaled(*args):
        T, Z, X, _, *rest = real(*args)
        return T, Z, X / 4, 0.25, *rest

    monkeypatch.setattr(slycot, "sb03md57", scaled)
    assert_allclose(stable_schur(-np.eye(2), False).covariance(np.eye(2)), np.eye(2) / 2)


def test_lyapunov_equations_by_halves_keep_complex_pairs_whole():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((261, 261)) - 20 * np.eye(261)
    source = np.cov(rng.standard_normal((261, 5)))
    schur = stable_schur(A, False)
    assert_allclose(schur.covariance(source), la.solve_continuous_lyapunov(A, -source), atol=1e-12)
    assert_allclose(
        schur.cost_to_go(source), la.solve_continuous_lyapunov(A.T, -source), atol=1e-12
    )


def test_modes_count_independent_directions_not_repeats():
    A = la.block_diag(np.eye(3, k=1), np.zeros((1, 1)), -np.eye(2))
    T = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    mode = least_reached(T @ A @ T.T, np.ones((6, 1)), False)
    assert (mode.pole, mode.multiplicity, mode.reach) == (0, 2, 0)


def test_a_sweep_of_real_and_complex_shifts_spans_the_gramian():
    A = la.block_diag(rod(80), [[-1, 30], [-30, -1]])
    shifts = open_loop.choose_shifts(la.eigvals(A), 1e-5, 60)
    assert any(shift.imag for shift in shifts)
    b, nothing = np.ones((82, 1)), np.zeros((82, 0))
    columns = open_loop.ShiftedSolver(A, shifts, np.zeros(0)).sweep(b, nothing, False)
    V = krylov.Basis(nothing).extend(np.hstack([b, columns]), 1e-9, relative=False)
    gramian = la.solve_continuous_lyapunov(A, -b @ b.T)
    assert V.shape[1] < 30
    assert_allclose(V.T @ V, np.eye(V.shape[1]), atol=1e-12)
    assert la.norm(gramian - V @ V.T @ gramian) < 1e-8 * la.norm(gramian)


def test_a_lightly_damped_spectrum_gets_no_shifts():
    assert open_loop.choose_shifts(la.eigvals(chain(60, 1e-3)), 1e-3, 60) is None


@pytest.mark.parametrize("q", [1e-100, 1e-24, 1e-16, 1e20, 1e100])
@pytest.mark.parametrize("ratio", [1e-24, 1e-4, 1e24])
def test_a_free_mass_under_weights_of_any_size(q, ratio):
    A, B, rate = np.eye(2, k=1), np.array([[0], [1.0]]), ratio**-0.25
    found = Riccati(A, np.diag([q, 0]), np.array([[q * ratio]]), None, False).solve(B)
    assert_allclose(found.K, [[rate**2, 2**0.5 * rate]], rtol=1e-9)
    assert_allclose(found.P[0, 0], 2**0.5 * q / rate, rtol=1e-9)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("size", [1e-200, 1e-20, 1e40])
def test_a_common_factor_in_the_weights_only_scales_P(discrete, size):
    rng = np.random.default_rng(0)
    A, B, N = rng.standard_normal((5, 5)), rng.standard_normal((5, 2)), np.full((5, 2), 0.1)
    solve = la.solve_discrete_are if discrete else la.solve_continuous_are
    found = Riccati(A, size * np.eye(5), size * np.eye(2), size * N, discrete).solve(B)
    assert_allclose(found.P / size, solve(A, B, np.eye(5), np.eye(2), s=N), rtol=1e-7)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_wrong_shape_is_not_taken_for_an_unstabilizable_plant(discrete):
    with pytest.raises(ValueError) as caught:
        Riccati(np.eye(3), np.eye(3), np.eye(1), None, discrete).solve(np.ones((2, 1)))
    assert not isinstance(caught.value, LinAlgError)


def test_an_svd_that_fails_to_divide_and_conquer_is_found_by_qr(monkeypatch):
    monkeypatch.setattr(la.lapack, "dgesdd", lambda *_, **__: (None, None, None, 1))
    assert_allclose(small.svd(np.diag([1.0, -3]))[1], [3, 1])
