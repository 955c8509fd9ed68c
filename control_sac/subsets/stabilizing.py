"""A subset that stabilizes, for when the cost has not led to one, or the reason why none does.

Whether actuators stabilize does not depend on the sensors, so each side is searched alone.
"""

from itertools import chain, combinations, islice

import numpy as np

from .._types import SIDES, WORDS, Subset
from ..lqg.interface import HautusTest
from ..problem.diagnosis import CaseNames, unreachable
from .cache import SubsetCache
from .ranking import Scored


def stabilizing_subset(cache: SubsetCache, side: int, rng: np.random.Generator) -> Subset | None:
    """Some of the side's devices that stabilize and that the rules allow, or allow more beside."""
    return _thinned(cache, side, rng) or _listed(cache, side)


def _attempts(cache: SubsetCache) -> int:
    """How many solves take a few seconds."""
    return 1 + int(cache.settings.work / 10 / cache.candidates.work)


def _stabilizes(cache: SubsetCache, side: int, subset: Subset) -> bool:
    cache.driver.progress.advance()
    sides = cache.rules.tied(side)
    return bool(subset) and all(cache.candidates.solve(own, subset) is not None for own in sides)


def _thinned(cache: SubsetCache, side: int, rng: np.random.Generator) -> Subset | None:
    """The spanning set without whatever can be spared, the dearest first.

    No smaller part of what is left stabilizes, but another order may leave fewer: ten are tried.
    """
    rules, rule = cache.rules, cache.rules.sides[side]
    spare = sorted(
        {i for own in rules.tied(side) for i in cache.spanning_set(own).subset} - {*rule.kept}
    )
    for _ in range(10):
        subset = tuple(sorted((*rule.kept, *spare)))
        for index in sorted(rng.permutation(spare).tolist(), key=lambda i: -rule.prices[i]):
            if _stabilizes(cache, side, fewer := tuple(i for i in subset if i != index)):
                subset = fewer
        if rules.has_room(side, subset):
            return subset
    return None


def _listed(cache: SubsetCache, side: int) -> Subset | None:
    subsets = islice(cache.rules.subsets(side), _attempts(cache))
    return next((subset for subset in subsets if _stabilizes(cache, side, subset)), None)


def check_all_together(cache: SubsetCache, names: CaseNames) -> None:
    """ValueError if a side cannot stabilize, whatever is chosen."""
    for side in SIDES:
        if (spanning := cache.spanning_set(side)).solution is None:
            subject = f"All the candidate {WORDS[side].device}s together"
            test = cache.candidates.hautus_test(side, spanning.subset)
            raise unreachable(test, subject, "Add one where that mode acts", names)


def instability(cache: SubsetCache, best: Scored, proved: bool, names: CaseNames) -> ValueError:
    """The error for a search whose most promising choice does not stabilize."""
    rules, side = cache.rules, int(cache.stabilizes(0, best.choice[0]))
    device = WORDS[side].device
    if test := _fatal_loss(cache, side):
        subject = f"No choice survives that failure. All the other candidate {device}s together"
        remedy = f"Add a second {device} where that mode acts, or lower failures"
        return unreachable(test, subject, remedy, names)
    verdict = "stabilizes the plant" if proved else "was found that stabilizes the plant"
    subject = f"No choice within the limits {verdict}. The most promising {device}s"
    priced = rules.budget < np.inf and rules.sides[0 if rules.collocated else side].prices.any()
    remedy = (
        f"Raise {'budget' if priced else f'n_{device}s'}"
        + ", or lower min_distance" * bool(rules.sides[side].spacings)
        + ", or try method='exact'" * (not proved)
    )
    return unreachable(
        cache.candidates.hautus_test(side, best.choice[side]), subject, remedy, names
    )


def _fatal_loss(cache: SubsetCache, side: int) -> HautusTest | None:
    """The failure of one device, or of two, that all the other candidates together cannot survive.

    The spanning set stabilizes, so such a failure takes one of its devices. None if none is found.
    """
    candidates, rule, spanning = cache.candidates, cache.rules.sides[side], cache.spanning_set(side)
    everything = rule.everything
    if len(everything) > cache.settings.spanning_sizes[-1]:
        return None
    pairs = (pair for pair in combinations(everything, 2) if {*pair} & {*spanning.subset})
    losses = chain(((index,) for index in spanning.subset), pairs)
    for lost in islice(losses, min(_attempts(cache), cache.settings.sample)):
        # Only devices at their full gain can fail, so this tries the failures among `lost` alone.
        gains = np.where(np.isin(everything, lost), 1.0, 0.5)
        if candidates.solve(side, everything, gains) is None:
            if not (rest := tuple(index for index in everything if index not in lost)):
                return None
            test = candidates.hautus_test(side, rest)
            return test._replace(case=(test.case[0], lost)) if test.case else None
    return None
