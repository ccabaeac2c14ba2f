"""A problem as a labelled graph, whose automorphisms are symmetries of the problem (Liberti, "Reformulations in
mathematical programming: automatic symmetry detection and exploitation").
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import Matrix, ints, spans


class LabelledGraph(NamedTuple):
    """A directed graph with a number as the label of each vertex and each edge. Edge e goes from tail to head."""

    vertex_labels: Ints
    tail: Ints
    head: Ints
    edge_labels: Ints

    def has_automorphism(self, image: Ints) -> bool:
        """Whether the permutation that takes each vertex v to ``image[v]`` keeps all the edges and labels."""
        moved = image != np.arange(len(image))
        touched = moved[self.tail] | moved[self.head]
        tail, head, labels = self.tail[touched], self.head[touched], self.edge_labels[touched]
        before, after = np.stack([tail, head, labels]), np.stack([image[tail], image[head], labels])
        same_edges = np.array_equal(before[:, np.lexsort(before)], after[:, np.lexsort(after)])
        return same_edges and np.array_equal(self.vertex_labels[image], self.vertex_labels)


def graph_of(problem: Problem, bounds: Box) -> LabelledGraph:
    """The graph of a problem without atoms. Its first vertices are the variables, and then come nodes and rows.

    Numbers get the same label only if they are equal. A fixed or unused variable has a label of its own.
    """
    table = RowTable.of(problem)
    matrix, indicator, switched, row_of_entries = table.matrix, table.indicator, table.switched, table.row_of_entries
    size = problem.size
    nodes = problem.graph.arrays
    used = ~ints(problem.graph.below(matrix.idx[matrix.idx < 0].tolist()))
    first_row = size + len(used)
    vertex_of = np.zeros(size + problem.graph.size, np.int64)  # a negative ref counts from the end
    vertex_of[:size], vertex_of[~used] = np.arange(size), np.arange(size, first_row)

    sign = _signs(matrix)
    counts = nodes.ptr[used + 1] - nodes.ptr[used]
    edges = spans(nodes.ptr[used], counts)
    arguments, coefs = nodes.args[edges], nodes.coefs[edges]
    owners = np.arange(size, first_row).repeat(counts)
    tail = np.concatenate([first_row + row_of_entries, owners, first_row + switched])
    head = np.concatenate([vertex_of[matrix.idx], vertex_of[arguments], indicator[switched] >> 1])
    # The two values of an indicator take the two numbers that no coefficient has.
    weights = np.concatenate([matrix.val * sign[row_of_entries], coefs, np.where(indicator[switched] & 1, INF, -INF)])

    is_apart = (bounds.lb == bounds.ub) | (np.bincount(head, minlength=size)[:size] == 0)
    of_variables = np.where(is_apart, -3 - np.arange(size), -1 - problem.integer_mask()), *bounds
    of_nodes = nodes.op[used].astype(float), nodes.param[used], np.zeros(len(used))
    kinds = 1000.0 + (np.arange(len(indicator)) == len(problem.rows))
    of_rows = kinds, np.where(sign > 0, matrix.lo, -matrix.hi), np.where(sign > 0, matrix.hi, -matrix.lo)
    features = [np.concatenate(parts) for parts in zip(of_variables, of_nodes, of_rows)]
    return LabelledGraph(_numbered(features), tail, head, _numbered([weights]))


def _signs(matrix: Matrix) -> Floats:
    """The factor 1 or -1 that turns each row with only a lower side into one with only an upper side."""
    return np.where((matrix.hi == INF) & (matrix.lo > -INF), -1.0, 1.0)


def _numbered(features: list[Floats]) -> Ints:
    """A number for each position, which is the same for two of them exactly if all their features are equal."""
    order, is_new = np.lexsort(features), np.zeros(len(features[0]), bool)
    for feature in features:
        is_new[1:] |= feature[order[1:]] != feature[order[:-1]]
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(is_new)
    return numbers
