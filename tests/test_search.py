"""Minima that descent alone would miss."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from truth import SCENARIOS, chain, finite_differences

import control_sac as sac
from control_sac.hardware.layout import Layout
from control_sac.hardware.penalty import Penalty
from control_sac.lqg.cost import DenseEvaluation
from control_sac.optimize import curvature, descent, jumps, multistart, newton, working_set
from control_sac.optimize.settings import Settings


def best_on_a_mode(pole, gamma):
    """The least total of one mode under unit weights, with an actuator and a sensor or neither."""

    def total(gain):
        root = (pole + np.hypot(pole, gain)) / gain**2  # both P and X
        return root + gain**2 * root**3 + 2 * gamma * gain

    served = minimize_scalar(total, bounds=(0.5, 100), method="bounded").fun
    return min(served, -0.5 / pole) if pole < 0 else served


RING = np.roll(np.eye(10), 1, 0) + np.roll(np.eye(10), -1, 0) - 2.2 * np.eye(10)


@pytest.mark.parametrize("starved", [False, True])
def test_a_ring_does_as_well_as_a_pair_of_devices_on_each_mode(starved, monkeypatch):
    if starved:  # only the slowest mode is served, and no random restart can come to the rescue
        one = np.ones((10, 10)) * np.eye(10)[0]
        monkeypatch.setattr(multistart, "random_start", lambda run, *_: run.require((one, one)))
        monkeypatch.setattr(jumps.Jumps, "redrawn", lambda _: None)
    design = sac.lqg_configure(RING, (1, 1, 1, 1), "low_rank", gamma=0.003)
    assert design.converged
    assert design.total_cost < 1.001 * sum(best_on_a_mode(p, 0.003) for p in la.eigvalsh(RING))


def test_links_that_share_a_device_are_tried_on_dead_ones():
    penalty = Penalty(sac.L1Norm(), [], 1.0, Layout(0, 3, 3))
    M = np.array([[3.0, 0, 0], [-2, 0, 1], [0.5, 0, 0]]), np.eye(3)
    point = SimpleNamespace(problem=SimpleNamespace(penalties=[penalty] * 2), M=M)
    B, Ct = jumps.Jumps(point, None, None).planned(0)
    assert B.tolist() == [[3, 0, 0], [0, -2, 1], [0.5, 0, 0]] and Ct is M[1]


def test_a_small_singular_value_grows_where_it_pays():
    A = np.eye(4, k=1) - 0.5 * np.eye(4)
    Q = np.array([[2.1, 1, -1, 1], [1, 1.1, -1, 0], [-1, -1, 1.1, 0], [1, 0, 0, 1.1]])
    R, N = np.diag([2.0, 1]), np.outer([0, -0.9, 0.9, 0.9], [1, 0])
    start = {"B0": np.c_[np.ones(4), 1e-8 * np.arange(4)], "C0": np.eye(2, 4) + 0.5}
    design = sac.lqg_configure(A, sac.LQGWeights(Q, R, 1, 1, N=N), "low_rank", dt=1, **start)
    X = la.solve_discrete_are(A.T, design.C.T, np.eye(4), np.eye(2))

    def cost(B):
        P = la.solve_discrete_are(A, B, Q, R, s=N)
        coupling = B.T @ P @ A + N.T
        return np.trace(P) + np.trace(X @ coupling.T @ la.solve(R + B.T @ P @ B, coupling))

    # At full rank the nuclear norm's gradient is the polar factor, which J's must balance.
    assert (design.status, design.ranks) == ("converged", (2, 2))
    assert_allclose(finite_differences(cost, design.B) / -0.01, la.polar(design.B)[0], atol=1e-3)


def test_the_search_tries_a_state_reversed_on_both_sides(monkeypatch):
    planned, proposals = jumps.Jumps.planned, []

    def record(self, number):
        proposals.append((self._point.M, planned(self, number)))
        return proposals[-1][1]

    monkeypatch.setattr(jumps.Jumps, "planned", record)
    A = [[1.0, 2, 0], [-1, -0.5, 1], [0.5, 0, -2]]
    sac.lqg_configure(A, (1, 1, 1, 1), "low_rank", gamma=0.01)

    def reverses_the_most_used_state(before, after):
        signs = np.ones((3, 1))
        signs[np.argmax(la.norm(before[0], axis=1) * la.norm(before[1], axis=1))] = -1
        return all(np.array_equal(signs * old, new) for old, new in zip(before, after, strict=True))

    assert any(reverses_the_most_used_state(*pair) for pair in proposals if pair[1] is not None)


def test_lbfgs_agrees_with_the_textbook_update_as_it_forgets_old_steps():
    rng = np.random.default_rng(0)
    hessian, slope, scaling = np.diag(np.arange(1.0, 31)), rng.random(30), 1 + rng.random(30)
    model, steps = curvature.LBFGS(30, work=0), rng.standard_normal((27, 30))
    for s in steps:
        model.learn(s, hessian @ s)
    y = hessian @ steps[-1]
    H = np.diag(1 / scaling) * (y @ (scaling * y)) / (y @ steps[-1])
    for s in steps[-len(model.pairs) :]:
        y = hessian @ s
        H = H - np.outer(H @ s, H @ s) / (s @ H @ s) + np.outer(y, y) / (y @ s)
    model.prepare(scaling, None)
    assert_allclose(model.step(slope, None), -la.solve(H, slope))
    model.prepare(scaling, free := np.arange(30) > 4)
    assert_allclose(model.step(slope, free)[5:], -la.solve(H[5:, 5:], slope[5:]))


def test_a_huge_curvature_does_not_freeze_the_other_coordinates():
    hessian, x, slope = np.diag([-1e12, 1.0]), np.ones(2), np.array([0.0, 1e-3])
    model = curvature.LevenbergMarquardt()
    for _ in range(2):  # the first step finds the shift that outweighs the curvature
        model.prepare(hessian, np.ones(2), x, slope, None)
        step = model.step(slope, None)
    assert_allclose(step, [0, -1e-3], rtol=0.01)  # Newton's own


def test_steps_that_overshoot_are_shortened_in_advance(monkeypatch):
    hessian = DenseEvaluation.hessian
    monkeypatch.setattr(DenseEvaluation, "hessian", lambda *given: 1e-9 * hessian(*given))

    def design():
        start = {"B0": np.ones((2, 1)), "C0": np.ones((1, 2))}
        return sac.lqg_configure([[1.0, 2], [0, -1]], (1, 1, 1, 1), gamma=0.1, **start)

    shortened = design()
    monkeypatch.setattr(newton, "OVERSHOT", 0)
    assert shortened.converged and shortened.n_evaluations < 0.8 * design().n_evaluations


def test_a_descent_goes_on_while_only_its_residual_can_tell_progress(monkeypatch):
    points = [
        SimpleNamespace(total=1 + 1e-14 * k, noise=1e-10, residual=0.8**k, beats=lambda _: True)
        for k in range(60)
    ]
    monkeypatch.setattr(descent, "_iterates", lambda *_: iter(points[1:]))
    monkeypatch.setattr(descent, "is_fading", lambda *_: False)
    run = SimpleNamespace(record=lambda _: None, open_loop=None, settings=Settings(1e-4))
    assert descent.descend(run, points[0], 1e-4).residual < 1e-4


@pytest.mark.parametrize("scale", [3e-5, 1e-4, 1e-2, 0.5, 1])
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_symmetric_start_does_not_end_on_a_saddle(scenario, scale):
    # Two equal masses, which can swing together or apart.
    A, start = chain(2, 0.002), np.full((4, 1), scale)
    design = sac.lqg_configure(A, (0.1, 1, 0.1, 1), scenario, gamma=0.01, B0=start, C0=start.T)
    # Symmetric devices leave the second mode alone, and that costs 4.4.
    assert design.converged and design.total_cost < 1


@pytest.mark.parametrize("devices", [2, 45])
def test_a_meshs_working_set_forgets_old_directions(devices):
    rng, layout = np.random.default_rng(0), Layout(0, 400, devices)
    problem = SimpleNamespace(penalties=[Penalty(sac.NuclearNorm(), [], 1.0, layout)])
    M, frame = [rng.standard_normal(layout.shape)], None
    point = SimpleNamespace(problem=problem, M=M, gradient=lambda _: rng.random(layout.shape))
    for _ in range(25):
        frame = working_set._subspace(point, 0, frame, settings := Settings(1e-4))
    assert frame.matrix.shape[1] == max(settings.directions, 2 * devices)
