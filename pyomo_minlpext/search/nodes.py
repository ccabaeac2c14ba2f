"""The nodes of the tree. Each stores its changes to its parent's box, never a copy."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass
from itertools import count
from typing import Protocol

from pyomo_minlpext.branching.rule import ChildBranch
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.propagation.bound_changes import BoundChanges


@dataclass(slots=True)
class Node:
    """``change`` is the branching until the node is solved, and then all that it tightened."""

    parent: Node | None
    depth: int
    bound: float
    change: BoundChanges
    branch: ChildBranch | None = None
    #: The LP value from which the gain of ``branch`` is counted.
    lp_bound: float = -math.inf
    #: Names the node to its local cuts. The root has 0.
    number: int = 0
    #: How many LPs in a row have failed on the way here, and whether the branchings admit the debug solution.
    failures: int = 0
    holds_debug_solution: bool = True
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
