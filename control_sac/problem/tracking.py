"""The reader of `track`, which names the outputs that must follow set points, and its refusals.

A tracked sensor is hardware that is already there: a design holds it, and a selection keeps it.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg as la
from control import ControlDimension

from .._arguments import as_flag, is_zero, listed
from .._errors import NotStabilizableError, advised
from .._indexes import in_order, label_order, square
from .._types import Array, Labels, Matrix, Subset
from ..hardware.counting import ITERATED_ZERO
from ..linalg.sparse import dense
from ..lqg.basis import expand
from ..model.closed_loop import Controller
from ..model.labels import numbered
from ..model.plant import Plant
from ..model.realization import command_feedthrough
from .direct_term import DirectTerm, coefficients
from .goal import Goal
from .signals import read_signals
from .system import System
from .weights import LQGWeights, sized

EXACT = 1e-9  # what sampling or a file's rounding may leave in an integrator's row


def held_sensors(goal: Goal, system: System) -> Subset:
    """The tracked outputs' indices among the system's, in the user's order."""
    return read_signals(goal.track, "track", system.signals[1], "output")


def read_tracking(
    goal: Goal, system: System, weights: LQGWeights, counts: tuple[int, int]
) -> tuple[Labels, tuple[Subset, Matrix | None]]:
    """The labels of the sensors among so many devices, and the tracked ones' places and QI.

    If those are not the system's own sensors, the tracked ones come first.
    """
    (actuators, count), indices = counts, held_sensors(goal, system)
    if not indices:
        return system.labels(1, count), ((), vars(weights)["QI"])
    names = [system.signals[1][i] for i in indices]
    QI = _integrator_weight(weights, names)
    check_actuators(actuators, len(indices))
    if count < len(indices):
        raise ControlDimension(
            f"track names {len(indices)} outputs, but there are only {count} sensors, and they "
            "count among them. Raise n_sensors."
        )
    if system.rates is not None and not is_zero(system.rates[:, list(indices)]):
        raise ValueError(
            "track names an accelerometer, whose reading is zero at rest and so cannot hold a set "
            "point. Track a displacement or a velocity."
        )
    if count == len(system.signals[1]):
        return system.signals[1], (indices, QI)
    spare = [
        label for label in numbered("y", count + len(names))[len(names) :] if label not in names
    ]
    return (*names, *spare)[:count], (tuple(range(len(indices))), QI)


def _integrator_weight(weights: LQGWeights, tracked: Labels) -> Array:
    """QI in the order of the tracked outputs."""
    if "limits" in vars(weights):
        raise ValueError(
            "track cannot be combined with RMSLimits, which put no limit on the integrators. Find "
            "the hardware under the limits, then add QI to that result's weights, and track."
        )
    if weights.QI is None:
        raise ValueError("track needs a weight on the integrators. Pass LQGWeights(..., QI=...).")
    order = label_order(square(weights.QI, "QI")[1], tracked, "QI")
    return dense(
        sized(in_order(vars(weights)["QI"], order, order), "QI", len(tracked), "tracked output")
    )


def check_actuators(actuators: int, set_points: int) -> None:
    if actuators < set_points:
        raise unreachable_set_points("", actuators, set_points)


def unreachable_set_points(subject: str, actuators: int, set_points: int) -> ValueError:
    """The error for actuators, described by `subject`, that stabilize the plant but not xi."""
    if actuators >= set_points:
        return NotStabilizableError(
            f"{subject} cannot hold the set points of track: from them to the tracked outputs the "
            "plant has a zero at steady state, so its gain there is singular. Move an actuator, "
            "or track other outputs."
        )
    error = NotStabilizableError(
        f"There are too few actuators to track {set_points} output(s): each set point needs one, "
        f"and there are {actuators}."
    )
    more = "Raise n_actuators, or track fewer."
    return advised(error, n_actuators=more, otherwise="Add actuators, or track fewer.")


def during_search(
    system: System, term: DirectTerm | None, counts: tuple[int, int], held: Array | None, goal: Goal
) -> System:
    """The system with a D of the design's size, which is right wherever the cost depends on it.

    That is only in the rows of tracked outputs, through which u enters the integrators. `held` has
    the actuators' coefficients, if the constraints fix them all.
    """
    if term is None or term.rows == (None, None):
        return system
    tracked = list(held_sensors(goal, system))
    names = [system.signals[1][i] for i in tracked if not is_zero(term.D[[i]])]
    if names and term.rows[0] is not None and held is None:
        raise ValueError(
            f"track names {names[0]!r}, which has a direct term D that would change with the "
            "coefficients in actuator_basis, and an integrator cannot follow that. Hold the "
            "coefficients with Fixed in B_constraints, choose among the actuators with "
            "lqg_select, or give that sensor's lag a state of its own, so that its D is zero."
        )
    sensors = np.zeros((term.D.shape[0], counts[1]))
    if len(tracked) <= counts[1]:  # or else `read_tracking` refuses, with its own message
        places = tracked if counts[1] == len(sensors) else list(range(len(tracked)))
        sensors[[(term.rows[1] or range(len(sensors)))[i] for i in tracked], places] = 1
    actuators = np.zeros((term.D.shape[1], counts[0])) if held is None else held
    return system._replace(D=term.at((actuators, sensors)))


def held_coefficients(
    plants: Mapping[str, Plant], bases: Sequence[Matrix | None], known: Matrix | None
) -> dict[int, Array]:
    """The coefficients of each tracked sensor in these plants' bases, by its place."""
    if not (tracked := list(next(iter(plants.values())).tracked)):
        return {}
    each = [dense(plant.devices[1][:, tracked]) for plant in plants.values()]
    M = coefficients(bases[0], each[0]) if known is None else dense(known)
    for name, wanted, basis in zip(plants, each, bases):
        miss = la.norm(expand(basis, M) - wanted, axis=0)
        if (miss > ITERATED_ZERO * la.norm(wanted, axis=0)).any():
            where = "lies outside sensor_basis" if wanted is each[0] else f"differs in {name!r}"
            raise ValueError(
                f"A sensor that track names {where}, so it cannot be kept as it is. Give it a row "
                "of its own in sensor_basis (on a structure, whose default basis reads "
                "displacements, that may span both halves of the state)."
            )
    return dict(zip(tracked, M.T))


def check_read(plant: Plant, sensors: Sequence[int], fault: str) -> None:
    """Refuse a controller that has these sensors, unless the tracked ones are among them."""
    if unread := [plant.labels[1][i] for i in plant.tracked if i not in sensors]:
        raise ValueError(
            f"track names {listed(unread)}, which {fault}. Add that sensor, or leave track out."
        )


def read_servo(value: object, plant: Plant) -> bool:
    """Whether the controller is to take the set points."""
    if (servo := as_flag(value, "servo")) and not plant.tracked:
        raise ValueError("servo=True needs set points. Name the outputs that follow them in track.")
    return servo


def check_integrators(controller: Controller, plant: Plant, dt: float) -> None:
    """The cost weighs the controller's last states, so they have to be the xi that QI is for."""
    if not plant.tracked:
        return
    A, B, k, discrete = controller.A, controller.B, len(plant.tracked), bool(dt)
    D = command_feedthrough(plant)
    if len(A) >= k:
        rows = np.hstack([A[-k:] - discrete * np.eye(len(A))[-k:], B[-k:]]) / float(dt or 1)
        rows[:, len(A) :] += np.eye(B.shape[1])[list(plant.tracked)]
        # The plant's D cancels in these rows, and leaves its rounding.
        sizes = 1 + np.abs(D[list(plant.tracked)]) @ np.abs(np.hstack([controller.C, controller.D]))
        if (np.abs(rows) <= EXACT * sizes).all():
            return
    law = "xi[k+1] = xi[k] - dt y[k]" if discrete else "xi' = -y"
    raise ValueError(
        f"With track, the last {k} state(s) of controller must be the integrators that QI weighs, "
        f"{law} for the tracked outputs in their order. Realize it so, or leave track out to judge "
        "the loop without them."
    )
