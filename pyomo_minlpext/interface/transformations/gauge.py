"""``minlpext.gauge``: rewrite convex constraints through their gauge, so that every gradient cut supports them.

The gauge of a convex set about an interior point s is φ(x) = inf {t > 0 : s + (x - s) / t is in the set}. The set is
φ <= 1, and every tangent of φ supports it. A convex quadratic constraint is replaced by φ <= 1 in closed form. Any
other convex constraint stays, and gains supporting hyperplanes. See Gleixner, "Separation, Propagation, Heuristics".
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, quicksum, sqrt

from pyomo_minlpext.core.compiled import Floats, load_kernels
from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import LOG_MEAN, MAX, MUL, NAMES, POW, SUM
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.core.problem.tape import Tape, floats, ints
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.interface.configuration import pairs
from pyomo_minlpext.interface.reading.model import Reading
from pyomo_minlpext.interface.reading.structure import ancestors
from pyomo_minlpext.interface.reading.values import point_from_values
from pyomo_minlpext.interface.reports.text import counted, section
from pyomo_minlpext.interface.transformations.blocks import add, additions
from pyomo_minlpext.interface.transformations.following import read_frozen
from pyomo_minlpext.interface.transformations.journal import Journal, Revertible
from pyomo_minlpext.interface.transformations.premises import PremiseCollector
from pyomo_minlpext.interface.transformations.targets import Homes, enclosing_disjunct, expand_targets
from pyomo_minlpext.old_pickles import gauge_fields
from pyomo_minlpext.relaxation.cuts.gauge import Boundary, ConvexSet
from pyomo_minlpext.stored import stored

_PURPOSE = "This is for solvers that cut by gradients, such as MindtPy's ECP. It slows down SCIP and its like."

#: The name under which each operator is pickled.
_OPERATOR_NAMES = NAMES | {SUM: "sum", MUL: "product", MAX: "max", POW: "pow", LOG_MEAN: "log mean"}
_OPERATOR_CODES = {name: code for code, name in _OPERATOR_NAMES.items()}

Point = Mapping[Any, float] | list[tuple[Any, float]] | None


@stored
class GaugeFunction:
    """The gauge of one constraint: 0 at the interior point, 1 on the boundary, and above 1 outside.

    A point maps variables, or their names, to values. Those that it leaves out have their current value.
    """

    def __init__(self, boundary: Boundary, variables: list[Any], interior: Floats) -> None:
        self._boundary = boundary
        self._interior = interior
        self.variables = variables

    def __getstate__(self) -> dict[str, Any]:
        """Store the tape as lists, and its operators by their names."""
        tape = {name: np.asarray(part).tolist() for name, part in self._boundary.tape._asdict().items()}
        tape["op"] = [_OPERATOR_NAMES[code] for code in tape["op"]]
        return {"variables": self.variables, "interior": self._interior.tolist(), "tape": tape}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "tape" not in fields:
            fields = gauge_fields(fields)
        lists = fields["tape"]
        arrays = {name: ints(lists[name]) for name in ("var_ptr", "var", "node_ptr", "arg_ptr", "arg")}
        arrays["op"] = ints(_OPERATOR_CODES[name] for name in lists["op"])
        tape = Tape(**arrays, param=floats(lists["param"]), coef=floats(lists["coef"]), width=lists["width"])
        self._boundary = Boundary(tape)
        self._interior = floats(fields["interior"])
        self.variables = fields["variables"]

    @property
    def interior_point(self) -> ComponentMap:
        """The point at which the gauge is 0, as a map from variables to values."""
        return self._mapped(self._interior)

    def value(self, point: Point = None) -> float:
        """The gauge at the point. It is 0 if the ray from the interior point through it never leaves the set."""
        x = self._array(point)
        boundary = self._boundary.point(self._interior, x)
        return 0.0 if boundary is None else math.dist(x, self._interior) / math.dist(boundary, self._interior)

    def boundary_point(self, point: Point = None) -> ComponentMap | None:
        """Where the ray from the interior point through the point leaves the set. None if it never does."""
        boundary = self._boundary.point(self._interior, self._array(point))
        return None if boundary is None else self._mapped(boundary)

    def subgradient(self, point: Point = None) -> ComponentMap:
        """A subgradient g of the gauge at the point, as a map from variables to values.

        Σ g·(x - interior point) <= 1 is then a supporting hyperplane. g is zero where there is no boundary point.
        """
        boundary = self._boundary.point(self._interior, self._array(point))
        if boundary is None:
            return self._mapped(np.zeros(len(self.variables)))
        normal = self._boundary.normal(self._interior, boundary)
        return self._mapped(normal / (normal @ (boundary - self._interior)))

    def _array(self, point: Point) -> Floats:
        """The point's values in the order of ``variables``."""
        given = {key if isinstance(key, str) else id(key): value for key, value in pairs(point or ())}
        found = [given.get(id(v), given.get(v.name, v.value)) for v in self.variables]
        for variable, value in zip(self.variables, found):
            if value is None or not math.isfinite(value):
                raise OptionError(f"The point has no finite value for variable '{variable.name}'.")
        return np.array(found, dtype=float)

    def _mapped(self, array: Floats) -> ComponentMap:
        return ComponentMap(zip(self.variables, array.tolist()))


@stored
@dataclass(repr=False)
class GaugeReport(Revertible):
    """The report of ``minlpext.gauge``. The keys of each map are the user's constraints."""

    #: From each quadratic constraint to the constraint that has replaced it.
    rewritten: ComponentMap = field(default_factory=ComponentMap)
    #: From each other convex constraint to the supporting hyperplanes that it gained.
    supported: ComponentMap = field(default_factory=ComponentMap)
    #: From each constraint of those two kinds to its ``GaugeFunction``.
    gauges: ComponentMap = field(default_factory=ComponentMap)
    #: From each constraint that was left alone to the reason. A linear one is listed only if it was itself a target.
    skipped: ComponentMap = field(default_factory=ComponentMap)
    notes: list[str] = field(default_factory=list)
    #: Whom the transformation is for.
    purpose: str = ""

    def __str__(self) -> str:
        lines = [
            f"Gauge: {counted(len(self.rewritten), 'constraint')} rewritten, "
            f"{len(self.supported)} given supporting hyperplanes, {len(self.skipped)} skipped"
        ]
        if self.purpose:
            lines.append(self.purpose)
        lines += section("Rewritten", [f"{old.name} -> {new.name}" for old, new in self.rewritten.items()])
        lines += section("Supported", [f"{c.name}: {counted(len(cuts), 'cut')}" for c, cuts in self.supported.items()])
        lines += section("Skipped", [f"{c.name}: {reason}" for c, reason in self.skipped.items()])
        return "\n".join(lines + section("Notes", self.notes))


class _Skip(Exception):
    """Raised to leave a constraint alone. The message is the reason for the report."""


@paused_garbage_collection()
def gauge(model: Any, config: Any, journal: Journal) -> GaugeReport:
    """Apply ``minlpext.gauge``. The model is changed only after every target has been examined."""
    targets = {id(target) for target in expand_targets(model, config.targets) if target.ctype is Constraint}
    named = {id(target) for target in config.targets or ()}
    reading = read_frozen(model).reading
    report = GaugeReport(purpose=_PURPOSE)
    load_kernels()
    point = point_from_values(reading, config.interior_point or (), "interior_point")
    done = {id(component) for pair in additions(model, journal.name) for component in pair}
    changes = []
    for row in reading.problem.rows:
        constraint: Any = row.source
        if id(constraint) not in targets or (row.is_linear() and id(constraint) not in named):
            continue
        try:
            if id(constraint) in done:
                raise _Skip("it has been through this transformation already")
            convex_set = _convex_set_of(reading, row)
            interior = _interior_point(convex_set, point[convex_set.variables], constraint, report)
        except _Skip as skip:
            report.skipped[constraint] = str(skip)
            continue
        variables = [reading.columns.components[j] for j in convex_set.variables]
        report.gauges[constraint] = GaugeFunction(convex_set.boundary, variables, interior)
        if convex_set.squares:
            changes.append((constraint, True, [_closed_form(convex_set, variables, interior) <= 1]))
        else:
            cuts = convex_set.hyperplanes(interior, config.cuts)
            changes.append((constraint, False, [_dot(slope.tolist(), variables) <= rhs for slope, rhs in cuts]))
    _write(model, changes, report, journal)
    return report


def _write(model: Any, changes: list[tuple[Any, bool, list[Any]]], report: GaugeReport, journal: Journal) -> None:
    """Make the changes. Each is a constraint, whether it is replaced, and the expressions of its new rows."""
    homes = Homes(model)
    collectors = ComponentMap()
    # A collector walks a shared expression once, so the rows that rest on its variables' bounds come first.
    for constraint, replaces, _ in sorted(changes, key=lambda change: change[1]):
        if (home := homes.of(constraint)) not in collectors:
            collectors[home] = PremiseCollector(journal, home)
        collectors[home].add_data([constraint.expr], with_bounds=not replaces)
    for constraint, replaces, expressions in changes:
        # The rows hold where their source does: within its disjunct, and while its block is active.
        is_inside = any(block is model for block in ancestors(constraint))
        block = journal.block_on(constraint.parent_block() if is_inside else model)
        added = [add(block, expression, constraint) for expression in expressions]
        if replaces:
            journal.set_aside(constraint)
            report.rewritten[constraint] = added[0]
        else:
            report.supported[constraint] = added
    for collector in collectors.values():
        collector.install()


def _convex_set_of(reading: Reading, row: Row) -> ConvexSet:
    """The convex set that the row describes. Raises ``_Skip`` if the transformation does not apply to the row."""
    if row.is_linear():
        raise _Skip("it is linear")
    inequalities = row.as_inequalities()
    if len(inequalities) > 1:
        raise _Skip("a nonlinear equation or range does not describe a convex set with an interior")
    variables = reading.problem.graph.variables(row.terms)
    components = reading.columns.components
    if not variables or any(j not in components or components[j].is_logical_type() for j in variables):
        raise _Skip("it is not a function of numeric variables alone")
    convex_set = ConvexSet(reading.problem, inequalities[0])
    if not convex_set.is_proved():
        raise _Skip("it is not proved convex over the bounds of its variables")
    return convex_set


def _interior_point(convex_set: ConvexSet, given: Floats, constraint: Any, report: GaugeReport) -> Floats:
    """The given point if it is complete and strictly inside the set, and else a computed one.

    ``given`` has NaN for a missing value. A complete point that is not inside is an error, except in a disjunct.
    """
    if not np.isnan(given).any():
        if convex_set.is_interior(given):
            return given
        if enclosing_disjunct(constraint) is None:  # one point cannot lie in every disjunct
            raise OptionError(f"Option 'interior_point' is not strictly inside constraint '{constraint.name}'.")
    found = convex_set.interior_point()
    if found is None:
        raise _Skip("no interior point was found")
    if not np.isnan(given).all():
        reason = "lacks some of its variables" if np.isnan(given).any() else "is not inside it"
        report.notes.append(f"{constraint.name}: the given point {reason}, so one was computed")
    return found


def _dot(coefs: list[float], terms: list[Any]) -> Any:
    return quicksum(coef * term for coef, term in zip(coefs, terms) if coef)


def _closed_form(convex_set: ConvexSet, variables: list[Any], interior: Floats) -> Any:
    """The gauge of a convex quadratic constraint q(x) <= 0 about the interior point s, as a Pyomo expression.

    With d = x - s and q(x) = -depth + slope·d + dᵀQd, it is l + sqrt(l² + dᵀQd / depth), where l = slope·d / (2·depth).
    """
    slope, squares, depth = convex_set.closed_form(interior)
    shifted = [variable - at if at else variable for variable, at in zip(variables, interior.tolist())]

    def written(form: Form, scale: float) -> Any:
        return _dot([scale * coef for coef in form.terms.values()], [shifted[k] for k in form.terms])

    linear = written(slope, 0.5 / depth)
    square_terms = [written(base, math.sqrt(weight / depth)) ** 2 for weight, base in squares]
    return linear + sqrt(quicksum([linear**2, *square_terms] if slope.terms else square_terms))
