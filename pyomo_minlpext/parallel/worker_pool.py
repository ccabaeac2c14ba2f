"""Sends tasks out and takes them back, answered or lost."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import FIRST_COMPLETED, Future
from contextlib import suppress
from time import perf_counter
from typing import Any, NamedTuple

from pyomo_minlpext.control.budget import Budget
from pyomo_minlpext.errors import DebugSolutionError
from pyomo_minlpext.parallel.backends import Backend, backend_for
from pyomo_minlpext.parallel.shared_data import SharedData, TaskResult

#: Work that takes fewer seconds than this never starts a worker. A task should end after this many.
RAMP_UP, LONGEST_TASK = 0.5, 0.7
#: The workers are given up after this many setbacks with no answer between them.
_MAX_FAILURES = 3
#: Seconds between looks at the limits, and at the number of workers.
_POLL, _ROLL_CALL = 0.1, 1.0


class _Job(NamedTuple):
    shared: SharedData
    task: bytes
    tag: Any


class Finished(NamedTuple):
    """A task that has ended: its tag, what it returned or None if it was lost, and the seconds that it ran."""

    tag: Any
    value: Any
    seconds: float


class WorkerPool:
    """Starts nothing until the first task. An answer of None means that the task was lost."""

    def __init__(self, threads: int, executor: Any, budget: Budget) -> None:
        self._threads, self._executor, self._budget = threads, executor, budget
        self._is_asked_for, self._failures = threads != 1 or executor is not None, 0
        self._backend: Backend | None = None
        self._jobs: dict[Future[Any], _Job] = {}
        self._lost: list[Any] = []
        self._size, self._counted = 0, -_ROLL_CALL

    def is_enabled(self) -> bool:
        return self._is_asked_for and self._failures < _MAX_FAILURES

    def size(self) -> int:
        """How many tasks can run at once."""
        if self.is_enabled() and perf_counter() > self._counted + _ROLL_CALL:
            try:
                self._backend = self._backend or backend_for(self._threads, self._executor)
                self._size, self._counted = self._backend.size(), perf_counter()
            except Exception as error:
                self._restart(error)
            if not self._size and self._backend and (self._jobs or self._executor is None):
                self._restart(RuntimeError("the workers are gone"))
        return self._size if self.is_enabled() else 0

    def submit(self, shared: SharedData, function: Callable[[Any, Any], Any], argument: Any, tag: Any) -> None:
        """Run ``function(contents of the parcel, argument)``. Its answer comes back with the tag."""
        self._send(_Job(shared, pickle.dumps((function, argument), pickle.HIGHEST_PROTOCOL), tag))

    def _send(self, job: _Job, miss: TaskResult | None = None) -> None:
        shared, sent = job.shared, job.shared.sent
        if not self.size() or self._backend is None:
            return self._lost.append(job.tag)
        running = sum(not future.done() for future in self._jobs)
        try:
            self._jobs[self._backend.submit(shared, job.task, miss, running)] = job
        except Exception as error:
            self._lost.append(job.tag)
            return self._restart(error)
        self._budget.events["shared bytes"] += (shared.sent - sent) * len(shared.data)
        self._budget.events["task bytes"] += len(job.task)
        return None

    def collect(self, wait: bool = True) -> Iterator[Finished]:
        """The tags and answers of the tasks that have ended. If ``wait``, after a short wait for one."""
        self.size()
        with self._budget.timing("workers"):
            seconds = min(_POLL, self._budget.remaining()) * (wait and not self._lost)
            futures.wait(self._jobs, seconds, FIRST_COMPLETED)
        for future in [future for future in self._jobs if future.done()]:
            if job := self._jobs.get(future):
                yield from self._receive(future, job)
        while self._lost:
            self._budget.events["lost tasks"] += 1
            yield Finished(self._lost.pop(), None, 0.0)

    def _receive(self, future: Future[Any], job: _Job) -> Iterator[Finished]:
        try:
            answer, seconds, _ = result = future.result()
        except DebugSolutionError:
            raise
        except Exception as error:
            job.shared.recall()
            return self._restart(error)
        del self._jobs[future]
        if answer is None:
            return self._send(job, result)
        self._failures = 0
        self._budget.events.update({"tasks": 1, "task milliseconds": round(1e3 * seconds), "answer bytes": len(answer)})
        yield Finished(job.tag, pickle.loads(answer), seconds)
        return None

    def map(
        self, shared: SharedData, function: Callable[[Any, Any], Any], arguments: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """The place and the answer of each argument, as they come."""
        sent = back = 0
        while back < len(arguments):
            while sent < min(len(arguments), back + max(self.size(), 1)):
                self.submit(shared, function, arguments[sent], sent)
                sent += 1
            for k, value, _ in self.collect():
                back += 1
                yield k, value

    def disable(self, reason: str) -> None:
        self._restart(RuntimeError(reason))
        self._failures = _MAX_FAILURES

    def _restart(self, error: Exception) -> None:
        """All the tasks that are out count as lost. Processes of our own are replaced."""
        self._lost += [job.tag for job in self._jobs.values()]
        self._failures += 1
        self._budget.last_error = f"{type(error).__name__}: {error}"
        self.close()

    def discard_tasks(self) -> None:
        """Drop the tasks that are out, and with them their tags."""
        self.close()
        self._lost.clear()

    def close(self) -> None:
        """Our own processes end now. A task on the user's executor that has begun runs out its budget."""
        jobs, backend, self._jobs, self._backend = self._jobs, self._backend, {}, None
        self._size, self._counted = 0, -_ROLL_CALL
        if backend is not None:
            backend.close()
        for future in jobs:
            with suppress(Exception):
                future.cancel()
