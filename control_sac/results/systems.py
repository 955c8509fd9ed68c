"""A loop's `StateSpace` models, with their signals' names."""

from typing import Any

import control as ct
import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array, Labels
from ..linalg.sparse import dense
from ..model.closed_loop import Controller, StandardPlant, close_loop
from ..model.labels import numbered
from ..model.realization import signal_labels, with_device_dynamics
from .solution import Loop

Names = tuple[str, ...]


def plant(loop: Loop) -> ct.StateSpace:
    own = with_device_dynamics(loop.dense)
    matrices = own.dynamics, own.devices[0], own.devices[1].T, own.D
    return _system(loop, "plant", matrices, own.states, *own.labels)


def unshifted(law: Controller, D: Array) -> Controller:
    """The controller from y, given one from y - D u."""
    try:
        return law.around(-D)
    except LinAlgError:
        raise LinAlgError(
            "The plant's D and the current estimator form an algebraic loop with no solution. Use "
            "estimator='delayed'."
        ) from None


def controller(loop: Loop, law: Controller | None = None) -> ct.StateSpace:
    """From y to u: the loop's own controller, or another law from y - D u."""
    matrices = unshifted(law or loop.law, loop.system.D)
    states = _controller_states(loop, None if law is None else len(law.A))
    return _system(loop, "controller", matrices, states, loop.outputs, loop.inputs)


def servo(loop: Loop, law: Controller | None = None) -> ct.StateSpace:
    """From (r, y) to u. The set points enter the integrators alone."""
    own, k = controller(loop, law), len(loop.plant.tracked)
    into = np.eye(own.nstates, k, k - own.nstates) * float(loop.plant.dt or 1)
    matrices = own.A, np.hstack([into, own.B]), own.C, np.pad(own.D, ((0, 0), (k, 0)))
    points = _apart(
        "r_", tuple(loop.outputs[i] for i in loop.plant.tracked), (*loop.outputs, *loop.inputs)
    )
    return _system(loop, "servo", matrices, own.state_labels, (*points, *loop.outputs), loop.inputs)


def closed_loop(loop: Loop) -> ct.StateSpace:
    """From (w, v) to (x, u, y, z), with the state (x, the controller's). A small model has no x."""
    real, n, law = loop.realization, loop.order, loop.law
    A, B, C, D = real.system
    closed = close_loop(StandardPlant.unweighted(A, B, C, 0 * D, 0), law)
    (into, read), size = np.split(real.sources(), [n]), len(closed.A)
    noise = closed.B @ read
    noise[:n] += into
    # Each signal as a function of (x, the controller's state, w, v).
    x, u = np.eye(n, size + read.shape[1]), np.hstack([closed.C, closed.D @ read])
    y = np.hstack([np.pad(C, ((0, 0), (0, size - n))), read]) + D @ u
    on_x, on_u = np.split(real.performance()[: len(_weighed(loop))], [n], axis=1)
    z = on_x @ x + on_u @ u
    if real.plant.Dw is not None:
        z[:, size : size + real.plant.Dw.shape[1]] += dense(real.plant.Dw)
    output = np.vstack([x[: len(shown_states(loop))], u, y, z])
    matrices = closed.A, noise, output[:, :size], output[:, size:]
    states = (*real.plant.states, *_controller_states(loop))
    return _system(loop, "closed_loop", matrices, states, *closed_loop_signals(loop))


def shown_states(loop: Loop) -> Labels:
    """The states that are outputs of the closed loop. A small model's mean nothing to a user."""
    return () if loop.compact else with_device_dynamics(loop.dense).states


def _weighed(loop: Loop) -> Names:
    """The labels of z, unless that is the state."""
    own = loop.dense.sides[0]
    is_state = own.F is None and own.direct is None and own.shaping is None
    return () if is_state and loop.dense.Dw is None else tuple(signal_labels(loop.dense, 0))


def closed_loop_signals(loop: Loop) -> tuple[Names, Names]:
    """Its inputs' and its outputs' labels, made distinct."""
    disturbances, weighed = tuple(signal_labels(loop.dense, 1)), _weighed(loop)
    noises = tuple(numbered("v", len(loop.outputs)))
    while set(noises) & {*disturbances, *weighed}:
        noises = _prefixed("v_", noises)
    inputs = disturbances + noises
    controls, measured = tuple(loop.inputs), tuple(loop.outputs)
    if set(controls) & set(measured) or set(controls + measured) & set(inputs + weighed):
        controls, measured = _prefixed("u_", controls), _prefixed("y_", measured)
    states = _as_signals(shown_states(loop))
    while set(states) & {*controls, *measured, *inputs, *weighed}:
        states = _prefixed("x_", states)
    return inputs, states + controls + measured + weighed


def _controller_states(loop: Loop, order: int | None = None) -> Names:
    """The estimates, or the states of a reduced controller, and then the integrators."""
    integrators = tuple(loop.outputs[index] for index in loop.plant.tracked)
    states = loop.realization.plant.states
    order = len(loop.compact.A) if order is None and loop.compact else order
    if order is None:
        own = _apart("est_", states, states)
    else:
        own = tuple(numbered("xc", order - len(integrators)))
    return own + _apart("xi_", integrators, (*own, *states))


def _apart(prefix: str, labels: Labels, taken: Labels) -> Names:
    """The labels, prefixed as often as it takes to differ from those that are taken."""
    prefixed = _prefixed(prefix, labels)
    return _apart(prefix, prefixed, taken) if set(prefixed) & set(taken) else prefixed


def _prefixed(prefix: str, labels: Labels) -> Names:
    return tuple(prefix + label for label in labels)


def _as_signals(states: Labels) -> Names:
    """python-control allows a dot in a state's label, but not in an output's."""
    taken, labels = set(states), []
    for label in states:
        if "." in label:
            label = label.replace(".", "_")
            while label in taken:
                label += "_"
            taken.add(label)
        labels.append(label)
    return tuple(labels)


def _system(
    loop: Loop,
    name: str,
    matrices: tuple[Any, ...],
    states: Labels,
    inputs: Labels,
    outputs: Labels,
) -> ct.StateSpace:
    return ct.StateSpace(
        *map(np.array, matrices),
        loop.plant.dt,
        name=name,
        states=list(states),
        inputs=list(inputs),
        outputs=list(outputs),
        remove_useless_states=False,
    )
