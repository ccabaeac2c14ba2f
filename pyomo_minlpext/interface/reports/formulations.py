"""The formulations that ``compare_formulations`` compares.

Each is a function that turns a copy of the model into an algebraic one in place, given a time limit in seconds. None
needs Gurobi: where Pyomo's transformation calls a solver, it gets this one.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, ConstraintList, LogicalConstraint, TransformationFactory
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.plugins.partition_disjuncts import compute_fbbt_bounds
from pyomo.opt import SolverFactory

from pyomo_minlpext.core.control.budget import Budget, Status
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.control.watchdog import within_limits
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.restriction import restrict
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.engines.subsolvers import Subsolvers, open_subsolvers
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.pyomo_internals import rule_of
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.search.phases.solve import solve
from pyomo_minlpext.tools.reformulation.big_m import AlternativeLp

#: The most nodes of the solve that finds one M. Its bound is valid if it stops there.
_MAX_NODES = 200
#: A transformation of Pyomo's is interrupted at the time limit, but not before so many seconds.
_LEAST_SECONDS = 5.0
#: The most cutting planes.
_MAX_CUTS = 20


def _big_m(model: Any, seconds: float) -> None:
    TransformationFactory("gdp.bigm").apply_to(model, assume_fixed_vars_permanent=True)


def _disjunctions(model: Any) -> list[Any]:
    """The model's active disjunctions. Raises ``ModelError`` if there are none."""
    found = list(model.component_data_objects(Disjunction, active=True))
    if not found:
        raise ModelError("the model has no active Disjunction to reformulate")
    return found


def _check_exclusive(model: Any) -> None:
    """Raise ``ModelError`` unless the model has disjunctions, and each selects exactly one disjunct."""
    _disjunctions(model)
    for disjunction in model.component_data_objects(Disjunction, True, descend_into=(Block, Disjunct)):
        if not disjunction.xor:
            raise ModelError(f"disjunction '{disjunction.name}' may select several disjuncts (xor=False)")


def _hull(model: Any, seconds: float) -> None:
    _check_exclusive(model)
    hull = TransformationFactory("gdp.hull")
    option = "well_defined_points_heuristic_solver"
    # Only the newer versions of Pyomo call a solver here.
    options = {option: SolverFactory("minlpext", time_limit=seconds)} if option in hull.CONFIG else {}
    hull.apply_to(model, assume_fixed_vars_permanent=True, **options)


def _multiple_big_m(model: Any, seconds: float) -> None:
    _check_exclusive(model)
    solver = SolverFactory("minlpext", time_limit=seconds)
    with open_subsolvers(Settings(time_limit=seconds)) as subsolvers:
        values = _m_values(model, subsolvers)
    TransformationFactory("gdp.mbigm").apply_to(model, bigM=values, solver=solver, threads=1)


def _m_values(model: Any, subsolvers: Subsolvers) -> dict[tuple[Any, Any], tuple[float | None, float | None]]:
    """The M values for ``gdp.mbigm``: by how much a disjunct's constraint can be violated under another disjunct.

    The keys are (constraint, other disjunct of the same disjunction). The values are a lower bound on body - lower and
    an upper bound on body - upper, with None for a side that the constraint lacks.
    """
    problem = read(model, with_ties=False).problem
    box = problem.box()
    row_of = {id(row.source): replace(row, indicator=ALWAYS) for row in problem.rows}

    def rows_in(disjunct: Any) -> list[Row]:
        return [row_of[id(c)] for c in disjunct.component_data_objects(Constraint, True) if id(c) in row_of]

    def largest(form: Form, rows: list[Row], lp: AlternativeLp) -> float:
        """An upper bound on a form where some rows hold. It is zero if they cannot, since any M then serves."""
        if form.is_linear() and all(map(Row.is_linear, rows)) and (found := lp.maximum(form)) < math.inf:
            return found
        variables = problem.graph.variables([*form.terms, *(ref for row in rows for ref in row.terms)])
        small, _ = restrict(replace(problem, rows=rows, objective=form.scaled(-1.0)), box, ints(variables))
        settings = Settings(time_limit=subsolvers.budget.remaining(), node_limit=_MAX_NODES)
        outcome = solve(small, settings, Control.of(small, settings))
        if outcome.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return -outcome.bound if outcome.bound < math.inf else 0.0

    values = {}
    for disjunction in _disjunctions(model):
        disjuncts = [(disjunct, rows_in(disjunct)) for disjunct in disjunction.disjuncts if disjunct.active]
        bodies = [Form(row.terms) for _, rows in disjuncts for row in rows]
        for other, own in disjuncts:
            lp = AlternativeLp(list(filter(Row.is_linear, own)), bodies, Ranges(problem), subsolvers)
            for row in (row for disjunct, rows in disjuncts if disjunct is not other for row in rows):
                lower = -largest(Form(row.terms, -row.lo).scaled(-1.0), own, lp) if row.lo > -math.inf else None
                upper = largest(Form(row.terms, -row.hi), own, lp) if row.hi < math.inf else None
                if lower == -math.inf or upper == math.inf:
                    raise ModelError(f"constraint '{row.source}' has no finite M under disjunct '{other.name}'")
                values[row.source, other] = lower, upper
    return values


def _p_split(model: Any, seconds: float) -> None:
    _check_exclusive(model)
    options = {"num_partitions": 2, "compute_bounds_method": compute_fbbt_bounds, "assume_fixed_vars_permanent": True}
    TransformationFactory("gdp.between_steps").apply_to(model, **options)


def _binary_multiplication(model: Any, seconds: float) -> None:
    _disjunctions(model)
    TransformationFactory("gdp.binary_multiplication").apply_to(model)


def _cutting_planes(model: Any, seconds: float) -> None:
    _disjunctions(model)
    options = {"solver": "minlpext", "solver_options": {"time_limit": seconds / _MAX_CUTS}}
    TransformationFactory("gdp.cuttingplane").apply_to(model, max_number_of_cuts=_MAX_CUTS, **options)


def _basic_steps(model: Any, seconds: float) -> None:
    """The hull after improper basic steps: each disjunct gets the global constraints on its disjunction's variables."""
    outside = list(model.component_data_objects(Constraint, active=True))
    for disjunction in _disjunctions(model):
        disjuncts = [disjunct for disjunct in disjunction.disjuncts if disjunct.active]
        inside = (c for disjunct in disjuncts for c in disjunct.component_data_objects(Constraint, active=True))
        own = {id(variable) for constraint in inside for variable in identify_variables(constraint.expr, False)}
        moved = [c.expr for c in outside if own.issuperset(map(id, identify_variables(c.expr, False)))]
        for disjunct in disjuncts:
            disjunct.add_component(unique_component_name(disjunct, "basic_steps"), ConstraintList(rule=moved or None))
    _hull(model, seconds)


_BY_PYOMO: dict[str, Callable[[Any, float], None]] = {
    "big-M": _big_m,
    "multiple big-M": _multiple_big_m,
    "hull": _hull,
    "P-split": _p_split,
    "binary multiplication": _binary_multiplication,
    "cutting planes": _cutting_planes,
    "basic steps": _basic_steps,
}
#: The strategy of each formulation with strengthened cuts.
_WITH_CUTS = {"big-M + ST": "st", "big-M + MT": "mt"}
#: The names of the formulations. The first is the one against which the others' bounds are measured.
FORMULATIONS = (*_BY_PYOMO, "reformulate", *_WITH_CUTS)
#: These take long to build, and so are compared only if they are named.
ON_REQUEST = ("cutting planes", "basic steps")


def build_formulation(name: str, model: Any, seconds: float, solver: str) -> None:
    """Turn a model into the formulation of this name, for a solver. ``Stop`` leaves it half transformed."""
    reformulate = partial(TransformationFactory("minlpext.reformulate").apply_to, model, freeze_data=True)
    logic = list(model.component_data_objects(LogicalConstraint, True, descend_into=(Block, Disjunct)))
    if name == "reformulate":
        reformulate(solver=solver, time_limit=seconds)
    elif logic:  # Pyomo would turn it into nested disjunctions, which gdp.mbigm refuses and the reports would name
        reformulate(solver="minlpext", targets=logic)
    if name in _WITH_CUTS:
        strengthen = TransformationFactory("minlpext.strengthen_cuts")
        strengthen.apply_to(model, strategy=_WITH_CUTS[name], time_limit=seconds, freeze_data=True)
    elif name in _BY_PYOMO:  # Pyomo's transformations have no limit, and may take quadratic or exponential time
        budget = Budget(Settings(time_limit=max(seconds, _LEAST_SECONDS)))
        within_limits(budget, partial(_BY_PYOMO[name], model, seconds))
    # Nobody changes this copy's data, and the rows that check them are no part of a formulation's size.
    # They are those whose side is a computed Param.
    for row in model.component_data_objects(Constraint, active=True):
        if hasattr(row.parent_block(), "added_by") and rule_of(row.upper) is not None:
            row.deactivate()
