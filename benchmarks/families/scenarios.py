"""Two-stage models: a few decisions now, and a nonconvex block for each scenario, period or experiment."""

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction


def pump_station(days, seed):
    """Choose the sizes of two pumps and whether to have a tank. On each day each pump is off or runs at some speed."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.size = pyo.Var(range(2), bounds=(0.5, 6))
    m.has_tank = pyo.Var(domain=pyo.Binary)

    @m.Block(range(days))
    def day(b, _):
        demand = rng.uniform(1, 8)
        head = rng.uniform(0.5, 1.0)
        b.flow = pyo.Var(range(2), bounds=(0, 8))
        b.speed = pyo.Var(range(2), bounds=(0, 1.3))
        b.drawn = pyo.Var(bounds=(0, 1.5))
        b.short = pyo.Var(bounds=(0, 8))
        b.state = Disjunction(
            range(2),
            rule=lambda b, p: [
                [b.flow[p] == 0, b.speed[p] == 0],
                [b.speed[p] >= 0.6, 1.5 * b.speed[p] ** 2 - 0.6 * (b.flow[p] / m.size[p]) ** 2 >= head],
            ],
        )
        b.tank = pyo.Constraint(expr=b.drawn <= 1.5 * m.has_tank)
        b.balance = pyo.Constraint(expr=sum(b.flow.values()) + b.drawn + b.short >= demand)
        power = sum(m.size[p] * b.speed[p] ** 3 for p in range(2))
        b.cost = pyo.Expression(expr=rng.uniform(0.7, 1.3) * power + 1.2 * b.drawn + 4 * b.short)

    running = sum(b.cost for b in m.day.values()) / days
    m.cost = pyo.Objective(expr=sum(0.9 * size**0.7 for size in m.size.values()) + 0.3 * m.has_tank + running)
    return m


def capacity_plan(scenarios, seed, plants=3, markets=3):
    """Build capacity at some plants. In each scenario, ship with economies of scale, or lose the sale."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.capacity = pyo.Var(range(plants), bounds=(0, 60))
    m.is_built = pyo.Var(range(plants), domain=pyo.Binary)
    m.room = pyo.Constraint(range(plants), rule=lambda m, p: m.capacity[p] <= 60 * m.is_built[p])
    rate = rng.uniform(2, 6, (plants, markets))

    @m.Block(range(scenarios))
    def scenario(b, _):
        demand = rng.uniform(5, 30, markets)
        b.sent = pyo.Var(range(plants), range(markets), bounds=(0, 30))
        b.lost = pyo.Var(range(markets), bounds=(0, 30))
        b.made = pyo.Constraint(range(plants), rule=lambda b, p: sum(b.sent[p, :]) <= m.capacity[p])
        b.served = pyo.Constraint(range(markets), rule=lambda b, k: sum(b.sent[:, k]) + b.lost[k] == demand[k])
        freight = sum(rate[arc] * rng.uniform(0.7, 1.3) * sent**0.6 for arc, sent in b.sent.items())
        b.cost = pyo.Expression(expr=freight + 4 * sum(b.lost.values()))

    building = sum(rng.uniform(4, 9) * m.is_built[p] + rng.uniform(0.4, 0.7) * m.capacity[p] for p in range(plants))
    m.cost = pyo.Objective(expr=building + sum(b.cost for b in m.scenario.values()) / scenarios)
    return m


def errors_in_variables(experiments, seed):
    """Fit two constants of a rate law, where each experiment's measured inputs are in error as well."""
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.rate = pyo.Var(bounds=(0.5, 5))
    m.inhibition = pyo.Var(bounds=(0.1, 3))

    @m.Block(range(experiments))
    def experiment(b, _):
        a, c = rng.uniform(0.5, 3, 2)
        measured = np.array([a, c, 2 * a / (1 + 0.8 * a * c)]) + rng.normal(0, 0.15, 3)
        b.true = pyo.Var(range(3), bounds=lambda b, k: (max(measured[k] - 0.8, 0.01), measured[k] + 0.8))
        b.law = pyo.Constraint(expr=b.true[2] * (1 + m.inhibition * b.true[0] * b.true[1]) == m.rate * b.true[0])
        b.error = pyo.Expression(expr=sum((b.true[k] - measured[k]) ** 2 for k in range(3)))

    m.cost = pyo.Objective(expr=sum(b.error for b in m.experiment.values()))
    return m
