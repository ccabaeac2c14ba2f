"""The atoms' violations, shared out among the variables that could be split."""

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.branching.pseudocosts import Pseudocosts, conflict_factor, unit_gain
from pyomo_minlpext.compiled import Floats, frequent, inner, kernel
from pyomo_minlpext.problem.atoms import Atoms, atom_value
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ABOVE, BELOW

#: In a score: of the violation times its dual weight, of the plain violation, and of the pseudocost.
_WEIGHTED, _PLAIN, _LEARNT = 1.0, 0.1, 0.2
#: Gains below this share of the gap must not outvote a large violation that the duals do not see.
_NEGLIGIBLE = 0.1


@kernel
def share_left(width: float, whole: float) -> float:
    """What is left of a global range."""
    return width / max(whole, tol.SMALLEST_NORM) if whole < INF else min(width, 1e3) / (1.0 + min(width, 1e3))


@kernel
def is_splittable(lo: float, hi: float) -> bool:
    """Not if the range is down to rounding, or lies so far out that no LP can work there."""
    nearest = max(lo, -hi, 0.0)
    return hi - lo > tol.FIXED_RANGE * max(nearest, tol.SMALL_SCALE) and nearest < tol.LARGEST_SPLIT


@inner
def _claim(at: float, lo: float, hi: float, first: float, last: float) -> float:
    """A variable's claim on a violation: more where its value is central and its range still wide."""
    if not is_splittable(lo, hi):
        return 0.0
    if hi - lo == INF:
        return 100.0
    left = (hi - lo) / (last - first if last - first < INF else 1.0 + hi - lo)
    return max(0.05, min(at - lo, hi - at) / (hi - lo)) * left


@frequent
def share_violations(
    atoms: Atoms,
    x: Floats,
    lb: Floats,
    ub: Floats,
    global_lb: Floats,
    global_ub: Floats,
    weights: Floats,
    plain: Floats,
    weighted: Floats,
) -> int:
    """Add the shares to ``plain``, and times each atom's dual weight to ``weighted``.

    Gives -1, or the switch of a violated atom that is on at x but not yet fixed.
    """
    for k in range(len(atoms.op)):
        indicator, w = atoms.indicator[k], atoms.result[k]
        if indicator >= 0 and abs(x[indicator >> 1] - (indicator & 1)) > 0.5:
            continue
        excess = atom_value(atoms, k, x) - x[w]
        if not abs(excess) < tol.HUGE_VIOLATION:
            excess = tol.HUGE_VIOLATION  # undefined, or at a pole
        elif not atoms.directions[k] & (ABOVE if excess > 0.0 else BELOW) or abs(excess) <= tol.SATISFIED_ATOM * max(
            1.0, abs(x[w])
        ):
            continue
        if indicator >= 0 and lb[indicator >> 1] < ub[indicator >> 1]:
            return indicator
        total = 0.0
        for e in range(atoms.leaf_ptr[k], atoms.leaf_ptr[k + 1]):
            j = atoms.leaf[e]
            total += _claim(x[j], lb[j], ub[j], global_lb[j], global_ub[j])
        for e in range(atoms.leaf_ptr[k], atoms.leaf_ptr[k + 1] if total > 0.0 else 0):
            j = atoms.leaf[e]
            share = abs(excess) * _claim(x[j], lb[j], ub[j], global_lb[j], global_ub[j]) / total
            plain[j] += share / max(1.0, abs(x[w]))
            weighted[j] += share * weights[w]
    return -1


@frequent
def best_to_split(
    costs: Pseudocosts,
    activity: Floats,
    plain: Floats,
    weighted: Floats,
    lb: Floats,
    ub: Floats,
    global_lb: Floats,
    global_ub: Floats,
    gap: float,
) -> int:
    """The variable with the best score among those with a share of a violation, or -1."""
    most_weighted = most_learnt = max(_NEGLIGIBLE * gap, tol.NEAR_UNDERFLOW)
    most_plain = most_active = best_score = 0.0
    best = -1
    for sweep in range(2):
        for j in range(len(plain)):
            if plain[j] != 0.0:
                learnt = (unit_gain(costs, j, 0) * unit_gain(costs, j, 1)) ** 0.5
                learnt *= share_left(ub[j] - lb[j], global_ub[j] - global_lb[j])
                most_weighted, most_plain = max(most_weighted, weighted[j]), max(most_plain, plain[j])
                most_learnt, most_active = (
                    max(most_learnt, learnt),
                    max(most_active, activity[j] if len(activity) else 0),
                )
                score = _WEIGHTED * weighted[j] / most_weighted + _PLAIN * plain[j] / most_plain
                score = (score + _LEARNT * learnt / most_learnt) * conflict_factor(activity, j, most_active) ** 0.5
                if sweep and (best < 0 or score > best_score):
                    best, best_score = j, score
    return best
