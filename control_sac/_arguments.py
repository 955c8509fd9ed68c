"""Numbers, arrays and names as people pass them, made clean or refused with the reason."""

import difflib
import math
import numbers
from collections.abc import Collection
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from control import ControlDimension

from ._types import WORDS, Array, Matrix

SMALL = 200  # rows: up to here a dense matrix is quicker to handle than a sparse one


def as_array(value: Any, name: str, *, infinite: bool = False) -> Array:
    """A read-only float copy of up to two dimensions, finite unless `infinite` is allowed."""
    if sp.issparse(value):
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them with numbers first.")
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ControlDimension(f"{name} is ragged. Give all its rows one length.") from None
    if raw.dtype.kind == "O" and all(isinstance(item, numbers.Number) for item in raw.flat):
        raw = raw.astype(complex)
    if raw.dtype.kind not in "biufc":
        found = f"an array of {raw.dtype}" if raw.ndim else type(value).__name__
        raise TypeError(f"{name} must be a number or an array of numbers, not {found}.")
    if raw.dtype.kind == "c":
        if raw.imag.any():
            raise ValueError(f"{name} is complex. Pass a real matrix, from a real realization.")
        raw = raw.real
    if raw.ndim > 2:
        raise ControlDimension(f"{name} has shape {raw.shape}. Pass a matrix, not a stack.")
    array = np.array(raw, dtype=float, order="C")  # before any arithmetic: -A wraps for uint8
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        place = f" at {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        kind = "NaN" if np.isnan(array[bad][0]) else "infinity"
        raise ValueError(f"{name} contains {kind}{place}. Replace it with a finite number.")
    return frozen(array)


def as_matrix(value: Any, name: str) -> Matrix:
    """As `as_array`, but a sparse matrix stays sparse unless it is small or one column."""
    if (
        not sp.issparse(value)
        or value.ndim < 2
        or math.prod(value.shape) <= SMALL**2
        or 1 in value.shape
    ):
        return as_array(value, name)
    M = sp.coo_array(value)
    if not np.isfinite(M.data).all():
        first = np.flatnonzero(~np.isfinite(M.data))[0]
        kind = "NaN" if np.isnan(M.data[first]) else "infinity"
        place = [int(M.row[first]), int(M.col[first])]
        raise ValueError(f"{name} contains {kind} at {place}. Replace it with a finite number.")
    # To floats before duplicates are summed, which wraps around in a small integer type.
    M = sp.csc_array((as_array(M.data, name), (M.row, M.col)), M.shape)
    M.eliminate_zeros()
    return M


def diagonal(values: Array) -> Matrix:
    """A diagonal matrix, sparse unless it is small."""
    return np.diag(values) if len(values) <= SMALL else sp.diags_array(values, format="csc")


def zeros(rows: int, columns: int) -> Matrix:
    """A zero matrix, sparse unless it is small."""
    return (
        np.zeros((rows, columns)) if rows * columns <= SMALL**2 else sp.csc_array((rows, columns))
    )


def is_zero(M: Matrix) -> bool:
    return not (M.count_nonzero() if sp.issparse(M) else M.any())


def unless_empty(value: Any, default: Any = None) -> Any:
    """The value, or the default in place of MATLAB's []."""
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
    return default if shape in ((0,), (0, 0)) else value


def single_rounding(values: Any) -> Array:
    """How far each number may be from what was meant, if it was once in single precision.

    That is told from its bits, since lists and pandas turn single precision into double. Whole
    numbers and short binary fractions such as 0.25 are exact either way.
    """
    x = np.nan_to_num(np.asarray(values, float))
    mantissa = np.frexp(x)[0]
    rounded = (mantissa * 2**24 % 1 == 0) & (mantissa * 2**12 % 1 != 0) & (x % 1 != 0)
    return rounded * np.abs(x) * float(np.finfo(np.float32).eps)


def frozen(array: Matrix) -> Matrix:
    """The same array, made read-only if it is dense."""
    if isinstance(array, np.ndarray):
        array.setflags(write=False)
    return array


def as_mask(value: Any, name: str) -> Array:
    """A boolean array from booleans, or from zeros and ones."""
    array = as_array(value, name)
    if ((array != 0) & (array != 1)).any():
        raise ValueError(f"{name} must hold only True and False, or 0 and 1. Try `{name} != 0`.")
    return frozen(np.asarray(array == 1))


def as_number(value: Any, name: str, *, positive: bool = False, infinite: bool = False) -> float:
    """One number that is not negative, from a scalar or a 1 x 1 array."""
    array = as_array(value, name, infinite=infinite)
    if array.size != 1:
        raise ControlDimension(f"{name} must be one number, but has shape {array.shape}.")
    number = float(array.item())
    if number < 0 or (positive and number == 0):
        bound = "positive" if positive else "zero or positive"
        raise ValueError(f"{name} must be {bound}, not {number:g}.")
    return number


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value}.")
    array = as_array(value, name)
    if array.size != 1 or array.item() % 1 or array.item() < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value}.")
    return int(array.item())


def as_flag(value: Any, name: str) -> bool:
    """True or False. A string such as "no" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_ | numbers.Integral) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def as_choice(value: Any, choices: Collection[str], name: str) -> str:
    """One of `choices`, whatever the case, hyphens and spaces."""
    if not isinstance(value, str):
        raise TypeError(f"{name} must be one of {listed(choices)}, not {type(value).__name__}.")
    for choice in choices:
        if _plain(choice) == _plain(value):
            return choice
    raise ValueError(f"{name} cannot be {value!r}.{suggestion(value, choices)}")


def _plain(word: str) -> str:
    return "".join(letter for letter in word.lower() if letter not in "-_ ")


def listed(choices: Collection[str]) -> str:
    """The first dozen choices, quoted."""
    return ", ".join(map(repr, islice(choices, 12))) + (", ..." if len(choices) > 12 else "")


def suggestion(word: object, choices: Collection[str]) -> str:
    """The end of an error message: the nearest choice, and all of them."""
    by_plain = {_plain(choice): choice for choice in islice(choices, 2000)}  # or it is slow
    nearest = difflib.get_close_matches(_plain(str(word)), by_plain, n=1, cutoff=0.5)
    guess = f" Did you mean {by_plain[nearest[0]]!r}?" if nearest else ""
    return f"{guess} Choose from {listed(choices)}." if choices else ""


def check_names(given: Collection[str], known: Collection[str], owner: str) -> None:
    """TypeError for a keyword that is not known."""
    for name in given:
        if name not in known:
            raise TypeError(f"{owner} has no argument {name!r}.{suggestion(name, known)}")


def as_columns(value: Any, name: str, side: int, rows: int, per: str = "") -> Matrix:
    """A matrix shaped like B (or C), as `rows` x devices. A vector is one device."""
    array = as_matrix(value, name)
    if math.prod(array.shape) == rows and 1 in (array.ndim, *array.shape):
        return array.reshape(rows, 1)
    matrix = array.T if side else array
    matrix = sp.csc_array(matrix) if sp.issparse(matrix) else np.atleast_2d(matrix)
    if matrix.shape[0] != rows or 0 in matrix.shape:
        along, across = ("columns", "row") if side else ("rows", "column")
        raise ControlDimension(
            f"{name} has shape {array.shape}, but needs {rows} {along} and a {across} for each "
            f"{per or WORDS[side].device}. Check its size, and whether it is transposed."
        )
    return matrix


def summary(array: Matrix) -> str:
    """A number, or the shape of an array, for a repr."""
    return (
        f"{array.item():g}"
        if math.prod(array.shape) == 1
        else f"<{' x '.join(map(str, array.shape))}>"
    )
