"""Cuts in the making, and the one routine that cleans them."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints, inner, kernel
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.tape import Matrix

ORIGINS: tuple[str, ...] = ("gradient", "esh", "gauge", "push", "projection", "perspective", "st", "mt", "hull")
ORIGINS += ("envelope", "gomory", "mir", "cycle")
GRADIENT, ESH, GAUGE, PUSH, PROJECTION, PERSPECTIVE, ST, MT, HULL, ENVELOPE, GOMORY, MIR, CYCLE = range(13)

#: A coefficient below this share of the largest is relaxed away where a bound allows it.
_SMALL = 1e-8
#: Below this share it is relaxed away at any price, which may be the cut.
_TINY = 1e-11
#: A cut is scaled up, within limits, until the LP's tolerance cannot hide its violation.
_VISIBLE = 2e-6


class Batch(NamedTuple):
    """Cuts ``a·x <= hi``. The first ``made[0]`` are finished, and the next is built behind them."""

    made: Ints
    ptr: Ints
    idx: Ints
    val: Floats
    hi: Floats
    efficacy: Floats
    origin: Ints
    source: Ints

    @classmethod
    def empty(cls, cuts: int, entries: int) -> "Batch":
        def whole(size: int) -> Ints:
            return np.zeros(size, dtype=np.int64)

        return cls(
            whole(1), whole(cuts + 1), whole(entries), np.zeros(entries), np.zeros(cuts), np.zeros(cuts),
            whole(cuts), whole(cuts),
        )  # fmt: skip


class Cuts(NamedTuple):
    """Clean cuts. ``source`` is the row of a tangent, the choice of a hull cut, the atom of an envelope, or -1."""

    rows: Matrix
    origin: Ints
    source: Ints

    @classmethod
    def best_of(cls, batch: Batch, most: int, ranked: bool = False) -> "Cuts | None":
        """Take the most effective cuts, and empty the batch."""
        count, batch.made[0] = int(batch.made[0]), 0
        if not count:
            return None
        end = batch.ptr[count]
        rows = Matrix(
            batch.ptr[: count + 1].copy(), batch.idx[:end].copy(), batch.val[:end].copy(),
            np.full(count, -INF), batch.hi[:count].copy(),
        )  # fmt: skip
        cuts = cls(rows, batch.origin[:count].copy(), batch.source[:count].copy())
        return (
            cuts
            if count <= most and not ranked
            else cuts.take(np.argsort(-batch.efficacy[:count], kind="stable")[:most])
        )

    def take(self, chosen: Ints) -> "Cuts":
        return Cuts(self.rows.take(chosen), self.origin[chosen], self.source[chosen])


@inner
def has_room(batch: Batch, entries: int) -> bool:
    return batch.made[0] < len(batch.hi) and batch.ptr[batch.made[0]] + entries <= len(batch.idx)


@kernel
def finish(
    batch: Batch,
    length: int,
    rhs: float,
    origin: int,
    source: int,
    lb: Floats,
    ub: Floats,
    x: Floats,
    least: float,
) -> bool:
    """Clean the cut under construction, and keep it if it cuts ``x`` off by a distance of ``least``."""
    row = batch.made[0]
    start = end = batch.ptr[row]
    largest = 0.0
    for k in range(start, start + length):
        if not math.isfinite(batch.val[k]):
            return False
        if lb[batch.idx[k]] < ub[batch.idx[k]]:
            largest = max(largest, abs(batch.val[k]))
    level = norm = 0.0
    for k in range(start, start + length):
        j, a = batch.idx[k], batch.val[k]
        if a == 0.0:
            continue
        # Dropping a term is valid if the side gives up the least that the term can be.
        lowest = a * (lb[j] if a > 0.0 else ub[j])
        lost = a * x[j] - lowest
        if lb[j] == ub[j] or (abs(a) < _SMALL * largest and lost < 1e-9 * largest) or abs(a) < _TINY * largest:
            rhs += 4e-16 * (abs(rhs) + abs(lowest)) - lowest
        else:
            batch.idx[end], batch.val[end] = j, a
            level += a * x[j]
            norm += (a / largest) ** 2
            end += 1
    if end == start:  # nothing is left, so it is void, or it says that nothing is feasible
        largest = norm = 1.0
    violation = (level - rhs) / largest
    if not (abs(rhs) < 1e13 * largest and violation > least * math.sqrt(norm)) or (end == start and rhs > -1e-6):
        return False
    boost = min(max(_VISIBLE / violation, 1.0), 1024.0) if least > 0.0 else 1.0
    scale = 2.0 ** np.ceil(math.log2(boost / largest))  # a power of two scales without rounding
    for k in range(start, end):
        batch.val[k] *= scale
    batch.hi[row], batch.efficacy[row] = rhs * scale, violation / math.sqrt(norm)
    batch.origin[row], batch.source[row], batch.ptr[row + 1] = origin, source, end
    batch.made[0] += 1
    return True
