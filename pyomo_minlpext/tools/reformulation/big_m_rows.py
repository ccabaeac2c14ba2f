"""Writes switched rows with an M for each alternative, or as products or on copies where no M can switch them off."""

from collections.abc import Callable

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.disjunctions import swallows
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Tape, floats
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.tools.reformulation.builder import Builder
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows, SwitchedRow, is_defined
from pyomo_minlpext.tools.reformulation.least_m import least_sides

#: The user's own big-M row is replaced only if some side falls by this share of the spread of its sides.
_WORTH_REPLACING = 0.1
#: The points at which a function is tried, to show that it is defined somewhere in a box.
_SAMPLES = 50

#: Gives the M that the user states for a row's upper side (1) or lower side (-1), or else infinity.
StatedM = Callable[[Row, float], float]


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
        sides = least_sides(row, bounds)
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
        if not nonlinear or not is_defined(ranges, nonlinear):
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
