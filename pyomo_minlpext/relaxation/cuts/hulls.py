"""Cuts from the convex hull of any disjunction, in the original variables.

If bᵢ(α) bounds α·x under alternative i, whose binary is yᵢ, then α·x <= Σ bᵢ(α)·yᵢ holds for any direction α. These
cuts together describe the hull. The deepest at the LP's point maximises α·x - Σ yᵢ·bᵢ(α), which is concave in α, so
Kelley's method finds it: a small LP proposes α from the *vertices* that each alternative has shown so far, and the
support functions either confirm it or show a further vertex. Only the bᵢ have to be safe.

Each variable is measured from the LP's point, in units of how far the vertices spread along it. That is the range that
matters, where a cost's own may be huge. In these units α has a 1-norm of one, which makes the cuts sparse.
 The LP's variables are the positive parts of α, its negative parts, and a bᵢ for each alternative with weight.
"""

from collections.abc import Container, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Flags, Floats, Ints, inner, kernel, new_records, subroutine
from pyomo_minlpext.core.control.budget import Budget
from pyomo_minlpext.core.control.work import of_small_lps
from pyomo_minlpext.core.problem.disjunctions import is_possible, weight_of
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ABOVE, BELOW, Box
from pyomo_minlpext.core.problem.tape import grown, ints
from pyomo_minlpext.engines.small_lp import SmallLp, finish_row, has_room, solve, start
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.presolve.hull_blocks import find_blocks
from pyomo_minlpext.relaxation.cuts.buffer import HULL, CutBuffer, Cuts, finish_cut, has_capacity
from pyomo_minlpext.relaxation.cuts.convex import ConvexSeparator
from pyomo_minlpext.relaxation.cuts.disjunctive import combine
from pyomo_minlpext.relaxation.cuts.rings import Rings, next_slot, stored
from pyomo_minlpext.relaxation.cuts.separator import ALL_CUTS
from pyomo_minlpext.relaxation.cuts.support import Support, maximise, move_to

#: Each alternative keeps its latest vertices: this many, and two more for each variable.
_VERTICES = 6
#: The search for a direction takes at most this many steps, and two more for each variable.
_STEPS = 6
#: It ends once the cut has this share of the depth that any cut can have.
_DEEP_ENOUGH = 0.95
#: It is left out where more alternatives than these have weight.
_MAX_WEIGHTED = 12
#: The support functions are evaluated to this share of the cut's depth.
_ACCURACY = 0.02
#: A cut's depth, in units of the ranges, has to be at least this share of the efficacy that is asked for.
_DEPTH_PER_EFFICACY = 0.1
#: The grants of so many calls can be saved up.
_SAVED_CALLS = 20
#: A variable's range counts for at most this many times its size, and for at most so many times its unit.
_WIDEST = 1e3


class Allowance:
    """The work that each call is granted, and what is left of all that has been granted."""

    per_call: float
    left: float


class Hulls(NamedTuple):
    """What the search for hull cuts works on."""

    support: Support
    allowance: Sequence[Allowance]
    #: By block: whether it is separated.
    is_enabled: Flags
    #: The vertices of each of the support's pieces.
    vertices: Rings
    lp: SmallLp
    #: By variable of a block: its unit, the direction that is being tried, and the best one.
    units: Floats
    trial: Floats
    best: Floats
    #: The alternatives with weight, by their positions in the disjunction, and the bᵢ of all alternatives.
    weighted: Ints
    bounds: Floats
    buffer: CutBuffer

    @classmethod
    def of(cls, support: Support) -> "Hulls":
        """Allocate the arrays for the blocks of a support. None of them is enabled."""
        sizes = np.diff(support.blocks.variable_ptr)
        counts = np.diff(support.first_piece)
        lengths = np.repeat(sizes, counts)
        width = int(sizes.max(initial=0))
        weighted = min(int(counts.max(initial=0)), _MAX_WEIGHTED)
        units, trial, best = np.zeros((3, width))
        return cls(
            support,
            new_records(Allowance),
            np.zeros(len(sizes), bool),
            Rings.of(_VERTICES + 2 * lengths, lengths),
            SmallLp.empty(2 * width + weighted, 1 + weighted * (_VERTICES + _STEPS + 4 * width)),
            units,
            trial,
            best,
            np.zeros(weighted, np.int64),
            np.zeros(counts.max(initial=0)),
            CutBuffer.empty(len(sizes), int((sizes + counts).sum())),
        )


@inner
def _find_weighted(hulls: Hulls, c: int, x: Floats) -> int:
    """List the alternatives with weight at ``x``, and return their number, or zero if there are too many."""
    disjunctions = hulls.support.convex.disjunctions
    count = 0
    for a in range(disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]):
        if weight_of(disjunctions, c, a, x) > tol.ZERO_WEIGHT:
            if count == len(hulls.weighted):
                return 0
            hulls.weighted[count] = a - disjunctions.alt_ptr[c]
            count += 1
    return count


@subroutine
def _add_vertex_row(hulls: Hulls, variables: Ints, position: int, vertex: Floats, x: Floats) -> None:
    """Add the row α·vertex <= bᵢ, for the alternative at this position among the weighted ones."""
    lp, size = hulls.lp, len(variables)
    if not has_room(lp):
        return
    end = lp.rows.ptr[lp.state[0].rows]
    for k, j in enumerate(variables):
        offset = (vertex[k] - x[j]) / hulls.units[k]
        if offset != 0.0:
            lp.rows.idx[end], lp.rows.val[end] = k, offset
            lp.rows.idx[end + 1], lp.rows.val[end + 1] = size + k, -offset
            end += 2
    lp.rows.idx[end], lp.rows.val[end] = 2 * size + position, -1.0
    finish_row(lp, end + 1, 0.0)


@subroutine
def _start_search(hulls: Hulls, b: int, variables: Ints, count: int, x: Floats, lb: Floats, ub: Floats) -> None:
    """Set up the LP for the direction, with the vertices that the ``count`` weighted alternatives have shown."""
    lp, support, size = hulls.lp, hulls.support, len(variables)
    disjunctions, c = support.convex.disjunctions, support.blocks.disjunction[b]
    for k, j in enumerate(variables):
        is_free = ub[j] - lb[j] > tol.FIXED_RANGE * (1.0 + abs(x[j]))
        width = min(ub[j] - lb[j], _WIDEST * (1.0 + abs(x[j]))) if is_free else 1.0
        spread = 0.0
        for piece in range(support.first_piece[b], support.first_piece[b + 1]):
            for at in stored(hulls.vertices, piece, size):
                spread = max(spread, abs(hulls.vertices.values[at + k] - x[j]))
        hulls.units[k] = min(max(spread, width / _WIDEST), width) if spread > 0.0 else width
        # Towards an infinite bound, some alternative has no finite support.
        sides = support.blocks.sides[support.blocks.variable_ptr[b] + k] if is_free else 0
        lp.ub[k] = 1.0 if sides & BELOW and ub[j] < INF else 0.0
        lp.ub[size + k] = 1.0 if sides & ABOVE and lb[j] > -INF else 0.0
    for k in range(2 * size):
        lp.lb[k] = 0.0
        lp.cost[k] = -tol.TIE * (1.0 + k / size)
        lp.widths[k] = 1.0
    for position in range(count):
        k = 2 * size + position
        lp.lb[k], lp.ub[k] = -1.0, _WIDEST
        lp.cost[k] = -weight_of(disjunctions, c, disjunctions.alt_ptr[c] + hulls.weighted[position], x)
        lp.widths[k] = 1.0
    start(lp, 2 * size + count)
    for k in range(2 * size):
        lp.rows.idx[k], lp.rows.val[k] = k, 1.0
    finish_row(lp, 2 * size, 1.0)
    for position in range(count):
        for at in stored(hulls.vertices, support.first_piece[b] + hulls.weighted[position], size):
            _add_vertex_row(hulls, variables, position, hulls.vertices.values[at:], x)


@inner
def _learn_vertex(hulls: Hulls, b: int, variables: Ints, position: int, x: Floats) -> None:
    """Keep the point of the support's LP as a vertex of a weighted alternative, and add its row."""
    vertex = hulls.support.lp.x
    at = next_slot(hulls.vertices, hulls.support.first_piece[b] + hulls.weighted[position], len(variables))
    for k in range(len(variables)):
        hulls.vertices.values[at + k] = vertex[k]
    _add_vertex_row(hulls, variables, position, vertex, x)


@subroutine
def _find_direction(
    hulls: Hulls, b: int, variables: Ints, count: int, x: Floats, lb: Floats, ub: Floats, min_depth: float
) -> float:
    """Write the direction of the deepest cut that is found into ``best``, and return its depth, or else zero."""
    lp, size = hulls.lp, len(variables)
    deepest = 0.0
    _start_search(hulls, b, variables, count, x, lb, ub)
    for _ in range(_STEPS + 2 * size):
        if not solve(lp):
            break
        limit = 0.0
        for k in range(2 * size, 2 * size + count):
            limit += lp.cost[k] * lp.x[k]
        if limit <= min_depth or deepest >= _DEEP_ENOUGH * limit:
            break
        at_x = 0.0
        for k, j in enumerate(variables):
            share = lp.x[k] - lp.x[size + k]
            hulls.trial[k] = share / hulls.units[k] if abs(share) > tol.SMALL_MIR_COEFFICIENT else 0.0
            at_x += hulls.trial[k] * x[j]
        depth = 0.0
        rows = lp.state[0].rows
        for position in range(count):
            i = hulls.weighted[position]
            bound = maximise(hulls.support, b, i, hulls.trial, x, lb, ub, _ACCURACY * limit) - at_x
            depth += lp.cost[2 * size + position] * bound
            if bound > lp.x[2 * size + position] + _ACCURACY * limit:
                _learn_vertex(hulls, b, variables, position, x)
        if depth > deepest:
            deepest = depth
            for k in range(size):
                hulls.best[k] = hulls.trial[k]
        if lp.state[0].rows == rows:
            break
    return deepest if deepest > min_depth else 0.0


@subroutine
def _write_cut(
    hulls: Hulls, b: int, variables: Ints, depth: float, x: Floats, lb: Floats, ub: Floats, min_efficacy: float
) -> None:
    """Add the cut with the direction ``best`` to the buffer."""
    support, buffer = hulls.support, hulls.buffer
    disjunctions, c = support.convex.disjunctions, support.blocks.disjunction[b]
    first = disjunctions.alt_ptr[c]
    binaries = disjunctions.binary[first : disjunctions.alt_ptr[c + 1]]
    if not has_capacity(buffer, len(variables) + len(binaries)):
        return
    for i in range(len(binaries)):
        hulls.bounds[i] = -INF
        if is_possible(disjunctions, c, first + i, lb, ub):
            hulls.bounds[i] = maximise(support, b, i, hulls.best, x, lb, ub, _ACCURACY * depth)
    at = buffer.ptr[buffer.finished[0]]
    for k, j in enumerate(variables):
        buffer.idx[at + k], buffer.val[at + k] = j, hulls.best[k]
    length, side = combine(binaries, hulls.bounds, False, buffer, len(variables))
    finish_cut(buffer, length, side, HULL, c, lb, ub, x, min_efficacy)


@kernel
def separate_blocks(hulls: Hulls, x: Floats, lb: Floats, ub: Floats, min_efficacy: float) -> float:
    """Add to the buffer a cut for each enabled block in which ``x`` lies outside the hull. Return the work.

    The cuts hold on the box, which must lie within that of any earlier call.
    """
    support, blocks = hulls.support, hulls.support.blocks
    min_depth = max(_DEPTH_PER_EFFICACY * min_efficacy, tol.EFFICACY_TO_REUSE)
    hulls.lp.state[0].operations = support.lp.state[0].operations = 0.0
    has_moved = False
    for b in range(len(hulls.is_enabled)):
        count = _find_weighted(hulls, blocks.disjunction[b], x) if hulls.is_enabled[b] else 0
        if count < 2:
            continue
        if not has_moved:
            move_to(support, x, lb, ub)
            has_moved = True
        variables = blocks.variable[blocks.variable_ptr[b] : blocks.variable_ptr[b + 1]]
        depth = _find_direction(hulls, b, variables, count, x, lb, ub, min_depth)
        if depth > 0.0:
            _write_cut(hulls, b, variables, depth, x, lb, ub, min_efficacy)
    return of_small_lps(hulls.lp.state[0].operations + support.lp.state[0].operations)


@kernel
def separate_if_allowed(hulls: Hulls, x: Floats, lb: Floats, ub: Floats, min_efficacy: float) -> float:
    """Call ``separate_blocks`` unless earlier calls have used up the allowance. Return the work."""
    allowance = hulls.allowance[0]
    allowance.left = min(allowance.left + allowance.per_call, _SAVED_CALLS * allowance.per_call)
    spent = separate_blocks(hulls, x, lb, ub, min_efficacy) if allowance.left > 0.0 else 0.0
    allowance.left -= spent
    return spent


class HullSeparator:
    """The separator of the disjunctions' hulls, for those that ``enable`` names. Its cuts hold on the global box."""

    def __init__(self, formulation: Formulation, convex: ConvexSeparator, box: Box, budget: Budget) -> None:
        self.formulation = formulation
        self._convex = convex
        self._box = box
        self._budget = budget
        #: The disjunctions that are separated.
        self.enabled = ints([])
        #: The work that it is granted in each of the relaxation's rounds.
        self.allowance = 0.0
        self._has_blocks = False

    @cached_property
    def arrays(self) -> Hulls:
        """What the kernels work on. It has no blocks until ``enable`` has named some disjunctions."""
        return self._arrays_for([])

    def _arrays_for(self, disjunctions: list[int]) -> Hulls:
        blocks = find_blocks(self.formulation, [each.row for each in self._convex.rows], disjunctions)
        return Hulls.of(Support.of(blocks, self._convex.arrays(), self.formulation.atoms))

    def enable(self, disjunctions: Ints) -> None:
        """Separate these disjunctions from now on, as far as they have blocks. A later call can only name fewer."""
        if not self._has_blocks:
            if not len(disjunctions):
                return
            self.arrays = self._arrays_for(disjunctions.tolist())
            self._has_blocks = len(self.arrays.is_enabled) > 0
        of_blocks = self.arrays.support.blocks.disjunction
        self.arrays.is_enabled[:] = np.isin(of_blocks, disjunctions)
        self.enabled = np.unique(of_blocks[self.arrays.is_enabled])

    def confine_to(self, columns: Container[int]) -> None:
        """Give the cuts no other continuous variables than these, so that they are those of a projection."""
        blocks = self.arrays.support.blocks
        blocks.sides[[j not in columns for j in blocks.variable.tolist()]] = 0

    def allow(self, work: float) -> None:
        """Take part in the relaxation's rounds of cuts, for on average this work in each."""
        self.allowance = work
        if self._has_blocks:
            self.arrays.allowance[0].per_call = work

    def separate(self, x: Floats, min_efficacy: float) -> Cuts | None:
        """Return the cuts that separate ``x``, whatever they cost. Entries that ``x`` lacks are taken as zero."""
        size = len(self._box.lb)
        self._budget.work += separate_blocks(self.arrays, grown(x[:size], size), *self._box, min_efficacy)
        return Cuts.best_of(self.arrays.buffer, ALL_CUTS)

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Return up to ``max_cuts`` cuts if the allowance permits. They are global, so the node's box is not used."""
        if not len(self.enabled):
            return None
        self._budget.work += separate_if_allowed(self.arrays, x, *self._box, min_efficacy)
        return Cuts.best_of(self.arrays.buffer, max_cuts)
