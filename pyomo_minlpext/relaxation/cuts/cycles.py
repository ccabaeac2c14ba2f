"""Odd-cycle cuts on the graph whose edges are the products of two bounded variables.

With the variables scaled to [0, 1], the edge between u and v has the value d = u + v - 2·u·v. At a corner of the box, d
is 1 if u and v differ and 0 otherwise. Around a cycle an even number of edges have d = 1. So for any subset F of its
edges that has an odd size,

    Σ_F (1 - d) + Σ_rest d >= 1

holds at every corner, and on the whole box because the sum is multilinear. The cut is linear, since each product has a
variable of its own. See Barahona and Mahjoub, "On the cut polytope".
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.connectivity import component_labels
from pyomo_minlpext.core.problem.operators import MUL
from pyomo_minlpext.core.problem.problem import ALWAYS, Box
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.cuts.buffer import CYCLE, CutBuffer, Cuts, finish_cut

#: The inequality above has to be violated by this much.
_MIN_VIOLATION = 0.05
#: The most edges in a cycle.
_MAX_CYCLE_LENGTH = 24
#: The most vertices from which one call searches.
_MAX_STARTS = 100
#: Each of those lies at least this share of its range inside its bounds.
_MIN_DEPTH = 0.01
#: A bound beyond this would give a badly scaled cut.
_MAX_BOUND = 1e4


class OddCycles:
    """The separator of odd-cycle cuts. They are valid on ``box``, which is the global one."""

    def __init__(self, formulation: Formulation, box: Box, seed: int) -> None:
        atoms = (atom for atom in formulation.lifted.atoms if atom.op == MUL and atom.indicator == ALWAYS)
        products = {tuple(sorted((atom.left, atom.right))): atom.result for atom in atoms if not atom.implied}
        products |= {pair: j for pair, j in formulation.conjunctions.items() if len(pair) == 2}
        edges = {pair: j for pair, j in products.items() if pair[0] != pair[1]}
        variables = sorted({j for pair in edges for j in pair})
        vertex = {j: k for k, j in enumerate(variables)}
        self._variables = ints(variables)
        self._endpoints = ints(vertex[j] for pair in edges for j in pair).reshape(-1, 2)
        self._products = ints(edges.values())
        self._edge_index = {(min(i, j), max(i, j)): k for k, (i, j) in enumerate(self._endpoints.tolist())}
        self._box = box
        self._seed = seed
        #: Whether the graph has a cycle. Without one there is nothing to separate.
        self.has_cycle = len(edges) >= 2 and _has_cycle(self._endpoints, len(variables))

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Return violated odd-cycle cuts, found as shortest paths from a random sample of the variables.

        The graph has two copies of each variable. An edge within a copy has the length d. An edge between the copies
        has the length 1 - d, and belongs to F. A path between a variable's two copies thus has an odd F, and is
        violated if it is shorter than 1. The node's ``box`` and ``min_efficacy`` are not used.
        """
        lb, ub = (bounds[self._variables] for bounds in self._box)
        usable = (ub - lb > tol.NARROWEST_CYCLE_RANGE) & (np.maximum(-lb, ub) < _MAX_BOUND)
        lb, width, count = np.where(usable, lb, 0.0), np.where(usable, ub - lb, 1.0), len(lb)
        (i, j), point = self._endpoints.T, x[self._variables]
        area = width[i] * width[j]
        # d = const + coef_i·x[i] + coef_j·x[j] - 2·product / area
        coef_i, coef_j = (width[j] + 2 * lb[j]) / area, (width[i] + 2 * lb[i]) / area
        const = -(lb[i] * width[j] + lb[j] * width[i] + 2 * lb[i] * lb[j]) / area
        value = np.clip(const + coef_i * point[i] + coef_j * point[j] - 2 * x[self._products] / area, 0.0, 1.0)
        kept = usable[i] & usable[j]
        a, b, d = i[kept], j[kept], value[kept]
        tails, heads = np.concatenate([a, a + count, a, a + count]), np.concatenate([b, b + count, b + count, b])
        graph = sparse.csr_matrix(
            (np.concatenate([d, d, 1 - d, 1 - d]) + tol.CYCLE_EDGE_TOLL, (tails, heads)), (2 * count,) * 2
        )
        fractional = np.flatnonzero(usable & (np.abs((point - lb) / width - 0.5) < 0.5 - _MIN_DEPTH))
        starts = self._rng.permutation(fractional)[: min(max_cuts, _MAX_STARTS)]
        if not len(starts):
            return None
        lengths, previous = dijkstra(graph, False, starts, return_predecessors=True, limit=1 - _MIN_VIOLATION)
        cycles = {
            self._odd_cycle(previous[k], start, count)
            for k, start in enumerate(starts.tolist())
            if lengths[k, start + count] < 1
        }
        buffer = CutBuffer.empty(len(cycles) + 1, 3 * _MAX_CYCLE_LENGTH * (len(cycles) + 1))
        for cycle in sorted(cycles - {()}):
            terms: dict[int, float] = {}
            rhs = -1.0
            for k, in_f in cycle:
                sign, columns = 1.0 if in_f else -1.0, (*self._variables[self._endpoints[k]], self._products[k])
                rhs += in_f - sign * const[k] + tol.MANY_ROUNDINGS * (1 + abs(const[k]))
                for column, coef in zip(columns, (coef_i[k], coef_j[k], -2 / area[k])):
                    terms[column] = terms.get(column, 0.0) + sign * coef
            finish_cut(buffer, buffer.start_cut(terms), rhs, CYCLE, -1, *self._box, x, tol.EFFICACY_AT_ROOT)
        return Cuts.best_of(buffer, max_cuts)

    def _odd_cycle(self, previous: Floats, start: int, count: int) -> tuple[tuple[int, bool], ...]:
        """Return the first simple odd cycle on the shortest path between the copies of ``start``, or () if too long.

        ``previous`` holds the predecessors from Dijkstra's method, and ``count`` is the number of vertices in one copy.
        The cycle is a sorted tuple of pairs: an edge, and whether it is in F.
        """
        nodes, seen = [start + count], {start: 0}
        while (node := int(previous[nodes[-1]])) % count not in seen:
            seen[node % count] = len(nodes)
            nodes.append(node)
        nodes = [*nodes[seen[node % count] :], node]
        steps = [(u % count, v % count, (u < count) != (v < count)) for u, v in zip(nodes, nodes[1:])]
        cycle = sorted((self._edge_index[min(u, v), max(u, v)], in_f) for u, v, in_f in steps)
        return tuple(cycle) if len(cycle) <= _MAX_CYCLE_LENGTH else ()


def _has_cycle(edges: Ints, vertices: int) -> bool:
    """Whether a graph has a cycle, which is so if it has more edges than a spanning forest."""
    return len(edges) > vertices - int(component_labels(edges[:, 0], edges[:, 1], vertices).max() + 1)
