"""Schedules that put the assumptions of the learning search to the test."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from families import schedules
from helpers import check_optimum, solve, status
from pyomo.gdp import Disjunction

from pyomo_minlpext.search.learning import loop, search, trail
from pyomo_minlpext.search.parallel.tree_search import TreeSearch
from pyomo_minlpext.search.phases import race


def machine(takes, windows, weights, within=pyo.Reals):
    """Tasks that start within their windows and do not overlap, for the least weighted sum of their starts."""
    m = pyo.ConcreteModel()
    m.start = pyo.Var(range(len(takes)), within=within, bounds=lambda m, j: windows[j])

    @m.Disjunction(list(itertools.combinations(range(len(takes)), 2)))
    def order(m, i, j):
        return [[m.start[a] + takes[a] <= m.start[b]] for a, b in ((i, j), (j, i))]

    m.cost = pyo.Objective(expr=sum(weight * m.start[j] for j, weight in enumerate(weights)))
    return m


def least_cost(takes, windows, weights):
    """The optimum of such a machine, by dynamic programming."""

    @cache
    def rest(left, now):
        starts = {j: max(now, windows[j][0]) for j in left}
        if any(start > windows[j][1] for j, start in starts.items()):
            return math.inf
        costs = (weights[j] * start + rest(left - {j}, start + takes[j]) for j, start in starts.items())
        return min(costs, default=0)

    return rest(frozenset(range(len(takes))), 0)


def draw_machine(seed):
    count = 9
    rng = np.random.default_rng(seed)
    takes = rng.integers(1, 5, count).tolist()
    releases = rng.integers(0, sum(takes) // 2, count).tolist()
    windows = [(release, release + int(rng.integers(3, sum(takes)))) for release in releases]
    return takes, windows, rng.integers(1, 6, count).tolist()


def limit_calls(monkeypatch, owner, name, most):
    """Have a method fail once it has been called too often, so that a loop without end fails too."""
    method = getattr(owner, name)
    calls = itertools.count()

    def counted(*arguments, **options):
        assert next(calls) < most
        return method(*arguments, **options)

    monkeypatch.setattr(owner, name, counted)


@pytest.mark.parametrize("seed", [0, 24])
def test_a_machine_with_integer_times(seed):
    data = draw_machine(seed)
    check_optimum(machine(*data, within=pyo.Integers), least_cost(*data))


def test_the_clauses_of_integers_have_whole_numbers(monkeypatch):
    values = []

    def advance(state, advance=loop.advance):
        end = advance(state)
        store = state.propagators.clauses
        assertions = store.assertions[: store.counts[0].assertions]
        values.extend(assertions["value"][state.trail.step[assertions["signed"]] > 0])
        return end

    monkeypatch.setattr(loop, "advance", advance)
    takes, windows, weights = draw_machine(0)
    solve(machine([t - 0.25 for t in takes], [(lo - 0.5, hi + 0.5) for lo, hi in windows], weights, pyo.Integers))
    assert max(values) > 1 and not np.any(np.array(values) % 1)


def with_modes(horizon, breaks):
    """Pairs of tasks with a longest wait between them, which a break extends. Half of all tasks must be slow."""
    takes = np.random.default_rng(0).integers(2, 9, (6, 2)).tolist()
    m = pyo.ConcreteModel()
    m.start = pyo.Var(range(6), within=pyo.Integers, bounds=(0, horizon))
    m.is_slow = pyo.Var(range(6), within=pyo.Binary)
    end = [m.start[j] + takes[j][0] + takes[j][1] * m.is_slow[j] for j in range(6)]
    pairs = list(itertools.combinations(range(6), 2))
    m.order = Disjunction(pairs, rule=lambda m, i, j: [[end[i] <= m.start[j]], [end[j] <= m.start[i]]])
    m.rests = pyo.Var(range(breaks), within=pyo.Binary)
    m.route = pyo.Constraint([0, 2, 4], rule=lambda m, j: end[j] <= m.start[j + 1])
    m.wait = pyo.Constraint([0, 2, 4], rule=lambda m, j: m.start[j + 1] <= end[j] + 1 + sum(m.rests.values()) / 8)
    m.slow = pyo.Constraint(expr=sum(m.is_slow.values()) >= 3)
    m.cost = pyo.Objective(expr=sum(m.start.values()) + sum((k + 1) * rest for k, rest in m.rests.items()))
    return m


@pytest.mark.parametrize(("breaks", "most"), [(0, 1000), (8, 30_000)], ids=["short rows", "long rows"])
def test_a_cycle_through_integers_does_not_creep_over_a_long_horizon(breaks, most, monkeypatch):
    expected = solve(with_modes(100, breaks), conflict_analysis="none").incumbent_objective
    lengths = []

    def advance(state, advance=loop.advance):
        end = advance(state)
        lengths.append(np.count_nonzero(state.trail.changes["kind"][: most + 1]))
        return end

    monkeypatch.setattr(loop, "advance", advance)
    check_optimum(with_modes(200_000, breaks), expected)
    assert 0 < max(lengths) < 0.9 * most


def test_the_targets_end_after_a_leaf_was_left_open(monkeypatch):
    expected = solve(schedules.job_shop(7, 5, seed=1)).incumbent_objective

    def join_tree(self, *arguments, join_tree=search.LearningSearch.join_tree):
        self._runner.unresolved = 0.0
        join_tree(self, *arguments)

    monkeypatch.setattr(search.LearningSearch, "join_tree", join_tree)
    monkeypatch.setattr(race, "_BEFORE_ROOT", 0)
    monkeypatch.setattr(race, "_LEAST_SHARE", 10.0)
    limit_calls(monkeypatch, search.LearningSearch, "_attempt", 2000)
    assert solve(schedules.job_shop(7, 5, seed=1)).incumbent_objective == pytest.approx(expected, rel=2e-4)


def test_the_race_ends_once_the_workers_are_due(monkeypatch):
    expected = solve(schedules.one_machine(7, seed=0)).incumbent_objective
    monkeypatch.setattr(race, "_BEFORE_ROOT", 0)
    monkeypatch.setattr(TreeSearch, "_are_processes_due", lambda self: self._subsolvers.workers.is_enabled())
    limit_calls(monkeypatch, race.Race, "_compare", 1000)
    with ThreadPoolExecutor(1) as executor:
        results = solve(schedules.one_machine(7, seed=0), executor=executor)
    assert status(results) == "optimal" and results.incumbent_objective == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("room", [5, 60])
def test_a_full_trail_leaves_the_problem_to_the_tree(room, monkeypatch):
    monkeypatch.setattr(trail, "_ROOM_PER_VARIABLE", 0)
    monkeypatch.setattr(trail, "_SPARE_ROOM", 10_000)
    make = trail.Trail.of
    monkeypatch.setattr(trail.Trail, "of", lambda *a: (made := make(*a))._replace(changes=made.changes[:room]))
    data = draw_machine(0)
    check_optimum(machine(*data), least_cost(*data))


@pytest.mark.parametrize("horizon", [None, 1e8])
def test_epoch_seconds_without_a_near_horizon(horizon):
    epoch = 1_700_000_000
    m = schedules.job_shop(6, 4, seed=1)
    expected = solve(m.clone()).incumbent_objective
    for time in [*m.start.values(), m.makespan]:
        time.bounds = epoch, horizon and epoch + horizon
    m.cost.expr = m.makespan - epoch
    assert check_optimum(m, expected).extra_info.nodes < 200
