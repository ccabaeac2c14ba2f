"""Place rectangular units inside circular safety zones, without overlap, at the least cost of piping."""

import itertools

import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_minlpext  # noqa: F401  (registers the solver)

#: Width and height.
UNITS = {"reactor": (6, 5), "column": (3, 7), "cooler": (4, 3), "tank": (4, 4)}
#: Centre and radius.
ZONES = {"west": ((10, 10), 6.5), "east": ((30, 14), 5.5)}
#: Cost per unit of rectilinear distance.
PIPES = {
    ("reactor", "column"): 30,
    ("reactor", "cooler"): 24,
    ("column", "cooler"): 12,
    ("column", "tank"): 9,
}


def build():
    m = pyo.ConcreteModel("constrained layout")
    m.centre = pyo.Var(list(UNITS), [0, 1], bounds=(0, 40))
    m.length = pyo.Var(list(PIPES), [0, 1], bounds=(0, 40))

    @m.Constraint(list(PIPES), [0, 1], [-1, 1])
    def piping(m, a, b, axis, sign):
        return m.length[a, b, axis] >= sign * (m.centre[a, axis] - m.centre[b, axis])

    def before(a, b, axis):
        return m.centre[a, axis] + (UNITS[a][axis] + UNITS[b][axis]) / 2 <= m.centre[b, axis]

    def within(unit, middle, radius):
        return [
            sum((m.centre[unit, k] + corner[k] * UNITS[unit][k] / 2 - middle[k]) ** 2 for k in (0, 1)) <= radius**2
            for corner in itertools.product((-1, 1), repeat=2)
        ]

    m.no_overlap = Disjunction(
        list(itertools.combinations(UNITS, 2)),
        rule=lambda m, a, b: [[before(*pair, axis)] for pair in ((a, b), (b, a)) for axis in (0, 1)],
    )
    m.zone = Disjunction(list(UNITS), rule=lambda m, unit: [within(unit, *zone) for zone in ZONES.values()])
    m.cost = pyo.Objective(expr=sum(PIPES[a, b] * m.length[a, b, axis] for a, b, axis in m.length))
    return m


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("minlpext").solve(model, tee=True)
    print()
    for unit in UNITS:
        zone = next(name for name, d in zip(ZONES, model.zone[unit].disjuncts) if d.indicator_var.value)
        print(f"{unit:8} at ({model.centre[unit, 0].value:5.2f}, {model.centre[unit, 1].value:5.2f}), {zone} zone")
