"""The checked problem: everything that a solver or a result needs, and nothing unchecked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.linalg as la
from control import ControlDimension

from ..linalg import Array
from ..linalg.modes import real_unstable
from ..lqg.choice import MAX_STATES
from ..lqg.interface import SIDES, Model, Pair
from .arguments import WORDS, Layout, as_array, as_choice, as_columns, as_count, as_number
from .constraints import Entrywise, Fixed, Pattern
from .costs import SCENARIOS, Cost
from .penalty import Penalty
from .plant import Labels, Plant, read_estimator, read_system
from .weights import LQGWeights, build_model, expand, implied_counts, read_weights

T = TypeVar("T")


def both(function: Callable[[int], T]) -> tuple[T, T]:
    """The function's value on the actuator side and on the sensor side."""
    return function(0), function(1)


@dataclass(frozen=True)
class Setting:
    """A plant with its weights and signals: all but B and C."""

    plant: Plant
    weights: LQGWeights
    estimator: str
    model: Model
    D: Array
    signals: tuple[Labels, Labels]

    @cached_property
    def real_unstable_modes(self) -> Pair:
        """The eigenvectors on which each side's devices act: A's left ones, and its right ones."""
        return real_unstable(self.model.sides[0].A, self.model.discrete)


def make_setting(
    plant: Plant, weights: LQGWeights, estimator: Any, counts: tuple[int, int]
) -> Setting:
    """The setting for these numbers of actuators and sensors."""
    estimator = read_estimator(estimator, plant)
    full = expand(weights, len(plant.A), *counts)
    signals = both(lambda side: plant.labels(side, counts[side]))
    model = build_model(plant, full, estimator)
    return Setting(plant, full, estimator, model, plant.direct_term(*counts), signals)


def given_setting(sys: Any, weights: Any, estimator: Any) -> tuple[Setting, Pair]:
    """The setting of a system that keeps its devices, and those devices."""
    (plant, devices), weights = read_system(sys, "sys"), read_weights(weights)
    counts = both(lambda side: devices[side].shape[1])
    for side, words in enumerate(WORDS):
        agreed_count({f"sys.{words.matrix}": counts[side]} | implied_counts(weights, side), side)
    return make_setting(plant, weights, estimator, counts), devices


@dataclass(frozen=True)
class Problem:
    """Minimize J(devices(M)) + the penalties of M, over a pair M of coefficient matrices."""

    setting: Setting
    penalties: tuple[Penalty, Penalty]
    bases: tuple[Array | None, Array | None]
    given: tuple[Array | None, Array | None]  # the user's start
    given_names: tuple[str, str]

    def at(self, gammas: tuple[float, float]) -> "Problem":
        """The same problem at other positive prices."""
        return replace(self, penalties=both(lambda side: self.penalties[side].at(gammas[side])))

    def devices(self, side: int, M: Array) -> Array:
        """B, or C', from its coefficients."""
        basis = self.bases[side]
        return M if basis is None else basis @ M

    def pull_back(self, side: int, gradient: Array) -> Array:
        """A gradient in B, or C', as one in the coefficients."""
        basis = self.bases[side]
        return gradient if basis is None else basis.T @ gradient

    def coefficients(self, side: int, devices: Array) -> Array:
        """The coefficients that come nearest to B, or C'."""
        basis = self.bases[side]
        return devices if basis is None else la.lstsq(basis, devices)[0]

    def system_start(self) -> Pair | None:
        """The coefficients of the system's own B and C, if they have the right sizes."""
        own = self.setting.plant.devices
        if own is None or any(M.shape[1] != p.layout.devices for M, p in zip(own, self.penalties)):
            return None
        return both(lambda side: self.coefficients(side, own[side]))


class SideArguments(NamedTuple):
    """What a user said about one side, unchecked."""

    constraints: Any
    basis: Any
    count: Any = None
    start: Any = None
    start_name: str = ""
    count_name: str = ""


def make_problem(
    plant: Plant,
    weights: LQGWeights,
    scenario: Any,
    gamma: Any,
    estimator: Any,
    sides: tuple[SideArguments, SideArguments],
) -> Problem:
    """Check the arguments against each other, and build the problem."""
    costs, gammas = _read_costs(scenario), _read_gammas(gamma)
    bases = both(lambda side: _read_basis(sides[side].basis, side, len(plant.A)))
    penalties, given = [], []
    for side, arguments, basis in zip(SIDES, sides, bases):
        rows = len(plant.A) if basis is None else basis.shape[1]
        constraints = _read_constraints(arguments.constraints, side)
        counts, fallback = _counts(side, rows, [costs[side], *constraints])
        counts |= implied_counts(weights, side)
        start = arguments.start
        if start is not None:
            start = as_columns(start, arguments.start_name, side, rows)
            counts[arguments.start_name] = start.shape[1]
        if arguments.count is not None:
            name = arguments.count_name or f"n_{WORDS[side].device}s"
            counts[name] = as_count(arguments.count, name)
            if counts[name] > MAX_STATES:
                raise ValueError(f"{name} is {counts[name]}, and the limit is {MAX_STATES}.")
        own = plant.devices[side].shape[1] if plant.devices else 0
        layout = Layout(side, rows, agreed_count(counts, side) or fallback or own or len(plant.A))
        penalties.append(Penalty(costs[side], constraints, gammas[side], layout))
        given.append(start)
    setting = make_setting(plant, weights, estimator, both(lambda i: penalties[i].layout.devices))
    names = both(lambda side: sides[side].start_name)
    return Problem(setting, (penalties[0], penalties[1]), bases, (given[0], given[1]), names)


def agreed_count(counts: dict[str, int], side: int) -> int | None:
    """The one number of devices that all these arguments fix."""
    first, expected = next(iter(counts.items()), ("", None))
    for name, count in counts.items():
        if count != expected:
            raise ControlDimension(
                f"{first} is for {expected} {WORDS[side].device}(s), but {name} is for {count}. "
                "Make them agree."
            )
    return expected


def _counts(side: int, rows: int, items: list[Any]) -> tuple[dict[str, int], int | None]:
    """The counts that a cost and constraints fix, and one that a pattern merely suggests."""
    counts, fallback = {}, None
    for item in items:
        arrays = item._arrays() if isinstance(item, Cost) else []
        for array in [item._lower] if isinstance(item, Entrywise) else arrays:
            shape = (array.shape[::-1] if side else array.shape) + (1,) * (array.ndim == 1)
            if len(shape) < 2 or shape[0] != rows:
                continue
            if shape[1] > 1 or (isinstance(item, Fixed) and array.size > 1):
                where = "scenario" if item is items[0] else f"{WORDS[side].matrix}_constraints"
                counts[f"{item!r} in {where}"] = shape[1]
            elif isinstance(item, Pattern):
                fallback = 1
    return counts, fallback


def _read_costs(scenario: Any) -> tuple[Any, Any]:
    pair = scenario if isinstance(scenario, tuple | list) else (scenario, scenario)
    if len(pair) != 2:
        raise ValueError(f"scenario has {len(pair)} items. Give one, or a pair (for B, for C).")

    def cost(item: Any) -> Any:
        if isinstance(item, str):
            return SCENARIOS[as_choice(item, SCENARIOS, "scenario")]()
        if isinstance(item, type) or not (hasattr(item, "value") and hasattr(item, "prox")):
            raise TypeError(
                f"scenario cannot be {item!r}. Pass 'sparse', 'low_rank', 'structured', or a cost "
                "such as L1Norm(): an object with value(M) and prox(M, step)."
            )
        return item

    return both(lambda side: cost(pair[side]))


def _read_gammas(gamma: Any) -> tuple[float, float]:
    values = as_array(gamma, "gamma").ravel()
    if len(values) not in (1, 2):
        raise ValueError(
            f"gamma has {len(values)} values. Give one, or a pair (for B, for C). For a sweep, "
            "use lqg_tradeoff."
        )
    return as_number(values[0], "gamma"), as_number(values[-1], "gamma")


def _read_constraints(value: Any, side: int) -> list[Any]:
    items = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    for item in items:
        if isinstance(item, type) or not hasattr(item, "project"):
            raise TypeError(
                f"{WORDS[side].matrix}_constraints must hold constraints, objects with project(M), "
                f"not {type(item).__name__}. For a mask, pass Pattern(allowed=mask)."
            )
    return items


def _read_basis(value: Any, side: int, n: int) -> Array | None:
    if value is None:
        return None
    name = f"{WORDS[side].device}_basis"
    basis = as_columns(value, name, side, n)
    if not np.any(basis):
        raise ValueError(f"{name} is zero, so no device could act. Give it a nonzero entry.")
    return basis
