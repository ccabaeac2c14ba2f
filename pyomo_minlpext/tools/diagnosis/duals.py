"""The Lagrange multipliers of a solution, with its integer variables fixed.

At a local optimum x no short step d improves the linearised problem, so the multipliers are the duals of the LP

    min ∇f(x)·d   subject to   lo - g(x) <= ε·∇g(x)·d <= hi - g(x),   lb <= x + ε·d <= ub,   |dⱼ| <= max(1, |xⱼ|).

The small factor ε is ``DUAL_ACTIVE_DISTANCE``. It lets only the rows and bounds that are nearly active at x bind.
The functions are those of ``smoothing``, so the LP also picks the subgradient at each kink.

A multiplier that does not exist is NaN. That shows in one of two ways. At the exact optimum the LP finds a step that
improves. Beside it, the LP's dual is as large as the distance is small, and changes with a Newton step to the optimum.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats
from pyomo_minlpext.core.control.budget import Stop
from pyomo_minlpext.core.problem.connectivity import component_labels
from pyomo_minlpext.core.problem.derivatives import gradients, values
from pyomo_minlpext.core.problem.feasibility import FeasibilityChecker
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box, Problem
from pyomo_minlpext.core.problem.tape import Matrix, Tape, floats
from pyomo_minlpext.engines.nlp import Nlp, NlpTemplate
from pyomo_minlpext.engines.protocols import EngineStatus
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.errors import SubsolverError
from pyomo_minlpext.relaxation.node.lp import ANY_PIVOTS
from pyomo_minlpext.tools.diagnosis.smoothing import Smoothed

#: How many smooth pieces are searched for the local optimum, which may lie just across a kink from the solution.
_MAX_PIECES = 4
#: A local solve that moves a variable by this share has done more than refine the solution.
_FAR = 0.05


class Multipliers(NamedTuple):
    """The derivatives of the minimum by each row's side, and by each variable's bound or fixed value."""

    rows: Floats
    reduced: Floats


def polished(problem: Problem, x: Floats, subsolvers: Subsolvers) -> Floats:
    """The local optimum next to the solution ``x``, with the integers fixed.

    A solution may lie as far from it as the gap allows. Returns ``x`` if the local solver finds no feasible point that
    is about as good.
    """
    smooth = Smoothed(problem, x)
    slack = values(Tape.of_rows(problem.graph, smooth.problem.rows), smooth.x) - _sides(smooth.problem)[0]
    return _optimum_of_piece(problem, x, smooth, smooth.tightest(slack), subsolvers)


def multipliers(problem: Problem, x: Floats, is_stated: Flags, subsolvers: Subsolvers) -> Multipliers:
    """The multipliers at the local optimum next to the solution ``x``. A row whose indicator is off gets zero.

    ``is_stated`` marks the rows that the user wrote. Where multipliers are not unique, those are preferred to the rows
    that only delimit a case. Raises ``SubsolverError`` if the LP fails.
    """
    for solves in range(_MAX_PIECES + 1):
        smooth = Smoothed(problem, x)
        linearised = _Linearisation(smooth, is_stated[smooth.enforced])
        step = linearised.solve(subsolvers)
        is_done = not (smooth.kinks and step.improves.any()) if solves else step.is_exact
        if is_done or solves == _MAX_PIECES:
            break
        try:
            better = _optimum_of_piece(problem, x, smooth, smooth.tightest(step.slack), subsolvers)
        except Stop:
            break
        if better is x:
            break
        x = better
    found = linearised.multipliers(step)
    rows = np.zeros(len(problem.rows))
    rows[smooth.enforced] = found.rows[: len(smooth.enforced)]
    return Multipliers(rows, found.reduced[: problem.size])


def _optimum_of_piece(
    problem: Problem, x: Floats, smooth: Smoothed, branches: list[int], solvers: Subsolvers
) -> Floats:
    """The local optimum with each kink on the given branch, or ``x`` if that is no better a solution."""
    piece = smooth.piece(branches)
    box = piece.box()
    for j in smooth.arguments:  # a local solver cannot start from, or return to, a point of infinite slope
        if smooth.x[j] in (box.lb[j], box.ub[j]):
            box.lb[j] = box.ub[j] = smooth.x[j]
    found = solvers.local.solve(Nlp(NlpTemplate(piece), box), smooth.x)
    if found is None:
        return x
    better = found[: problem.size]
    checker = FeasibilityChecker(problem, solvers.settings.feasibility_tolerance)
    tolerance = 10 * solvers.settings.feasibility_tolerance * max(1.0, abs(checker.objective(x)))
    loss = checker.objective(better) - checker.objective(x)
    # Far off and no better, it is another of several optima, whose rates may differ.
    is_elsewhere = (abs(better - x) > _FAR * np.maximum(1.0, abs(x))).any() and loss > -tol.DUAL_NOISE * tolerance
    return better if loss <= tolerance and not is_elsewhere and not checker.violated(better) else x


def _sides(problem: Problem) -> tuple[Floats, Floats]:
    return floats(row.lo for row in problem.rows), floats(row.hi for row in problem.rows)


class _Step(NamedTuple):
    """A solution of the LP. ``slack`` is that of the rows' lower sides after the step.

    ``at_bound`` marks the variables whose reduced cost a bound takes, and ``improves`` those for which nothing does.
    ``is_exact`` says that a local solve would not make the multipliers more accurate.
    """

    duals: Floats
    reduced: Floats
    slack: Floats
    at_bound: Flags
    improves: Flags
    is_exact: bool


class _Linearisation:
    """The LP at the point of a smoothed problem."""

    def __init__(self, smooth: Smoothed, is_stated: Flags) -> None:
        problem = smooth.problem
        self._smooth = smooth
        self._x = smooth.x
        self._box = problem.box()
        self._size = np.maximum(1.0, np.abs(smooth.x))
        self._is_movable = self._box.lb < self._box.ub
        self._lo, self._hi = _sides(problem)
        self._tape = Tape.of(problem.graph, [*(Form(row.terms) for row in problem.rows), problem.objective])
        self._activity = values(self._tape, smooth.x)[:-1]
        self._jacobian, self._cost = self._slopes(smooth.x, 1.0)
        self._movable = sparse.csr_array(self._jacobian.multiply(self._is_movable))
        self._movable.data[abs(self._movable.data) < tol.DUAL_NOISE**2] = 0.0
        self._movable.eliminate_zeros()
        #: How far a step of full length can move each row.
        self._reach = abs(self._movable) @ self._size
        self._is_stated = np.concatenate([is_stated, np.zeros(len(problem.rows) - len(is_stated), bool)])

    def _slopes(self, x: Floats, factor: float) -> tuple[sparse.csr_array, Floats]:
        """The rows' Jacobian and the objective's gradient. An infinite slope is ``factor`` times a large number."""
        tape = self._tape
        slopes = gradients(tape, x)
        is_huge = np.isinf(slopes) | np.isin(tape.var, self._smooth.arguments) & (abs(slopes) > tol.DUAL_LARGEST_SLOPE)
        slopes = np.nan_to_num(np.where(is_huge, np.sign(slopes) * factor * tol.DUAL_LARGEST_SLOPE, slopes))
        matrix = sparse.csr_array((slopes, tape.var, tape.var_ptr), (len(tape.var_ptr) - 1, len(x)), copy=True)
        return matrix[:-1], matrix[[-1]].toarray()[0]

    def solve(self, subsolvers: Subsolvers) -> _Step:
        """Solve the LP with each maximum only held above its branches, and again while a step gains from that.

        The relaxation has the multipliers that are true subgradients. A maximum that rises off all its branches is then
        held on one. Slack on a row costs its multiplier, so the LP avoids the rows that get some.
        """
        kinks = self._smooth.kinks
        below = np.minimum(self._lo - self._activity, 0.0) / tol.DUAL_ACTIVE_DISTANCE
        above = np.maximum(self._hi - self._activity, 0.0) / tol.DUAL_ACTIVE_DISTANCE
        extra = tol.DUAL_TIE_SLACK * self._reach
        lo, hi = np.where(self._is_stated, [below, above], [below - extra, above + extra])
        is_equation = (self._lo == self._hi) & (np.diff(self._movable.indptr) > 0)
        lo[is_equation] = below[is_equation]
        hi[is_equation] = above[is_equation]
        relaxed = set()
        for number, (kink, tightest) in enumerate(zip(kinks, self._smooth.tightest(-below))):
            rows = slice(kink.start, kink.stop)
            lo[rows] = below[rows]
            if np.count_nonzero(-below[rows] < self._reach[rows]) > 1:
                relaxed.add(number)
            else:
                hi[tightest] = lo[tightest] = 0.0
        while True:
            step = self._solve_lp(lo, hi, below, subsolvers)
            tightest_rows = self._smooth.tightest(step.slack)
            loose = [number for number in relaxed if step.slack[tightest_rows[number]] > tol.DUAL_NOISE]
            if not loose or not step.improves.any():
                return step
            for number in loose:
                lo[kinks[number]] -= extra[kinks[number]]
                hi[tightest_rows[number]] = lo[tightest_rows[number]] = 0.0
                relaxed.remove(number)

    def _solve_lp(self, lo: Floats, hi: Floats, below: Floats, subsolvers: Subsolvers) -> _Step:
        """Solve the LP with these sides. ``below`` has the true lower sides, from which the slack is measured."""
        x = self._x
        size = self._size
        matrix = self._movable
        room = Box((self._box.lb - x) / tol.DUAL_ACTIVE_DISTANCE, (self._box.ub - x) / tol.DUAL_ACTIVE_DISTANCE)
        room.lb[self._smooth.arguments] -= tol.DUAL_TIE_SLACK
        room.ub[self._smooth.arguments] += tol.DUAL_TIE_SLACK
        steps = Box(np.maximum(room.lb, -size), np.minimum(room.ub, size))
        direction = np.zeros(len(x))
        duals = np.zeros(len(lo))
        if matrix.nnz:
            used = np.flatnonzero(np.diff(matrix.indptr))
            lp = subsolvers.engines.lp(self._cost * self._is_movable, steps)
            rows = Matrix(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data, lo, hi)
            lp.add_rows(rows.take(used))
            if lp.solve(steps, subsolvers.budget.remaining(), np.inf, ANY_PIVOTS, True) != EngineStatus.OPTIMAL:
                raise SubsolverError("The LP that gives the duals of this solution failed.")
            direction, duals[used] = lp.solution()
        reduced = self._cost - self._jacobian.T @ duals
        at_bound = np.where(reduced > 0, room.lb > -size, room.ub < size)
        improves = ~at_bound & self._is_significant(reduced, duals)
        is_balanced = at_bound | (abs(reduced) <= tol.DUAL_NOISE * self._terms(duals))
        gain = -self._cost @ direction
        is_exact = bool(is_balanced.all() and gain <= tol.DUAL_NOISE * abs(self._cost * self._is_movable) @ size)
        return _Step(duals, reduced, matrix @ direction - below, at_bound, improves, is_exact)

    def _terms(self, duals: Floats) -> Floats:
        """For each variable, the total size of the terms in the Lagrangian's gradient."""
        return abs(self._cost) + abs(self._jacobian).T @ abs(duals)

    def _is_significant(self, gradient: Floats, duals: Floats) -> Flags:
        """Which entries of the Lagrangian's gradient, or of a change in it, are more than an error."""
        return abs(gradient) > tol.DUAL_ACCURACY * self._terms(duals) + tol.DUAL_NOISE / self._size

    def multipliers(self, step: _Step) -> Multipliers:
        """The LP's multipliers, with NaN for those that do not exist."""
        duals = step.duals
        reduced = np.where(step.at_bound, step.reduced, 0.0)
        changes = self._changes_towards_the_optimum(step)
        bad_rows = abs(changes.rows) * self._reach > tol.DUAL_INSTABILITY * abs(duals) * self._reach + tol.DUAL_NOISE
        bad_columns = step.at_bound & self._is_significant(changes.reduced, duals)
        if step.improves.any():
            rows, columns = self._joined_to(step.improves)
            bad_rows |= rows
            room = np.minimum(self._x - self._box.lb, self._box.ub - self._x)
            bad_columns |= columns & (room < tol.DUAL_ACTIVE_DISTANCE * self._size)
        return Multipliers(np.where(bad_rows, np.nan, duals), np.where(bad_columns, np.nan, reduced))

    def _changes_towards_the_optimum(self, step: _Step) -> Multipliers:
        """How the multipliers change with a Newton step to where their rows and bounds hold exactly.

        The step goes a rounding error further, since a residual below that is not seen.
        """
        x = self._x
        box = self._box
        duals = step.duals
        is_held = ~self._is_movable | step.at_bound & (abs(step.reduced) * self._size > tol.DUAL_NOISE)
        rows = np.flatnonzero(abs(duals) * self._reach > tol.DUAL_NOISE)
        free = np.flatnonzero(~is_held)
        move = np.where(is_held, np.where(step.reduced > 0, box.lb, box.ub) - x, 0.0)
        jacobian = self._jacobian[rows]
        activity = self._activity[rows]
        side = np.where((duals[rows] > 0) | np.isinf(self._hi[rows]), self._lo[rows], self._hi[rows])
        side = np.where(np.isin(rows, self._smooth.tightest(self._activity - self._lo)), self._lo[rows], side)
        rounding = tol.ROUNDING * (abs(activity) + abs(self._movable[rows]) @ abs(x))
        residual = side + np.sign(duals[rows]) * rounding - activity - jacobian @ move
        system = _LeastSquares(jacobian[:, free])
        move[free] = system.shortest_solution(np.where(np.isfinite(residual), residual, 0.0))
        new_jacobian, new_cost = self._slopes(np.clip(x + move, *box), 2.0)
        change = new_cost - self._cost - (new_jacobian - self._jacobian).T @ duals
        of_duals = np.zeros(len(duals))
        of_duals[rows] = system.best_combination(change[free])
        return Multipliers(of_duals, change - self._jacobian.T @ of_duals)

    def _joined_to(self, columns: Flags) -> tuple[Flags, Flags]:
        """The active rows that such rows and movable variables join to these variables, and all their variables."""
        tape = self._tape
        count = len(self._lo)
        distance = np.minimum(self._activity - self._lo, self._hi - self._activity)
        is_active = np.append(distance <= tol.DUAL_ACTIVE_DISTANCE * self._reach + tol.DUAL_NOISE, False)
        row_of_entry = tape.function_of_entries()
        edges = is_active[row_of_entry] & self._is_movable[tape.var]
        labels = component_labels(row_of_entry[edges], count + 1 + tape.var[edges], count + 1 + len(columns))
        is_joined = np.isin(labels, labels[count + 1 :][columns])
        variables = is_joined[count + 1 :]
        variables[tape.var[is_joined[row_of_entry]]] = True
        return is_joined[:count], variables


class _LeastSquares:
    """A matrix A with independent rows, factorised as its augmented system, which stays stable if they barely are."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._rows, self._columns = matrix.shape
        weight = tol.AUGMENTED_SYSTEM_WEIGHT
        entries = matrix.tocoo()
        size = self._rows + self._columns
        lower = sparse.coo_array((entries.data, (self._columns + entries.row, entries.col)), (size, size))
        # The tiny second entry only keeps rows that rounding has made dependent from stopping the factorisation.
        diagonal = np.repeat([weight, -(weight**4)], [self._columns, self._rows])
        system = lower + lower.T + sparse.coo_array((diagonal, (np.arange(size), np.arange(size))), (size, size))
        try:
            self._solve = splu(sparse.csc_array(system)).solve if self._rows else np.zeros_like
        except RuntimeError as error:
            raise SubsolverError(f"The active rows of this solution cannot be factorised: {error}") from None

    def shortest_solution(self, sides: Floats) -> Floats:
        """The shortest z with ``A z = sides``."""
        return self._solve(np.concatenate([np.zeros(self._columns), sides]))[: self._columns]

    def best_combination(self, vector: Floats) -> Floats:
        """The weights of A's rows whose sum is nearest to a vector."""
        return self._solve(np.concatenate([vector, np.zeros(self._rows)]))[self._columns :]
