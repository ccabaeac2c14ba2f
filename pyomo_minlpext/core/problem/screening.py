"""A quick test of whether an LP's point may be a better solution. Only a point that passes gets the real check."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints, subroutine
from pyomo_minlpext.core.problem.derivatives import forward, gather
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem
from pyomo_minlpext.core.problem.tape import Tape, floats, ints


class Screen(NamedTuple):
    """A problem's nonlinear rows and then its objective, with their widened sides and their indicators."""

    tape: Tape
    lo: Floats
    hi: Floats
    indicator: Ints
    work: Floats

    @classmethod
    def of(cls, problem: Problem, tolerance: float) -> "Screen":
        """Build the arrays for a problem."""
        rows = [row for row in problem.rows if not row.is_linear()]
        tape = Tape.of(problem.graph, [*(Form(row.terms) for row in rows), problem.objective])
        lo, hi = floats(row.lo - tolerance for row in rows), floats(row.hi + tolerance for row in rows)
        return cls(tape, lo, hi, ints(row.indicator for row in rows), np.empty(tape.width))


@subroutine
def is_promising(screen: Screen, x: Floats, cutoff: float) -> bool:
    """Whether a point meets the nonlinear rows, with an objective below the cutoff."""
    for f in range(len(screen.lo)):
        indicator = screen.indicator[f]
        if indicator == ALWAYS or abs(x[indicator >> 1] - (indicator & 1)) < 0.5:
            gather(screen.tape, f, x, screen.work)
            if not screen.lo[f] <= forward(screen.tape, f, screen.work) <= screen.hi[f]:
                return False
    gather(screen.tape, len(screen.lo), x, screen.work)
    return forward(screen.tape, len(screen.lo), screen.work) < cutoff
