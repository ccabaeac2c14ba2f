"""Process design, with nonlinear rows within the disjuncts."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction


def superstructure(stages, units, seed):
    """Stages of parallel units. A unit that is built runs mild or severe, and a severe one needs a cooler downstream.

    The yields are concave, so the model is convex.
    """
    rng = np.random.default_rng(seed)
    sites = list(itertools.product(range(stages), range(units)))
    most = 15 * units

    m = pyo.ConcreteModel()
    m.feed = pyo.Var(sites, bounds=(0, 40))
    m.product = pyo.Var(sites, bounds=(0, 40))
    m.capital = pyo.Var(sites, bounds=(0, 100))
    m.utility = pyo.Var(sites, bounds=(0, 100))
    m.bought = pyo.Var(range(stages), bounds=(0, most))

    @m.Disjunct(sites)
    def built(d, s, u):
        def operation(gain, steam):
            scale = rng.uniform(15, 30)
            made = m.product[s, u] <= gain * scale * pyo.log(1 + m.feed[s, u] / scale)
            return [made, m.utility[s, u] >= steam * (4 + 0.3 * m.feed[s, u])]

        d.paid = pyo.Constraint(expr=m.capital[s, u] == rng.uniform(15, 30) + rng.uniform(0.2, 0.5) * m.feed[s, u])
        d.regime = Disjunction(expr=[operation(rng.uniform(1, 1.15), 1), operation(rng.uniform(1.2, 1.4), 2.2)])

    @m.Disjunct(sites)
    def absent(d, s, u):
        d.idle = pyo.ConstraintList()
        for variable in (m.feed, m.product, m.capital, m.utility):
            d.idle.add(variable[s, u] == 0)

    m.unit = Disjunction(sites, rule=lambda m, s, u: [m.built[s, u], m.absent[s, u]])

    @m.LogicalConstraint(range(stages - 1), range(units))
    def cooled(m, s, u):
        is_severe = m.built[s, u].regime.disjuncts[1].indicator_var
        return is_severe.implies(m.built[s + 1, u].indicator_var | m.built[s + 1, (u + 1) % units].indicator_var)

    @m.Constraint(range(stages))
    def balance(m, s):
        return sum(m.feed[s, :]) == m.bought[s] + (sum(m.product[s - 1, :]) if s else 0)

    m.order = pyo.Constraint(expr=sum(m.product[stages - 1, :]) >= 8 * units)
    buying = sum((2 + 5 * s) * m.bought[s] for s in range(stages))
    m.cost = pyo.Objective(expr=sum(m.capital.values()) + sum(m.utility.values()) + buying)
    return m


def reactor_chain(stages, seed):
    """A -> B -> C in a series of vessels, each a bypass or a stirred tank with one of two catalysts. B is sold."""
    rng = np.random.default_rng(seed)

    m = pyo.ConcreteModel()
    m.a = pyo.Var(range(stages + 1), bounds=(0, 1))
    m.b = pyo.Var(range(stages + 1), bounds=(0, 1))
    m.volume = pyo.Var(range(stages), bounds=(0, 4))
    m.capital = pyo.Var(range(stages), bounds=(0, 30))
    m.a[0].fix(1)
    m.b[0].fix(0)

    @m.Disjunction(range(stages))
    def vessel(m, s):
        def tank(forward, decay, price):
            converted = forward * m.volume[s] * m.a[s + 1]
            return [
                m.a[s] - m.a[s + 1] == converted,
                m.b[s + 1] - m.b[s] == converted - decay * m.volume[s] * m.b[s + 1],
                m.capital[s] >= price * (0.4 + (m.volume[s] + 0.05) ** 0.6),
            ]

        bypass = [m.a[s + 1] == m.a[s], m.b[s + 1] == m.b[s], m.volume[s] == 0, m.capital[s] == 0]
        cheap = tank(*rng.uniform((0.7, 0.1, 1), (1.1, 0.2, 1.6)).tolist())
        selective = tank(*rng.uniform((0.5, 0.03, 2), (0.9, 0.08, 3)).tolist())
        return [bypass, cheap, selective]

    m.cost = pyo.Objective(expr=sum(m.capital.values()) - 100 * m.b[stages])
    return m


def compressors(stations, seed):
    """A gas line: each leg has one of two diameters, and before it the gas passes a compressor or a bypass."""
    rng = np.random.default_rng(seed)
    flow = (10 - np.cumsum(rng.uniform(0, 6 / stations, stations))).tolist()
    length = rng.uniform(60, 140, stations).tolist()

    m = pyo.ConcreteModel()
    m.suction = pyo.Var(range(stations + 1), bounds=(30, 70))
    m.discharge = pyo.Var(range(stations), bounds=(30, 70))
    m.ratio = pyo.Var(range(stations), bounds=(1, 1.8))
    m.running = pyo.Var(range(stations), bounds=(0, 200))
    m.steel = pyo.Var(range(stations), bounds=(0, 200))
    m.suction[0].fix(50)
    m.suction[stations].setlb(45)

    @m.Disjunction(range(stations))
    def station(m, s):
        power = rng.uniform(25, 35) * flow[s] * (m.ratio[s] ** 0.23 - 1)
        compressing = [m.discharge[s] == m.ratio[s] * m.suction[s], m.running[s] >= rng.uniform(8, 16) + power]
        return [compressing, [m.discharge[s] == m.suction[s], m.ratio[s] == 1, m.running[s] == 0]]

    @m.Disjunction(range(stations))
    def diameter(m, s):
        drop = m.discharge[s] ** 2 - m.suction[s + 1] ** 2
        return [
            [drop == 0.22 * length[s] * flow[s] ** 2 / width**5, m.steel[s] == 0.45 * length[s] * width**1.5]
            for width in (1, 1.2)
        ]

    m.cost = pyo.Objective(expr=sum(m.running.values()) + sum(m.steel.values()))
    return m


def batch_plant(products, stages, seed):
    """A multiproduct batch plant, in logarithms. Each stage has one to four vessels, of one of five standard sizes."""
    rng = np.random.default_rng(seed)
    size_factor = np.log(rng.uniform(1, 6, (products, stages))).tolist()
    duration = np.log(rng.uniform(2, 12, (products, stages))).tolist()
    orders = (rng.uniform(0.5, 1.5, products) * 600_000 / products).tolist()
    price = rng.uniform(0.2, 0.6, stages).tolist()
    volumes = [math.log(litres) for litres in (1000, 1600, 2500, 4000, 6300)]

    m = pyo.ConcreteModel()
    m.volume = pyo.Var(range(stages), bounds=(volumes[0], volumes[-1]))
    m.vessels = pyo.Var(range(stages), bounds=(0, math.log(4)))
    m.batch = pyo.Var(range(products), bounds=(4, 9))
    m.cycle = pyo.Var(range(products), bounds=(-1, 2.5))
    m.standard = Disjunction(range(stages), rule=lambda m, s: [[m.volume[s] == volume] for volume in volumes])
    m.parallel = Disjunction(range(stages), rule=lambda m, s: [[m.vessels[s] == math.log(n)] for n in (1, 2, 3, 4)])

    @m.Constraint(range(products), range(stages))
    def fits(m, p, s):
        return m.volume[s] >= size_factor[p][s] + m.batch[p]

    @m.Constraint(range(products), range(stages))
    def keeps_pace(m, p, s):
        return m.vessels[s] + m.cycle[p] >= duration[p][s]

    m.year = pyo.Constraint(expr=sum(orders[p] * pyo.exp(m.cycle[p] - m.batch[p]) for p in range(products)) <= 6000)
    m.cost = pyo.Objective(expr=sum(price[s] * pyo.exp(m.vessels[s] + 0.6 * m.volume[s]) for s in range(stages)))
    return m
