"""Lower bounds, against listing every choice. A bound must hold however early the search stops."""

import contextlib
import functools
import itertools
import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from truth import WEIGHTS

import control_sac as sac
from control_sac.subsets import exchange, proof, search
from control_sac.subsets.settings import Settings

pytestmark = pytest.mark.filterwarnings("error::control_sac.ConvergenceWarning")
s = ct.tf("s")


def drawn(seed, counts=(6, 6), limited=False):
    """A system, its weights and a goal, with a seeded mix of all the features."""
    rng = np.random.default_rng(seed)
    n, dt, (m, q) = rng.integers(2, 5), 0.1 * rng.integers(2), counts
    A, B, C, G, Cz = map(rng.standard_normal, ((n, n), (n, m), (q, n), (n, 2), (2, n)))
    A = la.expm(dt * (A - np.eye(n))) if dt else A - np.eye(n)

    def filters(count, shape):
        made = [
            shape(corner).sample(dt) if dt else shape(corner) for corner in rng.uniform(1, 9, count)
        ]
        return made[0] if rng.random() < 0.5 else [None, *made[1:]]

    def weight(count):
        coupling = rng.choice([0, 0.6]) ** np.abs(np.subtract.outer(range(count), range(count)))
        return coupling * np.outer(*[rng.uniform(0.2, 0.6, count)] * 2)

    features = {
        "H": rng.standard_normal((q, 2)),
        "Dz": rng.standard_normal((2, m)),
        "N": 0.02 * rng.uniform(-1, 1, (2, m)),
        "NN": 0.02 * rng.uniform(-1, 1, (2, q)),
        "disturbance_filter": filters(2, lambda w: w / (s + w)),
        "performance_filter": filters(2, lambda w: (s + 3) / (s + w)),
        "actuator_dynamics": filters(m, lambda w: w / (s + w)),
        "sensor_dynamics": filters(q, lambda w: (w - s) / (w + s) * 9 / (s + 9)),
        "sensor_noise_filter": filters(q, lambda w: (s + w) / (s + 0.1)),
        "QI": 1,
    }
    given = {name: value for name, value in features.items() if rng.random() < 0.3}
    if limited:
        given = {name: own for name, own in given.items() if name not in ("N", "QI")}
    goal = {"track": [0]} if "QI" in given else {"estimator": "current"} if dt and seed % 3 else {}
    systems = ct.ss(A, B, C, 0.3 * rng.standard_normal((q, m)), dt)
    if rng.random() < 0.3:
        systems = [systems, ct.ss(0.9 * A, B[::-1], C, 0, dt)]
    if rng.random() < 0.3:
        goal["failures"] = tuple(rng.integers(2, size=2).tolist())
    goal["combine"] = rng.choice(["mean", "worst"]).item()
    if limited:
        limits = rng.uniform(0.5, 2, 2), rng.uniform(1, 3, m)
        return systems, sac.RMSLimits(*limits, 1, weight(q), G=G, Cz=Cz, **given), goal
    return systems, sac.LQGWeights(1, weight(m), 1, weight(q), G=G, Cz=Cz, **given), goal


LINE = np.arange(6.0)
RULES = [
    {"n_sensors": 3},
    {"n_actuators": 3},
    {"n_actuators": 2, "n_sensors": 2},
    {"n_actuators": 3, "keep": {"actuators": [1]}, "exclude": {"actuators": [4]}},
    {"n_sensors": 3, "positions": (None, LINE), "min_distance": 2},
    {"prices": {"actuators": 1 + LINE % 3}, "budget": 5},
    {"prices": {"actuators": 2 + LINE % 2, "sensors": 3.5 - LINE / 4}, "budget": 10.5},
    {"n_actuators": 2, "n_sensors": 2, "groups": {"actuators": 2, "sensors": list("abacdb")}},
    {"n_sensors": 3, "collocated": True},
    {"prices": {"sensors": LINE % 3}, "budget": 2, "n_sensors": 3},
]


@pytest.fixture
def poor_start(monkeypatch):
    """The search leaves its first choice as it is, so that only the proof can find the best."""
    monkeypatch.setattr(exchange.Exchange, "improve", lambda _, start: start)
    monkeypatch.setattr(exchange.Exchange, "polish", lambda _, start: start)


@pytest.mark.parametrize("seed", [*range(5), 15, 6, 7, 18, 9, 101, 110])
def test_the_bound_never_passes_the_optimum(seed, poor_start, monkeypatch):
    systems, weights, goal = drawn(seed, limited=seed >= 100)
    select = functools.partial(sac.lqg_select, systems, weights, **goal, **RULES[seed % len(RULES)])
    try:
        exact = select(method="exact")
    except sac.NotStabilizableError:
        pytest.skip("no choice stabilizes")
    assert exact.lower_bound == exact.lqg_cost
    bounds, visit, gap = [], proof.Proof._visit, (1e-4 * (seed >= 100), 1e-3, 0.05)[seed % 3]
    monkeypatch.setattr(
        proof.Proof, "_visit", lambda own, node: (visit(own, node), bounds.append(own.bound))
    )
    choice = select(method="greedy", gap=gap)
    assert max(*bounds, choice.lower_bound) <= exact.lqg_cost * (1 + 1e-8 + 2 * exact.accuracy)
    assert choice.lqg_cost <= (1 + gap + 1e-8) * choice.lower_bound
    assert choice.proved_optimal or gap


@pytest.mark.parametrize("seed", range(20, 38))
def test_a_tangent_has_the_true_slope_and_lies_below_every_choice(seed, monkeypatch):
    systems, weights, goal = drawn(seed, (4, 4))
    made, side, rng = [], seed % 2, np.random.default_rng(seed)
    monkeypatch.setattr(
        search.SubsetSearch, "__init__", lambda _, own, *rest: made.append(own) or 1 / 0
    )
    with contextlib.suppress(ZeroDivisionError):
        sac.lqg_select(systems, weights, **goal)
    (candidates,), everything = made, (0, 1, 2, 3)
    other, order = candidates.solve(1 - side, everything), -1 if side else 1

    def tangent(shares):
        used = np.flatnonzero(shares)
        own = candidates.relaxed(side, tuple(used.tolist()), shares[used])
        return candidates.tangent(side, (own, other)[::order], 4)

    shares = np.r_[1, rng.uniform(0.1, 0.9, 2), 0]
    at = tangent(shares)
    savings = at.savings(np.arange(4))
    if goal["combine"] == "mean":
        slopes = [(at.cost - tangent(shares + step).cost) / 1e-6 for step in 1e-6 * np.eye(4)[1:]]
        assert_allclose(savings[1:], slopes, rtol=2e-3, atol=1e-4 * at.cost)
    for more in itertools.product((0, 1), repeat=3):
        if own := candidates.solve(side, tuple(np.flatnonzero(chosen := (1, *more)).tolist())):
            rows = candidates.features(side, own)[None], candidates.features(1 - side, other)[None]
            reciprocal = 1 / at.cost + savings @ (chosen - shares) / at.cost**2
            assert reciprocal * candidates.costs(*rows[::order]).item() >= 1 - 1e-9


def catalog(sensors=40):
    rng = np.random.default_rng(3)
    A, B, C = map(rng.standard_normal, ((8, 8), (8, 2), (sensors, 8)))
    return ct.ss(A - 3 * np.eye(8), B, C, 0)


def test_a_bound_comes_unasked_where_the_choices_cannot_be_listed(tmp_path):
    choice = sac.lqg_select(catalog(), WEIGHTS, n_sensors=8)
    assert (
        0.97 * choice.lqg_cost < choice.lower_bound < choice.lqg_cost and not choice.proved_optimal
    )
    claim = float(repr(choice).split("no choice is more than ")[1].split("% better")[0])
    assert 1 <= claim / (100 - 100 * choice.lower_bound / choice.lqg_cost) <= 1.1
    choice.save(tmp_path / "choice.mat")
    for each in (sac.load_design(tmp_path / "choice.mat"), pickle.loads(pickle.dumps(choice))):
        assert each.lower_bound == choice.lower_bound
    assert sac.lqg_select(catalog(5), WEIGHTS, n_sensors=2, method="greedy").lower_bound is None


@pytest.mark.parametrize("stop", [search.Stop, KeyboardInterrupt])
def test_a_proof_that_is_stopped_keeps_its_choice_and_bound(stop, poor_start, monkeypatch):
    def branch(*_):
        raise stop

    best = sac.lqg_select(catalog(12), (1, 1e-3, 1, 1e-3), n_sensors=2).lqg_cost
    monkeypatch.setattr(proof.Proof, "_branch", branch)
    select = functools.partial(
        sac.lqg_select, catalog(12), (1, 1e-3, 1, 1e-3), n_sensors=2, method="greedy", gap=0
    )
    if stop is KeyboardInterrupt:
        with pytest.raises(stop) as caught:
            select()
        choice = caught.value.design
    else:
        with pytest.warns(sac.ConvergenceWarning, match=r"stopped at a gap of [\d.]+%"):
            choice = select()
    assert 0.1 * best < choice.lower_bound < best and np.isfinite(choice.sensor_benefit).all()


def test_a_proof_without_max_time_has_a_limit_of_its_own(poor_start, monkeypatch):
    monkeypatch.setattr(search, "Settings", functools.partial(Settings, proof_seconds=-1))
    with pytest.warns(sac.ConvergenceWarning, match="stopped at a gap"):
        assert sac.lqg_select(catalog(), WEIGHTS, n_sensors=8, gap=0).lower_bound > 0


@pytest.mark.parametrize("n_actuators", [1, 2])
def test_a_search_that_has_no_time_still_gives_a_bound(n_actuators):
    select = functools.partial(
        sac.lqg_select, catalog(9), (1, 1e-3, 1, 1e-3), n_actuators=n_actuators, n_sensors=2
    )
    with pytest.warns(sac.ConvergenceWarning, match="stopped at a gap"):
        choice = select(gap=0, max_time=0)
    assert 0 < choice.lower_bound < select().lqg_cost


def test_a_placement_on_a_mesh_is_proved(poor_start):
    n = 600
    x, nodes = np.linspace(0, 1, n), sp.eye_array(n).tocsc()
    conduction = n * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    rod = sac.sparss(conduction, nodes[:, [240, 530]], nodes, E=nodes / n)
    patches = np.exp(-(((x - np.c_[[0.2, 0.7, 0.4, 0.9]]) / 0.05) ** 2)) / 50
    weights = sac.LQGWeights(Q=1, R=1e-3, QN=1, RN=1e-3, G=patches[:2].T, Cz=patches[2:])
    select = functools.partial(sac.lqg_select, rod, weights, n_sensors=2)
    choice = select(method="greedy", gap=0.003)
    coarse = select(exclude={"sensors": np.arange(n) % 35 > 0})
    assert choice.lower_bound < coarse.lqg_cost and choice.lqg_cost <= 1.003 * choice.lower_bound


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ({"n_sensors": 2, "gap": -0.1}, "gap"),
        ({"n_sensors": 2, "gap": np.nan}, "gap"),
        ({"prices": {"sensors": 1}, "max_lqg_cost": 9, "gap": 0.1}, "gap.*price is minimized"),
        ({"n_actuators": 9, "n_sensors": 9, "gap": 0.1}, "gap.*both sides"),
        ({"n_sensors": 9, "allow_drift": True, "gap": 0.1}, "gap.*allow_drift"),
    ],
)
def test_a_gap_that_cannot_be_proved_is_refused_by_name(rules, words):
    plant = ct.ss(np.diag([0.0, -1]), np.ones((2, 40)), np.ones((40, 2)), 0)
    with pytest.raises(ValueError, match=words):
        sac.lqg_select(plant, ([1 - ("allow_drift" in rules), 1], 1, 1, 1), **rules)
