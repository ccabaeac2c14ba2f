"""Writes a plan into the model: its rows, each on the block of its source, and the checks of what they rest on.

What follows from a disjunction's own rows goes on that disjunction's block. What needed other rows goes on the
innermost block around all of those, and they become its premises.
"""

from collections import defaultdict
from functools import reduce
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Binary, Constraint, Reference, Var
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Row
from pyomo_minlpext.interface.pyomo_internals import computed_param, own_bounds
from pyomo_minlpext.interface.reading.writing import Writer, finite_or_none, variables_for
from pyomo_minlpext.interface.transformations.blocks import add, add_named, exclude, zero_on
from pyomo_minlpext.interface.transformations.booleans import tie_booleans
from pyomo_minlpext.interface.transformations.computed_m import SymbolicRow
from pyomo_minlpext.interface.transformations.data import contents_of, is_datum, leaves, variables_in
from pyomo_minlpext.interface.transformations.journal import LOWER, UPPER, Journal
from pyomo_minlpext.interface.transformations.planning import Plan
from pyomo_minlpext.interface.transformations.premises import PremiseCollector
from pyomo_minlpext.interface.transformations.targets import Homes
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows
from pyomo_minlpext.tools.reformulation.linked_rows import LinkedRows


class Rewriter:
    """Writes one plan.

    With ``in_place``, what holds for a whole model goes into its variables' bounds and fixings.
    """

    def __init__(self, plan: Plan, journal: Journal, in_place: bool) -> None:
        self._plan = plan
        self._reading = plan.reading
        self._problem = plan.reformulation.builder.problem
        self._disjunctions = plan.reformulation.disjunctions
        self._journal = journal
        #: The new cuts and rows that break symmetry, the binaries held at zero, and the variables with new bounds.
        self.cuts: list[Any] = []
        self.symmetry_rows: list[Any] = []
        self.fixed: list[Any] = []
        self.tightened: list[Any] = []
        self._model = self._reading.model
        self._in_place = in_place
        self._homes = Homes(self._model)
        #: The binary of each column that is the complement of one.
        self._complemented = {complement: j for j, complement in self._reading.columns.complements.items()}
        #: The components that give way to the new rows.
        sources = {id(row.source): row.source for row in plan.replaced} | plan.parts.components
        self._replaced: list[Any] = [source for source in sources.values() if hasattr(source, "ctype")]
        self._linked = LinkedRows(self._problem, plan.reliable)
        self._collectors: dict[int, PremiseCollector] = {}
        #: For each set of linked rows that a deduction has used, by its label, the innermost block around them.
        self._scopes: dict[int, Any] = {}
        #: The Pyomo variable of each column.
        self._variables: dict[int, Any] = {}

    @paused_garbage_collection()
    def run(self) -> None:
        """Make all the changes."""
        plan = self._plan
        self._add_premises_of_replaced()
        self._add_premises_of_deductions()
        rows = [(row, sources, self._home_of(sources[0])) for row, sources in plan.reformulation.builder.added]
        rows += [(row, [row.source], self._home_of(row.source)) for row in plan.copied]
        cuts = [(row, [row.source], self._scope_of(min(row.terms))) for row in plan.reformulation.cuts]
        symmetry_rows = [(row, [row.source], self._model) for row in plan.symmetry_rows]
        writer = self._add_variables(rows + cuts + symmetry_rows)
        for entry in rows:
            self._add_row(writer, *entry)
        self.cuts = [self._add_row(writer, *entry) for entry in cuts]
        self.symmetry_rows = [self._add_row(writer, *entry) for entry in symmetry_rows]
        for symbolic in plan.symbolic_rows:
            self._add_symbolic_row(symbolic)
        self._exclude_impossible()
        self._impose_bounds()
        self._tie_booleans()
        self._set_aside()
        if plan.symmetry_rows:
            self._add_premises_of_symmetry()
        for collector in self._collectors.values():
            collector.install()

    def _home_of(self, source: Any) -> Any:
        """The user's block that the rows of a source belong on."""
        if id(source) in self._plan.parts.homes:
            return self._homes.around(self._plan.parts.homes[id(source)])
        return self._homes.of(source) if hasattr(source, "parent_block") else self._model

    def _scope_of(self, j: int, disjunction: DisjunctionWithRows | None = None) -> Any:
        """The user's block on which a deduction about a variable holds. ``disjunction`` is the one that gave it."""
        label = self._linked.labels[j]
        return self._scopes.get(label, self._model if disjunction is None else self._home_of(disjunction.source))

    def _collector(self, home: Any) -> PremiseCollector:
        if id(home) not in self._collectors:
            self._collectors[id(home)] = PremiseCollector(self._journal, home, self._reading, self._plan.freed)
        return self._collectors[id(home)]

    def _add_premises_of_replaced(self) -> None:
        """Make the replaced components, and their frozen data, premises of the blocks that get their rows."""
        plan = self._plan
        read = {id(row.source) for row in plan.replaced}
        never_enforced = {
            key
            for key, scope in self._reading.structure.scope_of_components().items()
            if self._reading.indicators.literal_of(scope) is None and key not in read
        }
        for source in self._replaced:
            collector = self._collector(self._home_of(source))
            collector.add_in_force([source])
            if source.ctype is Disjunct and source.active:
                collector.premises.disjuncts.append(source)
            if id(source) not in plan.followed and id(source) not in never_enforced:
                collector.add_data(contents_of(source))
            elif id(source) in plan.followed and source.ctype is not Constraint:
                collector.add_data(source.expr.args[1:])
        if any(stated is not None for stated in plan.stated):
            for collector in self._collectors.values():
                collector.add_data(plan.stated)

    def _add_premises_of_deductions(self) -> None:
        """Make each set of linked rows that a deduction has used a premise of the innermost block around it."""
        plan = self._plan
        labels = self._linked.labels
        #: For each such set, the blocks whose new rows rest on it.
        users: dict[int, list[Any]] = {label: [] for label in self._linked.rows if plan.is_infeasible}
        for row in plan.reformulation.cuts:
            users.setdefault(labels[min(row.terms)], [])
        for disjunction in self._disjunctions:
            home = self._home_of(disjunction.source)
            variables = disjunction.variables(self._problem)
            if disjunction.rows_with_data:
                self._collector(home).add_data(map(self._reading.columns.components.get, variables))
            if not self._stands_alone(disjunction):
                for label in {labels[j] for j in variables + disjunction.binaries()}:
                    users.setdefault(label, []).append(home)
        added = plan.reformulation.builder.added
        algebraic = {id(source) for _, sources in added for source in sources if source not in plan.parts}
        for label, rows in self._linked.rows.items():
            for row in rows:
                if row.source is not None and id(row.source) in algebraic:
                    users.setdefault(label, []).append(self._home_of(row.source))
        for label, homes in users.items():
            sources: list[Any] = [row.source for row in self._linked.rows.get(label, ()) if row.source is not None]
            around = homes + [self._home_of(source) for source in sources if source.ctype is not Var]
            scope = self._model if plan.is_infeasible else reduce(self._homes.common, around or [self._model])
            self._scopes[label] = scope
            self._collector(scope).add_in_force(sources)
            self._collector(scope).add_implications(source for source in sources if id(source) not in plan.followed)
            for home in homes + [self._home_of(source) for source in sources if source in plan.parts]:
                if home is not scope:
                    self._collector(home).needs_outside()

    def _stands_alone(self, disjunction: DisjunctionWithRows) -> bool:
        """Whether all that was found for a disjunction follows from the components of one block that it replaces."""
        source: Any = disjunction.source
        if not disjunction.is_self_contained or source not in self._plan.parts:
            return False
        homes = {id(self._home_of(origin.source)) for origin in disjunction.origins()}
        return (len(disjunction.binaries()) == 1 or source.ctype is Disjunction) and homes <= {
            id(self._home_of(source))
        }

    def _add_premises_of_symmetry(self) -> None:
        """Make the whole model a premise, since rows that break symmetry hold only for the model just as it is."""
        reading = self._reading
        collector = self._collector(self._model)
        sources = [member for _, _, members in reading.structure.groups for member in members]
        collector.add_in_force(sources)
        parts = [*sources, *reading.columns.components.values()]
        collector.add_data(content for part in parts for content in contents_of(part))
        if reading.problem.objective_source is not None:
            collector.add_objective(reading.problem.objective_source)
        collector.forbid_restrictions(reading.columns.components.values())

    def _add_variables(self, rows: list[tuple[Row, list[Any], Any]]) -> Writer:
        """Add the new variables, and binaries for Booleans, each to the block of its first row. Return the writer."""
        columns = self._reading.columns
        self._variables = {j: variable for j, variable in columns.components.items() if not variable.is_logical_type()}
        refs: dict[int, list[int]] = defaultdict(list)
        homes = {id(home): home for _, _, home in rows}
        for row, _, home in rows:
            refs[id(home)] += row.terms
        for disjunction in self._disjunctions:
            home = self._home_of(disjunction.source)
            homes[id(home)] = home
            refs[id(home)] += [row.indicator >> 1 for row in disjunction.rows_with_data] + disjunction.impossible
        for key, own in refs.items():
            used = {self._complemented.get(j, j) for j in self._problem.graph.variables(own)}
            if new := sorted(used.difference(self._variables)):
                self._declare(homes[key], new)
        complements = {j: 1 - self._variables[y] for j, y in self._complemented.items() if y in self._variables}
        return Writer(self._problem.graph, self._variables | complements)

    def _declare(self, home: Any, columns: list[int]) -> None:
        """Add a Pyomo variable for each of some columns."""
        problem = self._problem
        components = self._reading.columns.components
        block = self._journal.block_on(home)
        variables = variables_for(problem, columns)
        add_named(block, "variables", variables)
        for j in columns:
            self._variables[j] = variables[j]
            if problem.integer[j] and problem.lb[j] >= 0 and problem.ub[j] <= 1:
                variables[j].domain = Binary
            if j in components:
                self._journal.associate(components[j], variables[j])

    def _add_row(self, writer: Writer, row: Row, sources: list[Any], home: Any) -> Any:
        block = self._journal.block_on(home)
        if row.terms and id(row) not in self._plan.shifts:
            return add(block, writer.constraint(row), *sources)
        body = zero_on(block) + writer.expression(Form(row.terms))
        if id(row) in self._plan.shifts:
            return add(block, body >= row.lo - self._plan.shifts[id(row)], *sources)
        return add(block, (finite_or_none(row.lo), body, finite_or_none(row.hi)), *sources)

    def _add_symbolic_row(self, row: SymbolicRow) -> None:
        sources = [source for source, _ in row.sides.values()]
        block = self._journal.block_on(self._home_of(sources[0]))
        m = None
        if row.m is not None:
            m = computed_param(*row.m)
            block.add_component(f"M_{len(block.constraints) + 1}", m)
        add(block, row.expression(self._variables, m), *sources)

    def _exclude_impossible(self) -> None:
        """Hold the impossible alternatives' binaries at zero by a row, and fix them too where that is safe."""
        terms = ComponentMap()
        for disjunction in self._disjunctions:
            for j in disjunction.impossible:
                scope = self._scope_of(j, disjunction)
                variable = self._variables[self._complemented.get(j, j)]
                terms.setdefault(scope, []).append(1 - variable if j in self._complemented else variable)
                if j not in self._complemented and not hasattr(variable.parent_block(), "added_by"):
                    self.fixed.append(variable)
                    if self._may_change(variable, scope) and not variable.fixed:
                        self._journal.fix(variable, 0)
        for scope, own in terms.items():
            exclude(self._journal.block_on(scope), own)

    def _may_change(self, variable: Any, scope: Any) -> bool:
        """Whether what holds on a block may go into a variable itself, where it outlasts that block's rows."""
        return self._in_place and scope is self._model and variable.model() is self._model

    def _impose_bounds(self) -> None:
        """Impose the tightened bounds of the user's variables."""
        given = self._reading.problem
        tightened = {
            j
            for j in self._reading.columns.components
            if (self._problem.lb[j] > given.lb[j] or self._problem.ub[j] < given.ub[j]) and not given.is_binary(j)
        }
        scopes: dict[int, dict[int, Any]] = {j: {} for j in sorted(tightened)}
        for disjunction in self._disjunctions:
            for j in tightened.intersection(disjunction.variables(given)):
                scope = self._scope_of(j, disjunction)
                scopes[j][id(scope)] = scope
        # The new rows say as much as linear indicator constraints did, whatever the bounds. Others may need those.
        unsure = (row for row in self._plan.replaced if row.indicator == ALWAYS or not row.is_linear())
        needed = set(given.graph.variables(ref for row in unsure for ref in row.terms))
        for j, own in scopes.items():
            for scope in own.values() or [self._scope_of(j)]:
                self._impose(j, scope, j in needed or not own)
            self.tightened.append(self._variables[j])

    def _impose(self, j: int, scope: Any, is_needed: bool) -> None:
        problem = self._problem
        given = self._reading.problem
        variable = self._variables[j]
        lower = problem.lb[j] if problem.lb[j] > given.lb[j] else None
        upper = problem.ub[j] if problem.ub[j] < given.ub[j] else None
        has_data = any(map(is_datum, leaves(own_bounds(variable))))
        if has_data or not self._may_change(variable, scope):
            block = self._journal.block_on(scope)
            if lower is not None:
                add(block, variable >= lower)
            if upper is not None:
                add(block, variable <= upper)
            return
        for side, bound in ((LOWER, lower), (UPPER, upper)):
            if bound is not None:
                self._journal.set_bound(variable, side, bound)
        if is_needed:
            self._collector(scope).add_range(variable, problem.lb[j], problem.ub[j])

    def _tie_booleans(self) -> None:
        """Add the rows by which fixing a BooleanVar of the replaced logic fixes its binary."""
        if not self._reading.columns.booleans:
            return
        contents = ComponentMap()
        for source in self._replaced:
            contents.setdefault(self._home_of(source), []).extend(contents_of(source))
        for home, own in contents.items():
            tie_booleans(self._journal.block_on(home), variables_in(own))

    def _set_aside(self) -> None:
        """Deactivate what has been replaced. As Pyomo does, keep the disjuncts' variables in sight by a Reference."""
        for home, variables in self._plan.parts.variables().items():
            block = self._journal.block_on(self._homes.around(home))
            add_named(block, "disjunct_variables", Reference(variables))
        self._plan.parts.set_aside(self._journal)
        for source in self._replaced:
            if source.ctype is Constraint and source.active:
                self._journal.set_aside(source)
