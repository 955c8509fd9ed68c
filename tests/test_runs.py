"""Limits, callbacks, interruptions, and several starts on any backend."""

import itertools
import time
import warnings

import control as ct
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import FORBIDDEN_B, PATTERNS, REACTOR, START, WEIGHTS, chain, loop_cost, rod

import control_sac as sac
from control_sac.optimize import multistart
from control_sac.optimize.settings import Settings

METHODS = pytest.mark.parametrize("method", ["auto", "admm"])
ROUGH = {"rho": 0.2, "eps_primal": 1e-3, "eps_dual": 1e-3}


def structured(method, **arguments):
    options = ROUGH if method == "admm" else None
    return sac.lqg_configure(
        REACTOR,
        WEIGHTS,
        "structured",
        **START,
        **PATTERNS,
        method=method,
        options=options,
        **arguments,
    )


def check_usable(design, status):
    assert (design.status, design.converged) == (status, False)
    assert not design.B[FORBIDDEN_B].any()
    assert_allclose(design.lqg_cost, loop_cost(*design, design.weights))


@METHODS
@pytest.mark.parametrize("limit", [0, 2])
def test_max_iter_returns_a_usable_design_and_warns_at_the_call(method, limit):
    with pytest.warns(sac.ConvergenceWarning, match="max_iter") as caught:
        design = structured(method, max_iter=limit)
    check_usable(design, "max_iter")
    assert design.n_iter == limit
    assert caught[0].filename == __file__


@METHODS
def test_max_time_is_checked_before_every_evaluation(method, monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(time, "time", lambda: next(clock))
    with pytest.warns(sac.ConvergenceWarning, match="max_time"):
        design = structured(method, max_time=5)
    check_usable(design, "max_time")
    assert design.n_evaluations <= 8


def test_no_time_at_all_still_gives_the_start():
    with pytest.warns(sac.ConvergenceWarning):
        design = sac.lqg_configure(chain(2, 0.01), WEIGHTS, max_time=0, n_starts=3)
    assert (design.status, design.n_iter) == ("max_time", 0)


def test_a_tolerance_below_rounding_stalls():
    with pytest.warns(sac.ConvergenceWarning, match="stalled"):
        check_usable(structured("auto", tol=1e-300), "stalled")


@METHODS
def test_callback_sees_each_iteration_and_can_stop(method):
    states = []

    def watch(state):
        states.append(state)
        if state.iteration == 2:
            raise StopIteration

    design = structured(method, callback=watch, n_starts=3, n_jobs=2)
    check_usable(design, "stopped")
    assert [state.iteration for state in states] == [1, 2]
    assert_array_equal(states[-1].C, design.C)
    assert (states[-1].total_cost, states[-1].residual) == (
        design.total_cost,
        design.optimality.residual,
    )


@pytest.mark.parametrize("n_starts", [1, 2])
def test_an_error_in_the_callback_is_raised(n_starts):
    with pytest.raises(ZeroDivisionError):
        structured("auto", callback=lambda state: 1 / 0, n_starts=n_starts)


@METHODS
@pytest.mark.parametrize("n_starts", [1, 2])
def test_ctrl_c_carries_the_work_so_far(method, n_starts):
    def press(state):
        if state.iteration == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        structured(method, callback=press, n_starts=n_starts)
    assert type(caught.value) is KeyboardInterrupt
    check_usable(caught.value.design, "stopped")
    assert caught.value.design.n_iter == 2


def test_progress_shows_only_when_asked_or_in_a_terminal(capsys):
    sac.lqg_configure(REACTOR, WEIGHTS, **START)
    assert capsys.readouterr().err == ""
    sac.lqg_configure(
        rod(110, 0.2),
        WEIGHTS,
        n_actuators=1,
        n_sensors=1,
        tol=10,
        progress=True,
        B0=np.ones(110),
        C0=np.ones(110),
    )
    shown = capsys.readouterr().err
    assert shown.index("Schur form") < shown.index("open loop") < shown.index("designing")


def test_the_seed_decides_the_result():
    def B(rng):
        return sac.lqg_configure(REACTOR, WEIGHTS, "structured", rng=rng).B

    assert_array_equal(B(3), B(3))
    assert_array_equal(B(3), B(np.random.default_rng(3)))
    assert not np.array_equal(B(3), B(4))


def test_more_starts_improve_on_a_given_one(low_rank_design):
    design = sac.lqg_configure(REACTOR, WEIGHTS, "low_rank", **START, n_starts=2)
    assert design.total_cost < low_rank_design.total_cost - 3e-4
    assert design.n_evaluations > low_rank_design.n_evaluations + design.n_iter


def test_one_failed_start_does_not_lose_the_others(monkeypatch, sparse_design):
    real = multistart.prepare

    def flaky(job, index, *rest):
        if index == 1:
            raise FloatingPointError("unlucky")
        return real(job, index, *rest)

    monkeypatch.setattr(multistart, "prepare", flaky)
    with pytest.warns(UserWarning, match="1 of 3 starts failed.*unlucky"):
        design = sac.lqg_configure(REACTOR, WEIGHTS, n_starts=3)
    assert design.total_cost == pytest.approx(sparse_design.total_cost)


def fingerprints(**arguments):
    """The results of each kind of parallel job."""
    design = sac.lqg_configure(REACTOR, WEIGHTS, "low_rank", n_starts=3, **arguments)
    curve = sac.lqg_tradeoff(REACTOR, WEIGHTS, gammas=np.logspace(-3, -1, 9), **arguments)
    plant = ct.ss(chain(4, 0.01), np.eye(8), np.eye(8), 0)
    choice = sac.lqg_select(
        plant,
        WEIGHTS,
        n_actuators=4,
        n_sensors=4,
        prices=dict.fromkeys(plant.input_labels + plant.output_labels, 1),
        budget=6,
        **arguments,
    )
    return [
        (result.B.tolist(), result.lqg_cost) for result in (design, *curve, choice)
    ], design.n_evaluations


@pytest.fixture(scope="module")
def serial():
    return fingerprints()


def test_results_do_not_depend_on_n_jobs(serial):
    assert fingerprints(n_jobs=2) == serial


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with (
            distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                host="127.0.0.1",
                scheduler_port=0,
                dashboard_address=None,
            ) as workers,
            distributed.Client(workers) as client,
        ):
            yield client


def test_a_dask_cluster_gives_the_serial_result(cluster, serial):
    from distributed import get_task_stream

    with get_task_stream(cluster) as stream, joblib.parallel_config(backend="dask"):
        assert fingerprints() == serial
    assert len(stream.data) >= 3


def test_an_error_in_a_worker_arrives_as_itself(cluster):
    class Brittle:
        """Fails once it has been sent somewhere."""

        sent = False

        def __setstate__(self, state):
            self.sent = True

        def __getstate__(self):
            return {"sent": True}

        def value(self, M):
            if self.sent:
                raise LookupError("raised in a worker")
            return np.abs(M).sum()

        def prox(self, M, step):
            return np.sign(M) * np.maximum(np.abs(M) - step, 0)

    with joblib.parallel_config(backend="dask"):
        with pytest.raises(LookupError, match="raised in a worker"):
            sac.lqg_configure(REACTOR, WEIGHTS, Brittle(), n_starts=2)
        with pytest.raises(sac.NotStabilizableError, match="at least 2 actuators"):
            sac.lqg_tradeoff(np.eye(2), WEIGHTS, gammas=[1, 2], n_actuators=1)


def test_max_iter_is_only_ever_the_users_limit_and_replaces_the_internal_ones(monkeypatch):
    monkeypatch.setattr(Settings, "max_steps", 1)
    for method in ("auto", "admm"):
        with pytest.warns(sac.ConvergenceWarning, match="stalled.*start=design"):
            assert structured(method).status == "stalled"
        with pytest.warns(sac.ConvergenceWarning, match="Raise max_iter"):
            assert structured(method, max_iter=3).n_iter == 3
    assert structured("auto", max_iter=10**30).converged


@pytest.mark.parametrize("stage", ["read_members", "set_up"])
def test_ctrl_c_during_the_set_up_carries_the_documented_attribute(stage, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    for module in ("configure", "tradeoff"):
        monkeypatch.setattr(f"control_sac.{module}.{stage}", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        sac.lqg_configure(REACTOR, WEIGHTS)
    assert caught.value.design is None
    with pytest.raises(KeyboardInterrupt) as caught:
        sac.lqg_tradeoff(REACTOR, WEIGHTS)
    assert len(caught.value.tradeoff) == 0
