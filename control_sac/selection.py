"""The choice among candidate actuators and sensors."""

from __future__ import annotations

import numpy as np

from ._arguments import as_choice, as_count, as_number
from ._calls import public_call
from ._errors import ConvergenceWarning, interruption, warn, warn_unless_accurate
from ._evaluators import set_up_candidates
from ._types import both
from .driver.runtime import numerics
from .problem.devices import DevicesLike, PositionsLike, PricesLike
from .problem.family import read_equipped
from .problem.goal import Failures, Goal, Probabilities, Track
from .problem.groups import GroupsLike
from .problem.members import Systems, Weights
from .problem.placement import PlacementArguments, read_placement
from .problem.settings import Seed, read_driver, read_seed
from .problem.tracking import check_actuators
from .results.selection import LQGSelection, make_selection, nearest_miss, open_gap
from .subsets.feasibility import make_rules
from .subsets.search import Findings, SubsetSearch


@public_call
def lqg_select(
    sys: Systems,
    weights: Weights,
    *,
    n_actuators: int | None = None,
    n_sensors: int | None = None,
    keep: DevicesLike | None = None,
    exclude: DevicesLike | None = None,
    prices: PricesLike | None = None,
    budget: float | None = None,
    max_lqg_cost: float | None = None,
    groups: GroupsLike | None = None,
    positions: PositionsLike | None = None,
    min_distance: float | tuple[float | None, float | None] | None = None,
    collocated: bool = False,
    method: str = "auto",
    gap: float | None = None,
    estimator: str = "delayed",
    allow_drift: bool = False,
    track: Track = None,
    combine: str = "mean",
    probabilities: Probabilities = None,
    failures: Failures = 0,
    failure_probability: float = 0.1,
    max_time: float | None = None,
    n_starts: int = 1,
    rng: Seed = 0,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LQGSelection:
    """Choose the actuators and sensors, among candidates, that give the lowest LQG cost.

    Parameters
    ----------
    sys : StateSpace
        The plant, with a column of B for each candidate actuator and a row of C for each sensor.
    weights : LQGWeights, RMSLimits, tuple or dict
        Q, R, QN and RN, with R and RN for all the candidates.
    n_actuators, n_sensors : int, optional
        How many to choose, kept ones included; on a side with prices, the most to choose. A side
        with neither a count nor prices stays whole.
    keep, exclude : list of str, or dict, optional
        The candidates that must be chosen, and that must not: labels of inputs and outputs, or
        ``{"actuators": ..., "sensors": ...}`` holding indices, labels or a boolean mask. A dict
        or a Series may give True or False for each label.
    prices : dict, optional
        A price for each label, or ``{"actuators": ..., "sensors": ...}`` holding arrays. If one
        candidate of a side has a price, all that are open must.
    budget : float, optional
        The most that the chosen devices of both sides may cost together.
    max_lqg_cost : float, optional
        Find the cheapest choice whose LQG cost is at most this, in place of the lowest cost. It
        needs `prices`. Ties go to the lower cost. Under `RMSLimits`, `prices` without a `budget`
        make it 1: the cheapest choice that meets the limits.
    groups : dict, optional
        Channels that are one device, as ``{"actuators": ..., "sensors": ...}``: a number k for each
        k in a row, or a name for each channel. Counts, rules, prices, positions, failures and
        benefits then go by device. Devices are numbered in the order of their first channels.
    positions : array_like, or a pair of them, optional
        Where the candidates are, in one to three dimensions: of shape (candidates, d), its
        transpose, or (candidates,) on a line. In the pair (actuators, sensors) one may be None.
        They serve `min_distance` and the result's map. The search does not need them.
    min_distance : float or pair of floats, optional
        The least Euclidean distance between two chosen devices of one side. One number applies to
        each side that has positions.
    collocated : bool, optional
        Choose actuator i and sensor i together. One count serves both sides, `keep` or `exclude`
        of either applies to the pair, and their prices add.
    method : {"auto", "exact", "greedy"}, optional
        Try every choice, or search greedily and then exchange devices. "auto" is exact where that
        would take up to about half a minute.
    gap : float, optional
        After the search, branch and bound until ``lqg_cost <= (1 + gap) * lower_bound``, improving
        the choice on the way. It stops at `max_time`, or else after a minute, with a warning.
    estimator : {"delayed", "current"}, optional
        Whether a discrete controller uses measurements up to k - 1, or up to k.
    allow_drift : bool, optional
        Leave alone the modes on the stability boundary that Q ignores, such as a cart's position.
    track, combine, probabilities, failures, failure_probability
        As in `lqg_configure`.
    max_time : float, optional
        A limit in seconds. When it passes, the cheapest way to a stabilizing choice is taken.
    n_starts : int, optional
        How many starts the greedy search takes the best of. All but the first are random.
    rng : int or Generator, optional
        The seed of the greedy search.
    n_jobs : int, optional
        joblib workers for the starts, or for the exact search. The result does not depend on it.
    progress : bool, optional
        Show a progress bar. By default, only in a terminal or notebook, after a second.

    Returns
    -------
    LQGSelection
        It unpacks as ``plant, controller``, and holds the runners-up and each candidate's benefit.

    Raises
    ------
    ValueError
        If the rules cannot all hold. It names those that clash. If no choice meets
        `max_lqg_cost`, it gives the nearest miss.
    NotStabilizableError
        If no choice within the limits stabilizes. It names a mode that is missed.
    KeyboardInterrupt
        On Ctrl-C, with the best selection so far, if any, as its ``design``.

    Examples
    --------
    >>> import control as ct
    >>> import numpy as np
    >>> import control_sac as sac
    >>> sys = ct.ss([[1, 0], [1, -2]], np.eye(2), np.eye(2), 0)
    >>> choice = sac.lqg_select(sys, (1, 0.1, 0.01, 0.1), n_actuators=1, n_sensors=1)
    >>> choice.plant.input_labels, choice.plant.output_labels, choice.proved_optimal
    (['u[0]'], ['y[0]'], True)
    """
    driver = read_driver(max_time, n_jobs)
    method = as_choice(method, ("auto", "exact", "greedy"), "method")
    starts, seed = as_count(n_starts, "n_starts"), read_seed(rng)
    gap = None if gap is None else as_number(gap, "gap")
    goal = Goal(
        estimator, allow_drift, track, combine, probabilities, failures, failure_probability
    )
    family = read_equipped(sys, weights, goal)
    is_limited = family.plants[0].limits is not None
    given = PlacementArguments(
        (n_actuators, n_sensors),
        keep,
        exclude,
        prices,
        budget,
        positions,
        min_distance,
        collocated,
        family.combination.safe,
        groups,
        1 if is_limited and prices is not None and budget is max_lqg_cost is None else max_lqg_cost,
    )
    placement = read_placement(family.signals, given)
    rules, devices = make_rules(placement, family.order), placement.devices
    if gap is not None and rules.max_cost is not None:
        raise ValueError(
            "gap bounds the LQG cost, but here the price is minimized. Leave gap out, or give a "
            "budget and no max_lqg_cost."
        )
    names = family.case_names._replace(signals=both(lambda side: devices[side].labels))
    with numerics(), driver.showing(progress, "subset", family.order) as driver:
        sizes = both(lambda side: len(rules.sides[side].kept) + rules.sides[side].most)
        inputs = int(np.sort(devices[0].grouping.sizes)[-sizes[0] :].sum())
        check_actuators(inputs, len(family.combination.safe))
        try:
            groupings = both(lambda side: devices[side].grouping)
            candidates = set_up_candidates(family, sizes, driver, groupings)
        except KeyboardInterrupt:
            raise interruption("design", None) from None
        search = SubsetSearch(candidates, rules, method, starts, seed, names, gap)

        def result(findings: Findings | None) -> LQGSelection | None:
            return findings and make_selection(family, findings, rules, placement)

        try:
            in_time = search.choose(driver)
            search.prove(driver)
            selection = result(findings := search.findings(driver))
        except KeyboardInterrupt:
            raise interruption("design", result(search.findings_now())) from None
    assert selection is not None and findings is not None
    in_time |= findings.proved
    if rules.max_cost is not None and not rules.qualifies(findings.ranking[0].cost):
        raise nearest_miss(selection, findings.proved, in_time)
    if gap is not None and not selection.lqg_cost <= (1 + gap) * (1 + 1e-9) * (
        selection.lower_bound or 0
    ):
        warn(open_gap(selection, gap), ConvergenceWarning)
    elif not (in_time and findings.is_rated):
        loss = "left some candidates' benefit unrated" if in_time else "is only the best so far"
        warn(f"The selection ran out of time, and {loss}. Raise max_time.", ConvergenceWarning)
    warn_unless_accurate(selection.accuracy)
    return selection
