"""A set of choices for one side: so many devices from each of some disjoint regions.

Its convex hull has a share between 0 and 1 for each candidate. Over it, the largest of a linear
function is found by sorting, and the least of a quadratic one by nonnegative least squares.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from .._types import Array, Subset
from ..linalg.small import TINY
from .rules import SideRules
from .spacing import clear_of, crowded_pair, is_narrow


class Region(NamedTuple):
    """From `fewest` to `most` of these candidates are chosen."""

    members: Array
    fewest: int
    most: int


class Regions:
    """The choices that hold `fixed`, take devices from each region, and cost up to `budget`."""

    def __init__(
        self, rule: SideRules, budget: float, fixed: Subset, regions: tuple[Region, ...]
    ) -> None:
        self.rule, self.budget, self.fixed, self.regions = rule, budget, fixed, regions
        self.allowance = budget - rule.price(fixed) if budget < math.inf else budget
        ends = np.cumsum([len(region.members) for region in regions]).tolist()
        self.spans = list(map(slice, [0, *ends], ends))  # of each region, among the `members`

    @classmethod
    def of(
        cls, rule: SideRules, budget: float, fixed: Subset, regions: tuple[Region, ...]
    ) -> "Regions | None":
        """These choices without the candidates that the rules bar, or None if none is left."""
        left, open_regions = budget - rule.price(fixed), list[Region]()
        if left < 0 or crowded_pair(rule.spacings, fixed) is not None:
            return None
        for place, (members, fewest, most) in enumerate(regions):
            members = clear_of(rule.spacings, fixed, members)
            if budget < math.inf:
                members = members[rule.prices[members] <= left]
                most = min(most, int((np.sort(rule.prices[members]).cumsum() <= left).sum()))
            if fewest > (most := min(most, len(members))):
                return None
            if fewest == len(members) > 0:
                fixed = tuple(sorted((*fixed, *members.tolist())))
                return cls.of(rule, budget, fixed, (*open_regions, *regions[place + 1 :]))
            if most:
                open_regions.append(Region(members, fewest, most))
        for one, other in combinations_with_replacement(open_regions if rule.spacings else (), 2):
            crowded = one.fewest > 1 if one is other else one.fewest and other.fewest
            if crowded and is_narrow(rule.spacings, np.r_[one.members, other.members]):
                return None
        needed = (np.sort(rule.prices[own.members])[: own.fewest].sum() for own in open_regions)
        if budget < math.inf and sum(needed) > left:
            return None
        return cls(rule, budget, fixed, tuple(open_regions))

    @property
    def members(self) -> Array:
        """The candidates of all regions. Every vector here has an entry for each of these."""
        return np.concatenate([np.zeros(0, np.int32), *(region.members for region in self.regions)])

    def split(self, place: int, inside: Array) -> Iterator["Regions"]:
        """The same choices, by how many devices they take from a part of one region."""
        members, fewest, most = self.regions[place]
        others = self.regions[:place] + self.regions[place + 1 :]
        part, rest = members[inside], members[~inside]
        for count in range(min(most, len(part)) + 1):
            halves = Region(part, count, count), Region(rest, max(fewest - count, 0), most - count)
            if own := Regions.of(self.rule, self.budget, self.fixed, others + halves):
                yield own

    def restricted(self, kept: Array) -> "Regions | None":
        """Those of the choices that use only the members that this mask keeps."""
        regions = (
            own._replace(members=own.members[kept[at]]) for own, at in zip(self.regions, self.spans)
        )
        return Regions.of(self.rule, self.budget, self.fixed, tuple(regions))

    def highest(self, values: Array) -> tuple[float, Array]:
        """A bound on the sum of the members' values in any choice, and on what each falls short.

        A choice that holds a member sums to at most the bound less that member's shortfall. The
        budget is relaxed by a multiplier, any of which gives a true bound.
        """
        if self.allowance == math.inf:
            return self._highest(values)[:2]
        prices = self.rule.prices[self.members]
        # The bound is convex and piecewise linear in the multiplier. Its least is where the lines
        # of two choices cross, one over the budget and one within it.
        lines: dict[bool, tuple[float, float]] = {}
        best, multiplier = (math.inf, values), 0.0
        for _ in range(30):
            total, shortfalls, picks = self._highest(values - multiplier * prices)
            if (bound := total + multiplier * self.allowance) < best[0]:
                best = bound, shortfalls
            line = float(values[picks].sum()), self.allowance - float(prices[picks].sum())
            if line in lines.values() or (line[1] >= 0 and not lines):
                break
            lines[line[1] >= 0] = line
            if len(lines) == 1:
                multiplier = 4 * multiplier or float(
                    (values[picks].sum() + 1e-300) / prices[picks].sum()
                )
            else:
                multiplier = (lines[False][0] - lines[True][0]) / (lines[True][1] - lines[False][1])
                multiplier = max(multiplier, 0.0)
        return best

    def _highest(self, values: Array) -> tuple[float, Array, Array]:
        """The same without a budget, and the places of the choice that attains it."""
        shortfalls, picks = np.empty(len(values)), [np.zeros(0, int)]
        for (_, fewest, most), at in zip(self.regions, self.spans):
            own = values[at]
            top = np.argpartition(-own, most - 1)[:most]
            top = top[np.argsort(-own[top])]
            top = top[: max(fewest, np.count_nonzero(own[top] > 0))]
            # A newcomer takes the place of the last, or else a place that is free.
            last = own[top[-1]] if len(top) else 0.0
            shortfalls[at] = (last if len(top) == most else min(last, 0)) - own
            picks.append(at.start + top)
        chosen = np.concatenate(picks)
        return float(values[chosen].sum()), shortfalls.clip(0), chosen

    def rounded(self, merits: Array) -> Subset:
        """The devices that fit together, taken by falling merit. They may be too few."""
        rule, subset, left = self.rule, list(self.fixed), self.allowance
        members, room = self.members, [region.most for region in self.regions]
        tops = [
            at.start + np.argsort(-merits[at])[: 4 * most] for at, most in zip(self.spans, room)
        ]
        for _, place, region in sorted(
            (-merits[k], k, r) for r, top in enumerate(tops) for k in top
        ):
            index = members[place : place + 1]
            if (
                room[region]
                and rule.prices[index[0]] <= left
                and len(clear_of(rule.spacings, subset, index))
            ):
                subset.append(int(index[0]))
                room[region], left = room[region] - 1, left - rule.prices[index[0]]
        return tuple(sorted(subset))

    def minimize(self, places: Array, shares: Array, slope: Array, curvature: Array) -> Array:
        """The shares of these members that minimize a quadratic model about their present ones.

        The constraints enter as heavy rows, with a slack variable for each inequality. A share
        that is slightly off does no harm, since a tangent is true wherever it is taken.
        """
        count, constraints = len(places), list[tuple[Array, float, bool]]()
        for (_, fewest, most), at in zip(self.regions, self.spans):
            inside = (at.start <= places) & (places < at.stop)
            constraints.append((inside, most, fewest < most))
            if most > 1:
                constraints += [(row, 1, True) for row in np.eye(count)[inside]]
        if 0 < self.allowance < math.inf:
            constraints.append((self.rule.prices[self.members[places]] / self.allowance, 1, True))
        if not (count and np.isfinite(curvature).all()):
            return shares
        rows, limits, slack = map(np.array, zip(*constraints))
        values, vectors = np.linalg.eigh(curvature)
        size = max(values[-1], np.abs(slope).max(), TINY)
        roots = np.sqrt(np.abs(values / size).clip(1e-7))
        root, heavy = roots[:, None] * vectors.T, 100.0
        matrix = np.zeros((count + len(rows), count + sum(slack)))
        matrix[:count, :count] = root
        matrix[count:] = heavy * np.hstack([rows, np.eye(len(rows))[:, slack]])
        target = np.r_[root @ shares - vectors.T @ slope / size / roots, heavy * limits]
        try:
            return nnls(matrix, target, maxiter=30 * len(target))[0][:count].clip(max=1)
        except (RuntimeError, np.linalg.LinAlgError):
            return shares
