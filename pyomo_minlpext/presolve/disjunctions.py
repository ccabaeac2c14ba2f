"""Finds by probing the box and the ellipsoids in which each alternative of a disjunction lies."""

import math
from collections import Counter

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.control.effort import EffortBudget
from pyomo_minlpext.core.problem.disjunctions import NONE, Alternative, Disjunction, Disjunctions, selections_among
from pyomo_minlpext.core.problem.problem import ALWAYS, Bounds, Problem, literal
from pyomo_minlpext.core.propagation.probing import Prober
from pyomo_minlpext.presolve.ellipsoids import EllipsoidConstraint

#: The effort for probing: at first, and for each binary whose probes move another variable or fix it.
_FIRST_EFFORT, _EFFORT_PER_SUCCESS = 30_000_000, 20_000
#: The boxes of one disjunction have at most this many entries, alternatives times variables.
_LARGEST_TABLE = 20_000
#: Alternatives lie in different places along a variable if each has less than this share of the range that they span.
NARROW_SHARE = 0.6
#: A size differs clearly from the next if it is less than this share of that.
_SIZE_STEP = 0.9


def probing_order(problem: Problem) -> list[int]:
    """The binaries, with the indicators first."""
    indicators = {row.indicator >> 1 for row in problem.rows if row.indicator != ALWAYS}
    return sorted(np.flatnonzero(problem.binary_mask()).tolist(), key=lambda j: j not in indicators)


def probe_binaries(problem: Problem, prober: Prober) -> list[int] | None:
    """Probe as many binaries as the budget allows, and fix those that have an impossible value.

    Returns the probed binaries, or None if the problem is infeasible.
    """
    patience, probed = EffortBudget(_FIRST_EFFORT, _EFFORT_PER_SUCCESS), []
    for j in patience.over(probing_order(problem)):
        before = prober.effort
        if not prober.fix_if_forced(j):
            return None
        patience.charge(prober.effort - before)
        patience.reward(len(prober.known(literal(j, 0))) + len(prober.known(literal(j, 1))) != 2)
        probed.append(j)
    return probed


def build_disjunctions(
    problem: Problem,
    prober: Prober,
    probed: list[int],
    ellipsoid_constraints: list[EllipsoidConstraint],
) -> Disjunctions:
    """Return the flat view of the problem's disjunctions, which gain one for each probed binary that implies bounds.

    An alternative's box comes from probing, and is cut down to the bounding boxes of its ellipsoids. A binary of an
    exact selection gets a disjunction of its own only if its value 0 implies bounds, since the selection covers its
    value 1.
    """
    probed_set = set(probed)
    selections = selections_among(problem.disjunctions)
    disjunctions = []
    for selection in selections:
        disjunction = {
            y: Alternative(y, _tighter_bounds(problem, prober.known(literal(y, 1)))) for y in selection.binaries
        }
        if not selection.exact:
            all_zero = [literal(y, 0) for y in selection.binaries]
            implied = prober.implied(*all_zero) if probed_set.issuperset(selection.binaries) else None
            disjunction[NONE] = Alternative(NONE, _tighter_bounds(problem, implied or {}))
        disjunctions.append(disjunction)
    for s, alternatives, ellipsoid in ellipsoid_constraints:
        half_widths = np.sqrt(np.diag(ellipsoid.shape_matrix)) + tol.SUM_ROUNDING * np.abs(ellipsoid.centre)
        for y in alternatives:
            bounds = disjunctions[s][y].bounds
            disjunctions[s][y].ellipsoids.append(ellipsoid)
            for j, lo, hi in zip(ellipsoid.variables, ellipsoid.centre - half_widths, ellipsoid.centre + half_widths):
                old = bounds.get(j, (problem.lb[j], problem.ub[j]))
                bounds[j] = max(old[0], float(lo)), min(old[1], float(hi))
    tables = [_limit_size(list(disjunction.values())) for disjunction in disjunctions]
    selected = {y for selection in selections if selection.exact for y in selection.binaries}
    switches = {each.binaries[0]: each for each in problem.disjunctions[len(selections) :]}
    problem.disjunctions = list(selections)
    for y in dict.fromkeys([*probed, *switches]):
        off, on = (_tighter_bounds(problem, prober.known(literal(y, value))) for value in (0, 1))
        if problem.is_binary(y) and (y in switches or off or (on and y not in selected)):
            problem.disjunctions.append(switches.get(y) or Disjunction((y,)))
            tables.append(_limit_size([Alternative(y, on), Alternative(NONE, off)]))
    return Disjunctions.of(tables, problem.box())


def _tighter_bounds(problem: Problem, bounds: Bounds) -> Bounds:
    """Return those of the bounds that remove over a hundredth of a variable's range. Binaries are left out."""
    kept = {}
    for j, (lo, hi) in bounds.items():
        lb, ub = problem.lb[j], problem.ub[j]
        if not (problem.integer[j] and ub - lb <= 1):
            min_gain = 0.01 * (ub - lb) if ub - lb < math.inf else 0.0
            if lo > lb + min_gain or hi < ub - min_gain:
                kept[j] = max(lo, lb), min(hi, ub)
    return kept


def _limit_size(disjunction: list[Alternative]) -> list[Alternative]:
    """Limit a disjunction's table of boxes in place, by dropping the variables that the fewest alternatives bound."""
    counts = Counter(j for alternative in disjunction for j in alternative.bounds)
    for j, _ in counts.most_common()[_LARGEST_TABLE // len(disjunction) :]:
        for alternative in disjunction:
            alternative.bounds.pop(j, None)
    return disjunction


def is_geometric(disjunctions: Disjunctions, c: int) -> bool:
    """Whether disjunction ``c`` has at least three alternatives, which lie in different places along some variable.

    Along that variable, each alternative's box must be clearly narrower than the range that they span together.
    Or else they are *sizes*: each box lies within the next, as for pipes, and at least three differ clearly.
    """
    first, last = disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]
    if last - first < 3 or disjunctions.scope_ptr[c] == disjunctions.scope_ptr[c + 1]:
        return False
    entries = slice(disjunctions.box_ptr[first], disjunctions.box_ptr[last])
    lo, hi = disjunctions.lo[entries].reshape(last - first, -1), disjunctions.hi[entries].reshape(last - first, -1)
    widths, spans = (hi - lo).max(axis=0), hi.max(axis=0) - lo.min(axis=0)
    order = np.argsort(hi - lo, axis=0)
    lo, hi = np.take_along_axis(lo, order, axis=0), np.take_along_axis(hi, order, axis=0)
    are_nested = ((lo[:-1] >= lo[1:]) & (hi[:-1] <= hi[1:])).all(axis=0)
    if disjunctions.binary[last - 1] == NONE:  # among sizes, to have none is the least
        are_nested &= order[0] == last - first - 1
    steps = ((hi - lo)[:-1] < _SIZE_STEP * (hi - lo)[1:]).sum(axis=0)
    return bool(((widths < NARROW_SHARE * spans) | (are_nested & (steps >= 2))).any())
