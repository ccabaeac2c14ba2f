"""``minlpext.gauge``: convex constraints through their gauge, so that every gradient cut supports them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, quicksum, sqrt

from pyomo_minlpext.compiled import Floats, load_kernels
from pyomo_minlpext.configuration import pairs
from pyomo_minlpext.cuts.gauge import ConvexSet
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Row
from pyomo_minlpext.reading.model import Reading, read
from pyomo_minlpext.reading.values import given_point
from pyomo_minlpext.reports.text import Printable, counted, section
from pyomo_minlpext.transformations.blocks import add, additions, block_on
from pyomo_minlpext.transformations.targets import enclosing_disjunct, expand_targets, warn_about_data

Point = Mapping[Any, float] | list[tuple[Any, float]] | None


class GaugeFunction:
    """The gauge of one constraint: 0 at the interior point, 1 on the boundary, and above 1 outside.

    A point maps variables, or their names, to values. Those that it leaves out have their current value.
    """

    def __init__(self, shape: ConvexSet, variables: list[Any], interior: Floats) -> None:
        self._shape, self._interior, self.variables = shape, interior, variables

    @property
    def interior_point(self) -> ComponentMap:
        return self._mapped(self._interior)

    def value(self, point: Point = None) -> float:
        x = self._array(point)
        boundary = self._shape.boundary_point(self._interior, x)
        return 0.0 if boundary is None else math.dist(x, self._interior) / math.dist(boundary, self._interior)

    def boundary_point(self, point: Point = None) -> ComponentMap | None:
        """Where the ray from the interior point through the point leaves the set. None if it never does."""
        boundary = self._shape.boundary_point(self._interior, self._array(point))
        return None if boundary is None else self._mapped(boundary)

    def subgradient(self, point: Point = None) -> ComponentMap:
        """With it, Σ g·(x - interior point) <= 1 is a supporting hyperplane."""
        boundary = self._shape.boundary_point(self._interior, self._array(point))
        if boundary is None:
            return self._mapped(np.zeros(len(self.variables)))
        normal = self._shape.normal(self._interior, boundary)
        return self._mapped(normal / (normal @ (boundary - self._interior)))

    def _array(self, point: Point) -> Floats:
        given = {key if isinstance(key, str) else id(key): value for key, value in pairs(point or ())}
        found = [given.get(id(v), given.get(v.name, v.value)) for v in self.variables]
        for variable, value in zip(self.variables, found):
            if value is None or not math.isfinite(value):
                raise OptionError(f"The point has no finite value for variable '{variable.name}'.")
        return np.array(found, dtype=float)

    def _mapped(self, array: Floats) -> ComponentMap:
        return ComponentMap(zip(self.variables, array.tolist()))


@dataclass(repr=False)
class GaugeReport(Printable):
    """Each mapping is from the user's constraints."""

    #: To the constraint that has replaced it.
    rewritten: ComponentMap = field(default_factory=ComponentMap)
    #: To the supporting hyperplanes that it gained.
    supported: ComponentMap = field(default_factory=ComponentMap)
    #: To its ``GaugeFunction``, for both of those kinds.
    gauges: ComponentMap = field(default_factory=ComponentMap)
    #: To the reason. Linear constraints are listed only if they were targets by name.
    skipped: ComponentMap = field(default_factory=ComponentMap)
    notes: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [
            f"Gauge: {counted(len(self.rewritten), 'constraint')} rewritten, "
            f"{len(self.supported)} given supporting hyperplanes, {len(self.skipped)} skipped"
        ]
        lines += section("Rewritten", [f"{old.name} -> {new.name}" for old, new in self.rewritten.items()])
        lines += section("Supported", [f"{c.name}: {counted(len(cuts), 'cut')}" for c, cuts in self.supported.items()])
        lines += section("Skipped", [f"{c.name}: {reason}" for c, reason in self.skipped.items()])
        return "\n".join(lines + section("Notes", self.notes))


class _Skip(Exception):
    pass


def gauge(model: Any, config: Any, name: str) -> GaugeReport:
    targets = {id(target) for target in expand_targets(model, config.targets) if target.ctype is Constraint}
    named = {id(target) for target in config.targets or ()}
    reading, report = read(model), GaugeReport()
    load_kernels()
    point = given_point(reading, config.interior_point or (), "interior_point")
    done = {id(component) for pair in additions(model, name) for component in pair}
    plans = []
    for row in reading.problem.rows:
        constraint: Any = row.source
        if id(constraint) not in targets or (row.is_linear() and id(constraint) not in named):
            continue
        try:
            if id(constraint) in done:
                raise _Skip("it has been through this transformation already")
            shape = _shape_of(reading, row)
            interior = _interior(shape, point[shape.variables], constraint, report)
        except _Skip as skip:
            report.skipped[constraint] = str(skip)
            continue
        variables = [reading.columns.components[j] for j in shape.variables]
        report.gauges[constraint] = GaugeFunction(shape, variables, interior)
        if shape.squares:
            plans.append((constraint, True, [_closed_form(shape, variables, interior) <= 1]))
        else:
            cuts = shape.hyperplanes(interior, config.cuts)
            plans.append((constraint, False, [_dot(slope.tolist(), variables) <= side for slope, side in cuts]))

    bounded = (v for constraint, replaces, _ in plans if not replaces for v in report.gauges[constraint].variables)
    warn_about_data(name, report.gauges, bounded)
    for constraint, replaces, expressions in plans:
        disjunct = enclosing_disjunct(constraint)
        block = block_on(model if disjunct is None else disjunct, name)  # a disjunct's rows hold only within it
        added = [add(block, expression, constraint) for expression in expressions]
        if replaces:
            constraint.deactivate()
            report.rewritten[constraint] = added[0]
        else:
            report.supported[constraint] = added
    return report


def _shape_of(reading: Reading, row: Row) -> ConvexSet:
    if row.is_linear():
        raise _Skip("it is linear")
    if len(sides := row.as_inequalities()) > 1:
        raise _Skip("a nonlinear equation or range does not describe a convex set with an interior")
    variables = reading.problem.graph.variables(row.terms)
    own = reading.columns.components
    if not variables or any(j not in own or own[j].is_logical_type() for j in variables):
        raise _Skip("it is not a function of numeric variables alone")
    shape = ConvexSet(reading.problem, sides[0])
    if not shape.is_proved():
        raise _Skip("it is not proved convex over the bounds of its variables")
    return shape


def _interior(shape: ConvexSet, given: Floats, constraint: Any, report: GaugeReport) -> Floats:
    if not np.isnan(given).any():
        if shape.is_interior(given):
            return given
        if enclosing_disjunct(constraint) is None:  # one point cannot lie in every disjunct
            raise OptionError(f"Option 'interior_point' is not strictly inside constraint '{constraint.name}'.")
    found = shape.interior_point()
    if found is None:
        raise _Skip("no interior point was found")
    if not np.isnan(given).all():
        reason = "lacks some of its variables" if np.isnan(given).any() else "is not inside it"
        report.notes.append(f"{constraint.name}: the given point {reason}, so one was computed")
    return found


def _dot(coefs: list[float], terms: list[Any]) -> Any:
    return quicksum(coef * term for coef, term in zip(coefs, terms) if coef)


def _closed_form(shape: ConvexSet, variables: list[Any], interior: Floats) -> Any:
    slope, squares, depth = shape.closed_form(interior)
    shifted = [variable - at if at else variable for variable, at in zip(variables, interior.tolist())]

    def written(form: Form, scale: float) -> Any:
        return _dot([scale * coef for coef in form.terms.values()], [shifted[k] for k in form.terms])

    linear = written(slope, 0.5 / depth)
    under = [written(base, math.sqrt(weight / depth)) ** 2 for weight, base in squares]
    return linear + sqrt(quicksum([linear**2] * bool(slope.terms) + under))
