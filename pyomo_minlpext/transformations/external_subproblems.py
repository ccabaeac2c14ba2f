"""Surrogate subproblems, solved by a Pyomo solver that the user names."""

import math

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, Objective

from pyomo_minlpext.control.budget import Budget
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal_value
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.reading.writing import Writer, variables_for
from pyomo_minlpext.reports.named_solver import NamedSolver, quiet
from pyomo_minlpext.surrogate.aggregation import can_aggregate
from pyomo_minlpext.surrogate.subproblem import Point, Subproblem, SubproblemResult, aggregated_rows


class ExternalSubproblemSolver:
    """One Pyomo model for all of them. Only the dual bound that the solver reports is taken as a bound."""

    def __init__(self, solver: NamedSolver, base: Problem, budget: Budget) -> None:
        self._solver, self._budget = solver, budget
        self._model = model = ConcreteModel("surrogate relaxation")
        model.x = variables_for(base, list(range(base.size)))
        model.rows, model.aggregations = ConstraintList(), ConstraintList()
        self._writer, ranges = Writer(base.graph, model.x), Ranges(base)
        for row in base.rows:
            for plain in [row] if row.indicator == ALWAYS else _big_m_rows(ranges, row):
                model.rows.add(self._writer.constraint(plain))
        model.objective = Objective(expr=self._writer.expression(base.objective))

    def __call__(self, base: Problem, task: Subproblem) -> SubproblemResult:
        model, rows = self._model, aggregated_rows(task.forms)
        if any(not row.terms and not row.lo <= 0 <= row.hi for row in base.rows + rows if row.indicator == ALWAYS):
            return SubproblemResult(math.inf, [])
        model.aggregations.clear()
        for row in rows:
            model.aggregations.add(self._writer.constraint(row))
        with self._budget.timing("surrogate subproblem"), quiet():
            answer = self._solver.solve(model, self._budget.remaining())
            points = []
            if answer.objective is not None:
                answer.load()
                x = np.clip([variable.value or 0.0 for variable in model.x.values()], *base.box())
                points.append(Point(answer.objective, x))
        bound = math.inf if answer.status == "infeasible" else -math.inf if answer.bound is None else answer.bound
        return SubproblemResult(bound, points, answer.status == "interrupted")


def _big_m_rows(ranges: Ranges, row: Row) -> list[Row]:
    if not can_aggregate(ranges, row):
        raise ModelError(f"'{row.source}' has no valid big-M, which another solver needs. Give its variables bounds.")
    return [
        Row.of(side.add(literal_value(row.indicator ^ 1), -ranges.of_form(side)[1]), -INF, 0.0)
        for side in row.as_inequalities()
    ]
