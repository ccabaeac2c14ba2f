"""Undercover and the local solvers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import HIGHS, parts_of

from pyomo_minlpext.engines import slp
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.search.assembly.build import build_fixed_nlp
from pyomo_minlpext.search.heuristics.undercover import Undercover, minimum_cover


def cover_of(model):
    reading = read(model)
    return sorted(map(reading.columns.name, minimum_cover(reading.problem, HIGHS, 10.0, 0)))


def undercover_of(model):
    reading, parts, subsolvers = parts_of(model)

    def point(**values):
        x = np.zeros(len(parts.domain.box.lb))
        for name, value in values.items():
            x[reading.columns.by_id[id(model.component(name))]] = value
        return x

    found = []
    nlp = build_fixed_nlp(parts, subsolvers)
    polish = nlp.solve
    nlp.solve = lambda x, found_by: found.append(parts.control.incumbent.value) or polish(x, found_by)
    return (
        Undercover(parts.formulation, parts.domain.box, nlp, HIGHS, 0, parts.control),
        point,
        found,
        parts.control.incumbent,
    )


def test_the_cover_of_the_slides():
    m = pyo.ConcreteModel()
    m.s, m.t = pyo.Var([1, 2, 3, 4]), pyo.Var([1, 2, 3, 4])
    m.a = pyo.Constraint([1, 2, 3, 4], rule=lambda m, i: m.s[1] * m.t[i] <= i)
    m.b = pyo.Constraint([1, 2, 3, 4], rule=lambda m, j: m.s[j] * m.t[1] <= j)
    assert cover_of(m) == ["s[1]", "t[1]"]


def test_the_example_of_the_slides():
    m = pyo.ConcreteModel()
    m.x1, m.x2 = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.x3 = pyo.Var(domain=pyo.NonNegativeReals)
    m.row = pyo.Constraint(expr=m.x1 + m.x2 + m.x3**2 <= 4)
    m.objective = pyo.Objective(expr=m.x2 + m.x3, sense=pyo.maximize)
    assert cover_of(m) == ["x3"]
    undercover, point, found, incumbent = undercover_of(m)
    assert undercover.run(point(x2=3.75, x3=0.5))  # the optimum of the continuous relaxation
    assert found == [pytest.approx(-3.5)]
    assert incumbent.value == pytest.approx(-4, abs=1e-6)


def test_a_fixing_that_fails_is_not_tried_again():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = (pyo.Var(domain=pyo.Integers, bounds=(2, 6)) for _ in range(3))
    m.even = pyo.Constraint(expr=m.x**2 == 2 * m.y + 2 * m.z)
    m.objective = pyo.Objective(expr=m.y)
    undercover, point, found, _ = undercover_of(m)
    assert undercover.run(point(x=3))
    assert found == [2]


def test_successive_lps_reach_a_feasible_local_optimum():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(1, 5))
    m.order = pyo.Constraint(expr=sum(x * x for x in m.x.values()) == 40)
    m.again = pyo.Constraint(range(4), rule=lambda m, k: (k + 2) * m.order.body == (k + 2) * 40)
    m.product = pyo.Constraint(expr=m.x[0] * m.x[1] * m.x[2] * m.x[3] >= 25)
    m.objective = pyo.Objective(expr=m.x[0] * m.x[3] * (m.x[0] + m.x[1] + m.x[2]) + m.x[2])
    problem = read(m).problem
    nlp = Nlp(NlpTemplate(problem), problem.box())
    x = slp.solve(nlp, np.array([1.0, 5, 5, 1]), 10.0)
    assert nlp.objective(x) == pytest.approx(17.0140171, rel=1e-4)  # Hock and Schittkowski, problem 71
    assert (nlp.lo - 1e-7 <= nlp.constraints(x)).all() and (nlp.constraints(x) <= nlp.hi + 1e-7).all()
