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
    """A node of the tree: its lower bound, and its changes to its parent's box.

    ``change`` holds only the branching's bound changes until the node is solved, and then also all that the node
    tightened.
    """

    parent: Node | None
    depth: int
    bound: float
    change: BoundChanges
    #: The branching that made this node, until its pseudocost has been updated.
    branch: ChildBranch | None = None
    #: The LP value from which the gain of ``branch`` is counted.
    lp_bound: float = -math.inf
    #: Identifies the node as the owner of its local cuts. The root has 0.
    number: int = 0
    #: How many LPs in a row have failed on the way here.
    failures: int = 0
    #: Whether the debug solution satisfies all the branchings that lead here.
    holds_debug_solution: bool = True
    #: The relaxations of a ``NodeBounder`` that are still worth trying in this subtree.
    candidates: tuple[int, ...] = ()

    def path(self) -> list[int]:
        """The numbers of the nodes from the root down to this one."""
        numbers, node = [], self
        while node.parent is not None:
            numbers.append(node.number)
            node = node.parent
        return [0, *reversed(numbers)]

    def inherited(self, root: Box) -> Box | None:
        """The global box ``root`` with the changes of all the ancestors applied, or None if that is empty."""
        box, node = root.copy(), self.parent
        while node is not None:
            if not node.change.apply(box):
                return None
            node = node.parent
        return box


class NodeBounder(Protocol):
    """Bounds a node by relaxations that cost more than its LP, such as surrogate relaxations.

    ``candidates`` holds the numbers of all these relaxations. Each node passes the useful ones on to its children.
    """

    candidates: tuple[int, ...]

    def bound(self, box: Box, known: float, candidates: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        """Return a bound on the box that is at least ``known``, and the candidates for the children to try."""


class OpenNodes:
    """The priority queue of open nodes: the least bound comes first, and among equals the newest node."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._tie_breakers = count(0, -1)

    def __len__(self) -> int:
        return len(self._heap)

    def push(self, node: Node) -> None:
        """Add a node, under the bound that it has now."""
        heapq.heappush(self._heap, (node.bound, next(self._tie_breakers), node))

    def pop(self) -> Node:
        """Remove and return the node with the least bound."""
        return heapq.heappop(self._heap)[-1]

    def pop_late(self) -> Node:
        """Remove and return the heap's last node, whose bound tends to be high and whose subtree small."""
        return self._heap.pop()[-1]

    def pop_deepest(self) -> Node:
        """Remove and return the deepest node. This takes linear time, so it suits only a short queue."""
        deepest = max(self._heap, key=lambda entry: entry[-1].depth)
        self._heap.remove(deepest)
        heapq.heapify(self._heap)
        return deepest[-1]

    def pop_all(self) -> list[Node]:
        """Empty the queue and return its nodes, unsorted."""
        entries, self._heap = self._heap, []
        return [entry[-1] for entry in entries]

    def bound(self) -> float:
        """The least bound of the nodes, or infinity if there are none."""
        return self._heap[0][0] if self._heap else math.inf
