"""Accelerometers on a structure, against SciPy on all its modes."""

import itertools
import pickle
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from small_meshes import beam, points, springs

import control_sac as sac
from control_sac.projection import space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
R, RN, RATIO = 1e-5, 1e-2, 0.005


def in_modes(M, K, B, G, Cz, Ca, Cq=None):
    """Every matrix of the plant, from dense eigenvectors."""
    squares, V = la.eigh(K.toarray(), M.toarray())
    w, zero = np.sqrt(squares), 0 * V
    A = np.block([[zero, np.diag(w)], [-np.diag(w), -np.diag(2 * RATIO * w)]])
    into, out, reads = np.vstack([zero, V.T]), np.hstack([V / w, zero]), Ca @ np.hstack([zero, V])
    C = reads @ A + (0 if Cq is None else Cq @ out)
    B, G = into @ B, into @ G
    return SimpleNamespace(A=A, B=B, G=G, Cz=Cz @ out, C=C, D=reads @ B, H=reads @ G)


def least_cost(p):
    noise, Q = RN * np.eye(len(p.C)) + p.H @ p.H.T, p.Cz.T @ p.Cz
    P = la.solve_continuous_are(p.A, p.B, Q, R * np.eye(p.B.shape[1]))
    X = la.solve_continuous_are(p.A.T, p.C.T, p.G @ p.G.T, noise, s=p.G @ p.H.T)
    drive = X @ p.C.T + p.G @ p.H.T
    return np.vdot(X, Q) + np.vdot(P, drive @ la.solve(noise, drive.T))


def cost_under(p, K):
    A = np.block([[p.A, p.B @ K.C], [K.B @ p.C, K.A + K.B @ p.D @ K.C]])
    noise = np.block([[p.G, np.zeros(p.C.T.shape)], [K.B @ p.H, RN**0.5 * K.B]])
    signals = la.block_diag(p.Cz, R**0.5 * K.C)
    assert la.eigvals(A).real.max() < 0
    return np.vdot(signals @ la.solve_continuous_lyapunov(A, -noise @ noise.T), signals)


def cantilever(elements, actuators=(0.7,), sensors=(0.6, 1)):
    (M, K), n = beam(elements), 2 * elements
    B, Ca, G, Cz = (points(n, *at, step=2) for at in (actuators, sensors, (0.3, 0.8), (1,)))
    return M, K, B, G, Cz.T, Ca.T


def posed(M, K, B, G, Cz, Ca, Cq=None):
    plant = sac.mechss(M, None, K, B, Cq, Ca=Ca, damping_ratio=RATIO)
    return plant, sac.LQGWeights(1, R, 1, RN, G=G, Cz=Cz)


def test_the_direct_terms_are_those_of_all_the_modes(tmp_path):
    matrices = *cantilever(5), np.outer([50, 0], points(10, 1, step=2))
    truth, choice = in_modes(*matrices), sac.lqg_select(*posed(*matrices))
    assert_allclose(choice.lqg_cost, least_cost(truth), rtol=1e-6)
    assert_allclose(choice.plant.D, truth.D, rtol=1e-8)
    assert_allclose(cost_under(truth, choice.controller), choice.lqg_cost, rtol=1e-6)
    choice.save(tmp_path / "choice.mat")
    for copy in sac.load_design(tmp_path / "choice.mat"), pickle.loads(pickle.dumps(choice)):
        assert_allclose(copy.plant.D, truth.D, rtol=1e-8)
    again = pickle.loads(pickle.dumps(posed(*matrices)))
    assert_allclose(sac.lqg_cost(*again), choice.lqg_cost)


def test_a_small_controller_holds_on_the_modes_that_its_model_lacks(monkeypatch):
    monkeypatch.setattr(space, "EXACT_UP_TO", 100)
    matrices = cantilever(50)
    truth, choice = in_modes(*matrices), sac.lqg_select(*(problem := posed(*matrices)))
    true = cost_under(truth, choice.controller)
    assert_allclose([choice.lqg_cost, true], least_cost(truth), rtol=1.5e-3)
    assert_allclose(sac.lqg_cost(*problem, controller=choice.controller), true, rtol=5e-4)
    assert choice.controller.nstates < 200
    assert ct.feedback(*choice, sign=1).poles().real.max() < 0


def test_the_best_accelerometer_is_found_with_its_own_direct_terms():
    M, K, B, G, Cz, Ca = cantilever(6, (0.5, 1), np.linspace(0, 1, 6))
    choice = sac.lqg_select(*posed(M, K, B, G, Cz, Ca), n_actuators=1, n_sensors=1)
    costs = {
        (i, j): least_cost(in_modes(M, K, B[:, [i]], G, Cz, Ca[[j]]))
        for i, j in itertools.product(range(2), range(6))
    }
    assert (*choice.actuators, *choice.sensors) == min(costs, key=costs.get)
    assert_allclose(choice.lqg_cost, min(costs.values()), rtol=1e-6)


def test_a_design_mixes_the_systems_accelerometers():
    M, K, B, G, Cz, Ca = cantilever(4, sensors=(0.4, 0.7, 1))
    plant, weights = posed(M, K, B, G, Cz, Ca)
    bases = {"actuator_basis": B, "sensor_basis": plant}
    design = sac.lqg_configure(plant, weights, gamma=1e-4, n_actuators=1, n_sensors=1, **bases)
    truth = in_modes(M, K, B @ design.B_coefficients, G, Cz, design.C_coefficients @ Ca)
    assert design.converged and design.C_coefficients.any()
    assert_allclose(design.lqg_cost, least_cost(truth), rtol=1e-6)
    assert_allclose(design.plant.D, truth.D, rtol=1e-6)


def test_accelerometers_keep_the_users_numbering_past_constraints():
    M, K, B, G, Cz, Ca = cantilever(5)
    wide = (np.pad(X, ((2, 0), (0, 0))) for X in (B, G, Cz.T, Ca.T))
    empty = (np.pad(X.toarray(), (2, 0)) for X in (M, K))
    found = sac.lqg_cost(*posed(*empty, next(wide), next(wide), next(wide).T, next(wide).T))
    assert_allclose(found, least_cost(in_modes(M, K, B, G, Cz, Ca)), rtol=1e-6)


def test_readings_must_agree_in_their_rows():
    M, K = springs(4)
    with pytest.raises(ValueError, match="Cq has 1 rows, but Ca has 2"):
        sac.mechss(M, K, K, np.ones(4), np.ones(4), Ca=np.eye(2, 4))
    with pytest.raises(ValueError, match="Ca"):
        sac.mechss(M, K, K, np.ones(4), Ca=np.eye(2, 5))
