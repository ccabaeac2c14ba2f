"""Networks with fixed charges, sizes and switches."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo


def neighbouring_pairs(places, degree):
    """The edges from each place to its nearest ones, and to the nearest earlier one, which connects the graph."""
    edges = set()
    for i, place in enumerate(places):
        others = sorted(set(range(len(places))) - {i}, key=lambda j: math.dist(place, places[j]))
        earlier = [j for j in others if j < i]
        edges.update((min(i, j), max(i, j)) for j in others[:degree] + earlier[:1])
    return sorted(edges)


def both_ways(edges):
    return edges + [(j, i) for i, j in edges]


def net_inflow(flow, node):
    return sum(flow[:, node]) - sum(flow[node, :])


def sized_arcs(nodes, seed):
    """A few wells feed many towns. Each arc gets no pipe, or one of three sizes with economies of scale."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (nodes, 2)).tolist()
    demand = rng.integers(4, 20, nodes).tolist()
    wells = range(1 + nodes // 8)
    arcs = both_ways(neighbouring_pairs(places, 3))
    total = sum(demand[len(wells) :])
    sizes = [round(share * total / len(wells)) for share in (0.2, 0.5, 1.1)]

    m = pyo.ConcreteModel()
    m.flow = pyo.Var(arcs, bounds=(0, sizes[-1]))
    m.outlay = pyo.Var(arcs, bounds=(0, 10_000))
    m.drawn = pyo.Var(wells, bounds=(0, 1.3 * total / len(wells)))

    @m.Disjunction(arcs)
    def pipe(m, i, j):
        price = math.dist(places[i], places[j]) * rng.uniform(0.8, 1.2)
        built = [[m.flow[i, j] <= size, m.outlay[i, j] == price * size**0.6] for size in sizes]
        return [[m.flow[i, j] == 0, m.outlay[i, j] == 0], *built]

    @m.Constraint(range(nodes))
    def balance(m, node):
        return net_inflow(m.flow, node) == (-m.drawn[node] if node in wells else demand[node])

    pumping = sum(0.03 * math.dist(places[i], places[j]) * m.flow[i, j] for i, j in arcs)
    m.cost = pyo.Objective(expr=sum(m.outlay.values()) + pumping)
    return m


def shared_links(nodes, commodities, seed):
    """Multicommodity network design: a link is closed, or carries all commodities up to its capacity for a rent."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (nodes, 2)).tolist()
    arcs = both_ways(neighbouring_pairs(places, 4))
    trips = [rng.choice(nodes, 2, replace=False).tolist() for _ in range(commodities)]
    amount = rng.integers(5, 25, commodities).tolist()
    length = {(i, j): math.dist(places[i], places[j]) for i, j in arcs}

    m = pyo.ConcreteModel()
    m.rent = pyo.Var(arcs, bounds=(0, 10_000))

    @m.Block(range(commodities))
    def commodity(b, k):
        origin, destination = trips[k]
        need = {origin: -amount[k], destination: amount[k]}
        b.flow = pyo.Var(arcs, bounds=(0, amount[k]))
        b.balance = pyo.Constraint(range(nodes), rule=lambda b, node: net_inflow(b.flow, node) == need.get(node, 0))

    @m.Disjunction(arcs)
    def link(m, i, j):
        flows = [b.flow[i, j] for b in m.commodity.values()]
        rented = [sum(flows) <= rng.uniform(35, 70), m.rent[i, j] == rng.uniform(20, 40) * length[i, j]]
        return [rented, [flow == 0 for flow in flows] + [m.rent[i, j] == 0]]

    routing = sum(length[arc] * b.flow[arc] for b in m.commodity.values() for arc in arcs)
    m.cost = pyo.Objective(expr=sum(m.rent.values()) + routing)
    return m


def supply_chain(plants, warehouses, customers, seed):
    """Plants that are open or shut supply customers through warehouses, which come in three sizes."""
    rng = np.random.default_rng(seed)
    plant_at, store_at, customer_at = (rng.uniform(0, 10, (n, 2)).tolist() for n in (plants, warehouses, customers))
    demand = rng.integers(5, 35, customers).tolist()
    total = sum(demand)

    m = pyo.ConcreteModel()
    m.trunk = pyo.Var(range(plants), range(warehouses), bounds=(0, total))
    m.delivery = pyo.Var(range(warehouses), range(customers), bounds=lambda m, w, c: (0, demand[c]))
    m.overhead = pyo.Var(range(plants), bounds=(0, 5000))
    m.lease = pyo.Var(range(warehouses), bounds=(0, 5000))

    @m.Disjunction(range(plants))
    def plant(m, p):
        output = sum(m.trunk[p, :])
        running = [output <= rng.uniform(1.8, 2.6) * total / plants, m.overhead[p] == rng.uniform(600, 1000)]
        return [running, [output == 0, m.overhead[p] == 0]]

    @m.Disjunction(range(warehouses))
    def warehouse(m, w):
        handled = sum(m.delivery[w, :])
        rate = rng.uniform(10, 14)
        sizes = [round(share * rng.uniform(0.9, 1.1) * total / warehouses) for share in (1.2, 2.2, 3.6)]
        return [[handled == 0, m.lease[w] == 0]] + [[handled <= s, m.lease[w] == rate * s**0.75] for s in sizes]

    m.stock = pyo.Constraint(range(warehouses), rule=lambda m, w: sum(m.trunk[:, w]) == sum(m.delivery[w, :]))
    m.served = pyo.Constraint(range(customers), rule=lambda m, c: sum(m.delivery[:, c]) == demand[c])
    trunking = sum(0.4 * math.dist(plant_at[p], store_at[w]) * m.trunk[p, w] for p, w in m.trunk)
    delivering = sum(math.dist(store_at[w], customer_at[c]) * m.delivery[w, c] for w, c in m.delivery)
    m.cost = pyo.Objective(expr=sum(m.overhead.values()) + sum(m.lease.values()) + trunking + delivering)
    return m


def freight_rates(sources, sinks, seed):
    """A transportation problem whose cost on each lane is concave and piecewise linear, with a jump at zero."""
    rng = np.random.default_rng(seed)
    demand = rng.integers(15, 60, sinks).tolist()
    shares = rng.uniform(0.7, 1.3, sources)
    supply = np.ceil(1.05 * sum(demand) * shares / shares.sum()).tolist()
    lanes = list(itertools.product(range(sources), range(sinks)))

    m = pyo.ConcreteModel()
    m.tonnes = pyo.Var(lanes, bounds=(0, 60))
    m.charge = pyo.Var(lanes, bounds=(0, 1000))

    @m.Disjunction(lanes)
    def bracket(m, i, j):
        brackets = [[m.tonnes[i, j] == 0, m.charge[i, j] == 0]]
        paid = rng.uniform(30, 70)
        rate = rng.uniform(3, 8)
        for low, high in itertools.pairwise((0, 12, 30, 60)):
            within = pyo.inequality(low, m.tonnes[i, j], high)
            brackets.append([within, m.charge[i, j] == paid + rate * (m.tonnes[i, j] - low)])
            paid += rate * (high - low)
            rate *= rng.uniform(0.5, 0.8)
        return brackets

    m.sent = pyo.Constraint(range(sources), rule=lambda m, i: sum(m.tonnes[i, :]) <= supply[i])
    m.received = pyo.Constraint(range(sinks), rule=lambda m, j: sum(m.tonnes[:, j]) == demand[j])
    m.cost = pyo.Objective(expr=sum(m.charge.values()))
    return m


def line_switching(buses, seed):
    """DC optimal power flow in which a few lines may be switched off, to relieve congestion."""
    rng = np.random.default_rng(seed)
    lines = neighbouring_pairs(rng.uniform(0, 100, (buses, 2)).tolist(), 3)
    load = rng.uniform(10, 50, buses).tolist()
    price = {bus: rng.uniform(10, 60) for bus in range(0, buses, 3)}
    limit = {line: rng.uniform(15, 70) for line in lines}

    m = pyo.ConcreteModel()
    m.angle = pyo.Var(range(buses), bounds=(-0.6, 0.6))
    m.flow = pyo.Var(lines, bounds=lambda m, i, j: (-limit[i, j], limit[i, j]))
    m.output = pyo.Var(list(price), bounds=(0, 220))
    m.shed = pyo.Var(range(buses), bounds=lambda m, bus: (0, load[bus]))
    m.angle[0].fix(0)

    @m.Disjunction(lines)
    def breaker(m, i, j):
        return [[m.flow[i, j] == 0], [m.flow[i, j] == rng.uniform(200, 900) * (m.angle[i] - m.angle[j])]]

    @m.Constraint(range(buses))
    def balance(m, bus):
        return net_inflow(m.flow, bus) + (m.output[bus] if bus in price else 0) + m.shed[bus] == load[bus]

    m.few = pyo.Constraint(expr=sum(d.disjuncts[0].binary_indicator_var for d in m.breaker.values()) <= 5)
    m.cost = pyo.Objective(expr=sum(price[bus] * m.output[bus] for bus in price) + 200 * sum(m.shed.values()))
    return m
