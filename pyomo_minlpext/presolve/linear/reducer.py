"""The changes that the linear reductions make to a problem, each with its way back."""

from collections import defaultdict
from functools import partial

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Row
from pyomo_minlpext.presolve.domains import domains_lost_by_substitution
from pyomo_minlpext.presolve.linear.index import RowIndex
from pyomo_minlpext.presolve.presolver import Presolved


class Reducer:
    """Changes the rows and bounds of a presolved problem during one round. ``finish`` ends that round.

    Rows keep their positions until then, and a removed one is left without terms and sides. Variables always keep
    theirs: an eliminated one is fixed at zero, occurs nowhere, and gets its value back as one of the ``dependents``.
    """

    def __init__(self, presolved: Presolved) -> None:
        self.problem, self.declared, self._moves = presolved.problem, presolved.declared, presolved.moves
        self.rows, self.index = self.problem.rows, RowIndex(self.problem)
        #: The rows that this round has changed, for which the index is out of date.
        self.changed: set[int] = set()
        #: The rows that a variable has entered in this round.
        self._entered: dict[int, set[int]] = defaultdict(set)
        self._removed: set[int] = set()
        #: The rows for the domains of the terms that this round has dropped. They are added at its end.
        self._domains: list[Row] = []
        #: For each eliminated variable, in order, the one that equals it, or NONE.
        self._equals: dict[int, int] = {}
        self.problem.objective = self.problem.objective.scaled(1.0)
        self.cost = self.problem.objective.terms

    def finish(self) -> None:
        """Drop the removed rows, add those for domains, and take the eliminated binaries out of the disjunctions."""
        if self._removed:
            self.problem.rows = [row for k, row in enumerate(self.rows) if k not in self._removed]
        self.problem.rows += self._domains
        for j, other in reversed(self._equals.items()):
            self._equals[j] = self._equals.get(other, other)
        if self._equals:
            renamed = (each.renamed(self._equals) for each in self.problem.disjunctions)
            self.problem.disjunctions = [each for each in renamed if each is not None]

    def column(self, j: int) -> dict[int, float]:
        """The coefficient of variable j in each row that has it as a term now."""
        candidates, rows = self.index.column(j) + sorted(self._entered.get(j, ())), self.rows
        return {k: rows[k].terms[j] for k in candidates if j in rows[k].terms}

    def edit(self, k: int) -> Row:
        """Return row k for changing in place. The row that was there is shared with other problems, and stays."""
        if k not in self.changed:
            row = self.rows[k]
            self.rows[k] = Row(dict(row.terms), row.lo, row.hi, row.indicator, row.source)
            self.changed.add(k)
        return self.rows[k]

    def remove(self, k: int) -> None:
        """Remove row k."""
        self.rows[k] = Row({})
        self.changed.add(k)
        self._removed.add(k)

    def substitute(self, j: int, value: Form, column: dict[int, float]) -> None:
        """Put a linear form in the place of variable j, in the objective and in the rows of its ``column``."""
        for k, coef in column.items():
            row = self.edit(k)
            del row.terms[j]
            Form(row.terms).add(value, coef)
            row.lo, row.hi = row.lo - coef * value.const, row.hi - coef * value.const
            for other in value.terms:
                self._entered[other].add(k)
        if j in self.cost:
            self.problem.objective.add(value, self.cost.pop(j))

    def substitute_inside(self, values: dict[int, Form]) -> None:
        """Put forms in the place of some variables inside the nonlinear terms. No form may hold one of those."""
        if not values:
            return
        graph, flags = self.problem.graph, np.zeros(self.problem.size, bool)
        flags[list(values)] = True
        for row in list(self._domains):
            row.terms = self._substituted(row, values).terms
        for k in self.index.rows_containing(flags):
            if nonlinear := self.rows[k].nonlinear():
                row = self.edit(k)
                form = self._substituted(row, {j: values[j] for j in graph.variables(nonlinear) if j in values})
                row.terms, row.lo, row.hi = form.terms, row.lo - form.const, row.hi - form.const
                for ref in form.terms:
                    self._entered[ref].add(k)
        if flags[self.index.is_nonlinear].any():
            objective = Row(self.problem.objective.terms, source=self.problem.objective_source)
            self.problem.objective = self._substituted(objective, values, self.problem.objective.const)
            self.cost = self.problem.objective.terms

    def _substituted(self, row: Row, values: dict[int, Form], const: float = 0.0) -> Form:
        """Return a row's terms and a constant with the values put in, and keep the domains of the terms that vanish."""
        form = self.problem.graph.substitute(Form(row.terms, const), values)
        self._domains += domains_lost_by_substitution(self.problem.graph, row, values, form)
        return form

    def tighten(self, j: int, lo: float, hi: float) -> bool:
        """Declare these bounds for variable j as well. Return False, with nothing changed, if that would empty it.

        Whether that is infeasible, or within the tolerance, is left to propagation.
        """
        problem, declared = self.problem, self.declared
        if problem.integer[j]:
            lo, hi = float(np.ceil(lo - tol.DECLARED_INTEGRALITY)), float(np.floor(hi + tol.DECLARED_INTEGRALITY))
        is_huge = max(abs(bound) for bound in (lo, hi, 0.0) if abs(bound) < INF) > tol.LARGEST_PROPAGATED_BOUND
        if is_huge or not max(lo, problem.lb[j]) <= min(hi, problem.ub[j]):
            return False
        problem.lb[j], problem.ub[j] = max(lo, problem.lb[j]), min(hi, problem.ub[j])
        declared.lb[j], declared.ub[j] = max(lo, declared.lb[j]), min(hi, declared.ub[j])
        return True

    def fix(self, j: int, value: float) -> None:
        """Fix a variable at a value to which it can be moved in any solution."""
        self.problem.lb[j] = self.problem.ub[j] = self.declared.lb[j] = self.declared.ub[j] = value
        self._moves.append(partial(np.put, ind=j, v=value))

    def eliminate(self, j: int, value: Form) -> None:
        """Take out a variable that no longer occurs. In a solution it gets the ``value`` of the others."""
        self.problem.dependents.append((j, value))
        is_variable = value.is_linear() and not value.const and list(value.terms.values()) == [1.0]
        self._equals[j] = min(value.terms) if is_variable else NONE
        self.fix(j, 0.0)

    def is_plain(self, k: int) -> bool:
        """Whether row k is linear, and has no indicator."""
        return self.rows[k].indicator == ALWAYS and self.rows[k].is_linear()


def keeps_digits(old: float, weight: float, coef: float) -> bool:
    """Whether ``old + weight·coef`` is exactly zero, or does not cancel.

    What is left after a cancellation may be only the rounding of the model's data, and must not become a constraint.
    """
    total = old + weight * coef
    if total:
        return abs(total) > tol.CANCELLED_SHARE * abs(old)
    return are_proportional(old, -weight, coef, 1.0)


def are_proportional(a: float, b: float, c: float, d: float) -> bool:
    """Whether a·d = b·c holds exactly."""
    (a_top, a_bottom), (b_top, b_bottom), (c_top, c_bottom), (d_top, d_bottom) = map(
        float.as_integer_ratio, map(float, (a, b, c, d))
    )
    return a_top * d_top * b_bottom * c_bottom == b_top * c_top * a_bottom * d_bottom


def is_moderate(ratio: float) -> bool:
    """Whether a variable or a row may be replaced by this multiple of another, without spoiling their scaling."""
    return 1 / tol.LARGEST_RATIO <= abs(ratio) <= tol.LARGEST_RATIO
