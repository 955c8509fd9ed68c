"""Devices of several channels, against trying every choice of whole devices."""

import itertools
import pickle

import control as ct
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import WEIGHTS

import control_sac as sac

RNG = np.random.default_rng(5)
A = RNG.standard_normal((4, 4)) - np.eye(4)
PLANT = ct.ss(
    A, RNG.standard_normal((4, 6)), RNG.standard_normal((7, 4)), 0, outputs=list("abcdefg")
)
GROUPS = {"actuators": 2, "sensors": ["imu", "gps", "imu", "cam", "gps", "imu", "tilt"]}
MEMBERS = [[0, 1], [2, 3], [4, 5]], [[0, 2, 5], [1, 4], [3], [6]]


def channels(side, devices):
    return sorted(channel for device in devices for channel in MEMBERS[side][device])


def cost(actuators, sensors):
    B, C = PLANT.B[:, channels(0, actuators)], PLANT.C[channels(1, sensors)]
    return sac.lqg_cost(ct.ss(A, B, C, 0), WEIGHTS)


def choices(actuators, sensors):
    return itertools.product(
        itertools.combinations(range(3), actuators), itertools.combinations(range(4), sensors)
    )


def select(**rules):
    return sac.lqg_select(PLANT, WEIGHTS, **{"groups": GROUPS} | rules)


@pytest.mark.parametrize("method", ["exact", "greedy"])
def test_counts_ranking_and_benefits_go_by_device(method):
    ranked = sorted((cost(*own), own) for own in choices(1, 2))
    choice, (least, best) = select(n_actuators=1, n_sensors=2, method=method), ranked[0]
    for row, (expected, own) in zip(choice.ranking(18 if method == "exact" else 1), ranked):
        assert [list(row.actuators), list(row.sensors)] == list(map(channels, (0, 1), own))
        assert row.sensor_labels == ["abcdefg"[index] for index in row.sensors]
        assert_allclose(row.lqg_cost, expected)
    assert choice.plant.output_labels == choice.ranking(1)[0].sensor_labels
    changes = [abs(cost(best[0], {*best[1]} ^ {device}) - least) for device in range(4)]
    assert_allclose(choice.sensor_benefit, changes)
    names = ", ".join(["imu", "gps", "cam", "tilt"][device] for device in best[1])
    assert f"2 of 4: {names}" in repr(choice) == repr(pickle.loads(pickle.dumps(choice)))


@pytest.mark.parametrize("name", [["tilt"], ["g"], {"sensors": [3]}, {"sensors": ["g"]}])
def test_a_name_a_channel_or_an_index_finds_a_device(name):
    assert_array_equal(select(n_sensors=1, keep=name).sensors, [6])
    assert_array_equal(select(n_actuators=2, exclude=["u[3]"]).actuators, [0, 1, 4, 5])
    assert_array_equal(select(n_actuators=1, keep=["u[2]+u[3]"]).actuators, [2, 3])


def test_prices_and_positions_go_by_device():
    prices = np.array([3, 2, 1.5, 1])
    subsets = [own for size in (1, 2) for own in itertools.combinations(range(4), size)]
    best = min((cost(range(3), own), own) for own in subsets if prices[list(own)].sum() <= 3.5)
    by_channel = pd.Series(prices, list("fedg"))[::-1]
    for given in (
        {"sensors": prices},
        {"a": 3, "gps": 2, "cam": 1.5, "g": 1},
        {"sensors": by_channel},
    ):
        choice = select(prices=given, budget=3.5)
        assert_allclose([choice.lqg_cost, choice.price], [best[0], prices[list(best[1])].sum()])
    apart = min(cost(range(3), own) for own in ((0, 2), (0, 3), (1, 3)))
    for places in (np.arange(4), [-1, 1, 0, 2, 1, 1, 3]):  # of the devices, or of their channels
        choice = select(n_sensors=2, positions=(None, places), min_distance=2)
        assert_allclose(choice.lqg_cost, apart)
    assert "2 of 4" in choice.plot().axes.item().get_title()


def test_a_device_fails_as_a_whole():
    def worst(own):
        return max(cost(range(3), [device]) for device in own)

    choice = select(n_sensors=2, failures=(0, 1), combine="worst")
    best = min(itertools.combinations(range(4), 2), key=worst)
    assert_allclose(choice.lqg_cost, worst(best))
    for lost, left in (best, best[::-1]):
        case = choice.cases[f"nominal without {['imu', 'gps', 'cam', 'tilt'][lost]}"]
        assert case.plant.output_labels == ["abcdefg"[index] for index in MEMBERS[1][left]]


def test_a_tracked_channel_keeps_its_device_and_pairs_are_of_devices():
    servo = sac.LQGWeights(1, 0.1, 0.01, 0.1, QI=1)
    choice = sac.lqg_select(
        PLANT, servo, n_actuators=1, n_sensors=1, groups=GROUPS, track=["a", "c"]
    )
    assert_array_equal(choice.sensors, [0, 2, 5])
    groups = {"actuators": 2, "sensors": dict(zip("abcdefg", "xyxzyxz"))}
    choice = select(groups=groups, n_sensors=1, collocated=True)
    assert_allclose(choice.lqg_cost, min(cost([i], [i] + [3] * (i == 2)) for i in range(3)))


@pytest.mark.parametrize(
    ("rules", "error", "words"),
    [
        ({"groups": 3}, TypeError, "groups must be a dict"),
        ({"groups": {"sensor": 7}}, ValueError, "'sensors'"),
        ({"groups": {"sensors": 3}}, ValueError, r"groups\['sensors'\]=3 does not divide the 7"),
        ({"groups": {"sensors": 0}}, ValueError, r"groups\['sensors'\]"),
        ({"groups": {"sensors": ["x", "y"]}}, ValueError, "2 names, but sys has 7"),
        ({"groups": {"sensors": [None] * 7}}, TypeError, "None for 'a'"),
        ({"groups": {"sensors": {"h": "x"}}}, ValueError, "'h', which is no candidate output"),
        ({"groups": {"sensors": list("bxxxxxx")}}, ValueError, "another device's channel"),
        ({"n_sensors": 5}, ValueError, "only 4 to choose"),
        ({"keep": ["a"], "exclude": ["c"]}, ValueError, "both name 'imu'"),
        ({"prices": {"a": 1, "c": 1}, "budget": 3}, ValueError, "makes one device"),
        ({"prices": {"sensors": np.ones(7)}, "budget": 3}, ValueError, "4 candidate sensors"),
        ({"collocated": True}, ValueError, "3 actuators and 4 sensors"),
    ],
)
def test_bad_groups_are_refused_by_name(rules, error, words):
    with pytest.raises(error, match=words):
        select(**rules)


@pytest.mark.parametrize("weights", [WEIGHTS, sac.RMSLimits(1, 1, 1, 1)], ids=["weights", "limits"])
def test_a_mode_that_no_one_device_reaches_is_named(weights):
    plant = ct.ss(np.diag([1, 2]), [[1, 3, 0, 0], [0, 0, 1, 2]], np.eye(2), 0)
    with pytest.raises(sac.NotStabilizableError, match=r"the mode at [12].*Raise n_actuators"):
        sac.lqg_select(plant, weights, n_actuators=1, groups={"actuators": 2})
