"""Why there is no stabilizing controller, in words that the user can act on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import NotStabilizableError, advised, prefixed
from .._types import SIDES, WORDS, Array, Choice, Labels, with_side
from ..linalg.modes import MISSED, NEAR_BOUNDARY, Mode, growth, hidden_mode
from ..linalg.small import is_positive_definite
from ..lqg.interface import HautusTest
from ..lqg.model import Model
from ..model.drift import find_drift
from ..model.labels import pole_name
from .tracking import unreachable_set_points


class CaseNames(NamedTuple):
    """What the plants and the devices are called."""

    plants: tuple[str, ...] = ("nominal",)
    signals: tuple[Labels, Labels] = ((), ())

    def name(self, plant: int, lost: Choice) -> str:
        labels = [self.signals[side][index] for side in SIDES for index in lost[side]]
        return self.plants[plant] + (f" without {', '.join(labels)}" if labels else "")


def check_hidden_modes(model: Model, poles: Callable[[], Array]) -> None:
    """ValueError if a weight ignores a mode on the stability boundary, unless it may drift."""
    A, n = model.sides[0].A, model.order
    for side in SIDES:
        Q = model.sides[side].Q
        if is_positive_definite(Q - np.diag(MISSED * Q.diagonal())):  # it ignores nothing
            continue
        if model.allow_drift and side == 0:
            A = find_drift(A, Q, model.discrete).damped
        elif not (np.abs(growth(poles(), model.discrete)) < NEAR_BOUNDARY).any():
            return
        elif mode := hidden_mode(A[:n, :n].T if side else A, Q, model.discrete):
            raise _ignored(side, mode)


def _ignored(side: int, mode: Mode) -> ValueError:
    fault = "QN puts no noise on" if side else "Q puts no weight on"
    error = ValueError(
        f"{fault} the mode at {pole_name(mode.pole)}, which is on the stability boundary, so no "
        "optimal controller stabilizes it."
    )
    if side:
        return advised(
            error,
            QWV="Let some noise reach that mode, through QWV.",
            otherwise="Let some noise reach that mode, through QN or G.",
        )
    return advised(
        error,
        allow_drift="Give that mode some weight in Q, or pass allow_drift=True to leave it alone.",
        otherwise="Give that mode some weight in QXU.",
    )


def unreachable(test: HautusTest, subject: str, remedy: str, names: CaseNames) -> ValueError:
    """The error for devices, described by `subject`, whose Riccati equation has no solution."""
    error = _unreachable(test, subject, remedy)
    if test.case is None:
        return error
    plant, lost = test.case
    return prefixed(
        error, f"In the case {names.name(plant, with_side(((), ()), test.side, lost))!r}: "
    )


def _unreachable(test: HautusTest, subject: str, remedy: str) -> ValueError:
    side, count, mode, hidden, set_points, _ = test
    if set_points:
        return unreachable_set_points(subject, count, set_points)
    words = WORDS[side]
    Q, R, N, devices = words.Q, words.R, words.N, f"{words.device}s"
    verb, quality = ("see", "detectable") if side else ("reach", "stabilizable")
    if mode is None:
        return ValueError(
            f"{subject}: the Riccati equation cannot be solved to any accuracy. Rescale the states "
            "or the weights, or remove the fastest modes."
        )
    name = f"the mode at {pole_name(mode.pole)}"
    if hidden:
        return ValueError(
            f"{subject}: once the cross term is eliminated, {Q} - {N} {R}^-1 {N}' ignores {name}, "
            "which is on the stability boundary, so no optimal controller stabilizes it. Reduce "
            f"the cross term {N}, or raise {Q}."
        )
    if mode.multiplicity > max(count, 1):
        error = NotStabilizableError(
            f"The mode at {pole_name(mode.pole)} is repeated, with {mode.multiplicity} independent "
            f"directions, so the plant needs at least {mode.multiplicity} {devices}, not {count}."
        )
        more = {f"n_{devices}": f"Raise n_{devices}, and whatever else limits their number."}
        return advised(error, **more, otherwise=f"Give the plant more {devices}.")
    if mode.reach < MISSED:
        repeated = f" all {mode.multiplicity} directions of" if mode.multiplicity > 1 else ""
        return NotStabilizableError(
            f"{subject} cannot {verb}{repeated} {name}, so the plant is not {quality}. {remedy}."
        )
    return NotStabilizableError(
        f"{subject} can {verb} {name} too weakly for the plant to be {quality} in floating point. "
        f"{remedy}, or add {devices}."
    )
