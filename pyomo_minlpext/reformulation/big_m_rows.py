"""Switched rows with a big M for each alternative, and the forms for those that no M can switch off."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import Problem
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.tape import Tape, floats
from pyomo_minlpext.reformulation.builder import Builder
from pyomo_minlpext.reformulation.choices import Choice, SwitchedRow, is_defined
from pyomo_minlpext.reformulation.least_m import least_sides

#: The user's own big-M row is replaced only if some side falls by this share of the spread of its sides.
_WORTH_REPLACING = 0.1
#: The points at which a function is tried, to show that it is defined somewhere in a box.
_SAMPLES = 50


class BigMRows:
    """Adds the big-M rows of one choice. ``with_products`` allows a binary times a row in place of an infinite M."""

    def __init__(self, builder: Builder, choice: Choice, with_products: bool) -> None:
        self._builder, self._choice, self._with_products = builder, choice, with_products
        #: How many rows were added with an M, as products, and on copies of their variables.
        self.with_m = self.as_products = self.on_copies = 0

    def add(self, row: SwitchedRow, bounds: dict[int, float]) -> bool:
        """Add a row, given upper bounds on its body. Return False if the user's own is as good, and is to stay."""
        choice, problem = self._choice, self._builder.problem
        nonlinear = list(row.body.nonlinear_terms())
        if nonlinear and not is_defined(Ranges(problem), nonlinear) and len(row.sides) < len(choice.alternatives):
            for k, side in row.sides.items():
                self._add_on_copies(row, k, side)
            return True
        sides = least_sides(row, bounds)
        if row.is_big_m() and len(row.origins) == 1:
            spread = max(row.sides.values()) - min(row.sides.values())
            if all(row.sides[k] - side <= _WORTH_REPLACING * spread for k, side in sides.items()):
                return False
        self._add_with_sides(row, row.body, sides)
        return True

    def _add_with_sides(self, row: SwitchedRow, body: Form, sides: dict[int, float]) -> None:
        builder, choice = self._builder, self._choice
        if max(sides.values()) < INF:
            builder.add(body.minus(choice.mixture(sides)), row.origins)
            self.with_m += 1
            return
        problem = builder.problem
        if not self._with_products:
            unbounded = [j for j in problem.graph.variables(body.terms) if Ranges(problem).max_abs(j) == INF]
            cause = f"'{problem.name(unbounded[0])}' has no finite bounds" if unbounded else "its function is unbounded"
            raise ModelError(
                f"Constraint '{row.origins[0].source}' has no finite M, since {cause}. Add bounds, or name a solver "
                "that takes products with binaries, such as solver='scip'."
            )
        for k, side in sides.items():
            if side < INF and k in row.sides:
                builder.add(problem.graph.product(choice.weight(k), Form(body.terms, -side)), row.origins)
                self.as_products += 1

    def _add_on_copies(self, row: SwitchedRow, on: int, side: float) -> None:
        """Add a row whose function is undefined at some points, which are allowed unless ``on`` is chosen.

        It is stated on copies that stay in that alternative's box, and that equal the variables where it is chosen.
        """
        problem, choice, copies = self._builder.problem, self._choice, dict[int, Form]()
        ranges = {k: choice.ranges(problem, k) for k in choice.alternatives}
        for j in problem.graph.variables(row.body.nonlinear_terms()):
            copies[j] = Form({problem.add_variable(*ranges[on].of(j)): 1.0})
            for sign in (1.0, -1.0):
                link = Form({j: 1.0}).minus(copies[j]).scaled(sign)
                sides = {k: 0.0 if k == on else ranges[k].of_form(link)[1] for k in ranges}
                self._add_with_sides(SwitchedRow(link, {on: 0.0}, row.origins), link, sides)
        body = problem.graph.substitute(row.body, copies)
        # Under the other alternatives the copies are free, so it is enough that the row can hold at one point.
        if (value := _least_sampled(problem, Form(body.nonlinear_terms()))) == INF:
            raise ModelError(f"Constraint '{row.origins[0].source}' is undefined at every point that was tried.")
        rest = {k: ranges[k].of_form(body.linear_part().add(Form(const=value)))[1] for k in ranges}
        sides = {k: side if k == on else max(bound + tol.BOUND_MARGIN * abs(bound), side) for k, bound in rest.items()}
        self._add_with_sides(SwitchedRow(body, {on: side}, row.origins), body, sides)
        self.on_copies += 1


def _least_sampled(problem: Problem, form: Form) -> float:
    """A moderate value that the form takes somewhere in the box, or infinity if none is found."""
    variables, tape, rng = problem.graph.variables(form.terms), Tape.of(problem.graph, [form]), np.random.default_rng(0)
    lb, ub = (floats(bounds[j] for j in variables) for bounds in (problem.lb, problem.ub))
    near, x, found = np.clip(0.0, lb, ub), np.zeros(problem.size), []
    for k in range(_SAMPLES):
        radius = 10.0 ** (k % 5) * np.maximum(np.abs(near), 1.0)
        x[variables] = rng.uniform(np.maximum(lb, near - radius), np.minimum(ub, near + radius) + 0.0)
        found += [value] if np.isfinite(value := values(tape, x)[0]) else []
    return float(np.median(found)) if found else INF
