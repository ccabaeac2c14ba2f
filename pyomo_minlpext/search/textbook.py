"""Algorithms 2 and 3 of Kronqvist and Misener, "A disjunctive cut strengthening technique for convex MINLP"."""

import math
from random import Random

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.cuts.batch import ESH, Cuts
from pyomo_minlpext.cuts.reference import common_boundary
from pyomo_minlpext.engines.protocols import Ending
from pyomo_minlpext.heuristics.fixed_nlp import FixedNlp
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.relaxation.lp import Answer
from pyomo_minlpext.relaxation.outer import FINEST, OuterApproximation
from pyomo_minlpext.relaxation.standalone import Workbench
from pyomo_minlpext.relaxation.strengthening import Strengthener, strengthen_cut
from pyomo_minlpext.relaxation.unbounded import solve_despite_rays
from pyomo_minlpext.search.master import Master


def run_textbook(outer: OuterApproximation, bench: Workbench) -> None:
    """One master, one root search and one strengthened cut per iteration."""
    settings, _, engines, local, _ = bench
    control, random = outer.control, Random(settings.seed)
    master, nlp = Master(outer, settings, engines), FixedNlp(outer, local, add_cuts=False)
    if outer.solve(outer.box).answer == Answer.UNBOUNDED:  # the paper assumes a compact set
        solve_despite_rays(outer, outer.box)
    strengthener = None
    if settings.cut_strengthening != "none":
        strengthener = Strengthener(outer, bench, settings.cut_strengthening == "st", by_nlps=True)
    previous = None
    while not control.incumbent.is_closed():
        result = master.solve(master.build(outer.lp.pool.rows(), use_cutoff=False))
        control.budget.remaining()
        if control.incumbent.is_closed() or result.ending != Ending.OPTIMAL:
            return
        if previous is not None and np.array_equal(previous, result.points[0]):
            return
        x = previous = result.points[0]
        if (cuts := _supporting_hyperplanes(outer, x)) is not None:
            k = random.randrange(len(cuts.origin))
            tighter = strengthen_cut(strengthener, cuts, k, x, FINEST) if strengthener else None
            if tighter is not None:
                outer.lp.add(tighter)
                cuts = cuts.take(np.delete(np.arange(len(cuts.origin)), k))
            outer.lp.add(cuts)
            if strengthener:
                strengthener.remember(cuts.rows)
        for other in result.points:
            if control.incumbent.judged(other)[1] <= control.incumbent.value < math.inf:
                nlp.solve(other)
        if control.budget.iterations % 4 == 0 or cuts is None:
            nlp.solve(x)
        control.report("master")


def _supporting_hyperplanes(outer: OuterApproximation, x: Floats) -> Cuts | None:
    """The tangents of the rows that are active where the segment to the interior point meets the boundary."""
    separator = outer.separator
    if separator.interior is not None and (share := common_boundary(separator.tape, separator.interior, x)) < 1:
        boundary = separator.interior + share * (x - separator.interior)
        cuts = separator.touching(boundary, np.flatnonzero(values(separator.tape, boundary) > -1e-7))
        if cuts is not None:
            cuts.origin[:] = ESH
            return cuts
    return separator.separate(x, FINEST, most=1)
