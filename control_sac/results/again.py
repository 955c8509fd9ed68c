"""A result's own problem, posed again for what a result is too small to hold."""

from .._types import Array, Pair
from ..driver import Driver
from ..driver.runtime import numerics
from ..lqg.dispatch import MAX_STATES, choose_evaluator
from ..lqg.formulation import Formulation
from ..lqg.interface import settled
from ..problem.operating_point import Goal, make_operating_point
from ..problem.plant import Plant
from .loop import Loop


def posed(loop: Loop) -> tuple[Formulation, Pair]:
    """A mesh's problem, and its devices."""
    assert loop.mesh is not None
    mesh, signals = loop.mesh, (loop.inputs, loop.outputs)
    plant = Plant(mesh.dynamics, 0, mesh.states, devices := (mesh.B, mesh.C.T), loop.D, signals)
    goal = Goal(allow_drift=bool(loop.drift), track=loop.tracked)
    counts = len(loop.inputs), len(loop.outputs)
    return make_operating_point(plant, mesh.weights, goal, counts).formulation, devices


def riccati_solution(loop: Loop, side: int) -> Array:
    """P, or X for side 1, in the user's coordinates."""
    if loop.solutions is not None:
        return loop.solutions[side]()
    if (n := len(loop.users.B)) > MAX_STATES:
        raise ValueError(
            f"{'PX'[side]} would be {n} x {n}, which takes {n * n / 2**27:.3g} GiB of memory, and "
            f"is built only up to {MAX_STATES} states. The gains K and L hold what the loop needs."
        )
    with numerics(n):
        formulation, devices = posed(loop)
        evaluations = settled(choose_evaluator(formulation, Driver()), devices)
        return evaluations[0].optimum().solutions[side]()
