"""What earlier releases stored, made into today's records. Nothing here is ever written.

Format 1 held one design of a dense plant, in named variables. Format 2, and the pickles of its
time, held a loop as loose matrices beside its weights. Those pickles name the modules of their day.
"""

import math
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from .._arguments import is_zero
from .._types import WORDS, Pair, both
from ..files.schema import MIGRATIONS, VERSION, Fields, restore
from ..lqg.interface import Factored
from ..model import dynamics, labels, margins
from ..model.closed_loop import Controller
from ..model.plant import Plant, Side
from ..problem.system import System
from ..problem.weights import trusted_weights
from .records import Hardware, History, Optimality, Solution
from .solution import Loop, tidy

_OPTIMALITY = ("B_gradient", "C_gradient", "B_multiplier", "C_multiplier")
_HISTORY = ("total_cost", "lqg_cost", "residual")
_LATER = {"accuracy": math.nan, "drift": (), "tracked": ()}  # the first pickles lack these
_LATER |= dict.fromkeys(("observer", "KI", "mesh", "compact"))


def _loop(fields: Fields) -> Loop:
    """From the loose matrices, and those of the mesh if there is one."""
    old = SimpleNamespace(**_LATER | fields)

    def plant(own: Any, state_matrix: Any) -> Plant:
        weights = vars(own.weights)

        def side(index: int) -> Side:
            F, (Q, R, N) = weights[("Cz", "G")[index]], (weights[x] for x in WORDS[index][2:])
            F, N = F if index or F is None else F.T, None if N is None or is_zero(N) else N
            return Side(F, Q, R, N, tidy((own.B, own.C.T)[index]), (old.inputs, old.outputs)[index])

        rest = old.tracked, weights["QI"], old.estimator == "current", bool(len(old.drift))
        return Plant(state_matrix, old.dt, own.states, both(side), old.D, None, *rest)

    def gains(own: Any) -> Pair:
        return own.K if old.KI is None else np.hstack([own.K, old.KI]), tidy(own.L.T)

    users, mesh = old.mesh or old, old.mesh
    return Loop(
        plant(users, mesh.dynamics if mesh else old.A),
        gains(users),
        old.F,
        old.lqg_cost,
        old.solutions and both(lambda side: _factored(old.solutions[side])),
        old.accuracy,
        old.drift,
        old.observer,
        mesh and plant(old, old.A),
        mesh and gains(old),
        old.compact,
        mesh and mesh.open_loop_cost,
    )


def _factored(solution: Any) -> Factored:
    """Pickles held a partial function of the factors."""
    return solution if isinstance(solution, Factored) else Factored(*solution.args)


def _first_design(fields: Fields) -> Any:
    """From the variables of a file of format 1."""
    details, numbers = fields["details"], fields["numbers"]
    loop = _loop(
        {name: numbers[name] for name in "ABCDKLF"}
        | {name: details[name] for name in ("dt", "estimator")}
        | {name: tuple(details[name]) for name in ("states", "inputs", "outputs")}
        | {
            "weights": trusted_weights(**numbers),
            "lqg_cost": numbers["lqg_cost"].item(),
            "solutions": both(lambda side: Factored(numbers["PX"[side]])),
            "accuracy": numbers["accuracy"].item() if "accuracy" in numbers else math.nan,
            "drift": tuple(map(complex, *numbers.get("drift_poles", ((), ())))),
            "observer": numbers.get("observer_A"),
        }
    )

    def hardware(side: int) -> Hardware:
        described = details["sides"][side]
        return Hardware(
            tidy(numbers["C_coefficients"].T) if side else numbers["B_coefficients"],
            numbers["configuration_costs"].item(side),
            numbers["gammas"].item(side),
            described["cost_description"],
            tuple(described["constraint_descriptions"]),
            described["zero_tolerance"],
            described["low_rank"],
        )

    optimality = Optimality(
        *numbers["residuals"][0].tolist(), *(numbers[key] for key in _OPTIMALITY)
    )
    history = History(*(numbers[f"history_{name}"][0] for name in _HISTORY))
    status, count = details["status"], details["n_evaluations"]
    solution = Solution(both(hardware), optimality, status, history, count)
    return restore("LQGDesign", VERSION, {"_loop": loop, "_solution": solution})


class _PickledLoop:
    """Becomes a `Loop` as soon as a pickle has given it its fields."""

    def __setstate__(self, state: Fields) -> None:
        vars(self).update(vars(_loop(state)))
        self.__class__ = Loop  # type: ignore[assignment]


class _PickledMesh:
    """Only holds its fields."""


_MOVED: dict[str, dict[str, Any]] = {
    "results.loop": {"Loop": _PickledLoop, "Mesh": _PickledMesh},
    "results.margins": {"Margin": margins.Margin, "Margins": margins.Margins},
    "problem.plant": {"Plant": System},
    "problem.labels": {"Numbered": labels.Numbered},
    "projection.dynamics": {"Pencil": dynamics.Pencil, "Structure": dynamics.Structure},
    "lqg.innovations": {"Controller": Controller},
    "lqg.low_rank": {"_build": Factored},
}


def install() -> None:
    """Let files and pickles find all this. It is called once every other module is loaded."""
    MIGRATIONS["LQGDesign", 1] = _first_design
    MIGRATIONS["Loop", 2] = _loop
    MIGRATIONS["Mesh", 2] = lambda fields: SimpleNamespace(**fields)
    for path, names in _MOVED.items():
        name = f"{__name__.partition('.')[0]}.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(names)
