"""Every pair of features, and seeded mixes of many, against loops that are closed by hand.

A few dozen mixes cover all the pairs, since each turns on as many features as go together.
"""

import itertools
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
from augmented import FILTERS, job
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pages import ROOT

import control_sac as sac

SELECTING, DESIGNING = ["rules", "groups", "bounds"], ["bases", "curves", "one side"]
FEATURES = [*SELECTING, *DESIGNING, *FILTERS, "direct terms", "cross terms", "limits"]
FEATURES += ["mesh", "plants", "failures", "tracking", "drift", "discrete time"]
FEATURES += ["tuned", "sampled", "gradients", "files", "pickles"]
REFUSED = {
    ("mesh", "discrete time"): "takes no dt.*sample the result's controller",
    ("limits", "tracking"): "track cannot be combined with RMSLimits",
    ("discrete time", "sampled"): "already discrete",
    **dict.fromkeys(itertools.product(SELECTING, DESIGNING), "has no argument"),
}
Z, U, DT = np.array([1.0, 0.6]), np.array([2.0, 0.7, 1.5]), 0.1
E = np.eye(3) + 0.3 * np.eye(3, k=1) + 0.3 * np.eye(3, k=-1)


def goes_together(on):
    return not any(set(pair) <= set(on) for pair in REFUSED)


def covering_mixes(size=7):
    """Mixes of up to so many features, among which every pair that goes together occurs."""
    left = set(filter(goes_together, map(frozenset, itertools.combinations(FEATURES, 2))))
    while left:
        on = sorted(min(left, key=sorted))
        while len(on) < size:
            others = [new for new in FEATURES if new not in on and goes_together([*on, new])]
            on.append(max(others, key=lambda new: sum({new, old} in left for old in on)))
        left -= set(map(frozenset, itertools.combinations(on, 2)))
        yield on


def job_of(on, seed, speed):
    """A stable plant of two states. Its first sensor, which may be tracked, has no D."""
    own = job(seed, DT * ("discrete time" in on), [name for name in FILTERS if name in on], n=2)
    A, D = np.array([[-1, speed], [-0.5, -2]]), own.system.D * ("direct terms" in on)
    D[2, 2:] = 0
    # A sample of y has no white disturbance in it.
    D[2:, :2] *= "sampled" not in on
    own = own.with_matrices(A=la.expm(A * DT) if own.system.dt else A, D=D)
    return replace(own, cross=0.03 * ("cross terms" in on and "sampled" not in on))


def system_of(on, own):
    """With a third state that acts on nothing. It is at rest, or else integrates the others."""
    old, row = own.system, [0.1, 0.1, 0] if "drift" in on else [0, 0, -0.5]
    A = np.block([[old.A, np.zeros((2, 1))], [np.add(row, [0, 0, bool(old.dt)])]])
    B, C = np.pad(old.B, ((0, 1), (0, 0))), np.pad(old.C, ((0, 0), (0, 1)))
    labels = {"inputs": old.input_labels, "outputs": old.output_labels}
    if "mesh" in on:
        return sac.sparss(E @ A, E @ B, C, old.D, E, dt=old.dt, **labels), (E @ B[:, 2:], C[2:])
    return ct.ss(A, B, C, old.D, old.dt, **labels), (B[:, 2:], C[2:])


def weights_of(on, own):
    return (
        sac.RMSLimits(Z, U, own.QN, own.RN, **own.named) if "limits" in on else own.posed(QI=1)[1]
    )


def goal_of(on):
    goal = {"allow_drift": "drift" in on, "failures": (0, int("failures" in on))}
    return goal | ({"track": "y0"} if "tracking" in on else {})


def result_of(on, jobs):
    (system, (B, C)), weights = system_of(on, jobs[0]), weights_of(on, jobs[0])
    plants = [system_of(on, own)[0] for own in jobs] if "plants" in on else system
    options = goal_of(on)
    options |= {"positions": [0, 1, 3], "min_distance": 1.5} if "rules" in on else {}
    options |= {"groups": {"actuators": ["pair", "pair", "single"]}} if "groups" in on else {}
    options |= {"gap": 0.05, "method": "greedy"} if "bounds" in on else {}
    if {"rules", "groups"} <= set(on):
        options["positions"] = [0, 3], [0, 1, 3]
    if not set(on) & set(DESIGNING):
        return sac.lqg_select(
            plants, weights, n_actuators=2 - ("groups" in on), n_sensors=2, **options
        )
    scenario, rough = ["structured"] * 2, {"max_iter": 3, "n_starts": 1}
    if {"bases", "direct terms"} & set(on) or "drift" in on:  # which no sensor may then see
        options |= {"actuator_basis": B, "sensor_basis": C}
    if "one side" in on:
        scenario[0], _ = None, options.pop("actuator_basis", None)
    if "curves" in on:
        return sac.lqg_tradeoff(plants, weights, scenario, gammas=[1e-3, 2e-3], **rough, **options)[
            1
        ]
    return sac.lqg_configure(plants, weights, scenario, gamma=1e-3, **rough, **options)


def as_built(on, own, result):
    """The job with a design's devices."""
    if not isinstance(result, sac.LQGDesign):
        return own
    B, C, D = (np.array(M) for M in (own.system.B, own.system.C, own.system.D))
    new = la.solve(E, result.B) if "mesh" in on else result.B
    B[:, 2:], C[2:] = new[:2], result.C[:, :2]
    if "direct terms" in on:
        D[:, 2:] = D[:, 2:] if "one side" in on else D[:, 2:] @ result.B_coefficients
        D[2:] = result.C_coefficients @ D[2:]
    return own.with_matrices(B=B, C=C, D=D)


def cost_by_hand(on, own, controller):
    u, y = (
        [int(name[1]) for name in side]
        for side in (controller.output_labels, controller.input_labels)
    )
    chosen = own.chosen(u, y)
    if "limits" in on:
        return np.max(chosen.variances(controller) / np.r_[Z, U[u]] ** 2)
    return chosen.cost(controller, [1] * ("tracking" in on))


def check(on, seed, folder):
    jobs = [job_of(on, seed, speed) for speed in (1, 2)[: 1 + ("plants" in on)]]
    result = result_of(on, jobs)
    if "files" in on:
        result.save(folder / "result.mat")
        result, before = sac.load_design(folder / "result.mat"), result
        assert repr(result) == repr(before)
    if "pickles" in on:
        result = pickle.loads(pickle.dumps(result))
    built, cases = [as_built(on, own, result) for own in jobs], list(result.cases.values())
    for index, case in enumerate(cases):
        own = built[index * len(built) // len(cases)]
        assert_allclose(case.lqg_cost, cost_by_hand(on, own, case.controller), rtol=1e-6)
    assert (len(cases) > 1) == bool({"plants", "failures"} & set(on))
    assert (result.servo is not None) == ("tracking" in on)
    assert ("left alone" in repr(result)) == ("drift" in on)
    assert "bounds" not in on or result.lower_bound <= result.lqg_cost <= 1.05 * result.lower_bound
    assert "rules" not in on or list(result.sensors) != [0, 1]
    first, goal = cases[0], goal_of(on) | {"failures": 0}
    system, weights = system_of(on, built[0])[0], weights_of(on, built[0])
    if "tuned" in on:
        tuned = result.tuned_controller(2, n_starts=1)
        cost = cost_by_hand(on, built[0], tuned)
        assert_allclose(sac.lqg_cost(system, weights, controller=tuned, **goal), cost, rtol=1e-6)
        assert cost >= first.lqg_cost * (1 - 1e-5)
    if "sampled" in on:  # a fast one costs little more than the continuous one
        cost = sac.lqg_cost(system, weights, controller=first.sampled_controller(1e-3), **goal)
        assert 1 - 1e-5 <= cost / first.lqg_cost < 1.01
    if "gradients" in on:
        old, change = built[0].system.B, np.pad(np.eye(2, 3), ((0, 0), (2, 0)))
        up, down = (
            sac.lqg_cost(
                system_of(on, built[0].with_matrices(B=old + h * change))[0], weights, **goal
            )
            for h in (1e-4, -1e-4)
        )
        dB = (E.T if "mesh" in on else np.eye(3)) @ sac.lqg_gradient(system, weights, **goal)[0]
        assert_allclose(np.trace(dB[:2]), (up - down) / 2e-4, rtol=1e-3, atol=1e-4 * up)


# A design's loop must be right wherever its search stops, so a few steps will do.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The design has changed what", "ignore:.*max_iter:control_sac.ConvergenceWarning"
)


@pytest.mark.parametrize("on", list(covering_mixes()), ids="+".join)
def test_every_pair_that_goes_together_is_confirmed_by_hand(on, tmp_path):
    check(on, 0, tmp_path)


@settings(max_examples=8, phases=[Phase.generate])
@given(
    st.lists(st.sampled_from(FEATURES), unique=True, max_size=8).filter(goes_together),
    st.integers(1, 99),
)
def test_so_is_any_mix(tmp_path_factory, on, seed):
    check(on, seed, tmp_path_factory.mktemp("mix"))


@pytest.mark.parametrize("on", REFUSED, ids="+".join)
def test_any_other_pair_is_refused_by_name(on, tmp_path):
    with pytest.raises((ValueError, TypeError), match=REFUSED[on]):
        check(on, 0, tmp_path)


def test_the_manual_lists_what_is_refused():
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    rows = "A mesh in discrete time", "`track` under `RMSLimits`", "`sampled_controller`", "`gap`"
    assert [row for row in rows if row not in page] == []
