"""Lagrangian variable bounds: what the multipliers of an OBBT problem say about any later box and cutoff.

See Gleixner, "Separation, Propagation, Heuristics".
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_minlpext import tolerances as tol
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
            j, bound = table.variable[r], total - tol.SUM_ROUNDING * size - tol.PROOF_MARGIN
            near, far = (lb[j], ub[j]) if table.sign[r] > 0.0 else (-ub[j], -lb[j])
            bound = np.ceil(bound - tol.INTEGRALITY) if table.integer[j] else bound
            if bound > far + tol.BOUND_CROSSING:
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
    """The propagator of the Lagrangian bounds that OBBT has found. There are none at first.

    The bounds fall into groups that share no variable. Only a group with a change is propagated, in near-topological
    order, so that one pass mostly suffices.
    """

    def __init__(self, integer: Flags) -> None:
        self._integer = integer
        self._bounds: dict[tuple[int, float], LagrangianBound] = {}
        self._layout: tuple[Matrix, _Table] | None = None

    def bounds(self) -> list[LagrangianBound]:
        """The latest one for each end of a variable."""
        return list(self._bounds.values())

    def add(self, bounds: list[LagrangianBound]) -> None:
        """Propagate these from now on, in place of earlier ones for the same ends."""
        self._bounds.update(((bound.variable, bound.sign), bound) for bound in bounds)
        if bounds:
            self._layout = _laid_out(self.bounds(), self._integer)

    def is_active(self) -> bool:
        """Whether there are any bounds."""
        return self._layout is not None

    def propagate(self, box: Box, before: Box, changed: Ints, cutoff: float, path: list[int]) -> Ints | None:
        """Evaluate the bounds of each group in which a variable has changed, or has moved since ``before``."""
        if self._layout is None:
            return changed[:0]
        rows, table = self._layout
        awake = np.full(len(table.group_ptr) - 1, len(changed) > 0 and changed[0] < 0)
        awake[table.group[changed]] = awake[table.group[(box.lb != before.lb) | (box.ub != before.ub)]] = True
        moved = np.empty(len(table.variable), dtype=np.int64)
        count = _sweep(rows, table, *box, awake, cutoff, moved)
        return None if count < 0 else moved[:count]


def _laid_out(bounds: list[LagrangianBound], integer: Flags) -> tuple[Matrix, _Table]:
    """The bounds as arrays, sorted by group and then so that each comes after those that it reads."""
    size = len(integer)
    # A vertex for each end of each variable. An edge leads from a bound that is read to the one derived.
    heads = [2 * b.variable + (b.sign < 0) for b in bounds]
    edges = [(2 * j + (coef < 0), head) for b, head in zip(bounds, heads) for j, coef in b.terms.items()]
    tails, tips = ints(tail for tail, _ in edges), ints(tip for _, tip in edges)
    group = connected_components(_graph(tails // 2, tips // 2, size), directed=False)[1].astype(np.int64)
    level = _levels(tails, tips, 2 * size)
    ordered = [b for b, head in sorted(zip(bounds, heads), key=lambda p: (group[p[0].variable], level[p[1]]))]
    variables = ints(b.variable for b in ordered)
    return Matrix.of([Row(b.terms, lo=b.const) for b in ordered]), _Table(
        variables,
        floats(b.sign for b in ordered),
        floats(b.on_cutoff for b in ordered),
        np.searchsorted(group[variables], np.arange(group.max() + 2)),
        group,
        integer,
    )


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
