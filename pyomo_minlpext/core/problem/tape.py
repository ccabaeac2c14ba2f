"""Rows and expressions as flat arrays, which the kernels interpret."""

from collections.abc import Iterable, Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints, allocating_kernel, entries, kernel
from pyomo_minlpext.core.problem.graph import Form, Graph, NodeArrays
from pyomo_minlpext.core.problem.operators import SUM
from pyomo_minlpext.core.problem.problem import Box, Row


def ints(values: Iterable[int]) -> Ints:
    """The values as an array of the integer type that kernels take."""
    return np.fromiter(values, dtype=np.int64)


def floats(values: Iterable[float]) -> Floats:
    """The values as an array of the floating-point type that kernels take."""
    return np.fromiter(values, dtype=np.float64)


def pointers(lengths: Iterable[int]) -> Ints:
    """The pointer array for consecutive segments of these lengths: segment ``k`` is ``ptr[k]:ptr[k + 1]``."""
    return np.cumsum(ints(chain([0], lengths)))


def grown(array: np.ndarray, size: int) -> np.ndarray:
    """A copy of an array with at least this size. The new entries are zero."""
    larger = np.zeros(max(size, len(array)), array.dtype)
    larger[: len(array)] = array
    return larger


def _compressed(terms: list[dict[int, float]]) -> tuple[Ints, Ints, Floats]:
    """The pointers, refs and coefficients of some sums."""
    return (
        pointers(map(len, terms)),
        ints(chain.from_iterable(terms)),
        floats(chain.from_iterable(map(dict.values, terms))),
    )


class Matrix(NamedTuple):
    """Linear rows ``lo <= a·x <= hi``, in compressed sparse row format.

    Row ``r`` has the entries ``ptr[r]:ptr[r + 1]``, with their variables in ``idx`` and their coefficients in ``val``.
    """

    ptr: Ints
    idx: Ints
    val: Floats
    lo: Floats
    hi: Floats

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Matrix":
        """The matrix of linear rows. Their indicators are ignored."""
        sides = floats(map(attrgetter("lo"), rows)), floats(map(attrgetter("hi"), rows))
        return cls(*_compressed(list(map(attrgetter("terms"), rows))), *sides)

    @classmethod
    def stacked(cls, parts: Sequence["Matrix"]) -> "Matrix":
        """The rows of several matrices, one matrix after the other."""
        ptr = np.cumsum(np.concatenate([[0], *(np.diff(part.ptr) for part in parts)]))
        return cls(ptr, *(np.concatenate(arrays) for arrays in list(zip(*parts))[1:]))

    def take(self, rows: Ints) -> "Matrix":
        """A new matrix of the rows with these indices, in that order."""
        count, size = len(rows), sum((self.ptr[1:][rows] - self.ptr[rows]).tolist())
        ptr, idx = np.zeros(count + 1, np.int64), np.empty(size, np.int64)
        taken = Matrix(ptr, idx, np.empty(size), np.empty(count), np.empty(count))
        copy_rows(self, np.ascontiguousarray(rows, np.int64), taken, 0)
        return taken

    def rows(self, source: object) -> list[Row]:
        """The rows as ``Row`` objects, all with the given ``source``."""
        ptr, idx, val = self.ptr.tolist(), self.idx.tolist(), self.val.tolist()
        row_data = zip(ptr, ptr[1:], self.lo.tolist(), self.hi.tolist())
        return [Row(dict(zip(idx[a:b], val[a:b])), lo, hi, source=source) for a, b, lo, hi in row_data]

    def form(self, row: int) -> Form:
        """The terms of one row as a form, without its sides."""
        span = slice(self.ptr[row], self.ptr[row + 1])
        return Form(dict(zip(self.idx[span].tolist(), self.val[span].tolist())))

    def row_of_entries(self) -> Ints:
        """The row that each entry of ``idx`` and ``val`` belongs to."""
        return np.repeat(np.arange(len(self.lo)), np.diff(self.ptr))

    def row_sums(self, entries: Floats | Flags) -> Floats:
        """For each row, the sum of its part of ``entries``, an array aligned with ``val``."""
        return np.bincount(self.row_of_entries(), entries, len(self.lo)).astype(np.float64)

    def activity(self, box: Box) -> tuple[Floats, Floats]:
        """The minimum and the maximum activity of each row over the box."""
        low, high = self.val * box.lb[self.idx], self.val * box.ub[self.idx]
        return self.row_sums(np.minimum(low, high)), self.row_sums(np.maximum(low, high))


@kernel
def copy_rows(source: Matrix, rows: Ints, target: Matrix, first: int) -> None:
    """Copy the rows of ``source`` with the indices ``rows`` into ``target``, from its row ``first`` on.

    The target's arrays must be long enough, and ``target.ptr[first]`` must be set.
    """
    end = target.ptr[first]
    for k in range(len(rows)):
        r, position = rows[k], first + k
        for e in entries(source.ptr, r):
            target.idx[end], target.val[end] = source.idx[e], source.val[e]
            end += 1
        target.ptr[position + 1], target.lo[position], target.hi[position] = end, source.lo[r], source.hi[r]


class Tape(NamedTuple):
    """Nonlinear functions as lists of operations, which the kernels evaluate and differentiate.

    Each function numbers its values locally, as *slots*, so that work on it touches only a small array. Its variables
    take the first slots and its nodes the rest, in the order of evaluation. The last slot is the function's value. For
    function ``f`` and node ``n``, the fields hold:

    - ``var[var_ptr[f]:var_ptr[f + 1]]``: the function's variables, in increasing order.
    - ``node_ptr[f]:node_ptr[f + 1]``: the function's nodes, of which the last is always a sum.
    - ``op[n]`` and ``param[n]``: the node's operator, and the constant of a sum or the exponent of a power.
    - ``arg[arg_ptr[n]:arg_ptr[n + 1]]``: the slots of the node's arguments. ``coef`` is aligned with ``arg``, and holds
      the coefficients of a sum, or else ones.
    - ``width``: the greatest number of slots of any function.
    """

    var_ptr: Ints
    var: Ints
    node_ptr: Ints
    op: Ints
    param: Floats
    arg_ptr: Ints
    arg: Ints
    coef: Floats
    width: int

    @classmethod
    def of(cls, graph: Graph, forms: Iterable[Form]) -> "Tape":
        """The tape with one function for each form."""
        forms = list(forms)
        constants = floats(map(attrgetter("const"), forms))
        return cls._of_sums(graph, Matrix(*_compressed(list(map(attrgetter("terms"), forms))), constants, constants))

    @classmethod
    def of_rows(cls, graph: Graph, rows: Sequence[Row]) -> "Tape":
        """The tape with one function for the terms of each row."""
        return cls._of_sums(
            graph, Matrix(*_compressed(list(map(attrgetter("terms"), rows))), *np.zeros((2, len(rows))))
        )

    @classmethod
    def _of_sums(cls, graph: Graph, sums: Matrix) -> "Tape":
        nodes = graph.arrays()
        function, refs = _reachable(nodes.ptr, nodes.args, sums.ptr, sums.idx)
        # Within each function, the variables rise and then the nodes follow in the order of evaluation.
        refs = refs[np.lexsort((np.abs(refs), refs < 0, function))]
        is_first = np.ones(len(refs), bool)
        is_first[1:] = (refs[1:] != refs[:-1]) | (function[1:] != function[:-1])
        function, refs = function[is_first], refs[is_first]
        return cls(*_lay_out(nodes, sums, np.searchsorted(function, np.arange(len(sums.ptr))), refs))

    def function_of_entries(self) -> Ints:
        """The function that each entry of ``var`` belongs to."""
        return np.repeat(np.arange(len(self.var_ptr) - 1), np.diff(self.var_ptr))


@allocating_kernel
def _reachable(ptr: Ints, args: Ints, sum_ptr: Ints, sum_args: Ints) -> tuple[Ints, Ints]:
    """List the variables and nodes of each of some sums, by function. Return the function and the ref of each.

    A variable may be listed several times.
    ``ptr`` and ``args`` hold the arguments of the graph's nodes, and ``sum_ptr`` and ``sum_args`` those of the sums.
    """
    seen_by, stack = np.zeros(len(ptr), np.int64), np.empty(len(ptr), np.int64)
    function = refs = np.empty(0, np.int64)
    for is_writing in range(2):  # the first pass only counts
        count = 0
        for f in range(len(sum_ptr) - 1):
            mark, top, arguments = 2 * f + is_writing + 1, 0, sum_args[sum_ptr[f] : sum_ptr[f + 1]]
            for _ in range(len(ptr)):  # the sum itself, and each node at most once
                for ref in arguments:
                    if ref >= 0 or seen_by[~ref] != mark:
                        if is_writing:
                            function[count], refs[count] = f, ref
                        if ref < 0:
                            seen_by[~ref], stack[top], top = mark, ref, top + 1
                        count += 1
                if not top:
                    break
                top -= 1
                arguments = args[ptr[~stack[top]] : ptr[~stack[top] + 1]]
        if not is_writing:
            function, refs = np.empty(count, np.int64), np.empty(count, np.int64)
    return function, refs


@allocating_kernel
def _lay_out(
    nodes: NodeArrays, sums: Matrix, ref_ptr: Ints, refs: Ints
) -> tuple[Ints, Ints, Ints, Ints, Floats, Ints, Ints, Floats, int]:
    """Return the fields of the tape for some sums of refs, whose constants are ``sums.lo``.

    ``refs[ref_ptr[f]:ref_ptr[f + 1]]`` are the refs that function f depends on, in the order of their slots.
    """
    functions, variables, entries, size = len(sums.lo), 0, len(sums.idx), 0
    for ref in refs:
        variables, size = variables + (ref >= 0), max(size, ref + 1)
        entries += 0 if ref >= 0 else nodes.ptr[~ref + 1] - nodes.ptr[~ref]
    count, slot = len(refs) - variables + functions, np.empty(size + len(nodes.ptr), np.int64)
    var_ptr, var, node_ptr = (
        np.zeros(functions + 1, np.int64),
        np.empty(variables, np.int64),
        np.zeros(functions + 1, np.int64),
    )
    op, param, arg_ptr = np.empty(count, np.int64), np.empty(count), np.zeros(count + 1, np.int64)
    arg, coef, width = np.empty(entries, np.int64), np.empty(entries), 1
    v = n = a = 0
    for f in range(functions):
        for k in range(ref_ptr[f], ref_ptr[f + 1]):
            ref = refs[k]
            slot[ref] = k - ref_ptr[f]
            if ref >= 0:
                var[v], v = ref, v + 1
                continue
            for e in range(nodes.ptr[~ref], nodes.ptr[~ref + 1]):
                arg[a], coef[a], a = slot[nodes.args[e]], nodes.coefs[e], a + 1
            op[n], param[n], arg_ptr[n + 1], n = nodes.op[~ref], nodes.param[~ref], a, n + 1
        for e in range(sums.ptr[f], sums.ptr[f + 1]):
            arg[a], coef[a], a = slot[sums.idx[e]], sums.val[e], a + 1
        op[n], param[n], arg_ptr[n + 1], n = SUM, sums.lo[f], a, n + 1
        var_ptr[f + 1], node_ptr[f + 1], width = v, n, max(width, ref_ptr[f + 1] - ref_ptr[f] + 1)
    return var_ptr, var, node_ptr, op, param, arg_ptr, arg, coef, width
