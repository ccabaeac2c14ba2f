"""Tasks on a Dask cluster."""

import asyncio
import warnings
from concurrent.futures import Future
from typing import Any

from pyomo_minlpext.parallel.parcels import Parcel, Receipt, carry_out
from pyomo_minlpext.version import __version__


class Cluster:
    """Only a worker's first task depends on the parcel.

    Dask gives a task only to workers that hold its inputs. If every task depended on it, one worker would get all.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads: dict[str, int] = {}
        self._out: list[Future[Receipt]] = []

    def size(self) -> int:
        self._threads = self._client.nthreads() if self._client.status == "running" else {}
        return sum(self._threads.values())

    def submit(self, parcel: Parcel, task: bytes, miss: Receipt | None) -> Future[Receipt]:
        """Dask chooses among the workers that have the parcel. One more gets it when all their threads are taken."""
        self._out = [future for future in self._out if not future.done()]
        holders = [worker for worker in self._threads if worker in parcel.holders]
        new = miss.worker if miss else None
        if new is None and len(self._out) >= sum(map(self._threads.__getitem__, holders)):
            new = next((worker for worker in self._threads if worker not in parcel.holders), None)
        if new is not None:
            parcel.holders.add(new)
            parcel.sent += 1
        data, workers = (None, holders) if new is None else (self._reference(parcel), [new])
        options = {"workers": workers, "allow_other_workers": True, "pure": False}
        submitted = self._client.submit(carry_out, __version__, parcel.key, data, task, **options)
        self._out.append(asyncio.run_coroutine_threadsafe(_receipt_of(submitted), self._client.loop.asyncio_loop))
        return self._out[-1]

    def close(self) -> None:
        pass

    def _reference(self, parcel: Parcel) -> Any:
        """The result of a task, and so not lost with the workers that hold it, as scattered data would be."""
        if parcel.reference is None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                parcel.reference = self._client.submit(bytes, parcel.data, pure=False)
        return parcel.reference


async def _receipt_of(submitted: Any) -> Receipt:
    """Dask's own executor would do, but it logs a traceback when a task is cancelled just as it ends."""
    try:
        await submitted.exception()  # waits for the end
    except asyncio.CancelledError:
        submitted.release()
        raise
    return await asyncio.shield(submitted)  # the client fetches several results at once, some of them the user's
