"""A case whose only points lie on a jump is empty exactly if the jump belongs to the other side."""

import pyomo.environ as pyo
import pytest

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.discontinuities import JumpRow
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.formulation import formulate
from pyomo_minlpext.search.assembly.build import presolve
from pyomo_minlpext.search.tree.open_sets import OpenSets


@pytest.mark.parametrize("is_strict", [False, True])
def test_only_a_strict_case_loses_the_points_on_its_jump(is_strict):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 2))
    total = m.x + m.y
    m.at_least = pyo.Constraint(expr=total >= 1)
    m.cost = pyo.Objective(expr=pyo.Expr_if(total < 1 if is_strict else total <= 1, 0, 5))
    problem = read(m, with_cases=True).problem
    control = Control.of(problem, settings := Settings())
    sets = OpenSets(formulate(presolve(problem, settings, control), settings, control), control.incumbent)
    (below,) = (row for row in problem.rows if isinstance(row, JumpRow) and row.hi > 0)
    assert (sets._against(below, Ranges(problem)) is not None) == is_strict
