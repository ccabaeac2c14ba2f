"""The nodes of the tree. Each stores its changes to its parent's box, never a copy."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints, frequent
from pyomo_minlpext.problem.problem import Box


@frequent
def _intersect(lb: Floats, ub: Floats, variables: Ints, lo: Floats, hi: Floats) -> bool:
    nonempty = True
    for k in range(len(variables)):
        j = variables[k]
        lb[j], ub[j] = max(lb[j], lo[k]), min(ub[j], hi[k])
        if lb[j] > ub[j]:
            nonempty &= lb[j] - ub[j] < 1e-6
            lb[j] = ub[j]
    return nonempty


@frequent
def _differences(wide_lb: Floats, wide_ub: Floats, lb: Floats, ub: Floats, moved: Ints) -> int:
    count = 0
    for j in range(len(lb)):
        moved[count] = j
        count += wide_lb[j] != lb[j] or wide_ub[j] != ub[j]
    return count


class Change(NamedTuple):
    variables: Ints
    lo: Floats
    hi: Floats

    @classmethod
    def none(cls) -> Change:
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))

    @classmethod
    def single(cls, j: int, lo: float, hi: float) -> Change:
        change = cls(np.empty(1, np.int64), np.empty(1), np.empty(1))
        change.variables[0], change.lo[0], change.hi[0] = j, lo, hi
        return change

    @classmethod
    def between(cls, wide: Box, narrow: Box) -> Change:
        moved = np.empty(len(wide.lb), np.int64)
        moved = moved[: _differences(*wide, *narrow, moved)].copy()
        return cls(moved, narrow.lb[moved], narrow.ub[moved])

    def apply(self, box: Box) -> bool:
        """Narrow the box, and say whether anything is left of it."""
        return _intersect(box.lb, box.ub, self.variables, self.lo, self.hi)


class Arm(NamedTuple):
    """One side of a branching: its pseudocost's key and direction, and how far it moves the LP's point."""

    change: Change
    key: int
    direction: int
    distance: float


@dataclass(slots=True)
class Node:
    """``change`` is the branching until the node is solved, and then all that it tightened."""

    parent: Node | None
    depth: int
    bound: float
    change: Change
    arm: Arm | None = None
    #: The LP value from which the gain of ``arm`` is counted.
    base: float = -math.inf
    #: Names the node to its local cuts. The root has 0.
    number: int = 0
    #: How many LPs in a row have failed on the way here, and whether the branchings admit the debug solution.
    failures: int = 0
    watched: bool = True
    #: The ways of a ``NodeBounder`` that are still worth trying in this subtree.
    candidates: tuple[int, ...] = ()

    def path(self) -> list[int]:
        numbers, node = [], self
        while node.parent is not None:
            numbers.append(node.number)
            node = node.parent
        return [0, *reversed(numbers)]

    def inherited(self, root: Box) -> Box | None:
        """The parent's box, within the current global one."""
        box, node = root.copy(), self.parent
        while node is not None:
            if not node.change.apply(box):
                return None
            node = node.parent
        return box


class NodeBounder(Protocol):
    """Numbered ways to bound a node, dearer than its LP."""

    candidates: tuple[int, ...]

    def bound(self, box: Box, known: float, candidates: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        """A bound that is no less than the known one, and the candidates to keep."""


class OpenNodes:
    """Best bound first; among equals, the newest."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._tickets = count(0, -1)

    def __len__(self) -> int:
        return len(self._heap)

    def push(self, node: Node) -> None:
        heapq.heappush(self._heap, (node.bound, next(self._tickets), node))

    def pop(self) -> Node:
        return heapq.heappop(self._heap)[-1]

    def pop_late(self) -> Node:
        """A leaf of the heap, whose bound tends to be high and whose subtree small."""
        return self._heap.pop()[-1]

    def pop_deepest(self) -> Node:
        """Looks at every node, so it is for a few."""
        deepest = max(self._heap, key=lambda entry: entry[-1].depth)
        self._heap.remove(deepest)
        heapq.heapify(self._heap)
        return deepest[-1]

    def pop_all(self) -> list[Node]:
        entries, self._heap = self._heap, []
        return [entry[-1] for entry in entries]

    def bound(self) -> float:
        return self._heap[0][0] if self._heap else math.inf
