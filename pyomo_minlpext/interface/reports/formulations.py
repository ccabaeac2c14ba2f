"""The formulations that ``compare_formulations`` compares.

Each is a function that turns a copy of the model into an algebraic one in place, given a time limit in seconds. None
needs Gurobi: where Pyomo's transformation calls a solver, it gets this one.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, ConstraintList, TransformationFactory
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.plugins.partition_disjuncts import compute_fbbt_bounds
from pyomo.opt import SolverFactory

from pyomo_minlpext.core.control.budget import Budget, Status, Stop
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.control.watchdog import within_limits
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.restriction import restrict
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.engines.subsolvers import Subsolvers, open_subsolvers
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.pyomo_internals import rule_of
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.interface.reports.logic_as_algebra import logic_as_algebra
from pyomo_minlpext.search.assembly.build import relax
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.tools.reformulation.maxima import upper_bound

#: How many box splits the interval bounds on the nonlinear M values of a whole model may use.
_TOTAL_SPLITS = 20_000
#: How many of them one M value may use.
_MAX_SPLITS = 150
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
    TransformationFactory("gdp.mbigm").apply_to(
        model,
        bigM=_m_values(model, seconds),
        solver=SolverFactory("minlpext", time_limit=seconds),
        threads=1,
    )


def _m_values(model: Any, seconds: float) -> dict[tuple[Any, Any], tuple[float | None, float | None]]:
    """The M values for ``gdp.mbigm``: by how much a disjunct's constraint can be violated under another disjunct.

    The keys are (constraint, other disjunct of the same disjunction). The values are a lower bound on body - lower and
    an upper bound on body - upper, with None for a side that the constraint lacks.
    """
    problem = read(model, with_ties=False).problem.without_objective()
    rows_of: dict[int, list[Row]] = defaultdict(list)
    for row in problem.rows:
        rows_of[id(row.source)].append(replace(row, indicator=ALWAYS))
    disjunctions = [[d for d in disjunction.disjuncts if d.active] for disjunction in _disjunctions(model)]
    rows = {
        id(disjunct): [row for c in disjunct.component_data_objects(Constraint, True) for row in rows_of[id(c)][-1:]]
        for disjuncts in disjunctions
        for disjunct in disjuncts
    }
    nonlinear_pairs = sum(
        (len(ds) - 1) * sum(not row.is_linear() for d in ds for row in rows[id(d)]) for ds in disjunctions
    )
    splits = min(_TOTAL_SPLITS // max(nonlinear_pairs, 1), _MAX_SPLITS)
    values = {}
    box = problem.box()
    with open_subsolvers(Settings(time_limit=seconds, cut_strengthening="none")) as subsolvers:
        for disjuncts in disjunctions:
            owners = {id(row.source): disjunct for disjunct in disjuncts for row in rows[id(disjunct)]}
            own = [row for disjunct in disjuncts for row in rows[id(disjunct)]]
            variables = ints(problem.graph.variables(ref for row in own for ref in row.terms))
            small = restrict(replace(problem, rows=own), box, variables)[0]
            for other in disjuncts:
                parts = _relaxed(
                    small.with_rows([row for row in small.rows if owners[id(row.source)] is other]), subsolvers
                )
                for row in (row for row in small.rows if owners[id(row.source)] is not other):
                    subsolvers.budget.remaining()
                    lower = _max_violation(parts, Form(row.terms, -row.lo).scaled(-1.0), splits, row, other)
                    upper = _max_violation(parts, Form(row.terms, -row.hi), splits, row, other)
                    values[row.source, other] = None if lower is None else -lower, upper
    return values


def _relaxed(problem: Problem, subsolvers: Subsolvers) -> Parts | None:
    """The relaxation of a problem, or None if that is infeasible."""
    try:
        return relax(problem, subsolvers)[0]
    except Stop as stop:
        if stop.status != Status.INFEASIBLE:
            raise
        return None


def _max_violation(parts: Parts | None, inequality: Form, splits: int, row: Row, other: Any) -> float | None:
    """An upper bound on ``inequality``, a side of ``row``, over the relaxation ``parts`` of the disjunct ``other``.

    ``parts`` is None if that disjunct is infeasible. The result is None if the row lacks this side.
    """
    if math.isinf(inequality.const):
        return None
    max_value = -math.inf if parts is None else upper_bound(parts, inequality, splits)
    if max_value == math.inf:
        raise ModelError(f"constraint '{row.source}' has no finite M under disjunct '{other.name}'")
    return max_value if max_value > -math.inf else 0.0  # any M serves a disjunct that is never selected


def _with_cuts(strategy: str) -> Callable[[Any, float], None]:
    """The formulation that applies big-M and then adds cuts strengthened by ``strategy``, "st" or "mt"."""

    def build(model: Any, seconds: float) -> None:
        TransformationFactory("minlpext.strengthen_cuts").apply_to(
            model, strategy=strategy, time_limit=seconds, freeze_data=True
        )

    return build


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
        for disjunct in disjuncts if moved else ():
            disjunct.add_component(unique_component_name(disjunct, "basic_steps"), ConstraintList(rule=moved))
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
_WITH_CUTS = {"big-M + ST": _with_cuts("st"), "big-M + MT": _with_cuts("mt")}
#: The names of the formulations. The first is the one against which the others' bounds are measured.
FORMULATIONS = (*_BY_PYOMO, "reformulate", *_WITH_CUTS)
#: These take long to build, and so are compared only if they are named.
ON_REQUEST = ("cutting planes", "basic steps")


def build_formulation(name: str, model: Any, seconds: float, solver: str) -> None:
    """Turn a model into the formulation of this name, for a solver. ``Stop`` leaves it half transformed."""
    if name == "reformulate":
        transformation = TransformationFactory("minlpext.reformulate")
        transformation.apply_to(model, solver=solver, time_limit=seconds, freeze_data=True)
    else:
        logic_as_algebra(model)
        build = partial((_BY_PYOMO | _WITH_CUTS)[name], model, seconds)
        if name in _WITH_CUTS:
            build()
        else:  # Pyomo's transformations have no limit, and may take quadratic or exponential time
            within_limits(Budget(Settings(time_limit=max(seconds, _LEAST_SECONDS))), build)
    # Nobody changes this copy's data, and the rows that check them are no part of a formulation's size.
    # They are those whose side is a computed Param.
    for row in model.component_data_objects(Constraint, active=True):
        if hasattr(row.parent_block(), "added_by") and rule_of(row.upper) is not None:
            row.deactivate()
