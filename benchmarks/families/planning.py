"""Production plans, layouts and schedules."""

import itertools

import numpy as np
import pyomo.environ as pyo


def lot_sizing(items, periods, seed):
    """Items share one machine. Making an item in a period costs a set-up, in money and in time."""
    rng = np.random.default_rng(seed)
    demand = (rng.integers(40, 160, (items, periods)) * (rng.random((items, periods)) < 0.85)).tolist()
    setup_cost = rng.integers(200, 900, items).tolist()
    setup_time = rng.integers(10, 50, items).tolist()
    holding = rng.uniform(1, 3, items).tolist()
    capacity = round(1.12 * np.sum(demand) / periods + 0.5 * sum(setup_time))
    cells = list(itertools.product(range(items), range(periods)))

    m = pyo.ConcreteModel()
    m.made = pyo.Var(cells, bounds=(0, capacity))
    m.stock = pyo.Var(cells, bounds=lambda m, i, t: (0, sum(demand[i])))
    m.busy = pyo.Var(cells, bounds=(0, capacity))
    m.setup = pyo.Var(cells, bounds=(0, 900))
    m.overtime = pyo.Var(range(periods), bounds=(0, capacity))

    @m.Disjunction(cells)
    def run(m, i, t):
        running = [m.busy[i, t] == setup_time[i] + m.made[i, t], m.setup[i, t] == setup_cost[i]]
        return [running, [m.made[i, t] == 0, m.busy[i, t] == 0, m.setup[i, t] == 0]]

    @m.Constraint(cells)
    def balance(m, i, t):
        return (m.stock[i, t - 1] if t else 0) + m.made[i, t] == demand[i][t] + m.stock[i, t]

    m.machine = pyo.Constraint(range(periods), rule=lambda m, t: sum(m.busy[:, t]) <= capacity + m.overtime[t])
    stocking = sum(holding[i] * m.stock[i, t] for i, t in cells)
    m.cost = pyo.Objective(expr=sum(m.setup.values()) + stocking + 30 * sum(m.overtime.values()))
    return m


def row_layout(machines, seed):
    """Machines of unequal widths along an aisle, with the least traffic times distance."""
    rng = np.random.default_rng(seed)
    width = rng.integers(2, 10, machines).tolist()
    pairs = list(itertools.combinations(range(machines), 2))
    traffic = {pair: int(rng.integers(1, 10)) * (rng.random() < 0.6) for pair in pairs}

    m = pyo.ConcreteModel()
    m.centre = pyo.Var(range(machines), bounds=lambda m, i: (width[i] / 2, sum(width) - width[i] / 2))
    m.distance = pyo.Var(pairs, bounds=(0, sum(width)))

    @m.Disjunction(pairs)
    def side(m, i, j):
        gaps = m.centre[i] - m.centre[j], m.centre[j] - m.centre[i]
        return [[gap >= (width[i] + width[j]) / 2, m.distance[i, j] == gap] for gap in gaps]

    m.cost = pyo.Objective(expr=sum(traffic[pair] * m.distance[pair] for pair in pairs))
    return m


def landings(planes, seed):
    """Planes land on one runway near their target times. The separation depends on the weights of both."""
    rng = np.random.default_rng(seed)
    target = np.sort(rng.uniform(0, 75 * planes, planes)).round().tolist()
    weight = rng.integers(0, 3, planes).tolist()
    penalty = rng.uniform(1, 3, (planes, 2)).tolist()
    separation = [[70, 70, 60], [130, 80, 70], [190, 150, 95]]

    m = pyo.ConcreteModel()
    m.early = pyo.Var(range(planes), bounds=(0, 200))
    m.late = pyo.Var(range(planes), bounds=(0, 900))
    m.time = pyo.Expression(range(planes), rule=lambda m, p: target[p] - m.early[p] + m.late[p])

    @m.Disjunction(list(itertools.combinations(range(planes), 2)))
    def order(m, p, q):
        return [[m.time[a] + separation[weight[a]][weight[b]] <= m.time[b]] for a, b in ((p, q), (q, p))]

    m.cost = pyo.Objective(expr=sum(a * m.early[p] + b * m.late[p] for p, (a, b) in enumerate(penalty)))
    return m
