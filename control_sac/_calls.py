"""What the public calls share: reading the settings of a run, and setting up its evaluator."""

import functools
import inspect
import math
import numbers
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ._errors import ConvergenceWarning
from .lqg.choice import choose_evaluator
from .lqg.interface import Evaluator, Model
from .problem.arguments import as_choice, as_count, as_number, check_names, suggestion
from .problem.diagnosis import check_hidden_modes
from .problem.plant import read_plant
from .problem.problem import Problem, SideArguments, make_problem
from .problem.weights import read_weights
from .results.design import LQGDesign
from .solvers import admm
from .solvers.driver import Limits
from .solvers.launch import Plan

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def suggest_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Answer a misspelled keyword with the nearest one. Warnings must skip this extra frame."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        check_names(keywords, known, function.__name__)
        return function(*args, **keywords)

    return checked


def interruption(name: str, work: object) -> KeyboardInterrupt:
    """A plain KeyboardInterrupt that carries the work so far."""
    interrupt = KeyboardInterrupt(f"the work so far is this exception's .{name}")
    setattr(interrupt, name, work)
    return interrupt


def read_problem(arguments: Mapping[str, Any], gamma: Any) -> Problem:
    """The problem, from arguments named as in `lqg_configure`."""
    plant = read_plant(arguments["sys_A"], "sys_A", arguments["dt"])
    starts, names, start = (arguments["B0"], arguments["C0"]), ("B0", "C0"), arguments["start"]
    if start is not None:
        if not isinstance(start, LQGDesign):
            raise TypeError(
                f"start must be an LQGDesign, not {type(start).__name__}. Use B0 and C0."
            )
        if any(M is not None for M in starts):
            raise ValueError("start and B0 or C0 were both given. Pass one or the other.")
        starts, names = (start.B_coefficients, start.C_coefficients), ("start.B", "start.C")
    first, second = (
        SideArguments(
            arguments[f"{matrix}_constraints"],
            arguments[f"{device}_basis"],
            arguments[f"n_{device}s"],
            own,
            name,
        )
        for matrix, device, own, name in zip("BC", ("actuator", "sensor"), starts, names)
    )
    weights, scenario = read_weights(arguments["weights"]), arguments["scenario"]
    return make_problem(plant, weights, scenario, gamma, arguments["estimator"], (first, second))


def read_plan(arguments: Mapping[str, Any]) -> Plan:
    """How to solve, from arguments named as in `lqg_configure`. The clock starts here."""
    max_iter = arguments["max_iter"]
    limits = Limits(
        as_number(arguments["tol"], "tol", positive=True),
        math.inf if max_iter is None else as_count(max_iter, "max_iter", minimum=0),
        read_deadline(arguments["max_time"]),
    )
    method = as_choice(arguments["method"], ("auto", "admm"), "method")
    return Plan(
        limits,
        _read_options(arguments["options"], method),
        as_count(arguments["n_starts"], "n_starts"),
        _read_seed(arguments["rng"]),
        read_n_jobs(arguments["n_jobs"]),
    )


def read_deadline(max_time: Any) -> float:
    """When to stop, by time.time()."""
    return (
        math.inf
        if max_time is None
        else time.time() + as_number(max_time, "max_time", infinite=True)
    )


def read_n_jobs(n_jobs: Any) -> int:
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    return 1 if n_jobs is None else int(n_jobs)


def read_rng(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        message = f"rng must be a seed of 0 or more, a numpy Generator, or None, not {rng!r}."
        raise type(error)(message) from None


def _read_seed(rng: Any) -> int:
    return int(read_rng(rng).integers(2**63))


def _read_options(options: Any, method: str) -> admm.Options | None:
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


def set_up(model: Model, report: Callable[[str], None] = lambda stage: None) -> Evaluator:
    """The model's evaluator, once the weights are known to admit an optimal controller."""
    evaluator = choose_evaluator(model, report)
    check_hidden_modes(model, lambda: evaluator.poles)
    return evaluator


ADVICE = {
    "max_iter": "reached its limit on iterations. Raise max_iter, or go on with start=design",
    "max_time": "ran out of time. Raise max_time, or go on with start=design",
    "stalled": (
        "stalled. If its gains are huge, the cost does not bound them: add Bounds or a NormLimit. "
        "Otherwise rescale the states, raise tol or, for ADMM, raise rho"
    ),
}


def warn_unless_converged(subject: str, status: str, stacklevel: int) -> None:
    """Warn, with `stacklevel` as the caller would give it to `warnings.warn`."""
    if status in ADVICE:
        warnings.warn(f"{subject} {ADVICE[status]}.", ConvergenceWarning, stacklevel=stacklevel + 1)
