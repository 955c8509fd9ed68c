"""Questions about a plant whose B and C are given."""

from __future__ import annotations

from itertools import product

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ._calls import public_call
from ._equipped import controller_cost, evaluate, in_own_order
from ._errors import warn_unless_accurate
from ._types import SIDES, Array, both
from .driver.runtime import numerics
from .hardware.box import Box
from .hardware.counting import ITERATED_ZERO, NEGLIGIBLE
from .linalg.sparse import dense
from .lqg.basis import Mapped, expand
from .lqg.cases import CombinedEvaluation
from .optimize.blind import within_kink
from .optimize.point import Point
from .optimize.ties import best_multipliers
from .problem.bases import Basis
from .problem.controller import is_digital
from .problem.design import Constraints, Scenario, SideArguments, read_design
from .problem.family import read_equipped
from .problem.goal import Failures, Goal, Probabilities, Track
from .problem.members import Systems, Weights, read_members
from .problem.readers import check_equipped
from .problem.settings import Seed, read_rng
from .problem.tuning import is_current
from .results import noise, systems
from .results.base import LoopResult
from .results.cases import make_loops
from .results.records import Optimality, optimality_at


@public_call
def lqg_cost(
    sys: Systems,
    weights: Weights,
    *,
    controller: ct.LTI | None = None,
    estimator: str = "delayed",
    allow_drift: bool = False,
    track: Track = None,
    combine: str = "mean",
    probabilities: Probabilities = None,
    failures: Failures = 0,
    failure_probability: float = 0.1,
) -> float:
    """The cost of a plant under its optimal LQG controller, or under one of your own.

    Parameters
    ----------
    sys : StateSpace, list or dict
        The plant, in continuous or discrete time, or a `sparss` or `mechss`; or several.
    weights : LQGWeights, tuple or dict
        Q, R, QN and RN.
    controller : StateSpace or TransferFunction, optional
        Judge the loop ``ct.feedback(sys, controller, sign=1)``, in each case. A continuous one must
        have no feedthrough. A digital one may run on a continuous plant, with u held and the cost
        between the samples counted. A lost device is a zero signal, whose command costs nothing.
        With `track`, its last states must be the integrators. Signals that are labeled as those of
        `sys` are connected by label, and may be only some of them.
    estimator : {"delayed", "current"}, optional
        Whether a discrete controller uses measurements up to k - 1, or up to k.
    allow_drift : bool, optional
        Leave alone the modes on the stability boundary that Q ignores, such as a cart's position.
    track, combine, probabilities, failures, failure_probability
        As in `lqg_configure`.

    Returns
    -------
    float
        The stationary mean of ``x'Qx + u'Ru + 2 x'Nu``. Infinite if `controller` does not
        stabilize the plant.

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
    >>> lag = ct.tf(-1, [1, 1])
    >>> round(sac.lqg_cost(ct.ss(0, 1, 1, 0), (1, 1, 1, 1), controller=lag), 6)
    2.5
    """
    if is_digital(controller) and is_current(estimator):
        estimator = "delayed"  # the plant may be continuous, and the controller speaks for itself
    goal = Goal(
        estimator, allow_drift, track, combine, probabilities, failures, failure_probability
    )
    family = read_equipped(sys, weights, goal)
    with numerics(family.dense_order):
        if controller is not None:
            return controller_cost(family, controller)
        return evaluate(family).cost


@public_call
def lqg_gradient(
    sys: Systems,
    weights: Weights,
    *,
    estimator: str = "delayed",
    allow_drift: bool = False,
    track: Track = None,
    combine: str = "mean",
    probabilities: Probabilities = None,
    failures: Failures = 0,
    failure_probability: float = 0.1,
) -> tuple[Array, Array] | dict[str, tuple[Array, Array]]:
    """The LQG cost's gradients in B and in C (the paper's Theorems 1 and 2).

    Parameters
    ----------
    sys, weights, estimator, allow_drift, track
        As in `lqg_cost`.
    combine, probabilities, failures, failure_probability
        Likewise.

    Returns
    -------
    dJ_dB, dJ_dC : ndarray
        Shaped like B and C. For several plants or failures, a dict of such pairs: the gradients of
        the combined cost in each plant's own B and C.

    Raises
    ------
    NotStabilizableError
        If B or C misses a mode that is not stable.

    Examples
    --------
    >>> import control as ct
    >>> import control_sac as sac
    >>> dB, dC = sac.lqg_gradient(ct.ss(0, 1, 1, 0), (1, 1, 1, 1))
    >>> dB.round(6)
    array([[-1.]])
    """
    goal = Goal(
        estimator, allow_drift, track, combine, probabilities, failures, failure_probability
    )
    family = read_equipped(sys, weights, goal)
    with numerics(family.dense_order):
        evaluation, gradients = evaluate(family), {}
        for index, (name, orders) in enumerate(zip(family.members.names, family.members.orders)):
            own = [np.argsort(order) if order else slice(None) for order in orders]
            dB, dCt = (evaluation.plant_gradient(index, side)[:, own[side]] for side in SIDES)
            gradients[name] = dB, dCt.T
    return gradients["nominal"] if family.is_lone else gradients


@public_call
def lqg_controller(
    sys: Systems,
    weights: Weights,
    *,
    estimator: str = "delayed",
    allow_drift: bool = False,
    track: Track = None,
    combine: str = "mean",
    probabilities: Probabilities = None,
    failures: Failures = 0,
    failure_probability: float = 0.1,
) -> ct.StateSpace | dict[str, ct.StateSpace]:
    """The optimal LQG controller of a plant.

    Parameters
    ----------
    sys, weights, estimator, allow_drift, track
        As in `lqg_cost`.
    combine, probabilities, failures, failure_probability
        Likewise.

    Returns
    -------
    StateSpace
        From y to u, with the plant's signal labels. Close the loop with
        ``ct.feedback(sys, controller, sign=1)``. For several plants or failures, a dict by case.

    Raises
    ------
    NotStabilizableError
        If B or C misses a mode that is not stable.

    Examples
    --------
    >>> import control as ct
    >>> import control_sac as sac
    >>> sac.lqg_controller(ct.ss(0, 1, 1, 0), (1, 1, 1, 1)).A.round(6)
    array([[-2.]])
    """
    goal = Goal(
        estimator, allow_drift, track, combine, probabilities, failures, failure_probability
    )
    family = read_equipped(sys, weights, goal)
    with numerics(family.dense_order):
        optimum = evaluate(family).optimum()
        _, cases = make_loops(family, optimum)
    assert cases is not None
    if (accuracy := max(loop.accuracy for loop in cases.loops)) > optimum.accuracy:
        warn_unless_accurate(accuracy)  # a small controller could not be verified
    controllers = {
        name: in_own_order(systems.controller(loop), family, case.plant)
        for name, loop, case in zip(cases.names, cases.loops, optimum.cases)
    }
    return controllers["nominal"] if family.is_lone else controllers


@public_call
def lqg_optimality(
    sys: Systems,
    weights: Weights,
    scenario: Scenario = "sparse",
    *,
    gamma: ArrayLike = 0.01,
    B_constraints: Constraints = None,
    C_constraints: Constraints = None,
    actuator_basis: Basis = None,
    sensor_basis: Basis = None,
    estimator: str = "delayed",
    allow_drift: bool = False,
    track: Track = None,
    combine: str = "mean",
    probabilities: Probabilities = None,
    failures: Failures = 0,
    failure_probability: float = 0.1,
) -> Optimality:
    """How near a plant's own B and C are to stationary (the paper's Theorem 3).

    A side that breaks its constraints, or lies outside its basis, has an infinite residual.

    Parameters
    ----------
    sys, weights, estimator, allow_drift, track
        As in `lqg_cost`.
    combine, probabilities, failures, failure_probability
        Likewise.
    scenario, gamma, B_constraints, C_constraints, actuator_basis, sensor_basis
        As in `lqg_configure`.

    Returns
    -------
    Optimality
        The residuals, gradients and multipliers, as in `LQGDesign.optimality`.

    Raises
    ------
    NotStabilizableError
        If B or C misses a mode that is not stable.

    Examples
    --------
    >>> import control as ct
    >>> import control_sac as sac
    >>> round(sac.lqg_optimality(ct.ss(0, 1, 1, 0), (1, 1, 1, 1), gamma=0.5).residual, 6)
    1.0
    """
    goal = Goal(
        estimator, allow_drift, track, combine, probabilities, failures, failure_probability
    )
    members = read_members(sys, "sys", weights)
    devices = [check_equipped(plant, "sys") for plant in members.plants]
    sides = (
        SideArguments(B_constraints, actuator_basis, devices[0][0].shape[1], count_name="sys.B"),
        SideArguments(C_constraints, sensor_basis, devices[0][1].shape[1], count_name="sys.C"),
    )
    family, problem = read_design(members, goal, scenario, gamma, sides)
    with numerics(family.dense_order):
        fitted, penalties, bases = problem.installed, problem.penalties, family.bases
        assert fitted is not None
        M = both(
            lambda i: fitted[i] if bases[0][i] is None else _snapped(fitted[i], penalties[i].box)
        )
        # Where the direct terms follow the coefficients, the gradient spans them too.
        rows = both(lambda i: family.order if (own := bases[0][i]) is None else own.shape[0])
        devices = [
            both(lambda i: plant.sides[i].equipped(own[i]).columns[: rows[i]])  # noqa: B023
            for plant, own in zip(family.plants, devices)
        ]
        whole = evaluate(family, devices)
        parts = [Mapped(part, bases[plant]) for part, (plant, _) in zip(whole.parts, whole.cases)]
        evaluation = CombinedEvaluation(parts, family.combination, family.losses)
        if family.combination.worst:
            evaluation.weigh(best_multipliers(problem, M, parts))
        point = Point(within_kink(problem, M), M, evaluation)
        for side, (own, basis) in product(SIDES, zip(devices, bases)):
            miss = expand(basis[side], penalties[side].project(M[side])) - dense(own[side])
            if np.linalg.norm(miss) > ITERATED_ZERO * np.linalg.norm(dense(own[side])):
                point.mark_infeasible(side)
        names = [family.case_names.name(*case) for case in whole.cases]
        return optimality_at(
            point, None if family.is_lone else dict(zip(names, evaluation.weights.tolist()))
        )


def _snapped(M: Array, box: Box) -> Array:
    """Coefficients, put back on the zeros and limits that their fit misses by rounding."""
    for target in (np.zeros(M.shape), box.lower, box.upper):
        M = np.where(np.abs(M - target) < NEGLIGIBLE * np.abs(M).max(), target, M)
    return M


def noise_response(
    design: LoopResult,
    timepts: ArrayLike,
    *,
    x0: ArrayLike = 0,
    rng: Seed = None,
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
        With the signals of ``design.closed_loop``: inputs (w, v) and outputs (x, u, y, z).

    Raises
    ------
    ValueError
        If the times are not equally spaced, or not at the sample time.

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
    with numerics(design._loop.order):
        return noise.simulate(design._loop, timepts, x0, read_rng(rng))
