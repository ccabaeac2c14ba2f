"""The simplex kernel against SciPy, through the changes that a tree makes."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.core.propagation.safe_bounds import safe_bound
from pyomo_minlpext.engines import highs
from pyomo_minlpext.engines.highs import HighsLp
from pyomo_minlpext.engines.protocols import EngineStatus
from pyomo_minlpext.engines.simplex import engine
from pyomo_minlpext.engines.simplex.engine import SimplexLp
from pyomo_minlpext.engines.simplex.vertex import Vertex, restore_vertex, save_vertex


def random_row(rng, inside):
    columns = rng.choice(len(inside), rng.integers(1, 5), replace=False)
    terms = {int(j): float(rng.choice([-2, -1, 1, 1, rng.normal() * 10.0 ** rng.integers(-1, 3)])) for j in columns}
    level, kind = sum(a * inside[j] for j, a in terms.items()), rng.integers(8)
    below, above = rng.choice([0, 1, 2], 2) * (kind > 0)
    return Row(terms, lo=level - below if kind < 4 else -math.inf, hi=level + above)


def by_scipy(cost, rows, box):
    dense = np.array([[row.terms.get(j, 0.0) for j in range(len(cost))] for row in rows])
    sides = np.array([row.hi for row in rows] + [-row.lo for row in rows])
    finite = np.isfinite(sides)
    return linprog(cost, np.vstack([dense, -dense])[finite], sides[finite], bounds=list(zip(*box)))


@pytest.mark.parametrize("seed", range(12))
def test_it_follows_rows_bounds_and_costs_without_help(seed):
    rng, size, helpers = np.random.default_rng(seed), 12, []
    inside, wide = rng.integers(-2, 3, size).astype(float), Box(np.full(size, -4.0), np.full(size, 4.0))
    cost, rows = rng.normal(size=size) * (rng.random(size) < 0.7), [random_row(rng, inside) for _ in range(8)]
    lp = SimplexLp(lambda *arguments: helpers.append(1) or HighsLp(*arguments), cost, wide)
    lp.add_rows(Matrix.of(rows))
    endings = set()
    for step in range(40):
        box = wide.copy()
        for j in rng.choice(size, step % 4):
            box.lb[j] = box.ub[j] = rng.integers(-4, 5)
        if step % 3 == 0:
            rows += [random_row(rng, inside) for _ in range(3)]
            lp.add_rows(Matrix.of(rows[-3:]))
        if step % 5 == 4:
            gone = np.sort(rng.choice(len(rows), 4, replace=False))
            rows = [row for k, row in enumerate(rows) if k not in gone]
            lp.delete_rows(gone)
        if step % 7 == 6:
            lp.set_cost(cost := rng.normal(size=size))
        status, exact = lp.solve(box, 10.0, math.inf, 1 << 30, False), by_scipy(cost, rows, box)
        store, order, zeros = Matrix.of(rows), np.arange(len(rows)), np.zeros(size)
        endings.add(status)
        if exact.status == 2:
            assert status == EngineStatus.INFEASIBLE
            assert safe_bound(store, order, lp.farkas(), zeros, *box, zeros, np.zeros(size)) > 0
        else:
            x, duals = lp.solution()
            levels = store.row_sums(store.val * x[store.idx])
            assert status == EngineStatus.OPTIMAL and cost @ x == pytest.approx(exact.fun, abs=1e-6)
            assert (levels <= store.hi + 1e-5).all() and (levels >= store.lo - 1e-5).all()
            assert safe_bound(store, order, duals, cost, *box, x, np.zeros(size)) == pytest.approx(exact.fun, abs=1e-6)
    assert endings == {EngineStatus.OPTIMAL, EngineStatus.INFEASIBLE} and len(helpers) <= 1


def test_an_unbounded_lp_goes_to_the_other_engine():
    box = Box(np.zeros(2), np.full(2, math.inf))
    lp = SimplexLp(HighsLp, np.array([-1.0, 0.0]), box)
    lp.add_rows(Matrix.of([Row({0: 1.0, 1: -1.0}, hi=1.0)]))
    assert lp.solve(box, 10.0, math.inf, 1 << 30, False) == EngineStatus.UNBOUNDED and lp.ray()[0] > 0
    box.ub[1] = 3.0
    assert lp.solve(box, 10.0, math.inf, 1 << 30, False) == EngineStatus.OPTIMAL and lp.solution()[0][
        0
    ] == pytest.approx(4)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("fixed", [0, 60])
def test_many_pivots_and_factorisations_on_a_larger_lp(monkeypatch, fixed, is_large):
    """A large LP starts from the basis of HiGHS's interior-point method."""
    for module in (highs, engine) if is_large else ():
        monkeypatch.setattr(module, "LARGE_LP", 0)
        monkeypatch.setattr(highs, "_PIVOTS_BEFORE_IPM", 5)
    rng, size, helpers = np.random.default_rng(fixed), 250, []
    inside, box = rng.integers(-2, 3, size).astype(float), Box(np.full(size, -4.0), np.full(size, 4.0))
    box.lb[:fixed] = box.ub[:fixed] = inside[:fixed]
    cost, rows = rng.normal(size=size), []
    lp = SimplexLp(lambda *given: helpers.append(1) or HighsLp(*given), cost, box)
    for _ in range(4):
        rows += [random_row(rng, inside) for _ in range(100)]
        lp.add_rows(Matrix.of(rows[-100:]))
        assert lp.solve(box, 10.0, math.inf, 1 << 30, False) == EngineStatus.OPTIMAL
        (x, duals), exact = lp.solution(), by_scipy(cost, rows, box).fun
        bound = safe_bound(Matrix.of(rows), np.arange(len(rows)), duals, cost, *box, x, np.zeros(size))
        assert [cost @ x, bound] == pytest.approx([exact, exact], abs=1e-4)
    assert len(helpers) == is_large


@pytest.mark.parametrize("from_scratch", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_restored_vertex_is_optimal_without_a_pivot(seed, from_scratch):
    """A solve from scratch in between loses the factorisation."""
    rng, size = np.random.default_rng(seed), 15
    inside, box = rng.integers(-2, 3, size).astype(float), Box(np.full(size, -4.0), np.full(size, 4.0))
    cost, rows = rng.normal(size=size), [random_row(rng, inside) for _ in range(14)]
    lp = SimplexLp(HighsLp, cost, box)
    lp.add_rows(Matrix.of(rows))
    lp.solve(box, 10.0, math.inf, 1 << 30, False)
    tableau = lp.handle(0, 0, 0).tableau
    save_vertex(tableau, vertex := Vertex.empty(tableau))
    lp.solve(Box(inside - 0.5, inside + 0.5), 10.0, math.inf, 1 << 30, from_scratch)
    assert from_scratch or lp.pivots() > 0
    restore_vertex(tableau, vertex)
    assert lp.solve(box, 10.0, math.inf, 1 << 30, False) == EngineStatus.OPTIMAL
    assert lp.pivots() == 0
    assert cost @ lp.solution()[0] == pytest.approx(by_scipy(cost, rows, box).fun)
