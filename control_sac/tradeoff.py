"""Designs over a range of prices."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ._arguments import as_array
from ._calls import public_call
from ._designing import read_plan, read_sides
from ._errors import interruption, warn_unless_accurate
from ._evaluators import set_up
from ._types import MatrixLike
from ._warnings import warn_if_direct_term_is_kept, warn_if_renamed, warn_unless_converged
from .driver.runtime import numerics
from .optimize.continuation import Continuation
from .optimize.multistart import Job
from .problem.bases import Basis
from .problem.design import Constraints, Scenario, read_design
from .problem.goal import Failures, Goal, Probabilities, Track
from .problem.members import Plants, Weights, read_members
from .problem.settings import Seed, read_driver
from .results.design import LQGDesign, make_design
from .results.tradeoff import LQGTradeoff


@public_call
def lqg_tradeoff(
    sys_A: Plants,
    weights: Weights,
    scenario: Scenario = "sparse",
    *,
    gammas: ArrayLike | None = None,
    n_actuators: int | None = None,
    n_sensors: int | None = None,
    B0: MatrixLike | None = None,
    C0: MatrixLike | None = None,
    start: LQGDesign | None = None,
    B_constraints: Constraints = None,
    C_constraints: Constraints = None,
    actuator_basis: Basis = None,
    sensor_basis: Basis = None,
    method: str = "auto",
    options: Mapping[str, float] | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    max_time: float | None = None,
    n_starts: int = 1,
    rng: Seed = 0,
    n_jobs: int = 1,
    dt: float | bool | None = None,
    estimator: str = "delayed",
    allow_drift: bool = False,
    track: Track = None,
    combine: str = "mean",
    probabilities: Probabilities = None,
    failures: Failures = 0,
    failure_probability: float = 0.1,
    progress: bool | None = None,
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
    max_time : float, optional
        A limit in seconds on the whole sweep.
    n_jobs : int, optional
        joblib workers for the prices. The curve does not depend on it.

    Other Parameters
    ----------------
    n_actuators, n_sensors, B0, C0, start, B_constraints, C_constraints
        As in `lqg_configure`.
    actuator_basis, sensor_basis, method, options, tol, max_iter, n_starts, rng
        Likewise.
    dt, estimator, allow_drift, track, combine, probabilities, failures, failure_probability
        Likewise.
    progress
        Likewise.

    Returns
    -------
    LQGTradeoff
        The designs by rising gamma.

    Raises
    ------
    NotStabilizableError
        If the start, or every matrix that the constraints allow, misses an unstable mode.
    KeyboardInterrupt
        On Ctrl-C, with the curve so far, which may be empty, as its ``tradeoff``.

    Examples
    --------
    >>> import control_sac as sac
    >>> curve = sac.lqg_tradeoff([[0, 1], [2, -1]], (1, 0.1, 0.01, 0.1), gammas=[1e-3, 1e-2, 1e-1])
    >>> curve.best(max_lqg_cost=0.1).gamma
    0.01
    """
    driver = read_driver(max_time, n_jobs)
    prices = None if gammas is None else _read_gammas(gammas)
    goal = Goal(
        estimator, allow_drift, track, combine, probabilities, failures, failure_probability
    )
    plan = read_plan(method, options, tol, max_iter, n_starts, rng, goal)
    counts, constraints = (n_actuators, n_sensors), (B_constraints, C_constraints)
    sides = read_sides(counts, constraints, (actuator_basis, sensor_basis), (B0, C0), start)
    path: Continuation | None = None

    def so_far() -> LQGTradeoff:
        outcomes = path.outcomes() if path else []
        return LQGTradeoff(make_design(family, outcome) for outcome in outcomes)

    try:
        with numerics():
            members = read_members(sys_A, "sys_A", weights, dt)
            family, problem = read_design(members, goal, scenario, 1, sides)
        showing = driver.showing(progress, "design", family.order)
        with numerics(family.dense_order), showing as driver:
            path = Continuation(Job(problem, set_up(family, driver), plan, driver))
            path.explore() if prices is None else path.follow(prices)
            curve = so_far()
    except KeyboardInterrupt:
        with numerics():
            raise interruption("tradeoff", so_far()) from None
    for status in dict.fromkeys(design.status for design in curve):
        count = sum(design.status == status for design in curve)
        subject = f"At {count} of {len(curve)} prices, the design"
        warn_unless_converged(subject, status, problem, plan)
    warn_unless_accurate(max(design.accuracy for design in curve))
    warn_if_renamed(members.plants[0], problem, curve)
    warn_if_direct_term_is_kept(members, problem, curve)
    return curve


def _read_gammas(gammas: ArrayLike) -> list[float]:
    prices = as_array(gammas, "gammas")
    if not prices.size or prices.size != max(prices.shape, default=1) or prices.min() <= 0:
        raise ValueError("gammas must be a vector of positive prices, as from np.logspace(-4, 0).")
    return np.unique(prices).tolist()
