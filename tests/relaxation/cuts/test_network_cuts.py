"""Cuts from sums of rows and variable bounds: on small networks, against all choices of sizes and known hulls."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from families.planning import lot_sizing
from helpers import check_optimum, parts_of, solve
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy.optimize import linprog

from pyomo_minlpext.relaxation.cuts.buffer import GOMORY, MIR, ORIGINS, PATH
from pyomo_minlpext.relaxation.cuts.gomory_mir import GomoryMirSeparator

ARCS = [(0, 1), (0, 2), (1, 2), (2, 3), (3, 1)]


def sized_network(rng, unit, is_open_by_default):
    """Each arc has its own way to state its sizes. Some have a least flow, and some may run backwards."""
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(ARCS, bounds=lambda m, i, j: (-unit * rng.choice([0, 0, 0, 2.5]), unit * 30))
    m.y, m.rows = pyo.VarList(domain=pyo.Binary), pyo.ConstraintList()
    for flow, style in zip(m.flow.values(), rng.permutation(5)):
        small, large = unit * rng.uniform(3, 9), unit * rng.uniform(12, 28)
        first = m.y.add()
        if style == 0:
            m.rows.add(flow <= large * (1 - first))
        elif style == 1:
            first.domain, first.bounds = pyo.Integers, (0, 2)
            m.rows.add(flow <= small * first)
        elif style == 2:
            m.rows.add(flow <= unit + large * first)
            m.rows.add(flow >= 0.3 * small * first)
        elif style == 3:
            second = m.y.add()
            m.rows.add(first + second <= 1)
            m.rows.add(flow <= small * first + large * (1 - first - second if is_open_by_default else second))
        else:
            second, third = m.y.add(), m.y.add()
            m.rows.add(first + second + third == 1)
            for size, y in ((0, first), (small, second), (large, third)):
                m.rows.add(flow <= size + 30 * unit * (1 - y))
    for node in (1, 2, 3):
        m.rows.add(sum(m.flow[:, node]) - sum(m.flow[node, :]) == unit * rng.uniform(1, 5))
    m.objective = pyo.Objective(expr=sum(m.y.values()))
    return m


def feasible_points(problem, scale, rng):
    """Some vertices of the flows for each choice of the integers."""
    dense = np.array([[row.terms.get(j, 0.0) for j in range(problem.size)] for row in problem.rows]) * scale
    lo, hi = np.array([(row.lo, row.hi) for row in problem.rows]).T
    rows, sides = np.vstack([dense, -dense]), np.append(hi, -lo)
    sizes = np.abs(rows).max(axis=1)
    rows, sides = (rows / sizes[:, None])[sides < np.inf], (sides / sizes)[sides < np.inf]
    integers, bounds = np.flatnonzero(problem.integer), np.array(problem.box()).T / scale[:, None]
    is_pure = ~np.delete(rows, integers, axis=1).any(axis=1)
    for values in itertools.product(*(range(int(problem.ub[j]) + 1) for j in integers)):
        if (rows[is_pure][:, integers] @ values <= sides[is_pure]).all():
            bounds[integers] = np.array(values)[:, None]
            for _ in range(3):
                if (found := linprog(rng.normal(size=problem.size), rows, sides, bounds=bounds)).status:
                    break
                yield found.x * scale


@pytest.mark.parametrize("unit", [1, 1e-3, 1e3 / 3])
def test_no_flow_is_cut_off_whatever_the_sizes(unit):
    origins = []
    for seed in range(2):
        rng = np.random.default_rng([seed, int(1e3 * unit)])
        reading, parts, _ = parts_of(sized_network(rng, unit, is_open_by_default=seed == 1))
        lp, box = parts.relaxation.lp, parts.domain.box
        scale = np.where(reading.problem.integer, 1.0, unit)
        points = np.array(list(feasible_points(reading.problem, scale, rng)))
        separator = GomoryMirSeparator(parts.formulation, lp.pool, lp.basis_status)
        for _ in range(60):
            lp.set_cost(rng.uniform(-0.5, 1, len(scale)) * np.where(reading.problem.integer, 10, 1 / unit))
            if cuts := separator(lp.solve(box).x, box, 1e-7, 100):
                origins += cuts.origin.tolist()
                for cut in cuts.rows.rows(None):
                    terms = points[:, list(cut.terms)] * list(cut.terms.values())
                    assert (terms.sum(axis=1) <= cut.hi + 1e-7 * np.abs(terms).max()).all()
    assert min(map(origins.count, (GOMORY, MIR, PATH))) >= 10


def bound_after_rounds(model, origins):
    _, parts, _ = parts_of(model)
    lp, box = parts.relaxation.lp, parts.domain.box
    separator = GomoryMirSeparator(parts.formulation, lp.pool, lambda: None)
    for _ in range(30):
        if cuts := separator(lp.solve(box).x, box, 1e-6, 100):
            lp.add(cuts.take(np.flatnonzero(np.isin(cuts.origin, origins))))
    return lp.solve(box).bound


@pytest.mark.parametrize("seed", range(4))
def test_path_cuts_solve_uncapacitated_lot_sizing(seed):
    """The (l, S) inequalities describe its hull. The optimum is from the recursion of Wagner and Whitin."""
    rng, periods = np.random.default_rng(seed), range(10)
    demand, setup = rng.uniform(10, 60, 10).tolist(), rng.uniform(50, 200, 10).tolist()
    m = pyo.ConcreteModel()
    m.made, m.stock = pyo.Var(periods, bounds=(0, 600)), pyo.Var(periods, bounds=(0, 600))
    m.y = pyo.Var(periods, domain=pyo.Binary)
    m.link = pyo.Constraint(periods, rule=lambda m, t: m.made[t] <= 600 * m.y[t])
    m.balance = pyo.Constraint(periods, rule=lambda m, t: (t and m.stock[t - 1]) + m.made[t] == demand[t] + m.stock[t])
    m.objective = pyo.Objective(expr=sum(setup[t] * m.y[t] + m.stock[t] for t in periods))
    least = [0.0]
    for end in range(1, 11):
        least.append(min(least[t] + setup[t] + sum((k - t) * demand[k] for k in range(t, end)) for t in range(end)))
    assert bound_after_rounds(m, [PATH]) == pytest.approx(least[-1], rel=1e-5)


def test_mir_finds_the_cut_set_around_several_nodes():
    """Three towns need 12 between them, so two of the links of size 10 into them, though each needs under one."""
    m, towns = pyo.ConcreteModel(), range(3)
    m.fed, m.passed = pyo.Var(towns, bounds=(0, 10)), pyo.Var(towns, bounds=(-50, 50))
    m.y = pyo.Var(towns, domain=pyo.Binary)
    m.link = pyo.Constraint(towns, rule=lambda m, t: m.fed[t] <= 10 * m.y[t])
    m.balance = pyo.Constraint(towns, rule=lambda m, t: m.fed[t] + m.passed[(t - 1) % 3] - m.passed[t] == 4)
    m.objective = pyo.Objective(expr=sum(m.y.values()))
    assert bound_after_rounds(m, []) == pytest.approx(1.2)
    assert bound_after_rounds(m, [MIR]) == pytest.approx(2)


def test_cuts_at_the_nodes_keep_the_optimum():
    m = lot_sizing(items=4, periods=9, seed=2)
    hull = pyo.TransformationFactory("gdp.hull").create_using(m)
    at_root = solve(m.clone(), node_limit=0).extra_info.cuts
    in_all = check_optimum(m, SolverFactory("highs").solve(hull, rel_gap=1e-6).incumbent_objective).extra_info.cuts
    assert any(in_all.get(ORIGINS[origin], 0) > at_root.get(ORIGINS[origin], 0) for origin in (MIR, PATH))
