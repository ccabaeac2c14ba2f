"""Points from the factor of a semidefinite relaxation, improved by tabu search or by local solves."""

import math
from functools import cached_property
from itertools import count

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Problem
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.presolve.quadratic_program import QuadraticProgram
from pyomo_minlpext.relaxation.semidefinite.relaxation import SemidefiniteRelaxation
from pyomo_minlpext.search.heuristics.tabu import TabuSearch

#: The moves of a tabu search, for each variable.
_MOVES_PER_VARIABLE = 5
#: The share of the search's work that goes to points at first and after a success, how it fades, and its least value.
_FIRST_SHARE = 0.3
_FADING = 0.93
_LEAST_SHARE = 0.03
#: A relaxation is near a single point if the mean variance of its variables is below this.
_SHARP_VARIANCE = 0.02


class Rounding:
    """Seeks points with a share of the work, mostly from the distribution that has the relaxation's moments."""

    def __init__(
        self,
        problem: Problem,
        program: QuadraticProgram,
        local: LocalSolver,
        rng: np.random.Generator,
        control: Control,
    ) -> None:
        self._problem = problem
        self._program = program
        self._local = local
        self._rng = rng
        self._control = control
        self._tabu = TabuSearch(program, rng, control) if TabuSearch.applies_to(program) else None
        self._turns = count()
        self._share = _FIRST_SHARE
        #: The work that it may still spend.
        self._credit = 0.0

    def earn(self, amount: float) -> None:
        """Take note of some work on the bound."""
        self._credit += self._share * amount

    def run(self, relaxation: SemidefiniteRelaxation, has_stalled: bool) -> None:
        """Seek points for as long as the credit lasts.

        A relaxation that ``has_stalled`` near a single point has that one tried in any case. It is probably better than
        the incumbent, and no branching would prune it.
        """
        budget, _, incumbent, _ = self._control
        factor = relaxation.factor
        mean = factor[:, 0] @ factor
        is_sharp = np.square(factor).sum() - mean @ mean < _SHARP_VARIANCE * len(mean)
        is_due = is_sharp and has_stalled
        while (is_due or self._credit > 0) and not incumbent.is_gap_closed():
            first_work = budget.work
            cutoff = incumbent.cutoff
            z = mean if is_due else self._next_start(factor)
            self._improve(relaxation.cube.points(np.append(1.0, z[1:]))[: self._program.size], is_due)
            self._credit -= 0.0 if is_due else budget.work - first_work
            self._share = _FIRST_SHARE if incumbent.cutoff < cutoff else max(_FADING * self._share, _LEAST_SHARE)
            is_due = False

    def _next_start(self, factor: Floats) -> Floats:
        """In turn: the mean, a sample, and any point of the cube, since all samples may lie in one basin."""
        turn = next(self._turns) % 3
        if turn == 2:
            return self._rng.uniform(-1.0, 1.0, len(factor.T))
        direction = self._rng.standard_normal(len(factor)) if turn == 1 else np.zeros(len(factor))
        return (direction + (1 - direction @ factor[:, 0]) * factor[:, 0]) @ factor

    def _improve(self, y: Floats, is_near_optimum: bool) -> None:
        program = self._program
        if self._tabu is not None:
            self._tabu.run_from(y, _MOVES_PER_VARIABLE * program.size)
            return
        budget, _, incumbent, _ = self._control
        x = program.point(np.clip(np.where(program.integer, np.rint(y), y), *program.box))
        budget.work += 200 + len(program.functions.coef) / 20
        if program.integer[1:].all():
            incumbent.try_solution(x, "rounding")
            return
        box = self._problem.box()
        integer = self._problem.integer_mask()
        box.lb[integer] = box.ub[integer] = x[integer]
        nlp = Nlp(self._template, box)
        point = self._local.solve_warm(nlp, x) if is_near_optimum else self._local.solve_if_small(nlp, x)
        if point is None:
            point = self._local.solve(nlp, x, use_slp=incumbent.cutoff < math.inf)
        if point is not None:
            incumbent.try_solution(point, "nlp", is_local_optimum=nlp.multipliers is not None)

    @cached_property
    def _template(self) -> NlpTemplate:
        return NlpTemplate(self._problem)
