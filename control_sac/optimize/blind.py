"""Descent under `allow_drift`, where the best sensors often leave a drifting mode unobserved.

A drifting mode z is a random walk. Sensors that see it have a bias, and estimating that bias raises
J in proportion to |C z|. So J has a kink where C z = 0, and a minimum can lie in it, as one of the
l1 norm lies at zero. Smooth methods only zigzag towards it. Once the sensors are nearly blind,
descent therefore goes on under the constraint C z = 0, and lets go of it if that pays.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import scipy.linalg as la

from .._types import Array, Pair
from ..hardware.constraints import OrthogonalTo
from ..hardware.counting import NEGLIGIBLE
from ..hardware.dykstra import Infeasible
from ..linalg.small import norm
from ..problem.design import DesignProblem
from .point import Objective, Point
from .run import Run

NEARLY_BLIND = 0.03  # |C z| / (|C| |z|) below which each step also tries the blind sensors
PROBE = 1e-3  # the relative length of a step that tests whether the kink holds a minimum

Steps = Callable[[Objective, Point], Iterator[Point]]


def _restricted(problem: DesignProblem, blindness: OrthogonalTo) -> DesignProblem:
    actuators, sensors = problem.penalties
    return replace(problem, penalties=(actuators, sensors.restricted(blindness)))


def within_kink(problem: DesignProblem, M: Pair) -> DesignProblem:
    """The problem in which the sensors stay blind to the drifting modes that they do not see now.

    Its first-order conditions are those that a minimum in the kink meets.
    """
    if (modes := problem.drifting_modes) is None or not M[1].any():
        return problem
    unseen = np.linalg.norm(M[1].T @ modes, axis=0) < NEGLIGIBLE * norm(M[1])
    return (
        _restricted(problem, OrthogonalTo(la.orth(modes[:, unseen]))) if unseen.any() else problem
    )


class _Blinded(Objective):
    """The run's objective, over the sensors that see none of these modes."""

    def __init__(self, run: Run, modes: Array) -> None:
        self._run, self.blindness = run, OrthogonalTo(la.orth(modes))
        super().__init__(_restricted(run.problem, self.blindness), run.evaluator, run.settings)

    def require(self, M: Pair, near: Point | None = None) -> Point:
        return Point(self.problem, M, self._run.require(M, near).evaluation)


def iterates(run: Run, point: Point, steps: Steps) -> Iterator[Point]:
    """The points of `steps`, taken within the kink for as long as it holds them."""
    assert run.problem.drifting_modes is not None
    modes, entry = run.problem.drifting_modes, None
    while True:
        for free in chain([point], steps(run, point)):
            if free is not point:
                yield free
            try:
                if entry := _enter(run, free, modes):
                    break
            except Infeasible:  # the user's constraints keep those modes in sight
                modes = modes[:, :0]
        if entry is None:
            return
        blinded, start = entry
        for held in chain([start], steps(blinded, start)):
            if held.residual < run.settings.tol and (lower := _leave(run, blinded, held)):
                break
            yield held
        else:
            return
        yield (point := lower)


def _enter(run: Run, point: Point, modes: Array) -> tuple[_Blinded, Point] | None:
    """The nearest blind sensors, if they are near and cost no more."""
    Ct = point.M[1]
    faint = np.linalg.norm(Ct.T @ modes, axis=0) < NEARLY_BLIND * norm(Ct)
    if not faint.any() or run.problem.penalties[1].box.is_point:
        return None
    blinded = _Blinded(run, modes[:, faint])
    start = blinded.evaluate(point.replacing(1, blinded.problem.penalties[1].project(Ct)), point)
    return (blinded, start) if start and start.total <= point.total + point.noise else None


def _leave(run: Run, blinded: _Blinded, point: Point) -> Point | None:
    """A cheaper point beside the kink, on either side of it, if a short prox step finds one."""
    penalty, Ct, gradient = run.problem.penalties[1], point.M[1], point.gradient(1)
    length = PROBE * norm(Ct) / (norm(gradient) or 1.0)
    move = penalty.prox(Ct - length * gradient, length) - Ct
    if norm(move - blinded.blindness.project(move)) <= run.settings.tol * PROBE * norm(Ct):
        return None
    for sign in (1, -1):
        M = penalty.project(Ct + sign * PROBE * norm(Ct) / norm(move) * move)
        trial = run.evaluate(point.replacing(1, M), point)
        if trial is not None and trial.total < point.total - point.noise:
            return trial
    return None
