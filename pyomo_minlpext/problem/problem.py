"""A minimisation problem: variables, rows and an objective over one expression graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Flags, Floats
from pyomo_minlpext.problem.graph import Form, Graph
from pyomo_minlpext.problem.operators import INF, MUL, POW

#: The switch of a row that is always enforced.
ALWAYS = -1
#: An atom's result must be at least its value, at most, or both.
ABOVE, BELOW, BOTH = 1, 2, 3

Bounds = dict[int, tuple[float, float]]


def literal(binary: int, value: int) -> int:
    """The statement ``binary == value`` as a number: ``>> 1`` is the variable, ``^ 1`` the negation."""
    return 2 * binary + value


def literal_value(indicator: int) -> Form:
    """The form that is 1 where the literal holds and 0 where it does not."""
    if indicator == ALWAYS:
        return Form(const=1.0)
    return Form({indicator >> 1: 1.0}) if indicator & 1 else Form({indicator >> 1: -1.0}, 1.0)


class Box(NamedTuple):
    lb: Floats
    ub: Floats

    def copy(self) -> Box:
        return Box(self.lb.copy(), self.ub.copy())

    def nearest_to_zero(self) -> Floats:
        """The point of the box that is nearest to the origin."""
        return np.clip(0.0, self.lb, self.ub)

    def clipped(self, radius: float) -> Box:
        """The part of the box within ``radius`` of its point nearest to zero, in each coordinate."""
        near = self.nearest_to_zero()
        return Box(np.maximum(self.lb, near - radius), np.minimum(self.ub, near + radius))


@dataclass(slots=True)
class Row:
    """``lo <= terms <= hi`` wherever the literal ``switch`` holds.

    ``source`` is the user's component, and is only ever turned into a string.
    ``convex_on`` narrows the box on which a row was proved convex.
    ``stated_side`` is the size of the side as the user wrote it, before the constants of the body joined it.
    """

    terms: dict[int, float]
    lo: float = -INF
    hi: float = INF
    indicator: int = ALWAYS
    source: object = None
    convex_on: Bounds | None = None
    stated_side: float | None = None

    @classmethod
    def of(cls, form: Form, lo: float, hi: float, indicator: int = ALWAYS, source: object = None) -> Row:
        return cls(form.terms, lo - form.const, hi - form.const, indicator, source)

    def is_linear(self) -> bool:
        return not self.terms or min(self.terms) >= 0

    def scaled(self, factor: float) -> Row:
        """The same row, multiplied by a positive number."""
        return replace(self, terms=Form(self.terms).scaled(factor).terms, lo=self.lo * factor, hi=self.hi * factor)

    def is_bound(self) -> bool:
        """Whether the row always holds and only limits one variable."""
        return len(self.terms) == 1 and self.indicator == ALWAYS and self.is_linear() and all(self.terms.values())

    def nonlinear(self) -> list[int]:
        return [ref for ref in self.terms if ref < 0]

    def as_inequalities(self) -> list[Form]:
        """One form per finite side; the row says that each is at most zero."""
        upper = [Form(dict(self.terms), -self.hi)] if self.hi < INF else []
        return upper + ([Form(self.terms, -self.lo).scaled(-1.0)] if self.lo > -INF else [])


@dataclass(slots=True)
class Atom:
    """``result = left·right`` or ``result = op(left)``, among variables, wherever ``switch`` holds.

    ``directions`` says on which sides of its value the result has to be kept. An ``implied`` atom follows from
    others, and serves only for cuts.
    """

    result: int
    op: int
    left: int
    right: int
    param: float
    indicator: int
    directions: int
    implied: bool = False

    def value(self, graph: Graph) -> Form:
        left = Form({self.left: 1.0})
        if self.op == MUL:
            return graph.product(left, Form({self.right: 1.0}))
        return graph.power(left, self.param) if self.op == POW else graph.apply(self.op, left)

    def row(self, graph: Graph) -> Row:
        return Row.of(self.value(graph).minus(Form({self.result: 1.0})), 0.0, 0.0, self.indicator, "an atom")


@dataclass
class Problem:
    """Reformulations only append variables, so a prefix of any later point is a point of this problem."""

    graph: Graph = field(default_factory=Graph)
    lb: list[float] = field(default_factory=list)
    ub: list[float] = field(default_factory=list)
    integer: list[bool] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    #: The equations that hold what is nonconvex, once presolve has made the rows convex.
    atoms: list[Atom] = field(default_factory=list)
    objective: Form = field(default_factory=Form)
    objective_source: object = None
    #: The way forward: the value of each added variable, from those before it.
    definitions: dict[int, Form] = field(default_factory=dict)
    #: The way back: variables whose value is recomputed, last first, before a point is judged.
    dependents: list[tuple[int, Form]] = field(default_factory=list)
    name: Callable[[int], str] = "x[{}]".format

    @property
    def size(self) -> int:
        return len(self.lb)

    def add_variable(self, lb: float, ub: float, integer: bool = False, definition: Form | None = None) -> int:
        self.lb.append(lb)
        self.ub.append(ub)
        self.integer.append(integer)
        if definition is not None:
            self.definitions[self.size - 1] = definition
        return self.size - 1

    def is_binary(self, j: int) -> bool:
        return self.integer[j] and self.lb[j] == 0.0 and self.ub[j] == 1.0

    def box(self) -> Box:
        return Box(np.array(self.lb, dtype=float), np.array(self.ub, dtype=float))

    def set_box(self, box: Box) -> None:
        self.lb[: len(box.lb)], self.ub[: len(box.ub)] = box.lb.tolist(), box.ub.tolist()

    def integer_mask(self) -> Flags:
        return np.array(self.integer, dtype=bool)

    def continuous(self) -> Problem:
        """The continuous relaxation. A switched row has none, and is left out."""
        relaxed = self.with_rows([row for row in self.rows if row.indicator == ALWAYS])
        relaxed.integer = [False] * self.size
        return relaxed

    def without_objective(self) -> Problem:
        """The feasible set alone, so that what is proved about it holds for any objective."""
        return replace(self.with_rows(list(self.rows)), objective=Form(), objective_source=None)

    def with_rows(self, rows: list[Row]) -> Problem:
        """A copy to reformulate. It shares the graph, which only grows."""
        return replace(
            self,
            lb=list(self.lb),
            ub=list(self.ub),
            integer=list(self.integer),
            rows=rows,
            atoms=list(self.atoms),
            definitions=dict(self.definitions),
            dependents=list(self.dependents),
        )
