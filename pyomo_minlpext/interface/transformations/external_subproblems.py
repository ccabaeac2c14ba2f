"""Surrogate subproblems, solved by a Pyomo solver that the user names."""

import math

import numpy as np
from pyomo.core import ConcreteModel, ConstraintList, Objective

from pyomo_minlpext.core.control.budget import Budget
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.reading.writing import Writer, variables_for
from pyomo_minlpext.interface.reports.named_solver import NamedSolver, quiet
from pyomo_minlpext.tools.surrogate.aggregation import can_aggregate, with_big_m
from pyomo_minlpext.tools.surrogate.subproblem import Point, Subproblem, SubproblemResult, aggregated_rows


class ExternalSubproblemSolver:
    """A ``SubproblemSolver`` that writes the subproblems as a Pyomo model, and hands that to a named solver.

    The model is built once, and only its aggregations change. Only the dual bound that the solver reports is taken as a
    bound.
    """

    def __init__(self, solver: NamedSolver, base: Problem, budget: Budget) -> None:
        self._solver = solver
        self._budget = budget
        self._model = model = ConcreteModel("surrogate relaxation")
        model.x = variables_for(base, list(range(base.size)))
        model.rows = ConstraintList()
        model.aggregations = ConstraintList()
        self._writer = Writer(base.graph, model.x)
        ranges = Ranges(base)
        for row in base.rows:
            for algebraic in [row] if row.indicator == ALWAYS else _big_m_rows(ranges, row):
                model.rows.add(self._writer.constraint(algebraic))
        model.objective = Objective(expr=self._writer.expression(base.objective))

    def __call__(self, base: Problem, task: Subproblem) -> SubproblemResult:
        """Solve one subproblem within the time that is left. Its cutoff, node limit and early stop are not used."""
        model = self._model
        rows = aggregated_rows(task.forms)
        if any(not row.terms and not row.lo <= 0 <= row.hi for row in base.rows + rows if row.indicator == ALWAYS):
            return SubproblemResult(math.inf, [])
        model.aggregations.clear()
        for row in rows:
            model.aggregations.add(self._writer.constraint(row))
        with self._budget.timing("surrogate subproblem"), quiet():
            result = self._solver.solve(model, self._budget.remaining())
            points = []
            if result.objective is not None:
                result.load()
                x = np.clip([variable.value or 0.0 for variable in model.x.values()], *base.box())
                points.append(Point(result.objective, x))
        if result.status == "infeasible":
            return SubproblemResult(math.inf, points)
        bound = -math.inf if result.bound is None else result.bound
        return SubproblemResult(bound, points, result.status == "interrupted")


def _big_m_rows(ranges: Ranges, row: Row) -> list[Row]:
    """The big-M form of an indicator constraint, with a row for each of its sides."""
    if not can_aggregate(ranges, row):
        raise ModelError(f"'{row.source}' has no valid big-M, which another solver needs. Give its variables bounds.")
    return [Row.of(with_big_m(ranges, form, row.indicator), -INF, 0.0) for form in row.as_inequalities()]
