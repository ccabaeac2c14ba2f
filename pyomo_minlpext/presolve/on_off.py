"""Rows that one binary switches on and off, and the M that each needs."""

from collections.abc import Iterator
from typing import NamedTuple

from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal, truth
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.propagation.probing import Prober


class OnOff(NamedTuple):
    """``given`` is None for a switched row."""

    row: Row
    switch: int
    given: float | None
    valid: float


def find_on_off(problem: Problem, formulation: Formulation) -> Iterator[OnOff]:
    """The valid M bounds the "on" row over a box that holds every feasible point where the switch is off."""
    lifted = formulation.lifted
    prober = Prober(formulation.propagator, lifted.box())

    def needed(on: Form, switch: int) -> float:
        off = prober.implied(switch ^ 1)
        if off is None:
            return 0.0
        ranges = Ranges(lifted, {j: off[j] for j in problem.graph.variables(on.terms) if j in off})
        most = ranges.of_form(on)[1]
        return max(most, 0.0)

    for row in problem.rows:
        if row.switch != ALWAYS:
            yield OnOff(row, row.switch, None, max((needed(side, row.switch) for side in row.sides()), default=0.0))
            continue
        binaries = [j for j in problem.graph.variables(row.terms) if problem.is_binary(j)]
        curved = problem.graph.variables(ref for ref in row.terms if ref < 0)
        if len(binaries) != 1 or binaries[0] in curved or len(row.terms) < 2 or row.lo == row.hi:
            continue
        for side in row.sides():
            coef = side.terms[binaries[0]]
            switch = literal(binaries[0], int(coef > 0))
            valid = needed(side.add(truth(switch ^ 1), abs(coef)), switch)
            if valid <= abs(coef) * (1 + 1e-9) or abs(coef) >= 10 * max(map(abs, side.terms.values())):
                yield OnOff(row, switch, abs(coef), min(valid, abs(coef)))
