"""Tasks on a Dask cluster."""

import asyncio
import warnings
from concurrent.futures import Future
from typing import Any

from pyomo_minlpext.parallel.shared_data import SharedData, TaskResult, run_task
from pyomo_minlpext.version import __version__


class DaskBackend:
    """Only a worker's first task depends on the parcel.

    Dask gives a task only to workers that hold its inputs. If every task depended on it, one worker would get all.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads: dict[str, int] = {}

    def size(self) -> int:
        self._threads = self._client.nthreads() if self._client.status == "running" else {}
        return sum(self._threads.values())

    def submit(self, shared: SharedData, task: bytes, miss: TaskResult | None, running: int) -> Future[TaskResult]:
        """Dask chooses among the workers that have the parcel. One more gets it when all their threads are taken."""
        holders = [worker for worker in self._threads if worker in shared.holders]
        new = miss.worker if miss else None
        if new is None and running >= sum(map(self._threads.__getitem__, holders)):
            new = next((worker for worker in self._threads if worker not in shared.holders), None)
        if new is not None:
            shared.holders.add(new)
            shared.sent += 1
        data, workers = (None, holders) if new is None else (self._reference(shared), [new])
        options = {"workers": workers, "allow_other_workers": True, "pure": False}
        submitted = self._client.submit(run_task, __version__, shared.key, data, task, **options)
        return asyncio.run_coroutine_threadsafe(_result_of(submitted), self._client.loop.asyncio_loop)

    def close(self) -> None:
        pass

    def _reference(self, shared: SharedData) -> Any:
        """The result of a task, and so not lost with the workers that hold it, as scattered data would be."""
        if shared.reference is None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                shared.reference = self._client.submit(bytes, shared.data, pure=False)
        return shared.reference


async def _result_of(submitted: Any) -> TaskResult:
    """Dask's own executor would do, but it logs a traceback when a task is cancelled just as it ends."""
    try:
        await submitted.exception()  # waits for the end
    except asyncio.CancelledError:
        submitted.release()
        raise
    return await asyncio.shield(submitted)  # the client fetches several results at once, some of them the user's
