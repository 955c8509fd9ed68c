"""The least distance that chosen devices must keep from each other."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from .._arguments import single_rounding
from .._types import Array, Subset

ROUNDING = 1e-9  # grid points that are 0.3 apart on paper must pass min_distance=0.3
MAX_SLACK = 0.01  # of the distance: coordinates that are rounded more coarsely do not void the rule


class Spacing(NamedTuple):
    """No two chosen candidates, which have a row of `positions` each, are within `distance`."""

    positions: Array
    distance: float
    slack: float = 0.0  # by how much rounding in the data may have shortened a gap

    def gaps(self, index: int, others: Array) -> Array:
        """The distance from one candidate to each of the others, in multiples of the least."""
        offsets = self.positions.take(others, 0) - self.positions[index]
        return (np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) + self.slack) / self.distance


def make_spacing(positions: Array, distance: float) -> Spacing:
    """The rule, with room for coordinates or a distance that were in single precision."""
    rounding = single_rounding(positions)
    # Among coordinates in double precision, a few look like single ones by chance.
    is_single = (np.frexp(positions)[0] * 2**24 % 1 == 0).all()
    slack = 2 * is_single * rounding.max(axis=0).sum() + single_rounding(distance)
    return Spacing(positions, distance, min(float(slack), MAX_SLACK * distance))


def clear_of(spacings: Sequence[Spacing], chosen: Sequence[int], others: Array) -> Array:
    """Those of the others that keep their distance from all the chosen."""
    for spacing, index in product(spacings, chosen):
        others = others[spacing.gaps(index, others) >= 1 - ROUNDING]
    return others


def crowded_pair(spacings: Sequence[Spacing], chosen: Subset) -> tuple[int, int, float] | None:
    """Two of the chosen that are too close, and their distance."""
    indices = np.array(chosen, dtype=int)
    for spacing, place in product(spacings, range(1, len(chosen))):
        gaps = spacing.gaps(chosen[place], indices[:place])
        if gaps.min() < 1 - ROUNDING:
            return (
                chosen[gaps.argmin()],
                chosen[place],
                gaps.min() * spacing.distance - spacing.slack,
            )
    return None


def is_narrow(spacings: Sequence[Spacing], among: Array) -> bool:
    """Whether the box around these candidates is too small for any two of them to be chosen."""
    return any(
        np.linalg.norm(np.ptp(positions[among], axis=0)) + slack < distance * (1 - ROUNDING)
        for positions, distance, slack in spacings
    )


def packings(spacings: Sequence[Spacing], free: Array, count: int) -> Iterator[Subset]:
    """Quick attempts to fit `count` of the free candidates, each of which may fall short.

    The first kind sweeps across the part and takes whatever fits, which on a line is optimal. The
    other takes the candidate farthest from those taken, which finds the corners.
    """
    for positions, *_ in spacings:
        for direction in product((1, 0, -1), repeat=positions.shape[1]):
            if any(direction):
                left = free[np.argsort(positions[free] @ direction, kind="stable")]
                taken: list[int] = []
                while len(left) and len(taken) < count:
                    taken.append(int(left[0]))
                    left = clear_of(spacings, taken[-1:], left[1:])
                yield tuple(taken)
    if len(free):
        room, taken = np.full(len(free), np.inf), []
        place = spacings[0].gaps(free[0], free).argmax()
        while room[place] >= 1 - ROUNDING and len(taken) < count:
            taken.append(int(free[place]))
            room = np.min([room, *(spacing.gaps(taken[-1], free) for spacing in spacings)], axis=0)
            place = room.argmax()
        yield tuple(taken)
