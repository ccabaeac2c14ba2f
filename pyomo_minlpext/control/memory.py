"""How much memory the process holds."""

import ctypes
import gc
import mmap
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager

#: With more new objects than this, a scan by the garbage collector is slow enough to avoid.
_MANY_OBJECTS = 200_000


def resident_megabytes() -> float:
    """Return the resident memory of this process: the current on Linux and Windows, and elsewhere the peak."""
    try:
        with open("/proc/self/statm", "rb") as file:
            return int(file.read().split()[1]) * mmap.PAGESIZE / 2**20
    except OSError:
        if sys.platform == "win32":
            # PROCESS_MEMORY_COUNTERS: two 32-bit fields, and then eight sizes of which the second is the working set.
            counters = ctypes.create_string_buffer(struct.calcsize("2I8N"))
            ctypes.windll.kernel32.K32GetProcessMemoryInfo(ctypes.c_void_p(-1), counters, len(counters))
            return struct.unpack("2I8N", counters.raw)[3] / 2**20
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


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
