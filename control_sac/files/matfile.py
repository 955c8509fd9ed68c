"""MAT 5 files, written whole or not at all, and checked before SciPy reads them.

SciPy's reader trusts the sizes and types in a file, and crashes the process on a corrupt one. The
layout is in MathWorks' "MAT-File Format": a 128-byte header, then tagged elements.
"""

import contextlib
import errno
import inspect
import io
import math
import os
import stat
import struct
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import scipy.io
import scipy.sparse as sp

HEADER = 128
PEEK = 1024  # bytes of a variable that are sure to hold its name
MATRIX, COMPRESSED = 14, 15  # types of element
CHAR, SPARSE, LAST_NUMERIC = 4, 5, 15  # classes of array
WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
# SciPy has this option from 1.15, and from 1.18 warns of a sparse variable unless it is given.
_HAS_OPTION = "spmatrix" in inspect.signature(scipy.io.loadmat).parameters
_SPARSE_ARRAYS = {"spmatrix": False} if _HAS_OPTION else {}


class Foreign(Exception):
    """Not a MAT 5 file."""


class Damaged(Exception):
    """A MAT 5 file that is cut short or corrupt."""


def save(path: str | os.PathLike[str], contents: dict[str, Any]) -> None:
    """Write beside the target, then rename, so that a failure leaves any old file whole."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        old = _replaceable(path)
        with open(temporary, "xb") as file:
            if old:  # before any data is written, in case the file is private
                with contextlib.suppress(OSError, AttributeError):
                    os.chown(temporary, old.st_uid, old.st_gid)
                os.chmod(temporary, old.st_mode)
            scipy.io.savemat(file, contents, do_compression=True)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        if temporary.exists():
            temporary.unlink()


def _replaceable(path: str | os.PathLike[str]) -> os.stat_result | None:
    """The file that is there, if any. A rename would replace a pipe or a read-only file too."""
    try:
        old = os.stat(path)
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(old.st_mode):
        code = errno.EISDIR if stat.S_ISDIR(old.st_mode) else errno.EINVAL
        raise OSError(code, "This is not a regular file, so it is not replaced. Name a file")
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    return old


class Reader:
    """An open file's variables, each read only when it is asked for."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._header = file, file.read(HEADER)
        if not b"MATLAB 5.0".startswith(self._header[:10]):
            raise Foreign
        if self._header[126:] not in (b"IM", b"MI"):
            raise Damaged
        self._order = "<" if self._header[126:] == b"IM" else ">"
        self._places = _guarded(self._scan)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> Any:
        return _guarded(lambda: self._load(name))

    def _scan(self) -> dict[str, tuple[int, int, int]]:
        """The type, position and size of each variable, by name."""
        places: dict[str, tuple[int, int, int]] = {}
        position, end = HEADER, self._file.seek(0, os.SEEK_END)
        while position < end or not places:
            self._file.seek(position)
            kind, size = struct.unpack(f"{self._order}II", self._file.read(8))
            if kind not in (MATRIX, COMPRESSED) or position + 8 + size > end:
                raise Damaged
            head = self._file.read(min(size, PEEK))
            if kind == COMPRESSED:
                head = zlib.decompressobj().decompress(head, PEEK)[8:]
            parts = self._parts(head)
            name = [next(parts) for _ in range(3)][-1][1]
            places[bytes(name).decode("latin-1")] = kind, position + 8, size
            position += 8 + size
        return places

    def _parts(self, body: bytes) -> Iterator[tuple[int, memoryview]]:
        """The type and data of each element within a variable."""
        position, view = 0, memoryview(body)
        while position < len(body):
            kind, size = struct.unpack_from(f"{self._order}II", body, position)
            start, length = position + 8, 8 + size + -size % 8
            if kind >> 16:  # up to four bytes of data are packed into the tag
                kind, size, start, length = kind & 0xFFFF, kind >> 16, position + 4, 8
            if kind not in WIDTHS or start + size > min(len(body), position + length):
                raise Damaged
            yield kind, view[start : start + size]
            position += length

    def _load(self, name: str) -> Any:
        if name not in self._places:
            raise Damaged
        kind, position, size = self._places[name]
        self._file.seek(position)
        body = self._file.read(size)
        if kind == COMPRESSED:
            body = zlib.decompress(body)[8:]  # which tests the stream's own checksum
        (_, flags), (_, dimensions), _, *data = self._parts(body)
        array_class = struct.unpack(f"{self._order}II", flags)[0] & 0x8FF  # with the complex bit
        shape = struct.unpack(f"{self._order}II", dimensions)
        counts = [len(part) // WIDTHS[kind] for kind, part in data]
        if array_class == SPARSE:
            fits = len(counts) == 3 and counts[1] == shape[1] + 1
        else:
            fits = CHAR <= array_class <= LAST_NUMERIC and counts == [math.prod(shape)]
        if not fits:
            raise Damaged
        alone = self._header + struct.pack(f"{self._order}II", MATRIX, len(body)) + body
        value = scipy.io.loadmat(io.BytesIO(alone), **_SPARSE_ARRAYS)[name]
        if sp.issparse(value):
            value.check_format()
        return value


def _guarded(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except (struct.error, zlib.error, StopIteration, ValueError, TypeError, OverflowError) as error:
        # Data that end early or do not inflate, and SciPy's refusals of a variable's contents.
        raise Damaged from error
