"""MATLAB's argument conventions, for scripts that come from there.

For `lqg` the plant is ``dx = A x + B u + w``, ``y = C x + D u + v``. QXU weighs ``[x; u]``,
and QWV is the covariance of ``[w; v]``. Importing this module changes no default.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ._arguments import as_choice, as_matrix, unless_empty
from ._calls import public_call
from ._indexes import in_order, label_order, square
from ._matlab_steps import kalman, lqgreg, lqgtrack, lqi, lqry
from ._types import both
from .analysis import lqg_controller
from .configure import lqg_configure
from .problem.design import Scenario
from .problem.readers import PlantLike, SystemLike, from_matrices, read_plant, read_system
from .problem.system import System
from .problem.weights import LQGWeights, check_symmetric
from .results.design import LQGDesign

__all__ = ["kalman", "lqg", "lqgconfig", "lqgreg", "lqgtrack", "lqi", "lqry"]


@public_call
def lqg(
    sys: SystemLike | Sequence[ArrayLike],
    QXU: ArrayLike,
    QWV: ArrayLike,
    *options: ArrayLike | str,
    estimator: str = "delayed",
) -> ct.StateSpace:
    """The LQG regulator or servo, as MATLAB's ``lqg(sys, QXU, QWV, QI, '1dof')`` and the like.

    Parameters
    ----------
    sys : StateSpace or tuple
        The plant, or its matrices (A, B, C, D) in continuous time.
    QXU : array_like
        The weight ``[[Q, N], [N', R]]``.
    QWV : array_like
        The covariance ``[[QN, NN], [NN', RN]]``.
    *options : array_like or str
        In any order: QI, the weight on the integral of ``r - y`` for all outputs, which makes it a
        servo; "2dof" (the default) or "1dof" for a servo; and the estimator.
    estimator : {"delayed", "current"}, optional
        With "current", a discrete regulator uses the newest measurement.

    Returns
    -------
    StateSpace
        The regulator maps y to u, for positive feedback: ``ct.feedback(sys, reg, sign=1)``. The
        servo maps ``[r; y]`` to u or, with "1dof", the error ``r - y``.

    Raises
    ------
    NotStabilizableError
        If B or C misses a mode that is not stable, or the set points cannot be held.

    Examples
    --------
    >>> import control as ct
    >>> import numpy as np
    >>> from control_sac.matlab import lqg
    >>> lqg(ct.ss(0, 1, 1, 0), np.eye(2), np.eye(2)).A.round(6)
    array([[-2.]])
    >>> lqg(ct.ss(0, 1, 1, 0), np.eye(2), np.eye(2), 1).input_labels
    ['r_y[0]', 'y[0]']
    """
    QI, form, estimator = _read_options(options, estimator)
    if isinstance(sys, tuple) and len(sys) == 4:
        sys = from_matrices(sys, "sys")
    plant, devices = read_system(sys, "sys")
    weights = _split(QXU, QWV, plant, (devices[0].shape[1], devices[1].shape[1]), QI)
    track = None if QI is None else range(devices[1].shape[1])
    controller = lqg_controller(cast(SystemLike, sys), weights, estimator=estimator, track=track)
    return controller if QI is None else _servo(controller, form)


def lqgconfig(
    A: PlantLike,
    QXU: ArrayLike,
    QWV: ArrayLike,
    scenario: Scenario = "sparse",
    gamma: ArrayLike = 0.01,
    estimator: str = "delayed",
    *,
    QI: ArrayLike | None = None,
    **options: object,
) -> tuple[ct.StateSpace, ct.StateSpace, LQGDesign]:
    """Design actuators, sensors and the regulator: `lqg_configure` with the weights of `lqg`.

    Parameters
    ----------
    A : StateSpace or array_like
        The plant, or its state matrix.
    QXU, QWV : array_like
        As in `lqg`. Their sizes set the numbers of actuators and sensors.
    QI : array_like, optional
        The weight on the integral of ``r - y``, which makes `info.servo` a servo. It is for the
        outputs that the option `track` names or, without that, for all of them as in `lqg`.
    scenario, gamma, estimator, **options
        As in `lqg_configure`.

    Returns
    -------
    plant, reg : StateSpace
        For ``ct.feedback(plant, reg, sign=1)``.
    info : LQGDesign
        The whole design.

    Raises
    ------
    NotStabilizableError
        If so few devices cannot stabilize the plant.

    Examples
    --------
    >>> import numpy as np
    >>> from control_sac.matlab import lqgconfig
    >>> plant, reg, info = lqgconfig([[0, 1], [2, -1]], np.eye(3), np.eye(3))
    >>> plant.ninputs, info.converged
    (1, True)
    """
    keywords = cast(dict[str, Any], options)  # lqg_configure checks them
    counts = both(lambda side: unless_empty(keywords.pop(("n_actuators", "n_sensors")[side], None)))
    plant, QI = read_plant(A, "A"), unless_empty(QI)
    weights = _split(QXU, QWV, plant, counts, QI)
    if QI is not None and unless_empty(keywords.get("track")) is None:
        keywords["track"] = range(len(plant.signals[1]) or 1)
    keywords |= {"n_actuators": weights.R.shape[0], "n_sensors": weights.RN.shape[0]}
    scenario, gamma = unless_empty(scenario, "sparse"), unless_empty(gamma, 0.01)
    estimator = unless_empty(estimator, "delayed")
    info = lqg_configure(A, weights, scenario, gamma=gamma, estimator=estimator, **keywords)
    return info.plant, info.controller, info


def _read_options(options: Sequence[Any], estimator: str) -> tuple[Any, str, str]:
    """QI, the servo's form and the estimator."""
    found: dict[str, Any] = {}
    if as_choice(estimator, ("delayed", "current"), "estimator") == "current":
        found["the estimator"] = "current"
    for option in options:
        if unless_empty(option) is None:
            continue
        kind = "QI"
        if isinstance(option, str):
            option = as_choice(option, ("1dof", "2dof", "delayed", "current"), "An option of lqg")
            kind = "the servo's form" if option.endswith("dof") else "the estimator"
        if kind in found and not (kind != "QI" and found[kind] == option):
            raise ValueError(f"The options of lqg give {kind} twice. Give it once.")
        found[kind] = option
    QI, form = found.get("QI"), found.get("the servo's form")
    if form and QI is None:
        raise ValueError(f"{form!r} is a servo, which needs QI: lqg(sys, QXU, QWV, QI, {form!r}).")
    return QI, form or "2dof", found.get("the estimator", "delayed")


def _servo(controller: ct.StateSpace, form: str) -> ct.StateSpace:
    """The servo of a controller that tracks every output."""
    A, B, C, D = ct.ssdata(controller)
    outputs, n = controller.input_labels, controller.nstates
    prefix = "e_" if form == "1dof" else "r_"
    while {prefix + label for label in outputs} & {*outputs, *controller.output_labels}:
        prefix += prefix[:2]
    inputs = [prefix + label for label in outputs]
    if form == "1dof":  # the estimator too gets y - r
        B, D = 0.0 - B, 0.0 - D
    else:  # r enters the integrators alone, as -y does
        into = np.eye(n, len(outputs), len(outputs) - n) * float(controller.dt or 1)
        B, D, inputs = np.hstack([into, B]), np.hstack([np.zeros_like(D), D]), inputs + outputs
    labels = {"inputs": inputs, "outputs": controller.output_labels}
    labels["states"] = controller.state_labels
    return ct.StateSpace(
        A, B, C, D, controller.dt, name="servo", remove_useless_states=False, **labels
    )


def _split(
    QXU: ArrayLike,
    QWV: ArrayLike,
    plant: System,
    counts: tuple[int | None, int | None],
    QI: Any = None,
) -> LQGWeights:
    """The weights that the two joint matrices hold. A sparse one stays sparse."""
    blocks, n = [], plant.order
    for side, (name, device) in enumerate((("QXU", "input"), ("QWV", "output"))):
        (value, index), count = square((QXU, QWV)[side], name), counts[side]
        M = as_matrix(value, name)
        size = n + count if count else max(n + 1, M.shape[0] if M.ndim else 0)
        if M.shape != (size, size):
            raise ct.ControlDimension(
                f"{name} has shape {M.shape}, but must be square with a row for each of the {n} "
                f"states and for each {device}" + (f": {size} in all." if count else ".")
            )
        check_symmetric(M, name)
        if index:
            order = label_order(index, (*plant.states, *plant.labels(side, size - n)), name)
            M = in_order(M, order, order)
        blocks.append((M[:n, :n], M[n:, n:], M[:n, n:]))
    (Q, R, N), (QN, RN, NN) = blocks
    try:
        return LQGWeights(Q, R, QN, RN, N=N, NN=NN, QI=QI)
    except ValueError as error:
        if str(error).startswith("QI"):
            raise
        raise ValueError(f"In QXU = [Q N; N' R] and QWV = [QN NN; NN' RN], {error}") from None
