"""OBBT between the stages of a search, and the new tree after it, against enumeration."""

import itertools
import random

import pyomo.environ as pyo
import pytest
from families.networks import sized_arcs
from helpers import check_optimum, parts_of, solve

from pyomo_minlpext.search.phases import stages
from pyomo_minlpext.search.phases.root_cuts import add_end_of_root_cuts, resume_cuts_if_they_pay, root_cut_loop
from pyomo_minlpext.search.tree.tree import Tree

JOBS, SERVERS = range(9), range(3)


def congested_servers(seed, unit):
    """Jobs go to servers, whose cost is convex in their load. Gives the model, its optimum and that assignment."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    loads, prices = [rng.uniform(0.1, 0.3) for _ in JOBS], [[rng.random() / 20 for _ in SERVERS] for _ in JOBS]
    m.x, m.busy = pyo.Var(JOBS, SERVERS, domain=pyo.Binary), pyo.Var(SERVERS, bounds=(0, 0.99 * unit))
    m.once = pyo.Constraint(JOBS, rule=lambda m, i: sum(m.x[i, :]) == 1)
    m.total = pyo.Constraint(SERVERS, rule=lambda m, j: sum(unit * loads[i] * m.x[i, j] for i in JOBS) == m.busy[j])
    m.objective = pyo.Objective(
        expr=sum(1 / (1 - m.busy[j] / unit) for j in SERVERS) + sum(prices[i][j] * m.x[i, j] for i, j in m.x)
    )

    def loads_of(assignment):
        return [sum(loads[i] for i in JOBS if assignment[i] == j) for j in SERVERS]

    def cost(assignment):
        return sum(1 / (1 - load) for load in loads_of(assignment)) + sum(prices[i][assignment[i]] for i in JOBS)

    best = min((a for a in itertools.product(SERVERS, repeat=len(JOBS)) if max(loads_of(a)) <= 0.99), key=cost)
    point = {f"x[{i},{j}]": int(best[i] == j) for i, j in m.x}
    return m, cost(best), point | {f"busy[{j}]": unit * load for j, load in enumerate(loads_of(best))}


@pytest.fixture
def new_trees(monkeypatch):
    """Makes the stages short, and lists the open nodes' number each time that the tree starts again."""
    counts, start_again = [], Tree.start_again
    monkeypatch.setattr(stages, "_FIRST_SECONDS", 0.001)
    monkeypatch.setattr(stages, "_ROOT_SHARE", 0.0)
    monkeypatch.setattr(stages, "_NEARLY_DONE", 1.0)
    monkeypatch.setattr(stages, "_EARLY_STAGES", 20)
    monkeypatch.setattr(Tree, "start_again", lambda tree: counts.append(len(tree.open)) or start_again(tree))
    return counts


@pytest.mark.parametrize(("seed", "unit"), [(5, 1.0), (5, 1e-7), (2, 1e8)])
def test_the_optimum_survives_obbt_and_a_new_tree(new_trees, seed, unit):
    check_optimum(*congested_servers(seed, unit))
    assert new_trees


def test_the_option_switches_it_off(new_trees):
    m, optimum, _ = congested_servers(5, 1.0)
    assert solve(m, obbt=False).incumbent_objective == pytest.approx(optimum, rel=1e-4)
    assert not new_trees


def test_discarded_cuts_come_back_once_a_better_solution_makes_them_worth_it():
    _, parts, _ = parts_of(sized_arcs(nodes=8, seed=0), for_solve=True)
    incumbent, relaxation = parts.control.incumbent, parts.relaxation
    plain = root_cut_loop(parts).bound
    incumbent.set_cutoff(100 * plain)
    assert not add_end_of_root_cuts(parts)
    assert not resume_cuts_if_they_pay(parts)
    assert relaxation.solve(parts.domain.box).bound < 1.001 * plain
    incumbent.set_cutoff(2.5 * plain)
    assert resume_cuts_if_they_pay(parts)
    assert relaxation.solve(parts.domain.box).bound > 1.3 * plain
