"""The backends that run tasks: processes of our own, the user's executor, or a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import Future, ProcessPoolExecutor
from types import ModuleType
from typing import Any, Protocol

from pyomo_minlpext.control.python_internals import close_result_pipe, close_task_pipe, processes_of, worker_count
from pyomo_minlpext.parallel.shared_data import SharedData, TaskResult, run_task
from pyomo_minlpext.version import __version__

#: A forked worker is ready in milliseconds, where a spawned one imports for seconds. Only Linux forks safely.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


class Backend(Protocol):
    """A set of workers that can run pickled tasks."""

    def size(self) -> int:
        """Return how many tasks can run at once. Zero means that the tasks already submitted will never finish."""

    def submit(
        self, shared: SharedData, task: bytes, cache_miss: TaskResult | None, running: int
    ) -> Future[TaskResult]:
        """Start a pickled task, and send the shared data with it if its worker may lack them.

        ``cache_miss`` is given when the task is submitted again because its worker lacked the shared data: it is that
        worker's reply. ``running`` is the number of submitted tasks that have not finished.
        """

    def close(self) -> None:
        """Release the workers, if they are our own."""


def backend_for(threads: int, executor: Any) -> Backend:
    """Return the backend for the options ``threads`` and ``executor``.

    Without an executor it starts ``threads`` processes, or one for each core if ``threads`` is zero.
    """
    if executor is None:
        return _ProcessBackend(threads or os.cpu_count() or 1)
    if not hasattr(executor, "get_executor"):
        return _ExecutorBackend(executor, threads)
    from pyomo_minlpext.parallel.dask_backend import DaskBackend  # asyncio would add to every start

    return DaskBackend(executor)


class _ExecutorBackend:
    """Runs tasks on an executor with the interface of ``concurrent.futures``."""

    def __init__(self, executor: Any, threads: int) -> None:
        self._executor = executor
        self._size = threads if threads > 1 else worker_count(executor) or os.cpu_count() or 1

    def size(self) -> int:
        """Return ``threads`` if it is above one, else the executor's number of workers, else the number of cores."""
        return self._size

    def submit(
        self, shared: SharedData, task: bytes, cache_miss: TaskResult | None, running: int
    ) -> Future[TaskResult]:
        """Start a task. Any worker may take it, so the first ``size`` tasks all carry the shared data."""
        sends_data = cache_miss is not None or shared.sent < self._size
        shared.sent += sends_data
        return self._executor.submit(run_task, __version__, shared.key, shared.data if sends_data else None, task)

    def close(self) -> None:
        """Do nothing: the executor belongs to the user."""


class _ProcessBackend(_ExecutorBackend):
    """Runs tasks on a pool of local processes that it starts and ends itself."""

    def __init__(self, count: int) -> None:
        context = multiprocessing.get_context(START_METHOD)
        super().__init__(ProcessPoolExecutor(count, context, initializer=_start_worker), count)

    def size(self) -> int:
        """Return the number of processes, or zero if one has died, since that breaks the whole pool."""
        return self._size if all(process.is_alive() for process in processes_of(self._executor)) else 0

    def submit(
        self, shared: SharedData, task: bytes, cache_miss: TaskResult | None, running: int
    ) -> Future[TaskResult]:
        """Start a task, and with it any worker process that the pool still needs."""
        # A spawned worker would run the user's script again, so the script is hidden behind an empty module.
        main = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
                return super().submit(shared, task, cache_miss, running)
        finally:
            sys.modules["__main__"] = main

    def close(self) -> None:
        """Kill the processes, without waiting for their tasks."""
        processes = processes_of(self._executor)
        # While any reader is left, the pool waits for it to take the rest of a long task.
        close_task_pipe(self._executor)
        for process in processes:
            process.kill()
        # If a worker died while sending a result, the pool waits for the rest until our end of the pipe is closed too.
        close_result_pipe(self._executor)
        self._executor.shutdown(wait=True, cancel_futures=True)
        for process in processes:
            process.join()


def _start_worker() -> None:
    """Set up a new worker process: it ignores Ctrl-C, which the parent handles, and exits when the parent does."""

    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()
