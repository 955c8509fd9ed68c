"""The choice among candidates: which search to run, on which model, and how far to prove it."""

import contextlib
import math
import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from .._types import Pair, both
from ..driver import Driver, Stop
from ..lqg.interface import Candidates, Optimum
from ..problem.diagnosis import CaseNames
from .benefits import rate_candidates
from .cache import SubsetCache
from .cheapest import Cheapest, full_choice, narrowed
from .enumeration import Enumeration
from .exchange import Exchange
from .proof import Proof, plan_proof
from .ranking import LENGTH, Ranking, Scored
from .rules import Rules
from .settings import Settings
from .stabilizing import check_all_together, instability

EXACT = 1e-8  # relative errors below this are rounding


class Findings(NamedTuple):
    """What a search has found, on its final model."""

    optimum: Optimum  # the loop of the best choice
    ranking: list[Scored]
    frontier: list[Scored]
    proved: bool
    benefits: Pair  # see `rate_candidates`
    perfect: tuple[float, float]  # the cost with perfect actuators, and with perfect sensors
    lower_bound: float | None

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
        gap: float | None = None,
    ) -> None:
        self._names, self._settings = names, Settings()
        self._rules, self._method, self._n_starts, self._seed = rules, method, n_starts, seed
        self._cache = SubsetCache(candidates, rules, self._settings, Driver())
        self._enumeration = self._plan() if rules.max_cost is None else None
        self._proved, self._gap = False, gap
        self._proof: Proof | None = None
        self._error = 0.0  # the share by which the model may overstate a cost
        self._rated: tuple[object, Pair] | None = None  # a model and a choice, and their benefits
        if gap is not None and self._enumeration is None:
            self._check_provable()

    def _check_provable(self) -> None:
        """Where there is no relaxation, a gap is proved by listing, or else refused."""
        own = self._cache.candidates, self._rules, self._settings
        if isinstance(reason := plan_proof(*own), str):
            self._method, self._enumeration = "auto", Enumeration.if_affordable(*own)
            if self._enumeration is None:
                raise ValueError(
                    f"gap cannot be proved under {reason}. Leave gap out, or narrow the choice by "
                    "keep and exclude."
                )

    def choose(self, driver: Driver) -> bool:
        """Search, and say whether in time. The deadline counts once some choice stabilizes."""
        self._cache.driver = driver
        try:
            self._search(driver)
            while self._refine(driver):
                pass
        except Stop:
            with contextlib.suppress(Stop):
                self._cache.pair_up()
            return False
        return True

    def prove(self, driver: Driver) -> None:
        """Close the gap if one was asked for, and else give a bound where that is quick."""
        cache, rules = self._cache, self._rules
        if self._proved or rules.max_cost is not None:
            return
        if self._gap is None:
            if self._method == "auto" and not all(rule.most for rule in rules.sides):
                self._bound_root(1 + cache.n_solves // 10, driver)
            return
        # Time is set aside to rate the candidates again, in case the choice changes.
        began = time.time()
        self._benefits(driver)
        deadline = driver.deadline - 2 * (time.time() - began)
        if deadline == math.inf:
            deadline = time.time() + self._settings.proof_seconds
        with contextlib.suppress(Stop):
            self._close_gap(self._gap, replace(driver, deadline=deadline))
        if not (self._proved or (self._proof and self._proof.bound)):
            # A bound was asked for, and a rough one takes no longer than placing one device.
            self._bound_root(self._settings.rough.solves, replace(driver, deadline=math.inf))

    def _bound_root(self, steps: int, driver: Driver) -> None:
        with contextlib.suppress(Stop):
            if not driver.is_late and (proof := self._start_proof(driver)):
                proof.bound_root(steps)

    def _start_proof(self, driver: Driver) -> Proof | None:
        cache = self._cache
        if isinstance(plan := plan_proof(cache.candidates, self._rules, self._settings), str):
            return None
        driver.progress.stage("proving")
        cache.driver, error = driver, self._error_at(cache.ranking.entries[0])
        self._proof, self._error = Proof(cache, plan, np.random.default_rng([self._seed, 0])), error
        return self._proof

    def _error_at(self, scored: Scored) -> float:
        """Twice the model's error for this choice, which stands for that of its rivals."""
        optimum = self._cache.candidates.optimum(scored.choice)
        error = 2 * (optimum.accuracy + abs(optimum.cost - scored.cost) / (abs(scored.cost) or 1))
        return error if error > EXACT else 0.0

    def _close_gap(self, gap: float, driver: Driver) -> None:
        """A better choice may need a finer model, on which the proof begins again."""
        while not (self._proved or driver.is_late) and (proof := self._start_proof(driver)):
            first = self._cache.ranking.entries[0]
            proof.close_gap(max((1 + gap) * (1 - 1.5 * self._error) - 1, 0))
            if self._cache.ranking.entries[0] == first:
                return
            if not self._refine(driver):
                return
            while self._refine(driver):
                pass

    def _benefits(self, driver: Driver) -> Pair:
        key = self._cache, self._cache.ranking.entries[0].choice
        if self._rated is None or self._rated[0] != key:
            self._rated = key, rate_candidates(*key, driver)
        return self._rated[1]

    def findings(self, driver: Driver) -> Findings | None:
        """None if no choice has stabilized yet."""
        cache, rules = self._cache, self._rules
        if not (entries := cache.ranking.entries):
            return None
        if cache.ranking.is_met:
            entries = [own for own in entries if rules.qualifies(own.cost)]
        benefits, choice = self._benefits(driver), entries[0].choice
        optimum = cache.candidates.optimum(choice)
        cache.driver = Driver()  # the winner's solutions may have to be found again
        perfect = both(
            lambda i: cache.candidates.perfect_cost(i, cache.solution(1 - i, choice[1 - i]))
        )
        bound = optimum.cost if self._proved and rules.max_cost is None else None
        if bound is None and self._proof is not None and self._proof.bound > 0:
            bound = min(self._proof.bound, entries[0].cost) * (
                1 - max(self._error, self._error_at(entries[0]))
            )
            bound = optimum.cost if bound >= optimum.cost * (1 - EXACT) else bound
        proved = self._proved or bound == optimum.cost
        return Findings(optimum, entries, cache.ranking.frontier, proved, benefits, perfect, bound)

    def findings_now(self) -> Findings | None:
        """The findings without whatever takes time."""
        return self.findings(Driver(deadline=0.0))

    def _plan(self, insist: bool = True) -> Enumeration | None:
        """The listing of every choice within the budget so far, if the method calls for it."""
        cache, settings = self._cache, self._settings
        candidates, rules = cache.candidates, self._rules.within(cache.ranking.budget)
        if self._method == "greedy":
            return None
        if cache.ranking.is_met and not Enumeration.if_affordable(candidates, rules, settings):
            rules = narrowed(cache, rules).within(cache.ranking.budget)
        if self._method == "auto" or not insist:
            return Enumeration.if_affordable(candidates, rules, settings)
        if not (enumeration := Enumeration(candidates, rules, settings)).is_possible:
            raise ValueError(
                f"method='exact' would try over {self._settings.max_subsets:,} subsets of one "
                "side. Exclude some candidates, or use method='auto'."
            )
        return enumeration

    def _search(self, driver: Driver) -> None:
        driver.progress.stage("searching")
        cache, self._proved = self._cache, False
        local = _local_search(cache, np.random.default_rng([self._seed, 0]))
        best = local.build()
        if best.unstable_sides:
            check_all_together(cache, self._names)
        # The cheapest choice is listed under the price of the best one that is known by then.
        is_cheapest = self._rules.max_cost is not None
        if is_cheapest and not cache.ranking.is_met and best.choice == full_choice(cache):
            self._proved = True
        elif (plan := self._plan(insist=False) if is_cheapest else self._enumeration) is None:
            best = local.improve(best) if self._n_starts == 1 else self._run_starts(driver)
            if self._n_starts > 1 and not best.unstable_sides:
                best = local.polish(best)
            plan = self._plan() if is_cheapest else None
        if not self._proved and plan is not None:
            plan.run(cache.ranking, driver)
            self._proved = True
        if not cache.ranking.entries:
            raise instability(cache, best, self._proved, self._names)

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
            _rescore(cache, rough.ranking.frontier[::-1], np.clip(affordable, fewest, LENGTH))
        finally:  # a limit or Ctrl-C leaves the finer model, if any choice stabilizes it yet
            self._cache = cache if cache.ranking.entries else rough
        self._cache = cache
        self._enumeration = self._plan(insist=self._rules.max_cost is None)
        # A rival's cost may have moved as far the other way, so the search is run again. Where
        # solves are slow, a winner that still leads its rivals is only polished.
        leads = [scored.choice for scored in cache.ranking.entries[:1]] == [winner.choice]
        doubtful = 2 * moved > settings.margin and not (leads and affordable < fewest)
        doubtful |= rough.ranking.is_met and not cache.ranking.is_met
        # A proof holds only for its own model.
        if doubtful or self._enumeration is not None or self._method == "exact":
            self._search(driver)
        elif moved > settings.fine.tolerance:
            rng = np.random.default_rng([self._seed, 0])
            rules = self._rules.within(cache.ranking.budget)
            Exchange(cache, rng, rules).polish(cache.ranking.entries[0])
        return True


def _local_search(cache: SubsetCache, rng: np.random.Generator) -> Exchange | Cheapest:
    return (Exchange if cache.rules.max_cost is None else Cheapest)(cache, rng)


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
    local, last = _local_search(cache, np.random.default_rng([seed, index])), []
    try:
        with contextlib.suppress(Stop):
            last = [local.improve(local.build(at_random=index > 0))]
    finally:
        if kept is not None:
            kept.extend(cache.ranking.entries + cache.ranking.frontier)
    return cache.ranking.entries + cache.ranking.frontier or last


def _rescore(cache: SubsetCache, choices: Iterable[Scored], count: float) -> None:
    """Enter the first choices in the cache, until that has taken so many solves."""
    limit = cache.n_solves + count
    for scored in takewhile(lambda _: cache.n_solves < limit, choices):
        cache.score(scored.choice)
    cache.pair_up()
