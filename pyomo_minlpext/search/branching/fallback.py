"""Fallback branchings, for a node whose LP failed or whose integral point can be neither accepted nor cut off."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.propagation.bound_changes import BoundChanges
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.branching.rule import Branching, ChildBranch, branch_on_value
from pyomo_minlpext.search.branching.spatial import split_point
from pyomo_minlpext.search.branching.violations import is_splittable, share_left

#: An unbounded integer could be split for ever, so that is done only at depths less than this.
_MAX_UNBOUNDED_DEPTH = 50


def branch_on_indicator(formulation: Formulation, box: Box, x: Floats) -> Branching | None:
    """Split the binary of an indicator constraint without a valid big M, if ``x`` has it on but uses its slack."""
    integers = formulation.integers
    free = integers[box.lb[integers] < box.ub[integers]]
    for indicator, slack in formulation.slacks.items():
        binary = indicator >> 1
        if x[slack] > 0 and abs(x[binary] - (indicator & 1)) < 0.5 and binary in free:
            return branch_on_value(binary, box, x[binary])
    return None


def branch_on_any_integer(formulation: Formulation, box: Box, x: Floats, depth: int) -> Branching | None:
    """Split the unfixed integer that is furthest from integral; among equals, the one with the smallest range."""
    free = formulation.integers[box.lb[formulation.integers] < box.ub[formulation.integers]]
    free = free if depth < _MAX_UNBOUNDED_DEPTH else free[np.isfinite(box.ub[free] - box.lb[free])]
    if not len(free):
        return None
    j = int(free[np.argmax(np.abs(x[free] - np.rint(x[free])) + tol.TIE_BREAK / (box.ub[free] - box.lb[free]))])
    return branch_on_value(j, box, x[j])


def branch_on_widest(formulation: Formulation, box: Box, global_box: Box, x: Floats) -> Branching | None:
    """Split the variable of a nonconvex term that has the largest share of its global range left."""
    leaves = [j for j in np.unique(formulation.atoms.leaf).tolist() if is_splittable(box.lb[j], box.ub[j])]
    widths = box.ub - box.lb
    global_widths = global_box.ub - global_box.lb
    j = max(leaves, key=lambda j: share_left(float(widths[j]), float(global_widths[j])), default=None)
    if j is None:
        return None
    is_pole = j in formulation.poles
    below, above, share = split_point(box.lb[j], box.ub[j], global_widths[j], x[j], is_pole, formulation.integer[j])
    down = ChildBranch(BoundChanges.single(j, -np.inf, below), j, 0, share)
    up = ChildBranch(BoundChanges.single(j, above, np.inf), j, 1, share)
    return (down, up) if x[j] <= below else (up, down)
