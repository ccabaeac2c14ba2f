"""The contract of a primal heuristic, and the loop that runs a list of them."""

import enum
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges


class HeuristicTiming(enum.Enum):
    """When a heuristic is called."""

    #: On the problem as it was given. There is no LP yet.
    BEFORE_PRESOLVE = enum.auto()
    BEFORE_ROOT = enum.auto()
    AFTER_ROOT_LP = enum.auto()
    AFTER_ROOT_OBBT = enum.auto()
    #: At a node whose LP point has fractional integers, before it is branched on.
    FRACTIONAL_NODE = enum.auto()
    #: At a node's first LP point that is integral, unless the problem is convex and the point feasible.
    INTEGRAL_NODE = enum.auto()
    #: On the global box: during the root, after each plunge, and now and then within a long one.
    BETWEEN_NODES = enum.auto()


class HeuristicInput(NamedTuple):
    """What a heuristic starts from. It must not change the point or the box."""

    #: The latest LP point if ``is_lp_point``, and else the point of the box that is nearest to zero.
    x: Floats
    box: Box
    is_lp_point: bool = True
    #: The number of the node. The root has 0.
    node: int = 0
    #: Only after a plunge: searches the global box under some bound changes, for at most so many nodes,
    #: and returns whether that subtree was exhausted.
    sub_search: Callable[[BoundChanges, int], bool] | None = None


#: A heuristic gives its points to ``incumbent.try_solution``. They are checked there, so it cannot cause a wrong
#: answer.
Heuristic = Callable[[HeuristicInput], object]


class Schedule:
    """Decides when a heuristic may run. This base class allows every call.

    Its subclasses count LPs or work and not seconds, so that a search is reproducible.
    """

    def is_due(self, at: HeuristicInput) -> bool:
        """Whether the heuristic may run now."""
        return True

    def record(self, lps: int, improved: bool) -> None:
        """Take note of a call that solved so many LPs, and did or did not find a better solution."""

    def calls_again(self, at: HeuristicInput) -> bool:
        """Whether the heuristic, which has just run, should run again at once."""
        return False


class HeuristicEntry(NamedTuple):
    """A line of the list of heuristics. Those with the same timing run in order."""

    name: str
    heuristic: Heuristic
    timing: HeuristicTiming
    schedule: Schedule = Schedule()
    enabled: bool = True


class Heuristics:
    """Runs the heuristics that are due, and keeps their statistics."""

    def __init__(self, entries: list[HeuristicEntry], control: Control) -> None:
        self._budget, self._incumbent = control.budget, control.incumbent
        self._by_timing = {
            timing: [entry for entry in entries if entry.enabled and entry.timing == timing]
            for timing in HeuristicTiming
        }

    def is_due(self, timing: HeuristicTiming, at: HeuristicInput) -> bool:
        """Whether any heuristic with this timing would run."""
        return any(entry.schedule.is_due(at) for entry in self._by_timing[timing])

    def run(self, timing: HeuristicTiming, at: HeuristicInput) -> None:
        """Call each heuristic with this timing that its schedule allows, for as long as the gap is open."""
        budget, incumbent = self._budget, self._incumbent
        for name, heuristic, _, schedule, _ in self._by_timing[timing]:
            is_due = schedule.is_due(at)
            while is_due and not incumbent.is_gap_closed():
                started, lps, value, cutoff = perf_counter(), budget.lp_solves, incumbent.value, incumbent.cutoff
                with paused_garbage_collection():
                    heuristic(at)
                schedule.record(budget.lp_solves - lps, incumbent.value < cutoff)
                budget.statistics["heuristic", name].record(started, incumbent.value < value)
                is_due = schedule.calls_again(at)
