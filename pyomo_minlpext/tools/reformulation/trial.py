"""Runs the planner for ``minlpext.reformulate``, on the relaxation that another solver would have of a problem."""

from collections.abc import Callable, Container
from typing import NamedTuple

from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.search.assembly.build import relax
from pyomo_minlpext.search.assembly.parts import Parts
from pyomo_minlpext.search.phases.planner import LEAST_M, Planner, Trial, size_of
from pyomo_minlpext.search.phases.root_cuts import root_cut_loop
from pyomo_minlpext.tools.reformulation.cut_rounds import cut_off_rays, is_well_behaved


class TrialRequest(NamedTuple):
    """What the planner may do."""

    #: The binaries of the disjunctions to plan, and of those that are to get cuts whatever they gain.
    binaries: Container[int]
    with_cuts: Container[int]
    #: The variables that a cut may have, and the ids of the sources whose rows it may not rest on.
    columns: Container[int]
    unreliable: Container[int]
    #: Returns the problem with copies for the disjunctions that have some binaries.
    build_with_copies: Callable[[frozenset[int]], Problem]


class Verdict(NamedTuple):
    """The formulation for the disjunctions with some binaries, and their cuts in the problem's own units.

    Those that are to get copies have cuts too, for the rows that the copies cannot take.
    """

    binaries: frozenset[int]
    formulation: str
    cuts: list[Row]


def run_trial(problem: Problem, request: TrialRequest, subsolvers: Subsolvers) -> list[Verdict]:
    """Plan an algebraic problem with the least M. There is no verdict if it has no bound, or the time is up."""
    try:
        return _Trial(problem, request, subsolvers).run()
    except Stop:
        return []


class _Trial:
    """Runs the planner. The bound comes from all the rows, and the hull cuts only from the reliable ones."""

    def __init__(self, problem: Problem, request: TrialRequest, subsolvers: Subsolvers) -> None:
        self._request = request
        self._subsolvers = subsolvers
        self._units = scale_problem(_algebraic(problem), split_rows=False)
        scaled = self._units.scaled
        self._parts = self._relaxed(scaled)
        self._hulls = self._parts.hulls
        reliable = [row for row in scaled.rows if id(row.source) not in request.unreliable]
        # A nonlinear objective may have a domain, and the cuts have to hold for any objective.
        if len(reliable) < len(scaled.rows) or not scaled.objective.is_linear():
            self._hulls = self._relaxed(scaled.with_rows(reliable).without_objective()).hulls

    def _relaxed(self, problem: Problem) -> Parts:
        return relax(problem, self._subsolvers, {"cut_strengthening": "none"}, relax_unproved=False)[0]

    def run(self) -> list[Verdict]:
        """Return a verdict for each group of disjunctions."""
        cut_off_rays(self._parts)
        solution = root_cut_loop(self._parts)
        if not solution.is_optimal():
            return []
        request = self._request
        disjunctions = self._hulls.formulation.lifted.disjunctions
        wanted = ints(c for c, each in enumerate(disjunctions) if all(y in request.binaries for y in each.binaries))
        self._hulls.enable(wanted)
        self._hulls.confine_to(request.columns)
        planner = Planner(self._parts, self._hulls, self._try_copies)
        with_cuts = {c for c in wanted if disjunctions[c].binaries[0] in request.with_cuts}
        solution = planner.plan(solution, wanted, with_cuts)
        if planner.is_cut_short() and solution.is_optimal():
            planner.finish(solution)
        gap = max(abs(planner.bound_before), abs(planner.bound_after))
        planner.drop_weak_cuts(gap)
        planner.prefer_copies(gap)
        pool = self._parts.relaxation.lp.pool
        cuts, groups = planner.cuts_by_group()
        integer = self._parts.formulation.integer
        verdicts = []
        for g, group in enumerate(planner.groups):
            own = cuts[groups == g] if group.formulation != LEAST_M else ints([])
            rows = pool.store.take(own).rows(None)
            for row, c in zip(rows, pool.source[own].tolist()):
                row.source = disjunctions[c].source
            rows = [self._units.original_row(row) for row in rows if is_well_behaved(row.terms, integer)]
            verdicts.append(Verdict(planner.binaries_of([group]), group.formulation, rows))
        return verdicts

    def _try_copies(self, binaries: frozenset[int]) -> Trial:
        units = scale_problem(_algebraic(self._request.build_with_copies(binaries)), split_rows=False)
        parts = self._relaxed(units.scaled)
        bound = root_cut_loop(parts).bound * self._units.objective_factor / units.objective_factor
        return Trial(bound, size_of(parts.formulation) / size_of(self._parts.formulation) - 1)


def _algebraic(problem: Problem) -> Problem:
    """The problem without the indicator constraints that are left, which the caller writes or does not touch."""
    return problem.with_rows([row for row in problem.rows if row.indicator == ALWAYS])
