"""Odd-cycle cuts (Barahona and Mahjoub) on the graph whose edges are the products of two bounded variables.

With the variables scaled to [0, 1], an edge has the value d = u + v - 2·u·v, which at a corner of the box says
whether its ends differ. Around a closed walk an even number differ. So for an odd set F of its edges,
Σ_F (1 - d) + Σ_rest d >= 1 at every corner, and on the whole box because the sum is multilinear.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.cuts.buffer import CYCLE, CutBuffer, Cuts, finish_cut
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.operators import MUL
from pyomo_minlpext.problem.problem import ALWAYS, Box

#: A cut has to be violated by this much.
_VIOLATION = 0.05
_LONGEST, _MOST = 24, 100
#: A bound beyond this would give a badly scaled cut.
_WIDEST = 1e4


class OddCycles:
    """The cuts hold on the box that is given here."""

    def __init__(self, formulation: Formulation, box: Box, seed: int) -> None:
        atoms = (atom for atom in formulation.lifted.atoms if atom.op == MUL and atom.indicator == ALWAYS)
        products = {tuple(sorted((atom.left, atom.right))): atom.result for atom in atoms if not atom.implied}
        products |= {pair: j for pair, j in formulation.conjunctions.items() if len(pair) == 2}
        edges = np.array([(*pair, j) for pair, j in products.items() if pair[0] != pair[1]], np.int64).reshape(-1, 3)
        self._variables, ends = np.unique(edges[:, :2], return_inverse=True)
        self._ends, self._products, self._box = ends.reshape(-1, 2), edges[:, 2], box
        count = len(self._variables)
        self.exist = len(edges) >= 2 and _has_cycle(self._ends, count)
        self._edge = {(i, j): k for k, (i, j) in enumerate(np.sort(self._ends).tolist())}
        self._rng = np.random.default_rng(seed)

    def __call__(self, x: Floats, box: Box, min_efficacy: float, most: int) -> Cuts | None:
        """A shortest path between the two copies of a variable, where changing sides puts an edge into F."""
        lb, ub = (end[self._variables] for end in self._box)
        usable = (ub - lb > tol.NARROWEST_CYCLE_RANGE) & (np.maximum(-lb, ub) < _WIDEST)
        lb, width, count = np.where(usable, lb, 0.0), np.where(usable, ub - lb, 1.0), len(lb)
        (i, j), at = self._ends.T, x[self._variables]
        area = width[i] * width[j]
        # d = const + left·x[i] + right·x[j] - 2·product / area
        left, right = (width[j] + 2 * lb[j]) / area, (width[i] + 2 * lb[i]) / area
        const = -(lb[i] * width[j] + lb[j] * width[i] + 2 * lb[i] * lb[j]) / area
        value = np.clip(const + left * at[i] + right * at[j] - 2 * x[self._products] / area, 0.0, 1.0)
        kept = usable[i] & usable[j]
        a, b, d = i[kept], j[kept], value[kept]
        tails, heads = np.concatenate([a, a + count, a, a + count]), np.concatenate([b, b + count, b + count, b])
        graph = sparse.csr_matrix(
            (np.concatenate([d, d, 1 - d, 1 - d]) + tol.CYCLE_EDGE_TOLL, (tails, heads)), (2 * count,) * 2
        )
        inside = np.flatnonzero(usable & (np.abs((at - lb) / width - 0.5) < 0.49))
        starts = self._rng.permutation(inside)[: min(most, _MOST)]
        if not len(starts):
            return None
        lengths, previous = dijkstra(graph, False, starts, return_predecessors=True, limit=1 - _VIOLATION)
        walks = {
            self._walk(previous[k], start, count)
            for k, start in enumerate(starts.tolist())
            if lengths[k, start + count] < 1
        }
        buffer = CutBuffer.empty(len(walks) + 1, 3 * _LONGEST * (len(walks) + 1))
        for walk in sorted(walks - {()}):
            terms: dict[int, float] = {}
            side = -1.0
            for k, odd in walk:
                sign, columns = 1.0 if odd else -1.0, (*self._variables[self._ends[k]], self._products[k])
                side += odd - sign * const[k] + tol.MANY_ROUNDINGS * (1 + abs(const[k]))
                for column, coef in zip(columns, (left[k], right[k], -2 / area[k])):
                    terms[column] = terms.get(column, 0.0) + sign * coef
            finish_cut(buffer, buffer.start_cut(terms), side, CYCLE, -1, *self._box, x, tol.EFFICACY_AT_ROOT)
        return Cuts.best_of(buffer, most)

    def _walk(self, previous: Floats, start: int, count: int) -> tuple[tuple[int, bool], ...]:
        """The edges of the first simple odd cycle on the path, each with whether it is in F."""
        nodes, seen = [start + count], {start: 0}
        while (node := int(previous[nodes[-1]])) % count not in seen:
            seen[node % count] = len(nodes)
            nodes.append(node)
        nodes = [*nodes[seen[node % count] :], node]
        steps = [(u % count, v % count, (u < count) != (v < count)) for u, v in zip(nodes, nodes[1:])]
        walk = sorted((self._edge[min(u, v), max(u, v)], odd) for u, v, odd in steps)
        return tuple(walk) if len(walk) <= _LONGEST else ()


def _has_cycle(edges: Ints, vertices: int) -> bool:
    """Whether a graph has more edges than a forest can."""
    graph = sparse.csr_matrix((np.ones(len(edges)), edges.T), shape=(vertices, vertices))
    return len(edges) > vertices - connected_components(graph, directed=False)[0]
