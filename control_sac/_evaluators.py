"""The evaluator of a family of plants, once their weights are known to admit an optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ._errors import prefixed
from .driver import Driver
from .lqg.basis import in_bases
from .lqg.case_candidates import CombinedCandidates
from .lqg.cases import CombinedEvaluator
from .lqg.dispatch import choose_candidates, choose_evaluator
from .lqg.groups import GroupedCandidates, Grouping
from .lqg.interface import Candidates, Evaluator, PlantEvaluator
from .problem.diagnosis import check_hidden_modes
from .problem.family import Family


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
