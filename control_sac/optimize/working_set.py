"""Descent over a whole mesh, by way of a few of its nodes or directions at a time.

An evaluation within a narrow subspace never touches the mesh. Only between rounds is the gradient
found over all of it, which tells the optimality conditions there and what the next subspace needs.
Under the l1 norm that is the links in use and the most promising others, as in column generation.
Under a cost that no rotation changes, it is the span of the devices and of recent gradients.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .._types import Array, Pair, both
from ..hardware.subspaces import Subspace, of_directions, of_rows, whole
from .point import Objective, Point
from .run import Run
from .settings import Settings

Descent = Callable[..., Point]


def applies(objective: Objective) -> bool:
    penalties = objective.problem.penalties
    narrowed = (p.shape[0] > objective.settings.tall and p.has_subspaces for p in penalties)
    return any(narrowed) and objective.evaluator.hints.is_projected


def iterates(run: Run, point: Point, descend: Descent) -> Iterator[Point]:
    """The point after each round, until one finds nothing."""
    subspaces: tuple[Subspace | None, Subspace | None] = None, None
    settings = run.settings
    steps = settings.window  # few at first, since a subspace is soon out of date
    while True:
        subspaces = new = both(lambda side: _subspace(point, side, subspaces[side], settings))  # noqa: B023
        problem = replace(run.problem, penalties=both(lambda side: new[side].penalty))  # noqa: B023
        evaluator = run.evaluator.within((new[0].matrix, new[1].matrix))
        tol = max(settings.forcing * min(point.residual, 1), settings.tol / 2)
        inner = Run(problem, evaluator, settings._replace(tol=tol, max_iter=math.inf), run.driver)
        vars(inner)["open_loop"] = None  # whether devices fade is judged between rounds
        start = inner.evaluate((new[0].start, new[1].start), point)
        if start is None:
            return
        inner.begin(start)
        try:
            found = descend(inner, start, tol, max_steps=steps)
        finally:
            run.n_evaluations += inner.n_evaluations - 1
        if found is start:
            return
        if found.residual >= tol and steps < settings.patience:
            steps *= 2  # a badly conditioned descent needs a long run to learn its curvature
        M = both(lambda side: new[side].lift(found.M[side]))  # noqa: B023
        if (lifted := run.evaluate(M, found)) is None:
            return
        yield (point := lifted)


def _subspace(point: Point, side: int, last: Subspace | None, settings: Settings) -> Subspace:
    penalty, M = point.problem.penalties[side], point.M[side]
    if len(M) <= settings.tall or not penalty.has_subspaces:
        return whole(penalty, M)
    gradient = point.gradient(side)
    if not penalty.traits.makes_links:
        room = max(settings.directions - 2 * M.shape[1], 0)  # beside the devices and their gradient
        old = [] if last is None else [last.matrix[:, :room]]
        blocks = [block / (la.norm(block) or 1.0) for block in (M, gradient)]
        return of_directions(penalty, M, np.linalg.qr(np.hstack(blocks + old))[0])
    pull = penalty.cost.prox(-gradient, penalty.gamma)  # what exceeds a link's price
    pull = np.abs(pull - penalty.box.absorb(M, pull))
    rows = [np.flatnonzero(((M != 0) & penalty.box.movable).any(axis=1))]
    for column in pull.T:
        promising = np.flatnonzero(column)
        if len(promising):
            ranks = np.unique(np.geomspace(1, len(promising), settings.offers).astype(int)) - 1
            rows.append(promising[np.argsort(-column[promising])[ranks]])
    return of_rows(penalty, M, np.unique(np.concatenate(rows)))


def focused(objective: Objective, M: Pair, near: Point) -> Pair:
    """A start whose devices act where they matter, from one that may be spread over the mesh.

    White noise over a mesh has a high price and almost no effect. P smooths it, and under the l1
    norm each device then keeps one link, drawn where that smooth shape is large.
    """
    if not applies(objective):
        return M

    def focus(side: int) -> Array:
        penalty, own = objective.problem.penalties[side], M[side].copy()
        spread = np.flatnonzero(
            ((own != 0) & penalty.box.movable).sum(axis=0) > objective.settings.tall
        )
        if not (penalty.has_subspaces and len(spread)):
            return M[side]
        shapes, gains = (
            near.evaluation.unserved(side, own[:, spread])[1],
            la.norm(own[:, spread], axis=0),
        )
        if not penalty.traits.makes_links:
            own[:, spread] = shapes * gains / (la.norm(shapes, axis=0) + 1e-300)
            return own
        rows = (np.abs(shapes * own[:, spread]) * penalty.box.movable[:, spread]).argmax(axis=0)
        signs = np.sign(own[rows, spread])
        own[:, spread] = 0
        own[rows, spread] = signs * gains
        return penalty.project(own)

    return both(focus)
