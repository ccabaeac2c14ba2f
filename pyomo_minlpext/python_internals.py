"""All use of CPython's private names, and of its C interface."""

import ctypes
import sys
from contextlib import suppress
from typing import Any


def raise_in_thread(thread: int, error: type[BaseException]) -> None:
    """Have another thread raise an exception at its next instruction. Without CPython's function, nothing happens."""
    with suppress(AttributeError):
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(error))


def worker_count(executor: Any) -> int | None:
    """The number of an executor's workers, or None if it does not show that."""
    return getattr(executor, "_max_workers", None)


def processes_of(pool: Any) -> list[Any]:
    """The processes of a ``ProcessPoolExecutor``, or none if it does not show them."""
    return list((getattr(pool, "_processes", None) or {}).values())


def close_task_pipe(pool: Any) -> None:
    """Close our reading end of the pipe on which a ``ProcessPoolExecutor`` sends tasks, unless Python does that."""
    if sys.version_info < (3, 11, 5):
        with suppress(AttributeError):
            pool._call_queue._reader.close()


def close_result_pipe(pool: Any) -> None:
    """Close our end of the pipe on which a ``ProcessPoolExecutor`` gets its results, if it shows that."""
    with suppress(AttributeError):
        pool._result_queue._writer.close()
