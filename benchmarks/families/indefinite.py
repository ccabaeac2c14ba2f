"""Nonconvex quadratic programs: on a box, a simplex and with quadratic rows, and cuts and partitions of graphs."""

import itertools
import random

import pyomo.environ as pyo


def _random_quadratic(x, density, rng, largest=50):
    pairs = [(i, j) for i, j in itertools.combinations_with_replacement(x, 2) if rng.random() < density]
    products = sum(rng.randint(-largest, largest) * (0.5 if i == j else 1) * x[i] * x[j] for i, j in pairs)
    return products + sum(rng.randint(-2 * largest, 2 * largest) * x[i] for i in x)


def box_qp(size, density, seed):
    """An indefinite quadratic with whole coefficients on the unit cube."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size), bounds=(0, 1))
    model.objective = pyo.Objective(expr=_random_quadratic(model.x, density, random.Random(seed)))
    return model


def max_cut(size, density, seed):
    """The heaviest cut of a random graph with weights of both signs."""
    rng = random.Random(seed)
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(size), domain=pyo.Binary)
    edges = [edge for edge in itertools.combinations(x, 2) if rng.random() < density]
    cut = sum(rng.randint(-10, 10) * (x[i] + x[j] - 2 * x[i] * x[j]) for i, j in edges)
    model.objective = pyo.Objective(expr=-cut)
    return model


def graph_partition(size, parts, density, seed):
    """Each vertex selects a part, and an edge within a part costs its weight, which may be negative."""
    rng = random.Random(seed)
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(size), range(parts), domain=pyo.Binary)
    model.one_part = pyo.Constraint(range(size), rule=lambda _, i: sum(x[i, k] for k in range(parts)) == 1)
    weights = {edge: rng.choice([-1, 1]) for edge in itertools.combinations(range(size), 2) if rng.random() < density}
    inside = sum(weight * x[i, k] * x[j, k] for (i, j), weight in weights.items() for k in range(parts))
    model.objective = pyo.Objective(expr=inside)
    return model


def densest_subgraph(size, chosen, density, seed):
    """The set of so many vertices that spans the most edges."""
    rng = random.Random(seed)
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(size), domain=pyo.Binary)
    model.cardinality = pyo.Constraint(expr=sum(x.values()) == chosen)
    spanned = sum(x[i] * x[j] for i, j in itertools.combinations(x, 2) if rng.random() < density)
    model.objective = pyo.Objective(expr=-spanned)
    return model


def simplex_qp(size, seed):
    """A dense indefinite quadratic on the standard simplex."""
    rng = random.Random(seed)
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(size), bounds=(0, 1))
    model.simplex = pyo.Constraint(expr=sum(x.values()) == 1)
    pairs = itertools.combinations_with_replacement(x, 2)
    form = sum((rng.uniform(5, 10) if i == j else rng.uniform(-10, 10)) * x[i] * x[j] for i, j in pairs)
    model.objective = pyo.Objective(expr=form)
    return model


def qcqp(size, equations, quadratics, density, seed):
    """Indefinite quadratics in the objective and in rows, and linear equations, all met by a point of the cube."""
    rng = random.Random(seed)
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(size), bounds=(0, 1), initialize=lambda *_: rng.random())
    model.rows = pyo.ConstraintList()
    for _ in range(equations):
        body = sum(rng.uniform(-1, 1) * x[i] for i in x)
        model.rows.add(body == pyo.value(body))
    for _ in range(quadratics):
        body = _random_quadratic(x, density, rng) / 50
        model.rows.add(body <= pyo.value(body) + rng.random())
    model.objective = pyo.Objective(expr=_random_quadratic(x, density, rng) / 50)
    x.set_values(dict.fromkeys(x))
    return model
