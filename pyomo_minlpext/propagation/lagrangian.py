"""Lagrangian variable bounds: what the multipliers of an OBBT problem say about any later box and cutoff.

See Gleixner, "Separation, Propagation, Heuristics".
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_minlpext.compiled import Flags, Floats, Ints, kernel
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Box, Row
from pyomo_minlpext.problem.tape import Matrix, floats, ints


class LagrangianBound(NamedTuple):
    """sign·x[variable] >= terms·x + on_cutoff·cutoff + const, for every point better than the cutoff."""

    variable: int
    sign: float
    terms: dict[int, float]
    on_cutoff: float
    const: float


class _Table(NamedTuple):
    """The bounds in order. ``lo`` of the matrix holds the constants; ``group`` is by variable."""

    variable: Ints
    sign: Floats
    on_cutoff: Floats
    group_ptr: Ints
    group: Ints
    integer: Flags


@kernel
def _sweep(rows: Matrix, table: _Table, lb: Floats, ub: Floats, awake: Flags, cutoff: float, moved: Ints) -> int:
    """One pass over the groups that are awake. Counts the variables moved, or gives -1 if nothing is left."""
    count = 0
    for g in range(len(awake)):
        for r in range(table.group_ptr[g], table.group_ptr[g + 1] if awake[g] else 0):
            total = rows.lo[r] + (table.on_cutoff[r] * cutoff if table.on_cutoff[r] != 0.0 else 0.0)
            size = abs(total) + abs(rows.lo[r])
            for e in range(rows.ptr[r], rows.ptr[r + 1]):
                term = rows.val[e] * (lb[rows.idx[e]] if rows.val[e] > 0.0 else ub[rows.idx[e]])
                total += term
                size += abs(term)
            j, bound = table.variable[r], total - 1e-14 * size - 1e-9
            near, far = (lb[j], ub[j]) if table.sign[r] > 0.0 else (-ub[j], -lb[j])
            bound = np.ceil(bound - 1e-6) if table.integer[j] else bound
            if bound > far + 1e-6:
                return -1
            if bound > -INF and (near == -INF or bound - near > 0.01 * min(far - near, max(abs(bound), 1.0))):
                if table.sign[r] > 0.0:
                    lb[j] = min(bound, far)
                else:
                    ub[j] = -min(bound, far)
                moved[count] = j
                count += 1
    return count


class LagrangianBounds:
    """Groups share no variable, so only those with a change are propagated, each in near-topological order."""

    def __init__(self, bounds: list[LagrangianBound], integer: Flags) -> None:
        self.bounds = bounds
        size = len(integer)
        # A vertex for each end of each variable. An edge leads from a bound that is read to the one derived.
        heads = [2 * b.variable + (b.sign < 0) for b in bounds]
        edges = [(2 * j + (coef < 0), head) for b, head in zip(bounds, heads) for j, coef in b.terms.items()]
        tails, tips = ints(tail for tail, _ in edges), ints(tip for _, tip in edges)
        group = connected_components(_graph(tails // 2, tips // 2, size), directed=False)[1].astype(np.int64)
        level = _levels(tails, tips, 2 * size)
        ordered = [b for b, head in sorted(zip(bounds, heads), key=lambda p: (group[p[0].variable], level[p[1]]))]
        self._rows = Matrix.of([Row(b.terms, lo=b.const) for b in ordered])
        variables = ints(b.variable for b in ordered)
        self._table = _Table(
            variables,
            floats(b.sign for b in ordered),
            floats(b.on_cutoff for b in ordered),
            np.searchsorted(group[variables], np.arange(group.max() + 2)),
            group,
            integer,
        )
        self._moved = np.zeros(len(bounds), dtype=np.int64)

    def propagate(self, box: Box, before: Box, changed: Ints, cutoff: float) -> Ints | None:
        """The variables moved, or None if the box is left empty. A changed variable -1 wakes every group."""
        group = self._table.group
        awake = np.full(len(self._table.group_ptr) - 1, len(changed) > 0 and changed[0] < 0)
        awake[group[changed]] = awake[group[(box.lb != before.lb) | (box.ub != before.ub)]] = True
        count = _sweep(self._rows, self._table, *box, awake, cutoff, self._moved)
        return None if count < 0 else self._moved[:count].copy()


def _graph(tails: Ints, tips: Ints, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(tails)), (tails, tips)), shape=(size, size))


def _levels(tails: Ints, tips: Ints, size: int) -> Ints:
    """The longest path to each vertex, once every cycle is drawn together into one."""
    count, component = connected_components(_graph(tails, tips, size), connection="strong")
    across = component[tails] != component[tips]
    tails, tips = component[tails[across]], component[tips[across]]
    level = np.zeros(count, dtype=np.int64)
    while (late := level[tips] <= level[tails]).any():
        np.maximum.at(level, tips[late], level[tails[late]] + 1)
    return level[component]
