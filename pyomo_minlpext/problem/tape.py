"""Rows and expressions as flat arrays, which the kernels interpret."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats, Ints, entries, frequent
from pyomo_minlpext.problem.graph import Form, Graph, Node
from pyomo_minlpext.problem.operators import SUM
from pyomo_minlpext.problem.problem import Box, Row


def ints(values: Iterable[int]) -> Ints:
    """The values as an array of the integer type that kernels take."""
    return np.fromiter(values, dtype=np.int64)


def floats(values: Iterable[float]) -> Floats:
    """The values as an array of the floating-point type that kernels take."""
    return np.fromiter(values, dtype=np.float64)


def pointers(lengths: Iterable[int]) -> Ints:
    """The pointer array for consecutive segments of these lengths: segment ``k`` is ``ptr[k]:ptr[k + 1]``."""
    return np.cumsum(ints(chain([0], lengths)))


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
        return cls(
            pointers(len(row.terms) for row in rows),
            ints(chain.from_iterable(row.terms for row in rows)),
            floats(chain.from_iterable(row.terms.values() for row in rows)),
            floats(row.lo for row in rows),
            floats(row.hi for row in rows),
        )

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


@frequent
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
        var_ptr, node_ptr, width = [0], [0], 1
        var: list[int] = []
        arg: list[int] = []
        nodes: list[Node] = []
        for form in forms:
            order = graph.below(form.terms)
            function_nodes = [graph.nodes[~ref] for ref in order]
            function_nodes.append(Node(SUM, tuple(form.terms), tuple(form.terms.values()), form.const))
            refs = [ref for node in function_nodes for ref in node.args]
            variables = sorted({ref for ref in refs if ref >= 0})
            slot = {ref: k for k, ref in enumerate(variables + order)}
            arg += [slot[ref] for ref in refs]
            var += variables
            nodes += function_nodes
            var_ptr.append(len(var))
            node_ptr.append(len(nodes))
            width = max(width, len(slot) + 1)
        return cls(
            ints(var_ptr),
            ints(var),
            ints(node_ptr),
            ints(node.op for node in nodes),
            floats(node.param for node in nodes),
            pointers(len(node.args) for node in nodes),
            ints(arg),
            floats(chain.from_iterable(node.coefs or (1.0,) * len(node.args) for node in nodes)),
            width,
        )

    def function_of_entries(self) -> Ints:
        """The function that each entry of ``var`` belongs to."""
        return np.repeat(np.arange(len(self.var_ptr) - 1), np.diff(self.var_ptr))
