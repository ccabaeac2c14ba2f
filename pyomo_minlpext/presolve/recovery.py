"""Recovers the disjunctions that a model states only as rows: selections, and binaries that switch rows."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags
from pyomo_minlpext.core.problem.disjunctions import Disjunction
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.own_rows import switches_of
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.presolver import Presolved


def recover_disjunctions(presolved: Presolved) -> int:
    """Complete the presolved problem's disjunctions, and return the number of selections that only rows stated."""
    problem = presolved.problem
    known = {id(each.source) for each in problem.disjunctions}
    problem.disjunctions = all_disjunctions(problem)
    return sum(len(each.binaries) > 1 and id(each.source) not in known for each in problem.disjunctions)


def all_disjunctions(problem: Problem, rows: list[Row] | None = None) -> list[Disjunction]:
    """Return what is undecided of the problem's disjunctions, and those that ``rows`` state, or else any of its rows.

    The exact selections come first, then the other selections, and last the single binaries.
    """
    if not any(problem.integer):
        return []
    table = RowTable.of(problem) if rows is None else RowTable.of_rows(problem.graph, [*rows, Row({})])
    is_binary = problem.binary_mask()
    parts = (each.undecided_part(problem) for each in problem.disjunctions)
    found = {each.binaries: each for each in parts if each is not None}
    for k, binaries, is_exact in sorted(_selections(problem, table, is_binary), key=itemgetter(0)):
        if binaries not in found:
            found[binaries] = Disjunction(binaries, is_exact, table.rows[k].source)
        elif is_exact and not found[binaries].exact:
            found[binaries] = replace(found[binaries], exhaustive=True, parent=ALWAYS)
    is_new = is_binary.copy()
    is_new[[y for binaries in found for y in binaries]] = False
    switched, switches = switches_of(table, is_binary, most=1)
    for k, y in zip(switched[is_new[switches]].tolist(), switches[is_new[switches]].tolist()):
        if (y,) not in found:
            found[y,] = Disjunction((y,), source=table.rows[k].source)
    return sorted(found.values(), key=lambda each: (len(each.binaries) == 1, not each.exact))


def _selections(problem: Problem, table: RowTable, is_binary: Flags) -> Iterator[tuple[int, tuple[int, ...], bool]]:
    """Yield the selections of rows such as Σy = 1, Σy <= 1 or Σy = parent, at any scale and sign.

    A row's binaries with positive coefficients form a selection if its upper side admits one of them but no two, with
    the other terms at their least. It is exact if the lower side cannot be met with all of them zero. Each is given
    as its row's position, its binaries, and whether it is exact.
    """
    lb, ub = problem.box()
    is_discrete = table.row_sums(table.entries_of(problem.integer_mask() | (lb == ub))) == table.lengths
    is_candidate = is_discrete & (table.indicator == ALWAYS) & (table.lengths > 1)
    positions = is_candidate[:-1].nonzero()[0]
    if not len(positions):
        return
    given = table.matrix.take(positions)
    rows = Matrix.stacked([given, Matrix(given.ptr, given.idx, -given.val, -given.hi, -given.lo)])
    is_member = (rows.val > 0) & is_binary[rows.idx]
    members = rows.with_entries(is_member)
    others = rows.with_entries(~is_member & (rows.val != 0))
    least, most = others.activity(Box(lb, ub))
    sizes = np.abs(others.val * np.where(others.val > 0, lb[others.idx], ub[others.idx]))
    error = tol.ROUNDING_PER_TERM * np.diff(others.ptr) * others.row_sums(sizes)
    chosen = ((np.diff(members.ptr) > 1) & (rows.hi < INF) & (error < INF)).nonzero()[0]
    capacity = (rows.hi[chosen] - least[chosen]) + error[chosen]
    row_of_members = members.row_of_entries()
    coefs = members.val[np.lexsort((members.val, row_of_members))]
    smallest, second = coefs[members.ptr[chosen]], coefs[members.ptr[chosen] + 1]
    admits_one = (smallest + second > tol.SAFETY_FACTOR * capacity) & (tol.SAFETY_FACTOR * capacity >= smallest)
    is_exact = rows.lo[chosen] - most[chosen] - error[chosen] > tol.SELECTION_MARGIN * capacity
    ptr, binaries = members.ptr.tolist(), members.idx.tolist()
    for r, exact in zip(chosen[admits_one].tolist(), is_exact[admits_one].tolist()):
        yield positions[r % len(positions)], tuple(sorted(binaries[ptr[r] : ptr[r + 1]])), exact
