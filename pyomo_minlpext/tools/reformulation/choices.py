"""The disjunctions to reformulate, each with the rows that it switches: in disjuncts, or written with a big M.

A switched row is a body g and a side for each alternative: ``g(x) <= b[k]`` where alternative k is chosen. Exactly one
is, so ``g(x) <= Σ b[k]·y[k]`` says the same once all the sides are finite. Rows with the same body become one.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunction
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import ATANH, INF, LOG, LOG_MEAN, PARTIAL, POW, TAN
from pyomo_minlpext.core.problem.problem import ALWAYS, Bounds, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.selections import selections_by_binary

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

    def tightest(self) -> list[int]:
        """The alternatives that enforce it: those with a side, or for a big-M row, those with the least one."""
        least = min(self.sides.values(), default=INF) if self.is_big_m() else INF
        return [k for k, side in self.sides.items() if side <= least]


@dataclass
class Choice:
    """A disjunction that is being reformulated, with the rows that it switches and what is known of them."""

    disjunction: Disjunction
    rows: list[SwitchedRow] = field(default_factory=list)
    #: For each alternative, the bounds that follow from it.
    boxes: dict[int, Bounds] = field(default_factory=dict)
    #: The indicator constraints whose data may change. They imply nothing, and the caller writes them.
    open_rows: list[Row] = field(default_factory=list)
    #: The binaries that were proved to be zero, and have been dropped.
    impossible: list[int] = field(default_factory=list)
    #: Whether all that was found for it follows from its own rows and the variables' bounds.
    is_self_contained: bool = False

    def __post_init__(self) -> None:
        self.source = self.disjunction.source
        self.alternatives = list(self.disjunction.alternatives())

    def variables(self, problem: Problem) -> list[int]:
        """The variables in the bodies of its rows, the open ones included."""
        terms = [row.body.terms for row in self.rows] + [row.terms for row in self.open_rows]
        return problem.graph.variables(ref for own in terms for ref in own)

    def is_wide(self) -> bool:
        """Whether it has too many alternatives for each row to be looked at under each."""
        return len(self.alternatives) > WIDE

    def narrowed_to(self, row: SwitchedRow) -> "Choice":
        """The choice with only this row, and with NONE for all the alternatives that give it no side."""
        if NONE in row.sides or len(row.sides) == len(self.alternatives):
            return Choice(self.disjunction, [row], self.boxes)
        narrow = Disjunction(tuple(row.sides), source=self.source)
        return Choice(narrow, [row], {k: self.boxes[k] for k in row.sides} | {NONE: {}})

    def box_outside(self, chosen: Collection[int], box: Bounds) -> Bounds:
        """The part of a box that is left under the alternatives other than ``chosen``."""
        others = [] if self.is_wide() else [self.boxes[k] for k in self.alternatives if k not in chosen]
        found = dict(box)
        for j, (lo, hi) in box.items() if others else ():
            lows, highs = zip(*(own.get(j, (lo, hi)) for own in others))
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
        self.disjunction = Disjunction(binaries, NONE not in self.alternatives, self.source)
        for row in self.rows:
            row.sides = {k: side for k, side in row.sides.items() if k in self.boxes}
        self.rows = [row for row in self.rows if row.sides]


def find_choices(
    problem: Problem, selections: list[Disjunction], is_target: Callable[[Row], bool], open_rows: list[Row]
) -> list[Choice]:
    """Return the choices that switch the targeted or open rows. A binary outside the selections is one by itself."""
    selections_of = selections_by_binary(selections)
    members = [set(selection.binaries) for selection in selections]
    choices: dict[int, Choice] = {}

    def choice_of(row: Row, binaries: list[int]) -> Choice | None:
        own = (s for s in selections_of.get(min(binaries, default=NONE), ()) if members[s].issuperset(binaries))
        s = next(own, None)
        # Such a row has a side under every alternative.
        if s is not None and len(members[s]) > WIDE and row.indicator == ALWAYS and len(binaries) == 1:
            s = None
        if s is None and len(binaries) != 1:
            return None
        key = ~binaries[0] if s is None else s
        if key not in choices:
            disjunction = Disjunction(tuple(binaries)) if s is None else selections[s]
            choices[key] = Choice(replace(disjunction, source=disjunction.source or row.source))
        return choices[key]

    by_body: dict[tuple[int, tuple[tuple[int, float], ...]], SwitchedRow] = {}
    stating = {id(selection.source) for selection in selections}
    for row in filter(is_target, problem.rows):
        # The row of a selection holds under each of its alternatives, and yet must stay.
        if row.indicator == ALWAYS and id(row.source) in stating:
            continue
        binaries = _binaries_of_big_m(problem, row) if row.indicator == ALWAYS else [row.indicator >> 1]
        if (choice := choice_of(row, binaries)) is None:
            continue
        for form in row.as_inequalities():
            body, sides = _split(form, row.indicator, binaries, choice.alternatives)
            same = id(choice), tuple(sorted(body.terms.items()))
            if same not in by_body:
                choice.rows.append(by_body.setdefault(same, SwitchedRow(body, {}, [])))
            by_body[same].sides |= {k: min(side, by_body[same].sides.get(k, INF)) for k, side in sides.items()}
            by_body[same].origins.append(row)
    for row in open_rows:
        if (choice := choice_of(row, [row.indicator >> 1])) is not None:
            choice.open_rows.append(row)
    return list(choices.values())


def _binaries_of_big_m(problem: Problem, row: Row) -> list[int]:
    """The binaries of an inequality in which they are linear, beside other terms that are defined everywhere."""
    binaries, nonlinear = [j for j in row.terms if j >= 0 and problem.is_binary(j)], row.nonlinear()
    if not 0 < len(binaries) < len(row.terms) or (row.lo > -INF and row.hi < INF):
        return []
    is_plain = set(binaries).isdisjoint(problem.graph.variables(nonlinear)) and is_defined(Ranges(problem), nonlinear)
    return binaries if is_plain else []


def _split(form: Form, indicator: int, binaries: list[int], alternatives: list[int]) -> tuple[Form, dict[int, float]]:
    """Return the body of ``form <= 0``, and its sides."""
    if indicator != ALWAYS:
        enforcing = [indicator >> 1] if indicator & 1 else [k for k in alternatives if k != indicator >> 1]
        return Form(form.terms), dict.fromkeys(enforcing, -form.const)
    coefs = {j: form.terms.pop(j) for j in binaries}
    return Form(form.terms), {k: -form.const - coefs.get(k, 0.0) for k in alternatives}


def is_defined(ranges: Ranges, refs: list[int]) -> bool:
    """Whether expressions have a value at every point of a box: no argument leaves its domain or meets a pole.

    A removable singularity counts as a pole, since it is one to other solvers.
    """
    graph = ranges.problem.graph
    for ref in graph.find(refs, PARTIAL):
        op, (argument,), _, param = graph[ref]
        lo, hi = ranges.of(argument)
        is_open = (op == POW and param < 0) or op == LOG
        if (is_open and lo <= 0 <= hi) or (op == LOG_MEAN and (lo <= 0 or lo <= 1 <= hi)):
            return False
        if op in (TAN, ATANH) and ranges.max_abs(ref) == INF:
            return False
    return not ranges.domain_limits(refs)
