"""The cones of products along a sparse graph, and the rewriting of waves that the polar ones need."""

import numpy as np
import pyomo.environ as pyo
import pytest
from audit import audit
from families.engineering import power_flow
from helpers import function_of, point_of, sample, solve
from pyomo.environ import cos, sin

from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.operators import COS, SIN
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.presolve.phasors import share_phasors
from pyomo_minlpext.presolve.presolver import Presolved


@pytest.mark.parametrize(
    "rule",
    [
        lambda v, w, a, b: v * w * cos(a - b) + 2 * w * (v * sin(b - a)) - 3 * v * w * cos(b - a),
        lambda v, w, a, b: v * w * cos(a - b - 0.4) - w * v * sin(b - a + 2),
        lambda v, w, a, b: (v + 1) * (2 * (v + 1) + w * (3 * cos(b - 2 * a + 1) - sin(2 * a - b - 1))),
    ],
)
def test_waves_keep_their_values_and_share_one_sine_and_one_cosine(rule):
    bounds = [(0.9, 1.1), (0.5, 2), (-1, 2), (-1, 1)]
    problem = function_of(rule, *bounds)
    given = problem.objective
    assert share_phasors(Presolved(problem, problem, 1e-6, problem.box()))
    assert len(problem.graph.find(problem.objective.terms, 1 << SIN | 1 << COS)) == 2
    tape = Tape.of(problem.graph, [given, problem.objective])
    rng = np.random.default_rng(0)
    for _ in range(10):
        before, after = values(tape, sample(rng, bounds))
        assert after == pytest.approx(before, abs=1e-13)


def test_every_form_of_a_power_flow_is_bounded_at_the_root():
    optimum = solve(power_flow(6, "rectangular", seed=0)).incumbent_objective
    for form in ("rectangular", "polar", "phase"):
        results = solve(power_flow(6, form, seed=0), node_limit=1)
        assert 0.998 * optimum < results.problem.lower_bound <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("unit", "middle"), [(1, 0), (1e3, 0), (0.01, 300)])
def test_the_cones_hold_at_random_points_in_any_units(sign, unit, middle):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(7), bounds=lambda m, j: ((middle - 1) * unit, (middle + 2) * unit) if j % 2 else (-1, 2))
    a, b, c, d, e, _, angle = (x / unit - middle * (j == 1) if j % 2 else x for j, x in m.x.items())
    terms = [a**2 + 3 * b**2, 2 * c**2 + d**2, e**2, a * c + sign * b * d, b * c - sign * a * d, a * e - b * e]
    terms += [(e + 1) * (c + 1) * wave(angle) for wave in (sin, cos)]
    m.y = pyo.Var(range(len(terms)))
    m.rows = pyo.Constraint(range(len(terms)), rule=lambda m, k: m.y[k] == terms[k])
    m.linked = pyo.Constraint(m.y.index_set(), rule=lambda m, k: m.y[k] * m.x[5] <= 1e9)
    m.objective = pyo.Objective(expr=m.y[0] / (1 + middle) + m.y[2] - 2 * m.y[3] / (1 + middle) + m.y[6])
    rng = np.random.default_rng(0)
    points = []
    for _ in range(6):
        for x, value in zip(m.x.values(), sample(rng, [x.bounds for x in m.x.values()])):
            x.value = value
        for y, term in zip(m.y.values(), terms):
            y.value = pyo.value(term)
        points.append(point_of(m))
    assert audit(m, points, nodes=2) > 0
