"""Ill-conditioned and stiff plants: a cost is right, or comes with a warning, or is refused."""

import warnings

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from truth import REACTOR, START, WEIGHTS, scipy_cost

import control_sac as sac
from control_sac.lqg.dense import DenseEvaluator
from control_sac.lqg.interface import EvaluationFailed


def test_a_plain_design_is_as_accurate_as_it_says(sparse_design):
    truth = scipy_cost(REACTOR, sparse_design.B, sparse_design.C, WEIGHTS)
    assert 0 < sparse_design.accuracy < 1e-11
    assert sparse_design.lqg_cost == pytest.approx(truth, rel=1e-11)
    assert ", accuracy " in repr(sparse_design)


def sheared(shear):
    """Two separate modes, and their exact cost, in coordinates that nearly coincide.

    The shear is a power of two and the poles are integers, so the matrices hold no rounding.
    """
    T = np.array([[1, 1], [1, 1 + 1 / shear]])
    inverse = np.array([[shear + 1, -shear], [-shear, shear]])
    poles = np.array([1.0, -2])
    roots = poles + np.hypot(poles, 1)  # P and X of each mode
    plant = ct.ss(T @ np.diag(poles) @ inverse, T, inverse, 0)
    return plant, sac.LQGWeights(inverse.T @ inverse, 1, 1, 1, G=T), np.sum(roots + roots**3)


def test_no_digits_are_lost_in_silence():
    outcomes = []
    for power in range(2, 18):
        plant, weights, truth = sheared(2.0**power)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                choice = sac.lqg_select(plant, weights, n_actuators=2)
            except ValueError:
                continue
        outcomes.append(warned := any(w.category is sac.AccuracyWarning for w in caught))
        assert warned == (choice.accuracy > 1e-3)
        assert abs(choice.lqg_cost / truth - 1) < 10 * choice.accuracy + 1e-14
    assert set(outcomes) == {False, True}


def test_a_failed_final_evaluation_is_not_passed_off_as_accurate(monkeypatch, sparse_design):
    class Failing:
        def evaluate(self, *_):
            raise EvaluationFailed

    monkeypatch.setattr(DenseEvaluator, "refined", lambda *_: Failing())
    with pytest.warns(sac.AccuracyWarning) as caught:
        design = sac.lqg_configure(REACTOR, WEIGHTS, **START)
    assert caught[0].filename == __file__
    assert design.accuracy == np.inf
    assert design.total_cost == pytest.approx(sparse_design.total_cost)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("cross", ["N", "NN"])
def test_a_boundary_mode_behind_a_cross_term_is_named(cross, dt):
    # With the cross term eliminated, the first mode lies at 2 - 2 = 0, or at 3 - 2 = 1, unweighted.
    plant = ct.ss(np.diag([2.0 + dt, -0.5]), np.eye(2), np.eye(2), 0, dt)
    Q, N = np.diag([4.0, 1]), np.diag([2.0, 0])
    with pytest.raises(ValueError, match=f"mode at {dt}.*boundary.*cross term {cross},"):
        sac.lqg_cost(plant, sac.LQGWeights(Q, 1, Q, 1, **{cross: N}))
    assert sac.lqg_cost(plant, sac.LQGWeights(Q, 1, Q, 1, **{cross: 0.99 * N})) > 0


def by_kleinman(A, B, Q, r):
    """P for a stable A. SciPy's own Riccati solver can lose most digits on a beam."""
    P = np.zeros(A.shape)
    for _ in range(15):
        K = B.T @ P / r
        P = la.solve_continuous_lyapunov((A - B @ K).T, -Q - r * K.T @ K)
    return P


def test_a_stiff_beam_in_si_units_costs_what_its_modes_do():
    # An aluminum strip on two pins, by finite differences, pushed and measured off its middle.
    n, length, rigidity, density = 60, 0.5, 1.2, 0.16
    h = length / (n + 1)
    curvature = (np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)) / h**2
    stiffness, place = rigidity / density * curvature @ curvature, np.eye(n)[:, [22]]

    def plant(stiffness, place, units):
        k = len(place)
        A = np.block([[np.zeros((k, k)), np.eye(k)], [-stiffness, -0.5 * np.eye(k)]])
        B, C = np.vstack([0 * place, place / (density * h)]), np.vstack([place, 0 * place]).T
        return A * units[:, None] / units, B * units[:, None], C / units

    A, B, C = plant(stiffness, place, np.ones(2 * n))
    cost = sac.lqg_cost(ct.ss(A, B, C, 0), sac.LQGWeights(C.T @ C, 1e-5, 1e-4, 1e-10, G=B))

    squares, shapes = la.eigh(stiffness)  # scaled by energy, modes are well conditioned
    A, B, C = plant(np.diag(squares), shapes.T @ place, np.r_[np.sqrt(squares), np.ones(n)])
    P, X = by_kleinman(A, B, C.T @ C, 1e-5), by_kleinman(A.T, C.T, 1e-4 * B @ B.T, 1e-10)
    truth = (C @ X @ C.T + C @ X @ P @ X @ C.T / 1e-10).item()
    assert cost == pytest.approx(truth, rel=1e-6, abs=0)
