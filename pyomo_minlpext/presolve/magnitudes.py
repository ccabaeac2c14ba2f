"""The typical size of each variable and subexpression, estimated from the model's own numbers.

The terms of a sum tend to be of one size, the argument of an exponential or a sine tends to be near one, and a
variable tends to be of the size of its bounds. Each such guess is a linear equation in the logarithms of the sizes.
Curtis and Reid ("On the automatic scaling of matrices for Gaussian elimination") solve those of a matrix by least
squares. Here the sum of absolute residuals is minimised instead, so that a big M or an epsilon is outvoted.
The estimates only decide how the problem is scaled; no answer rests on them.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, entries, inner, kernel
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import ABS, EXP, INF, LOG, MAX, MUL, POW, SUM
from pyomo_minlpext.problem.problem import Box, Problem, Row
from pyomo_minlpext.problem.ranges import Ranges
from pyomo_minlpext.problem.tape import Matrix, floats
from pyomo_minlpext.problem.time_checks import checking_time_limit

#: The weights of the guesses, where a term of a sum has 1. A binary's coefficient and its row's side may be a big M.
_BOUND, _HUGE, _IMPLIED_BOUND, _INNER_BOUND, _START, _GIVEN, _BIG_M = 1.5, 0.25, 0.5, 0.4, 0.3, 8.0, 0.2
_ARGUMENT, _RESULT = 0.7, 0.4
#: A variable is taken to be at most this many powers of two below a bound that is meant.
_DEEPEST = 24
_REWEIGHTINGS, _CG_STEPS = 8, 60
#: A product with more factors than this gets an unknown of its own.
_MAX_FACTORS = 8


@dataclass(frozen=True)
class Hints:
    """What the user said about sizes outside the algebra: by variable, and by the id of a row's source."""

    start: Floats | None = None
    variables: dict[int, float] = field(default_factory=dict)
    rows: dict[int, float] = field(default_factory=dict)


class Magnitudes(NamedTuple):
    """Base-2 logarithms of the sizes of the variables, and of the exponentials by their refs."""

    variables: Floats
    exponentials: dict[int, float]


def estimate_magnitudes(problem: Problem, declared: Box, implied: Box, hints: Hints) -> Magnitudes:
    """``declared`` holds the user's bounds, those written as rows too, and ``implied`` those that propagation found."""
    guesses = _Guesses(problem, implied)
    guesses.add_rows(hints.rows)
    continuous = ~problem.integer_mask()
    outer, inner_, stated = _reach(implied), np.maximum(np.maximum(implied.lb, -implied.ub), 0.0), _reach(declared)
    guesses.add_sizes(stated, np.where(stated < tol.LARGEST_BOUND, _BOUND, _HUGE))
    guesses.add_sizes(outer, np.where(outer < 0.5 * stated, _IMPLIED_BOUND, 0.0))
    guesses.add_sizes(inner_, np.full(problem.size, _INNER_BOUND))
    # An integer counts, so its unit is known.
    guesses.add_sizes(np.sqrt(np.clip(outer, 1.0, 1e3)), np.where(continuous, 0.0, _GIVEN))
    if hints.start is not None:
        guesses.add_sizes(np.abs(hints.start), np.full(problem.size, _START))
    given = np.zeros(problem.size)
    given[list(hints.variables)] = list(hints.variables.values())
    guesses.add_sizes(given, np.full(problem.size, _GIVEN))
    fit = guesses.solve(np.where((stated > 0) & (stated < INF), stated, 1.0))

    with np.errstate(divide="ignore"):
        # Rows that pin a variable to zero leave an implied range of rounding errors, which says nothing.
        top = np.where(outer > 2.0 ** (fit[: problem.size] - 30), outer, stated)
        meant = (top < tol.LARGEST_BOUND) & (given == 0)
        least = np.maximum(np.log2(inner_), np.where(meant, np.log2(top) - _DEEPEST, -INF))
        sizes = np.clip(fit[: problem.size], least, np.where(top > 0, np.log2(top), INF))
    exponentials = {}
    for ref, unknown in guesses.exponentials.items():
        lo, hi = sorted(guesses.ranges.of(problem.graph[ref].args[0]))
        exponentials[ref] = min(max(float(fit[unknown]), lo / math.log(2)), hi / math.log(2))
    return Magnitudes(sizes, exponentials)


def _reach(box: Box) -> Floats:
    return np.maximum(np.abs(box.lb), np.abs(box.ub))


class _Guesses:
    """Weighted linear equations in the logarithms of sizes. The unknowns are the variables, then sums and rows.

    In each ``Row`` and ``Matrix`` here, ``lo`` is the right-hand side and ``hi`` the weight.
    """

    def __init__(self, problem: Problem, implied: Box) -> None:
        self._problem, self._count = problem, problem.size
        bounded = problem.with_rows([])
        bounded.set_box(implied)
        self.ranges = Ranges(bounded)
        self.exponentials: dict[int, int] = {}
        self._equations: list[Row] = []
        self._blocks: list[Matrix] = []
        #: The logarithm of each node's size, as a form in the unknowns.
        self._logarithms: dict[int, Form] = {}

    def add_rows(self, given: dict[int, float]) -> None:
        """The guesses from the rows, the objective and the nodes below them."""
        problem = self._problem
        rows = [row for row in problem.rows if not row.is_bound()] + [Row(problem.objective.terms)]
        matrix, first = Matrix.of(rows), self._count
        self._count += len(rows)
        for ref in checking_time_limit(problem.graph.below(matrix.idx[matrix.idx < 0].tolist())):
            self._logarithms[ref] = self._node(ref)
        owner, linear = matrix.row_of_entries(), (matrix.idx >= 0) & (matrix.val != 0)
        for e in checking_time_limit(np.flatnonzero((matrix.idx < 0) & (matrix.val != 0)).tolist()):
            self._term(int(matrix.idx[e]), float(matrix.val[e]), first + int(owner[e]))

        binary = np.array([problem.is_binary(j) for j in range(problem.size)] + [False])
        is_binary = binary[np.maximum(matrix.idx, -1)]
        mixed = (matrix.row_sums(is_binary) > 0) & (matrix.row_sums(~is_binary) > 0)
        weights = np.where(is_binary & mixed[owner], _BIG_M, 1.0)[linear]
        columns = np.column_stack([matrix.idx[linear], first + owner[linear]]).ravel()
        signs, targets = np.tile([1.0, -1.0], len(weights)), -np.log2(np.abs(matrix.val[linear]))
        self._blocks.append(Matrix(2 * np.arange(len(weights) + 1), columns, signs, targets, weights))
        sides = np.maximum(*(np.where(np.isfinite(side), np.abs(side), 0.0) for side in (matrix.lo, matrix.hi)))
        self.add_sizes(sides, np.where(mixed, _BIG_M, np.where(np.diff(matrix.ptr) == 1, 2.0, 1.0)), first)
        self.add_sizes(floats(given.get(id(row.source), 0.0) for row in rows), np.full(len(rows), _GIVEN), first)

    def add_sizes(self, sizes: Floats, weights: Floats, first: int = 0) -> None:
        """Guess the sizes of the unknowns from ``first`` on. Zero, infinity and NaN are no guesses."""
        used = np.flatnonzero((sizes > 0) & (sizes < INF) & (weights > 0))
        count = len(used)
        self._blocks.append(
            Matrix(np.arange(count + 1), first + used, np.ones(count), np.log2(sizes[used]), weights[used])
        )

    def solve(self, first_guess: Floats) -> Floats:
        self.add_sizes(np.ones(len(first_guess)), np.full(len(first_guess), tol.WEIGHT_AS_WRITTEN))
        fit = np.zeros(self._count)
        fit[: len(first_guess)] = np.log2(first_guess)
        _least_absolute_residuals(Matrix.stacked([*self._blocks, Matrix.of(self._equations)]), fit)
        return fit

    def _of(self, ref: int) -> Form:
        return Form({ref: 1.0}) if ref >= 0 else self._logarithms[ref]

    def _unknown(self) -> int:
        self._count += 1
        return self._count - 1

    def _guess(self, logarithm: Form, target: float, weight: float) -> None:
        if logarithm.terms:
            self._equations.append(Row(logarithm.terms, target - logarithm.const, weight))

    def _term(self, ref: int, coef: float, whole: int) -> None:
        self._guess(self._of(ref).minus(Form({whole: 1.0})), -math.log2(abs(coef)), 1.0)

    def _sum(self, terms: Iterable[tuple[int, float]], const: float) -> Form:
        whole = self._unknown()
        for ref, coef in terms:
            if coef:
                self._term(ref, coef, whole)
        if const:
            self._guess(Form({whole: 1.0}), math.log2(abs(const)), 1.0)
        return Form({whole: 1.0})

    def _node(self, ref: int) -> Form:
        op, args, coefs, param = self._problem.graph[ref]
        if op == SUM and len(args) == 1 and coefs[0] and not param:
            return Form(const=math.log2(abs(coefs[0]))).add(self._of(args[0]))
        if op in (SUM, MAX):
            return self._sum(zip(args, coefs or [1.0] * len(args)), param)
        if op == MUL:
            product = self._of(args[0]).scaled(1.0).add(self._of(args[1]))
            if len(product.terms) <= _MAX_FACTORS:
                return product
            own = Form({self._unknown(): 1.0})
            self._guess(product.minus(own), 0.0, _GIVEN)
            return own
        if op in (POW, ABS):
            return self._of(args[0]).scaled(min(max(param, -1e3), 1e3) if op == POW else 1.0)
        # A logarithm takes any unit, since a factor only adds a constant to it.
        self._guess(self._of(args[0]), 0.0, 0.1 * _ARGUMENT if op == LOG else _ARGUMENT)
        if op != EXP:
            return Form()
        self.exponentials[ref] = self._unknown()
        own, (lo, hi) = Form({self.exponentials[ref]: 1.0}), sorted(self.ranges.of(args[0]))
        nearest = min(max(0.0, lo), hi)
        self._guess(own, nearest / math.log(2) if abs(nearest) < 700 else 0.0, _RESULT)
        return own


@inner
def _residual(guesses: Matrix, r: int, fit: Floats) -> float:
    total = 0.0
    for e in entries(guesses.ptr, r):
        total += guesses.val[e] * fit[guesses.idx[e]]
    return total


@kernel
def _least_absolute_residuals(guesses: Matrix, fit: Floats) -> None:
    """Move ``fit`` towards the least weighted sum of absolute residuals, by iteratively reweighted least squares.

    Each round takes conjugate gradient steps on the normal equations, with their diagonal as the preconditioner.
    Residuals below one, a factor of two in size, count by their squares.
    """
    size, weight = len(fit), np.empty(len(guesses.lo))
    for reweighting in range(_REWEIGHTINGS):
        diagonal, descent, direction = np.zeros(size), np.zeros(size), np.zeros(size)
        for r in range(len(weight)):
            residual = guesses.lo[r] - _residual(guesses, r, fit)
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
                along = _residual(guesses, r, direction)
                curvature += weight[r] * along * along
                for e in entries(guesses.ptr, r):
                    image[guesses.idx[e]] += weight[r] * along * guesses.val[e]
            if not curvature > 0.0:
                break
            for j in range(size):
                fit[j] += square / curvature * direction[j]
                descent[j] -= square / curvature * image[j]
            previous = square
