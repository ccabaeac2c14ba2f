"""The presolver that turns the rows of ``gdp.bigm`` back into indicator constraints.

The model may have been edited since, so each row is judged by its algebra alone: ``g(x) + M·y <= b + M`` says no more
than ``g(x) <= b`` under y, if the declared bounds keep g defined and below ``b + M``.
"""

import math

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.presolve.presolver import Presolved
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Row, literal
from pyomo_minlpext.problem.ranges import Ranges


def undo_big_m(presolved: Presolved) -> int:
    """Replace the big-M rows of transformed disjuncts, and return their number. It must run on the declared bounds."""
    problem = presolved.problem
    switches = problem.transformed_binaries()
    if not switches:
        return 0
    ranges = Ranges(problem)
    rows: list[Row] = []
    #: The position in ``rows`` and the M of each new row, by its indicator and its terms.
    halves: dict[object, tuple[int, float]] = {}
    count = 0
    for row in problem.rows:
        if (found := _switched_part(row, switches, ranges)) is None:
            rows.append(row)
            continue
        count += 1
        own, big_m = found
        # The two halves of an equation may have been scaled by different powers of two.
        unit = 2.0 ** -math.frexp(own.terms[min(own.terms)])[1]
        body = Form(own.terms).scaled(unit)
        other = halves.pop((own.indicator, frozenset(body.scaled(-1.0).terms.items())), None)
        if other is None or not _join(rows[other[0]], own, other[1], big_m):
            halves[own.indicator, frozenset(body.terms.items())] = len(rows), big_m
            rows.append(own)
    if count:
        problem.rows = rows
        presolved.renew_prober()
    return count


def _switched_part(row: Row, switches: set[int], ranges: Ranges) -> tuple[Row, float] | None:
    """Return the indicator constraint that says as much as a big-M row, and its M. None if it is no such row."""
    binaries = [j for j in row.terms if j in switches]
    if row.indicator != ALWAYS or len(binaries) != 1 or len(row.terms) < 2 or (row.lo > -INF) == (row.hi < INF):
        return None
    (binary,), (form,) = binaries, row.as_inequalities()
    big_m = form.terms.pop(binary)
    nonlinear = row.nonlinear()
    if not 0 < big_m <= tol.LARGEST_BOUND or binary in ranges.problem.graph.variables(nonlinear):
        return None
    # Pyomo's M is the greatest excess itself, with other roundings than ours.
    if not ranges.of_form(form)[1] <= tol.SUM_ROUNDING * (big_m + abs(form.const)) or not ranges.is_finite(nonlinear):
        return None
    return Row(form.terms, -INF, -form.const - big_m, literal(binary, 1), row.source), big_m


def _join(first: Row, opposite: Row, first_m: float, opposite_m: float) -> bool:
    """Make a row an equation, in place, if the other says the opposite up to the digits that their Ms have cost."""
    ref = min(first.terms)
    ratio = first.terms[ref] / opposite.terms[ref]
    lo = ratio * opposite.hi
    lost = math.ulp(first_m + abs(first.hi)) + math.ulp(abs(ratio) * opposite_m + abs(lo))
    if abs(first.hi - lo) > 2 * lost:
        return False
    first.lo = first.hi = first.hi if first_m <= abs(ratio) * opposite_m else lo
    return True
