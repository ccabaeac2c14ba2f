"""The subproblems of cut strengthening: the maximum of a linear form under each alternative of a selection.

They are those of Kronqvist and Misener, "A disjunctive cut strengthening technique for convex MINLP". A local solver's
maximum is no upper bound. So an NLP only supplies tangents, and every bound comes from the multipliers of an LP. An
alternative is proved impossible by those multipliers or by propagation.
"""

import enum
import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.cuts.convex import ConvexSeparator
from pyomo_minlpext.relaxation.node.domain import Domain
from pyomo_minlpext.relaxation.node.lp import Lp

#: The most rounds of tangents that bring an LP's bound down to its NLP's value.
_MAX_ROUNDS = 30


class SubproblemMethod(enum.Enum):
    """How a subproblem is solved, from the cheapest way to the most exact."""

    ONE_LP = enum.auto()
    CUTTING_PLANES = enum.auto()
    #: Cutting planes, which start with the tangents at the NLP's optimum.
    NLP = enum.auto()


class DisjunctSubproblems:
    """Solves the subproblems in an LP of its own, which starts with the given ``rows``."""

    def __init__(
        self,
        formulation: Formulation,
        domain: Domain,
        convex: ConvexSeparator,
        rows: Matrix,
        subsolvers: Subsolvers,
        control: Control,
        method: SubproblemMethod,
    ) -> None:
        self._formulation, self._domain, self._convex, self._control = formulation, domain, convex, control
        self._local, self._rounds = subsolvers.local, 0 if method == SubproblemMethod.ONE_LP else _MAX_ROUNDS
        self._lp = Lp(subsolvers.engines.lp, formulation.cost, 0.0, rows, domain.box, control)
        self._template = NlpTemplate(formulation.lifted) if method == SubproblemMethod.NLP else None
        self._added, self._cutoff = [Matrix.of([])], math.inf

    def add_rows(self, rows: Matrix) -> None:
        """Use these valid rows in all later subproblems."""
        self._added.append(rows)
        self._lp.add_checked(rows)
        self._lp.pool.pin(len(rows.lo))

    def added_rows(self) -> Matrix:
        """All the rows that have been added, in order."""
        return Matrix.stacked(self._added)

    def maxima(self, direction: Form, selection: int, alternatives: Ints, start: Floats) -> Floats:
        """An upper bound on ``direction`` under each of some alternatives, or -inf where one is impossible.

        An alternative is named by its binary, or by NONE. ``start`` is for the NLPs.
        """
        debug, maxima = self._control.debug, np.full(len(alternatives), -math.inf)
        self._add_cutoff()
        cost = np.zeros(len(start))
        cost[list(direction.terms)] = [-coef for coef in direction.terms.values()]
        self._lp.set_cost(cost)
        binaries = self._formulation.disjunctions.binaries(selection)
        binaries = binaries[binaries != NONE]
        for k, y in enumerate(alternatives.tolist()):
            box, chosen = self._domain.box.copy(), binaries == y
            if (box.lb[binaries] <= chosen).all() and (box.ub[binaries] >= chosen).all():
                box.lb[binaries] = box.ub[binaries] = chosen
                was_inside = debug.lies_in(box)
                if self._domain.propagate(box, binaries):
                    maxima[k] = self._maximum(cost, box, start)
                debug.check_pruning(maxima[k] == -math.inf and was_inside, "cut strengthening")
        return maxima

    def _add_cutoff(self) -> None:
        """Add the objective as a row, if the cutoff has improved."""
        objective, cutoff = self._formulation.lifted.objective, self._control.incumbent.cutoff
        if cutoff < self._cutoff and objective.terms:
            self._cutoff = cutoff
            self.add_rows(Matrix.of([Row.of(objective, -math.inf, cutoff)]))

    def _maximum(self, cost: Floats, box: Box, start: Floats) -> float:
        """An upper bound on -cost·x over the box, or -inf if it is infeasible. ``cost`` must be the LP's already."""
        lp, point = self._lp, None
        if self._template:
            point = self._local.solve(Nlp(self._template, box, cost, self.added_rows()), start)
            if point is not None and (tangents := self._convex.tangents_at(point)):
                lp.add(tangents)
        solution = lp.solve(box)
        for _ in range(self._rounds):
            cuts = self._convex.separate(solution.x, tol.EFFICACY_TO_CONVERGE) if solution.is_optimal() else None
            if cuts is None:
                break
            lp.add(cuts)
            before, solution = solution.bound, lp.solve(box)
            if point is not None and abs(solution.bound - cost @ point) <= tol.SUBPROBLEM_CONVERGED * (1 + abs(before)):
                break
        if solution.is_optimal():
            lp.age_cuts(solution, limit=20, min_count=20)
        return -solution.bound
