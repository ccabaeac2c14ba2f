"""Random nonconvex models against SCIP. For a long run: python tests/support/cross_check.py FIRST LAST"""

import random
import sys
from collections import Counter
from functools import partial

import pyomo.environ as pyo
from helpers import point_of, solve, solve_with_scip, status, violations
from random_models import agrees, enumerated_optimum, random_model
from scipy.optimize import minimize


def drawn_options(seed):
    rng = random.Random(seed)
    disjunctions = {
        "cut_strengthening": ["auto", "none", "st", "mt"],
        "separation": ["auto", "gradient", "esh", "gauge", "push", "projection"],
        "gdp": ["bigm", "hull"],
        "nlp_solver": ["auto", "slsqp"],
        "obbt": [True, False],
        "lagrangian_bounds": [True, False],
        "undercover": [True, False],
        "conflict_analysis": ["none", "graph", "dual", "local", "local"],
        "algorithm": ["lp_bb", "lp_bb", "nlp_bb"],
        "surrogate_k": [0] * 8 + [1, 2],
    }
    return {name: rng.choice(values) for name, values in disjunctions.items()} if seed % 2 else {}


def _load(model, point):
    """Gives the rows that hold at the point."""
    for variable in model.component_data_objects(pyo.Var):
        variable.set_value(variable.lb)  # SCIP never sees one whose coefficients are all zero
    for name, value in point.items():
        model.find_component(name).set_value(value, skip_validation=True)
    blocks = [model, *(d for d in model.d.values() if d.indicator_var.value)]
    return [row for block in blocks for row in block.rows.values()]


def _worst_violation(model, point):
    return max((-min(row.lslack(), row.uslack()) for row in _load(model, point)), default=0)


def _polished(model, point):
    """The local optimum next to SCIP's point, if SciPy finds it. A violation of 1e-6 can be worth far more."""
    if _worst_violation(model, point) < 1e-10:
        return point
    rows, free = _load(model, point), [v for v in model.component_data_objects(pyo.Var) if v.is_continuous()]

    def at(function, x):
        for variable, value in zip(free, x.tolist()):
            variable.set_value(value, skip_validation=True)
        return function()

    def cost():
        return model.objective.sense * pyo.value(model.objective)

    sides = [("eq" if row.equality else "ineq", row.uslack if row.has_ub() else row.lslack) for row in rows]
    constraints, before = [{"type": kind, "fun": partial(at, slack)} for kind, slack in sides], cost()
    start, bounds = [v.value for v in free], [v.bounds for v in free]
    found = minimize(partial(at, cost), start, method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-13)
    polished = point | {v.name: value for v, value in zip(free, found.x.tolist())}
    return polished if _worst_violation(model, polished) < 1e-10 and found.fun < before + 0.01 else point


def cross_check(seed, **options):
    """Say how the model was settled. A wrong answer raises.

    Our point is always evaluated by Pyomo. So where it beats SCIP's optimum, SCIP is wrong or ran out of time.
    """
    model = random_model(seed, convex=False)
    expected, optimum = enumerated_optimum(model, partial(solve_with_scip, seconds=1))
    sign = 1 if model.objective.is_minimizing() else -1
    options = drawn_options(seed) | {"rel_gap": 1e-5, "time_limit": 10} | options
    optimum = optimum and _polished(model.clone(), optimum)
    if optimum is not None and _worst_violation(twin := model.clone(), optimum) > 1e-5:
        optimum = None  # SCIP's tolerance grows with a big-M
    elif optimum is not None:
        expected = pyo.value(twin.objective)  # SCIP may report a value that its point does not have
    results = solve(model, debug_solution=optimum, **options)
    found = results.incumbent_objective
    if found is not None:
        assert not list(violations(model))
        assert agrees(pyo.value(model.objective), found)
    if found is not None and (expected is None or (sign * (expected - found) > 0 and not agrees(found, expected))):
        assert status(solve(model, debug_solution=point_of(model), warmstart=False, **options)) != "infeasible"
        return "SCIP missed our point"
    if expected is not None:
        assert sign * (results.objective_bound - expected) <= 0 or agrees(results.objective_bound, expected)
    if status(results) not in ("optimal", "infeasible"):
        return "we did not finish"
    assert found is None if expected is None else agrees(found, expected)
    return "agreed"


if __name__ == "__main__":
    tally = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            verdict = cross_check(seed)
        except Exception as error:
            verdict = "WRONG"
            print(seed, repr(error), flush=True)
        tally[verdict] += 1
        if verdict != "agreed":
            print(seed, verdict, flush=True)
    print(dict(tally))
