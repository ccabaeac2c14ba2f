"""Chooses for each disjunction among the least M, hull cuts and copies, by the bound that each gains for its size.

The solver and ``minlpext.reformulate`` both start from the least M. Rounds of hull cuts then show how far the hulls
raise the relaxation's bound, and the cuts' multipliers show which disjunctions that is owed to. Copies are tried where
cuts cannot do the work: on too many variables, or where they are still coming when their time is up. Disjunctions of
one shape are decided together, since a tree will meet other fractional ones than the root has.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Container
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.tape import ints
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.cuts.buffer import HULL
from pyomo_minlpext.relaxation.cuts.hulls import HullSeparator
from pyomo_minlpext.relaxation.node.lp import LpSolution
from pyomo_minlpext.search.assembly.parts import Parts

LEAST_M = "least M"
CUTS = "hull cuts"
COPIES = "hull"

#: A formulation has to close this share of the gap, and this much more each time that it adds the relaxation's size.
_LEAST_GAIN = 0.01
_GAIN_PER_GROWTH = 0.05
#: Before there is a gap to go by, the bound's own size stands for it. Copies then have to gain so many times as much.
_CAUTION = 2
#: Copies hold in all of a tree, and the root's cuts only near its optimum. So copies may be this many times as large.
_COPIES_PER_CUTS = 3
#: The most rounds of cuts.
_ROUNDS = 100
#: At first they get the work of presolve; or so many times that, if a trial of copies would follow.
_WORK_BEFORE_COPIES = 3
#: What a round costs besides its LPs.
_WORK_PER_ROUND = 500
#: The rounds end once so many in a row have left the bound as it was, and have cost this share of that work.
_STALLED_ROUNDS = 3
_STALLED_WORK = 0.15
#: A round has left the bound as it was unless it adds this share of what all have gained: at first, and later.
_ROUND_GAIN = 0.002
_LATE_ROUND_GAIN = 0.03


class Trial(NamedTuple):
    """The bound of a relaxation with copies, and by what share they have enlarged it."""

    bound: float
    growth: float


#: Returns the trial of copies for the disjunctions with these binaries.
TryCopies = Callable[[frozenset[int]], Trial]


@dataclass
class Group:
    """Disjunctions of one shape, which get the same formulation, and the gain in the bound that is due to them."""

    disjunctions: Ints
    #: Whether copies could give them all that cuts would.
    is_copiable: bool
    #: Whether hull cuts cover all of their variables, and have not been cut short.
    is_covered: bool
    #: Whether the user has asked for cuts.
    is_forced: bool
    formulation: str = CUTS
    gain: float = 0.0
    #: The share by which their cuts enlarge the relaxation.
    growth: float = 0.0


class Planner:
    """Plans the disjunctions of ``hulls``, by the bound of the relaxation of ``parts``.

    The two may come from different formulations of one problem, if the cuts have only that problem's own variables.
    """

    def __init__(self, parts: Parts, hulls: HullSeparator, try_copies: TryCopies) -> None:
        self._parts = parts
        self._hulls = hulls
        self._try_copies = try_copies
        self.groups: list[Group] = []
        #: The bound with the least M, and with all the hull cuts.
        self.bound_before = self.bound_after = -math.inf
        self._trial: Trial | None = None
        self._first_cut = 0
        self._first_point = np.empty(0)
        #: The disjunctions that the last round has cut, and whether the rounds have ended by themselves.
        self._last_cut = ints([])
        self._is_finished = True

    def plan(self, solution: LpSolution, disjunctions: Ints, with_cuts: Container[int] = ()) -> LpSolution:
        """Choose for some disjunctions, from the relaxation's optimum. Return the optimum with the cuts that stay.

        Those among ``with_cuts`` get cuts, whatever they gain.
        """
        parts = self._parts
        self._hulls.enable(disjunctions)
        self.groups = self._groups(with_cuts)
        if not self.groups:
            return solution
        self._first_cut = parts.relaxation.lp.pool.added()
        self.bound_before = self.bound_after = solution.bound
        self._first_point = solution.x
        solution = self._run_rounds(solution, self._first_work(), _ROUND_GAIN)
        for group in self.groups:
            group.is_covered &= self._is_finished or not np.isin(group.disjunctions, self._last_cut).any()
        if solution.is_optimal() and self._are_copies_promising(solution.x):
            self.consider_copies(_CAUTION * max(abs(self._trial_of_copies().bound), abs(self.bound_after)))
        return self._keep_what_gains(solution)

    def is_cut_short(self) -> bool:
        """Whether the rounds were still raising the bound when their time was up, and no copies have replaced them."""
        return not self._is_finished and self.bound_after > self.bound_before and not self.with_copies()

    def finish(self, solution: LpSolution) -> LpSolution:
        """Go on with rounds that were cut short, for as long as each gains much. Return the optimum after them."""
        solution = self._run_rounds(solution, math.inf, _LATE_ROUND_GAIN)
        self._is_finished = True
        return self._keep_what_gains(solution)

    def _keep_what_gains(self, solution: LpSolution) -> LpSolution:
        if not solution.is_optimal():
            return solution
        self._share_gain(self._first_point, solution)
        if self.is_cut_short():
            return solution
        self.drop_weak_cuts(self.bound_after - self.bound_before)
        return self._parts.relaxation.solve(self._parts.domain.box)

    def with_copies(self) -> frozenset[int]:
        """The binaries of the disjunctions that are to get copies."""
        return self.binaries_of([group for group in self.groups if group.formulation == COPIES])

    def binaries_of(self, groups: list[Group]) -> frozenset[int]:
        """The binaries of some groups' disjunctions."""
        disjunctions = self._hulls.formulation.lifted.disjunctions
        return frozenset(y for group in groups for c in group.disjunctions for y in disjunctions[c].binaries)

    def consider_copies(self, gap: float, reached: float = -math.inf) -> None:
        """Choose copies where cuts fall short, if they close enough of this gap and pass the bound ``reached``."""
        if not self._uncovered():
            return
        bound, growth = self._trial_of_copies()
        if bound > reached and is_worth_its_size(bound - self.bound_after, growth, gap):
            for group in self._uncovered():
                group.formulation = COPIES

    def prefer_copies(self, gap: float) -> None:
        """Choose copies where they are not much larger than the cuts. That suits a solver that gets no later cuts."""
        formulation = self._hulls.formulation
        for group in self.groups:
            if group.formulation == CUTS and group.is_copiable and not group.is_forced:
                # They are of one shape, so one stands for all.
                size = len(group.disjunctions) * sum(formulation.hull_size(group.disjunctions[-1]))
                growth = size / size_of(self._parts.formulation)
                if growth <= _COPIES_PER_CUTS * group.growth and is_worth_its_size(group.gain, growth, gap):
                    group.formulation = COPIES

    def drop_weak_cuts(self, gap: float) -> None:
        """Keep the cuts only of the groups that close enough of this gap for their size."""
        noise = tol.STALL * max(abs(self.bound_after), tol.SMALL_OBJECTIVE)
        weak = []
        for g, group in enumerate(self.groups):
            is_strong = group.gain > noise and is_worth_its_size(group.gain, group.growth, gap, len(self.groups))
            if group.formulation == CUTS and not (is_strong or group.is_forced):
                group.formulation = LEAST_M
                weak.append(g)
        if weak:
            cuts, groups = self.cuts_by_group()
            self._parts.relaxation.lp.discard(cuts[np.isin(groups, weak)])
            kept = [group for group in self.groups if group.formulation == CUTS]
            self._hulls.enable(ints(c for group in kept for c in group.disjunctions))

    def cuts_by_group(self) -> tuple[Ints, Ints]:
        """The indices of the hull cuts in the store of the LP's pool, and the group of each."""
        pool = self._parts.relaxation.lp.pool
        group_of = np.full(len(self._hulls.formulation.lifted.disjunctions) + 1, NONE)
        for g, group in enumerate(self.groups):
            group_of[group.disjunctions] = g
        cuts = pool.of_origins((HULL,), self._first_cut)
        groups = group_of[pool.source[cuts]]
        return cuts[groups != NONE], groups[groups != NONE]

    def _groups(self, with_cuts: Container[int]) -> list[Group]:
        """Group the disjunctions by their numbers of alternatives, and of variables in their largest blocks."""
        blocks = self._hulls.arrays.support.blocks
        widths = dict.fromkeys(blocks.too_large.tolist(), math.inf)
        for c, width in zip(blocks.disjunction.tolist(), np.diff(blocks.variable_ptr).tolist()):
            widths[c] = max(widths.get(c, 0), width)
        disjunctions = self._hulls.formulation.lifted.disjunctions
        copiable = set(blocks.copiable.tolist())
        alike = defaultdict(list)
        for c, width in widths.items():
            alike[len(disjunctions[c].alternatives()), width, c in copiable, c in with_cuts].append(c)
        return [
            Group(ints(members), is_copiable, width < math.inf, is_forced)
            for (_, width, is_copiable, is_forced), members in alike.items()
        ]

    def _first_work(self) -> float:
        factor = _WORK_BEFORE_COPIES if any(group.is_copiable for group in self.groups) else 1
        return factor * work.of_presolve(self._parts.formulation.unlifted)

    def _run_rounds(self, solution: LpSolution, allowed_work: float, share: float) -> LpSolution:
        """Add hull cuts and the usual ones, while rounds add this ``share`` to the gain and the work lasts."""
        budget, _, incumbent, _ = self._parts.control
        domain = self._parts.domain
        relaxation = self._parts.relaxation
        patience = _STALLED_WORK * self._first_work()
        last_work = budget.work + allowed_work
        stalled_rounds = 0
        gained_at = budget.work
        self._is_finished = True
        for _ in range(_ROUNDS):
            budget.work += _WORK_PER_ROUND
            started = perf_counter()
            with budget.timing("separation"):
                cuts = self._hulls.separate(solution.x, tol.EFFICACY_AT_ROOT)
            self._last_cut = ints([]) if cuts is None else cuts.source
            budget.statistics["separator", "hull cuts"].record(started, len(self._last_cut))
            if cuts is None:
                break
            relaxation.lp.age_cuts(solution, limit=3, min_count=10)
            relaxation.lp.separate_pool(solution.x, tol.EFFICACY_TO_REUSE, 1000)
            relaxation.lp.add(cuts)
            relaxation.separate(solution.x, tol.EFFICACY_AT_ROOT, box=domain.box)
            solution = relaxation.solve(domain.box)
            incumbent.update_bound(solution.bound)
            if not solution.is_optimal():
                break
            least = max(share * (solution.bound - self.bound_before), tol.STALL * abs(solution.bound), tol.TIE)
            stalled_rounds += 1
            if solution.bound - self.bound_after > least:
                stalled_rounds = 0
                gained_at = budget.work
            if solution.bound > self.bound_before + least:
                self.bound_after = max(self.bound_after, solution.bound)
            if stalled_rounds >= _STALLED_ROUNDS and budget.work - gained_at > patience:
                self._is_finished = self.bound_after > self.bound_before
                break
            if budget.work > last_work:
                self._is_finished = False
                break
        return solution

    def _are_copies_promising(self, x: Floats) -> bool:
        """Whether copies deserve a trial at once: cuts were still gaining, or could not touch a fractional group."""
        if self.is_cut_short():
            return bool(self._uncovered())
        too_large = self._hulls.arrays.support.blocks.too_large
        untouched = [group for group in self._uncovered() if group.disjunctions[0] in too_large]
        values = x[[y for y in self.binaries_of(untouched) if y < len(x)]]
        return bool((np.minimum(values, 1 - values) > tol.CLEARLY_FRACTIONAL).any())

    def _uncovered(self) -> list[Group]:
        return [group for group in self.groups if group.is_copiable and not (group.is_covered or group.is_forced)]

    def _trial_of_copies(self) -> Trial:
        if self._trial is None:
            self._trial = self._try_copies(self.binaries_of(self._uncovered()))
        return self._trial

    def _share_gain(self, x: Floats, solution: LpSolution) -> None:
        """Share the gain among the groups, by their cuts' multipliers times how far they cut the old optimum off.

        By duality, those products add up to at least the gain.
        """
        formulation, pool = self._parts.formulation, self._parts.relaxation.lp.pool
        cuts, groups = self.cuts_by_group()
        multipliers = np.zeros(len(pool.origin))
        multipliers[pool.lp_rows] = np.abs(solution.duals)
        rows = pool.store.take(cuts)
        violations = np.maximum(rows.row_sums(rows.val * x[rows.idx]) - rows.hi, 0.0)
        credits = np.bincount(groups, multipliers[cuts] * violations, len(self.groups))
        entries = np.bincount(groups, np.diff(rows.ptr) * np.isin(cuts, pool.lp_rows), len(self.groups))
        for group, credit, own in zip(self.groups, credits.tolist(), entries.tolist()):
            group.growth = own / size_of(formulation)
            if credit and group.formulation == CUTS:
                group.gain = (self.bound_after - self.bound_before) * credit / float(credits.sum())


def size_of(formulation: Formulation) -> int:
    """The size of a relaxation: its columns, and the entries of its rows."""
    curved = sum(len(each.row.terms) for each in formulation.nonlinear)
    return formulation.lifted.size + len(formulation.linear.idx) + curved + 3 * len(formulation.lifted.atoms)


def is_worth_its_size(gain: float, growth: float, gap: float, parts: int = 1) -> bool:
    """Whether a gain in the bound justifies enlarging a relaxation by ``growth``. ``parts`` share the least gain."""
    return gain > (_LEAST_GAIN / parts + _GAIN_PER_GROWTH * max(growth, 0.0)) * gap
