"""The NLP relaxation of a node: the convex rows that always hold, and the LP's rows for everything else."""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.derivatives import gradients, values
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import ALWAYS, Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.core.propagation.safe_bounds import safe_bound
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.conflicts.analysis import ConflictAnalysis
from pyomo_minlpext.relaxation.conflicts.proofs import Certificate
from pyomo_minlpext.relaxation.cuts.buffer import PERSPECTIVE
from pyomo_minlpext.relaxation.cuts.convex import ConvexSeparator
from pyomo_minlpext.relaxation.node.lp import LpSolution, LpStatus
from pyomo_minlpext.relaxation.node.lp_relaxation import LpRelaxation


class NlpRelaxation:
    """Bounds a node by its convex NLP, without trusting the local solver.

    The tangents of the convex rows at the solver's point form an LP with the linear rows, and ``safe_bound`` on it with
    the solver's multipliers gives the bound. The tangents also go to the LP relaxation, whose result is used if the
    multipliers neither prune the node nor confirm the point as optimal.
    """

    def __init__(
        self,
        formulation: Formulation,
        box: Box,
        relaxation: LpRelaxation,
        convex: ConvexSeparator,
        conflicts: ConflictAnalysis,
        subsolvers: Subsolvers,
        control: Control,
    ) -> None:
        """``box`` is the global one."""
        self._relaxation = relaxation
        self._lp = relaxation.lp
        self._convex = convex
        self._conflicts = conflicts
        self._local = subsolvers.local
        self._tolerance = subsolvers.settings.feasibility_tolerance
        self._control = control
        self._start = relaxation.solve(box).x
        lifted = formulation.lifted
        nonlinear = [row for row in lifted.rows if not row.is_linear()]
        self._rows = [row for row in nonlinear if row.indicator == ALWAYS]
        #: Whether there are nonlinear indicator constraints, which the NLP only sees through the LP's tangents.
        self._needs_tangents = len(self._rows) < len(nonlinear)
        self._template = NlpTemplate(lifted.with_rows(self._rows))

    def solve(self, box: Box) -> LpSolution:
        """Solve the relaxation on a box.

        The LP is solved first. It relaxes the NLP, so no NLP is needed if it prunes the box or its optimum meets the
        convex rows.
        """
        solution = self._relaxation.solve(box)
        if solution.is_optimal():
            self._start = solution.x
        if solution.is_pruned() or (solution.is_optimal() and self._meets_convex_rows(solution.x)):
            return solution
        return self._solve_nlp(box)

    def _meets_convex_rows(self, x: Floats) -> bool:
        activities = values(self._template.tape, x)[:-1]
        sides = self._template.hi
        return bool((activities <= sides + self._tolerance).all())

    def _solve_nlp(self, box: Box) -> LpSolution:
        """Solve the NLP from the last LP optimum, and fall back on the LP if the result cannot be confirmed.

        The NLP gets the LP's rows, but for the plain tangents if it has all the convex rows themselves.
        """
        pool = self._lp.pool
        positions = np.flatnonzero((pool.origin[pool.lp_rows] >= PERSPECTIVE) | self._needs_tangents)
        nlp = Nlp(self._template, box, self._lp.cost, pool.store.take(pool.lp_rows[positions]))
        x = self._local.solve_warm(nlp, self._start)
        found = None if x is None or nlp.multipliers is None else self._confirm(nlp, nlp.multipliers, x, box, positions)
        if x is not None and (cuts := self._convex.tangents_at(x)):
            self._lp.add(cuts)  # strong branching and dives work on the LP
        if found is None:
            self._control.budget.events["unconfirmed nlps"] += 1
            return self._relaxation.solve(box)
        self._control.debug.check_bound(self._control.debug.lies_in(box), found.bound, "the NLP relaxation")
        return found._replace(duals=np.append(found.duals, np.zeros(len(pool.lp_rows) - len(found.duals))))

    def _confirm(self, nlp: Nlp, multipliers: Floats, x: Floats, box: Box, positions: Ints) -> LpSolution | None:
        """The result that the NLP's multipliers prove, or None unless they prune the box or show ``x`` to be optimal.

        ``positions`` are those in the LP of the rows that the NLP was given. Conflict analysis learns from a pruning.
        """
        pool = self._lp.pool
        count = len(nlp.linear_rows)
        positions = positions[nlp.linear_rows]
        tangents = self._tangents(x, nlp.nonlinear_rows)
        store = Matrix.stacked([pool.store.take(pool.lp_rows[positions]), tangents])
        duals = -multipliers
        rows = np.arange(len(multipliers))
        reduced = np.zeros(len(x))
        if not np.isfinite(duals.sum() + tangents.hi.sum()):
            return None
        cost = self._lp.cost
        offset = self._lp.offset
        cutoff = self._control.incumbent.cutoff
        activity = store.row_sums(store.val * x[store.idx])
        feasible = np.maximum(activity - store.hi, store.lo - activity).max(initial=0.0) < tol.ENGINE_AGREEMENT
        sparse_duals = np.where(
            np.abs(duals) > tol.NLP_NEGLIGIBLE_MULTIPLIER * np.abs(duals).max(initial=0.0), duals, 0.0
        )
        lp_duals = np.zeros(len(pool.lp_rows))
        lp_duals[positions] = sparse_duals[:count]
        if not feasible and safe_bound(store, rows, duals.copy(), 0 * cost, *box, x, reduced) > 0:
            bound = math.inf
            cost = 0 * cost
            offset = 0.0
        else:
            bound = offset + safe_bound(store, rows, duals, cost, *box, x, reduced)
        if bound < cutoff:
            value = offset + float(cost @ x)
            confirmed = (
                feasible and value - bound <= tol.NLP_CONFIRMED * max(1.0, abs(value)) and self._meets_lp_rows(x)
            )
            return LpSolution(LpStatus.OPTIMAL, bound, x, lp_duals, reduced) if confirmed else None
        if self._conflicts.is_learning():
            depths = np.append(pool.depth[pool.lp_rows[positions]], np.zeros(len(tangents.hi), np.int64))
            certificate = Certificate(store, rows, depths, sparse_duals, cost, offset, x, bound < math.inf)
            self._conflicts.from_multipliers(certificate, box, self._lp.path)
            self._conflicts.from_nlp(*self._aggregate(certificate, nlp.nonlinear_rows), box)
        return LpSolution(LpStatus.CUTOFF if bound < math.inf else LpStatus.INFEASIBLE, bound, x, lp_duals, reduced)

    def _meets_lp_rows(self, x: Floats) -> bool:
        """Whether ``x`` meets all the LP's rows. The NLP leaves out those whose variables are all fixed."""
        rows = self._lp.pool.rows()
        activity = rows.row_sums(rows.val * x[rows.idx])
        return bool(np.maximum(activity - rows.hi, rows.lo - activity).max(initial=0.0) < tol.NLP_CONFIRMED)

    def _tangents(self, x: Floats, functions: Ints) -> Matrix:
        """The tangents at ``x`` of the convex rows numbered ``functions``, with their sides rounded outwards."""
        tape = self._template.tape
        slopes = gradients(tape, x)
        activities = values(tape, x)
        tangents = Matrix(tape.var_ptr, tape.var, slopes, np.full(len(activities), -math.inf), activities)
        parts = slopes * x[tape.var]
        sides = (
            tangents.row_sums(parts)
            - activities
            + tol.ROUNDING * (tangents.row_sums(np.abs(parts)) + np.abs(activities))
        )
        return tangents._replace(hi=sides + np.append(self._template.hi, 0.0)).take(functions)

    def _aggregate(self, certificate: Certificate, functions: Ints) -> tuple[Form, list[tuple[Form, float]]]:
        """The parts of a nonlinear dual proof, which is inequality (19) of Berthold and Witzig.

        Return the weighted sum of the global linear rows, with the objective less the cutoff if the bound exceeded
        that; and each convex row with its multiplier. All are scaled so that the largest multiplier is one.
        """
        store, _, depths, duals, cost, offset, _, exceeds_cutoff = certificate
        count = len(duals) - len(functions)
        scale = 1.0 / max(np.abs(duals).max(initial=0.0), tol.NEGLIGIBLE_WEIGHT)
        sides = np.where(duals > 0, store.lo, store.hi)
        weights = np.where((np.arange(len(duals)) < count) & (depths == 0) & np.isfinite(sides), -duals, 0.0)
        terms = cost + np.bincount(store.idx, store.val * weights[store.row_of_entries()], len(cost))
        parts = np.append(
            weights[weights != 0] * sides[weights != 0],
            self._control.incumbent.cutoff - offset if exceeds_cutoff else 0.0,
        )
        used = np.flatnonzero(terms)
        linear = Form(
            dict(zip(used.tolist(), terms[used].tolist())),
            float(-parts.sum() - tol.LONG_SUM_ROUNDING * np.abs(parts).sum()),
        )
        nonlinear = zip(functions.tolist(), (-scale * duals[count:]).tolist())
        return linear.scaled(scale), [
            (self._rows[f].as_inequalities()[0], weight) for f, weight in nonlinear if weight > 0
        ]
