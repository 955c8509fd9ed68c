"""Objects as bytes, for a trip to a worker process or back.

joblib's backends differ in what they can pickle, and one object that fails to unpickle breaks the
whole pool. Sending bytes makes them all alike.
"""

import io
import pickle
from typing import Any

import cloudpickle

unpack = pickle.loads


def pack(value: object) -> bytes:
    """The value's pickle, with users' lambdas, local classes and exceptions included."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        # By default an exception is rebuilt by calling its class on its args, which fails or
        # garbles the message if its __init__ takes anything else.
        if isinstance(item, BaseException) and not isinstance(item, OSError):
            state = {name: _portable(value) for name, value in vars(item).items()}
            return _exception, (type(item), tuple(map(_portable, item.args)), state)
        return super().reducer_override(item)


def _portable(value: object) -> object:
    """The value, or its repr if it cannot be pickled, as a lock or an open file cannot."""
    try:
        pack(value)
    except (TypeError, pickle.PicklingError, RecursionError):
        return repr(value)
    return value


def _exception(kind: type[BaseException], args: tuple, state: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind, *args)
    error.args = args
    vars(error).update(state)
    return error
