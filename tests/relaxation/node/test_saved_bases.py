"""A node that starts from a saved basis, with the cuts saved in it, reaches the same optimum."""

import pyomo.environ as pyo
import pytest
from helpers import check_optimum, solve, solve_with_scip

from pyomo_minlpext.relaxation.node import lp, saved_bases
from pyomo_minlpext.search.tree.tree import Tree


def packing(unit):
    """Five points in a rectangle, as far apart as possible. The cuts of its nodes are local."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(5), bounds=(0, 1.3 * unit)), pyo.Var(range(5), bounds=(0, unit))
    m.least, m.rows = pyo.Var(bounds=(0, 3)), pyo.ConstraintList()
    for i in range(5):
        for j in range(i):
            m.rows.add(((m.x[i] - m.x[j]) ** 2 + (m.y[i] - m.y[j]) ** 2) / unit**2 >= m.least)
            m.rows.add(m.x[j] <= m.x[i])
    m.objective = pyo.Objective(expr=m.least, sense=pyo.maximize)
    return m


@pytest.fixture(scope="module")
def best_packing():
    return solve_with_scip(packing(1.0))


@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e4])
@pytest.mark.parametrize("capacity", [1 << 22, 1 << 13, 8], ids=["ample", "overwritten", "none"])
def test_local_cuts_come_back_only_where_they_hold(best_packing, monkeypatch, capacity, unit):
    monkeypatch.setattr(saved_bases, "_CAPACITY", capacity)
    assert check_optimum(packing(unit), best_packing, algorithm="lp_bb").extra_info.nodes > 100


def test_no_cut_of_a_node_comes_back_as_a_global_one(monkeypatch):
    """A saved cut keeps its serial number, by which it is known again after the pool has forgotten it."""
    owners = {}
    advance = Tree._advance

    def advance_and_note(tree, *arguments):
        advance(tree, *arguments)
        pool = tree._lp.pool.arrays
        for label in pool.labels[pool.counts[0].model : pool.counts[0].stored]:
            owners.setdefault((tree, label.serial), []).append(label.node)

    monkeypatch.setattr(Tree, "_advance", advance_and_note)
    monkeypatch.setattr(lp, "_MAX_IDLE_CUTS", 5)
    solve(packing(1.0), algorithm="lp_bb", node_limit=400)
    local = [nodes for nodes in owners.values() if nodes[0] > 0]
    assert len(local) > 100 and all(min(nodes) > 0 for nodes in local)
