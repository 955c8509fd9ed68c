"""Independent tasks on joblib's current backend, with results that do not depend on it."""

import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import chain, islice
from typing import Any, TypeVar

import joblib

from .pickling import pack, unpack
from .runtime import ThreadFilter, numerics

T = TypeVar("T")
BATCH = 16  # tasks sent at a time to a backend that cannot stream its results
_CATCHING = threading.Lock()  # catch_warnings is not thread-safe, and a Dask worker has threads


def is_parallel(n_jobs: int | None) -> bool:
    """Whether tasks would leave this thread. Under a Dask backend they do for any n_jobs."""
    return n_jobs is not None and (_on_cluster() or joblib.effective_n_jobs(n_jobs) != 1)


def run_all(
    function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[T]:
    """The function's result on each tuple of arguments, in order. n_jobs=None stays here."""
    tasks = iter(tasks)
    first = list(islice(tasks, 2 if is_parallel(n_jobs) else 0))
    tasks = chain(first, tasks)
    if len(first) < 2:
        return (_run(function, task) for task in tasks)
    if getattr(_backend(), "uses_threads", False):
        return _dispatch(_run, ((function, task) for task in tasks), n_jobs)
    filters = [entry for entry in warnings.filters if not isinstance(entry[1], ThreadFilter)]
    pickled = ((pack((function, task, filters)),) for task in tasks)
    return map(_receive, _dispatch(_run_in_worker, pickled, n_jobs))


def _backend() -> Any:
    return joblib.parallel.get_active_backend()[0]


def _on_cluster() -> bool:
    return type(_backend()).__name__ == "DaskDistributedBackend"


def _dispatch(
    function: Callable[..., T], tasks: Iterator[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[T]:
    calls = (joblib.delayed(function)(*task) for task in tasks)
    n_jobs = -1 if _on_cluster() else n_jobs
    if _backend().supports_return_generator:
        results = joblib.Parallel(n_jobs, return_as="generator")(calls)
        try:
            for result in results:  # noqa: UP028 (`yield from` would close it)
                yield result
        except GeneratorExit:
            # Closing joblib's generator warns of unused tasks. An error cancels them quietly.
            with suppress(CancelledError):
                results.throw(CancelledError())
            raise
    else:
        with joblib.Parallel(n_jobs) as parallel:
            while batch := list(islice(calls, BATCH)):
                yield from parallel(batch)


def _run(function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    # BLAS rounds differently on more threads, and workers have fewer than their parent.
    with numerics():
        return function(*arguments)


def _run_in_worker(pickled: bytes) -> bytes:
    """One task in another process, under the caller's warning filters. See `_receive`."""
    function, arguments, filters = unpack(pickled)
    result, failure = None, None
    with _CATCHING, warnings.catch_warnings(record=True) as caught:
        warnings.filters[:] = filters  # type: ignore[index]
        try:
            result = _run(function, arguments)
        except Exception as error:
            failure = error, traceback.format_exc()
    shown = {(str(w.message), w.category, w.filename, w.lineno): w.message for w in caught}
    return pack((result, failure, [(message, *key[1:]) for key, message in shown.items()]))


def _receive(pickled: bytes) -> Any:
    """A task's result, after its warnings and its exception have been raised here."""
    result, failure, shown = unpack(pickled)
    for warning in shown:
        warnings.warn_explicit(*warning)
    if failure is not None:
        raise failure[0] from RuntimeError(f"In a worker:\n{failure[1]}")
    return result
