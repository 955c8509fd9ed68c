"""Users' own costs and sets: subclasses on the sensor side, and CVXPY at any scale."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from truth import REACTOR, START, WEIGHTS, scipy_cost

import control_sac as sac
from control_sac.hardware.layout import Layout
from control_sac.hardware.penalty import Penalty

SQUARE = {"B0": START["B0"][:, :2], "C0": START["C0"], "tol": 1e-2}  # a wrong axis still fits
PRICES = np.array([1.0, 2, 3, 4])
SCALES = pytest.mark.parametrize("scale", [1e-7, 1e-2, 1e8])
M = np.array([[2.0, -0.3], [-1, 0.1], [2, 4]])


@pytest.fixture
def cp():
    return pytest.importorskip("cvxpy")


def subclass(kind):
    return type(f"My{kind.__name__}", (kind,), {})


@pytest.mark.parametrize(
    ("kind", "arguments", "price"),
    [
        (sac.GroupNorm, ("devices", PRICES), lambda C: PRICES @ la.norm(C, axis=1)),
        (sac.GroupNorm, ("states", PRICES), lambda C: PRICES @ la.norm(C, axis=0)),
        (sac.L1Norm, (PRICES,), lambda C: np.sum(np.abs(C) * PRICES)),
        (sac.SquaredNorm, (PRICES[:, None],), lambda C: np.sum(C.T**2 * PRICES)),
    ],
)
def test_a_subclassed_cost_prices_sensors_as_rows(kind, arguments, price):
    design = sac.lqg_configure(REACTOR, WEIGHTS, ("sparse", subclass(kind)(*arguments)), **SQUARE)
    hardware = np.abs(design.B).sum() + price(design.C)
    truth = scipy_cost(REACTOR, design.B, design.C, WEIGHTS) + 0.01 * hardware
    assert design.total_cost == pytest.approx(truth)


def test_a_subclassed_limit_holds_for_each_sensor():
    limit = subclass(sac.NormLimit)(0.7)
    design = sac.lqg_configure(REACTOR, WEIGHTS, "structured", C_constraints=limit, **SQUARE)
    assert_allclose(la.norm(design.C, axis=1), 0.7)
    assert la.norm(design.C, axis=0).max() > 1


def test_a_subclassed_pattern_runs_over_the_states():
    pattern = subclass(sac.Pattern)(allowed=[1, 0, 1, 1])
    design = sac.lqg_configure(REACTOR, WEIGHTS, "structured", C_constraints=pattern, **SQUARE)
    assert design.C.any(axis=0).tolist() == [True, False, True, True]


def test_a_subclassed_cvxpy_set_sees_c_as_the_user_does(cp):
    blind = subclass(sac.ConvexSet)(lambda C: [C[:, 1] == 0])
    options = SQUARE | {"C_constraints": blind, "tol": 1}
    design = sac.lqg_configure(REACTOR, WEIGHTS, "structured", **options)
    assert (np.abs(design.C).max(axis=0) > 1e-6).tolist() == [True, False, True, True]


@SCALES
def test_projections_are_right_at_any_scale(scale, cp):
    for rule, nearest in (
        (lambda Z: cp.abs(Z) <= scale, np.clip(M, -1, 1)),
        (lambda Z: cp.sum_squares(Z) <= 4 * scale**2, 2 * M / la.norm(M)),
        (lambda Z: cp.sum(Z, axis=0) == scale, M + (1 - M.sum(axis=0)) / 3),
    ):
        assert_allclose(sac.ConvexSet(rule).project(scale * M) / scale, nearest, atol=1e-5)


@SCALES
def test_a_set_far_from_the_matrix_is_reached(scale, cp):
    above = sac.ConvexSet(lambda Z: scale <= Z)
    assert_allclose(above.project(0 * M), scale, rtol=1e-5)
    assert_allclose(above.project(1e-6 * scale * M), scale, rtol=1e-5)


@SCALES
def test_proxes_are_right_at_any_scale(scale, cp):
    U, values, Vt = la.svd(M, full_matrices=False)
    for f, step, truth in (
        (lambda Z: cp.sum(cp.abs(Z)), scale / 2, M - np.clip(M, -0.5, 0.5)),
        (cp.normNuc, 3 * scale, U * np.maximum(values - 3, 0) @ Vt),
        (cp.sum_squares, 0.5, M / 2),
    ):
        assert_allclose(sac.ConvexCost(f).prox(scale * M, step) / scale, truth, atol=1e-5)


def test_an_inaccurate_status_is_not_accepted(cp, monkeypatch):
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

    monkeypatch.setitem(CLARABEL.STATUS_MAP, "Solved", cp.OPTIMAL_INACCURATE)
    with pytest.raises(ValueError, match="accurately"):
        sac.ConvexSet(lambda Z: Z >= 0).project(M)


def test_threads_may_share_a_set(cp):
    box = sac.ConvexSet(lambda Z: cp.abs(Z) <= 1)
    matrices = np.random.default_rng(0).normal(0, 2, (60, 3, 2))
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(box.project, matrices)), matrices.clip(-1, 1), atol=1e-4)


@pytest.mark.parametrize(("size", "step"), [(0, 0.1), (0, 1e6), (1e-15, 0.1)])
def test_a_price_that_dwarfs_the_matrix_leaves_zero(cp, size, step):
    balanced = sac.ConvexSet(lambda Z: [cp.sum(Z, axis=0) == 0])
    penalty = Penalty(sac.L1Norm(), [balanced], 1.0, Layout(0, 3, 2))
    assert np.abs(penalty.prox(size * M, step)).max() <= 1e-12 * step


@SCALES
def test_a_cost_is_minimized_over_its_own_variables(cp, scale):
    spread = sac.ConvexCost(lambda Z: cp.norm1(Z - cp.Variable()))
    assert_allclose(spread.value(scale * M), scale * np.abs(M - np.median(M)).sum(), rtol=1e-9)
    variance = sac.ConvexCost(lambda Z: cp.sum_squares(Z - cp.Variable(nonneg=True)))
    assert_allclose(variance.value(scale * M), scale**2 * M.size * M.var(), rtol=1e-9)


def test_a_design_under_a_cost_with_its_own_variable(cp):
    def huber(Z):
        outliers = cp.Variable(Z.shape)
        return cp.sum_squares(Z - outliers) + 2 * cp.norm1(outliers)

    totals = [
        sac.lqg_configure([[1]], (1, 1, 1, 1), (sac.ConvexCost(f), "sparse"), B0=2, C0=2).total_cost
        for f in (huber, lambda Z: cp.sum(cp.huber(Z)))
    ]
    assert_allclose(*totals, rtol=1e-7)


def test_own_variables_that_make_no_convex_cost_are_refused(cp):
    with pytest.raises(ValueError, match="without bound in a variable"):
        sac.ConvexCost(lambda Z: cp.norm1(Z) + cp.Variable()).value(M)
    with pytest.raises(ValueError, match="integer or boolean variable"):
        sac.ConvexCost(lambda Z: cp.norm1(Z - cp.Variable(integer=True))).value(M)
