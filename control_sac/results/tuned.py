"""From a user's wishes to a tuned controller as a system, or to the reason why there is none."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import control as ct
import numpy as np
from numpy.linalg import LinAlgError

from .._arguments import as_count, as_flag
from .._errors import (
    ConvergenceWarning,
    NotStabilizableError,
    interruption,
    prefixed,
    warn,
    warn_unless_accurate,
)
from ..controllers.cases import CaseSet
from ..controllers.derivatives import as_controller, as_gains
from ..controllers.descent import Found
from ..controllers.search import Plan
from ..controllers.structure import Structure
from ..controllers.tuning import Tuning
from ..driver import Stop
from ..driver.runtime import numerics
from ..model.closed_loop import Controller
from ..model.integrators import Integrators
from ..model.margins import Margin
from ..model.plant import Plant
from ..problem.controller import check_has_cost, read_on_all_devices
from ..problem.settings import read_driver, read_seed
from ..problem.tracking import read_servo
from ..problem.tuning import read_blocks, read_margin, read_order, read_sample_time
from . import systems


class Wishes(NamedTuple):
    """The arguments that `lqg_tune` and `tuned_controller` share, unchecked."""

    order: Any
    min_gain_margin: Any
    min_phase_margin: Any
    blocks: Any
    dt: Any
    servo: Any
    start: Any
    n_starts: Any
    rng: Any
    n_jobs: Any
    max_time: Any
    progress: Any


def tuned_controller(
    cases: CaseSet, current: bool, wishes: Wishes, diagnose: Callable[[], object] = object
) -> ct.StateSpace:
    """See `lqg_tune`. If nothing stabilizes, `diagnose` may raise an error that tells why."""
    driver, plant = read_driver(wishes.max_time, wishes.n_jobs), cases.plants[0]
    dt = float(plant.dt) if wishes.dt is None else read_sample_time(wishes.dt, plant)
    if current and not dt:
        raise ValueError(
            "estimator='current' needs discrete time. Give a sample time as dt, or leave it out."
        )
    blocks, servo = read_blocks(wishes.blocks, cases.plants), read_servo(wishes.servo, plant)
    integrators = Integrators.of(plant, dt)
    order = read_order(wishes.order, blocks, integrators, current)
    structure = Structure(order, blocks, plant.D.shape[::-1], integrators, dt, current)
    disk = read_margin(wishes.min_gain_margin, wishes.min_phase_margin)
    n_starts = None if wishes.n_starts is None else as_count(wishes.n_starts, "n_starts")
    start = (
        None
        if wishes.start is None
        else _start(wishes.start, plant, structure, wishes.blocks is not None)
    )
    tuning = Tuning(cases, structure, disk, Plan(n_starts, read_seed(wishes.rng), start))
    shown = None if wishes.progress is None else as_flag(wishes.progress, "progress")

    def as_system(found: Found) -> ct.StateSpace:
        controller = as_controller(found.gains, structure.size)
        system = systems.from_matrices(plant, controller, plant.dt or dt)
        return systems.with_set_points(system, plant) if servo else system

    is_late = False
    with numerics(plant.dense_order):
        try:
            with driver.showing(shown, " rounds", plant.order) as driver:
                tuning.run(driver)
        except Stop:
            is_late = True
        except KeyboardInterrupt:
            best = tuning.best()
            found = as_system(best.found) if best and best.found.is_valid else None
            raise interruption("controller", found) from None
        except LinAlgError:
            diagnose()
            raise unstabilizable(None if plant.discrete else dt) from None
        best = tuning.best()
        assert best is not None
        if best.found.growth and not is_late:
            diagnose()
    if not best.found.is_valid:
        raise _failure(best.found, structure, disk, plant, is_late)
    if is_late:
        warn(
            f"Tuning ran out of time, at a cost of {best.found.cost:.6g}. Raise max_time, or go on "
            "with start=controller.",
            ConvergenceWarning,
        )
    elif not tuning.is_confirmed:
        warn(
            "The controller was tuned on reduced models whose cost the plant does not bear out to "
            f"0.1%. It stabilizes, at a cost of {best.found.cost:.6g}, but may not be the best.",
            ConvergenceWarning,
        )
    warn_unless_accurate(best.accuracy)
    return as_system(best.found)


def unstabilizable(dt: float | None) -> NotStabilizableError:
    """The error for a plant that has no LQG controller, at this sample time if there is one."""
    if not dt:
        return NotStabilizableError(
            "No controller stabilizes the plant: its devices barely reach a mode that is not "
            "stable. Add a device where that mode acts."
        )
    return NotStabilizableError(
        f"No controller stabilizes the plant at dt={dt:g}: a mode that is not stable grows too "
        "much within one sample, or turns by a multiple of half a cycle. Shorten dt."
    )


def _start(value: Any, plant: Plant, structure: Structure, has_blocks: bool) -> Controller:
    try:
        start = read_on_all_devices(value, plant, plant.dt or structure.dt)
        check_has_cost(start, plant, structure.dt)
    except (TypeError, ValueError) as error:
        raise prefixed(error, "start cannot be used: ") from None
    size, order, is_whole = structure.size, len(start.A), len(structure.blocks) == 1
    if order > size or (order < size and not is_whole):
        raise ValueError(
            f"start has {order} states, but the controller is to have {size}. "
            + (
                "Reduce it first, or raise order."
                if is_whole
                else "Give each block `order` states."
            )
        )
    gains = np.pad(as_gains(start), (size - order, 0))
    dropped = gains - structure.conformed(gains)
    if not has_blocks:  # gains on devices that do nothing may go
        dropped = gains[size:, size:] * (not structure.feedthrough)
    if np.abs(dropped).max() > 1e-9 * np.abs(gains).max():
        raise ValueError(
            "start has a gain that the controller may not have: feedthrough without "
            "estimator='current', or a link outside the blocks, whose states come in their order. "
            "Remove it, or leave start out."
        )
    return start


def _failure(
    best: Found, structure: Structure, disk: float, plant: Plant, is_late: bool
) -> Exception:
    """What was reached, and what to change."""
    subject = f"controller of order={structure.order}"
    remedies = ["raise order or n_starts"]
    if len(structure.blocks) > 1:
        subject += " in each block"
        remedies.append("give the blocks more sensors")
    if structure.dt and not plant.discrete:
        subject += f" at dt={structure.dt:g}"
        remedies.append("shorten dt")
    if structure.dt and not structure.feedthrough:
        remedies.append("use estimator='current'")
    if best.growth:
        size = f"size {math.exp(min(best.growth, 700)):.4g}" if structure.dt else ""
        fault = (
            f"No {subject} was found that stabilizes every case. The best leaves a pole of "
            f"{size or f'real part {best.growth:.3g}'}."
        )
        if plant.allow_drift:
            fault += " A tuned controller must stabilize even a drifting mode, if a sensor sees it."
    else:
        wanted, reached = Margin.of(disk), Margin.of(disk * math.exp(-best.shortfall))
        fault = (
            f"No {subject} was found with margins of {wanted.gain:.3g} dB and {wanted.phase:.3g} "
            f"degrees. The best has {reached.gain:.3g} dB and {reached.phase:.3g} degrees, at a "
            f"cost of {best.cost:.6g}."
        )
        remedies.insert(0, "ask for less")
    if is_late:
        return TimeoutError(f"max_time ran out. {fault} Raise max_time.")
    return ValueError(f"{fault} To get one, {', '.join(remedies)}, or add devices.")
