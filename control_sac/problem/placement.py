"""What `lqg_select` is told about the choice, checked argument by argument."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension

from .._arguments import as_array, as_count, as_flag, as_number, listed, single_rounding
from .._indexes import vector_by_label
from .._types import WORDS, Array, Subset, both
from .devices import Positions, Signals, read_devices, read_positions, read_prices
from .groups import KEYS, Devices, read_groups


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
    groups: Any = None
    max_cost: Any = None


class Menu(NamedTuple):
    """One side's arguments, checked one by one but not yet against each other."""

    labels: Sequence[str]
    device: str
    count_name: str
    wanted: int | None
    kept: Array
    excluded: Array
    prices: Array  # NaN where none is given
    spacings: tuple[tuple[Array, float], ...]  # positions, and the least distance between them
    keepers: str = "keep names"  # the arguments that `kept` comes from

    def names(self, mask: Array) -> str:
        return listed([self.labels[index] for index in np.flatnonzero(mask)[:13].tolist()])


class Placement(NamedTuple):
    """Both sides' menus under one budget. Collocated pairs have one menu."""

    menus: list[Menu]
    budget: float
    essential: Subset  # the sensors that the loop cannot be formed without
    positions: Positions
    devices: tuple[Devices, Devices]
    max_cost: float | None  # if there is one, the cheapest choice that meets it is wanted
    is_priced: bool


def read_placement(channels: Signals, given: PlacementArguments) -> Placement:
    devices = read_groups(given.groups, channels)
    signals = both(lambda side: devices[side].labels)
    given = given._replace(tracked=devices[1].grouping.devices(given.tracked))
    sizes = both(lambda side: len(signals[side]))
    if (collocated := as_flag(given.collocated, "collocated")) and sizes[0] != sizes[1]:
        kinds = KEYS if given.groups else ("inputs", "outputs")
        raise ControlDimension(
            f"collocated=True pairs actuator i with sensor i, but sys has {sizes[0]} {kinds[0]} "
            f"and {sizes[1]} {kinds[1]}. Give it as many of each."
        )
    max_cost = _read_goal(given)
    positions = read_positions(given.positions, signals, collocated)
    menus = _read_menus(signals, given, positions)
    budget = math.inf if given.budget is None else _read_budget(given.budget, menus)
    menus = [_paired(*menus)] if collocated else menus
    menus = [menu._replace(prices=_prices(menu)) for menu in menus]
    return Placement(
        menus, budget, given.tracked, positions, devices, max_cost, given.prices is not None
    )


def _read_goal(given: PlacementArguments) -> float | None:
    """The highest LQG cost that qualifies, with room for rounding, if the price is minimized."""
    goals = [
        name
        for name, value in (("budget", given.budget), ("max_lqg_cost", given.max_cost))
        if value is not None
    ]
    if given.prices is None and goals:
        raise ValueError(
            f"prices and {goals[0]} go together. Give both, or neither. To count devices, pass "
            "prices={'actuators': 1, 'sensors': 1}."
        )
    if given.prices is not None and not goals:
        raise ValueError(
            "prices and budget go together, for the lowest LQG cost that the money buys. Give "
            "both or, for the cheapest choice that is good enough, prices and max_lqg_cost."
        )
    if given.max_cost is None:
        return None
    return as_number(given.max_cost, "max_lqg_cost", positive=True, infinite=True) * (1 + 1e-9)


def _read_budget(value: Any, menus: list[Menu]) -> float:
    """With room for rounding: prices such as 0.1 + 0.2 must fit a budget of 0.3."""
    budget = as_number(value, "budget")
    amounts = np.concatenate([[budget], *(menu.prices for menu in menus)])
    amounts = amounts[amounts > 0]
    rounding = np.max(single_rounding(amounts) / amounts, initial=0)
    return budget * (1 + 1e-12 + 2 * float(rounding))  # once for the prices, once for the budget


def _read_menus(signals: Signals, given: PlacementArguments, positions: Positions) -> list[Menu]:
    kept = read_devices(given.keep, "keep", signals)
    excluded = read_devices(given.exclude, "exclude", signals)
    prices = read_prices(given.prices, signals)
    spacings = _read_spacings(given.min_distance, positions)
    menus = []
    for side, name in enumerate(f"n_{key}" for key in KEYS):
        count = None if given.counts[side] is None else as_count(given.counts[side], name)
        rest = kept[side], excluded[side], prices[side], spacings[side]
        menus.append(menu := Menu(signals[side], WORDS[side].device, name, count, *rest))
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


def _read_spacings(value: Any, positions: Positions) -> list[tuple[tuple[Array, float], ...]]:
    """One number applies to the sides that have positions."""
    if isinstance(value, tuple | list):
        value = [0 if own is None else own for own in value]
    value = vector_by_label(value, "min_distance", KEYS)
    array = as_array(0 if value is None else value, "min_distance").ravel()
    if len(array) not in (1, 2):
        raise ControlDimension(
            f"min_distance has {len(array)} numbers. Give one, or a pair (actuators, sensors)."
        )
    spacings: list[tuple[tuple[Array, float], ...]] = []
    for side, own in enumerate(positions):
        distance = as_number(array[side % len(array)], "min_distance")
        if distance and own is None and (len(array) == 2 or positions[1 - side] is None):
            raise ValueError(
                f"min_distance needs the positions of the candidate {KEYS[side]}. Pass "
                "positions=(actuators, sensors), or leave min_distance out."
            )
        spacings.append(((own, distance),) if distance and own is not None else ())
    return spacings


def _paired(actuators: Menu, sensors: Menu) -> Menu:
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


def _prices(menu: Menu) -> Array:
    unknown = np.isnan(menu.prices)
    if not unknown.all() and (lacking := unknown & ~menu.kept & ~menu.excluded).any():
        raise ValueError(f"prices lacks {menu.names(lacking)}. Give each a price, or exclude it.")
    return np.where(unknown, 0.0, menu.prices)
