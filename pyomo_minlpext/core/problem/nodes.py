"""The nodes of the expression graph, in arrays that grow in place and that kernels read directly.

A *ref* refers to an expression: it is a variable's index, or the negative number ``~k`` for node ``k``. A node is made
after its arguments, so decreasing refs list nodes in an order in which they can be evaluated.
"""

import threading
from bisect import bisect_left
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, allocating_kernel, brief_kernel, inner
from pyomo_minlpext.core.compiled.annotations import item_type
from pyomo_minlpext.core.problem.operators import ANY, POW, ROOT_OR_POLE, SUM

#: In place of the sole variable of an expression that has none, or more than one.
NO_VARIABLE, SEVERAL = -1, -2
#: A key of ``reachable`` has its function from this bit on, and the first bit below is set for a node.
FUNCTION_BIT, IS_NODE = 34, 1 << 33
#: The most nodes that are also kept as tuples, for the passes that are written in Python.
_MAX_TUPLES = 50_000
#: The number of nodes that a new graph has room for.
_FIRST_ROOM = 512


class Node(NamedTuple):
    """The operator ``op`` applied to the refs ``args``.

    Only a sum has ``coefs``, one for each argument. ``param`` is the constant of a sum, or the ``p`` of a univariate
    operator.
    """

    op: int
    args: tuple[int, ...]
    coefs: tuple[float, ...] = ()
    param: float = 0.0


class NodeArrays(NamedTuple):
    """The nodes as arrays, with room for more. Node k has the arguments ``args[ptr[k]:ptr[k + 1]]``."""

    op: Ints
    param: Floats
    ptr: Ints
    #: The number of edges on the longest path from the node down to a variable.
    height: Ints
    #: The operators of the node's whole expression, as a set of bits.
    operators: Ints
    #: The only variable of that expression, or else NO_VARIABLE or SEVERAL.
    variable: Ints
    #: The node's hash, and a hash table of the refs with linear probing. Its size is a power of two.
    key: Ints
    table: Ints
    args: Ints
    #: The coefficients of a sum's arguments, and ones for any other node.
    coefs: Floats


_NO_NODES = NodeArrays._make(np.zeros(0, item_type(hint)) for hint in NodeArrays.__annotations__.values())


class Nodes:
    """A set of nodes, each stored once. Nodes are added, but never changed or removed."""

    def __init__(self) -> None:
        #: The number of nodes, and the operators of them all as a set of bits.
        self.size = self.all_operators = 0
        self._tuples: dict[int, Node] = {}
        self._lock = threading.RLock()
        self._allocate(_NO_NODES, _FIRST_ROOM, 4 * _FIRST_ROOM)

    def __getstate__(self) -> tuple[int, int, NodeArrays]:
        return self.size, self.all_operators, self.arrays

    def __setstate__(self, state: tuple[int, int, NodeArrays]) -> None:
        Nodes.__init__(self)
        self.size, self.all_operators, arrays = state
        self._allocate(arrays, len(arrays.op), len(arrays.args))

    def _allocate(self, old: NodeArrays, nodes: int, entries: int) -> None:
        """Move the nodes to new arrays, with room for so many nodes and arguments."""
        nodes, entries = (1 << (count - 1).bit_length() for count in (nodes, entries))
        sizes = {"table": 2 * nodes, "args": entries, "coefs": entries}
        arrays = NodeArrays._make(np.zeros(sizes.get(name, nodes), old[i].dtype) for i, name in enumerate(old._fields))
        if self.size:
            for name in ("op", "param", "ptr", "key", "args", "coefs"):
                used = getattr(old, name)[: old.ptr[self.size] if name in sizes else self.size + 1]
                getattr(arrays, name)[: len(used)] = used
            _enter(arrays, 0, self.size)
        # Python reads and writes single numbers much faster through a memoryview.
        cells: Any = NodeArrays._make(array.data for array in arrays)
        self.arrays, self._cells = arrays, cells

    def __getitem__(self, ref: int) -> Node:
        return self._tuples.get(ref) or self._read(ref)

    def _read(self, ref: int) -> Node:
        cells, k = self._cells, ~ref
        op, first, last = cells.op[k], cells.ptr[k], cells.ptr[k + 1]
        coefs = tuple(cells.coefs[first:last].tolist()) if op == SUM else ()
        if len(self._tuples) > _MAX_TUPLES:
            self._tuples.clear()
        node = self._tuples[ref] = Node(op, tuple(cells.args[first:last].tolist()), coefs, cells.param[k])
        return node

    def intern(self, op: int, args: tuple[int, ...], coefs: tuple[float, ...] = (), param: float = 0.0) -> int:
        """The ref of the node with these fields, which is added unless there is an equal one."""
        with self._lock:
            cells, k = self._cells, self.size
            first = cells.ptr[k]
            if k + 2 > len(cells.op) or first + len(args) > len(cells.args):
                self._allocate(self.arrays, max(k + 2, len(cells.op)), max(first + len(args), len(cells.args)))
                cells = self._cells
            for e, arg in enumerate(args):
                cells.args[first + e] = arg
                cells.coefs[first + e] = coefs[e] if coefs else 1.0
            cells.op[k] = op
            cells.param[k] = param
            cells.ptr[k + 1] = first + len(args)
            cells.key[k] = hash((op, args, coefs, param))
            if (ref := _enter(self.arrays, k, k + 1)) == ~k:
                self.all_operators |= cells.operators[k]
                self.size = k + 1
            return ref

    def op(self, ref: int) -> int | None:
        """The operator of a node, or None for a variable."""
        return None if ref >= 0 else self._cells.op[~ref]

    def height(self, ref: int) -> int:
        """The number of edges on the longest path from a node down to a variable."""
        return self._cells.height[~ref]

    def is_affine(self, ref: int) -> bool:
        """Whether the ref is a variable, or a sum of variables and a constant."""
        return ref >= 0 or (self._cells.op[~ref] == SUM and self._cells.height[~ref] == 1)

    def sole_variable(self, ref: int) -> int:
        """The only variable of an expression, or else NO_VARIABLE or SEVERAL."""
        return ref if ref >= 0 else self._cells.variable[~ref]

    def containing(self, refs: Iterable[int], operators: int) -> list[int]:
        """Those of the expressions ``refs`` that have one of a set of operators, at any depth."""
        within = self._cells.operators
        return [ref for ref in refs if ref < 0 and within[~ref] & operators] if self.all_operators & operators else []

    def below(self, refs: Iterable[int], known: Container[int] = ()) -> list[int]:
        """The nodes of the expressions ``refs``, their own included, with each node after its arguments.

        The search neither lists nor enters the nodes in ``known``.
        """
        found = self._reach([ref for ref in refs if ref < 0], known, ANY)
        return found[: bisect_left(found, 0)][::-1]

    def find(self, refs: Iterable[int], operators: int) -> list[int]:
        """Those nodes ``below`` some refs whose own operator is in a set. Only what leads to one is searched."""
        if not (refs := self.containing(refs, operators)):
            return []
        op, param, found = self._cells.op, self._cells.param, self._reach(refs, (), operators)
        return [ref for ref in reversed(found) if ref < 0 and _own_operator(op[~ref], param[~ref]) & operators]

    def variables(self, refs: Iterable[int]) -> list[int]:
        """The variables that occur in the expressions ``refs``, in increasing order."""
        sole = self._cells.variable
        found = self._reach([sole[~ref] if ref < 0 and sole[~ref] >= 0 else ref for ref in refs], (), ANY)
        return found[bisect_left(found, 0) :]

    def _reach(self, stack: list[int], known: Container[int], having: int) -> list[int]:
        """The refs in a list, which is used up, and those below them, in increasing order.

        A node counts only if its expression has one of the operators ``having``.
        """
        found: set[int] = set()
        operators = self._cells.operators
        # The kernel has to clear a mark for each node of the graph, which only a longer search is worth.
        limit = 40 + self.size // 1000
        while stack:
            if not known and len(stack) + len(found) > limit:
                refs = np.array([*stack, *found], np.int64)
                keys = np.sort(reachable(self.arrays, self.size, np.array([0, len(refs)]), refs, having))
                keys = keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]
                first_node = keys.searchsorted(IS_NODE)
                return (~(keys[first_node:] - IS_NODE))[::-1].tolist() + keys[:first_node].tolist()
            ref = stack.pop()
            if ref >= 0:
                found.add(ref)
            elif ref not in found and ref not in known and operators[~ref] & having:
                found.add(ref)
                stack += self[ref].args
        return sorted(found)


def _own_operator(op: int, param: float) -> int:
    """The operator of a node as a set."""
    return (1 << op) | (ROOT_OR_POLE if op == POW and (param < 0.0 or param % 1.0 != 0.0) else 0)


_compiled_own_operator = inner(_own_operator)


@brief_kernel
def _enter(nodes: NodeArrays, first: int, last: int) -> int:
    """Describe a range of nodes, and put them into the table. Return the ref of the last, or of an equal one."""
    ref = 0
    for k in range(first, last):
        op, param, start, count = nodes.op[k], nodes.param[k], nodes.ptr[k], nodes.ptr[k + 1] - nodes.ptr[k]
        height, variable = 1, NO_VARIABLE
        operators = _compiled_own_operator(op, param)
        for arg in nodes.args[start : start + count]:
            other = arg if arg >= 0 else nodes.variable[~arg]
            if other != variable and other != NO_VARIABLE:
                variable = other if variable == NO_VARIABLE else SEVERAL
            if arg < 0:
                height = max(height, nodes.height[~arg] + 1)
                operators |= nodes.operators[~arg]
        nodes.height[k], nodes.operators[k], nodes.variable[k] = height, operators, variable
        for step in range(len(nodes.table)):
            slot = ((nodes.key[k] >> 8) + step) & (len(nodes.table) - 1)
            if nodes.table[slot] == 0:
                nodes.table[slot] = ~k
            ref = nodes.table[slot]
            at = nodes.ptr[~ref]
            is_equal = nodes.key[~ref] == nodes.key[k] and nodes.op[~ref] == op and nodes.param[~ref] == param
            is_equal &= nodes.ptr[~ref + 1] - at == count
            for e in range(count if is_equal else 0):
                is_equal &= nodes.args[at + e] == nodes.args[start + e]
                is_equal &= nodes.coefs[at + e] == nodes.coefs[start + e]
            if is_equal or ref == ~k:
                break
    return ref


@allocating_kernel
def reachable(nodes: NodeArrays, size: int, ptr: Ints, refs: Ints, having: int) -> Ints:
    """The variables and nodes of some functions, of which the f-th consists of ``refs[ptr[f]:ptr[f + 1]]``.

    Each is given as a key. Sorted, these list function after function: its variables in increasing order, some of them
    repeated, and then its nodes in the order of evaluation. Only those of the ``size`` nodes count whose expression has
    one of the operators ``having``.
    """
    seen_by, stack, keys = np.zeros(size, np.int64), np.empty(size, np.int64), np.empty(0, np.int64)
    for is_writing in range(2):  # the first pass only counts
        count = 0
        for f in range(len(ptr) - 1):
            mark, top, arguments = 2 * f + is_writing + 1, 0, refs[ptr[f] : ptr[f + 1]]
            for _ in range(size + 1):  # the function itself, and each node at most once
                for ref in arguments:
                    if ref >= 0 or (seen_by[~ref] != mark and nodes.operators[~ref] & having != 0):
                        if is_writing:
                            keys[count] = (f << FUNCTION_BIT) + (ref if ref >= 0 else IS_NODE + ~ref)
                        if ref < 0:
                            seen_by[~ref], stack[top] = mark, ~ref
                            top += 1
                        count += 1
                if not top:
                    break
                top -= 1
                arguments = nodes.args[nodes.ptr[stack[top]] : nodes.ptr[stack[top] + 1]]
        if not is_writing:
            keys = np.empty(count, np.int64)
    return keys
