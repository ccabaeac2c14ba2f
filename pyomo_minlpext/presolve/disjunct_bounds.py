"""The modeller's choices, recovered from the rows: what each alternative confines, and each row's switch."""

import math
from collections import Counter

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.presolve.ellipsoids import EllipsoidConstraint
from pyomo_minlpext.presolve.selections import Selection
from pyomo_minlpext.problem.disjunctions import NONE, Alternative, Disjunctions
from pyomo_minlpext.problem.problem import ALWAYS, Bounds, Problem, literal
from pyomo_minlpext.problem.time_checks import checking_time_limit
from pyomo_minlpext.propagation.probing import Prober

#: Probing stops after about this many operations on bounds.
_PROBING_WORK = 30_000_000
_LARGEST_TABLE = 20_000


def probe_binaries(problem: Problem, prober: Prober) -> list[int] | None:
    """Probe as many binaries as the budget allows, and give those. None if the problem is infeasible."""
    indicators = {row.indicator >> 1 for row in problem.rows if row.indicator != ALWAYS}
    binaries = sorted((j for j in range(problem.size) if problem.is_binary(j)), key=lambda j: j not in indicators)
    binaries = binaries[: int(_PROBING_WORK / (problem.size + len(problem.rows) + 1))]
    for j in checking_time_limit(binaries, 4):
        if not prober.fix_if_forced(j):
            return None
    return binaries


def build_disjunctions(
    problem: Problem,
    prober: Prober,
    selections: list[Selection],
    probed: list[int],
    confined: list[EllipsoidConstraint],
) -> Disjunctions:
    """One choice per selection, in order, then one for each binary that confines something alone."""
    known = set(probed)
    disjunctions = []
    for selection in checking_time_limit(selections, 4):
        choice = {y: Alternative(y, _confined(problem, prober.known(literal(y, 1)))) for y in selection.binaries}
        if not selection.exact:
            none = [literal(y, 0) for y in selection.binaries]
            implied = prober.implied(*none) if known.issuperset(selection.binaries) else None
            choice[NONE] = Alternative(NONE, _confined(problem, implied or {}))
        disjunctions.append(choice)
    for s, alternatives, ellipsoid in confined:
        reach = np.sqrt(np.diag(ellipsoid.spread)) + tol.SUM_ROUNDING * np.abs(ellipsoid.centre)
        for y in alternatives:
            bounds = disjunctions[s][y].bounds
            disjunctions[s][y].ellipsoids.append(ellipsoid)
            for j, lo, hi in zip(ellipsoid.variables, ellipsoid.centre - reach, ellipsoid.centre + reach):
                old = bounds.get(j, (problem.lb[j], problem.ub[j]))
                bounds[j] = max(old[0], float(lo)), min(old[1], float(hi))
    tables = [_trimmed(list(choice.values())) for choice in disjunctions]
    selected = {y for selection in selections if selection.exact for y in selection.binaries}
    for y in checking_time_limit(probed):
        off, on = (_confined(problem, prober.known(literal(y, value))) for value in (0, 1))
        if problem.is_binary(y) and (off or (on and y not in selected)):
            tables.append(_trimmed([Alternative(y, on), Alternative(NONE, off)]))
    return Disjunctions.of(tables, problem.box())


def _confined(problem: Problem, bounds: Bounds) -> Bounds:
    """The bounds on variables other than binaries that are tighter by a share worth having."""
    kept = {}
    for j, (lo, hi) in bounds.items():
        lb, ub = problem.lb[j], problem.ub[j]
        if not (problem.integer[j] and ub - lb <= 1):
            gain = 0.01 * (ub - lb) if ub - lb < math.inf else 0.0
            if lo > lb + gain or hi < ub - gain:
                kept[j] = max(lo, lb), min(hi, ub)
    return kept


def _trimmed(choice: list[Alternative]) -> list[Alternative]:
    """Keep the table of boxes small, by forgetting the variables that the fewest alternatives confine."""
    counts = Counter(j for alternative in choice for j in alternative.bounds)
    for j, _ in counts.most_common()[_LARGEST_TABLE // len(choice) :]:
        for alternative in choice:
            alternative.bounds.pop(j, None)
    return choice


def is_geometric(disjunctions: Disjunctions, c: int) -> bool:
    """Whether a choice has several alternatives, and they lie in different places along some variable."""
    first, last = disjunctions.alt_ptr[c], disjunctions.alt_ptr[c + 1]
    if last - first < 3 or disjunctions.scope_ptr[c] == disjunctions.scope_ptr[c + 1]:
        return False
    entries = slice(disjunctions.box_ptr[first], disjunctions.box_ptr[last])
    lo, hi = disjunctions.lo[entries].reshape(last - first, -1), disjunctions.hi[entries].reshape(last - first, -1)
    widths, spans = (hi - lo).max(axis=0), hi.max(axis=0) - lo.min(axis=0)
    return bool((widths < 0.6 * spans).any())
