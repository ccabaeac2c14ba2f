"""Seeded small models that differ from ordinary ones in every way that has hidden a fault.

They have coefficients far from one, tiny coefficients before huge terms, nearly singular quadratics, missing and
huge bounds, huge big-M values, binaries inside convex terms, and BooleanVars tied to indicators.
"""

import math
import random

import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from random_models import convex_term, nonconvex_term


class _Builder:
    """The variables hold an anchor point while the model is built. Most models are feasible there."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        self.kind = rng.choice(["linear", "convex", "convex", "nonconvex", "nonconvex", "nonconvex"])
        self.m = m = pyo.ConcreteModel(f"wide {seed}")
        m.x = pyo.Var(range(rng.randint(1, 3)), bounds=lambda m, i: (-rng.randint(0, 4), rng.randint(2, 5)))
        m.p = pyo.Var(range(2), bounds=lambda m, i: (rng.choice([0.2, 1]), rng.randint(3, 6)))
        m.n = pyo.Var(range(rng.randint(0, 4 if self.kind == "linear" else 1)), domain=pyo.Integers, bounds=(-1, 3))
        m.b = pyo.Var(range(rng.choice([0, 0, 1, 2])), domain=pyo.Binary)
        m.y = pyo.Var(range(rng.choice([0, 0, 2, 3])), domain=pyo.Binary)
        m.z, m.rows = pyo.VarList(), pyo.ConstraintList()
        self.free, self.positive = [*m.x.values(), *m.n.values()], list(m.p.values())
        self.binaries = [*m.b.values(), *m.y.values()]
        for v in self.free + self.positive + self.binaries:
            v.set_value(self.draw(v))
        chosen = rng.randrange(3)
        for i in m.y:
            m.y[i].set_value(int(i == chosen % len(m.y)))

    def draw(self, v):
        return self.rng.randint(int(v.lb), int(v.ub)) if v.is_integer() else round(self.rng.uniform(v.lb, v.ub), 2)

    def number(self, lo, hi):
        return round(self.rng.uniform(lo, hi), 2) or 0.5

    def weight(self):
        return self.number(0.2, 2) * self.rng.choice([1] * 8 + [1e-9, 1e-4, 0.02, 30])

    def affine(self):
        variables = self.free + self.positive
        chosen = self.rng.sample(variables, self.rng.randint(1, 3))
        return sum(self.rng.choice([-1, 1]) * self.weight() * v for v in chosen)

    def odd_term(self):
        rng, (p, q), x, y = self.rng, self.positive, *self.rng.choices(self.free + self.positive, k=2)
        convex = [
            lambda: 1e-14 * pyo.exp(33 * p / p.ub),
            lambda: 5 * (p / p.ub) ** rng.choice([6, 12, 20]),
            lambda: 3 * (p.lb / p) ** rng.choice([5, 12]),
            lambda: (x - y) ** 2 + 1e-12 * p**2,
            lambda: 0.01 * x**2 + 0.06 * x * p + 0.09 * p**2,
            lambda: -pyo.log(p - p.lb + 1e-8),
            lambda: pyo.cosh(0.5 * x),
            lambda: -1e9 * p / (p + 1e9),
            lambda: pyo.sqrt((x - 1) ** 2 + (q - 2) ** 2 + 1e-10),
        ]
        others = [
            lambda: 2 * pyo.atan(rng.choice([1, 1e6, 1e17]) * (x - 0.505)),
            lambda: 2 * pyo.tanh(rng.choice([1, 40]) * x),
            lambda: 7e10 * pyo.exp(-8750 / (300 + 10 * p)),
            lambda: x**2 - 2 * x * p + (1 - 1e-9) * p**2,
            lambda: (p.lb / p) ** 12 - (p.lb / p) ** 6,
            lambda: pyo.asin(p / p.ub) + pyo.tan(q / 5),
            lambda: pyo.asinh(3 * x) * q,
            lambda: (x - y) * (p - q) / 4,
        ]
        if self.kind == "convex":
            return rng.choice(convex)()
        return rng.choice([1, -1]) * rng.choice(convex + others)()

    def term(self):
        rng = self.rng
        if self.kind == "linear":
            return self.affine()
        if rng.random() < 0.25:
            return self.odd_term()
        free = self.free + self.binaries * (rng.random() < 0.3)
        return (convex_term if self.kind == "convex" else nonconvex_term)(rng, free, self.positive)

    def function(self):
        terms = sum(self.weight() * self.term() for _ in range(self.rng.randint(1, 2)))
        return terms + (self.affine() if self.rng.random() < 0.6 else 0)

    def row(self, body, holds):
        """A row that the anchor meets if ``holds``, and else may not."""
        rng, level = self.rng, pyo.value(body)
        if self.kind != "convex" and holds and rng.random() < 0.2:
            return body + self.positive[0] == level + self.positive[0].value
        room = rng.uniform(0.05, 3) if holds else rng.uniform(-2, 1)
        return body + 0 * self.positive[0] <= round(level + room * max(1, 0.1 * abs(level)), 2)

    def ellipse(self, holds, inside=0):
        rng, (x, y) = self.rng, self.rng.sample([*self.m.x.values(), *self.positive], 2)
        a, b = (v.value + self.number(-0.3, 0.3) if holds else self.draw(v) for v in (x, y))
        u, v = x - a - inside + pyo.value(inside), y - b
        return rng.choice([1, 3]) * u**2 + rng.choice([0, 0, 1, -1]) * u * v + v**2, rng.choice([0.6, 1, 2])

    def selection(self):
        m, rng = self.m, self.rng
        m.rows.add(sum(m.y.values()) == 1 if rng.random() < 0.7 else sum(m.y.values()) <= 1)
        for y in m.y.values():
            big_m = rng.choice([300, 300, 1e4, 1e7, 1e12, 1e20])
            if self.kind == "linear" or rng.random() < 0.3:
                left, right = self.row(self.affine(), y.value).args
            else:
                left, right = self.ellipse(y.value, rng.choice([0, 0, 1, -2]) * rng.choice(list(m.y.values())))
            m.rows.add(left <= right + big_m * (1 - y))

    def unbounded_variable(self):
        """A variable that only a row holds, and its term in the objective."""
        m, rng, z = self.m, self.rng, self.m.z.add()
        z.bounds = rng.choice([(None, None), (None, None), (-1e9, 1e9), (-1e20, 1e20), (-1e4, None)])
        way, body = rng.random(), self.function() + self.positive[0]
        z.set_value(pyo.value(body), skip_validation=True)
        if way < 0.3 and self.kind != "linear":
            return self.number(0.2, 2) * (z - self.affine()) ** 2 - z
        m.rows.add(z >= body if way < 0.7 or self.kind == "convex" else z == body)
        return self.number(0.2, 2) * z

    def disjunctions(self):
        m, rng, cost = self.m, self.rng, 0
        sizes = [rng.randint(2, 3) for _ in range(rng.choice([0, 0, 1, 1, 2]))]
        m.d = Disjunct([(k, i) for k, size in enumerate(sizes) for i in range(size)])
        for (_, i), d in m.d.items():
            d.rows = pyo.ConstraintList()
            d.indicator_var.set_value(i == 0)
            for _ in range(rng.randint(1, 2)):
                if self.kind != "linear" and rng.random() < 0.4:
                    left, right = self.ellipse(i == 0)
                    d.rows.add(left <= right)
                else:
                    d.rows.add(self.row(self.function() if rng.random() < 0.5 else self.affine(), i == 0))
            cost += rng.choice([0, 0, 0.5, 1]) * d.binary_indicator_var
        m.choice = Disjunction(range(len(sizes)), rule=lambda m, k: [m.d[k, i] for i in range(sizes[k])])
        if len(sizes) == 2 and rng.random() < 0.5:
            m.logic = pyo.LogicalConstraint(expr=m.d[0, 1].indicator_var.implies(~m.d[1, 1].indicator_var))
        elif sizes and rng.random() < 0.3:
            m.tied = pyo.BooleanVar()
            m.tied.associate_binary_var(m.d[0, 1].indicator_var)
            m.tied.set_value(False)
            m.logic = pyo.LogicalConstraint(expr=~m.tied)
        return cost

    def build(self):
        m, rng = self.m, self.rng
        for _ in range(rng.randint(0, 3 if self.kind == "linear" else 2)):
            m.rows.add(self.row(self.function(), rng.random() < 0.9))
        cost = self.function() if rng.random() < 0.7 else 0
        for b in m.b.values():
            x = rng.choice(list(m.x.values()))
            if rng.random() < 0.5:
                b.set_value(1)
                m.rows.add(x <= rng.choice([x.ub, 1e6]) * b)
                m.rows.add(x >= x.lb * b)
            else:
                left, right = self.row(self.function() + x, True).args
                m.rows.add(left <= right + rng.choice([5, 300, 1e9]) * (1 - b))
        if len(m.y):
            self.selection()
        cost += sum(self.unbounded_variable() for _ in range(rng.choice([0, 0, 1, 2])))
        cost += self.disjunctions() + sum(self.number(-1.5, 1.5) * v for v in self.free + self.positive + self.binaries)
        sign = rng.choice([1, 1, -1])
        m.objective = pyo.Objective(expr=sign * cost, sense=pyo.minimize if sign > 0 else pyo.maximize)
        return m


def wide_model(seed):
    """A model whose variables hold a point that is often feasible. It is never unbounded."""
    return _Builder(seed).build()


def random_points(model, rng, count):
    """Load one random point after another. A variable without bounds stays near its present value."""
    variables = list(model.component_data_objects(pyo.Var))
    centre = [v.value for v in variables]
    chosen = [[d.indicator_var.value for d in choice.disjuncts] for choice in model.choice.values()]
    for _ in range(count):
        share = rng.choice([0.2, 0.5, 1])
        for v, at in zip(variables, centre):
            wide = v.lb is None or v.ub is None or v.ub - v.lb > 100
            lo, hi = (at, at + 10) if wide else v.bounds
            moved = rng.randint(math.ceil(lo), math.floor(hi)) if v.is_integer() else rng.uniform(lo, hi)
            v.set_value(moved if rng.random() < share else at, skip_validation=True)
        for choice, truths in zip(model.choice.values(), chosen):
            for d, truth in zip(choice.disjuncts, rng.sample(truths, len(truths)) if rng.random() < share else truths):
                d.indicator_var.set_value(truth)
        if hasattr(model, "tied"):
            model.tied.set_value(model.d[0, 1].indicator_var.value)
        yield
