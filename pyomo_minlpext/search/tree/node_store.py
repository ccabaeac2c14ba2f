"""The nodes of a tree as arrays, and the kernels that decide which comes next.

A node stores its changes to its parent's box, never a copy. The search takes the open node with the best bound, and
plunges from it: it follows children, whose LPs start from their parent's basis, for as long as their bound stays good.
An open node is either in the heap, or on the stack of the current plunge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, allocating_kernel, inner, kernel
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges, intersect
from pyomo_minlpext.search.branching.choices import MAX_ALTERNATIVES

#: Stands for no node, and for no pseudocost key.
NO_NODE = NO_KEY = -1
#: Where a plunge starts: at the least bound; at the heap's last node, whose bound tends to be high and whose subtree
#: small; or at the deepest node, which takes linear time to find. The last two go depth first throughout.
BEST, LATE, DEEPEST = range(3)
#: A plunge goes on while its bound lies in this share of the gap.
_PLUNGE = 0.75


class NodeRecord:
    """A node. From ``depth`` on, its fields are those of ``Node``."""

    parent: int
    #: Its bound changes are those from ``first`` up to ``last``. Until it is solved they are only its branching's.
    first: int
    last: int
    #: The saved basis at which its LP ended, or else that of the nearest ancestor that has one.
    basis: int
    depth: int
    bound: float
    #: The pseudocost of the branching that made it, until that is updated, and how far the branching moved the point.
    key: int
    direction: int
    distance: float
    #: The LP value from which the gain of that branching is counted.
    lp_bound: float
    #: Identifies the node as the owner of its local cuts. The root has 0.
    number: int
    #: How many LPs in a row have failed on the way here.
    failures: int
    #: Whether the debug solution satisfies all the branchings that lead here.
    holds_debug_solution: bool
    #: The first of a ``NodeBounder``'s relaxations that is still worth trying in this subtree.
    first_candidate: int


class StoreState:
    """The sizes of a store's parts, and its current plunge."""

    nodes: int
    changes: int
    heaped: int
    stacked: int
    next_number: int
    #: The node that is being solved, the number of nodes on its path, and the one at which the plunge started.
    current: int
    path_length: int
    start: int
    #: BEST, LATE or DEEPEST.
    order: int
    #: How many nodes of a new plunge go strictly depth first, how many of this one still do, and whether the current
    #: one does. Such a node queues nothing.
    depth_first_nodes: float
    depth_first_left: float
    is_depth_first: bool
    #: The most levels that a plunge goes down otherwise.
    max_plunge_depth: float
    plunges: int


class NodeStore(NamedTuple):
    """The nodes and their bound changes, in the order of their making. The arrays have spare capacity."""

    state: Sequence[StoreState]
    nodes: Sequence[NodeRecord]
    changes: BoundChanges
    #: The open nodes: a binary heap with the least bound first, and among equals the newest; and the plunge's stack.
    heap: Ints
    stack: Ints
    #: For the current node: the numbers of the nodes from the root down to it, the box that it inherits, and its own.
    path: Ints
    inherited_lb: Floats
    inherited_ub: Floats
    lb: Floats
    ub: Floats


@inner
def current_node(store: NodeStore) -> NodeRecord:
    """The node that is being solved."""
    return store.nodes[store.state[0].current]


@inner
def _precedes(nodes: Sequence[NodeRecord], a: int, b: int) -> bool:
    return nodes[a].bound < nodes[b].bound or (nodes[a].bound == nodes[b].bound and a > b)


@inner
def _sift(nodes: Sequence[NodeRecord], heap: Ints, at: int, k: int) -> None:
    """Put node k into the heap's hole at ``at``, and restore the order."""
    for _ in range(len(heap)):
        if not (at and _precedes(nodes, k, heap[(at - 1) // 2])):
            break
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    for _ in range(len(heap)):
        child = 2 * at + 1
        if child >= len(heap):
            break
        child += child + 1 < len(heap) and _precedes(nodes, heap[child + 1], heap[child])
        if not _precedes(nodes, heap[child], k):
            break
        heap[at] = heap[child]
        at = child
    heap[at] = k


@kernel
def push(store: NodeStore, k: int) -> None:
    """Put a node into the heap."""
    store.state[0].heaped = count = store.state[0].heaped + 1
    _sift(store.nodes, store.heap[:count], count - 1, k)


@kernel
def end_plunge(store: NodeStore) -> None:
    """Move the nodes of the stack to the heap."""
    for k in store.stack[: store.state[0].stacked]:
        push(store, k)
    store.state[0].stacked = 0


@kernel
def pop(store: NodeStore, order: int) -> int:
    """Remove and return the heap's first node in the ``order``. The heap must not be empty."""
    heap = store.heap
    last = store.state[0].heaped - 1
    at = last if order == LATE else 0
    for other in range(last + 1 if order == DEEPEST else 0):
        at = other if store.nodes[heap[other]].depth > store.nodes[heap[at]].depth else at
    k = heap[at]
    store.state[0].heaped = last
    if at < last:
        _sift(store.nodes, heap[:last], at, heap[last])
    return k


@kernel
def least_bound(store: NodeStore) -> float:
    """The least bound of the open nodes and the current one, or infinity if there are none."""
    state = store.state[0]
    least = store.nodes[store.heap[0]].bound if state.heaped else INF
    for k in store.stack[: state.stacked]:
        least = min(least, store.nodes[k].bound)
    return least if state.current == NO_NODE else min(least, store.nodes[state.current].bound)


@kernel
def apply_changes(store: NodeStore, k: int, lb: Floats, ub: Floats) -> bool:
    """Apply the changes of node k and of its ancestors to a box, and return whether anything is left of it."""
    variables, lo, hi = store.changes
    nonempty = True
    for _ in range(len(store.nodes)):
        if k == NO_NODE or not nonempty:
            break
        node = store.nodes[k]
        nonempty = intersect(lb, ub, variables[node.first : node.last], lo[node.first :], hi[node.first :])
        k = node.parent
    return nonempty


@inner
def _load(store: NodeStore, k: int, global_lb: Floats, global_ub: Floats) -> bool:
    """Write the box that node k inherits, its own, and its path. Return False if its box is empty."""
    for j in range(len(global_lb)):
        store.lb[j], store.ub[j] = global_lb[j], global_ub[j]
    if not apply_changes(store, store.nodes[k].parent, store.lb, store.ub):
        return False
    for j in range(len(global_lb)):
        store.inherited_lb[j], store.inherited_ub[j] = store.lb[j], store.ub[j]
    variables, lo, hi = store.changes
    first, last = store.nodes[k].first, store.nodes[k].last
    if not intersect(store.lb, store.ub, variables[first:last], lo[first:], hi[first:]):
        return False
    # The root has the number 0, and stands above the nodes without a parent too.
    length = 1
    ancestor = k
    for _ in range(len(store.nodes)):
        if ancestor == NO_NODE:
            break
        length += store.nodes[ancestor].number != 0
        ancestor = store.nodes[ancestor].parent
    store.state[0].path_length = length
    store.path[0] = 0
    for at in range(length - 1, 0, -1):
        store.path[at] = store.nodes[k].number
        k = store.nodes[k].parent
    return True


@inner
def _start_plunge(store: NodeStore, cutoff: float) -> bool:
    """Start a plunge, when the last has ended. Return False if no open node is below the cutoff."""
    state = store.state[0]
    if not state.heaped or store.nodes[store.heap[0]].bound >= cutoff:
        return False
    store.stack[0] = state.start = pop(store, state.order)
    state.stacked = 1
    state.plunges += 1
    state.depth_first_left = state.depth_first_nodes if state.order == BEST else INF
    return True


@inner
def _next_of_plunge(store: NodeStore, global_lb: Floats, global_ub: Floats, cutoff: float) -> bool:
    """Make the plunge's next node the current one. Return False if the plunge has ended.

    A node that is too far above the best bound, or too deep below the plunge's start, goes to the heap instead.
    """
    state = store.state[0]
    for _ in range(state.stacked):
        state.stacked -= 1
        state.current = k = store.stack[state.stacked]
        node = store.nodes[k]
        state.is_depth_first = state.depth_first_left > 0
        if node.bound >= cutoff:
            continue
        if k != state.start and not state.is_depth_first:
            lowest = least_bound(store)
            is_deep = node.depth - store.nodes[state.start].depth > state.max_plunge_depth
            if is_deep or node.bound - lowest > _PLUNGE * (cutoff - lowest):
                push(store, k)
                continue
        if _load(store, k, global_lb, global_ub):
            state.depth_first_left -= 1
            return True
    state.current = NO_NODE
    return False


@kernel
def find_node(store: NodeStore, global_lb: Floats, global_ub: Floats, cutoff: float, may_start_plunge: bool) -> bool:
    """Make a node the current one, of this plunge or of a new one. Return False if none was found."""
    state = store.state[0]
    for _ in range(state.stacked + state.heaped + 1):  # each new plunge uses up a node
        if _next_of_plunge(store, global_lb, global_ub, cutoff):
            return True
        if not (may_start_plunge and _start_plunge(store, cutoff)):
            break
    return False


@kernel
def has_room(store: NodeStore) -> bool:
    """Whether the current node could be branched on."""
    state = store.state[0]
    changes = 3 * len(store.lb) + MAX_ALTERNATIVES**2
    return state.nodes + 1 + MAX_ALTERNATIVES <= len(store.nodes) and state.changes + changes <= len(store.changes.lo)


@kernel
def keep_box(store: NodeStore) -> None:
    """Prepare the current node for its children: it keeps all that it has tightened, and its siblings are queued."""
    state = store.state[0]
    variables, lo, hi = store.changes
    node = store.nodes[state.current]
    end = state.changes
    for j in range(len(store.lb)):
        variables[end], lo[end], hi[end] = j, store.lb[j], store.ub[j]
        end += store.lb[j] != store.inherited_lb[j] or store.ub[j] != store.inherited_ub[j]
    node.first = state.changes
    node.last = end
    state.changes = end
    if not state.is_depth_first:
        end_plunge(store)


@kernel
def add_child(
    store: NodeStore, changes: BoundChanges, count: int, key: int, direction: int, distance: float, bound: float
) -> None:
    """Give the current node a child with the first ``count`` of ``changes``. The last child is visited first."""
    state = store.state[0]
    variables, lo, hi = store.changes
    store.nodes[state.nodes] = store.nodes[state.current]  # type: ignore[index]
    child = store.nodes[state.nodes]
    end = state.changes
    for k in range(count):
        variables[end + k], lo[end + k], hi[end + k] = changes.variables[k], changes.lo[k], changes.hi[k]
    child.parent = state.current
    child.first = end
    child.last = end + count
    child.number = state.next_number
    child.depth += 1
    child.bound = max(child.bound, bound)
    child.key = key
    child.direction = direction
    child.distance = distance
    store.stack[state.stacked] = state.nodes
    state.nodes += 1
    state.changes = end + count
    state.stacked += 1
    state.next_number += 1


@allocating_kernel
def collect_garbage(store: NodeStore, target: BoundChanges) -> None:
    """Keep only the open nodes and their ancestors, in their order, and move their changes to ``target``.

    There must be no current node.
    """
    state = store.state[0]
    nodes = store.nodes
    variables, lo, hi = store.changes
    # The last entry is for NO_NODE.
    is_kept = np.zeros(state.nodes + 1, np.bool_)
    renumbered = np.empty(state.nodes + 1, np.int64)
    for queue in (store.heap[: state.heaped], store.stack[: state.stacked]):
        for k in queue:
            is_kept[k] = True
    is_kept[state.start] |= state.stacked > 0
    for k in range(state.nodes - 1, -1, -1):
        is_kept[nodes[k].parent] |= is_kept[k]
    count = 0
    end = 0
    renumbered[NO_NODE] = NO_NODE
    for k in range(state.nodes):
        if is_kept[k]:
            nodes[count], renumbered[k] = nodes[k], count  # type: ignore[index]
            node = nodes[count]
            for e in range(node.first, node.last):
                target.variables[end], target.lo[end], target.hi[end] = variables[e], lo[e], hi[e]
                end += 1
            node.parent = renumbered[node.parent]
            node.first = end - (node.last - node.first)
            node.last = end
            count += 1
    for queue in (store.heap[: state.heaped], store.stack[: state.stacked]):
        for at in range(len(queue)):
            queue[at] = renumbered[queue[at]]
    state.nodes = count
    state.changes = end
    state.start = renumbered[state.start if state.stacked else NO_NODE]
