"""Drives the choice among candidates: which search, for how long, and why it failed."""

import time

from ..lqg.catalog import Catalog
from ..lqg.interface import SIDES
from ..problem.arguments import WORDS
from ..problem.diagnosis import unreachable
from ..problem.menu import Menu
from .enumeration import MAX_SUBSETS, Enumeration
from .greedy import Greedy, Scored
from .progress import Progress


class Chooser:
    """Holds the best choice so far, so that a limit or Ctrl-C does not lose it."""

    def __init__(self, catalog: Catalog, menu: Menu, method: str) -> None:
        self._catalog, self._menu = catalog, menu
        self.best: Scored | None = None
        self.proved = False
        self._enumeration = None
        if method == "auto":
            self._enumeration = Enumeration.if_affordable(catalog, menu)
        elif method == "exact":
            self._enumeration = Enumeration(catalog, menu)
            if not self._enumeration.is_possible:
                raise ValueError(
                    f"method='exact' would try over {MAX_SUBSETS:,} subsets of one side. Exclude "
                    "some candidates, or use method='auto'."
                )

    def choose(self, deadline: float, n_jobs: int, progress: Progress) -> bool:
        """Search, and say whether in time. The deadline counts once some choice stabilizes."""
        self._check_all_together()
        progress.stage("searching")
        greedy = Greedy(self._catalog, self._menu, n_jobs, progress)
        self.best = best = greedy.build()
        if self._enumeration is None:
            found = greedy.improvements(best)
        else:
            steps = self._enumeration.improvements(n_jobs, progress)
            found = (best if step is None else Scored(0, *step) for step in steps)
        in_time = True
        for scored in found:
            self.best = min(self.best, scored)
            if time.time() > deadline and not self.best.unstable_sides:
                in_time = False
                break
        self.proved = in_time and self._enumeration is not None
        if self.best.unstable_sides:
            self._explain(self.best)
        return in_time

    def _check_all_together(self) -> None:
        for side, offer in enumerate(self._menu.offers):
            if self._catalog.regulator(side, offer.allowed) is None:
                subject = f"All the candidate {WORDS[side].device}s together"
                raise self._error(side, offer.allowed, subject, "Add one where that mode acts")

    def _explain(self, best: Scored) -> None:
        for side in SIDES:
            if self._catalog.regulator(side, best.choice[side]) is None:
                device = WORDS[side].device
                verdict = (
                    "stabilizes the plant" if self.proved else "was found that stabilizes the plant"
                )
                subject = f"No choice within the limits {verdict}. The most promising {device}s"
                limit = "budget" if self._menu.offers[side].prices.any() else f"n_{device}s"
                remedy = f"Raise {limit}" + ("" if self.proved else ", or try method='exact'")
                raise self._error(side, best.choice[side], subject, remedy)

    def _error(self, side: int, subset: tuple[int, ...], subject: str, remedy: str) -> ValueError:
        devices = self._catalog.candidates[side].take(subset, 1)
        return unreachable(self._catalog.model, side, devices, subject, remedy)
