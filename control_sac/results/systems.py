"""A loop's `StateSpace` models, with their signals' names."""

from collections.abc import Container
from typing import Any

import control as ct
import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array, Labels
from ..linalg.sparse import dense
from ..model.closed_loop import Controller, StandardPlant, close_loop
from ..model.labels import numbered
from ..model.plant import Plant
from ..model.realization import signal_labels, with_device_dynamics
from .solution import Loop

Names = tuple[str, ...]


def plant(loop: Loop) -> ct.StateSpace:
    own = with_device_dynamics(loop.dense)
    matrices = own.dynamics, own.devices[0], own.devices[1].T, own.D
    return _system(loop.plant.dt, "plant", matrices, own.states, *own.labels)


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
    states = _own_states(loop, None if law is None else len(law.A))
    return _system(loop.plant.dt, "controller", matrices, states, loop.outputs, loop.inputs)


def set_points(plant: Plant) -> Names:
    """The labels of the outputs that follow one."""
    return tuple(plant.labels[1][index] for index in plant.tracked)


def servo(loop: Loop) -> ct.StateSpace | None:
    return with_set_points(controller(loop), loop.plant) if set_points(loop.plant) else None


def from_matrices(
    plant: Plant, matrices: Controller, dt: float, estimated: Labels | None = None
) -> ct.StateSpace:
    """A controller from y to u, whose first states may be estimates of these."""
    states = _controller_states(plant, len(matrices.A), estimated)
    return _system(dt, "controller", matrices, states, *plant.labels[::-1])


def with_set_points(own: ct.StateSpace, plant: Plant) -> ct.StateSpace:
    """The controller from (r, y) to u. The set points enter the integrators alone."""
    (inputs, outputs), k = plant.labels, len(followed := set_points(plant))
    into = np.eye(own.nstates, k, k - own.nstates) * float(own.dt or 1)
    matrices = own.A, np.hstack([into, own.B]), own.C, np.pad(own.D, ((0, 0), (k, 0)))
    points = _apart("r_", followed, outputs, inputs)
    return _system(own.dt, "servo", matrices, own.state_labels, (*points, *outputs), inputs)


def kalman_filter(loop: Loop) -> ct.StateSpace:
    """From (y, u) to xhat."""
    form, n, (_, B, C, D) = loop.innovations, loop.order, loop.system
    L, innovation = form.L[:n], np.hstack([-C, np.eye(len(C)), -D])  # from (xhat, y, u)
    state = np.hstack([form.A[:n, :n], 0 * L, B]) + L @ innovation
    output = np.eye(*state.shape)
    if loop.plant.current:
        seen = C @ loop.riccati_solution(1)
        output += np.linalg.solve(form.RN + seen @ C.T, seen).T @ innovation
    signals = (*loop.outputs, *loop.inputs)
    if len(set(signals)) < len(signals):
        signals = (*_prefixed("y_", loop.outputs), *_prefixed("u_", loop.inputs))
    states = _apart("est_", own := loop.realization.plant.states, {*own, *signals})
    matrices = state[:, :n], state[:, n:], output[:, :n], output[:, n:]
    return _system(loop.plant.dt, "kalman_filter", matrices, states, signals, _as_signals(states))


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
    states = (*real.plant.states, *_own_states(loop))
    return _system(loop.plant.dt, "closed_loop", matrices, states, *closed_loop_signals(loop))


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


def _own_states(loop: Loop, order: int | None = None) -> Names:
    """Those of the loop's controller, or of a reduced one of this order."""
    states, is_full = loop.realization.plant.states, order is None and not loop.compact
    order = len(loop.compact.A) if order is None and loop.compact else order
    return _controller_states(loop.plant, order or 0, states if is_full else None)


def _controller_states(plant: Plant, order: int, estimated: Labels | None) -> Names:
    """The estimates, or states that are only numbered, and then the integrators."""
    integrators = set_points(plant)
    if estimated is None:
        own = tuple(numbered("xc", order - len(integrators)))
    else:
        own = _apart("est_", estimated, set(estimated))
    return own + _apart("xi_", integrators, own, estimated or plant.states)


def _apart(prefix: str, labels: Labels, *taken: Container[str]) -> Names:
    """The labels, prefixed as often as it takes to differ from those that are taken."""
    prefixed = _prefixed(prefix, labels)
    clash = any(label in names for names in taken for label in prefixed)
    return _apart(prefix, prefixed, *taken) if clash else prefixed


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
    dt: float,
    name: str,
    matrices: tuple[Any, ...],
    states: Labels,
    inputs: Labels,
    outputs: Labels,
) -> ct.StateSpace:
    return ct.StateSpace(
        *map(np.array, matrices),
        dt,
        name=name,
        states=list(states),
        inputs=list(inputs),
        outputs=list(outputs),
        remove_useless_states=False,
    )
