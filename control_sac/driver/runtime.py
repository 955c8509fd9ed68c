"""The process-wide settings that a computation changes while it runs: BLAS threads and warnings.

Calls may overlap in threads, so none saves and restores a global. Each adds its own warning filter,
which holds only in its thread, and takes it out again; and BLAS's limit is counted.
"""

import math
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning
from threadpoolctl import ThreadpoolController

from ..linalg.slicot import SlycotWarning

# NumPy, SciPy and Slycot each ship an OpenBLAS. On smaller matrices their pools only fight.
THREADED_FROM = 600


@cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes 20 ms, longer than a small design."""
    return ThreadpoolController().select(user_api="blas")


class _ThreadLimit:
    """Holds BLAS to one thread for as long as anyone asks.

    From threadpoolctl 3.8, the thread that sets OpenBLAS's limit owns it until that thread leaves
    a `with` or ends, and no other can restore it. So whoever set the limit also lifts it. If other
    calls are still running, it is set again from a thread that ends, which leaves it unowned.
    """

    def __init__(self) -> None:
        self._lock, self._holds = threading.Lock(), Counter[int]()
        self._limiter: Any = None
        self._setter: int | None = None

    def add(self, holds: int) -> None:
        thread = threading.get_ident()
        with self._lock:
            was_held = bool(self._holds)
            self._holds[thread] += holds
            self._holds = +self._holds  # without the threads that hold nothing
            if self._holds and not was_held:
                self._setter = thread
                self._set()
            elif not self._holds:
                self._lift()
            elif thread == self._setter and thread not in self._holds:
                self._lift()
                self._setter, helper = None, threading.Thread(target=self._set)
                helper.start()
                helper.join()

    def _set(self) -> None:
        # If there is nothing to change, restoring later could only undo the user's own change.
        if any(library.num_threads != 1 for library in _blas().lib_controllers):
            self._limiter = _blas().limit(limits=1)

    def _lift(self) -> None:
        limiter, self._limiter = self._limiter, None
        with limiter or nullcontext():  # leaving it restores the limits, and ends the ownership
            pass


_LIMIT = _ThreadLimit()


class ThreadFilter:
    """A warning filter's message pattern, which matches any message in the thread that made it."""

    def __init__(self) -> None:
        self._thread: int | None = threading.get_ident()
        self._entries = [("ignore", self, kind, None, 0) for kind in (SlycotWarning, LinAlgWarning)]

    def match(self, message: str) -> bool:
        return self._thread == threading.get_ident()

    def install(self) -> None:
        self._thread, self._filters = threading.get_ident(), warnings.filters
        self._filters[:0] = self._entries  # type: ignore[index]

    def remove(self) -> None:
        self._thread = None  # another thread's catch_warnings may hold a copy of the list
        for entry in self._entries:
            with suppress(ValueError):
                self._filters.remove(entry)  # type: ignore[attr-defined]


class _Settings:
    """What one thread's outermost call has changed, and the user's own NumPy error settings."""

    def __init__(self) -> None:
        self.errors, self.filter, self.holds = np.geterr(), ThreadFilter(), 0
        self.thread = threading.get_ident()


_SETTINGS: ContextVar[_Settings | None] = ContextVar("settings", default=None)


@contextmanager
def _current(settings: _Settings | None) -> Iterator[None]:
    token = _SETTINGS.set(settings)
    try:
        yield
    finally:
        _SETTINGS.reset(token)


@contextmanager
def numerics(n_states: int = 0) -> Iterator[Callable[[int], None]]:
    """Choose BLAS threads for the size, and mute the noise that failed trial steps make.

    Accuracy is judged by residuals and Newton corrections, not by the libraries' warnings. It
    gives a function that chooses the threads again, for a size that is only known later.
    """
    settings, holds = _SETTINGS.get(), 0

    def resize(n_states: float) -> None:
        nonlocal holds
        assert settings is not None
        if change := int(n_states < THREADED_FROM) - holds:
            _LIMIT.add(change)
            holds, settings.holds = holds + change, settings.holds + change

    with ExitStack() as stack:
        if settings is None or settings.thread != threading.get_ident():
            stack.enter_context(_current(settings := _Settings()))
            stack.enter_context(np.errstate(all="ignore"))
            settings.filter.install()
            stack.callback(settings.filter.remove)
        resize(n_states)
        stack.callback(resize, math.inf)
        yield resize


@contextmanager
def users_settings() -> Iterator[None]:
    """Restore the user's own settings for a while, to run their callback."""
    settings = _SETTINGS.get()
    assert settings is not None
    settings.filter.remove()
    _LIMIT.add(-settings.holds)
    try:
        with _current(None), np.errstate(**settings.errors):
            yield
    finally:
        _LIMIT.add(settings.holds)
        settings.filter.install()
