"""Rows are merged only where the merged row says the same, as the enumeration of each model's sizes shows."""

import itertools
import math

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve_with_scip

from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.core.propagation.probing import Prober
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.presolve.exclusive_rows import find_exclusive_rows
from pyomo_minlpext.presolve.recovery import all_disjunctions

GAINS, PRICES = (2.0, 3.0, 4.0), (0.1, 0.5, 1.0)


def sized_unit(most=1, least_output=0.0, leak=0.0, sides=(0, 0, 0), switches=(0, 1, 2), unit=1.0, factors=(1, 1, 1)):
    """A unit in one of three sizes, whose output z is limited by a concave function of the effort v."""
    m = pyo.ConcreteModel()
    m.v, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(range(3), domain=pyo.Binary)
    m.z = pyo.Var(range(3), bounds=(least_output * unit, None))
    m.size = pyo.Constraint(expr=sum(m.y.values()) <= most)
    m.off = pyo.Constraint(range(3), rule=lambda m, k: m.z[k] <= unit * (5 * m.y[switches[k]] + leak))
    m.limit = pyo.Constraint(
        range(3), rule=lambda m, k: factors[k] * (m.z[k] / unit - pyo.log(1 + m.v)) <= factors[k] * sides[k]
    )
    m.objective = pyo.Objective(expr=m.v + sum(PRICES[k] * m.y[k] - GAINS[k] * m.z[k] / unit for k in range(3)))
    return m


def enumerated(most=1, leak=0.0, sides=(0, 0, 0), switches=(0, 1, 2), **_):
    def cost(v, y):
        outputs = (min(5 * y[switches[k]] + leak, math.log(1 + v) + sides[k]) for k in range(3))
        return v + sum(PRICES[k] * y[k] - GAINS[k] * z for k, z in enumerate(outputs))

    sizes = [y for y in itertools.product((0, 1), repeat=3) if sum(y) <= most]
    return min(cost(k / 100, y) for y in sizes for k in range(901))


def merged_rows(m):
    problem = read(m).problem
    problem.disjunctions = all_disjunctions(problem)
    found = find_exclusive_rows(problem, Prober(Fbbt(problem, 1e-6), problem.box()))
    return [[problem.rows[k].source.index() for k in positions] for _, positions in found]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [[0, 1, 2]]),
        ({"unit": 2.0**-25, "factors": (1, 4096, 0.125)}, [[0, 1, 2]]),
        ({"unit": 3e7}, [[0, 1, 2]]),
        ({"sides": (0, 0.5, 0)}, [[0, 2]]),
        ({"switches": (0, 2, 2)}, [[0, 1]]),
        ({"most": 2}, []),
        ({"leak": 0.25}, []),
        ({"least_output": -1.0}, []),
    ],
)
def test_only_rows_whose_own_terms_exclude_each_other_are_merged(changes, expected):
    assert merged_rows(sized_unit(**changes)) == expected
    check_optimum(sized_unit(**changes), enumerated(**changes))


@pytest.mark.parametrize("solver", [None, "gurobi"])
def test_reformulate_merges_them_and_closes_the_gap_of_the_relaxation(solver):
    m = sized_unit()
    m.z.setub(5)
    report = pyo.TransformationFactory("minlpext.reformulate").apply_to(m, solver=solver)
    assert [choice.component.name for choice in report.choices if "one row" in choice.formulation] == [
        f"limit[{k}]" for k in range(3)
    ]
    assert not any(row.active for row in m.limit.values())
    assert solve_with_scip(m.clone()) == pytest.approx(enumerated(), rel=1e-4)
    bounds = []
    for model in (sized_unit(), m):
        pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
        bounds.append(solve_with_scip(model))
    assert bounds[0] < -10 and bounds[1] > -2.5
