"""The choice among candidates: which search to run, on which model, and why it failed if it did."""

import contextlib
from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from .._types import SIDES, WORDS, Pair, Subset
from ..driver import Driver, Stop
from ..lqg.interface import Candidates, Optimum
from ..problem.diagnosis import CaseNames, unreachable
from .benefits import rate_candidates
from .cache import SubsetCache
from .enumeration import Enumeration
from .exchange import Exchange
from .ranking import Ranking, Scored
from .rules import Rules
from .settings import Settings
from .stabilizing import fatal_loss


class Findings(NamedTuple):
    """What a search has found, on its final model."""

    optimum: Optimum  # the loop of the best choice
    ranking: list[Scored]
    proved: bool
    benefits: Pair  # see `rate_candidates`

    @property
    def is_rated(self) -> bool:
        return not any(np.isnan(own).any() for own in self.benefits)


class SubsetSearch:
    """Holds the best choices so far, so that a limit or Ctrl-C does not lose them."""

    def __init__(
        self,
        candidates: Candidates,
        rules: Rules,
        method: str,
        n_starts: int,
        seed: int,
        names: CaseNames,
    ) -> None:
        self._names, self._settings = names, Settings()
        self._rules, self._method, self._n_starts, self._seed = rules, method, n_starts, seed
        self._cache = SubsetCache(candidates, rules, self._settings, Driver())
        self._enumeration = self._plan(candidates)
        self._proved = False

    def choose(self, driver: Driver) -> bool:
        """Search, and say whether in time. The deadline counts once some choice stabilizes."""
        self._cache.driver = driver
        try:
            self._search(driver)
            while self._refine(driver):
                pass
        except Stop:
            self._cache.pair_up()
            return False
        return True

    def findings(self, driver: Driver) -> Findings | None:
        """None if no choice has stabilized yet."""
        candidates, ranking = self._cache.candidates, self._cache.ranking.entries
        if not ranking:
            return None
        benefits = rate_candidates(self._cache, ranking[0].choice, driver)
        return Findings(candidates.optimum(ranking[0].choice), ranking, self._proved, benefits)

    def findings_now(self) -> Findings | None:
        """The findings without whatever takes time."""
        return self.findings(Driver(deadline=0.0))

    def _plan(self, candidates: Candidates) -> Enumeration | None:
        if self._method != "exact":
            auto = self._method == "auto"
            return (
                Enumeration.if_affordable(candidates, self._rules, self._settings) if auto else None
            )
        if not (enumeration := Enumeration(candidates, self._rules, self._settings)).is_possible:
            raise ValueError(
                f"method='exact' would try over {self._settings.max_subsets:,} subsets of one "
                "side. Exclude some candidates, or use method='auto'."
            )
        return enumeration

    def _search(self, driver: Driver) -> None:
        driver.progress.stage("searching")
        cache = self._cache
        exchange = Exchange(cache, np.random.default_rng([self._seed, 0]))
        best = exchange.build()
        if best.unstable_sides:
            self._check_all_together()
        if self._enumeration is not None:
            self._enumeration.run(cache.ranking, driver)
            self._proved = True
        elif self._n_starts == 1:
            best = exchange.improve(best)
        else:
            best = self._run_starts(driver)
            best = best if best.unstable_sides else exchange.polish(best)
        if not cache.ranking.entries:
            raise self._failure(best)

    def _run_starts(self, driver: Driver) -> Scored:
        """The best of all starts, with the subsets of each one's best choices in the cache."""
        cache, remote = self._cache, driver.is_parallel
        driver.progress.stage("searching", total=self._n_starts if remote else None)
        own = (driver.for_task(), None) if remote else (driver, cache.ranking)
        indices = takewhile(lambda index: not (index and driver.is_late), range(self._n_starts))
        tasks = (
            (cache.candidates, self._rules, self._settings, self._seed, index, *own)
            for index in indices
        )
        outcomes: list[list[Scored]] = []
        for outcome in driver.map(_start, tasks):
            driver.progress.advance(int(remote))
            cache.ranking.extend(outcome)
            outcomes = sorted([*outcomes, outcome])[: self._settings.rescored]
        if cache.ranking.entries:
            driver.check_time()
            for outcome in outcomes:
                _rescore(cache, outcome, self._settings.rescored // 3)
        return outcomes[0][0]

    def _refine(self, driver: Driver) -> bool:
        """Go on with a finer model if the winner needs one, and say whether it did."""
        rough, settings = self._cache, self._settings
        winner = rough.ranking.entries[0]
        if (finer := rough.candidates.refined(winner.choice)) is rough.candidates:
            return False
        self._proved = False
        driver.progress.stage("refining")
        cache = SubsetCache(finer, self._rules, settings, driver)
        cache.unstable = rough.unstable
        # On hundreds of states, as many as take ten seconds, but enough for the runners-up.
        affordable, fewest = settings.work / 3 / finer.work, settings.rescored // 3
        try:
            moved = abs(cache.score(winner.choice).gain_over(winner))
            _rescore(cache, rough.ranking.entries, np.clip(affordable, fewest, settings.rescored))
        finally:  # a limit or Ctrl-C leaves the finer model, if any choice stabilizes it yet
            self._cache = cache if cache.ranking.entries else rough
        self._cache, self._enumeration = cache, self._plan(finer)
        # A rival's cost may have moved as far the other way, so the search is run again. Where
        # solves are slow, a winner that still leads its rivals is only polished.
        leads = [scored.choice for scored in cache.ranking.entries[:1]] == [winner.choice]
        doubtful = 2 * moved > settings.margin and not (leads and affordable < fewest)
        if doubtful or self._enumeration is not None:  # a proof holds only for its own model
            self._search(driver)
        elif moved > settings.fine.tolerance:
            rng = np.random.default_rng([self._seed, 0])
            Exchange(cache, rng).polish(cache.ranking.entries[0])
        return True

    def _check_all_together(self) -> None:
        for side in SIDES:
            if (spanning := self._cache.spanning_set(side)).solution is None:
                subject = f"All the candidate {WORDS[side].device}s together"
                raise self._error(side, spanning.subset, subject, "Add one where that mode acts")

    def _failure(self, best: Scored) -> ValueError:
        rules, side = self._rules, int(self._cache.stabilizes(0, best.choice[0]))
        device = WORDS[side].device
        if test := fatal_loss(self._cache, side):
            subject = f"No choice survives that failure. All the other candidate {device}s together"
            remedy = f"Add a second {device} where that mode acts, or lower failures"
            return unreachable(test, subject, remedy, self._names)
        verdict = "stabilizes the plant" if self._proved else "was found that stabilizes the plant"
        subject = f"No choice within the limits {verdict}. The most promising {device}s"
        priced = rules.sides[0 if rules.collocated else side].prices.any()
        remedy = (
            f"Raise {'budget' if priced else f'n_{device}s'}"
            + ", or lower min_distance" * bool(rules.sides[side].spacings)
            + ", or try method='exact'" * (not self._proved)
        )
        return self._error(side, best.choice[side], subject, remedy)

    def _error(self, side: int, subset: Subset, subject: str, remedy: str) -> ValueError:
        return unreachable(
            self._cache.candidates.hautus_test(side, subset), subject, remedy, self._names
        )


def _start(
    candidates: Candidates,
    rules: Rules,
    settings: Settings,
    seed: int,
    index: int,
    driver: Driver,
    kept: Ranking | None,
) -> list[Scored]:
    """One start's best choices, or its least unstable one. On Ctrl-C they are added to `kept`."""
    cache = SubsetCache(candidates, rules, settings, driver)
    exchange, last = Exchange(cache, np.random.default_rng([seed, index])), []
    try:
        with contextlib.suppress(Stop):
            last = [exchange.improve(exchange.build(at_random=index > 0))]
    finally:
        if kept is not None:
            kept.extend(cache.ranking.entries)
    return cache.ranking.entries or last


def _rescore(cache: SubsetCache, choices: Iterable[Scored], count: float) -> None:
    """Enter the first choices in the cache, until that has taken so many solves."""
    limit = cache.n_solves + count
    for scored in takewhile(lambda _: cache.n_solves < limit, choices):
        cache.score(scored.choice)
    cache.pair_up()
