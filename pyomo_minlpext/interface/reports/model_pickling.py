"""Pickles a user's model for the workers, without the rules and other functions that built it."""

import pickle
from contextlib import nullcontext
from types import FunctionType
from typing import Any

from pyomo_minlpext.core.workers.shared_data import SharedData


class RuleNeeded(BaseException):
    """Raised on a worker when the model calls a function that was left out of its pickle.

    It is not an ``Exception``, so that it passes the handlers that turn errors into notes.
    """


def pickle_for_workers(contents: Any) -> SharedData | None:
    """Return ``contents``, which hold a model, as shared data. None if they cannot be pickled."""
    try:
        return SharedData(nullcontext, contents, _without_rules)
    except (pickle.PicklingError, TypeError, AttributeError, RecursionError):
        return None


def _absent_rule(*_: Any, **__: Any) -> None:
    """Takes the place of each function that was left out."""
    raise RuleNeeded


def _without_rules(value: Any) -> Any:
    """A ``Pickler.reducer_override`` under which the user's functions and local ones unpickle as ``_absent_rule``.

    They have built the model, and are hardly ever needed again. Most cannot be pickled.
    """
    from_user = isinstance(value, FunctionType) and not value.__module__.startswith(("pyomo", "numpy", "copyreg"))
    local = isinstance(value, FunctionType) and "<" in value.__qualname__
    return (next, (iter([_absent_rule]),)) if from_user or local else NotImplemented
