"""The modeller's choices as flat arrays: the alternatives of each, and the set that each confines x to."""

from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints, inner
from pyomo_minlpext.problem.problem import Bounds, Box
from pyomo_minlpext.problem.tape import floats, ints, pointers

#: The alternative in which every binary of the choice is zero.
NONE = -1


class Ellipsoid(NamedTuple):
    """The set whose support in direction a is a·centre + sqrt(aᵀ·spread·a)."""

    variables: list[int]
    centre: Floats
    spread: Floats


@dataclass
class Alternative:
    binary: int
    bounds: Bounds = field(default_factory=dict)
    ellipsoids: list[Ellipsoid] = field(default_factory=list)


class Disjunctions(NamedTuple):
    """Exactly one alternative of each choice holds. NONE, where a choice has it, comes last.

    The scope of a choice is the variables that its alternatives confine; the first ``round`` of them lie
    in ellipsoids. The box of alternative ``a`` starts at ``box_ptr[a]`` and is aligned with the scope.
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
    spread_ptr: Ints
    spread: Floats

    @classmethod
    def of(cls, disjunctions: list[list[Alternative]], box: Box) -> "Disjunctions":
        scopes, rounds, axes = [], [], []
        boxes: list[list[tuple[float, float]]] = []
        for choice in disjunctions:
            curved = sorted({j for a in choice for e in a.ellipsoids for j in e.variables})
            scope = curved + sorted({j for a in choice for j in a.bounds}.difference(curved))
            place = {j: k for k, j in enumerate(scope)}
            wide = list(zip(box.lb[scope].tolist(), box.ub[scope].tolist()))
            scopes.append(scope)
            rounds.append(len(curved))
            boxes += [[a.bounds.get(j, default) for j, default in zip(scope, wide)] for a in choice]
            axes += [[place[j] for j in e.variables] for a in choice for e in a.ellipsoids]
        alternatives = list(chain.from_iterable(disjunctions))
        ellipsoids = [e for a in alternatives for e in a.ellipsoids]
        return cls(
            pointers(map(len, disjunctions)),
            ints(a.binary for a in alternatives),
            pointers(map(len, scopes)),
            ints(chain.from_iterable(scopes)),
            ints(rounds),
            pointers(map(len, boxes)),
            floats(lo for bounds in boxes for lo, _ in bounds),
            floats(hi for bounds in boxes for _, hi in bounds),
            pointers(len(a.ellipsoids) for a in alternatives),
            pointers(map(len, axes)),
            ints(chain.from_iterable(axes)),
            np.concatenate([np.empty(0)] + [e.centre for e in ellipsoids]),
            pointers(e.spread.size for e in ellipsoids),
            np.concatenate([np.empty(0)] + [e.spread.ravel() for e in ellipsoids]),
        )

    def binaries(self, c: int) -> Ints:
        return self.binary[self.alt_ptr[c] : self.alt_ptr[c + 1]]


@inner
def is_possible(disjunctions: Disjunctions, c: int, a: int, lb: Floats, ub: Floats) -> bool:
    """Whether the bounds of the binaries still allow alternative ``a``."""
    if disjunctions.binary[a] != NONE:
        return ub[disjunctions.binary[a]] > 0.5
    taken = 0.0
    for other in range(disjunctions.alt_ptr[c], a):
        taken += lb[disjunctions.binary[other]]
    return taken < 0.5


@inner
def weight_of(disjunctions: Disjunctions, c: int, a: int, x: Floats) -> float:
    """The weight that the point gives to alternative ``a``."""
    if disjunctions.binary[a] != NONE:
        return x[disjunctions.binary[a]]
    rest = 1.0
    for other in range(disjunctions.alt_ptr[c], a):
        rest -= x[disjunctions.binary[other]]
    return rest
