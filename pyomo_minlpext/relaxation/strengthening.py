"""Cut strengthening by subproblems: Algorithm 1 of Kronqvist and Misener, at the price of LPs or NLPs."""

import math
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.cuts.batch import HULL, MT, ST, Cuts
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.parallel import crew
from pyomo_minlpext.presolve.selections import Connections
from pyomo_minlpext.problem.choices import NONE
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Box, Row
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.relaxation.lp import Answer, Lp
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.relaxation.replicas import Replica, Replicas
from pyomo_minlpext.relaxation.standalone import Workbench

#: Rounds of tangents that bring the LP's bound down to the NLP's value.
_CERTIFYING_ROUNDS = 30
#: The subproblems of a cut go to the workers if they take this many seconds here.
_WORTH_SENDING = 0.05


class _Task(NamedTuple):
    recipe: tuple[bool, bool, bool]
    earlier: Matrix
    direction: Form
    selection: int
    start: Floats
    alternatives: slice


class Strengthener:
    """Bounds a direction under each alternative of a selection, in an LP of its own.

    A local solver's maximum is no upper bound. So an NLP only supplies tangents, and every bound,
    like every proof that an alternative is impossible, comes from the LP's multipliers.
    """

    def __init__(
        self, outer: OuterApproximation, bench: Workbench, single: bool, by_nlps: bool = False, refine: bool = False
    ) -> None:
        """With ``refine`` or ``by_nlps``, each LP is refined by tangents until it matches its NLP."""
        formulation, local = outer.formulation, bench.local if by_nlps else None
        self._outer, self._local, self._origin = outer, local, ST if single else MT
        self._crew, self._replicas, self._recipe = bench.crew, Replicas(outer, bench), (single, by_nlps, refine)
        self._solved, self._seconds = 0, 0.0
        self._rounds = _CERTIFYING_ROUNDS if refine or local else 0
        self.connections = Connections(formulation.lifted, formulation.selections, bench.settings.seed)
        self._lp = Lp(bench.engines.lp, formulation.cost, 0.0, outer.lp.pool.rows(), outer.box, outer.control)
        self._template = NlpTemplate(formulation.lifted) if local else None
        self._earlier = [Matrix.of([])]
        self._cutoff = math.inf

    def selection_for(self, source: int) -> int | None:
        """Rule 1, for a cut from the separator's row ``source``."""
        row, graph = self._outer.separator.rows[source].row, self._outer.formulation.lifted.graph
        return self.connections.best(graph.variables(row.terms) + [row.switch >> 1] * (row.switch != ALWAYS))

    def remember(self, rows: Matrix) -> None:
        """Use valid rows in the later subproblems."""
        self._earlier.append(rows)
        self._lp.add_checked(rows)
        self._lp.pool.pin(len(rows.lo))

    def strengthen(self, direction: Form, side: float, selection: int, x: Floats, least: float) -> Cuts | None:
        """The tightened form of ``direction <= side``, if it lies ``least`` from ``x``."""
        sides = self.sides(direction, side, selection, x)
        binaries = self._outer.formulation.choices.binaries(selection)
        if not -math.inf < sides.max() < math.inf:
            return None
        cuts = self._outer.separator.over_selection(direction, binaries, sides, self._origin, x, least)
        if cuts is not None:
            self.remember(cuts.rows)
        return cuts

    def sides(self, direction: Form, side: float, selection: int, start: Floats) -> Floats:
        """The bound bᵢ under each alternative. An impossible one gives -inf, and its binary is fixed."""
        outer, binaries = self._outer, self._outer.formulation.choices.binaries(selection)
        sides = np.full(len(binaries), math.nan)
        if self._seconds >= crew.RAMP_UP and self._seconds * len(sides) >= _WORTH_SENDING * self._solved:
            size, earlier = min(self._crew.size(), len(sides)), Matrix.stacked(self._earlier)
            tasks = [
                _Task(self._recipe, earlier, direction, selection, start, slice(k, None, size)) for k in range(size)
            ]
            for k, found in self._replicas.map(Strengthener._solve_task, tasks):
                sides[tasks[k].alternatives] = math.nan if found is None else found
        open_ = np.flatnonzero(np.isnan(sides))
        started = perf_counter()
        sides[open_] = self._maxima(direction, selection, start, binaries[open_])
        self._solved, self._seconds = self._solved + len(open_), self._seconds + perf_counter() - started
        impossible = binaries[(sides == -math.inf) & (binaries != NONE)]
        outer.box.ub[impossible[outer.box.lb[impossible] == 0]] = 0.0
        return np.minimum(sides, side)

    @staticmethod
    def _solve_task(replica: Replica, task: _Task) -> list[float]:
        own, known = replica.kept or (Strengthener(replica.outer, replica.bench, *task.recipe), 0)
        own.remember(task.earlier.take(np.arange(known, len(task.earlier.lo))))
        replica.kept = own, max(known, len(task.earlier.lo))
        binaries = replica.outer.formulation.choices.binaries(task.selection)
        return own._maxima(task.direction, task.selection, task.start, binaries[task.alternatives])

    def _maxima(self, direction: Form, selection: int, start: Floats, alternatives: Ints) -> list[float]:
        """The subproblems do not depend on each other."""
        outer, maxima = self._outer, []
        self._follow_cutoff()
        cost = np.zeros(len(start))
        cost[list(direction.terms)] = [-coef for coef in direction.terms.values()]
        self._lp.set_cost(cost)
        own = outer.formulation.choices.binaries(selection)
        own = own[own != NONE]
        for y in alternatives.tolist():
            box, chosen, most = outer.box.copy(), own == y, -math.inf
            if (box.lb[own] <= chosen).all() and (box.ub[own] >= chosen).all():
                box.lb[own] = box.ub[own] = chosen
                held = outer.control.gate.holds(box)
                most = self._maximum(cost, box, start) if outer.propagate(box, own) else most
                outer.control.gate.pruned(most == -math.inf and held, "cut strengthening")
            maxima.append(most)
        return maxima

    def _follow_cutoff(self) -> None:
        outer = self._outer
        if outer.control.incumbent.cutoff < self._cutoff and outer.formulation.lifted.objective.terms:
            self._cutoff = outer.control.incumbent.cutoff
            self.remember(Matrix.of([Row.of(outer.formulation.lifted.objective, -math.inf, self._cutoff)]))

    def _maximum(self, cost: Floats, box: Box, start: Floats) -> float:
        lp, separator, point = self._lp, self._outer.separator, None
        if self._local and self._template:
            point = self._local.solve(Nlp(self._template, box, cost, Matrix.stacked(self._earlier)), start)
            if point is not None and (tangents := separator.touching(point)):
                lp.add(tangents)
        solution = lp.solve(box)
        for _ in range(self._rounds):
            cuts = separator.separate(solution.x, 1e-7) if solution.answer == Answer.SOLVED else None
            if cuts is None:
                break
            lp.add(cuts)
            before, solution = solution.bound, lp.solve(box)
            if point is not None and abs(solution.bound - cost @ point) <= 1e-7 * (1 + abs(before)):
                break
        if solution.answer == Answer.SOLVED:
            lp.age(solution, limit=20, fewest=20)
        return -solution.bound


def direction_of(rows: Matrix, k: int) -> Form:
    entries = slice(rows.ptr[k], rows.ptr[k + 1])
    return Form(dict(zip(rows.idx[entries].tolist(), rows.val[entries].tolist())))


def strengthen_cut(strengthener: Strengthener, cuts: Cuts, k: int, x: Floats, least: float) -> Cuts | None:
    """Cut ``k``, tightened over the selection that Rule 1 picks for its row."""
    selection = strengthener.selection_for(int(cuts.source[k])) if cuts.origin[k] != HULL else None
    if selection is None:
        return None
    return strengthener.strengthen(direction_of(cuts.rows, k), float(cuts.rows.hi[k]), selection, x, least)
