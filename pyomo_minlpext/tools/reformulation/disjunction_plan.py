"""The plan for one disjunction: the formulations that are possible, the requested one and the chosen one."""

from collections import Counter
from dataclasses import dataclass

from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.search.phases.planner import COPIES
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows, SwitchedRow
from pyomo_minlpext.tools.reformulation.translates import Translates
from pyomo_minlpext.tools.reformulation.trial import Verdict

#: The formulations that a user can name.
AUTO = "auto"
BIG_M = "bigm"
WITH_CUTS = "cuts"
HULL = "hull"
P_SPLIT = "psplit"
#: A variable is in many disjunctions if it is in this many.
_MANY_DISJUNCTIONS = 4


@dataclass
class DisjunctionPlan:
    """The formulation of a disjunction, and all that is needed to write it."""

    #: It has only the rows that the ``translates`` do not stand for.
    disjunction: DisjunctionWithRows
    translates: list[Translates]
    #: The rows of the problem that it switches.
    origins: list[Row]
    #: For each row, the disjunction that its big-M form is written over, and the body's bounds under its alternatives.
    bounds: list[tuple[DisjunctionWithRows, dict[int, float]]]
    #: The rows that the hull and the P-split would take.
    rows: dict[str, list[SwitchedRow]]
    #: The formulation that the user has named, or AUTO.
    wish: str
    formulation: str = BIG_M
    has_cuts: bool = False
    reason: str = "that is its hull"

    def take(self, formulation: str, reason: str) -> None:
        """Choose the hull or the P-split, if that takes any of the rows."""
        if self.rows.get(formulation):
            self.formulation = formulation
            self.reason = reason
        elif formulation == P_SPLIT:
            self.reason = "it has no long sum of convex terms to split"
        elif self.has_more_than_bounds():
            self.reason = "its rows have no hull that this solver takes"

    def has_more_than_bounds(self) -> bool:
        """Whether it has several alternatives, and a row that is more than a bound. If not, big-M is its hull."""
        is_plain = all(len(row.body.terms) < 2 and row.body.is_linear() for row in self.disjunction.rows)
        return len(self.disjunction.alternatives) > 1 and not is_plain

    def has_rows_beyond_hull(self) -> bool:
        """Whether the copies cannot take all of its rows, so that only cuts can give its hull."""
        return self.has_more_than_bounds() and len(self.rows[HULL]) < len(self.disjunction.rows)

    def is_linear(self) -> bool:
        """Whether all of its rows are linear."""
        return not self.translates and all(row.body.is_linear() for row in self.disjunction.rows)

    def wants_cuts(self) -> bool:
        """Whether the user has asked for cuts, or for a hull that needs some."""
        return self.wish == WITH_CUTS or (self.wish == HULL and self.has_rows_beyond_hull())


def apply_verdict(verdict: Verdict, by_binary: dict[int, DisjunctionPlan]) -> list[Row]:
    """Give some disjunctions the formulation that the planner has chosen, and return the cuts that they need."""
    group = [by_binary[y] for y in verdict.binaries]
    if verdict.formulation == COPIES and not (verdict.cuts and any(each.has_rows_beyond_hull() for each in group)):
        for each in group:
            each.take(HULL, "it raises the bound")
        return []
    for each in group:
        each.has_cuts = bool(verdict.cuts)
        if each.has_cuts and each.wish == AUTO:
            each.reason = "they raise the bound"
    return verdict.cuts


def without_orders(problem: Problem, undecided: list[DisjunctionPlan]) -> list[DisjunctionPlan]:
    """Leave the least M to the disjunctions that only order things, as in a schedule or a packing. Return the others.

    Each of their variables is in many of them, so the hull of one at a time hardly moves the bound.
    """
    variables = [[j for j in each.disjunction.variables(problem) if not problem.is_binary(j)] for each in undecided]
    counts = Counter(j for own in variables for j in own)
    left = []
    for each, own in zip(undecided, variables):
        bodies = [[a for j, a in row.body.terms.items() if j < 0 or j in counts] for row in each.disjunction.rows]
        are_differences = all(len(body) < 2 or (len(body) == 2 and body[0] == -body[1]) for body in bodies)
        if each.is_linear() and are_differences and all(counts[j] >= _MANY_DISJUNCTIONS for j in own):
            each.reason = "it orders variables that many others order too, where the hull gains little"
        else:
            left.append(each)
    return left
