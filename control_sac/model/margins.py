"""Disk margins of a loop, at the plant's input and at its output.

The disk margin is 1 / max mu(S - I/2) over frequency, as in `ct.disk_margins`. That function knows
nothing of what lies between the points of its grid, and factors the loop again for each call. Here
the loop is factored once, and a cheap bound on mu tells at which frequencies mu itself is needed.

S comes from the closed loop's own states. Inverting I - P K instead gives a false peak far below
the slowest pole, where the loop gain is so large that the I is lost in rounding.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize_scalar

from .._types import Array
from ..files.schema import stored
from ..linalg.lyapunov import real_schur
from ..linalg.modes import balancing
from ..linalg.slicot import structured_singular_value
from ..linalg.small import TINY
from ..linalg.work import CHUNK, MEDIUM_ORDER
from .closed_loop import ClosedLoop

Matrices = tuple[Array, Array, Array, Array]

# A response varies no faster than its distance from the nearest pole allows. With steps of this
# share of that distance, the grid is within 1% of every peak.
STEP = 0.25
RISE = 0.03  # three times that, for how far a peak may lie above its nearest point
SETTLED = 1e4  # this far below the slowest pole, and above the fastest, the response has settled
SAME = 1e-7  # peaks that differ by less are not told apart


@stored
class Margin(NamedTuple):
    """By how much all channels may vary at once, each in its own way, with the loop stable."""

    disk: float
    """The size of the disk of gain and phase. At 2, any gain from 0 to infinity is safe."""
    gain: float
    """The change of gain, up or down, in dB."""
    phase: float
    """The change of phase, either way, in degrees."""

    @classmethod
    def of(cls, disk: float) -> "Margin":
        """The margin of a disk of this size."""
        # The disk meets the real axis at (2 + disk) / (2 - disk) and its inverse. These forms keep
        # their digits when it is tiny, where the cosine of the phase margin would round to 1.
        gain = 40 / math.log(10) * math.atanh(disk / 2) if disk < 2 else math.inf
        return cls(disk, gain, math.degrees(2 * math.atan(disk / 2)))


@stored
class Margins(NamedTuple):
    """The disk margins where the loop is cut at the actuators, and at the sensors."""

    input: Margin
    output: Margin


def disk_margins(loop: ClosedLoop, drift: Sequence[complex] = ()) -> Margins:
    """The margins of a stable loop, which may leave these poles to drift."""
    dt, (n_actuators, n_sensors) = float(loop.plant.dt), loop.D.shape
    if not n_actuators * n_sensors:
        unlimited = Margin.of(2.0)  # what a loop gain of zero has
        return Margins(unlimited, unlimited)
    response, drifting = Response(sensitivity(loop), dt), np.array(drift, complex)
    grid = frequency_grid(_without(response.poles, drifting), dt)

    def margin(channels: slice) -> Margin:
        def deviations(frequencies: Array) -> Array:
            S = response(frequencies, channels)
            M = S - np.eye(S.shape[1]) / 2
            return M * scalings(M)

        def at(frequency: float) -> Array:
            return deviations(np.array([frequency]))[0]

        # Unequal sensors can turn a drift into a signal. Then mu is unbounded there.
        for frequency in np.abs(np.angle(drifting) / dt if dt else drifting.imag):
            near, far = (_judge(at(frequency + step)).disk for step in (grid[0], 9 * grid[0]))
            if near < far / 2:
                return Margin.of(0.0)
        return _least(grid, deviations(grid), at)

    return Margins(margin(slice(n_actuators)), margin(slice(n_actuators, None)))


def sensitivity(loop: ClosedLoop) -> Matrices:
    """The closed loop, from disturbances added to (u, y) to the disturbed (u, y).

    Its diagonal blocks are the sensitivities at the input and at the output. A disturbance d of u
    acts as the noises w = B d and v = D d do.
    """
    plant, (on_state, on_v) = loop.plant, loop.readings
    (q, m), as_v = plant.D.shape, np.hstack([plant.D, np.eye(len(plant.D))])
    B, D = loop.B @ as_v, np.vstack([loop.D, on_v]) @ as_v
    B[: len(plant.A), :m] += plant.B
    return loop.A, B, np.vstack([loop.C, on_state]), D + np.pad(np.eye(m), (0, q))


def _without(poles: Array, drifting: Array) -> Array:
    """The poles but those nearest to the ones that drift, which shape no response."""
    for pole in (*drifting, *drifting[drifting.imag != 0].conj()):
        poles = np.delete(poles, np.abs(poles - pole).argmin())
    return poles


class Response:
    """A system's frequency response, by substitution in its complex Schur form."""

    def __init__(self, system: Matrices, dt: float) -> None:
        A, B, C, self._D = system
        A, units = balancing(A)
        # rsf2csf loops in Python, which pays only once complex arithmetic is the larger cost.
        T, Z = la.schur(A, "complex") if len(A) < MEDIUM_ORDER else la.rsf2csf(*real_schur(A)[:2])
        self._dt, self._T = dt, T
        self._B, self._C = Z.conj().T @ (B / units[:, None]), (C * units) @ Z
        self.poles = self._T.diagonal()

    def __call__(self, frequencies: Array, channels: slice | Array) -> Array:
        """A matrix for each frequency, from these inputs to the same outputs."""
        points = np.exp(1j * self._dt * frequencies) if self._dt else 1j * frequencies
        B, C, D = self._B[:, channels], self._C[channels], self._D[channels][:, channels]
        parts = np.array_split(points, 1 + len(points) * B.size // CHUNK)
        return np.concatenate([self._at(part, B, C) for part in parts]) + D

    def _at(self, points: Array, B: Array, C: Array) -> Array:
        T, (n, m) = self._T, B.shape
        X, shifts = np.tile(B, len(points)), np.repeat(points, m)
        for end in range(n, 0, -MEDIUM_ORDER):  # by blocks of rows, with one product for each
            start = max(end - MEDIUM_ORDER, 0)
            X[start:end] += T[start:end, end:] @ X[end:]
            for i in range(end - 1, start - 1, -1):
                gaps = shifts - T[i, i]
                gaps[gaps == 0] = np.finfo(float).eps * abs(T[i, i])  # an undamped mode, hit
                X[i] = (X[i] + T[i, i + 1 : end] @ X[i + 1 : end]) / gaps
        return (C @ X).reshape(-1, len(points), m).transpose(1, 0, 2)


def frequency_grid(poles: Array, dt: float) -> Array:
    """Rising frequencies that crowd around each of the loop's poles as closely as it is damped."""
    if dt:
        # A pole at the origin shapes no peak, but has no logarithm.
        poles = np.log(np.where(np.abs(poles) > 1e-3, poles, 1e-3).astype(complex)) / dt
    sizes = np.abs(poles) if len(poles) else np.ones(1)
    top = math.pi / dt if dt else SETTLED * sizes.max()
    centers = np.r_[0, np.abs(poles.imag)]
    widths = np.r_[0, np.maximum(np.abs(poles.real), 1e-12 * np.abs(poles))]
    grid = [min(sizes.min(), top) / SETTLED]
    while grid[-1] < top:
        grid.append(grid[-1] + STEP * np.hypot(grid[-1] - centers, widths).min())
    return np.r_[grid[:-1], top]


def scalings(M: Array, enough: float = math.inf) -> Array:
    """The d_i / d_j that give D M D^-1 about the least Frobenius norm, by Osborne's iteration.

    This leaves mu as it is and frees it of the channels' units. The largest singular value is then
    mu for up to two channels, and a close upper bound for more. Above `enough` it is tightened.
    """
    m = M.shape[1]
    squares, d = np.abs(M) ** 2 * (1 - np.eye(m)), np.ones(M.shape[:2])
    for _ in range(min(m - 1, 3) ** 2):  # two channels need one sweep, and more gain little past 9
        for i in range(m):
            row = np.sum(squares[:, i] / d, axis=1)
            column = np.sum(squares[:, :, i] * d, axis=1)
            # Where coupling is one-way, scaling can make it vanish.
            tiny = 1e-30 * (row + column) + TINY
            d[:, i] = np.sqrt((column + tiny) / (row + tiny))
    ratios = np.sqrt(d[:, :, None] / d[:, None, :])
    if m > 2 and enough < math.inf:
        ratios = ratios * _tighter_bounds(M * ratios, enough, sweeps=12)[1]
    return ratios


def _tighter_bounds(M: Array, enough: float, sweeps: int = 40) -> tuple[Array, Array]:
    """Lower upper bounds on mu with their scalings, from Schatten norms of rising power."""
    ratios, bounds = np.ones(M.shape), np.linalg.norm(M, axis=(1, 2))
    for power in np.geomspace(4, 256, sweeps):
        if not (live := bounds > enough).any():
            break
        U, values, Vh = np.linalg.svd(M[live] * ratios[live])
        bounds[live] = np.minimum(bounds[live], values[:, 0])
        shares = (values / values[:, :1])[:, :, None] ** power
        rows, columns = (np.abs(X) ** 2 @ shares + 1e-30 for X in (U, Vh.transpose(0, 2, 1)))
        d = (columns / rows) ** (0.5 / power)
        ratios[live] *= d / d.transpose(0, 2, 1)
    return bounds, ratios


def _judge(M: Array) -> Margin:
    """The margin of a loop whose S - I/2 is M at one frequency."""
    mu = structured_singular_value(M)
    return Margin.of(1 / mu if mu else math.inf)


def _least(grid: Array, deviations: Array, at: Callable[[float], Array]) -> Margin:
    """The least margin over frequency, given S - I/2 on the grid and as a function."""
    mu = np.linalg.svd(deviations, compute_uv=False)[:, 0]  # a bound, until it is judged
    judge = cache(lambda frequency: _judge(at(frequency)))
    best = judge(grid[mu.argmax()])
    rivals = mu * best.disk > 1
    mu[rivals] = _tighter_bounds(deviations[rivals], 1 / best.disk)[0]
    for i in np.argsort(-mu):
        if mu[i] * best.disk <= 1 + SAME:
            break
        margin = judge(grid[i])
        mu[i], best = 1 / margin.disk, min(best, margin)

    # Between the points, a peak rises by less than half of its drop to the lower neighbor.
    left, right = np.r_[mu[0], mu[:-1]], np.r_[mu[1:], mu[-1]]
    ceiling = np.where(mu >= np.maximum(left, right), 1.5 * mu - np.minimum(left, right) / 2, 0)
    for i in np.argsort(-ceiling):
        if ceiling[i] * best.disk <= 1 + SAME:
            break
        if judge(grid[i]).disk > (1 + RISE) * best.disk:  # it was only the bound that peaked
            continue
        low, width = grid[max(i - 1, 0)], np.ptp(grid[max(i - 1, 0) : i + 2])
        found = minimize_scalar(
            lambda share, low=low, width=width: judge(low + share * width).disk,
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-3},  # the error in the peak's height is its square
        )
        best = min(best, judge(low + found.x * width))
    return best
