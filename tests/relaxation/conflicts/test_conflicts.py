"""Conflict analysis: what is learnt, where it holds, and NLP-based branch and bound."""

import itertools
import random
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from helpers import check_optimum, parts_of, solve_with_scip

from examples import constrained_layout, heat_exchangers, points_in_balls
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.core.problem.tape import Matrix, Tape, floats, ints
from pyomo_minlpext.engines import ipopt
from pyomo_minlpext.interface.reading.model import read
from pyomo_minlpext.relaxation.conflicts import pool as conflict_pool
from pyomo_minlpext.relaxation.conflicts.nonlinear import candidates
from pyomo_minlpext.relaxation.conflicts.pool import DISJUNCTION, PROOF, PROOF_OF_CUTOFF, ConflictPool, add_conflict
from pyomo_minlpext.relaxation.conflicts.proofs import Certificate
from pyomo_minlpext.relaxation.cuts.buffer import ENVELOPE, Cuts
from pyomo_minlpext.relaxation.node.nlp_relaxation import NlpRelaxation

SETTINGS = ["none", "graph", "dual", "local", "auto"]


def learning(model, setting="local", **options):
    _, parts, subsolvers = parts_of(model, conflict_analysis=setting, **options)
    parts.conflicts.start()
    return parts, subsolvers


def propagate_conflicts(parts, box):
    """The variables that the linear conflicts move, or None if they prune the box."""
    pool = parts.conflicts.pool
    count = conflict_pool.propagate_conflicts(pool, ints([0]), parts.control.incumbent.cutoff, *box)
    return None if count < 0 else pool.moved[:count]


def narrowed(parts, **bounds):
    box = parts.domain.box.copy()
    for name, (lo, hi) in bounds.items():
        box.lb[int(name[1:])], box.ub[int(name[1:])] = lo, hi
    return box


def example_2():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(0, 50))
    m.g1 = pyo.Constraint(expr=(m.x - 1) ** 2 - m.y <= 0)
    m.g2 = pyo.Constraint(expr=(m.x + 1) ** 2 - m.y <= 0)
    return m


def assert_is_the_papers_proof(graph, form):
    tape, scale = Tape.of(graph, [form]), -form.terms[1]
    assert len(form.nonlinear_terms()) == 1
    for x, y in [(0, 0), (1, 3), (-2, 0.5)]:
        assert values(tape, floats([x, y]))[0] / scale == pytest.approx(x * x + 1 - y, abs=1e-5)


def test_example_2_from_the_papers_multipliers():
    problem = read(example_2()).problem
    found = dict(candidates(problem.graph, Form(), [(row.as_inequalities()[0], 0.5) for row in problem.rows]))
    assert list(found) == ["linear", "quadratic"]
    assert_is_the_papers_proof(problem.graph, found["quadratic"])


@pytest.mark.parametrize("seed", range(10))
def test_a_nonlinear_proof_is_the_weighted_sum_of_its_rows(seed):
    rng, m = np.random.default_rng(seed), example_2()
    a, b = (rng.normal(size=2) * 10.0 ** rng.integers(-2, 3, 2)).tolist()
    m.g3 = pyo.Constraint(expr=(m.x - a) ** 2 + (m.y - b) ** 2 + (m.x - m.y) ** 2 <= 7)
    m.g4 = pyo.Constraint(expr=pyo.exp(m.x) - m.y <= 0)
    problem, weights = read(m).problem, rng.uniform(0, 2, 4).tolist()
    found = dict(
        candidates(problem.graph, Form(), [(row.as_inequalities()[0], w) for row, w in zip(problem.rows, weights)])
    )
    tape = Tape.of(problem.graph, [found["quadratic"], found["general"]])
    for x, y in rng.uniform(-5, 5, (10, 2)):
        rows = [(x - 1) ** 2 - y, (x + 1) ** 2 - y, (x - a) ** 2 + (y - b) ** 2 + (x - y) ** 2 - 7, np.exp(x) - y]
        assert values(tape, floats([x, y])) == pytest.approx(np.cumsum(np.multiply(weights, rows))[2:], abs=1e-8)


def test_example_2_from_an_infeasible_nlp():
    parts, subsolvers = learning(example_2(), nlp_solver="ipopt")
    formulation, control, domain, relaxation = parts[:4]
    nlp = NlpRelaxation(formulation, domain.box, relaxation, parts.convex, parts.conflicts, subsolvers, control)
    assert nlp.solve(narrowed(parts, x1=(0, 0.5))).is_pruned()
    (proof,) = parts.conflicts.nonlinear.rows
    assert_is_the_papers_proof(parts.formulation.lifted.graph, proof.as_inequalities()[0])
    elsewhere = narrowed(parts, x0=(2, 3))
    assert parts.conflicts.propagate(elsewhere, np.inf) is not None and elsewhere.lb[1] == pytest.approx(5, abs=1e-4)


def test_simple_proofs_come_first_and_only_one_that_refutes_is_kept():
    m = example_2()
    m.g3 = pyo.Constraint(expr=pyo.exp(m.x) - m.y <= 0)
    parts, _ = learning(m)
    weighted = [(row.as_inequalities()[0], 1.0) for row in parts.formulation.nlp_problem.rows]
    events = parts.control.budget.events
    for bounds, kind in [
        ({"x1": (0, 0.5)}, "linear"),
        ({"x1": (0.75, 0.8)}, "quadratic"),
        ({"x0": (4, 5), "x1": (0, 20)}, "general"),
        ({"x1": (2, 3)}, None),
    ]:
        events.clear()
        linear = Form({1: -1e-3}, 0.7e-3)
        parts.conflicts.from_nlp(linear, weighted, narrowed(parts, **bounds))
        assert list(events) == [f"{kind} nlp proofs"] * bool(kind)


def test_a_proof_is_lifted_to_the_right_ancestor_and_stays_in_its_subtree():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, 10))
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] + m.x[2] >= 6)
    parts, _ = learning(m)

    def cut(path, terms, side):
        parts.relaxation.lp.move_to(path)
        parts.relaxation.lp.add(Cuts(Matrix.of([Row(terms, hi=side)]), ints([ENVELOPE]), ints([-1])), parts.domain.box)

    cut([0, 11], {1: 1.0, 0: -1.0}, 0.0)
    cut([0, 11, 12], {2: 1.0, 0: -1.0}, 0.0)
    cut([0, 11, 12, 13], {1: 1.0, 2: 1.0, 0: -9.0}, 50.0)
    parts.relaxation.lp.move_to([0, 11, 12, 13, 14])
    assert parts.relaxation.solve(narrowed(parts, x0=(0, 1))).is_pruned()
    assert parts.control.budget.events == {"lifted proofs": 1}
    for path, holds in [
        ([0, 11, 12], True),
        ([0, 11, 12, 77], True),
        ([0, 11], False),
        ([0, 11, 66], False),
        ([0, 5, 6], False),
    ]:
        parts.relaxation.lp.move_to(path)
        assert parts.domain.propagate(narrowed(parts, x0=(0, 1.5)), ints([0])) != holds
    parts.relaxation.lp.move_to([0, 11, 12])
    assert parts.domain.propagate(parts.domain.box, ints([-1])) and parts.domain.box.lb[0] == 0


def test_a_local_row_that_the_proof_can_do_without_is_dropped():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 10))
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] >= 6)
    parts, _ = learning(m, "dual")
    parts.relaxation.lp.move_to([0, 1])
    parts.relaxation.lp.add(Cuts(Matrix.of([Row({1: 1.0}, hi=3.0)]), ints([ENVELOPE]), ints([-1])), parts.domain.box)
    box, pool, zeros = narrowed(parts, x0=(0, 1), x1=(0, 4)), parts.relaxation.lp.pool, np.zeros(2)
    certificate = Certificate(pool.store, pool.lp_rows, ints([0, 1]), floats([-1, -1]), zeros, 0.0, zeros, False)
    parts.conflicts.from_multipliers(certificate, box, [0, 1])
    assert parts.control.budget.events["global proofs"] == 1


def learn_on_random_dives(seed, setting):
    """The parts of a search after dives on a small integer model, and the points that are better than its cutoff."""
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(6), domain=pyo.Integers, bounds=lambda m, j: (0, 1 + j % 3))
    m.order = pyo.Constraint(expr=sum(m.x.values()) <= 99)
    points = np.array(list(itertools.product(*(range(v.ub + 1) for v in m.x.values()))), float)
    m.rows, feasible, inside = pyo.ConstraintList(), np.ones(len(points), bool), rng.choice(points)
    for k in range(5):
        a, (i, j) = [rng.choice([-3, -2, 0, 1, 2]) for _ in range(6)], rng.sample(range(6), 2)
        level = points @ a + (k == 0) * points[:, i] * points[:, j]
        side = inside @ a + (k == 0) * inside[i] * inside[j] + 1
        body = sum(c * v for c, v in zip(a, m.x.values())) + int(k == 0) * m.x[i] * m.x[j]
        m.rows.add(-body >= -float(side) if k % 2 else body <= float(side))
        feasible &= level <= side
    cost = [rng.choice([-2, -1, 1, 3]) for _ in range(6)]
    m.objective = pyo.Objective(expr=sum(c * v for c, v in zip(cost, m.x.values())))
    parts, _ = learning(m, setting, cut_strengthening="none")
    if seed % 2:
        parts.control.incumbent.set_cutoff(inside @ cost + 0.01)
        feasible &= points @ cost <= inside @ cost
    for dive in range(60):
        box, alive = parts.domain.box.copy(), True
        for j in rng.sample(range(6), 6):
            if alive:  # every other dive leaves it to the LP to find that nothing is left
                box.lb[j] = box.ub[j] = rng.randint(int(box.lb[j]), int(box.ub[j]))
                alive = dive % 2 or parts.domain.propagate(box, ints([j]))
                alive = alive and not parts.relaxation.solve(box).is_pruned()
    return parts, points[feasible]


@pytest.mark.parametrize("setting", ["graph", "local"])
def test_nothing_learnt_excludes_a_feasible_point(setting):
    events, narrowings = Counter(), 0
    for seed in range(30):
        parts, points = learn_on_random_dives(seed, setting)
        events.update(parts.control.budget.events)
        rng = np.random.default_rng(seed)
        for point, share in itertools.product(points, (1.0, 0.8, 0.5)):
            box, fixed = parts.domain.box.copy(), np.flatnonzero(rng.random(6) < share)
            box.lb[fixed] = box.ub[fixed] = point[fixed]
            moved = propagate_conflicts(parts, box)
            assert moved is not None and (box.lb[:6] <= point).all() and (point <= box.ub[:6]).all(), seed
            narrowings += len(moved) > 0
    assert events["bound disjunctions"] > 200 and events["global proofs"] > 200 and narrowings > 200


def test_the_graph_leads_back_to_the_decisions_that_matter():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), domain=pyo.Integers, bounds=(0, 9))
    m.order = pyo.Constraint(expr=sum(m.x.values()) <= 99)
    m.rows = pyo.ConstraintList(rule=[m.x[2] >= m.x[0], m.x[3] >= m.x[1], m.x[2] + m.x[3] <= 9])
    parts, _ = learning(m, "graph")
    assert not parts.domain.propagate(narrowed(parts, x0=(5, 9), x1=(5, 9), x4=(3, 3)), ints([0, 1, 4]))
    box = narrowed(parts, x0=(6, 9))
    assert propagate_conflicts(parts, box).tolist() == [1] and box.ub[1] == 4


def test_the_pool_is_bounded_and_keeps_what_is_used():
    pool = ConflictPool.empty(np.array([True, False]))
    add_conflict(pool, DISJUNCTION, ints([0, 3]), floats([1, -2]), 0.0, 0, 0)  # not both x0 >= 1 and x1 <= 2
    add_conflict(pool, PROOF_OF_CUTOFF, ints([1]), floats([1]), 1.0, 0, 0)
    for _ in range(3000):
        add_conflict(pool, PROOF, ints([1]), floats([1]), 100.0, 0, 0)
        box = Box(floats([1, 0]), floats([1, 9]))
        conflict_pool.propagate_conflicts(pool, ints([0]), 4.0, *box)
        assert (box.lb[1], box.ub[1]) == pytest.approx((2, 5))
    assert pool.counts[0].stored <= 600


def test_an_nlp_is_not_taken_at_its_word(monkeypatch):
    real = ipopt.solve

    def boastful(nlp, start, seconds):
        x = real(nlp, start, seconds)
        nlp.multipliers = 3 * nlp.multipliers[::-1]
        return np.clip(x + 1, nlp.lb, nlp.ub)

    monkeypatch.setattr(ipopt, "solve", boastful)
    expected = solve_with_scip(big_m(points_in_balls.build(5, 3)))
    results = check_optimum(points_in_balls.build(5, 3), expected, algorithm="nlp_bb", nlp_solver="ipopt")
    assert results.extra_info.events["unconfirmed nlps"] > 0


def big_m(model):
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    return model


@pytest.fixture(scope="module", params=[constrained_layout, heat_exchangers])
def solved(request):
    twin = big_m(request.param.build())
    value = solve_with_scip(twin)
    return request.param, value


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_setting_solves_and_learns_only_what_it_should(solved, setting):
    example, expected = solved
    events = check_optimum(example.build(), expected, conflict_analysis=setting).extra_info.events
    assert ("bound disjunctions" in events) == (setting != "none")
    assert "lifted proofs" not in events or setting in ("local", "auto")


@pytest.mark.parametrize("nlp_solver", ["ipopt", "slsqp"])
def test_nlp_based_branch_and_bound(nlp_solver):
    def model():
        rng, m = random.Random(1), pyo.ConcreteModel()
        m.n = pyo.Var(range(5), domain=pyo.Integers, bounds=(-4, 4))
        mix = [sum(rng.uniform(-1, 1) * n for n in m.n.values()) - rng.uniform(0, 2) for _ in range(6)]
        m.ball = pyo.Constraint(expr=sum(u**2 for u in mix[:5]) <= 3)
        m.objective = pyo.Objective(expr=pyo.exp(0.3 * mix[5]) + mix[0] ** 2 + sum(m.n.values()))
        return m

    info = check_optimum(model(), solve_with_scip(model()), algorithm="nlp_bb", nlp_solver=nlp_solver).extra_info
    assert info.algorithm == "nlp_bb" and info.nlp_solves > 2 * info.events.get("unconfirmed nlps", 0) >= 0
    assert info.nodes > 1
