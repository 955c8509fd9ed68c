"""The `Hints` of a model, from its poles and weights."""

import numpy as np

from .._types import Array, both
from ..linalg import work
from ..linalg.modes import ON_BOUNDARY, growth, real_unstable
from .interface import Hints
from .model import Model, Side

MAX_EIGENVECTORS = 300  # states: beyond this they cost more than a whole low-rank search
DOMINANT = 4  # the slowest poles, whose rate a natural device should match


def model_hints(model: Model, A: Array, poles: Array) -> Hints:
    """The hints in the model's own coordinates, where A has the poles that must be stabilized."""
    n, excess = len(poles), growth(poles, model.discrete)
    several = np.count_nonzero(excess > -ON_BOUNDARY) > 1 and n <= MAX_EIGENVECTORS
    several &= model.plant.is_ideal  # or else a residue is not a product of b and c alone
    rate = _dominant_rate(poles, model.discrete)
    return Hints(
        stable=bool(excess.max() < 0) and not model.integrators,
        natural_gains=both(lambda side: _natural_gain(model.sides[side], n, rate)),
        real_unstable_modes=real_unstable(A, model.discrete) if several else None,
        work=work.evaluation(n),
    )


def _dominant_rate(poles: Array, discrete: bool) -> float:
    """The rate of the slowest modes that are not integrators, or of the most unstable one."""
    if discrete:
        poles = np.log(poles[np.abs(poles) > 0.01] + 0j)  # a pure delay has no rate
    rates = np.sort(np.abs(poles))
    rates = rates[rates > 1e-6 * rates.max(initial=0)]
    return max(rates[:DOMINANT].max(initial=0), poles.real.max(initial=0)) or 1.0


def _natural_gain(side: Side, n: int, rate: float) -> float:
    """For x' = b u, the optimal pole is -|b| sqrt(Q / R). This b puts it at the given rate."""
    return float(rate * np.sqrt(side.R.diagonal().mean() / (side.Q.diagonal()[:n].mean() or 1.0)))
