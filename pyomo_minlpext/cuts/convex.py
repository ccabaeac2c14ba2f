"""Separation of a point from a formulation's convex rows and choices."""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.cuts.buffer import ESH, GAUGE, GRADIENT, ORIGINS, PUSH, CutBuffer, Cuts, finish_cut
from pyomo_minlpext.cuts.disjunctive import Scratch, combine, separate_hulls
from pyomo_minlpext.cuts.interior import interior_point
from pyomo_minlpext.cuts.linearization_points import find_anchors
from pyomo_minlpext.cuts.separator import ALL_CUTS
from pyomo_minlpext.cuts.tangents import ConvexSets, separate_tangents
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.presolve.ellipsoids import ellipsoid_of
from pyomo_minlpext.presolve.formulation import ConvexRow, Formulation
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.problem.disjunctions import NONE
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.problem import ALWAYS, Bounds, Box
from pyomo_minlpext.problem.quadratic import affine_factors
from pyomo_minlpext.problem.tape import Tape, floats, ints
from pyomo_minlpext.problem.time_checks import checking_time_limit

_MAX_PUSHED = 200


class ConvexSeparator:
    """Its cuts hold on the whole of ``box``, which may shrink while the separator lives."""

    def __init__(self, formulation: Formulation, box: Box, settings: Settings, local: LocalSolver) -> None:
        self._problem = problem = formulation.lifted
        self._disjunctions, self._box = formulation.disjunctions, box
        self._hulls = (
            settings.cut_strengthening != "none" and not settings.textbook and len(self._disjunctions.scope) > 0
        )
        self._separation = "esh" if settings.textbook and settings.separation == "auto" else settings.separation
        # The rows that lifting replaced are weak where their pieces are separated by gradients.
        self.rows = rows = [r for r in formulation.nonlinear if not r.redundant or self._separation != "auto"]
        self.tape = tape = Tape.of(problem.graph, [Form(r.row.terms, -r.row.hi) for r in rows])
        self._all = np.arange(len(rows))
        self._spans = [slice(a, b) for a, b in zip(tape.var_ptr.tolist(), tape.var_ptr[1:].tolist())]
        lo, hi = self._aligned([r.row.convex_on or {} for r in rows])
        anchor = np.zeros(len(lo))
        levels = find_anchors(tape, lo, hi, anchor)
        kinds = [self._kind(r) for r in checking_time_limit(rows)]
        self._sets = ConvexSets(
            lo,
            hi,
            *self._aligned([r.off for r in rows]),
            anchor,
            levels < -tol.INTERIOR,
            ints(rule for rule, _ in kinds),
            ints(r.on_literal for r in rows),
            np.array([r.row.indicator != ALWAYS for r in rows], dtype=bool),
            ints(r.slack for r in rows),
            ints(r.selection for r in rows),
            ints(NONE if settings.textbook else secant for _, secant in kinds),
            settings.cut_strengthening == "st",
        )
        self.interior: Floats | None = None
        if self._separation == "esh" and rows:
            self._anchor_at(interior_point(problem, local))
        elif self._separation == "push":
            self._anchor_at_centres()
        self._work = Scratch.of(self._disjunctions, problem.size, tape.width)
        cuts = len(rows) + len(self._disjunctions.scope) + 1
        entries = len(tape.var) + min(cuts * (len(self._work.disjunct_bounds) + 3), 2_000_000)
        self._buffer = CutBuffer.empty(cuts, entries + problem.size + len(self._work.disjunct_bounds))

    def __call__(self, x: Floats, box: Box, min_efficacy: float, max_cuts: int) -> Cuts | None:
        """As ``separate``. The cuts are global, so the node's box is not used."""
        return self.separate(x, min_efficacy, max_cuts)

    def separate(self, x: Floats, least: float, most: int = ALL_CUTS) -> Cuts | None:
        """Up to ``most`` cuts that each lie at least ``least`` from ``x``."""
        if self._hulls:
            separate_hulls(
                self._disjunctions,
                self._sets.single,
                x,
                *self._box,
                max(least, tol.EFFICACY_AT_ROOT),
                self._buffer,
                self._work,
            )
        return self._tangents(x, least, most, self._all)

    def tangents_at(self, x: Floats, functions: Ints | None = None) -> Cuts | None:
        """The tangents at ``x`` of the rows that are active or violated there."""
        return self._tangents(x, -tol.NEARLY_ACTIVE, ALL_CUTS, self._all if functions is None else functions)

    def over_selection(
        self, direction: Form, binaries: Ints, disjunct_bounds: Floats, origin: int, x: Floats, least: float
    ) -> Cuts | None:
        """The cut that bounds ``direction`` by each alternative's side, or by the largest for origin ST."""
        single = ORIGINS[origin] == "st"
        terms = dict(direction.terms)
        disjunct_bounds = (
            disjunct_bounds if single else disjunct_bounds - floats(terms.pop(y, 0.0) for y in binaries.tolist())
        )
        buffer = self._buffer
        length, rhs = combine(binaries, disjunct_bounds, single, buffer, buffer.start_cut(terms))
        finish_cut(buffer, length, rhs, origin, -1, *self._box, x, least)
        return Cuts.best_of(buffer, 1)

    def _tangents(self, x: Floats, least: float, most: int, functions: Ints) -> Cuts | None:
        lb, ub = self._box
        if len(functions):
            buffer, work = self._buffer, self._work
            separate_tangents(self.tape, self._sets, self._disjunctions, functions, x, lb, ub, least, buffer, work)
        return Cuts.best_of(self._buffer, most)

    def _aligned(self, bounds: list[Bounds]) -> tuple[Floats, Floats]:
        """The box, narrowed for each row by its own bounds, along the tape's variables."""
        variables = self.tape.var.tolist()
        wide = (-INF, INF)
        ends = [
            own.get(j, wide) for own, span in checking_time_limit(zip(bounds, self._spans)) for j in variables[span]
        ]
        lo = np.maximum(self._box.lb[self.tape.var], floats(lo for lo, _ in ends))
        return lo, np.maximum(lo, np.minimum(self._box.ub[self.tape.var], floats(hi for _, hi in ends)))

    def _kind(self, convex: ConvexRow) -> tuple[int, int]:
        """The row's rule for the point of tangency, and the place of its variable that allows secants."""
        problem, terms = self._problem, convex.row.terms
        curved = problem.graph.variables(ref for ref in terms if ref < 0)
        sole = len(curved) == 1 and problem.integer[curved[0]] and problem.lb[curved[0]] < problem.ub[curved[0]]
        secant = problem.graph.variables(terms).index(curved[0]) if sole and not convex.row.convex_on else NONE
        quadratic = all(ref >= 0 or affine_factors(problem.graph, ref) for ref in terms)
        if self._separation == "auto":
            # With a variable that is only linear, every gradient cut already supports the set.
            supports = any(j >= 0 and not problem.integer[j] and j not in curved for j in terms)
            return GRADIENT if supports else GAUGE if quadratic else ESH, secant
        rule = ORIGINS.index(self._separation)
        return rule if quadratic or rule not in (GAUGE, PUSH) else ESH, secant

    def _anchor_at(self, point: Floats | None) -> None:
        if point is None:
            return
        sets = self._sets
        inside = (values(self.tape, point) < -tol.INTERIOR) & ~sets.has_indicator
        entries = inside[self.tape.function_of_entries()]
        sets.anchor[entries] = point[self.tape.var[entries]]
        sets.is_interior[inside] = True
        self.interior = point if inside.all() else None

    def _anchor_at_centres(self) -> None:
        """Pushing a tangent onto an ellipsoid is the gauge about its centre. Other sets may not stop it."""
        sets = self._sets
        for f, (convex, span) in enumerate(zip(self.rows, self._spans)):
            small = sets.rule[f] == PUSH and span.stop - span.start <= _MAX_PUSHED
            ellipsoid = ellipsoid_of(self._problem.graph, convex.row.as_inequalities()[0]) if small else None
            if ellipsoid and ellipsoid.spread.trace() > tol.SMALLEST_NORM:
                sets.anchor[span], sets.is_interior[f] = ellipsoid.centre, True
            elif sets.rule[f] == PUSH:
                sets.rule[f] = GRADIENT
