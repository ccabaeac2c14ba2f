"""The least valid M: for each switched row and each alternative, the most that the body can be under it."""

from collections import defaultdict

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Matrix, floats
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.relaxation.node.lp import Lp
from pyomo_minlpext.tools.reformulation.choices import Choice, SwitchedRow

#: Two values of M count as one if they differ by less than this share, since each further one costs a term.
_SAME_M = 0.05


def maxima(problem: Problem, choice: Choice, subsolvers: Subsolvers) -> list[dict[int, float]]:
    """For each row of a choice, an upper bound on its body under each alternative, which may be infinite.

    It comes from the alternative's box; and from an LP over its own linear rows, where those could give more. With one
    inequality or equation, that LP has a closed form.
    """
    found: list[dict[int, float]] = [{} for _ in choice.rows]
    enforced = defaultdict(list)
    for row in choice.rows:
        for k in row.tightest() if len(row.body.terms) > 1 and row.body.is_linear() else ():
            enforced[k].append(row)
    for k in choice.alternatives:
        ranges, lp = choice.ranges(problem, k), None
        is_one_row = _are_sides_of_one_row(enforced[k])
        for row, bounds in zip(choice.rows, found):
            lo, hi = ranges.of_form(row.body)
            bounds[k] = hi if lo <= hi else INF
            needs_lp = _needs_lp(row, enforced[k])
            if needs_lp and is_one_row:
                sides = (_maximum_under(row.body, other.body, other.sides[k], ranges) for other in enforced[k])
                bounds[k] = min(bounds[k], *sides)
            elif needs_lp and not subsolvers.budget.passed_limit():
                lp = lp or _AlternativeLp(choice, k, enforced[k], ranges, subsolvers)
                bounds[k] = min(bounds[k], lp.maximum(row.body))
            bounds[k] += tol.SUM_ROUNDING * abs(bounds[k]) * (bounds[k] % 1 != 0)
    return found


def _needs_lp(row: SwitchedRow, enforced: list[SwitchedRow]) -> bool:
    """Whether the enforced rows hold back two or more terms of a linear body. Propagation sees only one at a time."""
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


class _AlternativeLp:
    """The LP of one alternative's linear rows and box, on the variables of its choice."""

    def __init__(self, choice: Choice, k: int, rows: list[SwitchedRow], ranges: Ranges, subsolvers: Subsolvers) -> None:
        variables = sorted({j for row in choice.rows for j in row.body.terms if j >= 0})
        self._column = column = {j: position for position, j in enumerate(variables)}
        self._box = Box(*(floats(ranges.of(j)[side] for j in variables) for side in range(2)))
        matrix = Matrix.of([Row({column[j]: a for j, a in row.body.terms.items()}, hi=row.sides[k]) for row in rows])
        control = Control.of(Problem(), subsolvers.settings, budget=subsolvers.budget)
        self._lp = Lp(subsolvers.engines.lp, np.zeros(len(variables)), 0.0, matrix, self._box, control)

    def maximum(self, body: Form) -> float:
        """A safe upper bound on a linear form. An LP without solutions gives none, and is left to the solver."""
        cost = np.zeros(len(self._column))
        cost[[self._column[j] for j in body.terms]] = [-coef for coef in body.terms.values()]
        self._lp.set_cost(cost)
        solution = self._lp.solve(self._box)
        return -solution.bound if solution.is_optimal() else INF


def least_sides(row: SwitchedRow, bounds: dict[int, float]) -> dict[int, float]:
    """The row's side under each alternative, or the bound on its body where that is less. Similar ones become equal."""
    sides = {k: min(bound, row.sides.get(k, INF)) for k, bound in bounds.items()}
    least, largest = min(sides.values()), max(sides.values())
    near = largest - _SAME_M * (largest - least) if largest < INF else INF
    return {k: largest if near <= side and largest <= row.sides.get(k, INF) else side for k, side in sides.items()}
