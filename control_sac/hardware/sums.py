"""A cost, or a sum of them, as the fewest parts that each have a prox of their own.

The prox of f + g is g's prox of f's whenever g's prox keeps f's subgradients. Shrinking
a block towards zero keeps those of any norm on its entries or on smaller blocks inside it. So
links, nested groups and a squared norm are applied in turn, and their zeros stay exact.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array
from .custom import CustomCost, is_built_in
from .interfaces import Cost, Sum, Traits
from .layout import Layout


class _Nested(Sum):
    """A sum whose prox is that of each term in turn."""

    def prox(self, M: ArrayLike, step: float) -> Array:
        for factor, term in self._terms:
            M = term.prox(M, factor * step)
        return np.asarray(M)


def placed_parts(cost: Any, layout: Layout) -> list[Cost]:
    """Costs for this layout that add up to the user's. Ideally there is one."""
    terms: list[Cost] = []
    for factor, term in cost._terms if isinstance(cost, Sum) else [(1.0, cost)]:
        own = term._placed(layout) if is_built_in(term) else CustomCost(term, layout)
        terms.append(own if factor == 1 else own._scaled(factor))
    if len(terms) == 1:
        return terms
    chains: list[list[Cost]] = []
    for term in sorted(terms, key=_place_in_chain):
        chain = next((own for own in chains if all(_may_follow(term, x) for x in own)), None)
        if chain is None:
            chains.append([term])
        elif term._traits.entrywise and term._traits == chain[-1]._traits:
            chain[-1] = term._with_entry_weights(term._entry_weights() + chain[-1]._entry_weights())
        else:
            chain.append(term)
    return [total(chain, _Nested) for chain in chains]


def total(parts: list[Cost], kind: type[Sum] = Sum) -> Cost:
    """The sum of placed costs, with the traits that they share."""
    if len(parts) == 1:
        return parts[0]
    cost, each = kind([(1.0, part) for part in parts]), [part._traits for part in parts]
    cost._traits = Traits(*map(all, zip(*each)))._replace(
        keeps_signs=all(own.keeps_signs or own.entrywise for own in each),
        low_rank=any(own.low_rank for own in each)
        and all(part._traits.low_rank or _is_uniform_square(part) for part in parts),
    )
    return cost


def _place_in_chain(cost: Cost) -> tuple[bool, float]:
    """Norms come before squares, and many small blocks before a few large ones."""
    blocks = cost._blocks_of_entries()
    return cost._traits.smooth, 0 if blocks is None else -blocks.max()


def _is_uniform_square(cost: Cost) -> bool:
    return cost._traits.smooth and not np.ptp(cost._entry_weights())


def _may_follow(later: Cost, earlier: Cost) -> bool:
    """Whether the later cost's prox keeps the subgradients of the earlier one."""
    if later._traits.entrywise and earlier._traits.entrywise:
        return True
    if not earlier._traits.homogeneous:
        return False
    outer, inner = later._blocks_of_entries(), earlier._blocks_of_entries()
    if _is_uniform_square(later) or outer is None or inner is None:
        return _is_uniform_square(later)
    around = np.zeros(inner.max() + 1, int)  # the outer block of some entry of each inner one
    around[inner] = outer
    return bool((around[inner] == outer).all())
