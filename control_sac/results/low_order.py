"""A result's controller with fewer states, verified on its plant."""

import math
from collections.abc import Callable
from typing import Any

import control as ct

from .._arguments import as_count, as_number
from .._types import both
from ..driver.runtime import numerics
from ..lqg.controller_cost import ControllerCost
from ..lqg.innovations import Controller, Innovations
from ..lqg.truncation import controller_of_order, smallest_controller
from ..projection.refinement import CONVERGED, TOLERANCE
from . import systems
from .solution import Loop

# A mesh's controller is found on its small model, which leaves the mesh this share of the loss.
SLACK = 0.02
RETRIES = 3  # if the mesh disagrees, each with a quarter of the loss before


def reduced_controller(loop: Loop, order: Any, max_loss: Any) -> ct.StateSpace:
    """See `LoopResult.reduced_controller`."""
    max_loss = as_number(max_loss, "max_loss")
    least, most = loop.plant.integrators, loop.order + loop.plant.integrators
    if order is not None and not least <= (order := as_count(order, "order", minimum=0)) <= most:
        reason = "one state for each set point" if order < least else "no more than the full order"
        raise ValueError(f"order must be from {least} to {most}, not {order}: it needs {reason}.")
    with numerics(loop.order):
        law = _smallest(loop, max_loss) if order is None else _of_order(loop, order)
    is_full = loop.compact is None and len(law.A) == most
    return systems.controller(loop, None if is_full else law)


def innovations(loop: Loop) -> Innovations:
    """The loop in the form on which controllers are judged and truncated."""
    form, n = loop.innovations, loop.order
    if not form.discrete:
        return form
    (P, X), B, C = both(loop.riccati_solution), form.B, form.C[:, :n]
    return form._replace(R=form.R + B.T @ P @ B, RN=form.RN + C @ X @ C.T)


def _whole_cost(loop: Loop) -> Callable[[Controller], float]:
    """The cost on the whole plant of a controller from y - D u."""
    cost_of = ControllerCost(loop.plant)
    return lambda law: cost_of(systems.unshifted(law, loop.system.D))[0]


def _is_compressed(loop: Loop) -> bool:
    """Whether the loop's plant is only a compression of the model that stood for a mesh."""
    return loop.compact is not None and not len(loop.drift)


def _smallest(loop: Loop, max_loss: float) -> Controller:
    form = innovations(loop)
    if not _is_compressed(loop):
        law = smallest_controller(form, max_loss)
        return (
            law
            if loop.compact is None or max_loss < TOLERANCE
            else min(law, loop.compact, key=lambda c: len(c.A))
        )
    # Both costs have an error. This check is for a mode that the small model lacks.
    cost_of, limit = _whole_cost(loop), (1 + max_loss + loop.accuracy + CONVERGED) * loop.lqg_cost
    for attempt in range(RETRIES):
        law = smallest_controller(form, (1 - SLACK) * max_loss / 4**attempt)
        if cost_of(law) <= limit:
            return law
    assert loop.compact is not None
    if cost_of(loop.compact) <= limit:
        return loop.compact
    raise ValueError(
        f"No controller was found that is within max_loss={max_loss:g} on the whole mesh. Raise it."
    )


def _of_order(loop: Loop, order: int) -> Controller:
    law = controller_of_order(innovations(loop), order)
    if law is None and len(loop.drift):
        raise ValueError(
            f"No controller of order={order} was found that both stabilizes and leaves alone what "
            "allow_drift lets drift. Try a higher order, or give those modes a small weight in Q."
        )
    if law is None or (_is_compressed(loop) and _whole_cost(loop)(law) == math.inf):
        raise ValueError(
            f"No stabilizing controller of order={order} was found. Try another, since stability "
            "comes and goes with the order, or leave it out to get the lowest within max_loss."
        )
    return law
