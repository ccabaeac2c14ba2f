"""Scaling by powers of two, which rounds nothing."""

import math
from dataclasses import replace

from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.pacing import paced
from pyomo_minlpext.problem.problem import Problem, Row

#: Sizes between these are left alone.
_SMALL, _LARGE = 2.0**-5, 2.0**10


def _towards_one(size: float) -> float:
    return 2.0 ** -max(round(math.log2(size)), -200)


def _sizes(problem: Problem, terms: dict[int, float]) -> list[float]:
    """A binary's coefficient may be a big-M, so it counts only in a row that has nothing else."""
    others = [abs(coef) for ref, coef in terms.items() if ref < 0 or not problem.is_binary(ref)]
    return others or [abs(coef) for coef in terms.values()]


def _scaled(row: Row, factor: float) -> Row:
    return replace(row, terms=Form(row.terms).scaled(factor).terms, lo=row.lo * factor, hi=row.hi * factor)


def with_small_rows_enlarged(problem: Problem) -> Problem:
    """An absolute tolerance would all but remove a row of tiny numbers. Enlarged, it is held more strictly."""
    rows = []
    for row in paced(problem.rows):
        size = max(_sizes(problem, row.terms), default=1.0)
        if size < _SMALL and not row.is_linear():  # a small coefficient may stand before a large term
            binary = any(ref >= 0 and problem.is_binary(ref) for ref in row.terms)
            size = max([size, *(abs(side) for side in (row.lo, row.hi) if math.isfinite(side) and not binary)])
        rows.append(_scaled(row, _towards_one(size)) if size < _SMALL else row)
    return problem.with_rows(rows)


def with_large_rows_reduced(problem: Problem) -> Problem:
    """For the search alone: points are still judged on the rows as they were."""
    rows = []
    for row in paced(problem.rows):
        size = min(_sizes(problem, row.terms), default=1.0)
        rows.append(_scaled(row, _towards_one(size)) if size > _LARGE else row)
    return problem.with_rows(rows)


def objective_factor(problem: Problem) -> float:
    sizes = [abs(coef) for coef in problem.objective.terms.values()] or [1.0]
    return _towards_one(max(sizes)) if max(sizes) < _SMALL else _towards_one(min(sizes)) if min(sizes) > _LARGE else 1.0
