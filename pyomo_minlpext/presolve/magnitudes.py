"""The typical size of each variable and subexpression, estimated from the model's own numbers.

The terms of a sum tend to be of one size, the argument of an exponential or a sine tends to be near one, and a
variable tends to be of the size of its bounds. Each such guess is a linear equation in the logarithms of the sizes.
Curtis and Reid ("On the automatic scaling of matrices for Gaussian elimination") solve those of a matrix by least
squares. Here the sum of absolute residuals is minimised instead, so that a big M or an epsilon is outvoted.
The estimates only decide how the problem is scaled; no answer rests on them.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, allocating_kernel, entries, inner
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import ABS, EXP, INF, LOG, MAX, MUL, POW, SUM
from pyomo_minlpext.core.problem.problem import Box, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.tape import Matrix, floats

#: The weights of the guesses, where a term of a sum has 1. In order: a declared bound; one so large that it stands for
#: infinity; a bound from propagation; the distance of a range from zero; a start value; a size that is given or known;
#: and a binary's coefficient or its row's side, which may be a big M.
_BOUND, _HUGE_BOUND, _IMPLIED_BOUND, _INNER_BOUND, _START, _GIVEN, _BIG_M = 1.5, 0.25, 0.5, 0.4, 0.3, 8.0, 0.2
#: The weights of the guesses that a function's argument, and the value of an exponential, are near one.
_ARGUMENT, _RESULT = 0.7, 0.4
#: A variable is taken to be at most this many powers of two below a bound that does not stand for infinity.
_MAX_BELOW_BOUND = 24
#: The rounds of the fit, and the conjugate gradient steps in each.
_REWEIGHTINGS, _CG_STEPS = 8, 60
#: A product with more factors than this gets an unknown of its own.
_MAX_FACTORS = 8


@dataclass(frozen=True)
class SizeHints:
    """What is known about sizes besides the algebra, such as the user's start values and scaling factors."""

    #: A start point.
    start: Floats | None = None
    #: The sizes of variables, by index.
    variables: dict[int, float] = field(default_factory=dict)
    #: The sizes of rows, by the id of their source.
    rows: dict[int, float] = field(default_factory=dict)


class Magnitudes(NamedTuple):
    """Base-2 logarithms of the sizes of the variables, and of the exponentials by their refs."""

    variables: Floats
    exponentials: dict[int, float]


def estimate_magnitudes(problem: Problem, declared: Box, implied: Box, hints: SizeHints) -> Magnitudes:
    """Return the estimated sizes of the problem's variables and exponentials, kept within their ranges.

    ``declared`` holds the user's bounds, those written as rows too, and ``implied`` those that propagation found.
    """
    guesses = _Guesses(problem, implied, hints.rows)
    max_abs, declared_max_abs = _max_abs(implied), _max_abs(declared)
    min_abs = np.maximum(np.maximum(implied.lb, -implied.ub), 0.0)
    guesses.add_sizes(declared_max_abs, np.where(declared_max_abs < tol.LARGEST_BOUND, _BOUND, _HUGE_BOUND))
    guesses.add_sizes(max_abs, np.where(max_abs < 0.5 * declared_max_abs, _IMPLIED_BOUND, 0.0))
    guesses.add_sizes(min_abs, _INNER_BOUND)
    # An integer variable counts things, so its unit is known.
    guesses.add_sizes(np.sqrt(max_abs.clip(1.0, 1e3)), np.where(problem.integer_mask(), _GIVEN, 0.0))
    if hints.start is not None:
        guesses.add_sizes(np.abs(hints.start), _START)
    given = np.zeros(problem.size)
    given[list(hints.variables)] = list(hints.variables.values())
    guesses.add_sizes(given, _GIVEN)
    guesses.add_sizes(np.ones(problem.size), tol.WEIGHT_AS_WRITTEN)
    fit = guesses.solve(np.where((declared_max_abs > 0) & (declared_max_abs < INF), declared_max_abs, 1.0))

    with np.errstate(divide="ignore"):
        # Rows that pin a variable to zero leave an implied range of rounding errors, which says nothing.
        max_size = np.where(max_abs > 2.0 ** (fit[: problem.size] - 30), max_abs, declared_max_abs)
        has_real_bound = (max_size < tol.LARGEST_BOUND) & (given == 0)
        min_log_size = np.maximum(
            np.log2(min_abs), np.where(has_real_bound, np.log2(max_size) - _MAX_BELOW_BOUND, -INF)
        )
        sizes = np.clip(fit[: problem.size], min_log_size, np.where(max_size > 0, np.log2(max_size), INF))
    exponentials = {
        ref: min(max(float(fit[unknown]), lo), hi) for ref, (unknown, lo, hi) in guesses.exponentials.items()
    }
    return Magnitudes(sizes, exponentials)


def _max_abs(box: Box) -> Floats:
    return np.maximum(np.abs(box.lb), np.abs(box.ub))


class _Guesses:
    """Weighted linear equations in the logarithms of sizes. The unknowns are the variables, then sums and rows.

    In each ``Row`` and ``Matrix`` here, ``lo`` is the right-hand side and ``hi`` the weight.
    """

    def __init__(self, problem: Problem, implied: Box, given: dict[int, float]) -> None:
        """Make the guesses from the rows, the objective and their subexpressions. ``given`` is ``SizeHints.rows``."""
        self._problem, self._count = problem, problem.size
        bounded = problem.with_rows([])
        bounded.set_box(implied)
        self._ranges = Ranges(bounded)
        #: The unknown of each exponential, and the range of its logarithm, by its ref.
        self.exponentials: dict[int, tuple[int, float, float]] = {}
        self._equations: list[Row] = []
        #: The unknowns, sizes and weights of the guesses about single unknowns.
        self._sizes: list[tuple[Ints, Floats, Floats]] = []
        #: The logarithm of each node's size, as a form in the unknowns.
        self._logarithms: dict[int, Form] = {}
        rows = [row for row in problem.rows if not row.is_bound()] + [Row(problem.objective.terms)]
        matrix, first = Matrix.of(rows), self._count
        self._count += len(rows)
        for ref in problem.graph.below(matrix.idx[matrix.idx < 0].tolist()):
            self._logarithms[ref] = self._node(ref)
        row_of_entry, linear = matrix.row_of_entries(), (matrix.idx >= 0) & (matrix.val != 0)
        for total, row in enumerate(rows, first):
            for ref in row.nonlinear():
                self._guess_term(ref, row.terms[ref], total)
        binary = np.append(problem.binary_mask(), False)
        is_binary = binary[np.maximum(matrix.idx, -1)]
        mixed = (matrix.row_sums(is_binary) > 0) & (matrix.row_sums(~is_binary) > 0)
        weights = np.where(is_binary & mixed[row_of_entry], _BIG_M, 1.0)[linear]
        columns = np.array([matrix.idx[linear], first + row_of_entry[linear]]).ravel("F")
        signs, targets = np.ones(len(columns)), -np.log2(np.abs(matrix.val[linear]))
        signs[1::2] = -1.0
        self._linear_terms = Matrix(2 * np.arange(len(weights) + 1), columns, signs, targets, weights)
        sides = np.maximum(*(np.where(np.isfinite(side), np.abs(side), 0.0) for side in (matrix.lo, matrix.hi)))
        self.add_sizes(sides, np.where(mixed, _BIG_M, np.where(np.diff(matrix.ptr) == 1, 2.0, 1.0)), first)
        self.add_sizes(floats(given.get(id(row.source), 0.0) for row in rows), _GIVEN, first)

    def add_sizes(self, sizes: Floats, weights: Floats | float, first: int = 0) -> None:
        """Guess the sizes of the unknowns from ``first`` on. Zero, infinity and NaN are no guesses."""
        self._sizes.append((np.arange(first, first + len(sizes)), sizes, np.full(len(sizes), weights)))

    def solve(self, first_guess: Floats) -> Floats:
        """Return the fitted logarithms of all the unknowns, starting from the variables' sizes in ``first_guess``."""
        unknowns, sizes, weights = map(np.concatenate, zip(*self._sizes))
        used = ((sizes > 0) & (sizes < INF) & (weights > 0)).nonzero()[0]
        own = Matrix(np.arange(len(used) + 1), unknowns[used], np.ones(len(used)), np.log2(sizes[used]), weights[used])
        fit = np.zeros(self._count)
        fit[: len(first_guess)] = np.log2(first_guess)
        _least_absolute_residuals(Matrix.stacked([self._linear_terms, own, Matrix.of(self._equations)]), fit)
        return fit

    def _log_size(self, ref: int) -> Form:
        """Return the logarithm of the size of a variable or a node, as a form in the unknowns."""
        return Form({ref: 1.0}) if ref >= 0 else self._logarithms[ref]

    def _new_unknown(self) -> int:
        self._count += 1
        return self._count - 1

    def _guess(self, logarithm: Form, target: float, weight: float) -> None:
        """Add the equation ``logarithm = target`` with a weight."""
        if logarithm.terms:
            self._equations.append(Row(logarithm.terms, target - logarithm.const, weight))

    def _guess_term(self, ref: int, coef: float, total: int) -> None:
        """Guess that ``coef·ref`` is of the size of its sum, whose unknown is ``total``."""
        if coef:
            size = self._log_size(ref)
            self._equations.append(Row(size.terms | {total: -1.0}, -math.log2(abs(coef)) - size.const, 1.0))

    def _node(self, ref: int) -> Form:
        """Return the logarithm of a node's size as a form in the unknowns, and add the guesses that the node gives."""
        op, args, coefs, param = self._problem.graph[ref]
        if op == SUM and len(args) == 1 and coefs[0] and not param:
            return Form(const=math.log2(abs(coefs[0]))).add(self._log_size(args[0]))
        if op in (SUM, MAX):
            total = self._new_unknown()
            for arg, coef in zip(args, coefs or [1.0] * len(args)):
                self._guess_term(arg, coef, total)
            if abs(param) > tol.LOG_OFFSET:
                self._guess(Form({total: 1.0}), math.log2(abs(param)), 1.0)
            return Form({total: 1.0})
        if op == MUL and min(args) >= 0:
            return Form(dict.fromkeys(args, 1.0))
        if op == MUL:
            product = self._log_size(args[0]).scaled(1.0).add(self._log_size(args[1]))
            if len(product.terms) <= _MAX_FACTORS:
                return product
            log_size = Form({self._new_unknown(): 1.0})
            self._guess(product.minus(log_size), 0.0, _GIVEN)
            return log_size
        if op in (POW, ABS):
            return self._log_size(args[0]).scaled(min(max(param, -1e3), 1e3) if op == POW else 1.0)
        # A logarithm takes any unit, since a factor only adds a constant to it.
        self._guess(self._log_size(args[0]), 0.0, 0.1 * _ARGUMENT if op == LOG else _ARGUMENT)
        if op != EXP:
            return Form()
        unknown, (lo, hi) = self._new_unknown(), sorted(self._ranges.of(args[0]))
        self.exponentials[ref] = unknown, lo / math.log(2), hi / math.log(2)
        nearest = min(max(0.0, lo), hi)
        self._guess(Form({unknown: 1.0}), nearest / math.log(2) if abs(nearest) < 700 else 0.0, _RESULT)
        return Form({unknown: 1.0})


@inner
def _activity(guesses: Matrix, r: int, fit: Floats) -> float:
    """Return the left-hand side of equation ``r`` at ``fit``."""
    total = 0.0
    for e in entries(guesses.ptr, r):
        total += guesses.val[e] * fit[guesses.idx[e]]
    return total


@allocating_kernel
def _least_absolute_residuals(guesses: Matrix, fit: Floats) -> None:
    """Move ``fit`` towards the least weighted sum of absolute residuals, by iteratively reweighted least squares.

    ``guesses`` has one equation per row, with its right-hand side in ``lo`` and its weight in ``hi``. ``fit`` has one
    value per unknown.

    Each round takes conjugate gradient steps on the normal equations, with their diagonal as the preconditioner.
    Residuals below one, a factor of two in size, count by their squares.
    """
    size, weight = len(fit), np.empty(len(guesses.lo))
    for reweighting in range(_REWEIGHTINGS):
        diagonal, descent, direction = np.zeros(size), np.zeros(size), np.zeros(size)
        for r in range(len(weight)):
            residual = guesses.lo[r] - _activity(guesses, r, fit)
            weight[r] = guesses.hi[r] / (max(abs(residual), 1.0) if reweighting else 1.0)
            for e in entries(guesses.ptr, r):
                diagonal[guesses.idx[e]] += weight[r] * guesses.val[e] ** 2
                descent[guesses.idx[e]] += weight[r] * guesses.val[e] * residual
        previous = 1.0
        for _ in range(_CG_STEPS):
            square = curvature = 0.0
            for j in range(size):
                square += descent[j] ** 2 / (diagonal[j] + tol.TINY_DIVISOR)
            if not square > tol.FIT_CONVERGED:
                break
            image = np.zeros(size)
            for j in range(size):
                direction[j] = descent[j] / (diagonal[j] + tol.TINY_DIVISOR) + square / previous * direction[j]
            for r in range(len(weight)):
                change = _activity(guesses, r, direction)
                curvature += weight[r] * change * change
                for e in entries(guesses.ptr, r):
                    image[guesses.idx[e]] += weight[r] * change * guesses.val[e]
            if not curvature > 0.0:
                break
            for j in range(size):
                fit[j] += square / curvature * direction[j]
                descent[j] -= square / curvature * image[j]
            previous = square
