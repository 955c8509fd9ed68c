"""A controller of the user's own, checked against the plant that it is to run on."""

from typing import Any, TypeAlias

import control as ct
import numpy as np

from .._arguments import as_array, listed
from .._errors import warn
from .._indexes import in_order
from .._types import Choice, Labels, Subset, both
from ..linalg.boundary import margin
from ..linalg.minimal import without_hidden_modes
from ..model.closed_loop import Controller
from ..model.labels import numbered
from ..model.plant import Plant
from ..model.realization import command_feedthrough, white_feedthrough
from .tracking import check_integrators, check_read

Orders: TypeAlias = tuple[list[int] | None, list[int] | None]


def used_devices(value: Any, signals: tuple[Labels, Labels]) -> tuple[Choice, Orders]:
    """The devices that a controller is connected to, and where each is among its own signals.

    A controller whose signals are all labeled as the plant's may use only some of them.
    """
    _check_type(value)

    def connect(side: int) -> tuple[Subset, list[int] | None]:
        own, labels = tuple(value.input_labels if side else value.output_labels), signals[side]
        if len(own) != (value.ninputs if side else value.noutputs):  # two share a label
            return tuple(range(len(labels))), None
        if own and all(label in labels for label in own):
            places = [labels.index(label) for label in own]
            return tuple(sorted(places)), np.argsort(places).tolist()
        # A plant that was cut out of the candidates by hand is numbered afresh, unlike the
        # controller of that choice. So only labels that the user gave can be out of place.
        if len(own) == len(labels) and tuple(labels) != tuple(numbered("uy"[side], len(labels))):
            _check_places(own, labels, ("outputs", "inputs")[side])
        return tuple(range(len(labels))), None

    (actuators, rows), (sensors, columns) = both(connect)
    return (actuators, sensors), (rows, columns)


def _check_places(own: Labels, labels: Labels, kind: str) -> None:
    """Refuse signals that can be connected neither by label nor by position."""
    for label, other in zip(own, labels):
        if label != other and label in labels:
            unknown = listed([label for label in own if label not in labels])
            raise ValueError(
                f"Of controller's {kind}, sys has no {unknown}, and has {label!r} in another "
                f"place. Label them as sys does: {listed(labels)}."
            )


def is_digital(value: Any) -> bool:
    return isinstance(value, ct.LTI) and bool(value.dt)


def sample_time(value: Any, plant: Plant) -> float:
    """That of the controller's loop: the plant's, or on a continuous plant the controller's own."""
    if plant.discrete or not is_digital(value):
        return plant.dt
    if value.dt is True:
        raise ValueError(
            "controller has dt=True, but on a continuous plant it needs a sample time. Give it one."
        )
    return float(value.dt)


def read_controller(value: Any, orders: Orders, plant: Plant, dt: float) -> Controller:
    """Its matrices, from y to u, for a loop with this sample time."""
    (Ac, Bc, Cc, Dc), (rows, columns) = _matrices(value, dt), orders
    controller = Controller(
        Ac, in_order(Bc, None, columns), in_order(Cc, rows), in_order(Dc, rows, columns)
    )
    _check_shape(controller.D.shape, plant.D.shape[::-1], plant.integrators)
    try:
        controller.around(command_feedthrough(plant))
    except np.linalg.LinAlgError:
        raise ValueError(
            "controller.D and sys.D form an algebraic loop with no solution. Delay the controller "
            "by one sample, or change its gain."
        ) from None
    return controller


def read_on_all_devices(value: Any, plant: Plant, dt: float) -> Controller:
    """The same, with zeros for the plant's devices that the controller's labels leave out."""
    choice, orders = used_devices(value, plant.labels)
    check_read(plant, choice[1], "it does not read")
    A, B, C, D = read_controller(value, orders, plant.restricted(choice), dt)
    u, y = both(lambda side: np.eye(len(plant.labels[side]))[list(choice[side])])
    return Controller(A, B @ y, u.T @ C, u.T @ D @ y)


def without_lost_devices(value: Any, plant: Plant) -> Any:
    """A controller for more devices than a case has left, cut down to those by their labels."""
    _check_type(value)
    labels = value.output_labels, value.input_labels
    if all(set(own) <= set(given) for own, given in zip(plant.labels, labels)):
        kept = both(lambda side: [labels[side].index(label) for label in plant.labels[side]])
        return value if tuple(map(len, kept)) == value.shape else value[kept[0], kept[1]]
    return value


def check_has_cost(controller: Controller, plant: Plant, dt: float) -> None:
    """Refuse a controller whose cost is not defined, or is infinite whatever its gains."""
    if not dt and controller.D.any():
        raise ValueError(
            "controller has feedthrough, which in continuous time passes the sensors' white noise "
            "to u at an infinite cost. Add a roll-off, such as control.tf(1, [tau, 1]) on each "
            "sensor."
        )
    if controller.D.any() and white_feedthrough(plant) is not None:
        raise ValueError(
            "controller has feedthrough, whose cost is not available where a sample of w reaches z "
            "directly. Give a performance_filter that delays z by one sample."
        )
    check_integrators(controller, plant, dt)


def _check_type(value: Any) -> None:
    if not isinstance(value, ct.StateSpace | ct.TransferFunction):
        remedy = "Convert it with control.ss."
        if isinstance(value, ct.FrequencyResponseData):
            remedy = "A frequency response has no poles to check: fit a model to it."
        raise TypeError(
            f"controller must be a StateSpace or a TransferFunction, not {type(value).__name__}. "
            + remedy
        )


def _realization(value: Any) -> tuple[Any, ...]:
    if isinstance(value, ct.StateSpace):
        return value.A, value.B, value.C, value.D
    num, den, (m, q) = value.num_array, value.den_array, value.shape
    if all(len(polynomial) == 1 for polynomial in (*num.flat, *den.flat)):
        # A gain, which python-control realizes with a deprecation warning under NumPy 2.5.
        D = np.concatenate(num.ravel()) / np.concatenate(den.ravel())
        return np.zeros((0, 0)), np.zeros((0, q)), np.zeros((m, 0)), D.reshape(m, q)
    try:
        return _realization(ct.ss(value))
    except ValueError:
        raise ValueError(
            "controller is not proper, so it cannot be run. Add a roll-off to its derivative."
        ) from None


def _matrices(value: Any, dt: float) -> Controller:
    given = _realization(value)
    # None fits either time base, and True any sample time.
    own = value.dt
    vague = own is True or dt is True
    if own is not None and (bool(own) != bool(dt) or not (vague or np.isclose(own, dt, atol=0))):
        raise ValueError(
            f"controller has dt={own}, but sys has dt={dt}. "
            + ("Use one sample time for both." if own else "Sample the continuous one too.")
        )
    A, B, C, D = (as_array(M, f"controller.{name}") for M, name in zip(given, "ABCD"))
    if isinstance(value, ct.TransferFunction):
        A, B, C = without_hidden_modes(A, B, C, bool(dt))
    return Controller(A, B, C, D)


def warn_if_realization_is_suspect(value: Any, controller: Controller, discrete: bool) -> None:
    """For an unstable loop: a transfer matrix may still hold a spare copy of an unstable pole."""
    if isinstance(value, ct.TransferFunction) and not value.issiso() and len(controller.A):
        poles = np.linalg.eigvals(controller.A)
        growth = np.abs(poles) - 1 if discrete else poles.real
        if (growth >= -margin(3) * np.abs(poles).max()).sum() > 1:
            warn(
                "The loop is unstable with the realization found for controller, a transfer matrix "
                "with poles that are not stable. Rounding in its polynomials can split one such "
                "pole into several. To be sure, pass the StateSpace that will run."
            )


def _check_shape(shape: tuple[int, ...], needed: tuple[int, ...], set_points: int) -> None:
    if shape != needed:
        servo = set_points and shape == (needed[0], needed[1] + set_points)
        raise ct.ControlDimension(
            f"controller has {shape[1]} input(s) and {shape[0]} output(s), but sys has "
            f"{needed[1]} sensor(s) and {needed[0]} actuator(s). "
            + (
                "Leave out the set points' inputs."
                if servo
                else "Label its signals as those of sys that it uses, or map all of y to all of u."
            )
        )
