"""The hull formulation has the same integral points as the disjunction."""

import itertools
import math

import numpy as np
import pytest

from pyomo_minlpext.presolve.hull import to_hull
from pyomo_minlpext.problem.disjunctions import Disjunction
from pyomo_minlpext.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.points import PointExtension
from pyomo_minlpext.problem.problem import Problem, Row, literal


@pytest.mark.parametrize("constant", [0.0, 2.5, -4.0])
@pytest.mark.parametrize("exactly_one", [True, False])
def test_a_point_is_in_the_hull_if_and_only_if_it_meets_its_disjunct(constant, exactly_one):
    """The first disjunct's term is a sum with a constant inside, which comes out when the copies are put in."""
    problem = Problem(lb=[-3.0, 1.0, 0.0, 0.0], ub=[6.0, 4.0, 1.0, 1.0], integer=[False, False, True, True])
    inner = problem.graph.ref(Form({0: 1.0, 1: -1.0}, constant))
    square = problem.graph.power(Form({0: 1.0}, -2.0), 2.0)
    problem.rows = [
        Row({2: 1.0, 3: 1.0}, 1.0 if exactly_one else -math.inf, 1.0),
        Row({inner: 2.0}, -3.0, 1.0, literal(2, 1)),
        Row({inner: 1.0} | square.terms, hi=3.0, indicator=literal(3, 1)),
    ]
    problem.disjunctions = [Disjunction((2, 3), exactly_one)]
    hull = to_hull(problem)
    assert hull.size > problem.size
    extend, checker, verdicts = PointExtension(hull, 4), FeasibilityChecker(hull, 1e-9), set()
    for x, y, chosen in itertools.product(np.arange(-3, 6.1, 0.25), (1, 2.5, 4), range(3 - exactly_one)):
        level = x - y + constant
        holds = (-3 <= 2 * level <= 1, level + (x - 2) ** 2 <= 3, True)[chosen]
        assert bool(checker.violated(extend(np.array([x, y, chosen == 0, chosen == 1])))) != holds, (x, y, chosen)
        verdicts.add((chosen, holds))
    assert len(verdicts) >= 4
