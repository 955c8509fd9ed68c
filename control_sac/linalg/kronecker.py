"""Lyapunov equations of a few states, as one linear system in the n (n + 1) / 2 distinct entries.

It takes O(n^6) operations, but only one call for any number of sources, and is exact for repeated
poles.
"""

from functools import cache

import numpy as np

from .._types import Array
from . import small


@cache
def _packing(n: int, discrete: bool) -> tuple[Array, Array, Array, Array]:
    """A symmetric X as the vector of its upper triangle.

    These are that triangle's rows and columns, each entry's place in the vector, and the place in
    the linear system of each term of A'XA, or of A'X and then XA.
    """
    i, j = np.triu_indices(n)
    places = np.empty((n, n), int)
    places[i, j] = places[j, i] = np.arange(len(i))
    starts = len(i) * np.arange(len(i))[:, None]
    terms = starts + (places.ravel() if discrete else places[[j, i]])
    return i, j, places, terms.ravel()


def responses(A: Array, p: Array, k: Array, rows: Array, discrete: bool) -> Array:
    """The stack of `rows @ X`, where A'X + XA + S = 0 or A'XA - X + S = 0.

    There is an S = p k' + k p' for each row of p and k. In memory the stack's index runs fastest.
    """
    (count, n), (i, j, places, terms) = p.shape, _packing(len(A), discrete)
    left, right = A.T.take(i, 0), A.T.take(j, 0)
    if discrete:
        system = np.bincount(terms, (left[:, :, None] * right[:, None]).ravel())
        system[:: len(i) + 1] -= 1
    else:
        system = np.bincount(terms, np.concatenate([left, right]).ravel())
    sources = p.T.take(i, 0) * k.T.take(j, 0) + p.T.take(j, 0) * k.T.take(i, 0)
    packed = small.inverse(system.reshape(len(i), -1)).dot(sources)
    X = packed.take(places, 0).reshape(n, n * count)
    return (-rows).dot(X).reshape(len(rows), n, count).transpose(2, 0, 1)
