"""The reductions that remove rows, or the fixed variables in them. None of them removes a feasible point."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.effort import EffortBudget
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Row
from pyomo_minlpext.presolve.linear.hashing import groups_of_parallel
from pyomo_minlpext.presolve.linear.reducer import Reducer, are_proportional, is_moderate

#: The rows that are compared for dominance in vain: at first, and after each success.
_FIRST_COMPARISONS, _COMPARISONS_PER_SUCCESS = 300, 30


def remove_fixed_variables(reducer: Reducer) -> int:
    """Move fixed variables to the sides, and drop or enforce the rows whose indicator is fixed."""
    index, (lb, ub) = reducer.index, reducer.problem.box()
    # A large product would round away digits of the side, unless it is with 0 or 1.
    is_large = np.abs(index.matrix.val * np.where(lb == ub, lb, 0.0)[index.matrix.idx]) > tol.LARGEST_CONSTANT
    fixed = (lb == ub) & ((index.column_sums(is_large) == 0) | (np.abs(lb) == 1))
    for k in np.flatnonzero(index.indicator != ALWAYS)[fixed[index.indicator[index.indicator != ALWAYS] >> 1]].tolist():
        if lb[index.indicator[k] >> 1] == index.indicator[k] & 1:
            reducer.edit(k).indicator = ALWAYS
        else:
            reducer.remove(k)
    occurring = np.flatnonzero(fixed & ((index.counts > 0) | index.is_nonlinear | index.is_indicator))
    values = {j: Form(const=value) for j, value in zip(occurring.tolist(), lb[occurring].tolist())}
    for j, value in values.items():
        reducer.substitute(j, value, reducer.column(j))
    reducer.substitute_inside(values)
    return len(values)


def bounds_from_singleton_rows(reducer: Reducer) -> int:
    """Replace each row of one variable by bounds on it, and drop the empty rows that hold."""
    index, count = reducer.index, 0
    for k in sorted(reducer.changed.union(np.flatnonzero(index.is_linear & (index.lengths <= 1)).tolist())):
        row = reducer.rows[k]
        if row.is_bound():
            ((j, coef),) = row.terms.items()
            if reducer.tighten(j, *sorted((row.lo / coef, row.hi / coef))):
                reducer.remove(k)
                count += 1
        elif not row.terms and row.lo - tol.EMPTY_ROW <= 0 <= row.hi + tol.EMPTY_ROW:
            reducer.remove(k)
    return count


def remove_redundant_sides(reducer: Reducer) -> int:
    """Drop the sides of linear rows that the declared bounds imply, and the rows that have no other."""
    index, count = reducer.index, 0
    with np.errstate(invalid="ignore"):
        least, most = index.matrix.activity(reducer.declared)
    lo, hi = index.matrix.lo, index.matrix.hi
    keeps_lo, keeps_hi = ~(least >= lo) & (lo > -INF), ~(most <= hi) & (hi < INF)
    # Half an equation is no simpler than all of it.
    is_simpler = (keeps_lo != (lo > -INF)) | (keeps_hi != (hi < INF))
    for k in np.flatnonzero(index.is_linear & (is_simpler & (lo < hi) | ~keeps_lo & ~keeps_hi)).tolist():
        if k not in reducer.changed:
            count += 1
            if keeps_lo[k] or keeps_hi[k]:
                row = reducer.edit(k)
                row.lo, row.hi = row.lo if keeps_lo[k] else -INF, row.hi if keeps_hi[k] else INF
            else:
                reducer.remove(k)
    return count


def merge_parallel_rows(reducer: Reducer) -> int:
    """Merge the linear rows that are exact multiples of each other and have the same indicator."""
    index, count = reducer.index, 0
    candidates = index.is_linear & (index.lengths > 0)
    for group in groups_of_parallel(
        index.row_of_entries, index.matrix.idx, index.matrix.val, candidates, index.indicator
    ):
        first, *others = group
        for k in others:
            kept, row = reducer.rows[first], reducer.rows[k]
            ratio = ratio_of(kept.terms, row.terms)
            if ratio and row.indicator == kept.indicator and is_moderate(ratio):
                lo, hi = sorted((row.lo * ratio, row.hi * ratio))
                if max(lo, kept.lo) <= min(hi, kept.hi):
                    kept = reducer.edit(first)
                    kept.lo, kept.hi, count = max(lo, kept.lo), min(hi, kept.hi), count + 1
                    reducer.remove(k)
    return count


def ratio_of(one: dict[int, float], other: dict[int, float]) -> float:
    """The factor by which the coefficients ``one`` are exactly those of ``other``, or 0 if there is none."""
    if not one or one.keys() != other.keys():
        return 0.0
    j = next(iter(one))
    is_exact = one == other or all(are_proportional(one[i], other[i], one[j], other[j]) for i in one)
    return one[j] / other[j] if is_exact and other[j] else 0.0


def remove_dominated_rows(reducer: Reducer) -> int:
    """Drop the inequalities that follow from the declared bounds and one longer row with all their variables."""
    index, count, patience = reducer.index, 0, EffortBudget(_FIRST_COMPARISONS, _COMPARISONS_PER_SUCCESS)
    matrix = index.matrix
    is_inequality = index.is_linear & (index.lengths > 1) & ((matrix.lo == -INF) | (matrix.hi == INF))
    is_inequality &= (index.indicator == ALWAYS) & ~index.rows_with(index.counts == 1)
    for k in patience.over(np.random.default_rng(0).permutation(np.flatnonzero(is_inequality)).tolist()):
        row = reducer.rows[k]
        if not row.terms or not reducer.is_plain(k):
            continue
        j = min(row.terms, key=index.counts.__getitem__)
        others = [i for i in index.column(j) if i != k and row.terms.keys() <= reducer.rows[i].terms.keys()]
        patience.charge(index.counts[j] // 10 + len(others))
        if any(reducer.is_plain(i) and _implies(reducer.rows[i], row, j, reducer.declared) for i in others):
            reducer.remove(k)
            patience.reward()
            count += 1
    return count


def _implies(other: Row, row: Row, j: int, box: Box) -> bool:
    """Whether the multiple of ``other`` that has the coefficient of ``row`` for variable j implies it on the box."""
    ratio = row.terms[j] / other.terms[j]
    least, most = sorted((ratio * other.lo, ratio * other.hi))
    for i, coef in other.terms.items():
        if excess := row.terms.get(i, 0.0) - ratio * coef:
            least, most = (
                least + excess * (box.lb if excess > 0 else box.ub)[i],
                most + excess * (box.ub if excess > 0 else box.lb)[i],
            )
    return is_moderate(ratio) and row.lo <= least and most <= row.hi
