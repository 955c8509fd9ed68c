"""What a file shows of a result to MATLAB and Octave, by the names that the manual gives."""

from typing import Any

import numpy as np

from ..model.dynamics import Structure
from ..model.filters import parallel
from ..problem.filters import FILTERS
from ..problem.weights import NAMES, weights_of
from . import systems
from .records import Solution
from .solution import Loop

_OPTIMALITY = ("B_gradient", "C_gradient", "B_multiplier", "C_multiplier")


def of_loop(loop: Loop) -> dict[str, Any]:
    plant, dense = loop.plant, systems.plant(loop)
    # A dense plant is shown with its devices' states, and a mesh as the user gave it.
    weights = weights_of(plant) if plant.is_mesh else loop.weights
    named = loop.matrices | {"F": loop.F, "D": plant.D, "KI": loop.KI, "accuracy": loop.accuracy}
    named |= {name: vars(weights)[name] for name in NAMES if name not in FILTERS}
    for name, (side, kind, _) in FILTERS.items():
        if bank := getattr(plant.sides[side], kind):
            named |= {f"{name}_{x}": M for x, M in zip("ABCD", parallel(bank, len(bank.which)))}
    named |= dict(zip(("z_limits", "u_limits"), plant.sides[0].limits or ()))
    named["Ts"] = -1 if plant.dt is True else plant.dt or 0
    if isinstance(plant.dynamics, np.ndarray):
        named |= {x: getattr(dense, x) for x in "ABCD"} | {"observer_A": loop.observer}
    else:
        is_structure, rates = isinstance(plant.dynamics, Structure), plant.sides[1].rates
        names = ("M", "damping", "stiffness", "damping_ratio") if is_structure else "AE"
        named |= dict(zip(names, plant.dynamics)) | {"Cd": None if rates is None else rates.T}
        named |= {f"plant_{x}": getattr(dense, x) for x in "ABCD"}
    named |= dict(zip("PX", loop.solutions or ())) | of_controller(loop, "controller")
    if loop.drift:
        named["drift_poles"] = [np.real(loop.drift), np.imag(loop.drift)]
    if (servo := systems.servo(loop)) is not None:
        named |= {f"servo_{letter}": getattr(servo, letter) for letter in "ABCD"}
    return named


def of_controller(loop: Loop, prefix: str) -> dict[str, Any]:
    return {f"{prefix}_{x}": M for x, M in zip("ABCD", systems.unshifted(loop.law, loop.system.D))}


def of_solution(solution: Solution) -> dict[str, Any]:
    hardware, optimality = solution.hardware, solution.optimality
    named = {name: getattr(optimality, name) for name in _OPTIMALITY}
    named |= {f"history_{name}": values for name, values in vars(solution.history).items()}
    return named | {
        "B_coefficients": hardware[0].coefficients,
        "C_coefficients": hardware[1].coefficients.T,
        "configuration_costs": [side.cost for side in hardware],
        "gammas": [side.gamma for side in hardware],
        "residuals": [optimality.B_residual, optimality.C_residual],
    }


def text_of(loop: Loop) -> dict[str, Any]:
    text: dict[str, Any] = {
        "dt": loop.plant.dt,
        "estimator": "current" if loop.plant.current else "delayed",
    }
    text |= {"inputs": tuple(loop.inputs), "outputs": tuple(loop.outputs)}
    return text | ({} if loop.compact else {"states": tuple(systems.shown_states(loop))})
