"""pandas objects in any order give what plain arrays in the plant's order give."""

import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_meshes import springs
from truth import WEIGHTS

import control_sac as sac

X, U, Y, Z, W = (list(labels) for labels in ("pqrs", "abc", "klm", "de", "fg"))
A = np.diag([0.5, -1, -2, -3]) + np.eye(4, k=1) + np.eye(4, k=-1)
RNG = np.random.default_rng(0)
B, C = RNG.standard_normal((4, 3)), RNG.standard_normal((3, 4))
SYS = ct.ss(A, B, C, 0, states=X, inputs=U, outputs=Y)
pytestmark = pytest.mark.filterwarnings("error:The index of")


def shuffled(M, rows, columns=None):
    """The same data, with each axis in another order."""
    if columns is None:
        return pd.Series(M, rows).iloc[np.roll(range(len(rows)), 1)]
    return pd.DataFrame(M, rows, columns).iloc[np.roll(range(len(rows)), 1), ::-1]


def definite(n):
    return np.diag(np.arange(1.0, n + 1)) + 0.1 * np.add.outer(range(n), range(n))


def cross(*shape):
    return 0.02 * np.arange(np.prod(shape)).reshape(shape)


FULL = {
    "Q": (definite(4), X, X),
    "R": (definite(3), U, U),
    "QN": (np.arange(1.0, 5), X),
    "RN": (np.arange(1.0, 4), Y),
    "N": (cross(4, 3), X, U),
    "NN": (cross(4, 3), X, Y),
    "QI": (np.array([1.0, 7]), ["m", "k"]),
}
THIN = FULL | {
    "Q": (np.array([1.0, 9]), Z),
    "QN": (definite(2), W, W),
    "N": (cross(2, 3), Z, U),
    "NN": (cross(2, 3), W, Y),
    "Cz": (C[:2] + 1, Z, X),
    "G": (B[:, :2] + 1, X, W),
}


@pytest.mark.parametrize("given", [FULL, THIN], ids=["full", "thin"])
def test_weights_go_by_label_also_when_copied_and_on_several_plants(given):
    plain = sac.LQGWeights(**{name: own[0] for name, own in given.items()})
    labeled = sac.LQGWeights(**{name: shuffled(*own) for name, own in given.items()})
    other = ct.ss(A, B[:, ::-1], C[::-1], 0, states=X, inputs=U[::-1], outputs=Y[::-1])
    expected = pytest.approx(sac.lqg_cost(SYS, plain, track=["m", "k"]))
    for weights in (labeled, replace(labeled), pickle.loads(pickle.dumps(labeled))):
        assert sac.lqg_cost(SYS, weights, track=["m", "k"]) == expected
    assert sac.lqg_cost([SYS, other], [labeled] * 2, track=["m", "k"]) == expected
    assert sac.lqg_cost([other, SYS], labeled, track=["m", "k"]) == expected
    assert_allclose(sac.lqg_select(SYS, labeled).weights.R, plain.R)


def test_weights_on_the_systems_own_signals_go_by_their_labels():
    values = np.array([1.0, 4, 9])
    labeled = sac.LQGWeights(shuffled(values, Y), 1, shuffled(values, U), 1, G=B, Cz=C)
    plain = sac.LQGWeights(values, 1, values, 1, G=B, Cz=C)
    assert sac.lqg_cost(SYS, labeled) == pytest.approx(sac.lqg_cost(SYS, plain))


def test_a_structures_weights_go_by_its_coordinates():
    (M, K), q, values = springs(3), ["q[0]", "q[1]", "q[2]"], np.array([1.0, 4, 9])
    plant = sac.mechss(M, K / 10, K, [1, 0, 0], [0, 0, 1])
    labeled = sac.LQGWeights(1, 1, shuffled(values, q), 1, Cz=shuffled(values, q))
    plain = sac.LQGWeights(1, 1, values, 1, Cz=values)
    assert sac.lqg_cost(plant, labeled) == pytest.approx(sac.lqg_cost(plant, plain))


def test_joint_weights_bases_and_initial_states_go_by_label():
    joint = definite(7)
    found = sac.matlab.lqg(SYS, shuffled(joint, X + U, X + U), shuffled(joint, X + Y, X + Y))
    assert_allclose(found.A, sac.matlab.lqg(SYS, joint, joint).A)
    bases = {"actuator_basis": shuffled(B, X, U)[U], "sensor_basis": shuffled(C, Y, X).loc[Y]}
    found = sac.lqg_optimality(SYS, WEIGHTS, **bases)
    plain = sac.lqg_optimality(SYS, WEIGHTS, actuator_basis=B, sensor_basis=C)
    assert found.residual == pytest.approx(plain.residual) != np.inf
    x0 = shuffled([1.0, 2, 3, 4], X)
    response = sac.noise_response(sac.lqg_select(SYS, WEIGHTS), [0, 1], x0=x0)
    assert_allclose(response.states[:4, 0], [1, 2, 3, 4])


def test_an_index_that_matches_in_part_is_refused_or_read_by_position_with_a_warning():
    def cost(labels):
        return sac.lqg_cost(SYS, (1, pd.Series([1.0, 2, 3], labels), 1, 1))

    expected = sac.lqg_cost(SYS, (1, [1, 2, 3], 1, 1))
    assert cost(None) == cost(list("ghi")) == expected
    with pytest.warns(UserWarning, match="index of R .* 'typo'.* by position"):
        assert cost(["a", "typo", "c"]) == expected
    for labels in (["c", "typo", "a"], ["a", "a", "c"]):
        with pytest.raises(ValueError, match=r"index of R .* out of place"):
            cost(labels)


def test_probabilities_go_by_the_plants_names():
    """An integrator costs 2, and a lag P + P^3."""
    plants, P = {10: ct.ss(0, 1, 1, 0), 20: ct.ss(-1, 1, 1, 0)}, 2**0.5 - 1
    cost = sac.lqg_cost(plants, (1, 1, 1, 1), probabilities=pd.Series({20: 3, 10: 1}))
    assert cost == pytest.approx((2 + 3 * (P + P**3)) / 4)


def test_prices_go_by_label():
    prices = {"actuators": shuffled([1, 9, 9], U), "sensors": shuffled([9, 1, 9], Y).to_frame()}
    choice = sac.lqg_select(SYS, WEIGHTS, prices=prices, budget=2)
    assert (choice.plant.input_labels, choice.plant.output_labels) == (["a"], ["l"])
    with pytest.raises(ValueError, match="'a' twice"):
        sac.lqg_select(SYS, WEIGHTS, prices=pd.Series(1, ["a", *U]), budget=2)


FLAGS = {"c": True, "a": True, "b": False}


@pytest.mark.parametrize(
    "exclude",
    [
        FLAGS,
        {"a": 1, "b": 0, "c": np.True_},
        pd.Series(FLAGS),
        {"actuators": FLAGS},
        *({"actuators": pd.Series(FLAGS, dtype=kind)} for kind in (bool, int, object, "boolean")),
        {"actuators": pd.Series({"c": True, "a": True})},
        {"actuators": pd.Series(FLAGS).to_frame()},
        {"actuators": pd.Series(["c", "a"])},
        {"actuators": pd.Series([True, False, True])},
        {"actuators": pd.Series([2, 0])},
    ],
)
def test_masks_and_flags_go_by_label(exclude):
    assert sac.lqg_select(SYS, WEIGHTS, exclude=exclude).plant.input_labels == ["b"]


def test_flags_serve_track_and_are_checked():
    weights = replace(WEIGHTS, QI=1)
    expected = sac.lqg_cost(SYS, weights, track="l")
    assert sac.lqg_cost(SYS, weights, track={"k": False, "l": True}) == expected
    for keep, message in (({"a": "no"}, "True or False"), ({"a": np.nan}, "True or False")):
        with pytest.raises(ValueError, match=message):
            sac.lqg_select(SYS, WEIGHTS, keep=keep)


PLACES = np.array([[0.0, 0], [0.1, 0], [5, 1]])


@pytest.mark.parametrize(
    "positions",
    [
        shuffled(PLACES, U, ["x", "y"]),
        shuffled(PLACES, Y, ["x", "y"]).T,
        shuffled(PLACES[:, 0], U),
        shuffled(np.r_[PLACES, PLACES], U + Y, ["x", "y"]),
        (shuffled(PLACES, U, ["x", "y"]).T, shuffled(PLACES, Y, ["x", "y"])),
    ],
)
def test_positions_go_by_label(positions):
    rules = {"n_actuators": 2, "n_sensors": 2, "keep": ["a", "l"], "min_distance": 1}
    ranking = sac.lqg_select(SYS, WEIGHTS, positions=positions, **rules).ranking()
    assert [(u.tolist(), y.tolist()) for u, y, _ in ranking] == [([0, 2], [1, 2])]


@pytest.mark.parametrize(
    ("price", "budget", "count"),
    [
        (np.float32(0.1), 0.6, 6),
        (0.7, np.float32(4.2), 6),
        (0.1, 0.6 - 1e-9, 5),
        (0.25, 1.5 - 1e-9, 5),
    ],
)
def test_single_precision_prices_meet_the_budget_that_they_meet_on_paper(price, budget, count):
    choice = sac.lqg_select(SYS, WEIGHTS, prices=pd.Series(np.full(6, price), U + Y), budget=budget)
    assert len(choice.actuators) + len(choice.sensors) == count


def test_single_precision_positions_keep_the_distance_that_they_keep_on_paper():
    x = np.array([100.1, 100.2, 100.3])
    for positions, distance in ((x.astype(np.float32), 0.1), (x, np.float32(0.1))):
        choice = sac.lqg_select(SYS, WEIGHTS, positions=positions, min_distance=distance)
        assert_array_equal(choice.actuators, [0, 1, 2])
    with pytest.raises(ValueError, match="closer than"):
        sac.lqg_select(SYS, WEIGHTS, positions=x, min_distance=0.1 + 1e-8)


def design_from(frame, basis):
    """A step from a start, under every cost and constraint that holds an array."""
    rows = X if basis is None else list("tuvw")
    mask, sizes = B > -0.7, 1 + np.abs(B)
    return sac.lqg_configure(
        SYS,
        WEIGHTS,
        (sac.L1Norm(frame(sizes, rows, U)), sac.GroupNorm("devices", frame([1, 5, 9], Y))),
        B0=frame(B, rows, U),
        C0=frame(C, Y, X),
        actuator_basis=basis,
        B_constraints=[
            pickle.loads(pickle.dumps(sac.Pattern(allowed=frame(mask, rows, U)))),
            sac.Bounds(frame(-sizes / 3, rows, U), frame(sizes / 2, rows, U)),
        ],
        C_constraints=[
            sac.Fixed(frame(C, Y, X), where=frame(C > 1, Y, X)),
            sac.Bounds(-9, frame(np.array([2, 3, 4, 5]), X)),
            sac.Bounds(frame(np.array([-0.1, -0.2, -0.3]), Y)),
        ],
        tol=1e9,
    )


@pytest.mark.filterwarnings("ignore:The design has changed")
@pytest.mark.parametrize("basis", [False, True])
def test_starts_costs_and_constraints_go_by_label(basis):
    plain = design_from(lambda M, *_: M, definite(4) if basis else None)
    table = shuffled(definite(4), X, list("tuvw"))[list("tuvw")]
    labeled = design_from(shuffled, table if basis else None)
    assert_allclose(labeled.B, plain.B)
    assert_allclose(labeled.C, plain.C)
    assert labeled.total_cost == pytest.approx(plain.total_cost)
