"""Designs over a range of prices."""

import inspect
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._calls import interruption, read_plan, read_problem, set_up, warn_unless_converged
from .configure import lqg_configure
from .linalg.runtime import numerics
from .problem.arguments import as_array, check_names
from .results.design import make_design
from .results.tradeoff import LQGTradeoff
from .solvers.path import Path
from .solvers.progress import Progress

_DEFAULTS = {name: p.default for name, p in inspect.signature(lqg_configure).parameters.items()}
_OPTIONS = [name for name in _DEFAULTS if name not in ("gamma", "callback")] + ["gammas"]


def lqg_tradeoff(
    sys_A: Any,
    weights: Any,
    scenario: Any = "sparse",
    *,
    gammas: ArrayLike | None = None,
    **options: Any,
) -> LQGTradeoff:
    """Design at many prices, to see what hardware buys.

    No design on the curve is beaten, at its own gamma, by another one on it. So the LQG cost rises
    with gamma, and the configuration cost falls.

    Parameters
    ----------
    sys_A, weights, scenario
        As in `lqg_configure`.
    gammas : array_like, optional
        Positive prices, in any order. By default twenty are chosen in the range where the design
        changes, closer together where the number of links or devices jumps.
    **options
        Any keyword of `lqg_configure` but `gamma` and `callback`. `max_time` limits the whole
        sweep, and `n_jobs` spreads it over workers without changing it.

    Returns
    -------
    LQGTradeoff
        The designs by rising gamma.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, with the curve so far as its ``tradeoff``.

    Examples
    --------
    >>> import control_sac as sac
    >>> curve = sac.lqg_tradeoff([[0, 1], [2, -1]], (1, 0.1, 0.01, 0.1), gammas=[1e-3, 1e-2, 1e-1])
    >>> curve.best(max_lqg_cost=0.1).gamma
    0.01
    """
    check_names(options, _OPTIONS, "lqg_tradeoff")
    arguments = _DEFAULTS | options | {"sys_A": sys_A, "weights": weights, "scenario": scenario}
    prices = None if gammas is None else _read_gammas(gammas)
    plan = read_plan(arguments)
    with numerics():
        problem = read_problem(arguments, gamma=1.0)
    n = len(problem.setting.plant.A)
    with numerics(n), Progress(arguments["progress"], "design", n) as bar:
        path = Path(problem, set_up(problem.setting.model, bar.stage), plan, bar)
        try:
            path.explore() if prices is None else path.follow(prices)
        except KeyboardInterrupt:
            raise interruption("tradeoff", LQGTradeoff(map(make_design, path.outcomes()))) from None
        curve = LQGTradeoff(map(make_design, path.outcomes()))
    for status in dict.fromkeys(design.status for design in curve):
        count = sum(design.status == status for design in curve)
        warn_unless_converged(f"At {count} of {len(curve)} prices, the design", status, 2)
    return curve


def _read_gammas(gammas: ArrayLike) -> list[float]:
    prices = as_array(gammas, "gammas")
    if not prices.size or prices.size != max(prices.shape, default=1) or prices.min() <= 0:
        raise ValueError("gammas must be a vector of positive prices, as from np.logspace(-4, 0).")
    return np.unique(prices).tolist()
