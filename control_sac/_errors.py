"""The package's own exception and warnings, and the advice that ends an error's message."""

import sys
import warnings
from collections.abc import Collection
from typing import TypeVar

ACCURATE = 1e-3  # the relative error in a cost that is still not worth a word
Error = TypeVar("Error", bound=Exception)


class NotStabilizableError(ValueError):
    """A mode that is not stable is out of the actuators' reach or the sensors' sight."""


class ConvergenceWarning(UserWarning):
    """A run hit a limit or stalled. Its result is feasible and stabilizing, but not stationary."""


class AccuracyWarning(UserWarning):
    """The LQG cost may be wrong by over 0.1%. A result's ``accuracy`` is the estimate."""


def advised(error: Error, **remedies: str) -> Error:
    """The error, with remedies that are named for the arguments that they mention.

    Code that finds a fault serves many calls, and cannot know which arguments this one has.
    `give_advice` picks the first remedy that applies, or else the one called `otherwise`.
    """
    vars(error)["_advice"] = str(error), remedies
    return error


def prefixed(error: Error, prefix: str) -> Error:
    """The error, with words put before its message."""
    remedies = vars(error).get("_advice", ("", {}))[1]
    error.args = (prefix + str(error),)
    return advised(error, **remedies)


def give_advice(error: Exception, arguments: Collection[str]) -> None:
    """End the error's message with a remedy that a call with these arguments can follow."""
    if "_advice" in vars(error):
        message, remedies = vars(error)["_advice"]
        names = [name for name in remedies if name in arguments or name == "otherwise"]
        error.args = (f"{message} {remedies[names[0]]}" if names else message,)


def _caller_level() -> int:
    """The `stacklevel` at which a warning points to the user's own line."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    return level


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    warnings.warn(message, category, stacklevel=_caller_level())


def warn_unless_accurate(accuracy: float) -> None:
    if not accuracy <= ACCURATE:
        warn(
            f"The LQG cost's estimated accuracy is only {accuracy:.1e}, relative. The usual causes "
            "are modes with almost no damping, devices that barely reach an unstable mode, very "
            "high gains, and a stiffness whose digits are lost, as beside a penalty that ties two "
            "nodes. Add damping or devices, raise R and RN, or lower the penalty.",
            AccuracyWarning,
        )


def interruption(name: str, work: object) -> KeyboardInterrupt:
    """A plain KeyboardInterrupt that carries the work so far."""
    interrupt = KeyboardInterrupt(f"the work so far is this exception's .{name}")
    setattr(interrupt, name, work)
    return interrupt
