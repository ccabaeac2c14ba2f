"""What many tasks share is pickled once, and unpacked once by each worker."""

import io
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from time import perf_counter
from typing import Any, NamedTuple

from pyomo_minlpext.compiled import load_kernels
from pyomo_minlpext.version import __version__

#: A worker keeps this many parcels open, since several solves may share it.
_KEPT = 3
_here = threading.local()


class SharedData:
    """On a worker, tasks get what the context ``opener(content)`` gives.

    ``stand_in`` may replace an object that is not to travel, as ``Pickler.reducer_override`` does.
    """

    def __init__(
        self, opener: Callable[[Any], AbstractContextManager[Any]], content: Any, stand_in: Callable[[Any], Any]
    ) -> None:
        class Packer(pickle.Pickler):
            reducer_override = staticmethod(stand_in)

        buffer = io.BytesIO()
        Packer(buffer, pickle.HIGHEST_PROTOCOL).dump((opener, content))
        self.key, self.data = uuid.uuid4().hex, buffer.getvalue()
        self.recall()

    def recall(self) -> None:
        """Take it that no worker has the parcel."""
        #: How many tasks have taken the data along; Dask's own handle on it, and the workers that it went to.
        self.sent = 0
        self.reference: Any = None
        self.holders: set[str] = set()


class TaskResult(NamedTuple):
    """``answer`` is pickled, and None if the worker needs the parcel first. A Dask worker then gives its address."""

    answer: bytes | None
    seconds: float
    worker: str | None = None


def run_task(version: str, key: str, data: bytes | None, task: bytes) -> TaskResult:
    """The one function that workers run."""
    if version != __version__:
        raise ImportError(f"a worker has pyomo-minlpext {__version__}, not {version}")
    opened: dict[str, tuple[Any, ExitStack]] = vars(_here).setdefault("opened", {})
    if key not in opened:
        if data is None:
            return TaskResult(None, 0.0, _dask_address())
        while len(opened) >= _KEPT:
            opened.pop(next(iter(opened)))[1].close()
        (opener, content), stack = pickle.loads(data), ExitStack()
        load_kernels()
        opened[key] = stack.enter_context(opener(content)), stack
    started, (function, argument) = perf_counter(), pickle.loads(task)
    load_kernels()
    # A task that raises may leave the contents in any state, so they are kept only after one that ends.
    entry = opened.pop(key)
    with ExitStack() as on_failure:
        on_failure.callback(entry[1].close)
        answer = pickle.dumps(function(entry[0], argument), pickle.HIGHEST_PROTOCOL)
        on_failure.pop_all()
    opened[key] = entry
    return TaskResult(answer, perf_counter() - started)


def _dask_address() -> str | None:
    try:
        return sys.modules["distributed"].get_worker().address
    except (KeyError, ValueError):
        return None
