"""Blend crudes of different sulphur content, partly through pools, into products with a limit on it.

A pool's quality times its outflow is bilinear, and the model has several local optima.
"""

import pyomo.environ as pyo

import pyomo_minlpext  # noqa: F401  (registers the solver)

#: Cost, sulphur in per cent, and supply.
CRUDES = {"sour": (6, 3.0, 300), "medium": (10, 2.1, 150), "sweet": (15, 0.9, 200), "light": (18, 0.4, 60)}
#: Price, the most sulphur, and demand.
PRODUCTS = {"bunker": (9.5, 2.6, 120), "heating": (13, 1.8, 150), "diesel": (16.5, 1.1, 100)}
#: Capacity, and the cost of opening.
POOLS = {"north": (180, 60), "south": (120, 45)}
FEEDS = [("sour", "north"), ("sweet", "north"), ("sour", "south"), ("medium", "south"), ("light", "south")]


def build():
    m = pyo.ConcreteModel("pooling")
    m.open = pyo.Var(list(POOLS), domain=pyo.Binary)
    m.feed = pyo.Var(FEEDS, domain=pyo.NonNegativeReals)
    m.draw = pyo.Var(list(POOLS), list(PRODUCTS), domain=pyo.NonNegativeReals)
    m.sulphur = pyo.Var(list(POOLS), bounds=(0.4, 3.0))

    m.rules = pyo.ConstraintList()
    for pool, (capacity, _) in POOLS.items():
        feeds = {crude: m.feed[crude, to] for crude, to in FEEDS if to == pool}
        m.rules.add(sum(feeds.values()) == sum(m.draw[pool, :]))
        m.rules.add(sum(feeds.values()) <= capacity * m.open[pool])
        m.rules.add(
            sum(CRUDES[crude][1] * flow for crude, flow in feeds.items()) == m.sulphur[pool] * sum(m.draw[pool, :])
        )
    for crude, (_, _, supply) in CRUDES.items():
        m.rules.add(sum(m.feed[crude, :]) <= supply)
    for product, (_, limit, demand) in PRODUCTS.items():
        m.rules.add(sum(m.draw[:, product]) <= demand)
        m.rules.add(sum((m.sulphur[pool] - limit) * m.draw[pool, product] for pool in POOLS) <= 0)

    m.profit = pyo.Objective(
        expr=sum(PRODUCTS[product][0] * flow for (_, product), flow in m.draw.items())
        - sum(CRUDES[crude][0] * flow for (crude, _), flow in m.feed.items())
        - sum(cost * m.open[pool] for pool, (_, cost) in POOLS.items()),
        sense=pyo.maximize,
    )
    return m


if __name__ == "__main__":
    model = build()
    pyo.SolverFactory("minlpext").solve(model, tee=True)
    print()
    for (pool, product), flow in model.draw.items():
        if flow.value > 1e-6:
            print(f"{flow.value:6.1f} from {pool} ({model.sulphur[pool].value:.2f}% sulphur) to {product}")
