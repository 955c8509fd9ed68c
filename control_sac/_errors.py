"""The package's own exception and warning."""


class NotStabilizableError(ValueError):
    """A mode that is not stable is out of the actuators' reach or the sensors' sight."""


class ConvergenceWarning(UserWarning):
    """A run hit a limit or stalled. Its result is feasible and stabilizing, but not stationary."""
