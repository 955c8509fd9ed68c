"""A subset that stabilizes, for when the cost has not led to one, or the reason why none does.

Whether actuators stabilize does not depend on the sensors, so each side is searched alone.
"""

from itertools import chain, combinations, islice

import numpy as np

from .._types import Subset
from ..lqg.interface import HautusTest
from .ledger import SCAFFOLDS, Ledger

THINNINGS = 10  # random orders in which to take devices away
WORK = 3e10  # operations, a few seconds' worth, to spend on trying subsets one by one
MAX_LOSSES = 300  # failures to try, every pair of 24 devices, so that an error stays prompt


def stabilizing_subset(ledger: Ledger, side: int, rng: np.random.Generator) -> Subset | None:
    """Some of the side's devices that stabilize and that the rules allow, or allow more beside."""
    candidates, rules = ledger.candidates, ledger.rules
    rule, sides = rules.sides[side], (0, 1) if rules.collocated else (side,)

    def stabilizes(subset: Subset) -> bool:
        ledger.driver.progress.advance()
        return bool(subset) and all(candidates.solve(own, subset) is not None for own in sides)

    # Take from the scaffold whatever can be spared, the dearest first. No smaller part of what is
    # left stabilizes, though another order may leave fewer.
    spare = sorted({i for own in sides for i in ledger.scaffold(own).subset} - {*rule.kept})
    for _ in range(THINNINGS):
        subset = tuple(sorted((*rule.kept, *spare)))
        for index in sorted(rng.permutation(spare).tolist(), key=lambda i: -rule.prices[i]):
            if stabilizes(fewer := tuple(i for i in subset if i != index)):
                subset = fewer
        if rules.has_room(side, subset):
            return subset
    return next(filter(stabilizes, islice(rules.subsets(side), int(WORK / candidates.work))), None)


def fatal_loss(ledger: Ledger, side: int) -> HautusTest | None:
    """The failure of one device, or of two, that all the other candidates together cannot survive.

    The scaffold stabilizes, so such a failure takes at least one of its devices. None if none is
    found.
    """
    candidates, rule, scaffold = ledger.candidates, ledger.rules.sides[side], ledger.scaffold(side)
    everything = tuple(sorted((*rule.kept, *rule.optional.tolist())))
    if len(everything) > SCAFFOLDS[-1]:
        return None
    pairs = (pair for pair in combinations(everything, 2) if {*pair} & {*scaffold.subset})
    losses = chain(((index,) for index in scaffold.subset), pairs)
    for lost in islice(losses, min(1 + int(WORK / candidates.work), MAX_LOSSES)):
        # Only devices at their full gain can fail, so this tries the failures among `lost` alone.
        gains = np.where(np.isin(everything, lost), 1.0, 0.5)
        if candidates.solve(side, everything, gains) is None:
            if not (rest := tuple(index for index in everything if index not in lost)):
                return None
            test = candidates.hautus_test(side, rest)
            return test._replace(case=(test.case[0], lost)) if test.case else None
    return None
