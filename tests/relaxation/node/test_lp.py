"""The checked LP calls a box empty only on a proof, and widens its rows where the proof is marginal."""

import math

import numpy as np
import pytest

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.problem import Box, Problem, Row
from pyomo_minlpext.core.problem.tape import Matrix, floats
from pyomo_minlpext.engines.highs import lp_engine
from pyomo_minlpext.engines.protocols import EngineStatus
from pyomo_minlpext.relaxation.node.lp import Lp, LpStatus

BOX = Box(np.zeros(2), np.ones(2))


def lp_of(rows, engine=lp_engine):
    """Minimise x + y on the unit square. Gives the LP and its events."""
    control = Control.of(Problem(lb=[0.0] * 2, ub=[1.0] * 2, integer=[False] * 2, rows=rows), Settings())
    return Lp(engine, np.ones(2), 0.0, Matrix.of(rows), BOX, control), control.budget.events


class Denier:
    """An engine that calls every LP infeasible, and blames the sum of two rows."""

    def __init__(self, cost, box):
        pass

    def add_rows(self, rows):
        pass

    def solve(self, *_):
        return EngineStatus.INFEASIBLE

    def pivots(self):
        return 0

    def farkas(self):
        return floats([1, -1])


@pytest.mark.parametrize(
    ("gap", "empty", "widened"),
    [(-1e-3, False, 0), (-1e-9, False, 0), (0, False, 0), (1e-8, False, 1), (1e-6, True, 0)],
)
def test_a_certificate_counts_only_if_it_refutes_the_widened_rows(gap, empty, widened):
    lp, events = lp_of([Row({0: 1.0, 1: 1.0}, lo=1.0 + gap), Row({0: 1.0, 1: 1.0}, hi=1.0)], Denier)
    solution = lp.solve(BOX)
    assert (solution.status, solution.bound) == (
        (LpStatus.INFEASIBLE, math.inf) if empty else (LpStatus.UNSOLVED, -math.inf)
    )
    assert events["widened lps"] == widened


def test_rows_that_disagree_in_their_last_digits_have_a_solution():
    """The first two rows give x = 0.5 + 1e-8, which the third magnifies beyond any engine's tolerance."""
    rows = [Row({0: 1.0}, lo=0.5 + 1e-8), Row({1: 1.0}, hi=0.5), Row({0: 1e4, 1: -1e4}, hi=0.0)]
    lp, events = lp_of(rows)
    solution = lp.solve(BOX, from_scratch=True)
    assert solution.is_optimal() and solution.bound == pytest.approx(1, abs=1e-6)
    assert events["widened lps"] == 1
    assert lp.solve(Box(np.zeros(2), floats([1, 0.4999]))).is_pruned()


@pytest.mark.parametrize("room", [1e-2, 1e-5, 1e-9])
def test_a_box_is_pruned_only_if_its_bound_reaches_the_cutoff(room):
    lp, _ = lp_of([Row({0: 2.0, 1: 1.0}, lo=1.0)])
    assert lp.solve(BOX, cutoff=0.5 + room).is_optimal()
    assert lp.solve(BOX, cutoff=0.5 - room).is_pruned()
