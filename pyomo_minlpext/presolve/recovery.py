"""Recovers the disjunctions that a model states only as rows: selections, and binaries that switch rows."""

import math
from collections.abc import Iterator
from dataclasses import replace

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.disjunctions import Disjunction
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.presolve.presolver import Presolved


def recover_disjunctions(presolved: Presolved) -> int:
    """Complete the presolved problem's disjunctions, and return the number of selections that only rows stated."""
    problem = presolved.problem
    known = {id(each.source) for each in problem.disjunctions}
    problem.disjunctions = all_disjunctions(problem)
    return sum(len(each.binaries) > 1 and id(each.source) not in known for each in problem.disjunctions)


def all_disjunctions(problem: Problem, rows: list[Row] | None = None) -> list[Disjunction]:
    """Return what is undecided of the problem's disjunctions, and those that ``rows`` state, or else any of its rows.

    The exact selections come first, then the other selections, and last the single binaries.
    """
    if not any(problem.integer):
        return []
    rows = problem.rows if rows is None else rows
    parts = (each.undecided_part(problem) for each in problem.disjunctions)
    found = {each.binaries: each for each in parts if each is not None}
    for row in rows:
        for selection in _selections_in(problem, row):
            known = found.setdefault(selection.binaries, selection)
            if selection.exact and not known.exact:
                found[selection.binaries] = replace(known, exhaustive=True, parent=ALWAYS)
    members = {y for binaries in found for y in binaries}
    for row in rows:
        if (y := _switch_of(problem, row)) is not None and y not in members:
            members.add(y)
            found[y,] = Disjunction((y,), source=row.source)
    return sorted(found.values(), key=lambda each: (len(each.binaries) == 1, not each.exact))


def _selections_in(problem: Problem, row: Row) -> Iterator[Disjunction]:
    """Yield the selections of a row such as Σy = 1, Σy <= 1 or Σy = parent, at any scale and sign.

    Its binaries with positive coefficients form a selection if its upper side admits one of them but no two, with the
    other terms at their least. It is exact if the lower side cannot be met with all of them zero.
    """
    if row.indicator != ALWAYS or len(row.terms) < 2 or not row.is_linear():
        return
    if not all(problem.integer[j] or problem.lb[j] == problem.ub[j] for j in row.terms):
        return
    for sign, lo, hi in ((1.0, row.lo, row.hi), (-1.0, -row.hi, -row.lo)):
        members = {j: sign * coef for j, coef in row.terms.items() if sign * coef > 0 and problem.is_binary(j)}
        if hi == INF or len(members) < 2:
            continue
        others = [
            sorted((sign * coef * problem.lb[j], sign * coef * problem.ub[j]))
            for j, coef in row.terms.items()
            if j not in members
        ]
        capacity = hi - math.fsum(term_lo for term_lo, _ in others)
        least, second = sorted(members.values())[:2]
        if least + second > tol.SAFETY_FACTOR * capacity >= least:
            is_exact = lo - sum(term_hi for _, term_hi in others) > tol.SELECTION_MARGIN * capacity
            yield Disjunction(tuple(sorted(members)), is_exact, row.source)


def _switch_of(problem: Problem, row: Row) -> int | None:
    """Return the binary that switches a row: its indicator, or its only binary beside other terms."""
    if row.indicator != ALWAYS:
        return row.indicator >> 1 if problem.is_binary(row.indicator >> 1) else None
    binaries = [j for j in row.terms if j >= 0 and problem.integer[j] and problem.is_binary(j)]
    return binaries[0] if len(binaries) == 1 < len(row.terms) else None
