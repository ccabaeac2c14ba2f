"""The disjunctions to reformulate, each with the rows that it switches: in disjuncts, or written with a big M.

A switched row is a body g and a side for each alternative: ``g(x) <= b[k]`` where alternative k is chosen. Exactly one
is, so ``g(x) <= Σ b[k]·y[k]`` says the same once all the sides are finite. Rows with the same body become one.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunction
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.own_rows import OwnRows
from pyomo_minlpext.core.problem.problem import ALWAYS, Bounds, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges

#: With more alternatives, a row gets one M for all those that do not enforce it, or the size would be quadratic.
WIDE = 150


@dataclass
class SwitchedRow:
    """A body without a constant, and its upper side under each alternative. A missing side is infinite."""

    body: Form
    sides: dict[int, float]
    #: The rows of the problem that it stands for.
    origins: list[Row]

    def is_big_m(self) -> bool:
        """Whether it comes only from rows that are algebraic already."""
        return all(row.indicator == ALWAYS for row in self.origins)

    def is_redundant_big_m(self, ranges: Ranges) -> bool:
        """Whether it is a big-M row that the bounds imply under every alternative."""
        return self.is_big_m() and ranges.of_form(self.body)[1] <= min(self.sides.values())

    def enforced_by(self) -> list[int]:
        """The alternatives that enforce it: those with a side, or for a big-M row, those with the least one."""
        least = min(self.sides.values(), default=INF) if self.is_big_m() else INF
        return [k for k, side in self.sides.items() if side <= least]


@dataclass
class DisjunctionWithRows:
    """A disjunction that is being reformulated, with the rows that it switches and each alternative's bounds."""

    #: Its binaries, and how many of them may be 1.
    logic: Disjunction
    rows: list[SwitchedRow] = field(default_factory=list)
    #: For each alternative that is possible, the bounds that follow from it.
    boxes: dict[int, Bounds] = field(default_factory=dict)
    #: The indicator constraints whose data may change. Nothing is deduced from them, and the caller writes them.
    rows_with_data: list[Row] = field(default_factory=list)
    #: The binaries that were proved to be zero, and have been dropped.
    impossible: list[int] = field(default_factory=list)
    #: Whether all that was found for it follows from its own rows and the variables' bounds.
    is_self_contained: bool = False

    def __post_init__(self) -> None:
        self.source = self.logic.source
        self.alternatives = list(self.logic.alternatives())

    def variables(self, problem: Problem) -> list[int]:
        """The variables in the bodies of its rows, those with data included."""
        terms = [row.body.terms for row in self.rows] + [row.terms for row in self.rows_with_data]
        return problem.graph.variables(ref for own in terms for ref in own)

    def binaries(self) -> list[int]:
        """Its binaries, the impossible ones included."""
        return [*self.logic.binaries, *self.impossible]

    def origins(self) -> list[Row]:
        """The rows of the problem that its switched rows stand for, each once."""
        return list({id(origin): origin for row in self.rows for origin in row.origins}.values())

    def is_wide(self) -> bool:
        """Whether it has too many alternatives to compute an M for each pair of a row and an alternative."""
        return len(self.alternatives) > WIDE

    def narrowed_to(self, row: SwitchedRow) -> "DisjunctionWithRows":
        """A copy with only this row, in which NONE stands for all the alternatives that give the row no side."""
        if NONE in row.sides or len(row.sides) == len(self.alternatives):
            return DisjunctionWithRows(self.logic, [row], self.boxes)
        narrow = Disjunction(tuple(row.sides), source=self.source)
        return DisjunctionWithRows(narrow, [row], {k: self.boxes[k] for k in row.sides} | {NONE: {}})

    def box_outside(self, chosen: Collection[int], box: Bounds) -> Bounds:
        """The part of a box that is left under the alternatives other than ``chosen``."""
        others = [] if self.is_wide() else [self.boxes[k] for k in self.alternatives if k not in chosen]
        found = {}
        for j, (lo, hi) in box.items():
            lows, highs = zip(*(own.get(j, (lo, hi)) for own in others or [box]))
            found[j] = max(lo, min(lows)), min(hi, max(highs))
        return found

    def ranges(self, problem: Problem, alternative: int) -> Ranges:
        """The ranges of expressions where the alternative is chosen."""
        return Ranges(problem, self.boxes.get(alternative))

    def drop_impossible(self) -> None:
        """Remove the alternatives that have no box, and the rows that only those have."""
        self.impossible += [k for k in self.alternatives if k not in self.boxes and k != NONE]
        self.alternatives = [k for k in self.alternatives if k in self.boxes]
        binaries = tuple(k for k in self.alternatives if k != NONE)
        self.logic = Disjunction(binaries, NONE not in self.alternatives, self.source)
        for row in self.rows:
            row.sides = {k: side for k, side in row.sides.items() if k in self.boxes}
        self.rows = [row for row in self.rows if row.sides]


def group_by_disjunction(
    problem: Problem, selections: list[Disjunction], is_target: Callable[[Row], bool], rows_with_data: list[Row]
) -> list[DisjunctionWithRows]:
    """Give each targeted row, and each row with data, to the disjunction that switches it.

    A binary that is in no selection is a disjunction by itself.
    """
    # The row of a selection holds under each of its alternatives, and yet must stay.
    selection_sources = {id(selection.source) for selection in selections}
    targets = [
        row
        for row in filter(is_target, problem.rows)
        if row.indicator != ALWAYS or (id(row.source) not in selection_sources and _may_be_big_m(problem, row))
    ]
    left = dict(enumerate(targets + rows_with_data))
    own_rows = OwnRows(problem, list(left.values()))
    found: dict[int, DisjunctionWithRows] = {}
    for logic in [*selections, *(Disjunction((y,)) for y in own_rows.switches)]:
        members = set(logic.binaries)
        by_body: dict[object, SwitchedRow] = {}
        disjunction = None
        for position in sorted(filter(left.__contains__, own_rows.positions(logic.binaries))):
            binaries = list(members.intersection(left[position].terms))
            # A big-M row has a side under every alternative, which would be too many.
            if len(members) > WIDE and left[position].indicator == ALWAYS and len(binaries) == 1:
                continue
            row = left.pop(position)
            if disjunction is None:
                disjunction = found[position] = DisjunctionWithRows(replace(logic, source=logic.source or row.source))
            if position >= len(targets):
                disjunction.rows_with_data.append(row)
                continue
            for form in row.as_inequalities():
                body, sides = _body_and_sides(form, row.indicator, binaries, disjunction.alternatives)
                switched = by_body.setdefault(frozenset(body.terms.items()), SwitchedRow(body, {}, []))
                if not switched.origins:
                    disjunction.rows.append(switched)
                switched.sides |= {k: min(side, switched.sides.get(k, INF)) for k, side in sides.items()}
                switched.origins.append(row)
    return [found[position] for position in sorted(found)]


def _may_be_big_m(problem: Problem, row: Row) -> bool:
    """Whether a row is an inequality whose nonlinear terms are defined everywhere, and have none of its binaries."""
    nonlinear = row.nonlinear()
    is_plain = not any(j in row.terms and problem.is_binary(j) for j in problem.graph.variables(nonlinear))
    return (row.lo == -INF or row.hi == INF) and is_plain and Ranges(problem).is_defined(nonlinear)


def _body_and_sides(
    form: Form, indicator: int, binaries: list[int], alternatives: list[int]
) -> tuple[Form, dict[int, float]]:
    """Split ``form <= 0`` into a body without the binaries, and a side for each alternative that enforces it."""
    if indicator != ALWAYS:
        enforcing = [indicator >> 1] if indicator & 1 else [k for k in alternatives if k != indicator >> 1]
        return Form(form.terms), dict.fromkeys(enforcing, -form.const)
    coefs = {j: form.terms.pop(j) for j in binaries}
    return Form(form.terms), {k: -form.const - coefs.get(k, 0.0) for k in alternatives}
