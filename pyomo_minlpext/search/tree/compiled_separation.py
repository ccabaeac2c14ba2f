"""A round of cuts at a compiled node: the atoms' envelopes, the disjunctions' hulls, and tangents."""

from typing import NamedTuple

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, subroutine
from pyomo_minlpext.core.problem.atoms import Atoms
from pyomo_minlpext.relaxation.cuts.buffer import CutBuffer
from pyomo_minlpext.relaxation.cuts.convex import ConvexArrays
from pyomo_minlpext.relaxation.cuts.disjunctive import separate_hulls
from pyomo_minlpext.relaxation.cuts.envelopes import ENVELOPE_FACTOR, separate_atoms
from pyomo_minlpext.relaxation.cuts.hulls import Hulls, separate_if_allowed
from pyomo_minlpext.relaxation.cuts.tangents import separate_tangents
from pyomo_minlpext.relaxation.node.compiled_lp import CompiledLp, add_cuts
from pyomo_minlpext.search.tree.node_chains import NodeChains


class CompiledSeparators(NamedTuple):
    """The separators' arrays, the global box, and work space for the order of the cuts."""

    atoms: Atoms
    all_atoms: Ints
    envelopes: CutBuffer
    convex: ConvexArrays
    hulls: Hulls
    chains: NodeChains
    global_lb: Floats
    global_ub: Floats
    order: Ints


@subroutine
def separate(
    separators: CompiledSeparators,
    lp: CompiledLp,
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
