"""What a ``Complementarity`` or an ``Arc`` requires, as relations between the user's own expressions."""

from typing import Any, NamedTuple

from pyomo.core.expr import is_fixed
from pyomo.core.expr import relational_expr as relational
from pyomo.network import Arc

from pyomo_minlpext.interface.pyomo_internals import complementary_statements
from pyomo_minlpext.interface.reading.unreadable import Unreadable


class Relation(NamedTuple):
    """The statement ``left <= right``, or ``left == right`` if ``is_equation``."""

    left: Any
    right: Any
    is_equation: bool


def alternatives_of(component: Any) -> list[list[Relation]]:
    """Return lists of relations. The component is satisfied if all those of one list hold."""
    if component.ctype is Arc:
        return [_equations_of(component)]
    return _complementary_cases(*complementary_statements(component))


def _complementary_cases(first: Any, second: Any) -> list[list[Relation]]:
    """The alternatives of ``complements(first, second)``, in the sense of Pyomo's ``mpec`` package."""
    for statement in (first, second):
        if isinstance(statement, relational.EqualityExpression):
            return [[Relation(statement.args[0], statement.args[1], True)]]
    if len(_inequalities(second)) > len(_inequalities(first)):
        first, second = second, first
    inequalities = _inequalities(first)
    others = _inequalities(second)
    if len(inequalities) + len(others) != 2:
        raise Unreadable("does not have exactly two finite bounds")
    a, b = inequalities + others
    if others:
        return [[a._replace(is_equation=True), b], [a, b._replace(is_equation=True)]]
    return [
        [a._replace(is_equation=True), b, Relation(0, second, False)],
        [a, b._replace(is_equation=True), Relation(second, 0, False)],
        [a, b, Relation(second, 0, True)],
    ]


def _inequalities(statement: Any) -> list[Relation]:
    """The one or two inequalities of a statement, the lower one first. A plain expression has none."""
    if isinstance(statement, tuple | bool):
        raise Unreadable(f"has the part {statement!r}, which is neither a relation nor an expression in variables")
    if not isinstance(statement, relational.InequalityExpression | relational.RangedExpression):
        return []
    if len(statement.args) == 3 and not all(side is None or is_fixed(side) for side in statement.args[::2]):
        raise Unreadable("has a range whose bounds are not constant")
    pairs = zip(statement.args, statement.args[1:])
    return [Relation(left, right, False) for left, right in pairs if left is not None and right is not None]


def _equations_of(arc: Any) -> list[Relation]:
    """The equations between the members of an arc's two ports."""
    first, second = arc.ports
    if first.vars.keys() != second.vars.keys():
        raise Unreadable("joins ports with different members; apply 'network.expand_arcs' first")
    equations = []
    for name, member in first.vars.items():
        other = second.vars[name]
        # An extensive quantity is split or summed, which needs new variables, unless the arc is alone at both ends.
        is_alone = arc.directed and len(first.dests(active=True)) == len(second.sources(active=True)) == 1
        is_equal = all(port.is_equality(name) or (port.is_extensive(name) and is_alone) for port in arc.ports)
        if not is_equal or member is None or other is None or _indices(member) != _indices(other):
            raise Unreadable(
                f"has the member '{name}', which is not a plain equation; apply 'network.expand_arcs' first"
            )
        is_scalar = _indices(member) is None
        pairs = [(member, other)] if is_scalar else [(member[index], other[index]) for index in member]
        equations += [Relation(left, right, True) for left, right in pairs]
    return equations


def _indices(member: Any) -> set[Any] | None:
    return set(member) if getattr(member, "is_indexed", bool)() else None
