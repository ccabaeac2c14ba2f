"""Seeded small MINLPs and GDPs, convex or not, and their optima by enumeration with SCIP on each piece."""

import itertools
import math
import random

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction


def _affine(rng, variables, most=3):
    chosen = rng.sample(variables, rng.randint(1, min(most, len(variables))))
    return sum(rng.choice([-2, -1, -0.5, 0.5, 1, 1.5, 2]) * v for v in chosen) + round(rng.uniform(-2, 2), 1)


def convex_term(rng, free, positive):
    """``free`` variables may have any sign; ``positive`` ones are at least 0.2."""
    u, v, w = (_affine(rng, free + positive) for _ in range(3))
    p, q = rng.sample(positive, 2)
    return rng.choice(
        [
            lambda: u**2,
            lambda: u**2 + v**2,
            lambda: p * p + p * q + q * q,
            lambda: pyo.exp(0.3 * u),
            lambda: abs(u),
            lambda: pyo.sqrt(u**2 + v**2 + w**2 + rng.choice([0, 1])),
            lambda: -pyo.log(p),
            lambda: -pyo.sqrt(p * q),
            lambda: 1 / p,
            lambda: p**-0.5 * q**-1.2,
            lambda: -p / (p + 1),
            lambda: p * pyo.log(p),
            lambda: u**2 / p,
            lambda: pyo.log(pyo.exp(0.5 * u) + pyo.exp(0.5 * v)),
            lambda: p**1.5,
            lambda: 0.05 * u**4,
            lambda: 0.1 * (u**2 + v**2) ** 1.5,
        ]
    )()


def nonconvex_term(rng, free, positive):
    u, v = (_affine(rng, free + positive) for _ in range(2))
    x, y, z = (rng.choice(free + positive) for _ in range(3))
    p, q = rng.sample(positive, 2)
    term = rng.choice(
        [
            lambda: convex_term(rng, free, positive),
            lambda: convex_term(rng, free, positive),
            lambda: x * y,
            lambda: 0.3 * u * v,
            lambda: 0.2 * x * y * z,
            lambda: 0.3 * (x * x - 3 * x * y + y * z),
            lambda: 0.02 * u**3,
            lambda: 0.01 * x**5 - 0.2 * x**3,
            lambda: u / p,
            lambda: u / (1 + v**2),
            lambda: p**0.6 * q**0.9,
            lambda: x * pyo.exp(0.3 * y),
            lambda: x * pyo.log(p),
            lambda: p ** (0.2 * x),
            lambda: 2 * pyo.sin(u),
            lambda: x * pyo.cos(y),
            lambda: abs(x * y - 1),
            lambda: 0.3 * x * abs(x),
            lambda: pyo.exp(-(u**2)),
            lambda: pyo.log(1 + u**2),
            lambda: pyo.sqrt(p + q + x * x * p),
        ]
    )()
    return rng.choice([1, -1]) * term


class _Random(random.Random):
    """Carries the kind of term to draw."""

    term = staticmethod(convex_term)


def _function(rng, free, positive):
    terms = (round(rng.uniform(0.2, 2), 1) * rng.term(rng, free, positive) for _ in range(rng.randint(1, 2)))
    return sum(terms) + (_affine(rng, free + positive) if rng.random() < 0.5 else 0)


def _through(rng, body, variables, room):
    """A constraint that some random point of the box satisfies, with a little room."""
    for v in variables:
        v.set_value(rng.randint(int(v.lb), int(v.ub)) if v.is_integer() else rng.uniform(v.lb, v.ub))
    if rng.term is nonconvex_term and rng.random() < 0.2 and abs(pyo.value(body)) > 0.01:
        return body == round(pyo.value(body), 2)
    return body <= round(pyo.value(body) + room, 2)


def _disjunct_row(rng, free, positive):
    kind, variables = rng.random(), free + positive
    if kind < 0.35:
        x, y = rng.sample(variables, 2)
        a, b = rng.uniform(x.lb, x.ub), rng.uniform(y.lb, y.ub)
        return rng.choice([1, 1, 3]) * (x - round(a, 1)) ** 2 + (y - round(b, 1)) ** 2 <= rng.choice([0.6, 1, 2])
    if kind < 0.45:
        x = rng.choice([v for v in variables if not v.is_integer()])
        return x == rng.choice([x.lb, round(rng.uniform(x.lb, x.ub), 1)])
    body = _affine(rng, variables) if kind < 0.7 else _function(rng, free, positive)
    return _through(rng, body, variables, rng.uniform(0.1, 1))


def random_model(seed, convex=True):
    rng = _Random(seed)
    rng.term = convex_term if convex else nonconvex_term
    m = pyo.ConcreteModel(f"random {seed}")
    m.x = pyo.Var(range(rng.randint(1, 3)), bounds=lambda m, i: (-rng.randint(0, 4), rng.randint(2, 5)))
    m.p = pyo.Var(range(2), bounds=lambda m, i: (rng.choice([0.2, 1]), rng.randint(3, 6)))
    m.n = pyo.Var(range(rng.randint(0, 2)), domain=pyo.Integers, bounds=(-1, 2))
    m.b = pyo.Var(range(rng.randint(0, 2)), domain=pyo.Binary)
    free, positive = [*m.x.values(), *m.n.values()], list(m.p.values())
    variables = free + positive
    m.rows = pyo.ConstraintList()
    for _ in range(rng.randint(0, 2)):
        m.rows.add(_through(rng, _function(rng, free, positive), variables, rng.uniform(0.5, 6)))
    cost = _function(rng, free, positive) if rng.random() < 0.7 else 0
    for b in m.b.values():
        x, kind = rng.choice(list(m.x.values())), rng.random()
        if kind < 0.5:  # semicontinuous
            m.rows.add(x <= x.ub * b)
            m.rows.add(x >= x.lb * b)
            cost += rng.choice([0.5, 1]) * x**2 - rng.uniform(0, 3) * x
        elif kind < 0.8:  # a hand-written big-M, not always large enough to switch the row off
            left, right = _through(rng, _function(rng, free, positive), variables, 0.3).args
            m.rows.add(left <= right + rng.choice([5, 300]) * (1 - b))
        else:
            cost += rng.choice([-1, 1]) * b * _affine(rng, variables)
        cost += round(rng.uniform(-2, 2), 1) * b
    sizes = [rng.randint(2, 4) for _ in range(rng.randint(0, 2))]
    m.d = Disjunct([(k, i) for k, size in enumerate(sizes) for i in range(size)])
    for d in m.d.values():
        d.rows = pyo.ConstraintList()
        for _ in range(rng.randint(1, 2)):
            d.rows.add(_disjunct_row(rng, free, positive))
        cost += rng.choice([0, 0, 0.5, 1]) * d.binary_indicator_var
    m.choice = Disjunction(range(len(sizes)), rule=lambda m, k: [m.d[k, i] for i in range(sizes[k])])
    if len(sizes) == 2 and rng.random() < 0.4:
        m.logic = pyo.LogicalConstraint(expr=m.d[0, 0].indicator_var.implies(~m.d[1, 0].indicator_var))
    cost += sum(round(rng.uniform(-1.5, 1.5), 2) * v for v in variables)
    sign = rng.choice([1, 1, -1])
    m.objective = pyo.Objective(expr=sign * cost, sense=pyo.minimize if sign > 0 else pyo.maximize)
    for v in variables:
        v.set_value(None)
    return m


def pieces(model):
    """For each choice of disjuncts that the logic allows: a clone with only those, as an algebraic model."""
    for chosen in itertools.product(*(range(len(c.disjuncts)) for c in model.choice.values())):
        piece = model.clone()
        for (k, i), d in piece.d.items():
            d.indicator_var.fix(chosen[k] == i)
        if hasattr(piece, "logic"):
            if not pyo.value(piece.logic.expr):
                continue
            piece.del_component(piece.logic)
        for d in piece.d.values():
            for row in d.rows.values() if d.indicator_var.value else ():
                piece.rows.add(row.expr)
        piece.choice.deactivate()
        for d in piece.d.values():
            d._deactivate_without_fixing_indicator()
        yield piece


def enumerated_points(model, solve_with_scip):
    """The optimum of each feasible piece: its objective, and its values by name."""
    for piece in pieces(model):
        if (value := solve_with_scip(piece)) is not None:
            variables = piece.component_data_objects(pyo.Var, descend_into=(pyo.Block, Disjunct), active=None)
            yield value, {v.name: v.value for v in variables if v.value is not None}


def enumerated_optimum(model, solve_with_scip):
    """The best objective and its point; (None, None) if the model is infeasible."""
    sign = 1 if model.objective.is_minimizing() else -1
    points = list(enumerated_points(model, solve_with_scip))
    return min(points, key=lambda found: sign * found[0], default=(None, None))


def agrees(found, expected):
    return math.isclose(found, expected, rel_tol=2e-4, abs_tol=2e-4)
