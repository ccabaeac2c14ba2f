"""The merging of rows across alternatives: the size that it leaves, and random GDPs against HiGHS after the hull."""

import random

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, parts_of, solve, status
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.gdp import Disjunction

from pyomo_minlpext.presolve.linear import rounds


@pytest.fixture(autouse=True)
def on_any_size(monkeypatch):
    monkeypatch.setattr(rounds, "MIN_SIZE", 0)


@pytest.mark.parametrize("is_transformed", [False, True])
def test_a_pipe_in_three_sizes_needs_one_row_and_no_variable_for_its_cost(is_transformed):
    m, sizes = pyo.ConcreteModel(), {0: 0, 4: 3.3, 9: 5.1, 20: 8.7}
    m.flow, m.outlay = pyo.Var([0, 1], bounds=(0, 20)), pyo.Var([0, 1], bounds=(0, 1000))
    m.pipe = Disjunction(
        [0, 1], rule=lambda m, k: [[m.flow[k] <= u, m.outlay[k] == c + k * u / 9] for u, c in sizes.items()]
    )
    m.demand = pyo.Constraint(expr=m.flow[0] + m.flow[1] >= 12)
    m.objective = pyo.Objective(expr=sum(m.outlay.values()) + m.flow[0] / 10)
    if is_transformed:
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
    _, parts, _ = parts_of(m, for_solve=True)
    assert len(parts.formulation.linear.lo) == 5
    assert (parts.domain.box.lb < parts.domain.box.ub)[~parts.formulation.integer].sum() == 2
    check_optimum(m, 5.1 + 8 / 10 + 3.3 + 4 / 9)


def test_two_alternatives_need_one_binary():
    m, takes = pyo.ConcreteModel(), [3, 5, 2]
    m.start = pyo.Var(range(3), bounds=(0, 20))
    m.order = Disjunction(
        [(0, 1), (0, 2), (1, 2)],
        rule=lambda m, i, j: [[m.start[a] + takes[a] <= m.start[b]] for a, b in ((i, j), (j, i))],
    )
    m.objective = pyo.Objective(expr=sum(m.start.values()))
    _, parts, _ = parts_of(m, for_solve=True)
    assert (parts.domain.box.lb < parts.domain.box.ub)[parts.formulation.integer].sum() == 3
    check_optimum(m, 0 + 2 + 5)


def shared_forms(seed):
    """Alternatives that fix, bound or ignore the same few forms, at several scales."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    unit = rng.choice([1, 1e-2, 1e3 / 3])
    m.x = pyo.Var(range(6), bounds=lambda m, j: (unit * rng.choice([0, 0, -4]), unit * 10))
    m.choice = Disjunction(pyo.Any)
    for d in range(3):
        a, b = rng.sample(list(m.x.values()), 2) if rng.random() < 0.4 else (m.x[2 * d], m.x[2 * d + 1])
        joint = a - rng.choice([1, 0.3, -2]) * b

        def alternative(a=a, b=b, joint=joint):
            value, other = (unit * rng.choice([0, rng.uniform(0, 6)]) for _ in range(2))
            scale = rng.choice([1, -1, 2, 0.7])
            return rng.choice(
                [
                    [a == value, b == other],
                    [scale * joint == scale * value],
                    [joint == value, a <= other + 3 * unit],
                    [scale * a == scale * value, b <= other],
                    [joint <= value, b >= other],
                ][: rng.choice([3, 3, 5])]
            )

        m.choice[d] = [alternative() for _ in range(rng.randint(2, 4))]
    m.total = pyo.Constraint(expr=sum(rng.uniform(0.5, 2) * x for x in m.x.values()) <= 25 * unit)
    fees = sum(rng.uniform(0, 3) * d.binary_indicator_var for each in m.choice.values() for d in each.disjuncts)
    m.objective = pyo.Objective(expr=fees + sum(rng.uniform(-1, 1) / unit * x for x in m.x.values()))
    return m


@pytest.mark.parametrize("seed", range(40))
def test_merged_rows_keep_the_optimum(seed):
    m = shared_forms(seed)
    hull = pyo.TransformationFactory("gdp.hull").create_using(m)
    expected = SolverFactory("highs").solve(
        hull, rel_gap=0, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    if seed % 3 == 0:
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
    if expected.incumbent_objective is None:
        assert status(solve(m)) == "infeasible"
    else:
        check_optimum(m, expected.incumbent_objective)
