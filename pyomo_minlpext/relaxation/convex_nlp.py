"""The NLP relaxation of a node: the convex rows that always hold, and the LP's rows for everything else."""

import math

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.conflicts.proofs import Certificate
from pyomo_minlpext.cuts.batch import PERSPECTIVE
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.problem.derivatives import gradients, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Box
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.propagation.duals import safe_bound
from pyomo_minlpext.relaxation.lp import Answer, Solution
from pyomo_minlpext.relaxation.outer import OuterApproximation

#: The bound from the multipliers must come this near to the NLP's value.
_CONFIRMED = 1e-5
#: An interior-point method leaves no multiplier at zero. Below this share of the largest, a proof does without.
_NEGLIGIBLE = 1e-7


class NlpRelaxation:
    """The local solver's word counts for nothing. Its multipliers, on the tangents at its point, give the bound.

    Where they confirm nothing, those tangents go to the LP, which answers instead.
    """

    def __init__(self, outer: OuterApproximation, local: LocalSolver) -> None:
        self._outer, self._local, self._last = outer, local, outer.solve(outer.box).x
        lifted = outer.formulation.lifted
        curved = [row for row in lifted.rows if not row.is_linear()]
        self._rows = [row for row in curved if row.switch == ALWAYS]
        self._needs_tangents = len(self._rows) < len(curved)
        self._template = NlpTemplate(lifted.with_rows(self._rows))

    def solve(self, box: Box) -> Solution:
        """The LP relaxes the NLP, so it answers for it if it prunes the box or its optimum meets the convex rows."""
        solution = self._outer.solve(box)
        if solution.answer == Answer.SOLVED:
            self._last = solution.x
        if solution.answer == Answer.EMPTY or (
            solution.answer == Answer.SOLVED and self._meets_convex_rows(solution.x)
        ):
            return solution
        return self._solve_nlp(box)

    def _meets_convex_rows(self, x: Floats) -> bool:
        levels, sides = values(self._template.tape, x)[:-1], self._template.hi
        return bool((levels <= sides + self._outer.settings.feasibility_tolerance).all())

    def _solve_nlp(self, box: Box) -> Solution:
        outer, pool = self._outer, self._outer.lp.pool
        places = np.flatnonzero((pool.origin[pool.in_order] >= PERSPECTIVE) | self._needs_tangents)
        nlp = Nlp(self._template, box, outer.lp.cost, pool.store.take(pool.in_order[places]))
        x = self._local.solve_convex(nlp, self._last)
        found = None if x is None or nlp.multipliers is None else self._confirm(nlp, nlp.multipliers, x, box, places)
        if x is not None and (cuts := outer.separator.touching(x)):
            outer.lp.add(cuts)  # strong branching and dives work on the LP
        if found is None:
            outer.control.budget.events["unconfirmed nlps"] += 1
            return outer.solve(box)
        outer.control.gate.bounded(outer.control.gate.holds(box), found.bound, "the NLP relaxation")
        return found._replace(duals=np.append(found.duals, np.zeros(len(pool.in_order) - len(found.duals))))

    def _confirm(self, nlp: Nlp, multipliers: Floats, x: Floats, box: Box, places: Ints) -> Solution | None:
        outer, pool, count = self._outer, self._outer.lp.pool, len(nlp.linear)
        places, tangents = places[nlp.linear], self._tangents(x, nlp.functions)
        store = Matrix.stacked([pool.store.take(pool.in_order[places]), tangents])
        duals, rows, reduced = -multipliers, np.arange(len(multipliers)), np.zeros(len(x))
        if not np.isfinite(duals.sum() + tangents.hi.sum()):
            return None
        cost, offset, cutoff = outer.lp.cost, outer.lp.offset, outer.control.incumbent.cutoff
        level = store.row_sums(store.val * x[store.idx])
        feasible = np.maximum(level - store.hi, store.lo - level).max(initial=0.0) < 1e-6
        sparse = np.where(np.abs(duals) > _NEGLIGIBLE * np.abs(duals).max(initial=0.0), duals, 0.0)
        in_lp = np.zeros(len(pool.in_order))
        in_lp[places] = sparse[:count]
        if not feasible and safe_bound(store, rows, duals.copy(), 0 * cost, *box, x, reduced) > 0:
            bound, cost, offset = math.inf, 0 * cost, 0.0
        else:
            bound = offset + safe_bound(store, rows, duals, cost, *box, x, reduced)
        if bound < cutoff:
            value = offset + float(cost @ x)
            confirmed = feasible and value - bound <= _CONFIRMED * max(1.0, abs(value)) and self._meets_fixed_rows(x)
            return Solution(Answer.SOLVED, bound, x, in_lp, reduced) if confirmed else None
        if outer.learner and outer.learner.is_active():
            depths = np.append(pool.depth[pool.in_order[places]], np.zeros(len(tangents.hi), np.int64))
            certificate = Certificate(store, rows, depths, sparse, cost, offset, x, bound < math.inf)
            outer.learner.from_multipliers(certificate, box, outer.lp.path)
            outer.learner.from_nlp(*self._aggregate(certificate, nlp.functions), box)
        return Solution(Answer.EMPTY, bound, x, in_lp, reduced)

    def _meets_fixed_rows(self, x: Floats) -> bool:
        """The NLP leaves out the rows whose variables are all fixed."""
        rows = self._outer.lp.pool.rows()
        level = rows.row_sums(rows.val * x[rows.idx])
        return bool(np.maximum(level - rows.hi, rows.lo - level).max(initial=0.0) < 1e-5)

    def _tangents(self, x: Floats, functions: Ints) -> Matrix:
        tape = self._template.tape
        slopes, levels = gradients(tape, x), values(tape, x)
        every = Matrix(tape.var_ptr, tape.var, slopes, np.full(len(levels), -math.inf), levels)
        parts = slopes * x[tape.var]
        sides = every.row_sums(parts) - levels + 1e-15 * (every.row_sums(np.abs(parts)) + np.abs(levels))
        return every._replace(hi=sides + np.append(self._template.hi, 0.0)).take(functions)

    def _aggregate(self, certificate: Certificate, functions: Ints) -> tuple[Form, list[tuple[Form, float]]]:
        """Inequality (19) of Berthold and Witzig over the global rows, with the cutoff if a bound was exceeded."""
        store, _, depths, duals, cost, offset, _, exceeds = certificate
        count, scale = len(duals) - len(functions), 1.0 / max(np.abs(duals).max(initial=0.0), 1e-9)
        sides = np.where(duals > 0, store.lo, store.hi)
        weights = np.where((np.arange(len(duals)) < count) & (depths == 0) & np.isfinite(sides), -duals, 0.0)
        terms = cost + np.bincount(store.idx, store.val * weights[store.row_of_entries()], len(cost))
        parts = np.append(
            weights[weights != 0] * sides[weights != 0],
            self._outer.control.incumbent.cutoff - offset if exceeds else 0.0,
        )
        used = np.flatnonzero(terms)
        linear = Form(dict(zip(used.tolist(), terms[used].tolist())), float(-parts.sum() - 1e-13 * np.abs(parts).sum()))
        curved = zip(functions.tolist(), (-scale * duals[count:]).tolist())
        return linear.scaled(scale), [(self._rows[f].sides()[0], weight) for f, weight in curved if weight > 0]
