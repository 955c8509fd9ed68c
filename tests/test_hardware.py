"""Whole designs under general costs, constraints and bases."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal
from truth import (
    FORBIDDEN_B,
    PATTERNS,
    REACTOR,
    REACTOR_B0,
    START,
    WEIGHTS,
    chain,
    scipy_cost,
)

import control_sac as sac


class PlainL1:
    def value(self, M):
        return np.abs(M).sum()

    def prox(self, M, step):
        return np.sign(M) * np.maximum(np.abs(M) - step, 0)


class Free:
    def value(self, M):
        return 0.0

    def prox(self, M, step):
        return M


class ZeroSum:
    def project(self, M):
        return M - M.mean(axis=0)


CASES = {
    "l1, bounds": ("sparse", [sac.Bounds(-0.2, 1)]),
    "l1, ball": (sac.L1Norm(np.arange(1, 5)[:, None]), [sac.NormLimit(1)]),
    "nuclear, pattern": ("low_rank", [PATTERNS["B_constraints"]]),
    "nuclear, signs, ball": ("low_rank", [sac.Bounds(0), sac.NormLimit(1, per="matrix")]),
    "devices, pattern": (sac.GroupNorm("devices"), [PATTERNS["B_constraints"]]),
    "states, fixed": (sac.GroupNorm("states"), [sac.Fixed(0.5, where=np.eye(4) * [1, 0, 0, 0])]),
    "squared, own set": ("structured", [ZeroSum()]),
}


@pytest.mark.parametrize("case", CASES)
def test_design_is_feasible_and_no_feasible_neighbor_is_better(case):
    cost, constraints = CASES[case]
    design = sac.lqg_configure(
        REACTOR, WEIGHTS, (cost, "sparse"), B_constraints=constraints, **START
    )
    assert design.converged
    for constraint in constraints:
        assert_allclose(constraint.project(design.B), design.B, atol=1e-10)
    cost = {
        "sparse": sac.L1Norm(),
        "low_rank": sac.NuclearNorm(),
        "structured": sac.SquaredNorm(),
    }.get(cost, cost)

    def total(B):
        return scipy_cost(REACTOR, B, design.C, WEIGHTS) + 0.01 * (
            cost.value(B) + abs(design.C).sum()
        )

    assert total(design.B) == pytest.approx(design.total_cost)
    rng = np.random.default_rng(0)
    for _ in range(20):
        B = design.B * (1 + 0.01 * rng.standard_normal((4, 4))) + 1e-4 * rng.standard_normal((4, 4))
        for constraint in constraints * 5:
            B = constraint.project(B)
        assert total(B) > design.total_cost - 1e-8


@pytest.mark.parametrize("case", ["l1, bounds", "devices, pattern", "nuclear, pattern"])
def test_admm_finds_the_same_total(case):
    cost, constraints = CASES[case]
    arguments = {"scenario": (cost, "structured"), "B_constraints": constraints}
    best = sac.lqg_configure(REACTOR, WEIGHTS, **arguments, **START)
    options = {"rho": 0.3, "eps_main": 3e-2, "eps_primal": 3e-4, "eps_dual": 3e-4}
    admm = sac.lqg_configure(
        REACTOR,
        WEIGHTS,
        **arguments,
        B0=1.3 * best.B,
        C0=0.8 * best.C,
        method="admm",
        options=options,
    )
    assert admm.total_cost == pytest.approx(best.total_cost, rel=1e-3)
    assert_array_equal(constraints[0].project(admm.B), admm.B)


def test_a_users_own_class_needs_no_change_to_a_solver(sparse_design):
    design = sac.lqg_configure(REACTOR, WEIGHTS, PlainL1(), **START)
    assert design.converged
    assert design.total_cost == pytest.approx(sparse_design.total_cost, rel=1e-7)
    assert design.nonzeros == sparse_design.nonzeros
    assert "PlainL1" in repr(design)


def test_a_subclass_is_priced_by_its_own_methods():
    class Doubled(sac.L1Norm):
        def value(self, M):
            return 2 * super().value(M)

        def prox(self, M, step):
            return super().prox(M, 2 * step)

    design = sac.lqg_configure([[1.0]], WEIGHTS, Doubled())
    assert design.total_cost == pytest.approx(
        sac.lqg_configure([[1.0]], WEIGHTS, gamma=0.02).total_cost
    )


def test_l1_written_in_cvxpy_reproduces_the_built_in_one(sparse_design):
    cp = pytest.importorskip("cvxpy")
    design = sac.lqg_configure(
        REACTOR, WEIGHTS, sac.ConvexCost(lambda M: cp.sum(cp.abs(M))), **START
    )
    assert design.converged
    assert design.total_cost == pytest.approx(sparse_design.total_cost, rel=1e-6)
    assert pickle.loads(pickle.dumps(design)).nonzeros == sparse_design.nonzeros


def test_a_cvxpy_set_reproduces_a_norm_limit():
    cp = pytest.importorskip("cvxpy")
    A = [[0, 1], [2, -1]]
    written = sac.ConvexSet(lambda M: [cp.norm(M, 2, axis=1) <= 1])
    first, second = (
        sac.lqg_configure(A, WEIGHTS, "structured", B0=[1, 1], C0=[1, 0.5], C_constraints=limit)
        for limit in (written, sac.NormLimit(1))
    )
    assert first.total_cost == pytest.approx(second.total_cost, rel=1e-6)
    assert_allclose(first.optimality.C_multiplier, second.optimality.C_multiplier, rtol=1e-2)


def test_a_low_rank_optimum_with_orthogonal_devices_is_stationary_for_the_group_norm(
    low_rank_design,
):
    (U, s, _), (_, t, Vt) = la.svd(low_rank_design.B), la.svd(low_rank_design.C)
    B, C = U * s * (s > 1e-9), (t * (t > 1e-9))[:, None] * Vt
    devices = sac.GroupNorm("devices")
    assert sac.lqg_optimality(ct.ss(REACTOR, B, C, 0), WEIGHTS, devices).residual < 2e-4
    design = sac.lqg_configure(REACTOR, WEIGHTS, devices, B0=B, C0=C)
    assert design.total_cost == pytest.approx(low_rank_design.total_cost, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("scenario", ["sparse", "low_rank"])
def test_fixed_actuators_come_back_untouched(scenario, method):
    B = REACTOR_B0[:, :2]
    options = {"eps_main": 0.1, "eps_dual": 1e-3, "rho": 0.1} if method == "admm" else None
    design = sac.lqg_configure(
        REACTOR, WEIGHTS, scenario, B_constraints=sac.Fixed(B), method=method, options=options
    )
    assert_array_equal(design.B, B)
    assert design.converged
    assert design.optimality.B_residual == 0


def test_zero_gamma_drives_bounded_gains_to_their_limits():
    limits = {"B_constraints": sac.Bounds(-2, 2), "C_constraints": sac.NormLimit(3)}
    design = sac.lqg_configure([[1.0]], WEIGHTS, gamma=0, **limits)
    assert design.converged
    assert_allclose([abs(design.B.item()), abs(design.C.item())], [2, 3])
    assert_allclose(design.optimality.B_multiplier, -design.optimality.B_gradient, rtol=1e-6)


def test_a_zero_weight_is_allowed_on_a_bounded_entry():
    upper = np.where(np.eye(4), 1, np.inf)
    design = sac.lqg_configure(
        REACTOR,
        WEIGHTS,
        (sac.L1Norm(1 - np.eye(4)), "sparse"),
        B_constraints=sac.Bounds(-upper, upper),
    )
    assert design.converged
    assert_array_equal(abs(design.B.diagonal()), 1)


def test_a_gain_that_runs_away_ends_as_stalled():
    with pytest.warns(sac.ConvergenceWarning, match="stalled"):
        design = sac.lqg_configure([[0, 1], [2, -1]], WEIGHTS, (Free(), "sparse"))
    assert design.status == "stalled"
    assert np.isfinite(design.total_cost)


def test_a_start_that_its_pattern_would_ruin_is_mended():
    allowed = sac.Pattern(allowed=[[0, 1], [1, 0]])
    design = sac.lqg_configure(
        np.diag([1.0, 2]), WEIGHTS, B0=np.eye(2), C0=np.eye(2), B_constraints=allowed
    )
    assert design.converged
    assert_array_equal(design.B != 0, [[0, 1], [1, 0]])


def test_splitting_counts_ranks_and_links_at_its_tolerance():
    design = sac.lqg_configure(REACTOR, WEIGHTS, "low_rank", **START, **PATTERNS)
    assert not design.B[FORBIDDEN_B].any()
    values = la.svdvals(design.B)
    assert design.ranks[0] == (values > 1e-3).sum() < 4


@pytest.mark.parametrize("scenario", ["sparse", "low_rank"])
def test_bases_keep_forces_on_velocities_and_sensors_on_positions(scenario):
    A, forces, positions = (
        chain(3, 0.01),
        np.vstack([np.zeros((3, 3)), np.diag([1, 0.5, 2])]),
        np.eye(3, 6),
    )
    bases = {"actuator_basis": forces, "sensor_basis": positions}
    design = sac.lqg_configure(A, WEIGHTS, scenario, n_actuators=2, n_sensors=1, **bases)
    assert design.converged
    assert (design.B_coefficients.shape, design.C_coefficients.shape) == ((3, 2), (1, 3))
    assert_array_equal(design.B, forces @ design.B_coefficients)
    assert_array_equal(design.C, design.C_coefficients @ positions)
    dB, dC = sac.lqg_gradient(design.plant, WEIGHTS)
    assert_allclose(design.optimality.B_gradient, forces.T @ dB, atol=1e-9)
    assert_allclose(design.optimality.C_gradient, dC @ positions.T, atol=1e-9)
    assert sac.lqg_optimality(design.plant, WEIGHTS, scenario, **bases).residual < 1e-4
    assert sac.lqg_configure(A, WEIGHTS, scenario, start=design, **bases).n_iter == 0
    again = sac.lqg_configure(design.plant, WEIGHTS, scenario, **bases)
    assert again.history.total_cost[0] == pytest.approx(design.total_cost)


@pytest.mark.parametrize("cost", [sac.L1Norm(), sac.NuclearNorm(), sac.SquaredNorm()])
def test_a_multiple_of_a_cost_is_that_cost_at_a_multiple_of_the_price(cost):
    A, weights, start = [[0, 1], [2, -1]], (1, 0.1, 0.01, 0.1), {"B0": [1, 2], "C0": [3, 1]}
    plain = sac.lqg_configure(A, weights, cost, gamma=0.03, **start)
    scaled = sac.lqg_configure(A, weights, cost * 6 / 2, gamma=0.01, **start)
    assert_allclose(scaled.total_cost, plain.total_cost, rtol=1e-7)
    assert_allclose(scaled.configuration_cost, 3 * plain.configuration_cost, rtol=1e-3)
    assert scaled.n_evaluations <= plain.n_evaluations + 2 and f"3 * {cost!r}" in repr(scaled)


def test_a_sum_of_costs_can_be_pickled_and_refuses_what_is_not_convex():
    cost = sac.L1Norm() + 2 * sac.GroupNorm("devices")
    assert repr(pickle.loads(pickle.dumps(cost))) == "L1Norm() + 2 * GroupNorm('devices')"
    assert cost.value([[3, 0], [4, 1]]) == 8 + 2 * 6
    for factor in (0, -1, np.inf, np.nan):
        with pytest.raises(ValueError, match="positive number"):
            factor * cost
    with pytest.raises(TypeError, match="give it weights"):
        np.ones(2) * cost
    with pytest.raises(TypeError, match="B_constraints"):
        cost + sac.Bounds(0)
