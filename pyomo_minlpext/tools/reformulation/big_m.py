"""Big-M rows with the least valid M: for each row and each alternative, the body's maximum under that alternative.

A row that no M can switch off is multiplied by its binary, or is stated on copies of its variables.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.disjunctions import swallows
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Matrix, Tape, floats
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.relaxation.node.lp import Lp
from pyomo_minlpext.tools.reformulation.builder import Builder
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows, SwitchedRow

#: Two values of M count as one if they differ by less than this share, since each further one costs a term.
_SAME_M = 0.05
#: The user's own big-M row is replaced only if some side falls by this share of the spread of its sides.
_WORTH_REPLACING = 0.1
#: The points at which a function is tried, to show that it is defined somewhere in a box.
_SAMPLES = 50

#: Gives the M that the user states for a row's upper side (1) or lower side (-1), or else infinity.
StatedM = Callable[[Row, float], float]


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


def _least_sides(row: SwitchedRow, bounds: dict[int, float]) -> dict[int, float]:
    """The row's side under each alternative, or the bound on its body where that is less. Similar ones become equal."""
    sides = {k: min(bound, row.sides.get(k, INF)) for k, bound in bounds.items()}
    least, largest = min(sides.values()), max(sides.values())
    near = largest - _SAME_M * (largest - least) if largest < INF else INF
    return {k: largest if near <= side and largest <= row.sides.get(k, INF) else side for k, side in sides.items()}


class BigMRows:
    """Adds a disjunction's big-M rows. ``with_products`` allows a binary times a row in place of an infinite M."""

    def __init__(self, builder: Builder, with_products: bool, stated_m: StatedM) -> None:
        self._builder = builder
        self._with_products = with_products
        self._stated_m = stated_m
        #: How many rows were added with an M, with the user's M, as products, and on copies of their variables.
        self.with_m = self.with_stated_m = self.as_products = self.on_copies = 0

    def add(self, disjunction: DisjunctionWithRows, row: SwitchedRow, bounds: dict[int, float]) -> bool:
        """Add a row, given upper bounds on its body. Return False if the user's own is as good, and is to stay."""
        sides = _least_sides(row, bounds)
        if len(row.sides) < len(disjunction.alternatives) and self._needs_copies(row, max(sides.values())):
            for k, side in row.sides.items():
                self._add_on_copies(disjunction, row, k, side)
            return True
        if row.is_big_m() and len(row.origins) == 1:
            spread = max(row.sides.values()) - min(row.sides.values())
            if all(row.sides[k] - side <= _WORTH_REPLACING * spread for k, side in sides.items()):
                return False
        self._add_with_sides(disjunction, row, self._with_stated_m(row, sides))
        return True

    def _needs_copies(self, row: SwitchedRow, largest: float) -> bool:
        """Whether a row's function is undefined at some points, or takes values there that no solver can work with."""
        problem = self._builder.problem
        nonlinear = list(row.body.nonlinear_terms())
        ranges = Ranges(problem)
        if not nonlinear or not ranges.is_defined(nonlinear):
            return bool(nonlinear)
        is_huge = largest > tol.LARGEST_BOUND and swallows(largest, [1.0, *row.sides.values()])
        return is_huge and all(ranges.max_abs(j) < tol.LARGEST_BOUND for j in problem.graph.variables(nonlinear))

    def _with_stated_m(self, row: SwitchedRow, sides: dict[int, float]) -> dict[int, float]:
        """Return the sides, with the user's M in place of each that is infinite or huge."""
        if max(sides.values()) <= tol.LARGEST_BOUND or row.is_big_m():
            return sides
        stated = INF
        for origin in row.origins:
            sign = 1.0 if origin.terms == row.body.terms else -1.0
            stated = min(stated, (origin.hi if sign > 0 else -origin.lo) + self._stated_m(origin, sign))
        self.with_stated_m += stated < max(sides.values())
        return {
            k: min(side, stated) if side > tol.LARGEST_BOUND and k not in row.sides else side
            for k, side in sides.items()
        }

    def _add_with_sides(self, disjunction: DisjunctionWithRows, row: SwitchedRow, sides: dict[int, float]) -> None:
        """Add ``body <= Σ side·binary``. If a side is infinite or huge, add ``binary·(body - side) <= 0`` instead."""
        builder = self._builder
        body = row.body
        largest = max(sides.values())
        is_usable = largest < tol.LARGEST_VALUE or not swallows(largest, [1.0, *row.sides.values()])
        if largest < INF and (is_usable or row.is_big_m()):
            builder.add(body.minus(builder.mixture(disjunction, sides)), row.origins)
            self.with_m += 1
            return
        problem = builder.problem
        if not self._with_products:
            ranges = Ranges(problem)
            widest = max(problem.graph.variables(body.terms), key=ranges.max_abs)
            cause = "its function is unbounded"
            if ranges.max_abs(widest) > tol.LARGEST_BOUND:
                cause = f"'{problem.name(widest)}' has no finite bounds, or huge ones"
            raise ModelError(
                f"Constraint '{row.origins[0].source}' has no finite M, since {cause}. Add bounds or a BigM "
                "suffix, or name a solver that takes products with binaries, such as solver='scip'."
            )
        for k, side in sides.items():
            if side < INF and k in row.sides:
                builder.add(problem.graph.product(disjunction.logic.weight(k), Form(body.terms, -side)), row.origins)
                self.as_products += 1

    def _add_on_copies(self, disjunction: DisjunctionWithRows, row: SwitchedRow, on: int, side: float) -> None:
        """Add a row whose function is undefined or huge at some points, which are allowed unless ``on`` is chosen.

        It is stated on copies that stay in that alternative's box, and that equal the variables where it is chosen.
        """
        problem = self._builder.problem
        copies: dict[int, Form] = {}
        ranges = {k: disjunction.ranges(problem, k) for k in disjunction.alternatives}
        for j in problem.graph.variables(row.body.nonlinear_terms()):
            copies[j] = Form({problem.add_variable(*ranges[on].of(j)): 1.0})
            for sign in (1.0, -1.0):
                link = Form({j: 1.0}).minus(copies[j]).scaled(sign)
                sides = {k: 0.0 if k == on else ranges[k].of_form(link)[1] for k in ranges}
                self._add_with_sides(disjunction, SwitchedRow(link, {on: 0.0}, row.origins), sides)
        body = problem.graph.substitute(row.body, copies)
        # Under the other alternatives the copies are free, so it is enough that the row can hold at one point.
        if (value := _typical_value(problem, Form(body.nonlinear_terms()))) == INF:
            raise ModelError(f"Constraint '{row.origins[0].source}' is undefined at every point that was tried.")
        rest = {k: ranges[k].of_form(body.linear_part().add(Form(const=value)))[1] for k in ranges}
        sides = {k: side if k == on else max(bound + tol.BOUND_MARGIN * abs(bound), side) for k, bound in rest.items()}
        self._add_with_sides(disjunction, SwitchedRow(body, {on: side}, row.origins), sides)
        self.on_copies += 1


def _typical_value(problem: Problem, form: Form) -> float:
    """The median of a form at random points of the box, or infinity if it is undefined at all of them."""
    variables = problem.graph.variables(form.terms)
    lb, ub = (floats(bounds[j] for j in variables) for bounds in (problem.lb, problem.ub))
    near = np.clip(0.0, lb, ub)
    tape = Tape.of(problem.graph, [form])
    rng = np.random.default_rng(0)
    x = np.zeros(problem.size)
    found = []
    for k in range(_SAMPLES):
        radius = 10.0 ** (k % 5) * np.maximum(np.abs(near), 1.0)
        x[variables] = rng.uniform(np.maximum(lb, near - radius), np.minimum(ub, near + radius) + 0.0)
        found.append(values(tape, x)[0])
    defined = list(filter(np.isfinite, found))
    return float(np.median(defined)) if defined else INF
