"""A problem's continuous relaxation over a box, with the callbacks that a local solver needs."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats
from pyomo_minlpext.core.problem.derivatives import gradients, hessians, values
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import MUL
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, linear_and_nonlinear
from pyomo_minlpext.core.problem.tape import Matrix, Tape, floats, ints

#: A term in k variables adds a dense block of k²/2 entries to the Hessian. Past this total, no Hessian is offered and
#: the engine has to approximate it.
_MAX_HESSIAN_ENTRIES = 500_000
#: A sum of more terms than this is long.
_LONG_SUM = 8


class NlpTemplate:
    """The arrays of a problem that do not depend on the box, built once for all of its NLPs.

    - ``matrix`` holds the linear rows.
    - ``tape`` holds the nonlinear rows, whose sides are ``lo`` and ``hi``, and then the objective.
    - ``indicator`` is the literal that enforces each row, the linear rows first.
    - ``is_nonlinear`` marks the variables that occur in a nonlinear term.
    - ``terms`` holds each nonlinear term as a function of its own, which keeps the Hessian's dense blocks small.
      ``function_of_term`` is the function of ``tape`` that each belongs to. Both are empty unless ``has_hessian``.
    - ``hessian_rows`` and ``hessian_columns`` are the variables of each entry in the lower triangles of those blocks.
    - ``hessian_effort`` counts the operations for all the blocks, whichever variables are fixed.
    """

    def __init__(self, problem: Problem) -> None:
        linear, nonlinear = linear_and_nonlinear(problem.rows)
        forms = [Form(row.terms) for row in nonlinear] + [problem.objective]
        terms = [(f, *term) for f, form in enumerate(forms) for term in _short_terms(problem.graph, form).items()]
        self.size = problem.size
        self.matrix = Matrix.of(linear)
        self.tape = Tape.of(problem.graph, forms)
        self.lo, self.hi = floats(row.lo for row in nonlinear), floats(row.hi for row in nonlinear)
        self.indicator = ints(row.indicator for row in linear + nonlinear)
        self.terms = Tape.of(problem.graph, [Form({ref: coef}) for _, ref, coef in terms])
        self.is_nonlinear = np.bincount(self.terms.var, minlength=self.size) > 0
        self.has_hessian = (np.diff(self.terms.var_ptr) ** 2).sum() <= 2 * _MAX_HESSIAN_ENTRIES
        if not self.has_hessian:
            terms, self.terms = [], Tape.of(problem.graph, [])
        self.hessian_effort = int(np.diff(self.terms.var_ptr) @ np.diff(self.terms.arg_ptr[self.terms.node_ptr]))
        self.function_of_term = ints(f for f, _, _ in terms)
        # In the lower triangle of a term's block, the row of its k-th variable has k + 1 entries.
        starts = np.repeat(self.terms.var_ptr[:-1], np.diff(self.terms.var_ptr))
        lengths = np.arange(len(starts)) - starts + 1
        self.hessian_rows = np.repeat(self.terms.var, lengths)
        offsets = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        self.hessian_columns = self.terms.var[np.arange(len(offsets)) + offsets]


class Nlp:
    """The continuous relaxation of a problem over a box, as a local solver sees it.

    It leaves out the fixed variables, the indicator constraints that the box does not enforce, and the rows that cannot
    bind. With ``reduced`` it also leaves out the equations that make it singular, as those of an idle unit do; its
    solution then has to be checked. ``cost`` replaces the objective by a linear one, and ``cuts`` are further linear
    rows.

    A point ``x`` holds only the free variables, ``columns``, whose bounds are ``lb`` and ``ub``. The rows, with the
    sides ``lo`` and ``hi``, are the linear ones and then the nonlinear ones. The callbacks have the names that cyipopt
    expects.
    """

    def __init__(
        self,
        template: NlpTemplate,
        box: Box,
        cost: Floats | None = None,
        cuts: Matrix | None = None,
        reduced: bool = False,
    ):
        self.template, self.cost, self.has_hessian = template, cost, template.has_hessian
        #: The iterations that the engine has taken, and whether its start is the optimum of a similar problem.
        self.steps, self.warm = 0, False
        #: If this is set, the engine has its own default options, and up to so many iterations.
        self.plain_steps = 0
        #: Whether successive LPs begin with a low penalty on violations, and so keep more of the start's objective.
        self.low_penalty = False
        #: The engine leaves the rows' multipliers here if it has them. A positive one belongs to a row's upper side.
        self.multipliers: Floats | None = None
        lb, ub = box.lb[: template.size], box.ub[: template.size]
        free = ub - lb > tol.NLP_FIXED_RANGE * np.maximum(1.0, np.abs(np.clip(0.0, lb, ub)))
        self.columns = np.flatnonzero(free)
        self.lb, self.ub, self.is_nonlinear = lb[free], ub[free], template.is_nonlinear[free]
        self._x = np.clip(0.0, lb, ub)
        position = np.cumsum(free) - 1

        indicator, count = template.indicator, len(template.matrix.lo)
        enforced = indicator == ALWAYS
        literals = indicator[~enforced]
        enforced[~enforced] = np.where(literals & 1, lb[literals >> 1] > 0.5, ub[literals >> 1] < 0.5)
        matrix = template.matrix.take(np.flatnonzero(enforced[:count]))
        matrix = matrix if cuts is None else Matrix.stacked([matrix, cuts])
        min_activity, max_activity = matrix.activity(Box(lb, ub))
        can_bind = (matrix.row_sums(free[matrix.idx]) > 0) & (
            (min_activity < matrix.lo - tol.NLP_REDUNDANT_ROW) | (max_activity > matrix.hi + tol.NLP_REDUNDANT_ROW)
        )
        tape = template.tape
        function_of_entry = tape.function_of_entries()
        has_free_variable = np.bincount(function_of_entry, free[tape.var], len(template.lo) + 1)[:-1] > 0
        kept = np.append(enforced[count:] & has_free_variable, False)
        if reduced:
            jacobian = Matrix.stacked([matrix, _generic_jacobian(template, Box(lb, np.where(free, ub, lb)))])
            surplus = _surplus_equations(jacobian, np.append(can_bind, kept[:-1]), free)
            can_bind[surplus[: len(can_bind)]] = kept[:-1][surplus[len(can_bind) :]] = False
        #: The positions of the linear rows that are kept, among the enforced linear rows followed by the cuts.
        self.linear_rows = np.flatnonzero(can_bind)
        self.matrix = matrix = matrix.take(self.linear_rows)
        self._row_of_entries = matrix.row_of_entries()
        #: The positions of the nonlinear rows that are kept, among the functions of the template's tape.
        self.nonlinear_rows = np.flatnonzero(kept)
        self.lo = np.concatenate([matrix.lo, template.lo[self.nonlinear_rows]])
        self.hi = np.concatenate([matrix.hi, template.hi[self.nonlinear_rows]])

        linear_entries = free[matrix.idx]
        self._constant_slopes = matrix.val[linear_entries]
        self._jacobian_entries = np.flatnonzero(kept[function_of_entry] & free[tape.var])
        rows = len(matrix.lo) + (np.cumsum(kept) - 1)[function_of_entry[self._jacobian_entries]]
        self._jacobian = (
            np.concatenate([self._row_of_entries[linear_entries], rows]),
            position[np.concatenate([matrix.idx[linear_entries], tape.var[self._jacobian_entries]])],
        )
        self._hessian_entries = np.flatnonzero(free[template.hessian_rows] & free[template.hessian_columns])
        self._hessian = (
            position[template.hessian_rows[self._hessian_entries]],
            position[template.hessian_columns[self._hessian_entries]],
        )

    def full(self, x: Floats) -> Floats:
        """Return ``x`` extended by the fixed variables. The next call, or any evaluation, overwrites the array."""
        self._x[self.columns] = x
        return self._x

    def objective(self, x: Floats) -> float:
        """Return the objective's value at ``x``."""
        point = self.full(x)
        return float(values(self.template.tape, point)[-1] if self.cost is None else self.cost @ point)

    def gradient(self, x: Floats) -> Floats:
        """Return the objective's gradient at ``x``, as a dense vector."""
        if self.cost is not None:
            return self.cost[self.columns]
        tape, dense = self.template.tape, np.zeros(len(self._x))
        dense[tape.var[tape.var_ptr[-2] :]] = gradients(tape, self.full(x))[tape.var_ptr[-2] :]
        return dense[self.columns]

    def constraints(self, x: Floats) -> Floats:
        """Return the activity of each row at ``x``."""
        point, matrix = self.full(x), self.matrix
        linear = np.bincount(self._row_of_entries, matrix.val * point[matrix.idx], len(matrix.lo))
        return np.concatenate([linear, values(self.template.tape, point)[self.nonlinear_rows]])

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of each entry of the Jacobian."""
        return self._jacobian

    def jacobian(self, x: Floats) -> Floats:
        """Return the Jacobian's entries at ``x``, in the order of ``jacobianstructure``. A call counts as a step."""
        self.steps += 1
        slopes = gradients(self.template.tape, self.full(x))[self._jacobian_entries]
        return np.concatenate([self._constant_slopes, slopes])

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of each entry of the Hessian's lower triangle. Duplicates are to be added."""
        return self._hessian

    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float) -> Floats:
        """Return the entries of the Lagrangian's Hessian at ``x``, in the order of ``hessianstructure``."""
        template = self.template
        weights = np.zeros(len(template.lo) + 1)
        weights[self.nonlinear_rows] = multipliers[len(self.matrix.lo) :]
        weights[-1] = objective_weight if self.cost is None else 0.0
        entries = np.empty(len(template.hessian_rows))
        hessians(template.terms, self.full(x), weights[template.function_of_term], entries)
        # A row that is not enforced may be undefined here, and a kink has no second derivative.
        return np.nan_to_num(entries[self._hessian_entries], nan=0.0, posinf=0.0, neginf=0.0)


def _short_terms(graph: Graph, form: Form) -> dict[int, float]:
    """The nonlinear terms of a form, in which a product of a long sum and a small factor is multiplied out.

    The Hessian of x·Σyᵢ is one row and one column, and would otherwise be held as a dense block.
    """
    terms, pending = Form(), list(form.nonlinear_terms().items())
    while pending:
        ref, coef = pending.pop()
        op, args = graph[ref][:2]
        small, long = sorted(args, key=lambda arg: len(graph.form(arg).terms)) if op == MUL else (ref, 0)
        is_long = len(graph.form(long).terms) > _LONG_SUM
        if is_long and len(graph.variables([small])) <= _LONG_SUM < len(graph.variables([long])):
            factor, total = graph.form(small).scaled(coef), graph.form(long)
            parts = [factor.scaled(total.const), *(graph.product(factor, Form({r: c})) for r, c in total.terms.items())]
            pending += [term for part in parts for term in part.nonlinear_terms().items()]
        else:
            terms.add_term(ref, coef)
    return dict(reversed(terms.terms.items()))


def _generic_jacobian(template: NlpTemplate, box: Box) -> Matrix:
    """The nonlinear rows' Jacobian at a random point of the box, where a slope is zero only if it is so everywhere."""
    (lb, ub), tape = box.clipped(2.0), template.tape
    slopes = gradients(tape, lb + (ub - lb) * np.random.default_rng(0).uniform(0.1, 0.9, len(lb)))
    end = tape.var_ptr[-2]
    return Matrix(tape.var_ptr[:-1], tape.var[:end], slopes[:end], template.lo, template.hi)


def _surplus_equations(jacobian: Matrix, used: Flags, free: Flags) -> Flags:
    """Mark the equations that a maximum matching with the free variables leaves over, among the ``used`` rows.

    They are beyond the Jacobian's structural rank. Either the others imply them, or there is rarely a solution at all.
    """
    is_equation, row_of_entry = used & (jacobian.lo == jacobian.hi), jacobian.row_of_entries()
    entries = is_equation[row_of_entry] & free[jacobian.idx] & (jacobian.val != 0)
    rows, columns = row_of_entry[entries].astype(np.int32), jacobian.idx[entries].astype(np.int32)
    pattern = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(len(used), len(free)))
    return is_equation & (maximum_bipartite_matching(pattern, perm_type="column") < 0)
