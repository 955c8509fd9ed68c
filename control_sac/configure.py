"""The main call: design actuators, sensors and their controller."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

from numpy.typing import ArrayLike

from ._calls import public_call
from ._designing import read_plan, read_sides
from ._errors import interruption, warn_unless_accurate
from ._evaluators import set_up
from ._types import Array, MatrixLike
from ._warnings import (
    warn_if_direct_term_is_kept,
    warn_if_empty,
    warn_if_renamed,
    warn_unless_converged,
)
from .driver.runtime import numerics, users_settings
from .optimize.arrangement import arranged
from .optimize.multistart import Job, solve
from .optimize.point import Point
from .optimize.run import Interrupted
from .problem.bases import Basis
from .problem.design import Constraints, Scenario, read_design
from .problem.goal import Failures, Goal, Probabilities, Track
from .problem.members import Plants, Weights, read_members
from .problem.settings import Seed, read_driver
from .results.design import LQGDesign, make_design


class State(NamedTuple):
    """What a callback is shown: the best design so far."""

    iteration: int
    B: Array
    C: Array
    total_cost: float
    residual: float


@public_call
def lqg_configure(
    sys_A: Plants,
    weights: Weights,
    scenario: Scenario = "sparse",
    *,
    gamma: ArrayLike = 0.01,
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
    callback: Callable[[State], object] | None = None,
    progress: bool | None = None,
) -> LQGDesign:
    r"""Design a plant's actuators and sensors together with its LQG controller.

    Finds a local minimum, over the matrices that meet the constraints, of

    .. math:: J_{LQG}(B, C) + \gamma \, (\Phi(B) + \Psi(C)).

    Parameters
    ----------
    sys_A : StateSpace, array_like, list or dict
        The state matrix A, a `sparss` or `mechss`, or a model of python-control, SciPy, harold or
        pyMOR. A model also gives its time base, labels, device counts and D, and its B and C are
        the first start where they stabilize it. A list or dict holds several operating points.
    weights : LQGWeights, tuple or dict
        Q, R, QN and RN; or a list or dict with an `LQGWeights` for each plant.
    scenario : str, cost or pair, optional
        The cost of hardware: "sparse" (`L1Norm`), "low_rank" (`NuclearNorm`), "structured"
        (`SquaredNorm`, normally with a `Pattern`), a cost object, or a pair (for B, for C). The
        paper's "spc", "lpc" and "scc" name the same three. Costs add and scale, as in
        ``L1Norm() + 2 * GroupNorm("devices")``. In a pair, None leaves that side as the system has
        it: not designed, and not priced.
    gamma : float or pair, optional
        The price of that cost. Zero is allowed only where constraints bound the gain.
    n_actuators, n_sensors : int, optional
        The most devices to use. By default, what the start, the weights or a constraint fixes;
        else the model's; else one for each state.
    B0, C0 : array_like, optional
        A start, which need not meet the constraints. Given both, the run only descends, so that a
        redesign stays near the old one. Otherwise it searches beyond the first local minimum. A
        matrix of zeros counts as not given.
    start : LQGDesign, optional
        A design whose B and C to start from.
    B_constraints, C_constraints : constraint or list, optional
        Such as `Pattern`, `Bounds`, `Fixed` and `NormLimit`.
    actuator_basis, sensor_basis : array_like or StateSpace, optional
        Where devices can act: ``B = actuator_basis @ coefficients`` and
        ``C = coefficients @ sensor_basis``. A system stands for its B or its C. Its labels, or a
        pandas frame's, name the coefficients. The start, costs, constraints, counts and optimality
        then describe those. A list or dict gives each plant its own. Where a basis is the system
        itself, or its own B or C, its direct terms follow the coefficients too.
    method : {"auto", "admm"}, optional
        The fastest solver for the problem, or the paper's Algorithms 1 and 2.
    options : dict, optional
        ADMM's settings: rho=1, alpha=0.5, beta=0.5, and eps_primal, eps_dual and eps_main, 1e-5.
    tol : float, optional
        "auto" stops when the stationarity residual is below this.
    max_iter : int, optional
        A limit on each start's iterations. Without one, a descent that has not converged after
        5,000 steps counts as stalled.
    max_time : float, optional
        A limit in seconds on the whole call. The first start always completes, and so does the
        set-up of any plant but a `sparss` or `mechss`.
    n_starts : int, optional
        How many starts to take the best of. All but the first are random.
    rng : int or Generator, optional
        The seed of the random starts and jumps.
    n_jobs : int, optional
        joblib workers for the starts. The result does not depend on it.
    dt : float or True, optional
        The sample time of a bare matrix. Continuous time by default.
    estimator : {"delayed", "current"}, optional
        Whether a discrete controller uses measurements up to k - 1, or up to k.
    allow_drift : bool, optional
        Leave alone the modes on the stability boundary that Q ignores, such as a cart's position.
    track : list of str or int, optional
        Outputs of the system that must follow set points, by integral action with the weight QI.
        Those sensors are kept as they are, count among `n_sensors`, and never fail.
    combine : {"mean", "worst"}, optional
        How the costs of several plants and failures make one. Each case has its own controller.
    probabilities : array_like or dict, optional
        Each plant's weight in the mean. Equal by default.
    failures : int or pair, optional
        How many actuators, and how many sensors, may be lost at once.
    failure_probability : float, optional
        Each device's chance p of being lost. A case weighs p / (1 - p) for each one that it lacks.
    callback : callable, optional
        Called after each iteration with the best design so far: ``state.iteration``, ``.B``,
        ``.C``, ``.total_cost`` and ``.residual``. It may raise `StopIteration`. With a callback,
        all starts run in this process.
    progress : bool, optional
        Show a progress bar. By default, only in a terminal or notebook, after a second.

    Returns
    -------
    LQGDesign
        It unpacks as ``plant, controller``. Where devices can trade places, change sign or rotate
        at no cost, they are the ones nearest to the start, or else to the system's own.

    Raises
    ------
    NotStabilizableError
        If the start, or every matrix that the constraints allow, misses an unstable mode.
    TimeoutError
        If `max_time` passes while a finite-element plant is being projected.
    KeyboardInterrupt
        On Ctrl-C, with the best design so far as its ``design``.

    Warns
    -----
    ConvergenceWarning
        If the run hits a limit or stalls. The best design so far is returned.
    AccuracyWarning
        If the LQG cost may be wrong by over 0.1%.
    UserWarning
        If the system has a D that is kept although its devices have changed.

    Examples
    --------
    >>> import control as ct
    >>> import control_sac as sac
    >>> weights = sac.LQGWeights(Q=1, R=0.1, QN=0.01, RN=0.1)
    >>> design = sac.lqg_configure([[0, 1], [2, -1]], weights, "sparse", gamma=0.01)
    >>> design.converged
    True
    >>> plant, controller = design
    >>> bool(ct.feedback(plant, controller, sign=1).poles().real.max() < 0)
    True
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the state, not {type(callback).__name__}.")
    driver = read_driver(max_time, n_jobs)
    goal = Goal(
        estimator, allow_drift, track, combine, probabilities, failures, failure_probability
    )
    plan = read_plan(method, options, tol, max_iter, n_starts, rng, goal)
    counts, constraints = (n_actuators, n_sensors), (B_constraints, C_constraints)
    sides = read_sides(counts, constraints, (actuator_basis, sensor_basis), (B0, C0), start)
    outcome = None
    try:
        with numerics() as resize:
            members = read_members(sys_A, "sys_A", weights, dt)
            family, problem = read_design(members, goal, scenario, gamma, sides)
            resize(family.dense_order)
            with driver.showing(progress, "it", family.order) as driver:
                job = Job(problem, set_up(family, driver), plan, driver)
                outcome = solve(job, callback and partial(_show, callback, family.order))
                design = make_design(family, arranged(outcome, plan.settings))
    except KeyboardInterrupt as interrupt:
        outcome = interrupt.outcome if isinstance(interrupt, Interrupted) else outcome
        with numerics():
            raise interruption("design", outcome and make_design(family, outcome)) from None
    subject = f"The design, at a residual of {design.optimality.residual:.1e},"
    warn_unless_converged(subject, design.status, problem, plan)
    warn_unless_accurate(design.accuracy)
    warn_if_empty(design, problem)
    warn_if_renamed(members.plants[0], problem, [design])
    warn_if_direct_term_is_kept(members, problem, [design])
    return design


def _show(callback: Callable[[State], object], order: int, iteration: int, point: Point) -> None:
    B, Ct = (M[:order] for M in point.evaluation.devices())
    state = State(iteration, B.copy(), Ct.T.copy(), point.total, point.residual)
    with users_settings():
        callback(state)
