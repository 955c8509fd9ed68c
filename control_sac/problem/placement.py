"""The rules of `lqg_select`, read from its arguments and refused where they clash."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension

from .._arguments import as_array, as_count, as_flag, as_number, listed, single_rounding
from .._indexes import vector_by_label
from .._types import WORDS, Array, Subset, both
from .devices import KEYS, Positions, Signals, read_devices, read_positions, read_prices
from .rules import Rules, SideRules
from .spacing import Spacing, clear_of, crowded_pair, make_spacing, packings

# Entries in a dense matrix, or 800 MB. The chosen devices' weight R is one, and so are their
# columns over the states.
MAX_ENTRIES = 10**8
PACKING_WORK = 3e7  # distances, about a second's worth, to spend on fitting devices that are tight
BRANCH_WORK = 500  # the overhead of one branch of that search, in distances


class PlacementArguments(NamedTuple):
    """What a user said about the choice, unchecked."""

    counts: tuple[Any, Any]
    keep: Any
    exclude: Any
    prices: Any
    budget: Any
    positions: Any
    min_distance: Any
    collocated: Any
    tracked: Subset = ()  # sensors, which are kept


class _Menu(NamedTuple):
    """One side's arguments, checked one by one but not yet against each other."""

    labels: Sequence[str]
    device: str
    count_name: str
    wanted: int | None
    kept: Array
    excluded: Array
    prices: Array  # NaN where none is given
    spacings: tuple[Spacing, ...]
    keepers: str = "keep names"  # the arguments that `kept` comes from

    def names(self, mask: Array) -> str:
        return listed([self.labels[index] for index in np.flatnonzero(mask)[:13].tolist()])


def read_placement(
    signals: Signals, given: PlacementArguments, n_states: int
) -> tuple[Rules, Positions]:
    """The rules, and where the candidates are."""
    sizes = both(lambda side: len(signals[side]))
    if (collocated := as_flag(given.collocated, "collocated")) and sizes[0] != sizes[1]:
        raise ControlDimension(
            f"collocated=True pairs actuator i with sensor i, but sys has {sizes[0]} inputs and "
            f"{sizes[1]} outputs. Give it as many of each."
        )
    if (given.prices is None) != (given.budget is None):
        raise ValueError("prices and budget go together. Give both, or neither.")
    positions = read_positions(given.positions, signals, collocated)
    menus = _read_menus(signals, given, positions)
    limit = min(math.isqrt(MAX_ENTRIES), MAX_ENTRIES // n_states)
    if collocated:
        pairs = _side_rules(_paired(*menus), limit)
        sides = pairs, pairs._replace(prices=np.zeros(sizes[1]))
    else:
        sides = both(lambda side: _side_rules(menus[side], limit))

    budget = math.inf if given.budget is None else _read_budget(given.budget, menus)
    if (least := sum(rule.price(rule.fallback) for rule in sides)) > budget:
        raise ValueError(
            f"budget={budget:g} is too small: the devices in keep, with at least one actuator and "
            f"one sensor, cost {least:g}. Raise it."
        )
    return Rules(sides, budget, collocated, given.tracked), positions


def _read_budget(value: Any, menus: list[_Menu]) -> float:
    """With room for rounding: prices such as 0.1 + 0.2 must fit a budget of 0.3."""
    budget = as_number(value, "budget")
    amounts = np.concatenate([[budget], *(menu.prices for menu in menus)])
    amounts = amounts[amounts > 0]
    rounding = np.max(single_rounding(amounts) / amounts, initial=0)
    return budget * (1 + 1e-12 + 2 * float(rounding))  # once for the prices, once for the budget


def _read_menus(signals: Signals, given: PlacementArguments, positions: Positions) -> list[_Menu]:
    kept = read_devices(given.keep, "keep", signals)
    excluded = read_devices(given.exclude, "exclude", signals)
    prices = read_prices(given.prices, signals)
    spacings = _read_spacings(given.min_distance, positions)
    menus = []
    for side, name in enumerate(f"n_{key}" for key in KEYS):
        count = None if given.counts[side] is None else as_count(given.counts[side], name)
        rest = kept[side], excluded[side], prices[side], spacings[side]
        menus.append(menu := _Menu(signals[side], WORDS[side].device, name, count, *rest))
        if (clash := menu.kept & menu.excluded).any():
            raise ValueError(f"keep and exclude both name {menu.names(clash)}. Take it out of one.")
    if given.tracked:
        sensors, tracked = menus[1], np.isin(np.arange(len(signals[1])), given.tracked)
        if (clash := tracked & sensors.excluded).any():
            raise ValueError(
                f"track and exclude both name {sensors.names(clash)}, but a tracked output needs "
                "its sensor. Take it out of one."
            )
        keepers = "keep and track name" if kept[1].any() else "track names"
        menus[1] = sensors._replace(kept=sensors.kept | tracked, keepers=keepers)
    return menus


def _read_spacings(value: Any, positions: Positions) -> list[tuple[Spacing, ...]]:
    """One number applies to the sides that have positions."""
    if isinstance(value, tuple | list):
        value = [0 if own is None else own for own in value]
    value = vector_by_label(value, "min_distance", KEYS)
    array = as_array(0 if value is None else value, "min_distance").ravel()
    if len(array) not in (1, 2):
        raise ControlDimension(
            f"min_distance has {len(array)} numbers. Give one, or a pair (actuators, sensors)."
        )
    spacings: list[tuple[Spacing, ...]] = []
    for side, own in enumerate(positions):
        distance = as_number(array[side % len(array)], "min_distance")
        if distance and own is None and (len(array) == 2 or positions[1 - side] is None):
            raise ValueError(
                f"min_distance needs the positions of the candidate {KEYS[side]}. Pass "
                "positions=(actuators, sensors), or leave min_distance out."
            )
        spacings.append((make_spacing(own, distance),) if distance and own is not None else ())
    return spacings


def _paired(actuators: _Menu, sensors: _Menu) -> _Menu:
    """The menu of collocated pairs, which go by their actuators' labels."""
    if len({actuators.wanted, sensors.wanted} - {None}) == 2:
        raise ValueError(
            f"collocated=True chooses pairs, but n_actuators={actuators.wanted} and "
            f"n_sensors={sensors.wanted}. Give only one of them."
        )
    for own, other in ((actuators, sensors), (sensors, actuators)):
        if (clash := own.kept & other.excluded).any():
            raise ValueError(
                f"{own.keepers} {own.names(clash)} and exclude names {other.names(clash)}, but "
                "collocated=True chooses them together. Take one of them out."
            )
    kept, excluded = actuators.kept | sensors.kept, actuators.excluded | sensors.excluded
    counted = actuators if sensors.wanted is None else sensors
    prices = [_prices(menu._replace(kept=kept, excluded=excluded)) for menu in (actuators, sensors)]
    return counted._replace(
        labels=actuators.labels,
        device="collocated pair",
        keepers=sensors.keepers,
        kept=kept,
        excluded=excluded,
        prices=prices[0] + prices[1],
        spacings=actuators.spacings + sensors.spacings,
    )


def _prices(menu: _Menu) -> Array:
    unknown = np.isnan(menu.prices)
    if not unknown.all() and (lacking := unknown & ~menu.kept & ~menu.excluded).any():
        raise ValueError(f"prices lacks {menu.names(lacking)}. Give each a price, or exclude it.")
    return np.where(unknown, 0.0, menu.prices)


def _side_rules(menu: _Menu, limit: int) -> SideRules:
    """The rules of a side on which no more than `limit` devices fit in memory."""
    prices, name, count = _prices(menu), menu.count_name, menu.wanted
    priced, held, optional = bool(prices.any()), menu.kept, ~menu.kept & ~menu.excluded
    if menu.excluded.all():
        raise ValueError(f"exclude names every {menu.device}. Leave at least one.")
    _check_spacing(menu, held, menu.keepers, "Keep only one of them")
    if count is None and not (priced and menu.spacings):
        # Another device never raises the cost, so the free ones are all taken.
        held, optional = held | (optional & (prices == 0)), optional & (prices > 0)
        subject = f"Without {name} all the {menu.device}s are chosen"
        if held.sum() > limit:
            raise ValueError(
                f"{subject}{' that are free' * priced}, and {held.sum():,} are too many for one "
                f"controller. Give {name}."
            )
        _check_spacing(menu, held, f"{subject}, including", f"Give {name}")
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
    free = clear_of(menu.spacings, kept, free)
    rule = SideRules(kept, free, int(not kept) if priced else most, most, prices, menu.spacings)
    return rule._replace(fallback=tuple(sorted(kept + _fewest(menu, rule))))


def _check_spacing(menu: _Menu, chosen: Array, subject: str, remedy: str) -> None:
    if menu.spacings and (
        pair := crowded_pair(menu.spacings, tuple(np.flatnonzero(chosen).tolist()))
    ):
        first, second = menu.labels[pair[0]], menu.labels[pair[1]]
        raise ValueError(
            f"{subject} {first!r} and {second!r}, which are {pair[2]:g} apart, closer than "
            f"min_distance allows. {remedy}, or lower min_distance."
        )


def _fewest(menu: _Menu, rule: SideRules) -> Subset:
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
        if (work := work + BRANCH_WORK + len(rule.optional)) > PACKING_WORK:
            break
    others = [name for name, on in (("keep", menu.kept), ("exclude", menu.excluded)) if on.any()]
    distances = " and ".join(dict.fromkeys(f"{own.distance:g}" for own in rule.spacings))
    raise ValueError(
        f"{menu.count_name}={menu.wanted} clashes with min_distance={distances}"
        f"{''.join(f' and {name}' for name in others)}: room was found for only "
        f"{len(rule.kept) + fitted} {menu.device}(s). Lower {menu.count_name} or min_distance."
    )
