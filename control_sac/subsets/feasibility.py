"""The rules that a user's arguments make, refused by name where they cannot all hold."""

import math

import numpy as np

from .._types import Array, Subset, both
from ..problem.placement import Menu, Placement
from .rules import Rules, SideRules
from .spacing import Spacing, clear_of, crowded_pair, make_spacing, packings

# Entries in a dense matrix, or 800 MB. The chosen devices' weight R is one, and so are their
# columns over the states.
MAX_ENTRIES = 10**8


def make_rules(placement: Placement, n_states: int) -> Rules:
    limit, budget = min(math.isqrt(MAX_ENTRIES), MAX_ENTRIES // n_states), placement.budget
    first, *others = (
        _side_rules(menu, limit // int(own.grouping.sizes.max()))
        for menu, own in zip(placement.menus, placement.devices)
    )
    sides = first, others[0] if others else first._replace(prices=0 * first.prices)
    if (least := sum(rule.price(rule.fallback) for rule in sides)) > budget:
        raise ValueError(
            f"budget={budget:g} is too small: the devices in keep, with at least one actuator and "
            f"one sensor, cost {least:g}. Raise it."
        )
    return Rules(
        sides,
        budget,
        not others,
        placement.essential,
        placement.max_cost,
        both(lambda side: placement.devices[side].is_grouped),
    )


def _side_rules(menu: Menu, limit: int) -> SideRules:
    """The rules of a side on which no more than `limit` devices fit in memory."""
    prices, name, count = menu.prices, menu.count_name, menu.wanted
    spacings = tuple(make_spacing(*own) for own in menu.spacings)
    priced, held, optional = bool(prices.any()), menu.kept, ~menu.kept & ~menu.excluded
    if menu.excluded.all():
        raise ValueError(f"exclude names every {menu.device}. Leave at least one.")
    _check_spacing(menu, spacings, held, menu.keepers, "Keep only one of them")
    if count is None and not (priced and menu.spacings):
        # Another device never raises the cost, so the free ones are all taken.
        held, optional = held | (optional & (prices == 0)), optional & (prices > 0)
        subject = f"Without {name} all the {menu.device}s are chosen"
        if held.sum() > limit:
            raise ValueError(
                f"{subject}{' that are free' * priced}, and {held.sum():,} are too many for one "
                f"controller. Give {name}."
            )
        _check_spacing(menu, spacings, held, f"{subject}, including", f"Give {name}")
    kept, free = tuple(np.flatnonzero(held).tolist()), np.flatnonzero(optional)
    most = len(free) if count is None else count - len(kept)
    if most < 0:
        raise ValueError(
            f"{name}={count}, but {menu.keepers} {len(kept)}. Raise it, or keep fewer."
        )
    if most > len(free):
        raise ValueError(
            f"{name}={count}, but there are only {len(kept) + len(free)} to choose from. Lower it"
            f"{', or exclude fewer' * bool(menu.excluded.any())}."
        )
    if (fewest := len(kept) + (0 if priced else most)) > limit:
        subject = f"{menu.keepers} {fewest:,}" if len(kept) > limit else f"{name}={count}"
        raise ValueError(
            f"{subject}, but that many {menu.device}s do not fit in one controller: for this "
            f"plant the limit is {limit:,}. Choose fewer."
        )
    free = clear_of(spacings, kept, free)
    rule = SideRules(kept, free, int(not kept) if priced else most, most, prices, spacings)
    return rule._replace(fallback=tuple(sorted(kept + _fewest(menu, rule))))


def _check_spacing(
    menu: Menu, spacings: tuple[Spacing, ...], chosen: Array, subject: str, remedy: str
) -> None:
    if spacings and (pair := crowded_pair(spacings, tuple(np.flatnonzero(chosen).tolist()))):
        first, second = menu.labels[pair[0]], menu.labels[pair[1]]
        raise ValueError(
            f"{subject} {first!r} and {second!r}, which are {pair[2]:g} apart, closer than "
            f"min_distance allows. {remedy}, or lower min_distance."
        )


def _fewest(menu: Menu, rule: SideRules) -> Subset:
    """As few optional devices as the side needs, and the cheapest. ValueError if none fit."""
    if not rule.spacings or rule.fewest <= min(1, len(rule.optional)):
        by_price = np.argsort(rule.prices[rule.optional], kind="stable")
        return tuple(rule.optional[by_price[: rule.fewest]].tolist())
    fitted, work = 0, 0
    for packing in packings(rule.spacings, rule.optional, rule.fewest):
        if (fitted := max(fitted, len(packing))) == rule.fewest:
            return packing
    for stem, ends in rule.branches(math.inf):
        if len(ends):
            return (*stem, int(ends[0]))
        # Give up after about a second: 3e7 distances, where a branch takes as long as 500.
        if (work := work + 500 + len(rule.optional)) > 3e7:
            break
    others = [name for name, on in (("keep", menu.kept), ("exclude", menu.excluded)) if on.any()]
    distances = " and ".join(dict.fromkeys(f"{own.distance:g}" for own in rule.spacings))
    raise ValueError(
        f"{menu.count_name}={menu.wanted} clashes with min_distance={distances}"
        f"{''.join(f' and {name}' for name in others)}: room was found for only "
        f"{len(rule.kept) + fitted} {menu.device}(s). Lower {menu.count_name} or min_distance."
    )
