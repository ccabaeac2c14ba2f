"""Big-M rows for the disjuncts' constraints that have mutable Params or fixed variables.

Their sides stay symbolic, and each M is computed anew whenever a solver reads it, so they hold for any values.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core import Expression, Suffix, quicksum

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import load_kernels
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Bounds, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.errors import ModelError
from pyomo_minlpext.interface.reading.expressions import Expressions, constant
from pyomo_minlpext.interface.reading.model import Reading
from pyomo_minlpext.interface.reading.structure import ancestors
from pyomo_minlpext.interface.reading.unreadable import Unreadable
from pyomo_minlpext.interface.reading.variables import Columns
from pyomo_minlpext.interface.reports.text import listed
from pyomo_minlpext.interface.transformations.data import Search, is_datum, leaves, variables_in, written_sizes
from pyomo_minlpext.interface.transformations.premises import scaling_factors
from pyomo_minlpext.stored import stored
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows

#: How often the constraints' nodes may be read on average.
_MAX_REREADING = 20
#: A constraint with at most so many nodes is read in any case.
_SHORT = 200


@stored
class ComputedM:
    """The rule of an M: it returns an upper bound on ``sign`` times a constraint's body where the constraint is off.

    ``box`` has variables with bounds that hold there, besides their own.
    """

    def __init__(self, constraint: Any, sign: float, box: list[tuple[Any, float, float]]) -> None:
        self._constraint = constraint
        self._sign = sign
        self._box = box
        self._was_scaled = scaling_factors(constraint) is not None
        lower, body, upper = constraint.to_bounded_expression()
        #: The expressions that the value depends on.
        self.inputs = [body]
        self._stated = stated_m(constraint, sign)
        if self._stated is not None:
            self.inputs += [upper if sign > 0 else lower, self._stated]

    def __call__(self) -> float:
        """Return the bound. Raise ``ModelError`` if there is none that a solver could work with."""
        bound = self.bound()
        if bound is None or abs(bound) > tol.LARGEST_BOUND:
            causes = [leaf for leaf in leaves(self.inputs) if is_datum(leaf) or _lacks_a_bound(leaf)]
            causes = causes or variables_in(self.inputs)
            raise ModelError(
                f"Constraint '{self._constraint.name}' has no usable M for the present {listed(causes)}. "
                "Call revert() on the report of minlpext.reformulate, and apply it again."
            )
        return bound

    def bound(self) -> float | None:
        """Return the bound, which may be infinite. It is None unless the body is algebraic, and defined throughout."""
        self._check_units()
        load_kernels()
        problem = Problem()
        columns = Columns(problem)
        try:
            body = Expressions(problem, columns, _refuse_logic, False).read(self.inputs[0])
        except Unreadable:
            return None
        for variable, lo, hi in self._box:
            j = columns.by_id.get(id(variable))
            if j is not None and max(lo, problem.lb[j]) <= min(hi, problem.ub[j]):
                problem.lb[j] = max(lo, problem.lb[j])
                problem.ub[j] = min(hi, problem.ub[j])
        ranges = Ranges(problem)
        if not ranges.is_defined(list(body.nonlinear_terms())):
            return None
        bound = ranges.of_form(body.scaled(self._sign))[1]
        if bound > tol.LARGEST_BOUND and self._stated is not None:
            return self._sign * constant(self.inputs[1]) + constant(self._stated)
        # The range is empty only if the user's bounds cross, and then any M serves.
        return bound if bound > -INF else 0.0

    def _check_units(self) -> None:
        """Raise ``ModelError`` if the variables have been scaled, since the deactivated constraint was not."""
        factors = None if self._was_scaled else scaling_factors(self._constraint)
        if factors is None:
            return
        for leaf in leaves(self.inputs):
            if factors.get(leaf, 1.0) != 1.0:
                raise ModelError(
                    f"'{leaf.name}' has been scaled since minlpext.reformulate was applied, which the M of constraint "
                    f"'{self._constraint.name}' cannot follow. Pass freeze_data=True to the transformation."
                )


def stated_m(constraint: Any, sign: float) -> Any:
    """The M that a ``BigM`` suffix gives the upper (``sign`` 1) or lower side of a constraint, or None.

    As in ``gdp.bigm``, an entry for the constraint or its container beats one for None, and an inner block's wins.
    """
    suffixes = [block.BigM for block in ancestors(constraint) if isinstance(block.component("BigM"), Suffix)]
    entries = [suffix.get(key) for suffix in suffixes for key in (constraint, constraint.parent_component())]
    for entry in entries + [suffix.get(None) for suffix in suffixes]:
        if not isinstance(entry, tuple | list):
            if entry is not None:
                return entry
        elif len(entry) != 2:
            raise ModelError(f"The BigM suffix gives constraint '{constraint.name}' neither one value nor a pair.")
        elif entry[sign > 0] is not None:
            return sign * entry[sign > 0]
    return None


def _lacks_a_bound(leaf: Any) -> bool:
    return leaf.is_variable_type() and not leaf.is_logical_type() and None in leaf.bounds


def _refuse_logic(_: Any) -> Any:
    raise Unreadable("holds logic")


def _sides_of(constraint: Any) -> list[tuple[float, Any]]:
    """The constraint as inequalities ``sign·body <= side``, each as its sign and side."""
    lower, _, upper = constraint.to_bounded_expression()
    return [(sign, sign * side) for sign, side in ((1.0, upper), (-1.0, lower)) if side is not None]


def has_finite_sides(constraint: Any) -> bool:
    """Whether no side of a constraint has an infinite value. A missing one does not count."""
    return all(abs(constant(side)) < INF for _, side in _sides_of(constraint))


def rows_with_computed_m(rows: list[Row]) -> list[Row]:
    """Return those of some constraints' rows that a computed M suits.

    Each M reads its whole constraint, so long ones are left out where they share much among themselves.
    """
    constraints: list[Any] = [row.source for row in rows]
    sizes, distinct = written_sizes([constraint.expr for constraint in constraints])
    longest = INF if sum(sizes) <= _MAX_REREADING * distinct else _SHORT
    short = (row for row, size in zip(rows, sizes) if size <= longest)
    return [row for row in short if _has_moderate_m(row.source) and has_finite_sides(row.source)]


def _has_moderate_m(constraint: Any) -> bool:
    """Whether a constraint's M is not huge. An infinite one may yet become finite by the bounds that are implied."""
    bounds = [ComputedM(constraint, sign, []).bound() for sign, _ in _sides_of(constraint)]
    return all(bound is not None and not tol.LARGEST_BOUND < abs(bound) < INF for bound in bounds)


class SymbolicRow(NamedTuple):
    """The row ``body <= Σ side·binary + M·(1 - Σ binary)`` for constraints of one disjunction that share their body."""

    body: Any
    #: For each binary's column, its constraint and side.
    sides: dict[int, tuple[Any, Any]]
    #: The rule of M and its present value, or None if every alternative has a side.
    m: tuple[ComputedM, float] | None

    def expression(self, binaries: dict[int, Any], m: Any) -> Any:
        """Return the row, given the variable of each column and the Param for M."""
        side = quicksum(side * binaries[j] for j, (_, side) in self.sides.items())
        if m is not None:
            side += m * (1 - quicksum(binaries[j] for j in self.sides))
        return self.body - side <= 0


def symbolic_rows(
    reading: Reading, disjunction: DisjunctionWithRows, rows: list[Row], implied: Bounds
) -> Iterator[SymbolicRow]:
    """Yield the rows for some constraints of a disjunction. ``implied`` has bounds that hold under every alternative.

    Raises ``ModelError`` if an M is not finite.
    """
    # Two bodies that are equal now may differ later if one has data, or a named Expression.
    changing = Search(lambda node: is_datum(node) or node.is_named_expression_type())
    by_body: dict[tuple[object, float], list[dict[int, tuple[Row, Any]]]] = defaultdict(list)
    for row in rows:
        constraint: Any = row.source
        body = constraint.to_bounded_expression()[1]
        form = None if changing.finds_in(body) else reading.expressions.read(body)
        is_named = getattr(body, "ctype", None) is Expression
        key = id(body if is_named else row) if form is None else (form.const, *sorted(form.terms.items()))
        for sign, side in _sides_of(constraint):
            groups = by_body[key, sign]
            if not groups or row.indicator >> 1 in groups[-1]:
                groups.append({})
            groups[-1][row.indicator >> 1] = row, side
    for (_, sign), groups in by_body.items():
        for group in groups:
            first: Any = next(iter(group.values()))[0]
            sides = {j: (row.source, side) for j, (row, side) in group.items()}
            body = sign * first.source.to_bounded_expression()[1]
            if len(group) >= len(disjunction.alternatives) and group.keys() >= set(disjunction.alternatives):
                yield SymbolicRow(body, sides, None)
                continue
            columns = [j for j in reading.problem.graph.variables(first.terms) if j in reading.columns.components]
            off = disjunction.box_outside(group, {j: implied[j] for j in columns})
            rule = ComputedM(first.source, sign, [(reading.columns.components[j], *off[j]) for j in columns])
            yield SymbolicRow(body, sides, (rule, rule()))
