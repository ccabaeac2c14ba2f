"""A round of the compiled separators at a node, and the rules for how long a node separates."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel, subroutine
from pyomo_minlpext.core.problem.atoms import Atoms
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.relaxation.cuts.buffer import CutBuffer
from pyomo_minlpext.relaxation.cuts.convex import ConvexArrays
from pyomo_minlpext.relaxation.cuts.disjunctive import separate_hulls
from pyomo_minlpext.relaxation.cuts.envelopes import ENVELOPE_FACTOR, envelope_buffer, separate_atoms
from pyomo_minlpext.relaxation.cuts.hulls import Hulls, separate_if_allowed
from pyomo_minlpext.relaxation.cuts.tangents import separate_tangents
from pyomo_minlpext.relaxation.node.lp_kernels import LpArrays, add_cuts

#: A node's gap counts as at most this share of the size of its bound, in case the incumbent is poor or missing.
_MAX_GAP = 0.1
#: The efficacy that a cut needs at a node of a convex problem, while the gap is wide.
_EFFICACY = 1e-2
#: Rounds of envelopes go on while each closes this share of the node's gap.
_ENVELOPE_GAIN = 0.1
#: They also go on while the bound is below the parent's by this share of the gap.
_BELOW_PARENT = 0.01


class SeparatorArrays(NamedTuple):
    """The compiled separators' arrays, the global box, and work space for the order of the cuts."""

    atoms: Atoms
    all_atoms: Ints
    envelopes: CutBuffer
    convex: ConvexArrays
    hulls: Hulls
    global_lb: Floats
    global_ub: Floats
    order: Ints

    @classmethod
    def of(cls, atoms: Atoms, convex: ConvexArrays, hulls: Hulls, box: Box) -> "SeparatorArrays":
        """The arrays for some separators, with new work space."""
        envelopes = envelope_buffer(atoms)
        order = np.empty(max(len(envelopes.hi), len(convex.buffer.hi), len(hulls.buffer.hi)), np.int64)
        return cls(atoms, np.arange(len(atoms.op)), envelopes, convex, hulls, box.lb, box.ub, order)


@kernel
def capped_gap(bound: float, cutoff: float) -> float:
    """The distance from a node's bound to the cutoff, against which gains are measured."""
    return min(cutoff - bound, _MAX_GAP * (1 + abs(bound))) if bound > -INF else 0.0


@inner
def min_efficacy(bound: float, cutoff: float, nonconvex: bool) -> float:
    """The efficacy that a cut needs at a node. The smaller the relative gap, the more a shallow cut counts."""
    gap = (cutoff - bound) / max(abs(cutoff), tol.SMALL_OBJECTIVE) if cutoff < INF else 1.0
    return (tol.EFFICACY_OF_ENVELOPES if nonconvex else _EFFICACY) * min(max(gap, tol.MIN_GAP_FOR_EFFICACY), 1.0)


@inner
def has_stalled(bound: float, before: float, parent_bound: float, cutoff: float) -> bool:
    """Whether a round of envelopes has gained too little for another, once the parent's LP bound is regained."""
    gap = capped_gap(bound, cutoff)
    return bound - before < _ENVELOPE_GAIN * gap and bound >= parent_bound - _BELOW_PARENT * gap


@subroutine
def separate(
    separators: SeparatorArrays,
    lp: LpArrays,
    x: Floats,
    lb: Floats,
    ub: Floats,
    path: Ints,
    efficacy: float,
    max_cuts: int,
) -> int:
    """Add cuts that separate ``x``, and count them. The envelopes hold only on the box of the path's last node."""
    tape, sets, disjunctions, functions, separates_hulls, buffer, work = separators.convex
    separate_atoms(separators.atoms, separators.all_atoms, x, lb, ub, efficacy, separators.envelopes)
    count = add_cuts(lp, separators.envelopes, separators.order, ENVELOPE_FACTOR * max_cuts, len(path) - 1, path[-1])
    lb, ub = separators.global_lb, separators.global_ub
    lp.state[0].work += separate_if_allowed(separators.hulls, x, lb, ub, efficacy)
    count += add_cuts(lp, separators.hulls.buffer, separators.order, max_cuts, 0, 0)
    if separates_hulls:
        separate_hulls(disjunctions, sets.single, x, lb, ub, max(efficacy, tol.EFFICACY_AT_ROOT), buffer, work)
    separate_tangents(tape, sets, disjunctions, functions, x, lb, ub, efficacy, buffer, work)
    return count + add_cuts(lp, buffer, separators.order, max_cuts, 0, 0)
