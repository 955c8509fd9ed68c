"""Which to return of the designs that differ only in their devices' order, signs and rotation."""

from dataclasses import replace

from .._types import Array, Pair, both
from ..hardware.symmetry import nearest_equivalent
from .point import Objective
from .run import Outcome
from .settings import Settings


def arranged(outcome: Outcome, settings: Settings, neighbor: Pair | None = None) -> Outcome:
    """The outcome with the equivalent devices nearest to the user's, and to a neighbor's."""
    old, problem = outcome.best, outcome.best.problem

    def side(index: int) -> Array:
        given, own = problem.given[index], problem.own[index]
        targets = [M for M in (given, own, neighbor and neighbor[index]) if M is not None]
        assert problem.invariants is not None
        penalty, invariants = problem.penalties[index], problem.invariants[index]
        return nearest_equivalent(penalty, invariants, old.M[index], targets)

    M = both(side)
    if M[0] is old.M[0] and M[1] is old.M[1]:
        return outcome
    new = Objective(problem, outcome.evaluator, settings).evaluate(M, old)
    # Rounding, or a user's cost that misled the test of symmetry, must not spoil the design.
    if (
        new is None
        or new.total > old.total + old.noise
        or old.residual < settings.tol <= new.residual
    ):
        return outcome
    history = [*outcome.history[:-1], (new.total, new.lqg_cost, new.residual)]
    return replace(outcome, best=new, history=history, n_evaluations=outcome.n_evaluations + 1)
