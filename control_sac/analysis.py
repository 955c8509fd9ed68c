"""Questions about a plant whose B and C are given."""

from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ._calls import read_rng, set_up
from .linalg import Array
from .linalg.runtime import numerics
from .lqg.interface import SIDES, Evaluation, NoSolution, Pair
from .problem.arguments import WORDS
from .problem.diagnosis import unreachable
from .problem.plant import read_system
from .problem.problem import Problem, Setting, SideArguments, both, given_setting, make_problem
from .problem.weights import read_weights
from .results import noise
from .results.base import LoopResult
from .results.loop import make_loop
from .results.records import Optimality, optimality_at
from .solvers.point import Point


def _evaluate(setting: Setting, devices: Pair) -> Evaluation:
    try:
        return set_up(setting.model).sharpened().evaluate(devices)
    except NoSolution as failure:
        side = failure.side
        subject, remedy = f"sys.{WORDS[side].matrix}", "Add a device where that mode acts"
        raise unreachable(setting.model, side, devices[side], subject, remedy) from None


def lqg_cost(sys: Any, weights: Any, *, estimator: str = "delayed") -> float:
    """The cost of a plant under its optimal LQG controller.

    Parameters
    ----------
    sys : StateSpace
        The plant, in continuous or discrete time.
    weights : LQGWeights, tuple or dict
        Q, R, QN and RN.
    estimator : {"delayed", "current"}, optional
        Whether a discrete controller uses measurements up to k - 1, or up to k.

    Returns
    -------
    float
        The stationary mean of ``x'Qx + u'Ru + 2 x'Nu``.

    Raises
    ------
    NotStabilizableError
        If B or C misses a mode that is not stable.

    Examples
    --------
    >>> import control as ct
    >>> import control_sac as sac
    >>> round(sac.lqg_cost(ct.ss(0, 1, 1, 0), (1, 1, 1, 1)), 6)
    2.0
    """
    setting, devices = given_setting(sys, weights, estimator)
    with numerics(len(setting.plant.A)):
        return _evaluate(setting, devices).cost


def lqg_gradient(sys: Any, weights: Any, *, estimator: str = "delayed") -> tuple[Array, Array]:
    """The LQG cost's gradients in B and in C (the paper's Theorems 1 and 2).

    The arguments are those of `lqg_cost`.

    Returns
    -------
    dJ_dB, dJ_dC : ndarray
        Shaped like B and C.
    """
    setting, devices = given_setting(sys, weights, estimator)
    with numerics(len(setting.plant.A)):
        evaluation = _evaluate(setting, devices)
        return evaluation.gradient(0), evaluation.gradient(1).T


def lqg_controller(sys: Any, weights: Any, *, estimator: str = "delayed") -> ct.StateSpace:
    """The optimal LQG controller of a plant.

    The arguments are those of `lqg_cost`.

    Returns
    -------
    StateSpace
        From y to u, with the plant's signal labels. Close the loop with
        ``ct.feedback(sys, controller, sign=1)``.
    """
    setting, devices = given_setting(sys, weights, estimator)
    with numerics(len(setting.plant.A)):
        return make_loop(setting, devices, _evaluate(setting, devices)).controller()


def lqg_optimality(
    sys: Any,
    weights: Any,
    scenario: Any = "sparse",
    *,
    gamma: ArrayLike = 0.01,
    B_constraints: Any = None,
    C_constraints: Any = None,
    actuator_basis: ArrayLike | None = None,
    sensor_basis: ArrayLike | None = None,
    estimator: str = "delayed",
) -> Optimality:
    """How near a plant's own B and C are to stationary (the paper's Theorem 3).

    `sys` is a `StateSpace`, and the other arguments are those of `lqg_configure`. A side that
    breaks its constraints, or lies outside its basis, has an infinite residual.

    Returns
    -------
    Optimality
        The residuals, gradients and multipliers, as in `LQGDesign.optimality`.
    """
    plant, devices = read_system(sys, "sys")
    sides = (
        SideArguments(B_constraints, actuator_basis, devices[0].shape[1], count_name="sys.B"),
        SideArguments(C_constraints, sensor_basis, devices[1].shape[1], count_name="sys.C"),
    )
    with numerics(len(plant.A)):
        problem = make_problem(plant, read_weights(weights), scenario, gamma, estimator, sides)
        M = both(lambda side: _coefficients(problem, side, devices[side]))
        point = Point(problem, M, _evaluate(problem.setting, devices))
        for side in SIDES:
            feasible = problem.devices(side, problem.penalties[side].project(M[side]))
            if np.linalg.norm(feasible - devices[side]) > 1e-6 * np.linalg.norm(devices[side]):
                point.mark_infeasible(side)
        return optimality_at(point)


def _coefficients(problem: Problem, side: int, devices: Array) -> Array:
    """The coefficients, put back on the zeros and limits that a fit misses by rounding."""
    M, box = problem.coefficients(side, devices), problem.penalties[side].box
    if problem.bases[side] is not None:
        for target in (np.zeros(M.shape), box.lower, box.upper):
            M = np.where(np.abs(M - target) < 1e-11 * np.abs(M).max(), target, M)
    return M


def noise_response(
    design: LoopResult,
    timepts: ArrayLike,
    *,
    x0: ArrayLike = 0,
    rng: int | np.random.Generator | None = None,
) -> ct.TimeResponseData:
    """Simulate the closed loop under the noise that it was designed for.

    Continuous noise is integrated exactly over each step, so the variances of x and u do not
    depend on the step. White noise has no value at an instant: the inputs w and v, and the v in y,
    are means over each step.

    Parameters
    ----------
    design : LQGDesign or LQGSelection
        The loop.
    timepts : array_like
        Equally spaced times. In discrete time the spacing is the sample time.
    x0 : array_like, optional
        The plant's initial state, or that followed by the initial estimate, which is otherwise 0.
    rng : int or Generator, optional
        The seed of the noise. By default it differs on each call.

    Returns
    -------
    TimeResponseData
        With the signals of ``design.closed_loop``: inputs (w, v) and outputs (x, u, y).

    Examples
    --------
    >>> import numpy as np
    >>> import control_sac as sac
    >>> design = sac.lqg_configure([[0, 1], [2, -1]], (1, 0.1, 0.01, 0.1))
    >>> sac.noise_response(design, np.linspace(0, 10, 101), rng=0).outputs.shape
    (6, 101)
    """
    if not isinstance(design, LoopResult):
        raise TypeError(
            f"design must come from lqg_configure or lqg_select, not be a {type(design).__name__}."
        )
    with numerics(len(design.B)):
        return noise.simulate(design._loop, timepts, x0, read_rng(rng))
