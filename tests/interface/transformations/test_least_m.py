"""The least M under one row is the maximum that an LP gives."""

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.tools.reformulation.big_m import _maximum_under


def test_the_closed_form_under_one_row_agrees_with_scipy():
    rng, gains = np.random.default_rng(0), 0
    for _ in range(100):
        lb, ub = rng.uniform(-5, 0, 4), rng.uniform(0, 5, 4)
        body, other = rng.normal(size=(2, 4)) * 10.0 ** rng.integers(-2, 3, (2, 1))
        side = other @ rng.uniform(lb, ub)
        ranges = Ranges(Problem(lb=lb.tolist(), ub=ub.tolist()))
        forms = [Form(dict(enumerate(coefs.tolist()))) for coefs in (body, other)]
        on_box = ranges.of_form(forms[0])[1]
        found = min(on_box, _maximum_under(*forms, side, ranges))
        assert found == pytest.approx(-linprog(-body, [other], [side], bounds=list(zip(lb, ub))).fun)
        gains += found < on_box
    assert gains > 30
