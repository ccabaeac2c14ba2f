"""Hybrid control: a mode for each step of a horizon."""

import math

import numpy as np
import pyomo.environ as pyo


def battery(hours, seed):
    """A small grid: a battery that charges, rests or discharges, and two diesel sets with least loads and starts."""
    rng = np.random.default_rng(seed)
    clock = 2 * math.pi * np.arange(hours) / 24
    load = (55 - 20 * np.cos(clock) + rng.uniform(-10, 10, hours)).tolist()
    sun = (np.maximum(-60 * np.cos(clock), 0) * rng.uniform(0.3, 1, hours)).tolist()
    rating = [40, 75]

    m = pyo.ConcreteModel()
    m.level = pyo.Var(range(hours + 1), bounds=(10, 120))
    m.released = pyo.Var(range(hours), bounds=(-35, 35))
    m.diesel = pyo.Var([0, 1], range(hours), bounds=lambda m, s, t: (0, rating[s]))
    m.fuel = pyo.Var([0, 1], range(hours), bounds=(0, 50))
    m.start = pyo.Var([0, 1], range(1, hours), bounds=(0, 1))
    m.solar = pyo.Var(range(hours), bounds=lambda m, t: (0, sun[t]))
    m.level[0].fix(60)
    m.level[hours].setlb(60)

    @m.Disjunction(range(hours))
    def mode(m, t):
        drop = m.level[t] - m.level[t + 1]
        charging = [m.released[t] <= -6, drop == 0.92 * m.released[t]]
        discharging = [m.released[t] >= 6, 0.92 * drop == m.released[t]]
        return [charging, [m.released[t] == 0, drop == 0], discharging]

    @m.Disjunction([0, 1], range(hours))
    def engine(m, s, t):
        running = [m.diesel[s, t] >= 0.4 * rating[s], m.fuel[s, t] == 0.08 * rating[s] + 0.25 * m.diesel[s, t]]
        return [running, [m.diesel[s, t] == 0, m.fuel[s, t] == 0]]

    @m.Constraint([0, 1], range(1, hours))
    def started(m, s, t):
        before, now = (m.engine[s, hour].disjuncts[0].binary_indicator_var for hour in (t - 1, t))
        return m.start[s, t] >= now - before

    m.met = pyo.Constraint(range(hours), rule=lambda m, t: sum(m.diesel[:, t]) + m.solar[t] + m.released[t] == load[t])
    m.cost = pyo.Objective(expr=sum(m.fuel.values()) + 4 * sum(m.start.values()))
    return m


def obstacles(steps, count, seed):
    """A vehicle crosses a field of rectangles with the least thrust. At each step it is on one side of each."""
    rng = np.random.default_rng(seed)
    along = np.linspace(2, 8, count)[:, None] + rng.uniform(-1.3, 1.3, (count, 2))
    half = rng.uniform(0.5, 1.1, (count, 2))
    low = (along - half).tolist()
    high = (along + half).tolist()
    tick = 10 / steps
    axes = [0, 1]

    m = pyo.ConcreteModel()
    m.place = pyo.Var(range(steps + 1), axes, bounds=(-1, 11))
    m.speed = pyo.Var(range(steps + 1), axes, bounds=(-2, 2))
    m.thrust = pyo.Var(range(steps), axes, [-1, 1], bounds=(0, 2))
    m.motion = pyo.ConstraintList()
    for a in axes:
        m.place[0, a].fix(-0.5)
        m.place[steps, a].fix(10.5)
        m.speed[0, a].fix(0)
        m.speed[steps, a].fix(0)
        for t in range(steps):
            m.motion.add(m.speed[t + 1, a] == m.speed[t, a] + tick * (m.thrust[t, a, 1] - m.thrust[t, a, -1]))
            m.motion.add(m.place[t + 1, a] == m.place[t, a] + tick * (m.speed[t, a] + m.speed[t + 1, a]) / 2)

    @m.Disjunction(range(1, steps), range(count))
    def side(m, t, k):
        return [[m.place[t, a] <= low[k][a]] for a in axes] + [[m.place[t, a] >= high[k][a]] for a in axes]

    m.cost = pyo.Objective(expr=sum(m.thrust.values()))
    return m
