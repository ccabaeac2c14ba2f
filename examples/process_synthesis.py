"""Choose the units of a plant that turns a feed into an intermediate, and that into a product.

Each unit is built or not, and has diminishing returns. Logical constraints tie the choices together.
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_minlpext  # noqa: F401  (registers the solver)

#: A unit makes gain·log(1 + inflow / scale), and has a fixed cost and a cost per unit of inflow.
REACTORS = {"batch": (6, 5, 4, 0.3), "tubular": (11, 10, 9, 0.2), "catalytic": (9, 6, 14, 0.4)}
FINISHERS = {"still": (14, 14, 6, 0.5), "membrane": (10, 8, 8, 0.2)}
UNITS = REACTORS | FINISHERS
FEED_PRICE, INTERMEDIATE_PRICE, PRODUCT_PRICE = 1.0, 4.5, 11.0


def build():
    m = pyo.ConcreteModel("process synthesis")
    m.inflow = pyo.Var(list(UNITS), bounds=(0, 25))
    m.outflow = pyo.Var(list(UNITS), bounds=(0, 25))
    m.bought = pyo.Var(bounds=(0, 4))
    m.built, m.absent = Disjunct(list(UNITS)), Disjunct(list(UNITS))
    for unit, (gain, scale, _, _) in UNITS.items():
        m.built[unit].conversion = pyo.Constraint(expr=m.outflow[unit] <= gain * pyo.log(1 + m.inflow[unit] / scale))
        m.built[unit].turndown = pyo.Constraint(expr=m.inflow[unit] >= 2)
        m.absent[unit].idle = pyo.Constraint(expr=m.inflow[unit] + m.outflow[unit] == 0)
    m.build = Disjunction(list(UNITS), rule=lambda m, unit: [m.built[unit], m.absent[unit]])

    has = {unit: m.built[unit].indicator_var for unit in UNITS}
    m.space = pyo.LogicalConstraint(expr=pyo.atmost(2, *(has[unit] for unit in REACTORS)))
    m.fouling = pyo.LogicalConstraint(expr=has["membrane"].implies(~has["batch"]))

    product = sum(m.outflow[unit] for unit in FINISHERS)
    m.balance = pyo.Constraint(
        expr=m.bought + sum(m.outflow[unit] for unit in REACTORS) == sum(m.inflow[unit] for unit in FINISHERS)
    )
    m.market = pyo.Constraint(expr=product <= 14)
    m.profit = pyo.Objective(
        expr=PRODUCT_PRICE * product
        - FEED_PRICE * sum(m.inflow[unit] for unit in REACTORS)
        - INTERMEDIATE_PRICE * m.bought
        - sum(fixed * m.built[u].binary_indicator_var + rate * m.inflow[u] for u, (_, _, fixed, rate) in UNITS.items()),
        sense=pyo.maximize,
    )
    return m


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("minlpext").solve(model, tee=True)
    print()
    for unit in UNITS:
        if model.built[unit].indicator_var.value:
            print(f"build {unit:10} in {model.inflow[unit].value:6.2f}, out {model.outflow[unit].value:6.2f}")
