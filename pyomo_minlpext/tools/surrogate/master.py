"""The master problem of the surrogate dual, which proposes the weights to try next.

It looks for weights under which every known point x violates some aggregation by as much as possible:

    max Ψ  subject to  maxₖ λᵏ·g(x) >= Ψ for each point x,  λᵏ >= 0 and Σᵢ λᵏᵢ <= 1 for each k.

That is an LP for K = 1, and otherwise a MILP whose binaries assign each point to an aggregation. If the optimal Ψ is
below the tolerance ε, no weights cut off all the points. See Algorithms 1 and 2 of Müller et al., "On Generalized
Surrogate Duality in Mixed-Integer Nonlinear Programming".
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.control import work
from pyomo_minlpext.core.control.budget import Budget
from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.core.problem.tape import Matrix, ints
from pyomo_minlpext.engines.protocols import EngineStatus, LinearEngines, LpEngine, Milp
from pyomo_minlpext.relaxation.node.lp import ANY_PIVOTS
from pyomo_minlpext.tools.surrogate.convexity import ConvexCone
from pyomo_minlpext.tools.surrogate.options import SurrogateOptions

#: After this many nodes, a MILP that may stop early does so as soon as weights with Ψ >= ε are known.
_EARLY_STOP_NODES = 30
#: The node limit of such a MILP if its weights are restricted.
_RESTRICTED_NODES = 300
#: The most rounds of cuts from the ``ConvexCone`` in one solve of an LP.
_MAX_CONE_ROUNDS = 200
#: The pivots that an LP is taken to need.
_USUAL_PIVOTS = 20


class Proposal(NamedTuple):
    """The master's weights, with a row for each aggregation, and their Ψ.

    ``exhausted`` means that no weights within the present bounds reach Ψ >= ε.
    """

    weights: Floats
    psi: float
    exhausted: bool


class Master:
    """The master problem for ``k`` aggregations of ``size`` inequalities, which grows by one point at a time.

    Once each point is assigned to an aggregation, the MILP decomposes into one LP for each aggregation. Those LPs are
    kept, and a new point is assigned to the one whose Ψ stays highest. For K = 1 that is Algorithm 1. For K >= 2 the
    MILP of Algorithm 2 reassigns the points whenever Ψ falls below α times a reference value from its last solve, where
    α is the option ``master_alpha``.
    """

    def __init__(
        self,
        k: int,
        size: int,
        options: SurrogateOptions,
        engines: LinearEngines,
        budget: Budget,
        rows: Iterable[Row] = (),
        cone: ConvexCone | None = None,
    ) -> None:
        """The weights of each aggregation must satisfy ``rows``, and lie in the ``cone`` if there is one."""
        self._k = k
        self._size = size
        self._options = options
        self._cone = cone
        self._engines = engines
        self._budget = budget
        self._weight_rows = [*rows, *(cone.initial_cuts() if cone else ())]
        self._admitted = cone.admitted if cone else np.ones(size, dtype=bool)
        #: The vector g(x) of each point, and the aggregation that has to cut the point off.
        self._points: list[Floats] = []
        self._assignment: list[int] = []
        #: For each aggregation: its LP over the weights and Ψ, that LP's number of rows, and its optimal weights and Ψ.
        self._lps: list[LpEngine] = []
        self._row_counts: list[int] = []
        self._solutions: list[tuple[Floats, float]] = []
        self.restrict(None)

    def restrict(self, weight_box: Box | None) -> None:
        """Confine the weights to a box with a row for each aggregation, or free them if it is None.

        The upper bound on Ψ is reset, since it held only for the previous box.
        """
        global_box = np.zeros((self._k, self._size)), np.ones((self._k, self._size))
        self.restricted = weight_box is not None
        lb, ub = weight_box or global_box
        self._weight_box = Box(lb * self._admitted, ub * self._admitted)
        self._psi_bound = 1.0
        self._reference_psi = 0.0
        self._rebuild()

    def add(self, violations: Floats) -> None:
        """Add a point, given as its vector g(x), and assign it to the aggregation whose Ψ stays highest."""
        trials = []
        for k, (weights, psi) in enumerate(self._solutions):
            if weights @ violations >= psi:  # these weights already cut the point off by Ψ
                trials = [(k, (weights, psi))]
                break
        for k in range(0 if trials else self._k):
            position = self._append(k, [self._point_row(violations)])
            trials.append((k, self._solve_lp(k)))
            if self._k > 1:
                self._lps[k].delete_rows(ints([position]))
                self._row_counts[k] -= 1
        k, solution = max(trials, key=lambda trial: trial[1][1])
        if self._k > 1 or solution[0] is self._solutions[0][0]:
            self._append(k, [self._point_row(violations)])
        self._points.append(violations)
        self._assignment.append(k)
        self._solutions[k] = solution

    def propose(self) -> Proposal:
        """Return the weights to try next. For K >= 2, solve the MILP first if Ψ has fallen too far."""
        psi = self._psi()
        alpha = self._options.master_alpha
        exhausted = psi < tol.SURROGATE_EPSILON
        has_fallen = alpha >= 1 or psi < max(alpha * self._reference_psi, tol.SURROGATE_EPSILON)
        if self._k > 1 and self._points and has_fallen:
            exhausted = self._reassign()
        elif not self._reference_psi:
            self._reference_psi = psi
        return Proposal(np.array([weights for weights, _ in self._solutions]), self._psi(), exhausted)

    def _psi(self) -> float:
        """The Ψ of the present weights, which is the smallest among the LPs."""
        return min(psi for _, psi in self._solutions)

    def _point_row(self, violations: Floats, k: int = 0, psi_column: int | None = None) -> Row:
        """The row λᵏ·g(x) >= Ψ of a point. The defaults give the columns of one aggregation's LP."""
        used = np.flatnonzero(np.abs(violations) > tol.SURROGATE_ZERO_ENTRY)
        terms = dict(zip((k * self._size + used).tolist(), violations[used].tolist()))
        return Row(terms | {self._size if psi_column is None else psi_column: -1.0}, lo=0.0)

    def _append(self, k: int, rows: list[Row]) -> int:
        """Add rows to the LP of aggregation k, and return the position of the first."""
        self._lps[k].add_rows(Matrix.of(rows))
        self._row_counts[k] += len(rows)
        return self._row_counts[k] - len(rows)

    def _rebuild(self) -> None:
        """Build and solve the LP of each aggregation anew, from the points that are assigned to it."""
        cost = np.append(np.zeros(self._size), -1.0)
        self._boxes = boxes = [Box(np.append(lb, -2.0), np.append(ub, 1.0)) for lb, ub in zip(*self._weight_box)]
        self._lps = [self._engines.lp(cost, box) for box in boxes]
        self._row_counts = [0] * self._k
        for k in range(self._k):
            assigned = [self._point_row(point) for point, owner in zip(self._points, self._assignment) if owner == k]
            self._append(k, [Row(dict.fromkeys(range(self._size), 1.0), hi=1.0), *self._weight_rows, *assigned])
        self._solutions = [self._solve_lp(k) for k in range(self._k)]

    def _solve_lp(self, k: int) -> tuple[Floats, float]:
        """Solve the LP of aggregation k, with rounds of cuts from the cone if there is one. Return its weights and Ψ.

        An LP that is infeasible or fails gives zero weights and Ψ = -1.
        """
        with self._budget.timing("surrogate master"):
            for _ in range(_MAX_CONE_ROUNDS):
                attempts = (
                    self._lps[k].solve(self._boxes[k], self._budget.remaining(), math.inf, ANY_PIVOTS, from_scratch)
                    for from_scratch in (False, True)
                )
                rows = self._row_counts[k]
                self._budget.work += work.of_lp(self._size, rows, self._size * rows, _USUAL_PIVOTS)
                if EngineStatus.OPTIMAL not in attempts:
                    return np.zeros(self._size), -1.0
                x = self._lps[k].solution()[0]
                if not (self._cone and (cuts := self._cone.cuts(x[:-1]))):
                    break
                self._weight_rows += cuts
                self._append(k, cuts)
        return np.maximum(x[:-1], 0.0), float(x[-1])

    def _reassign(self) -> bool:
        """Solve the MILP, perhaps stopping early, and adopt its assignment of the points if that raises Ψ.

        Return whether it proved that no weights reach Ψ >= ε.
        """
        milp = self._milp()
        alpha = self._options.master_alpha
        psi_column = self._k * self._size
        before = self._psi()

        def should_stop(points: list[Floats], nodes: int) -> bool:
            psi = max(points[-1][psi_column] if points else 0.0, before)
            return psi >= tol.SURROGATE_EPSILON and (psi >= alpha * self._psi_bound or nodes >= _EARLY_STOP_NODES)

        milp.should_stop = should_stop if alpha < 1 else None
        with self._budget.timing("surrogate master"):
            # A restricted master may give up at a node limit: that only lifts the restriction early.
            nodes = _RESTRICTED_NODES if self.restricted and alpha < 1 else math.inf
            result = self._engines.milp(milp, self._budget.remaining(), nodes)
        self._budget.events["surrogate milps"] += 1
        self._budget.remaining()
        self._psi_bound = min(self._psi_bound, max(-result.bound, 0.0) + tol.TIE)
        if result.points and result.points[0][psi_column] > before:
            self._assignment = result.points[0][psi_column + 1 :].reshape(-1, self._k).argmax(axis=1).tolist()
            self._rebuild()
        self._reference_psi = min(self._psi_bound, self._psi() / max(alpha, tol.SURROGATE_SMALLEST_ALPHA) ** 0.5)
        is_proved = result.status == EngineStatus.INFEASIBLE or self._psi_bound < 2 * tol.SURROGATE_EPSILON
        return is_proved and self._psi() < tol.SURROGATE_EPSILON

    def _milp(self) -> Milp:
        """The paper's MILP (12). Its columns are the weights, Ψ, and a binary for each point and aggregation."""
        size = self._size
        psi_column = self._k * self._size
        rows = []
        for k in range(self._k):
            rows.append(Row(dict.fromkeys(range(k * size, (k + 1) * size), 1.0), hi=1.0))
            rows += [Row({k * size + i: c for i, c in cut.terms.items()}, cut.lo, cut.hi) for cut in self._weight_rows]
        for p, point in enumerate(self._points):
            binaries = range(psi_column + 1 + p * self._k, psi_column + 1 + (p + 1) * self._k)
            rows.append(Row(dict.fromkeys(binaries, 1.0), 1.0, 1.0))
            for k, z in enumerate(binaries):
                # M must cover Ψ and the lowest value of the sum. The paper's min(max |g|, Ψ) is too small.
                lowest = max(point.min(), np.minimum(point, 0.0) @ self._weight_box.ub[k])
                big_m = self._psi_bound + max(0.0, -float(lowest))
                rows.append(Row(self._point_row(point, k, psi_column).terms | {z: -big_m}, lo=-big_m))
        if not self.restricted:
            rows += self._symmetry_rows()
        count = len(self._points) * self._k
        epsilon = tol.SURROGATE_EPSILON
        lb = np.concatenate([self._weight_box.lb.ravel(), [0.5 * epsilon], np.zeros(count)])
        ub = np.concatenate([self._weight_box.ub.ravel(), [max(self._psi_bound, epsilon)], np.ones(count)])
        cost = np.zeros(len(lb))
        cost[psi_column] = -1.0
        integer = np.arange(len(lb)) > psi_column
        return Milp(cost, 0.0, Box(lb, ub), integer, Matrix.of(rows), tol.SURROGATE_MASTER_GAP, 0.1 * epsilon, 0)

    def _symmetry_rows(self) -> list[Row]:
        """The paper's rows (13) or (14), which order the aggregations by some of their weights.

        Only an unrestricted master gets them: a box around given weights leaves no symmetry to break.
        """
        size = self._size
        kind = self._options.symmetry_breaking
        pairs = []
        if kind == "first":
            pairs = [(k * size, (k + 1) * size) for k in range(self._k - 1)]
        elif kind == "diagonal":
            pairs = [(j * size + j, k * size + j) for j in range(min(self._k, size)) for k in range(j + 1, self._k)]
        return [Row({larger: 1.0, smaller: -1.0}, lo=0.0) for larger, smaller in pairs]
