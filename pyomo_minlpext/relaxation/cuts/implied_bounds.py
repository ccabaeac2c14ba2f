"""Implied bound cuts: the variable bounds that a point violates, such as those that only probing has found."""

import numpy as np

from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.relaxation.cuts.buffer import IMPLIED_BOUND, Cuts, cuts_of

#: The most cuts of one call.
_MAX_CUTS = 400


def separate_implied_bounds(
    formulation: Formulation, x: Floats, box: Box, min_efficacy: float, max_cuts: int
) -> Cuts | None:
    """Return for each side of a variable its most violated bound. ``box`` must be the global one."""
    forms, sides = formulation.variable_bounds.forms, formulation.variable_bounds.sides()
    signs = np.where(sides & 1, 1.0, -1.0)
    violation = signs * x[sides >> 1] - forms.hi - forms.row_sums(forms.val * x[forms.idx])
    efficacy = violation / np.sqrt(1 + forms.row_sums(forms.val**2))
    order = np.flatnonzero(efficacy > min_efficacy)
    order = order[np.argsort(-efficacy[order], kind="stable")]
    chosen = order[np.sort(np.unique(sides[order], return_index=True)[1])][:_MAX_CUTS]
    cuts = [Form({int(sides[b] >> 1): signs[b]}, -forms.hi[b]).minus(forms.form(b)) for b in chosen.tolist()]
    return cuts_of(cuts, IMPLIED_BOUND, x, box, min_efficacy, max_cuts)
