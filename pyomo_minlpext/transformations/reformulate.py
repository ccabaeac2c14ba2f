"""``minlpext.reformulate``: an equivalent algebraic model, with a formulation chosen for each disjunction.

``reformulation/plan.py`` chooses and builds; this module translates between it and the user's model.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Binary, Constraint, Var
from pyomo.gdp import Disjunct

from pyomo_minlpext.compiled import load_kernels
from pyomo_minlpext.control.budget import Stop
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.engines.subsolvers import Subsolvers, open_subsolvers
from pyomo_minlpext.presolve.symmetry.breaking import break_symmetry
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.reading.model import Reading, read
from pyomo_minlpext.reading.writing import Writer, finite_or_none, variables_for
from pyomo_minlpext.reformulation.builder import Added, Builder
from pyomo_minlpext.reformulation.few_cuts import few_cuts
from pyomo_minlpext.reformulation.plan import Planner, Reformulation
from pyomo_minlpext.reformulation.solver_traits import ANY_SOLVER, traits_of
from pyomo_minlpext.reports.text import Printable, counted, listed, section
from pyomo_minlpext.transformations.blocks import add, new_block
from pyomo_minlpext.transformations.logical_parts import LogicalParts
from pyomo_minlpext.transformations.targets import fixed_indicators, warn_about_data


class ChosenFormulation(NamedTuple):
    """The formulation of a disjunction, of the selection of a big-M model or of one constraint, and the reason."""

    component: Any
    formulation: str
    reason: str


@dataclass(repr=False)
class ReformulationReport(Printable):
    """The report of ``minlpext.reformulate``: what was chosen for each disjunction, and why."""

    block: Any
    solver: str | None
    choices: list[ChosenFormulation] = field(default_factory=list)
    #: Among the block's constraints: the strengthened cuts, and the rows that break symmetry.
    cuts: list[Any] = field(default_factory=list)
    symmetry_rows: list[Any] = field(default_factory=list)
    #: The binaries that were fixed to zero, and the variables whose bounds were tightened.
    fixed: list[Any] = field(default_factory=list)
    tightened: list[Any] = field(default_factory=list)
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        groups = defaultdict(list)
        for component, formulation, reason in self.choices:
            groups[f"{formulation}, since {reason}"].append(component)
        lines = [
            f"Reformulation for {self.solver or 'any solver'}: {counted(len(self.block.constraints), 'constraint')} "
            f"and {counted(len(self.block.variables), 'variable')} on {self.block.name}, after {self.seconds:.2f} s"
        ]
        lines += section("Formulations", [f"{listed(components, 3)}: {text}" for text, components in groups.items()])
        lines += [f"Impossible, and fixed to zero: {listed(self.fixed)}"] * bool(self.fixed)
        lines += [f"Tighter bounds: {listed(self.tightened)}"] * bool(self.tightened)
        lines += [f"{counted(len(self.cuts), 'strengthened cut')} raise the bound."] * bool(self.cuts)
        lines += [f"{counted(len(self.symmetry_rows), 'row')} break symmetry."] * bool(self.symmetry_rows)
        return "\n".join(lines + self.notes)


def reformulate(model: Any, config: Any, name: str) -> ReformulationReport:
    """Apply ``minlpext.reformulate``. The model is changed only after all the new rows have been found."""
    reading, parts, notes = read(model), LogicalParts(model, config.targets), []
    problem, traits = reading.problem, ANY_SOLVER if config.solver is None else traits_of(config.solver)
    if traits is None:
        traits = ANY_SOLVER
        notes.append(f"Nothing is known of the solver '{config.solver}', so the model is written for any solver.")
    load_kernels()
    started, rewritten = perf_counter(), _rows_to_rewrite(reading, parts)
    usable = {*reading.columns.components, *reading.columns.complements.values()}
    usable -= {j for j, variable in reading.columns.components.items() if variable.is_logical_type()}
    usable.update(problem.graph.variables(ref for row in rewritten.values() for ref in row.terms))
    usable.update(row.indicator >> 1 for row in rewritten.values() if row.indicator != ALWAYS)

    def is_target(row: Row) -> bool:
        return id(row) in rewritten or (id(row.source) in parts.constraints and row.indicator == ALWAYS)

    with open_subsolvers(Settings(time_limit=config.time_limit)) as subsolvers:
        try:
            found = Planner(problem, is_target, usable, traits, subsolvers).run()
            cuts = _cuts(found, usable, config.targets is None, subsolvers) if traits.gains_from_cuts else []
        except Stop:
            found, cuts = _infeasible(problem, list(rewritten.values())), []
            notes.append("The model has no feasible point, so one row that cannot hold stands for its disjunctions.")
    symmetry_rows = _symmetry_rows(problem, usable) if config.symmetry else []
    builder = found.builder
    added = [Added(row, [row.source]) for key, row in rewritten.items() if key not in builder.replaced] + builder.added
    replaced: list[Any] = [row.source for row in problem.rows if id(row) in builder.replaced or id(row) in rewritten]

    data = [row.source for row in problem.rows] + [problem.objective_source] * bool(symmetry_rows)
    warn_about_data(name, data + fixed_indicators(model), reading.columns.components.values())
    report = ReformulationReport(new_block(model, name), config.solver, notes=notes)
    write = _BlockWriter(report.block, reading, builder.problem, [row for row, _ in added] + cuts + symmetry_rows)
    for row, sources in added:
        write.add(row, sources)
    report.cuts, report.symmetry_rows = (
        [write.add(row, [row.source]) for row in rows] for rows in (cuts, symmetry_rows)
    )
    report.choices = [ChosenFormulation(_named(source), *rest) for source, *rest in found.decisions]
    report.fixed, report.tightened = write.fix_to_zero(found.impossible), write.impose_bounds(found.bounded)
    parts.deactivate()
    for source in replaced:
        if getattr(source, "ctype", None) is Constraint:
            source.deactivate()
    report.seconds = perf_counter() - started
    return report


def _rows_to_rewrite(reading: Reading, parts: LogicalParts) -> dict[int, Row]:
    """The rows that no solver could take as they are, by id: those of logical parts, and of constraints with logic."""
    columns, graph = reading.columns, reading.problem.graph
    numeric = {j for j, variable in columns.components.items() if not variable.is_logical_type()}
    numeric.update(columns.complements.values())
    with_logic = {
        id(row.source)
        for row in reading.problem.rows
        if id(row.source) in parts.constraints and not numeric.issuperset(graph.variables(row.terms))
    }
    return {
        id(row): row
        for row in reading.problem.rows
        if row.source in parts or id(row.source) in with_logic or getattr(row.source, "is_logical_type", bool)()
    }


def _cuts(found: Reformulation, usable: set[int], is_whole: bool, subsolvers: Subsolvers) -> list[Row]:
    """A few strengthened cuts for the new problem. With targets, they are over the binaries of the new rows only."""
    problem = found.builder.result()
    in_new_rows = {j for row, _ in found.builder.added for j in row.terms}
    binaries = frozenset(j for j in usable if problem.is_binary(j) and (is_whole or j in in_new_rows))
    return few_cuts(problem, frozenset(usable), binaries, subsolvers)


def _infeasible(problem: Problem, rows: list[Row]) -> Reformulation:
    """The reformulation of a problem without solutions."""
    builder = Builder(problem)
    builder.replaced.update(map(id, rows))
    builder.add_for(Form(const=1.0), [None])
    return Reformulation(builder)


def _symmetry_rows(problem: Problem, usable: set[int]) -> list[Row]:
    """Rows that keep one of each set of equivalent solutions, among those with usable variables only."""
    nonlinear = problem.graph.variables(
        ref for row in [*problem.rows, Row(problem.objective.terms)] for ref in row.nonlinear()
    )
    compared = np.union1d(np.flatnonzero(problem.integer), nonlinear).astype(np.int64)
    return [row for row in break_symmetry(problem, problem.box(), compared).rows if usable.issuperset(row.terms)]


def _named(source: Any) -> Any:
    """The component to show for a source. A row of a disjunct outside every disjunction shows that disjunct."""
    parent = source.parent_block() if hasattr(source, "parent_block") else None
    return parent if parent is not None and parent.ctype is Disjunct and source.ctype is Constraint else source


class _BlockWriter:
    """Writes rows to the block. It adds the variables that they need: the new ones, and binaries for Booleans."""

    def __init__(self, block: Any, reading: Reading, problem: Problem, rows: list[Row]) -> None:
        self._block, self._problem, self._given, components = (
            block,
            problem,
            reading.problem,
            reading.columns.components,
        )
        self._variables = {j: variable for j, variable in components.items() if not variable.is_logical_type()}
        complements = {complement: j for j, complement in reading.columns.complements.items()}
        used = problem.graph.variables(ref for row in rows for ref in row.terms)
        new = [j for j in {*used, *complements.values()} if j not in self._variables and j not in complements]
        block.variables, block.stands_for = variables_for(problem, sorted(new)), []
        for j in new:
            self._variables[j] = block.variables[j]
            if j in components:
                block.variables[j].domain = Binary
                components[j].associate_binary_var(block.variables[j])
        self._complements = complements
        self._writer = Writer(
            problem.graph, self._variables | {j: 1 - self._variables[y] for j, y in complements.items()}
        )

    def add(self, row: Row, sources: list[Any]) -> Any:
        """Add a constraint that stands for some components, and return it."""
        components = list({id(source): source for source in sources if hasattr(source, "ctype")}.values())
        if not row.terms:
            # Pyomo's writers drop or refuse a constraint without variables.
            self._block.add_component(f"zero_{len(self._block.constraints)}", zero := Var(bounds=(0, 0)))
            expression = (finite_or_none(row.lo), zero, finite_or_none(row.hi))
        else:
            expression = self._writer.constraint(row)
        constraint = add(self._block, expression, components[0] if components else None)
        self._block.stands_for += [(constraint, source) for source in components[1:]]
        return constraint

    def fix_to_zero(self, binaries: list[int]) -> list[Any]:
        """Fix some binaries to zero, and return those that are the user's."""
        for j in binaries:
            if j in self._complements:
                self._variables[self._complements[j]].fix(1)
            elif j in self._variables:
                self._variables[j].fix(0)
        found = (self._variables.get(j) for j in dict.fromkeys(binaries))
        return [variable for variable in found if variable is not None and variable.parent_block() is not self._block]

    def impose_bounds(self, columns: list[int]) -> list[Any]:
        """Give the user's variables their bounds in the new problem, and return those that changed."""
        problem, given, changed = self._problem, self._given, []
        for j in sorted({*columns, *(j for j in self._variables if j < given.size and problem.lb[j] > given.lb[j])}):
            if j in self._variables and (problem.lb[j] > given.lb[j] or problem.ub[j] < given.ub[j]):
                changed.append(variable := self._variables[j])
                variable.setlb(problem.lb[j] if problem.lb[j] > given.lb[j] else variable.lower)
                variable.setub(problem.ub[j] if problem.ub[j] < given.ub[j] else variable.upper)
        return changed
