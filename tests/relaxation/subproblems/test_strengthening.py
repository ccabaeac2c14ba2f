"""Cut strengthening by subproblems, against the values of Kronqvist and Misener."""

import math
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from helpers import parts_of, point_at

from examples import three_discs
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.relaxation.subproblems.disjunct_bounds import SubproblemMethod
from pyomo_minlpext.search.parallel.strengthening import build_strengthener


def strengthener_of(parts, subsolvers, tightening="mt"):
    settings = replace(subsolvers.settings, cut_strengthening=tightening)
    return build_strengthener(parts, subsolvers._replace(settings=settings), SubproblemMethod.NLP)


@pytest.mark.parametrize("nlp_solver", ["auto", "slsqp"])
def test_the_papers_strengthened_cuts(nlp_solver):
    """Cut (8), with 4.3955 for the misprinted 4.536, gives the sides of cuts (17) and (18)."""
    m = three_discs.build_big_m()
    reading, parts, subsolvers = parts_of(m, textbook=True, nlp_solver=nlp_solver)
    column = {v.name: reading.columns.by_id[id(v)] for v in m.component_data_objects(pyo.Var)}
    direction = Form({column["x[1]"]: 5.9205, column["x[2]"]: 4.3955, column["y[0]"]: 29.944})
    x = point_at(reading, parts, [(m.x[1], 8), (m.x[2], 8)])
    exact = [5.9205 * a + 4.3955 * b + math.hypot(5.9205, 4.3955) for a, b in three_discs.CENTRES]
    exact[0] += 29.944

    bounds = strengthener_of(parts, subsolvers).disjunct_bounds(direction, 59.249, 0, x)
    assert bounds == pytest.approx([52.029, 41.192, 35.451], abs=2e-3)
    assert (bounds >= exact).all()

    for single in (True, False):
        cut = strengthener_of(parts, subsolvers, "st" if single else "mt").strengthen(direction, 59.249, 0, x, 1e-9)
        terms = cut.rows.form(0).terms
        scale = 5.9205 / terms[column["x[1]"]]
        limits = [scale * (cut.rows.hi[0] - terms.get(column[f"y[{i}]"], 0.0)) for i in range(3)]
        assert limits == pytest.approx([22.085, 52.029, 52.029] if single else [22.085, 41.192, 35.451], abs=2e-3)


def test_an_impossible_disjunct_is_fixed_to_zero():
    m = three_discs.build_big_m()
    m.corner = pyo.Constraint(expr=m.x[1] + m.x[2] >= 4.6)  # meets the first disc's box, but not the disc
    reading, parts, subsolvers = parts_of(m, textbook=True)
    binaries = [reading.columns.by_id[id(y)] for y in m.y.values()]
    assert parts.domain.box.ub[binaries].tolist() == [1, 1, 1]
    strengthener_of(parts, subsolvers).disjunct_bounds(Form({0: 1.0}), math.inf, 0, parts.domain.box.ub.copy())
    assert parts.domain.box.ub[binaries].tolist() == [0, 1, 1]


def test_a_failing_local_solver_fixes_nothing_and_weakens_nothing():
    _, parts, subsolvers = parts_of(three_discs.build_big_m(), textbook=True)
    subsolvers.local.solve = lambda nlp, start: None
    bounds = strengthener_of(parts, subsolvers).disjunct_bounds(
        Form({0: 1.0, 1: 1.0}), 99, 0, parts.domain.box.ub.copy()
    )
    assert bounds == pytest.approx([a + b + math.sqrt(2) for a, b in three_discs.CENTRES], abs=1e-5)
