"""Every stored object is a record: its kind, and its fields by name.

Neither a file nor a pickle says where a class lives, so classes may move. A record of an earlier
version may lack fields, which then have their defaults, or be of a kind that is migrated.
"""

import copyreg
from collections.abc import Callable
from typing import Any, TypeVar

from .._arguments import frozen

VERSION = 3
Kind = TypeVar("Kind", bound=type)
Fields = dict[str, Any]

KINDS: dict[str, type] = {}  # the only classes that a file can make
MIGRATIONS: dict[tuple[str, int], Callable[[Fields], Any]] = {}  # by kind and version


def stored(kind: Kind) -> Kind:
    """Make a class of this package a kind of record. Users' subclasses pickle in the usual way."""
    if kind.__module__.partition(".")[0] == __name__.partition(".")[0]:
        KINDS[kind.__name__] = kind
        copyreg.pickle(kind, lambda item: (restore, (kind.__name__, VERSION, fields_of(item))))
    return kind


def is_record(value: object) -> bool:
    return KINDS.get(type(value).__name__) is type(value)


def fields_of(record: Any) -> Fields:
    """What a record was made with, and not what it has cached since."""
    if "__getstate__" in vars(type(record)):
        return record.__getstate__()
    if hasattr(record, "_asdict"):
        return record._asdict()
    names = getattr(record, "__dataclass_fields__", vars(record))
    return {name: value for name, value in vars(record).items() if name in names}


def restore(kind: str, version: int, fields: Fields) -> Any:
    """The object that a record stands for. Pickles name this function, so it keeps its place."""
    if version > VERSION:
        raise ValueError(
            f"This {kind} has format version {version}, from a newer release: this one reads up to "
            f"{VERSION}. Upgrade control_sac."
        )
    if migration := MIGRATIONS.get((kind, version)):
        return migration(fields)
    made: Any = KINDS[kind]
    if issubclass(made, tuple):
        return made(**fields)
    record = object.__new__(made)
    getattr(record, "__setstate__", vars(record).update)(fields)
    return record


class Immutable:
    """A stored dataclass whose arrays are read-only too, also after it is restored."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        stored(cls)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            for item in value if isinstance(value, tuple) else (value,):
                frozen(item)

    def __setstate__(self, state: Fields) -> None:
        vars(self).update(state)
        self.__post_init__()
