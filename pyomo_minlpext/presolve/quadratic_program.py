"""A problem of degree two with bounded variables, as flat arrays of products."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Box, Problem, Row
from pyomo_minlpext.core.problem.quadratic import affine_factors, expand
from pyomo_minlpext.core.problem.tape import Tape, ints

#: The most products for multiplying a problem out.
_MAX_PRODUCTS = 300_000


class Quadratics(NamedTuple):
    """The constraints ``lo <= Σ coef·y[left]·y[right] <= hi``, each over a range of ``ptr``, with left <= right."""

    ptr: Ints
    left: Ints
    right: Ints
    coef: Floats
    lo: Floats
    hi: Floats
    #: A bound on the rounding error of each function: of computing its coefficients, and of any short sum of its terms.
    error: Floats

    def owners(self) -> Ints:
        """The function of each term."""
        return np.repeat(np.arange(len(self.lo)), np.diff(self.ptr))

    def are_products(self) -> Flags:
        """Which terms multiply two different variables."""
        return (self.left > 0) & (self.left < self.right)

    def are_linear(self) -> Flags:
        """Which functions have neither a product nor a square."""
        return np.bincount(self.owners(), self.left > 0, len(self.lo)) == 0

    def are_linear_equations(self) -> Flags:
        """Which functions are linear, and have equal sides."""
        return self.are_linear() & (self.lo == self.hi)

    def linear_inequalities(self) -> Ints:
        """The numbers of the other linear constraints."""
        return 1 + np.flatnonzero((self.are_linear() & (self.lo < self.hi))[1:])


class Substitution(NamedTuple):
    """The variables of a problem in those of its program: x = offset + factor·y[position]."""

    position: Ints
    offset: Floats
    factor: Floats


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise the first of the ``functions`` subject to the others, over the points y of the ``box``.

    y[0] is always 1, which makes linear terms and constants products too. Every solution of the problem gives a point
    of the program with no greater objective.
    """

    functions: Quadratics
    box: Box
    integer: Flags
    #: The problem's variable for each of y[1:].
    variables: Ints
    substitution: Substitution
    #: The variable that only stood for the objective's value, with its definition.
    epigraph: tuple[int, Tape] | None

    @classmethod
    def of(cls, problem: Problem, box: Box, max_size: int) -> "QuadraticProgram | None":
        """The program of a problem within a box, or None if it is none or has more than ``max_size`` variables."""
        box = Box(box.lb[: problem.size], box.ub[: problem.size])
        is_free = box.lb < box.ub
        if is_free.sum() > 2 * max_size or any(row.indicator != ALWAYS for row in problem.rows):
            return None
        objective, rows, epigraph = _without_epigraph(problem)
        substitution, rows = _without_copies_of_binaries(problem, rows, box)
        forms = [objective, *(Form(row.terms) for row in rows)]
        max_abs = np.maximum(np.maximum(-box.lb, box.ub), np.abs(substitution.offset) + np.abs(substitution.factor))
        sizes = _sizes(problem.graph, forms, max_abs.tolist())
        if sizes is None or not sizes.max() < tol.LARGEST_CONSTANT**2:
            return None
        owner, left, right, coef = _terms(problem.graph, forms, substitution)
        variables = np.setdiff1d(np.union1d(left, right), [0]) - 1
        if len(variables) > max_size:
            return None
        number = np.zeros(problem.size + 1, np.int64)
        number[variables + 1] = np.arange(1, len(variables) + 1)
        functions = Quadratics(
            np.searchsorted(owner, np.arange(len(forms) + 1)),
            number[left],
            number[right],
            coef,
            np.array([-INF, *(row.lo for row in rows)]),
            np.array([INF, *(row.hi for row in rows)]),
            tol.QUADRATIC_ROUNDING * sizes,
        )
        # Rounded data must not make a program infeasible. Linear equations allow for that where they are used.
        widening = np.where(functions.are_linear_equations(), 0.0, tol.ROW_WIDENING)
        functions = functions._replace(lo=functions.lo - widening, hi=functions.hi + widening)
        position = number[substitution.position]
        is_constant = position == 0
        substitution = Substitution(
            position,
            np.where(is_constant, box.nearest_to_zero(), substitution.offset),
            np.where(is_constant, 0.0, substitution.factor),
        )
        return cls(
            functions,
            Box(np.append(1.0, box.lb[variables]), np.append(1.0, box.ub[variables])),
            np.append(False, problem.integer_mask()[variables]),
            variables,
            substitution,
            epigraph,
        )

    @property
    def size(self) -> int:
        """The length of y."""
        return len(self.integer)

    @cached_property
    def products(self) -> int:
        """The number of pairs of different variables that are multiplied somewhere."""
        left, right = self.functions.left, self.functions.right
        return len(np.unique((left * self.size + right)[self.functions.are_products()]))

    def point(self, y: Floats) -> Floats:
        """The point of the problem for one of the program."""
        position, offset, factor = self.substitution
        x = offset + factor * y[position]
        if self.epigraph is not None:
            j, definition = self.epigraph
            x[j] = values(definition, x)[0]
        return x

    def linear_part(self) -> Problem:
        """The box and the linear constraints, as a problem in the variables y."""
        problem = Problem()
        for lb, ub, integer in zip(self.box.lb.tolist(), self.box.ub.tolist(), self.integer.tolist()):
            problem.add_variable(lb, ub, integer)
        ptr, _, right, coef, lo, hi, error = (array.tolist() for array in self.functions)
        for k in np.flatnonzero(self.functions.are_linear()).tolist():
            terms = dict(zip(right[ptr[k] : ptr[k + 1]], coef[ptr[k] : ptr[k + 1]]))
            if k > 0:
                problem.rows.append(Row(terms, lo[k] - error[k], hi[k] + error[k]))
        return problem

    def with_slacks(self, rows: Ints) -> "QuadraticProgram":
        """The same program with some linear inequalities as equations, each with a new variable for its value."""
        functions = self.functions
        owners = functions.owners()
        ends = functions.coef * self.box.lb[functions.right], functions.coef * self.box.ub[functions.right]
        error = functions.error[rows]
        least = np.bincount(owners, np.minimum(*ends), len(functions.lo))[rows]
        greatest = np.bincount(owners, np.maximum(*ends), len(functions.lo))[rows]
        lb = np.maximum(functions.lo[rows], least) - 2 * error
        ub = np.minimum(functions.hi[rows], greatest) + 2 * error
        is_whole = (functions.coef % 1 == 0) & (self.integer[functions.right] | (functions.right == 0))
        integer = np.bincount(owners, ~is_whole, len(functions.lo))[rows] == 0
        lb[integer] = np.ceil(lb[integer] - tol.DECLARED_INTEGRALITY)
        ub[integer] = np.floor(ub[integer] + tol.DECLARED_INTEGRALITY)
        has_slack = np.isin(np.arange(len(functions.lo)), rows)
        places = functions.ptr[rows + 1]
        equations = Quadratics(
            functions.ptr + np.append(0, np.cumsum(has_slack)),
            np.insert(functions.left, places, 0),
            np.insert(functions.right, places, self.size + np.arange(len(rows))),
            np.insert(functions.coef, places, -1.0),
            np.where(has_slack, 0.0, functions.lo),
            np.where(has_slack, 0.0, functions.hi),
            np.where(has_slack, 2 * functions.error, functions.error),
        )
        box = Box(np.append(self.box.lb, lb), np.append(self.box.ub, ub))
        return replace(self, functions=equations, box=box, integer=np.append(self.integer, integer))


def _without_epigraph(problem: Problem) -> tuple[Form, list[Row], tuple[int, Tape] | None]:
    """The objective and the rows, with a variable replaced that only one nonlinear row keeps from lowering the cost.

    The variable's own bounds and the row's other side are left out, which can only lower the objective.
    """
    objective = problem.objective
    uses = Counter(chain.from_iterable(row.terms for row in problem.rows))
    candidates = {j for j in objective.terms if j >= 0 and uses[j] == 1 and not problem.integer[j]}
    if candidates:
        candidates.difference_update(problem.graph.variables(ref for ref in chain(uses, objective.terms) if ref < 0))
    for row in problem.rows:
        for j in () if row.is_linear() else sorted(candidates.intersection(row.terms)):
            side = row.lo if row.terms[j] * objective.terms[j] > 0 else row.hi
            if abs(side) < INF and row.terms[j]:
                definition = Form(row.terms, -side).scaled(-1.0 / row.terms[j])
                del definition.terms[j]
                others = [other for other in problem.rows if other is not row]
                return objective.replaced({j: definition}), others, (j, Tape.of(problem.graph, [definition]))
    return objective, problem.rows, None


def _without_copies_of_binaries(problem: Problem, rows: list[Row], box: Box) -> tuple[Substitution, list[Row]]:
    """Replace each fixed variable, and each continuous one that an equation ties to a binary. Return the other rows.

    The positions are the problem's own numbers plus one.
    """
    is_free = box.lb < box.ub
    position = np.where(is_free, np.arange(1, problem.size + 1), 0)
    offset = np.where(is_free, 0.0, box.lb)
    factor = is_free.astype(float)
    others = []
    for row in rows:
        if len(row.terms) == 2 and row.lo == row.hi and row.is_linear() and all(row.terms.values()):
            j, binary = sorted(row.terms, key=problem.is_binary)
            if position[j] == j + 1 and not problem.integer[j] and problem.is_binary(binary) and is_free[binary]:
                position[j] = binary + 1
                offset[j] = row.hi / row.terms[j]
                factor[j] = -row.terms[binary] / row.terms[j]
                continue
        others.append(row)
    return Substitution(position, offset, factor), others


def _sizes(graph: Graph, forms: list[Form], max_abs: list[float]) -> Floats | None:
    """For each form, a bound on the sum of the absolute values of its terms when it is multiplied out.

    Returns None if one has a degree above two, or if there would be too many terms.
    """
    known: dict[int, tuple[float, int]] = {j: (size, 1) for j, size in enumerate(max_abs)}

    def size_and_length(ref: int) -> tuple[float, int]:
        if ref not in known:
            form = graph.form(ref)
            size = abs(form.const) + sum(abs(coef) * max_abs[j] for j, coef in form.terms.items())
            known[ref] = size, len(form.terms)
        return known[ref]

    sizes = []
    room = _MAX_PRODUCTS
    for form in forms:
        total = abs(form.const)
        for ref, coef in form.terms.items():
            if ref >= 0:
                total += abs(coef) * max_abs[ref]
                continue
            if (factors := affine_factors(graph, ref)) is None or room < 0:
                return None
            (left, left_length), (right, right_length) = map(size_and_length, factors)
            total += abs(coef) * left * right
            room -= left_length * right_length
        sizes.append(total)
    return np.array(sizes) if room >= 0 else None


def _terms(graph: Graph, forms: list[Form], substitution: Substitution) -> tuple[Ints, Ints, Ints, Floats]:
    """The terms of quadratic forms after a substitution, in order: the form, factors and coefficient of each."""
    counts = []
    pairs: list[tuple[int, int]] = []
    coefs: list[float] = []
    for form in forms:
        products, rest = expand(graph, form)
        products |= {(-1, j): coef for j, coef in rest.terms.items()} | {(-1, -1): rest.const}
        counts.append(len(products))
        pairs += products
        coefs += products.values()
    i, j = ints(chain.from_iterable(pairs)).reshape(-1, 2).T
    # The index -1 reads the appended entries, which stand for the constant 1.
    position, offset, factor = (np.append(array, last) for array, last in zip(substitution, (0, 1.0, 0.0)))
    size = len(position)
    low = np.minimum(position[i], position[j])
    high = np.maximum(position[i], position[j])
    places = np.array([low * size + high, position[i], position[j], 0 * i])
    weights = np.array([factor[i] * factor[j], factor[i] * offset[j], offset[i] * factor[j], offset[i] * offset[j]])
    weights *= coefs
    places += np.repeat(np.arange(len(forms)), counts) * size**2
    keys, merged = np.unique(places[weights != 0], return_inverse=True)
    sums = np.bincount(merged, weights[weights != 0], len(keys)).astype(float)
    return keys // size**2, keys // size % size, keys % size, sums
