"""Translates a Pyomo model into a ``Problem``, without changing the model.

The constraints of a disjunct become indicator constraints on its binary, and a disjunction becomes a linear row over
those binaries. Logical constraints and special ordered sets are written with the same two kinds of row. No big M is
chosen here.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, BooleanVar, Constraint, LogicalConstraint, Objective, SOSConstraint, Suffix
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity
from pyomo.network import Arc

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Problem, Row, literal, literal_value
from pyomo_minlpext.reading.cases import Cases
from pyomo_minlpext.reading.expressions import Expressions, constant
from pyomo_minlpext.reading.logic import Logic
from pyomo_minlpext.reading.relations import Relation, alternatives_of
from pyomo_minlpext.reading.unreadable import Unreadable
from pyomo_minlpext.reading.variables import Columns, absolute, associates, fixed_value

#: The types of active component that the reader knows. Any other is refused, since it may stand for constraints.
_SUPPORTED = (Block, Constraint, LogicalConstraint, Objective, SOSConstraint, Suffix, Disjunct, Disjunction)


@dataclass
class Reading:
    """A Pyomo model, the problem that was read from it, and the map between the two.

    The problem's objective is the user's times ``sign``, which is -1 for a maximisation. ``columns`` maps variables to
    columns and back, ``disjunctions`` is the number of disjunctions read, and ``expressions`` can read further
    expressions into the same problem.
    """

    model: Any
    problem: Problem
    columns: Columns
    sign: float
    disjunctions: int
    expressions: Expressions


def read(model: Any, with_cases: bool = False) -> Reading:
    """Read the active components of a model or block. Raise ``ModelError`` for what the solver cannot take.

    ``with_cases`` admits what ``cases`` translates, and complementarities and arcs. A transformation has to do without,
    since it could not write their rows back in the user's own components.
    """
    if not isinstance(model, BlockData):
        raise ModelError(f"minlpext solves a ConcreteModel or a Block of pyomo.environ, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract: solve the result of its create_instance().")
    return _Reader(model, with_cases).read()


class _Reader:
    """One walk over a model's blocks and disjuncts, which fills a new ``Problem``."""

    def __init__(self, model: Any, with_cases: bool) -> None:
        self._model = model
        self._problem = problem = Problem()
        self._columns = Columns(problem)
        self._expressions = Expressions(problem, self._columns, lambda node: self._logic.value(node), with_cases)
        self._logic: Logic = Logic(problem, self._columns, self._expressions.read)
        self._objectives: list[Any] = []
        self._disjunctions, self._sign = 0, 1.0
        #: The blocks still to read, each with the indicator of its rows.
        self._blocks: deque[tuple[Any, int]] = deque([(model, ALWAYS)])
        #: The disjuncts found on blocks, each with its block's indicator. They may belong to no disjunction.
        self._declared: list[tuple[Any, int]] = []
        #: The ids of the disjuncts that have been handled, so that none is read twice.
        self._visited: set[int] = set()

    def read(self) -> Reading:
        """Read all blocks and disjuncts, and then the objective."""
        while self._blocks or self._declared:
            if self._blocks:
                self._block(*self._blocks.popleft())
                continue
            # A disjunct outside every disjunction is enforced where its indicator is true.
            disjunct, indicator = self._declared.pop()
            if id(disjunct) not in self._visited and disjunct.active:
                self._disjunct(disjunct, indicator, implies_parent=True)
        self._tie_fixed_booleans()
        if len(self._objectives) > 1:
            names = ", ".join(f"'{objective.name}'" for objective in self._objectives[:5])
            raise ModelError(f"The model has {len(self._objectives)} active objectives ({names}); keep one active.")
        for objective in self._objectives:
            self._read_component(objective, self._objective)
        return Reading(self._model, self._problem, self._columns, self._sign, self._disjunctions, self._expressions)

    def _tie_fixed_booleans(self) -> None:
        """Add a row that fixes the binary associated with each fixed BooleanVar. Pyomo leaves that binary free."""
        for boolean in self._model.component_data_objects(BooleanVar, True, descend_into=(Block, Disjunct)):
            if boolean.fixed and not (binary := associates(boolean)[-1]).fixed and id(binary) in self._columns.by_id:
                value = fixed_value(boolean)
                self._problem.rows.append(Row.of(self._columns.form(binary), value, value, source=boolean))

    def _objective(self, objective: Any, _: int) -> None:
        """Set the problem's objective, negated if the model maximises."""
        self._sign = 1.0 if objective.is_minimizing() else -1.0
        self._problem.objective = self._expressions.read(objective.expr).scaled(self._sign)
        self._problem.objective_source = objective

    def _read_component(self, component: Any, reader: Callable[[Any, int], object], indicator: int = ALWAYS) -> None:
        """Call ``reader`` on a component, and turn ``Unreadable`` into a ``ModelError`` that names the component."""
        self._expressions.source, self._expressions.indicator, self._logic.source = component, indicator, component
        try:
            reader(component, indicator)
        except Unreadable as error:
            raise ModelError(f"{component.ctype.__name__} '{component.name}' {error}.") from None

    def _block(self, block: Any, indicator: int) -> None:
        """Read the block's own components under ``indicator``, and queue its sub-blocks and disjuncts."""
        readers = {
            Constraint: self._constraint,
            LogicalConstraint: lambda logical, indicator: self._logic.require(logical.expr, indicator, logical),
            SOSConstraint: self._special_ordered_set,
            Disjunction: self._disjunction,
        } | dict.fromkeys((Complementarity, Arc) if self._expressions.with_cases else (), self._relations)
        for component in block.component_map(active=True).values():
            ctype = component.ctype
            if ctype in readers:
                for data in component.values():
                    if data.active:
                        self._read_component(data, readers[ctype], indicator)
            elif ctype is Block:
                self._blocks += [(data, indicator) for data in component.values() if data.active]
            elif ctype is Disjunct:
                self._declared += [(data, indicator) for data in component.values()]
            elif ctype is Objective:
                active = [data for data in component.values() if data.active]
                if active and indicator != ALWAYS:
                    raise ModelError(f"Objective '{active[0].name}' is inside a disjunct; move it out.")
                self._objectives += active
            elif ctype.__name__ == "DerivativeVar" or (
                isinstance(component, ActiveComponent) and ctype not in _SUPPORTED
            ):
                raise ModelError(
                    f"'{component.name}' is a {ctype.__name__}, which minlpext cannot take. "
                    "Apply the transformation that turns it into constraints first."
                )

    def _constraint(self, constraint: Any, indicator: int) -> None:
        """Add a constraint's row, with the constants of its body moved to the sides.

        Sides that cross by more than a rounding error give the infeasible row ``0 >= 1``. A constraint without a finite
        side gives no row.
        """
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
        form, constants = self._expressions.read_terms_and_constants(body)
        if lo - hi > tol.MANY_ROUNDINGS * abs(hi) or lo == math.inf or hi == -math.inf:
            form, constants, lo, hi = Form(), [], 1.0, math.inf
        if lo == -math.inf and hi == math.inf:
            return
        if to_complement := self._binaries_to_complement(form, [*constants, -hi if hi < math.inf else -lo]):
            form, constants = self._expressions.read_terms_and_constants(body, to_complement)
        lhs, rhs = _shifted_side(min(lo, hi), constants, -(lo < hi)), _shifted_side(hi, constants, lo < hi)
        self._problem.rows.append(Row(form.terms, lhs, rhs, indicator, constraint, stated_side=min(abs(lo), abs(hi))))

    def _binaries_to_complement(self, form: Form, constants: list[float]) -> set[int]:
        """Return the binaries y whose ``M·(1 - y)``, multiplied out, would round away digits of the row's constant.

        ``constants`` are those of the body and the negated side. If the row is read in terms of the complement ``1 -
        y``, M cancels exactly from their sum.
        """
        total = math.fsum(constants)
        if math.ulp(total) <= tol.MAX_CANCELLATION * min(filter(None, map(abs, constants)), default=1.0):
            return set()
        is_binary = self._problem.is_binary
        big_m_terms = {j: coef for j, coef in form.terms.items() if j >= 0 and is_binary(j) and coef * total < 0}
        big_m_terms = {j: coef for j, coef in big_m_terms.items() if abs(coef) > tol.SWALLOWING_SHARE * abs(total)}
        exact = math.fsum([*constants, *big_m_terms.values()])
        loses_digits = abs(math.fsum([total, *big_m_terms.values()]) - exact) > tol.MAX_CANCELLATION * abs(exact)
        return set(big_m_terms) if loses_digits or any(abs(coef) > 2.0**53 for coef in big_m_terms.values()) else set()

    def _relations(self, component: Any, indicator: int) -> None:
        """Add an arc's equations, or a selection among the alternatives of a complementarity."""

        def row(relation: Relation) -> Row:
            form = self._expressions.read(relation.left - relation.right)
            return Row.of(form, 0.0 if relation.is_equation else -math.inf, 0.0, indicator, component)

        cases = [[row(relation) for relation in relations] for relations in alternatives_of(component)]
        if len(cases) == 1:
            self._problem.rows += cases[0]
        else:
            Cases(self._problem, indicator, component).select(cases)

    def _disjunction(self, disjunction: Any, indicator: int) -> None:
        """Add the row that selects exactly one disjunct, or at least one, where the parent's ``indicator`` holds.

        Where it does not hold, no disjunct is selected. An exclusive disjunction's equation implies that, and any other
        needs a row for each disjunct.
        """
        self._disjunctions += 1
        total = literal_value(indicator).scaled(-1.0)
        for disjunct in disjunction.disjuncts:
            total.add(self._disjunct(disjunct, indicator, implies_parent=not disjunction.xor))
        self._problem.rows.append(Row.of(total, 0.0, 0.0 if disjunction.xor else math.inf, ALWAYS, disjunction))

    def _disjunct(self, disjunct: Any, parent: int, implies_parent: bool) -> Form:
        """Queue a disjunct to be read under its own indicator, and return that binary as a form.

        With ``implies_parent``, a row says that the disjunct is selected only where the literal ``parent`` holds. A
        disjunct that Pyomo has transformed is not read. Nor is one that is fixed to False, whose inner disjuncts are
        fixed to zero.
        """
        indicator = self._columns.form(disjunct.binary_indicator_var)
        if implies_parent and parent != ALWAYS:
            self._problem.rows.append(Row.of(literal_value(parent).minus(indicator), 0.0, math.inf, ALWAYS, disjunct))
        if id(disjunct) in self._visited or disjunct.transformation_block is not None:
            return indicator
        self._visited.add(id(disjunct))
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
        """Add a special ordered set as a selection of one window of ``sos.level`` consecutive members.

        Each window gets a binary. An indicator constraint sets a member to zero unless the selected window covers it,
        so the members need no bounds.
        """
        problem, graph = self._problem, self._problem.graph
        members = [self._columns.form(variable) for variable, _ in sorted(sos.get_items(), key=lambda item: item[1])]
        count = len(members) - sos.level + 1
        if count <= 1:
            return
        # The binaries' definitions, which extend a given point, select the window that starts at the first nonzero
        # member, or else the last window.
        windows, zeros = list[int](), list[Form]()
        for k in range(count - 1):
            zero = graph.maximum([Form(const=2.0).add(absolute(problem, members[k]), -tol.SOS_STEEPNESS), Form()])
            chosen = nonzero = graph.maximum([Form(const=1.0).minus(zero), Form()])
            # A nonzero member is the first if those that can share a window with it and come before it are zero.
            for earlier in zeros[max(k - sos.level + 1, 0) :]:
                chosen = graph.product(chosen, earlier)
            windows.append(problem.add_variable(0.0, 1.0, True, chosen))
            zeros.append(Form(const=1.0).minus(nonzero))
        windows.append(problem.add_variable(0.0, 1.0, True, Form(dict.fromkeys(windows, -1.0), 1.0)))
        problem.rows.append(Row(dict.fromkeys(windows, 1.0), 1.0, 1.0, ALWAYS, sos))
        for k, member in enumerate(members):
            covering = Form(dict.fromkeys(windows[max(k - sos.level + 1, 0) : k + 1], 1.0))
            if len(covering.terms) == 1 and indicator == ALWAYS:
                may_be_nonzero = min(covering.terms)
            else:
                definition = graph.maximum([covering, literal_value(indicator ^ 1) if indicator != ALWAYS else Form()])
                may_be_nonzero = problem.add_variable(0.0, 1.0, True, definition)
                problem.rows.append(Row.of(covering.minus(Form({may_be_nonzero: 1.0})), 0.0, 0.0, indicator, sos))
            problem.rows.append(Row.of(member, 0.0, 0.0, literal(may_be_nonzero, 0), sos))


def _shifted_side(stated: float, constants: list[float], outwards: int) -> float:
    """Return the side ``stated`` minus the constants of the row's body.

    If the subtraction's rounding would tighten the row noticeably, the result moves by one float in the direction
    ``outwards``: 1 for an upper side, -1 for a lower one, and 0 for an equation, which is not moved.
    """
    side = 0.0 - math.fsum([*constants, -stated])
    if not any(constants) or math.isinf(side):
        return side
    excess = math.fsum([*constants, -stated, side])
    is_tighter = outwards * excess < 0 and abs(excess) > tol.LONG_SUM_ROUNDING * min(
        filter(None, map(abs, [*constants, stated]))
    )
    return math.nextafter(side, outwards * math.inf) if is_tighter else side
