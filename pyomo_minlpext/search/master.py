"""The extended supporting hyperplane method: a loop of MILP master problems."""

import math

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats
from pyomo_minlpext.control.budget import Status, Stop
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.engines.protocols import Ending, LinearEngines, Milp, MilpResult
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.presolve.bigm import LARGEST_M
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.problem import Box, Row
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.relaxation.lp import Answer
from pyomo_minlpext.relaxation.outer import OuterApproximation

#: Of the points that one master saw, this many get cuts, and this many an NLP.
_POINTS_CUT, _POINTS_SOLVED = 20, 3
#: The first master may be stopped after this many nodes, and each stop lets the next run longer.
_FIRST_NODES = 100
#: "Infeasible" comes with nothing to check. If it took fewer nodes than this, it is cheap to get another opinion.
_CONVINCING_NODES = 100
#: An engine's tolerances hide an entry below this share of its row's largest, and a cost below this share.
_SMALL_ENTRY, _SMALL_COST = 1e-8, 1e-6


def without_small_entries(rows: Matrix, box: Box) -> Matrix:
    """A relaxation of the rows on the box. An engine would take a small entry for zero; here the sides pay."""
    owner, sizes = rows.row_of_entries(), np.abs(rows.val)
    largest = np.zeros(len(rows.lo))
    np.maximum.at(largest, owner, sizes)
    small = sizes < _SMALL_ENTRY * np.maximum(largest[owner], 1.0)
    if not small.any():
        return rows

    def part(entries: Flags) -> Matrix:
        ptr = np.searchsorted(owner[entries], np.arange(len(rows.lo) + 1))
        return Matrix(ptr, rows.idx[entries], rows.val[entries], rows.lo, rows.hi)

    least, most = part(small & (sizes > 0)).activity(box)
    return part(~small)._replace(lo=rows.lo - most, hi=rows.hi - least)


def obstacle_to_masters(formulation: Formulation, abs_gap: float) -> str | None:
    """A master's bound cannot be checked as an LP's can, so it is used only where it is reliable."""
    if formulation.lifted.atoms:
        return "the model is not proved convex"
    if formulation.slacks:
        return "a disjunct has no valid big-M"
    rows, box = formulation.linear, formulation.lifted.box()
    sizes = np.abs(rows.val)
    discrete = formulation.integer[rows.idx]
    continuous = rows.row_sums(sizes * ~discrete)[rows.row_of_entries()]
    if (discrete & (continuous > 0) & (sizes > LARGEST_M * continuous)).any():
        return "a big-M value is too large for the integrality tolerance"
    if len(without_small_entries(rows, box).val) < len(rows.val):
        return "the coefficients of a row lie too far apart"
    costs = np.abs(formulation.cost)
    hidden = (costs > 0) & (costs < _SMALL_COST * max(costs.max(initial=0.0), 1.0))
    if costs[hidden] @ (box.ub - box.lb)[hidden] > 0.1 * abs_gap:
        return "a cost is too small for the engine's tolerance"
    return None


class Master:
    """The MILP over all the cuts so far. Its bound is the engine's dual bound, never its incumbent."""

    def __init__(self, outer: OuterApproximation, settings: Settings, engines: LinearEngines) -> None:
        self._outer, self._settings, self._engines = outer, settings, engines

    def build(self, rows: Matrix, use_cutoff: bool) -> Milp:
        outer, settings = self._outer, self._settings
        objective, cutoff = outer.formulation.lifted.objective, outer.control.incumbent.cutoff
        if use_cutoff and cutoff < math.inf and objective.terms:  # as a row, since HiGHS ignores a cutoff
            scale = 1.0 / math.sqrt(max(map(abs, objective.terms.values())))
            rows = Matrix.stacked([rows, Matrix.of([Row.of(objective.scaled(scale), -math.inf, cutoff * scale)])])
        gaps = 0.5 * settings.rel_gap, 0.5 * outer.control.incumbent.gap_at(0.0)
        rows = without_small_entries(rows, outer.box)
        return Milp(outer.lp.cost, outer.lp.offset, outer.box, outer.formulation.integer, rows, *gaps, settings.seed)

    def solve(self, milp: Milp) -> MilpResult:
        control = self._outer.control
        budget = control.budget
        budget.start_iteration()
        if budget.nodes >= self._settings.node_limit:
            raise Stop(Status.NODE_LIMIT)
        with budget.timing("milp"):
            result = self._engines.milp(milp, budget.remaining(), self._settings.node_limit - budget.nodes)
        budget.nodes += result.nodes
        bound = result.bound if result.ending in (Ending.OPTIMAL, Ending.LIMIT) else -math.inf
        if result.ending == Ending.INFEASIBLE and result.nodes >= _CONVINCING_NODES:
            bound = math.inf
        control.gate.bounded(True, bound, "the MILP master")
        for x in result.points:
            control.incumbent.offer(x, "master")
        control.incumbent.prove(bound)
        return result


class EshLoop:
    def __init__(self, outer: OuterApproximation, nlp: FixedNlp, settings: Settings, engines: LinearEngines) -> None:
        self._outer, self._nlp = outer, nlp
        self._master = Master(outer, settings, engines)
        self._single_tree = engines.takes_lazy_rows
        self._nodes = _FIRST_NODES

    def run(self) -> None:
        """Go on until the gap is closed, or the masters get no further."""
        outer, control = self._outer, self._outer.control
        outer.lp.pool.keep_all()
        best, use_cutoff = None, True
        while not control.incumbent.is_closed():
            milp = self._master.build(outer.lp.pool.rows(idle=True), use_cutoff)
            if self._single_tree:
                milp.lazy = self._lazy_rows
            else:
                milp.enough = self._enough
            result = self._master.solve(milp)
            if control.incumbent.is_closed():
                break
            control.budget.remaining()
            if result.ending == Ending.INFEASIBLE and use_cutoff and control.incumbent.point is not None:
                use_cutoff = False
                continue
            if not result.points or (best is not None and np.array_equal(best, result.points[0])):
                return
            best = result.points[0]
            for x in result.points[:_POINTS_CUT]:
                outer.refine(x, 1e-8)
            for x in result.points[:_POINTS_SOLVED]:
                self._explore(x)
            if result.ending == Ending.LIMIT:
                self._nodes += self._nodes // 2
            control.report("master")

    def _enough(self, improving: list[Floats], nodes: int) -> bool:
        """Proving a point optimal is wasted work if a cut is about to remove it."""
        if not improving or nodes < self._nodes:
            return False
        return self._outer.separator.separate(improving[-1], 1e-4, 1) is not None

    def _explore(self, x: Floats) -> None:
        """Settle an assignment: by a few LPs if it cannot beat the incumbent, else by its NLP."""
        outer = self._outer
        box = outer.box.copy()
        box.lb[outer.integers] = box.ub[outer.integers] = np.rint(x[outer.integers])
        for _ in range(3):
            solution = outer.solve(box)
            if solution.answer != Answer.SOLVED:
                return
            outer.control.incumbent.offer(solution.x, "lp")
            if not outer.refine(solution.x, 1e-8):
                break
        self._nlp.solve(solution.x)

    def _lazy_rows(self, x: Floats) -> Matrix | None:
        """Single-tree ESH: the cuts that reject a point of the master, with those from its NLP."""
        outer, pool = self._outer, self._outer.lp.pool
        before = len(pool.in_order)
        outer.control.incumbent.offer(x, "master")
        if not outer.refine(x, 1e-7):
            return None
        self._nlp.solve(x)
        return pool.store.take(pool.in_order[before:])
