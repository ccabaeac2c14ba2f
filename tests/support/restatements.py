"""Other ways to write a model that leave its optimum where it is."""

import pyomo.environ as pyo
from helpers import EVERYWHERE
from pyomo.core.expr import replace_expressions
from pyomo.repn import generate_standard_repn

WAYS = ("units", "shift", "order", "rows", "objective", "expanded", "implied bounds", "big-M", "hull")


def _expanded(body):
    """Pyomo would round a huge M·(1 - y) into another constraint, so that stays as it is."""
    parts = generate_standard_repn(body, quadratic=True)
    return parts.to_expression() if abs(parts.constant) < 1e8 else body


class Restatement:
    """A copy of a model, written in the given ways. A variable of the copy is ``(original + shift) * unit``."""

    def __init__(self, original, ways, rng):
        self.original, self.model, self.factor, self._rng = original, original.clone(), 1.0, rng
        m, self._maps = self.model, {}
        continuous = [v for v in m.component_data_objects(pyo.Var) if v.is_continuous()]
        for v in m.component_data_objects(pyo.Var, descend_into=EVERYWHERE):
            v.set_value(None)
        self._names = [v.name for v in m.component_data_objects(pyo.Var, descend_into=EVERYWHERE)]
        if ("big-M" in ways or "hull" in ways) and len(m.d):
            self._without_disjunctions("hull" in ways)
        if "expanded" in ways:
            self._rewrite(_expanded)
        if "implied bounds" in ways:
            self._imply_bounds(continuous)
        common = rng.choice([None, None, rng.randint(-9, 9)])
        for v in continuous:
            unit = 10.0 ** (rng.randint(-9, 9) if common is None else common) if "units" in ways else 1
            shift = rng.choice([0, 10, -1000, 1e4, 5e6]) if "shift" in ways else 0
            v.bounds = tuple(None if end is None else (end + shift) * unit for end in v.bounds)
            self._maps[v.name] = unit, shift
        moved = {id(v): v / self._maps[v.name][0] - self._maps[v.name][1] for v in continuous}
        self._rewrite(lambda body: replace_expressions(body, moved))
        if "rows" in ways:
            self._scale_rows()
        if "order" in ways:
            self._shuffle_rows()
        if "objective" in ways:
            self.factor = 10.0 ** rng.randint(-9, 9)
            m.objective.expr = self.factor * m.objective.expr

    def load_into_original(self):
        for name in self._names:
            target, value = self.original.find_component(name), self.model.find_component(name).value
            unit, shift = self._maps.get(name, (1, 0))
            if value is not None:
                value = value / unit - shift
                lo, hi = (value if end is None else end for end in target.bounds)
                assert lo - 1e-5 <= value <= hi + 1e-5
                target.set_value(round(value) if target.is_integer() else min(max(value, lo), hi))
        if hasattr(self.original, "tied"):
            self.original.tied.set_value(self.original.d[0, 1].indicator_var.value)

    def point_of_original(self):
        """The point that the original holds, by name and in the copy's units."""
        values = {name: self.original.find_component(name).value for name in self._names}
        return values | {name: (values[name] + shift) * unit for name, (unit, shift) in self._maps.items()}

    def _rows(self):
        return list(self.model.component_data_objects(pyo.Constraint, active=True, descend_into=EVERYWHERE))

    def _rewrite(self, function):
        for row in self._rows():
            lo, body, hi = row.to_bounded_expression()
            if not pyo.is_constant(new := function(body)):
                row.set_value(new == hi if row.equality else (lo, new, hi))
        self.model.objective.expr = function(self.model.objective.expr)

    def _without_disjunctions(self, hull):
        """Pyomo's hull needs rows that are defined at zero, so others get a big M."""
        m = self.model
        if hasattr(m, "tied"):
            m.logic.set_value(~m.d[0, 1].indicator_var)
        bodies = (row.body for d in m.d.values() for row in d.rows.values())
        if hull and all(body.polynomial_degree() is not None for body in bodies):
            pyo.TransformationFactory("gdp.hull").apply_to(m)
        else:
            pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=1e7)

    def _imply_bounds(self, continuous):
        """A bound gives way to a row that implies it. The base of a variable power has to keep its own."""
        m = self.model
        m.implied = pyo.ConstraintList()
        for v in continuous:
            if v.lb is not None and v.lb <= 0 and self._rng.random() < 0.5:
                m.implied.add(v >= v.lb)
                v.setlb(None)
            if v.ub is not None and self._rng.random() < 0.5:
                m.implied.add(v <= v.ub)
                v.setub(None)

    def _scale_rows(self):
        for row in self._rows():
            (lo, body, hi), factor = row.to_bounded_expression(), 10.0 ** self._rng.randint(-9, 6)
            lo, hi = (None if side is None else factor * side for side in (lo, hi))
            row.set_value(factor * body == hi if row.equality else (lo, factor * body, hi))

    def _shuffle_rows(self):
        """Variables are numbered as they are met, so this permutes them too."""
        for rows in self.model.component_objects(pyo.Constraint, active=True, descend_into=EVERYWHERE):
            given = [row.expr for row in rows.values()]
            self._rng.shuffle(given)
            for row, expression in zip(rows.values(), given):
                row.set_value(expression)
