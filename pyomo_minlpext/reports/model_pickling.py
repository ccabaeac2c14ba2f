"""A user's model on its way to the workers, without the functions that built it."""

import pickle
from contextlib import nullcontext
from types import FunctionType
from typing import Any

from pyomo_minlpext.parallel.shared_data import SharedData


class RuleNeeded(BaseException):
    """A function that stayed at home was called. It passes the handlers that turn errors into notes."""


def packed(contents: Any) -> SharedData | None:
    """None if the model in ``contents`` cannot travel."""
    try:
        return SharedData(nullcontext, contents, _without_rules)
    except (pickle.PicklingError, TypeError, AttributeError, RecursionError):
        return None


def _absent_rule(*_: Any, **__: Any) -> None:
    raise RuleNeeded


def _without_rules(value: Any) -> Any:
    """The user's functions have built the model, and are hardly ever needed again. Most cannot be pickled."""
    theirs = isinstance(value, FunctionType) and not value.__module__.startswith(("pyomo", "numpy", "copyreg"))
    local = isinstance(value, FunctionType) and "<" in value.__qualname__
    return (next, (iter([_absent_rule]),)) if theirs or local else NotImplemented
