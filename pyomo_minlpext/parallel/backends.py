"""Where tasks run: processes of our own, the user's executor, or a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import Future, ProcessPoolExecutor
from types import ModuleType
from typing import Any, Protocol

from pyomo_minlpext.parallel.dask_backend import DaskBackend
from pyomo_minlpext.parallel.shared_data import SharedData, TaskResult, run_task
from pyomo_minlpext.version import __version__

#: A forked worker is ready in milliseconds, where a spawned one imports for seconds. Only Linux forks safely.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


class Backend(Protocol):
    def size(self) -> int:
        """How many tasks can run now. Zero means that those which are out will not come back."""

    def submit(self, shared: SharedData, task: bytes, miss: TaskResult | None, running: int) -> Future[TaskResult]:
        """``miss`` is from a worker that was given this task and lacked the shared data. ``running`` counts the tasks that are out."""

    def close(self) -> None: ...


def backend_for(threads: int, executor: Any) -> Backend:
    if executor is None:
        return _ProcessBackend(threads or os.cpu_count() or 1)
    return DaskBackend(executor) if hasattr(executor, "get_executor") else _ExecutorBackend(executor, threads)


class _ExecutorBackend:
    def __init__(self, executor: Any, threads: int) -> None:
        self._executor = executor
        self._size = threads if threads > 1 else getattr(executor, "_max_workers", None) or os.cpu_count() or 1

    def size(self) -> int:
        return self._size

    def submit(self, shared: SharedData, task: bytes, miss: TaskResult | None, running: int) -> Future[TaskResult]:
        """Any worker may take a task, so the first ones all carry the parcel."""
        carries = miss is not None or shared.sent < self._size
        shared.sent += carries
        return self._executor.submit(run_task, __version__, shared.key, shared.data if carries else None, task)

    def close(self) -> None:
        pass


class _ProcessBackend(_ExecutorBackend):
    def __init__(self, count: int) -> None:
        context = multiprocessing.get_context(START_METHOD)
        super().__init__(ProcessPoolExecutor(count, context, initializer=_start_worker), count)

    def size(self) -> int:
        return self._size if all(process.is_alive() for process in self._processes()) else 0

    def submit(self, shared: SharedData, task: bytes, miss: TaskResult | None, running: int) -> Future[TaskResult]:
        # A spawned worker would run the user's script again, unless there seems to be none.
        main = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
                return super().submit(shared, task, miss, running)
        finally:
            sys.modules["__main__"] = main

    def close(self) -> None:
        processes = self._processes()
        for process in processes:
            process.kill()
        # If a worker died in the middle of its answer, the pool waits for the rest until this end is closed too.
        self._executor._result_queue._writer.close()
        self._executor.shutdown(wait=True, cancel_futures=True)
        for process in processes:
            process.join()

    def _processes(self) -> list[Any]:
        return list(self._executor._processes.values())


def _start_worker() -> None:
    """Ctrl-C is for the parent to act on, and a worker does not outlive it."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
