"""Quadratic forms as weighted squares of affine forms, one connected block at a time.

A block xᵀQx is written as Σ wᵢ(vᵢ·x)², by the eigenvectors of Q after diagonal scaling, or by a sparse LDLᵀ
factorisation if it is large. It is convex exactly if no weight wᵢ is negative. Multiplying products out and completing
squares can lose digits by cancellation, so this module also bounds those errors.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.graph import Form, Graph
from pyomo_minlpext.core.problem.ldl import factor_semidefinite
from pyomo_minlpext.core.problem.operators import MUL, POW, UNIT_ROUNDOFF

#: An eigenvalue counts as zero below this times the number of rows: on a matrix with a unit diagonal, rounding the
#: entries can move it that far.
_ZERO_EIGENVALUE = 12 * UNIT_ROUNDOFF
#: From this many variables on, a block is first tried with a sparse factorisation.
_SPARSE_FROM = 200
#: A block with products for less than this share of its pairs of variables is factorised sparsely even if singular.
_SPARSE_SHARE = 0.05
#: Eigenvalues are computed for at most this many variables.
_DENSE_UP_TO = 1500

#: A quadratic form, as the coefficient of x[i]·x[j] for each pair (i, j) with i <= j.
Pairs = dict[tuple[int, int], float]


class Square(NamedTuple):
    """The term ``weight·base²``, with an affine base."""

    weight: float
    base: Form


class Block:
    """A connected component of a quadratic form: no product joins its variables to those of another block."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs

    @cached_property
    def squares(self) -> list[Square] | None:
        """The block as a sum of weighted squares. None if it is too large, or rounding hides that it is indefinite."""
        return _squares(self.pairs)

    def is_convex(self) -> bool:
        """Whether the block is proved convex, as a sum of squares with positive weights."""
        if not all(self.pairs.get((j, j), 0.0) > 0 for key in self.pairs for j in key):
            return False
        return self.squares is not None and all(square.weight > 0 for square in self.squares)


def affine_factors(graph: Graph, ref: int) -> tuple[int, int] | None:
    """The refs of the two affine factors of a product or square, or None if the ref is not such a quadratic term."""
    if ref >= 0:
        return None
    op, args, _, param = graph[ref]
    if (op == MUL or (op == POW and param == 2.0)) and (args[0] >= 0 or all(map(graph.is_affine, args))):
        return args[0], args[-1]
    return None


def is_multiplied_out(graph: Graph, form: Form) -> bool:
    """Whether the arguments of each nonlinear term are variables, so that multiplying out changes nothing."""
    return all(graph.height(ref) == 1 for ref in form.terms if ref < 0)


def is_bilinear(graph: Graph, form: Form) -> bool:
    """Whether each nonlinear term is a product of two different variables. No sum of those is convex."""
    return all(graph.op(ref) == MUL and graph.height(ref) == 1 for ref in form.terms if ref < 0)


def expand(graph: Graph, form: Form) -> tuple[Pairs, Form]:
    """Multiply out the quadratic terms. Return the products of two variables, and a form with all the rest."""
    pairs: Pairs = {}
    rest = Form(const=form.const)
    for ref, coef in form.terms.items():
        factors = affine_factors(graph, ref)
        if factors is None:
            rest.add_term(ref, coef)
            continue
        if factors[0] >= 0:
            pairs[factors] = pairs.get(factors, 0.0) + coef
            continue
        left, right = map(graph.form, factors)
        rest.add(left, coef * right.const).add(Form(right.terms), coef * left.const)
        for i, a in left.terms.items():
            for j, b in right.terms.items():
                key = (i, j) if i <= j else (j, i)
                pairs[key] = pairs.get(key, 0.0) + coef * a * b
    return {key: coef for key, coef in pairs.items() if coef}, rest


def _factors(graph: Graph, form: Form) -> dict[int, tuple[float, Form, Form]]:
    """For each quadratic term by ref, the absolute value of its coefficient and its two factors."""
    found = ((ref, affine_factors(graph, ref)) for ref in form.terms)
    return {
        ref: (abs(form.terms[ref]), graph.form(factors[0]), graph.form(factors[1])) for ref, factors in found if factors
    }


def expansion_error(graph: Graph, form: Form) -> float:
    """A bound on the rounding error of the multiplied-out form near the zeros of its factors.

    There its large terms cancel: those of (x - a)·(y - b) are each of the size of a·b.
    """
    of_sums = (ref for ref in form.terms if ref < 0 and graph.height(ref) > 1)
    found = ((form.terms[ref], affine_factors(graph, ref)) for ref in of_sums)
    offsets = (abs(coef * graph[refs[0]].param * graph[refs[1]].param) for coef, refs in found if refs and refs[1] < 0)
    return 32 * UNIT_ROUNDOFF * sum(offsets)


def offsets_cancel(graph: Graph, form: Form) -> bool:
    """Whether the constants in the factors make multiplying out inaccurate.

    They do if ``expansion_error`` is large in the row's units, or beside the terms that have no such constants.
    """
    if not (error := expansion_error(graph, form)):
        return False
    offset = {ref for ref, (_, left, right) in _factors(graph, form).items() if left.const * right.const}
    rest = max(abs(form.const), *(abs(coef) * (ref not in offset) for ref, coef in form.terms.items()))
    return error > tol.MAX_CANCELLATION * min(rest or 1.0, 1.0)


def expands_accurately(graph: Graph, form: Form, max_abs: Callable[[int], float] = lambda j: math.inf) -> bool:
    """Whether multiplying out the quadratic terms keeps the digits that matter.

    It does not for (x - 5e6)·(y - 5e6), whose constant swallows them, nor for (x - y)² - 1e-17·y² on a huge box.
    ``max_abs`` gives a bound on the absolute value of each variable.
    """
    if is_multiplied_out(graph, form):
        return True
    if offsets_cancel(graph, form):
        return False
    factors, error = _factors(graph, form).values(), 8 * UNIT_ROUNDOFF
    if all(len(left.terms) == len(right.terms) == 1 for _, left, right in factors):
        return True

    def size(factor: Form) -> float:
        return sum(abs(coef) * max_abs(j) for j, coef in factor.terms.items())

    if error * sum(weight * size(left) * size(right) for weight, left, right in factors) <= tol.MAX_CANCELLATION:
        return True
    # On a large box the errors must be small beside the form itself, in every direction. `row_sums` bounds them.
    row_sums: dict[int, float] = defaultdict(float)
    for weight, left, right in factors:
        for one, other in ((left, right), (right, left)):
            for j, coef in one.terms.items():
                row_sums[j] += weight * abs(coef) * sum(map(abs, other.terms.values()))
    pairs = expand(graph, form)[0]
    if len(row_sums) > _DENSE_UP_TO:
        return False
    position, matrix = {j: k for k, j in enumerate(row_sums)}, np.zeros((len(row_sums),) * 2)
    for (i, j), coef in pairs.items():
        matrix[position[i], position[j]] = 0.5 * coef / math.sqrt(row_sums[i] * row_sums[j])
    return bool(np.abs(np.linalg.eigvalsh(matrix + matrix.T)).min() > error / tol.MAX_CANCELLATION)


def blocks(pairs: Pairs) -> list[Block]:
    """Split a quadratic form into its connected components."""
    component = {j: [j] for key in pairs for j in key}
    for i, j in pairs:
        if component[i] is not component[j]:
            small, large = sorted((component[i], component[j]), key=len)
            large += small
            component.update(dict.fromkeys(small, large))
    groups: dict[int, Pairs] = {}
    for key, coef in pairs.items():
        groups.setdefault(component[key[0]][0], {})[key] = coef
    return [Block(group) for group in groups.values()]


def _squares(pairs: Pairs) -> list[Square] | None:
    """Decompose one block into weighted squares, or return None as ``Block.squares`` describes."""
    if len(pairs) == 1:
        (((i, j), coef),) = pairs.items()
        if i == j:
            return [Square(coef, Form({i: 1.0}))]
    found, positions = np.unique(np.array(list(pairs)).ravel(), return_inverse=True)
    variables, size = found.tolist(), len(found)
    halves, entries = 0.5 * np.array(list(pairs.values())), (positions[::2], positions[1::2])
    if size >= _SPARSE_FROM:
        half = sparse.csr_array((halves, entries), shape=(size, size))
        may_be_singular = size > _DENSE_UP_TO or len(pairs) < _SPARSE_SHARE * size * size
        if factors := factor_semidefinite((half + half.T).tocsc(), may_be_singular):
            return [_square(pivot, found[rows].tolist(), column) for pivot, rows, column in factors]
        if size > _DENSE_UP_TO:
            return None
    dense = np.zeros((size, size))
    dense[entries] = halves
    dense = dense + dense.T
    # Scaling keeps the signs of the eigenvalues, and stops a large entry from hiding a small negative one.
    scale = np.sqrt(np.where(np.diag(dense) != 0, np.abs(np.diag(dense)), np.abs(dense).max(axis=0)))
    weights, vectors = np.linalg.eigh(dense / np.outer(scale, scale))
    vectors[np.abs(vectors) < tol.ROUNDING] = 0.0
    keep = np.abs(weights) > _ZERO_EIGENVALUE * max(len(weights), np.abs(weights).max())
    if weights[0] > -weights[-1] * tol.ILL_CONDITIONED and (np.diag(dense) <= 0).any():
        return None  # a product without both squares is indefinite, however small it is
    return [_square(w, variables, v * scale) for w, v in zip(weights[keep], vectors.T[keep])]


def _square(weight: float, variables: list[int], vector: Floats) -> Square:
    """The square ``weight·(vector·x)²``, rescaled so that the largest coefficient of its base is one."""
    largest = float(vector[np.argmax(np.abs(vector))])
    terms = {j: coef for j, coef in zip(variables, (vector / largest).tolist()) if coef}
    return Square(float(weight) * largest * largest, Form(terms))


def complete_squares(graph: Graph, form: Form, from_below: bool = False) -> tuple[list[Square], float] | None:
    """Write the form as weighted squares of affine forms plus a constant, and return both.

    The result is None if any other term is left over, or digits would be lost. A constant that cancels to within its
    rounding error becomes zero. With ``from_below`` that error is subtracted instead, so the result underestimates.
    """
    if all(graph.op(ref) == POW and affine_factors(graph, ref) for ref in form.terms):
        return [Square(coef, graph.form(graph[ref].args[0])) for ref, coef in form.terms.items()], form.const
    pairs, rest = expand(graph, form)
    if not rest.terms.keys() <= {j for key in pairs for j in key} or not expands_accurately(graph, form):
        return None
    squares, const, size = [], rest.const, abs(rest.const)
    for block in blocks(pairs):
        if block.squares is None:
            return None
        variables = sorted({j for key in block.pairs for j in key})
        linear = np.array([rest.terms.pop(j, 0.0) for j in variables])
        shifts = np.zeros(len(block.squares))
        if linear.any():
            slopes = np.array([[2 * w * base.terms.get(j, 0.0) for w, base in block.squares] for j in variables])
            shifts = np.linalg.lstsq(slopes, linear, rcond=None)[0]
            if (np.abs(slopes @ shifts - linear) > tol.SUM_ROUNDING * (np.abs(slopes) @ np.abs(shifts))).any():
                return None
        for (weight, base), shift in zip(block.squares, shifts.tolist()):
            squares.append(Square(weight, Form(base.terms, shift)))
            const -= weight * shift * shift
            size += abs(weight) * shift * shift
    error = 16 * UNIT_ROUNDOFF * size + from_below * expansion_error(graph, form)
    if error > tol.MAX_CANCELLATION * max(1.0, abs(const)):
        return None
    return squares, const - error if from_below else const if abs(const) > error else 0.0


def sum_of_squares(graph: Graph, squares: list[Square], const: float = 0.0) -> Form:
    """The form for a constant plus weighted squares."""
    total = Form(const=const)
    for weight, base in squares:
        total.add(graph.power(base, 2.0), weight)
    return total


def pairs_of(variables: list[int], matrix: Floats) -> Pairs:
    """The quadratic form of a symmetric matrix over some variables, which are in increasing order."""
    entries = np.argwhere(np.triu(matrix)).tolist()
    return {(variables[i], variables[j]): (1 + (i < j)) * matrix.item(i, j) for i, j in entries}


def sum_of_pairs(graph: Graph, pairs: Pairs) -> Form:
    """The form for a weighted sum of products of two variables."""
    refs = (graph.product_ref(i, j) for i, j in pairs)
    return Form({ref: coef for ref, coef in zip(refs, pairs.values()) if coef})
