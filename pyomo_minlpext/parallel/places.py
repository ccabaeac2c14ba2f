"""Where tasks run: processes of our own, the user's executor, or a Dask cluster."""

import asyncio
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from types import ModuleType
from typing import Any, Protocol

#: A forked worker is ready in milliseconds, where a spawned one imports for seconds. Only Linux forks safely.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


class Place(Protocol):
    def size(self) -> int:
        """How many tasks can run now. Zero means that those which are out will not come back."""

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]: ...

    def reference(self, data: bytes) -> Any:
        """What a task can carry so that its worker gets the data once; None if there is no such thing."""

    def close(self) -> None: ...


def place_for(threads: int, executor: Any) -> Place:
    if executor is None:
        return _Processes(threads or os.cpu_count() or 1)
    return _Dask(executor) if hasattr(executor, "get_executor") else _Given(executor, threads)


class _Given:
    def __init__(self, executor: Any, threads: int) -> None:
        self._size = threads if threads > 1 else getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        self.submit = executor.submit

    def size(self) -> int:
        return self._size

    def reference(self, data: bytes) -> None:
        return None

    def close(self) -> None:
        pass


class _Dask:
    def __init__(self, client: Any) -> None:
        self._client = client

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Dask's own executor would do, but it logs a traceback when a task is cancelled just as it ends."""
        task = self._client.submit(function, *arguments, pure=False)
        return asyncio.run_coroutine_threadsafe(_answer_of(task), self._client.loop.asyncio_loop)

    def size(self) -> int:
        return sum(self._client.nthreads().values()) if self._client.status == "running" else 0

    def reference(self, data: bytes) -> Any:
        """The result of a task, and so not lost with the workers that hold it, as scattered data would be."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(bytes, data, pure=False)

    def close(self) -> None:
        pass


async def _answer_of(task: Any) -> Any:
    try:
        await task.exception()  # waits for the end
    except asyncio.CancelledError:
        task.release()
        raise
    return await asyncio.shield(task)  # the client fetches several results at once, some of them the user's


class _Processes:
    def __init__(self, count: int) -> None:
        context = multiprocessing.get_context(START_METHOD)
        self._count = count
        self._pool: Any = ProcessPoolExecutor(count, context, initializer=_start_worker)

    def size(self) -> int:
        return self._count if all(process.is_alive() for process in self._processes()) else 0

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        # A spawned worker would run the user's script again, unless there seems to be none.
        main = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)
                return self._pool.submit(function, *arguments)
        finally:
            sys.modules["__main__"] = main

    def reference(self, data: bytes) -> None:
        return None

    def close(self) -> None:
        processes = self._processes()
        for process in processes:
            process.kill()
        # If a worker died in the middle of its answer, the pool waits for the rest until this end is closed too.
        self._pool._result_queue._writer.close()
        self._pool.shutdown(wait=True, cancel_futures=True)
        for process in processes:
            process.join()

    def _processes(self) -> list[Any]:
        return list(self._pool._processes.values())


def _start_worker() -> None:
    """Ctrl-C is for the parent to act on, and a worker does not outlive it."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
