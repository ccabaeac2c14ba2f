"""Reverts the reports from pickles of formats 1 and 2. They have no journal, so what they show has to serve as one."""

from typing import Any

from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.stored import kind_of


def revert_old_report(report: Any) -> None:
    """Undo a report's transformation. Raise ``ModelError`` if the report does not show all that was changed."""
    kind = kind_of(report)
    if kind == "tighten_bounds report":
        for variable, lower, upper in vars(report)["_declared"]:
            variable.lower = lower
            variable.upper = upper
    elif kind == "surrogate report":
        remove_old_surrogate(report.block)
    elif kind == "gauge report":
        for constraint in report.rewritten:
            constraint.activate()
        cuts = [cut for cuts in report.supported.values() for cut in cuts]
        _remove_rows([*report.rewritten.values(), *cuts])
    elif kind == "strengthen_cuts report" and "gdp.bigm was applied first." not in report.notes:
        _remove_rows(report.cuts)
        for binary in report.fixed:
            binary.unfix()
    else:
        raise ModelError(
            "This report is from release 0.1.0, which did not record all that it changed, so it cannot be reverted. "
            "Build the model again."
        )


def remove_old_surrogate(block: Any) -> None:
    """Undo the use of ``minlpext.surrogate`` that added a block. A block that is already gone is ignored."""
    if block.parent_block() is not None:
        for constraint in block.replaced:
            constraint.activate()
        block.parent_block().del_component(block)


def _remove_rows(rows: list[Any]) -> None:
    """Delete some added constraints, and each block that is left without any."""
    for row in rows:
        block = row.parent_block()
        if block is not None and block.parent_block() is not None:
            block.sources = [pair for pair in block.sources if pair[0] is not row]
            del block.constraints[row.index()]
            if not len(block.constraints):
                block.parent_block().del_component(block)
