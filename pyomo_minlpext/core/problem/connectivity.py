"""The connected components of an undirected graph, by union-find. On small graphs SciPy's overhead would dominate."""

import numpy as np

from pyomo_minlpext.core.compiled import Ints, inner, kernel


@inner
def _root(parent: Ints, vertex: int) -> int:
    """The root of a vertex's tree. The path to it is halved on the way."""
    for _ in range(len(parent)):
        if parent[vertex] == vertex:
            break
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex


@kernel
def _label(tails: Ints, heads: Ints, parent: Ints) -> None:
    """Join the trees along the edges, always below the smaller root, and replace each parent by its tree's number."""
    for k in range(len(tails)):
        a, b = _root(parent, tails[k]), _root(parent, heads[k])
        parent[max(a, b)] = min(a, b)
    count = 0
    for vertex in range(len(parent)):
        is_root = parent[vertex] == vertex
        parent[vertex] = count if is_root else parent[parent[vertex]]
        count += is_root


def component_labels(tails: Ints, heads: Ints, vertices: int) -> Ints:
    """The number of each vertex's component, from 0 in the order of their first vertices."""
    labels = np.arange(vertices, dtype=np.int64)
    _label(np.ascontiguousarray(tails), np.ascontiguousarray(heads), labels)
    return labels
