"""``minlpext.reformulate``: an equivalent algebraic model, with a formulation chosen for each disjunction.

``planning.py`` finds the new rows, and ``rewriting.py`` puts them into the model.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from pyomo.core import Block, Constraint, LogicalConstraint
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext.core.compiled import load_kernels
from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.engines.subsolvers import open_subsolvers
from pyomo_minlpext.errors import ModelError, OptionError
from pyomo_minlpext.interface.reports.text import counted, listed, section
from pyomo_minlpext.interface.transformations.journal import Journal, Revertible
from pyomo_minlpext.interface.transformations.planning import Aims, Plan, plan
from pyomo_minlpext.interface.transformations.rewriting import Rewriter
from pyomo_minlpext.interface.transformations.targets import blocks_with_objectives, expand_targets, named_targets
from pyomo_minlpext.stored import stored
from pyomo_minlpext.tools.reformulation.reformulator import ChosenFormulation
from pyomo_minlpext.tools.reformulation.solver_traits import ANY_SOLVER, traits_of


@stored
@dataclass(repr=False)
class ReformulationReport(Revertible):
    """The report of ``minlpext.reformulate``: what was chosen for each disjunction, and why."""

    #: The outermost of the ``blocks``.
    block: Any
    solver: str | None
    choices: list[ChosenFormulation] = field(default_factory=list)
    #: Among the new constraints: the strengthened cuts, and the rows that break symmetry.
    cuts: list[Any] = field(default_factory=list)
    symmetry_rows: list[Any] = field(default_factory=list)
    #: The binaries that are held at zero, and the variables whose bounds were tightened.
    fixed: list[Any] = field(default_factory=list)
    tightened: list[Any] = field(default_factory=list)
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)

    @property
    def blocks(self) -> list[Any]:
        """The blocks that were added: one to each of the user's blocks that has new rows."""
        return [self.block] if self.journal is None else list(self.journal.blocks.values())

    def __str__(self) -> str:
        groups = defaultdict(list)
        for component, formulation, reason in self.choices:
            groups[f"{formulation}, since {reason}"].append(component)
        constraints = counted(sum(len(block.constraints) for block in self.blocks), "constraint")
        variables = counted(sum(len(getattr(block, "variables", ())) for block in self.blocks), "variable")
        lines = [
            f"Reformulation for {self.solver or 'any solver'}: {constraints} and {variables} "
            f"on {listed(self.blocks, 3)}, after {self.seconds:.2f} s"
        ]
        lines += section("Formulations", [f"{listed(components, 3)}: {text}" for text, components in groups.items()])
        if self.fixed:
            lines.append(f"Impossible, and fixed to zero: {listed(self.fixed)}")
        if self.tightened:
            lines.append(f"Tighter bounds: {listed(self.tightened)}")
        if self.cuts:
            lines.append(f"{counted(len(self.cuts), 'strengthened cut')} raise the bound.")
        if self.symmetry_rows:
            lines.append(f"{counted(len(self.symmetry_rows), 'row')} break symmetry.")
        return "\n".join(lines + self.notes)


@paused_garbage_collection()
def reformulate(model: Any, config: Any, journal: Journal) -> ReformulationReport:
    """Apply ``minlpext.reformulate``. A block that may be solved by itself is reformulated from its own rows."""
    load_kernels()
    started = perf_counter()
    report = ReformulationReport(None, config.solver)
    traits = ANY_SOLVER if config.solver is None else traits_of(config.solver)
    if traits is None:
        report.notes.append(f"Nothing is known of the solver '{config.solver}', so the model suits any solver.")
    targets = expand_targets(model, config.targets, also=(LogicalConstraint, Disjunction))
    wanted = set(map(id, targets))
    freezes_data = config.freeze_data or config.symmetry
    aims = Aims(wanted, traits or ANY_SOLVER, freezes_data, config.symmetry, is_whole=config.targets is None)
    if isinstance(config.formulation, str):
        aims = aims._replace(formulation=config.formulation)
    else:
        aims = aims._replace(formulations=_formulations_by_id(model, config.formulation))
    separate = [] if config.symmetry else _separate_blocks(model, config.targets)
    with open_subsolvers(Settings(time_limit=config.time_limit)) as subsolvers:
        for block in [*separate, model]:
            own = expand_targets(block, None, also=(LogicalConstraint, Disjunction)) if separate else targets
            if block is not model and wanted.isdisjoint(map(id, own)):
                continue
            if block is model and separate and not any(id(part) in wanted and part.active for part in own):
                break
            try:
                found = plan(block, aims._replace(is_part=block is not model), journal, subsolvers)
            except ModelError:
                if block is model:
                    raise
                continue  # what a block's own rows do not suffice for is left to the model as a whole
            _write(found, journal, report, in_place=not separate)
            wanted.difference_update(id(part) for part in own if part.ctype is Constraint)
    report.block = journal.blocks.get(model, next(iter(journal.blocks.values()), None))
    if report.block is None:
        report.block = journal.block_on(model)
    report.seconds = perf_counter() - started
    return report


def _formulations_by_id(model: Any, named: list[tuple[Any, str]]) -> dict[int, str]:
    """The formulation of each disjunction or selection row, by its id. A single one overrides its indexed component."""
    found: dict[int, str] = {}
    for key, name in named:
        component = model.find_component(key) if isinstance(key, str) else key
        if getattr(component, "ctype", None) not in (Disjunction, Constraint) or component.model() is not model.model():
            raise OptionError(f"Option 'formulation' names '{key}', which is no disjunction of the model.")
        if component.is_indexed():
            found = dict.fromkeys(map(id, component.values()), name) | found
        else:
            found[id(component)] = name
    return found


def _write(found: Plan, journal: Journal, report: ReformulationReport, in_place: bool) -> None:
    """Write a plan into the model, and add what it did to the report."""
    rewriter = Rewriter(found, journal, in_place)
    rewriter.run()
    report.choices += [each._replace(component=_named(each.component)) for each in found.reformulation.decisions]
    report.cuts += rewriter.cuts
    report.symmetry_rows += rewriter.symmetry_rows
    report.fixed += rewriter.fixed
    report.tightened += rewriter.tightened
    report.notes += [note for note in found.notes if note not in report.notes]


def _separate_blocks(model: Any, targets: list[Any] | None) -> list[Any]:
    """The blocks that are targets or have an objective, active or not, and lie in no disjunct. The inner come first."""
    separate = set(map(id, named_targets(model, targets, also=(LogicalConstraint,)) + blocks_with_objectives(model)))
    blocks = model.component_data_objects(Block, active=True, descend_into=Block)
    return [block for block in blocks if id(block) in separate][::-1]


def _named(source: Any) -> Any:
    """The component to show for a source. A row of a disjunct outside every disjunction shows that disjunct."""
    parent = source.parent_block() if hasattr(source, "parent_block") else None
    return parent if parent is not None and parent.ctype is Disjunct and source.ctype is Constraint else source
