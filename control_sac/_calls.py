"""What every public call does around its work."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ._arguments import check_names
from ._errors import give_advice

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def public_call(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Answer a misspelled keyword with the nearest one, and fit errors' advice to the call."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        check_names(keywords, known, function.__name__)
        try:
            return function(*args, **keywords)
        except Exception as error:
            give_advice(error, known)
            raise

    return checked
