"""How much memory the process holds, and pauses of the garbage collector."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

#: With more new objects than this, a scan by the garbage collector is slow enough to avoid.
_MANY_OBJECTS = 200_000


def resident_megabytes() -> float:
    """Return the resident memory of this process."""
    import psutil  # only a solve with a memory limit pays for the import

    return psutil.Process().memory_info().rss / 2**20


@contextmanager
def paused_garbage_collection() -> Iterator[None]:
    """A context without the garbage collector, which among millions of new objects stops everything for seconds."""
    collecting = gc.isenabled()
    if collecting:  # or this could undo the end of another thread's pause, for good
        gc.disable()
    try:
        yield
    finally:
        if collecting:
            # This moves the new objects to the oldest generation without a scan. Garbage lingers there, so it is
            # done only where the scan would be slow.
            if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
                gc.freeze()
                gc.unfreeze()
            gc.enable()
