"""Choose the feed, the reactor and the separator of a plant with a recycle, and size them.

A reacts to the product B. The inert I comes in with the feed, and has to leave by the purge.

    feed --> mixer --> reactor --> separator --> product
               ^                       |
               +------- splitter <-----+
                           +--> purge
"""

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction

import pyomo_minlpext  # noqa: F401  (registers the solver)

SPECIES = ["A", "B", "I"]
#: The share of inert in a feed, and its price in $/mol.
FEEDS = {"crude": (0.10, 0.020), "refined": (0.01, 0.024)}
#: The cost of a reactor of 1 m³, in $/s.
REACTORS = {"stirred": 0.020, "tubular": 0.032}
#: The share of each species that leaves with the product, and the cost for 1 mol/s, in $/s.
SEPARATORS = {"flash": ({"A": 0.06, "B": 0.85, "I": 0.01}, 0.003), "column": ({"A": 0.005, "B": 0.99, "I": 0.0}, 0.007)}
RATE_CONSTANT, MOLAR_VOLUME, DEMAND, PURITY = 2e-3, 1e-4, 10.0, 0.96  # 1/s, m³/mol, mol/s of B, mol/mol


def build():
    m = pyo.ConcreteModel("flowsheet")
    for stream in ("fresh", "inlet", "outlet", "product", "recycle"):
        m.add_component(stream, pyo.Var(SPECIES, bounds=(0, 60), initialize=5))
    m.residence_time = pyo.Var(bounds=(10, 5000), initialize=500)
    m.conversion = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.purge = pyo.Var(bounds=(0.01, 1), initialize=0.1)
    m.cost = pyo.Var(["feed", "reactor", "separator"], bounds=(0, 2))
    fresh, inlet, product = (pyo.quicksum(stream.values()) for stream in (m.fresh, m.inlet, m.product))

    m.feed = Disjunct(list(FEEDS))
    for name, (inert, price) in FEEDS.items():
        m.feed[name].composition = pyo.Constraint(expr=m.fresh["I"] == inert * fresh)
        m.feed[name].price = pyo.Constraint(expr=m.cost["feed"] == price * fresh)
    m.fresh["B"].fix(0)

    m.reactor = Disjunct(list(REACTORS))
    damkoehler, volume = RATE_CONSTANT * m.residence_time, MOLAR_VOLUME * inlet * m.residence_time
    m.reactor["stirred"].kinetics = pyo.Constraint(expr=m.conversion * (1 + damkoehler) == damkoehler)
    m.reactor["tubular"].kinetics = pyo.Constraint(expr=m.conversion == 1 - pyo.exp(-damkoehler))
    for name, price in REACTORS.items():
        m.reactor[name].price = pyo.Constraint(expr=m.cost["reactor"] == price * volume**0.6)

    m.separator = Disjunct(list(SEPARATORS))
    for name, (shares, price) in SEPARATORS.items():
        m.separator[name].split = pyo.ConstraintList()
        for s in SPECIES:
            m.separator[name].split.add(m.product[s] == shares[s] * m.outlet[s])
        m.separator[name].price = pyo.Constraint(expr=m.cost["separator"] == price * inlet**0.6)

    m.choice = Disjunction(range(3), rule=lambda m, k: list((m.feed, m.reactor, m.separator)[k].values()))
    made = {"A": -m.conversion * m.inlet["A"], "B": m.conversion * m.inlet["A"], "I": 0}
    m.mixer = pyo.Constraint(SPECIES, rule=lambda m, s: m.inlet[s] == m.fresh[s] + m.recycle[s])
    m.reaction = pyo.Constraint(SPECIES, rule=lambda m, s: m.outlet[s] == m.inlet[s] + made[s])
    m.splitter = pyo.Constraint(SPECIES, rule=lambda m, s: m.recycle[s] == (1 - m.purge) * (m.outlet[s] - m.product[s]))
    m.demand = pyo.Constraint(expr=m.product["B"] == DEMAND)
    m.purity = pyo.Constraint(expr=m.product["B"] >= PURITY * product)
    m.total_cost = pyo.Objective(expr=pyo.quicksum(m.cost.values()))
    return m


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("minlpext").solve(model, tee=True)
    print()
    for unit in (model.feed, model.reactor, model.separator):
        print(f"{unit.name:10}", *(name for name in unit if unit[name].indicator_var.value))
    print(f"conversion {model.conversion.value:.3f}, purge {model.purge.value:.3f}")
