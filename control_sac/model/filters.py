"""Filters with one input and one output, and banks that hold one for each channel."""

from typing import NamedTuple

import numpy as np

from .._types import Array, Subset
from ..files.schema import stored


@stored
class Filter(NamedTuple):
    """x' = A x + B u, y = C x + D u."""

    A: Array
    B: Array
    C: Array
    D: Array

    @property
    def transposed(self) -> "Filter":
        return Filter(self.A.T, self.C.T, self.B.T, self.D.T)

    def response(self, points: Array) -> Array:
        """The transfer function of a single channel at these complex points."""
        states = np.linalg.solve(points[:, None, None] * np.eye(len(self.A)) - self.A, self.B[None])
        return (self.C @ states + self.D)[:, 0, 0]


def unit(channels: int = 1) -> Filter:
    """What passes its input on as it is."""
    empty = np.zeros((0, channels))
    return Filter(np.zeros((0, 0)), empty, empty.T, np.eye(channels))


@stored
class Bank(NamedTuple):
    """A filter for each channel. One that many channels share is held once."""

    filters: tuple[Filter, ...]
    which: Array  # each channel's place among them

    def restricted(self, subset: Subset | Array) -> "Bank":
        return self._replace(which=self.which[list(subset)])

    def transposed(self) -> "Bank":
        return self._replace(filters=tuple(own.transposed for own in self.filters))

    def responses(self, points: Array) -> Array:
        """A row for each channel, with its transfer function at these complex points."""
        used, places = np.unique(self.which, return_inverse=True)
        return np.array([self.filters[index].response(points) for index in used])[places]


def owners(bank: Bank | None) -> Array:
    """The channel that each state of a bank belongs to."""
    orders = [len(bank.filters[i].A) for i in bank.which] if bank else []
    return np.repeat(np.arange(len(orders)), np.array(orders, int))


def parallel(bank: Bank | None, channels: int) -> Filter:
    """The bank as one system, with its states in the order of the channels."""
    if bank is None:
        return unit(channels)
    order, end = len(owners(bank)), 0
    A, B, C = np.zeros((order, order)), np.zeros((order, channels)), np.zeros((channels, order))
    D = np.zeros((channels, channels))
    for channel, own in enumerate(bank.filters[i] for i in bank.which):
        states = slice(end, end := end + len(own.A))
        A[states, states], D[channel, channel] = own.A, own.D[0, 0]
        B[states, channel], C[channel, states] = own.B[:, 0], own.C[0]
    return Filter(A, B, C, D)


def feedthrough(bank: Bank | None, channels: int) -> Array:
    """Each channel's gain at infinite frequency."""
    if bank is None:
        return np.ones(channels)
    return np.array([own.D[0, 0] for own in bank.filters])[bank.which]
