"""The separator of a formulation's convex rows and disjunctions.

It prepares the data for the kernels in ``tangents`` and ``disjunctive``, which state the mathematics.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.disjunctions import NONE, Disjunctions
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import ALWAYS, Box
from pyomo_minlpext.core.problem.quadratic import affine_factors
from pyomo_minlpext.core.problem.tape import Tape, floats, ints
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.presolve.ellipsoids import ellipsoids_of
from pyomo_minlpext.presolve.formulation import ConvexRow, Formulation
from pyomo_minlpext.relaxation.cuts.buffer import ESH, GAUGE, GRADIENT, ORIGINS, PUSH, CutBuffer, Cuts, finish_cut
from pyomo_minlpext.relaxation.cuts.disjunctive import Scratch, combine, separate_hulls
from pyomo_minlpext.relaxation.cuts.interior import interior_point
from pyomo_minlpext.relaxation.cuts.linearization_points import find_anchors
from pyomo_minlpext.relaxation.cuts.separator import ALL_CUTS
from pyomo_minlpext.relaxation.cuts.tangents import ConvexSets, separate_tangents

#: The PUSH rule is used only on rows with at most this many variables.
_MAX_PUSH_VARIABLES = 200


class ConvexArrays(NamedTuple):
    """What the separator's kernels work on, for compiled nodes."""

    tape: Tape
    sets: ConvexSets
    disjunctions: Disjunctions
    functions: Ints
    separates_hulls: bool
    buffer: CutBuffer
    work: Scratch


class ConvexSeparator:
    """Separates a point by tangents of the convex rows and by cuts from the hulls of the disjunctions.

    The cuts are valid on all of the global ``box``, which may shrink while the separator is in use. Function f of
    ``tape`` is ``rows[f]``, written as g(x) <= 0.
    """

    def __init__(self, formulation: Formulation, box: Box, settings: Settings, local: LocalSolver) -> None:
        self._problem = problem = formulation.lifted
        self._disjunctions, self._box = formulation.disjunctions, box
        self._may_separate_hulls = self._separates_hulls = (
            settings.cut_strengthening != "none" and not settings.textbook and len(self._disjunctions.scope) > 0
        )
        self._separation = "esh" if settings.textbook and settings.separation == "auto" else settings.separation
        self.rows = rows = formulation.nonlinear
        self.tape = tape = formulation.convex_functions
        self._all_functions = np.arange(len(rows))
        lo, hi = self._boxes_of_convexity()
        anchor = np.zeros(len(lo))
        anchor_values = find_anchors(tape, lo, hi, anchor)
        kinds = [self._rule_and_secant(r) for r in rows]
        on_literal = ints(r.on_literal for r in rows)
        off_lo, off_hi = formulation.implications.bounds(on_literal[tape.function_of_entries()] ^ 1, tape.var, box)
        self._sets = ConvexSets(
            lo,
            hi,
            off_lo,
            np.maximum(off_lo, off_hi),
            anchor,
            anchor_values < -tol.INTERIOR,
            ints(rule for rule, _ in kinds),
            on_literal,
            np.array([r.row.indicator != ALWAYS for r in rows], dtype=bool),
            ints(r.slack for r in rows),
            ints(r.selection for r in rows),
            ints(NONE if settings.textbook else secant for _, secant in kinds),
            settings.cut_strengthening == "st",
        )
        #: A point that is interior to every row, if the "esh" rule found one.
        self.interior: Floats | None = None
        if self._separation == "esh" and rows:
            self._anchor_at(interior_point(problem, local))
        elif self._separation == "push":
            self._anchor_at_centres()
        self._work = Scratch.of(self._disjunctions, problem.size, tape.width)
        cuts = len(rows) + len(self._disjunctions.scope) + 1
        entries = len(tape.var) + min(cuts * (len(self._work.disjunct_bounds) + 3), 2_000_000)
        self._buffer = CutBuffer.empty(cuts, entries + problem.size + len(self._work.disjunct_bounds))

    def arrays(self) -> ConvexArrays:
        """The separator's arrays."""
        sets = self.tape, self._sets, self._disjunctions, self._all_functions
        return ConvexArrays(*sets, self._separates_hulls, self._buffer, self._work)

    def use_hulls(self, is_wanted: bool) -> None:
        """Stop or resume the hull cuts from the disjunctions' boxes and ellipsoids, if the settings allow any."""
        self._separates_hulls = is_wanted and self._may_separate_hulls

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """Call ``separate``. The cuts are global, so the node's box is not used."""
        return self.separate(x, min_efficacy, max_cuts)

    def separate(self, x: Floats, min_efficacy: float, max_cuts: int = ALL_CUTS) -> Cuts | None:
        """Return up to ``max_cuts`` hull cuts and tangents that cut ``x`` off by over ``min_efficacy``, or None."""
        if self._separates_hulls:
            separate_hulls(
                self._disjunctions,
                self._sets.single,
                x,
                *self._box,
                max(min_efficacy, tol.EFFICACY_AT_ROOT),
                self._buffer,
                self._work,
            )
        return self._tangents(x, min_efficacy, max_cuts, self._all_functions)

    def tangents_at(self, x: Floats, functions: Ints | None = None) -> Cuts | None:
        """Return the tangents at ``x`` of the rows that are active or violated there: all, or among ``functions``."""
        return self._tangents(x, -tol.NEARLY_ACTIVE, ALL_CUTS, self._all_functions if functions is None else functions)

    def over_selection(
        self, direction: Form, binaries: Ints, disjunct_bounds: Floats, origin: int, x: Floats, min_efficacy: float
    ) -> Cuts | None:
        """Return the strengthened cut ``direction <= Σ bᵢyᵢ`` over a selection, or None unless it separates ``x``.

        ``binaries`` are the yᵢ. ``disjunct_bounds`` are the bᵢ: upper bounds on ``direction`` under each alternative,
        or -inf for one that is ruled out. If ``origin`` is ST, the cut is ``direction <= max bᵢ``.
        """
        single = ORIGINS[origin] == "st"
        terms = dict(direction.terms)
        disjunct_bounds = (
            disjunct_bounds if single else disjunct_bounds - floats(terms.pop(y, 0.0) for y in binaries.tolist())
        )
        buffer = self._buffer
        length, rhs = combine(binaries, disjunct_bounds, single, buffer, buffer.start_cut(terms))
        finish_cut(buffer, length, rhs, origin, -1, *self._box, x, min_efficacy)
        return Cuts.best_of(buffer, 1)

    def _tangents(self, x: Floats, min_efficacy: float, max_cuts: int, functions: Ints) -> Cuts | None:
        """Add the tangents of ``functions`` to the buffer, and return the best of all the cuts in it."""
        lb, ub = self._box
        if len(functions):
            buffer, work = self._buffer, self._work
            separate_tangents(
                self.tape, self._sets, self._disjunctions, functions, x, lb, ub, min_efficacy, buffer, work
            )
        return Cuts.best_of(self._buffer, max_cuts)

    def _span(self, f: int) -> slice:
        """The entries of ``tape.var`` that belong to a row."""
        return slice(self.tape.var_ptr[f], self.tape.var_ptr[f + 1])

    def _boxes_of_convexity(self) -> tuple[Floats, Floats]:
        """The lower and upper bounds within which each row is convex, aligned with ``tape.var``."""
        lo, hi = self._box.lb[self.tape.var], self._box.ub[self.tape.var]
        for f, convex in enumerate(self.rows):
            if bounds := convex.row.convex_on:
                span = self._span(f)
                own_lo, own_hi = zip(*(bounds.get(j, (-INF, INF)) for j in self.tape.var[span].tolist()))
                lo[span], hi[span] = np.maximum(lo[span], own_lo), np.minimum(hi[span], own_hi)
        return lo, np.maximum(lo, hi)

    def _rule_and_secant(self, convex: ConvexRow) -> tuple[int, int]:
        """Return the row's rule for the point of tangency, and the position of its secant variable, or NONE.

        A row gets secants if its only nonlinear variable is an integer. The position is among the row's variables.
        """
        problem, terms = self._problem, convex.row.terms
        graph = problem.graph
        nodes = convex.row.nonlinear()
        sole = graph.sole_variable(nodes[0]) if len(nodes) == 1 else NONE
        nonlinear = [sole] if sole >= 0 else graph.variables(nodes)
        secant = NONE
        if len(nonlinear) == 1 and problem.integer[j := nonlinear[0]] and problem.lb[j] < problem.ub[j]:
            secant = NONE if convex.row.convex_on else sum(0 <= ref < j for ref in terms)
        # With a variable that is only linear, every gradient cut already supports the set.
        if self._separation == "auto" and any(j >= 0 and not problem.integer[j] and j not in nonlinear for j in terms):
            return GRADIENT, secant
        quadratic = all(affine_factors(graph, ref) for ref in nodes)
        if self._separation == "auto":
            return GAUGE if quadratic else ESH, secant
        rule = ORIGINS.index(self._separation)
        return rule if quadratic or rule not in (GAUGE, PUSH) else ESH, secant

    def _anchor_at(self, point: Floats | None) -> None:
        """Make ``point`` the anchor of each row that has no indicator and holds strictly there."""
        if point is None:
            return
        sets = self._sets
        inside = (values(self.tape, point) < -tol.INTERIOR) & ~sets.has_indicator
        entries = inside[self.tape.function_of_entries()]
        sets.anchor[entries] = point[self.tape.var[entries]]
        sets.is_interior[inside] = True
        self.interior = point if inside.all() else None

    def _anchor_at_centres(self) -> None:
        """Prepare the PUSH rule: anchor each ellipsoid at its centre, and give that rule's other rows gradient cuts.

        Pushing a gradient cut until it touches an ellipsoid gives the gauge cut about the centre. Another set may be
        unbounded in the cut's direction.
        """
        sets = self._sets
        for f, convex in enumerate(self.rows):
            span = self._span(f)
            small = sets.rule[f] == PUSH and span.stop - span.start <= _MAX_PUSH_VARIABLES
            ellipsoid = ellipsoids_of(self._problem.graph, convex.row.as_inequalities())[0] if small else None
            if ellipsoid and ellipsoid.shape_matrix.trace() > tol.SMALLEST_NORM:
                sets.anchor[span], sets.is_interior[f] = ellipsoid.centre, True
            elif sets.rule[f] == PUSH:
                sets.rule[f] = GRADIENT
