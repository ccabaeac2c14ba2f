"""Quadratic forms as weighted squares of affine forms, one connected block at a time."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.problem.graph import Form, Graph
from pyomo_minlpext.problem.operators import MUL, POW
from pyomo_minlpext.problem.pacing import paced

#: An eigenvalue below this share of the largest, on a matrix with a unit diagonal, is rounding error.
_ZERO_EIGENVALUE = 1e-14
_SPARSE_FROM = 200
_DENSE_UP_TO = 1500

Pairs = dict[tuple[int, int], float]


class Square(NamedTuple):
    weight: float
    base: Form


class Block:
    """A connected part of a quadratic form."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs

    @cached_property
    def squares(self) -> list[Square] | None:
        """None if it is too large to decompose."""
        return _squares(self.pairs)

    def is_convex(self) -> bool:
        if not all(self.pairs.get((j, j), 0.0) > 0 for key in self.pairs for j in key):
            return False
        return self.squares is not None and all(square.weight > 0 for square in self.squares)


def affine_factors(graph: Graph, ref: int) -> tuple[int, int] | None:
    """The two factors of a quadratic term, or None for any other ref."""
    if ref >= 0:
        return None
    op, args, _, param = graph[ref]
    if (op == MUL or (op == POW and param == 2.0)) and all(map(graph.is_affine, args)):
        return args[0], args[-1]
    return None


def expand(graph: Graph, form: Form) -> tuple[Pairs, Form]:
    """Multiply the quadratic terms out: the products of variables, and all the rest."""
    pairs: Pairs = {}
    rest = Form(const=form.const)
    for ref, coef in paced(form.terms.items()):
        factors = affine_factors(graph, ref)
        if factors is None:
            rest.add_term(ref, coef)
            continue
        left, right = map(graph.form, factors)
        rest.add(left, coef * right.const).add(Form(right.terms), coef * left.const)
        for i, a in paced(left.terms.items()):
            for j, b in right.terms.items():
                key = (i, j) if i <= j else (j, i)
                pairs[key] = pairs.get(key, 0.0) + coef * a * b
    return {key: coef for key, coef in pairs.items() if coef}, rest


def blocks(pairs: Pairs) -> list[Block]:
    part = {j: [j] for key in pairs for j in key}
    for i, j in pairs:
        if part[i] is not part[j]:
            small, large = sorted((part[i], part[j]), key=len)
            large += small
            part.update(dict.fromkeys(small, large))
    groups: dict[int, Pairs] = {}
    for key, coef in pairs.items():
        groups.setdefault(part[key[0]][0], {})[key] = coef
    return [Block(group) for group in groups.values()]


def _squares(pairs: Pairs) -> list[Square] | None:
    if len(pairs) == 1:
        (((i, j), coef),) = pairs.items()
        if i == j:
            return [Square(coef, Form({i: 1.0}))]
    found, places = np.unique(np.array(list(pairs)).ravel(), return_inverse=True)
    variables, size = found.tolist(), len(found)
    halves, entries = 0.5 * np.array(list(pairs.values())), (places[::2], places[1::2])
    if size >= _SPARSE_FROM:
        half = sparse.csr_array((halves, entries), shape=(size, size))
        if (factored := _sparse_squares(variables, half + half.T)) or size > _DENSE_UP_TO:
            return factored
    dense = np.zeros((size, size))
    dense[entries] = halves
    dense = dense + dense.T
    # Scaling keeps the signs of the eigenvalues, and stops a large entry from hiding a small negative one.
    scale = np.sqrt(np.where(np.diag(dense) != 0, np.abs(np.diag(dense)), np.abs(dense).max(axis=0)))
    weights, vectors = np.linalg.eigh(dense / np.outer(scale, scale))
    vectors[np.abs(vectors) < 1e-15] = 0.0
    keep = np.abs(weights) > _ZERO_EIGENVALUE * len(weights) * np.abs(weights).max()
    if weights[0] > -weights[-1] * 1e-6 and (np.diag(dense) <= 0).any():
        return None  # a product without both squares is indefinite, however small it is
    return [_square(w, variables, v * scale) for w, v in zip(weights[keep], vectors.T[keep])]


def _sparse_squares(variables: list[int], matrix: sparse.csr_array) -> list[Square] | None:
    """LDLᵀ in a fill-reducing order. It exists with a positive D only for a positive definite matrix."""
    try:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots, order = lu.U.diagonal(), np.argsort(lu.perm_c)
    if (lu.perm_r != lu.perm_c).any() or (pivots <= 1e-10 * np.abs(matrix.diagonal()[order])).any():
        return None
    lower, names = lu.L.tocsc(), np.array(variables)[order]
    return [
        _square(pivot, names[lower.indices[a:b]].tolist(), lower.data[a:b])
        for pivot, a, b in zip(pivots, lower.indptr, lower.indptr[1:])
    ]


def _square(weight: float, variables: list[int], vector: Floats) -> Square:
    top = float(vector[np.argmax(np.abs(vector))])
    terms = {j: coef for j, coef in zip(variables, (vector / top).tolist()) if coef}
    return Square(float(weight) * top * top, Form(terms))


def complete_squares(graph: Graph, form: Form) -> tuple[list[Square], float] | None:
    """The form as weighted squares plus a constant, or None if anything else is left over."""
    if all(graph.op(ref) == POW and affine_factors(graph, ref) for ref in form.terms):
        return [Square(coef, graph.form(graph[ref].args[0])) for ref, coef in form.terms.items()], form.const
    pairs, rest = expand(graph, form)
    if not rest.terms.keys() <= {j for key in pairs for j in key}:
        return None
    squares, const, size = [], rest.const, abs(rest.const)
    for block in paced(blocks(pairs), 8):
        if block.squares is None:
            return None
        variables = sorted({j for key in block.pairs for j in key})
        linear = np.array([rest.terms.pop(j, 0.0) for j in variables])
        shifts = np.zeros(len(block.squares))
        if linear.any():
            slopes = np.array([[2 * w * base.terms.get(j, 0.0) for w, base in block.squares] for j in variables])
            shifts = np.linalg.lstsq(slopes, linear, rcond=None)[0]
            if (np.abs(slopes @ shifts - linear) > 1e-12 * (np.abs(slopes) @ np.abs(shifts))).any():
                return None
        for (weight, base), shift in zip(block.squares, shifts.tolist()):
            squares.append(Square(weight, Form(base.terms, shift)))
            const -= weight * shift * shift
            size += abs(weight) * shift * shift
    return squares, const if abs(const) > 1e-14 * size else 0.0


def sum_of_squares(graph: Graph, squares: list[Square], const: float = 0.0) -> Form:
    total = Form(const=const)
    for weight, base in squares:
        total.add(graph.power(base, 2.0), weight)
    return total


def sum_of_pairs(graph: Graph, pairs: Pairs) -> Form:
    total = Form()
    for (i, j), coef in pairs.items():
        total.add(graph.product(Form({i: 1.0}), Form({j: 1.0})), coef)
    return total
