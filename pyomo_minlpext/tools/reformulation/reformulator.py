"""Chooses a formulation for each disjunction, and builds the algebraic problem of ``minlpext.reformulate``.

Translates come first, since their hull costs no copies. The other rows get the least M. The planner then adds hull
cuts or copies where those raise the bound, unless the user has named a formulation.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control import work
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
from pyomo_minlpext.stored import stored
from pyomo_minlpext.tools.reformulation.alternative_boxes import follows_from, own_boxes, probe_alternatives
from pyomo_minlpext.tools.reformulation.big_m import BigMRows, StatedM, upper_bounds
from pyomo_minlpext.tools.reformulation.bounds import tightest_box
from pyomo_minlpext.tools.reformulation.builder import Builder
from pyomo_minlpext.tools.reformulation.cones import add_cone, is_fixed, on_off_perspective, reciprocal_as_cone
from pyomo_minlpext.tools.reformulation.disjunction_plan import (
    AUTO,
    HULL,
    P_SPLIT,
    DisjunctionPlan,
    apply_verdict,
    without_orders,
)
from pyomo_minlpext.tools.reformulation.disjunctions import DisjunctionWithRows, group_by_disjunction
from pyomo_minlpext.tools.reformulation.extended_hull import add_hull, add_split, rows_for_hull, rows_for_split
from pyomo_minlpext.tools.reformulation.solver_traits import SolverTraits
from pyomo_minlpext.tools.reformulation.translates import add_translates, find_translates, rows_beside
from pyomo_minlpext.tools.reformulation.trial import TrialRequest, run_trial

#: A row that has no M is multiplied by its binary.
PRODUCTS = "products with binaries"
#: Formulations are compared only on a problem whose presolve takes less than these seconds of work.
_MAX_SECONDS = 1.5
#: The hull of a wide disjunction copies at most this many variables.
_MAX_COPIED = 8


@stored
class ChosenFormulation(NamedTuple):
    """The formulation of a disjunction, of the selection of a big-M model or of one constraint, and the reason."""

    component: Any
    formulation: str
    reason: str


class PlanRequest(NamedTuple):
    """What is to be reformulated, and from what."""

    is_target: Callable[[Row], bool]
    #: Whether a deduction may rest on a row. Every target is such a row; the others only help to choose.
    is_reliable: Callable[[Row], bool]
    #: The indicator constraints whose data may change. The caller writes them, and needs their disjunctions.
    rows_with_data: list[Row]
    #: The variables that a new row may have, besides new ones.
    usable: set[int]
    traits: SolverTraits
    stated_m: StatedM
    #: Gives the formulation that the user has named for a disjunction's source.
    wish_for: Callable[[object], str]


@dataclass
class Reformulation:
    """The new rows and the tightened bounds in a ``builder``, and the formulations that were chosen."""

    builder: Builder
    decisions: list[ChosenFormulation] = field(default_factory=list)
    disjunctions: list[DisjunctionWithRows] = field(default_factory=list)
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
        #: The disjunctions in which probing has ruled out that all the binaries are zero.
        self._made_exact: list[DisjunctionWithRows] = []
        #: Each inequality ``form <= 0`` that stands for several rows, with those.
        self._merged: list[tuple[Form, list[Row]]] = []

    def run(self) -> Reformulation:
        """Return the reformulation. Raises ``Stop`` if the problem is proved infeasible."""
        problem = self._problem
        reliable = problem.with_rows(self._reliable)
        reliable.disjunctions = all_disjunctions(reliable)
        usable = self._request.usable
        selections = [each for each in selections_among(reliable.disjunctions) if usable.issuperset(each.binaries)]
        disjunctions = group_by_disjunction(problem, selections, self._is_target, self._request.rows_with_data)
        origins = [each.origins() for each in disjunctions]
        self._merge_rows(reliable, switched={id(row) for own in origins for row in own})
        curved = [row for row in problem.rows if row.indicator == ALWAYS and row.nonlinear() and self._is_target(row)]
        switches = _switches(disjunctions) if curved and self._writes_perspectives else []
        box = self._tighten(disjunctions, switches)
        plans = list(map(self._prepare, disjunctions, origins))
        cuts = self._decide(plans)
        found = replace(self._build(plans), cuts=cuts, disjunctions=disjunctions, box=box)
        self._add_perspectives(found, curved, switches)
        return found

    def _merge_rows(self, problem: Problem, switched: set[int]) -> None:
        """Find the rows that differ only in terms which exclude each other, but for those with ``switched`` ids."""
        prober = Prober(Fbbt(problem, tol.DEFAULT_FEASIBILITY), problem.box())
        for form, positions in find_exclusive_rows(problem, prober):
            rows = [problem.rows[k] for k in positions]
            if all(self._is_target(row) and id(row) not in switched for row in rows):
                self._merged.append((form, rows))

    def _tighten(self, disjunctions: list[DisjunctionWithRows], switches: list[DisjunctionWithRows]) -> Box:
        """Tighten the switched variables' bounds, drop the impossible alternatives, and return the global box."""
        problem = self._problem
        rows = [row for each in disjunctions for row in each.rows]
        variables = problem.graph.variables(ref for row in rows for ref in row.body.terms)
        probed = problem.with_rows(self._reliable)
        own = own_boxes(problem, disjunctions)
        for disjunction, boxes in zip(disjunctions, own):
            disjunction.boxes = dict(boxes)
        box = probe_alternatives(probed, disjunctions + switches, self._subsolvers.budget)
        unbounded = ints(j for j in variables if box.ub[j] - box.lb[j] == INF)
        if len(unbounded) and self._is_small(problem) and not all(row.is_big_m() for row in rows):
            probed.set_box(tightest_box(probed, unbounded, True, INF, self._subsolvers)[0])
            box = probe_alternatives(probed, disjunctions + switches, self._subsolvers.budget)
        for disjunction, boxes in zip(disjunctions, own):
            is_algebraic = any(origin.indicator == ALWAYS for origin in disjunction.origins())
            disjunction.is_self_contained = not is_algebraic and follows_from(boxes, disjunction, problem, box)
            if NONE in disjunction.alternatives and NONE not in disjunction.boxes:
                self._made_exact.append(disjunction)
            disjunction.drop_impossible()
            self._impossible += disjunction.impossible
        # The bounds of the other variables are not imposed, so nothing may be dropped on their account.
        for j in variables:
            if not problem.is_binary(j):
                problem.lb[j], problem.ub[j] = float(box.lb[j]), float(box.ub[j])
        return box

    def _is_small(self, problem: Problem) -> bool:
        return work.of_presolve(problem) < _MAX_SECONDS * work.SECOND and not self._subsolvers.budget.passed_limit()

    def _prepare(self, disjunction: DisjunctionWithRows, origins: list[Row]) -> DisjunctionPlan:
        """Find a disjunction's translates, the least M of its other rows, and which of those a hull could take."""
        problem = self._problem
        ranges = Ranges(problem)
        # The bounds are imposed, so a row that holds on all of the box says nothing.
        disjunction.rows = [row for row in disjunction.rows if not row.is_redundant_big_m(ranges)]
        wish = self._request.wish_for(disjunction.source)
        translates = find_translates(problem, disjunction) if wish in (AUTO, HULL) else []
        rest = replace(disjunction, rows=rows_beside(translates, disjunction.rows, ranges))
        parts = [rest.narrowed_to(row) for row in rest.rows] if rest.is_wide() else [rest]
        bounds = [(part, found) for part in parts for found in upper_bounds(problem, part, self._subsolvers)]
        for_hull = rows_for_hull(problem, rest, self._traits.takes_cones)
        copied = problem.graph.variables(ref for row in for_hull for ref in row.body.terms)
        # On one variable, the least M is the hull.
        if len(copied) < 2 or (rest.is_wide() and len(copied) > _MAX_COPIED):
            for_hull = []
        for_split = rows_for_split(problem, rest) if wish == P_SPLIT and not rest.is_wide() else []
        rows = {HULL: for_hull, P_SPLIT: for_split} if len(rest.alternatives) > 1 else {}
        return DisjunctionPlan(rest, translates, origins, bounds, rows, wish)

    def _decide(self, plans: list[DisjunctionPlan]) -> list[Row]:
        """Set the formulation of each disjunction for which the user has named none, and return the hull cuts."""
        for each in plans:
            if each.wish in (HULL, P_SPLIT):
                each.take(each.wish, "it was asked for")
            elif each.wish != AUTO:
                each.reason = "it was asked for"
        with_cuts = [each for each in plans if each.wants_cuts()]
        undecided = [each for each in plans if each.wish == AUTO and each.has_more_than_bounds()]
        undecided = self._without_small_hulls(without_orders(self._problem, undecided))
        if not with_cuts and not (undecided and self._is_small(self._problem)):
            for each in undecided:
                each.reason = "the model is too large, or the time too short, to try the hull"
            return []
        by_binary = {y: each for each in with_cuts + undecided for y in each.disjunction.alternatives if y != NONE}

        def build_with_copies(binaries: frozenset[int]) -> Problem:
            copied = {id(by_binary[y]): replace(by_binary[y]) for y in binaries}
            for each in copied.values():
                each.take(HULL, "")
            return self._build([copied.get(id(each), each) for each in plans]).builder.result()

        forced = {y for y, each in by_binary.items() if each.wish != AUTO}
        unreliable = {id(row.source) for row in self._problem.rows if not self._request.is_reliable(row)}
        request = TrialRequest(by_binary, forced, self._request.usable, unreliable, build_with_copies)
        for each in undecided:
            each.reason = "the hull would not raise the bound enough for its size"
        verdicts = run_trial(self._build(plans).builder.result(), request, self._subsolvers)
        return [cut for verdict in verdicts for cut in apply_verdict(verdict, by_binary)]

    def _without_small_hulls(self, undecided: list[DisjunctionPlan]) -> list[DisjunctionPlan]:
        """Give the hull to the linear disjunctions for which it is no larger than the least M. Return the others."""
        is_smaller: dict[tuple[int, ...], bool] = {}
        left = []
        for each in undecided:
            disjunction = each.disjunction
            shape = (len(disjunction.alternatives), *sorted(len(row.body.terms) for row in disjunction.rows))
            can_take = each.is_linear() and len(each.rows[HULL]) == len(disjunction.rows)
            if can_take and shape not in is_smaller:
                is_smaller[shape] = self._size_of(replace(each, formulation=HULL)) <= self._size_of(each)
            if can_take and is_smaller[shape]:
                each.take(HULL, "it is no larger than big-M")
            else:
                left.append(each)
        return left

    def _size_of(self, plan: DisjunctionPlan) -> int:
        """The number of the variables, rows and terms that a disjunction adds."""
        builder = Builder(self._problem)
        self._build_disjunction(builder, plan)
        return builder.problem.size - builder.first_new + sum(1 + len(row.terms) for row, _ in builder.added)

    def _build(self, plans: list[DisjunctionPlan]) -> Reformulation:
        """Write all the plans into a new builder."""
        builder = Builder(self._problem)
        found = Reformulation(builder)
        for y in self._impossible:
            builder.problem.ub[y] = 0.0
        for disjunction in self._made_exact:
            builder.add_for(Form(dict.fromkeys(disjunction.alternatives, -1.0), 1.0), [disjunction.source])
        for form, rows in self._merged:
            found.decisions += self._build_merged(builder, form, rows)
        for each in plans:
            if decision := self._build_disjunction(builder, each):
                found.decisions.append(decision)
        return found

    def _build_merged(self, builder: Builder, form: Form, rows: list[Row]) -> list[ChosenFormulation]:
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
        return [ChosenFormulation(row.source, "one row for several", reason) for row in rows]

    def _build_disjunction(self, builder: Builder, plan: DisjunctionPlan) -> ChosenFormulation | None:
        """Add the rows of one disjunction. Return None if it stays as it was written."""
        disjunction = plan.disjunction
        for translates in plan.translates:
            add_translates(builder, disjunction, translates, self._traits.takes_cones)
        taken = plan.rows.get(plan.formulation, [])
        add_rows = add_hull if plan.formulation == HULL else add_split
        done = set(compress(map(id, taken), add_rows(builder, disjunction, taken))) if taken else set()
        big_m = BigMRows(builder, self._traits.takes_products, self._request.stated_m)
        kept: set[int] = set()
        for row, (over, bounds) in zip(disjunction.rows, plan.bounds):
            if id(row) not in done and not big_m.add(over, row, bounds):
                kept.add(id(row.origins[0]))
        builder.replaced |= set(map(id, plan.origins)) - kept
        count = len(disjunction.alternatives)
        is_shared = not taken and all(len(row.origins) > 1 and len(row.sides) == count for row in disjunction.rows)
        # Each formulation with whether it was used, its name and the reason.
        parts = [
            (plan.translates, "hull without copies", "its disjuncts are translates or multiples of one convex set"),
            (disjunction.rows and is_shared, "hull without copies", "its disjuncts share their left-hand sides"),
            (taken, COPIES if plan.formulation == HULL else "P-split", plan.reason),
            (big_m.with_stated_m, "stated M", "the bounds give no usable M, and a BigM suffix does"),
            (disjunction.rows_with_data, "computed M", "its rows have data that may change"),
            (big_m.with_m > big_m.with_stated_m and not (is_shared or taken), LEAST_M, plan.reason),
            (plan.has_cuts, CUTS, plan.reason),
            (big_m.as_products, PRODUCTS, "a row has no finite M"),
            (big_m.on_copies, "copies within the domain", "a function is undefined or huge where its disjunct is off"),
        ]
        names = dict.fromkeys(name for applies, name, _ in parts if applies)
        reasons = dict.fromkeys(reason for applies, _, reason in parts if applies)
        return ChosenFormulation(disjunction.source, " + ".join(names), "; ".join(reasons)) if names else None

    def _add_perspectives(self, found: Reformulation, rows: list[Row], switches: list[DisjunctionWithRows]) -> None:
        """Add the perspective of each row in which a binary switches a variable off. The row stays, or is implied."""
        problem = self._problem
        by_variable: dict[int, list[DisjunctionWithRows]] = defaultdict(list)
        for switch in switches:
            for j, (lo, hi) in switch.boxes.get(NONE, {}).items():
                if is_fixed(lo, hi) and len(switch.boxes) == 2:
                    by_variable[j].append(switch)
        for row in rows:
            variables = problem.graph.variables(row.terms)
            near = [switch for j in variables for switch in by_variable[j]]
            if id(row) not in found.builder.replaced and (cone := on_off_perspective(problem, row, near)):
                add_cone(found.builder, cone, [row])
                reason = "a binary switches its variables off"
                found.decisions.append(ChosenFormulation(row.source, "conic perspective", reason))


def _switches(disjunctions: list[DisjunctionWithRows]) -> list[DisjunctionWithRows]:
    """The binaries that switch a bound of one variable, each as a disjunction between itself and NONE."""
    binaries: set[int] = set()
    for disjunction in disjunctions:
        if enforcing := [set(row.enforced_by()) for row in disjunction.rows if len(row.body.terms) == 1]:
            binaries |= set(disjunction.alternatives) - set.intersection(*enforcing) - {NONE}
    return [DisjunctionWithRows(Disjunction((y,)), boxes={y: {}, NONE: {}}) for y in sorted(binaries)]
