"""Implied bound cuts. If x <= u holds always and x <= v where the binary y is 1, then x + (u - v)·y <= u."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.cuts.buffer import IMPLIED_BOUND, Cuts, cuts_of
from pyomo_minlpext.presolve.implications import Implications
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Box, literal_value

#: The most cuts of one call, for each of the two sides.
_MAX_CUTS = 200


def separate_implied_bounds(
    table: Implications, x: Floats, box: Box, min_efficacy: float, max_cuts: int
) -> Cuts | None:
    """Return for each bound of a variable its most violated cut. ``box`` must be the global one."""
    forms, weight = [], np.where(table.literal & 1, x[table.literal >> 1], 1 - x[table.literal >> 1])
    is_fractional = (weight > tol.CLEARLY_FRACTIONAL) & (weight < 1) & (table.variable != table.literal >> 1)
    for sign, implied, always in ((1.0, table.hi, box.ub), (-1.0, table.lo, box.lb)):
        k = np.flatnonzero(
            is_fractional & (np.abs(always) < tol.LARGEST_CONSTANT)[table.variable] & np.isfinite(implied)
        )
        variables = table.variable[k]
        drop = np.maximum(sign * (always[variables] - implied[k]), 0.0)
        efficacy = (sign * (x - always)[variables] + drop * weight[k]) / np.hypot(1.0, drop)
        order = np.flatnonzero(efficacy > min_efficacy)
        order = order[np.argsort(-efficacy[order], kind="stable")]
        for best in order[np.sort(np.unique(variables[order], return_index=True)[1])][:_MAX_CUTS].tolist():
            j = int(variables[best])
            side = sign * always[j] + tol.FEW_ROUNDINGS * (abs(always[j]) + drop[best])
            forms.append(Form({j: sign}, -side).add(literal_value(int(table.literal[k[best]])), drop[best]))
    return cuts_of(forms, IMPLIED_BOUND, x, box, min_efficacy, max_cuts)
