"""The backend that runs tasks on a Dask cluster."""

import asyncio
import warnings
from concurrent.futures import Future
from typing import Any

from pyomo_minlpext.core.workers.shared_data import SharedData, TaskResult, run_task
from pyomo_minlpext.version import __version__


class DaskBackend:
    """Runs tasks through a Dask client, and sends the shared data only with each worker's first task.

    Dask gives a task only to workers that hold its inputs. If the shared data were an input of every task, one worker
    would get them all.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        #: The number of threads of each worker, by address, as of the last call of ``size``.
        self._threads: dict[str, int] = {}

    def size(self) -> int:
        """Return the number of threads in the cluster now, which is zero if the client is not running."""
        self._threads = self._client.nthreads() if self._client.status == "running" else {}
        return sum(self._threads.values())

    def submit(
        self, shared: SharedData, task: bytes, cache_miss: TaskResult | None, running: int
    ) -> Future[TaskResult]:
        """Start a task on one of the workers that hold the shared data, which Dask chooses.

        If all their threads are busy, one more worker gets the task together with the data. After a ``cache_miss``, the
        worker that reported it does.
        """
        holders = [worker for worker in self._threads if worker in shared.holders]
        new_holder = cache_miss.worker if cache_miss else None
        if new_holder is None and running >= sum(map(self._threads.__getitem__, holders)):
            new_holder = next((worker for worker in self._threads if worker not in shared.holders), None)
        if new_holder is not None:
            shared.holders.add(new_holder)
            shared.sent += 1
        data, workers = (None, holders) if new_holder is None else (self._reference(shared), [new_holder])
        options = {"workers": workers, "allow_other_workers": True, "pure": False}
        submitted = self._client.submit(run_task, __version__, shared.key, data, task, **options)
        return asyncio.run_coroutine_threadsafe(_result_of(submitted), self._client.loop.asyncio_loop)

    def close(self) -> None:
        """Do nothing: the cluster belongs to the user."""

    def _reference(self, shared: SharedData) -> Any:
        """Return Dask's future for the shared data, which the first call uploads.

        The data are the result of a task, which Dask can run again. Scattered data would be lost with the workers that
        hold them.
        """
        if shared.reference is None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                shared.reference = self._client.submit(bytes, shared.data, pure=False)
        return shared.reference


async def _result_of(submitted: Any) -> TaskResult:
    """Wait for a Dask future and return its result. Cancelling this coroutine releases the task.

    Dask's own executor does the same, but logs a traceback when a task is cancelled just as it ends.
    """
    try:
        await submitted.exception()  # waits for the end
    except asyncio.CancelledError:
        submitted.release()
        raise
    # The fetch must not be cancelled: the client fetches several results at once, some of them the user's.
    return await asyncio.shield(submitted)
