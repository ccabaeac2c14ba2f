"""Data that many tasks share, pickled once and unpickled once by each worker, and the function that runs a task."""

import io
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from time import perf_counter
from typing import Any, NamedTuple

from pyomo_minlpext.core.compiled import load_kernels
from pyomo_minlpext.version import __version__

#: A worker keeps this many sets of shared data open, since several solves may use the same worker.
_MAX_OPEN = 3
#: Its attribute ``opened`` maps a key to this thread's open shared data and the stack that closes them, oldest first.
_thread_state = threading.local()


class SharedData:
    """The pickled data that a group of tasks needs, with a record of the workers that have been sent them.

    A worker enters the context ``opener(content)`` once, and passes its value to each task as the first argument.
    ``reducer`` may replace an object that should not be pickled as it is, as ``Pickler.reducer_override`` does.
    """

    def __init__(
        self, opener: Callable[[Any], AbstractContextManager[Any]], content: Any, reducer: Callable[[Any], Any]
    ) -> None:
        class ReducingPickler(pickle.Pickler):
            reducer_override = staticmethod(reducer)

        buffer = io.BytesIO()
        ReducingPickler(buffer, pickle.HIGHEST_PROTOCOL).dump((opener, content))
        self.key = uuid.uuid4().hex
        self.data = buffer.getvalue()
        self.reset_holders()

    def reset_holders(self) -> None:
        """Assume from now on that no worker holds the data, so that they are sent again."""
        #: The number of tasks that have carried the data.
        self.sent = 0
        #: Dask's future for the data.
        self.reference: Any = None
        #: The addresses of the Dask workers that have been sent the data.
        self.holders: set[str] = set()


class TaskResult(NamedTuple):
    """A worker's reply: the pickled return value of the task, and the seconds that the task ran.

    ``pickled_value`` is None if the worker lacks the shared data and so did not run the task. A Dask worker then
    gives its address as ``worker``.
    """

    pickled_value: bytes | None
    seconds: float
    worker: str | None = None


def run_task(version: str, key: str, data: bytes | None, task: bytes) -> TaskResult:
    """Run one task on a worker. This is the only function that workers are asked to call.

    ``task`` is a pickled function and its argument. ``key`` names the shared data, which are opened from ``data``
    unless this thread has them open already. ``version`` is the sender's version of the package, which must be the
    worker's too.
    """
    if version != __version__:
        raise ImportError(f"a worker has pyomo-minlpext {__version__}, not {version}")
    opened: dict[str, tuple[Any, ExitStack]] = vars(_thread_state).setdefault("opened", {})
    if key not in opened:
        if data is None:
            return TaskResult(None, 0.0, _dask_address())
        while len(opened) >= _MAX_OPEN:
            opened.pop(next(iter(opened)))[1].close()
        opener, content = pickle.loads(data)
        stack = ExitStack()
        load_kernels()
        opened[key] = stack.enter_context(opener(content)), stack
    started = perf_counter()
    function, argument = pickle.loads(task)
    load_kernels()
    # A task that raises may leave the shared data in any state, so they stay open only if it returns normally.
    entry = opened.pop(key)
    with ExitStack() as on_failure:
        on_failure.callback(entry[1].close)
        answer = pickle.dumps(function(entry[0], argument), pickle.HIGHEST_PROTOCOL)
        on_failure.pop_all()
    opened[key] = entry
    return TaskResult(answer, perf_counter() - started)


def _dask_address() -> str | None:
    """Return the address of the Dask worker that runs this thread, or None outside Dask."""
    try:
        return sys.modules["distributed"].get_worker().address
    except (KeyError, ValueError):
        return None
