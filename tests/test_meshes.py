"""Finite-element plants, against the same plants made dense."""

import dataclasses
import pickle
import tracemalloc
from types import SimpleNamespace

import control as ct
import joblib
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from small_meshes import bar, beam, explicit, first_order, points, springs, thermal, true_cost
from truth import scipy_cost

import control_sac as sac
from control_sac.driver import Driver
from control_sac.projection import first_order as pencils
from control_sac.projection import space


@pytest.fixture
def as_if_large(monkeypatch):
    """Plants of 150 states are projected and reduced as those of thousands are."""
    monkeypatch.setattr(space, "EXACT_UP_TO", 100)


def sparss(E, A, B=None, C=None):
    return sac.sparss(A, B, C, E=E)


def assert_agrees(plant, weights, E, A, B, C, full=None, rtol=5e-4, rows=slice(None)):
    dense, same = explicit(E, A, B, C, full or weights)
    assert_allclose(sac.lqg_cost(plant, weights), sac.lqg_cost(dense, same), rtol=rtol)
    (dB, dC), (eB, eC) = sac.lqg_gradient(plant, weights), sac.lqg_gradient(dense, same)
    eB = la.solve(sp.csr_array(E).toarray().T, eB)
    assert_allclose(dB[rows], eB[rows], atol=20 * rtol * np.abs(eB[rows]).max())
    assert_allclose(dC, eC, atol=20 * rtol * np.abs(eC).max())


BARS = {
    "diffusion": {},
    "convection": {"wind": 30},
    "unstable": {"growth": 14, "wind": 2},
    "insulated": {"loss": 0},
    "strong devices": {"R": 1e-9},
}


@pytest.mark.parametrize("name", BARS)
def test_a_bar_agrees_with_its_dense_twin(name, as_if_large):
    matrices, weights = thermal(200, **BARS[name])
    assert_agrees(sparss(*matrices), weights, *matrices)


def test_a_small_mesh_is_exact_and_keeps_its_coordinates():
    (E, A, B, C), weights = thermal(130, wind=5)
    dense, same = explicit(E, A, B, C, weights)
    choice = sac.lqg_select(sparss(E, A, B, C), weights)
    E, A = E.toarray(), A.toarray()
    P = la.solve_continuous_are(A, B, weights.Cz.T @ weights.Cz, 1e-4 * np.eye(2), e=E)
    X = la.solve_continuous_are(A.T, C.T, weights.G @ weights.G.T, 1e-3 * np.eye(2), e=E.T)
    for found, expected in (
        (choice.P, P),
        (choice.X, X),
        (choice.K, 1e4 * B.T @ P @ E),
        (choice.L, 1e3 * E @ X @ C.T),
    ):
        assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())
    assert_allclose(choice.plant.A, dense.A, atol=1e-6)
    assert_allclose(true_cost(dense, choice.controller, same), choice.lqg_cost, rtol=1e-7)
    assert choice.closed_loop.output_labels[-3:] == ["y[1]", "z[0]", "z[1]"]


@pytest.mark.parametrize("kind", ["skew", "negative", "rows in other units"])
def test_a_mass_matrix_need_not_be_definite(kind, as_if_large):
    (E, A, B, C), weights = thermal(200)
    mix = {
        "skew": sp.eye_array(200) + 0.3 * sp.eye_array(200, k=1),
        "negative": -sp.eye_array(200),
        "rows in other units": sp.diags_array(np.geomspace(1e-6, 1e6, 200)),
    }[kind]
    mixed = dataclasses.replace(weights, G=mix @ weights.G)
    found = sac.lqg_cost(sparss(mix @ E, mix @ A, mix @ B, C), mixed)
    assert_allclose(found, sac.lqg_cost(*explicit(E, A, B, C, weights)), rtol=5e-4)


@given(st.integers(0, 2**16), st.booleans())
def test_random_pencils(seed, symmetric):
    rng, n = np.random.default_rng(seed), 125
    root, coupling = (sp.random(n, n, 0.02, random_state=rng) for _ in range(2))
    rates = sp.diags_array(np.geomspace(1, 10 ** rng.uniform(1, 5), n))
    E = sp.eye_array(n) + root @ root.T
    A = (coupling + coupling.T if symmetric else 3 * coupling) - rates
    B, Ct, G, Czt = rng.standard_normal((4, n, 2))
    weights = sac.LQGWeights(1, 10 ** rng.uniform(-3, 1), 1, 0.1, G=G, Cz=Czt.T)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(space, "EXACT_UP_TO", 100)
        patch.setattr(space.Space, "_can_be_whole", False)
        found = sac.lqg_cost(sparss(E, A, B, Ct.T), weights)
    assert_allclose(found, sac.lqg_cost(*explicit(E, A, B, Ct.T, weights)), rtol=1e-3)


def test_an_unstable_mode_that_no_load_or_output_meets_is_still_found(as_if_large):
    (E, A, B, C), weights = thermal(200)
    grown = [sp.block_diag([M, [[1.0]]]) for M in (E, A)]
    weights = dataclasses.replace(
        weights, G=np.pad(weights.G, ((0, 1), (0, 0))), Cz=np.pad(weights.Cz, ((0, 0), (0, 1)))
    )
    B, C = np.vstack([B, [1, 0]]), np.c_[C, [0, 1]]
    assert_allclose(
        sac.lqg_cost(sparss(*grown, B, C), weights),
        sac.lqg_cost(*explicit(*grown, B, C, weights)),
        rtol=5e-4,
    )
    with pytest.raises(sac.NotStabilizableError, match="cannot reach the mode at 1,"):
        sac.lqg_cost(sparss(*grown, B * (np.arange(201) < 200)[:, None], C), weights)


def test_light_damping_in_first_order_falls_back_on_the_whole_plant(as_if_large):
    M, K = springs(75)
    E, A = first_order(M, 1e-4 * K, K)
    B, C = points(150, 0.7, 0.9), points(150, 0.1, 0.4).T
    weights = sac.LQGWeights(1, 1e-4, 1, 1e-4, G=B, Cz=C)
    assert_agrees(sparss(E, A, B, C), weights, E, A, B, C)


def test_a_hierarchy_that_ends_too_soon_warns(as_if_large, monkeypatch):
    monkeypatch.setattr(pencils, "LEVELS", ((0.3, 1e-1), (0.1, 1e-2)))
    monkeypatch.setattr(space.Space, "_can_be_whole", False)
    matrices, weights = thermal(200)
    with pytest.warns(sac.AccuracyWarning, match="accuracy"):
        sac.lqg_cost(sparss(*matrices), weights)


def structure_weights(n, step=1):
    G, Cz = points(n, 0.3, 0.8, step=step), points(n, 0.5, 1, step=step).T
    return sac.LQGWeights(1, 1e-4, 1, 1e-5, G=G, Cz=Cz)


def lifted(weights):
    return dataclasses.replace(
        weights, G=np.vstack([0 * weights.G, weights.G]), Cz=np.hstack([weights.Cz, 0 * weights.Cz])
    )


@pytest.mark.parametrize("kind", ["rayleigh", "free", "dashpot", "ratio", "velocity", "buckled"])
def test_a_structure_agrees_with_its_dense_twin(kind, as_if_large, monkeypatch):
    monkeypatch.setattr(space.Space, "_can_be_whole", False)
    M, K = springs(n := 90, free=kind == "free")
    damping = 2e-3 * K + (kind == "dashpot") * sp.diags_array(3.0 * (np.arange(n) == 40))
    K = K - (kind == "buckled") * 4 * M
    B, C, weights = points(n, 0.4, 0.9), points(n, 0.2, 0.7).T, structure_weights(n)
    readings = (None, C) if kind == "velocity" else (C, None)
    plant = sac.mechss(M, damping, K, B, *readings)
    if kind == "ratio":
        plant = sac.mechss(M, None, K, B, C, damping_ratio=0.02)
        squares, shapes = la.eigh(K.toarray(), M.toarray())
        damping = M @ shapes @ np.diag(0.04 * np.sqrt(squares)) @ shapes.T @ M
    C = np.hstack([0 * C, C] if kind == "velocity" else [C, 0 * C])
    twin = *first_order(M, damping, K), np.vstack([0 * B, B]), C
    assert_agrees(plant, weights, *twin, lifted(weights), rows=slice(n, None))


@pytest.mark.parametrize("elements", [12, 80])
def test_massless_coordinates_give_the_condensed_cost(elements, as_if_large):
    M, K = beam(elements, lumped=True)
    n, dense = 2 * elements, K.toarray()
    B, C, weights = points(n, 0.4, 0.9, step=2), points(n, 0.6, step=2).T, structure_weights(n, 2)
    stiffness = dense[::2, ::2] - dense[::2, 1::2] @ la.solve(dense[1::2, 1::2], dense[1::2, ::2])
    condensed = sac.mechss(M[::2, ::2], 1e-4 * stiffness, stiffness, B[::2], C[:, ::2])
    expected = sac.lqg_cost(
        condensed, dataclasses.replace(weights, G=weights.G[::2], Cz=weights.Cz[:, ::2])
    )
    choice = sac.lqg_select(sac.mechss(M, 1e-4 * K, K, B, C), weights)
    assert_allclose(choice.lqg_cost, expected, rtol=3e-4)
    assert ct.feedback(*choice, sign=1).poles().real.max() < 0


def test_weights_that_are_not_thin_work_with_a_mass_matrix(as_if_large):
    (E, A, B, C), _ = thermal(160, wind=3)
    weights = sac.LQGWeights(E, 1e-3, E, 1e-3)
    assert_agrees(sparss(E, A, B, C), weights, E, A, B, C, rtol=1e-6)
    choice = sac.lqg_select(sparss(E, A, B, C), weights)
    assert choice.controller.nstates < 30
    assert sac.noise_response(choice, np.linspace(0, 1, 5), rng=0).outputs.shape == (4, 5)


def test_a_structures_default_weights_count_every_mode(as_if_large, monkeypatch):
    monkeypatch.setattr(space.Space, "_can_be_whole", False)
    M, K = springs(n := 120)
    B, C = points(n, 0.4, 0.9), points(n, 0.7).T
    found = sac.lqg_cost(sac.mechss(M, 1e-2 * K, K, B, C), (1, 1, 1, 1))
    twin = *first_order(M, 1e-2 * K, K), np.vstack([0 * B, B]), np.hstack([C, 0 * C])
    weights = sac.LQGWeights(1, 1, 1, 1, G=np.eye(2 * n, n, -n))
    assert_allclose(found, sac.lqg_cost(*explicit(*twin, weights)), rtol=5e-4)


@pytest.fixture(scope="module")
def designed():
    (E, A, _, _), weights = thermal(520, R=1e-2, growth=2)
    design = sac.lqg_configure(sparss(E, A), weights, gamma=1e-2, n_actuators=2, n_sensors=2)
    return design, E, A, weights


@pytest.mark.parametrize(
    ("copies", "basis"), [(2, None), (1, sp.eye_array(520))], ids=["twice", "basis"]
)
def test_a_mesh_given_twice_or_with_a_basis_of_its_nodes_has_the_same_design(
    designed, copies, basis
):
    design, E, A, weights = designed
    options = {"gamma": 1e-2, "n_actuators": 2, "n_sensors": 2, "actuator_basis": basis}
    again = sac.lqg_configure([sparss(E, A)] * copies, weights, **options)
    assert_allclose(again.total_cost, design.total_cost, rtol=1e-3)


def test_a_design_is_stationary_over_the_whole_mesh(designed):
    design, E, A, weights = designed
    dense, same = explicit(E, A, design.B, design.C, weights)
    dB, dC = sac.lqg_gradient(dense, same)
    assert design.converged and design.accuracy < 1e-3 and sum(design.nonzeros) < 12
    for M, gradient in ((design.B, la.solve(E.toarray(), dB)), (design.C, dC)):
        assert np.abs(gradient).max() < 1.01e-2
        assert_allclose(gradient[M != 0], -1e-2 * np.sign(M[M != 0]), rtol=1e-2)
    assert_allclose(design.lqg_cost, true_cost(dense, design.controller, same), rtol=1.3e-3)


def test_a_large_result_is_small_and_says_so(designed):
    design, E, A, _ = designed
    assert design.controller.nstates < 20 and design.plant.nstates < 60
    assert design.closed_loop.output_labels == ["u[0]", "u[1]", "y[0]", "y[1]", "z[0]", "z[1]"]
    assert "reduced models" in repr(design)
    assert_allclose(100 * design.B.T @ design.P @ E, design.K, atol=1e-3 * np.abs(design.K).max())
    assert la.eigvals(la.solve(E.toarray(), A - design.L @ design.C)).real.max() < 0
    z = sac.noise_response(design, np.arange(20000) * 0.01, rng=0).outputs
    assert_allclose(
        np.mean(z[4:] ** 2) * 2 + 1e-2 * np.mean(z[:2] ** 2) * 2, design.lqg_cost, rtol=0.1
    )
    assert design.plot().axes.size == 4


def test_a_large_design_survives_a_file_and_a_pickle(designed, tmp_path):
    design = designed[0]
    design.save(tmp_path / "bar.mat")
    assert (tmp_path / "bar.mat").stat().st_size < 100_000  # one dense matrix would take 2 MB
    for again in (sac.load_design(tmp_path / "bar.mat"), pickle.loads(pickle.dumps(design))):
        assert repr(again) == repr(design)
        assert np.array_equal(again.closed_loop.A, design.closed_loop.A)
        assert np.array_equal(again.weights.Cz, design.weights.Cz)
    assert_allclose(again.X, design.X)


@pytest.mark.parametrize("scenario", ["low_rank", "structured", sac.GroupNorm("devices")], ids=str)
def test_other_costs_reach_the_dense_optimum(scenario, as_if_large):
    (E, A, _, _), weights = thermal(160, R=1e-2)
    options = {"gamma": 1e-2, "n_actuators": 1, "n_sensors": 1, "tol": 1e-3}
    design = sac.lqg_configure(sparss(E, A), weights, scenario, **options)
    dense, same = explicit(E, A, design.B, design.C, weights)
    found = sac.lqg_optimality(
        dense, same, scenario, gamma=1e-2, actuator_basis=la.inv(E.toarray())
    )
    assert design.converged and design.B.any() and found.residual < 1e-2
    assert_allclose(sac.lqg_cost(dense, same), design.lqg_cost, rtol=5e-4)


def test_limits_and_a_fixed_patch_hold_on_a_mesh(as_if_large):
    (E, A, _, _), weights = thermal(200, R=1e-2)
    patch = np.c_[np.linspace(0, 0.01, 200), np.zeros(200)]
    B_limits = sac.Fixed(patch, where=[[True, False]] * 200)
    C_limits = [sac.Bounds(0, 0.3), sac.Pattern(allowed=np.tile(np.arange(200) > 150, (1, 1)))]
    design = sac.lqg_configure(
        sparss(E, A), weights, gamma=1e-2, B_constraints=B_limits, C_constraints=C_limits
    )
    assert design.converged and np.array_equal(design.B[:, 0], patch[:, 0])
    assert design.C.max() == 0.3 and not design.C[:, :151].any()


def test_nothing_of_the_meshs_size_squared_is_formed():
    n, nodes = 8000, sp.eye_array(8000, format="csc")
    E, A = bar(n)
    weights = sac.LQGWeights(1, 1e-3, 1, 1e-3, G=nodes[:, [2000]], Cz=nodes[[5000]])
    tracemalloc.start()
    choice = sac.lqg_select(
        sparss(E, A, nodes, nodes), weights, n_actuators=1, n_sensors=1, method="greedy"
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n * 8 / 5
    assert abs(choice.actuators[0] - 5000) < 3000 > abs(choice.sensors[0] - 2000)
    with pytest.raises(ValueError, match="8000 x 8000"):
        _ = choice.P


def test_a_basis_of_every_node_stays_sparse():
    n, nodes = 8000, sp.eye_array(8000, format="csc")
    weights = sac.LQGWeights(1, 1e-3, 1, 1e-3, G=nodes[:, [2000]], Cz=nodes[[5000]])
    options = {"n_actuators": 1, "n_sensors": 1, "actuator_basis": nodes, "sensor_basis": nodes}
    tracemalloc.start()
    with pytest.raises(TimeoutError):  # the arguments have been read by then
        sac.lqg_configure(sparss(*bar(n), nodes, nodes), weights, max_time=1e-9, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n * 8 / 5


def test_matrices_come_as_files_hold_them():
    A = np.array([[2, 1], [1, 3]], np.uint8)
    expected = scipy_cost(
        A / 2, np.array([[0.5], [0]]), np.array([[1.0, 0]]), sac.LQGWeights(1, 1, 0.25, 1)
    )
    for form in (sp.coo_matrix, sp.dia_array, sp.lil_matrix, np.asarray):
        plant = sac.sparss(
            form(A), np.array([1, 0], np.int8), form([[1, 0]]), E=form(2 * np.eye(2, dtype=int))
        )
        assert_allclose(sac.lqg_cost(plant, (1, 1, 1, 1)), expected)


def test_pymor_models_go_where_ours_do():
    iosys = pytest.importorskip("pymor.models.iosys")
    (E, A, B, C), weights = thermal(30)
    model = iosys.LTIModel.from_matrices(sp.csc_matrix(A), B, C, E=sp.csc_matrix(E))
    assert sac.lqg_cost(model, weights) == sac.lqg_cost(sparss(E, A, B, C), weights)
    M, K = map(sp.csc_matrix, springs(30))
    model = iosys.SecondOrderModel.from_matrices(M, 0.01 * K, K, B, C)
    assert sac.lqg_cost(model, weights) == sac.lqg_cost(sac.mechss(M, 0.01 * K, K, B, C), weights)


def test_weights_stay_compact_but_read_as_arrays():
    weights = sac.LQGWeights(np.arange(1.0, 3001), 1, sp.eye_array(3000), 1)
    assert len(pickle.dumps(weights)) < 200_000
    assert np.array_equal(dataclasses.replace(weights, R=2).Q, np.diag(np.arange(1.0, 3001)))


def huge():
    E, A = bar(7000)
    return sparss(E, A, np.ones(7000), np.ones(7000))


SAMPLED = SimpleNamespace(to_matrices=None, sampling_time=0.1)
I2, ONES = np.eye(2), (1, 1, 1, 1)
REFUSED = {
    "E is singular": lambda: sac.lqg_cost(sac.sparss(-I2, I2, I2, E=np.ones((2, 2))), ONES),
    "E is singular,": lambda: sac.lqg_cost(sac.sparss(-1 - I2, I2, I2, E=np.diag([1, 0])), ONES),
    "singular together": lambda: sac.lqg_cost(
        sac.mechss(np.ones((2, 2)), 0, np.ones((2, 2)), I2, I2), ONES
    ),
    "must be thin.*Cz": lambda: sac.lqg_cost(huge(), ONES),
    "Set n_actuators": lambda: sac.lqg_configure(bar(7000)[1], ONES),
    "no dt.*sample": lambda: sac.sparss(I2, dt=0.1),
    "dt=0.1 was given.*sample": lambda: sac.lqg_configure(sac.sparss(I2), ONES, dt=0.1),
    "sampling_time": lambda: sac.lqg_cost(SAMPLED, ONES),
    "estimator='current'.*sample": lambda: sac.lqg_cost(huge(), ONES, estimator="current"),
    "E must be 2 x 2": lambda: sac.sparss(I2, E=np.eye(3)),
    r"A contains NaN at \[0, 0\]": lambda: sac.sparss(sp.eye_array(300) * np.nan),
    "K is not symmetric": lambda: sac.mechss(I2, 0, [[2, 0], [-1, 2]]),
    "M must be positive": lambda: sac.mechss(-I2, 0, I2),
    "no damping": lambda: sac.lqg_cost(
        sac.mechss(springs(2000)[0], 0, springs(2000)[1], np.ones(2000), np.ones(2000)), ONES
    ),
    "damping_ratio": lambda: sac.mechss(I2, None, I2),
    "inputs has 1 labels": lambda: sac.sparss(I2, I2, inputs=["a"]),
    "Cz has shape": lambda: sac.lqg_cost(huge(), sac.LQGWeights(*ONES, Cz=np.ones((2, 3)))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_only_the_set_up_times_out():
    matrices, weights = thermal()
    with pytest.raises(TimeoutError, match="max_time"):
        sac.lqg_configure(sparss(*matrices), weights, max_time=0)


def test_a_design_that_runs_out_of_time_still_has_a_checked_cost(monkeypatch):
    matrices, weights = thermal(R=1e-2)

    def let_time_run_out(_):
        monkeypatch.setattr(Driver, "is_late", property(lambda self: self.deadline < np.inf))

    with pytest.warns(sac.ConvergenceWarning, match="time"):
        design = sac.lqg_configure(
            sparss(*matrices), weights, max_time=1e6, callback=let_time_run_out
        )
    assert_allclose(
        design.lqg_cost, sac.lqg_cost(sparss(*matrices[:2], design.B, design.C), weights), rtol=1e-3
    )


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_do_not_change_a_mesh_design(backend):
    matrices, weights = thermal(R=1e-2)
    starts = {"B0": matrices[2], "C0": matrices[3], "n_starts": 2, "max_iter": 3, "tol": 1e3}
    alone = sac.lqg_configure(sparss(*matrices), weights, **starts)
    with joblib.parallel_config(backend):
        shared = sac.lqg_configure(sparss(*matrices), weights, n_jobs=2, **starts)
    assert np.array_equal(alone.B, shared.B)
    assert np.array_equal(alone.controller.A, shared.controller.A)
