"""The reductions that remove columns by what the rows and the costs allow. Each keeps an optimum if there is one."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.effort import EffortBudget
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Row
from pyomo_minlpext.presolve.linear.hashing import groups_of_parallel
from pyomo_minlpext.presolve.linear.reducer import Reducer, is_moderate, keeps_digits
from pyomo_minlpext.presolve.linear.rows import ratio_of

#: The entries of columns that are compared for dominance in vain: at first, and after each success.
_FIRST_ENTRIES, _ENTRIES_PER_SUCCESS = 1000, 300
#: Stands for the objective among the rows of a column.
_OBJECTIVE = -1


def fix_by_locks(reducer: Reducer) -> int:
    """Dual fixing: fix a variable at a bound if neither a row nor its cost resists the move there."""
    index, problem, count = reducer.index, reducer.problem, 0
    matrix, (lb, ub) = index.matrix, problem.box()
    has_lo, has_hi = (matrix.lo > -INF)[index.row_of_entries], (matrix.hi < INF)[index.row_of_entries]
    # An indicator is locked towards the value that enforces its rows.
    enforcing = np.bincount(index.indicator[index.indicator != ALWAYS], minlength=2 * problem.size).reshape(-1, 2)
    may_fall = (index.column_sums(np.where(matrix.val > 0, has_lo, has_hi)) == 0) & (enforcing[:, 0] == 0)
    may_rise = (index.column_sums(np.where(matrix.val > 0, has_hi, has_lo)) == 0) & (enforcing[:, 1] == 0)
    for j in np.flatnonzero((may_fall | may_rise) & (lb < ub) & ~index.is_nonlinear).tolist():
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
    for j in np.flatnonzero(reducer.only_linear() & (index.counts == 1) & ~problem.integer_mask()).tolist():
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


def merge_parallel_columns(reducer: Reducer) -> int:
    """Where the column and the cost of y are λ times those of x, let x stand for x + λ·y, and remove y.

    Both must be continuous, or both integers with λ = ±1. Binaries stay as they are.
    """
    problem, index, count = reducer.problem, reducer.index, 0
    (lb, ub), integer = problem.box(), problem.integer_mask()
    candidates = reducer.only_linear() & (index.counts > 0) & ~(integer & (ub - lb <= 1))
    for x, *others in groups_of_parallel(
        index.matrix.idx, index.row_of_entries, index.matrix.val, candidates, integer.astype(np.int64)
    ):
        for y in others:
            ratio = ratio_of(_with_cost(reducer, y), _with_cost(reducer, x))
            ends = [float(bounds[j]) for j in (x, y) for bounds in reducer.declared]
            is_near = all(abs(end) <= tol.LARGEST_RATIO or abs(end) == INF for end in ends)
            if is_near and (abs(ratio) == 1 or (is_moderate(ratio) and not integer[x])):
                _merge(reducer, x, y, ratio)
                count += 1
    return count


def _with_cost(reducer: Reducer, j: int) -> dict[int, float]:
    """The column of a variable, with its cost if it has one."""
    return reducer.column(j) | ({_OBJECTIVE: reducer.cost[j]} if j in reducer.cost else {})


def _merge(reducer: Reducer, x: int, y: int, ratio: float) -> None:
    """Let x stand for x + ratio·y. On the way back, y takes what x cannot at the value nearest to zero."""
    problem, (x_lb, y_lb), (x_ub, y_ub) = reducer.problem, *(bounds[[x, y]].tolist() for bounds in reducer.declared)
    total, (least, most) = Form({x: 1.0, y: ratio}), sorted((ratio * y_lb, ratio * y_ub))
    reducer.substitute(y, Form(), reducer.column(y))
    reducer.move(x, total)
    reducer.set_bounds(x, x_lb + least, x_ub + most)
    # Dependents are computed last first: the total, then y from it, then x as the rest.
    problem.dependents.append((x, Form({x: 1.0, y: -ratio})))
    share = Form({x: 1 / ratio}, -min(max(0.0, x_lb), x_ub) / ratio)
    reducer.eliminate(y, _clipped(problem.graph, share, y_lb, y_ub))
    problem.dependents.append((x, total))


def fix_dominated_columns(reducer: Reducer) -> int:
    """Fix y at its lower bound if some x is at least as good in every row and in cost, and can take over all of y.

    It can if it has no upper bound, or if both are binaries of which at most one is 1.
    """
    problem, index, count = reducer.problem, reducer.index, 0
    patience, candidates = EffortBudget(_FIRST_ENTRIES, _ENTRIES_PER_SUCCESS), reducer.only_linear()
    may_dominate = candidates & ((reducer.declared.ub == INF) | (problem.integer_mask() & (problem.box().ub == 1)))
    rows = np.flatnonzero(index.rows_with(may_dominate) & (index.row_sums(candidates[index.matrix.idx]) > 1))
    for k in patience.over(rows[np.argsort(index.lengths[rows], kind="stable")].tolist()):
        row = reducer.rows[k]
        columns = {j: _with_cost(reducer, j) for j in row.terms if j >= 0 and candidates[j]}
        patience.charge(sum(map(len, columns.values())))
        is_selection = _is_selection(reducer, k)
        for y in patience.over(list(columns)):
            for x in columns:
                if x != y and row.terms[x] * row.terms[y] > 0 and problem.integer[x] <= problem.integer[y]:
                    patience.charge(1)
                    can_take_over = reducer.declared.ub[x] == INF or (is_selection and problem.is_binary(x))
                    is_bounded = abs(problem.lb[y]) <= tol.LARGEST_CONSTANT and problem.lb[y] < problem.ub[y]
                    if can_take_over and is_bounded and _dominates(reducer, columns[x], columns[y]):
                        reducer.move(x, Form({x: 1.0, y: 1.0}, -problem.lb[y]))
                        reducer.fix(y, problem.lb[y])
                        patience.reward()
                        count += 1
    return count


def _is_selection(reducer: Reducer, k: int) -> bool:
    """Whether row k says that at most one of some binaries is 1."""
    row, problem = reducer.rows[k], reducer.problem
    are_binaries = all(
        coef == 1 and j >= 0 and problem.integer[j] and problem.lb[j] == 0 for j, coef in row.terms.items()
    )
    return are_binaries and row.indicator == ALWAYS and math.floor(min(row.hi, 2.0) + tol.INTEGRALITY) == 1


def _dominates(reducer: Reducer, one: dict[int, float], other: dict[int, float]) -> bool:
    """Whether raising the variable of column ``one``, and lowering the other as much, harms no row and no cost."""
    changes = ((k, one.get(k, 0.0) - other.get(k, 0.0)) for k in one.keys() | other.keys())
    return all(change <= 0 if k == _OBJECTIVE else _allows(reducer.rows[k], change) for k, change in changes)
