"""Which of a structure's lowest modes are rigid, once a file has rounded its stiffness.

Rounding each entry of K by a share e moves a mode's squared frequency by at most e |v|'|K||v|. A
mode within that bound may be rigid, and is taken to be if a wide gap parts it from the next.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array, Matrix
from ..linalg.boundary import SINGLE

EXACT = 1e-14  # that share for a K in double precision, after assembly and condensation
DECLARED = 1e-4  # no rounding explains more, whatever `rigid_modes` says
# Gaps in the squared frequency. A cantilever has 39 after its first mode, and a tip mass widens
# that. So modes that could all be real need the wider gap. A negative one shows the rounding.
GAP, WIDE_GAP = 20, 1e3


class Rigid(NamedTuple):
    modes: int  # how many: those of the smallest squared frequencies, of either sign
    rounding: float  # the share e
    doubt: str = ""  # a warning, if the count is a guess


def stored_rounding(M: Matrix) -> float:
    """The largest relative rounding in the entries, from the digits that they have."""
    values = np.unique(np.abs(M.data[:: 1 + M.nnz // 2000]))
    if not len(values := values[values > 0]):
        return EXACT
    places = np.arange(1, 15)[:, None]
    scaled = values / 10.0 ** np.floor(np.log10(values)) * 10.0 ** (places - 1)
    digits = 1 + (np.abs(scaled - np.round(scaled)) > 1e-15 * scaled).sum(axis=0)
    typical, most = np.quantile(digits, [0.5, 0.9], method="nearest")
    if most > 8 and (values.astype(np.float32) == values).all():
        return float(np.finfo(np.float32).eps) if typical > 8 else EXACT
    # A file fills its digits in most entries. Exact products of round numbers do not.
    rounding = 5 * 10.0**-most if typical >= most - 1 else 0.0
    # Entries with under seven digits are exact, as 1e6 is.
    return float(rounding) if EXACT < rounding < SINGLE else EXACT


def count_rigid(squares: Array, sizes: Array, rounding: float, declared: int | None) -> Rigid:
    """From the lowest modes' squared frequencies, and their sizes |v|'|K||v|."""
    order = np.argsort(np.abs(squares))
    squares, shares = squares[order], np.abs(squares[order]) / sizes[order]
    if declared is not None:
        return _declared(squares, shares[:declared], rounding, declared)
    found = _by_gap(squares, shares, rounding)
    # Arithmetic on a file's entries, such as a change of units, hides its digits. Several modes
    # that are barely unstable still show them. One alone may be real, as in an inverted pendulum.
    negative = shares[(squares < 0) & (rounding < shares) & (shares < SINGLE)]
    if len(negative):
        hidden = _by_gap(squares, shares, min(GAP * negative.max(), SINGLE))
        several = hidden.modes > 2 or (squares[: hidden.modes] > 0).any()
        if several and not hidden.doubt:
            return hidden
        if len(_gaps(squares, hidden.modes, GAP)):
            return found._replace(doubt=_doubt(squares, hidden.modes, found.modes))
    return found


def _by_gap(squares: Array, shares: Array, rounding: float) -> Rigid:
    if not (within := int(np.flatnonzero(shares <= rounding).max(initial=-1)) + 1):
        return Rigid(0, rounding)
    # Modes up to the last that is negative, or zero in double precision, cannot be real.
    unreal = (squares < 0) | (shares < EXACT / 10)
    least = int(np.flatnonzero(unreal[:within]).max(initial=-1)) + 1
    gaps = _gaps(squares, within, GAP if least else WIDE_GAP)
    count = max(int(gaps.max(initial=0)), least)
    if count in (gaps if count == within else _gaps(squares, within, WIDE_GAP)):
        return Rigid(count, rounding)
    return Rigid(count, rounding, _doubt(squares, within, count))


def _gaps(squares: Array, most: int, ratio: float) -> Array:
    """The counts, up to the most, after which the squared frequency grows by this ratio."""
    sizes = np.r_[np.abs(squares), np.inf]
    return 1 + np.flatnonzero(sizes[1 : most + 1] > ratio * sizes[:most])


def _doubt(squares: Array, suspects: int, count: int) -> str:
    listed = ", ".join(f"{square:.3g}" for square in squares[: suspects + 1])
    return (
        f"The structure's lowest squared frequencies are {listed}. Rounding in the digits of K "
        f"could explain {suspects} of them, and no clear gap shows which are rigid modes, so "
        f"{count} were taken to be. Pass their number as mechss(..., rigid_modes=), or export K "
        "with more digits."
    )


def _declared(squares: Array, shares: Array, rounding: float, count: int) -> Rigid:
    if (elastic := shares > DECLARED).any():
        first = int(elastic.argmax())
        raise ValueError(
            f"rigid_modes={count}, but only {first} mode(s) can be rigid: the next has the squared "
            f"frequency {squares[first]:.3g}, which no rounding of K explains. Lower rigid_modes."
        )
    return Rigid(count, max(rounding, GAP * float(shares.max(initial=0))))
