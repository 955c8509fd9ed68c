"""Limits in place of weights, against a semidefinite program and the loop closed by hand."""

import itertools
import pickle
from dataclasses import replace

import control as ct
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from augmented import job
from numpy.testing import assert_allclose
from small_meshes import bar, points

import control_sac as sac
from control_sac.lqg.equations import Equations
from control_sac.lqg.interface import NotStabilizing

Z, U = np.array([1.0, 0.6]), np.array([2.0, 0.7, 1.5])


def limited(own, z=Z, u=U):
    return own.system, sac.RMSLimits(z, u, own.QN, own.RN, **own.named)


def attained(own, controller, z=Z, u=U):
    return np.max(np.sqrt(own.variances(controller)) / np.r_[z, u])


def by_inequalities(own, limits):
    """The least utilization, from the inequalities of H2 synthesis by a change of variables."""
    P, m, q = own.general(), len(own.R), len(own.RN)
    A, G, B, Cs, C, Ds, H = (
        P.A,
        P.B[:, :-m],
        P.B[:, -m:],
        P.C[:-q],
        P.C[-q:],
        P.D[:-q, -m:],
        P.D[-q:, :-m],
    )
    n = len(A)
    X, Y = (cp.Variable((n, n), symmetric=True) for _ in range(2))
    Ah, Bh, Ch, level = (
        cp.Variable((n, n)),
        cp.Variable((n, q)),
        cp.Variable((m, n)),
        cp.Variable((1, 1)),
    )
    loop, noise = (
        cp.bmat([[A @ X + B @ Ch, A], [Ah, Y @ A + Bh @ C]]),
        cp.vstack([G, Y @ G + Bh @ H]),
    )
    rules = [cp.bmat([[loop + loop.T, noise], [noise.T, -np.eye(G.shape[1])]]) << 0]
    for i in np.flatnonzero(np.isfinite(limits)):
        row = cp.hstack([Cs[[i]] @ X + Ds[[i]] @ Ch, Cs[[i]]]) / limits[i]
        rules.append(
            cp.bmat([[cp.bmat([[X, np.eye(n)], [np.eye(n), Y]]), row.T], [row, level]]) >> 0
        )
    return np.sqrt(cp.Problem(cp.Minimize(level), rules).solve("CLARABEL"))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("seed", "filters", "z"),
    [(0, (), Z), (1, ("actuator_dynamics",), Z), (2, ("sensor_noise_filter",), [np.inf, 0.5])],
)
def test_the_utilization_is_that_of_a_semidefinite_program(seed, filters, z):
    own = job(seed, filters=filters, n=3)
    found = np.sqrt(sac.lqg_cost(*limited(own, z)))
    assert_allclose(found, by_inequalities(own, np.r_[z, U]), rtol=1e-3)


@pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (0.2, "delayed"), (0.2, "current")])
def test_the_best_choice_attains_its_utilization_and_its_weights_prove_it(dt, estimator, tmp_path):
    own, pairs, how = (
        job(4, dt),
        list(itertools.combinations(range(3), 2)),
        {"estimator": estimator},
    )
    choice = sac.lqg_select(*limited(own), n_actuators=2, n_sensors=2, **how)
    each = [
        sac.lqg_cost(*limited(own.chosen(a, s), u=U[list(a)]), **how)
        for a, s in itertools.product(pairs, pairs)
    ]
    chosen, u = own.chosen(choice.actuators, choice.sensors), U[choice.actuators]
    assert_allclose(
        [attained(chosen, choice.controller, u=u), min(each) ** 0.5], choice.utilization
    )
    # Multipliers that sum to one bound the cost of every controller from below.
    weights = choice.weights
    assert_allclose(weights.Q.diagonal() @ Z**2 + weights.R.diagonal() @ u**2, 1)
    assert_allclose(sac.lqg_cost(choice.plant, weights, **how), choice.lqg_cost, rtol=1e-5)
    small = choice.reduced_controller(max_loss=0.05)
    priced = sac.lqg_cost(*limited(own), controller=small)
    assert_allclose(priced, attained(chosen, small, u=u) ** 2)
    assert priced <= 1.05 * choice.lqg_cost
    choice.save(tmp_path / "choice.mat")
    for again in (sac.load_design(tmp_path / "choice.mat"), pickle.loads(pickle.dumps(choice))):
        assert (again.utilization, repr(again)) == (choice.utilization, repr(choice))


@pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (0.2, "current")])
def test_the_gradient_matches_differences(dt, estimator):
    own, rng = job(5, dt), np.random.default_rng(0)
    gradients = sac.lqg_gradient(*limited(own), estimator=estimator)
    dB, dC = (rng.standard_normal(M.shape) for M in gradients)
    B, C = np.pad(dB, ((0, 0), (2, 0))), np.pad(dC, ((2, 0), (0, 0)))
    up, down = (
        sac.lqg_cost(
            *limited(own.with_matrices(B=own.system.B + h * B, C=own.system.C + h * C)),
            estimator=estimator,
        )
        for h in (1e-4, -1e-4)
    )
    assert_allclose(
        (up - down) / 2e-4, np.vdot(gradients[0], dB) + np.vdot(gradients[1], dC), rtol=1e-3
    )


def test_a_scalar_plant_has_a_closed_form():
    # With a perfect sensor, u = -k x on x' = u + w has the variances 1 / 2k and k / 2.
    choice = sac.lqg_select(ct.ss(0, 1, 1, 0), sac.RMSLimits(0.5, 4, 1, 1e-14))
    assert choice.utilization == pytest.approx(0.5, rel=1e-5)
    assert choice.K.item() == pytest.approx(8, rel=1e-4)


def test_the_report_marks_what_binds_and_says_when_the_limits_are_not_met():
    own = job(0, filters=())
    text = repr(sac.lqg_select(*limited(own, {"out1": 1e-2}, 50)))
    assert "THE LIMITS ARE NOT MET" in text and "out0" not in text
    assert [line.split()[-1] for line in text.splitlines() if " of 0.01 " in line] == ["binds"]
    assert "the limits are met" in repr(sac.lqg_select(*limited(own, 100, 100)))
    assert sac.lqg_select(*own.posed()).utilization is None


def test_the_worst_case_counts_and_each_has_its_own_multipliers():
    jobs = {"first": job(0, filters=()), "second": job(1, filters=())}
    choice = sac.lqg_select(
        {name: own.system for name, own in jobs.items()},
        {name: limited(own)[1] for name, own in jobs.items()},
    )
    each = [attained(own, choice.cases[name].controller) for name, own in jobs.items()]
    assert_allclose(each, [sac.lqg_cost(*limited(own)) ** 0.5 for own in jobs.values()], rtol=1e-6)
    assert choice.utilization == pytest.approx(max(each))


def test_a_design_trades_its_hardware_against_the_utilization():
    A, limits = [[0, 1], [2, -1]], sac.RMSLimits([1, 2], 3, 1, 0.1)
    design = sac.lqg_configure(A, limits, "structured", n_actuators=1, n_sensors=1)

    def total(b, c):
        B, C = b * design.B, c * design.C
        return sac.lqg_cost(ct.ss(A, B, C, 0), limits) + 0.01 * (np.sum(B**2) + np.sum(C**2))

    assert design.converged and design.total_cost == pytest.approx(total(1, 1), rel=1e-5)
    assert min(total(*own) for own in itertools.product((0.95, 1.05), repeat=2)) > design.total_cost


def test_a_meshs_small_controller_keeps_the_utilization_on_the_whole_plant():
    (E, A), nodes = bar(520), sp.eye_array(520, format="csc")[:, 60::130]
    G, Cz = points(520, 0.2), points(520, 0.5, 0.9).T
    limits = sac.RMSLimits([0.02, 0.01], 1, 1, 1e-4, G=G, Cz=Cz)
    plant = sac.sparss(A, nodes, nodes.T, E=E)
    choice = sac.lqg_select(plant, limits, n_actuators=1, n_sensors=1)
    assert choice.controller.nstates < 20
    assert_allclose(
        sac.lqg_cost(plant, limits, controller=choice.controller), choice.lqg_cost, rtol=2e-3
    )
    assert_allclose(
        max(choice.rms["z[0]"] / 0.02, choice.rms["z[1]"] / 0.01), choice.utilization, rtol=2e-3
    )


def test_limits_are_read_by_label_and_can_be_replaced():
    own = job(0, filters=("sensor_dynamics",))
    system, limits = limited(own)
    named = replace(limits, z={"out1": 0.6, "out0": 1}, u=pd.Series(U[::-1], ["u2", "u1", "u0"]))
    assert sac.lqg_cost(system, pickle.loads(pickle.dumps(named))) == pytest.approx(
        sac.lqg_cost(system, limits)
    )
    assert repr(sac.RMSLimits({"a": 1}, 2, 3, 4)) == "RMSLimits(z={'a': 1.0}, u=2, QN=3, RN=4)"


@pytest.mark.parametrize(
    ("z", "u", "keywords", "message"),
    [
        (0, 1, {}, "The limit z is 0"),
        ([1, -1], 1, {}, r"The limit z\[1\] is -1"),
        ({"out0": np.nan}, 1, {}, r"z\['out0'\] contains NaN"),
        (1, {"u0": 0}, {}, r"The limit u\['u0'\] is 0"),
        (1, np.inf, {}, "The limit u is infinite"),
        (np.inf, 1, {}, "z has no finite limit"),
        ({"ot0": 1}, 1, {}, "z limits 'ot0'.*Did you mean 'out0'"),
        (1, {"u0": 1}, {}, "u has no limit for 'u1', 'u2'"),
        ([1, 1, 1], 1, {}, "z has 3 limits, but there are 2"),
        (1, 1, {"track": "y0"}, "track cannot be combined with RMSLimits"),
    ],
)
def test_bad_limits_are_refused_by_name(z, u, keywords, message):
    with pytest.raises(ValueError, match=message):
        sac.lqg_cost(*limited(job(0, filters=()), z, u), **keywords)


def test_a_wider_gap_serves_where_tiny_weights_defeat_the_solver(monkeypatch):
    own, u, solve = job(0, filters=()), np.array([2, 0.7, 1e3]), Equations.solve
    expected = sac.lqg_cost(*limited(own, u=u))

    def fragile(self, side, *arguments, **keywords):
        if side == 0 and self.model.sides[0].R.diagonal().min() < 5e-6 / u.max() ** 2:
            raise NotStabilizing(side)
        return solve(self, side, *arguments, **keywords)

    monkeypatch.setattr(Equations, "solve", fragile)
    choice = sac.lqg_select(*limited(own, u=u))
    assert 1e-6 < choice.accuracy < 2e-4
    assert_allclose(
        [choice.lqg_cost, attained(own, choice.controller, u=u) ** 2], expected, rtol=2e-4
    )
