"""The presolver that leaves one binary for each disjunction of two linear alternatives.

The other is its complement. That saves the LP a row and a column, and strong branching the same trial twice.
"""

from dataclasses import replace

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.disjunctions import Disjunction
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, literal
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.presolve.linear.reducer import Reducer, keeps_digits
from pyomo_minlpext.presolve.linear.rounds import is_worth_reducing, renew_bounds
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.presolve.recovery import all_disjunctions


def eliminate_complements(presolved: Presolved) -> int | None:
    """Replace one binary of each such pair by one minus the other, and count them."""
    problem = presolved.problem
    if not is_worth_reducing(problem) or not RowTable.of(problem).is_linear[:-1].all():
        return 0
    disjunctions = all_disjunctions(problem)
    pairs = [each for each in disjunctions if each.exact and len(each.binaries) == 2]
    if not pairs:
        return 0
    reducer = Reducer(presolved)
    uses = np.bincount([y for each in disjunctions for y in each.variables()], minlength=problem.size)
    is_free = (uses == 1) & ~reducer.index.is_nonlinear
    kept_for: dict[int, int] = {}
    singles = []
    for pair in pairs:
        # The one that stays is the one with a cost, or in more rows: it is more likely to mean "on".
        y, kept = sorted(pair.binaries, key=lambda j: (j in reducer.cost, reducer.index.counts[j], -j))
        if is_free[y] and is_free[kept] and _replace(reducer, y, kept):
            kept_for[y] = kept
            singles.append(Disjunction((kept,), source=pair.source))
    for k, row in enumerate(reducer.rows):
        if row.indicator != ALWAYS and (kept := kept_for.get(row.indicator >> 1, -1)) >= 0:
            reducer.rows[k] = replace(row, indicator=literal(kept, 1 - (row.indicator & 1)))
    reducer.finish()
    problem.disjunctions += singles
    presolved.former_indicators = {kept_for.get(y, y) for y in presolved.former_indicators}
    return len(singles) if not singles or renew_bounds(presolved) else None


def _replace(reducer: Reducer, y: int, kept: int) -> bool:
    """Put ``1 - kept`` in the place of y. Return False, with nothing changed, if that would lose digits."""
    column = reducer.column(y)
    coefs = [(reducer.rows[k].terms.get(kept, 0.0), coef) for k, coef in column.items()]
    coefs.append((reducer.cost.get(kept, 0.0), reducer.cost.get(y, 0.0)))
    if not all(keeps_digits(old, coef, -1.0) and abs(coef) <= tol.LARGEST_CONSTANT for old, coef in coefs):
        return False
    value = Form({kept: -1.0}, 1.0)
    reducer.substitute(y, value, column)
    reducer.eliminate(y, value)
    return True
