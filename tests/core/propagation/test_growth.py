"""The ends of ``growth`` hold at every sampled point, however far out."""

import math

import numpy as np
import pytest
from helpers import function_of
from pyomo.environ import atan, exp, log, sin, sqrt

from pyomo_minlpext.core.compiled import new_records, view_of
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.core.propagation.growth import Growth, forward_growth

UNARY = [exp, log, sqrt, sin, atan, abs, *(lambda u, p=p: u**p for p in (2, 3, -1, -2, -3, 1.5, -0.5))]


def random_expression(rng, variables, depth):
    if depth == 0:
        return variables[rng.integers(len(variables))]
    left, right = (random_expression(rng, variables, int(rng.integers(depth))) for _ in range(2))
    a, b, c = rng.choice([-3, -1, -0.2, 0.5, 1, 4], 3).tolist()
    choices = [a * left + b * right, a * left + b * right + c, left * right, UNARY[rng.integers(len(UNARY))](left)]
    return choices[rng.choice(4, p=[0.2, 0.15, 0.2, 0.45])]


@pytest.mark.parametrize("seed", range(3))
def test_the_ends_hold_for_every_t(seed):
    rng = np.random.default_rng(seed)
    checks = 0
    for _ in range(150):
        problem = function_of(lambda *x: random_expression(rng, x, 5), (None, None), (None, None))
        tape = Tape.of(problem.graph, [problem.objective])
        slots = new_records(Growth, tape.width)
        ends = np.sort(rng.choice([-8, -2, -0.5, 0, 0.25, 1, 3], (2, 2)))
        orders = rng.choice([-1, 0, 0.5, 1], 2)
        for k, j in enumerate(tape.var):
            slots[k] = ends[j, 0], orders[j], ends[j, 1], orders[j]
        result = view_of(slots, forward_growth(tape, 0, slots))
        for t in (1.0, 1.01, 1.5, 4.0, 30.0, 1e3, 1e9):
            value = values(tape, rng.uniform(*ends.T) * t**orders)[0]
            if math.isfinite(value) and max(abs(result.lo_order), abs(result.hi_order)) * math.log10(t) < 250:
                room = 1e-9 * abs(value) + 1e-200
                assert result.lo * t**result.lo_order - room <= value <= result.hi * t**result.hi_order + room
                checks += math.isfinite(result.lo) + math.isfinite(result.hi)
    assert checks > 800
