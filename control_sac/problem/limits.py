"""Limits on RMS values, which replace the weights."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike

from .._arguments import as_array, as_number, listed, suggestion, summary
from .._indexes import indexes_of, is_default
from .._types import Array, Labels, MatrixLike
from ..files.schema import stored
from .filters import FiltersLike
from .weights import NAMES, LQGWeights, Signals, described, trusted_weights

LimitsLike: TypeAlias = ArrayLike | Mapping[str, float]
Limits: TypeAlias = Array | dict[str, float]
SHARED = tuple(name for name in NAMES if name not in ("Q", "R", "N", "QI"))


@stored
@dataclass(frozen=True, repr=False, eq=False)
class RMSLimits:
    """The largest RMS allowed of each signal, and the noise. It goes wherever `LQGWeights` does.

    The controller is then the one that makes the largest RMS over its limit least. That ratio is a
    result's ``utilization``, and its square is the cost that searches minimize.

    Parameters
    ----------
    z : float, array_like or dict
        The limit on each performance output, or on each state if there are none. A dict gives them
        by label. An output is free if its limit is ``inf``, or if the dict leaves it out.
    u : float, array_like or dict
        The limit on each actuator's command. Every actuator needs one.
    QN, RN : array_like
        As in `LQGWeights`.
    NN, G, Cz, H, Dz, Dw, disturbances, performance : optional
        Likewise.
    disturbance_filter, performance_filter, actuator_dynamics, sensor_dynamics : optional
        Likewise. The limits are on the filtered z.
    sensor_noise_filter : optional
        Likewise.

    Raises
    ------
    ValueError
        If a limit is zero, negative or NaN, or if an actuator's is infinite.

    Examples
    --------
    >>> import control as ct
    >>> import control_sac as sac
    >>> limits = sac.RMSLimits(z=0.8, u=1.5, QN=1, RN=0.01)
    >>> sac.lqg_select(ct.ss(0, 1, 1, 0), limits).utilization < 1
    True
    """

    z: LimitsLike
    u: LimitsLike
    QN: MatrixLike
    RN: MatrixLike
    _: KW_ONLY
    NN: MatrixLike | None = None
    G: MatrixLike | None = None
    Cz: MatrixLike | None = None
    H: MatrixLike | None = None
    Dz: MatrixLike | None = None
    Dw: MatrixLike | None = None
    disturbances: Signals = None
    performance: Signals = None
    disturbance_filter: FiltersLike = None
    performance_filter: FiltersLike = None
    actuator_dynamics: FiltersLike = None
    sensor_dynamics: FiltersLike = None
    sensor_noise_filter: FiltersLike = None

    def __post_init__(self) -> None:
        given = {name: vars(self).pop(name) for name in SHARED}
        limits = _read(self.z, "z"), _read(self.u, "u")
        self.__setstate__({"z": limits[0], "u": limits[1], "weights": LQGWeights(1, 1, **given)})

    def __getstate__(self) -> dict[str, Any]:
        return {"z": self.z, "u": self.u, "weights": vars(self)["_weights"]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(z=state["z"], u=state["u"], _weights=state["weights"])

    def __repr__(self) -> str:
        limits = (repr(own) if isinstance(own, dict) else summary(own) for own in (self.z, self.u))
        stored = vars(vars(self)["_weights"])
        shown = [*zip("zu", limits), *((name, described(name, stored[name])) for name in SHARED)]
        return f"RMSLimits({', '.join(f'{name}={text}' for name, text in shown if text)})"


def _shared(name: str) -> property:
    """An attribute that is given to the constructor, and afterwards read from the weights."""
    return property(
        lambda self: getattr(vars(self)["_weights"], name),
        lambda self, value: vars(self).update({name: value}),
        doc=f"The argument {name}.",
    )


for _name in SHARED:
    setattr(RMSLimits, _name, _shared(_name))


def as_weights(limits: RMSLimits) -> LQGWeights:
    """Weights that carry the limits, until the plant tells which signals there are."""
    return trusted_weights(**vars(vars(limits)["_weights"]) | {"limits": (limits.z, limits.u)})


def _read(value: Any, name: str) -> Limits:
    if len(indexes := indexes_of(value)) == 1 and not is_default(indexes[0]):
        value = dict(value.items())
    is_named = isinstance(value, Mapping)
    values = list(value.values()) if is_named else value
    labels = [f"{name}[{key!r}]" for key in value] if is_named else None
    if labels:
        values = [as_number(*pair, infinite=True) for pair in zip(values, labels)]
    array = as_array(values, name, infinite=True)
    if array.size != max(array.shape, default=1) or not array.size:
        raise ControlDimension(
            f"{name} has shape {array.shape}. Give a limit for all the signals, a vector with one "
            "for each, or a dict by label."
        )
    array = array.ravel()
    for index in np.flatnonzero((array <= 0) | ((array == np.inf) & (name == "u")))[:1]:
        where = labels[index] if labels else f"{name}[{index}]" if len(array) > 1 else name
        if array[index] == np.inf:
            raise ValueError(
                f"The limit {where} is infinite, so that actuator would be free and its gain "
                "unbounded. Give it the largest RMS that it can deliver."
            )
        raise ValueError(
            f"The limit {where} is {array[index]:g}, which no RMS can be under. Make it positive"
            + (", or inf to leave that output free." if name == "z" else ".")
        )
    if not np.isfinite(array).any():
        raise ValueError("z has no finite limit, so no controller would be needed. Give it one.")
    return dict(zip(map(str, value), array.tolist())) if is_named else array


def sized_limits(limits: Limits, name: str, labels: Labels) -> Array:
    """A limit for each of these signals."""
    kind = "performance output" if name == "z" else "actuator"
    if not isinstance(limits, dict):
        if len(limits) not in (1, len(labels)):
            raise ControlDimension(
                f"{name} has {len(limits)} limits, but there are {len(labels)} {kind}(s). Give one "
                "for each, or one for all."
            )
        return np.broadcast_to(limits, len(labels)).copy()
    for key in limits:
        if key not in labels:
            raise ValueError(f"{name} limits {key!r}, which is no {kind}.{suggestion(key, labels)}")
    if name == "u" and (missing := [label for label in labels if label not in limits]):
        raise ValueError(f"u has no limit for {listed(missing)}. Every actuator needs one.")
    return np.array([limits.get(label, np.inf) for label in labels])
