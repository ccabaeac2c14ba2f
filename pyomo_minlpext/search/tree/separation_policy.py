"""How long a node separates, and how many cuts it adds and keeps."""

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import kernel
from pyomo_minlpext.core.problem.operators import INF

#: A cut leaves the LP after this many solutions that did not use it, but only together with so many others.
AGE, NONCONVEX_AGE, MIN_REMOVED = 15, 8, 10
#: A fractional node adds at most this many new cuts, and this many from the pool, if they have that efficacy.
NEW_CUTS, POOL_CUTS, POOL_EFFICACY = 50, 10, 1e-2
#: An integral point gets this many rounds of cuts before its NLP is solved.
ROUNDS_BEFORE_NLP = 20
#: Rounds of envelopes at a node go on while each closes this share of its gap, up to this many.
_ENVELOPE_GAIN, ENVELOPE_ROUNDS = 0.1, 6


@kernel
def capped_gap(bound: float, cutoff: float) -> float:
    """The distance from a node's bound to the cutoff, against which gains are measured.

    It is capped, in case the incumbent is poor or missing.
    """
    return min(cutoff - bound, 0.1 * (1 + abs(bound))) if bound > -INF else 0.0


@kernel
def min_efficacy(bound: float, cutoff: float, nonconvex: bool) -> float:
    """The efficacy that a cut needs at a node. The smaller the relative gap, the more a shallow cut counts."""
    gap = (cutoff - bound) / max(abs(cutoff), tol.SMALL_OBJECTIVE) if cutoff < INF else 1.0
    return (tol.EFFICACY_OF_ENVELOPES if nonconvex else 1e-2) * min(max(gap, tol.MIN_GAP_FOR_EFFICACY), 1.0)


@kernel
def has_stalled(bound: float, before: float, parent_bound: float, cutoff: float) -> bool:
    """Whether a round of envelopes has gained too little for another, once the parent's LP bound is regained."""
    gap = capped_gap(bound, cutoff)
    return bound - before < _ENVELOPE_GAIN * gap and bound >= parent_bound - 0.01 * gap
