"""The presolver that turns the rows of ``gdp.bigm`` back into indicator constraints.

The model may have been edited since, so each row is judged by its algebra alone: ``g(x) + M·y <= b + M`` says no more
than ``g(x) <= b`` under y, if the declared bounds keep g defined and below ``b + M``. A nested disjunct's row
has such a term for each disjunct around it too.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.disjunctions import Disjunction
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.presolver import Presolved

#: For the indicators of a disjunct and of all those around it, the binary that is 1 where they all are.
_Enforcing = dict[frozenset[int], int]


class _Nested(NamedTuple):
    """Two rows that ask for exactly one ``inner`` binary where all the ``outer`` ones are 1, and nothing elsewhere."""

    outer: frozenset[int]
    inner: list[int]
    rows: list[Row]


def undo_big_m(presolved: Presolved) -> int:
    """Replace the big-M rows of transformed disjuncts, and count the changes. It must run on the declared bounds."""
    problem = presolved.problem
    switches = problem.transformed_binaries()
    if not switches:
        return 0
    enforcing = {frozenset({y}): y for y in switches}
    count = _tie_nested(presolved, switches, enforcing)
    ranges = Ranges(problem)
    rows: list[Row] = []
    #: The position in ``rows`` and the M of each new row, by its indicator and its terms.
    halves: dict[object, tuple[int, float]] = {}
    for row in problem.rows:
        if (found := _switched_part(row, enforcing, switches, ranges)) is None:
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


def _inequality_of(row: Row) -> Form | None:
    """The form that an unconditional row with one side keeps at or below zero."""
    return row.as_inequalities()[0] if row.indicator == ALWAYS and (row.lo > -INF) != (row.hi < INF) else None


def _is_switched_off(form: Form, binaries: frozenset[int], ranges: Ranges) -> bool:
    """Whether ``form <= 0`` holds on the whole box as soon as one of some binaries is zero."""
    rest = Form({ref: coef for ref, coef in form.terms.items() if ref not in binaries}, form.const)
    big_ms = sorted(form.terms.get(y, 0.0) for y in binaries)
    nonlinear = list(rest.nonlinear_terms())
    if not 0 < big_ms[0] <= big_ms[-1] <= tol.LARGEST_BOUND or not ranges.is_finite(nonlinear):
        return False
    # Pyomo's M is the greatest excess itself, with other roundings than ours.
    is_slack = ranges.of_form(rest)[1] + sum(big_ms[1:]) <= tol.SUM_ROUNDING * (sum(big_ms) + abs(form.const))
    return is_slack and binaries.isdisjoint(ranges.problem.graph.variables(nonlinear))


def _switched_part(row: Row, enforcing: _Enforcing, switches: set[int], ranges: Ranges) -> tuple[Row, float] | None:
    """Return the indicator constraint that says as much as a big-M row, and its M. None if it is no such row."""
    binaries = frozenset(switches.intersection(row.terms))
    if binaries not in enforcing or len(binaries) == len(row.terms) or (form := _inequality_of(row)) is None:
        return None
    if not _is_switched_off(form, binaries, ranges):
        return None
    big_m = sum(form.terms.pop(y) for y in binaries)
    return Row(form.terms, -INF, -form.const - big_m, literal(enforcing[binaries], 1), row.source), big_m


def _tie_nested(presolved: Presolved, switches: set[int], enforcing: _Enforcing) -> int:
    """Replace the two rows of each nested disjunction by ``Σy = parent``, and return the number of these.

    That holds the inner indicators at zero where the parent is off, so it is done only if lowering them harms nothing.
    They then join ``enforcing``.
    """
    problem = presolved.problem
    ranges = Ranges(problem)
    nested = sorted(_nested_disjunctions(problem, switches, ranges), key=lambda each: len(each.outer))
    resisting = _rows_that_resist_lowering(problem) if nested else {}
    replaced: set[int] = set()
    for outer, inner, rows in nested:
        forms = (_inequality_of(row) for y in inner for row in resisting.get(y, ()))
        is_harmless = all(form and _is_switched_off(form, outer, ranges) for form in forms)
        if outer in enforcing and is_harmless and not any(problem.lb[y] for y in inner):
            enforcing.update((outer | {y}, y) for y in inner)
            presolved.moves.append(partial(_lower, inner, enforcing[outer]))
            problem.disjunctions.append(Disjunction(tuple(inner), True, rows[0].source, literal(enforcing[outer], 1)))
            problem.rows.append(problem.disjunctions[-1].row())
            replaced.update(map(id, rows))
    problem.rows = [row for row in problem.rows if id(row) not in replaced]
    return len(replaced) // 2


def _lower(inner: list[int], parent: int, x: Floats) -> None:
    x[inner] *= x[parent]


def _nested_disjunctions(problem: Problem, switches: set[int], ranges: Ranges) -> Iterator[_Nested]:
    pairs: dict[frozenset[int], list[tuple[Row, Form]]] = defaultdict(list)
    for row in problem.rows:
        if len(row.terms) > 2 and switches.issuperset(row.terms) and (form := _inequality_of(row)) is not None:
            pairs[frozenset(row.terms)].append((row, form))
    for pair in (pair for pair in pairs.values() if len(pair) == 2):
        lower, upper = sorted((form for _, form in pair), key=lambda form: min(form.terms.values()))
        outer = frozenset(y for y, coef in lower.terms.items() if coef > 0)
        inner = sorted(lower.terms.keys() - outer)
        is_selection = outer and len(inner) > 1 and _ask_for_one(lower, upper, outer, inner)
        if is_selection and all(_is_switched_off(form, outer, ranges) for form in (lower, upper)):
            yield _Nested(outer, inner, [row for row, _ in pair])


def _ask_for_one(lower: Form, upper: Form, outer: frozenset[int], inner: list[int]) -> bool:
    """Whether ``lower <= 0`` says Σy >= 1 over the inner binaries and ``upper <= 0`` Σy <= 1, if the outer are 1."""
    for form, sign in ((lower, -1.0), (upper, 1.0)):
        side = -sign * math.fsum([form.const, *(form.terms[y] for y in outer)])
        if side <= 0 or any(form.terms[y] != sign * side for y in inner):
            return False
    return True


def _rows_that_resist_lowering(problem: Problem) -> dict[int, list[Row]]:
    """For each variable, the rows that a lower value may break. The objective counts as a row without sides."""
    found = defaultdict(list)
    objective = Row(problem.objective.terms)
    for row in (*problem.rows, objective):
        linear = [j for j, a in row.terms.items() if (row.lo > -INF if a > 0 else row.hi < INF or row is objective)]
        indicator = [] if row.indicator == ALWAYS else [row.indicator >> 1]
        for j in linear + indicator + problem.graph.variables(row.nonlinear()):
            found[j].append(row)
    return found


def _join(first: Row, opposite: Row, first_m: float, opposite_m: float) -> bool:
    """Turn a row into an equation if the other is its opposite, up to the rounding errors of their M values."""
    ref = min(first.terms)
    ratio = first.terms[ref] / opposite.terms[ref]
    lo = ratio * opposite.hi
    lost = math.ulp(first_m + abs(first.hi)) + math.ulp(abs(ratio) * opposite_m + abs(lo))
    # Either end of a wider range may be at odds with the alternative's other rows.
    if abs(first.hi - lo) > min(2 * lost, tol.FIXED_RANGE):
        return False
    first.lo = first.hi = first.hi if first_m <= abs(ratio) * opposite_m else lo
    return True
