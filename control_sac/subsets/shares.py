"""The relaxed problem of one node of a proof: each candidate is present by a share from 0 to 1.

Newton's method moves the shares toward their optimum, and each step's tangent bounds all of the
node's choices (see `lqg/relaxation.py`). Only the tangents must be right for a bound to be true.
How the shares move, and where a node is split, decide only how soon it is tight.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array, Subset, with_side
from ..linalg.small import TINY
from ..lqg.interface import Solution, Tangent
from .cache import SubsetCache
from .distances import Distances
from .regions import Regions

Shares = dict[int, float]  # by candidate, of those that have any


class Cut(NamedTuple):
    """A tangent, as a bound: 1 / J is at most `level` plus the `slopes` of a choice's devices."""

    tangent: Tangent
    shares: Shares  # where it was taken
    level: float
    slopes: Array  # of all candidates, but known only for those of its node

    def bound(self, regions: Regions) -> tuple[float, Array]:
        """The least J of these choices, and of those among them that hold each member."""
        total, shortfalls = regions.highest(self.slopes[regions.members])
        total += self.level + self.slopes[list(regions.fixed)].sum()
        return 1 / max(total, TINY), 1 / np.maximum(total - shortfalls, TINY)

    def shares_of(self, members: Array) -> Array:
        everyone = np.zeros(len(self.slopes))
        everyone[list(self.shares)] = list(self.shares.values())
        return everyone[members]


class Cuts:
    """Takes tangents on one side. The last solution serves again, or as the next one's start."""

    def __init__(self, cache: SubsetCache, side: int) -> None:
        self._cache, self._side = cache, side
        self._last: tuple[Shares | None, Solution | None] = None, None

    def at(self, shares: Shares, regions: Regions, other: Subset) -> Cut | None:
        """The cut at these shares or, if they do not stabilize, near them, if there is one."""
        cache, side = self._cache, self._side
        cache.driver.check_time()
        if not cache.stabilizes(1 - side, other):
            return None
        for weak in (0.0, *cache.settings.weak_gains):
            if weak:
                shares = dict.fromkeys(cache.spanning_set(side).subset, weak**2) | shares
            support = tuple(sorted(shares))
            weights = np.array([shares[index] for index in support])
            if self._last[0] != shares and support:
                solution = cache.candidates.relaxed(side, support, weights, self._last[1])
                self._last = self._last if solution is None else (shares, solution)
            if self._last[0] == shares:
                break
        else:
            return None
        cache.driver.progress.advance()
        solutions = with_side((cache.solution(1 - side, other),) * 2, side, self._last[1])
        tangent = cache.candidates.tangent(
            side, solutions, len(regions.rule.kept) + regions.rule.most
        )
        if tangent is None or not 0 < (cost := tangent.cost) < math.inf:
            return None
        among = np.union1d(regions.members, (*regions.fixed, *support))
        slopes = np.zeros(cache.candidates.counts[side])
        slopes[among] = tangent.savings(among) / cost / cost
        level = max(1 / cost - slopes[list(support)] @ weights, 0.0)  # as it is without rounding
        return Cut(tangent, shares, level, slopes) if np.isfinite(slopes).all() else None


def inherited(shares: Shares, regions: Regions) -> Shares:
    """A parent's shares, scaled to the counts of each region. One that has too few gets more."""
    scaled = dict.fromkeys(regions.fixed, 1.0)
    indices, weights = np.array(list(shares), int), np.array(list(shares.values()))
    for members, fewest, most in regions.regions:
        inside = np.isin(indices, members)
        own, sizes = indices[inside], weights[inside]
        if len(own) < fewest:
            more = np.setdiff1d(members, own)
            own = np.r_[own, more[:: max(len(more) // (2 * fewest), 1)]]
            sizes = np.r_[sizes, np.full(len(own) - len(sizes), 0.1)]
        for _ in range(3 if len(own) else 0):  # what the cap of 1 cuts off goes to the others
            sizes = (sizes * np.clip(sizes.sum(), fewest, most) / sizes.sum()).clip(max=1)
        scaled |= zip(own.tolist(), sizes.tolist())
    return scaled


def newton_step(cut: Cut, regions: Regions) -> Shares:
    """The next shares, among those in use and a few of the candidates that should be."""
    members, cost = regions.members, cut.tangent.cost
    now, slopes = cut.shares_of(members), cut.slopes[members]
    prices = regions.rule.prices[members] if regions.allowance < math.inf else np.ones(len(now))
    merits = (slopes / prices.clip(1e-9 * prices.max() or 1)).clip(TINY)
    places, reliefs = [], []
    for region, at in zip(regions.regions, regions.spans):
        used = at.start + np.flatnonzero(now[at])
        least = merits[used].min() if len(used) >= region.most else 0
        better = at.start + np.flatnonzero((merits[at] > least) & (now[at] == 0))
        # On a mesh the best few are neighbors, so their ranks are taken ever farther apart.
        count = max(6, region.fewest - len(used))
        ranks = np.maximum(range(count), len(better) ** np.linspace(0, 0.8, count) - 1).astype(int)
        places.append(
            own := np.r_[used, better[np.argsort(-merits[better])[ranks[ranks < len(better)]]]]
        )
        # At the optimum all shares below 1 have the same merit. A merit far above that falls as a
        # power of its share, so its curvature is lowered to the mean over the way there.
        weights = now[used] * np.where(now[used] < 0.999, 1, 1e-6)
        usual = np.exp(weights @ np.log(merits[used]) / weights.sum()) if len(used) else math.inf
        reliefs.append(np.sqrt((usual / merits[own]).clip(1e-6, 1)))
    chosen, relief = np.concatenate(places), np.concatenate(reliefs)
    slope = -slopes[chosen] * cost  # of log J
    curvature = cut.tangent.curvature(members[chosen]) / cost - np.outer(slope, slope)
    new = regions.minimize(chosen, now[chosen], slope, curvature * np.outer(relief, relief))
    shares = dict(zip(members[chosen[new > 1e-9]].tolist(), new[new > 1e-9].tolist()))
    return shares | dict.fromkeys(regions.fixed, 1.0)


def split(cut: Cut | None, regions: Regions, cache: SubsetCache) -> tuple[int, Array]:
    """The region that gains most from spreading its shares, and the part to split off from it."""
    if cut is None:
        members = regions.regions[0].members
        return 0, np.arange(len(members)) < len(members) // 2
    shares, slopes = cut.shares_of(regions.members), cut.slopes[regions.members]
    pairs = []
    for place, (region, at) in enumerate(zip(regions.regions, regions.spans)):
        own = shares[at]
        undecided = own * (own < 0.999)
        first = int((undecided * slopes[at] if undecided.any() else own).argmax())
        used = np.r_[first, np.flatnonzero(undecided)]
        # What moving each share to the first would cost. The power is 2 for weak devices, and
        # nearer 1 for strong ones.
        H = cut.tangent.curvature(region.members[used])
        rises = np.nan_to_num(own[used] ** 1.5 * (H.diagonal() + H[0, 0] - 2 * H[0])).clip(0)
        pairs.append((rises.sum(), place, first, int(used[rises.argmax()])))
    _, place, first, second = max(pairs)
    region = regions.regions[place]
    distances = Distances.of([cut.tangent.signatures(region.members)], cache.settings)
    near = distances.to(first)
    second = (int(near.argmax()) if near.any() else first - 1) if second == first else second
    inside = near < distances.to(second)
    # Without a neighbor that could take its place, it is best to decide on the first alone.
    inside &= region.most == 1 or np.count_nonzero(near < cache.settings.alike) > 1
    inside[second], inside[first] = False, True
    return place, inside
