"""The closed loop under its design noise."""

import copy
from typing import Any

import control as ct
import matplotlib
import numpy as np
import scipy.linalg as la

from .._arguments import as_array
from .._indexes import vector_by_label
from .._types import Array, Labels
from ..files.schema import stored
from ..linalg.exponential import integrals
from ..model.realization import with_device_dynamics
from . import systems
from .solution import Loop


@stored
class NoiseResponse(ct.TimeResponseData):
    """A `TimeResponseData` whose plot shows the signals' labels as they are written."""

    def plot(self, *args: Any, **keywords: Any) -> ct.ControlPlot:
        """Draw the signals, as `control.time_response_plot` does."""
        # python-control lays the figure out before it returns, so a $ that would start a formula
        # is escaped until then.
        escaped = copy.copy(self)
        escaped.output_labels, escaped.input_labels = (
            [label.replace("$", r"\$") for label in labels]
            for labels in (self.output_labels, self.input_labels)
        )
        with matplotlib.rc_context({"text.usetex": False}):
            drawn = ct.time_response_plot(escaped, *args, **keywords)
        for ax in drawn.axes.flat:
            legend = ax.get_legend()
            for text in (ax.yaxis.label, *(legend.get_texts() if legend else ())):
                if r"\$" in text.get_text():
                    text.set(text=text.get_text().replace(r"\$", "$"), parse_math=False)
        return drawn


def simulate(loop: Loop, timepts: Any, x0: Any, rng: np.random.Generator) -> ct.TimeResponseData:
    """The response of the closed loop, by `ct.forced_response` on its exact discretization."""
    times, step = _read_times(timepts, loop)
    system, intensity = systems.closed_loop(loop), loop.realization.joint(1)
    initial = _read_initial_state(x0, loop, system.state_labels)
    A, B, D = system.A, system.B, system.D
    noise = _draw(intensity if loop.plant.dt else intensity / step, len(times), rng)
    inputs = noise
    if not loop.plant.dt:
        # Besides its mean over a step, the noise moves the state by an independent remainder.
        A, held, spread, _ = integrals(A, B @ intensity @ B.T, step)
        B = held @ B
        remainder = _draw(spread - B @ intensity @ B.T / step, len(times), rng)
        inputs = np.vstack([noise, remainder])
        B, D = np.hstack([B, np.eye(len(A))]), np.hstack([D, np.zeros((len(D), len(A)))])
    sampled = ct.StateSpace(A, B, system.C, D, 1, name="sampled", remove_useless_states=False)
    steps = np.arange(len(times))
    response = ct.forced_response(sampled, steps, inputs, initial, return_x=True, squeeze=False)
    return NoiseResponse(
        times,
        response.outputs,
        response.states,
        noise,
        issiso=False,
        output_labels=system.output_labels,
        state_labels=system.state_labels,
        input_labels=system.input_labels,
        sysname=system.name,
        title="Response to the design noise",
        plot_inputs=False,
    )


def _read_times(timepts: Any, loop: Loop) -> tuple[Array, float]:
    times = as_array(timepts, "timepts")
    if times.size < 2 or times.size != max(times.shape):
        raise ValueError("timepts must be a vector of two or more times, as from np.linspace.")
    times = times.flatten()
    step = float(times[-1] - times[0]) / (len(times) - 1)
    if step <= 0 or np.abs(np.diff(times) - step).max() > 1e-3 * step:
        raise ValueError("timepts must rise in equal steps. Make them with np.linspace.")
    if (
        loop.plant.dt
        and loop.plant.dt is not True
        and not np.isclose(step, loop.plant.dt, rtol=1e-6, atol=0)
    ):
        raise ValueError(
            f"timepts has steps of {step:g}, but the design's sample time is {loop.plant.dt:g}. "
            "Use dt * np.arange(count)."
        )
    return times, step


def _read_initial_state(x0: Any, loop: Loop, states: Labels) -> Array:
    n, size = with_device_dynamics(loop.dense).order, len(states)
    x0 = vector_by_label(x0, "x0", states if getattr(x0, "size", n) == size else states[:n])
    given = as_array(x0, "x0").ravel()
    if loop.compact is not None and given.any() and len(given) not in (n, size):
        raise ValueError(
            f"x0 cannot be a state of the mesh: the loop is a reduced model, with {n} states of "
            "its own for the plant. Leave x0 out, or give it those."
        )
    if len(given) not in (1, n, size, loop.plant.order):
        raise ct.ControlDimension(
            f"x0 has {len(given)} entries. Give {n} for the plant, or {size} with its estimate."
        )
    given = given if given.any() else np.zeros(1)
    given = np.full(loop.dense.order, given.item()) if len(given) == 1 else given
    return np.pad(given, (0, size - len(given)))


def _draw(covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """Independent samples, as columns, of a covariance that may be singular or badly scaled."""
    scale = np.sqrt(np.abs(covariance.diagonal()))
    scale[scale == 0] = 1
    variances, axes = la.eigh(covariance / np.outer(scale, scale))
    factor = scale[:, None] * axes * np.sqrt(np.maximum(variances, 0))
    return factor @ rng.standard_normal((count, len(scale))).T
