"""Rows and expressions as flat arrays, which the kernels interpret."""

from collections.abc import Iterable, Sequence
from itertools import accumulate, chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints, allocating_kernel, entries, inner, kernel
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.nodes import FUNCTION_BIT, IS_NODE, NodeArrays, reachable
from pyomo_minlpext.core.problem.operators import ANY, SUM
from pyomo_minlpext.core.problem.problem import Box, Row


def ints(values: Iterable[int]) -> Ints:
    """The values as an array of the integer type that kernels take."""
    return np.fromiter(values, dtype=np.int64)


def floats(values: Iterable[float]) -> Floats:
    """The values as an array of the floating-point type that kernels take."""
    return np.fromiter(values, dtype=np.float64)


def pointers(lengths: Iterable[int]) -> Ints:
    """The pointer array for consecutive segments of these lengths: segment ``k`` is ``ptr[k]:ptr[k + 1]``."""
    return ints(accumulate(lengths, initial=0))


def grown(array: np.ndarray, size: int) -> np.ndarray:
    """A copy of an array with at least this size. The new entries are zero."""
    larger = np.zeros(max(size, len(array)), array.dtype)
    larger[: len(array)] = array
    return larger


def spans(starts: Ints, lengths: Ints) -> Ints:
    """The ranges with these starts and lengths, one after the other."""
    return (starts + lengths - lengths.cumsum()).repeat(lengths) + np.arange(lengths.sum())


def grouped(keys: Ints, count: int) -> tuple[Ints, Ints]:
    """Sort by keys below ``count``. Return pointers and an order: key ``k`` is at ``order[ptr[k]:ptr[k + 1]]``."""
    ptr = np.zeros(count + 2, np.int64)
    order = np.empty(len(keys), np.int64)
    _counting_sort(keys, ptr, order)
    return ptr[:-1], order


@kernel
def _counting_sort(keys: Ints, ptr: Ints, order: Ints) -> None:
    for key in keys:
        ptr[key + 2] += 1
    for k in range(2, len(ptr)):
        ptr[k] += ptr[k - 1]
    for position in range(len(keys)):
        order[ptr[keys[position] + 1]] = position
        ptr[keys[position] + 1] += 1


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
        ptr = np.concatenate([[0], *(part.ptr[1:] - part.ptr[:-1] for part in parts)]).cumsum()
        return cls(ptr, *map(np.concatenate, list(zip(*parts))[1:]))

    def take(self, rows: Ints) -> "Matrix":
        """A new matrix of the rows with these indices, in that order."""
        count, size = len(rows), (self.ptr[1:][rows] - self.ptr[rows]).sum()
        ptr, idx = np.zeros(count + 1, np.int64), np.empty(size, np.int64)
        taken = Matrix(ptr, idx, np.empty(size), np.empty(count), np.empty(count))
        copy_rows(self, np.ascontiguousarray(rows, np.int64), taken, 0)
        return taken

    def with_entries(self, is_kept: Flags) -> "Matrix":
        """The same rows with only the flagged entries."""
        kept = is_kept.nonzero()[0]
        return Matrix(kept.searchsorted(self.ptr), self.idx[kept], self.val[kept], self.lo, self.hi)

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
        return np.arange(len(self.lo)).repeat(self.ptr[1:] - self.ptr[:-1])

    def row_sums(self, entries: Floats | Flags) -> Floats:
        """For each row, the sum of its part of ``entries``, an array aligned with ``val``."""
        return np.bincount(self.row_of_entries(), entries, len(self.lo)).astype(np.float64)

    def activity(self, box: Box) -> tuple[Floats, Floats]:
        """The minimum and the maximum activity of each row over the box."""
        low, high = self.val * box.lb[self.idx], self.val * box.ub[self.idx]
        return self.row_sums(np.minimum(low, high)), self.row_sums(np.maximum(low, high))


@inner
def row_activity(rows: Matrix, r: int, x: Floats) -> float:
    """The value of a row's terms at a point."""
    total = 0.0
    for e in entries(rows.ptr, r):
        total += rows.val[e] * x[np.uint64(rows.idx[e])]
    return total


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
        return cls.of_sums(graph, *_compressed(list(map(attrgetter("terms"), forms))), constants)

    @classmethod
    def of_rows(cls, graph: Graph, rows: Sequence[Row]) -> "Tape":
        """The tape with one function for the terms of each row."""
        return cls.of_sums(graph, *_compressed(list(map(attrgetter("terms"), rows))), np.zeros(len(rows)))

    @classmethod
    def of_sums(cls, graph: Graph, ptr: Ints, refs: Ints, coefs: Floats, constants: Floats) -> "Tape":
        """The tape with one function for each weighted sum of refs, given in compressed sparse row format."""
        size, nodes = graph.size, graph.arrays
        keys = reachable(nodes, size, ptr, refs, ANY)
        keys.sort()
        return cls(*_lay_out(nodes, size, Matrix(ptr, refs, coefs, constants, constants), keys))

    def plus(self, constants: Floats) -> "Tape":
        """The tape with a constant added to each function."""
        param = self.param.copy()
        param[self.node_ptr[1:] - 1] += constants
        return self._replace(param=param)

    def function_of_entries(self) -> Ints:
        """The function that each entry of ``var`` belongs to."""
        return np.arange(len(self.var_ptr) - 1).repeat(self.var_ptr[1:] - self.var_ptr[:-1])


@allocating_kernel
def _lay_out(
    nodes: NodeArrays, size: int, sums: Matrix, keys: Ints
) -> tuple[Ints, Ints, Ints, Ints, Floats, Ints, Ints, Floats, int]:
    """Return the fields of the tape for some sums, whose constants are ``sums.lo``, from their sorted ``keys``."""
    functions, v, n, a, columns = len(sums.lo), 0, len(sums.lo), len(sums.idx), 0
    for i in range(len(keys)):
        k = keys[i] & (IS_NODE - 1)
        if keys[i] & IS_NODE:
            n += 1
            a += nodes.ptr[k + 1] - nodes.ptr[k]
        elif i == 0 or keys[i] != keys[i - 1]:
            v += 1
            columns = max(columns, k + 1)
    var_ptr, var = np.zeros(functions + 1, np.int64), np.empty(v, np.int64)
    node_ptr, op, param = np.zeros(functions + 1, np.int64), np.empty(n, np.int64), np.empty(n)
    arg_ptr, arg, coef = np.zeros(n + 1, np.int64), np.empty(a, np.int64), np.empty(a)
    slot = np.empty(columns + size, np.int64)  # by ref
    v = n = a = start = 0
    width = 1
    for f in range(functions):
        for i in range(start, len(keys)):
            if keys[i] >> FUNCTION_BIT != f:
                break
            start += 1
            k, free_slot = keys[i] & (IS_NODE - 1), v - var_ptr[f] + n - node_ptr[f]
            if keys[i] & IS_NODE:
                for e in range(nodes.ptr[k], nodes.ptr[k + 1]):
                    arg[a], coef[a] = slot[nodes.args[e]], nodes.coefs[e]
                    a += 1
                slot[~k], op[n], param[n], arg_ptr[n + 1] = free_slot, nodes.op[k], nodes.param[k], a
                n += 1
            elif i == 0 or keys[i] != keys[i - 1]:
                slot[k], var[v] = free_slot, k
                v += 1
        for e in range(sums.ptr[f], sums.ptr[f + 1]):
            arg[a], coef[a] = slot[sums.idx[e]], sums.val[e]
            a += 1
        op[n], param[n], arg_ptr[n + 1] = SUM, sums.lo[f], a
        n += 1
        var_ptr[f + 1], node_ptr[f + 1] = v, n
        width = max(width, v - var_ptr[f] + n - node_ptr[f])
    return var_ptr, var, node_ptr, op, param, arg_ptr, arg, coef, width
