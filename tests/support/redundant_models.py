"""Random models that are full of what presolve, symmetry breaking and decomposition look for, and of near misses.

For a long run against SCIP, which also audits each search: python tests/support/redundant_models.py FIRST LAST
"""

import random
import sys
from collections import Counter
from contextlib import nullcontext
from unittest import mock

import pyomo.environ as pyo
from audit import audit
from helpers import point_of, solve, solve_with_scip, violations
from metamorphic import without_delays
from pyomo.gdp import Disjunction

from pyomo_minlpext.search.phases import stages

NUMBERS = [-3, -2, -1, -1, 1, 1, 1, 2, 3, 0.5, 0.1, -0.3]


def _block(rng):
    """Columns as (lb, ub, integer, cost, inside), and rows as (terms, lo, hi), which the values ``inside`` meet."""
    columns, rows = [], []

    def column(integer, lb=None, ub=None, cost=None):
        lb = rng.choice([0, 0, -2, 1]) if lb is None else lb
        ub = lb + rng.choice([1, 1, 3, 5]) if ub is None else ub
        cost = rng.choice([0, 0, *NUMBERS]) if cost is None else cost
        columns.append([lb, ub, integer, cost, rng.randint(lb, min(ub, lb + 3))])
        return len(columns) - 1

    def row(terms, kind):
        level = sum(coef * columns[j][4] for j, coef in terms.items())
        below, above = (rng.choice([0, 0.5, 1, 4]) * (kind != "==") for _ in range(2))
        rows.append([terms, level - below if kind != "<=" else None, level + above if kind != ">=" else None])

    for _ in range(rng.randint(3, 5)):
        column(rng.random() < 0.6)
    for _ in range(rng.randint(2, 4)):
        terms = {j: rng.choice(NUMBERS) for j in rng.sample(range(len(columns)), rng.randint(1, 3))}
        row(terms, rng.choice(["<=", "<=", ">=", "range"]))
    for plant in rng.choices(["doubleton", "slack", "row", "column", "column", "selection", "switch"], k=4):
        j, terms, factor = rng.randrange(len(columns)), rng.choice(rows)[0], rng.choice(NUMBERS)
        miss = rng.choice([0, 0, 0, 1, -1])
        if plant == "doubleton":
            row({j: factor, column(rng.random() < 0.3): rng.choice(NUMBERS)}, "==")
        elif plant == "slack":
            row(terms | {column(False): factor}, rng.choice(["==", "==", "<=", "range"]))
        elif plant == "row":
            row({i: factor * coef + miss * (i == j) for i, coef in terms.items()}, rng.choice(["<=", ">="]))
        elif plant == "column":
            factor = rng.choice([1, 1, factor])
            cost = factor * columns[j][3] + miss
            twin = column(rng.random() < 0.5, 0, 10**9 if cost > 0 and rng.random() < 0.5 else None, cost)
            columns[twin][4] = 0
            for other, _, _ in rows:
                other.update({twin: factor * other[j] + rng.choice([0, 0, 0, miss])} if j in other else {})
        elif plant == "selection":
            members = [column(True, 0, 1) for _ in range(3)]
            for k in members:
                columns[k][4] = int(k == members[0])
            rows.append([dict.fromkeys(members, 1), rng.choice([1, None]), 1])
            row({j: factor} | {k: rng.choice([1, 2]) for k in members}, "<=")
        else:
            on, flow = column(True, 0, 1), column(False, 0, 3)
            columns[on][4], columns[flow][4] = 1, 3
            rows.extend([[{flow: 1, on: -3}, None, 0], [{flow: 1, on: -3 + abs(miss)}, 0, None]])
            row({flow: factor, j: 1}, ">=")
    return columns, rows


def redundant_model(seed, odd_units=False):
    """Copies of one block, which may be independent or linked, and exact or slightly different."""
    rng, units, m = random.Random(seed), random.Random(-seed), pyo.ConcreteModel()
    (columns, rows), copies = _block(rng), range(rng.choice([1, 2, 3]))
    unit = [10.0 ** units.randint(-6, 6) if odd_units and not c[2] else 1 for c in columns]
    m.v = pyo.Var(
        copies,
        range(len(columns)),
        domain=lambda m, c, j: pyo.Integers if columns[j][2] else pyo.Reals,
        bounds=lambda m, c, j: (columns[j][0] * unit[j], None if columns[j][1] > 100 else columns[j][1] * unit[j]),
    )
    x = [[m.v[c, j] / unit[j] for j in range(len(columns))] for c in copies]
    m.rows, total, (a, b) = pyo.ConstraintList(), 0, rng.sample(range(3), 2)
    curved, changed = rng.choice(["none", "square", "product", "row"]), rng.choice([None, None, "cost", "side"])
    for c in copies:
        for k, (terms, lo, hi) in enumerate(rows):
            hi = hi + 1 if hi is not None and (changed, c, k) == ("side", 1, 0) else hi
            if any(terms.values()):
                m.rows.add((lo, sum(coef * x[c][j] for j, coef in terms.items()), hi))
        total += sum(column[3] * v for column, v in zip(columns, x[c])) + int((changed, c) == ("cost", 1)) * x[c][a]
        total += {"square": (x[c][a] - 0.6) ** 2, "product": -x[c][a] * x[c][b]}.get(curved, 0)
        if curved == "row":
            m.rows.add(x[c][a] ** 2 - x[c][b] <= columns[a][4] ** 2 - columns[b][4] + 0.5)
    if rng.random() < 0.5:
        m.rows.add(sum(x[c][a] for c in copies) <= len(copies) * columns[a][4] + 1)
    if rng.random() < 0.3:
        m.d = Disjunction(copies, rule=lambda m, c: [[x[c][a] <= columns[a][4]], [x[c][b] >= columns[b][4] + 1]])
    m.objective = pyo.Objective(expr=total + 0 * x[0][0])
    return m


def check(seed):
    """Solve under a debug solution that was found without these methods, audit the search, and compare with SCIP."""
    plain = redundant_model(seed)
    pyo.TransformationFactory("gdp.bigm").apply_to(plain)
    for v in plain.v.values():
        v.set_value(v.lb)
    best = solve_with_scip(plain, gap=1e-7)
    m, twin = redundant_model(seed, odd_units=seed % 2 == 1), redundant_model(seed, odd_units=seed % 2 == 1)
    solve(twin, presolve=False, symmetry=False)
    optimum = point_of(twin)
    short_stages = mock.patch.object(stages, "_FIRST_SECONDS", 0.01) if seed % 3 else nullcontext()
    with without_delays(), short_stages:
        results = pyo.SolverFactory("minlpext").solve(m, debug_solution=optimum, time_limit=30, pool_size=3)
        audit(redundant_model(seed, odd_units=seed % 2 == 1), [optimum])
    room = 2e-4 * max(1, abs(best))
    assert results.extra_info.status == "optimal" and abs(pyo.value(m.objective) - best) <= room, (seed, best)
    assert results.problem.lower_bound <= best + 0.1 * room and not list(violations(m)), seed
    return results


if __name__ == "__main__":
    events = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            events += check(seed).extra_info.events
        except Exception as error:
            print(seed, repr(error)[:200], flush=True)
    print(dict(events))
