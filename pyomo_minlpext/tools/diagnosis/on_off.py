"""Finds the rows that one binary turns on and off, and a valid big M for each."""

from collections.abc import Iterator
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal, literal_value
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.propagation.probing import Prober, affordable_effort
from pyomo_minlpext.presolve.formulation import Formulation

#: A binary's coefficient that is this many times all others is taken for an M, even if it is not proved to suffice.
_DOMINANCE = 10


class OnOff(NamedTuple):
    """An indicator constraint, or a big-M row with one binary."""

    row: Row
    #: The literal under which the row is on.
    indicator: int
    #: The M that the row is written with, or None for an indicator constraint.
    given: float | None
    #: An M that is proved to suffice, and is no larger than the given one.
    valid: float


def find_on_off(problem: Problem, formulation: Formulation) -> Iterator[OnOff]:
    """Yield the problem's indicator constraints and big-M rows, each with a valid M.

    That M bounds the violation of the "on" row over a box, found by probing, that holds every feasible point at which
    the indicator is off. An inequality with one binary, in which it is linear, counts as a big-M row if it is redundant
    when off, or if the binary's coefficient is at least ten times any other.
    """
    lifted = formulation.lifted
    prober = Prober(formulation.fbbt, lifted.box())
    max_effort = affordable_effort(len(problem.rows))

    def valid_m(on: Form, indicator: int) -> float:
        """An upper bound on ``on`` where the indicator is off, but at least zero."""
        off_bounds = prober.implied(indicator ^ 1) if prober.effort < max_effort else prober.known(indicator ^ 1)
        if off_bounds is None:
            return 0.0
        off = float(1 - (indicator & 1))
        return max(Ranges(lifted, off_bounds | {indicator >> 1: (off, off)}).of_form(on)[1], 0.0)

    for row in problem.rows:
        if row.indicator != ALWAYS:
            valid = max((valid_m(inequality, row.indicator) for inequality in row.as_inequalities()), default=0.0)
            yield OnOff(row, row.indicator, None, valid)
            continue
        binaries = [j for j in row.terms if j >= 0 and problem.is_binary(j)]
        if len(binaries) != 1 or len(row.terms) < 2 or row.lo == row.hi:
            continue
        if any(map(problem.is_binary, problem.graph.variables(row.nonlinear()))):
            continue
        for inequality in row.as_inequalities():
            coef = inequality.terms[binaries[0]]
            indicator = literal(binaries[0], int(coef > 0))
            # The addition is in place, and takes the binary out of the terms that the test below looks at.
            valid = valid_m(inequality.add(literal_value(indicator ^ 1), abs(coef)), indicator)
            suffices = valid <= abs(coef) * (1 + tol.PROOF_MARGIN)
            if suffices or abs(coef) >= _DOMINANCE * max(map(abs, inequality.terms.values())):
                yield OnOff(row, indicator, abs(coef), min(valid, abs(coef)))
