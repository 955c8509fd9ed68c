"""How a result's loop performs: its signals' RMS, its margins, and the cost without it."""

import math
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array, Pair
from ..driver.runtime import numerics
from ..linalg.lyapunov import stable_schur
from ..linalg.work import LARGE_ORDER
from ..model.closed_loop import Controller, StandardPlant, close_loop
from ..model.margins import Margins, disk_margins
from ..model.stationary import variances
from . import report, systems
from .solution import Loop

CHEAP_CHANNELS = 4  # on a side, for margins that a report computes unasked
LOW_MARGIN = 3.0  # dB, or about 20 degrees: half of what is customarily asked of a single loop
BINDS = 2e-3  # twice the error of a mesh's ratios, so that all which tie are marked


def _stationary(loop: Loop) -> Loop:
    """The loop, with a controller that leaves the drifting modes exactly on the boundary.

    A mesh's small controller was made on another model, and does so only nearly.
    """
    if len(loop.drift) and loop.compact is not None:
        return replace(loop, compact=replace(loop, compact=None).law)
    return loop


def rms(loop: Loop) -> Array:
    """Of each output of the closed loop."""
    system, noise = systems.closed_loop(_stationary(loop)), loop.realization.joint(1)
    with numerics(system.nstates):
        try:
            if loop.compact is None and not len(loop.drift):
                squares = _separated_variances(loop, system.C, noise)
            else:
                W = system.B @ noise @ system.B.T
                squares = variances(
                    system.A, W, system.C, loop.plant.discrete, bool(len(loop.drift))
                )
        except LinAlgError:
            remedy = (
                "Give the drifting modes a small weight in Q."
                if len(loop.drift)
                else "Remove the plant's stiffest modes."
            )
            raise LinAlgError(
                "The RMS cannot be computed: rounding hides on which side of the stability "
                f"boundary the loop's slowest mode lies. {remedy}"
            ) from None
    if (
        loop.plant.discrete
    ):  # a sample of the noise has a variance, and the state does not depend on it yet
        squares = squares + np.sum(system.D @ noise * system.D, axis=1)
    return np.sqrt(squares)


def _separated_variances(loop: Loop, rows: Array, noise: Array) -> Array:
    """Of rows over (x, xhat, xi), where x = xhat + error and the two are uncorrelated.

    Two equations of half the size take a quarter of the work, and on a stiff plant lose less.
    """
    form, n, discrete = loop.innovations, loop.order, loop.plant.discrete
    (A, B, C, K, L), (into, read) = form[:5], np.split(loop.realization.sources(), [n])
    into = into - L[:n] @ read
    error = stable_schur((A - L @ C)[:n, :n], discrete).covariance(into @ noise @ into.T)
    innovation = form.RN + discrete * C[:, :n] @ error @ C[:, :n].T
    drive = L - B @ loop.F
    on_x = rows[:, :n]
    on_estimate = rows[:, n:] + np.pad(on_x, ((0, 0), (0, len(A) - n)))
    own = variances(A - B @ K, drive @ innovation @ drive.T, on_estimate, discrete)
    return own + np.maximum(np.sum(on_x @ error * on_x, axis=1), 0.0)


def open_loop_cost(loop: Loop) -> float:
    if loop.plant.integrators:
        return math.inf  # xi sums the sensors' noise
    if loop.open_loop_cost is not None:
        return float(loop.open_loop_cost)
    with numerics(loop.order):
        plant, (q, m) = loop.realization.standard(), loop.plant.D.shape
        nothing = Controller(*map(np.zeros, ((0, 0), (0, q), (m, 0), (m, q))))
        return close_loop(plant._replace(allow_drift=bool(len(loop.drift))), nothing).cost()


def margins(loop: Loop, active: Pair) -> Margins:
    """For these actuators and sensors."""
    loop, (u, y), (A, B, C, D) = _stationary(loop), active, loop.system
    plant = StandardPlant.unweighted(A, B[:, u], C[y], D[np.ix_(y, u)], loop.plant.dt)
    A, B, C, D = systems.unshifted(loop.law, D)
    with numerics(loop.order):
        controller = Controller(A, B[:, y], C[u], D[np.ix_(u, y)])
        return disk_margins(close_loop(plant, controller), loop.drift)


def is_cheap(loop: Loop) -> bool:
    """Whether a report may solve the closed loop unasked."""
    own = loop.order if loop.compact is None or len(loop.drift) else len(loop.compact.A)
    return loop.order + own <= LARGE_ORDER


def open_loop_rows(loop: Loop, cost: float) -> report.Rows:
    if loop.plant.integrators:
        return []  # it is infinite whatever the plant
    if cost == math.inf:
        return [("open loop", "not stable, so its cost is infinite")]
    if loop.plant.limits is not None:
        return [("open loop", f"utilization {math.sqrt(cost):.4g}")]
    times = f", {cost / loop.lqg_cost:.3g} times as much" if loop.lqg_cost > 0 else ""
    return [("open loop", f"cost {cost:.6g}{times}")]


def rms_rows(loop: Loop, values: Array, active: Pair) -> report.Rows:
    """A line for what the cost weighs, one for the actuators and one for the sensors."""
    labels = systems.closed_loop_signals(loop)[1]
    u = len(systems.shown_states(loop))
    y = u + len(loop.inputs)
    z = y + len(loop.outputs)
    groups = (
        np.arange(z, len(labels)) if z < len(labels) else np.arange(u),
        u + active[0],
        y + active[1],
    )
    lines = [
        report.names([f"{labels[i]} {values[i]:.3g}" for i in group])
        for group in groups
        if len(group)
    ]
    return [("" if index else "RMS", line) for index, line in enumerate(lines)]


def limited_signals(loop: Loop, values: Array) -> list[tuple[str, float, float]]:
    """The label, RMS and limit of each signal that has one, given the RMS of all the outputs."""
    limits = loop.plant.sides[0].limits
    assert limits is not None
    labels, (on_z, on_u) = systems.closed_loop_signals(loop)[1], limits
    first = len(systems.shown_states(loop))
    z = first + len(loop.inputs) + len(loop.outputs)
    places = np.r_[np.arange(len(on_z)) + z * (z < len(labels)), first : first + len(on_u)]
    each = zip(places.tolist(), np.concatenate(limits).tolist())
    return [(labels[i], float(values[i]), limit) for i, limit in each if limit < math.inf]


def binding(signals: list[tuple[str, float, float]]) -> list[str]:
    """The labels of those whose RMS over their limit is the largest, as far as it is known."""
    most = max(value / limit for _, value, limit in signals)
    return [label for label, value, limit in signals if value >= (1 - BINDS) * most * limit]


def limit_rows(signals: list[tuple[str, float, float]]) -> report.Rows:
    """Each RMS beside its limit. Of many, those that are nearest to theirs."""
    bind, shares = binding(signals), [value / limit for _, value, limit in signals]
    shown = np.sort(np.argsort(shares)[::-1][: report.MAX_ROWS])
    width, lines = max(len(signals[index][0]) for index in shown), []
    for label, value, limit in (signals[index] for index in shown):
        mark = ", binds" * (label in bind)
        lines.append(f"{label:{width}}  {value:.3g} of {limit:.3g} ({value / limit:.0%}){mark}")
    if more := len(signals) - len(shown):
        lines.append(f"and {more} more, no nearer to their limits")
    return [("" if index else "RMS", line) for index, line in enumerate(lines)]


def margin_rows(found: Margins) -> report.Rows:
    def words(gain: float, phase: float) -> str:
        return f"{'any gain' if gain == math.inf else f'{gain:.3g} dB'} or {phase:.3g} degrees"

    at_input, at_output = (words(side.gain, side.phase) for side in found)
    rows = [("margins", f"{at_input} at the actuators, {at_output} at the sensors")]
    if not (least := min(side.gain for side in found)):
        rows.append(("", "thin: the least mismatch of gains can make a drifting mode unstable"))
    elif least < LOW_MARGIN:
        percent = 100 * (1 - 10 ** (-least / 20))
        rows.append(("", f"thin: stability is sure only for gain errors below {percent:.2g}%"))
    return rows
