"""One controller of a given order, for every case."""

from __future__ import annotations

from functools import partial

import control as ct

from ._calls import public_call
from ._equipped import case_set, evaluate
from ._errors import interruption
from .problem.family import read_equipped
from .problem.goal import Failures, Goal, Probabilities, Track
from .problem.members import Systems, Weights
from .problem.settings import Seed
from .problem.tuning import Blocks, is_current
from .results.tuned import Wishes, tuned_controller


@public_call
def lqg_tune(
    sys: Systems,
    weights: Weights,
    order: int,
    *,
    min_gain_margin: float | None = None,
    min_phase_margin: float | None = None,
    blocks: Blocks = None,
    dt: float | None = None,
    servo: bool = False,
    estimator: str = "delayed",
    allow_drift: bool = False,
    track: Track = None,
    combine: str = "mean",
    probabilities: Probabilities = None,
    failures: Failures = 0,
    failure_probability: float = 0.1,
    start: ct.LTI | None = None,
    n_starts: int | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    max_time: float | None = None,
    progress: bool | None = None,
) -> ct.StateSpace:
    """The controller of this order with the least cost over all the cases.

    The search is local, from truncated LQG controllers and from random ones. A large plant or a
    mesh is tuned on a reduced model, and the result is verified on the plant.

    Parameters
    ----------
    sys : StateSpace, list or dict
        The plant, in continuous or discrete time, or a `sparss` or `mechss`; or several.
    weights : LQGWeights, tuple or dict
        Q, R, QN and RN.
    order : int
        The number of states, integrators included. With `blocks`, that of each block.
    min_gain_margin, min_phase_margin : float, optional
        The least disk margins, in dB and in degrees, at the actuators and at the sensors, in every
        case. Both describe one disk, so the stricter counts.
    blocks : list of pairs, optional
        A decentralized controller. Each pair (actuators, sensors), of indices or labels, has states
        of its own, and drives its actuators from its sensors alone.
    dt : float, optional
        For a continuous plant, the sample time of a digital controller. The cost stays the
        continuous one, between the samples too.
    servo : bool, optional
        With `track`, give the controller the set points as its first inputs.
    estimator : {"delayed", "current"}, optional
        With "current" a discrete controller has feedthrough, and may have `order` 0.
    allow_drift : bool, optional
        Leave alone the modes on the stability boundary that neither Q nor a sensor sees.
    track, probabilities, failures, failure_probability
        As in `lqg_configure`. A lost device is a zero signal, whose command costs nothing.
    combine : {"mean", "worst"}, optional
        Whether the mean of the cases' costs is minimized, or the largest.
    start : StateSpace or TransferFunction, optional
        The first controller. It need not stabilize, and may have fewer states.
    n_starts : int, optional
        How many starts to take the best of. By default `start` alone if it leads to a controller,
        or else up to 8, until two agree on the least cost.
    rng : int or Generator, optional
        The seed of the random starts.
    n_jobs : int, optional
        joblib workers for the starts. The result does not depend on it.
    max_time : float, optional
        Seconds after which the best controller so far is verified and returned.
    progress : bool, optional
        Show a progress bar. By default, only in a terminal or notebook, after a second.

    Returns
    -------
    StateSpace
        From y to u, for ``ct.feedback(sys, controller, sign=1)``. It stabilizes every case. The
        integrators are its last states.

    Raises
    ------
    NotStabilizableError
        If B or C misses a mode that is not stable.
    ValueError
        If no controller of this order, margin and rate is found. It gives the best that was.
    TimeoutError
        If `max_time` passes before one is found.
    KeyboardInterrupt
        On Ctrl-C, with the best controller so far, or None, as its ``controller``.

    Warns
    -----
    ConvergenceWarning
        If `max_time` cuts the search short.

    Examples
    --------
    >>> import control as ct
    >>> import control_sac as sac
    >>> plants, weights = [ct.ss(1, 1, 1, 0), ct.ss(1, 2, 1, 0)], (1, 1, 1, 1)
    >>> controller = sac.lqg_tune(plants, weights, 1, combine="worst")
    >>> round(sac.lqg_cost(plants, weights, controller=controller, combine="worst"), 2)
    16.49
    """
    wishes = Wishes(
        *(order, min_gain_margin, min_phase_margin, blocks, dt, servo),
        *(start, n_starts, rng, n_jobs, max_time, progress),
    )
    kind = estimator if dt is None else "delayed"  # the plant is then continuous, and has neither
    goal = Goal(kind, allow_drift, track, combine, probabilities, failures, failure_probability)
    try:
        family = read_equipped(sys, weights, goal)
    except KeyboardInterrupt:
        raise interruption("controller", None) from None
    diagnose = partial(evaluate, family)
    return tuned_controller(case_set(family), is_current(estimator), wishes, diagnose)
