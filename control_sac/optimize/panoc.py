"""Descent that needs only each side's prox: PANOC (Stella, Themelis, Sopasakis and Patrinos, 2017).

A prox-gradient step T(x) always makes progress. L-BFGS on the equation x - T(x) = 0 proposes a far
better one, which is taken if it lowers the forward-backward envelope.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import SIDES, Array, Pair, both
from .coordinates import TRUST
from .curvature import LBFGS
from .point import Objective, Point

SHRINK = 3  # the factor by which a step or a leap that fails is shortened


class _Step(NamedTuple):
    origin: Point  # need not be feasible
    image: Point  # T(origin), which is
    displacement: Array  # origin - image
    envelope: float  # an upper bound on the image's total
    decrease: float  # what the next envelope is sure to gain, up to a constant


def _flat(M: Pair) -> Array:
    return np.concatenate([M[0].ravel(), M[1].ravel()])


def _forward_backward(run: Objective, origin: Point, lengths: Array) -> _Step | None:
    """The prox-gradient step, or None if J curves more than these step lengths allow."""
    penalties = run.problem.penalties
    M = both(lambda i: penalties[i].prox(origin.M[i] - lengths[i] * origin.gradient(i), lengths[i]))
    image = run.evaluate(M, origin)
    if image is None:
        return None
    moves = both(lambda side: M[side] - origin.M[side])
    linear = sum(np.vdot(origin.gradient(side), moves[side]) for side in SIDES)
    quadratic = sum(np.vdot(moves[side], moves[side]) / (2 * lengths[side]) for side in SIDES)
    slack = origin.lqg_cost + linear + quadratic - image.lqg_cost
    if slack < 0.1 * quadratic - image.noise:
        return None
    return _Step(origin, image, -_flat(moves), image.total + slack, quadratic)


def _first_lengths(point: Point) -> Array:
    """Step lengths at which neither the gradient nor the price moves a side by over a third."""
    lengths = []
    for side, penalty in enumerate(point.problem.penalties):
        size = np.linalg.norm(point.M[side]) or 1.0
        price = penalty.gamma * abs(point.costs[side]) / size
        lengths.append(size / 3 / (max(np.linalg.norm(point.gradient(side)), price) or 1.0))
    return np.array(lengths)


def _shortened(run: Objective, point: Point, lengths: Array) -> tuple[_Step | None, Array]:
    shortest = np.finfo(float).eps * lengths[0]
    while lengths[0] > shortest:
        if step := _forward_backward(run, point, lengths):
            return step, lengths
        lengths = lengths / SHRINK
    return None, lengths


def iterates(run: Objective, point: Point) -> Iterator[Point]:
    """Ever better feasible points, until no step moves or the step lengths are far too short."""
    shapes, cut = both(lambda side: point.M[side].shape), point.M[0].size
    first = _first_lengths(point)
    step, lengths = _shortened(run, point, first)
    lbfgs = LBFGS(cut + point.M[1].size, run.evaluator.hints.work)
    while step is not None and step.displacement.any():
        yield step.image
        suited = _first_lengths(step.image)
        if (suited > 4 * first).any():  # the caller starts afresh, with longer steps
            return
        x, new = _flat(step.origin.M), None
        metric = np.repeat(1 / lengths, [cut, len(x) - cut])
        if lbfgs.pairs:  # displacement / length plays the part of the gradient
            lbfgs.prepare(1 / metric, None)
            leap = step.displacement + lbfgs.step(metric * step.displacement, None)
            leap *= min(1.0, TRUST * np.linalg.norm(x) / (np.linalg.norm(leap) or 1.0))
            for share in (1, 1 / SHRINK, 1 / SHRINK**2):
                y = x - step.displacement + share * leap
                origin = run.evaluate(
                    (y[:cut].reshape(shapes[0]), y[cut:].reshape(shapes[1])), step.image
                )
                new = _forward_backward(run, origin, lengths) if origin else None
                target = step.envelope - 0.01 * step.decrease + step.image.noise
                if new and new.envelope <= target:
                    break
                new = None
        if new is None:
            new, shorter = _shortened(run, step.image, lengths)
            if new is None or shorter is not lengths:
                step, lengths = new, shorter
                lbfgs.pairs.clear()
                continue
        lbfgs.learn(_flat(new.origin.M) - x, metric * (new.displacement - step.displacement))
        step = new
