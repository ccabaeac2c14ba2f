"""Heat a cold stream in a train of optional exchangers, each fed by a hot stream, and finish with steam.

An exchanger's area is its duty over a mean temperature difference, and its cost is concave in that area.
Those equations hold only if the exchanger is built, so the disjuncts are nonconvex.
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_minlpext  # noqa: F401  (registers the solver)

#: Inlet temperature (K), heat capacity flow (kW/K) and transfer coefficient (kW/m²K), in the order of the train.
HOT = {"condensate": (370, 12, 1.1), "bottoms": (430, 8, 0.5), "effluent": (480, 6, 0.8)}
COLD_IN, COLD_OUT, COLD_FLOW = 300, 460, 10
LEAST_APPROACH = 10
#: Yearly costs: of a kW of steam, of an exchanger, and of its area to the power 0.6.
STEAM, SHELL, AREA = 45, 6000, 900


def build():
    m = pyo.ConcreteModel("heat exchangers")
    m.duty = pyo.Var(list(HOT), bounds=(0, COLD_FLOW * (COLD_OUT - COLD_IN)))
    m.area = pyo.Var(list(HOT), bounds=(0, 200))
    m.approach = pyo.Var(list(HOT), ["in", "out"], bounds=(LEAST_APPROACH, 180))
    m.cost = pyo.Var(list(HOT), bounds=(0, 40_000))
    m.built, m.absent = Disjunct(list(HOT)), Disjunct(list(HOT))

    cold = COLD_IN
    for name, (hot, flow, coefficient) in HOT.items():
        duty, first, second = m.duty[name], m.approach[name, "in"], m.approach[name, "out"]
        warmed = cold + duty / COLD_FLOW
        mean = (first * second * (first + second) / 2) ** (1 / 3)  # Chen's form of the logarithmic mean
        built, absent = m.built[name], m.absent[name]
        built.hot_end = pyo.Constraint(expr=first == hot - warmed)
        built.cold_end = pyo.Constraint(expr=second == hot - duty / flow - cold)
        built.transfer = pyo.Constraint(expr=duty <= coefficient * m.area[name] * mean)
        built.price = pyo.Constraint(expr=m.cost[name] >= SHELL + AREA * m.area[name] ** 0.6)
        absent.bypass = pyo.Constraint(expr=duty + m.area[name] == 0)
        cold = warmed
    m.build = Disjunction(list(HOT), rule=lambda m, name: [m.built[name], m.absent[name]])

    m.steam = pyo.Expression(expr=COLD_FLOW * (COLD_OUT - cold))
    m.not_too_hot = pyo.Constraint(expr=m.steam >= 0)
    m.total = pyo.Objective(expr=STEAM * m.steam + sum(m.cost.values()))
    return m


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("minlpext").solve(model, tee=True)
    print()
    for name in HOT:
        if model.built[name].indicator_var.value:
            print(f"{name:11}{model.duty[name].value:7.1f} kW on {model.area[name].value:5.1f} m²")
    print(f"{'steam':11}{pyo.value(model.steam):7.1f} kW")
