"""The papers' cuts, and the validity of every cut at feasible points."""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import parts_of, point_at, solve
from random_models import pieces, random_model

from examples import three_discs
from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.core.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.core.problem.points import PointExtension
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.relaxation.cuts.buffer import ORIGINS, CutBuffer, Cuts, finish_cut
from pyomo_minlpext.relaxation.cuts.pool import CutPool

SEPARATIONS = ["auto", "gradient", "esh", "gauge", "push", "projection"]


def whole_row_cut(model, separation, at):
    """The cut in x and y alone, scaled to a first coefficient of one."""
    reading, parts, _ = parts_of(model, separation=separation, textbook=True)
    cuts = parts.convex.separate(point_at(reading, parts, zip((model.x, model.y), at)), 1e-9)
    assert len(cuts.origin) == 1
    terms = cuts.rows.form(0).terms
    a, b = (terms[reading.columns.by_id[id(v)]] for v in (model.x, model.y))
    return b / a, cuts.rows.hi[0] / a, ORIGINS[cuts.origin[0]]


def plane_with(rule):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9))
    m.c = pyo.Constraint(expr=rule(m.x, m.y))
    m.objective = pyo.Objective(expr=-m.x - m.y)
    return m


@pytest.mark.parametrize("separation", ["gradient", "esh", "gauge", "push", "projection"])
def test_cut_of_the_unit_disc(separation):
    """Propagation confines the disc to [-1, 1]², so the point is taken inside that box."""
    slope, side, origin = whole_row_cut(plane_with(lambda x, y: x**2 + y**2 <= 1), separation, (0.9, 0.9))
    assert origin == separation
    assert slope == pytest.approx(1, abs=1e-6)
    assert side == pytest.approx((1 + 2 * 0.81) / 1.8 if separation == "gradient" else math.sqrt(2), abs=1e-6)


@pytest.mark.parametrize("separation", ["esh", "gauge", "push"])
def test_cut_supports_an_ellipse(separation):
    model = plane_with(lambda x, y: (x - 1) ** 2 + 4 * (y + 2) ** 2 <= 4)
    slope, side, _ = whole_row_cut(model, separation, (2.9, -1.2))
    assert side == pytest.approx(1 - 2 * slope + math.hypot(2, slope), abs=1e-8)
    assert 2.9 - 1.2 * slope > side


@pytest.mark.parametrize("depth", [1e-3, 1e-5, 1e-7])
def test_a_tangent_at_a_point_inside_the_set_cuts_nothing_off(depth):
    """An NLP's solution lies just inside the rows that are active there, and gets their tangents."""
    model = plane_with(lambda x, y: x**2 + y**2 <= 1)
    reading, parts, _ = parts_of(model, textbook=True)
    x = point_at(reading, parts, [(model.x, 0.6 * (1 - depth)), (model.y, 0.8 * (1 - depth))])
    (cut,) = parts.convex.separate(x, -1e-2).rows.rows(None)
    assert 1 <= cut.hi / math.hypot(*cut.terms.values()) <= 1 + depth


def test_esh_falls_back_where_there_is_no_interior():
    slope, _, origin = whole_row_cut(plane_with(lambda x, y: (x - y) ** 2 <= 0), "esh", (1, 0))
    assert (slope, origin) == (pytest.approx(-1), "gradient")


@pytest.mark.parametrize("build", [three_discs.build, three_discs.build_big_m])
def test_closed_form_cuts_reach_the_hull(build):
    _, parts, _ = parts_of(build())
    assert parts.relaxation.cut_loop(parts.domain.box, 100, 0.0).bound == pytest.approx(-7 - math.sqrt(2), abs=1e-5)


def test_without_strengthening_the_bound_is_that_of_big_m():
    _, parts, _ = parts_of(three_discs.build_big_m(), cut_strengthening="none")
    assert parts.relaxation.cut_loop(parts.domain.box, 100, 0.0).bound == pytest.approx(-10.748, abs=1e-3)


def test_perspective_cuts_reach_the_hull_of_a_semicontinuous_term():
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(bounds=(0, 10)), pyo.Var(domain=pyo.Binary)
    m.link = pyo.Constraint(expr=m.x <= 10 * m.on)
    m.objective = pyo.Objective(expr=m.x**2 - 4 * m.x + 3 * m.on)
    bounds = {}
    for strengthening in ("none", "auto"):
        _, parts, _ = parts_of(m, cut_strengthening=strengthening)
        bounds[strengthening] = parts.relaxation.cut_loop(parts.domain.box, 100, 0.0).bound
    assert bounds == pytest.approx({"none": -(1.85**2), "auto": -1.0}, abs=1e-4)


def feasible_points(model, reading, rng):
    """Sampled points, with the indicators of each allowed choice of disjuncts, that the judge accepts."""
    problem, checker = reading.problem, FeasibilityChecker(reading.problem, 1e-10)
    for piece in pieces(model):
        for _ in range(40):
            x = np.array(
                [
                    rng.choice([lo, hi, rng.uniform(lo, hi), rng.uniform(lo, hi)])
                    for lo, hi in zip(problem.lb, problem.ub)
                ]
            )
            x = np.where(problem.integer, np.rint(x), x)
            for index, d in model.d.items():
                x[reading.columns.by_id[id(d.binary_indicator_var)]] = piece.d[index].indicator_var.value
            if not checker.violated(x):
                yield x


@pytest.mark.parametrize("separation", SEPARATIONS)
def test_every_row_and_cut_holds_at_sampled_feasible_points(separation):
    checked, origins = 0, set()
    for seed in range(50):
        rng, model = random.Random(seed), random_model(seed)
        options = {
            "cut_strengthening": rng.choice(["auto", "auto", "st", "none"]),
            "gdp": rng.choice(["auto", "hull"]),
        }
        try:
            reading, parts, _ = parts_of(model, separation=separation, **options)
        except Stop:
            continue
        rows = [parts.formulation.linear]
        lo, hi = np.maximum(parts.domain.box.lb, -30), np.minimum(parts.domain.box.ub, 30)
        for _ in range(30):
            if cuts := parts.convex.separate(np.array([rng.uniform(a, b) for a, b in zip(lo, hi)]), 1e-7):
                rows.append(cuts.rows)
                origins.update(ORIGINS[k] for k in cuts.origin)
        matrix, extend = Matrix.stacked(rows), PointExtension(parts.formulation.lifted, reading.problem.size)
        for x in map(extend, feasible_points(model, reading, rng)):
            assert (parts.domain.box.lb - 1e-9 <= x).all() and (x <= parts.domain.box.ub + 1e-9).all(), seed
            level = matrix.row_sums(matrix.val * x[matrix.idx])
            assert (level <= matrix.hi + 1e-7).all() and (level >= matrix.lo - 1e-7).all(), seed
            checked += 1
    assert checked > 500
    assert origins >= {"perspective", "st", "mt", "hull", "gradient" if separation == "auto" else separation}


def cleaned(coefs, side, lb, ub, x):
    buffer = CutBuffer.empty(1, len(coefs))
    buffer.idx[:], buffer.val[:] = range(len(coefs)), coefs
    finish_cut(buffer, len(coefs), side, 0, -1, *(np.array(v, dtype=float) for v in (lb, ub, x)), 1e-9)
    return Cuts.best_of(buffer, 1)


@pytest.mark.parametrize(
    ("coefs", "side"), [([1, math.nan], 0), ([1, math.inf], 0), ([1, 1], math.nan), ([1, 1e-14], 0)]
)
def test_clean_up_rejects_what_the_lp_cannot_take(coefs, side):
    assert cleaned(coefs, float(side), [0, -math.inf], [1, 1], [1, 1]) is None


def test_clean_up_relaxes_a_tiny_term_by_its_bound():
    rows = cleaned([1024, 1e-9], 0.0, [0, -1e6], [1, 1e6], [1, 0]).rows
    assert (rows.idx.tolist(), rows.val.tolist()) == ([0], [1.0])
    assert rows.hi[0] == pytest.approx(1e-3 / 1024)


def test_pool_ages_cuts_out_recalls_them_and_stays_bounded():
    pool, x = CutPool(Matrix.of([Row({0: 1.0}, hi=1e6)]), max_idle=5), np.zeros(1)
    for k in range(1, 101):
        pool.add(Matrix.of([Row({0: 1.0}, hi=float(k))]))
        pool.remove(pool.stale(x, np.zeros(len(pool.lp_rows)), limit=2))
        assert not len(pool.violated(x, 0.0))
    assert pool.rows().hi.tolist() == [1e6, 99, 100]
    assert len(pool.rows(idle=True).hi) <= 15
    assert pool.store.hi[pool.violated(np.array([97.5]), 0.0)].max() == 97


def test_retired_cuts_never_come_back_and_the_others_stay():
    pool = CutPool(Matrix.of([Row({0: 1.0}, hi=100.0)]), max_idle=50)
    for side, origin, depth in [(1, 3, 0), (2, 4, 0), (3, 3, 0), (4, 4, 0), (5, 3, 1), (6, 4, 1)]:
        pool.add(Matrix.of([Row({0: 1.0}, hi=float(side))]), origin, depth, 7 * depth)
    pool.remove(np.array([3, 4]))
    assert pool.retire(pool.of_origins((3,))).tolist() == [1, 3]
    assert pool.rows().hi.tolist() == [100, 2, 6] and pool.rows(idle=True).hi.tolist() == [100, 2, 4]
    assert pool.global_cuts()[0].hi.tolist() == [2]
    assert pool.store.hi[pool.violated(np.array([50.0]), 0.0)].tolist() == [4]
    assert pool.outside_path(np.array([0, 7])).tolist() == [] and pool.outside_path(np.array([0, 8])).tolist() == [2]


def test_widening_moves_the_models_own_sides_apart_and_leaves_the_given_rows_alone():
    own = Matrix.of([Row({0: 1.0}, 1.0, 1.0), Row({0: 2.0}, hi=3.0)])
    for cuts in (0, 1):
        pool = CutPool(own, max_idle=5)
        if cuts:
            pool.add(Matrix.of([Row({0: 1.0}, hi=7.0)]))
        pool.widen(0.25)
        assert pool.rows().lo.tolist() == [0.75, -math.inf, -math.inf][: 2 + cuts]
        assert pool.rows().hi.tolist() == [1.25, 3.25, 7][: 2 + cuts]
        assert (own.lo.tolist(), own.hi.tolist()) == ([1, -math.inf], [1, 3])


def test_multi_tightening_saves_iterations_of_the_textbook_method():
    from examples import points_in_balls

    def iterations(strengthening):
        model = points_in_balls.build(balls=5, points=3)
        results = solve(model, textbook=True, cut_strengthening=strengthening, rel_gap=1e-3)
        assert results.extra_info.status == "optimal"
        return results.extra_info.iterations

    assert iterations("none") > 2 * iterations("mt")
