"""The arguments that `lqg_configure` and `lqg_tradeoff` share."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ._arguments import as_choice, as_count, as_number, suggestion, unless_empty
from ._types import MatrixLike, both
from .optimize import admm
from .optimize.multistart import Plan
from .optimize.settings import Settings
from .problem.bases import Basis
from .problem.design import Constraints, SideArguments
from .problem.goal import Goal
from .problem.settings import Seed, read_seed
from .results.design import LQGDesign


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
