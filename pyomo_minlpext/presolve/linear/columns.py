"""The reductions that remove columns by what the rows and the costs allow. Each keeps an optimum if there is one."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.presolve.linear.reducer import Reducer, is_moderate, keeps_digits


def fix_by_locks(reducer: Reducer) -> int:
    """Dual fixing: fix a variable at a bound if neither a row nor its cost resists the move there."""
    index, problem, count = reducer.index, reducer.problem, 0
    matrix, (lb, ub) = index.matrix, problem.box()
    has_lo, has_hi = (matrix.lo > -INF)[index.row_of_entries], (matrix.hi < INF)[index.row_of_entries]
    # An indicator is locked towards the value that enforces its rows.
    enforcing = np.bincount(index.indicator[index.switched], minlength=2 * problem.size).reshape(-1, 2)
    may_fall = (index.column_sums(np.where(matrix.val > 0, has_lo, has_hi)) == 0) & (enforcing[:, 0] == 0)
    may_rise = (index.column_sums(np.where(matrix.val > 0, has_hi, has_lo)) == 0) & (enforcing[:, 1] == 0)
    is_cheaper = (may_fall & (index.cost >= 0)) | (may_rise & (index.cost <= 0))
    for j in np.flatnonzero(is_cheaper & (lb < ub) & ~index.is_nonlinear).tolist():
        column, cost = reducer.column(j), reducer.cost.get(j, 0.0)
        for sign, may_move, bound in ((-1.0, may_fall[j], problem.lb[j]), (1.0, may_rise[j], problem.ub[j])):
            is_free = may_move and all(_allows(reducer.rows[k], sign * coef) for k, coef in column.items())
            if not (cost or column or index.is_indicator[j]):
                bound = min(max(0.0, problem.lb[j]), problem.ub[j])
            if is_free and sign * cost <= 0 and abs(bound) <= tol.LARGEST_CONSTANT:
                reducer.fix(j, bound)
                count += 1
                break
    return count


def _allows(row: Row, change: float) -> bool:
    """Whether any change of a row's activity with this sign keeps it satisfied."""
    return not change or (row.hi == INF if change > 0 else row.lo == -INF)


def remove_singleton_columns(reducer: Reducer) -> int:
    """Remove the continuous variables that occur in one linear row only, which then gets the range that they allowed.

    Such a slack variable may have a cost only if its row is an equation, by which the cost passes to the others.
    """
    problem, index, count = reducer.problem, reducer.index, 0
    is_free = np.less(*problem.box()) & ~problem.integer_mask()
    for j in np.flatnonzero(is_free & (index.counts == 1) & ~index.is_nonlinear).tolist():
        column = reducer.column(j)
        if len(column) != 1 or not reducer.is_plain(k := next(iter(column))):
            continue
        row, coef, cost = reducer.rows[k], column[k], reducer.cost.get(j, 0.0)
        lb, ub = float(reducer.declared.lb[j]), float(reducer.declared.ub[j])
        least, most = sorted((coef * lb, coef * ub))
        sizes = [abs(size) for size in (least, most, row.lo, row.hi) if abs(size) < INF]
        side = row.hi if row.hi < INF else row.lo if row.lo > -INF else 0.0
        if (cost and row.lo < row.hi) or max(sizes, default=0.0) > tol.LARGEST_CONSTANT or len(row.terms) < 2:
            continue
        value = Form({i: -other / coef for i, other in row.terms.items() if i != j}, side / coef)
        if not is_moderate(max(map(abs, value.terms.values()))) or (
            cost and not all(keeps_digits(reducer.cost.get(i, 0.0), cost, slope) for i, slope in value.terms.items())
        ):
            continue
        reducer.substitute(j, value, {})
        row = reducer.edit(k)
        del row.terms[j]
        row.lo, row.hi = row.lo - most, row.hi - least
        # The row's interval for the variable meets its bounds, so the nearest value to one of its ends lies in both.
        reducer.eliminate(j, _clipped(problem.graph, value, lb, ub))
        count += 1
    return count


def _clipped(graph: Graph, form: Form, lo: float, hi: float) -> Form:
    """The form ``min(max(form, lo), hi)``."""
    form = graph.maximum([form, Form(const=lo)]) if lo > -INF else form
    return graph.maximum([form.scaled(-1.0), Form(const=-hi)]).scaled(-1.0) if hi < INF else form
