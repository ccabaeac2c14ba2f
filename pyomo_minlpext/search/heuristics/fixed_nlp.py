"""The NLP that is left when the integers are fixed, solved locally."""

from functools import cached_property

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.core.problem.points import PointExtension
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.engines.interior import engine as interior
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.cuts.convex import ConvexSeparator
from pyomo_minlpext.relaxation.node.lp import Lp
from pyomo_minlpext.search.heuristics.heuristic import HeuristicInput

#: The steps that the local solver gets at nonconvex nodes: at first, and anew after each success.
_FIRST_STEPS = 100
#: The same on a small problem.
_FIRST_SMALL_STEPS = 30
#: The further steps that each LP earns, with an incumbent and without.
_STEPS_PER_LP = 0.06
_STEPS_PER_LP_UNTIL_FEASIBLE = 0.5
#: One nonconvex solve in so many goes without successive LPs, with an incumbent and without.
_TURN = 8
_TURN_UNTIL_FEASIBLE = 4
#: Two starts that agree in so many decimals count as the same.
_DECIMALS = 5
#: The most steps of one solve from a distant start.
_PLAIN_STEPS = 300
#: Above this many integers, a search of their values begins with successive LPs, which are cheap.
MANY_INTEGERS = 100
#: The seconds of work by which the method that such a search begins with is ahead.
_HEAD_START = 0.25


class FixedNlp:
    """Solves the NLP of an integer assignment, for the heuristics and the algorithms alike.

    A convex NLP is solved once for each assignment. A nonconvex one may end elsewhere from another start. Feasible
    or not, the tangents at the result describe the assignment to the LP, so they are added to ``lp`` if there is one.
    """

    def __init__(
        self, formulation: Formulation, local: LocalSolver, convex: ConvexSeparator, lp: Lp | None, control: Control
    ) -> None:
        self._formulation, self._local, self._convex, self._lp = formulation, local, convex, lp
        self._budget, self._incumbent = control.budget, control.incumbent
        self._tried: set[int] = set()
        self._calls = self._successes = self._steps_at_nodes = 0
        #: The work done and the solutions found, without and with successive LPs. Each starts from a prior.
        many = len(formulation.integers) > MANY_INTEGERS
        self._work = {many: 0.0, not many: _HEAD_START * work.SECOND}
        self._solutions = {many: 1.0, not many: 0.5}

    @cached_property
    def _template_and_extension(self) -> tuple[NlpTemplate, PointExtension]:
        formulation = self._formulation
        with paused_garbage_collection():
            return NlpTemplate(formulation.nlp_problem), PointExtension(
                formulation.lifted, formulation.nlp_problem.size
            )

    def extended(self, point: Floats) -> Floats:
        """A solution of the user's problem, with values for the variables that presolve has added."""
        return PointExtension(self._formulation.lifted, len(point))(point)

    def is_due(self) -> bool:
        """Whether the search can afford another local solve at a nonconvex node. Each success allows more."""
        budget, found = self._budget, self._incumbent.cutoff < np.inf
        rate = _STEPS_PER_LP if found else _STEPS_PER_LP_UNTIL_FEASIBLE
        earned, rounds = rate * budget.lp_solves, self._successes + (not found)
        # Small solves are cheap, so what other heuristics spend need not keep them from the nodes' good starts.
        if self._formulation.nlp_problem.size <= interior.MAX_VARIABLES:
            return self._steps_at_nodes <= _FIRST_SMALL_STEPS * rounds + earned
        return budget.nlp_steps <= _FIRST_STEPS * rounds + earned

    def prefers_slp(self) -> bool:
        """Whether successive LPs have taken less work for each solution than the local solver has."""
        return self._work[True] / self._solutions[True] < self._work[False] / self._solutions[False]

    def at_node(self, at: HeuristicInput) -> None:
        """Solve from a node's point. At every second node the solve stays in the node's box, to find other optima."""
        before = self._budget.nlp_steps
        self.solve(at.x, within=at.box if at.node % 2 else None)
        self._steps_at_nodes += max(self._budget.nlp_steps - before, 1)

    def solve(self, x: Floats, found_by: str = "nlp", within: Box | None = None, low_penalty: bool = False) -> bool:
        """Fix the integers at their rounded values in ``x``, and solve from it. Return False if that gave no point.

        ``low_penalty`` asks for successive LPs, as ``Nlp.low_penalty`` describes.
        """
        formulation, incumbent, integers = self._formulation, self._incumbent, self._formulation.integers
        rounded = np.rint(x[integers]) + 0.0
        key = hash((low_penalty, *(np.round(x, _DECIMALS) if formulation.nonconvex else rounded).tolist()))
        if key in self._tried:
            return False
        self._tried.add(key)
        box = formulation.lifted.box() if within is None else within.copy()
        box.lb[integers] = box.ub[integers] = np.clip(rounded, box.lb[integers], box.ub[integers])
        if not formulation.fbbt.run(box, integers):
            return False
        self._calls += 1
        # Successive LPs and the local solver fail on different problems, so the slower one has a turn now and then.
        turn = _TURN if incumbent.cutoff < np.inf else _TURN_UNTIL_FEASIBLE
        use_slp = formulation.nonconvex and self._calls % turn != 0
        # The search of selections has no such turn among many disjuncts, so until there is a point it comes here.
        needs_first_point = len(formulation.indicators) > MANY_INTEGERS and incumbent.cutoff == np.inf
        if low_penalty:
            point = self._descend_and_offer(box, x, found_by, True, low_penalty=True)[0]
        elif formulation.nonconvex and not use_slp and needs_first_point:
            point = self._descend_and_offer(self._loosened(box), x, found_by, False, _PLAIN_STEPS)[0]
        elif formulation.is_linear:
            point, is_solution = self._descend_and_offer(box, x, found_by, use_slp=True)
            point = point if is_solution else self._descend_and_offer(box, x, found_by, use_slp=False)[0]
        else:
            point = self._descend_and_offer(box, x, found_by, use_slp)[0]
        if point is not None and self._lp is not None and (cuts := self._convex.tangents_at(point)):
            self._lp.add(cuts)
        return point is not None

    def solve_in(self, box: Box, x: Floats, found_by: str, use_slp: bool) -> bool:
        """Solve from ``x`` in a propagated box that fixes the integers. Return whether that gave a solution.

        The local solver has its own options here, which are slower than ours and fail less often from a distant start.
        """
        return self._descend_and_offer(box if use_slp else self._loosened(box), x, found_by, use_slp, _PLAIN_STEPS)[1]

    def solve_warm(self, box: Box, x: Floats, found_by: str) -> bool:
        """Solve from ``x``, which is near an optimum, in a box that fixes the integers. Return True on success."""
        template, extend = self._template_and_extension
        point = self._local.solve_warm(Nlp(template, box, reduced=True), x)
        if point is None or not self._incumbent.try_solution(point := extend(point), found_by, is_local_optimum=True):
            return False
        if self._lp is not None and (cuts := self._convex.tangents_at(point)):
            self._lp.add(cuts)
        return True

    def _loosened(self, box: Box) -> Box:
        """The box with the user's own bounds for the variables that it does not fix.

        Propagated bounds leave an interior-point method a thin region, in which it often stalls.
        """
        declared, loose = self._formulation.declared, box.copy()
        free = np.flatnonzero((box.lb < box.ub)[: len(declared.lb)])
        loose.lb[free], loose.ub[free] = declared.lb[free], declared.ub[free]
        return loose

    def _descend_and_offer(
        self, box: Box, x: Floats, found_by: str, use_slp: bool, plain_steps: int = 0, low_penalty: bool = False
    ) -> tuple[Floats | None, bool]:
        """Return where a local solve ends, and whether that is a solution. A rough new incumbent is polished."""
        incumbent, before, first_work = self._incumbent, self._incumbent.cutoff, self._budget.work
        point, is_accurate = self._local_solve(x, box, use_slp, plain_steps, low_penalty)
        self._work[use_slp] += self._budget.work - first_work
        if point is None:
            return None, False
        feasible = incumbent.try_solution(point, found_by, is_local_optimum=is_accurate)
        self._solutions[use_slp] += feasible
        is_rough = not (is_accurate or self._formulation.is_linear)
        if is_rough and incumbent.value < before and not incumbent.is_gap_closed():
            polished, is_accurate = self._local_solve(point, box, use_slp=False)
            if polished is not None:
                incumbent.try_solution(polished, found_by, is_local_optimum=is_accurate)
        self._successes += incumbent.value < before
        return point, feasible

    def descend(self, x: Floats, box: Box, use_slp: bool) -> Floats | None:
        """The point at which a local solve from ``x`` ends. Integers that the box does not fix are continuous."""
        return self._local_solve(x, box, use_slp)[0]

    def _local_solve(
        self, x: Floats, box: Box, use_slp: bool, plain_steps: int = 0, low_penalty: bool = False
    ) -> tuple[Floats | None, bool]:
        """The same, and whether an accurate method gave the point.

        A small NLP goes to our interior-point method first. Where that fails, the slower methods get a turn until there
        is a solution, and where ``plain_steps`` asks for care.
        """
        (template, extend), nonconvex = self._template_and_extension, self._formulation.nonconvex
        nlp = Nlp(template, box)
        point = None if low_penalty else self._local.solve_if_small(nlp, x)
        if point is None or (nlp.multipliers is None and (plain_steps or self._incumbent.cutoff == np.inf)):
            nlp = Nlp(template, box, reduced=True) if nonconvex and not use_slp else nlp
            nlp.plain_steps, nlp.low_penalty = plain_steps, low_penalty
            point = self._local.solve(nlp, x, use_slp)
        return None if point is None else extend(point), nlp.multipliers is not None
