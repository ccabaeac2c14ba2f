"""The scores for spatial branching: each atom's violation is shared out among the variables beneath it.

A variable's score is a weighted sum of three parts, each relative to its largest value among the candidates: its share
of the violations times the atoms' dual weights, its share of the relative violations, and the gain that its pseudocosts
predict. Taking part in recent conflicts raises the score.
"""

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, inner, kernel, subroutine
from pyomo_minlpext.core.problem.atoms import Atoms, atom_value
from pyomo_minlpext.core.problem.operators import COS, INF, SIN
from pyomo_minlpext.core.problem.problem import ABOVE, BELOW
from pyomo_minlpext.search.branching.pseudocosts import Pseudocosts, conflict_factor, unit_gain

#: The weight in a score of the violation times its dual weight.
_DUAL_WEIGHT = 1.0
#: That of the plain violation.
_VIOLATION_WEIGHT = 0.1
#: That of the gain that the pseudocosts predict.
_PSEUDOCOST_WEIGHT = 0.2
#: When a violation is shared out, an unbounded variable has this weight, and a bounded one at most a half.
_UNBOUNDED_WEIGHT = 100.0
#: A value then counts as at least this share of its range away from its bounds.
_MIN_CENTRALITY = 0.05
#: A range counts as at most this wide where the global one is infinite.
_MAX_WIDTH = 1e3
#: Gains below this share of the gap must not outvote a large violation that the duals do not see.
_NEGLIGIBLE = 0.1
#: A wave over a longer range than this has its violation discounted.
_LONG_WAVE = 500.0


@kernel
def share_left(width: float, global_width: float) -> float:
    """The share of its global range that a variable has left.

    If the global range is infinite, the share is width / (1 + width).
    """
    if global_width < INF:
        return width / max(global_width, tol.SMALLEST_NORM)
    return min(width, _MAX_WIDTH) / (1.0 + min(width, _MAX_WIDTH))


@kernel
def is_splittable(lo: float, hi: float) -> bool:
    """Whether a range is wider than rounding error, and near enough to zero for an LP to work there."""
    nearest = max(lo, -hi, 0.0)
    return hi - lo > tol.FIXED_RANGE * max(nearest, tol.SMALL_SCALE) and nearest < tol.LARGEST_SPLIT


@inner
def _share_weight(value: float, lo: float, hi: float, global_lo: float, global_hi: float) -> float:
    """A variable's weight when a violation is shared out: larger if its value is central and its range still wide."""
    if not is_splittable(lo, hi):
        return 0.0
    if hi - lo == INF:
        return _UNBOUNDED_WEIGHT
    relative_width = (hi - lo) / (global_hi - global_lo if global_hi - global_lo < INF else 1.0 + hi - lo)
    return max(_MIN_CENTRALITY, min(value - lo, hi - value) / (hi - lo)) * relative_width


@inner
def _wave_discount(lo: float, hi: float) -> float:
    """The factor on the violation of a sine or cosine over [lo, hi].

    Splitting gains nothing until each part holds about one period. Over very many, the other atoms must get their turn.
    Of an unbounded range, the part that would be split off next is counted.
    """
    width = hi - lo if hi - lo < INF else max(lo, -hi)
    return (_LONG_WAVE / min(max(width, _LONG_WAVE), tol.SOLVER_INFINITY)) ** 4


@subroutine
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
    """Share out the violation of each atom at ``x`` among the variables beneath it that can be split.

    ``lb`` and ``ub`` are the node's bounds, and ``weights`` holds the dual weight of each variable. A variable's shares
    are added to ``plain`` relative to the size of the atom's result, and to ``weighted`` times that result's dual
    weight.

    Returns -1, or stops early and returns the indicator literal of a violated atom, if it is on at ``x`` but not yet
    fixed.
    """
    for k in range(len(atoms.op)):
        indicator = atoms.indicator[k]
        w = atoms.result[k]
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
        if atoms.op[k] in (SIN, COS):
            excess *= _wave_discount(lb[atoms.left[k]], ub[atoms.left[k]])
        total = 0.0
        for e in range(atoms.leaf_ptr[k], atoms.leaf_ptr[k + 1]):
            j = atoms.leaf[e]
            total += _share_weight(x[j], lb[j], ub[j], global_lb[j], global_ub[j])
        for e in range(atoms.leaf_ptr[k], atoms.leaf_ptr[k + 1] if total > 0.0 else 0):
            j = atoms.leaf[e]
            share = abs(excess) * _share_weight(x[j], lb[j], ub[j], global_lb[j], global_ub[j]) / total
            plain[j] += share / max(1.0, abs(x[w]))
            weighted[j] += share * weights[w]
    return -1


@subroutine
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
    """The variable with the best score among those with a share of a violation, or -1 if there is none.

    ``plain`` and ``weighted`` come from ``share_violations``, ``activity`` holds the conflict scores, and ``gap`` is
    the node's capped gap. The first sweep finds the maxima by which the second divides.
    """
    max_weighted = max_gain = max(_NEGLIGIBLE * gap, tol.NEAR_UNDERFLOW)
    max_plain = max_activity = best_score = 0.0
    best = -1
    for sweep in range(2):
        for j in range(len(plain)):
            if plain[j] != 0.0:
                gain = (unit_gain(costs, j, 0) * unit_gain(costs, j, 1)) ** 0.5
                gain *= share_left(ub[j] - lb[j], global_ub[j] - global_lb[j])
                max_weighted = max(max_weighted, weighted[j])
                max_plain = max(max_plain, plain[j])
                max_gain = max(max_gain, gain)
                max_activity = max(max_activity, activity[j] if len(activity) else 0)
                score = _DUAL_WEIGHT * weighted[j] / max_weighted + _VIOLATION_WEIGHT * plain[j] / max_plain
                score = (score + _PSEUDOCOST_WEIGHT * gain / max_gain) * conflict_factor(
                    activity, j, max_activity
                ) ** 0.5
                if sweep and (best < 0 or score > best_score):
                    best = j
                    best_score = score
    return best
