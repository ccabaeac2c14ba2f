"""The reduction that eliminates one variable of each linear equation in two variables."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS
from pyomo_minlpext.presolve.linear.reducer import Reducer, is_moderate, keeps_digits


def aggregate_doubletons(reducer: Reducer) -> int:
    """Substitute x = a·y + b wherever a row says so, and give y the bounds of x.

    An indicator stays, and so do two binaries that add up to one, since they are a selection. Inside nonlinear terms
    only a multiple of another variable that is nonlinear too is put, which keeps their structure.
    """
    index, problem = reducer.index, reducer.problem
    is_doubleton = (index.lengths == 2) & (index.matrix.lo == index.matrix.hi) & (index.indicator == ALWAYS)
    #: For a variable that stands for others, the most powers of two between its scale and one of theirs.
    drift: dict[int, float] = {}
    inside: dict[int, Form] = {}
    count = 0
    for k in sorted(reducer.changed.union(np.flatnonzero(is_doubleton).tolist())):
        row = reducer.rows[k]
        if len(row.terms) != 2 or row.lo != row.hi or not reducer.is_plain(k):
            continue
        pair = sorted(
            row.terms, key=lambda j: (problem.integer[j], index.is_nonlinear[j], j in drift, index.counts[j], -j)
        )
        for x, y in (pair, pair[::-1]):
            value = Form({y: -row.terms[y] / row.terms[x]}, row.hi / row.terms[x])
            total_drift = drift.get(x, 0.0) + abs(math.log2(abs(value.terms[y]) or tol.NEAR_UNDERFLOW))
            keeps_scale = is_moderate(2.0 ** min(total_drift, 100))
            if keeps_scale and _may_replace(reducer, x, value) and _replace(reducer, k, x, value):
                drift[y], count = max(drift.get(y, 0.0), total_drift), count + 1
                inside[x] = value
                break
    for x, value in reversed(inside.items()):
        inside[x] = problem.graph.substitute(value, {y: inside[y] for y in value.terms if y in inside})
    reducer.substitute_inside({x: value for x, value in inside.items() if index.is_nonlinear[x]})
    return count


def _may_replace(reducer: Reducer, x: int, value: Form) -> bool:
    """Whether the form of one variable can take the place of x, and keep its integrality and the model's structure."""
    index, problem, ((y, slope),) = reducer.index, reducer.problem, value.terms.items()
    if index.is_indicator[x] or problem.lb[x] == problem.ub[x] or problem.lb[y] == problem.ub[y]:
        return False
    if index.is_nonlinear[x] and (value.const or not index.is_nonlinear[y]):
        return False
    if problem.integer[x] and not (problem.integer[y] and abs(slope) == 1 and value.const % 1 == 0):
        return False
    return not (problem.is_binary(x) and slope < 0) and abs(value.const) <= tol.LARGEST_RATIO


def _replace(reducer: Reducer, k: int, x: int, value: Form) -> bool:
    """Eliminate x by its equation, row k. Return False, with nothing changed, if that would lose digits."""
    ((y, slope),), column = value.terms.items(), reducer.column(x)
    del column[k]
    pairs = [(reducer.rows[i].terms.get(y, 0.0), coef) for i, coef in column.items()]
    pairs.append((reducer.cost.get(y, 0.0), reducer.cost.get(x, 0.0)))
    if not all(
        keeps_digits(old, coef, slope) and abs(coef * value.const) <= tol.LARGEST_CONSTANT for old, coef in pairs
    ):
        return False
    lo, hi = sorted((float(bound[x]) - value.const) / slope for bound in reducer.declared)
    if not reducer.tighten(y, lo, hi):
        return False
    reducer.remove(k)
    reducer.substitute(x, value, column)
    reducer.eliminate(x, value)
    return True
