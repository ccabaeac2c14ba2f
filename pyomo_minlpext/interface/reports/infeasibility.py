"""``explain_infeasibility``: which of the user's constraints, disjunctions and bounds conflict."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentSet
from pyomo.common.config import ConfigValue
from pyomo.core import Binary, Block, Constraint, LogicalConstraint, SOSConstraint
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc

from pyomo_minlpext.core.compiled import load_kernels
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.errors import refusing_deep_nesting
from pyomo_minlpext.interface.configuration import config_with, number, set_options
from pyomo_minlpext.interface.reading.model import Reading, read
from pyomo_minlpext.interface.reading.relations import alternatives_of
from pyomo_minlpext.interface.reports.text import Printable, counted, listed, section
from pyomo_minlpext.stored import stored
from pyomo_minlpext.tools.diagnosis.infeasible_subset import VariableBound, irreducible_subset

#: The types of component that can be members of a conflict, besides the bounds of variables.
_MEMBER_TYPES = (Constraint, LogicalConstraint, SOSConstraint, Disjunction, Complementarity, Arc)
#: The most characters that are shown of an expression.
_LONGEST_LINE = 100
#: The most lines of a section.
_MAX_LINES = 40


@stored
class Bound(NamedTuple):
    """A bound of a variable that is part of the conflict. ``side`` is "lower" or "upper"."""

    variable: Any
    side: str
    value: float

    def __str__(self) -> str:
        return f"{self.variable.name} {'>=' if self.side == 'lower' else '<='} {self.value:.9g}"


@stored
@dataclass(repr=False)
class Explanation(Printable):
    """The result of ``explain_infeasibility``: constraints and bounds of the model ``name`` that cannot all hold."""

    name: str
    #: Whether the model is infeasible. None if the time ran out before that was known.
    infeasible: bool | None
    #: Whether leaving out any one constraint or bound was shown to make the rest feasible.
    minimal: bool
    #: Constraints of every kind, and disjunctions.
    constraints: list[Any] = field(default_factory=list)
    bounds: list[Bound] = field(default_factory=list)
    #: The fixed variables in those constraints, which are taken as data.
    fixed: list[Any] = field(default_factory=list)

    def __str__(self) -> str:
        if not self.infeasible:
            verdict = "was not shown to be feasible or infeasible" if self.infeasible is None else "is feasible"
            return f"Model '{self.name}' {verdict}, so there is no conflict to show."
        variables = ComponentSet(v for row in self.constraints for v in _variables(row))
        integers = [v for v in variables if v.is_integer() and not v.fixed]
        claim = "Without any one of them, the rest can hold." if self.minimal else "The set is not proved minimal."
        return "\n".join(
            [
                f"Model '{self.name}' is infeasible: {counted(len(self.constraints), 'constraint')} and "
                f"{counted(len(self.bounds), 'bound')} conflict. {claim}",
                *section("Constraints", [_described(row) for row in self.constraints], _MAX_LINES),
                *section("Bounds", list(map(str, self.bounds)), _MAX_LINES),
                *section("Fixed", [f"{v.name} = {v.value}" for v in self.fixed], _MAX_LINES),
                *section("Discrete", [listed(integers)] if integers else []),
            ]
        )


@refusing_deep_nesting()
def explain_infeasibility(model: Any, time_limit: float | None = None) -> Explanation:
    """Find an irreducible set of constraints, disjunctions and bounds that conflict. The model is not changed.

    After ``time_limit`` seconds or Ctrl-C the set still conflicts, but ``minimal`` is false.
    """
    config = config_with(time_limit=ConfigValue(math.inf, number(float)))
    set_options(config, {"time_limit": time_limit}, "explain_infeasibility")
    reading = read(model, with_cases=True)
    load_kernels()
    problem = reading.problem
    variables = reading.columns.components
    sources = {id(row.source): row.source for row in problem.rows}
    sources = {key: source for key, source in sources.items() if getattr(source, "ctype", None) in _MEMBER_TYPES}
    owners: list[Hashable | None] = [id(row.source) if id(row.source) in sources else None for row in problem.rows]
    _free_step_counters(problem)
    subset = irreducible_subset(problem, owners, _removable_bounds(reading), config.time_limit)
    found = Explanation(model.name, subset.infeasible, subset.minimal)
    found.keep_alive(model)
    for member in subset.members:
        if isinstance(member, VariableBound):
            j, upper, _ = member
            side, value = ("upper", problem.ub[j]) if upper else ("lower", problem.lb[j])
            found.bounds.append(Bound(variables[j], side, value))
        else:
            found.constraints.append(sources[member])  # type: ignore[index]
    found.fixed = list(ComponentSet(v for row in found.constraints for v in _variables(row) if v.fixed))
    return found


def _removable_bounds(reading: Reading) -> list[VariableBound]:
    """The bounds that may be part of a conflict: every finite one, except the 0 and 1 of a binary."""
    problem = reading.problem
    bounds = []
    for j, variable in reading.columns.components.items():
        lo, hi = (0.0, 1.0) if variable.is_logical_type() or variable.domain is Binary else (-math.inf, math.inf)
        if problem.lb[j] > lo:
            bounds.append(VariableBound(j, False, lo))
        if problem.ub[j] < hi:
            bounds.append(VariableBound(j, True, hi))
    return bounds


def _free_step_counters(problem: Problem) -> None:
    """Remove the bounds of each integer that counts the steps of a stepped domain.

    They are copies of its variable's bounds, and would still hold when those are left out.
    """
    for j, value in problem.dependents:
        counter = min(value.terms, default=0)
        if len(value.terms) == 1 and j in problem.graph.form(problem.definition_refs[counter]).terms:
            problem.lb[counter] = -math.inf
            problem.ub[counter] = math.inf


def _variables(component: Any) -> list[Any]:
    """The variables of a constraint of any kind. For a disjunction, the indicators that are fixed."""
    if component.ctype is Disjunction:
        return [d.binary_indicator_var for d in component.disjuncts if d.indicator_var.fixed]
    if component.ctype in (Complementarity, Arc):
        sides = (side for case in alternatives_of(component) for left, right, _ in case for side in (left, right))
        return [variable for side in sides for variable in identify_variables(side)]
    return list(component.variables if component.ctype is SOSConstraint else identify_variables(component.expr))


def _described(component: Any) -> str:
    """A line with the component's name and what it requires, shortened if it is long."""
    if component.ctype is Disjunction:
        text = f"{'exactly' if component.xor else 'at least'} one of {listed(component.disjuncts)}"
    elif component.ctype is SOSConstraint:
        text = f"SOS{component.level} over {listed(list(component.variables))}"
    elif component.ctype in (Complementarity, Arc):
        text = " or ".join(
            " and ".join(f"{left} {'==' if is_equation else '<='} {right}" for left, right, is_equation in case)
            for case in alternatives_of(component)
        )
    else:
        text = " ".join(str(component.expr).split())
    block = component.parent_block()
    while block is not None and block.ctype is Block:
        block = block.parent_block()
    short = text if len(text) <= _LONGEST_LINE else f"{text[: _LONGEST_LINE - 25]} ... {text[-20:]}"
    return f"{component.name}: {short}" + (" (where its disjunct is selected)" if block is not None else "")
