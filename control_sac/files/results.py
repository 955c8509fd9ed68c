"""Results as MAT files. The manual's page on files describes the format.

Numbers are plain variables, for MATLAB and Octave. Text is one ASCII JSON string, since those two
and SciPy disagree on how a MAT file holds other scripts. That string also has the result's records,
field by field, and names the variable of each array. Nothing is pickled.
"""

import hashlib
import json
import math
import os
from functools import partial
from operator import index
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._types import Matrix
from . import matfile, schema
from .schema import VERSION

FORMAT = "control_sac design"
MAX_DEPTH = 50  # of records within records. A result has about ten, and Python's stack is finite


def write(
    path: str | os.PathLike[str], result: Any, named: dict[str, Any], text: dict[str, Any]
) -> None:
    """Save a result, with these variables and details for those who open it in MATLAB."""
    encoder = _Encoder()
    for name, value in named.items():
        if value is not None:
            encoder.put(name, value)
    records = encoder.encode(result)
    numbers = encoder.numbers
    details = json.dumps(
        text | {"result": records, "shapes": {n: M.shape for n, M in numbers.items()}}
    )
    header = {"format_name": FORMAT, "format_version": float(VERSION), "details": details}
    matfile.save(path, header | numbers | {"checksum": _checksum(details, numbers)})


def read(path: str | os.PathLike[str]) -> Any:
    """A saved result. ValueError for a foreign, damaged or newer file."""
    name = repr(os.fspath(path))
    try:
        with open(path, "rb") as file:
            contents = matfile.Reader(file)
            if (version := _version(contents)) > VERSION:
                raise ValueError(
                    f"{name} has format version {version}, from a newer release: this one reads "
                    f"up to {VERSION}. Upgrade control_sac."
                )
            details, numbers = _verified(contents)
        # The checksum holds, so an unforeseen error from here on is not blamed on the file.
        if ("result" in details) != (version > 1):  # the checksum does not cover the version
            raise matfile.Damaged
        if version == 1:
            return schema.restore("LQGDesign", 1, {"details": details, "numbers": numbers})
        return _Decoder(numbers, version).decode(details["result"])
    except matfile.Foreign:
        fault = "is not a control_sac design. Open a file that a result's save has written."
    except matfile.Damaged:
        fault = "is damaged or was edited. Restore it, or save the design again."
    raise ValueError(f"{name} {fault}")


def _version(contents: matfile.Reader) -> int:
    if "format_name" not in contents or _text(contents["format_name"]) != FORMAT:
        marked = "format_name" not in contents and "details" in contents
        raise matfile.Damaged if marked and "checksum" in contents else matfile.Foreign
    version = _numbers(contents["format_version"])
    if sp.issparse(version) or version.size != 1 or not 1 <= version.item() < np.inf:
        raise matfile.Damaged
    return int(version.item())


def _numbers(value: Matrix) -> Matrix:
    if value.dtype.kind not in "biuf":
        raise matfile.Damaged
    return _canonical(value)


def _text(value: Matrix) -> str:
    return "" if sp.issparse(value) else "".join(map(str, value.ravel()))


def _canonical(value: Any) -> Matrix:
    if not sp.issparse(value):
        array = np.asarray(value, float, order="C")
        return np.atleast_2d(array) if array.ndim < 3 else array.reshape(1, -1)
    M = sp.csc_array(value, dtype=float, copy=True)
    M.sum_duplicates()
    M.eliminate_zeros()
    return M


def _checksum(details: str, numbers: dict[str, Matrix]) -> str:
    digest = hashlib.sha256(details.encode())
    for name in sorted(numbers):
        M = numbers[name]
        for part in (M.indptr, M.indices, M.data) if sp.issparse(M) else (M,):
            digest.update(np.ascontiguousarray(part, "<f8").tobytes())
    return digest.hexdigest()


def _verified(contents: matfile.Reader) -> tuple[dict[str, Any], dict[str, Matrix]]:
    text = _text(contents["details"])
    try:
        details = json.loads(text)
        shapes = {name: tuple(map(index, shape)) for name, shape in dict(details["shapes"]).items()}
    except (ValueError, KeyError, TypeError, RecursionError):  # not JSON, or not of that form
        raise matfile.Damaged from None
    numbers = {name: _numbers(contents[name]) for name in shapes}
    for name, shape in shapes.items():
        if len(shape) != 2 or min(shape) < 0 or math.prod(shape) != math.prod(numbers[name].shape):
            raise matfile.Damaged
        numbers[name] = numbers[name].reshape(shape)
    if _checksum(text, numbers) != _text(contents["checksum"]):
        raise matfile.Damaged
    return details, numbers


class _Encoder:
    """Turns records into JSON, and their arrays into variables. One that is shared is kept once."""

    def __init__(self) -> None:
        self.numbers: dict[str, Matrix] = {}
        self._known: dict[int, tuple[object, dict[str, Any]]] = {}  # holding it keeps its id

    def put(self, name: str, value: Any) -> dict[str, Any]:
        """Store a matrix, or what a function returns, and say where it is."""
        M = value() if callable(value) else value
        self.numbers[name] = _canonical(M)
        entry = {"variable": name, "shape": np.shape(M), "lazy": callable(value)}
        entry["kind"] = M.format if sp.issparse(M) else np.asarray(M).dtype.kind
        return self._known.setdefault(id(value), (value, entry))[1]

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind == "U":
            return {"texts": value.tolist()}
        if isinstance(value, np.ndarray) or sp.issparse(value) or callable(value):
            known = self._known.get(id(value))
            return known[1] if known else self.put(f"part_{len(self.numbers)}", value)
        if isinstance(value, np.generic):
            return self.encode(value.item())
        if isinstance(value, complex):
            return {"real": value.real, "imag": value.imag}
        if schema.is_record(value):
            fields = schema.fields_of(value)
            return {
                "record": type(value).__name__,
                "fields": {n: self.encode(v) for n, v in fields.items()},
            }
        if isinstance(value, dict):
            return {"items": self.encode(tuple(value.items()))}
        return [self.encode(item) for item in value] if isinstance(value, tuple) else value


class _Decoder:
    def __init__(self, numbers: dict[str, Matrix], version: int) -> None:
        self._numbers, self._version = numbers, version
        self._arrays: dict[str, Matrix] = {}

    def decode(self, value: Any, depth: int = 0) -> Any:
        if depth > MAX_DEPTH:
            raise matfile.Damaged
        inner = partial(self.decode, depth=depth + 1)
        if isinstance(value, list):
            return tuple(map(inner, value))
        if not isinstance(value, dict):
            return value
        if "record" in value:
            if (kind := value["record"]) not in schema.KINDS and (
                kind,
                self._version,
            ) not in schema.MIGRATIONS:
                raise matfile.Damaged
            fields = {name: inner(item) for name, item in value["fields"].items()}
            return schema.restore(kind, self._version, fields)
        if "texts" in value:
            return np.array(value["texts"], str)
        if "items" in value:
            return dict(inner(value["items"]))
        if "variable" not in value:
            return complex(value["real"], value["imag"])
        if (name := value["variable"]) not in self._numbers:
            raise matfile.Damaged
        if name not in self._arrays:
            M, kind = self._numbers[name], value["kind"]
            if sp.issparse(M):
                self._arrays[name] = sp.csc_array(M).asformat(kind)
            else:
                self._arrays[name] = M.reshape(value["shape"]).astype(
                    {"f": float, "b": bool}.get(kind, int)
                )
        M = self._arrays[name]
        return schema.restore("Factored", VERSION, {"P0": M}) if value["lazy"] else M
