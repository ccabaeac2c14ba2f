"""Put each of several points into its own unit ball, so that they lie as close together as possible.

The model is hand-written big-M. The solver finds the disjunctions behind it from the rows.
"""

import itertools
import random

import pyomo.environ as pyo

import pyomo_minlpext  # noqa: F401  (registers the solver)

SIDE = 10


def build(balls=12, points=4, dimensions=2, seed=1):
    rng = random.Random(seed)
    centres = [[round(rng.uniform(0, SIDE), 2) for _ in range(dimensions)] for _ in range(balls)]
    m = pyo.ConcreteModel("points in balls")
    m.balls, m.points, m.axes = (pyo.RangeSet(0, count - 1) for count in (balls, points, dimensions))
    m.pairs = pyo.Set(initialize=list(itertools.combinations(m.points, 2)))
    m.x = pyo.Var(m.points, m.axes, bounds=(0, SIDE))
    m.inside = pyo.Var(m.points, m.balls, domain=pyo.Binary)
    m.distance = pyo.Var(m.pairs, m.axes, bounds=(0, SIDE))

    @m.Constraint(m.points, m.balls)
    def in_ball(m, p, b):
        big_m = sum(max(c, SIDE - c) ** 2 for c in centres[b])
        return sum((m.x[p, k] - centres[b][k]) ** 2 for k in m.axes) <= 1 + big_m * (1 - m.inside[p, b])

    @m.Constraint(m.pairs, m.axes, [-1, 1])
    def apart(m, p, q, k, sign):
        return m.distance[p, q, k] >= sign * (m.x[p, k] - m.x[q, k])

    m.one_ball = pyo.Constraint(m.points, rule=lambda m, p: sum(m.inside[p, :]) == 1)
    m.one_point = pyo.Constraint(m.balls, rule=lambda m, b: sum(m.inside[:, b]) <= 1)
    m.ordered = pyo.Constraint(range(points - 1), rule=lambda m, p: m.x[p, 0] <= m.x[p + 1, 0])
    m.objective = pyo.Objective(expr=sum(m.distance.values()))
    return m


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("minlpext").solve(model, tee=True)
    print()
    for p, b in model.inside:
        if model.inside[p, b].value:
            print(f"point {p} in ball {b}:", [round(x.value, 3) for x in model.x[p, :]])
