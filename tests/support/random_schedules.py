"""Small random schedules and packings, against an enumeration of all their orders.

For a long run: python tests/support/random_schedules.py FIRST LAST
"""

import itertools
import logging
import math
import sys
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from helpers import solve, violations
from pyomo.gdp import Disjunct, Disjunction

COSTS = {
    "makespan": lambda ends, weights: ends.max(axis=-1),
    "sum": lambda ends, weights: ends @ weights,
    "squares": lambda ends, weights: ends**2 @ weights,
    "roots": lambda ends, weights: np.sqrt(ends) @ weights,
}


class Case(NamedTuple):
    """Times in units of ``unit``. An arc ``(u, v, d)`` says ``start[u] + d <= start[v]``."""

    duration: np.ndarray
    release: np.ndarray
    latest: np.ndarray
    arcs: list
    #: Each has the arcs of which one must hold.
    choices: list
    #: Each row has an alternative for every choice. Together they are all that can be feasible.
    selections: np.ndarray
    #: The tasks whose ends count, with their weights.
    counted: np.ndarray
    weights: np.ndarray
    cost: str
    unit: float
    is_whole: bool


def _machines(rng, duration, sizes, is_whole):
    """Groups of tasks that do not overlap, maybe with changeovers, and all their permutations."""
    choices = []
    orders = []
    change = rng.choice([0, 0, 3]) * rng.random((len(duration), len(duration)))
    change = change.round() if is_whole else change
    for group in np.split(rng.permutation(len(duration)), np.cumsum(sizes)[:-1]):
        pairs = list(itertools.combinations(range(len(group)), 2))
        for pair in pairs:
            i, j = group[list(pair)]
            choices.append([(u, v, duration[u] + change[u, v]) for u, v in ((i, j), (j, i))])
        places = np.array(list(itertools.permutations(range(len(group)))))
        orders.append(np.column_stack([places[:, a] > places[:, b] for a, b in pairs]))
    picks = np.indices([len(order) for order in orders]).reshape(len(orders), -1)
    return choices, np.hstack([order[pick] for order, pick in zip(orders, picks)]).astype(int)


def draw(seed):
    rng = np.random.default_rng(seed)
    is_whole = rng.random() < 0.4
    sizes = [[7], [6], [5, 4], [4, 4, 3], [4, 3, 3, 3], [6, 3], None][rng.integers(7)]
    count = sum(sizes) if sizes else 8
    duration = rng.uniform(1, 10, count)
    release = rng.choice([0, 15]) * rng.random(count)
    if is_whole:
        duration = duration.round()
        release = release.round()
    else:
        duration *= rng.choice([1, 1, 1, 1e-3, 30], count) if rng.random() < 0.3 else 1
    latest = np.full(count, math.ceil(2 * duration.sum() + 50) * rng.choice([1, 1, 100]), float)
    arcs = []
    if sizes:
        choices, selections = _machines(rng, duration, sizes, is_whole)
        counted = np.arange(count)
        for _ in range(rng.integers(count)):
            u, v = sorted(rng.choice(count, 2, replace=False))
            arcs.append((u, v, duration[u]))
            if rng.random() < 0.3:  # a longest wait
                arcs.append((v, u, -duration[u] - rng.integers(6)))
        due = rng.random(count) < rng.choice([0, 0.3])
        latest[due] = (release + rng.integers(5, 30, count))[due]
    else:
        # Four rectangles in a strip: their places along it, and then across it.
        pairs = list(itertools.combinations(range(4), 2))
        choices = [[(u + d, v + d, duration[u + d]) for d in (0, 4) for u, v in (pair, pair[::-1])] for pair in pairs]
        selections = np.indices([4] * 6).reshape(6, -1).T
        counted = np.arange(4)
        release[4:] = 0
        latest[4:] = math.ceil(duration[4:].max()) + rng.integers(8) - duration[4:]
    unit = rng.choice([1, 1, 1, 0.1, 1e-4, 3600, 1e7])
    weights = rng.integers(1, 6, len(counted))
    cost = rng.choice(["makespan", "makespan", "sum", "sum", "squares", "roots"])
    return Case(duration, release, latest, arcs, choices, selections, counted, weights, cost, unit, is_whole)


def all_costs(case):
    """Each selection's least cost, and its earliest starts, at which every cost is least."""
    start = np.tile(case.release[:, None], len(case.selections))
    switched = [(arc, case.selections[:, c] == k) for c, arcs in enumerate(case.choices) for k, arc in enumerate(arcs)]
    for _ in range(len(start) + 1):
        before = start.copy()
        for (u, v, length), holds in [(arc, True) for arc in case.arcs] + switched:
            np.maximum(start[v], start[u] + length, out=start[v], where=holds)
    is_feasible = ((start <= before + 1e-9) & (start <= case.latest[:, None] + 1e-9)).all(axis=0)
    costs = COSTS[case.cost]((start.T + case.duration)[:, case.counted], case.weights)
    return np.where(is_feasible, costs, math.inf), start


def enumerated(case):
    """The least cost, its start times and its selection."""
    costs, start = all_costs(case)
    best = costs.argmin()
    return costs[best], start[:, best], case.selections[best]


def build(case, seed, start, selection):
    """The model in one of the ways that people write it, holding the values of a solution."""
    rng = np.random.default_rng([seed, 1])
    unit = float(case.unit)
    tasks = range(len(case.duration))
    # A variable is a task's start, its middle or its end.
    is_integer = case.is_whole and unit == 1 and rng.random() < 0.3
    offset = case.duration * rng.choice([0, 0, 1] if is_integer else [0, 0, 0.5, 1])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(tasks, within=pyo.Integers if is_integer else pyo.Reals)
    for j in tasks:
        m.x[j].bounds = unit * (case.release[j] + offset[j]), unit * (case.latest[j] + offset[j])
        m.x[j].set_value(unit * (start[j] + offset[j]), skip_validation=True)

    def excess(arc):
        u, v, length = arc
        return m.x[u] + unit * float(length - offset[u] + offset[v]) - m.x[v]

    m.rows = pyo.ConstraintList()
    for arc in case.arcs:
        m.rows.add(excess(arc) <= 0)
    if rng.random() < 0.6:
        m.order = Disjunction(range(len(case.choices)), rule=lambda m, c: [[excess(a) <= 0] for a in case.choices[c]])
        for c, chosen in enumerate(selection):
            for k, disjunct in enumerate(m.order[c].disjuncts):
                disjunct.indicator_var = bool(k == chosen)
    else:
        big_m = unit * float(2 * case.latest.max() + 2 * case.duration.max())
        m.y = pyo.VarList(domain=pyo.Binary)
        for arcs, chosen in zip(case.choices, selection):
            switches = [m.y.add() for _ in arcs[1:]]
            for k, switch in enumerate(switches):
                switch.value = int(k == chosen)
            if len(switches) > 1:
                m.rows.add(sum(switches) <= 1)
            for arc, switch in zip(arcs, [*switches, 1 - sum(switches)]):
                m.rows.add(excess(arc) <= big_m * (1 - switch))
    ends = [m.x[j] + unit * float(case.duration[j] - offset[j]) for j in case.counted]
    if case.cost == "makespan":
        m.span = pyo.Var(initialize=max(map(pyo.value, ends)))
        for end in ends:
            m.rows.add(end <= m.span)
        m.cost = pyo.Objective(expr=m.span / unit)
    else:
        power = {"sum": 1, "squares": 2, "roots": 0.5}[case.cost]
        m.cost = pyo.Objective(expr=sum(int(w) * (end / unit) ** power for w, end in zip(case.weights, ends)))
    return m


def check(seed, **options):
    """Solve one case under its optimum as the debug solution, and return the results."""
    case = draw(seed)
    best, start, selection = enumerated(case)
    m = build(case, seed, start, selection)
    if best < math.inf:
        variables = m.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct))
        options["debug_solution"] = pyo.ComponentMap((v, v.value) for v in variables)
    results = solve(m, warmstart=False, time_limit=60, **options)
    assert results.extra_info.status == ("optimal" if best < math.inf else "infeasible"), results.extra_info.status
    if best < math.inf:
        assert results.objective_bound <= best * (1 + 1e-7)
        assert best * (1 - 1e-5) <= results.incumbent_objective <= best * (1 + 1.01e-4)
        assert not list(violations(m, 4e-6 * max(1.0, case.unit)))
    return results


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    learnt = []
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            learnt.append(check(seed).extra_info.events.get("learnt clauses", 0))
        except Exception as error:
            print(seed, repr(error)[:200], flush=True)
    print(f"{len(learnt)} agree; {np.count_nonzero(learnt)} of them learnt {sum(learnt)} clauses")
