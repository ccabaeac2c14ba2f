"""Translates forms and rows back into Pyomo expressions."""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import MaxExpression

from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import ABS, LOG, LOG_MEAN, MAX, MUL, NAMES, POW, SUM
from pyomo_minlpext.core.problem.problem import Problem, Row


class Writer:
    """Builds Pyomo expressions for the forms of one graph.

    ``variables`` gives the Pyomo variable or expression for each column. A node of the graph is built once, and shared
    by the expressions that use it.
    """

    def __init__(self, graph: Graph, variables: Mapping[int, Any]) -> None:
        self._graph, self._known = graph, dict(variables)

    def expression(self, form: Form) -> Any:
        """Return the form as a Pyomo expression."""
        for ref in self._graph.below(form.terms, self._known):
            self._known[ref] = self._node(ref)
        return pyo.quicksum((coef * self._known[ref] for ref, coef in form.terms.items()), start=form.const)

    def constraint(self, row: Row) -> Any:
        """Return the row as a value for a Pyomo ``Constraint``. The row's indicator is ignored."""
        if not row.terms:
            return pyo.Constraint.Feasible if row.lo <= 0 <= row.hi else pyo.Constraint.Infeasible
        body = self.expression(Form(row.terms))
        return body == row.hi if row.lo == row.hi else (finite_or_none(row.lo), body, finite_or_none(row.hi))

    def _node(self, ref: int) -> Any:
        """Build the expression of a node whose arguments are already built."""
        op, args, coefs, param = self._graph[ref]
        parts = [self._known[arg] for arg in args]
        if op == SUM:
            return pyo.quicksum((coef * part for coef, part in zip(coefs, parts)), start=param)
        if op == MUL:
            return parts[0] * parts[1]
        if op == LOG_MEAN:
            return (parts[0] - 1) / pyo.log(parts[0])
        if op == LOG and param:
            return pyo.log(parts[0] + param)
        if op == MAX:
            return MaxExpression(tuple(parts))
        if op == POW:
            return parts[0] ** param
        return abs(parts[0]) if op == ABS else getattr(pyo, NAMES[op])(parts[0])


def finite_or_none(value: float) -> float | None:
    """Return a bound as Pyomo takes it, with None for an infinite one."""
    return value if math.isfinite(value) else None


def variables_for(problem: Problem, columns: list[int]) -> Any:
    """Return a new Pyomo ``Var``, indexed by these columns, with their bounds and integrality."""
    return pyo.Var(
        pyo.Set(initialize=columns, dimen=1),
        domain={j: pyo.Integers if problem.integer[j] else pyo.Reals for j in columns},
        bounds={j: (finite_or_none(problem.lb[j]), finite_or_none(problem.ub[j])) for j in columns},
    )
