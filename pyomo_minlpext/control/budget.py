"""The limits of a solve, and the account of what it has spent."""

import enum
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

from pyomo_minlpext.control.memory import resident_megabytes
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.statistics import Statistics


class Status(enum.Enum):
    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    NODE_LIMIT = "node limit"
    ITERATION_LIMIT = "iteration limit"
    INTERRUPTED = "interrupted"
    MEMORY_LIMIT = "memory limit"
    UNRESOLVED = "unresolved"
    SUBSOLVER_FAILURE = "subsolver failure"


class Stop(Exception):
    """Ends the search from wherever it is. The incumbent and the bound are valid at all times."""

    def __init__(self, status: Status) -> None:
        super().__init__(status.value)
        self.status = status


STOP_EXCEPTIONS = (Stop, KeyboardInterrupt, MemoryError)


def status_of(status: BaseException) -> Status:
    if isinstance(status, Stop):
        return status.status
    return Status.MEMORY_LIMIT if isinstance(status, MemoryError) else Status.INTERRUPTED


class Budget:
    """Only the limits read the clock: the search itself is steered by counts, so that it repeats."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._start = perf_counter()
        self.nodes = 0
        self.iterations = 0
        self.lp_solves = 0
        self.nlp_solves = 0
        self.nlp_steps = 0
        self.cuts: Counter[str] = Counter()
        #: What the optional methods tried and achieved, by name.
        self.events: Counter[str] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.statistics = Statistics()
        self.charged = 0.0
        self.last_error = ""
        self._next_look_at_memory = 0.0 if settings.memory_limit < math.inf else math.inf

    def elapsed(self) -> float:
        return perf_counter() - self._start

    def remaining(self) -> float:
        """The seconds that are left. Stops the search if there are none, or if it holds too much memory."""
        elapsed = perf_counter() - self._start
        if elapsed > self._next_look_at_memory:
            self._next_look_at_memory = elapsed + 0.05
            if resident_megabytes() > self._settings.memory_limit:
                raise Stop(Status.MEMORY_LIMIT)
        left = self._settings.time_limit - elapsed
        if left <= 0:
            raise Stop(Status.TIME_LIMIT)
        return left

    def reset_limits(self, seconds: float, nodes: float = math.inf) -> None:
        """Set the limits anew, counted from now."""
        self._settings = replace(self._settings, time_limit=self.elapsed() + seconds, node_limit=self.nodes + nodes)

    def start_node(self) -> None:
        if self.nodes >= self._settings.node_limit:
            raise Stop(Status.NODE_LIMIT)
        self.remaining()
        self.nodes += 1

    def start_iteration(self) -> None:
        if self.iterations >= self._settings.iteration_limit:
            raise Stop(Status.ITERATION_LIMIT)
        self.remaining()
        self.iterations += 1

    @contextmanager
    def untimed(self) -> Iterator[None]:
        """A context whose time does not count."""
        before = perf_counter()
        yield
        self._start += perf_counter() - before

    def timing(self, part: str) -> "_Timer":
        """A context whose time is charged to ``part``, except for that of the contexts within it."""
        return _Timer(self, part)


class _Timer:
    __slots__ = ("_budget", "_part", "_start")

    def __init__(self, budget: Budget, part: str) -> None:
        self._budget, self._part = budget, part

    def __enter__(self) -> None:
        self._start = perf_counter() - self._budget.charged

    def __exit__(self, *_: object) -> None:
        budget = self._budget
        own = perf_counter() - budget.charged - self._start
        budget.seconds[self._part] += own
        budget.charged += own
