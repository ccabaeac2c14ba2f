"""Flow cover cuts (Van Roy and Wolsey, "Valid inequalities for mixed 0-1 programs").

A row is read as inflows less outflows, Σ₊ fⱼ - Σ₋ fⱼ <= b, with 0 <= fⱼ <= uⱼ·yⱼ and yⱼ a binary or one. Take inflows
C₊ and outflows C₋ with the excess λ = Σ_C₊ uⱼ - Σ_C₋ uⱼ - b > 0. Then

    Σ_C₊ (fⱼ + max(uⱼ - λ, 0)·(1 - yⱼ)) <= b + Σ_C₋ uⱼ + Σ over the other outflows of either fⱼ or λ·yⱼ.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Flags, Floats, Ints
from pyomo_minlpext.cuts.buffer import FLOW_COVER, Cuts, cuts_of
from pyomo_minlpext.cuts.covers import nearly_tight_sides
from pyomo_minlpext.cuts.gomory_mir import variable_bounds
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.problem import Box
from pyomo_minlpext.problem.tape import Matrix


class _Flow(NamedTuple):
    """A flow and its switch as forms, with their values at the LP's point, and its capacity."""

    flow: Form
    switch: Form
    value: float
    opening: float
    capacity: float


def separate_flow_covers(
    rows: Matrix, integer: Flags, x: Floats, box: Box, min_efficacy: float, max_cuts: int
) -> Cuts | None:
    """Return flow covers of the model's ``rows`` that are valid on ``box``, which has to be the global one."""
    partner, slope, const = (array[1::2] for array in variable_bounds(rows, x, integer))
    is_binary = integer & (box.lb == 0) & (box.ub == 1)
    is_switched = (partner >= 0) & is_binary[partner] & (const <= box.lb) & (slope > 0)
    switch, width = np.where(is_binary, np.arange(len(x)), np.where(is_switched, partner, -1)), box.ub - box.lb
    width = np.where(is_switched, np.minimum(slope, width), width)
    is_fractional = (switch >= 0) & (np.abs(x[switch] - 0.5) < 0.5 - tol.CLEARLY_FRACTIONAL)
    candidates = (rows.row_sums(is_fractional[rows.idx]) > 0) & (rows.row_sums(~integer[rows.idx]) > 0)
    candidates &= (np.diff(rows.ptr) > 2) & (rows.row_sums(np.abs(box.lb[rows.idx]) > tol.LARGEST_CONSTANT) == 0)
    found = (_flow_cover(form, switch, width, x, box.lb) for form in nearly_tight_sides(rows, candidates, x))
    return cuts_of([form for form in found if form], FLOW_COVER, x, box, min_efficacy, max_cuts)


def _flow_cover(form: Form, switch: Ints, width: Floats, x: Floats, lb: Floats) -> Form | None:
    """The cut of the row ``form <= 0`` for a greedy cover, or None. Each flow is a variable's distance from ``lb``."""
    inflows, outflows, constants = list[_Flow](), list[_Flow](), [-form.const]
    for j, coef in form.terms.items():
        y, size, lower = int(switch[j]), abs(coef), float(lb[j])
        flow = _Flow(
            Form({j: size}, -size * lower),
            Form({y: 1.0}) if y >= 0 else Form(const=1.0),
            size * (float(x[j]) - lower),
            float(x[y]) if y >= 0 else 1.0,
            size * float(width[j]),
        )
        (inflows if coef > 0 else outflows).append(flow)
        constants.append(-coef * lower)
    is_full = [flow.value >= (1 - tol.CLEARLY_FRACTIONAL) * flow.capacity for flow in outflows]
    constants += [flow.capacity for flow, full in zip(outflows, is_full) if full]
    supply, size, cover = math.fsum(constants), sum(map(abs, constants)), []
    excess = -supply
    for flow in sorted(inflows, key=lambda flow: (-flow.opening, -flow.value)):
        if excess <= tol.SMALLEST_EXCESS * size and flow.value > 0 and flow.capacity < tol.LARGEST_CONSTANT:
            cover.append(flow)
            excess, size = excess + flow.capacity, size + flow.capacity
    if not excess > tol.SMALLEST_EXCESS * size:
        return None
    cut = Form(const=-supply - tol.LONG_SUM_ROUNDING * size * len(form.terms))
    for flow in cover:
        cut.add(flow.flow).add(Form(const=1.0).minus(flow.switch), max(flow.capacity - excess, 0.0))
    for flow in (flow for flow, full in zip(outflows, is_full) if not full):
        cut.add(flow.switch.scaled(excess) if excess * flow.opening < flow.value else flow.flow, -1.0)
    return cut
