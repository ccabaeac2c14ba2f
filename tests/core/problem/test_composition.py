"""The passes over a whole graph agree with the proofs that are made node by node."""

import math
import random

import numpy as np
import pytest
from restatements import Restatement
from wide_models import wide_model

from pyomo_minlpext.core.problem.composition import mark_plain_rows
from pyomo_minlpext.core.problem.curvature import Curvature
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.row_table import RowTable
from pyomo_minlpext.interface.reading.model import read


def test_random_graphs_get_the_same_ranges_and_curvatures():
    in_bulk = 0
    for seed in range(60):
        ways = [[], ["units"]][seed % 2]
        problem = read(Restatement(wide_model(seed), ways, random.Random(seed)).model, with_cases=True).problem
        refs, whole = range(-problem.graph.size, 0), Curvature(problem).compose_all()
        single = Curvature(problem, {0: (problem.lb[0], problem.ub[0])})  # with given bounds, none is done in bulk
        in_bulk += sum(map(bool, whole._composed))
        for ref in refs:
            assert whole.ranges.of(ref) == single.ranges.of(ref), (seed, ref)
            assert whole.of(ref) == single.of(ref), (seed, ref)
    assert in_bulk > 200


@pytest.mark.parametrize(
    ("lb", "ub", "expected"),
    [
        ([1.0, -1e17, 1e17], [1.0, -1e17, 1e17], (1.0, 1.0)),
        ([1.0, 1e17, 1e34, -1e34, -1e17], [1.0, 1e17, 1e34, -1e34, -1e17], (1.0, 1.0)),
        ([-math.inf, 0.0, 0.0], [1.0, math.inf, 2.0], (-math.inf, math.inf)),
        ([1e308, 1e308, 0.0], [1e308, 1e308, 0.0], (2e300, math.inf)),
    ],
)
def test_a_sum_is_exact_and_does_not_overflow(lb, ub, expected):
    problem = Problem(lb=lb, ub=ub, integer=[False] * len(lb))
    ref, ranges = problem.graph.ref(Form(dict.fromkeys(range(len(lb)), 1.0))), Ranges(problem)
    ranges.compute_all()
    assert ranges.of(ref) == expected


def test_a_plain_row_is_one_that_is_proved_convex_term_by_term():
    plain = 0
    for seed in range(60):
        problem = read(Restatement(wide_model(seed), [], random.Random(seed)).model, with_cases=True).problem
        is_plain, single = np.zeros(len(problem.rows), bool), Curvature(problem)
        composed = Curvature(problem).compose_all().in_arrays
        mark_plain_rows(problem.graph.arrays, composed, RowTable.of(problem).matrix, False, is_plain)
        for row in (row for row, stays in zip(problem.rows, is_plain) if stays and not row.is_linear()):
            assert row.lo == -math.inf and single.is_termwise_convex(row.terms), seed
            assert not single.ranges.domain_limits(row.terms)
            plain += 1
    assert plain > 3


def test_a_node_of_a_variable_that_is_added_later_is_not_settled_too_early():
    problem = Problem(lb=[0.0], ub=[1.0], integer=[False])
    cube = problem.graph.ref(problem.graph.power(Form({1: 1.0}), 3.0))
    curvature = Curvature(problem).compose_all()
    problem.add_variable(-2.0, -1.0)
    assert curvature.is_convex(cube, -1.0) and not curvature.is_convex(cube, 1.0)
