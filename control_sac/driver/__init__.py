"""Internal: the time limit, progress bar, workers and process-wide settings of one call."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import joblib

from . import workers
from .progress import Progress

T = TypeVar("T")


class Stop(Exception):
    """Unwinds a search before its end. Its argument is the status to report."""

    @property
    def status(self) -> str:
        return self.args[0]


@dataclass(frozen=True)
class Driver:
    """What a search may spend, and whom it tells. The default has no limit, workers or bar."""

    deadline: float = math.inf  # by time.time(), which worker processes share
    n_jobs: int | None = None  # None keeps every task in this process, even on a cluster
    progress: Progress = field(default_factory=Progress)

    @property
    def is_late(self) -> bool:
        return time.time() > self.deadline

    @property
    def is_parallel(self) -> bool:
        return workers.is_parallel(self.n_jobs)

    @property
    def threads(self) -> int:
        """How many threads of this process may work at once."""
        return min(joblib.effective_n_jobs(self.n_jobs or 1), joblib.cpu_count())

    def check_time(self) -> None:
        """Stop if the deadline has passed."""
        if self.is_late:
            raise Stop("max_time")

    @contextmanager
    def showing(self, wanted: bool | None, unit: str, n_states: int) -> Iterator["Driver"]:
        """The same driver with a progress bar, which is closed afterwards."""
        with Progress(wanted, unit, n_states) as progress:
            yield replace(self, progress=progress)

    def serial(self) -> "Driver":
        """The same driver without workers, for tasks that are too small to send."""
        return replace(self, n_jobs=None)

    def for_task(self) -> "Driver":
        """What a task takes along to a worker: the deadline alone."""
        return Driver(self.deadline)

    def map(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """The function's result on each tuple of arguments, in order, as they are asked for."""
        return workers.run_all(function, tasks, self.n_jobs)
