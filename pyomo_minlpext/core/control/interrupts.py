"""Defers Ctrl-C while a subsolver calls back into Python, where it would swallow a ``KeyboardInterrupt``."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupts() -> Iterator[list[int]]:
    """Return a context in which Ctrl-C only appends to the yielded list, which a callback can poll.

    ``KeyboardInterrupt`` is then raised when the context ends. Outside the main thread, or if the user has installed a
    signal handler, nothing is changed and the list stays empty.
    """
    received: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield received
        return
    signal.signal(signal.SIGINT, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if received:
        raise KeyboardInterrupt
