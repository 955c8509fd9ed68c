"""A loop's `StateSpace` models, with their signals' names."""

import control as ct
import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array, Labels
from ..lqg.innovations import Controller
from ..problem.labels import numbered
from .loop import Loop

Names = tuple[str, ...]


def plant(loop: Loop) -> ct.StateSpace:
    signals = loop.states, loop.inputs, loop.outputs
    return _system(loop, "plant", (loop.A, loop.B, loop.C, loop.D), *signals)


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
    matrices = unshifted(law or loop.law, loop.D)
    states = _controller_states(loop, None if law is None else len(law.A))
    return _system(loop, "controller", matrices, states, loop.outputs, loop.inputs)


def servo(loop: Loop, law: Controller | None = None) -> ct.StateSpace:
    """From (r, y) to u. The set points enter the integrators alone."""
    own, k = controller(loop, law), len(loop.tracked)
    into = np.eye(own.nstates, k, k - own.nstates) * float(loop.dt or 1)
    matrices = own.A, np.hstack([into, own.B]), own.C, np.pad(own.D, ((0, 0), (k, 0)))
    points = _apart(
        "r_", tuple(loop.outputs[i] for i in loop.tracked), (*loop.outputs, *loop.inputs)
    )
    return _system(loop, "servo", matrices, own.state_labels, (*points, *loop.outputs), loop.inputs)


def closed_loop(loop: Loop) -> ct.StateSpace:
    """From (w, v) to (x, u, y, z), with the state (x, the controller's). A small model has no x."""
    A, B, C, G, Cz, law = loop.A, loop.B, loop.C, loop.weights.G, loop.weights.Cz, loop.law
    assert G is not None
    n, noises, q = len(A), G.shape[1], len(C)
    # Each signal as a function of (x, the controller's state, w, v).
    cut = n + len(law.A)
    width = cut + noises + q
    x, own = np.eye(n, width), np.eye(cut - n, width, n)
    measured = np.pad(C, ((0, 0), (0, width - n))) + np.eye(q, width, width - q)
    u = law.C @ own + law.D @ measured
    state = np.vstack([B @ u, law.B @ measured])
    state[:n, :n] += A
    state[n:, n:cut] += law.A
    state[:n, cut : width - q] += G
    Cz, shown = np.zeros((0, n)) if Cz is None else Cz, n * (loop.compact is None)
    output = np.vstack([x[:shown], u, measured + loop.D @ u, Cz @ x])
    matrices = state[:, :cut], state[:, cut:], output[:, :cut], output[:, cut:]
    states = (*loop.states, *_controller_states(loop))
    return _system(loop, "closed_loop", matrices, states, *closed_loop_signals(loop))


def closed_loop_signals(loop: Loop) -> tuple[Names, Names]:
    """Its inputs' and its outputs' labels, made distinct."""
    weights = vars(loop.weights)
    inputs = (*numbered("w", weights["G"].shape[1]), *numbered("v", len(loop.C)))
    weighed = () if weights["Cz"] is None else tuple(numbered("z", weights["Cz"].shape[0]))
    controls, measured = tuple(loop.inputs), tuple(loop.outputs)
    if set(controls) & set(measured) or set(controls + measured) & set(inputs + weighed):
        controls, measured = _prefixed("u_", controls), _prefixed("y_", measured)
    states = _as_signals(loop.states) if loop.compact is None else ()
    while set(states) & {*controls, *measured, *inputs, *weighed}:
        states = _prefixed("x_", states)
    return inputs, states + controls + measured + weighed


def _controller_states(loop: Loop, order: int | None = None) -> Names:
    """The estimates, or the states of a reduced controller, and then the integrators."""
    integrators = tuple(loop.outputs[index] for index in loop.tracked)
    order = len(loop.compact.A) if order is None and loop.compact else order
    if order is None:
        own = _apart("est_", loop.states, loop.states)
    else:
        own = tuple(numbered("xc", order - len(integrators)))
    return own + _apart("xi_", integrators, (*own, *loop.states))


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
    matrices: tuple[Array, ...],
    states: Labels,
    inputs: Labels,
    outputs: Labels,
) -> ct.StateSpace:
    return ct.StateSpace(
        *map(np.array, matrices),
        loop.dt,
        name=name,
        states=list(states),
        inputs=list(inputs),
        outputs=list(outputs),
        remove_useless_states=False,
    )
