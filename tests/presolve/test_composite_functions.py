"""A function of one argument is one atom, wherever it stands and however it is typed."""

import numpy as np
import pytest
from families.engineering import ACTIVATIONS, smooth_network
from helpers import check_optimum, function_of, parts_of, sample
from pyomo.core.expr import replace_expressions
from pyomo.environ import exp, log, tanh

from pyomo_minlpext.core.problem.composite_functions import CompositeFinder
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.operators import COMPOSITE
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.presolve.logistic import rewrite_logistic_ratios
from pyomo_minlpext.presolve.presolver import Presolved

BOX = [(-2, 2), (-1, 3)]


def assert_equal_forms(graph, first, second):
    rng = np.random.default_rng(0)
    tape = Tape.of(graph, [first, second])
    for _ in range(20):
        a, b = values(tape, sample(rng, BOX))
        assert a == pytest.approx(b, rel=1e-11, abs=1e-13)


@pytest.mark.parametrize("activation", ACTIVATIONS.values(), ids=ACTIVATIONS)
@pytest.mark.parametrize(
    "argument", [lambda x, y: 0.3 * x - 0.7 * y + 0.1, lambda x, y: x * y, lambda x, y: 0.3 * abs(x) - tanh(y) + 0.2]
)
def test_the_function_of_the_argument_equals_the_expression(activation, argument):
    problem = function_of(lambda x, y: activation(argument(x, y)), *BOX)
    graph = problem.graph
    finder = CompositeFinder(Ranges(problem))
    ref = graph.ref(problem.objective)
    composite = finder.of(ref)
    assert graph.variables([composite.argument]) == [0, 1]
    assert_equal_forms(graph, problem.objective, finder.applied(composite.function, composite.argument, graph))


def test_sums_that_are_only_nearly_proportional_are_two_arguments():
    problem = function_of(lambda x, y: (x + y) / (1 + exp(x + (1 + 1e-9) * y)), *BOX)
    assert CompositeFinder(Ranges(problem)).of(min(problem.objective.terms)) is None


@pytest.mark.parametrize(
    ("ratio", "count"),
    [
        (lambda x, y: exp(x + y) / (1 + exp(x + y)), 1),
        (lambda x, y: (exp(2 * x) - 1) / (3 * exp(2 * x) + 2), 1),
        (lambda x, y: ACTIVATIONS["tanh"](x - 2 * ACTIVATIONS["tanh"](y)), 2),
        (lambda x, y: exp(x) / (exp(x) + 2 * exp(y)), 1),
        (lambda x, y: exp(x) / (exp(x) - 2), 0),
        (lambda x, y: exp(x + log(y + 1.5)) / (exp(x + log(y + 1.5)) + exp(log(y + 1.5))), 0),
    ],
)
def test_a_ratio_of_exponentials_keeps_its_value_and_gets_its_true_range(ratio, count):
    problem = function_of(ratio, *BOX)
    given = problem.objective
    assert rewrite_logistic_ratios(Presolved(problem, problem, 1e-6, problem.box())) == count
    assert_equal_forms(problem.graph, given, problem.objective)
    if count:
        assert np.abs(Ranges(problem).of_form(problem.objective)).max() <= 1 + 1e-9


@pytest.mark.parametrize("sign", [1, -1])
def test_a_ratio_of_exponentials_keeps_its_digits_near_its_smaller_limit(sign):
    problem = function_of(lambda z: (1e12 * exp(sign * z) + 1) / (1 + exp(sign * z)), (-40, 40))
    assert rewrite_logistic_ratios(Presolved(problem, problem, 1e-6, problem.box())) == 1
    value = values(Tape.of(problem.graph, [problem.objective]), np.array([sign * np.log(1e-18)]))[0]
    assert value == pytest.approx(1 + 1e-6, rel=1e-12)


@pytest.mark.parametrize("activation", ["softplus", "sigmoid", "tanh", "swish"])
def test_a_nested_network_has_an_atom_for_each_neuron_and_the_optimum_of_a_scan(activation):
    m = smooth_network(activation, inputs=2, width=3, depth=2, seed=1)
    parts = parts_of(m, for_solve=True)[1]
    assert set(parts.formulation.atoms.op) == {COMPOSITE}
    assert len(parts.formulation.atoms.op) <= 6
    problem = function_of(lambda x, y: replace_expressions(m.cost.expr, {id(m.x[0]): x, id(m.x[1]): y}), *BOX)
    tape = Tape.of(problem.graph, [problem.objective])
    best = np.zeros(2)
    for radius in (2, 0.1, 0.005):
        steps = np.linspace(-radius, radius, 41)
        best = min(
            (np.clip(np.add(best, (a, b)), -2, 2) for a in steps for b in steps), key=lambda x: values(tape, x)[0]
        )
    check_optimum(m, values(tape, best)[0], {"x[0]": best[0], "x[1]": best[1]})
