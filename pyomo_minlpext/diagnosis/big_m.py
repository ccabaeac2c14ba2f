"""Rows that one binary switches on and off, and the M that each needs."""

from collections.abc import Iterator
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal, literal_value
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.propagation.probing import Prober


class OnOff(NamedTuple):
    """``given`` is None for a switched row."""

    row: Row
    indicator: int
    given: float | None
    valid: float


def find_on_off(problem: Problem, formulation: Formulation) -> Iterator[OnOff]:
    """The valid M bounds the "on" row over a box that holds every feasible point where the switch is off."""
    lifted = formulation.lifted
    prober = Prober(formulation.fbbt, lifted.box())

    def needed(on: Form, indicator: int) -> float:
        off = prober.implied(indicator ^ 1)
        if off is None:
            return 0.0
        ranges = Ranges(lifted, {j: off[j] for j in problem.graph.variables(on.terms) if j in off})
        most = ranges.of_form(on)[1]
        return max(most, 0.0)

    for row in problem.rows:
        if row.indicator != ALWAYS:
            yield OnOff(
                row,
                row.indicator,
                None,
                max((needed(side, row.indicator) for side in row.as_inequalities()), default=0.0),
            )
            continue
        binaries = [j for j in problem.graph.variables(row.terms) if problem.is_binary(j)]
        curved = problem.graph.variables(ref for ref in row.terms if ref < 0)
        if len(binaries) != 1 or binaries[0] in curved or len(row.terms) < 2 or row.lo == row.hi:
            continue
        for side in row.as_inequalities():
            coef = side.terms[binaries[0]]
            indicator = literal(binaries[0], int(coef > 0))
            valid = needed(side.add(literal_value(indicator ^ 1), abs(coef)), indicator)
            if valid <= abs(coef) * (1 + tol.PROOF_MARGIN) or abs(coef) >= 10 * max(map(abs, side.terms.values())):
                yield OnOff(row, indicator, abs(coef), min(valid, abs(coef)))
