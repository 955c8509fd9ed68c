"""How much memory this process may still take."""

import contextlib
from pathlib import Path

import psutil

# A container's limit, under the second and the first version of Linux's control groups.
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def available() -> int:
    """Bytes: the least that the machine, a container and `ulimit -v` leave."""
    process = psutil.Process()
    used, room = process.memory_info(), [psutil.virtual_memory().available]
    for path in _LIMITS:
        with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
            room.append(int(Path(path).read_text()) - used.rss)
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(limit - used.vms)
    return max(min(room), 0)


def exhausted(rows: int, needed: int | None = None) -> MemoryError:
    """The error for a factorization that does not fit."""
    size = "more memory than" if needed is None else f"{needed / 2**30:.3g} GiB, more than"
    return MemoryError(
        f"Factoring the plant's matrix of {rows:,} rows needs {size} the "
        f"{available() / 2**30:.3g} GiB that are free. Coarsen the mesh, lower n_jobs, or use a "
        "machine with more memory."
    )
