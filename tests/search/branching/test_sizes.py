"""A selection of sizes is split into the smaller and the larger ones."""

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import parts_of, point_at
from pyomo.gdp import Disjunction

from pyomo_minlpext.search.branching.candidates import Candidates, list_candidates, write_child


@pytest.mark.parametrize("runs_both_ways", [False, True])
def test_each_child_rules_out_the_sizes_of_the_other(runs_both_ways):
    m, sizes = pyo.ConcreteModel(), [9, 0, 20, 4]
    m.flow = pyo.Var(bounds=(-20 * runs_both_ways, 20))
    m.pipe = Disjunction(expr=[[m.flow <= size, m.flow >= -size] for size in sizes])
    built = [disjunct.binary_indicator_var for disjunct in m.pipe.disjuncts]
    m.objective = pyo.Objective(expr=sum(size**0.6 * y for size, y in zip(sizes, built)) - m.flow)
    reading, parts, _ = parts_of(m)
    x = point_at(reading, parts, [(m.flow, 6), (built[1], 0.7), (built[2], 0.3)])
    candidates = Candidates.of(parts.formulation)
    assert list_candidates(candidates, x, parts.formulation.fractional(x)) == 1
    size_of = point_at(reading, parts, zip(built, sizes))
    ruled_out = []
    for direction in (0, 1):
        count = write_child(candidates, int(candidates.ranking.keys[0]), direction, x)
        ruled_out.append(np.sort(size_of[candidates.changes.variables[:count]]).tolist())
    assert ruled_out == [[9, 20], [0, 4]]
