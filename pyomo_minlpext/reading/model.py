"""A Pyomo model as a Problem. The model is only read."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, BooleanVar, Constraint, LogicalConstraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.gdp import Disjunct, Disjunction

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal, literal_value
from pyomo_minlpext.problem.time_checks import checking_time_limit
from pyomo_minlpext.reading.expressions import Expressions, Unreadable, constant
from pyomo_minlpext.reading.logic import Logic
from pyomo_minlpext.reading.variables import Columns, absolute, associates, fixed_value

_READ = (Block, Constraint, LogicalConstraint, Objective, SOSConstraint, Suffix, Disjunct, Disjunction)


@dataclass
class Reading:
    """A model and its problem, whose objective is the user's times ``sign``, which is -1 for a maximisation."""

    model: Any
    problem: Problem
    columns: Columns
    sign: float
    disjunctions: int
    expressions: Expressions


def read(model: Any) -> Reading:
    if not isinstance(model, BlockData):
        raise ModelError(f"minlpext solves a ConcreteModel or a Block of pyomo.environ, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract: solve the result of its create_instance().")
    return _Reader(model).read()


class _Reader:
    def __init__(self, model: Any) -> None:
        self._model = model
        self._problem = problem = Problem()
        self._columns = Columns(problem)
        self._expressions = Expressions(problem, self._columns, lambda node: self._logic.value(node))
        self._logic: Logic = Logic(problem, self._columns, self._expressions.read)
        self._objectives: list[Any] = []
        self._disjunctions, self._sign = 0, 1.0
        #: Blocks to read, each with the switch of its rows.
        self._blocks: deque[tuple[Any, int]] = deque([(model, ALWAYS)])
        self._declared: list[tuple[Any, int]] = []
        self._placed: set[int] = set()

    def read(self) -> Reading:
        for _ in checking_time_limit(iter(lambda: bool(self._blocks or self._declared), False)):
            if self._blocks:
                self._block(*self._blocks.popleft())
                continue
            # A disjunct outside every disjunction holds where its indicator does.
            disjunct, indicator = self._declared.pop()
            if id(disjunct) not in self._placed and disjunct.active:
                self._disjunct(disjunct, indicator, nest=True)
        self._tie_fixed_booleans()
        if len(self._objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in self._objectives[:5])
            raise ModelError(f"The model has {len(self._objectives)} active objectives ({names}); keep one active.")
        for objective in self._objectives:
            self._named(objective, self._objective)
        return Reading(self._model, self._problem, self._columns, self._sign, self._disjunctions, self._expressions)

    def _tie_fixed_booleans(self) -> None:
        """A fixed BooleanVar fixes the binary that it is associated with, which Pyomo leaves free."""
        for boolean in self._model.component_data_objects(BooleanVar, True, descend_into=(Block, Disjunct)):
            if boolean.fixed and not (last := associates(boolean)[-1]).fixed and id(last) in self._columns.by_id:
                value = fixed_value(boolean)
                self._problem.rows.append(Row.of(self._columns.form(last), value, value, source=boolean))

    def _objective(self, objective: Any, _: int) -> None:
        self._sign = 1.0 if objective.is_minimizing() else -1.0
        self._problem.objective = self._expressions.read(objective.expr).scaled(self._sign)
        self._problem.objective_source = objective

    def _named(self, component: Any, reader: Callable[[Any, int], object], indicator: int = ALWAYS) -> None:
        try:
            reader(component, indicator)
        except Unreadable as error:
            raise ModelError(f"{component.ctype.__name__} '{component.name}' {error}.") from None

    def _block(self, block: Any, indicator: int) -> None:
        readers = {
            Constraint: self._constraint,
            LogicalConstraint: lambda logical, indicator: self._logic.require(logical.expr, indicator, logical),
            SOSConstraint: self._special_ordered_set,
            Disjunction: self._disjunction,
        }
        for component in block.component_map(active=True).values():
            ctype = component.ctype
            if ctype in readers:
                for data in checking_time_limit(component.values()):
                    if data.active:
                        self._named(data, readers[ctype], indicator)
            elif ctype is Block:
                self._blocks += [(data, indicator) for data in component.values() if data.active]
            elif ctype is Disjunct:
                self._declared += [(data, indicator) for data in component.values()]
            elif ctype is Objective:
                own = [data for data in component.values() if data.active]
                if own and indicator != ALWAYS:
                    raise ModelError(f"Objective '{own[0].name}' is inside a disjunct; move it out.")
                self._objectives += own
            elif ctype.__name__ == "DerivativeVar" or (isinstance(component, ActiveComponent) and ctype not in _READ):
                raise ModelError(
                    f"'{component.name}' is a {ctype.__name__}, which minlpext cannot take. "
                    "Apply the transformation that turns it into constraints first."
                )

    def _constraint(self, constraint: Any, indicator: int) -> None:
        try:
            lower, body, upper = constraint.to_bounded_expression()
        except ValueError as error:
            raise Unreadable(f"cannot be read: {error}") from None
        lo, hi = (
            -math.inf if lower is None else constant(lower),
            math.inf if upper is None else constant(upper),
        )
        if lo != lo or hi != hi:
            raise Unreadable("has a side that is not a number (NaN)")
        form, constants = self._expressions.read_apart(body)
        if lo - hi > tol.MANY_ROUNDINGS * abs(hi) or lo == math.inf or hi == -math.inf:
            form, constants, lo, hi = Form(), [], 1.0, math.inf
        if lo == -math.inf and hi == math.inf:
            return
        if swallowing := self._swallowing_binaries(form, [*constants, -hi if hi < math.inf else -lo]):
            form, constants = self._expressions.read_apart(body, swallowing)
        low, high = _side(min(lo, hi), constants, -(lo < hi)), _side(hi, constants, lo < hi)
        self._problem.rows.append(Row(form.terms, low, high, indicator, constraint, stated_side=min(abs(lo), abs(hi))))

    def _swallowing_binaries(self, form: Form, constants: list[float]) -> set[int]:
        """The binaries y whose M·(1 - y), multiplied out, would round away digits of the row's own constant."""
        total = math.fsum(constants)
        if math.ulp(total) <= tol.MAX_CANCELLATION * min(filter(None, map(abs, constants)), default=1.0):
            return set()
        is_binary = self._problem.is_binary
        found = {j: coef for j, coef in form.terms.items() if j >= 0 and is_binary(j) and coef * total < 0}
        found = {j: coef for j, coef in found.items() if abs(coef) > tol.SWALLOWING_SHARE * abs(total)}
        exact = math.fsum([*constants, *found.values()])
        lost = abs(math.fsum([total, *found.values()]) - exact) > tol.MAX_CANCELLATION * abs(exact)
        return set(found) if lost or any(abs(coef) > 2.0**53 for coef in found.values()) else set()

    def _disjunction(self, disjunction: Any, indicator: int) -> None:
        """Exactly one disjunct, or at least one, where the parent holds, and none where it does not."""
        self._disjunctions += 1
        total = literal_value(indicator).scaled(-1.0)
        for disjunct in disjunction.disjuncts:
            total.add(self._disjunct(disjunct, indicator, nest=not disjunction.xor))
        self._problem.rows.append(Row.of(total, 0.0, 0.0 if disjunction.xor else math.inf, ALWAYS, disjunction))

    def _disjunct(self, disjunct: Any, parent: int, nest: bool) -> Form:
        indicator = self._columns.form(disjunct.binary_indicator_var)
        if nest and parent != ALWAYS:
            self._problem.rows.append(Row.of(literal_value(parent).minus(indicator), 0.0, math.inf, ALWAYS, disjunct))
        if id(disjunct) in self._placed or disjunct.transformation_block is not None:
            return indicator
        self._placed.add(id(disjunct))
        if not indicator.terms and not indicator.const:
            for inner in disjunct.component_data_objects(Disjunct, descend_into=(Block, Disjunct)):
                if not inner.binary_indicator_var.fixed:
                    self._problem.rows.append(
                        Row.of(self._columns.form(inner.binary_indicator_var), 0, 0, source=inner)
                    )
        elif not disjunct.active:
            raise ModelError(f"Disjunct '{disjunct.name}' is deactivated, but its indicator_var is not fixed to False.")
        else:
            self._blocks.append((disjunct, literal(min(indicator.terms), 1) if indicator.terms else ALWAYS))
        return indicator

    def _special_ordered_set(self, sos: Any, indicator: int) -> None:
        """A choice of one window of neighbours; a member is zero unless the window covers it."""
        problem, graph = self._problem, self._problem.graph
        members = [self._columns.form(variable) for variable, _ in sorted(sos.get_items(), key=lambda item: item[1])]
        count = len(members) - sos.level + 1
        if count <= 1:
            return
        # By definition, the window is the one that starts at the first nonzero member, or the last.
        windows, unplaced = [], Form(const=1.0)
        for k in range(count):
            zero = graph.maximum([Form(const=2.0).add(absolute(problem, members[k]), -tol.SOS_STEEPNESS), Form()])
            nonzero = graph.maximum([Form(const=1.0).minus(zero), Form()])
            chosen = graph.product(unplaced, nonzero) if k < count - 1 else unplaced
            windows.append(problem.add_variable(0.0, 1.0, True, chosen))
            unplaced = unplaced.minus(Form({windows[-1]: 1.0}))
        problem.rows.append(Row(dict.fromkeys(windows, 1.0), 1.0, 1.0, ALWAYS, sos))
        for k, member in enumerate(members):
            covering = Form(dict.fromkeys(windows[max(k - sos.level + 1, 0) : k + 1], 1.0))
            if len(covering.terms) == 1 and indicator == ALWAYS:
                free = min(covering.terms)
            else:
                definition = graph.maximum([covering, literal_value(indicator ^ 1) if indicator != ALWAYS else Form()])
                free = problem.add_variable(0.0, 1.0, True, definition)
                problem.rows.append(Row.of(covering.minus(Form({free: 1.0})), 0.0, 0.0, indicator, sos))
            problem.rows.append(Row.of(member, 0.0, 0.0, literal(free, 0), sos))


def _side(stated: float, constants: list[float], outwards: int) -> float:
    """The side once the body's constants have joined it. If that costs the side digits, it is rounded outwards."""
    side = 0.0 - math.fsum([*constants, -stated])
    if not any(constants) or math.isinf(side):
        return side
    excess = math.fsum([*constants, -stated, side])
    is_tighter = outwards * excess < 0 and abs(excess) > tol.LONG_SUM_ROUNDING * min(
        filter(None, map(abs, [*constants, stated]))
    )
    return math.nextafter(side, outwards * math.inf) if is_tighter else side
