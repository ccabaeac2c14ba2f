"""Loads the kernels. Those that are not stored yet are first compiled, by a process for each core."""

import compileall
import gc
import logging
import os
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from queue import Empty, SimpleQueue
from time import perf_counter

from pyomo_minlpext.compiled import cache_folder, kernels, linking
from pyomo_minlpext.compiled.kernels import Kernel

#: Each process gets at least this many modules, since its start takes as long as compiling one. There are at most so
#: many processes.
_MODULES_PER_PROCESS, _MAX_PROCESSES = 2, 8
#: The seconds between two messages on progress.
_PROGRESS_SECONDS = 8.0
#: SciPy comes first, since Pyomo would have much more of it imported.
_WORKER = f"import scipy; from {__name__} import serve; serve()"


def load_kernels() -> None:
    """Load every kernel declared so far. If some have to be compiled, warnings say so and show the progress."""
    with kernels.lock:
        pending = [kernel for kernel in kernels.declared if not kernel.is_loaded]
        if missing := [] if linking.is_disabled() else list(filter(_is_missing, pending)):
            _compile(missing, _Progress(len(missing)))
        for kernel in pending:
            kernel.load()


def write_bytecode() -> None:
    """Store the package's bytecode if possible. Images often keep Python from that, which slows every start."""
    compileall.compile_dir(Path(__file__).parents[1], quiet=2)


def _is_missing(kernel: Kernel) -> bool:
    return not kernel.is_loaded and not cache_folder.has(kernel.key)


class _Progress:
    """Counts the compiled kernels, and logs that now and then."""

    def __init__(self, total: int) -> None:
        self._total, self._done, self._logged_at = total, 0, perf_counter()
        self._log = logging.getLogger("pyomo_minlpext").warning
        self._log("minlpext is compiling its kernels. This happens once and takes about half a minute.")
        cache_folder.warn_of_fallback()

    def __call__(self) -> None:
        self._done += 1
        if perf_counter() > self._logged_at + _PROGRESS_SECONDS and self._done < self._total:
            self._logged_at = perf_counter()
            self._log(f"minlpext has compiled {self._done} of {self._total} kernels.")


def _compile(missing: list[Kernel], count: Callable[[], None]) -> None:
    """Compile kernels in other processes if that pays, and here whatever those leave undone."""
    by_module = defaultdict(list)
    for kernel in missing:
        by_module[kernel.function.__module__].append(kernel)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    processes = min(cores, len(by_module) // _MODULES_PER_PROCESS, _MAX_PROCESSES)
    can_start = sys.executable and not getattr(sys, "frozen", False)
    if processes > 1 and can_start and cache_folder.writable():
        # The kernels of a module share inner functions. The last modules take longest, and so go first.
        tasks = SimpleQueue[list[Kernel]]()
        for task in reversed(by_module.values()):
            tasks.put(task)
        with ThreadPoolExecutor(processes) as threads:
            try:
                list(threads.map(lambda _: _feed_process(tasks, count), range(processes)))
            finally:
                with suppress(Empty):
                    while True:
                        tasks.get_nowait()
    for kernel in filter(_is_missing, missing):
        kernel.load()
        count()


def _feed_process(tasks: SimpleQueue[list[Kernel]], count: Callable[[], None]) -> None:
    """Start a process, and pass it the names of kernels for as long as there are any and it answers."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    pipe, command = subprocess.PIPE, [sys.executable, "-c", _WORKER]
    with (
        suppress(OSError, Empty),
        subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment, text=True
        ) as own,
    ):
        while own.stdout:
            for kernel in tasks.get_nowait():
                print(kernel.name, file=own.stdin, flush=True)
                if not own.stdout.readline():
                    return
                count()


def serve() -> None:
    """Compile and store the kernel that each line of the input names, and answer with a line."""
    gc.disable()  # the process is short-lived, and Numba makes millions of objects
    for line in sys.stdin:
        module, _, name = line.strip().rpartition(".")
        getattr(import_module(module), name).store()
        print(flush=True)
    write_bytecode()
    os._exit(0)
