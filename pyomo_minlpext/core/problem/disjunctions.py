"""A disjunction; and for the kernels, flat arrays of the box and the ellipsoids that each alternative confines x to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from statistics import mode
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, inner
from pyomo_minlpext.core.compiled.annotations import item_type
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Problem, Row, literal, literal_value

#: Takes the place of the binary for the alternative in which every binary of the disjunction is zero.
NONE = -1


@dataclass(frozen=True, slots=True)
class Disjunction:
    """Binaries of which at most one is 1, and none unless the literal ``parent`` holds.

    If it is ``exhaustive``, one of them is 1 wherever the parent holds. ``source`` is the user's component. The rows
    that its alternatives switch stay among the problem's, where ``OwnRows`` looks them up. With several binaries it is
    called a *selection*.
    """

    binaries: tuple[int, ...]
    exhaustive: bool = False
    source: object = None
    parent: int = ALWAYS

    @property
    def exact(self) -> bool:
        """Whether exactly one binary is 1 in every solution."""
        return self.exhaustive and self.parent == ALWAYS

    def alternatives(self) -> tuple[int, ...]:
        """The binaries, followed by NONE if they may all be zero. Exactly one alternative holds."""
        return self.binaries if self.exact else (*self.binaries, NONE)

    def weight(self, alternative: int) -> Form:
        """The form that is 1 where the alternative holds, and 0 elsewhere."""
        if alternative != NONE:
            return Form({alternative: 1.0})
        return Form(dict.fromkeys(self.binaries, -1.0), 1.0)

    def mixture(self, values: Mapping[int, float]) -> Form:
        """The form that has the value of the alternative which holds. The commonest is its constant, unless huge."""
        own = [values[k] for k in self.alternatives()]
        base = mode(own) if self.exact else values[NONE]
        if self.exact and swallows(base, own):
            base = 0.0
        return Form({y: values[y] - base for y in self.binaries if values[y] != base}, base)

    def row(self) -> Row:
        """The row that says what the disjunction claims."""
        excess = Form(dict.fromkeys(self.binaries, 1.0)).minus(literal_value(self.parent))
        return Row.of(excess, 0.0 if self.exhaustive else -INF, 0.0, ALWAYS, self.source)

    def variables(self) -> tuple[int, ...]:
        """The binaries, and that of the parent."""
        return self.binaries if self.parent == ALWAYS else (*self.binaries, self.parent >> 1)

    def renamed(self, images: Mapping[int, int]) -> "Disjunction | None":
        """The disjunction with some binaries replaced by equal ones. None if two become one, or an image is NONE."""
        variables = [images.get(j, j) for j in self.variables()]
        if NONE in variables or len(set(variables)) < len(variables):
            return None
        parent = ALWAYS if self.parent == ALWAYS else literal(variables.pop(), self.parent & 1)
        return replace(self, binaries=tuple(sorted(variables)), parent=parent)

    def undecided_part(self, problem: Problem) -> "Disjunction | None":
        """The disjunction without the binaries that the bounds fix, or None if those decide it."""
        free = tuple(filter(problem.is_binary, self.binaries))
        if not free or any(problem.ub[y] != 0 for y in set(self.binaries).difference(free)):
            return None
        parent = self.parent
        if parent != ALWAYS and not problem.is_binary(parent >> 1):
            if not problem.lb[parent >> 1] == problem.ub[parent >> 1] == parent & 1:
                return None
            parent = ALWAYS
        left = self if (free, parent) == (self.binaries, self.parent) else replace(self, binaries=free, parent=parent)
        return None if left.exact and len(free) == 1 else left


def swallows(value: float, others: Iterable[float]) -> bool:
    """Whether a value is so large that adding it would round away digits of another."""
    return abs(value) > tol.HUGE_M_RATIO * min(filter(None, map(abs, others)), default=INF)


def selections_among(disjunctions: Iterable[Disjunction]) -> list[Disjunction]:
    """The disjunctions that have several binaries."""
    return [each for each in disjunctions if len(each.binaries) > 1]


class Ellipsoid(NamedTuple):
    """An ellipsoid in some ``variables``, over which the maximum of a·x is a·centre + sqrt(aᵀ·spread·a).

    ``shape_matrix`` is its shape matrix: the set is (x - centre)ᵀ·spread⁻¹·(x - centre) <= 1.
    """

    variables: list[int]
    centre: Floats
    shape_matrix: Floats


class Disjunctions(NamedTuple):
    """A flat view of a problem's disjunctions, in their order.

    The *scope* of a disjunction is the variables that its alternatives confine. For disjunction ``c``, alternative
    ``a`` and ellipsoid ``e``, the arrays hold:

    - ``alt_ptr[c]:alt_ptr[c + 1]``: the disjunction's alternatives. NONE, if it has that one, comes last.
    - ``binary[a]``: the variable that is one where the alternative holds, or NONE.
    - ``scope[scope_ptr[c]:scope_ptr[c + 1]]``: the scope, whose first ``ellipsoid_dims[c]`` variables occur in
      ellipsoids.
    - ``lo`` and ``hi``, from ``box_ptr[a]`` on: the alternative's box, aligned with the scope.
    - ``ellipsoid_ptr[a]:ellipsoid_ptr[a + 1]``: the alternative's ellipsoids.
    - ``axis[axis_ptr[e]:axis_ptr[e + 1]]``: the positions of the ellipsoid's variables in the scope. ``centre`` is
      aligned with ``axis``.
    - ``shape_matrix``, from ``shape_ptr[e]`` on: the ellipsoid's shape matrix, by rows.
    """

    alt_ptr: Ints
    binary: Ints
    scope_ptr: Ints
    scope: Ints
    ellipsoid_dims: Ints
    box_ptr: Ints
    lo: Floats
    hi: Floats
    ellipsoid_ptr: Ints
    axis_ptr: Ints
    axis: Ints
    centre: Floats
    shape_ptr: Ints
    shape_matrix: Floats

    def binaries(self, c: int) -> Ints:
        """The binary of each alternative of disjunction ``c``. The last may be NONE."""
        return self.binary[self.alt_ptr[c] : self.alt_ptr[c + 1]]

    def owners(self) -> Ints:
        """The disjunction of each alternative."""
        return np.arange(len(self.alt_ptr) - 1).repeat(np.diff(self.alt_ptr))

    def memberships(self) -> tuple[Ints, Ints, Flags]:
        """The disjunction and the variable of each entry of a scope and of each binary, and whether it is a binary."""
        numbers = np.arange(len(self.ellipsoid_dims))
        is_binary = self.binary != NONE
        owners = numbers.repeat(np.diff(self.scope_ptr)), self.owners()[is_binary]
        variables = np.concatenate([self.scope, self.binary[is_binary]])
        return np.concatenate(owners), variables, np.arange(len(variables)) >= len(self.scope)


NO_DISJUNCTIONS = Disjunctions._make(
    np.zeros(int(name.endswith("_ptr")), item_type(hint)) for name, hint in Disjunctions.__annotations__.items()
)


@inner
def is_possible(disjunctions: Disjunctions, c: int, a: int, lb: Floats, ub: Floats) -> bool:
    """Whether the bounds ``lb`` and ``ub`` of the binaries still allow alternative ``a`` of disjunction ``c``."""
    if disjunctions.binary[a] != NONE:
        return ub[disjunctions.binary[a]] > 0.5
    fixed_to_one = 0.0
    for other in range(disjunctions.alt_ptr[c], a):
        fixed_to_one += lb[disjunctions.binary[other]]
    return fixed_to_one < 0.5


@inner
def weight_of(disjunctions: Disjunctions, c: int, a: int, x: Floats) -> float:
    """The value at ``x`` of alternative ``a``'s binary. For NONE it is one minus the others of disjunction ``c``."""
    if disjunctions.binary[a] != NONE:
        return x[disjunctions.binary[a]]
    rest = 1.0
    for other in range(disjunctions.alt_ptr[c], a):
        rest -= x[disjunctions.binary[other]]
    return rest
