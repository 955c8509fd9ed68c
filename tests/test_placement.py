"""Placement rules, rankings, benefits and maps, against naive enumeration."""

import functools
import itertools
import pickle

import control as ct
import joblib
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose, assert_array_equal

import control_sac as sac
from control_sac.lqg import dispatch
from control_sac.lqg.candidates import DenseCandidates
from control_sac.subsets import exchange, search, stabilizing
from control_sac.subsets.distances import Distances
from control_sac.subsets.settings import Settings

R, RN = 0.1, 0.05
WEIGHTS = sac.LQGWeights(Q=1, R=R, QN=1, RN=RN)
RANDOM = np.random.default_rng(5)
A = RANDOM.standard_normal((4, 4)) - 0.5 * np.eye(4)
COLUMNS = RANDOM.standard_normal((2, 4, 7))
PLANT = ct.ss(A, COLUMNS[0], COLUMNS[1].T, 0)
PLACES = RANDOM.random((2, 7, 2))
PRICES = RANDOM.integers(1, 5, (2, 7))
SUBSETS = [own for size in range(1, 8) for own in itertools.combinations(range(7), size)]


def cost_of(A, B, Ct):
    P = la.solve_continuous_are(A, B, np.eye(len(A)), R * np.eye(B.shape[1]))
    X = la.solve_continuous_are(A.T, Ct, np.eye(len(A)), RN * np.eye(Ct.shape[1]))
    return np.trace(X) + np.trace(P @ X @ Ct @ Ct.T @ X) / RN


@functools.cache
def riccati(side, subset):
    weight = (R, RN)[side] * np.eye(len(subset))
    return la.solve_continuous_are(A.T if side else A, COLUMNS[side][:, subset], np.eye(4), weight)


def true_cost(actuators, sensors):
    P, X = riccati(0, tuple(actuators)), riccati(1, tuple(sensors))
    gain = X @ COLUMNS[1][:, sensors]
    return np.trace(X) + np.vdot(P @ gain, gain) / RN


def apart(side, subset, distance):
    pairs = itertools.combinations(PLACES[side][list(subset)], 2)
    return all(la.norm(first - second) >= distance for first, second in pairs)


def price(a, s):
    return sum(PRICES[0][i] for i in a) + sum(PRICES[1][i] for i in s)


def listed(ranking):
    return [(tuple(entry.actuators), tuple(entry.sensors)) for entry in ranking]


COUNTS = {"n_actuators": 2, "n_sensors": 3}
PRICED = {"prices": {"actuators": PRICES[0], "sensors": PRICES[1]}}
RULES = {
    "counts": (COUNTS, lambda a, s: (len(a), len(s)) == (2, 3)),
    "masks and indices": (
        COUNTS | {"keep": {"sensors": [-1]}, "exclude": {"actuators": np.arange(7) % 3 == 0}},
        lambda a, s: (len(a), len(s)) == (2, 3) and 6 in s and not {0, 3, 6} & {*a},
    ),
    "a distance for each side": (
        COUNTS | {"positions": (PLACES[0], PLACES[1].T), "min_distance": (0.6, 0.35)},
        lambda a, s: (len(a), len(s)) == (2, 3) and apart(0, a, 0.6) and apart(1, s, 0.35),
    ),
    "a distance from what is kept": (
        COUNTS | {"positions": (None, PLACES[1]), "min_distance": 0.3, "keep": ["y[2]"]},
        lambda a, s: (len(a), len(s)) == (2, 3) and 2 in s and apart(1, s, 0.3),
    ),
    "prices": (PRICED | {"budget": 8}, lambda a, s: price(a, s) <= 8),
    "prices, a limit and a distance": (
        PRICED | {"budget": 11, "n_sensors": 2, "positions": tuple(PLACES), "min_distance": 0.4},
        lambda a, s: len(s) <= 2 and price(a, s) <= 11 and apart(0, a, 0.4) and apart(1, s, 0.4),
    ),
    "collocated": (
        {"collocated": True, "n_sensors": 3, "keep": ["y[1]"], "exclude": {"actuators": 4}},
        lambda a, s: a == s and len(a) == 3 and 1 in a and 4 not in a,
    ),
    "collocated, priced and apart": (
        PRICED
        | {"collocated": True, "budget": 15, "positions": tuple(PLACES), "min_distance": 0.3},
        lambda a, s: a == s and price(a, s) <= 15 and apart(0, a, 0.3) and apart(1, s, 0.3),
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_each_rule_and_the_ranking_equal_naive_enumeration(name, monkeypatch):
    monkeypatch.setattr(
        search, "Settings", functools.partial(Settings, memory=300)
    )  # several blocks
    arguments, allowed = RULES[name]
    choices = [choice for choice in itertools.product(SUBSETS, repeat=2) if allowed(*choice)]
    expected = sorted(choices, key=lambda choice: true_cost(*choice))[:100]
    exact = sac.lqg_select(PLANT, WEIGHTS, **arguments)
    assert exact.proved_optimal
    assert listed(exact.ranking(1000)) == expected
    assert listed(exact.ranking(3)) == expected[:3]

    found = sac.lqg_select(PLANT, WEIGHTS, **arguments, method="greedy")
    met = listed(found.ranking(100))
    assert met[0] == expected[0]
    assert len(set(met)) == len(met) > 3
    assert set(met) <= set(choices)
    for result in (exact, found):
        costs = [entry.lqg_cost for entry in result.ranking(100)]
        assert costs == sorted(costs)
        assert costs[0] == result.lqg_cost
        assert_allclose(costs, [true_cost(*own) for own in listed(result.ranking(100))], rtol=1e-7)


@pytest.mark.parametrize("method", ["exact", "greedy"])
def test_the_only_way_to_fit_is_found(method):
    """The best two devices leave no room for a third, and 0.1 * 3 is not quite 0.3."""
    plant = ct.ss(-1, [[1, 9, 1, 1, 1, 9, 1]], 1, 0)
    line = {"positions": (0.1 * np.arange(7), None), "min_distance": 0.3}
    choice = sac.lqg_select(plant, WEIGHTS, n_actuators=3, **line, method=method)
    assert listed(choice.ranking()) == [((0, 3, 6), (0,))]


@pytest.mark.parametrize("method", ["exact", "greedy"])
def test_a_tracked_sensor_is_kept(method):
    weights = sac.LQGWeights(Q=1, R=R, QN=1, RN=RN, QI=1)
    arguments = {"n_actuators": 2, "n_sensors": 2, "track": ["y[3]"], "method": method}
    choice = sac.lqg_select(PLANT, weights, **arguments)
    assert all(3 in entry.sensors for entry in choice.ranking(100))
    assert choice.sensor_benefit[3] == np.inf
    with pytest.raises(ValueError, match=r"track and exclude both name 'y\[3\]'"):
        sac.lqg_select(PLANT, weights, **arguments, exclude=["y[3]"])
    with pytest.raises(ValueError, match="n_sensors=2, but keep and track name 3"):
        sac.lqg_select(PLANT, weights, **arguments, keep={"sensors": [0, 1]})


def test_benefits_are_what_a_device_saves_or_its_loss_costs():
    choice = sac.lqg_select(PLANT, WEIGHTS, n_actuators=2, n_sensors=2)
    for side, benefits in enumerate((choice.actuator_benefit, choice.sensor_benefit)):
        for index, benefit in enumerate(benefits):
            changed = [tuple(choice.actuators), tuple(choice.sensors)]
            tolerance = 1e-7 if index in changed[side] else 0.02
            changed[side] = tuple(sorted({*changed[side]} ^ {index}))
            assert_allclose(benefit, abs(true_cost(*changed) - choice.lqg_cost), rtol=tolerance)


def test_losing_the_only_device_costs_the_open_loop_or_stability():
    stable, unstable = (
        sac.lqg_select(ct.ss(pole, [[1, 2]], 1, 0), WEIGHTS, n_actuators=1) for pole in (-1, 1)
    )
    assert_allclose(stable.lqg_cost + stable.actuator_benefit[1], 0.5)
    assert unstable.actuator_benefit[1] == np.inf
    assert "u[1] unstable" in repr(unstable)


def test_the_report_has_the_runners_up_and_each_devices_worth():
    choice = sac.lqg_select(ct.ss(-1, [[1, 3, 2]], 1, 0), WEIGHTS, n_actuators=2)
    best, second, alone = (
        cost_of(-np.eye(1), np.array([gains]), np.eye(1)) for gains in ([3, 2], [1, 3], [2])
    )
    assert f"runners-up    +{100 * (second / best - 1):.2g}% with u[0] for u[2]" in repr(choice)
    assert f"cost if lost  u[1] +{100 * (alone / best - 1):.2g}%" in repr(choice)


def rod(count):
    """Eight modes of heat in a rod, and strong point devices at so many places."""
    places, orders = np.linspace(0, 1, count), np.arange(8)
    shapes = np.cos(np.pi * np.outer(orders, places))
    return ct.ss(np.diag(0.3 - orders**2.0), 3 * shapes, 3 * shapes.T * (1 + places[:, None]), 0)


def test_on_a_fine_mesh_the_search_beats_the_optimum_of_a_coarse_one(monkeypatch):
    solves, solve = [], DenseCandidates.solve
    coarse = sac.lqg_select(rod(21), WEIGHTS, n_actuators=2, n_sensors=2)
    monkeypatch.setattr(
        DenseCandidates, "solve", lambda *own, **more: solves.append(1) or solve(*own, **more)
    )
    fine = sac.lqg_select(rod(1001), WEIGHTS, n_actuators=2, n_sensors=2)
    assert coarse.proved_optimal and not fine.proved_optimal
    assert fine.lqg_cost < coarse.lqg_cost
    assert len(solves) < 1001


def test_starts_do_not_depend_on_workers_and_more_are_no_worse(monkeypatch):
    monkeypatch.setattr(
        search, "Settings", functools.partial(Settings, patience=0)
    )  # so that starts end in different places
    rng = np.random.default_rng(1)
    plant = ct.ss(*(rng.standard_normal(shape) for shape in ((6, 6), (6, 15), (15, 6))), 0)
    select = functools.partial(
        sac.lqg_select, plant, WEIGHTS, n_actuators=2, n_sensors=2, method="greedy"
    )
    one, several = select(), select(n_starts=4)
    with joblib.parallel_config("threading"):
        assert listed(select(n_starts=4, n_jobs=2).ranking(100)) == listed(several.ranking(100))
    assert len(several.ranking(100)) > len(one.ranking(100))
    assert several.lqg_cost <= one.lqg_cost
    assert listed(select(n_starts=4, rng=1).ranking(100)) != listed(several.ranking(100))


@pytest.mark.parametrize("without", ["_thinned", "_listed"])
def test_a_stabilizing_choice_is_found_where_the_cost_misleads(without, monkeypatch):
    """The strong devices reach five of six unstable modes, and only the weak two reach all."""
    monkeypatch.setattr(search, "Settings", functools.partial(Settings, patience=0))
    monkeypatch.setattr(stabilizing, without, lambda *_: None)
    B = np.transpose(
        [[30, 30, 0, 30, 30, 0], [0, 0, 30, 30, 30, 0], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]]
    )
    plant = ct.ss(np.diag([1.0, 2, 3, 1.5, 2.5, 3.5]), B, np.eye(6), 0)
    choice = sac.lqg_select(plant, WEIGHTS, n_actuators=2, method="greedy")
    assert list(choice.actuators) == [2, 3]


def test_devices_that_must_all_be_chosen_are_not_added_one_by_one(monkeypatch):
    sizes, solve = set(), DenseCandidates.solve

    def noted(self, side, subset, *others, **options):
        sizes.add(len(subset))
        return solve(self, side, subset, *others, **options)

    monkeypatch.setattr(DenseCandidates, "solve", noted)
    choice = sac.lqg_select(PLANT, WEIGHTS, n_actuators=7, n_sensors=7)
    assert_allclose(choice.lqg_cost, sac.lqg_cost(PLANT, WEIGHTS))
    assert sizes == {6, 7}  # the choice, and what each device is worth in it


class Rough(DenseCandidates):
    """Candidates whose gains are wrong until they are refined."""

    def refined(self, *_):
        return self.true


@pytest.mark.parametrize("method", ["exact", "greedy"])
@pytest.mark.parametrize("error", [0.002, 0.9])
def test_the_ranking_ends_on_the_finest_model(method, error, monkeypatch):
    def rough(equations):
        candidates = Rough(equations)
        errors = 1 + error * np.cos(np.arange(7) * 2)
        candidates.columns = tuple(own * errors for own in candidates.columns)
        candidates.true = DenseCandidates(equations)
        return candidates

    expected = sac.lqg_select(PLANT, WEIGHTS, **COUNTS)
    monkeypatch.setattr(dispatch, "DenseCandidates", rough)
    choice = sac.lqg_select(PLANT, WEIGHTS, **COUNTS, method=method)
    ranking = choice.ranking(100)
    assert listed(ranking[:1]) == listed(expected.ranking(1))
    assert choice.proved_optimal == (method == "exact")
    assert_allclose([own.lqg_cost for own in ranking], [true_cost(*own) for own in listed(ranking)])
    assert_allclose(choice.sensor_benefit, expected.sensor_benefit)


@pytest.mark.parametrize("n_starts", [1, 3])
def test_ctrl_c_keeps_the_ranking_so_far(n_starts, monkeypatch):
    def press(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(exchange.Exchange, "polish", press)
    with pytest.raises(KeyboardInterrupt) as caught:
        sac.lqg_select(
            PLANT, WEIGHTS, **COUNTS, method="greedy", n_starts=n_starts, positions=PLACES[0]
        )
    choice = caught.value.design
    assert len(choice.ranking(100)) > 20
    assert np.isnan(choice.sensor_benefit).all()
    assert "runners-up" in repr(choice) and "cost if lost" not in repr(choice)
    assert choice.plot().axes.size == 2


def test_out_of_time_the_rules_still_hold():
    arguments, allowed = RULES["prices, a limit and a distance"]
    with pytest.warns(sac.ConvergenceWarning, match="best so far"):
        choice = sac.lqg_select(
            PLANT, WEIGHTS, **arguments, max_time=0, n_starts=10**6, method="greedy"
        )
    assert all(allowed(*own) for own in listed(choice.ranking()))


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_map_marks_the_chosen_devices(dimensions):
    places = np.random.default_rng(0).random((7, dimensions))
    choice = sac.lqg_select(PLANT, WEIGHTS, n_actuators=1, n_sensors=2, positions=(None, places))
    plot = pickle.loads(pickle.dumps(choice)).plot()
    (field, stars), shares = plot.lines.item(), 100 * choice.sensor_benefit / choice.lqg_cost
    marked = stars.get_data_3d() if dimensions == 3 else stars.get_data()[:dimensions]
    assert_array_equal(np.transpose(marked), places[choice.sensors])
    drawn = field.get_ydata() if dimensions == 1 else field.get_array()
    assert_allclose(np.sort(drawn), np.sort(np.delete(shares, choice.sensors)))
    plot.figure.canvas.draw()
    with pytest.raises(ValueError, match="projection='3d'"):
        choice.plot(plt.figure().add_subplot(projection=None if dimensions == 3 else "3d"))


def test_a_map_of_many_nodes_is_a_surface_that_leaves_holes_open():
    x, y = np.mgrid[-1:1:25j, -1:1:25j].reshape(2, -1)
    x, y = (own[np.hypot(x, y) > 0.5] for own in (x, y))
    plant = ct.ss(-1, [2 + x], 1, 0)
    flat = np.column_stack([x, 0 * x, y])
    plot = sac.lqg_select(plant, WEIGHTS, n_actuators=1, positions=(flat, None)).plot()
    image = plot.lines.item()[0].get_array()
    row = image[len(image) // 2]
    assert 0.35 < row.mask.mean() < 0.5 and not image[0].mask.any()
    assert (np.diff(row.compressed()) >= 0).all() and row[-1] > row[0]


def on_a_box(inside):
    """A choice of the strongest two nodes of a box: under it, and on its back or inside it."""
    nodes = np.mgrid[0:1.2:13j, 0:0.8:9j, 0:0.6:7j].reshape(3, -1).T
    nodes = nodes if inside else nodes[((nodes == 0) | (nodes == nodes.max(axis=0))).any(axis=1)]
    spots = np.array([[0.3, 0.3, 0], [0.9, 0.4 if inside else 0.8, 0.3]])
    gains = np.exp(-20 * ((nodes[:, None] - spots) ** 2).sum(axis=2)).sum(axis=1)
    labels = [f"$_{index}_$" for index in range(len(nodes))]
    plant = ct.ss(-1, [gains], 1, 0, inputs=labels)
    options = {"n_actuators": 2, "positions": (nodes, None), "method": "greedy"}
    return sac.lqg_select(plant, WEIGHTS, **options)


@pytest.mark.parametrize("inside", [False, True])
def test_a_solid_is_seen_from_where_its_devices_are(inside):
    choice = on_a_box(inside)
    assert "_$ at (0.3, 0.3, 0)\n" in repr(choice)
    with matplotlib.rc_context({"image.origin": "upper", "scatter.marker": "x"}):
        plot = choice.plot()
        plot.figure.canvas.draw()
    titles = [ax.get_title() for ax in plot.axes[1:, 0]]
    assert titles == ["Seen from -z", "Section at z = 0.3" if inside else "Seen from +y"]
    spots = (0.3, 0.3), (0.9, 0.4 if inside else 0.3)
    for (field, stars), (x, y) in zip(plot.lines[1:, 0], spots):
        assert_allclose(np.ravel(stars.get_data()), (x, y))
        # The field is that of the device's own face, on which its neighbors are the best.
        image, (left, right, bottom, top) = field.get_array(), field.get_extent()
        row, column = np.unravel_index(image.argmax(), image.shape) / np.array(image.shape)
        assert (
            np.hypot(left + column * (right - left) - x, bottom + row * (top - bottom) - y) < 0.17
        )
    for ax in plot.axes.flat:
        assert plot.figure.bbox.contains(*ax.title.get_window_extent().max)
    assert choice.plot(plt.figure().add_subplot(projection="3d")).axes.size == 1


LINE = np.arange(7.0)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"keep": {"sensor": [1]}}, ValueError, "Did you mean 'sensors'"),
        ({"keep": {"sensors": [7]}}, ValueError, r"keep\['sensors'\] holds 7, which is no index"),
        ({"keep": {"sensors": [0.5]}}, ValueError, "holds 0.5"),
        ({"keep": {"sensors": ["u[0]"]}}, ValueError, "no sensor of sys"),
        ({"exclude": {"sensors": [True]}}, ct.ControlDimension, "mask of shape.*7 candidate"),
        ({"exclude": {"sensors": LINE % 2}}, ValueError, r"astype\(bool\)"),
        ({"exclude": LINE > 3}, TypeError, "name the side"),
        ({"prices": {"sensors": [1, 2]}, "budget": 3}, ct.ControlDimension, "7 candidate sensors"),
        ({"prices": {"sensors": -LINE}, "budget": 3}, ValueError, "zero or positive"),
        ({"positions": np.ones((7, 4))}, ct.ControlDimension, "one to three coordinates"),
        ({"positions": (LINE, LINE[1:])}, ct.ControlDimension, r"positions\[1\] has shape"),
        ({"positions": LINE * np.nan}, ValueError, "positions contains NaN"),
        ({"min_distance": 1}, ValueError, "needs the positions"),
        ({"min_distance": (0, 1), "positions": (LINE, None)}, ValueError, "candidate sensors"),
        ({"min_distance": -1, "positions": LINE}, ValueError, "min_distance must be zero or"),
        ({"min_distance": 2, "positions": LINE}, ValueError, "Without n_actuators.*min_distance"),
        (
            COUNTS | {"min_distance": 2, "positions": LINE, "keep": ["y[2]", "y[3]"]},
            ValueError,
            r"keep names 'y\[2\]' and 'y\[3\]', which are 1 apart.*min_distance",
        ),
        (
            COUNTS | {"min_distance": 3, "positions": LINE, "exclude": ["y[3]"]},
            ValueError,
            "n_sensors=3 clashes with min_distance=3 and exclude: room was found for only 2",
        ),
        (COUNTS | {"collocated": True}, ValueError, "collocated.*n_actuators=2 and n_sensors=3"),
        (
            {"collocated": True, "keep": ["u[1]"], "exclude": ["y[1]"]},
            ValueError,
            r"keep names 'u\[1\]' and exclude names 'y\[1\]', but collocated",
        ),
        ({"collocated": "no"}, TypeError, "collocated must be True or False"),
        ({"n_starts": 0}, ValueError, "n_starts"),
    ],
)
def test_bad_rules_are_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        sac.lqg_select(PLANT, WEIGHTS, **arguments)


@pytest.mark.parametrize("arguments", [{"collocated": True}, {"positions": [0, 1, 2]}])
def test_unequal_sides_cannot_be_treated_as_one(arguments):
    with pytest.raises(ct.ControlDimension, match=f"{next(iter(arguments))}.* 3 .* 1 "):
        sac.lqg_select(ct.ss(-1, [[1, 2, 3]], 1, 0), WEIGHTS, **arguments)


@pytest.mark.parametrize(("dt", "estimator"), [(0, "delayed"), (1, "delayed"), (1, "current")])
def test_losing_a_lone_device_loses_its_cross_term_too(dt, estimator):
    plant = ct.ss(0.5 if dt else -1, 1, 1, 0, dt)
    weights = sac.LQGWeights(1, 1, 1, 1, N=0.9, NN=-0.4)
    choice = sac.lqg_select(plant, weights, estimator=estimator)
    for benefit in (choice.actuator_benefit, choice.sensor_benefit):
        assert_allclose(choice.lqg_cost + benefit, 4 / 3 if dt else 1 / 2)


@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("coupled", [False, True])
def test_estimated_benefits_hold_with_cross_terms_and_correlated_signals(dt, coupled):
    rng = np.random.default_rng(0)
    # Each side's joint weight of the state and the signals, whose signals may be uncorrelated.
    joint = []
    for _ in range(2):
        F, own = rng.standard_normal((2, 7, 7))
        own = 0.1 * (np.eye(7) + coupled * own @ own.T)
        N = F[:4] @ la.cholesky(own)
        joint.append((np.eye(4) + N @ la.solve(own, N.T), own, N))
    (Q, R, N), (QN, RN, NN) = joint
    F = la.expm(dt * A) if dt else A

    def cost(a, s):
        B, C, effort, spread = COLUMNS[0][:, a], COLUMNS[1][:, s].T, R[a][:, a], RN[s][:, s]
        solve = la.solve_discrete_are if dt else la.solve_continuous_are
        P, X = solve(F, B, Q, effort, s=N[:, a]), solve(F.T, C.T, QN, spread, s=NN[:, s])
        gain = (F @ X if dt else X) @ C.T + NN[:, s]
        return np.vdot(X, Q) + np.trace(
            P @ gain @ la.solve(spread + bool(dt) * C @ X @ C.T, gain.T)
        )

    plant = ct.ss(F, COLUMNS[0], COLUMNS[1].T, 0, dt)
    choice = sac.lqg_select(plant, sac.LQGWeights(Q, R, QN, RN, N=N, NN=NN), **COUNTS)
    for side, benefits in enumerate((choice.actuator_benefit, choice.sensor_benefit)):
        for index, benefit in enumerate(benefits):
            changed = [list(choice.actuators), list(choice.sensors)]
            changed[side] = sorted({*changed[side]} ^ {index})
            assert_allclose(benefit, abs(cost(*changed) - choice.lqg_cost), rtol=0.02)


def test_among_very_many_candidates_a_pool_and_cells_stand_in_for_passes_over_all():
    x, y = np.mgrid[0:1:80j, 0:1:80j].reshape(2, -1)
    rows = np.column_stack([np.ones(len(x)), x, y, np.zeros(len(x))])
    rows[1234] = [9, 0, 0, 9]  # a node under a point load
    own, options = Distances.of([rows], Settings(pool=400)), np.arange(1, len(x))
    assert own.spanning(3, options)[0] == 1234
    picks = own.spread(100, options, np.random.default_rng(0))
    assert 0 not in picks and np.min([own.to(i) for i in picks], axis=0).max() < 0.15
    for index in range(7, len(x), 400):
        distances = own.to(index)
        assert_allclose(distances[own.neighbors(index)[:20]], np.sort(distances)[:20], atol=1e-3)
