"""The textbook's design in steps, with MATLAB's conventions: two gains, and their connection."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import control as ct
import numpy as np
import scipy.linalg as la
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from ._arguments import as_array, as_choice, suggestion, unless_empty
from ._calls import public_call
from ._errors import NotStabilizableError
from ._types import Array, Labels
from .driver.runtime import numerics
from .linalg.regulator import Regulator
from .linalg.riccati import Riccati
from .linalg.small import is_positive_definite
from .model.closed_loop import Controller
from .problem.weights import check_symmetric

Signals: TypeAlias = Sequence[int | str] | int | str | None


@public_call
def kalman(
    sys: ct.StateSpace,
    QN: ArrayLike,
    RN: ArrayLike,
    NN: ArrayLike | str | None = None,
    *options: Signals,
) -> tuple[ct.StateSpace, Array, Array]:
    """The Kalman filter of ``dx = A x + B u + G w``, ``y = C x + D u + H w + v``.

    Parameters
    ----------
    sys : StateSpace
        The plant, with the inputs ``[u; w]``. The size of QN tells how many of them are w.
    QN, RN : array_like
        The covariances of w and of v.
    NN : array_like, optional
        The mean of ``w v'``.
    *options : list or str
        ``sensors, known``: the outputs that are measured and the inputs that are u, by labels or
        by indices from 0. And last, in discrete time, "current" (the default) or "delayed".

    Returns
    -------
    kest : StateSpace
        From ``[u; y]`` to the estimates ``[yhat; xhat]``. The current ones use the newest y.
    L : ndarray
        The gain, with poles ``eig(A - L C)``.
    P : ndarray
        The covariance of the error, in discrete time before the newest y.

    Raises
    ------
    NotStabilizableError
        If the sensors miss a mode that is not stable, or the noise one on the boundary.

    Examples
    --------
    >>> import control as ct
    >>> from control_sac.matlab import kalman
    >>> kest, L, P = kalman(ct.ss(0, [[1, 1]], 1, 0), 4, 1)
    >>> L.round(6), kest.input_labels
    (array([[2.]]), ['u[0]', 'y[0]'])
    """
    A, B, C, D = _matrices(sys, "sys")
    given, current = [NN, *options], True
    if isinstance(given[-1], str) and len(given) != 3:  # the third is `known`, which is a label
        current = as_choice(given.pop(), ("current", "delayed"), "The type of kalman") == "current"
    if len(given) not in (0, 1, 3):
        raise TypeError(
            "kalman takes sensors and known together: (sys, QN, RN, NN, sensors, known)."
        )
    NN, sensors, known = [*given, None, None, None][:3]
    y = _indices(unless_empty(sensors), sys.output_labels, "sensors", range(len(C)))
    u = _indices(known, sys.input_labels, "known", range(sys.ninputs - _size(QN, "QN")))
    w = [index for index in range(sys.ninputs) if index not in u]
    B, G, C, D, H = B[:, u], B[:, w], C[y], D[np.ix_(y, u)], D[np.ix_(y, w)]
    noise = _joint((QN, RN, NN), ("QN", "RN", "NN"), (len(w), len(y)), ("noise input", "sensor"))
    into = np.block([[G, np.zeros(C.T.shape)], [H, np.eye(len(y))]])
    estimator = _solve(A.T, C.T, into @ noise @ into.T, sys, side=1)

    # Each estimate as a function of (xhat, u, y).
    n, P, L, q = len(A), estimator.P, estimator.K.T, len(y)
    innovation = np.hstack([-C, -D, np.eye(q)])
    state = np.hstack([A, B, 0 * L]) + L @ innovation
    output = np.block([[C, D, np.zeros((q, q))], [np.eye(n), 0 * B, 0 * L]])
    if current and sys.dt:
        on_y = C @ P @ C.T + H @ noise[: len(w)] @ into[n:].T
        output += la.solve(estimator.R_eff, np.vstack([on_y, P @ C.T]).T).T @ innovation
    measured = [sys.output_labels[index] for index in y]
    inputs = [*(sys.input_labels[index] for index in u), *measured]
    outputs = [f"{label}_e".replace(".", "_") for label in (*measured, *sys.state_labels)]
    matrices = state[:, :n], state[:, n:], output[:, :n], output[:, n:]
    return _system(matrices, sys, "kest", inputs, outputs), L, P


@public_call
def lqry(
    sys: ct.StateSpace, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None
) -> tuple[Array, Array, Array]:
    """The state feedback ``u = -K x`` that minimizes ``y'Qy + u'Ru + 2 y'Nu``.

    Parameters
    ----------
    sys : StateSpace
        The plant, in continuous or discrete time.
    Q, R, N : array_like
        The weights. N is optional.

    Returns
    -------
    K, S, E : ndarray
        The gain, the Riccati solution and the closed loop's poles.

    Raises
    ------
    NotStabilizableError
        If B misses a mode that is not stable, or the cost one on the boundary.

    Examples
    --------
    >>> import control as ct
    >>> from control_sac.matlab import lqry
    >>> lqry(ct.ss(0, 1, 2, 0), 1, 1)[0].round(6)
    array([[2.]])
    """
    A, B, C, D = _matrices(sys, "sys")
    weight = _joint((Q, R, N), "QRN", D.shape, ("output", "input"))
    signals = np.block([[C, D], [0 * B.T, np.eye(sys.ninputs)]])
    return _gain(_solve(A, B, signals.T @ weight @ signals, sys))


@public_call
def lqi(
    sys: ct.StateSpace, Q: ArrayLike, R: ArrayLike, N: ArrayLike | None = None
) -> tuple[Array, Array, Array]:
    """The state feedback ``u = -K [x; xi]``, where xi is the integral of ``r - y``.

    Parameters
    ----------
    sys : StateSpace
        The plant. In discrete time ``xi[k+1] = xi[k] + dt (r - y)``.
    Q, R, N : array_like
        The weights of ``z'Qz + u'Ru + 2 z'Nu``, with ``z = [x; xi]``. N is optional.

    Returns
    -------
    K, S, E : ndarray
        The gain, the Riccati solution and the closed loop's poles.

    Raises
    ------
    NotStabilizableError
        If B misses a mode that is not stable, or cannot hold every output at a set point.

    Examples
    --------
    >>> import control as ct
    >>> from control_sac.matlab import lqi
    >>> lqi(ct.ss(0, 1, 1, 0), [2, 1], 1)[0].round(6)
    array([[ 2., -1.]])
    """
    (A, B, C, D), step = _matrices(sys, "sys"), float(sys.dt or 1)
    A = np.block([[A, 0 * C.T], [-step * C, bool(sys.dt) * np.eye(len(C))]])
    B = np.vstack([B, -step * D])
    weight = _joint((Q, R, N), "QRN", B.shape, ("state and each output", "input"))
    return _gain(_solve(A, B, weight, sys, also=", and as many free inputs as outputs"))


@public_call
def lqgreg(kest: ct.StateSpace, K: ArrayLike, controls: Signals = None) -> ct.StateSpace:
    """The regulator ``u = -K xhat``, from a Kalman filter and a state feedback.

    Parameters
    ----------
    kest : StateSpace
        From `kalman`.
    K : array_like
        From ``control.lqr`` or `lqry`.
    controls : list, optional
        The inputs of `kest` that are u, by labels or by indices from 0. By default the first.

    Returns
    -------
    StateSpace
        From the other known inputs and then y, to u. Close the loop with positive feedback.

    Raises
    ------
    ControlDimension
        If K does not fit `kest`.

    Examples
    --------
    >>> import control as ct
    >>> from control_sac.matlab import kalman, lqgreg
    >>> kest, L, P = kalman(ct.ss(0, [[1, 1]], 1, 0), 1, 1)
    >>> lqgreg(kest, 1).A.round(6)
    array([[-2.]])
    """
    return _connected(kest, K, controls, None)


@public_call
def lqgtrack(kest: ct.StateSpace, K: ArrayLike, *options: Signals) -> ct.StateSpace:
    """The servo ``u = -K [xhat; xi]``, from a Kalman filter and the gain of `lqi`.

    Parameters
    ----------
    kest : StateSpace
        From `kalman`.
    K : array_like
        From `lqi`.
    *options : str or list
        "2dof" (the default) or "1dof"; and `controls`, as in `lqgreg`.

    Returns
    -------
    StateSpace
        From the other known inputs and then ``[r; y]`` or, with "1dof", ``r - y``, to u. Its last
        states are the integrators.

    Raises
    ------
    ControlDimension
        If K does not fit `kest`.

    Examples
    --------
    >>> import control as ct
    >>> from control_sac.matlab import kalman, lqgtrack
    >>> kest, L, P = kalman(ct.ss(0, [[1, 1]], 1, 0), 1, 1)
    >>> lqgtrack(kest, [2, -1], "1dof").input_labels
    ['e_y[0]']
    """
    forms = [item for item in options if isinstance(item, str)]
    lists = [item for item in options if not isinstance(item, str)]
    if len(forms) > 1 or len(lists) > 1:
        raise TypeError("The options of lqgtrack are '2dof' or '1dof', and a list of the controls.")
    form = as_choice(forms[0], ("2dof", "1dof"), "The form of lqgtrack") if forms else "2dof"
    return _connected(kest, K, lists[0] if lists else None, form)


def _connected(kest: Any, K: Any, controls: Signals, form: str | None) -> ct.StateSpace:
    """The filter with u = -K xhat fed back to it and, in a servo's form, with the integrators."""
    A, B, C, D = _matrices(kest, "kest")
    n, q, K = len(A), len(C) - len(A), np.atleast_2d(as_array(K, "K"))
    known, k = kest.ninputs - q, q * bool(form)
    if q < 1 or known < 1:
        raise ct.ControlDimension("kest must map [u; y] to [yhat; xhat]. Make it with kalman.")
    u = _indices(unless_empty(controls), kest.input_labels[:known], "controls", range(len(K)))
    if K.shape != (len(u), n + k) or len(u) > known:
        raise ct.ControlDimension(
            f"K has shape {K.shape}, but needs a row for each control, of {known} known input(s), "
            f"and {n + k} columns for xhat{' and xi. Make it with lqi' if form else ''}."
        )
    labels, others = kest.input_labels, [index for index in range(known) if index not in u]
    measured, step = labels[known:], float(kest.dt or 1)
    # The filter's inputs and r - y, as functions of the controller's inputs.
    given, y = np.eye(kest.ninputs)[:, others], np.eye(kest.ninputs)[:, known:]
    inputs, zeros = [labels[index] for index in others], np.zeros((k, len(others)))
    if form == "1dof":
        into, error = np.hstack([given, -y]), np.hstack([zeros, np.eye(q)])
        inputs += [f"e_{label}" for label in measured]
    else:
        into = np.hstack([given, 0 * y[:, :k], y])
        error = np.hstack([zeros, np.eye(k), -np.eye(k, q)])
        inputs += [f"r_{label}" for label in measured[:k]] + measured

    # A law from (the controller's inputs, u) to u, whose u is then fed back.
    into = np.hstack([into, np.eye(kest.ninputs)[:, u]])
    law = Controller(
        la.block_diag(A, bool(kest.dt) * np.eye(k)),
        np.vstack([B @ into, step * np.pad(error, ((0, 0), (0, len(u))))]),
        -np.hstack([K[:, :n] @ C[q:], K[:, n:]]),
        -K[:, :n] @ D[q:] @ into,
    )
    try:
        A, B, C, D = law.around(np.eye(into.shape[1])[:, len(inputs) :])
    except LinAlgError:
        raise ValueError(
            "K and the current estimator form an algebraic loop through the plant's D that has no "
            "solution. Make kest with kalman(..., 'delayed')."
        ) from None
    matrices = A, B[:, : len(inputs)], C, D[:, : len(inputs)]
    return _system(matrices, kest, "servo" if form else "reg", inputs, [labels[i] for i in u])


def _matrices(system: Any, name: str) -> tuple[Array, ...]:
    if not isinstance(system, ct.StateSpace):
        raise TypeError(
            f"{name} must be a StateSpace, not {type(system).__name__}. Convert it with control.ss."
        )
    if not system.nstates:
        raise ct.ControlDimension(f"{name} has no states, so there is nothing to design.")
    return tuple(as_array(getattr(system, letter), f"{name}.{letter}") for letter in "ABCD")


def _indices(value: Any, labels: Labels, name: str, default: Sequence[int]) -> list[int]:
    if value is None:
        return list(default)
    found = []
    for item in [value] if isinstance(value, str) else np.ravel(np.array(value, object)):
        if isinstance(item, str) and item not in labels:
            raise ValueError(f"{name} has no signal {item!r}.{suggestion(item, labels)}")
        is_index = isinstance(item, numbers.Real) and not isinstance(item, bool)
        if not (isinstance(item, str) or (is_index and item in range(len(labels)))):
            raise ValueError(
                f"{name} holds {item!r}. Give labels, or indices from 0 to {len(labels) - 1}: "
                "unlike MATLAB's, they start at 0."
            )
        found.append(labels.index(item) if isinstance(item, str) else int(item))
    if len(set(found)) < len(found):
        raise ValueError(f"{name} names a signal twice. Give each once.")
    return found


def _size(value: Any, name: str) -> int:
    return max(np.atleast_1d(as_array(value, name)).shape)


def _joint(
    values: Sequence[Any], names: Sequence[str], sizes: Sequence[int], kinds: Sequence[str]
) -> Array:
    """[[Q, N], [N', R]]. A vector is a diagonal, and a number a multiple of the identity."""
    blocks = []
    for value, name, size, kind in zip(values, names, sizes, kinds):
        M = as_array(value, name)
        if M.size == 1 or (M.size == size and size in M.shape):
            M = M.ravel() * np.eye(size)
        if M.shape != (size, size) or not size:
            raise ct.ControlDimension(
                f"{name} has shape {M.shape}, but needs a row and a column for each {kind}, of "
                f"which sys has {size}."
            )
        check_symmetric(M, name)
        blocks.append(M)
    N = as_array(unless_empty(0 if values[2] is None else values[2], 0), names[2])
    if N.any() and N.shape != tuple(sizes) and not (1 in sizes and N.size == max(sizes)):
        raise ct.ControlDimension(f"{names[2]} has shape {N.shape}, but needs {tuple(sizes)}.")
    N = N.reshape(sizes) if N.any() else np.zeros(sizes)
    joint = np.block([[blocks[0], N], [N.T, blocks[1]]])
    units = np.sqrt(np.abs(joint.diagonal()))
    units[units == 0] = units.max() or 1.0
    if la.eigvalsh(joint / np.outer(units, units))[0] < -1e-9:
        Q, R, N = names  # type: ignore[assignment]
        raise ValueError(
            f"[{Q} {N}; {N}' {R}] is not positive semidefinite. Check signs, or make {N} smaller."
        )
    return joint


def _solve(
    A: Array, B: Array, weight: Array, sys: ct.StateSpace, side: int = 0, also: str = ""
) -> Regulator:
    """The regulator for a joint weight on (x, u), or on side 1 the estimator by duality."""
    n, weight = len(A), (weight + weight.T) / 2
    Q, R, N = weight[:n, :n], weight[n:, n:], weight[:n, n:]
    if not is_positive_definite(R):
        free = "sensor has no noise. Raise RN" if side else "input costs nothing. Raise R"
        raise ValueError(f"Some {free}, so that it is positive definite.")
    try:
        with numerics(n):
            return Riccati(A, Q, R, N if N.any() else None, bool(sys.dt)).solve(B)
    except LinAlgError:
        devices, cost = ("sensors", "noise") if side else ("inputs", "cost")
        raise NotStabilizableError(
            f"No gain stabilizes sys. It needs {devices} on every mode that is not stable, {cost} "
            f"on every mode on the stability boundary{also}."
        ) from None


def _gain(regulator: Regulator) -> tuple[Array, Array, Array]:
    return regulator.K, regulator.P, la.eigvals(regulator.closed_loop)


def _system(
    matrices: Sequence[Array], like: ct.StateSpace, name: str, inputs: Labels, outputs: Labels
) -> ct.StateSpace:
    # python-control would merge two signals of one label, so those get its default labels.
    labels = {"inputs": inputs, "outputs": outputs}
    distinct = {kind: own for kind, own in labels.items() if len(set(own)) == len(own)}
    return ct.StateSpace(
        *matrices, like.dt or 0, name=name, remove_useless_states=False, **distinct
    )
