"""Cuts in the making, and the one routine that cleans them."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints, inner, kernel
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.tape import Matrix

ORIGINS: tuple[str, ...] = ("gradient", "esh", "gauge", "push", "projection", "perspective", "st", "mt", "hull")
ORIGINS += ("envelope", "gomory", "mir", "cycle")
GRADIENT, ESH, GAUGE, PUSH, PROJECTION, PERSPECTIVE, ST, MT, HULL, ENVELOPE, GOMORY, MIR, CYCLE = range(13)


class CutBuffer(NamedTuple):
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
    def empty(cls, cuts: int, entries: int) -> "CutBuffer":
        def whole(size: int) -> Ints:
            return np.zeros(size, dtype=np.int64)

        return cls(
            whole(1), whole(cuts + 1), whole(entries), np.zeros(entries), np.zeros(cuts), np.zeros(cuts),
            whole(cuts), whole(cuts),
        )  # fmt: skip

    def start_cut(self, terms: dict[int, float]) -> int:
        """Write the terms of the next cut, and return their number, for ``finish_cut``."""
        first = self.ptr[self.made[0]]
        self.idx[first : first + len(terms)], self.val[first : first + len(terms)] = list(terms), list(terms.values())
        return len(terms)


class Cuts(NamedTuple):
    """Clean cuts. ``source`` is the row of a tangent, the choice of a hull cut, the atom of an envelope, or -1."""

    rows: Matrix
    origin: Ints
    source: Ints

    @classmethod
    def best_of(cls, buffer: CutBuffer, most: int, ranked: bool = False) -> "Cuts | None":
        """Take the most effective cuts, and empty the batch."""
        count, buffer.made[0] = int(buffer.made[0]), 0
        if not count:
            return None
        end = buffer.ptr[count]
        rows = Matrix(
            buffer.ptr[: count + 1].copy(), buffer.idx[:end].copy(), buffer.val[:end].copy(),
            np.full(count, -INF), buffer.hi[:count].copy(),
        )  # fmt: skip
        cuts = cls(rows, buffer.origin[:count].copy(), buffer.source[:count].copy())
        return (
            cuts
            if count <= most and not ranked
            else cuts.take(np.argsort(-buffer.efficacy[:count], kind="stable")[:most])
        )

    def take(self, chosen: Ints) -> "Cuts":
        return Cuts(self.rows.take(chosen), self.origin[chosen], self.source[chosen])


@inner
def has_room(buffer: CutBuffer, entries: int) -> bool:
    return buffer.made[0] < len(buffer.hi) and buffer.ptr[buffer.made[0]] + entries <= len(buffer.idx)


@kernel
def finish_cut(
    buffer: CutBuffer,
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
    row = buffer.made[0]
    start = end = buffer.ptr[row]
    largest = 0.0
    for k in range(start, start + length):
        if not math.isfinite(buffer.val[k]):
            return False
        if lb[buffer.idx[k]] < ub[buffer.idx[k]]:
            largest = max(largest, abs(buffer.val[k]))
    level = norm = 0.0
    for k in range(start, start + length):
        j, a = buffer.idx[k], buffer.val[k]
        if a == 0.0:
            continue
        # Dropping a term is valid if the side gives up the least that the term can be.
        lowest = a * (lb[j] if a > 0.0 else ub[j])
        lost = a * x[j] - lowest
        if (
            lb[j] == ub[j]
            or (abs(a) < tol.SMALL_COEFFICIENT * largest and lost < tol.SMALL_LOSS * largest)
            or abs(a) < tol.TINY_COEFFICIENT * largest
        ):
            rhs += tol.FEW_ROUNDINGS * (abs(rhs) + abs(lowest)) - lowest
        else:
            buffer.idx[end], buffer.val[end] = j, a
            level += a * x[j]
            norm += (a / largest) ** 2
            end += 1
    if end == start:  # nothing is left, so it is void, or it says that nothing is feasible
        largest = norm = 1.0
    violation = (level - rhs) / largest
    if not (abs(rhs) < tol.LARGEST_CUT_SIDE * largest and violation > least * math.sqrt(norm)) or (
        end == start and rhs > -tol.BOUND_CROSSING
    ):
        return False
    boost = min(max(tol.VISIBLE_VIOLATION / violation, 1.0), 1024.0) if least > 0.0 else 1.0
    scale = 2.0 ** np.ceil(math.log2(boost / largest))  # a power of two scales without rounding
    for k in range(start, end):
        buffer.val[k] *= scale
    buffer.hi[row], buffer.efficacy[row] = rhs * scale, violation / math.sqrt(norm)
    buffer.origin[row], buffer.source[row], buffer.ptr[row + 1] = origin, source, end
    buffer.made[0] += 1
    return True
