"""What the public calls share: reading the settings of a run, and setting up its evaluator."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

from ._arguments import as_choice, as_count, as_number, check_names, suggestion, unless_empty
from ._errors import give_advice, prefixed
from ._types import MatrixLike, both
from .driver import Driver
from .lqg.basis import in_bases
from .lqg.case_candidates import CombinedCandidates
from .lqg.cases import CombinedEvaluator
from .lqg.dispatch import choose_candidates, choose_evaluator
from .lqg.groups import GroupedCandidates, Grouping
from .lqg.interface import Candidates, Evaluator, PlantEvaluator
from .optimize import admm
from .optimize.multistart import Plan
from .optimize.settings import Settings
from .problem.bases import Basis
from .problem.design import Constraints, SideArguments
from .problem.diagnosis import check_hidden_modes
from .problem.family import Family
from .problem.goal import Goal
from .problem.settings import Seed, read_seed
from .results.design import LQGDesign

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def public_call(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Answer a misspelled keyword with the nearest one, and fit errors' advice to the call."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        check_names(keywords, known, function.__name__)
        try:
            return function(*args, **keywords)
        except Exception as error:
            give_advice(error, known)
            raise

    return checked


def read_sides(
    counts: tuple[int | None, int | None],
    constraints: tuple[Constraints, Constraints],
    bases: tuple[Basis, Basis],
    starts: tuple[MatrixLike | None, MatrixLike | None],
    start: LQGDesign | None,
) -> tuple[SideArguments, SideArguments]:
    """A design's arguments, sorted by side."""
    names = "B0", "C0"
    counts, bases = both(lambda i: unless_empty(counts[i])), both(lambda i: unless_empty(bases[i]))
    starts = both(lambda side: unless_empty(starts[side]))
    if start is not None:
        if not isinstance(start, LQGDesign):
            raise TypeError(
                f"start must be an LQGDesign, not {type(start).__name__}. Use B0 and C0."
            )
        if any(M is not None for M in starts):
            raise ValueError("start and B0 or C0 were both given. Pass one or the other.")
        starts, names = (start.B_coefficients, start.C_coefficients), ("start.B", "start.C")
    first, second = map(SideArguments, constraints, bases, counts, starts, names)
    return first, second


def read_plan(
    method: str,
    options: Mapping[str, float] | None,
    tol: float,
    max_iter: int | None,
    n_starts: int,
    rng: Seed,
    goal: Goal,
) -> Plan:
    """How to design."""
    limits = Settings(
        as_number(tol, "tol", positive=True),
        math.inf if max_iter is None else as_count(max_iter, "max_iter", minimum=0),
    )
    settings = _read_options(options, as_choice(method, ("auto", "admm"), "method"))
    if settings and as_choice(goal.combine, ("mean", "worst"), "combine") == "worst":
        raise ValueError(
            "method='admm' needs a smooth cost, which combine='worst' is not. Leave method out."
        )
    return Plan(limits, settings, as_count(n_starts, "n_starts"), read_seed(rng))


def _read_options(options: Mapping[str, float] | None, method: str) -> admm.Options | None:
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, not {type(options).__name__}.")
    given, known = dict(options or {}), admm.Options._fields
    for name in given:
        if name not in known:
            raise ValueError(f"options cannot hold {name!r}.{suggestion(name, known)}")
        if method != "admm":
            raise ValueError(f"options[{name!r}] is a setting of ADMM. Pass method='admm' too.")
        given[name] = as_number(given[name], f"options[{name!r}]", positive=True)
        if name in ("alpha", "beta") and given[name] >= 1:
            raise ValueError(f"options[{name!r}] must lie between 0 and 1, not {given[name]:g}.")
    return admm.Options(**given) if method == "admm" else None


def plant_evaluators(family: Family, driver: Driver) -> list[PlantEvaluator]:
    """Each plant's evaluator of B and C', once its weights are known to admit an optimum."""
    failing = any(family.combination.failures)
    return _checked(family, lambda i: choose_evaluator(family.plants[i], driver, failing))


def set_up(family: Family, driver: Driver) -> Evaluator:
    """The evaluator of the coefficients."""
    each = zip(plant_evaluators(family, driver), family.bases)
    plants = tuple(in_bases(evaluator, bases) for evaluator, bases in each)
    if family.combination.is_plain:
        return plants[0]
    return CombinedEvaluator(plants, family.combination, family.losses)


def set_up_candidates(
    family: Family, sizes: tuple[int, int], driver: Driver, groupings: tuple[Grouping, Grouping]
) -> Candidates:
    """The evaluator of choices of up to so many of the plants' devices."""
    safe = groupings[1].devices(family.combination.safe)
    family = replace(family, combination=family.combination._replace(safe=safe))
    family.check_cases(sizes)
    plants = _checked(family, lambda i: choose_candidates(family.plants[i], driver))
    if any(own.sizes.max() > 1 for own in groupings):
        plants = [GroupedCandidates(plant, groupings) for plant in plants]
    if family.combination.is_plain:
        return plants[0]
    return CombinedCandidates(tuple(plants), family.combination, sizes)


def _checked(family: Family, make: Callable[[int], Any]) -> list[Any]:
    made = []
    for index, name in enumerate(family.members.names):
        try:
            made.append(own := make(index))
            check_hidden_modes(own.model, lambda: own.poles)
        except ValueError as error:
            raise prefixed(error, f"In {name!r}: ") if family.members.is_plural else error from None
    return made
