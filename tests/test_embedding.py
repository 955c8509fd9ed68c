"""Living in someone else's program: its settings, its threads, its workers and its stderr."""

import io
import itertools
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partialmethod

import control as ct
import joblib
import numpy as np
import pytest
from pages import ROOT
from scipy.linalg import LinAlgWarning
from threadpoolctl import ThreadpoolController
from truth import WEIGHTS

import control_sac as sac

A = [[0.5, 1], [0.3, -0.8]]
START = {"B0": [1, 1], "C0": [1, 1]}
PATIENCE = 60  # seconds, after which a deadlock fails its test
BACKENDS = pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


@pytest.fixture
def settings():
    """Reads the process's settings, which for this test are not those that a call wants."""
    blas = ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2), np.errstate(over="raise", under="ignore"):
        yield lambda: (
            list(warnings.filters),
            np.geterr(),
            [library["num_threads"] for library in blas.info()],
        )


def watched(action):
    """The l1 norm as a user's own cost, which calls `action` on each matrix that it prices."""

    class Watched:
        def value(self, M):
            action(M)
            return np.abs(M).sum()

        def prox(self, M, step):
            return M - np.clip(M, -step, step)

    return Watched(), "sparse"


@pytest.mark.filterwarnings("error:the user's own")
def test_overlapping_calls_leave_the_settings_as_they_were(settings):
    before, inside, leave = settings(), threading.Semaphore(0), [threading.Event() for _ in "ab"]

    def design(may_leave):
        def wait(M):
            if not may_leave.is_set():
                inside.release()
                assert may_leave.wait(PATIENCE)

        errors = np.geterr()
        sac.lqg_configure(A, WEIGHTS, watched(wait), **START)
        return np.geterr() == errors

    with ThreadPoolExecutor(2) as pool:
        try:
            calls = []
            for event in leave:
                calls.append(pool.submit(design, event))
                assert inside.acquire(timeout=PATIENCE)
            with pytest.raises(LinAlgWarning):  # this thread is not muted
                warnings.warn("the user's own", LinAlgWarning, stacklevel=1)
            # The first in is the first out, which defeats saving and restoring.
            for event, call in zip(leave, calls):
                event.set()
                assert call.result(PATIENCE)
        finally:
            for event in leave:
                event.set()
    assert settings() == before


@pytest.mark.parametrize("n_starts", [1, 2])
def test_a_callback_runs_under_the_users_settings_and_may_call_back_in(settings, n_starts):
    before, seen = settings(), []

    def look(state):
        if state.iteration == 1:
            sac.lqg_configure(1, WEIGHTS, B0=1, C0=1)
        seen.append(settings())

    sac.lqg_configure(A, WEIGHTS, **START, callback=look, n_starts=n_starts)
    assert len(seen) > 1
    assert all(own == before for own in seen)


def test_an_error_gives_the_settings_back(settings):
    before = settings()
    with pytest.raises(FloatingPointError):
        sac.lqg_configure(A, WEIGHTS, callback=lambda state: np.float64(1e300) ** 2)
    assert settings() == before


def in_workers(backend, action):
    """Two descents, with `action` called only from outside this thread."""
    home = os.getpid(), threading.get_ident()
    scenario = watched(lambda M: (os.getpid(), threading.get_ident()) == home or action())
    with joblib.parallel_config(backend=backend):
        return sac.lqg_tradeoff(A, WEIGHTS, scenario, gammas=[0.01, 0.1], **START, n_jobs=2)


@BACKENDS
def test_a_warning_comes_back_from_a_worker_with_the_serial_result(backend):
    class Worn(UserWarning):
        pass

    with pytest.warns(Worn, match="bearing"):
        curve = in_workers(backend, lambda: warnings.warn("bearing", Worn, stacklevel=1))
    serial = sac.lqg_tradeoff(A, WEIGHTS, watched(len), gammas=[0.01, 0.1], **START)
    assert [design.B.tolist() for design in curve] == [design.B.tolist() for design in serial]


@BACKENDS
def test_an_exception_that_pickle_cannot_rebuild_comes_back_as_itself(backend, recwarn):
    class OutOfStock(Exception):
        def __init__(self, part, *, count):
            super().__init__(f"only {count} of {part}")
            self.count, self.lock = count, threading.Lock()

    def fail():
        raise OutOfStock("valve", count=3)

    with pytest.raises(OutOfStock, match=r"^only 3 of valve$") as caught:
        in_workers(backend, fail)
    assert caught.value.count == 3
    assert not [w for w in recwarn if w.category is UserWarning]  # such as joblib's, on tasks left


@BACKENDS
def test_workers_obey_the_callers_filters(backend):
    def checked():
        try:
            warnings.warn("bearing", FutureWarning, stacklevel=1)
        except FutureWarning:
            raise LookupError("an error here too") from None

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "bearing")
        with pytest.raises(LookupError, match="an error here too"):
            in_workers(backend, checked)


@pytest.mark.filterwarnings("ignore::control_sac.ConvergenceWarning")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_max_time_ends_any_number_of_starts(n_jobs, monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(time, "time", lambda: next(clock))
    with joblib.parallel_config(backend="threading"):
        design = sac.lqg_configure(
            A, WEIGHTS, **START, n_starts=10**15, max_time=300, n_jobs=n_jobs
        )
    assert design.converged or n_jobs > 1  # threads race for this clock's ticks
    assert design.n_evaluations < 400


def test_progress_obeys_tqdm_disable(monkeypatch, capsys):
    from tqdm.auto import tqdm

    # tqdm reads TQDM_DISABLE once, on import, and makes it this default.
    monkeypatch.setattr(tqdm, "__init__", partialmethod(tqdm.__init__, disable=True))
    assert sac.lqg_configure(A, WEIGHTS, **START, progress=True).converged
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("progress", [None, True])
def test_progress_copes_with_any_stderr(progress, monkeypatch):
    class Logger:
        text = ""

        def write(self, text):
            self.text += text

    closed, logger = io.StringIO(), Logger()
    closed.close()
    for stream in (None, closed, logger):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            assert sac.lqg_configure(A, WEIGHTS, **START, progress=progress).converged
    assert ("designing" in logger.text) == bool(progress)


OVERLAP = """
import sys, threading, contextlib, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from control_sac.driver.runtime import numerics

blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
def threads():
    return max(library["num_threads"] for library in blas.info())
with ThreadPoolExecutor(1) as pool:
    pool.submit(lambda: blas.limit(limits=2)).result()
for users_own in (False, True):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        outer, one, other = (contextlib.ExitStack() for _ in range(3))
        if users_own:
            first.submit(lambda: outer.enter_context(blas.limit(limits=2))).result()
        first.submit(one.enter_context, numerics()).result()
        second.submit(other.enter_context, numerics()).result()
        first.submit(one.close).result()
        assert users_own or threads() == 1
        second.submit(other.close).result()
        assert threads() == 2
        first.submit(outer.close).result()
"""


def test_blas_gets_its_threads_back_when_the_thread_that_limited_it_ends_its_call_first():
    """In a process of its own, since this one's main thread owns OpenBLAS's limit."""
    subprocess.run([sys.executable, "-c", OVERLAP], check=True, cwd=ROOT, timeout=PATIENCE)


def test_nothing_depends_on_the_defaults_of_python_control():
    # The last state is one that python-control can be told to remove as useless.
    matrices = np.diag([0.5, -1, 0]), [[1], [1], [0]], [[1, 1, 0]], 0
    names = {"inputs": ["a", "b"], "outputs": ["p", "q"]}
    first = ct.ss(A, np.eye(2), np.eye(2), 0, **names)
    second = ct.ss(A, np.eye(2), np.eye(2), 0, **{k: v[::-1] for k, v in names.items()})
    lag = ct.tf(-3, [0.1, 1])

    def results():
        design = sac.lqg_configure(A, WEIGHTS, **START)
        noise = sac.noise_response(design, np.arange(4.0), rng=0)
        servo = sac.matlab.lqg((A, [1, 0], [1, 0], 0), np.eye(3), np.eye(3), 1)
        other = sac.lqg_controller([first, second], WEIGHTS)["plant 1"]
        with pytest.raises(sac.NotStabilizableError):
            sac.matlab.lqg(matrices, np.eye(4), np.eye(4))
        price = sac.lqg_cost(design.plant, WEIGHTS, controller=lag)
        return repr(design), noise.y.tolist(), price, [(K.dt, K.A.tolist()) for K in (servo, other)]

    expected = results()
    with ct.config.defaults(
        {
            "control.default_dt": True,
            "control.squeeze_frequency_response": True,
            "control.squeeze_time_response": True,
            "statesp.remove_useless_states": True,
            "forced_response.return_x": True,
        }
    ):
        assert results() == expected
