"""Chooses a formulation for each choice of a problem, and builds the algebraic problem of ``minlpext.reformulate``.

Translates come first, since their hull costs no copies. The other rows get the least M. The planner then adds hull
cuts or copies where those raise the bound, unless the user has named a formulation.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunction, selections_among
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.core.propagation.fbbt import Fbbt
from pyomo_minlpext.core.propagation.probing import Prober
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.exclusive_rows import find_exclusive_rows
from pyomo_minlpext.presolve.recovery import all_disjunctions
from pyomo_minlpext.search.phases.planner import COPIES, CUTS, LEAST_M
from pyomo_minlpext.tools.reformulation.alternative_boxes import follows_from, own_boxes, probe_alternatives
from pyomo_minlpext.tools.reformulation.analysed import AUTO, HULL, P_SPLIT, Analysed, follow, without_orders
from pyomo_minlpext.tools.reformulation.big_m_rows import BigMRows, StatedM
from pyomo_minlpext.tools.reformulation.bounds import tightest_box
from pyomo_minlpext.tools.reformulation.builder import Builder
from pyomo_minlpext.tools.reformulation.choices import Choice, find_choices
from pyomo_minlpext.tools.reformulation.cones import add_cone, is_fixed, on_off_perspective, reciprocal_as_cone
from pyomo_minlpext.tools.reformulation.extended_hull import add_hull, add_split, rows_for_hull, rows_for_split
from pyomo_minlpext.tools.reformulation.least_m import maxima
from pyomo_minlpext.tools.reformulation.solver_traits import SolverTraits
from pyomo_minlpext.tools.reformulation.translates import add_translates, find_translates, implied_bounds
from pyomo_minlpext.tools.reformulation.trial import TrialRequest, run_trial

#: A row that has no M is multiplied by its binary.
PRODUCTS = "products with binaries"
#: Formulations are compared only on a problem whose presolve takes less than these seconds of work.
_MAX_SECONDS = 1.5
#: The hull of a wide choice copies at most this many variables.
_MAX_COPIED = 8


class Decision(NamedTuple):
    """The formulation of one choice or row, and the reason for it."""

    source: object
    formulation: str
    reason: str


class PlanRequest(NamedTuple):
    """What is to be reformulated, and from what."""

    is_target: Callable[[Row], bool]
    #: Whether a deduction may rest on a row. Every target is such a row; the others only help to choose.
    is_reliable: Callable[[Row], bool]
    #: The indicator constraints that the caller writes, and needs the choices of.
    open_rows: list[Row]
    #: The variables that a new row may have, besides new ones.
    usable: set[int]
    traits: SolverTraits
    stated_m: StatedM
    #: Gives the formulation that the user has named for a disjunction's source.
    wish_for: Callable[[object], str]


@dataclass
class Reformulation:
    """A builder with the new rows and the tightened bounds, what was decided, and the choices with their boxes."""

    builder: Builder
    decisions: list[Decision] = field(default_factory=list)
    choices: list[Choice] = field(default_factory=list)
    #: It holds every feasible point.
    box: Box | None = None
    #: The hull cuts, which are in the problem's own variables.
    cuts: list[Row] = field(default_factory=list)


class Reformulator:
    """Reformulates the rows of a problem that a request names."""

    def __init__(self, problem: Problem, request: PlanRequest, subsolvers: Subsolvers) -> None:
        self._problem = problem.with_rows(problem.rows)
        self._request = request
        self._is_target = request.is_target
        self._traits = request.traits
        self._subsolvers = subsolvers
        self._reliable = list(filter(request.is_reliable, problem.rows))
        self._writes_perspectives = request.traits.takes_cones and not request.traits.finds_perspectives
        self._impossible: list[int] = []
        #: The choices in which probing has ruled out that all the binaries are zero.
        self._made_exact: list[Choice] = []
        #: Each inequality ``form <= 0`` that stands for several rows, with those.
        self._merged: list[tuple[Form, list[Row]]] = []

    def run(self) -> Reformulation:
        """Return the reformulation. Raises ``Stop`` if the problem is proved infeasible."""
        problem = self._problem
        disjunctions = all_disjunctions(problem.with_rows(self._reliable))
        selections = [each for each in selections_among(disjunctions) if self._request.usable.issuperset(each.binaries)]
        choices = find_choices(problem, selections, self._is_target, self._request.open_rows)
        self._merge_rows(choices, disjunctions)
        origins = [list({id(row): row for own in choice.rows for row in own.origins}.values()) for choice in choices]
        curved = [row for row in problem.rows if row.indicator == ALWAYS and row.nonlinear() and self._is_target(row)]
        switches = self._switches(choices) if curved and self._writes_perspectives else []
        box = self._tighten(choices, switches)
        analysed = list(map(self._analyse, choices, origins))
        cuts = self._decide(analysed)
        found = self._build(analysed)
        found.cuts = cuts
        found.choices = choices
        found.box = box
        self._add_perspectives(found, curved, switches)
        return found

    def _merge_rows(self, choices: list[Choice], disjunctions: list[Disjunction]) -> None:
        """Find the rows that differ only in terms which exclude each other, among those that no choice rewrites."""
        problem = self._problem.with_rows(self._reliable)
        problem.disjunctions = disjunctions
        switched = {id(row) for choice in choices for own in choice.rows for row in own.origins}
        prober = Prober(Fbbt(problem, tol.DEFAULT_FEASIBILITY), problem.box())
        for form, positions in find_exclusive_rows(problem, prober):
            rows = [problem.rows[k] for k in positions]
            if all(self._is_target(row) and id(row) not in switched for row in rows):
                self._merged.append((form, rows))

    def _switches(self, choices: list[Choice]) -> list[Choice]:
        """The binaries that switch a bound of one variable, each as a choice between itself and NONE."""
        binaries: set[int] = set()
        for choice in choices:
            enforcing = [set(row.tightest()) for row in choice.rows if len(row.body.terms) == 1]
            binaries.update(set(choice.alternatives) - set.intersection(*enforcing) - {NONE} if enforcing else ())
        return [Choice(Disjunction((y,)), boxes={y: {}, NONE: {}}) for y in sorted(binaries)]

    def _tighten(self, choices: list[Choice], switches: list[Choice]) -> Box:
        """Tighten the switched variables' bounds, drop the impossible alternatives, and return the global box."""
        problem, budget = self._problem, self._subsolvers.budget
        variables = problem.graph.variables(ref for each in choices for row in each.rows for ref in row.body.terms)
        probed = problem.with_rows(self._reliable)
        own = own_boxes(problem, choices)
        for choice, boxes in zip(choices, own):
            choice.boxes = dict(boxes)
        box = probe_alternatives(probed, choices + switches, budget)
        unbounded = ints(j for j in variables if box.ub[j] - box.lb[j] == INF)
        if len(unbounded) and self._is_small(problem) and any(not row.is_big_m() for c in choices for row in c.rows):
            probed.set_box(tightest_box(probed, unbounded, True, INF, self._subsolvers)[0])
            box = probe_alternatives(probed, choices + switches, budget)
        for choice, boxes in zip(choices, own):
            is_algebraic = any(origin.indicator == ALWAYS for row in choice.rows for origin in row.origins)
            choice.is_self_contained = not is_algebraic and follows_from(boxes, choice, problem, box)
        # The bounds of the other variables are not imposed, so nothing may be dropped on their account.
        for j in variables:
            if not problem.is_binary(j):
                problem.lb[j], problem.ub[j] = float(box.lb[j]), float(box.ub[j])
        for choice in choices:
            if NONE in choice.alternatives and NONE not in choice.boxes:
                self._made_exact.append(choice)
            choice.drop_impossible()
            self._impossible += choice.impossible
        return box

    def _is_small(self, problem: Problem) -> bool:
        return work.of_presolve(problem) < _MAX_SECONDS * work.SECOND and not self._subsolvers.budget.passed_limit()

    def _analyse(self, choice: Choice, origins: list[Row]) -> Analysed:
        """Find a choice's translates, and prepare its other rows."""
        problem, whole = self._problem, Ranges(self._problem)
        # The bounds are imposed, so a row that holds on all of the box says nothing.
        choice.rows = [
            row for row in choice.rows if not row.is_big_m() or whole.of_form(row.body)[1] > min(row.sides.values())
        ]
        wish = self._request.wish_for(choice.source)
        translates = find_translates(problem, choice) if wish in (AUTO, HULL) else []
        left = {id(row): dict(row.sides) for row in choice.rows}
        for each in translates:
            for k, row in each.rows.items():
                implied, largest = implied_bounds(each, k, row.sides), whole.of_form(row.body)[1]
                sides = left[id(row)].items()
                left[id(row)] = {i: side for i, side in sides if i != k and min(implied.get(i, INF), largest) > side}
        # A big-M row that is not shown to be slack under the other alternatives stays as it is.
        rows = [row if row.is_big_m() else replace(row, sides=left[id(row)]) for row in choice.rows if left[id(row)]]
        choice = replace(choice, rows=rows)
        parts = [choice.narrowed_to(row) for row in rows] if choice.is_wide() else [choice]
        bounds = [(part, found) for part in parts for found in self._maxima(part)]
        takes = {
            HULL: rows_for_hull(problem, choice, self._traits.takes_cones),
            P_SPLIT: rows_for_split(problem, choice) if wish == P_SPLIT else [],
        }
        copied = problem.graph.variables(ref for row in takes[HULL] for ref in row.body.terms)
        if len(copied) < 2:
            takes[HULL] = []  # on one variable, the least M is the hull
        if choice.is_wide() and len(copied) > _MAX_COPIED:
            takes[HULL] = []
        if choice.is_wide():
            takes[P_SPLIT] = []
        return Analysed(choice, translates, origins, bounds, takes if len(choice.alternatives) > 1 else {}, wish)

    def _maxima(self, choice: Choice) -> list[dict[int, float]]:
        try:
            return maxima(self._problem, choice, self._subsolvers)
        except Stop:  # the time is up, so no LP is solved this time
            return maxima(self._problem, choice, self._subsolvers)

    def _decide(self, analysed: list[Analysed]) -> list[Row]:
        """Set the formulation of each choice for which the user has named none, and return the hull cuts."""
        for each in analysed:
            if each.wish in (HULL, P_SPLIT):
                each.take(each.wish, "it was asked for")
            elif each.wish != AUTO:
                each.reason = "it was asked for"
        with_cuts = [each for each in analysed if each.wants_cuts()]
        undecided = [each for each in analysed if each.wish == AUTO and each.has_more_than_bounds()]
        undecided = self._without_small_hulls(without_orders(self._problem, undecided))
        if not with_cuts and not (undecided and self._is_small(self._problem)):
            for each in undecided:
                each.reason = "the model is too large, or the time too short, to try the hull"
            return []
        by_binary = {y: each for each in with_cuts + undecided for y in each.choice.alternatives if y != NONE}

        def build_with_copies(binaries: frozenset[int]) -> Problem:
            copied = {id(by_binary[y]): replace(by_binary[y]) for y in binaries}
            for each in copied.values():
                each.take(HULL, "")
            return self._build([copied.get(id(each), each) for each in analysed]).builder.result()

        forced = {y for y, each in by_binary.items() if each.wish != AUTO}
        unreliable = {id(row.source) for row in self._problem.rows if not self._request.is_reliable(row)}
        request = TrialRequest(by_binary, forced, self._request.usable, unreliable, build_with_copies)
        for each in undecided:
            each.reason = "the hull would not raise the bound enough for its size"
        verdicts = run_trial(self._build(analysed).builder.result(), request, self._subsolvers)
        return [cut for verdict in verdicts for cut in follow(verdict, by_binary)]

    def _without_small_hulls(self, undecided: list[Analysed]) -> list[Analysed]:
        """Give the hull to the linear choices for which it is no larger than the least M. Return the others."""
        is_smaller: dict[tuple[int, ...], bool] = {}
        left = []
        for each in undecided:
            choice = each.choice
            shape = (len(choice.alternatives), *sorted(len(row.body.terms) for row in choice.rows))
            can_take = each.is_linear() and len(each.rows[HULL]) == len(choice.rows)
            if can_take and shape not in is_smaller:
                is_smaller[shape] = self._size_of(replace(each, formulation=HULL)) <= self._size_of(each)
            if can_take and is_smaller[shape]:
                each.take(HULL, "it is no larger than big-M")
            else:
                left.append(each)
        return left

    def _size_of(self, analysed: Analysed) -> int:
        """The number of the variables, rows and terms that a choice adds."""
        builder = Builder(self._problem)
        self._build_choice(builder, analysed)
        return builder.problem.size - builder.first_new + sum(1 + len(row.terms) for row, _ in builder.added)

    def _build(self, analysed: list[Analysed]) -> Reformulation:
        found = Reformulation(builder := Builder(self._problem))
        for y in self._impossible:
            builder.problem.ub[y] = 0.0
        for choice in self._made_exact:
            builder.add_for(Form(dict.fromkeys(choice.alternatives, -1.0), 1.0), [choice.source])
        for form, rows in self._merged:
            found.decisions += self._build_merged(builder, form, rows)
        for each in analysed:
            if decision := self._build_choice(builder, each):
                found.decisions.append(decision)
        return found

    def _build_merged(self, builder: Builder, form: Form, rows: list[Row]) -> list[Decision]:
        """Add the one row that stands for several. A fraction is written so that the solver sees its convexity."""
        cone = reciprocal_as_cone(Ranges(self._problem), form)
        if cone and self._writes_perspectives:
            add_cone(builder, cone, rows)
        elif cone:
            reciprocal = self._problem.graph.power(cone.left, -1.0).scaled(cone.squares[0].weight)
            builder.add(reciprocal.minus(cone.right), rows)
        else:
            builder.add(form, rows)
        builder.replaced.update(map(id, rows))
        reason = "they differ only in terms of which at most one is positive"
        return [Decision(row.source, "one row for several", reason) for row in rows]

    def _build_choice(self, builder: Builder, analysed: Analysed) -> Decision | None:
        """Add the rows of one choice. Return None if it stays as it was written."""
        choice, taken = analysed.choice, analysed.rows.get(analysed.formulation, [])
        for translates in analysed.translates:
            add_translates(builder, choice, translates, self._traits.takes_cones)
        if taken:
            (add_hull if analysed.formulation == HULL else add_split)(builder, choice, taken)
        big_m = BigMRows(builder, self._traits.takes_products, self._request.stated_m)
        done = set(map(id, taken))
        kept: set[int] = set()
        for row, (over, bounds) in zip(choice.rows, analysed.bounds):
            if id(row) not in done and not big_m.add(over, row, bounds):
                kept.add(id(row.origins[0]))
        builder.replaced |= set(map(id, analysed.origins)) - kept
        shared = [row for row in choice.rows if len(row.origins) > 1 and len(row.sides) == len(choice.alternatives)]
        is_shared = len(shared) == len(choice.rows) and not taken
        parts = [
            (analysed.translates, "hull without copies", "its disjuncts are translates or multiples of one convex set"),
            (shared and is_shared, "hull without copies", "its disjuncts share their left-hand sides"),
            (taken, COPIES if analysed.formulation == HULL else "P-split", analysed.reason),
            (big_m.with_stated_m, "stated M", "the bounds give no usable M, and a BigM suffix does"),
            (choice.open_rows, "computed M", "its rows have data that may change"),
            (big_m.with_m > big_m.with_stated_m and not (is_shared or taken), LEAST_M, analysed.reason),
            (analysed.has_cuts, CUTS, analysed.reason),
            (big_m.as_products, PRODUCTS, "a row has no finite M"),
            (big_m.on_copies, "copies within the domain", "a function is undefined or huge where its disjunct is off"),
        ]
        names = dict.fromkeys(name for applies, name, _ in parts if applies)
        reasons = dict.fromkeys(reason for applies, _, reason in parts if applies)
        return Decision(choice.source, " + ".join(names), "; ".join(reasons)) if names else None

    def _add_perspectives(self, found: Reformulation, rows: list[Row], switches: list[Choice]) -> None:
        """Add the perspective of each row in which a binary switches a variable off. The row stays, or is implied."""
        problem = self._problem
        by_variable: dict[int, list[Choice]] = defaultdict(list)
        for switch in switches:
            for j, (lo, hi) in switch.boxes[NONE].items() if len(switch.boxes) == 2 else ():
                by_variable[j] += [switch] * is_fixed(lo, hi)
        for row in rows:
            variables = problem.graph.variables(row.terms)
            near = [switch for j in variables for switch in by_variable[j]]
            if id(row) not in found.builder.replaced and (cone := on_off_perspective(problem, row, near)):
                add_cone(found.builder, cone, [row])
                found.decisions.append(Decision(row.source, "conic perspective", "a binary switches its variables off"))
