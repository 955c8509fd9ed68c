"""The shifts s of a rational Krylov space, and the factors of s E - A."""

from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from .._types import Array
from ..driver import Driver
from ..linalg import memory
from ..linalg.sparse import Analysis, Factor

# Real shifts are powers of this ratio times the first, so that few factors serve every space.
RATIO = 30.0
REUSE = 0.5  # a shift is used again for a complex pole that it damps by this factor


class ShiftedFactors:
    """The factors of one pencil. They are kept while they take less memory than is left."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis  # of E and A
        self.shifts: list[complex] = []  # all that were ever factored
        self._factors: dict[complex, Factor] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factors": {}}

    def at(self, shift: complex, driver: Driver) -> tuple[complex, Factor]:
        """The factor, and its shift: a nearby one if this is a pole."""
        driver.check_time()
        if (factor := self._factors.pop(shift, None)) is None:
            while sum(old.bytes for old in self._factors.values()) > memory.available():
                del self._factors[next(iter(self._factors))]  # the least recently used
            try:
                s = shift if shift.imag else shift.real
                factor = self.analysis.factor(s, -1.0, threads=driver.threads)
            except LinAlgError:
                return self.at(1.01 * shift, driver)
            self.shifts += [shift] * (shift not in self.shifts)
            driver.progress.advance(factors=len(self.shifts))
        self._factors[shift] = factor
        return shift, factor


def damping(shift: complex, poles: Array) -> Array:
    """What one step at this shift, and its conjugate, leaves of each stable mode's error.

    The ADI iteration leaves the factor m. A projection on its iterates takes the best polynomial in
    them, and so converges as Chebyshev's do.
    """
    factors = [np.abs((poles + s.conjugate()) / (poles - s)) for s in {shift, shift.conjugate()}]
    m = np.prod(factors, axis=0)
    return m / (1 + np.sqrt(np.maximum(1 - m * m, 0)))


def next_shifts(
    poles: Array, errors: Array, known: list[complex], target: float, count: int
) -> list[complex]:
    """Up to `count` shifts, each for the stable pole with the largest error (Penzl's heuristic)."""
    shifts: list[complex] = []
    while len(shifts) < count and errors.max(initial=0) > target:
        worst = poles[[errors.argmax()]]
        pole, shift = complex(worst[0]), min(known + shifts, key=lambda s: damping(s, worst)[0])
        if damping(shift, worst)[0] > REUSE:
            if abs(pole.imag) < -pole.real:  # a real shift costs a quarter as much
                power = round(float(np.log(abs(pole / known[0])) / np.log(RATIO)))
                shift = known[0] * RATIO**power
            else:  # not quite on an unstable pole, whose mirror this may be
                shift = complex(-1.1 * pole.real, abs(pole.imag))
        shifts.append(shift)
        errors = errors * damping(shift, poles)
    return shifts
