"""The least valid M: for each switched row and each alternative, the body's maximum under that alternative."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Matrix, floats
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.relaxation.node.lp import Lp
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows, SwitchedRow

#: Two values of M count as one if they differ by less than this share, since each further one costs a term.
_SAME_M = 0.05


def upper_bounds(problem: Problem, disjunction: DisjunctionWithRows, subsolvers: Subsolvers) -> list[dict[int, float]]:
    """For each row of a disjunction, an upper bound on its body under each alternative. It may be infinite.

    It comes from the alternative's box; and from an LP over its own linear rows, where those could give more. With one
    inequality or equation, that LP has a closed form.
    """
    found: list[dict[int, float]] = [{} for _ in disjunction.rows]
    enforced = defaultdict(list)
    for row in disjunction.rows:
        if len(row.body.terms) > 1 and row.body.is_linear():
            for k in row.enforced_by():
                enforced[k].append(row)
    for k in disjunction.alternatives:
        ranges = disjunction.ranges(problem, k)
        own = [Row(row.body.terms, hi=row.sides[k]) for row in enforced[k]]
        lp = None
        for row, bounds in zip(disjunction.rows, found):
            lo, hi = ranges.of_form(row.body)
            bound = hi if lo <= hi else INF
            needs_lp = _needs_lp(row, enforced[k])
            if needs_lp and _are_sides_of_one_row(enforced[k]):
                bound = min(bound, *(_maximum_under(row.body, Form(each.terms), each.hi, ranges) for each in own))
            elif needs_lp and not subsolvers.budget.passed_limit():
                lp = lp or AlternativeLp(own, [each.body for each in disjunction.rows], ranges, subsolvers)
                bound = min(bound, lp.maximum(row.body))
            bounds[k] = bound + tol.SUM_ROUNDING * abs(bound) if bound % 1 else bound
    return found


def _needs_lp(row: SwitchedRow, enforced: list[SwitchedRow]) -> bool:
    """Whether the enforced rows limit two or more terms of a linear body. Propagation sees only one at a time."""
    if not row.body.is_linear() or any(other is row for other in enforced):
        return False
    held = {j for other in enforced for j, coef in other.body.terms.items() if coef * row.body.terms.get(j, 0.0) > 0}
    return len(held) > 1


def _are_sides_of_one_row(rows: list[SwitchedRow]) -> bool:
    return len(rows) == 1 or (len(rows) == 2 and rows[0].body.scaled(-1.0).terms == rows[1].body.terms)


def _maximum_under(body: Form, other: Form, side: float, ranges: Ranges) -> float:
    """An upper bound on a linear form over the part of a box where ``other <= side``.

    Each λ >= 0 gives the bound ``λ·side + max(body - λ·other)``. That is convex and piecewise linear in λ, with a kink
    wherever a term changes its sign, and it is least at the first kink beyond which it rises.
    """
    slope = side
    kinks = []
    for j, coef in other.terms.items():
        lo, hi = ranges.of(j)
        least, most = sorted((coef * lo, coef * hi))
        slope -= least
        if coef * body.terms.get(j, 0.0) > 0:
            kinks.append((body.terms[j] / coef, j, most - least))
    if not kinks:
        return INF
    # Beyond the last kink ``other`` is at its least. Going back, each kink lowers the slope by its term's range.
    kinks.sort()
    while len(kinks) > 1 and slope - kinks[-1][2] >= 0:
        slope -= kinks.pop()[2]
    multiplier, cancelled, _ = kinks[-1]
    rest = body.minus(other.scaled(multiplier))
    rest.terms.pop(cancelled, None)
    rest.const += multiplier * side
    lo, hi = ranges.of_form(rest)
    return hi if lo <= hi else INF


class AlternativeLp:
    """Maximises some linear ``bodies`` over one alternative's linear rows and box."""

    def __init__(self, rows: list[Row], bodies: list[Form], ranges: Ranges, subsolvers: Subsolvers) -> None:
        """The bodies have to cover the variables of the rows."""
        variables = sorted({j for body in bodies for j in body.terms if j >= 0})
        self._column = column = {j: position for position, j in enumerate(variables)}
        self._box = Box(*(floats(ranges.of(j)[side] for j in variables) for side in range(2)))
        matrix = Matrix.of([Row({column[j]: a for j, a in row.terms.items()}, row.lo, row.hi) for row in rows])
        control = Control.of(Problem(), subsolvers.settings, budget=subsolvers.budget)
        self._lp = Lp(subsolvers.engines.lp, np.zeros(len(variables)), 0.0, matrix, self._box, control)

    def maximum(self, body: Form) -> float:
        """A safe upper bound on one of the bodies. It is infinite if the LP is infeasible, or the time is up."""
        cost = np.zeros(len(self._column))
        cost[[self._column[j] for j in body.terms]] = [-coef for coef in body.terms.values()]
        self._lp.set_cost(cost)
        with suppress(Stop):
            if (solution := self._lp.solve(self._box)).is_optimal():
                return body.const - solution.bound
        return INF


def least_sides(row: SwitchedRow, bounds: dict[int, float]) -> dict[int, float]:
    """The row's side under each alternative, or the bound on its body where that is less. Similar ones become equal."""
    sides = {k: min(bound, row.sides.get(k, INF)) for k, bound in bounds.items()}
    least, largest = min(sides.values()), max(sides.values())
    near = largest - _SAME_M * (largest - least) if largest < INF else INF
    return {k: largest if near <= side and largest <= row.sides.get(k, INF) else side for k, side in sides.items()}
