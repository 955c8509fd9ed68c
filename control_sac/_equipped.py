"""What the analysis calls share: a family of plants, evaluated with the devices that they have."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import control as ct
import numpy as np

from ._errors import warn_unless_accurate
from ._evaluators import plant_evaluators
from ._types import WORDS, Matrix, both
from .controllers.cases import CaseCosts, CaseSet
from .driver import Driver
from .linalg.sparse import dense
from .linalg.work import MAX_DENSE
from .lqg.cases import CombinedEvaluation, as_gains, weakest_test
from .lqg.dispatch import settled
from .lqg.interface import Evaluation, NotStabilizing
from .problem.controller import (
    check_has_cost,
    read_controller,
    sample_time,
    used_devices,
    warn_if_realization_is_suspect,
)
from .problem.diagnosis import unreachable
from .problem.family import Family
from .problem.tracking import check_read


def evaluate(
    family: Family, devices: Sequence[tuple[Matrix, Matrix]] | None = None
) -> CombinedEvaluation:
    """Every case of every plant, with these devices or its own, as accurately as a report needs."""
    devices = devices or [plant.devices for plant in family.plants]
    sizes = both(lambda side: devices[0][side].shape[1])
    if max(sizes) > MAX_DENSE:
        raise ValueError(
            f"sys has {max(sizes)} devices on one side, and the limit is {MAX_DENSE}. If they "
            "are candidates, choose among them with lqg_select."
        )
    family.check_cases(sizes)
    parts: list[Evaluation] = []
    for index, evaluator in enumerate(plant_evaluators(family, Driver())):
        M = dense(devices[index][0]), dense(devices[index][1])
        try:
            parts += settled(evaluator, M, as_gains(family.losses, sizes))
        except NotStabilizing as failure:
            side = failure.side
            test = weakest_test({index: evaluator}, side, M[side], family.losses)
            test = test._replace(case=None) if family.combination.is_plain else test
            subject, remedy = f"sys.{WORDS[side].matrix}", "Add a device where that mode acts"
            raise unreachable(test, subject, remedy, family.case_names) from None
    evaluation = CombinedEvaluation(parts, family.combination, family.losses)
    warn_unless_accurate(evaluation.accuracy)
    return evaluation


def case_set(family: Family) -> CaseSet:
    """The cases in which one controller must work."""
    family.check_cases(both(lambda side: len(family.signals[side])))
    combination, losses = family.combination, family.losses
    shares = np.einsum("i,j,k", combination.probabilities, *map(combination.shares, losses))
    probabilities = None if combination.worst else shares.ravel()
    return CaseSet(family.plants, list(product(*losses)), probabilities)


def controller_cost(family: Family, controller: ct.LTI) -> float:
    """The combined cost of the cases under one controller."""
    dt = sample_time(controller, family.plants[0])
    choice, orders = used_devices(controller, family.signals)
    check_read(family.plants[0], choice[1], "controller does not read")
    if tuple(map(len, choice)) != tuple(map(len, family.signals)):
        family = family.restricted(choice)
    for plant in family.plants:  # each has its own D
        law = read_controller(controller, orders, plant, dt)
        check_has_cost(law, plant, dt)
    costs = CaseCosts(case_set(family), dt)(law)
    if costs.combined == np.inf:
        warn_if_realization_is_suspect(controller, law, bool(dt))
    warn_unless_accurate(costs.accuracy)
    return costs.combined


def in_own_order(controller: ct.StateSpace, family: Family, plant: int) -> ct.StateSpace:
    """The controller with its signals in the order of its own plant's, and not of the first's."""
    orders = family.members.orders[plant]
    if orders == (None, None):
        return controller

    def places(side: int) -> list[int]:
        labels = controller.input_labels if side else controller.output_labels
        own = dict(zip(family.signals[side], orders[side] or range(len(family.signals[side]))))
        return np.argsort([own[label] for label in labels]).tolist()

    u, y = places(0), places(1)
    return ct.StateSpace(
        controller.A,
        controller.B[:, y],
        controller.C[u],
        controller.D[np.ix_(u, y)],
        controller.dt,
        name=controller.name,
        states=controller.state_labels,
        inputs=[controller.input_labels[i] for i in y],
        outputs=[controller.output_labels[i] for i in u],
        remove_useless_states=False,
    )
