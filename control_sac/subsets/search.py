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
from ..problem.rules import Rules
from .enumeration import MAX_SUBSETS, Enumeration
from .exchange import FINE, Exchange
from .ledger import Ledger
from .ranking import Ranking, Scored
from .stabilizing import fatal_loss
from .worth import rate_candidates

MOVED = 0.02  # if a finer model changes the winner's cost by more, other choices may beat it too
RESCORED = 24  # subsets to solve again on a finer model. A dozen a side make over 100 choices
# On a model of hundreds of states there are only as many as take this WORK, but enough for the
# runners-up. On a plate with 80 patches, all 24 took a quarter of the call.
WORK, FEWEST = 1e11, 8
POOLED = 8  # subsets of each start's best choices, to pair with those of the other starts


class Findings(NamedTuple):
    """What a search has found, on its final model."""

    optimum: Optimum  # the loop of the best choice
    ranking: list[Scored]
    proved: bool
    worth: Pair  # see `rate_candidates`

    @property
    def is_rated(self) -> bool:
        return not any(np.isnan(own).any() for own in self.worth)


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
        self._names = names
        self._rules, self._method, self._n_starts, self._seed = rules, method, n_starts, seed
        self._ledger = Ledger(candidates, rules, Driver())
        self._enumeration = self._plan(candidates)
        self._proved = False

    def choose(self, driver: Driver) -> bool:
        """Search, and say whether in time. The deadline counts once some choice stabilizes."""
        self._ledger.driver = driver
        try:
            self._search(driver)
            while self._refine(driver):
                pass
        except Stop:
            self._ledger.pair_up()
            return False
        return True

    def findings(self, driver: Driver) -> Findings | None:
        """None if no choice has stabilized yet."""
        candidates, ranking = self._ledger.candidates, self._ledger.ranking.entries
        if not ranking:
            return None
        worth = rate_candidates(self._ledger, ranking[0].choice, driver)
        return Findings(candidates.optimum(ranking[0].choice), ranking, self._proved, worth)

    def findings_now(self) -> Findings | None:
        """The findings without whatever takes time."""
        return self.findings(Driver(deadline=0.0))

    def _plan(self, candidates: Candidates) -> Enumeration | None:
        if self._method != "exact":
            auto = self._method == "auto"
            return Enumeration.if_affordable(candidates, self._rules) if auto else None
        if not (enumeration := Enumeration(candidates, self._rules)).is_possible:
            raise ValueError(
                f"method='exact' would try over {MAX_SUBSETS:,} subsets of one side. Exclude "
                "some candidates, or use method='auto'."
            )
        return enumeration

    def _search(self, driver: Driver) -> None:
        driver.progress.stage("searching")
        ledger = self._ledger
        exchange = Exchange(ledger, np.random.default_rng([self._seed, 0]))
        best = exchange.build()
        if best.unstable_sides:
            self._check_all_together()
        if self._enumeration is not None:
            self._enumeration.run(ledger.ranking, driver)
            self._proved = True
        elif self._n_starts == 1:
            best = exchange.improve(best)
        else:
            best = self._run_starts(driver)
            best = best if best.unstable_sides else exchange.polish(best)
        if not ledger.ranking.entries:
            raise self._failure(best)

    def _run_starts(self, driver: Driver) -> Scored:
        """The best of all starts, with the subsets of each one's best choices in the ledger."""
        ledger, remote = self._ledger, driver.is_parallel
        driver.progress.stage("searching", total=self._n_starts if remote else None)
        own = (driver.for_task(), None) if remote else (driver, ledger.ranking)
        indices = takewhile(lambda index: not (index and driver.is_late), range(self._n_starts))
        tasks = ((ledger.candidates, self._rules, self._seed, index, *own) for index in indices)
        outcomes: list[list[Scored]] = []
        for outcome in driver.map(_start, tasks):
            driver.progress.advance(int(remote))
            ledger.ranking.extend(outcome)
            outcomes = sorted([*outcomes, outcome])[:RESCORED]
        if ledger.ranking.entries:
            driver.check_time()
            for outcome in outcomes:
                _rescore(ledger, outcome, POOLED)
        return outcomes[0][0]

    def _refine(self, driver: Driver) -> bool:
        """Go on with a finer model if the winner needs one, and say whether it did."""
        rough = self._ledger
        winner = rough.ranking.entries[0]
        if (finer := rough.candidates.refined(winner.choice)) is rough.candidates:
            return False
        self._proved = False
        driver.progress.stage("refining")
        ledger = Ledger(finer, self._rules, driver)
        ledger.unstable = rough.unstable
        try:
            moved = abs(ledger.score(winner.choice).gain_over(winner))
            _rescore(ledger, rough.ranking.entries, np.clip(WORK / finer.work, FEWEST, RESCORED))
        finally:  # a limit or Ctrl-C leaves the finer model, if any choice stabilizes it yet
            self._ledger = ledger if ledger.ranking.entries else rough
        self._ledger, self._enumeration = ledger, self._plan(finer)
        # Where solves are dear, a winner that still leads its rivals is only polished.
        leads = [scored.choice for scored in ledger.ranking.entries[:1]] == [winner.choice]
        doubtful = moved > MOVED and not (leads and FEWEST * finer.work > WORK)
        if doubtful or self._enumeration is not None:  # a proof holds only for its own model
            self._search(driver)
        elif moved > FINE.tolerance:
            rng = np.random.default_rng([self._seed, 0])
            Exchange(ledger, rng).polish(ledger.ranking.entries[0])
        return True

    def _check_all_together(self) -> None:
        for side in SIDES:
            if (scaffold := self._ledger.scaffold(side)).solution is None:
                subject = f"All the candidate {WORDS[side].device}s together"
                raise self._error(side, scaffold.subset, subject, "Add one where that mode acts")

    def _failure(self, best: Scored) -> ValueError:
        rules, side = self._rules, int(self._ledger.stabilizes(0, best.choice[0]))
        device = WORDS[side].device
        if test := fatal_loss(self._ledger, side):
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
            self._ledger.candidates.hautus_test(side, subset), subject, remedy, self._names
        )


def _start(
    candidates: Candidates,
    rules: Rules,
    seed: int,
    index: int,
    driver: Driver,
    kept: Ranking | None,
) -> list[Scored]:
    """One start's best choices, or its least unstable one. On Ctrl-C they are added to `kept`."""
    ledger = Ledger(candidates, rules, driver)
    exchange, last = Exchange(ledger, np.random.default_rng([seed, index])), []
    try:
        with contextlib.suppress(Stop):
            last = [exchange.improve(exchange.build(at_random=index > 0))]
    finally:
        if kept is not None:
            kept.extend(ledger.ranking.entries)
    return ledger.ranking.entries or last


def _rescore(ledger: Ledger, choices: Iterable[Scored], count: float) -> None:
    """Enter the first choices in the ledger, until that has taken so many solves."""
    limit = ledger.n_solves + count
    for scored in takewhile(lambda _: ledger.n_solves < limit, choices):
        ledger.score(scored.choice)
    ledger.pair_up()
