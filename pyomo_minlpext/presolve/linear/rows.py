"""The reductions that remove rows, or the fixed variables in them. None of them removes a feasible point."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS
from pyomo_minlpext.presolve.linear.index import RowIndex
from pyomo_minlpext.presolve.linear.reducer import Reducer, are_proportional, is_moderate


def remove_fixed_variables(reducer: Reducer) -> int:
    """Move fixed variables to the sides, and drop or enforce the rows whose indicator is fixed."""
    index, (lb, ub) = reducer.index, reducer.problem.box()
    if (lb < ub).all():
        return 0
    # A large product would round away digits of the side, unless it is with 0 or 1.
    is_large = np.abs(index.matrix.val * np.where(lb == ub, lb, 0.0)[index.matrix.idx]) > tol.LARGEST_CONSTANT
    fixed = (lb == ub) & ((index.column_sums(is_large) == 0) | (np.abs(lb) == 1))
    for k in index.switched[fixed[index.indicator[index.switched] >> 1]].tolist():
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
    count = 0
    for first, *others in _probably_parallel(reducer.index):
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


def _probably_parallel(index: RowIndex) -> list[list[int]]:
    """Groups of linear rows with one hash, which is the ratio of a row's products with two irregular vectors."""
    matrix = index.matrix
    candidates = np.flatnonzero(index.is_linear & (index.lengths > 0))
    weights = 2.0 + np.sin(matrix.idx + 0.5)
    first, second, pattern = (
        matrix.row_sums(entries)[candidates] for entries in (matrix.val * weights, matrix.val / weights, weights**2)
    )
    with np.errstate(all="ignore"):
        # Single precision hides the differences in rounding. The pattern keeps unrelated rows apart.
        keys = np.array([(first / second).astype(np.float32), pattern.astype(np.float32), index.indicator[candidates]])
    order = np.lexsort(keys)
    is_new = (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)
    starts = np.flatnonzero(np.concatenate([[True], is_new, [True]]))
    return [candidates[order[starts[k] : starts[k + 1]]].tolist() for k in np.flatnonzero(np.diff(starts) > 1)]


def ratio_of(one: dict[int, float], other: dict[int, float]) -> float:
    """The factor by which the coefficients ``one`` are exactly those of ``other``, or 0 if there is none."""
    if not one or one.keys() != other.keys():
        return 0.0
    j = next(iter(one))
    is_exact = one == other or all(are_proportional(one[i], other[i], one[j], other[j]) for i in one)
    return one[j] / other[j] if is_exact and other[j] else 0.0
