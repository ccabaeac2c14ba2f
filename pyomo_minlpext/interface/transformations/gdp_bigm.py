"""Applies Pyomo's ``gdp.bigm`` for ``minlpext.strengthen_cuts``, after reformulating what that would get wrong."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, Constraint, LogicalConstraint, TransformationFactory
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.reading.structure import Structure
from pyomo_minlpext.interface.transformations.computed_m import has_finite_sides
from pyomo_minlpext.interface.transformations.data import written_sizes
from pyomo_minlpext.interface.transformations.following import OpenReading, read_with_free_binaries
from pyomo_minlpext.interface.transformations.journal import Journal
from pyomo_minlpext.interface.transformations.planning import Aims, plan
from pyomo_minlpext.interface.transformations.premises import PremiseCollector
from pyomo_minlpext.interface.transformations.rewriting import Rewriter
from pyomo_minlpext.tools.reformulation.disjunction_plan import BIG_M
from pyomo_minlpext.tools.reformulation.solver_traits import SolverTraits

#: ``gdp.bigm`` gives each row a term for each disjunct around it. Beyond this depth, that is too many.
_MAX_DEPTH = 10
#: It walks a shared node once for each use. A row may be this many times as long as all rows' distinct nodes.
_MAX_REWALKING = 20
_PLAIN = SolverTraits(takes_cones=False, takes_products=True, gains_from_cuts=False)


def has_logical_parts(model: Any) -> bool:
    """Whether a model has an active disjunction or disjunct."""
    return any(True for _ in model.component_data_objects((Disjunction, Disjunct), True, False, Block))


def apply_big_m(model: Any, journal: Journal, subsolvers: Subsolvers) -> None:
    """Reformulate the logic and what ``gdp.bigm`` would get wrong, and apply ``gdp.bigm`` to the rest."""
    if wanted := set(map(id, _unfit_for_big_m(read_with_free_binaries(model, journal)))):
        aims = Aims(wanted, _PLAIN, freezes_data=False, uses_other_rows=False, formulation=BIG_M)
        Rewriter(plan(model, aims, journal, subsolvers), journal, in_place=False).run()
    if not has_logical_parts(model):
        return
    # Each M is a number, from the present data and bounds in its row's body.
    collector = PremiseCollector(journal, model)
    collector.add_data(row.to_bounded_expression()[1] for row in _rows_in_disjuncts(Structure(model)))
    try:
        with journal.recording(model):
            TransformationFactory("gdp.bigm").apply_to(model, assume_fixed_vars_permanent=True)
    except GDP_Error as error:
        raise ModelError(f"gdp.bigm, which has to be applied first, fails: {error}") from None
    collector.install()


def _unfit_for_big_m(opened: OpenReading) -> Iterator[Any]:
    """Yield the logic, the lone, shared and deeply nested disjuncts, and the rows that ``gdp.bigm`` gets wrong."""
    reading = opened.reading
    depths = {reading.structure.root: 0}
    for scope in reading.structure.scopes.values():
        depths[scope] = depths[scope.parent or scope] + 1
        # The clone of an indexed block's member has no type, and is refused.
        if depths[scope] > _MAX_DEPTH or reading.model.ctype is None:
            yield scope.disjunct
    uses: Counter[int] = Counter()
    for ctype, scope, members in reading.structure.groups:
        if ctype in (LogicalConstraint, Disjunct) or (scope.parent and ctype not in (Constraint, Disjunction)):
            yield from members
        if ctype is Disjunction:
            uses.update(id(disjunct) for disjunction in members for disjunct in disjunction.disjuncts)
    yield from (reading.structure.scopes[key].disjunct for key, count in uses.items() if count > 1)
    yield from _awkward_rows(reading.structure)
    ranges = Ranges(reading.problem)
    scopes = reading.structure.scope_of_components()
    for row in reading.problem.rows:
        if row.indicator == ALWAYS or id(row.source) not in scopes:
            continue
        excesses = [ranges.of_form(inequality)[1] for inequality in row.as_inequalities()]
        is_huge = any(tol.LARGEST_BOUND < excess < INF for excess in excesses)
        # It adds M once for each disjunct that is off, which cuts off points if M is negative, or comes to be.
        may_be_negative = min(excesses, default=0.0) < 0 or id(row.source) in opened.with_data
        is_nested = depths[scopes[id(row.source)]] > 1
        if is_huge or (is_nested and may_be_negative) or not ranges.is_defined(row.nonlinear()):
            yield row.source


def _rows_in_disjuncts(structure: Structure) -> list[Any]:
    return [row for ctype, scope, rows in structure.groups if ctype is Constraint and scope.parent for row in rows]


def _awkward_rows(structure: Structure) -> Iterator[Any]:
    """Yield the disjuncts' constraints that have an infinite side, or would take ``gdp.bigm`` exponential time."""
    rows = _rows_in_disjuncts(structure)
    sizes, distinct = written_sizes([row.expr for row in rows])
    for row, size in zip(rows, sizes):
        if size > _MAX_REWALKING * distinct or not has_finite_sides(row):
            yield row
