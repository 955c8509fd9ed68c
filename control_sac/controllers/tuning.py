"""One controller for a set of cases: tuned on small models, and verified on the plants."""

import math
from typing import NamedTuple

import numpy as np

from ..driver import Driver
from ..linalg.small import TINY
from ..model.closed_loop import StandardPlant
from ..projection.refinement import TOLERANCE
from .cases import Case, CaseCosts, CaseSet
from .compression import compressed
from .derivatives import as_controller
from .descent import Found, largest_growth
from .margins import least_margins
from .objective import Task
from .optimal import optimal_loop
from .search import Plan, Search
from .settings import Settings
from .structure import Structure


class Verified(NamedTuple):
    """A controller with its cost and margin on the plants themselves."""

    found: Found
    models: list[StandardPlant]  # on which each plant's costs held still
    accuracy: float = 0.0


class Tuning:
    """The whole search. `best` verifies what there is, so that `run` may be cut short."""

    def __init__(self, cases: CaseSet, structure: Structure, disk: float, plan: Plan) -> None:
        self._cases, self._structure, self._disk, self._plan = cases, structure, disk, plan
        self._costs, self._settings = CaseCosts(cases, structure.dt), Settings()
        self._search: Search | None = None
        self._is_exact = False  # whether the search runs on the plants themselves
        self.is_confirmed = True  # whether those bear out what it has found
        self._verified: list[Verified] = []

    def run(self, driver: Driver) -> None:
        """`Stop` at the deadline, and LinAlgError if a plant has no LQG controller."""
        models, plan = (
            [next(cost_of.models()).plant for cost_of in self._costs.each_plant],
            self._plan,
        )
        disk, tol = self._disk, self._settings.tolerance
        for _ in range(self._settings.attempts):
            self._search = search = self._search_on(models, disk, tol, plan)
            search.run(driver)
            driver.progress.stage("verifying")
            self._verify_pending()
            predicted, (found, models, _) = search.best, self._verified[-1]
            assert predicted is not None
            error = abs(found.cost - predicted.cost) / (predicted.cost or 1.0)
            if self._is_exact or not predicted.is_valid or (found.is_valid and error <= TOLERANCE):
                return
            # A small error is mended from where the search is. A large one may have misled it.
            if error < 0.05:
                plan = Plan(1, plan.seed, as_controller(found.gains, self._structure.size))
            if 0 < (lack := found.shortfall - predicted.shortfall) < 5 * TOLERANCE:
                disk *= math.exp(lack)
            tol /= self._settings.finer
        self.is_confirmed = False

    def best(self) -> Verified | None:
        self._verify_pending()
        return min(self._verified, key=lambda own: own.found.rank(), default=None)

    def _search_on(
        self, models: list[StandardPlant], disk: float, tol: float, plan: Plan
    ) -> Search:
        structure, (plants, _, probabilities) = self._structure, self._cases
        whole = self._as_cases(models)
        small = [compressed(case, structure.size, tol, self._settings) for case in whole]
        self._is_exact = not plants[0].is_mesh and all(a is b for a, b in zip(small, whole))
        samples = np.unique(np.linspace(0, len(small) - 1, self._settings.samples).astype(int))
        optima = [(small[i], optimal_loop(small[i])) for i in samples]
        cases = self._with_failures(small)
        task = Task(cases, probabilities, structure, disk, settings=self._settings)
        return Search(task, optima, plan)

    def _verify_pending(self) -> None:
        if self._search and (found := self._search.best):
            self._verified.append(Verified(found, []) if self._is_exact else self._verify(found))
        self._search = None

    def _verify(self, found: Found) -> Verified:
        controller = as_controller(found.gains, self._structure.size)
        cost, _, accuracy, models = self._costs(controller)
        if cost == math.inf:
            cases = self._with_failures(self._as_cases(models))
            growth = largest_growth(Task(cases, None, self._structure), found.gains)
            return Verified(Found(found.gains, growth=max(growth, TINY)), models)
        lack = 0.0
        if self._disk:
            lack = math.log(
                self._disk / max(min(least_margins(self._costs, controller)).disk, TINY)
            )
        return Verified(Found(found.gains, cost, lack), models, accuracy)

    def _as_cases(self, models: list[StandardPlant]) -> list[Case]:
        structure = self._structure
        return [Case.of(model, structure.integrators, structure.feedthrough) for model in models]

    def _with_failures(self, intact: list[Case]) -> tuple[Case, ...]:
        return tuple(failure.in_case(case) for case in intact for failure in self._costs.failures)
