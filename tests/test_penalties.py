"""Every cost with every constraint, against CVXPY."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_sac as sac
from control_sac.hardware.layout import Layout
from control_sac.hardware.penalty import Penalty

cp = pytest.importorskip("cvxpy")

RNG = np.random.default_rng(0)
SHAPE = (4, 3)
PRICES, VALUES = RNG.uniform(0.5, 2, SHAPE), RNG.uniform(-0.3, 0.3, SHAPE)
LABELS, MASK = RNG.integers(5, 8, SHAPE), np.add.outer(range(4), range(3)) % 3 == 0


class Elastic:
    """A user's cost, which is careless with its argument."""

    def value(self, M):
        return np.abs(M).sum() + np.sum(PRICES * M**2)

    def prox(self, M, step):
        M[:] = np.sign(M) * np.maximum(np.abs(M) - step, 0) / (1 + 2 * step * PRICES)
        return M


class ZeroSum:
    def project(self, M):
        return M - M.mean(axis=0)


def lines(Z, side, devices):
    """The columns or rows of Z that are its devices, or its states."""
    return cp.norm(Z, 2, axis=side if devices else 1 - side)


COSTS = {
    "l1": (sac.L1Norm(PRICES), lambda Z, side: cp.sum(cp.multiply(PRICES, cp.abs(Z)))),
    "squared": (sac.SquaredNorm(PRICES), lambda Z, side: cp.sum(cp.multiply(PRICES, Z**2))),
    "nuclear": (sac.NuclearNorm(), lambda Z, side: cp.normNuc(Z)),
    "devices": (sac.GroupNorm("devices"), lambda Z, side: cp.sum(lines(Z, side, True))),
    "states": (sac.GroupNorm("states", 2), lambda Z, side: 2 * cp.sum(lines(Z, side, False))),
    "labels": (
        sac.GroupNorm(LABELS, [1, 2, 3]),
        lambda Z, side: sum((k - 4) * cp.norm(Z[np.nonzero(k == LABELS)]) for k in (5, 6, 7)),
    ),
    "own": (Elastic(), lambda Z, side: cp.sum(cp.abs(Z)) + cp.sum(cp.multiply(PRICES, Z**2))),
    "cvxpy": (sac.ConvexCost(lambda M: cp.norm1(cp.diff(M))), lambda Z, side: cp.norm1(cp.diff(Z))),
}
SUMS = {  # each term's factor, and whether the sum's prox has a closed form
    "2 nuclear": ({"nuclear": 2}, True),
    "links and groups": ({"states": 0.3, "l1": 0.5}, True),
    "links, groups and squares": ({"uniform": 1, "devices": 2, "l1": 1}, True),
    "elastic net": ({"squared": 1, "l1": 2}, True),
    "nuclear and squares": ({"uniform": 3, "nuclear": 1}, True),
    "groups and weighted squares": ({"labels": 0.5, "squared": 1}, False),
    "groups that overlap": ({"devices": 1, "states": 0.5, "l1": 0.5}, False),
    "nuclear and a user's": ({"own": 0.5, "nuclear": 1}, False),
    "links and cvxpy": ({"cvxpy": 2, "l1": 0.5}, False),
}
SETS = {
    "pattern": (sac.Pattern(forbidden=MASK), lambda Z, side: Z[np.nonzero(MASK)] == 0),
    "signs": (sac.Bounds(lower=0), lambda Z, side: Z >= 0),
    "bounds": (sac.Bounds(-0.5, 0.5), lambda Z, side: cp.abs(Z) <= 0.5),
    "fixed": (sac.Fixed(VALUES, MASK), lambda Z, side: Z[np.nonzero(MASK)] == VALUES[MASK]),
    "device ball": (sac.NormLimit(0.8), lambda Z, side: lines(Z, side, True) <= 0.8),
    "matrix ball": (sac.NormLimit(1, per="matrix"), lambda Z, side: cp.norm(Z, "fro") <= 1),
    "own": (ZeroSum(), lambda Z, side: cp.sum(Z, axis=0) == 0),
    "cvxpy": (sac.ConvexSet(lambda M: [cp.sum(M[0]) >= 1]), lambda Z, side: cp.sum(Z[0]) >= 1),
}
LISTS = [
    (),
    *((name,) for name in SETS),
    ("pattern", "device ball"),
    ("fixed", "bounds", "matrix ball"),
    ("own", "signs"),
    ("cvxpy", "pattern"),
]


@pytest.mark.parametrize("names", [(), ("pattern",), ("fixed", "matrix ball")], ids="+".join)
@pytest.mark.parametrize("name", SUMS)
def test_the_prox_of_a_sum_matches_cvxpy(name, names):
    side, (factors, closed) = list(SUMS).index(name) % 2, SUMS[name]
    known = COSTS | {"uniform": (sac.SquaredNorm(), lambda Z, side: cp.sum_squares(Z))}
    terms = [sac.L1Norm(0) + known[key][0] if key == "own" else known[key][0] for key in factors]
    cost = sum(np.float64(k) * term for k, term in zip(factors.values(), terms, strict=True))
    layout = Layout(side, *(SHAPE[::-1] if side else SHAPE))
    penalty = Penalty(cost, [SETS[key][0] for key in names], 0.3, layout)
    M, Z = 1.5 * np.random.default_rng(1).standard_normal(SHAPE), cp.Variable(SHAPE)
    found = layout.flip(penalty.prox(layout.flip(M), 1.0))

    price = sum(factor * known[key][1](Z, side) for key, factor in factors.items())
    rules = [SETS[key][1](Z, side) for key in names]
    cp.Problem(cp.Minimize(0.3 * price + cp.sum_squares(Z - M) / 2), rules).solve(cp.CLARABEL)
    assert_allclose(found, Z.value, atol=5e-4)
    if not names:
        assert (penalty.zero_tolerance == 0) == closed
        assert not closed or ((found == 0) == (abs(Z.value) < 1e-5)).all()
        assert side or np.allclose(cost.prox(M, 0.3), found, atol=1e-5)
    Z.value = found
    assert_allclose(penalty.cost.value(layout.flip(found)), price.value)


@pytest.mark.parametrize("names", LISTS, ids="+".join)
@pytest.mark.parametrize("cost", COSTS)
def test_prox_and_stationarity_match_cvxpy(cost, names):
    side = (list(COSTS).index(cost) + LISTS.index(names)) % 2
    layout = Layout(side, *(SHAPE[::-1] if side else SHAPE))
    (priced, expression), M = COSTS[cost], 1.5 * np.random.default_rng(1).standard_normal(SHAPE)
    penalty = Penalty(priced, [SETS[name][0] for name in names], 0.3, layout)
    found = penalty.prox(layout.flip(M), 1.0)

    Z = cp.Variable(SHAPE)
    rules = [SETS[name][1](Z, side) for name in names]
    problem = cp.Problem(cp.Minimize(0.3 * expression(Z, side) + cp.sum_squares(Z - M) / 2), rules)
    problem.solve(solver=cp.CLARABEL)
    assert_allclose(layout.flip(found), Z.value, atol=5e-4)
    Z.value = layout.flip(found)
    assert all(np.max(rule.violation()) < 1e-9 for rule in rules)
    assert problem.objective.value <= problem.solution.opt_val + 1e-7
    assert_allclose(penalty.cost.value(found), expression(Z, side).value, atol=1e-12)

    # The prox is a stationary point of |Z - M|^2 / 2 plus the penalty, whose gradient is Z - M.
    gradient = found - layout.flip(M)
    assert penalty.residual(found, gradient, 1.0) < (1e-3 if "cvxpy" in (cost, *names) else 1e-6)
    # A pull toward another feasible matrix, stronger than any price, is not stationary.
    other = penalty.project(np.random.default_rng(2).standard_normal(found.shape))
    if names != ("own", "signs"):  # which leave only the zero matrix
        assert penalty.residual(found, gradient + 100 * (found - other), 1.0) > 1e-2
    # Less the multiplier, it is stationary with no constraints at all.
    if names and "cvxpy" not in (cost, *names):
        multiplier = penalty.multiplier(found, gradient, 1.0)
        assert_allclose(penalty.cost.prox(found - gradient - multiplier, 0.3), found, atol=1e-6)
        others = (penalty.project(RNG.standard_normal(found.shape)) for _ in range(5))
        assert all(np.vdot(multiplier, other - found) < 1e-6 for other in others)


@pytest.mark.parametrize("name", SETS)
def test_projection_matches_cvxpy(name):
    (constraint, rule), M, Z = SETS[name], RNG.standard_normal(SHAPE) - 1, cp.Variable(SHAPE)
    cp.Problem(cp.Minimize(cp.sum_squares(Z - M)), [rule(Z, 0)]).solve(solver=cp.CLARABEL)
    assert_allclose(constraint.project(M), Z.value, atol=5e-4)


def test_a_cvxpy_cost_is_compiled_once():
    variables = []

    def price(M):
        variables.extend(M.variables())
        return cp.norm1(M)

    penalty = Penalty(sac.ConvexCost(price), [sac.NormLimit(5)], 1.0, Layout(0, *SHAPE))
    for step in (0.1, 0.2, 0.3):
        assert_allclose(penalty.prox(VALUES, step), sac.L1Norm().prox(VALUES, step), atol=1e-6)
    assert len(variables) == 1


@pytest.mark.parametrize(
    ("item", "error", "message"),
    [
        (sac.ConvexCost(lambda M: -cp.norm1(M)), ValueError, "not convex"),
        (sac.ConvexCost(cp.abs), TypeError, "scalar"),
        (sac.ConvexSet(lambda M: [cp.norm1(M) >= 1]), ValueError, "not convex"),
        (sac.ConvexSet(lambda M: [True]), TypeError, "CVXPY constraints"),
    ],
)
def test_what_cvxpy_cannot_take_is_explained(item, error, message):
    with pytest.raises(error, match=message):
        item.prox(VALUES, 1) if hasattr(item, "value") else item.project(VALUES)


@pytest.mark.parametrize("kind", [sac.ConvexCost, sac.ConvexSet])
def test_without_the_extra_the_error_says_what_to_install(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(ImportError, match=r"\[convex\]"):
        kind(lambda M: M)
