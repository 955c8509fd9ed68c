"""The filters of `LQGWeights`, read from python-control's systems and given back as such."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import control as ct
import numpy as np
import scipy.linalg as la
from scipy import signal

from .._arguments import as_array, frozen, unless_empty
from ..files.schema import stored
from ..linalg.modes import growth
from ..model.filters import Bank, Filter, unit
from ..model.labels import pole_name
from .system import TimeBase

FilterLike: TypeAlias = ct.StateSpace | ct.TransferFunction | float | None
FiltersLike: TypeAlias = FilterLike | Sequence[FilterLike]
# Each argument, with its side and its field there, and what it has a channel for.
FILTERS = {
    "disturbance_filter": (1, "shaping", "disturbance"),
    "performance_filter": (0, "shaping", "performance output"),
    "actuator_dynamics": (0, "dynamics", "actuator"),
    "sensor_dynamics": (1, "dynamics", "sensor"),
    "sensor_noise_filter": (1, "noise", "sensor"),
}


@stored
class Filters(NamedTuple):
    """One of those arguments, before the number of its channels is known."""

    bank: Bank
    is_shared: bool  # if so, the bank's one channel stands for all
    dt: TimeBase | None  # None if all are plain gains, which fit any time base

    def sized(self, name: str, count: int, dt: TimeBase) -> Bank:
        """The bank of so many channels, for a plant in this time base."""
        if not _agree(self.dt, dt):
            remedy = f"Use its .sample({dt})." if dt and not self.dt else "Give it the plant's."
            raise ValueError(f"{name} has dt={self.dt}, but the plant has dt={dt}. {remedy}")
        if self.is_shared:
            return self.bank._replace(which=np.zeros(count, int))
        if len(self.bank.which) != count:
            raise ct.ControlDimension(
                f"{name} lists {len(self.bank.which)} filter(s), but there are {count} "
                f"{FILTERS[name][2]}(s). Give one for each, with None where there is none, or a "
                "single system for them all."
            )
        return self.bank

    def systems(self) -> ct.StateSpace | list[ct.StateSpace | None]:
        """As a user would give them."""
        each = [
            ct.StateSpace(*map(np.array, own), self.dt, remove_useless_states=False)
            for own in self.bank.filters
        ]
        if self.is_shared:
            return each[0]
        each = [None if not own.nstates and own.D[0, 0] == 1 else own for own in each]
        return [each[index] for index in self.bank.which]


def filters_of(bank: Bank | None, dt: TimeBase) -> Filters | None:
    """The argument that gives this bank."""
    if bank is None or not len(bank.which):
        return None
    used, which = np.unique(bank.which, return_inverse=True)
    return Filters(Bank(tuple(bank.filters[index] for index in used), which), len(used) == 1, dt)


def read_filters(value: Any, name: str) -> Filters | None:
    """One system for all the channels, or a list with one for each."""
    if unless_empty(value) is None:
        return None
    if isinstance(value, Mapping):
        raise TypeError(
            f"{name} is a dict. Give a list in the order of the channels, as in "
            "[filters.get(label) for label in labels]."
        )
    is_shared = isinstance(value, ct.InputOutputSystem | str) or not np.iterable(value)
    items = [value] if is_shared else list(value)
    if all(item is None for item in items):
        return None
    places: dict[int, int] = {}  # by identity, so that a mesh's worth of one filter is read once
    filters, dt = list[Filter](), None
    for index, item in enumerate(items):
        if id(item) not in places:
            places[id(item)], label = len(filters), name if is_shared else f"{name}[{index}]"
            own, own_dt = _read_filter(item, label, must_pass=name == "sensor_noise_filter")
            if not _agree(dt, own_dt):
                raise ValueError(f"{label} has dt={own_dt}, and another has dt={dt}. Use one.")
            filters.append(own)
            dt = own_dt if dt is None or (dt is True and own_dt) else dt
    which = np.array([places[id(item)] for item in items])
    return Filters(Bank(tuple(filters), frozen(which)), is_shared, dt)


def _agree(first: TimeBase | None, second: TimeBase | None) -> bool:
    if first is None or second is None:
        return True
    if first is True or second is True:
        return bool(first and second)
    return bool(np.isclose(first, second, rtol=1e-6, atol=0))


def _read_filter(value: Any, name: str, must_pass: bool) -> tuple[Filter, TimeBase | None]:
    if value is None or isinstance(value, numbers.Real):
        own, dt = unit()._replace(D=as_array(1 if value is None else value, name).reshape(1, 1)), 0
    else:
        own, dt = _matrices(value, name), value.dt or 0
    poles = la.eigvals(own.A) if len(own.A) else np.zeros(0)
    if len(poles) and (excess := growth(poles, bool(dt))).max() >= 0:
        raise ValueError(
            f"{name} is not stable: it has a pole at {pole_name(poles[excess.argmax()])}. Move "
            "that pole inside the stability boundary. A very slow lag serves as an integrator."
        )
    if must_pass and not own.D.any():
        raise ValueError(
            f"{name} does not pass high frequencies, so a fast reading would be free of noise. "
            "Add a white part, as in 1 + the filter."
        )
    return Filter(*map(frozen, own)), dt if len(poles) else None


def _matrices(system: Any, name: str) -> Filter:
    if not isinstance(system, ct.StateSpace | ct.TransferFunction):
        raise TypeError(
            f"{name} must be a TransferFunction or a StateSpace, not {type(system).__name__}. Use "
            "control.tf or control.ss."
        )
    if system.shape != (1, 1):
        raise ct.ControlDimension(
            f"{name} has {system.ninputs} input(s) and {system.noutputs} output(s), but a filter "
            "has one of each. For filters that differ by channel, pass a list."
        )
    if isinstance(system, ct.StateSpace):
        matrices = system.A, system.B, system.C, system.D
        return Filter(*(as_array(M, f"{name}.{x}") for M, x in zip(matrices, "ABCD")))
    num, den = (as_array(p[0, 0], name) for p in (system.num_array, system.den_array))
    if len(num) > len(den):
        raise ValueError(
            f"{name} is improper: it has more zeros than poles. Add a fast pole for each zero more."
        )
    if len(den) == 1:
        return unit()._replace(D=(num / den).reshape(1, 1))
    # A companion form's entries span the powers of the corner frequency, so it is balanced.
    A, B, C, D = signal.tf2ss(num / np.abs(num).max(initial=1e-300), den)
    size = np.abs(num).max()
    M = la.matrix_balance(np.block([[A, B], [C * size, 0 * D]]), permute=False)[0]
    return Filter(M[:-1, :-1].copy(), M[:-1, -1:].copy(), M[-1:, :-1].copy(), D * size)
