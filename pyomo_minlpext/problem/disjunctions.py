"""The model's disjunctions as flat arrays: their alternatives, and the box and ellipsoids that each confines x to."""

from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints, inner
from pyomo_minlpext.problem.problem import Bounds, Box
from pyomo_minlpext.problem.tape import floats, ints, pointers

#: Takes the place of the binary for the alternative in which every binary of the disjunction is zero.
NONE = -1


class Ellipsoid(NamedTuple):
    """An ellipsoid in some ``variables``, over which the maximum of a·x is a·centre + sqrt(aᵀ·spread·a).

    ``shape_matrix`` is its shape matrix: the set is (x - centre)ᵀ·spread⁻¹·(x - centre) <= 1.
    """

    variables: list[int]
    centre: Floats
    shape_matrix: Floats


@dataclass
class Alternative:
    """One alternative of a disjunction: where its ``binary`` is one, x lies in ``bounds`` and all ``ellipsoids``."""

    binary: int
    bounds: Bounds = field(default_factory=dict)
    ellipsoids: list[Ellipsoid] = field(default_factory=list)


class Disjunctions(NamedTuple):
    """Disjunctions, of each of which exactly one alternative holds.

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

    @classmethod
    def of(cls, disjunctions: list[list[Alternative]], box: Box) -> "Disjunctions":
        """Flatten lists of alternatives. Where an alternative has no bounds for a variable, those of ``box`` apply."""
        scopes, ellipsoid_dims, axes = [], [], []
        boxes: list[list[tuple[float, float]]] = []
        for disjunction in disjunctions:
            in_ellipsoids = sorted({j for a in disjunction for e in a.ellipsoids for j in e.variables})
            scope = in_ellipsoids + sorted({j for a in disjunction for j in a.bounds}.difference(in_ellipsoids))
            position = {j: k for k, j in enumerate(scope)}
            global_bounds = list(zip(box.lb[scope].tolist(), box.ub[scope].tolist()))
            scopes.append(scope)
            ellipsoid_dims.append(len(in_ellipsoids))
            boxes += [[a.bounds.get(j, default) for j, default in zip(scope, global_bounds)] for a in disjunction]
            axes += [[position[j] for j in e.variables] for a in disjunction for e in a.ellipsoids]
        alternatives = list(chain.from_iterable(disjunctions))
        ellipsoids = [e for a in alternatives for e in a.ellipsoids]
        return cls(
            pointers(map(len, disjunctions)),
            ints(a.binary for a in alternatives),
            pointers(map(len, scopes)),
            ints(chain.from_iterable(scopes)),
            ints(ellipsoid_dims),
            pointers(map(len, boxes)),
            floats(lo for bounds in boxes for lo, _ in bounds),
            floats(hi for bounds in boxes for _, hi in bounds),
            pointers(len(a.ellipsoids) for a in alternatives),
            pointers(map(len, axes)),
            ints(chain.from_iterable(axes)),
            np.concatenate([np.empty(0)] + [e.centre for e in ellipsoids]),
            pointers(e.shape_matrix.size for e in ellipsoids),
            np.concatenate([np.empty(0)] + [e.shape_matrix.ravel() for e in ellipsoids]),
        )

    def binaries(self, c: int) -> Ints:
        """The binary of each alternative of disjunction ``c``. The last may be NONE."""
        return self.binary[self.alt_ptr[c] : self.alt_ptr[c + 1]]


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
