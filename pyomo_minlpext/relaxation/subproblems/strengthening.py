"""Cut strengthening by subproblems: Algorithm 1 of Kronqvist and Misener.

Take a valid cut α·x <= β and a selection with the binaries yᵢ. If bᵢ bounds α·x under alternative i, then
α·x <= Σ bᵢyᵢ (multi tightening) and α·x <= max bᵢ (single tightening) are valid too. See "A disjunctive cut
strengthening technique for convex MINLP".
"""

import math
from typing import Protocol

import numpy as np

from pyomo_minlpext.core.compiled import Floats, Ints
from pyomo_minlpext.core.problem.disjunctions import NONE
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.problem import Box, literal_value
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.presolve.selections import SelectionChooser
from pyomo_minlpext.relaxation.cuts.buffer import HULL, MT, ST, Cuts
from pyomo_minlpext.relaxation.cuts.convex import ConvexSeparator


class Subproblems(Protocol):
    """The contract of a solver for the bounds bᵢ: ``DisjunctSubproblems``, or its parallel version."""

    def add_rows(self, rows: Matrix) -> None:
        """Use these valid rows in all later subproblems."""

    def maxima(self, direction: Form, selection: int, alternatives: Ints, start: Floats) -> Floats:
        """An upper bound on ``direction`` under each alternative, or -inf where one is impossible."""


class Strengthener:
    """Strengthens cuts over selections, by single tightening if ``single`` and else by multi tightening."""

    def __init__(
        self,
        formulation: Formulation,
        box: Box,
        convex: ConvexSeparator,
        subproblems: Subproblems,
        single: bool,
        seed: int,
    ) -> None:
        """``box`` is the global one, in which the binaries of impossible alternatives get fixed."""
        self._formulation, self._box, self._convex, self._origin = formulation, box, convex, ST if single else MT
        self.subproblems = subproblems
        self.connections = SelectionChooser(formulation.lifted, formulation.selections, seed)

    def strengthen_cut(self, cuts: Cuts, k: int, x: Floats, min_efficacy: float) -> Cuts | None:
        """Strengthen tangent ``k`` of ``cuts`` over the selection that the paper's Rule 1 picks for its row."""
        if cuts.origin[k] == HULL:
            return None
        row, graph = self._convex.rows[int(cuts.source[k])].row, self._formulation.lifted.graph
        selection = self.connections.best(graph.variables(row.terms) + list(literal_value(row.indicator).terms))
        if selection is None:
            return None
        return self.strengthen(cuts.rows.form(k), float(cuts.rows.hi[k]), selection, x, min_efficacy)

    def strengthen(self, direction: Form, side: float, selection: int, x: Floats, min_efficacy: float) -> Cuts | None:
        """The strengthened form of the valid cut ``direction <= side``, or None unless it separates ``x``."""
        bounds = self.disjunct_bounds(direction, side, selection, x)
        if not -math.inf < bounds.max() < math.inf:
            return None
        binaries = self._formulation.disjunctions.binaries(selection)
        cuts = self._convex.over_selection(direction, binaries, bounds, self._origin, x, min_efficacy)
        if cuts is not None:
            self.subproblems.add_rows(cuts.rows)
        return cuts

    def disjunct_bounds(self, direction: Form, side: float, selection: int, start: Floats) -> Floats:
        """The bound bᵢ on ``direction`` under each alternative, which is at most ``side``.

        An impossible alternative gets -inf, and its binary is fixed to zero in the global box.
        """
        binaries = self._formulation.disjunctions.binaries(selection)
        bounds = self.subproblems.maxima(direction, selection, binaries, start)
        impossible = binaries[(bounds == -math.inf) & (binaries != NONE)]
        self._box.ub[impossible[self._box.lb[impossible] == 0]] = 0.0
        return np.minimum(bounds, side)
