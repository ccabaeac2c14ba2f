"""The buffer in which separators build their cuts, and ``finish_cut``, which cleans and scales every cut."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, inner, kernel
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix

#: The names of the methods that make cuts, as the log shows them. The constants below are their positions.
ORIGINS: tuple[str, ...] = ("gradient", "esh", "gauge", "push", "projection", "perspective", "st", "mt", "hull")
ORIGINS += ("envelope", "gomory", "mir", "cycle", "path", "zero-half", "machine")
GRADIENT, ESH, GAUGE, PUSH, PROJECTION, PERSPECTIVE, ST, MT, HULL = range(9)
ENVELOPE, GOMORY, MIR, CYCLE, PATH, ZERO_HALF, MACHINE = range(9, len(ORIGINS))


class CutBuffer(NamedTuple):
    """Preallocated arrays of cuts ``a·x <= hi``, in compressed sparse row form.

    A separator writes the terms of its next cut into ``idx`` and ``val``, from position ``ptr[finished[0]]`` on, and
    then calls ``finish_cut``. Until then that cut is "under construction".
    """

    #: One entry: the number of finished cuts. It is an array so that kernels can change it.
    finished: Ints
    #: The variables ``idx`` and coefficients ``val`` of cut r lie at the positions ``ptr[r]`` to ``ptr[r + 1]``.
    ptr: Ints
    idx: Ints
    val: Floats
    hi: Floats
    #: The distance by which each cut separates the point for which it was made.
    efficacy: Floats
    #: These two are as in ``Cuts``.
    origin: Ints
    source: Ints

    @classmethod
    def empty(cls, cuts: int, entries: int) -> "CutBuffer":
        """Return a buffer with capacity for ``cuts`` cuts that have ``entries`` terms in all."""
        hi, efficacy = np.zeros((2, cuts))
        origin, source = np.zeros((2, cuts), np.int64)
        ptr = np.zeros(cuts + 1, np.int64)
        idx = np.empty(entries, np.int64)
        return cls(np.zeros(1, np.int64), ptr, idx, np.empty(entries), hi, efficacy, origin, source)

    def start_cut(self, terms: dict[int, float]) -> int:
        """Write the terms of the next cut. Return their number, which ``finish_cut`` takes as ``length``."""
        first = self.ptr[self.finished[0]]
        self.idx[first : first + len(terms)], self.val[first : first + len(terms)] = list(terms), list(terms.values())
        return len(terms)


class Cuts(NamedTuple):
    """Finished cuts as the rows of a matrix, with the origin and the source of each."""

    rows: Matrix
    #: The method that made each cut, as a position in ``ORIGINS``.
    origin: Ints
    #: The convex row of a tangent, the disjunction of a hull cut, the atom of an envelope, or -1.
    source: Ints

    @classmethod
    def best_of(cls, buffer: CutBuffer, max_cuts: int, ranked: bool = False) -> "Cuts | None":
        """Return the ``max_cuts`` cuts of highest efficacy, or None if there are none, and empty the buffer.

        They are sorted by falling efficacy if some had to be left out, or if ``ranked`` asks for it.
        """
        count, buffer.finished[0] = int(buffer.finished[0]), 0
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
            if count <= max_cuts and not ranked
            else cuts.take(np.argsort(-buffer.efficacy[:count], kind="stable")[:max_cuts])
        )

    def take(self, chosen: Ints) -> "Cuts":
        """Return the cuts at the positions ``chosen``."""
        return Cuts(self.rows.take(chosen), self.origin[chosen], self.source[chosen])


@inner
def has_capacity(buffer: CutBuffer, entries: int) -> bool:
    """Whether the buffer can hold one more cut with ``entries`` terms."""
    return buffer.finished[0] < len(buffer.hi) and buffer.ptr[buffer.finished[0]] + entries <= len(buffer.idx)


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
    min_efficacy: float,
) -> bool:
    """Clean the cut under construction, and keep it if its efficacy exceeds ``min_efficacy``. Return True if kept.

    The cut has ``length`` terms and the right-hand side ``rhs``. Its efficacy is the Euclidean distance by which it
    cuts ``x`` off. Terms of fixed variables and tiny terms are removed by relaxing the cut with the bounds ``lb`` and
    ``ub``, so the result is valid only within those. A cut with a non-finite coefficient or a huge right-hand side is
    rejected.

    A cut that is kept is scaled so that its largest coefficient is about one. If ``min_efficacy`` is positive, it is
    scaled up by as much as 1024 where the LP's tolerance would otherwise hide its violation.
    """
    row = buffer.finished[0]
    start = end = buffer.ptr[row]
    largest = 0.0
    for k in range(start, start + length):
        if not math.isfinite(buffer.val[k]):
            return False
        if lb[buffer.idx[k]] < ub[buffer.idx[k]]:
            largest = max(largest, abs(buffer.val[k]))
    activity = squared_norm = 0.0
    for k in range(start, start + length):
        j, a = buffer.idx[k], buffer.val[k]
        if a == 0.0:
            continue
        # Dropping a term is valid if its minimum over the box is subtracted from the right-hand side.
        lowest = a * (lb[j] if a > 0.0 else ub[j])
        lost_violation = a * x[j] - lowest
        if (
            lb[j] == ub[j]
            or (abs(a) < tol.SMALL_COEFFICIENT * largest and lost_violation < tol.SMALL_LOSS * largest)
            or abs(a) < tol.TINY_COEFFICIENT * largest
        ):
            rhs += tol.FEW_ROUNDINGS * (abs(rhs) + abs(lowest)) - lowest
        else:
            buffer.idx[end], buffer.val[end] = j, a
            activity += a * x[j]
            squared_norm += (a / largest) ** 2
            end += 1
    if end == start:  # no term is left: the cut is either redundant or proves infeasibility
        largest = squared_norm = 1.0
    violation = (activity - rhs) / largest
    if not (abs(rhs) < tol.LARGEST_CUT_SIDE * largest and violation > min_efficacy * math.sqrt(squared_norm)) or (
        end == start and rhs > -tol.BOUND_CROSSING
    ):
        return False
    boost = min(max(tol.VISIBLE_VIOLATION / violation, 1.0), 1024.0) if min_efficacy > 0.0 else 1.0
    scale = 2.0 ** np.ceil(math.log2(boost / largest))  # a power of two scales without rounding
    for k in range(start, end):
        buffer.val[k] *= scale
    buffer.hi[row], buffer.efficacy[row] = rhs * scale, violation / math.sqrt(squared_norm)
    buffer.origin[row], buffer.source[row], buffer.ptr[row + 1] = origin, source, end
    buffer.finished[0] += 1
    return True


def cuts_of(forms: list[Form], origin: int, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
    """Clean the valid inequalities ``form <= 0``, and return the best of those that cut ``x`` off, or None."""
    buffer = CutBuffer.empty(len(forms), sum(len(form.terms) for form in forms))
    for form in forms:
        finish_cut(buffer, buffer.start_cut(form.terms), -form.const, origin, -1, *box, x, min_efficacy)
    return Cuts.best_of(buffer, max_cuts)
