"""The presolver that adds second-order cones on the atoms of products along a sparse graph, as in power flow.

For complex numbers V and W, the 2-by-2 minor of their products says that |V·conj(W)|² = |V|²·|W|². In the atoms'
results that is re² + im² = u·v with linear re, im, u and v, and its convex half is a rotated cone (Jabr, "Radial
distribution load flow using conic programming").

- In rectangular form, V = a + ib, where a² + b² is a sum of squares that a row has. A square without a partner is real.
- In polar form, re and im are m·cos(θ) and m·sin(θ), so re² + im² = m². If m is a product of two variables that have
  squares, their real minor bounds it.
"""

import math
from collections import defaultdict
from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import COS, INF, MUL, POW, SIN
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.presolve.presolver import Presolved

#: The source of the rows.
_SOURCE = "a minor of products"


class _Part(NamedTuple):
    """A real or an imaginary part: ``slope·x[variable] + offset``, whose square is ``weight·x[square]``."""

    variable: int
    slope: float
    offset: float
    square: int
    weight: float = 1.0

    def scaled(self, weight: float) -> "_Part":
        """The part whose square is so many times as large."""
        root = math.sqrt(weight)
        return self._replace(slope=root * self.slope, offset=root * self.offset, weight=weight * self.weight)


#: A number with one part or two.
_Number = tuple[_Part, ...]


def add_minor_cones(presolved: Presolved) -> int:
    """Add the cones to the convexified problem, and return their number."""
    problem = presolved.problem
    if sum(atom.op == MUL for atom in problem.atoms) < 2:
        return 0
    count = len(problem.rows)
    minors = _Minors(problem)
    minors.add_polar_cones()
    minors.add_rectangular_cones()
    return len(problem.rows) - count


def has_minor_cones(problem: Problem) -> bool:
    """Whether a problem, which may be lifted, has such cones."""
    return any(isinstance(row.source, str) and row.source == _SOURCE for row in problem.rows)


class _Minors:
    """The squares and products among the atoms that always hold."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._ranges = Ranges(problem)
        self._atoms = [atom for atom in problem.atoms if atom.indicator == ALWAYS and not atom.implied]
        #: The result of each product, by either factor and then the other.
        self._products: dict[int, dict[int, int]] = defaultdict(dict)
        #: The squares of single variables, which scaling may have shifted, by their results.
        self._squares: dict[int, _Part] = {}
        for atom in self._atoms:
            if atom.op == MUL:
                self._products[atom.left][atom.right] = self._products[atom.right][atom.left] = atom.result
            elif (atom.op, atom.param) == (POW, 2.0) and len((base := self._written_out(atom.left)).terms) == 1:
                ((j, slope),) = base.terms.items()
                self._squares[atom.result] = _Part(j, slope, base.const, atom.result)
        #: For each variable one of them, if possible a shifted one, since that is the square which the user wrote.
        ordered = sorted(self._squares.values(), key=lambda part: abs(part.offset))
        self._square_of = {part.variable: part for part in ordered}

    def _written_out(self, j: int) -> Form:
        """A variable, or the linear form that defines it."""
        ref = self._problem.definition_refs.get(j, j)
        return self._problem.graph.form(ref if self._problem.graph.is_affine(ref) else j)

    def add_polar_cones(self) -> None:
        """Add the cones of the amplitudes that multiply both the cosine and the sine of an angle."""
        sines = {atom.left: atom.result for atom in self._atoms if atom.op == SIN}
        waves = [(atom.result, sines[atom.left]) for atom in self._atoms if atom.op == COS and atom.left in sines]
        amplitudes: set[int] = set()
        for cosine, sine in waves:
            for m in sorted(self._products[cosine].keys() & self._products[sine].keys()):
                if self._problem.lb[m] >= 0:
                    self._add_cone([Form({self._products[wave][m]: 1.0}) for wave in (cosine, sine)], Form({m: 1.0}))
                    amplitudes.update(self._written_out(m).terms)
        for atom in self._atoms if amplitudes else ():
            if atom.op == MUL and atom.result in amplitudes and self._square_of.keys() >= {atom.left, atom.right}:
                self._add_minor((self._square_of[atom.left],), (self._square_of[atom.right],))

    def add_rectangular_cones(self) -> None:
        """Add the cone of each two numbers, not both real, whose parts have all their products."""
        numbers = self._complex_numbers()
        if not numbers:
            return
        pairs = dict.fromkeys(numbers.values())
        numbers = {j: (part,) for j, part in self._square_of.items()} | numbers
        rows_of = defaultdict(list)
        for row in self._problem.rows:
            for j in row.terms:
                rows_of[j].append(row)
        for first in pairs:
            a, b = first
            partners = sorted(self._products[a.variable].keys() & self._products[b.variable].keys() & numbers.keys())
            for second in dict.fromkeys(map(numbers.__getitem__, partners)):
                if len(second) == 1:
                    self._add_minor(first, second)
                elif first < second and all(part.variable in partners for part in second):
                    # The rows show whether a·c goes with +b·d, as in V·conj(W), or with -b·d.
                    c, d = second
                    ac, bd = self._products[a.variable][c.variable], self._products[b.variable][d.variable]
                    if terms := next((row.terms for row in rows_of[ac] if bd in row.terms), None):
                        sign = terms[ac] * terms[bd] * a.slope * b.slope * c.slope * d.slope
                        mirrored = d._replace(slope=-d.slope, offset=-d.offset)
                        self._add_minor(first, (c, d if sign > 0 else mirrored))

    def _complex_numbers(self) -> dict[int, _Number]:
        """The pairs of squares that are the only ones in some row and have one sign there, by their variables."""
        numbers: dict[int, _Number] = {}
        rows = (row for row in self._problem.rows if len(self._squares.keys() & row.terms.keys()) == 2)
        for row in sorted(rows, key=lambda row: len(row.terms)) if self._squares else ():
            a, b = sorted(self._squares[j] for j in row.terms if j in self._squares)
            ratio = row.terms[b.square] / row.terms[a.square]
            if ratio > 0 and a.variable != b.variable and a.variable not in numbers and b.variable not in numbers:
                numbers[a.variable] = numbers[b.variable] = a, b.scaled(ratio)
        return numbers

    def _add_minor(self, first: _Number, second: _Number) -> None:
        """Add |first·conj(second)|² <= u·v as ‖(2·re, 2·im, u - v)‖ <= u + v, with u and v scaled to at most one."""
        sizes = [sum(part.weight * self._problem.ub[part.square] for part in number) for number in (first, second)]
        if not all(0 < size < INF for size in sizes):
            return
        first, second = (tuple(part.scaled(1 / size) for part in n) for n, size in zip((first, second), sizes))
        real = Form()
        imaginary = Form()
        for i, left in enumerate(first):
            for k, right in enumerate(second):
                (real if i == k else imaginary).add(self._product(left, right), -2.0 if i < k else 2.0)
        u, v = (Form({part.square: part.weight for part in number}) for number in (first, second))
        self._add_cone([real, imaginary, u.minus(v)], u.scaled(1.0).add(v))

    def _product(self, left: _Part, right: _Part) -> Form:
        result = self._products[left.variable][right.variable]
        form = Form({result: left.slope * right.slope}, left.offset * right.offset)
        form.add_term(left.variable, left.slope * right.offset)
        form.add_term(right.variable, right.slope * left.offset)
        return form

    def _add_cone(self, entries: list[Form], radius: Form) -> None:
        """Add ‖entries‖ <= radius, relaxed by the rounding errors of their coefficients."""
        graph = self._problem.graph
        squares = Form()
        size = 0.0
        for form in [*entries, radius]:
            size += abs(form.const) + sum(abs(coef) * self._ranges.max_abs(j) for j, coef in form.terms.items())
        for form in entries:
            squares.add(graph.power(form, 2.0))
        if size < INF:
            cone = graph.power(squares, 0.5).minus(radius)
            self._problem.rows.append(Row.of(cone, -INF, tol.SUM_ROUNDING * size, ALWAYS, _SOURCE))
