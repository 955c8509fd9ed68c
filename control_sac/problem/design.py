"""The hardware to be designed: its sizes, prices, limits and starts, checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._arguments import as_array, as_choice, as_columns, as_count, as_number, is_zero, zeros
from .._types import SIDES, WORDS, Array, Labels, Matrix, MatrixLike, Pair, Subset, both
from ..hardware.constraints import Fixed, Pattern
from ..hardware.costs import SCENARIOS, L1Norm
from ..hardware.interfaces import ConstraintLike, CostLike, Item, is_cost
from ..hardware.layout import Layout
from ..hardware.penalty import Penalty
from ..hardware.symmetry import Invariants
from ..linalg.modes import MISSED
from ..linalg.sparse import dense
from ..linalg.work import MAX_DENSE
from ..lqg.dispatch import check_size
from ..lqg.model import riccati_data
from ..model.drift import find_drift
from ..model.plant import MAX_THIN, Plant, Side
from ..projection.space import EXACT_UP_TO
from .bases import Basis, SideBases, own_devices, read_bases
from .design_labels import side_labels
from .diagnosis import CaseNames
from .direct_term import (
    DirectTerm,
    coefficients,
    column_basis,
    own_coefficients,
    read_direct_term,
)
from .family import Family, make_family
from .goal import Goal
from .members import Members
from .sizing import agreed_count, make_plant
from .tracking import during_search, held_coefficients, held_sensors

Scenario: TypeAlias = str | CostLike | Sequence[str | CostLike | None]
Constraints: TypeAlias = ConstraintLike | Sequence[ConstraintLike] | None


class SideArguments(NamedTuple):
    """What a user said about one side, unchecked."""

    constraints: Constraints
    basis: Basis
    n_devices: int | None = None
    start: MatrixLike | None = None
    start_name: str = ""
    count_name: str = ""


@dataclass(frozen=True)
class DesignProblem:
    """Minimize J(M) plus the penalties of M, over a pair M. An `Evaluator` supplies J."""

    penalties: tuple[Penalty, Penalty]
    given: tuple[Array | None, Array | None] = (None, None)  # the user's start
    # The system's own devices, on each side that has as many.
    own: tuple[Array | None, Array | None] = (None, None)
    is_designed: tuple[bool, bool] = (True, True)  # or else that side is left as it is
    basis_labels: tuple[Labels | None, Labels | None] = (None, None)
    invariants: tuple[Invariants, Invariants] | None = None
    # For messages: the argument that held each start, and those that limit where devices act.
    given_names: tuple[str, str] = ("", "")
    limit_names: tuple[Sequence[str], Sequence[str]] = ((), ())
    case_names: CaseNames = field(default_factory=CaseNames)
    direct_terms: tuple[DirectTerm | None, ...] = ()  # each plant's, or None where D is zero
    # A unit column z for each mode that may drift: the sensors M see it by M' z.
    drifting_modes: Array | None = None

    @property
    def installed(self) -> Pair | None:
        """The system's own devices, if both sides have the right sizes."""
        first, second = self.own
        return None if first is None or second is None else (first, second)

    def at(self, gammas: tuple[float, float]) -> "DesignProblem":
        """The same problem at other positive prices."""
        return replace(self, penalties=both(lambda side: self.penalties[side].at(gammas[side])))


def read_design(
    members: Members,
    goal: Goal,
    scenario: Scenario,
    gamma: ArrayLike,
    sides: tuple[SideArguments, SideArguments],
) -> tuple[Family, DesignProblem]:
    """What the evaluator needs, and what the optimizer needs."""
    chosen, gammas, plant = _read_costs(scenario), _read_gammas(gamma), members.plants[0]
    is_designed = both(lambda side: chosen[side] is not None)
    gammas = both(lambda side: gammas[side if is_designed[side] else 1 - side])
    sides = both(lambda i: sides[i] if is_designed[i] else _left_as_it_is(sides[i], i, members))
    read = both(
        lambda i: (
            read_bases(sides[i].basis, i, members) if is_designed[i] else _own_bases(i, members)
        )
    )
    bases, labels = both(lambda i: read[i].each), both(lambda i: side_labels(plant, i, read[i]))
    orders = [both(lambda i: own[i] if is_designed[i] else None) for own in members.orders]  # noqa: B023
    costs = both(lambda side: labels[side].item(chosen[side]) if is_designed[side] else L1Norm(0))
    constraints = both(
        lambda side: list(map(labels[side].item, _read_constraints(sides[side].constraints, side)))
    )
    sides = both(
        lambda i: sides[i]._replace(start=labels[i].start(sides[i].start, sides[i].start_name))
    )
    layouts, given = zip(
        *(_read_side(members, i, sides[i], bases[i][0], [costs[i], *constraints[i]]) for i in SIDES)
    )
    sizes = both(lambda side: layouts[side].devices)
    if not plant.is_mesh:
        check_size(plant.dynamics, plant.discrete, sum(sizes))
    actuators = Penalty(costs[0], constraints[0], gammas[0], layouts[0])
    pinned = actuators.box.lower if actuators.box.is_point else None
    terms = tuple(map(read_direct_term, members.plants, zip(*bases), orders))
    posed = [
        make_plant(during_search(own, term, sizes, pinned, goal), weights, goal, sizes)
        for own, term, weights in zip(members.plants, terms, members.weights)
    ]
    blanks = [
        _unequipped(own, held_sensors(goal, system)) for own, system in zip(posed, members.plants)
    ]
    family = replace(make_family(members, blanks, goal), bases=tuple(zip(*bases)))
    family.check_cases(sizes)
    exact = both(lambda side: own_coefficients(plant, side, bases[side][0], orders[0][side]))
    known = None if exact[1] is None else exact[1][:, list(held_sensors(goal, plant))]
    held = held_coefficients(dict(zip(members.names, blanks)), bases[1], known)
    penalties = actuators, Penalty(costs[1], constraints[1], gammas[1], layouts[1], held)
    limits = both(
        lambda side: (
            [f"{WORDS[side].matrix}_constraints"] * bool(constraints[side])
            + [f"{WORDS[side].device}_basis"] * (sides[side].basis is not None)
        )
    )

    def installed(side: int) -> Array | None:
        if not plant.devices or plant.devices[side].shape[1] != sizes[side]:
            return None
        known = exact[side]
        return coefficients(bases[side][0], plant.devices[side]) if known is None else dense(known)

    if not all(is_designed) and any(M is not None for M in given):  # the start is complete
        given = both(lambda side: given[side] if is_designed[side] else penalties[side].box.lower)
    problem = DesignProblem(
        penalties,
        given,
        both(installed),
        is_designed,
        both(lambda side: read[side].labels),
        both(lambda side: _invariants(family, side)),
        both(lambda side: sides[side].start_name),
        limits,
        family.case_names,
        terms,
        _drifting(family),
    )
    fixed = both(lambda i: penalties[i].box.lower if penalties[i].box.is_point else None)
    whole = tuple(
        both(lambda i: column_basis(system, own, i, basis[i], order[i], fixed[i]))  # noqa: B023
        for system, own, basis, order in zip(members.plants, posed, family.bases, orders)
    )
    return replace(family, bases=whole), problem


def _unequipped(plant: Plant, held: Subset) -> Plant:
    """The plant with blanks for the devices that a design fills in, and with the sensors it holds.

    `held` are their indices among the system's own. A side of the system's size keeps its direct
    terms, for the case that it is left as it is.
    """

    def blank(side: int) -> Side:
        own, count = plant.sides[side], len(plant.labels[side])
        if own.devices.shape[1] == count:
            return own if side else own._replace(devices=zeros(plant.order, count))
        columns = own.columns[:, list(held) * side]
        return own.equipped(np.pad(dense(columns), ((0, 0), (0, count - columns.shape[1]))))

    return plant._replace(sides=both(blank))


def _left_as_it_is(arguments: SideArguments, side: int, members: Members) -> SideArguments:
    """The arguments that hold one side at the system's own devices."""
    words, own = WORDS[side], own_devices(side, members)[0]
    unused = {
        f"{words.matrix}_constraints": arguments.constraints or None,
        f"{words.device}_basis": arguments.basis,
        f"{words.matrix}0": arguments.start if arguments.start_name == f"{words.matrix}0" else None,
        f"n_{words.device}s": None if arguments.n_devices == own.shape[1] else arguments.n_devices,
    }
    if names := [name for name, value in unused.items() if value is not None]:
        raise ValueError(
            f"{names[0]} was given, but scenario leaves the system's {own.shape[1]} "
            f"{words.device}(s) as they are. Leave it out, or give that side a scenario."
        )
    M = dense(own) if _own_bases(side, members).each[0] is None else np.eye(own.shape[1])
    held = Fixed(M.T if side else M)
    return SideArguments(held, None, own.shape[1], count_name=f"the system's {words.matrix}")


def _own_bases(side: int, members: Members) -> SideBases:
    """The devices are the coefficients, or else the bases of coefficients that are the identity.

    That is where the plants' devices differ, since they share their coefficients. It is also where
    devices act through direct terms alone, since zero coefficients mean that there are none.
    """
    first, *others = each = own_devices(side, members)
    differ = any(not is_zero(sp.csc_array(M) - sp.csc_array(first)) for M in others)
    direct = vars(members.weights[0])[("Dz", "H")[side]], members.plants[0].rates if side else None
    is_direct = is_zero(first) and any(M is not None for M in direct)
    return SideBases(each if differ or is_direct else [None] * len(each))


def _invariants(family: Family, side: int) -> Invariants:
    """All that tells one side's devices apart, for the LQG cost."""
    count, combination = len(family.signals[side]), family.combination
    weights, ties, rotates = [], [np.zeros((0, count))], not combination.failures[side]
    for plant in family.plants:
        own = plant.sides[side]
        weights.append(dense(own.R))
        for bank in filter(None, (own.dynamics, own.noise)):
            filters = [b"".join(M.tobytes() for M in one) for one in bank.filters]
            weights.append(np.diag([filters.index(filters[index]) for index in bank.which]))
        if plant.limits is not None and not side:  # each command has a limit of its own
            weights.append(np.diag(1 / plant.limits[-count:]))
            rotates = False
        ties += [] if own.N is None else [dense(own.N)]
        ties += [] if side else [plant.integration @ plant.D]
    if combination.failures[side] and combination.worst:  # each loss has its own multiplier
        weights.append(np.diag(np.arange(count)))
    return Invariants(np.array(weights, float), np.vstack(ties), rotates)


def _drifting(family: Family) -> Array | None:
    """The modes of dense plants that may drift, as the sensors' coefficients see them."""
    columns = []
    for plant, (_, basis) in zip(family.plants, family.bases):
        if plant.allow_drift and not plant.is_mesh:
            model = riccati_data(plant)
            Z = find_drift(*model.sides[0][:2], model.discrete).basis[: plant.order]
            for z in Z.T:
                seen = z if basis is None else basis.T @ z
                scale = la.norm(z) * (1.0 if basis is None else abs(basis).max())
                columns += [seen / la.norm(seen)] if la.norm(seen) > MISSED * scale else []
    return np.column_stack(columns) if columns else None


def _read_side(
    members: Members, side: int, arguments: SideArguments, basis: Matrix | None, items: list[Any]
) -> tuple[Layout, Array | None]:
    """The size that all the arguments agree on, and the start."""
    plant, start = members.plants[0], None
    rows = plant.order if basis is None else basis.shape[1]
    counts, fallback = _counts(side, rows, items)
    counts |= members.implied_counts(side)
    if arguments.start is not None:
        start = dense(as_columns(arguments.start, arguments.start_name, side, rows))
        counts[arguments.start_name] = start.shape[1]
    name = arguments.count_name or f"n_{WORDS[side].device}s"
    if arguments.n_devices is not None:
        counts[name] = as_count(arguments.n_devices, name)
    own = plant.devices[side].shape[1] if plant.devices else 0
    each = plant.order // (1 + (plant.embedding(side) is not None))
    count = agreed_count(counts, side) or fallback or own or each
    limit = MAX_THIN if plant.is_mesh and plant.order > EXACT_UP_TO else MAX_DENSE
    if count > limit:
        said = (
            f"{name} is {count}"
            if name in counts
            else f"There would be {count} {WORDS[side].device}s"
        )
        raise ValueError(f"{said}, and the limit is {limit}. Set {name} to a few.")
    return Layout(side, rows, count), start


def _counts(side: int, rows: int, items: list[Any]) -> tuple[dict[str, int], int | None]:
    """The counts that a cost and constraints fix, and one that a pattern merely suggests."""
    counts, fallback = {}, None
    for item in items:
        for array in item._arrays() if isinstance(item, Item) else []:
            shape = (array.shape[::-1] if side else array.shape) + (1,) * (array.ndim == 1)
            if len(shape) < 2 or shape[0] != rows:
                continue
            if shape[1] > 1 or (isinstance(item, Fixed) and array.size > 1):
                where = "scenario" if item is items[0] else f"{WORDS[side].matrix}_constraints"
                counts[f"{item!r} in {where}"] = shape[1]
            elif isinstance(item, Pattern):
                fallback = 1
    return counts, fallback


def _read_costs(scenario: Scenario) -> tuple[CostLike | None, CostLike | None]:
    pair = scenario if isinstance(scenario, tuple | list) else (scenario, scenario)
    if len(pair) != 2:
        raise ValueError(f"scenario has {len(pair)} items. Give one, or a pair (for B, for C).")

    if pair[0] is None and pair[1] is None:
        raise ValueError(
            "scenario is None for both sides, which leaves nothing to design. Give one a cost, as "
            "in scenario=(None, 'sparse'). For the devices as they are, use lqg_controller."
        )

    def cost(item: Any) -> CostLike | None:
        if isinstance(item, str):
            return SCENARIOS[as_choice(item, SCENARIOS, "scenario")]()
        if item is not None and not is_cost(item):
            raise TypeError(
                f"scenario cannot be {item!r}. Pass 'sparse', 'low_rank', 'structured', or a cost "
                "such as L1Norm(): an object with value(M) and prox(M, step)."
            )
        return item

    return both(lambda side: cost(pair[side]))


def _read_gammas(gamma: ArrayLike) -> tuple[float, float]:
    values = as_array(gamma, "gamma").ravel()
    if len(values) not in (1, 2):
        raise ValueError(
            f"gamma has {len(values)} values. Give one, or a pair (for B, for C). For a sweep, "
            "use lqg_tradeoff."
        )
    return as_number(values[0], "gamma"), as_number(values[-1], "gamma")


def _read_constraints(value: Constraints, side: int) -> list[Any]:
    items = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    for item in items:
        if isinstance(item, type) or not hasattr(item, "project"):
            raise TypeError(
                f"{WORDS[side].matrix}_constraints must hold constraints, objects with project(M), "
                f"not {type(item).__name__}. For a mask, pass Pattern(allowed=mask)."
            )
    return items
