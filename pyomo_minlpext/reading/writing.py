"""The way back from forms to Pyomo's expressions."""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import MaxExpression

from pyomo_minlpext.problem.graph import Form, Graph
from pyomo_minlpext.problem.operators import ABS, MAX, MUL, NAMES, POW, SUM
from pyomo_minlpext.problem.problem import Problem, Row


class Writer:
    def __init__(self, graph: Graph, variables: Mapping[int, Any]) -> None:
        self._graph, self._known = graph, dict(variables)

    def expression(self, form: Form) -> Any:
        for ref in self._graph.below(form.terms, self._known):
            self._known[ref] = self._node(ref)
        return pyo.quicksum((coef * self._known[ref] for ref, coef in form.terms.items()), start=form.const)

    def constraint(self, row: Row) -> Any:
        """The row without its switch."""
        if not row.terms:
            return pyo.Constraint.Feasible if row.lo <= 0 <= row.hi else pyo.Constraint.Infeasible
        body = self.expression(Form(row.terms))
        return body == row.hi if row.lo == row.hi else (finite_or_none(row.lo), body, finite_or_none(row.hi))

    def _node(self, ref: int) -> Any:
        op, args, coefs, param = self._graph[ref]
        parts = [self._known[arg] for arg in args]
        if op == SUM:
            return pyo.quicksum((coef * part for coef, part in zip(coefs, parts)), start=param)
        if op == MUL:
            return parts[0] * parts[1]
        if op == MAX:
            return MaxExpression(tuple(parts))
        return parts[0] ** param if op == POW else abs(parts[0]) if op == ABS else getattr(pyo, NAMES[op])(parts[0])


def finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def variables_for(problem: Problem, columns: list[int]) -> Any:
    """An indexed variable with the bounds and domains of these columns."""
    return pyo.Var(
        columns,
        domain={j: pyo.Integers if problem.integer[j] else pyo.Reals for j in columns},
        bounds={j: (finite_or_none(problem.lb[j]), finite_or_none(problem.ub[j])) for j in columns},
    )
