"""The user's variables as columns, with their domains."""

import math
from typing import Any

from pyomo.core.base.boolean_var import BooleanVarData

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Problem, Row

_MAX_LISTED_VALUES = 10_000


class Columns:
    """Makes a column when a variable is first met. The columns that we add have no component."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.by_id: dict[int, int] = {}
        self.components: dict[int, Any] = {}
        self._domains: dict[int, tuple[Any, Any, Any]] = {}
        #: From a binary to the column that is one minus it.
        self.complements: dict[int, int] = {}
        problem.name = self.name

    def name(self, j: int) -> str:
        return self.components[j].name if j in self.components else f"(added variable {j})"

    def form(self, variable: Any) -> Form:
        """A numeric or a Boolean variable: its column, or its value if it is fixed."""
        variable = representative(variable)
        if variable.fixed:
            return Form(const=fixed_value(variable))
        j = self.by_id.get(id(variable))
        return Form({self.add(variable) if j is None else j: 1.0})

    def add(self, variable: Any) -> int:
        problem = self._problem
        j = self.by_id[id(variable)] = problem.size
        self.components[j] = variable
        if isinstance(variable, BooleanVarData):
            return problem.add_variable(0.0, 1.0, True)
        try:
            lb, ub = variable.bounds
        except (ValueError, TypeError, ArithmeticError) as error:
            raise ModelError(f"The bounds of variable '{variable.name}' cannot be evaluated: {error}") from None
        lb, ub = -math.inf if lb is None else float(lb), math.inf if ub is None else float(ub)
        if lb != lb or ub != ub:
            raise ModelError(f"A bound of variable '{variable.name}' is not a number (NaN).")
        domain = variable.domain
        if id(domain) not in self._domains:
            self._domains[id(domain)] = domain.get_interval()
        first, last, step = self._domains[id(domain)]
        offset = first if first is not None else last or 0
        problem.add_variable(lb, ub, step == 1 and offset % 1 == 0)
        if step is None:
            self._listed(j, variable)
        elif step and not problem.integer[j]:
            self._stepped(j, float(offset), float(step))
        return j

    def complement(self, j: int) -> int:
        if j not in self.complements:
            self.complements[j] = own = self._problem.add_variable(0.0, 1.0, True, Form({j: -1.0}, 1.0))
            self._problem.rows.append(Row({j: 1.0, own: 1.0}, 1.0, 1.0))
        return self.complements[j]

    def _stepped(self, j: int, offset: float, step: float) -> None:
        problem = self._problem
        ends = sorted(((problem.lb[j] - offset) / step, (problem.ub[j] - offset) / step))
        lb = math.ceil(ends[0] - tol.DECLARED_INTEGRALITY) if math.isfinite(ends[0]) else ends[0]
        ub = math.floor(ends[1] + tol.DECLARED_INTEGRALITY) if math.isfinite(ends[1]) else ends[1]
        k = problem.add_variable(lb, ub, True, Form({j: 1 / step}, -offset / step))
        self._tie(j, Form({k: step}, offset))

    def _listed(self, j: int, variable: Any) -> None:
        problem, domain = self._problem, variable.domain
        numeric = domain.isfinite() and all(isinstance(value, int | float) for value in domain)
        if not numeric or len(domain) > _MAX_LISTED_VALUES:
            raise ModelError(
                f"The domain '{domain}' of variable '{variable.name}' is not an interval, "
                "a stepped range or a short list of numbers."
            )
        values = sorted(map(float, domain))
        gap = min((b - a for a, b in zip(values, values[1:])), default=1.0)
        total, picks = Form(), {}
        for value in values:
            distance = absolute(problem, Form({j: 1 / gap}, -value / gap))
            pick = problem.add_variable(0.0, 1.0, True, positive_part(problem, Form(const=1.0).minus(distance)))
            total.add_term(pick, value)
            picks[pick] = 1.0
        problem.rows.append(Row(picks, 1.0, 1.0, source=variable))
        self._tie(j, total)

    def _tie(self, j: int, value: Form) -> None:
        self._problem.rows.append(Row.of(value.minus(Form({j: 1.0})), 0.0, 0.0, source=self.components[j]))
        self._problem.dependents.append((j, value))


def associates(variable: Any) -> list[Any]:
    """The variable, then the one that it is associated with, and so on.

    A BooleanVar is associated with a binary, or with a disjunct's Boolean indicator, which has a binary in its turn.
    """
    chain = [variable]
    while isinstance(chain[-1], BooleanVarData) and (tied := chain[-1].get_associated_binary()) is not None:
        if any(tied is link for link in chain):
            raise ModelError(f"BooleanVar '{variable.name}' is associated with itself.")
        chain.append(tied)
    return chain


def representative(variable: Any) -> Any:
    """The variable that holds this one's value: the first fixed one among its associates, or else the last."""
    chain = associates(variable)
    return next((link for link in chain if link.fixed), chain[-1])


def absolute(problem: Problem, form: Form) -> Form:
    return problem.graph.maximum([form, form.scaled(-1.0)])


def positive_part(problem: Problem, form: Form) -> Form:
    return problem.graph.maximum([form, Form()])


def fixed_value(variable: Any) -> float:
    if variable.value is None or not math.isfinite(variable.value):
        raise ModelError(f"Variable '{variable.name}' is fixed, but its value is {variable.value}.")
    return float(variable.value)
