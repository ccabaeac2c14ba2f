"""Nodes without their ancestors, as a few flat arrays that are quick to pickle."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.tape import pointers
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.search.branching.rule import ChildBranch
from pyomo_minlpext.search.tree.nodes import Node

#: A node without its bound changes: depth, bound, lp_bound, failures and holds_debug_solution, and the key, direction
#: and distance of its branching if that has not yet updated a pseudocost.
_Label = tuple[int, float, float, int, bool, tuple[int, int, float] | None]


def _label(node: Node) -> _Label:
    return (
        node.depth,
        float(node.bound),
        float(node.lp_bound),
        node.failures,
        node.holds_debug_solution,
        node.branch and node.branch[1:],
    )


def _node(label: _Label, change: BoundChanges) -> Node:
    depth, bound, lp_bound, failures, holds_debug_solution, branch = label
    return Node(
        depth,
        bound,
        change,
        branch and ChildBranch(change, *branch),
        lp_bound,
        failures=failures,
        holds_debug_solution=holds_debug_solution,
    )


class PackedNodes(NamedTuple):
    """A list of detached nodes, with their bound changes joined into flat arrays.

    Most changes fix a variable to zero, so only the bounds of the other changes are stored.
    """

    labels: list[_Label]
    #: Node k changes the bounds of ``variables[ptr[k]:ptr[k + 1]]``, which has the smallest integer type that fits.
    ptr: Ints
    variables: NDArray[np.integer]
    #: For each change, whether it has an entry in ``lo`` and ``hi``. If not, both its bounds are zero.
    listed: Flags
    lo: Floats
    hi: Floats

    @classmethod
    def of(cls, nodes: list[Node]) -> "PackedNodes":
        """Pack detached nodes."""
        variables, lo, hi = map(np.concatenate, zip(BoundChanges.none(), *(node.change for node in nodes)))
        ptr = pointers(len(node.change.lo) for node in nodes)
        listed = (lo != 0) | (hi != 0)
        variables = variables.astype(np.min_scalar_type(variables.max(initial=0)))
        return cls(list(map(_label, nodes)), ptr, variables, listed, lo[listed], hi[listed])

    def nodes(self) -> list[Node]:
        """Unpack the nodes. They have no number until a tree attaches them."""
        ptr = self.ptr.tolist()
        variables = self.variables.astype(np.int64)
        lo, hi = np.zeros((2, len(variables)))
        lo[self.listed] = self.lo
        hi[self.listed] = self.hi
        # Copies, since a view would keep the arrays of all the nodes in memory for one node.
        changes = (BoundChanges(variables[a:b].copy(), lo[a:b].copy(), hi[a:b].copy()) for a, b in zip(ptr, ptr[1:]))
        return list(map(_node, self.labels, changes))
