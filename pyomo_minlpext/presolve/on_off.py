"""On/off structure: the binary that turns a nonlinear row off, and the selection that bounds its variables.

The first serves perspective cuts, and the second strengthened cuts. Each function takes a table of nonlinear rows.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, entries, kernel
from pyomo_minlpext.core.problem.disjunctions import Disjunctions
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.core.problem.tape import grouped
from pyomo_minlpext.presolve.implications import Implications

#: A selection's own binary connects a row to it as much as this many variables that it only bounds.
_DIRECT_WEIGHT = 100.0


def on_literals(problem: Problem, rows: RowTable, implications: Implications) -> Ints:
    """Return the literal that stands for "on" in each row, or ALWAYS if there is none.

    That is the row's indicator if it has one. Otherwise it is the literal whose negation fixes most of the
    variables, where relaxing the row through its only linear binary counts as fixing one.
    """
    is_binary = problem.binary_mask()
    lb, ub = problem.box()
    condition, variable, lo, hi = implications
    may_be_fixed = (ub - lb > tol.NARROW_RANGE) & ~is_binary
    fixes = (hi - lo <= tol.FIXED_RANGE) & may_be_fixed[variable] & is_binary[condition >> 1]
    direct = rows.entries_of(is_binary)
    direct = (direct & (rows.row_sums(direct) == 1)[rows.row_of_entries]).nonzero()[0]
    relaxing = 2 * rows.matrix.idx[direct] + (rows.matrix.val[direct] < 0)
    # The row's own binary counts through a stand-in variable, which only that row has.
    stand_ins = problem.size + np.arange(len(direct))
    members = (
        np.append(rows.tape.function_of_entries(), rows.row_of_entries[direct]),
        np.append(rows.tape.var, stand_ins),
    )
    links = np.append(variable[fixes], stand_ins), np.append(condition[fixes], relaxing)
    # Among equals, prefer a value 0, and then the literal that implies the fewest bounds: it is the most direct.
    preference = 0.25 / (1 + np.bincount(condition, minlength=2 * problem.size))
    preference[::2] += 0.5
    off = _most_linked(len(rows.indicator), members, links, np.ones(len(links[0])), preference)
    return np.where((rows.indicator == ALWAYS) & (off >= 0), off ^ 1, rows.indicator)


def connected_selections(rows: RowTable, disjunctions: Disjunctions, count: int) -> Ints:
    """Return the one of the first ``count`` disjunctions that is most connected to each row's variables, or NONE."""
    owners, variables, is_binary = disjunctions.memberships()
    order = owners.argsort(kind="stable")[: (owners < count).sum()]
    weights = np.where(is_binary[order], _DIRECT_WEIGHT, 1.0)
    links = variables[order], owners[order]
    return _most_linked(len(rows.indicator), rows.occurrences(), links, weights, np.zeros(count))


def _most_linked(
    count: int, members: tuple[Ints, Ints], links: tuple[Ints, Ints], weights: Floats, preference: Floats
) -> Ints:
    """For each of ``count`` rows, the item to which its variables have the greatest weight of links, or else -1.

    ``members`` pairs rows with variables, and ``links`` variables with items. An item's ``preference`` breaks ties.
    """
    best = np.full(count, -1)
    row_ptr, by_row = grouped(members[0], count)
    link_ptr, by_variable = grouped(links[0], 1 + max(members[1].max(initial=0), links[0].max(initial=0)))
    items = links[1][by_variable]
    _choose(row_ptr, members[1][by_row], link_ptr, items, weights[by_variable], preference, 0 * preference, best)
    return best


@kernel
def _choose(
    row_ptr: Ints,
    variables: Ints,
    link_ptr: Ints,
    items: Ints,
    weights: Floats,
    preference: Floats,
    totals: Floats,
    best: Ints,
) -> None:
    for r in range(len(best)):
        most = 0.0
        for is_summed in range(2):
            for e in entries(row_ptr, r):
                for link in entries(link_ptr, variables[e]):
                    item = items[link]
                    if is_summed and totals[item] + preference[item] > most:
                        best[r], most = item, totals[item] + preference[item]
                    totals[item] = 0.0 if is_summed else totals[item] + weights[link]
