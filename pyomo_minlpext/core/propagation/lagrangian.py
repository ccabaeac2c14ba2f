"""Lagrangian variable bounds: inequalities from the multipliers of OBBT, which tighten any later box.

OBBT minimises ±x[j] over the LP and the row "objective <= cutoff". With that LP's reduced costs r and the multiplier μ
<= 0 of the cutoff row, every feasible point better than the cutoff satisfies

    ±x[j] >= r·x + μ·cutoff + const.

The least value of the right-hand side over a box bounds x[j] without another LP. It rises as the other variables'
bounds tighten and as the cutoff falls. See Gleixner, "Separation, Propagation, Heuristics".
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, kernel
from pyomo_minlpext.core.problem.connectivity import component_labels
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.core.problem.tape import Matrix, floats, ints


class LagrangianBound(NamedTuple):
    """The inequality sign·x[variable] >= terms·x + on_cutoff·cutoff + const.

    It holds for every feasible point better than the cutoff.
    """

    variable: int
    sign: float
    terms: dict[int, float]
    on_cutoff: float
    const: float


class LagrangianTable(NamedTuple):
    """The Lagrangian bounds in the order of propagation.

    - ``rows``: a row for each bound, with its terms, and its constant as ``lo``.
    - ``variable``, ``sign``, ``on_cutoff``: for each bound, as in ``LagrangianBound``.
    - ``group_ptr``: group g has the bounds from ``group_ptr[g]`` up to ``group_ptr[g + 1]``.
    - ``group``, ``integer``: for each variable, its group and whether it is an integer.
    - ``active``: for each group, whether it is to be propagated next.
    """

    rows: Matrix
    variable: Ints
    sign: Floats
    on_cutoff: Floats
    group_ptr: Ints
    group: Ints
    integer: Flags
    active: Flags


@kernel
def propagate_groups(table: LagrangianTable, lb: Floats, ub: Floats, cutoff: float, moved: Ints) -> int:
    """Evaluate each Lagrangian bound of the active groups once, and tighten the box ``lb``, ``ub`` by it.

    Write the variables that moved into ``moved`` and return their number, or -1 if the box becomes empty.
    """
    rows, active = table.rows, table.active
    count = 0
    for g in range(len(active)):
        for r in range(table.group_ptr[g], table.group_ptr[g + 1] if active[g] else 0):
            total = rows.lo[r] + (table.on_cutoff[r] * cutoff if table.on_cutoff[r] != 0.0 else 0.0)
            magnitude = abs(total) + abs(rows.lo[r])
            for e in range(rows.ptr[r], rows.ptr[r + 1]):
                term = rows.val[e] * (lb[rows.idx[e]] if rows.val[e] > 0.0 else ub[rows.idx[e]])
                total += term
                magnitude += abs(term)
            j, bound = table.variable[r], total - tol.SUM_ROUNDING * magnitude - tol.PROOF_MARGIN
            old, opposite = (lb[j], ub[j]) if table.sign[r] > 0.0 else (-ub[j], -lb[j])
            bound = np.ceil(bound - tol.INTEGRALITY) if table.integer[j] else bound
            if bound > opposite + tol.BOUND_CROSSING:
                return -1
            if bound > -INF and (old == -INF or bound - old > 0.01 * min(opposite - old, max(abs(bound), 1.0))):
                if table.sign[r] > 0.0:
                    lb[j] = min(bound, opposite)
                else:
                    ub[j] = -min(bound, opposite)
                moved[count] = j
                count += 1
    return count


class LagrangianBounds:
    """The Lagrangian bounds that OBBT has found. There are none at first.

    The bounds fall into groups that share no variable. Only a group with a change is propagated, in near-topological
    order, so that one pass mostly suffices.
    """

    def __init__(self, integer: Flags) -> None:
        self._integer = integer
        self._bounds: dict[tuple[int, float], LagrangianBound] = {}
        self.table = LagrangianTable(
            Matrix.of([]), ints([]), np.zeros(0), np.zeros(0), ints([0]), ints([]), integer, integer[:0]
        )

    def bounds(self) -> list[LagrangianBound]:
        """The Lagrangian bounds that are propagated: the latest for each variable and sign."""
        return list(self._bounds.values())

    def add(self, bounds: list[LagrangianBound]) -> None:
        """Propagate these bounds from now on. Each replaces an earlier one for the same variable and sign."""
        self._bounds.update(((bound.variable, bound.sign), bound) for bound in bounds)
        if bounds:
            self.table = _as_arrays(self.bounds(), self._integer)


def _as_arrays(bounds: list[LagrangianBound], integer: Flags) -> LagrangianTable:
    """The bounds as arrays, sorted by group and then, but for cycles, so that each comes after those that it reads."""
    size = len(integer)
    # Vertex 2j is the lower bound of variable j, and 2j + 1 its upper. An edge leads from a bound to one that reads it.
    targets = [2 * b.variable + (b.sign < 0) for b in bounds]
    edges = [(2 * j + (coef < 0), target) for b, target in zip(bounds, targets) for j, coef in b.terms.items()]
    tails, heads = ints(tail for tail, _ in edges), ints(head for _, head in edges)
    group = component_labels(tails // 2, heads // 2, size)
    depth = _topological_depths(tails, heads, 2 * size)
    ordered = [b for b, target in sorted(zip(bounds, targets), key=lambda p: (group[p[0].variable], depth[p[1]]))]
    variables = ints(b.variable for b in ordered)
    return LagrangianTable(
        Matrix.of([Row(b.terms, lo=b.const) for b in ordered]),
        variables,
        floats(b.sign for b in ordered),
        floats(b.on_cutoff for b in ordered),
        np.searchsorted(group[variables], np.arange(group.max() + 2)),
        group,
        integer,
        np.zeros(group.max() + 1, bool),
    )


def _topological_depths(tails: Ints, heads: Ints, size: int) -> Ints:
    """The length of the longest path to each vertex, once each strongly connected component is contracted."""
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(size, size))
    count, component = connected_components(graph, connection="strong")
    across = component[tails] != component[heads]
    tails, heads = component[tails[across]], component[heads[across]]
    depth = np.zeros(count, dtype=np.int64)
    while (too_shallow := depth[heads] <= depth[tails]).any():
        np.maximum.at(depth, heads[too_shallow], depth[tails[too_shallow]] + 1)
    return depth[component]
