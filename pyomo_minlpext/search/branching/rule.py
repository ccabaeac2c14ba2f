"""The contract of a branching rule, and the loop that asks a list of them."""

import enum
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control.statistics import Statistics
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges


class ChildBranch(NamedTuple):
    """One child of a branching: its bound changes, and what its pseudocost is updated under."""

    change: BoundChanges
    #: The pseudocost's key, and its direction: 0 for down and 1 for up.
    key: int
    direction: int
    #: How far the bound changes move the LP's point.
    distance: float


class Branching(NamedTuple):
    """The children of a node, in the order in which to visit them, and a known bound for each."""

    children: tuple[ChildBranch, ...]
    bounds: tuple[float, ...] = (-INF, -INF)


class BranchingInput(NamedTuple):
    """A solved node that has to be split. A rule must not change its arrays."""

    box: Box
    #: The LP's point and its bound.
    x: Floats
    bound: float
    #: The integers that are worth branching on.
    fractional: Ints
    #: On a nonconvex problem: how much of the bound passes through each variable.
    dual_weights: Floats
    #: The distance from the node's bound to the cutoff, capped. The gains of branching are measured against it.
    gap: float


#: Returns children that together hold every feasible point of the box, or None to leave the node to the next rule.
BranchingRule = Callable[[BranchingInput], Branching | None]


class BranchingTiming(enum.Enum):
    """At which nodes a rule is asked."""

    FRACTIONAL_NODE = enum.auto()
    INTEGRAL_NODE = enum.auto()


class BranchingEntry(NamedTuple):
    """A line of the list of branching rules."""

    name: str
    rule: BranchingRule
    timing: BranchingTiming
    enabled: bool = True
    #: Whether compiled nodes branch alike. If any other rule is enabled, no node is compiled.
    is_compiled: bool = False


class BranchingRules:
    """Asks the rules in order until one branches, and keeps their statistics."""

    def __init__(self, entries: list[BranchingEntry], statistics: Statistics) -> None:
        enabled = [(entry, statistics["branching rule", entry.name]) for entry in entries if entry.enabled]
        self.are_compiled = all(entry.is_compiled for entry, _ in enabled)
        self._fractional, self._integral = (
            [(entry.rule, record) for entry, record in enabled if entry.timing == timing] for timing in BranchingTiming
        )

    def select(self, at: BranchingInput) -> Branching | None:
        """The first branching that a rule offers for the node."""
        for rule, statistics in self._fractional if len(at.fractional) else self._integral:
            started, branching = perf_counter(), rule(at)
            statistics.record(started, branching is not None)
            if branching is not None:
                return branching
        return None


def branch_on_value(j: int, box: Box, value: float) -> Branching:
    """Split an integer whose value is integral or nearly so. The child that holds that value is visited first."""
    rounded = min(max(round(value), box.lb[j]), box.ub[j])
    below = rounded if rounded < box.ub[j] else rounded - 1
    down = ChildBranch(BoundChanges.single(j, -INF, below), j, 0, 1.0)
    up = ChildBranch(BoundChanges.single(j, below + 1, INF), j, 1, 1.0)
    return Branching((down, up) if below == rounded else (up, down))
