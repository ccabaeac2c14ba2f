"""A problem's choices, each with the rows that it switches, whether they are in disjuncts or written with a big M.

A switched row is a body g and a side for each alternative: ``g(x) <= b[k]`` where alternative k is chosen. Exactly one
is, so ``g(x) <= Σ b[k]·y[k]`` says the same once all the sides are finite. Rows with the same body become one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import mode

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.presolve.selections import Selection, selections_by_binary
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import ATANH, INF, LOG, LOG_MEAN, POW, TAN
from pyomo_minlpext.problem.problem import ALWAYS, Bounds, Problem, Row
from pyomo_minlpext.problem.ranges import Ranges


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
    """Alternatives of which exactly one holds: binaries, and last NONE if all of those may be zero."""

    alternatives: list[int]
    source: object
    rows: list[SwitchedRow] = field(default_factory=list)
    #: For each alternative, the bounds that follow from it.
    boxes: dict[int, Bounds] = field(default_factory=dict)

    def weight(self, alternative: int) -> Form:
        """The form that is 1 where the alternative is chosen, and 0 elsewhere."""
        if alternative != NONE:
            return Form({alternative: 1.0})
        return Form(dict.fromkeys(self.alternatives[:-1], -1.0), 1.0)

    def mixture(self, values: Mapping[int, float]) -> Form:
        """The form that has the chosen alternative's value. The commonest value is its constant, unless huge."""
        listed = [values[k] for k in self.alternatives]
        base = values[NONE] if NONE in self.alternatives else mode(listed)
        if NONE not in self.alternatives and abs(base) > tol.HUGE_M_RATIO * min(
            filter(None, map(abs, listed)), default=0
        ):
            base = 0.0
        return Form({k: values[k] - base for k in self.alternatives if values[k] != base}, base)

    def ranges(self, problem: Problem, alternative: int) -> Ranges:
        """The ranges of expressions where the alternative is chosen."""
        return Ranges(problem, self.boxes.get(alternative))

    def drop(self, alternative: int) -> None:
        """Remove an alternative that cannot be chosen, and the rows that only it has."""
        self.alternatives.remove(alternative)
        for row in self.rows:
            row.sides.pop(alternative, None)
        self.rows = [row for row in self.rows if row.sides]


def find_choices(problem: Problem, selections: list[Selection], is_target: Callable[[Row], bool]) -> list[Choice]:
    """Return the choices that switch the targeted rows. A binary outside the selections is a choice of its own."""
    selections_of, choices = selections_by_binary(selections), dict[int, Choice]()
    by_body: dict[tuple[int, tuple[tuple[int, float], ...]], SwitchedRow] = {}
    for row in filter(is_target, problem.rows):
        binaries = _binaries_of_big_m(problem, row) if row.indicator == ALWAYS else [row.indicator >> 1]
        own = (
            s
            for s in selections_of.get(min(binaries, default=NONE), ())
            if set(binaries) <= set(selections[s].binaries)
        )
        s = next(own, None)
        if s is None and len(binaries) != 1:
            continue
        key, selection = (~binaries[0], Selection(tuple(binaries), False)) if s is None else (s, selections[s])
        if key not in choices:
            choices[key] = Choice(list(selection.alternatives()), selection.source or row.source)
        for form in row.as_inequalities():
            body, sides = _split(form, row.indicator, binaries, choices[key].alternatives)
            same = key, tuple(sorted(body.terms.items()))
            if same not in by_body:
                choices[key].rows.append(by_body.setdefault(same, SwitchedRow(body, {}, [])))
            by_body[same].sides |= {k: min(side, by_body[same].sides.get(k, INF)) for k, side in sides.items()}
            by_body[same].origins.append(row)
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
        return Form(form.terms), {k: -form.const for k in alternatives if (k == indicator >> 1) == indicator & 1}
    coefs = {j: form.terms.pop(j) for j in binaries}
    return Form(form.terms), {k: -form.const - coefs.get(k, 0.0) for k in alternatives}


def is_defined(ranges: Ranges, refs: list[int]) -> bool:
    """Whether expressions have a value at every point of a box: no argument leaves its domain or meets a pole."""
    graph = ranges.problem.graph
    for ref in graph.below(refs):
        op, args, _, param = graph[ref]
        lo, hi = ranges.of(args[0]) if args else (0.0, 0.0)
        is_open = (op == POW and param < 0) or (op == LOG and not param)
        if (is_open and lo <= 0 <= hi) or (op in (TAN, ATANH, LOG_MEAN) and ranges.max_abs(ref) == INF):
            return False
    return not ranges.domain_limits(refs)
