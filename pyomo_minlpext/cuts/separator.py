"""Separation of a point from a formulation's convex rows and choices."""

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.cuts.batch import ESH, GAUGE, GRADIENT, ORIGINS, PUSH, Batch, Cuts, finish
from pyomo_minlpext.cuts.disjunctive import Scratch, combine, separate_hulls
from pyomo_minlpext.cuts.envelopes import separate_atoms
from pyomo_minlpext.cuts.interior import interior_point
from pyomo_minlpext.cuts.reference import find_anchors
from pyomo_minlpext.cuts.tangents import ConvexSets, separate_tangents
from pyomo_minlpext.engines.select import LocalSolver
from pyomo_minlpext.presolve.ellipsoids import ellipsoid_of
from pyomo_minlpext.presolve.formulation import ConvexRow, Formulation
from pyomo_minlpext.problem.choices import NONE
from pyomo_minlpext.problem.derivatives import values
from pyomo_minlpext.problem.graph import Form
from pyomo_minlpext.problem.operators import INF
from pyomo_minlpext.problem.pacing import paced
from pyomo_minlpext.problem.problem import ALWAYS, Bounds, Box
from pyomo_minlpext.problem.quadratic import affine_factors
from pyomo_minlpext.problem.tape import Tape, floats, ints

#: An anchor counts as interior if its row is at least this slack.
_INTERIOR = -1e-7
_MOST_PUSHED = 200


class Separator:
    """Its cuts hold on the whole of ``box``, which may shrink while the separator lives."""

    def __init__(self, formulation: Formulation, box: Box, settings: Settings, local: LocalSolver) -> None:
        self._problem = problem = formulation.lifted
        self._choices, self._atoms, self._box = formulation.choices, formulation.atoms, box
        self._hulls = settings.cut_strengthening != "none" and not settings.textbook and len(self._choices.scope) > 0
        self._separation = "esh" if settings.textbook and settings.separation == "auto" else settings.separation
        # The rows that lifting replaced are weak where their pieces are separated by gradients.
        self.rows = rows = [r for r in formulation.nonlinear if not r.redundant or self._separation != "auto"]
        self.tape = tape = Tape.of(problem.graph, [Form(r.row.terms, -r.row.hi) for r in rows])
        self._all = np.arange(len(rows))
        self._spans = [slice(a, b) for a, b in zip(tape.var_ptr.tolist(), tape.var_ptr[1:].tolist())]
        lo, hi = self._aligned([r.row.convex_on or {} for r in rows])
        anchor = np.zeros(len(lo))
        levels = find_anchors(tape, lo, hi, anchor)
        kinds = [self._kind(r) for r in paced(rows)]
        self._sets = ConvexSets(
            lo,
            hi,
            *self._aligned([r.off for r in rows]),
            anchor,
            levels < _INTERIOR,
            ints(rule for rule, _ in kinds),
            ints(r.toggle for r in rows),
            np.array([r.row.switch != ALWAYS for r in rows], dtype=bool),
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
        self._work = Scratch.of(self._choices, problem.size, tape.width)
        cuts = len(rows) + len(self._choices.scope) + 1
        entries = len(tape.var) + min(cuts * (len(self._work.sides) + 3), 2_000_000)
        self._batch = Batch.empty(
            cuts + 6 * len(problem.atoms), entries + 18 * len(problem.atoms) + problem.size + len(self._work.sides)
        )

    def separate(self, x: Floats, least: float, most: int = 1 << 60) -> Cuts | None:
        """Up to ``most`` cuts that each lie at least ``least`` from ``x``."""
        if self._hulls:
            separate_hulls(self._choices, self._sets.single, x, *self._box, max(least, 1e-6), self._batch, self._work)
        return self._tangents(x, least, most, self._all)

    def envelopes(self, x: Floats, box: Box, least: float, most: int = 1 << 60) -> Cuts | None:
        """Cuts from the atoms, which hold only on ``box``. With ``least`` at -inf, all the first ones."""
        separate_atoms(self._atoms, x, *box, least, self._batch)
        return Cuts.best_of(self._batch, most)

    def touching(self, x: Floats, functions: Ints | None = None) -> Cuts | None:
        """The tangents at ``x`` of the rows that are active or violated there."""
        return self._tangents(x, -1e-5, 1 << 60, self._all if functions is None else functions)

    def over_selection(
        self, direction: Form, binaries: Ints, sides: Floats, origin: int, x: Floats, least: float
    ) -> Cuts | None:
        """The cut that bounds ``direction`` by each alternative's side, or by the largest for origin ST."""
        single = ORIGINS[origin] == "st"
        terms = dict(direction.terms)
        sides = sides if single else sides - floats(terms.pop(y, 0.0) for y in binaries.tolist())
        batch = self._batch
        batch.idx[: len(terms)], batch.val[: len(terms)] = list(terms), list(terms.values())
        length, rhs = combine(binaries, sides, single, batch, len(terms))
        finish(batch, length, rhs, origin, -1, *self._box, x, least)
        return Cuts.best_of(batch, 1)

    def _tangents(self, x: Floats, least: float, most: int, functions: Ints) -> Cuts | None:
        lb, ub = self._box
        if len(functions):
            batch, work = self._batch, self._work
            separate_tangents(self.tape, self._sets, self._choices, functions, x, lb, ub, least, batch, work)
        return Cuts.best_of(self._batch, most)

    def _aligned(self, bounds: list[Bounds]) -> tuple[Floats, Floats]:
        """The box, narrowed for each row by its own bounds, along the tape's variables."""
        variables = self.tape.var.tolist()
        wide = (-INF, INF)
        ends = [own.get(j, wide) for own, span in paced(zip(bounds, self._spans)) for j in variables[span]]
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
        inside = (values(self.tape, point) < _INTERIOR) & ~sets.switched
        entries = inside[self.tape.function_of_entries()]
        sets.anchor[entries] = point[self.tape.var[entries]]
        sets.is_interior[inside] = True
        self.interior = point if inside.all() else None

    def _anchor_at_centres(self) -> None:
        """Pushing a tangent onto an ellipsoid is the gauge about its centre. Other sets may not stop it."""
        sets = self._sets
        for f, (convex, span) in enumerate(zip(self.rows, self._spans)):
            small = sets.rule[f] == PUSH and span.stop - span.start <= _MOST_PUSHED
            ellipsoid = ellipsoid_of(self._problem.graph, convex.row.sides()[0]) if small else None
            if ellipsoid and ellipsoid.spread.trace() > 1e-12:
                sets.anchor[span], sets.is_interior[f] = ellipsoid.centre, True
            elif sets.rule[f] == PUSH:
                sets.rule[f] = GRADIENT
