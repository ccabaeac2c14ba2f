"""A problem's continuous relaxation over a box, with the callbacks that a local solver needs."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.derivatives import gradients, hessians, values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import ALWAYS, Box, Problem
from pyomo_minlpext.problem.tape import Matrix, Tape, floats, ints

#: A term in k variables has a dense block of k²/2 entries. Past this total, an engine has to approximate.
_MAX_HESSIAN_ENTRIES = 500_000


class NlpTemplate:
    """The arrays of a problem, made once for all of its NLPs."""

    def __init__(self, problem: Problem) -> None:
        linear = [row for row in problem.rows if row.is_linear()]
        nonlinear = [row for row in problem.rows if not row.is_linear()]
        forms = [Form(row.terms) for row in nonlinear] + [problem.objective]
        terms = [(f, ref, coef) for f, form in enumerate(forms) for ref, coef in form.nonlinear_terms().items()]
        self.size = problem.size
        self.matrix = Matrix.of(linear)
        self.tape = Tape.of(problem.graph, forms)
        self.lo, self.hi = floats(row.lo for row in nonlinear), floats(row.hi for row in nonlinear)
        self.indicator = ints(row.indicator for row in linear + nonlinear)
        self.terms = Tape.of(problem.graph, [Form({ref: coef}) for _, ref, coef in terms])
        self.curved = np.bincount(self.terms.var, minlength=self.size) > 0
        self.has_hessian = (np.diff(self.terms.var_ptr) ** 2).sum() <= 2 * _MAX_HESSIAN_ENTRIES
        if not self.has_hessian:
            terms, self.terms = [], Tape.of(problem.graph, [])
        self.function_of_term = ints(f for f, _, _ in terms)
        # Entry k of a term's variables is the row of k + 1 entries of its lower triangle.
        starts = np.repeat(self.terms.var_ptr[:-1], np.diff(self.terms.var_ptr))
        lengths = np.arange(len(starts)) - starts + 1
        self.hessian_rows = np.repeat(self.terms.var, lengths)
        offsets = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        self.hessian_columns = self.terms.var[np.arange(len(offsets)) + offsets]


class Nlp:
    """Without the fixed variables, the rows that are switched off and the rows that cannot bind.

    ``cost`` replaces the objective, and ``cuts`` are further rows. The method names are cyipopt's.
    """

    def __init__(self, template: NlpTemplate, box: Box, cost: Floats | None = None, cuts: Matrix | None = None):
        self._template, self._cost, self.has_hessian = template, cost, template.has_hessian
        self.steps, self.warm = 0, False
        #: An engine leaves the rows' multipliers here if it has them. One is positive at an upper side.
        self.multipliers: Floats | None = None
        lb, ub = box.lb[: template.size], box.ub[: template.size]
        free = ub - lb > tol.NLP_FIXED_RANGE * np.maximum(1.0, np.minimum(np.abs(lb), np.abs(ub)))
        self.columns = np.flatnonzero(free)
        self.lb, self.ub, self.curved = lb[free], ub[free], template.curved[free]
        self._x = np.clip(0.0, lb, ub)
        place = np.cumsum(free) - 1

        indicator, count = template.indicator, len(template.matrix.lo)
        enforced = (indicator == ALWAYS) | np.where(indicator & 1, lb[indicator >> 1] > 0.5, ub[indicator >> 1] < 0.5)
        matrix = template.matrix.take(np.flatnonzero(enforced[:count]))
        matrix = matrix if cuts is None else Matrix.stacked([matrix, cuts])
        least, most = matrix.activity(Box(lb, ub))
        binds = (matrix.row_sums(free[matrix.idx]) > 0) & (
            (least < matrix.lo - tol.NLP_REDUNDANT_ROW) | (most > matrix.hi + tol.NLP_REDUNDANT_ROW)
        )
        #: The places of the rows that are kept: among the linear ones, and among the others.
        self.linear = np.flatnonzero(binds)
        self._matrix = matrix = matrix.take(self.linear)
        self._row_of_entries = matrix.row_of_entries()

        tape = template.tape
        owner = tape.function_of_entries()
        moves = np.bincount(owner, free[tape.var], len(template.lo) + 1)[:-1] > 0
        kept = np.append(enforced[count:] & moves, False)
        self.functions = np.flatnonzero(kept)
        self.lo = np.concatenate([matrix.lo, template.lo[self.functions]])
        self.hi = np.concatenate([matrix.hi, template.hi[self.functions]])

        linear_entries = free[matrix.idx]
        self._constant_slopes = matrix.val[linear_entries]
        self._entries = np.flatnonzero(kept[owner] & free[tape.var])
        rows = len(matrix.lo) + (np.cumsum(kept) - 1)[owner[self._entries]]
        self._jacobian = (
            np.concatenate([self._row_of_entries[linear_entries], rows]),
            place[np.concatenate([matrix.idx[linear_entries], tape.var[self._entries]])],
        )
        self._second = np.flatnonzero(free[template.hessian_rows] & free[template.hessian_columns])
        self._hessian = (
            place[template.hessian_rows[self._second]],
            place[template.hessian_columns[self._second]],
        )

    def full(self, x: Floats) -> Floats:
        """A point over all the variables. The array is reused by the next call."""
        self._x[self.columns] = x
        return self._x

    def objective(self, x: Floats) -> float:
        point = self.full(x)
        return float(values(self._template.tape, point)[-1] if self._cost is None else self._cost @ point)

    def gradient(self, x: Floats) -> Floats:
        if self._cost is not None:
            return self._cost[self.columns]
        tape, dense = self._template.tape, np.zeros(len(self._x))
        dense[tape.var[tape.var_ptr[-2] :]] = gradients(tape, self.full(x))[tape.var_ptr[-2] :]
        return dense[self.columns]

    def constraints(self, x: Floats) -> Floats:
        point, matrix = self.full(x), self._matrix
        linear = np.bincount(self._row_of_entries, matrix.val * point[matrix.idx], len(matrix.lo))
        return np.concatenate([linear, values(self._template.tape, point)[self.functions]])

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._jacobian

    def jacobian(self, x: Floats) -> Floats:
        self.steps += 1
        slopes = gradients(self._template.tape, self.full(x))[self._entries]
        return np.concatenate([self._constant_slopes, slopes])

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower triangle. Entries at the same place are to be added."""
        return self._hessian

    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float) -> Floats:
        template = self._template
        weights = np.zeros(len(template.lo) + 1)
        weights[self.functions] = multipliers[len(self._matrix.lo) :]
        weights[-1] = objective_weight if self._cost is None else 0.0
        entries = np.empty(len(template.hessian_rows))
        hessians(template.terms, self.full(x), weights[template.function_of_term], entries)
        # Rows that are switched off may be undefined here; a kink has no second derivative.
        return np.nan_to_num(entries[self._second], nan=0.0, posinf=0.0, neginf=0.0)
