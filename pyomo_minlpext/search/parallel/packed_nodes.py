"""Nodes without their ancestors, which are pickled as a few flat arrays."""

from typing import Any

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.tape import pointers
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.search.tree.nodes import Node


class NodeBatch(list[Node]):
    """Detached nodes on their way to or from a worker."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Join the nodes' changes. Most fix a variable to zero, so only the bounds of the others are listed."""
        variables, lo, hi = map(np.concatenate, zip(BoundChanges.none(), *(node.change for node in self)))
        variables = variables.astype(np.min_scalar_type(variables.max(initial=0)))
        is_listed = (lo != 0) | (hi != 0)
        ptr = pointers(len(node.change.lo) for node in self)
        return _unpack, ([node[1:] for node in self], ptr, variables, is_listed, lo[is_listed], hi[is_listed])


def _unpack(fields: list[Any], ptr: Ints, variables: Ints, is_listed: Flags, lo: Floats, hi: Floats) -> NodeBatch:
    """The nodes with these ``fields`` besides their changes."""
    joined = BoundChanges(variables.astype(np.int64), *np.zeros((2, len(variables))))
    joined.lo[is_listed] = lo
    joined.hi[is_listed] = hi
    # Copies, since a view would keep the arrays of all the nodes in memory for one node.
    changes = (BoundChanges._make(array[a:b].copy() for array in joined) for a, b in zip(ptr, ptr[1:]))
    return NodeBatch(Node(change, *others) for change, others in zip(changes, fields))
