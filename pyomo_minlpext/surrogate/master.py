"""The master problem: weights under which every known point violates some aggregation by as much as Ψ."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Budget
from pyomo_minlpext.engines.protocols import EngineStatus, LinearEngines, LpEngine, Milp
from pyomo_minlpext.problem.problem import Box, Row
from pyomo_minlpext.problem.tape import Matrix, ints
from pyomo_minlpext.surrogate.convexity import ConvexCone
from pyomo_minlpext.surrogate.options import SurrogateOptions

#: A MILP that may stop early gets this many nodes, and after that, one that has a useful point stops.
_PATIENCE = 30
_CONE_ROUNDS = 200


class Proposal(NamedTuple):
    """``exhausted`` means that no weights within the present limits reach ε."""

    weights: Floats
    psi: float
    exhausted: bool


class Master:
    """Once each point is assigned to an aggregation, the MILP falls apart into one LP for each.

    Those LPs are kept, and a new point joins the one that it hurts least. For K = 1 that is Algorithm 1. For
    K >= 2 the MILP of Algorithm 2 reassigns the points whenever Ψ falls below α times its last bound.
    """

    def __init__(
        self,
        k: int,
        size: int,
        plan: SurrogateOptions,
        engines: LinearEngines,
        budget: Budget,
        rows: Iterable[Row] = (),
        cone: ConvexCone | None = None,
    ) -> None:
        """``rows`` hold for the weights of each aggregation."""
        self._k, self._size, self._plan, self._cone, self._engines, self._budget = k, size, plan, cone, engines, budget
        self._rules = [*rows, *(cone.first_cuts() if cone else ())]
        self._admitted = cone.admitted if cone else np.ones(size, dtype=bool)
        self._points: list[Floats] = []
        self._owners: list[int] = []
        self._lps: list[LpEngine] = []
        self._counts: list[int] = []
        self._solutions: list[tuple[Floats, float]] = []
        self.restrict(None)

    def restrict(self, limits: Box | None) -> None:
        """Confine the weights, or free them. An earlier Ψ then bounds nothing."""
        wide = np.zeros((self._k, self._size)), np.ones((self._k, self._size))
        self.restricted = limits is not None
        lb, ub = limits or wide
        self._limits = Box(lb * self._admitted, ub * self._admitted)
        self._upper, self._reference = 1.0, 0.0
        self._rebuild()

    def add(self, violations: Floats) -> None:
        trials = []
        for k, (weights, psi) in enumerate(self._solutions):
            if weights @ violations >= psi:  # it changes nothing there
                trials = [(k, (weights, psi))]
                break
        for k in range(0 if trials else self._k):
            place = self._append(k, [self._row(violations)])
            trials.append((k, self._solve_lp(k)))
            if self._k > 1:
                self._lps[k].delete_rows(ints([place]))
                self._counts[k] -= 1
        k, solution = max(trials, key=lambda trial: trial[1][1])
        if self._k > 1 or solution[0] is self._solutions[0][0]:
            self._append(k, [self._row(violations)])
        self._points.append(violations)
        self._owners.append(k)
        self._solutions[k] = solution

    def propose(self) -> Proposal:
        psi, alpha = self._psi(), self._plan.master_alpha
        exhausted = psi < tol.SURROGATE_EPSILON
        if self._k > 1 and self._points and (alpha >= 1 or psi < max(alpha * self._reference, tol.SURROGATE_EPSILON)):
            exhausted = self._reassign()
        elif not self._reference:
            self._reference = psi
        return Proposal(np.array([weights for weights, _ in self._solutions]), self._psi(), exhausted)

    def _psi(self) -> float:
        return min(psi for _, psi in self._solutions)

    def _row(self, violations: Floats, k: int = 0, psi: int | None = None) -> Row:
        used = np.flatnonzero(np.abs(violations) > tol.SURROGATE_ZERO_ENTRY)
        terms = dict(zip((k * self._size + used).tolist(), violations[used].tolist()))
        return Row(terms | {self._size if psi is None else psi: -1.0}, lo=0.0)

    def _append(self, k: int, rows: list[Row]) -> int:
        self._lps[k].add_rows(Matrix.of(rows))
        self._counts[k] += len(rows)
        return self._counts[k] - len(rows)

    def _rebuild(self) -> None:
        cost = np.append(np.zeros(self._size), -1.0)
        self._boxes = boxes = [Box(np.append(lb, -2.0), np.append(ub, 1.0)) for lb, ub in zip(*self._limits)]
        self._lps, self._counts = [self._engines.lp(cost, box) for box in boxes], [0] * self._k
        for k in range(self._k):
            own = [self._row(point) for point, owner in zip(self._points, self._owners) if owner == k]
            self._append(k, [Row(dict.fromkeys(range(self._size), 1.0), hi=1.0), *self._rules, *own])
        self._solutions = [self._solve_lp(k) for k in range(self._k)]

    def _solve_lp(self, k: int) -> tuple[Floats, float]:
        with self._budget.timing("surrogate master"):
            for _ in range(_CONE_ROUNDS):
                attempts = (
                    self._lps[k].solve(self._boxes[k], self._budget.remaining(), math.inf, 1 << 40, from_scratch)
                    for from_scratch in (False, True)
                )
                if EngineStatus.OPTIMAL not in attempts:
                    return np.zeros(self._size), -1.0
                x = self._lps[k].solution()[0]
                if not (self._cone and (cuts := self._cone.cuts(x[:-1]))):
                    break
                self._rules += cuts
                self._append(k, cuts)
        return np.maximum(x[:-1], 0.0), float(x[-1])

    def _reassign(self) -> bool:
        """Solve the MILP until it is good enough, and say whether it proved that nothing reaches ε."""
        milp, alpha = self._milp(), self._plan.master_alpha
        place, before = self._k * self._size, self._psi()

        def should_stop(points: list[Floats], nodes: int) -> bool:
            psi = max(points[-1][place] if points else 0.0, before)
            return psi >= tol.SURROGATE_EPSILON and (psi >= alpha * self._upper or nodes >= _PATIENCE)

        milp.should_stop = should_stop if alpha < 1 else None
        with self._budget.timing("surrogate master"):
            # Within limits, giving up only lifts them early.
            nodes = 10 * _PATIENCE if self.restricted and alpha < 1 else math.inf
            result = self._engines.milp(milp, self._budget.remaining(), nodes)
        self._budget.events["surrogate milps"] += 1
        self._budget.remaining()
        self._upper = min(self._upper, max(-result.bound, 0.0) + tol.TIE)
        if result.points and result.points[0][place] > before:
            self._owners = result.points[0][place + 1 :].reshape(-1, self._k).argmax(axis=1).tolist()
            self._rebuild()
        self._reference = min(self._upper, self._psi() / max(alpha, tol.SURROGATE_SMALLEST_ALPHA) ** 0.5)
        return self._psi() < tol.SURROGATE_EPSILON and (
            result.status == EngineStatus.INFEASIBLE or self._upper < 2 * tol.SURROGATE_EPSILON
        )

    def _milp(self) -> Milp:
        """Problem (12), over the weights, then Ψ, then a binary for each point and aggregation."""
        size, psi, rows = self._size, self._k * self._size, []
        for k in range(self._k):
            rows.append(Row(dict.fromkeys(range(k * size, (k + 1) * size), 1.0), hi=1.0))
            rows += [Row({k * size + i: c for i, c in cut.terms.items()}, cut.lo, cut.hi) for cut in self._rules]
        for p, point in enumerate(self._points):
            binaries = range(psi + 1 + p * self._k, psi + 1 + (p + 1) * self._k)
            rows.append(Row(dict.fromkeys(binaries, 1.0), 1.0, 1.0))
            for k, z in enumerate(binaries):
                # M must cover Ψ and the lowest value of the sum. The paper's min(max |g|, Ψ) is too small.
                lowest = max(point.min(), np.minimum(point, 0.0) @ self._limits.ub[k])
                big_m = self._upper + max(0.0, -float(lowest))
                rows.append(Row(self._row(point, k, psi).terms | {z: -big_m}, lo=-big_m))
        rows += [] if self.restricted else self._symmetry_rows()
        count = len(self._points) * self._k
        box = Box(
            np.concatenate([self._limits.lb.ravel(), [0.5 * tol.SURROGATE_EPSILON], np.zeros(count)]),
            np.concatenate([self._limits.ub.ravel(), [max(self._upper, tol.SURROGATE_EPSILON)], np.ones(count)]),
        )
        columns = np.arange(len(box.lb))
        return Milp(
            -1.0 * (columns == psi),
            0.0,
            box,
            columns > psi,
            Matrix.of(rows),
            tol.SURROGATE_MASTER_GAP,
            0.1 * tol.SURROGATE_EPSILON,
            0,
        )

    def _symmetry_rows(self) -> list[Row]:
        """Rows (13) or (14). Limits around given weights leave no symmetry to break."""
        size, kind = self._size, self._plan.symmetry_breaking
        pairs = [(k * size, (k + 1) * size) for k in range(self._k - 1) if kind == "first"]
        pairs += [
            (j * size + j, k * size + j)
            for j in range(min(self._k, size))
            for k in range(j + 1, self._k)
            if kind == "diagonal"
        ]
        return [Row({larger: 1.0, smaller: -1.0}, lo=0.0) for larger, smaller in pairs]
