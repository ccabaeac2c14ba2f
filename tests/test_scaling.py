"""A model that is scaled, shifted or permuted has the same optimum. For a long run: python tests/test_scaling.py N"""

import random
import sys
from collections import Counter

import pyomo.environ as pyo
import pytest
from helpers import EVERYWHERE, solve, solve_with_scip
from pyomo.core.expr import replace_expressions
from random_models import enumerated_optimum, random_model

from examples import three_discs

TROUBLE = ("unresolved", "subsolver failure")


def disguise(m, rng):
    """Gives the factor of the objective."""
    own = [*m.x.values(), *m.p.values()]
    shifts = {id(v): rng.choice([0, 0, 10, -1000, 1e4]) for v in own}
    moved = {id(v): v - shifts[id(v)] for v in own}
    for v in own:
        v.bounds = v.lb + shifts[id(v)], v.ub + shifts[id(v)]
    for rows in m.component_objects(pyo.Constraint, descend_into=EVERYWHERE):
        given = [row.to_bounded_expression() for row in rows.values()]
        rng.shuffle(given)
        for row, (lo, body, hi) in zip(rows.values(), given):
            factor = 10.0 ** rng.randint(-6, 6)
            lo, hi = (None if side is None else factor * side for side in (lo, hi))
            row.set_value((lo, factor * replace_expressions(body, moved), hi))
    factor = 10.0 ** rng.randint(-6, 6)
    m.objective.expr = factor * replace_expressions(m.objective.expr, moved)
    return factor


def verdict_on(seed, oracle):
    convex = seed % 2 == 0
    expected, m = oracle(random_model(seed, convex)), random_model(seed, convex)
    factor, sign = disguise(m, random.Random(seed)), m.objective.sense
    results = solve(m, time_limit=10)
    status, found = results.extra_info.status, results.incumbent_objective
    room = 5e-4 * max(1, abs(expected or 0))
    assert found is None or (expected is not None and sign * (found / factor - expected) >= -room)
    assert expected is None or sign * (results.objective_bound / factor - expected) <= room
    assert status != "optimal" or abs(found / factor - expected) <= room
    return status


@pytest.mark.parametrize("seed", range(20))
def test_a_disguised_model_has_the_same_optimum(seed):
    status = verdict_on(seed, lambda m: enumerated_optimum(m, lambda piece: solve_with_scip(piece, seconds=2))[0])
    assert status in ("optimal", "infeasible", *TROUBLE)


@pytest.mark.parametrize("big_m", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("algorithm", ["lp_bb", "esh", "nlp_bb"])
def test_a_huge_big_m(big_m, algorithm):
    results = solve(three_discs.build_big_m(big_m), algorithm=algorithm)
    assert results.extra_info.status == "optimal"
    assert abs(results.incumbent_objective) == pytest.approx(7 + 2**0.5, rel=2e-4)


if __name__ == "__main__":
    tally = Counter()
    for seed in range(int(sys.argv[1])):
        try:
            verdict = verdict_on(seed, lambda m: solve(m).incumbent_objective)
        except Exception as error:
            verdict = f"WRONG {error!r}"
        tally[verdict] += 1
        if verdict not in ("optimal", "infeasible"):
            print(seed, verdict, flush=True)
    print(dict(tally))
