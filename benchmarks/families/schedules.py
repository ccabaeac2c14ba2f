"""Schedules and packings, with real-valued data. No formulation of them has a good bound."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo


def _shop(jobs, machines, seed):
    """Start times and durations, and each job's order of the machines."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.jobs = pyo.RangeSet(0, jobs - 1)
    m.machines = pyo.RangeSet(0, machines - 1)
    m.pairs = pyo.Set(initialize=combinations(range(jobs), 2), dimen=2)
    takes = rng.uniform(5, 95, (jobs, machines))
    m.horizon = float(takes.sum())
    m.start = pyo.Var(m.jobs, m.machines, bounds=(0, m.horizon))
    m.end = pyo.Expression(m.jobs, m.machines, rule=lambda m, j, k: m.start[j, k] + float(takes[j, k]))
    return m, [rng.permutation(machines).tolist() for _ in m.jobs]


def _follow_routes(m, routes):
    m.route = pyo.ConstraintList()
    for j, route in enumerate(routes):
        for before, after in zip(route, route[1:]):
            m.route.add(m.end[j, before] <= m.start[j, after])


def _share_machines(m):
    @m.Disjunction(m.pairs, m.machines)
    def order(m, i, j, k):
        return [[m.end[i, k] <= m.start[j, k]], [m.end[j, k] <= m.start[i, k]]]


def _minimise_makespan(m):
    m.makespan = pyo.Var(bounds=(0, m.horizon))
    m.done = pyo.Constraint(m.jobs, m.machines, rule=lambda m, j, k: m.end[j, k] <= m.makespan)
    m.cost = pyo.Objective(expr=m.makespan)
    return m


def job_shop(jobs, machines, seed):
    """Each job visits the machines in an order of its own."""
    m, routes = _shop(jobs, machines, seed)
    _follow_routes(m, routes)
    _share_machines(m)
    return _minimise_makespan(m)


def big_m_shop(jobs, machines, seed):
    """The job shop with a binary for each pair, and a generous M."""
    m, routes = _shop(jobs, machines, seed)
    _follow_routes(m, routes)
    m.first = pyo.Var(m.pairs, m.machines, within=pyo.Binary)
    m.apart = pyo.ConstraintList()
    for (i, j, k), first in m.first.items():
        m.apart.add(m.end[i, k] <= m.start[j, k] + 10_000 * (1 - first))
        m.apart.add(m.end[j, k] <= m.start[i, k] + 10_000 * first)
    return _minimise_makespan(m)


def open_shop(jobs, machines, seed):
    """A job may visit the machines in any order, one at a time."""
    m, _ = _shop(jobs, machines, seed)
    _share_machines(m)

    @m.Disjunction(m.jobs, list(combinations(range(machines), 2)))
    def one_at_a_time(m, j, k, h):
        return [[m.end[j, k] <= m.start[j, h]], [m.end[j, h] <= m.start[j, k]]]

    return _minimise_makespan(m)


def flow_shop(jobs, machines, seed):
    """All jobs have one route, and none overtakes another."""
    m, _ = _shop(jobs, machines, seed)
    _follow_routes(m, [range(machines)] * jobs)

    @m.Disjunction(m.pairs)
    def order(m, i, j):
        return [[m.end[a, k] <= m.start[b, k] for k in m.machines] for a, b in ((i, j), (j, i))]

    return _minimise_makespan(m)


def one_machine(jobs, seed):
    """Jobs with release dates on one machine, for the least weighted sum of completion times."""
    m, _ = _shop(jobs, 1, seed)
    rng = np.random.default_rng(seed + 1)
    for start in m.start.values():
        start.bounds = rng.uniform(0, 0.5 * m.horizon), 1.5 * m.horizon
    _share_machines(m)
    m.cost = pyo.Objective(expr=sum(rng.uniform(1, 10) * end for end in m.end.values()))
    return m


def delays(jobs, machines, power, seed):
    """A job shop in which a late job costs a power of its delay."""
    m, routes = _shop(jobs, machines, seed)
    _follow_routes(m, routes)
    _share_machines(m)
    rng = np.random.default_rng(seed + 1)
    m.delay = pyo.Var(m.jobs, bounds=(0, m.horizon))

    @m.Constraint(m.jobs)
    def due(m, j):
        return m.end[j, routes[j][-1]] <= rng.uniform(40, 70) * machines + m.delay[j]

    m.cost = pyo.Objective(expr=sum(rng.uniform(1, 3) * (1 + delay) ** power for delay in m.delay.values()))
    return m


def parallel_units(jobs, units, seed):
    """Batches with release dates, each on one of some unequal units, with changeovers. Least makespan."""
    rng = np.random.default_rng(seed)
    takes = rng.uniform(3, 12, (jobs, units)).tolist()
    change = rng.uniform(0, 2, (jobs, jobs)).tolist()
    m = pyo.ConcreteModel()
    m.jobs = pyo.RangeSet(0, jobs - 1)
    m.units = pyo.RangeSet(0, units - 1)
    m.start = pyo.Var(m.jobs, bounds=lambda m, j: (rng.uniform(0, 10), 200))
    m.on = pyo.Var(m.jobs, m.units, within=pyo.Binary)
    m.makespan = pyo.Var(bounds=(0, 220))
    m.end = pyo.Expression(m.jobs, rule=lambda m, j: m.start[j] + sum(takes[j][u] * m.on[j, u] for u in m.units))
    m.placed = pyo.Constraint(m.jobs, rule=lambda m, j: sum(m.on[j, :]) == 1)
    m.done = pyo.Constraint(m.jobs, rule=lambda m, j: m.end[j] <= m.makespan)

    @m.Disjunction(list(combinations(range(jobs), 2)))
    def order(m, i, j):
        in_turn = [[m.end[a] + change[a][b] <= m.start[b]] for a, b in ((i, j), (j, i))]
        return [*in_turn, [m.on[i, u] + m.on[j, u] <= 1 for u in m.units]]

    m.cost = pyo.Objective(expr=m.makespan)
    return m


def floor_plan(rooms, seed):
    """Rectangular rooms that do not overlap, within the least perimeter."""
    sizes = np.random.default_rng(seed).uniform(2, 9, (rooms, 2))
    m = pyo.ConcreteModel()
    m.rooms = pyo.RangeSet(0, rooms - 1)
    m.corner = pyo.Var(m.rooms, [0, 1], bounds=(0, float(sizes.sum())))
    m.side = pyo.Var([0, 1], bounds=(0, float(sizes.sum())))
    m.far = pyo.Expression(m.rooms, [0, 1], rule=lambda m, i, d: m.corner[i, d] + float(sizes[i, d]))
    m.inside = pyo.Constraint(m.rooms, [0, 1], rule=lambda m, i, d: m.far[i, d] <= m.side[d])

    @m.Disjunction(list(combinations(range(rooms), 2)))
    def apart(m, i, j):
        return [[m.far[a, d] <= m.corner[b, d]] for d in (0, 1) for a, b in ((i, j), (j, i))]

    m.cost = pyo.Objective(expr=m.side[0] + m.side[1])
    return m
