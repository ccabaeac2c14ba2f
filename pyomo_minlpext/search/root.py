"""The LP phase: cuts at the root, before any branching or master problem."""

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.cuts.batch import GOMORY, MIR
from pyomo_minlpext.cuts.integer import integer_cuts
from pyomo_minlpext.heuristics.diving import dive
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.presolve.costs import costs_near_selections
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.tape import ints
from pyomo_minlpext.relaxation.lp import Answer, Solution
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.relaxation.standalone import Workbench
from pyomo_minlpext.relaxation.strengthening import Strengthener, strengthen_cut
from pyomo_minlpext.relaxation.unbounded import solve_despite_rays

_ROUNDS = 100
_STALL = 1e-4
#: Rounds of integer cuts, the share of the gap that a round has to close, and that all of them have to.
_INTEGER_ROUNDS, _INTEGER_GAIN, _INTEGER_WORTH = 20, 0.01, 0.05
#: Subproblems for strengthening at the root, if they are LPs and if they are NLPs.
_MOST_LPS, _MOST_NLPS = 600, 40


def solve_root(outer: OuterApproximation, bench: Workbench) -> Solution:
    settings = bench.settings
    first = outer.solve(outer.box)
    if first.answer == Answer.UNBOUNDED:
        solve_despite_rays(outer, outer.box)
    elif first.answer == Answer.SOLVED:
        outer.control.incumbent.offer(first.x, "rounding")
    solution = tighten_root(outer)
    strengthen = settings.cut_strengthening != "none" and outer.formulation.selections
    if strengthen and solution.answer == Answer.SOLVED and len(outer.fractional(solution.x)):
        single = settings.cut_strengthening == "st"
        if pairs := costs_near_selections(outer.formulation, outer.formulation.cost):
            _strengthen_costs(outer, Strengthener(outer, bench, single), pairs, solution.x)
            solution = tighten_root(outer)
        if settings.cut_strengthening != "auto" and solution.answer == Answer.SOLVED:
            _strengthen_tangents(outer, Strengthener(outer, bench, single, by_nlps=True), solution.x)
            solution = tighten_root(outer)
    outer.control.report("root")
    return solution


def add_combinatorial_cuts(outer: OuterApproximation, nlp: FixedNlp) -> None:
    """After a dive: its LPs are cheaper without them, and its point shows what they are worth."""
    if len(outer.integers) and not outer.nonconvex:
        dive(outer, nlp, outer.box)
    if not outer.control.incumbent.is_closed() and outer.start_cycles():
        tighten_root(outer)
    if len(outer.integers) and not outer.control.incumbent.is_closed():
        _add_integer_cuts(outer)


def _add_integer_cuts(outer: OuterApproximation) -> None:
    """Rounds of Gomory and MIR cuts, while they move the bound. They are dense, so they stay only if they did."""
    lp, incumbent = outer.lp, outer.control.incumbent
    first = solution = outer.solve(outer.box)
    idle = 0
    for _ in range(_INTEGER_ROUNDS):
        if solution.answer != Answer.SOLVED or idle >= 2 or not len(outer.fractional(solution.x)):
            break
        with outer.control.budget.timing("separation"):
            rows, integer = lp.pool.rows(), outer.formulation.integer
            cuts = integer_cuts(rows, lp.pool.own, lp.sides(), solution.x, outer.box, integer)
        if cuts is None:
            break
        lp.add(cuts)
        before, solution = solution.bound, outer.tighten(outer.box, 3, _STALL)
        incumbent.prove(solution.bound)
        room = min(incumbent.cutoff - before, 0.1 * abs(before) + 1e-3)
        idle = idle + 1 if not solution.bound - before > _INTEGER_GAIN * room else 0
    if solution.answer == Answer.SOLVED:
        room = min(incumbent.cutoff - first.bound, abs(first.bound) + 1e-3)
        lp.age(solution, limit=0, fewest=1)
        if not solution.bound - first.bound > _INTEGER_WORTH * room:
            lp.discard((GOMORY, MIR))


def tighten_root(outer: OuterApproximation) -> Solution:
    feasible = outer.propagate(outer.box, ints([-1]))
    solution = outer.tighten(outer.box, _ROUNDS, _STALL) if feasible else Solution.empty()
    outer.control.incumbent.prove(solution.bound)
    return solution


def _strengthen_costs(
    outer: OuterApproximation, strengthener: Strengthener, pairs: list[tuple[int, int]], x: Floats
) -> None:
    """Bound each cost near a selection by what the alternatives force on it, such as a distance by a width."""
    budget = outer.control.budget
    last, misses = budget.lp_solves + _MOST_LPS, 0
    for selection, j in pairs:
        if budget.lp_solves >= last or misses >= 6:
            break
        sign = -1.0 if outer.formulation.cost[j] > 0 else 1.0
        side = outer.box.ub[j] if sign > 0 else -outer.box.lb[j]
        cuts = strengthener.strengthen(Form({j: sign}), side, selection, x, 1e-4)
        misses = misses + 1 if cuts is None else -10
        if cuts is not None:
            outer.lp.add(cuts)
            outer.lp.pool.pin(1)


def _strengthen_tangents(outer: OuterApproximation, strengthener: Strengthener, x: Floats) -> None:
    """Tighten the tangents that bind at the root, as the paper does."""
    budget, cuts = outer.control.budget, outer.separator.touching(x)
    last = budget.nlp_solves + _MOST_NLPS, budget.lp_solves + _MOST_LPS
    for k in range(0 if cuts is None else len(cuts.origin)):
        if budget.nlp_solves >= last[0] or budget.lp_solves >= last[1]:
            break
        if cuts is not None and (tighter := strengthen_cut(strengthener, cuts, k, x, 1e-5)):
            outer.lp.add(tighter)
