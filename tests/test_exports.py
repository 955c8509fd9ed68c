"""Models as finite-element programs export them, against the same models cleaned by hand."""

import dataclasses
import pickle
import warnings

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from small_meshes import bar, beam, explicit, first_order, points, springs, thermal, true_cost
from truth import scipy_cost as state_cost

import control_sac as sac
from control_sac.projection import space

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def never_whole(monkeypatch):
    """Plants of 150 states are projected as those of many thousands are."""
    monkeypatch.setattr(space, "EXACT_UP_TO", 100)
    monkeypatch.setattr(space.Space, "_can_be_whole", False)


def unit(n, *rows):
    return np.eye(n)[:, list(rows)]


def scipy_cost(A, B, C, weights):
    Q, QN = weights.Cz.T @ weights.Cz, weights.G @ weights.G.T
    return state_cost(A, B, C, dataclasses.replace(weights, Q=Q, QN=QN, Cz=None, G=None))


def modal_cost(M, K, B, C, weights, ratios=0.01, rigid=0, **options):
    """From dense eigenvectors, with the rigid modes set right by hand."""
    squares, V = la.eigh(*(sp.csr_array(X).toarray() for X in (K, M)))
    squares[:rigid] = 0
    rates, zero = np.sqrt(np.maximum(abs(squares), abs(squares[rigid]))), 0 * V
    damping = 2 * np.asarray(ratios) * np.sqrt(abs(squares))
    A = np.block([[zero, np.diag(rates)], [-np.diag(squares / rates), -np.diag(damping)]])
    into, out = np.vstack([zero, V.T]), np.hstack([V / rates, zero])
    modal = dataclasses.replace(weights, G=into @ weights.G, Cz=weights.Cz @ out)
    return sac.lqg_cost(ct.ss(A, into @ B, C @ out, 0), modal, **options)


def on_beam(n, rows=(10, 14, 6, 20)):
    B, Ct, G, Czt = (unit(n, row) for row in rows)
    return B, Ct.T, sac.LQGWeights(1, 1e-6, 1, 1e-8, G=G, Cz=Czt.T)


def held(M, K, style, fixed):
    """Both matrices with these coordinates held at zero, as one program or another does it."""
    M, K, mask = M.toarray(), K.toarray(), np.isin(np.arange(M.shape[0]), fixed)
    free, H = ~mask, np.eye(len(mask))[mask]
    if isinstance(style, float):
        return M, K + np.diag(style * K.max() * mask)
    if style == "boundary penalty":
        return M, K + 1e12 * K.max() * H.T @ (np.eye(len(H)) + 0.2) @ H
    if style == "empty":
        return M * np.outer(free, free), K * np.outer(free, free)
    if style == "rows":
        return M * free[:, None], K * free[:, None] + np.diag(mask)
    if style == "rows and columns":
        return M * np.outer(free, free), K * np.outer(free, free) + np.diag(7.0 * mask)
    if style == "repeated multipliers":
        H = np.vstack([H.sum(axis=0), 1e-3 * H, H[0] - H[1]])
    return la.block_diag(M, 0 * H @ H.T), np.block([[K, H.T], [H, 0 * H @ H.T]])


STYLES = [1e4, 1e7, 1e12, 1e30, "boundary penalty", "empty", "rows", "rows and columns"]
STYLES += ["multipliers", "repeated multipliers"]


@pytest.mark.parametrize("style", STYLES)
def test_a_clamp_that_is_left_in_gives_the_clamped_beam(style):
    M, K = held(*beam(10, clamped=False), style, [0, 1])
    B, C, weights = on_beam(len(M))
    choice = sac.lqg_select(sac.mechss(M, None, K, B, C, damping_ratio=0.01), weights)
    B, C, weights = on_beam(20, (8, 12, 4, 18))
    expected = modal_cost(*beam(10), B, C, weights)
    assert_allclose(choice.lqg_cost, expected, rtol=1e-4)
    assert choice.B.shape == (2 * len(M), 1) and choice.B[len(M) + 10] == 1
    clean = sac.mechss(beam(10)[0], None, beam(10)[1], B, C, damping_ratio=0.01)
    priced = sac.lqg_cost(clean, weights, controller=choice.controller)
    assert_allclose(priced, expected, rtol=2e-3)


@pytest.mark.parametrize("style", STYLES[1:])
def test_cold_ends_that_are_left_in_with_every_node_a_candidate(style, never_whole):
    E, A = bar(150, wind=4)
    M, K = held(E, -A, style, [0, 149])
    loads, nodes = unit(len(M), 30, 100), np.eye(len(M))
    weights = sac.LQGWeights(1, 1e-3, 1, 1e-3, G=loads[:, :1], Cz=loads.T[1:])
    only = {"actuators": np.arange(len(M)) % 50 != 49, "sensors": np.arange(len(M)) % 50 != 0}
    plant = sac.sparss(-K, nodes, nodes, E=M)
    choice = sac.lqg_select(plant, weights, n_actuators=1, n_sensors=1, exclude=only)
    assert (choice.actuators[0], choice.sensors[0]) == (99, 50)
    clean = dataclasses.replace(weights, G=unit(148, 29), Cz=unit(148, 99).T)
    twin, same = explicit(E[1:-1, 1:-1], A[1:-1, 1:-1], unit(148, 98), unit(148, 49).T, clean)
    assert_allclose(choice.lqg_cost, scipy_cost(twin.A, twin.B, twin.C, same), rtol=5e-4)


def halves(link):
    """A cantilever of two halves, with M, K and the constraints that would tie them."""
    M, K = (la.block_diag(*[X.toarray()] * 2)[2:, 2:] for X in beam(5, clamped=False))
    H = np.eye(2, 22, 8) - np.eye(2, 22, 10)
    if link is None:
        return la.block_diag(M, np.zeros((2, 2))), np.block([[K, H.T], [H, np.zeros((2, 2))]])
    return M, K + link * H.T @ H


@pytest.mark.parametrize("link", [None, 1e9, 1e11])
def test_halves_that_are_tied_give_the_whole(link):
    M, K = halves(link)
    B, C, weights = on_beam(len(M))
    found = sac.lqg_cost(sac.mechss(M, None, K, B, C, damping_ratio=0.01), weights)
    V = np.delete(np.eye(22) + np.eye(22, k=-2) * np.isin(range(22), [8, 9]), [10, 11], 1)
    M, K = (V.T @ X @ V for X in halves(0))
    weights = dataclasses.replace(weights, G=V.T @ weights.G[:22], Cz=weights.Cz[:, :22] @ V)
    assert_allclose(found, modal_cost(M, K, V.T @ B[:22], C[:, :22] @ V, weights), rtol=1e-4)


def test_a_tie_that_takes_the_digits_of_the_stiffness_says_so():
    B, C, weights = on_beam(22)
    M, K = halves(1e15)
    with pytest.warns(sac.AccuracyWarning, match="penalty"):
        sac.lqg_cost(sac.mechss(M, None, K, B, C, damping_ratio=0.01), weights)
    with pytest.raises(ValueError, match=r"penalty that ties.*Lagrange"):
        sac.lqg_cost(sac.mechss(M, None, halves(1e30)[1], B, C, damping_ratio=0.01), weights)


def test_a_prescribed_temperature_and_a_reaction_are_not_dropped_in_silence():
    E, A = bar(20)
    M, K = held(E, -A, "rows", [0])
    with pytest.warns(UserWarning, match="Column 1 of B.*prescribed"):
        sac.sparss(-K, unit(20, 5, 0), E=M)
    M, K = held(E, -A, "multipliers", [0])
    with pytest.warns(UserWarning, match="Row 0 of Cz.*reaction"):
        weights = sac.LQGWeights(1, 1, 1, 1, G=unit(21, 3), Cz=unit(21, 20).T)
        sac.lqg_cost(sac.sparss(-K, unit(21, 5), unit(21, 7).T, E=M), weights)


def test_a_residual_flexibility_is_no_constraint():
    weights = sac.LQGWeights(1, 1, 1, 1, G=[[1], [0]], Cz=[[1, 0]])
    plant = sac.mechss(np.diag([1, 0]), np.diag([0.1, 0.02]), np.diag([1, 2]), [1, 1], [1, 1])
    gain = sac.lqg_select(plant, weights).plant.dcgain()
    assert_allclose(gain, 1.5, rtol=1e-3)


def written(M, digits):
    return np.vectorize(lambda entry: float(f"{entry:.{digits - 1}e}"))(M)


def free_beam(seed):
    """An uneven one, whose rounding differs from entry to entry."""
    M, K = (X.toarray() for X in beam(12, clamped=False))
    units = np.random.default_rng(seed).uniform(0.5, 2, 26)
    return M * np.outer(units, units), K * np.outer(units, units), units


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("digits", [8, 11, 14])
def test_rigid_modes_are_told_from_a_files_rounding(digits, seed):
    M, K, units = free_beam(seed)
    bending = (units * (np.eye(26)[4] - 2 * np.eye(26)[12] + np.eye(26)[20]))[:, None]
    weights = sac.LQGWeights(1, 1e-4, 1, 1e-6, G=bending, Cz=bending.T)
    plant = sac.mechss(M, None, written(K, digits), bending, bending.T, damping_ratio=0.01)
    choice = sac.lqg_select(plant, weights, allow_drift=True)
    squares, V = la.eigh(K, M)
    b = V[:, 2:].T @ bending
    elastic = dataclasses.replace(weights, G=b, Cz=b.T)
    expected = modal_cost(np.eye(24), np.diag(squares[2:]), b, b.T, elastic)
    assert_allclose(choice.lqg_cost, expected, rtol=1e-3)
    assert "4 modes left alone" in repr(choice)


def test_rigid_modes_that_no_gap_shows_are_asked_for(tmp_path):
    M, K = (X.toarray() for X in beam(150, clamped=False))
    units = np.random.default_rng(0).uniform(0.5, 2, 302)
    K = written(K * np.outer(units, units), 8)
    M, B = M * np.outer(units, units), units[:, None] * unit(302, 0, 300)
    weights = sac.LQGWeights(1, 1e-6, 1, 1e-8, G=B, Cz=B.T)
    with pytest.warns(sac.AccuracyWarning, match="rigid_modes"):
        sac.lqg_cost(sac.mechss(M, None, K, B, B.T, damping_ratio=0.02), weights)
    plant = sac.mechss(M, None, K, B, B.T, damping_ratio=[0, 0, 0.02], rigid_modes=2)
    choice = sac.lqg_select(pickle.loads(pickle.dumps(plant)), weights)
    assert_allclose(choice.lqg_cost, modal_cost(M, K, B, B.T, weights, 0.02, 2), rtol=2e-3)
    choice.save(tmp_path / "free.mat")
    assert_allclose(sac.load_design(tmp_path / "free.mat").X, choice.X)


def test_a_soft_suspension_and_an_inverted_pendulum_are_not_rigid():
    M, K = beam(12, clamped=False)
    B, C, weights = on_beam(26)
    soft = K + sp.diags_array(1e-3 * np.isin(range(26), [0, 24]))
    plant = sac.mechss(M, None, soft, B, C, damping_ratio=0.01)
    assert np.isfinite(sac.lqg_select(plant, weights).open_loop_cost)
    with pytest.raises(ValueError, match="rigid_modes=3, but only 2"):
        M, K = springs(8, free=True)
        sac.lqg_cost(
            sac.mechss(
                *(sp.block_diag([X] * 2) for X in (M, K, K)), np.eye(16), np.eye(16), rigid_modes=3
            ),
            (1, 1, 1, 1),
        )
    M, K = (X[1:, 1:] for X in beam(12, clamped=False))
    B, C, weights = on_beam(25, (23, 23, 5, 23))
    with pytest.warns(sac.AccuracyWarning, match="0 were taken.*rigid_modes"):
        found = sac.lqg_cost(sac.mechss(M, None, K - 0.3 * M, B, C, damping_ratio=0.01), weights)
    assert_allclose(found, modal_cost(M, K - 0.3 * M, B, C, weights), rtol=1e-4)


@pytest.mark.parametrize("kind", ["seal", "gyroscopic", "follower"])
def test_what_is_not_symmetric_is_kept(kind, never_whole):
    M, K = (la.block_diag(*[X.toarray()] * 2) for X in springs(45))
    skew = np.outer(unit(90, 30), unit(90, 75)) - np.outer(unit(90, 75), unit(90, 30))
    damping = 2e-3 * K + (kind == "gyroscopic") * 0.5 * skew
    K = (
        K
        + {
            "seal": 0.3 * skew,
            "gyroscopic": 0,
            "follower": 2 * np.outer(unit(90, 44), unit(90, 43)),
        }[kind]
    )
    B, G = unit(90, 20, 65), unit(90, 40)
    weights = sac.LQGWeights(1, 1e-2, 1, 1e-3, G=G, Cz=G.T)
    choice = sac.lqg_select(sac.mechss(M, damping, K, B, B.T), weights)
    lifted = dataclasses.replace(weights, G=np.vstack([0 * G, G]), Cz=np.hstack([G.T, 0 * G.T]))
    twin, same = explicit(
        *first_order(M, damping, K), np.vstack([0 * B, B]), np.hstack([B.T, 0 * B.T]), lifted
    )
    assert_allclose(choice.lqg_cost, scipy_cost(twin.A, twin.B, twin.C, same), rtol=1e-3)
    assert_allclose(true_cost(twin, choice.controller, same), choice.lqg_cost, rtol=3e-3)


def test_one_triangle_is_named():
    (E, A), (M, K) = bar(9), springs(9)
    with pytest.warns(UserWarning, match="A and E are both upper.*triangle"):
        sac.sparss(sp.triu(A), E=sp.triu(E))
    sac.sparss(sp.tril(A))  # a cascade
    with pytest.raises(ValueError, match=r"K is not symmetric.*triangle"):
        sac.mechss(M, 0, sp.tril(K))
    with pytest.warns(UserWarning, match="damping is upper"):
        sac.mechss(M, sp.triu(K), K)


@pytest.mark.parametrize(
    "block", [[[3e4]], [[0.0]], [[50, 2e4], [-2e4, 50]], np.diag([7.0, 7, 7])], ids=str
)
def test_unstable_modes_that_nothing_meets_are_found_at_any_rate(block, never_whole):
    (E, A, B, C), weights = thermal(200)
    k = len(block)
    E, A = sp.block_diag([E, np.eye(k)]), sp.block_diag([A, np.array(block)])
    weights = dataclasses.replace(
        weights, G=np.pad(weights.G, ((0, k), (0, 0))), Cz=np.pad(weights.Cz, ((0, 0), (0, k)))
    )
    B, C = la.block_diag(B, np.eye(k)[:, 1:]), la.block_diag(C, np.eye(k))
    B[-1, -1] *= k > 2
    with pytest.raises(ValueError, match=r"the mode at (3e\+04|0|50 \+/- 2e\+04j|7),"):
        sac.lqg_cost(sac.sparss(A, B, C, E=E), weights)


def test_a_fast_buckling_mode_is_found(never_whole):
    M, K = springs(n := 300)
    M, K = sp.block_diag([M, np.eye(2)]), sp.block_diag([K, np.diag([-1e6, -0.1])])
    weights = sac.LQGWeights(1, 1e-4, 1, 1e-5, G=unit(n + 2, 90), Cz=unit(n + 2, 200).T)
    B = unit(n + 2, 100, n + 1)
    with pytest.raises(sac.NotStabilizableError, match="mode at 980"):
        sac.lqg_cost(sac.mechss(M, None, K, B, B.T, damping_ratio=0.02), weights)


@pytest.mark.parametrize("gain", [1.0, 1.05])
def test_a_stable_cascade_is_not_called_unstable(gain, never_whole):
    rates = 10 ** np.random.default_rng(1).uniform(-2, 2, 160)
    A = sp.diags_array([-rates, gain * rates[:-1]], offsets=[0, -1])
    weights = sac.LQGWeights(1, 1, 1, 1, G=unit(160, 0), Cz=unit(160, 6).T)
    found = sac.lqg_cost(sac.sparss(A, unit(160, 1), unit(160, 4).T), weights)
    head = dataclasses.replace(weights, G=unit(7, 0), Cz=unit(7, 6).T)
    assert_allclose(found, scipy_cost(A.toarray()[:7, :7], unit(7, 1), unit(7, 4).T, head), 1e-3)


@pytest.mark.parametrize("elements", [10, 35])
@pytest.mark.parametrize("scale", [1, 1e-12, "stiffness"])
def test_a_structure_in_first_order_form(elements, scale):
    M, K = (X.toarray() for X in beam(elements))
    damping, zero, tip = M + 1e-4 * K, 0 * M, unit(len(M), -2)
    X = K if scale == "stiffness" else scale * np.eye(len(M))
    force, reading = np.vstack([0 * tip, tip]), np.vstack([tip, 0 * tip]).T
    A, E = np.block([[zero, X], [-K, zero]]), np.block([[X, zero], [damping, M]])
    weights = sac.LQGWeights(1, 1e-6, 1, 1e-8, G=force, Cz=reading)
    second = dataclasses.replace(weights, G=tip, Cz=tip.T)
    expected = sac.lqg_cost(sac.mechss(M, damping, K, tip, tip.T), second)
    assert_allclose(sac.lqg_cost(sac.sparss(A, force, reading, E=E), weights), expected, 1e-3)


@pytest.mark.parametrize("form", ["companion", "scaled", "velocity first"])
def test_a_structure_in_first_order_form_is_projected_in_its_energy(form, never_whole):
    (M, K), tip, load = beam(40), unit(80, -2), unit(80, 30)
    damping, X = M + 1e-3 * K, (1e-14 if form == "scaled" else 1) * sp.eye_array(80)
    weights = sac.LQGWeights(1, 1e-6, 1, 1e-8, G=load, Cz=tip.T)
    A, E = sp.block_array([[None, X], [-K, -damping]]).toarray(), sp.block_diag([X, M]).toarray()
    order = np.roll(np.arange(160), 80 * (form == "velocity first"))
    into, out = np.eye(160, 80, -80)[order], np.eye(80, 160)[:, order]
    plant = sac.sparss(A[order][:, order], into @ tip, tip.T @ out, E=E[order][:, order])
    found = sac.lqg_cost(plant, dataclasses.replace(weights, G=into @ load, Cz=tip.T @ out))
    ratios = (1 + 1e-3 * (squares := la.eigvalsh(K.toarray(), M.toarray()))) / 2 / np.sqrt(squares)
    assert_allclose(found, modal_cost(M, K, tip, tip.T, weights, ratios), rtol=5e-4)


def test_devices_at_the_loads_and_outputs_get_a_verified_controller(never_whole):
    (M, K), B = springs(200), points(200, 0.3, 1)
    weights = sac.LQGWeights(1, 1e-2, 1, 1e-4, G=B, Cz=B.T)
    assert sac.lqg_select(sac.mechss(M, 1e-2 * K, K, B, B.T), weights).accuracy < 1e-3


def test_an_accelerometer_written_out_by_hand(monkeypatch):
    monkeypatch.setattr(space, "EXACT_UP_TO", 100)
    M, K = (X.toarray() for X in beam(70))
    damping, B, G = 0.1 * M + 1e-5 * K, unit(140, 76), unit(140, 40)
    reads = la.solve(M, unit(140, 68)).T
    plant = sac.mechss(M, damping, K, B, -reads @ K, -reads @ damping, reads @ B)
    weights = sac.LQGWeights(1, 1e-5, 1, 1e-3, G=G, Cz=unit(140, 138).T)
    choice = sac.lqg_select(plant, weights)
    assert ct.feedback(*choice, sign=1).poles().real.max() < 0
    priced = sac.lqg_cost(plant, weights, controller=choice.controller)
    assert_allclose(priced, choice.lqg_cost, rtol=3e-3)


@pytest.mark.parametrize("size", ["small", "large"])
def test_each_mode_has_its_own_damping(size, never_whole, monkeypatch):
    M, K = springs(n := 90)
    B, ratios = points(n, 0.4), [0.05, 0.002, 0.1, 0.02]
    weights = sac.LQGWeights(1, 1e-1, 1, 1e-2, G=points(n, 0.3), Cz=points(n, 1).T)
    expected = modal_cost(M, K, B, B.T, weights, ratios + [0.02] * 86)
    monkeypatch.setattr("control_sac.projection.ritz.MAX_ALL_MODES", 10 if size == "large" else 99)
    found = sac.lqg_cost(sac.mechss(M, None, K, B, B.T, damping_ratio=ratios), weights)
    assert_allclose(found, expected, rtol=5e-4)


def test_matlabs_empty_matrices_are_defaults():
    K, ones, none, zero = np.diag([1.0, 4]), (1, 1, 1, 1), np.zeros((0, 0)), np.zeros((1, 1))
    expected = sac.lqg_cost(sac.mechss(np.eye(2), 0 * K, K, [1, 1], [1, 1]), ones)
    assert sac.lqg_cost(sac.mechss(none, zero, K, [1, 1], [1, 1], zero, none), ones) == expected
    assert sac.lqg_cost(sac.mechss([], [], K, [1, 1], [1, 1], [], [], dt=zero), ones) == expected
    found = sac.lqg_cost(sac.sparss(-K, [1, 1], [1, 1], none, none), ones)
    assert_allclose(found, sac.lqg_cost(ct.ss(-K, [[1], [1]], [[1, 1]], 0), ones))
    with pytest.raises(ValueError, match="takes no dt"):
        sac.sparss(K, dt=-np.ones((1, 1)))


def test_all_of_pymors_linear_models():
    iosys = pytest.importorskip("pymor.models.iosys")
    J, R, B, ones = np.array([[0.0, 1], [-1, 0]]), np.diag([0, 0.5]), unit(2, 1), (1, 1, 1, 1)
    Q = np.diag([2.0, 3])
    found = sac.lqg_cost(iosys.PHLTIModel.from_matrices(J, R, B, Q=Q), ones)
    assert_allclose(found, sac.lqg_cost(ct.ss((J - R) @ Q, B, B.T @ Q, 0), ones))
    found = sac.lqg_cost(iosys.LTIModel.from_matrices(J - R, B, B.T, sampling_time=0.1), ones)
    assert_allclose(found, sac.lqg_cost(ct.ss(J - R, B, B.T, 0, 0.1), ones))
    lti = iosys.LTIModel.from_matrices(J - R, B, B.T)
    with pytest.raises(TypeError, match=r"LinearDelayModel.*Pade"):
        sac.lqg_cost(iosys.LinearDelayModel(lti.A, (lti.A,), (1.0,), lti.B, lti.C), ones)


def test_an_unstable_loop_is_infinite_and_a_stable_one_is_not(never_whole):
    M, K = springs(n := 200)
    B = points(n, 0.5)
    weights = sac.LQGWeights(1, 1e-2, 1, 1e-6, G=points(n, 0.3), Cz=points(n, 1).T)
    plant = sac.mechss(M, 1e-3 * K, K, B, None, B.T)
    assert sac.lqg_cost(plant, weights, controller=ct.tf(100, [1, 100])) == np.inf
    assert sac.lqg_cost(plant, weights, controller=ct.tf(-100, [1, 100])) < np.inf


def test_a_load_that_misses_the_output_costs_nothing_and_settles(never_whole):
    E, A = (sp.block_diag([X] * 2) for X in bar(100))
    weights, nodes = (
        sac.LQGWeights(1, 1e-3, 1, 1e-4, G=unit(200, 40), Cz=unit(200, 140).T),
        unit(200, 50, 150),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        choice = sac.lqg_select(sac.sparss(A, nodes, nodes.T, E=E), weights)
    assert abs(choice.lqg_cost) < 1e-14
