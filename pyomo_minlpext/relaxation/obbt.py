"""Optimisation-based bound tightening, with filtering, and the Lagrangian bounds that it yields."""

import math
from time import perf_counter

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats, Ints
from pyomo_minlpext.parallel import crew
from pyomo_minlpext.problem.problem import Box, Row
from pyomo_minlpext.problem.tape import Matrix, ints
from pyomo_minlpext.propagation.lagrangian import LagrangianBound
from pyomo_minlpext.relaxation.lp import Answer, Lp, Solution
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.relaxation.replicas import Replica, Replicas
from pyomo_minlpext.relaxation.standalone import Workbench
from pyomo_minlpext.relaxation.unbounded import window

#: A bound that an LP point comes this close to, as a share of the range, is not worth an LP.
_NEAR = 1e-3
#: Aggressive filtering goes on while an LP removes this many bounds.
_WORTHWHILE = 2
_MOST_TERMS = 60


def variables_of_atoms(outer: OuterApproximation) -> Ints:
    """Those whose bounds shape the envelopes."""
    atoms = outer.formulation.atoms
    found = np.unique(np.concatenate([atoms.left, atoms.right, atoms.leaf]))
    return found[found >= 0]


def shrinkage(before: Box, after: Box, variables: Ints) -> Floats:
    """The share of its range that each variable has lost."""
    old, new = (np.clip((box.ub - box.lb)[variables], 1e-6, 1e12) for box in (before, after))
    return 1.0 - new / old


class Obbt:
    """One pass over some variables. Row 0 of ``open`` is the lower bounds still to try, row 1 the upper."""

    def __init__(self, outer: OuterApproximation, bench: Workbench, variables: Ints, rounds: int = 0) -> None:
        """With ``rounds``, each LP is refined by that many rounds of cuts."""
        self._outer, self._bench, self._variables, self._rounds = outer, bench, variables, rounds
        self._events = outer.control.budget.events
        objective, self._cutoff = outer.formulation.lifted.objective, outer.control.incumbent.cutoff
        self._has_cutoff = self._cutoff < math.inf and bool(objective.terms)
        first = [Row.of(objective, -math.inf, self._cutoff)] * self._has_cutoff
        rows = Matrix.stacked([Matrix.of(first), outer.lp.pool.rows()])
        self._lp = Lp(bench.engines.lp, np.zeros(len(outer.box.lb)), 0.0, rows, outer.box, outer.control)
        self._open = np.tile((outer.box.ub - outer.box.lb)[variables] > 1e-6, (2, 1))
        self.learnt: list[LagrangianBound] = []

    def run(self, x: Floats | None, lps: float) -> bool:
        """Tighten the global box within about ``lps`` LPs. ``x`` is a point of the LP. False if nothing is left."""
        outer, budget = self._outer, self._outer.control.budget
        last = budget.lp_solves + lps
        self._events["obbt bounds"] += int(self._open.sum())
        x = np.clip(0.0, *outer.box) if x is None else self._filter(x)
        for side in (0, 1):
            while self._open[side].sum() > 2 * _WORTHWHILE and budget.lp_solves < last:
                before, solution = self._open.sum(), self._towards(side, self._variables[self._open[side]])
                x = self._filter(solution.x) if solution.answer == Answer.SOLVED else x
                if before - self._open.sum() < _WORTHWHILE:
                    break
        alone = perf_counter() + crew.RAMP_UP
        left = self._tighten_open(x, last, alone if self._bench.crew.is_wanted() else math.inf)
        left = left and self._share_out(last) and self._tighten_open(x, last, math.inf)
        self._events["obbt untried"] += int(self._open.sum())
        return left

    def _tighten_open(self, x: Floats, last: float, deadline: float) -> bool:
        outer, budget = self._outer, self._outer.control.budget
        while self._open.any() and budget.lp_solves < last and perf_counter() < deadline:
            # The nearest bound is the fewest pivots away.
            side, k = divmod(int(np.argmin(np.where(self._open, self._distances(x), 3.0))), len(self._variables))
            self._open[side, k] = False
            j = int(self._variables[k])
            solution = self._towards(side, ints([j]))
            if solution.answer == Answer.EMPTY or not self._tighten(j, 1.0 - 2.0 * side, solution):
                outer.control.gate.pruned(True, "OBBT")
                return False
            x = self._filter(solution.x) if solution.answer == Answer.SOLVED else x
        return True

    def _share_out(self, last: float) -> bool:
        """Rounds in which each worker tries its part of the open bounds for a while. A lost part stays open."""
        outer, budget, replicas = self._outer, self._outer.control.budget, Replicas(self._outer, self._bench)
        while self._open.any() and budget.lp_solves < last and (size := self._bench.crew.size()):
            owner = (np.cumsum(self._open.T).reshape(-1, 2).T - 1) * size // self._open.sum()
            lps, parts = (last - budget.lp_solves) / size, [self._open & (owner == k) for k in range(size)]
            tasks = [(self._variables, self._rounds, part, lps) for part in parts if part.any()]
            answers = [(tasks[k][2], answer) for k, answer in replicas.map(Obbt._try_part, tasks) if answer]
            for part, (box, still_open, learnt) in answers:
                if box is None or (np.maximum(box.lb, outer.box.lb) > np.minimum(box.ub, outer.box.ub) + 1e-6).any():
                    outer.control.gate.pruned(True, "OBBT")
                    return False
                outer.box.lb[:], outer.box.ub[:] = (np.clip(end, *outer.box) for end in box)
                self._open &= still_open | ~part
                self.learnt += learnt
            outer.control.gate.narrowed(True, outer.box, "OBBT")
            if not answers or not outer.propagate(outer.box, ints([-1])):
                return not answers
        return True

    @staticmethod
    def _try_part(
        replica: Replica, task: tuple[Ints, int, Flags, float]
    ) -> tuple[Box | None, Flags, list[LagrangianBound]]:
        (variables, rounds, part, lps), outer = task, replica.outer
        obbt = replica.kept = replica.kept or Obbt(outer, replica.bench, variables, rounds)
        obbt._open, obbt.learnt, last = part, [], outer.control.budget.lp_solves + lps
        left = obbt._tighten_open(np.clip(0.0, *outer.box), last, perf_counter() + crew.LONGEST_TASK)
        return outer.box if left else None, obbt._open, obbt.learnt

    def _distances(self, x: Floats) -> Floats:
        """From each bound, as a share of the range; 2 from an infinite one."""
        lb, ub, at = self._outer.box.lb[self._variables], self._outer.box.ub[self._variables], x[self._variables]
        width = np.where(np.isfinite(ub - lb), np.maximum(ub - lb, 1e-9), np.maximum(np.abs(at), 1.0))
        shares = np.array([at - lb, ub - at]) / width
        whole = self._outer.formulation.integer[self._variables] & (shares * width < 1 - 1e-6)
        return np.where(whole, 0.0, np.minimum(shares, 2.0))

    def _filter(self, x: Floats) -> Floats:
        """A bound that a point of the LP attains cannot be tightened."""
        self._open &= self._distances(x) > _NEAR
        return x

    def _towards(self, side: int, variables: Ints) -> Solution:
        outer, cost = self._outer, np.zeros(len(self._outer.box.lb))
        width = (outer.box.ub - outer.box.lb)[variables]
        cost[variables] = (1.0 - 2.0 * side) / (np.clip(width, 1e-3, 1e3) if len(variables) > 1 else 1.0)
        self._lp.set_cost(cost)
        self._events["obbt lps"] += 1
        solution = self._lp.solve(outer.box)
        for _ in range(self._rounds):
            # An unbounded LP is solved in a window, for the sake of the cuts alone.
            seen = self._lp.solve(window(outer.box, 1e4)) if solution.answer == Answer.UNBOUNDED else solution
            if seen.answer != Answer.SOLVED:
                break
            found = outer.separator.envelopes(seen.x, outer.box, 1e-7), outer.separator.separate(seen.x, 1e-7)
            if not any(found):
                break
            self._lp.age(seen, limit=50, fewest=50)
            for cuts in filter(None, found):
                self._lp.add(cuts)
            solution = self._lp.solve(outer.box)
        return solution

    def _tighten(self, j: int, sign: float, solution: Solution) -> bool:
        outer, box = self._outer, self._outer.box
        near, far = (box.lb[j], box.ub[j]) if sign > 0 else (-box.ub[j], -box.lb[j])
        # With a little room, or the LP's tolerance would decide whether a thin box is empty.
        bound = solution.bound - 1e-7 * max(1.0, abs(solution.bound))
        if not abs(bound) < 1e9:
            return True
        bound = math.ceil(bound - 1e-6) if outer.formulation.integer[j] else bound
        self._learn(j, sign, solution)
        if bound <= near + 1e-6 * max(1.0, abs(bound)):
            return True
        if bound > far + 1e-6:
            return False
        (box.lb if sign > 0 else box.ub)[j] = sign * min(bound, far)
        self._events["obbt tightened"] += 1
        outer.control.gate.narrowed(True, box, "OBBT")
        return outer.propagate(box, ints([j]))

    def _learn(self, j: int, sign: float, solution: Solution) -> None:
        """The safe bound, with the ends of the box and the cutoff left as variables."""
        reduced, box = solution.reduced, self._outer.box
        on_cutoff = min(float(solution.duals[0]), 0.0) if self._has_cutoff else 0.0
        used = np.flatnonzero((np.abs(reduced) > 1e-9) & (box.lb < box.ub))
        if abs(reduced[j]) > 1e-9 or len(used) > _MOST_TERMS or not (len(used) or on_cutoff):
            return
        parts = reduced[used] * np.where(reduced[used] > 0, box.lb[used], box.ub[used])
        parts = np.append(parts, on_cutoff * self._cutoff if on_cutoff else 0.0)
        const = solution.bound - parts.sum() - 1e-14 * np.abs(parts).sum() - 1e-7 * max(1.0, abs(solution.bound))
        self.learnt.append(LagrangianBound(j, sign, dict(zip(used.tolist(), reduced[used].tolist())), on_cutoff, const))
