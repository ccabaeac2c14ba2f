"""Sends tasks out and takes them back, answered or lost."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from time import perf_counter
from typing import Any, NamedTuple

from pyomo_minlpext.control.budget import Budget
from pyomo_minlpext.errors import DebugSolutionError
from pyomo_minlpext.parallel.parcels import Parcel, Receipt
from pyomo_minlpext.parallel.places import Place, place_for

#: Work that takes fewer seconds than this never starts a worker. A task should end after this many.
RAMP_UP, LONGEST_TASK = 0.5, 0.7
#: The workers are given up after this many setbacks with no answer between them.
_MOST_SETBACKS = 3
#: Seconds between looks at the limits, and at the number of workers.
_POLL, _ROLL_CALL = 0.1, 1.0


class _Job(NamedTuple):
    parcel: Parcel
    task: bytes
    tag: Any


class Crew:
    """Starts nothing until the first task. An answer of None means that the task was lost."""

    def __init__(self, threads: int, executor: Any, budget: Budget) -> None:
        self._threads, self._executor, self._budget = threads, executor, budget
        self._is_asked_for, self._setbacks = threads != 1 or executor is not None, 0
        self._place: Place | None = None
        self._jobs: dict[Future[Any], _Job] = {}
        self._lost: list[Any] = []
        self._size, self._counted = 0, -_ROLL_CALL

    def is_wanted(self) -> bool:
        return self._is_asked_for and self._setbacks < _MOST_SETBACKS

    def size(self) -> int:
        """How many tasks can run at once."""
        if self.is_wanted() and perf_counter() > self._counted + _ROLL_CALL:
            try:
                self._place = self._place or place_for(self._threads, self._executor)
                self._size, self._counted = self._place.size(), perf_counter()
            except Exception as error:
                self._start_over(error)
            if not self._size and self._place and (self._jobs or self._executor is None):
                self._start_over(RuntimeError("the workers are gone"))
        return self._size if self.is_wanted() else 0

    def submit(self, parcel: Parcel, function: Callable[[Any, Any], Any], argument: Any, tag: Any) -> None:
        """Run ``function(contents of the parcel, argument)``. Its answer comes back with the tag."""
        self._send(_Job(parcel, pickle.dumps((function, argument), pickle.HIGHEST_PROTOCOL), tag))

    def _send(self, job: _Job, miss: Receipt | None = None) -> None:
        parcel, sent = job.parcel, job.parcel.sent
        if not self.size() or self._place is None:
            return self._lost.append(job.tag)
        try:
            self._jobs[self._place.submit(parcel, job.task, miss)] = job
        except Exception as error:
            self._lost.append(job.tag)
            return self._start_over(error)
        self._budget.events["parcel bytes"] += (parcel.sent - sent) * len(parcel.data)
        self._budget.events["task bytes"] += len(job.task)
        return None

    def collect(self, patient: bool = True) -> Iterator[tuple[Any, Any]]:
        """The tags and answers of the tasks that have ended. If ``patient``, after a short wait for one."""
        self.size()
        with self._budget.timing("workers"):
            seconds = min(_POLL, self._budget.remaining()) * (patient and not self._lost)
            wait(self._jobs, seconds, FIRST_COMPLETED)
        for future in [future for future in self._jobs if future.done()]:
            if job := self._jobs.get(future):
                yield from self._take_back(future, job)
        while self._lost:
            self._budget.events["lost tasks"] += 1
            yield self._lost.pop(), None

    def _take_back(self, future: Future[Any], job: _Job) -> Iterator[tuple[Any, Any]]:
        try:
            answer, seconds, _ = receipt = future.result()
        except DebugSolutionError:
            raise
        except Exception as error:
            job.parcel.recall()
            return self._start_over(error)
        del self._jobs[future]
        if answer is None:
            return self._send(job, receipt)
        self._setbacks = 0
        self._budget.events.update({"tasks": 1, "task milliseconds": round(1e3 * seconds), "answer bytes": len(answer)})
        yield job.tag, pickle.loads(answer)
        return None

    def map(
        self, parcel: Parcel, function: Callable[[Any, Any], Any], arguments: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """The place and the answer of each argument, as they come."""
        sent = back = 0
        while back < len(arguments):
            while sent < min(len(arguments), back + max(self.size(), 1)):
                self.submit(parcel, function, arguments[sent], sent)
                sent += 1
            for pair in self.collect():
                back += 1
                yield pair

    def give_up(self, reason: str) -> None:
        self._start_over(RuntimeError(reason))
        self._setbacks = _MOST_SETBACKS

    def _start_over(self, error: Exception) -> None:
        """All the tasks that are out count as lost. Processes of our own are replaced."""
        self._lost += [job.tag for job in self._jobs.values()]
        self._setbacks += 1
        self._budget.last_error = f"{type(error).__name__}: {error}"
        self.close()

    def forget(self) -> None:
        """Drop the tasks that are out, and with them their tags."""
        self.close()
        self._lost.clear()

    def close(self) -> None:
        """Our own processes end now. A task on the user's executor that has begun runs out its budget."""
        jobs, place, self._jobs, self._place = self._jobs, self._place, {}, None
        self._size, self._counted = 0, -_ROLL_CALL
        if place is not None:
            place.close()
        for future in jobs:
            with suppress(Exception):
                future.cancel()
