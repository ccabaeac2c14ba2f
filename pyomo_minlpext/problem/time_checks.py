"""Lets a time limit interrupt the long Python loops over a large problem, without being passed down to each of them."""

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

#: With more new objects than this, a scan by the garbage collector is slow enough to avoid.
_MANY_OBJECTS = 200_000
_Item = TypeVar("_Item")
#: The function that checks the time limit in the current context. The default does nothing.
_check: ContextVar[Callable[[], object]] = ContextVar("check", default=bool)


@contextmanager
def time_limit_checked_by(check: Callable[[], object]) -> Iterator[None]:
    """A context in which loops over ``checking_time_limit`` call ``check``, which may raise to interrupt them.

    The garbage collector is disabled meanwhile: among millions of new objects it would stop everything for seconds.
    """
    token, collecting = _check.set(check), gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        _check.reset(token)
        if collecting:
            # This moves the new objects to the oldest generation without a scan. Garbage lingers there, so it is
            # done only where the scan would be slow.
            if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def checking_time_limit(items: Iterable[_Item], every: int = 64) -> Iterator[_Item]:
    """Yield the items, and call the current context's check of the time limit once in ``every`` items."""
    check = _check.get()
    for count, item in enumerate(items, 1):
        if not count % every:
            check()
        yield item
