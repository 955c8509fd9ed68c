"""Which model of the curvature takes the next step of `newton.py`.

L-BFGS goes first: far from a minimum it does as well as the Hessian. Where the Hessian is dear,
L-BFGS goes on for about as long as a run of Newton's method would take, which is enough unless the
problem is ill-conditioned. And since the Hessian of a nearly defective loop can be wrong, a long
spell of Newton steps is followed by spells of L-BFGS for as long as those gain more.
"""

from .point import Point

FAR, NEAR = 3.0, 0.3  # residuals
MAX_FAR_STEPS = 10
SPELL = 25  # steps: about what Newton's method usually needs


class Schedule:
    def __init__(self, value: float) -> None:
        self._steps = 0
        self._newton_steps = 0.0  # in this spell
        self._resting = 0  # steps left for L-BFGS
        self._mark, self._newton_gain = value, 0.0

    def wants_hessian(self, point: Point, size: int) -> bool:
        """For a step from this point, in so many coordinates."""
        if self._resting or (self._steps < MAX_FAR_STEPS and point.residual > FAR):
            return False
        return self._steps >= SPELL * (point.evaluation.hessian_price(size) - 1)

    def note_step(self, used_hessian: bool, point: Point, value: float) -> None:
        self._steps += 1
        if used_hessian:
            self._newton_steps += 1 if point.residual > NEAR else 0.2  # valleys are slow anyway
            if self._newton_steps >= SPELL:
                self._newton_gain, self._mark = self._mark - value, value
                self._newton_steps, self._resting = 0, SPELL
        elif self._resting > 1:
            self._resting -= 1
        elif self._resting:
            self._resting = SPELL if self._mark - value > self._newton_gain else 0
            self._mark = value
        elif not self._newton_steps:
            self._mark = value

    def end_rest(self) -> bool:
        """Call the Hessian back, as L-BFGS has failed. False if it was not resting."""
        resting, self._resting = self._resting, 0
        return resting > 0
