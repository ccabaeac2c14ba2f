"""A caller gets only the deductions that keep the points which it needs."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.gate import Keeps
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.search.assembly.build import presolve


@pytest.mark.parametrize(
    ("needs", "cuts_period", "uses_cutoff"),
    [
        (Keeps.ALL_POINTS, False, False),
        (Keeps.BELOW_CUTOFF, False, True),
        (Keeps.ONE_OPTIMUM, True, False),
        (Keeps.BETTER_OPTIMUM, True, True),
    ],
)
def test_presolve_keeps_what_is_needed(needs, cuts_period, uses_cutoff):
    m = pyo.ConcreteModel()
    m.angle, m.x = pyo.Var(bounds=(0, 100)), pyo.Var()
    m.objective = pyo.Objective(expr=pyo.sin(m.angle) + m.x**2)
    problem, settings = read(m).problem, Settings().in_mode(needs=needs)
    control = Control.of(problem, settings)
    assert control.incumbent.try_solution(np.array([0.0, 2.0]), "test")
    presolved = presolve(problem, settings, control).problem
    assert (presolved.ub[0] < 7) == cuts_period
    assert (presolved.ub[1] < math.inf) == uses_cutoff
    assert control.incumbent.gate.kept == needs
