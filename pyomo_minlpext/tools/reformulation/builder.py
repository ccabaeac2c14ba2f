"""Collects the variables and rows of a reformulation."""

from collections.abc import Mapping
from typing import NamedTuple

from pyomo_minlpext.core.problem.disjunctions import NONE, swallows
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows


class Added(NamedTuple):
    """A new row, and the components that it stands for."""

    row: Row
    sources: list[object]


class Builder:
    """Adds variables to a copy of a problem, and keeps the new rows apart from those that they replace."""

    def __init__(self, problem: Problem) -> None:
        self._given = problem.rows
        self.problem = problem.with_rows([])
        self.first_new = problem.size
        self.added: list[Added] = []
        #: The ids of the given rows that are no longer needed.
        self.replaced: set[int] = set()
        self._variables: dict[object, Form] = {}

    def add(self, form: Form, origins: list[Row], is_equation: bool = False) -> None:
        """Add ``form <= 0`` or ``form == 0`` for some rows, unless it says nothing."""
        self.add_for(form, [row.source for row in origins], is_equation)

    def add_for(self, form: Form, sources: list[object], is_equation: bool = False) -> None:
        """Add ``form <= 0`` or ``form == 0`` for some components, unless it says nothing."""
        if form.terms or form.const > 0 or (is_equation and form.const):
            self.added.append(Added(Row.of(form, 0.0 if is_equation else -INF, 0.0, source=sources[0]), sources))

    def variable_for(self, form: Form, source: object) -> Form:
        """Return a variable that an equation ties to an affine form. Equal forms share one."""
        if len(form.terms) == 1 and not form.const and set(form.terms.values()) == {1.0}:
            return form
        if (key := (form.const, *sorted(form.terms.items()))) not in self._variables:
            self._variables[key] = Form({Ranges(self.problem).new_variable(self.problem.graph.ref(form)): 1.0})
            self.add_for(self._variables[key].minus(form), [source], is_equation=True)
        return self._variables[key]

    def mixture(self, disjunction: DisjunctionWithRows, values: Mapping[int, float]) -> Form:
        """Return ``Σ value·binary``, which equals the value of the chosen alternative.

        Where NONE's value is huge, NONE gets a binary of its own. As ``1 - Σy`` it would round the others away.
        """
        if NONE not in disjunction.alternatives or not swallows(values[NONE], values.values()):
            return disjunction.logic.mixture(values)
        none = self.variable_for(disjunction.logic.weight(NONE), disjunction.source)
        j = max(none.terms)
        self.problem.lb[j] = 0.0
        self.problem.ub[j] = 1.0
        self.problem.integer[j] = True
        return none.scaled(values[NONE]).add(Form({k: values[k] for k in disjunction.alternatives[:-1]}))

    def tighten(self, j: int, lo: float, hi: float) -> None:
        """Impose bounds on a variable. Where they would cross its own, they become rows."""
        lb, ub = self.problem.lb, self.problem.ub
        if max(lb[j], lo) <= min(ub[j], hi):
            lb[j], ub[j] = max(lb[j], lo), min(ub[j], hi)
        else:
            self.added.append(Added(Row({j: 1.0}, lo, hi), [None]))

    def result(self) -> Problem:
        """The problem with the given rows that are still needed, and the new ones."""
        kept = [row for row in self._given if id(row) not in self.replaced]
        return self.problem.with_rows(kept + [row for row, _ in self.added])
