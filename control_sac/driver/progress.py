"""A progress bar that costs nothing when it is off."""

import sys
from typing import Any

from ..linalg.work import LARGE_ORDER


class Progress:
    """A tqdm bar: always, never, or (None) after a second in a terminal or notebook."""

    def __init__(self, wanted: bool | None = False, unit: str = "", n_states: int = 0) -> None:
        self._bar: Any = None
        if (wanted or (wanted is None and _is_interactive())) and _is_writable():
            from tqdm.auto import tqdm

            # A factorization that blocks would keep a delayed bar from showing.
            delay = 0 if wanted or n_states >= LARGE_ORDER else 1
            bar = tqdm(desc="setting up", unit=unit, delay=delay, leave=bool(wanted))
            self._bar = None if bar.disable else bar  # as by TQDM_DISABLE. It is then half built

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def stage(self, name: str, total: int | None = None) -> None:
        """Name the work that follows, and count its steps from zero."""
        if self._bar is not None:
            self._bar.n, self._bar.last_print_n, self._bar.total = 0, 0, total
            self._bar.set_description_str(name, refresh=not self._bar.delay)

    def advance(self, steps: int = 1, **figures: float) -> None:
        if self._bar is not None:
            self._bar.set_postfix({name: f"{x:.5g}" for name, x in figures.items()}, refresh=False)
            self._bar.update(steps)


def _is_writable() -> bool:
    """Under pythonw there is no stderr, and a daemon may have closed its own."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _is_interactive() -> bool:
    """A logger that stands in for stderr may have nothing but `write`."""
    is_terminal = _is_writable() and getattr(sys.stderr, "isatty", bool)()
    return is_terminal or "ipykernel" in sys.modules
