"""The bounds of the reduced-space search hold at sampled points of boxes of all sizes."""

import math

import numpy as np
import pytest
from families.engineering import ACTIVATIONS, smooth_network
from helpers import function_of, sample
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.environ import asin, atan, cos, cosh, exp, log, sin, sqrt, tan, tanh

from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.search.reduced.bounding import Bounder, bound_box
from pyomo_minlpext.search.reduced.elimination import Elimination, eliminate
from pyomo_minlpext.search.reduced.enclosures import enclose
from pyomo_minlpext.search.reduced.program import ProgramBuilder

UNARY = [exp, log, sqrt, sin, cos, tan, atan, asin, tanh, cosh, abs, *ACTIVATIONS.values(), lambda u: exp(-(u**2))]
UNARY += [lambda u, p=p: u**p for p in (2, 2, 2, 3, 4, -1, -2, 1.5)]


def random_expression(rng, variables, depth):
    if depth == 0:
        return sum(rng.uniform(-1, 1) * x for x in variables[rng.integers(2) :]) + rng.uniform(-0.5, 1)
    left, right = random_expression(rng, variables, depth - 1), random_expression(rng, variables, rng.integers(depth))
    kind = rng.choice(4, p=[0.25, 0.2, 0.05, 0.5])
    if kind == 3:
        return UNARY[rng.integers(len(UNARY))](left)
    return [rng.normal() * left + right, left * right, MaxExpression((left, right))][kind]


def bounder_of(problem):
    program = ProgramBuilder(problem, Elimination({}, problem.rows), list(range(problem.size))).program
    return Bounder.of(program, np.ones(problem.size))


@pytest.mark.parametrize("unit", [1.0, 1e-5, 1e4])
def test_no_point_below_the_cutoff_is_lost_or_below_the_bound(unit):
    rng = np.random.default_rng(round(math.log10(unit)) + 9)
    bounds = [(-2 * unit, 2 * unit)] * 3
    checks = 0
    for _ in range(60):
        seeds = rng.integers(1 << 30, size=rng.integers(1, 4))
        problem = function_of(
            lambda *x, seeds=seeds: sum(
                abs(random_expression(np.random.default_rng(seed), [v / unit for v in x], 3)) for seed in seeds
            ),
            *bounds,
        )
        # The absolute values only keep the expressions apart.
        forms = [problem.graph.form(problem.graph[ref].args[0]) for ref in problem.objective.terms]
        tape = Tape.of(problem.graph, forms)
        middle = sample(rng, bounds)
        sides = np.nan_to_num(values(tape, middle))[1:]
        problem.objective = forms[0]
        problem.rows = [Row.of(form, -math.inf, side) for form, side in zip(forms[1:], sides)]
        bounder = bounder_of(problem)
        for radius in (4, 1, 0.2, 0.03, 1e-3):
            lb, ub = np.clip([middle - radius * unit, middle + radius * unit], *bounds[0])
            corners = (np.where(rng.random(3) < 0.5, lb, ub) for _ in range(10))
            points = [(x, values(tape, x)) for x in (*corners, *rng.uniform(lb, ub, (30, 3)))]
            points = [(x, found[0]) for x, found in points if np.isfinite(found).all() and (found[1:] <= sides).all()]
            cutoff = np.median([value for _, value in points]) if points and rng.random() < 0.7 else math.inf
            bound = bound_box(bounder, lb, ub, cutoff)
            for x, value in points:
                if value < cutoff - 1e-12 * abs(value):
                    assert bound <= value + 1e-12 * abs(value)
                    assert ((lb <= x) & (x <= ub)).all()
                    checks += 1
    assert checks > 1500


@pytest.mark.parametrize("function", UNARY)
def test_a_function_lies_between_its_two_lines(function):
    rng = np.random.default_rng(0)
    problem = function_of(function, (-5, 5))
    program, enclosures, *_ = bounder_of(problem)
    tape = Tape.of(problem.graph, [problem.objective])
    for _ in range(25):
        lb = rng.uniform(-5, 2, 1)
        ub = np.minimum(lb + 10 ** rng.uniform(-2, 1), 5)
        is_defined = enclose(program, enclosures, lb, ub)
        slot = enclosures.slots[program.objective]
        for d in np.linspace(-1, 1, 41):
            value = values(tape, np.clip(0.5 * (lb + ub + d * (ub - lb)), lb, ub))[0]
            if math.isfinite(value):
                assert is_defined
                assert slot["lo"] <= value <= slot["hi"]
                assert abs(value - slot["centre"] - d * enclosures.gradients[program.objective]) <= slot["error"]


def test_a_sum_of_linear_squares_is_bounded_by_its_least_value():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(12, 3)) + 5, rng.normal(size=12)
    problem = function_of(lambda *x: sum((row @ x - y) ** 2 for row, y in zip(matrix, data)), *[(-9, 9)] * 3)
    least = np.linalg.lstsq(matrix, data, rcond=None)[1][0]
    assert bound_box(bounder_of(problem), *problem.box(), math.inf) == pytest.approx(least, rel=1e-4)


def test_a_network_is_solved_for_all_but_its_inputs():
    m = smooth_network("swish", inputs=3, width=4, depth=2, seed=0, nested=False)
    problem = read(m).problem
    definitions, rows = eliminate(problem)
    assert not rows
    assert sorted(problem.name(j) for j in range(problem.size) if j not in definitions) == ["x[0]", "x[1]", "x[2]"]


@pytest.mark.parametrize(("least", "count"), [(0.5, 1), (-1, 0)])
def test_an_equation_is_divided_only_by_what_cannot_vanish(least, count):
    problem = function_of(lambda x, u: x * (u + u**3) + 2 * u * (x - 1) - sin(u), (-9, 9), (least, 2))
    equation = problem.objective
    problem.rows = [Row.of(Form(equation.terms), 0.0, 0.0)]
    definitions, _ = eliminate(problem)
    assert len(definitions) == count
    for value in definitions.values():
        x = values(Tape.of(problem.graph, [value]), np.array([0.0, 1.3]))[0]
        assert values(Tape.of(problem.graph, [equation]), np.array([x, 1.3]))[0] == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize(("difference", "count"), [(1e-15, 1), (1e-6, 1), (0.1, 2)])
def test_what_is_left_of_a_cancelled_coefficient_is_no_pivot(difference, count):
    problem = function_of(lambda x, y: x * y, (-9, 9), (-9, 9))
    problem.rows = [Row({0: 1.0, 1: 1.0}, 1.0, 1.0), Row({0: 1.0, 1: 1.0 + difference}, 1.0, 1.0)]
    definitions, rows = eliminate(problem)
    assert len(definitions) == count
    assert rows == problem.rows[count:]


@pytest.mark.parametrize("seed", range(20))
def test_the_definitions_solve_equations_in_which_variables_cancel(seed):
    rng = np.random.default_rng(seed)
    problem = function_of(lambda *x: sum(x), *[(-9, 9)] * 7)
    matrix = rng.choice([0.0, 0.0, 1.0, -1.0], (6, 7))
    problem.rows = [Row({j: a for j, a in enumerate(row.tolist()) if a}, 0.0, 0.0) for row in matrix]
    definitions, rows = eliminate(problem)
    x = rng.normal(size=7)
    for j, form in definitions.items():
        x[j] = values(Tape.of(problem.graph, [form]), x)[0]
    assert len(definitions) + len(rows) == 6
    assert np.isclose(matrix @ x, 0).sum() >= len(definitions) > 0
