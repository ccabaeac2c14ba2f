"""How much memory the process holds."""

import mmap
import sys


def resident_megabytes() -> float:
    """Return the resident memory of this process: the current on Linux, the peak on other Unixes, zero on Windows."""
    try:
        with open("/proc/self/statm", "rb") as file:
            return int(file.read().split()[1]) * mmap.PAGESIZE / 2**20
    except OSError:
        if sys.platform == "win32":
            return 0.0
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
