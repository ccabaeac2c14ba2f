"""Splits a row with a huge big M into two indicator constraints, one for each value of its binary.

Beside an M of 1e12, the rest of a row has four digits left in any sum. The two indicator constraints say the same
without that loss.
"""

from dataclasses import replace

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal


def split_huge_big_m(problem: Problem, row: Row) -> tuple[Row, Row] | None:
    """Return two indicator constraints: the row where it is enforced, and the row where M relaxes it.

    Returns None unless the row is an unconditional inequality in which one binary has a huge coefficient.
    """
    if row.indicator != ALWAYS or len(row.terms) < 2 or (row.lo > -INF and row.hi < INF):
        return None
    binary = max(row.terms, key=lambda ref: abs(row.terms[ref]))
    rest = {ref: coef for ref, coef in row.terms.items() if ref != binary}
    big_m = row.terms[binary]
    if binary < 0 or not problem.is_binary(binary) or abs(big_m) < tol.HUGE_M * max(map(abs, rest.values())):
        return None
    off = replace(row, terms=rest, indicator=literal(binary, 0))
    on = replace(off, lo=row.lo - big_m, hi=row.hi - big_m, indicator=literal(binary, 1))
    return (on, off) if (big_m > 0) == (row.hi < INF) else (off, on)
